//! The flight recorders, which say why a thread was late, and what each record costs.
//!
//! While they are off, a scan pays one load, and each record one test of a null pointer.

mod findings;
mod recorder;

use std::sync::atomic::{AtomicU8, AtomicU64, Ordering};
use std::sync::{Mutex, OnceLock};

use rtioc_rt::memory;
use rtioc_rt::poison::lock;

pub use self::findings::{Activity, Cause, Miss, RecordCost, Span, Tally, ThreadTrace};
pub(crate) use self::recorder::Recorder;
use crate::database::Database;
use crate::store::Field;

/// How a thread came to run, on the monotonic clock.
#[derive(Clone, Copy, Debug)]
pub struct WakeUp {
    /// The deadline or the interrupt; or `woke_ns`, if that is not known.
    pub due_ns: u64,
    /// When the thread ran.
    pub woke_ns: u64,
    /// How many interrupts were merged with this one.
    pub missed: u64,
}

/// The switches that all of a database's recorders share.
#[derive(Default)]
pub(crate) struct Flight {
    /// The bits of those who want recording.
    users: AtomicU8,
    /// Counts the starts of tracing. A recorder that sees a new one forgets what it had.
    run: AtomicU64,
    /// A scan that ends later than this after it was due is a miss. Zero for none.
    limit_ns: AtomicU64,
    /// By record id.
    costs: OnceLock<Box<[Cost]>>,
    recorders: Mutex<Vec<&'static Recorder>>,
    profiler: Mutex<()>,
}

const TRACING: u8 = 1;
const PROFILING: u8 = 2;

/// The owner of the record's lock set writes these. A profiler only clears `longest_ns`.
#[derive(Default)]
struct Cost {
    count: Field<u64>,
    total_ns: Field<u64>,
    longest_ns: Field<u64>,
}

impl WakeUp {
    /// Of a thread that had no deadline.
    pub(crate) fn unawaited(woke_ns: u64) -> Self {
        Self { due_ns: woke_ns, woke_ns, missed: 0 }
    }
}

impl Flight {
    #[inline]
    pub fn is_on(&self) -> bool {
        self.users.load(Ordering::Relaxed) != 0
    }
}

impl Database {
    /// Starts every thread's flight recorder afresh. With a limit, a scan that ends later than that is also a miss.
    pub fn start_tracing(&self, limit_ns: Option<u64>) {
        let flight = &self.flight;
        let recorders = lock(&flight.recorders);
        recorders.iter().for_each(|recorder| recorder.load_tapes());
        flight.limit_ns.store(limit_ns.unwrap_or(0), Ordering::Relaxed);
        flight.run.fetch_add(1, Ordering::Relaxed);
        flight.users.fetch_or(TRACING, Ordering::Release); // Pairs with the load in `Recorder::begin`.
    }

    /// Stops the flight recorders. They keep what they have.
    pub fn stop_tracing(&self) {
        self.flight.users.fetch_and(!TRACING, Ordering::Relaxed);
    }

    /// Whether the flight recorders are on.
    pub fn is_tracing(&self) -> bool {
        self.flight.users.load(Ordering::Relaxed) & TRACING != 0
    }

    /// What the flight recorders hold, of the threads that have run since tracing last started. Delays none of them.
    pub fn traces(&self) -> Vec<ThreadTrace> {
        lock(&self.flight.recorders).iter().filter_map(|recorder| recorder.read()).collect()
    }

    /// Times the records that real-time threads process until `wait` returns, and gives the costliest first.
    /// `None` if another profile is being taken.
    pub fn profile(&self, wait: impl FnOnce()) -> Option<Vec<RecordCost>> {
        let flight = &self.flight;
        let _one_at_a_time = flight.profiler.try_lock().ok()?;
        let costs = flight.costs.get_or_init(|| {
            let costs: Box<[_]> = self.by_id.iter().map(|_| Cost::default()).collect();
            memory::lock_late(&costs);
            costs
        });
        costs.iter().for_each(|cost| cost.longest_ns.set(0));
        let before: Vec<_> = costs.iter().map(|cost| (cost.count.get(), cost.total_ns.get())).collect();
        flight.users.fetch_or(PROFILING, Ordering::Release);
        wait();
        flight.users.fetch_and(!PROFILING, Ordering::Relaxed);

        let since = |((cost, (count, total_ns)), &record): ((&Cost, (u64, u64)), _)| RecordCost {
            record,
            count: cost.count.get() - count,
            total_ns: cost.total_ns.get() - total_ns,
            longest_ns: cost.longest_ns.get(),
        };
        let mut ranked: Vec<_> =
            costs.iter().zip(before).zip(self.by_id).map(since).filter(|cost| cost.count > 0).collect();
        ranked.sort_by_key(|cost| std::cmp::Reverse(cost.total_ns));
        Some(ranked)
    }

    /// A recorder for the one thread that has this name.
    pub(crate) fn add_recorder(&'static self, thread: &'static str) -> &'static Recorder {
        let recorder = &*Box::leak(Box::new(Recorder::new(self, thread)));
        let mut recorders = lock(&self.flight.recorders);
        if self.is_tracing() {
            recorder.load_tapes();
        }
        recorders.push(recorder);
        recorder
    }
}

impl Cost {
    fn add(&self, ns: u64) {
        self.count.set(self.count.get() + 1);
        self.total_ns.set(self.total_ns.get() + ns);
        if ns > self.longest_ns.get() {
            self.longest_ns.set(ns);
        }
    }
}
