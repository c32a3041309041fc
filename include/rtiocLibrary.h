/* How a library and the IOC find each other. It mirrors ioc/c/src/library.rs, and is for the other headers. */
#ifndef RTIOC_RTIOCLIBRARY_H
#define RTIOC_RTIOCLIBRARY_H

#ifdef __cplusplus
extern "C" {
#endif

struct rtiocRegistrar {
    void (*run)(void);
    const struct rtiocRegistrar *next;
};

struct rtiocLibrary {
    const struct rtiocRegistrar *registrars;
    /* dlload fills these in, so that the library needs no symbol of the IOC's. */
    void (*add)(const char *name, void (*routine)(void));
    void (*log)(const char *line);
};

/* Weak, so that the files of a library share one. The number changes with the layout of any struct in these headers. */
__attribute__((weak, visibility("default"))) struct rtiocLibrary rtiocLibrary1;

#ifdef __cplusplus
}
#endif

#endif
