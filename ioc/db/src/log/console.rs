//! The way of messages to standard output and error. One thread writes them, so only it waits if nobody reads.

use std::io::{self, Write};
use std::sync::{Condvar, Mutex, PoisonError};
use std::time::Duration;

use rtioc_rt::poison::lock;
use rtioc_rt::thread::{self, Class, Spec};

use super::Stream;

/// With more than this queued, messages are dropped and counted.
const MAX_QUEUED_BYTES: usize = 512 << 10;
const FLUSH_TIMEOUT: Duration = Duration::from_secs(2);

static QUEUE: Mutex<Queue> =
    Mutex::new(Queue { messages: Vec::new(), bytes: 0, lost_lines: 0, queued: 0, written: 0, has_writer: false });
static QUEUED: Condvar = Condvar::new();
static WRITTEN: Condvar = Condvar::new();

struct Queue {
    messages: Vec<(Stream, String)>,
    bytes: usize,
    /// The lines that came after `messages`, and found no room.
    lost_lines: usize,
    /// How many messages have ever been queued, and how many of them written.
    queued: u64,
    written: u64,
    has_writer: bool,
}

/// Starts the thread that writes. Until then, as in a tool that runs no IOC, whoever prints waits for the console.
pub fn start() -> io::Result<()> {
    thread::spawn(Spec { name: "console".to_owned(), class: Class::Housekeeping }, write_queued)?;
    lock(&QUEUE).has_writer = true;
    Ok(())
}

/// Queues text for the console, and leaves the history alone. Never waits for a reader. Not for real-time threads.
pub fn send(stream: Stream, text: String) {
    let mut queue = lock(&QUEUE);
    if !queue.has_writer {
        drop(queue);
        write(stream, &text);
    } else if queue.bytes >= MAX_QUEUED_BYTES {
        queue.lost_lines += text.matches('\n').count();
    } else {
        queue.bytes += text.len() + size_of::<(Stream, String)>();
        queue.queued += 1;
        queue.messages.push((stream, text));
        QUEUED.notify_one();
    }
}

/// Gives the console up to two seconds to take what is queued, and says whether it has.
pub fn flush() -> bool {
    wait(FLUSH_TIMEOUT)
}

/// Waits until the console has taken what is queued now, and says whether that was in time.
pub fn wait(timeout: Duration) -> bool {
    let queue = lock(&QUEUE);
    let wanted = queue.queued;
    let waited = WRITTEN.wait_timeout_while(queue, timeout, |queue| queue.written < wanted);
    !waited.unwrap_or_else(PoisonError::into_inner).1.timed_out()
}

fn write_queued() {
    loop {
        let waited = QUEUED.wait_while(lock(&QUEUE), |queue| queue.messages.is_empty());
        let mut queue = waited.unwrap_or_else(PoisonError::into_inner);
        let (messages, lost_lines) = (std::mem::take(&mut queue.messages), std::mem::take(&mut queue.lost_lines));
        queue.bytes = 0;
        drop(queue);

        for (stream, text) in &messages {
            write(*stream, text);
        }
        if lost_lines > 0 {
            write(Stream::Errors, &format!("warning: the console was not read, and {lost_lines} lines were dropped\n"));
        }
        lock(&QUEUE).written += messages.len() as u64;
        WRITTEN.notify_all();
    }
}

fn write(stream: Stream, text: &str) {
    // There is nowhere left to tell of a failure to print.
    _ = match stream {
        Stream::Output => io::stdout().write_all(text.as_bytes()).and_then(|()| io::stdout().flush()),
        Stream::Errors => io::stderr().write_all(text.as_bytes()),
    };
}
