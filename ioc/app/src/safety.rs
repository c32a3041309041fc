//! Safe outputs: the values that outputs get when the IOC ends, or when their loop stops.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use rtioc_db::log::Stream;
use rtioc_db::menus::scan;
use rtioc_db::{Database, Priority, Record, SafeOutput, Severity, Status};
use rtioc_rt::clock::{monotonic_ns, sleep_until};
use rtioc_rt::thread::{self, Class, Spec};
use rtioc_syntax::Diagnostic;

use crate::console_log::say;

const VALUE: &str = "safeValue";
const AFTER: &str = "safeAfter";
const LOOP: &str = "safeLoop";
const PERIOD: &str = "safePeriod";

/// How long the end of the process waits for a lock set before it does without, and for a slow device.
const LOCK_PATIENCE: Duration = Duration::from_millis(100);
const DEVICE_PATIENCE: Duration = Duration::from_secs(3);
/// How often an output that is being made safe is tried again.
const RETRY: Duration = Duration::from_millis(1);
const PERIODS_SECONDS: std::ops::RangeInclusive<f64> = 1e-5..=86_400.0;

/// The outputs that have a `safeValue` tag.
pub struct SafeOutputs {
    db: &'static Database,
    pub all: Vec<Output>,
    /// Once the process is ending, nothing is released.
    is_final: AtomicBool,
}

pub struct Output {
    pub safe: SafeOutput,
    pub guard: Option<Guard>,
}

/// The loop that an output depends on.
pub struct Guard {
    /// The record that each round of the loop processes.
    pub head: &'static Record,
    period_ns: u64,
    pub misses: u32,
    /// Worded in advance, as the guarding thread may not format.
    warning: String,
    is_released: AtomicBool,
}

impl SafeOutputs {
    /// Reads the tags, or reports every faulty one.
    pub fn find(db: &'static Database) -> Result<Self, Vec<Diagnostic>> {
        let (mut all, mut errors) = (Vec::new(), Vec::new());
        for &record in db.records() {
            match Output::read(db, record) {
                Ok(output) => all.extend(output),
                Err(why) => errors.push(Diagnostic::error(format!("the safe output `{}`: {why}", record.name()))),
            }
        }
        if errors.is_empty() { Ok(Self { db, all, is_final: AtomicBool::new(false) }) } else { Err(errors) }
    }

    /// Starts the thread that guards the loops, if there are any. It outranks every thread that it watches.
    pub fn start(&'static self) -> io::Result<()> {
        let watches: Vec<_> = self.all.iter().filter_map(Watch::new).collect();
        if watches.is_empty() {
            return Ok(());
        }
        let class = Class::RealTime { priority: self.db.priorities().interrupt(Priority::High) + 1 };
        thread::spawn(Spec { name: "safeGuard".to_owned(), class }, move || self.guard(watches)).map(drop)
    }

    /// Makes every output safe, for the end of the process, and tells of any that may not be.
    pub fn engage_all(&self) {
        self.is_final.store(true, Relaxed);
        let (start, mut waiting) = (Instant::now(), self.all.iter().map(|output| &output.safe).collect::<Vec<_>>());
        let is_busy = |output: &Output| output.safe.record().pact.get();
        while (!waiting.is_empty() || self.all.iter().any(is_busy)) && start.elapsed() < DEVICE_PATIENCE {
            waiting.retain(|safe| !(safe.engage() || start.elapsed() > LOCK_PATIENCE && safe.force()));
            std::thread::sleep(RETRY);
        }
        for output in &self.all {
            let record = output.safe.record();
            let has_failed =
                record.sevr.get() == Severity::Invalid && !matches!(record.stat.get(), Status::Disable | Status::Scan);
            if has_failed || is_busy(output) {
                say(&format!("warning: `{}` may not have got its safe value", record.name()));
            }
        }
    }

    fn guard(&self, mut watches: Vec<Watch>) {
        loop {
            let now = monotonic_ns();
            let pause_ns = watches.iter_mut().map(|watch| watch.step(self, now)).min().unwrap_or_default();
            sleep_until(now + pause_ns);
        }
    }
}

impl Output {
    /// Lets its loop drive it again.
    pub fn release(&self) {
        self.guard.as_ref().inspect(|guard| guard.is_released.store(true, Relaxed));
    }

