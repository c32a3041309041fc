//! Lets a supervisor see that a thread has stopped making progress.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// Since when a thread has owed some work, on the monotonic clock. Every method is one load or store.
#[derive(Debug, Default)]
pub struct Pulse(AtomicU64);

const OWES_NOTHING: u64 = 0;

impl Pulse {
    /// The thread has work that is due at `moment`.
    #[inline]
    pub fn owe(&self, moment: u64) {
        self.0.store(moment, Relaxed);
    }

    /// The thread has done all its work.
    #[inline]
    pub fn settle(&self) {
        self.0.store(OWES_NOTHING, Relaxed);
    }

    /// For how many nanoseconds its work has been overdue, if it has any.
    pub fn overdue(&self, now: u64) -> Option<u64> {
        Some(self.0.load(Relaxed)).filter(|&due| due != OWES_NOTHING).map(|due| now.saturating_sub(due))
    }
}
