//! What the flight recorders have found. These types are also `iocctl`'s JSON, so their names are fixed.

use std::time::Duration;

use rtioc_db::Database;
use rtioc_db::flight::{self, Activity};
use rtioc_rt::thread::{self, ThreadInfo};
use serde::{Deserialize, Serialize};

use crate::shell::Failure;

pub const MAX_PROFILE: Duration = Duration::from_secs(600);

#[derive(Debug, Serialize, Deserialize)]
pub struct Trace {
    pub is_on: bool,
    /// Added to any time here, which is on the monotonic clock, it gives nanoseconds since 1970.
    pub unix_offset_ns: i64,
    pub threads: Vec<ThreadTrace>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct ThreadTrace {
    pub name: String,
    pub tid: u32,
    pub is_frozen: bool,
    /// Every miss since the recorder was started.
    pub causes: Vec<Tally>,
    /// The first miss, and the latest others.
    pub misses: Vec<Miss>,
    pub spans: Vec<Span>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Cause {
    WakeUp,
    LockSet,
    OffCpu,
    Records,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Tally {
    pub cause: Cause,
    pub times: u64,
    pub deadlines: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Miss {
    pub due_ns: u64,
    pub deadlines: u64,
    pub cause: Cause,
    pub wake_up_ns: u64,
    pub lock_set_ns: u64,
    pub off_cpu_ns: u64,
    pub records_ns: u64,
    pub record: Option<String>,
    pub record_ns: u64,
    /// The thread that owned the lock set.
    pub owner: Option<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Span {
    pub start_ns: u64,
    pub duration_ns: u64,
    /// `wake_up`, `scan`, `lock_set` or `record`.
    pub kind: String,
    pub record: Option<String>,
    pub owner: Option<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Profile {
    pub seconds: f64,
    /// How many records processed, and the time of them all.
    pub record_count: usize,
    pub total_ns: u64,
    pub records: Vec<Cost>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Cost {
    pub record: String,
    #[serde(rename = "type")]
    pub kind: String,
    pub count: u64,
    pub total_ns: u64,
    pub max_ns: u64,
}

pub fn trace(db: &Database) -> Trace {
    let threads = thread::list();
    let describe = |trace: flight::ThreadTrace| ThreadTrace {
        name: trace.thread.to_owned(),
        tid: threads.iter().find(|thread| thread.name == trace.thread).map_or(0, |thread| thread.tid),
        is_frozen: trace.is_frozen,
        causes: Vec::from_iter(trace.tallies.map(|(cause, flight::Tally { times, deadlines })| Tally {
            cause: cause.into(),
            times,
            deadlines,
        })),
        misses: trace.misses.iter().map(|found| miss(found, &threads)).collect(),
        spans: trace.spans.iter().map(|found| span(found, &threads)).collect(),
    };
    Trace {
        is_on: db.is_tracing(),
        unix_offset_ns: db.clock().wall_ns() - db.clock().monotonic_ns().cast_signed(),
        threads: db.traces().into_iter().filter(|trace| !trace.spans.is_empty()).map(describe).collect(),
    }
}

/// Blocks for `duration`, and gives the `most` costliest records.
pub fn profile(db: &Database, duration: Duration, most: usize) -> Result<Profile, Failure> {
    if duration > MAX_PROFILE {
        return Err(format!("a profile may take at most {} seconds", MAX_PROFILE.as_secs()).into());
    }
    let ranked = db.profile(|| std::thread::sleep(duration)).ok_or("another profile is being taken")?;
    let row = |cost: &flight::RecordCost| Cost {
        record: cost.record.name().to_owned(),
        kind: cost.record.kind().name.to_owned(),
        count: cost.count,
        total_ns: cost.total_ns,
        max_ns: cost.longest_ns,
    };
    Ok(Profile {
        seconds: duration.as_secs_f64(),
        record_count: ranked.len(),
        total_ns: ranked.iter().map(|cost| cost.total_ns).sum(),
        records: ranked.iter().take(most).map(row).collect(),
    })
}

fn miss(miss: &flight::Miss, threads: &[ThreadInfo]) -> Miss {
    let [wake_up_ns, lock_set_ns, off_cpu_ns, records_ns] = miss.shares_ns;
    Miss {
        due_ns: miss.due_ns,
        deadlines: miss.deadlines,
        cause: miss.cause().into(),
        wake_up_ns,
        lock_set_ns,
        off_cpu_ns,
        records_ns,
        record: miss.record.map(|record| record.name().to_owned()),
        record_ns: miss.record_ns,
        owner: miss.owner.map(|tid| thread_name(tid, threads)),
    }
}

fn span(span: &flight::Span, threads: &[ThreadInfo]) -> Span {
    let (kind, record, owner) = match span.activity {
        Activity::WakingUp => ("wake_up", None, None),
        Activity::Waiting(record, owner) => ("lock_set", Some(record), owner),
        Activity::Processing(record) => ("record", Some(record), None),
        _ => ("scan", None, None),
    };
    Span {
        start_ns: span.start_ns,
        duration_ns: span.duration_ns,
        kind: kind.to_owned(),
        record: record.map(|record| record.name().to_owned()),
        owner: owner.map(|tid| thread_name(tid, threads)),
    }
}

/// The thread of an operator's command is not listed, and has ended by now.
fn thread_name(tid: u32, threads: &[ThreadInfo]) -> String {
    let listed = threads.iter().find(|thread| thread.tid == tid);
    listed.map_or_else(|| format!("thread {tid}"), |thread| thread.name.clone())
}

impl From<flight::Cause> for Cause {
    fn from(cause: flight::Cause) -> Self {
        match cause {
            flight::Cause::WakeUp => Self::WakeUp,
            flight::Cause::LockSet => Self::LockSet,
            flight::Cause::OffCpu => Self::OffCpu,
            flight::Cause::Records => Self::Records,
        }
    }
}