    fn read(db: &'static Database, record: &'static Record) -> Result<Option<Self>, String> {
        let tag = |name| db.info(record).iter().find(|(key, _)| key == name).map(|(_, value)| value.as_str());
        let lacks = |needed, given: &[_]| match given.iter().find(|&&name| tag(name).is_some()) {
            Some(name) => Err(format!("`{name}` needs `{needed}`")),
            None => Ok(()),
        };
        let Some(value) = tag(VALUE) else { return lacks(VALUE, &[AFTER, LOOP, PERIOD]).map(|()| None) };
        let guard = match tag(AFTER) {
            Some(misses) => Some(Guard::new(db, record, misses, tag(LOOP), tag(PERIOD))?),
            None => lacks(AFTER, &[LOOP, PERIOD]).map(|()| None)?,
        };
        Ok(Some(Self { safe: SafeOutput::new(db, record, value)?, guard }))
    }
}

impl Guard {
    fn new(
        db: &Database,
        output: &Record,
        misses: &str,
        head: Option<&str>,
        period: Option<&str>,
    ) -> Result<Self, String> {
        let misses = misses.trim().parse().ok().filter(|&misses: &u16| misses > 0);
        let misses = misses.ok_or(format!("`{AFTER}` must be a count of deadlines, from 1 to {}", u16::MAX))?.into();
        let head = match head {
            Some(name) => db.record(name).ok_or(format!("there is no record `{name}`"))?,
            None => {
                let scanned: Vec<_> = db.lock_set(output).into_iter().filter(|record| !record.is_passive()).collect();
                let [head] = scanned[..] else {
                    return Err(format!(
                        "its lock set has {} scanned records: name its loop's with `{LOOP}`",
                        scanned.len()
                    ));
                };
                head
            }
        };
        let of_scan =
            || db.period_seconds().get(usize::from(head.scan.get().checked_sub(scan::FIRST_PERIOD)?)).copied();
        let seconds =
            period.map_or_else(of_scan, |text| text.trim().parse().ok()).filter(|each| PERIODS_SECONDS.contains(each));
        let seconds = seconds
            .ok_or(format!("`{PERIOD}` must say in seconds, up to a day, how often `{}` processes", head.name()))?;
        let (name, head_name) = (output.name(), head.name());
        let warning =
            format!("warning: `{name}` is held at its safe value, as `{head_name}` has missed {misses} deadlines");
        Ok(Self { head, period_ns: (seconds * 1e9) as u64, misses, warning, is_released: AtomicBool::new(false) })
    }

    /// A deadline is missed when the next one comes and the head has not processed.
    fn patience_ns(&self) -> u64 {
        self.period_ns * (u64::from(self.misses) + 1)
    }
}

/// What the guarding thread knows of one loop.
struct Watch {
    safe: &'static SafeOutput,
    guard: &'static Guard,
    version: u64,
    state: State,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    /// The head had processed by this moment, or the IOC did not run.
    Armed(u64),
    /// The value has yet to be written with the lock set; it may have been written without.
    Tripped {
        is_forced: bool,
    },
    Held,
}

impl Watch {
    fn new(output: &'static Output) -> Option<Self> {
        let guard = output.guard.as_ref()?;
        Some(Self { safe: &output.safe, guard, version: guard.head.version(), state: State::Armed(monotonic_ns()) })
    }

    /// Returns how long it can be left alone.
    fn step(&mut self, outputs: &SafeOutputs, now: u64) -> u64 {
        let (db, head) = (outputs.db, self.guard.head);
        let version = head.version();
        // A record that is stuck publishes its SCAN alarm, which is no progress.
        let has_advanced = std::mem::replace(&mut self.version, version) != version && head.stat.get() != Status::Scan;
        let is_released = self.guard.is_released.swap(false, Relaxed) && !outputs.is_final.load(Relaxed);
        self.state = match self.state {
            State::Armed(since) if has_advanced || !db.is_running() => State::Armed(since.max(now)),
            State::Armed(since) if now.saturating_sub(since) <= self.guard.patience_ns() => self.state,
            State::Armed(_) => {
                db.log().line(Stream::Errors, self.guard.warning.as_bytes());
                if self.safe.engage() { State::Held } else { State::Tripped { is_forced: false } }
            }
            _ if is_released => {
                self.safe.release();
                State::Armed(now)
            }
            State::Tripped { .. } if self.safe.engage() => State::Held,
            State::Tripped { is_forced } => State::Tripped { is_forced: is_forced || self.safe.force() },
            State::Held => State::Held,
        };
        let retry_ns = RETRY.as_nanos() as u64;
        match self.state {
            State::Tripped { .. } => retry_ns,
            _ => (self.guard.patience_ns() / 4).clamp(retry_ns / 4, 100 * retry_ns),
        }
    }
}
