//! The latest entries of a log that one thread writes, and that readers copy without stopping it.

use crate::memory;
use crate::sync::{AtomicU64, Ordering, fence};

/// A ring of entries of `WORDS` words, in which a new entry replaces the oldest.
pub struct Tape<const WORDS: usize> {
    slots: Box<[[AtomicU64; WORDS]]>,
    /// Counts of entries: those before the last [`clear`](Self::clear), those begun, and those finished.
    cleared: AtomicU64,
    begun: AtomicU64,
    finished: AtomicU64,
}

impl<const WORDS: usize> Tape<WORDS> {
    /// A tape that keeps at least `length` entries. Allocates, in memory that is locked if the rest is.
    pub fn new(length: usize) -> Self {
        let zero = || AtomicU64::new(0);
        let slots: Box<[_]> = (0..length.next_power_of_two()).map(|_| std::array::from_fn(|_| zero())).collect();
        memory::lock_late(&slots);
        Self { slots, cleared: zero(), begun: zero(), finished: zero() }
    }

    /// Adds an entry. Wait-free, for the one writer.
    #[inline]
    pub fn push(&self, entry: [u64; WORDS]) {
        let number = self.finished.load(Ordering::Relaxed);
        self.begun.store(number + 1, Ordering::Relaxed);
        fence(Ordering::Release); // Pairs with the fence in `entries`: whoever sees a word sees that it was begun.
        self.slot(number).iter().zip(entry).for_each(|(cell, word)| cell.store(word, Ordering::Relaxed));
        self.finished.store(number + 1, Ordering::Release); // Pairs with the first load in `entries`.
    }

    /// Forgets every entry. Wait-free, for the one writer.
    pub fn clear(&self) {
        self.cleared.store(self.finished.load(Ordering::Relaxed), Ordering::Relaxed);
    }

    /// The entries, oldest first, less any that were overwritten during the copy. Allocates, but never retries.
    pub fn entries(&self) -> Vec<[u64; WORDS]> {
        let (end, length) = (self.finished.load(Ordering::Acquire), self.slots.len() as u64);
        let start = end.saturating_sub(length).max(self.cleared.load(Ordering::Relaxed));
        let copy = |number| self.slot(number).each_ref().map(|cell| cell.load(Ordering::Relaxed));
        let mut entries: Vec<_> = (start..end).map(copy).collect();
        fence(Ordering::Acquire);
        let overwritten = self.begun.load(Ordering::Relaxed).saturating_sub(start + length);
        entries.drain(..entries.len().min(overwritten as usize));
        entries
    }

    #[inline]
    fn slot(&self, number: u64) -> &[AtomicU64; WORDS] {
        &self.slots[number as usize & (self.slots.len() - 1)]
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;

    #[test]
    fn it_keeps_the_latest_entries_since_it_was_cleared() {
        let tape = Tape::new(4);
        (0..7).for_each(|n| tape.push([n]));
        assert_eq!(tape.entries(), [[3], [4], [5], [6]]);
        tape.clear();
        tape.push([7]);
        assert_eq!(tape.entries(), [[7]]);
    }
}

#[cfg(all(test, loom))]
mod model {
    use super::*;
    use loom::{sync::Arc, thread};

    #[test]
    fn no_entry_is_torn_or_out_of_order() {
        loom::model(|| {
            let tape = Arc::new(Tape::new(2));
            tape.push([1, 1]);
            let writer = tape.clone();
            let writer = thread::spawn(move || (2..4).for_each(|n| writer.push([n, n])));
            let entries = tape.entries();
            assert!(entries.iter().all(|&[a, b]| a == b && a != 0));
            assert!(entries.is_sorted_by(|earlier, later| earlier[0] + 1 == later[0]));
            writer.join().unwrap();
        });
    }
}
