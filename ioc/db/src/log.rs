//! Messages from real-time threads. They queue a few numbers; an ordinary thread makes the words and prints them.

#[doc(hidden)]
pub mod console;
mod history;
mod lines;

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use foldhash::HashMap;
use rtioc_rt::doorbell::Doorbell;
use rtioc_rt::ring::Ring;
use rtioc_rt::thread;

pub use self::history::{Entry, print, recent};
use crate::database::Database;
use crate::process::MAX_NESTING;
use crate::record::Record;

/// The queue. When it is full, messages are dropped and counted.
pub struct Log {
    ring: Ring<8>,
    bell: Doorbell,
    dropped: AtomicU64,
    /// How many marks of [`flush`](Self::flush) the printer has passed.
    flushes: AtomicU64,
}

/// Where text goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stream {
    /// Standard output.
    Output,
    /// Standard error.
    Errors,
}

/// Something wrong with a record. Each is printed at most once in ten seconds.
#[derive(Clone, Copy)]
pub(crate) enum Notice {
    NestedTooDeeply,
    NoInterrupt,
    TooManyEvents,
}

/// What became of a request to process a traced record.
#[derive(Clone, Copy)]
pub(crate) enum Trace {
    Processing,
    Active,
    Disabled,
}

const TEXT: u64 = 0;
const NOTICE: u64 = 1;
const TRACE: u64 = 2;
const OVERRUN: u64 = 3;
const FLUSH: u64 = 4;
const QUIET: Duration = Duration::from_secs(10);

impl Log {
    pub(crate) fn new() -> Self {
        Self { ring: Ring::new(2048), bell: Doorbell::new(), dropped: AtomicU64::new(0), flushes: AtomicU64::new(0) }
    }

    /// Queues a line, whose control characters will be escaped. Never allocates or waits.
    pub fn line(&self, stream: Stream, text: &[u8]) {
        lines::split(stream, text, |piece| {
            let mut entry = [TEXT; 8];
            entry[1..].copy_from_slice(&piece);
            self.push(entry);
        });
    }

    /// Gives the printer up to a second to pass on what is queued. For the thread that ends the process.
    pub fn flush(&self) {
        let before = self.flushes.load(Ordering::Relaxed);
        self.push([FLUSH, 0, 0, 0, 0, 0, 0, 0]);
        let is_waiting = |_: &u32| self.flushes.load(Ordering::Relaxed) == before;
        (0..1000).take_while(is_waiting).for_each(|_| std::thread::sleep(Duration::from_millis(1)));
    }

    #[cold]
    pub(crate) fn notice(&self, record: &Record, notice: Notice) {
        self.push([NOTICE, notice as u64, record.id.into(), 0, 0, 0, 0, 0]);
    }

    #[cold]
    pub(crate) fn trace(&self, record: &Record, what: Trace) {
        self.push([TRACE, what as u64, record.id.into(), rtioc_rt::pi_mutex::thread_id().into(), 0, 0, 0, 0]);
    }

    /// The caller bounds the rate, since a scan that over-runs does so again and again.
    #[cold]
    pub(crate) fn overrun(&self, period_index: usize) {
        self.push([OVERRUN, period_index as u64, 0, 0, 0, 0, 0, 0]);
    }

    fn push(&self, entry: [u64; 8]) {
        if self.ring.push(entry).is_err() {
            self.dropped.fetch_add(1, Ordering::Relaxed);
        }
        self.bell.ring();
    }
}

/// The side that prints.
pub(crate) struct Printer {
    db: &'static Database,
    /// When each kind of notice was last printed.
    printed: HashMap<u64, u64>,
    lines: lines::Joiner,
}

impl Printer {
    pub fn new(db: &'static Database) -> Self {
        Self { db, printed: HashMap::default(), lines: lines::Joiner::default() }
    }

    pub fn run(mut self) {
        loop {
            self.drain(print);
            self.db.log.bell.wait(None);
        }
    }

    pub fn drain(&mut self, mut print: impl FnMut(Stream, &[u8])) {
        let log = &self.db.log;
        while let Some([kind, rest @ ..]) = log.ring.pop() {
            let [detail, record, thread_id, ..] = rest;
            let name = || self.db.by_id[record as usize].name();
            match kind {
                TEXT => self.lines.add(rest, &mut print),
                FLUSH => _ = log.flushes.fetch_add(1, Ordering::Relaxed),
                TRACE => {
                    let thread = thread::list().into_iter().find(|thread| u64::from(thread.tid) == thread_id);
                    let thread = thread.map_or_else(|| "shell".into(), |thread| thread.name);
                    let state = ["", "Active ", "Disabled "][detail as usize];
                    print(Stream::Output, format!("{thread}: dbProcess of {state}'{}'\n", name()).as_bytes());
                }
                OVERRUN => {
                    let stats = &self.db.thread_stats()[detail as usize];
                    let line = format!(
                        "warning: {} needs more than its period: {} over-runs so far\n",
                        stats.name,
                        stats.overruns()
                    );
                    print(Stream::Errors, line.as_bytes());
                }
                _ => {
                    let now = self.db.clock().monotonic_ns();
                    if self.printed.get(&detail).is_none_or(|last| Duration::from_nanos(now - last) >= QUIET) {
                        self.printed.insert(detail, now);
                        print(Stream::Errors, format!("warning: {}: {}\n", name(), explain(detail)).as_bytes());
                    }
                }
            }
        }
        if let dropped @ 1.. = log.dropped.swap(0, Ordering::Relaxed) {
            print(
                Stream::Errors,
                format!("warning: the log queue was full, and {dropped} messages were dropped\n").as_bytes(),
            );
        }
    }
}

fn explain(notice: u64) -> String {
    match notice {
        n if n == Notice::NestedTooDeeply as u64 => {
            format!("PP links and fanouts nest more than {MAX_NESTING} deep here, or have filled the stack")
        }
        n if n == Notice::NoInterrupt as u64 => {
            "SCAN is now Passive, because its device support has no interrupt".into()
        }
        _ => format!("it is not scanned, because there are {} event names already", crate::scan::MAX_EVENTS),
    }
}
