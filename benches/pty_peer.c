/* The far end of ptys, and the floor for a query on one.
 *   pty_peer echo COUNT    makes COUNT ptys, prints their paths, and sends back whatever comes
 *   pty_peer ask PATH N    makes N queries with a bare write and read, and prints the nanoseconds that each took */
#define _GNU_SOURCE
#include <fcntl.h>
#include <pty.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/epoll.h>
#include <time.h>
#include <unistd.h>

static int echo(int count)
{
    int poller = epoll_create1(0);
    struct termios raw = {0};
    cfmakeraw(&raw);
    for (int i = 0; i < count; i++) {
        int master, slave;
        char path[64];
        if (openpty(&master, &slave, path, &raw, NULL) < 0) return 1;
        epoll_ctl(poller, EPOLL_CTL_ADD, master, &(struct epoll_event){EPOLLIN, {.fd = master}});
        puts(path);
    }
    fflush(stdout);
    for (;;) {
        struct epoll_event ready[64];
        char text[256];
        for (int n = epoll_wait(poller, ready, 64, -1); n-- > 0;) {
            ssize_t length = read(ready[n].data.fd, text, sizeof text);
            if (length <= 0 || write(ready[n].data.fd, text, length) != length) return 1;
        }
    }
}

static int ask(const char *path, int queries)
{
    int tty = open(path, O_RDWR | O_NOCTTY);
    struct timespec start, end;
    char reply[256];
    clock_gettime(CLOCK_MONOTONIC, &start);
    for (int i = 0; i < queries; i++)
        if (write(tty, "12.5\n", 5) != 5 || read(tty, reply, sizeof reply) != 5) return 1;
    clock_gettime(CLOCK_MONOTONIC, &end);
    printf("%f\n", ((end.tv_sec - start.tv_sec) * 1e9 + (end.tv_nsec - start.tv_nsec)) / queries);
    return 0;
}

int main(int count, char **words)
{
    if (count == 3 && !strcmp(words[1], "echo")) return echo(atoi(words[2]));
    if (count == 4 && !strcmp(words[1], "ask")) return ask(words[2], atoi(words[3]));
    return 2;
}
