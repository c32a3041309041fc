//! What an IOC tells of its threads. These types are also `iocctl`'s JSON, so their names are fixed.

pub mod flight;
pub mod ports;
pub mod records;

use std::time::UNIX_EPOCH;

use rtioc_rt::histogram::Snapshot;
use rtioc_rt::thread::{self, ThreadInfo};
use serde::{Deserialize, Serialize};

use crate::control::Identity;
use crate::health::Health;
use crate::safety::OutputRow;
use crate::{Ioc, timing};

/// All that `top` and `metrics` show.
#[derive(Debug, Serialize, Deserialize)]
pub struct Overview {
    #[serde(flatten)]
    pub identity: Identity,
    pub health: Health,
    /// How many records are MINOR, MAJOR and INVALID.
    pub alarms: [usize; 3],
    pub threads: Vec<ThreadRow>,
    pub latency: Vec<ThreadLatency>,
    pub ports: Vec<ports::PortRow>,
    #[serde(default)]
    pub safe_outputs: Vec<OutputRow>,
}

/// A line that the IOC has printed.
#[derive(Debug, Serialize, Deserialize)]
pub struct LogLine {
    pub number: u64,
    pub unix_seconds: f64,
    pub text: String,
}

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
    /// The CPU time that it has used.
    #[serde(default)]
    pub cpu_seconds: f64,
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

pub fn overview(ioc: &Ioc) -> Overview {
    let mut alarms = [0; 4];
    ioc.database().iter().flat_map(|db| db.records()).for_each(|record| alarms[record.sevr.get() as usize] += 1);
    let ([_, alarms @ ..], latency) = (alarms, latency(ioc, false));
    let ports = ioc.ports.all().into_iter().map(ports::row).collect();
    let (identity, health, safe_outputs) = (ioc.identity(), Health::of(ioc), ioc.safety.report());
    Overview { identity, health, alarms, threads: threads(), latency, ports, safe_outputs }
}

pub fn log(first: u64) -> Vec<LogLine> {
    let line = |rtioc_db::log::Entry { number, time, text }| LogLine {
        number,
        unix_seconds: time.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs_f64(),
        text,
    };
    rtioc_db::log::recent(first).into_iter().map(line).collect()
}

pub fn threads() -> Vec<ThreadRow> {
    let row = |ThreadInfo { name, tid, class, policy, priority, mut cpus }| {
        cpus.sort_unstable();
        ThreadRow {
            name,
            tid,
            policy: policy.to_string(),
            priority,
            wanted_priority: class.priority(),
            cpus,
            cpu_seconds: cpu_seconds(tid),
        }
    };
    let mut rows: Vec<_> = thread::list().into_iter().map(row).collect();
    rows.sort_by_key(|row| std::cmp::Reverse(row.wanted_priority));
    rows
}

pub fn thread_table(threads: &[ThreadRow]) -> String {
    let mut table = format!("{:<24} {:>8}  {:<6} {:>8}  CPUS\n", "NAME", "TID", "POLICY", "PRIORITY");
    for ThreadRow { name, tid, policy, priority, wanted_priority, cpus, .. } in threads {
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

fn cpu_seconds(tid: u32) -> f64 {
    let report = std::fs::read_to_string(format!("/proc/self/task/{tid}/schedstat")).unwrap_or_default();
    report.split_whitespace().next().and_then(|ns| ns.parse::<f64>().ok()).unwrap_or_default() / 1e9
}

impl ThreadLatency {
    /// The histograms that it has, each with its name in PVs and metrics.
    pub fn named(&self) -> impl Iterator<Item = (&'static str, &Distribution)> {
        let all =
            [("wake", &self.wake), ("output", &self.output), ("response", &self.response), ("exec", &self.execution)];
        all.into_iter().filter_map(|(name, distribution)| Some((name, distribution.as_ref()?)))
    }

    /// Likewise, each with its title.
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
