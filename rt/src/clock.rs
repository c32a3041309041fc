//! The monotonic and wall clocks, and a clock that tests move by hand.
//!
//! Nothing here allocates or retries, and only [`sleep_until`] blocks.

use std::sync::atomic::{AtomicI64, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use nix::errno::Errno;
use nix::sys::time::TimeSpec;
use nix::time::{ClockId, ClockNanosleepFlags, clock_gettime, clock_nanosleep};

/// Nanoseconds since boot, on a clock that never steps.
#[inline]
pub fn monotonic_ns() -> u64 {
    read(ClockId::CLOCK_MONOTONIC).cast_unsigned()
}

/// Nanoseconds since 1970. This clock can step either way: use it for time stamps, never for intervals.
#[inline]
pub fn wall_ns() -> i64 {
    read(ClockId::CLOCK_REALTIME)
}

/// Blocks until [`monotonic_ns`] reaches `deadline_ns`. A signal does not shorten the sleep.
pub fn sleep_until(deadline_ns: u64) {
    let deadline = timespec(deadline_ns);
    while clock_nanosleep(ClockId::CLOCK_MONOTONIC, ClockNanosleepFlags::TIMER_ABSTIME, &deadline) == Err(Errno::EINTR)
    {
    }
}

/// Where time comes from.
#[derive(Clone, Copy, Debug, Default)]
pub enum Clock {
    /// The kernel's clocks.
    #[default]
    System,
    /// Clocks that move only when told to.
    Manual(&'static ManualClock),
}

impl Clock {
    /// As [`monotonic_ns`].
    #[inline]
    pub fn monotonic_ns(self) -> u64 {
        match self {
            Self::System => monotonic_ns(),
            Self::Manual(clock) => clock.monotonic_ns.load(Relaxed),
        }
    }

    /// The CPU time that the calling thread has used. A system call. By a manual clock, a thread always runs.
    pub fn thread_cpu_ns(self) -> u64 {
        match self {
            Self::System => read(ClockId::CLOCK_THREAD_CPUTIME_ID).cast_unsigned(),
            Self::Manual(_) => self.monotonic_ns(),
        }
    }

    /// As [`wall_ns`].
    #[inline]
    pub fn wall_ns(self) -> i64 {
        match self {
            Self::System => wall_ns(),
            Self::Manual(clock) => clock.wall_ns.load(Relaxed),
        }
    }
}

/// A pair of clocks for tests that would otherwise sleep.
#[derive(Debug)]
pub struct ManualClock {
    monotonic_ns: AtomicU64,
    wall_ns: AtomicI64,
}

impl ManualClock {
    /// Stands one second after boot, at the first instant of 2020.
    pub const fn new() -> Self {
        Self { monotonic_ns: AtomicU64::new(1_000_000_000), wall_ns: AtomicI64::new(1_577_836_800_000_000_000) }
    }

    /// Moves both clocks forward.
    pub fn advance(&self, by: Duration) {
        let ns = i64::try_from(by.as_nanos()).unwrap_or(i64::MAX);
        self.monotonic_ns.fetch_add(ns.cast_unsigned(), Relaxed);
        self.wall_ns.fetch_add(ns, Relaxed);
    }

    /// Steps the wall clock alone, as an administrator or NTP would.
    pub fn set_wall_ns(&self, ns: i64) {
        self.wall_ns.store(ns, Relaxed);
    }
}

impl Default for ManualClock {
    fn default() -> Self {
        Self::new()
    }
}

pub(crate) fn timespec(ns: u64) -> TimeSpec {
    TimeSpec::from_duration(Duration::from_nanos(ns))
}

/// The vDSO answers the monotonic and wall clocks without a system call.
#[inline]
#[allow(clippy::useless_conversion, reason = "the fields are narrower on 32-bit targets")]
fn read(clock: ClockId) -> i64 {
    let now = clock_gettime(clock).expect("every Linux has these clocks");
    i64::from(now.tv_sec()) * 1_000_000_000 + i64::from(now.tv_nsec())
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;
    use std::time::UNIX_EPOCH;

    #[test]
    fn a_sleep_never_ends_before_its_deadline() {
        let deadline = monotonic_ns() + 2_000_000;
        sleep_until(deadline);
        assert!(monotonic_ns() >= deadline);
    }

    #[test]
    fn the_wall_clock_counts_from_1970() {
        let since_1970 = || i64::try_from(UNIX_EPOCH.elapsed().unwrap().as_nanos()).unwrap();
        let (before, now, after) = (since_1970(), Clock::System.wall_ns(), since_1970());
        assert!((before..=after).contains(&now));
    }

    #[test]
    fn stepping_the_wall_clock_leaves_the_monotonic_clock_alone() {
        static MANUAL: ManualClock = ManualClock::new();
        let clock = Clock::Manual(&MANUAL);
        let start = clock.monotonic_ns();
        MANUAL.set_wall_ns(0);
        MANUAL.advance(Duration::from_micros(7));
        assert_eq!((clock.monotonic_ns() - start, clock.wall_ns()), (7_000, 7_000));
    }
}
