//! The thread that holds an output at its safe value when its loop stops.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed, Ordering::SeqCst};
use std::time::Duration;

use rtioc_db::log::Stream;
use rtioc_db::menus::scan;
use rtioc_db::{Database, Delivery, Priority, Record, Status};
use rtioc_rt::clock::monotonic_ns;
use rtioc_rt::thread::{self, Class, Spec};

use super::{AFTER, DEVICE_TIMEOUT, LOCK_TIMEOUT, LOOP, Output, PERIOD, POLL, Safety};

const PERIODS_SECONDS: std::ops::RangeInclusive<f64> = 1e-5..=86_400.0;
/// How long after a failure a safe value is sent again.
const RETRY: Duration = Duration::from_millis(250);
const SHORTEST_PAUSE: Duration = Duration::from_micros(250);
const LONGEST_PAUSE: Duration = Duration::from_millis(100);

/// The loop that an output depends on.
pub struct Guard {
    /// The record that each round of the loop processes.
    pub head: &'static Record,
    period: Duration,
    pub misses: u32,
    /// Worded in advance, as the guarding thread may not format.
    warning: String,
    wants_release: AtomicBool,
}

/// What the guarding thread knows of one loop.
struct Watch {
    output: &'static Output,
    guard: &'static Guard,
    version: u64,
    state: State,
}

/// Times are on the monotonic clock.
#[derive(Clone, Copy)]
enum State {
    /// The head had processed by this moment, or the IOC did not run.
    Armed(Duration),
    Held {
        since: Duration,
        /// When the value had last not failed.
        sent_at: Duration,
        has_warned: bool,
    },
}

/// The priority that outranks every thread that processes records.
pub fn priority(db: &Database) -> u8 {
    db.priorities().interrupt(Priority::High) + 1
}

pub(super) fn start(safety: &'static Safety, db: &'static Database) -> io::Result<()> {
    let mut watches: Vec<_> = safety.outputs().iter().filter_map(Watch::new).collect();
    if watches.is_empty() {
        return Ok(());
    }
    let watch = move || {
        loop {
            let (driving, now) = (safety.driving.lock(), now());
            let steps = watches.iter_mut().filter(|_| !safety.is_ending.load(SeqCst));
            let pause = steps.map(|watch| watch.step(safety, db, now)).min();
            drop(driving);
            safety.bell.wait(pause.map(|pause| (now + pause).as_nanos() as u64));
        }
    };
    let class = Class::RealTime { priority: priority(db) };
    thread::spawn(Spec { name: "safeGuard".to_owned(), class }, watch).map(drop)
}

impl Guard {
    pub(super) fn new(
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
        let (period, wants_release) = (Duration::from_secs_f64(seconds), AtomicBool::new(false));
        Ok(Self { head, period, misses, warning, wants_release })
    }

    pub(super) fn ask_for_release(&self) {
        self.wants_release.store(true, Relaxed);
    }

    /// A deadline is missed when the next one comes and the head has not processed.
    fn timeout(&self) -> Duration {
        self.period * (self.misses + 1)
    }
}

impl Watch {
    fn new(output: &'static Output) -> Option<Self> {
        let guard = output.guard.as_ref()?;
        Some(Self { output, guard, version: guard.head.version(), state: State::Armed(now()) })
    }

    /// Returns how long it can be left alone.
    fn step(&mut self, safety: &Safety, db: &Database, now: Duration) -> Duration {
        let (safe, head) = (&self.output.safe, self.guard.head);
        let version = head.version();
        // A record that is stuck publishes its SCAN alarm, which is no progress.
        let has_advanced = std::mem::replace(&mut self.version, version) != version && head.stat.get() != Status::Scan;
        let wants_release = self.guard.wants_release.swap(false, Relaxed);
        match self.state {
            State::Armed(_) if has_advanced || !db.is_running() => self.state = State::Armed(now),
            State::Armed(since) if now.saturating_sub(since) > self.guard.timeout() => {
                safe.write_registers();
                self.state = State::Held { since: now, sent_at: now, has_warned: false };
                db.log().line(Stream::Errors, self.guard.warning.as_bytes());
                safety.changed.request();
            }
            State::Held { .. } if wants_release => {
                safe.release();
                self.state = State::Armed(now);
                safety.changed.request();
            }
            _ => {}
        }
        let is_idle = match self.state {
            State::Armed(_) => safe.show_release(),
            State::Held { .. } => self.keep_held(db, now),
        };
        let pause = (self.guard.timeout() / 4).clamp(SHORTEST_PAUSE, LONGEST_PAUSE);
        if is_idle { pause } else { pause.min(POLL) }
    }

    /// Says whether the value has got as far as it can for now.
    fn keep_held(&mut self, db: &Database, now: Duration) -> bool {
        let (State::Held { since, sent_at, has_warned }, safe) = (&mut self.state, &self.output.safe) else {
            return true;
        };
        if safe.delivery() != Delivery::Failed {
            *sent_at = now;
        } else if now - *sent_at > RETRY {
            *sent_at = now;
            safe.retry();
        }
        if !safe.is_settled() {
            _ = if now - *since > LOCK_TIMEOUT { safe.force() } else { safe.engage() };
        }
        let is_doubtful = match safe.delivery() {
            Delivery::Done => false,
            Delivery::Pending => now - *since > DEVICE_TIMEOUT,
            Delivery::Unconfirmed | Delivery::Failed => true,
        };
        if is_doubtful && !std::mem::replace(has_warned, true) {
            db.log().line(Stream::Errors, self.output.doubt.as_bytes());
        }
        safe.is_settled()
    }
}

fn now() -> Duration {
    Duration::from_nanos(monotonic_ns())
}
