//! Periodic scans, on absolute deadlines of the monotonic clock.

use std::sync::atomic::{AtomicU64, Ordering};

use rtioc_rt::clock;
use rtioc_rt::doorbell::Doorbell;
use rtioc_rt::early::Lead;
use rtioc_rt::histogram::Histogram;
use rtioc_rt::pulse::Pulse;
use rtioc_syntax::number;

use super::lists::ScanList;
use crate::database::Database;
use crate::flight::{Recorder, WakeUp};
use crate::menus::scan::FIRST_PERIOD;
use crate::process::Pass;

/// The most periods in a `menuScan`; each needs a priority of its own.
const MAX_PERIODS: usize = 40;
const SHORTEST_SECONDS: f64 = 100e-6;
const LONGEST_SECONDS: f64 = 366.0 * 86_400.0;
const OVERRUN_QUIET_NS: u64 = 10_000_000_000;

/// What a periodic thread has measured of itself. It records without waiting; anyone may read.
#[derive(Default)]
pub struct ThreadStats {
    /// The thread's name.
    pub name: String,
    /// Nanoseconds from each deadline until the thread ran.
    pub wake: Histogram,
    /// Nanoseconds that each scan took.
    pub execution: Histogram,
    /// How early it wakes, to spin until each deadline. At most half the period counts.
    pub lead: Lead,
    overruns: AtomicU64,
    pub(super) pulse: Pulse,
}

impl ThreadStats {
    /// How many deadlines were skipped because the scan before had not finished.
    pub fn overruns(&self) -> u64 {
        self.overruns.load(Ordering::Relaxed)
    }
}

/// One choice of `menuScan`.
pub(crate) struct Period {
    ns: u64,
    pub list: ScanList,
    /// Rung when the list changes: the thread of an empty list does not wake every period.
    pub bell: Doorbell,
}

/// Reads the periods among the choices of a `menuScan`, and names their threads.
pub(crate) fn parse_periods(choices: &[String]) -> Result<(Vec<Period>, Vec<ThreadStats>), String> {
    if choices.len() < FIRST_PERIOD.into() || choices[..FIRST_PERIOD.into()] != ["Passive", "Event", "I/O Intr"] {
        return Err("menuScan must begin with the choices Passive, Event and I/O Intr".into());
    }
    if choices.len() > usize::from(FIRST_PERIOD) + MAX_PERIODS {
        return Err(format!("menuScan may have at most {MAX_PERIODS} periods"));
    }
    let period = |(scan, choice): (u16, &String)| {
        let seconds = seconds_in(choice)?;
        let period = Period { ns: (seconds * 1e9).round() as u64, list: ScanList::new(scan), bell: Doorbell::new() };
        let mut name = String::from("scan-");
        let _never_fails =
            number::printf::Spec { conversion: b'g', ..Default::default() }.write_f64(seconds, &mut name);
        Ok((period, ThreadStats { name, ..ThreadStats::default() }))
    };
    (0..).zip(choices).skip(FIRST_PERIOD.into()).map(period).collect()
}

fn seconds_in(choice: &str) -> Result<f64, String> {
    let (number, unit) = number::parse_f64_prefix(choice.as_bytes()).unwrap_or((0.0, b"?"));
    let seconds = match unit.trim_ascii().to_ascii_lowercase().as_slice() {
        b"" | b"second" | b"seconds" => number,
        b"minute" | b"minutes" => number * 60.0,
        b"hour" | b"hours" => number * 3600.0,
        b"hz" | b"hertz" => 1.0 / number,
        _ => return Err(format!("the scan period `{choice}` is not a number of seconds, minutes, hours or Hz")),
    };
    let is_sane = (SHORTEST_SECONDS..=LONGEST_SECONDS).contains(&seconds);
    is_sane.then_some(seconds).ok_or_else(|| format!("the scan period `{choice}` is not between 100 us and a year"))
}

impl Database {
    /// The periods of `menuScan` in seconds, in its order.
    pub fn period_seconds(&self) -> Vec<f64> {
        self.periods.iter().map(|period| period.ns as f64 / 1e9).collect()
    }
}

pub(super) struct PeriodicWorker {
    db: &'static Database,
    position: usize,
    deadline: u64,
    overrun_logged: Option<u64>,
    recorder: &'static Recorder,
}

impl PeriodicWorker {
    pub fn new(db: &'static Database, position: usize) -> Self {
        let recorder = db.add_recorder(&db.thread_stats()[position].name);
        Self { db, position, deadline: db.clock().monotonic_ns(), overrun_logged: None, recorder }
    }

    pub fn name(&self) -> &'static str {
        &self.db.thread_stats()[self.position].name
    }

    pub fn run(mut self) {
        let period = &self.db.periods[self.position];
        let ThreadStats { pulse, lead, .. } = &self.db.thread_stats()[self.position];
        loop {
            while period.list.is_empty() || !self.db.is_running() {
                pulse.settle();
                period.bell.wait(None);
                self.deadline = self.deadline.max(clock::monotonic_ns());
            }
            pulse.owe(self.deadline);
            lead.wait_until(self.deadline, period.ns);
            self.step();
        }
    }

    /// Scans, if the deadline has come.
    pub fn step(&mut self) {
        let (db, clock) = (self.db, self.db.clock());
        let (period, stats) = (&db.periods[self.position], &db.thread_stats()[self.position]);
        let started = clock.monotonic_ns();
        if started < self.deadline {
            return;
        }
        let mut pass =
            Pass::recorded(db, self.recorder, || WakeUp { due_ns: self.deadline, woke_ns: started, missed: 0 });
        if db.is_running() {
            period.list.process(&mut pass);
        }
        let finished = clock.monotonic_ns();
        let skipped = self.deadlines_to_skip(period.ns, started, finished);
        pass.conclude(|| finished, skipped);
        drop(pass);
        stats.wake.record(started - self.deadline);
        stats.execution.record(finished - started);

        self.deadline += (skipped + 1) * period.ns;
        if skipped > 0 {
            stats.overruns.fetch_add(skipped, Ordering::Relaxed);
            if self.overrun_logged.is_none_or(|last| finished - last >= OVERRUN_QUIET_NS) {
                self.overrun_logged = Some(finished);
                db.log.overrun(self.position);
            }
        }
    }

    fn deadlines_to_skip(&self, period_ns: u64, started: u64, finished: u64) -> u64 {
        let (passed, into_next) = ((finished - self.deadline) / period_ns, (finished - self.deadline) % period_ns);
        // A scan that is always a little too long would otherwise be due again at once, and starve its CPU.
        let must_rest = finished - started >= period_ns && period_ns - into_next < period_ns / 2;
        passed + u64::from(must_rest)
    }
}
