//! Sends stimuli on an absolute schedule, and times the answers.
//!
//! Each sample counts from when it was due, not from when it could be sent. So a stall counts against every sample
//! that was due during it, and none is omitted.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use hdrhistogram::Histogram;
use rtioc_rt::clock::{monotonic_ns, sleep_until};

use super::child::PATIENCE;
use super::results::new_histogram;
use super::stimulus::Stimulus;
use super::{Result, nanoseconds};

/// A stimulus that leaves later than this, with no answer outstanding, is late by our own fault.
pub const TOLERANCE_NS: u64 = 10_000;
/// We wake this early and spin, so that our own wake-up is not measured.
const LEAD_NS: u64 = 300_000;
/// An answer that takes longer is looked for between naps, so that a stall does not starve our CPU.
const SPIN_NS: u64 = 2_000_000;
const NAP: Duration = Duration::from_micros(20);
const WARM_UP: usize = 50;
/// Periods before the first sample, in which a thread that wakes early learns the rhythm.
const RUN_IN: u64 = 8;

pub struct Observer {
    stimulus: Box<dyn Stimulus>,
    /// Whether it must leave its CPU to the thread that answers.
    shares_cpu: bool,
    stop: Arc<AtomicBool>,
    value: u8,
}

pub struct Samples {
    pub latency: Histogram<u64>,
    pub sent_late: u64,
}

impl Observer {
    /// Returns once the other side has shown that it answers.
    pub fn warmed_up(stimulus: Box<dyn Stimulus>, shares_cpu: bool, stop: Arc<AtomicBool>) -> Result<Self> {
        let mut observer = Self { stimulus, shares_cpu, stop, value: 0 };
        (0..WARM_UP).try_for_each(|_| observer.exchange(monotonic_ns()).map(drop))?;
        Ok(observer)
    }

    pub fn measure(&mut self, count: u64, period_ns: u64) -> Result<Samples> {
        let mut samples = Samples { latency: new_histogram(), sent_late: 0 };
        let (start, end) = (monotonic_ns() + period_ns, RUN_IN + count);
        let due = |sample| start + sample * period_ns;
        let (mut next, mut answered) = (0, 0);
        while next < end {
            let sent = wait_until(due(next), LEAD_NS.min(period_ns / 2));
            let is_late = sent - due(next).max(answered) > TOLERANCE_NS;
            answered = self.exchange(sent)?;
            // As with merged interrupts, one answer serves all that were due when it was asked for.
            let served = end.min((sent - start) / period_ns + 1);
            for sample in next.max(RUN_IN)..served {
                samples.latency.saturating_record(answered - due(sample));
                samples.sent_late += u64::from(is_late);
            }
            next = served;
        }
        Ok(samples)
    }

    /// Returns when the answer was seen.
    fn exchange(&mut self, now: u64) -> Result<u64> {
        self.value = self.value % u8::MAX + 1;
        self.stimulus.send(self.value)?;
        let mut waited = 0;
        loop {
            check(&self.stop)?;
            let seen = self.stimulus.look()?;
            if seen == u64::from(self.value) {
                return Ok(monotonic_ns());
            } else if waited > nanoseconds(PATIENCE) {
                return Err(
                    format!("{} was sent, and after {PATIENCE:?} the answer is still {seen}", self.value).into()
                );
            }
            waited = monotonic_ns() - now;
            match self.stimulus.is_polled() {
                true if waited > SPIN_NS => std::thread::sleep(NAP),
                true if self.shares_cpu => std::thread::yield_now(),
                _ => {}
            }
        }
    }
}

/// Returns the time. Even a sleep that is over already takes microseconds, so none begins within the lead.
fn wait_until(due_ns: u64, lead_ns: u64) -> u64 {
    loop {
        match monotonic_ns() {
            now if now >= due_ns => return now,
            now if now + lead_ns < due_ns => sleep_until(due_ns - lead_ns),
            _ => {}
        }
    }
}

/// Fails once a signal has asked for the end.
pub fn check(stop: &AtomicBool) -> Result<()> {
    if stop.load(Relaxed) { Err("the run was interrupted".into()) } else { Ok(()) }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Answers at once, but for one stall.
    struct Stalling {
        sent: usize,
        value: u8,
    }

    impl Stimulus for Stalling {
        fn send(&mut self, value: u8) -> Result<()> {
            (self.sent, self.value) = (self.sent + 1, value);
            Ok(())
        }

        fn look(&mut self) -> Result<u64> {
            if self.sent == WARM_UP + 1 {
                std::thread::sleep(Duration::from_millis(60));
            }
            Ok(self.value.into())
        }
    }

    #[test]
    fn a_stall_counts_against_every_sample_that_was_due_during_it() {
        let mut observer = Observer::warmed_up(Box::new(Stalling { sent: 0, value: 0 }), true, Arc::default()).unwrap();
        let latency = observer.measure(70, 1_000_000).unwrap().latency;
        assert_eq!(latency.len(), 70);
        assert!(latency.count_between(20_000_000, u64::MAX) >= 40 - RUN_IN);
    }
}
