//! Time stamps.

const NS_PER_SECOND: u64 = 1_000_000_000;

/// A moment, in nanoseconds since 1990 began. Zero means never.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct TimeStamp(pub u64);

impl TimeStamp {
    /// Seconds from 1970 to 1990.
    pub const EPOCH: i64 = 631_152_000;

    /// From the parts that protocols carry.
    pub fn new(seconds: u32, nanoseconds: u32) -> Self {
        Self(u64::from(seconds) * NS_PER_SECOND + u64::from(nanoseconds))
    }

    /// From the system's wall clock. A clock that is set before 1990 gives "never".
    #[inline]
    pub fn from_unix_ns(ns: i64) -> Self {
        Self(ns.saturating_sub(Self::EPOCH * NS_PER_SECOND as i64).max(0) as u64)
    }

    /// Whole seconds since 1990.
    pub fn seconds(self) -> u32 {
        (self.0 / NS_PER_SECOND) as u32
    }

    /// Nanoseconds within the second.
    pub fn nanoseconds(self) -> u32 {
        (self.0 % NS_PER_SECOND) as u32
    }

    /// Seconds since `earlier`; zero if the clock stepped back.
    pub fn seconds_since(self, earlier: Self) -> f64 {
        self.0.saturating_sub(earlier.0) as f64 * 1e-9
    }
}
