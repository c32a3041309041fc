//! Early wake-up: a thread sleeps until just before it is due, and spins from there. Nothing here allocates.
//!
//! A thread never spins for more than half of its period, so it cannot starve its CPU.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::clock;

/// How long before it is due a thread wakes. Anyone may change it; at first it is zero, which is off.
#[derive(Debug, Default)]
pub struct Lead(AtomicU64);

impl Lead {
    /// In nanoseconds.
    #[inline]
    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }

    /// Takes effect from the thread's next wait.
    pub fn set(&self, ns: u64) {
        self.0.store(ns, Relaxed);
    }

    /// Returns when the monotonic clock reaches `deadline_ns`, which comes round every `period_ns`.
    pub fn wait_until(&self, deadline_ns: u64, period_ns: u64) {
        let lead = self.get().min(period_ns / 2);
        clock::sleep_until(deadline_ns.saturating_sub(lead));
        while lead > 0 && clock::monotonic_ns() < deadline_ns {}
    }
}

/// Learns when the next of some periodic interrupts will come.
#[derive(Debug, Default)]
pub struct Rhythm {
    /// When the latest were seen, oldest first, each with its number. Zeros until there have been so many.
    beats: [(u64, u64); BEATS],
}

/// Enough for their medians to ignore two that were seen late.
const BEATS: usize = 6;

impl Rhythm {
    /// Notes that `count` interrupts have come, the last of them at `now_ns`.
    pub fn note(&mut self, now_ns: u64, count: u64) {
        let number = self.beats[BEATS - 1].1.wrapping_add(count);
        self.beats.rotate_left(1);
        self.beats[BEATS - 1] = (now_ns, number);
    }

    /// When to spin for the next one: from `lead_ns` before it is expected until as long after.
    pub fn watch(&self, lead_ns: u64) -> Option<Range<u64>> {
        if lead_ns == 0 || self.beats[0].0 == 0 {
            return None;
        }
        let period = median(|index| {
            let ((then, earlier), (now, later)) = (self.beats[index], self.beats[index + 1]);
            now.saturating_sub(then) / later.wrapping_sub(earlier).max(1)
        });
        let next = self.beats[BEATS - 1].1.wrapping_add(1);
        let expected = median(|index| {
            let (then, number) = self.beats[index + 1];
            then.saturating_add(period.saturating_mul(next.wrapping_sub(number)))
        });
        let lead = lead_ns.min(period / 4);
        Some(expected.saturating_sub(lead)..expected.saturating_add(lead))
    }
}

fn median(value: impl FnMut(usize) -> u64) -> u64 {
    let mut values: [u64; BEATS - 1] = std::array::from_fn(value);
    values.sort_unstable();
    values[values.len() / 2]
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;

    fn after(beats: &[(u64, u64)]) -> Rhythm {
        let mut rhythm = Rhythm::default();
        beats.iter().for_each(|&(ns, count)| rhythm.note(ns, count));
        rhythm
    }

    #[test]
    fn a_late_beat_and_a_merged_one_do_not_move_the_next() {
        let rhythm = after(&[(1000, 1), (2000, 1), (4000, 2), (5000, 1), (6000, 1), (7400, 1)]);
        assert_eq!(rhythm.watch(50), Some(7950..8050));
    }

    #[test]
    fn it_spins_for_at_most_half_a_period_and_only_once_it_knows_the_period() {
        let beats = [1, 2, 3, 4, 5, 6].map(|n| (n * 1000, 1));
        assert_eq!(after(&beats).watch(u64::MAX), Some(6750..7250));
        assert_eq!((after(&beats).watch(0), after(&beats[1..]).watch(50)), (None, None));
    }

    #[test]
    fn an_early_wake_up_does_not_end_the_wait_early() {
        let (lead, deadline) = (Lead::default(), clock::monotonic_ns() + 2_000_000);
        lead.set(1_500_000);
        lead.wait_until(deadline, 4_000_000);
        assert!(clock::monotonic_ns() >= deadline);
    }
}
