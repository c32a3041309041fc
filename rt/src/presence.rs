//! Tells whether a read reached memory that can be taken away and brought back under the reader.

use crate::sync::{AtomicU64, Ordering, fence};

/// Whether some memory is the real thing, or the blank that stands in for it. Nothing here allocates.
#[derive(Debug, Default)]
pub struct Presence {
    /// From the lowest bit: the withdrawals under way, [`ABSENT`], and a count of changes.
    state: AtomicU64,
}

impl Presence {
    /// Present.
    #[cfg(not(loom))]
    pub const fn new() -> Self {
        Self { state: AtomicU64::new(0) }
    }

    /// Present.
    #[cfg(loom)]
    pub fn new() -> Self {
        Self::default()
    }

    /// Whether the memory is there at this moment. Wait-free.
    #[inline]
    pub fn is_present(&self) -> bool {
        self.state.load(Ordering::Acquire) & ABSENT == 0
    }

    /// The result of `access`, if the memory was there from before it until after it. Wait-free.
    #[inline]
    pub fn during<T>(&self, access: impl FnOnce() -> T) -> Option<T> {
        let before = self.state.load(Ordering::Acquire); // Pairs with the exchange in `restore`.
        if before & ABSENT != 0 {
            return None;
        }
        let result = access();
        fence(Ordering::Acquire); // Pairs with the fence in `withdraw`.
        (self.state.load(Ordering::Relaxed) == before).then_some(result)
    }

    /// Marks the memory absent, and then lets `blank` replace it. Lock-free, so a signal handler may call it.
    pub fn withdraw<T>(&self, blank: impl FnOnce() -> T) -> T {
        let begun = |state: u64| Some((state | ABSENT).wrapping_add(CHANGE + 1));
        let _always_some = self.state.fetch_update(Ordering::AcqRel, Ordering::Relaxed, begun);
        fence(Ordering::Release);
        let result = blank();
        self.state.fetch_sub(1, Ordering::Release); // Pairs with the load in `restore`.
        result
    }

    /// Lets `bring_back` put the memory in place, and then marks it present.
    ///
    /// Returns false if a withdrawal got in the way, which may have blanked it again.
    pub fn restore<E>(&self, bring_back: impl FnOnce() -> Result<(), E>) -> Result<bool, E> {
        let before = self.state.load(Ordering::Acquire);
        if before & WITHDRAWALS != 0 {
            return Ok(false);
        }
        bring_back()?;
        let after = (before & !ABSENT).wrapping_add(CHANGE);
        Ok(self.state.compare_exchange(before, after, Ordering::AcqRel, Ordering::Relaxed).is_ok())
    }
}

const WITHDRAWALS: u64 = ABSENT - 1;
const ABSENT: u64 = 1 << 22;
const CHANGE: u64 = ABSENT << 1;

#[cfg(all(test, loom))]
mod model {
    use super::*;
    use loom::{sync::Arc, thread};

    const BLANK: u64 = 0;
    const REAL: u64 = 1;

    struct Memory(Presence, AtomicU64);

    impl Memory {
        fn withdraw(&self) {
            self.0.withdraw(|| _ = self.1.swap(BLANK, Ordering::Relaxed));
        }

        fn restore(&self) -> bool {
            self.0
                .restore(|| self.1.fetch_update(Ordering::Relaxed, Ordering::Relaxed, |_| Some(REAL)).map(drop))
                .unwrap()
        }

        fn read(&self) -> Option<u64> {
            self.0.during(|| self.1.load(Ordering::Relaxed))
        }
    }

    #[test]
    fn a_read_that_spans_a_loss_and_a_return_never_gives_the_blank() {
        loom::model(|| {
            let memory = Arc::new(Memory(Presence::new(), AtomicU64::new(REAL)));
            let other = memory.clone();
            let reader = thread::spawn(move || assert_ne!(other.read(), Some(BLANK)));
            memory.withdraw();
            assert!(memory.restore());
            reader.join().unwrap();
            assert_eq!(memory.read(), Some(REAL));
        });
    }

    #[test]
    fn a_late_withdrawal_is_not_hidden_by_a_return() {
        loom::model(|| {
            let memory = Arc::new(Memory(Presence::new(), AtomicU64::new(REAL)));
            memory.withdraw();
            let other = memory.clone();
            let handler = thread::spawn(move || other.withdraw());
            memory.restore();
            handler.join().unwrap();
            assert_ne!(memory.read(), Some(BLANK));
        });
    }
}
