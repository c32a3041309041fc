//! The latest samples of a stream, which readers copy while the writer goes on adding.
//!
//! Adding a sample costs two stores, however long the history. There is room for twice the length, and a count of
//! writes tells a reader afterwards whether the writer came round to what it was copying.

use crate::sync::{AtomicU64, Ordering, fence};

/// A ring of `f64` samples with one writer.
pub struct History {
    slots: Box<[AtomicU64]>,
    /// How many writes have begun.
    written: AtomicU64,
}

impl History {
    /// A history from which up to `length` samples can be copied. Allocates.
    pub fn new(length: usize) -> Self {
        Self { slots: (0..2 * length.max(1)).map(|_| AtomicU64::new(0)).collect(), written: AtomicU64::new(0) }
    }

    /// Adds a sample. Wait-free.
    pub fn push(&self, sample: f64) {
        let position = self.written.load(Ordering::Relaxed);
        self.written.store(position + 1, Ordering::Relaxed);
        // Pairs with the fence in `copy`: whoever sees the sample sees the count.
        fence(Ordering::Release);
        self.slots[self.index(position)].store(sample.to_bits(), Ordering::Relaxed);
    }

    /// How many samples were ever added. Readers must learn an `end` from the writer, not from this.
    pub fn written(&self) -> u64 {
        self.written.load(Ordering::Relaxed)
    }

    /// Fills `out`, oldest first, with the samples that come before number `end`. False if some were overwritten.
    #[must_use]
    pub fn copy(&self, end: u64, out: &mut [f64]) -> bool {
        let start = end - out.len() as u64;
        let (newer, older) = self.slots.split_at(self.index(start));
        let (out_older, out_newer) = out.split_at_mut(older.len().min(out.len()));
        for (out, slots) in [(out_older, older), (out_newer, newer)] {
            out.iter_mut().zip(slots).for_each(|(out, slot)| *out = f64::from_bits(slot.load(Ordering::Relaxed)));
        }
        fence(Ordering::Acquire);
        self.written() - start <= self.slots.len() as u64
    }

    fn index(&self, position: u64) -> usize {
        (position % self.slots.len() as u64) as usize
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;

    #[test]
    fn samples_can_be_copied_until_the_writer_comes_round() {
        let (history, mut out) = (History::new(3), [0.0; 3]);
        (0..11).for_each(|n| history.push(n.into()));
        assert!(history.copy(8, &mut out));
        assert_eq!(out, [5.0, 6.0, 7.0]);
        assert!(!history.copy(7, &mut out));
    }
}

#[cfg(all(test, loom))]
mod model {
    use super::*;
    use loom::{sync::Arc, thread};

    #[test]
    fn an_overwritten_sample_is_never_accepted() {
        loom::model(|| {
            let history = Arc::new(History::new(1));
            history.push(1.0);
            let writer = history.clone();
            let writer = thread::spawn(move || [2.0, 3.0].into_iter().for_each(|sample| writer.push(sample)));
            let mut out = [0.0];
            assert!(!history.copy(1, &mut out) || out == [1.0]);
            writer.join().unwrap();
        });
    }
}
