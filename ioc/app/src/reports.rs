//! What an IOC tells of its threads. These types are also `iocctl`'s JSON, so their names are fixed.

use rtioc_rt::histogram::Snapshot;
use rtioc_rt::thread::{self, ThreadInfo};
use serde::{Deserialize, Serialize};

use crate::{Ioc, timing};

/// A thread as the kernel reports it.
#[derive(Debug, Serialize, Deserialize)]
pub struct ThreadRow {
    pub name: String,
    pub tid: u32,
    pub policy: String,
    pub priority: u8,
    /// The SCHED_FIFO priority that it asked for, if it is a real-time thread.
    pub wanted_priority: Option<u8>,
    pub cpus: Vec<usize>,
}

/// The timing of a real-time thread. What does not apply to its kind is `None`.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct ThreadLatency {
    pub name: String,
    /// From the deadline or the interrupt until the thread runs.
    pub wake: Option<Distribution>,
    /// From the interrupt until the first output register is written.
    pub output: Option<Distribution>,
    /// The same, but from the wake-up, for a device that does not say when it interrupted.
    pub response: Option<Distribution>,
    /// From the wake-up until all records are done.
    pub execution: Option<Distribution>,
    pub overruns: Option<u64>,
    pub missed: Option<u64>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Distribution {
    pub count: u64,
    pub p50_ns: u64,
    pub p99_ns: u64,
    pub max_ns: u64,
    /// `(low_ns, high_ns, count)` of each bucket that is not empty.
    pub buckets: Vec<(u64, u64, u64)>,
}

pub fn threads() -> Vec<ThreadRow> {
    let row = |ThreadInfo { name, tid, class, policy, priority, mut cpus }| {
        cpus.sort_unstable();
        ThreadRow { name, tid, policy: policy.to_string(), priority, wanted_priority: class.priority(), cpus }
    };
    let mut rows: Vec<_> = thread::list().into_iter().map(row).collect();
    rows.sort_by_key(|row| std::cmp::Reverse(row.wanted_priority));
    rows
}

pub fn thread_table(threads: &[ThreadRow]) -> String {
    let mut table = format!("{:<24} {:>8}  {:<6} {:>8}  CPUS\n", "NAME", "TID", "POLICY", "PRIORITY");
    for ThreadRow { name, tid, policy, priority, wanted_priority, cpus } in threads {
        let cpus = cpus.iter().map(usize::to_string).collect::<Vec<_>>().join(",");
        let refused = wanted_priority.filter(|wanted| wanted != priority);
        let note = refused.map(|wanted| format!("  (wanted FIFO {wanted})")).unwrap_or_default();
        table +=
            &format!("{:<24} {tid:>8}  {policy:<6} {priority:>8}  {cpus}{note}\n", name.escape_debug().to_string());
    }
    table
}

pub fn latency(ioc: &Ioc, reset: bool) -> Vec<ThreadLatency> {
    let Ok(db) = ioc.database() else { return Vec::new() };
    let report = timing::report(db, ioc.cards);
    if reset {
        timing::reset(db, ioc.cards);
    }
    report
}

impl ThreadLatency {
    /// The histograms that it has, each with its title.
    pub fn titled(&self) -> impl Iterator<Item = (&'static str, &Distribution)> {
        let all = [
            ("wake-up", &self.wake),
            ("interrupt to output", &self.output),
            ("wake-up to output", &self.response),
            ("execution", &self.execution),
        ];
        all.into_iter().filter_map(|(title, distribution)| Some((title, distribution.as_ref()?)))
    }
}

impl From<Snapshot> for Distribution {
    fn from(snapshot: Snapshot) -> Self {
        Self {
            count: snapshot.count(),
            p50_ns: snapshot.percentile(50.0),
            p99_ns: snapshot.percentile(99.0),
            max_ns: snapshot.max(),
            buckets: snapshot.buckets().collect(),
        }
    }
}
