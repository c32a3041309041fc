//! `trace`: why a thread was late.

use std::path::PathBuf;
use std::time::{Duration, UNIX_EPOCH};

use serde_json::{Value, json};

use super::chart::duration;
use super::{Options, Trouble, failed};
use crate::commands::show::{local_time, one_line};
use crate::control::Request;
use crate::reports::flight::{Cause, Miss, Span, Tally, ThreadTrace, Trace};

/// Say why real-time threads missed their deadlines
#[derive(clap::Args)]
pub struct TraceOptions {
    #[command(subcommand)]
    switch: Option<Switch>,
    /// Also write what the threads last did to this file, for Perfetto's viewer
    #[arg(long, value_name = "FILE")]
    perfetto: Option<PathBuf>,
}

#[derive(clap::Subcommand)]
enum Switch {
    /// Start the flight recorders afresh
    On {
        /// Also count as a miss each scan that ends this long after it was due, such as 50us
        #[arg(long, value_parser = super::parse_duration)]
        limit: Option<Duration>,
    },
    /// Stop them; they keep what they have
    Off,
}

/// How many of a thread's misses are told in full, after the first.
const LATEST: usize = 4;

pub(super) fn run(options: &Options, wanted: &TraceOptions) -> Result<(), Trouble> {
    match wanted.switch {
        Some(_) if wanted.perfetto.is_some() => Err(failed("--perfetto goes with neither `on` nor `off`")),
        Some(Switch::On { limit }) => {
            options.order(&format!("rtTraceOn {}", limit.unwrap_or_default().as_nanos() as f64 / 1e3))
        }
        Some(Switch::Off) => options.order("rtTraceOff"),
        None => {
            let trace: Trace = super::ask(&options.client()?, &Request::Trace)?;
            if let Some(path) = &wanted.perfetto {
                let written = std::fs::write(path, perfetto(&trace).to_string());
                written.map_err(|cause| failed(format!("cannot write `{}`: {cause}", path.display())))?;
            }
            options.print(&trace, story(&trace))
        }
    }
}

fn story(trace: &Trace) -> String {
    let (late, punctual): (Vec<_>, Vec<_>) = trace.threads.iter().partition(|thread| !thread.misses.is_empty());
    let mut parts: Vec<_> = late.into_iter().map(|thread| thread_story(thread, trace.unix_offset_ns)).collect();
    let punctual: Vec<_> = punctual.into_iter().map(|thread| one_line(&thread.name)).collect();
    if !punctual.is_empty() {
        parts.push(format!("Never late: {}\n", punctual.join(", ")));
    }
    if !trace.is_on {
        parts.push("The flight recorders are off. `iocctl trace on` starts them afresh.\n".to_owned());
    } else if trace.threads.is_empty() {
        parts.push("No real-time thread has processed a record yet.\n".to_owned());
    }
    parts.join("\n")
}

fn thread_story(thread: &ThreadTrace, unix_offset_ns: i64) -> String {
    let mut text = format!("{:<32} {:>10} {:>10}\n", one_line(&thread.name), "TIMES LATE", "MISSED");
    for Tally { cause, times, deadlines } in thread.causes.iter().filter(|tally| tally.times > 0) {
        text += &format!("  {:<30} {times:>10} {deadlines:>10}\n", title(*cause));
    }
    let line = |label: &str, miss: &Miss| {
        let due = UNIX_EPOCH + Duration::from_nanos(miss.due_ns.saturating_add_signed(unix_offset_ns));
        format!("  {label:<6} {} {}\n", local_time(due, "%H:%M:%S%.6f"), one_line(&explanation(miss)))
    };
    let (first, later) = thread.misses.split_at(1);
    let latest = &later[later.len().saturating_sub(LATEST)..];
    text.extend(first.iter().map(|miss| line("first", miss)).chain(latest.iter().map(|miss| line("lately", miss))));
    text
}

pub(super) fn title(cause: Cause) -> &'static str {
    match cause {
        Cause::WakeUp => "woke late",
        Cause::LockSet => "waited for a lock set",
        Cause::OffCpu => "was preempted, or blocked",
        Cause::Records => "ran its records too long",
    }
}

fn explanation(miss: &Miss) -> String {
    let Miss { wake_up_ns, lock_set_ns, off_cpu_ns, records_ns, record_ns, .. } = *miss;
    let (record, took) = (miss.record.as_deref().unwrap_or("no record"), duration(record_ns));
    let why = match miss.cause {
        Cause::WakeUp => format!("the wake-up was {} late", duration(wake_up_ns)),
        Cause::LockSet => {
            format!("{} had the lock set of {record} for {took}", miss.owner.as_deref().unwrap_or("another thread"))
        }
        Cause::OffCpu => format!("it was off its CPU for {}; {record} took {took}", duration(off_cpu_ns)),
        Cause::Records if record_ns >= records_ns / 2 => format!("{record} took {took}"),
        Cause::Records => format!("many records took {}; the slowest, {record}, {took}", duration(records_ns)),
    };
    format!("ended after {}: {why}", duration(wake_up_ns + lock_set_ns + off_cpu_ns + records_ns))
}

/// The Trace Event format, whose times are microseconds. A wake-up can overlap the scan before it, so it has its own track.
fn perfetto(trace: &Trace) -> Value {
    const WAKE_UP_TRACK: u32 = 1 << 30;
    let microseconds = |ns: u64| ns as f64 / 1e3;
    let mut events = Vec::new();
    for ThreadTrace { name, tid, misses, spans, .. } in &trace.threads {
        for (track, title) in [(*tid, name.clone()), (tid | WAKE_UP_TRACK, format!("{name} waking up"))] {
            events.push(json!({"ph": "M", "pid": 1, "tid": track, "name": "thread_name", "args": {"name": title}}));
        }
        // Of two slices that begin together, the viewer takes the first to hold the second.
        let mut spans: Vec<_> = spans.iter().rev().filter(|span| span.duration_ns > 0).collect();
        spans.sort_by_key(|span| span.start_ns);
        events.extend(spans.into_iter().map(|Span { start_ns, duration_ns, kind, record, owner }| {
            let (track, title) = match (kind.as_str(), record) {
                ("wake_up", _) => (tid | WAKE_UP_TRACK, "wake-up".to_owned()),
                ("lock_set", Some(record)) => (*tid, format!("lock set of {record}")),
                (kind, record) => (*tid, record.as_deref().unwrap_or(kind).to_owned()),
            };
            let args = owner.as_ref().map_or(json!({}), |owner| json!({"owner": owner}));
            let (ts, dur) = (microseconds(*start_ns), microseconds(*duration_ns));
            json!({"ph": "X", "pid": 1, "tid": track, "cat": kind, "name": title, "ts": ts, "dur": dur, "args": args})
        }));
        events.extend(misses.iter().map(|miss| {
            let args = json!({"why": explanation(miss), "missed": miss.deadlines});
            json!({"ph": "i", "s": "t", "pid": 1, "tid": tid, "name": "late", "ts": microseconds(miss.due_ns), "args": args})
        }));
    }
    json!({"traceEvents": events, "displayTimeUnit": "ns"})
}
