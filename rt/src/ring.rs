//! A bounded queue from any number of real-time threads to one ordinary thread.
//!
//! A producer never waits: a full ring hands the entry back. One that is preempted in mid-push holds up the consumer
//! alone, which is why this is not crossbeam's `ArrayQueue`, where producers spin on each other and on the consumer.

use crate::memory;
use crate::sync::{AtomicU64, Ordering};

/// A first-in, first-out queue of entries of `N` words.
pub struct Ring<const N: usize> {
    slots: Box<[Slot<N>]>,
    tail: OwnLine,
    head: OwnLine,
}

#[repr(align(64))]
struct OwnLine(AtomicU64);

struct Slot<const N: usize> {
    /// The position that may be written here next; one more once that entry is complete.
    turn: AtomicU64,
    words: [AtomicU64; N],
}

impl<const N: usize> Ring<N> {
    /// A ring of at least `capacity` entries. Allocates, in memory that is locked if the rest is.
    pub fn new(capacity: usize) -> Self {
        let slot = |turn| Slot { turn: AtomicU64::new(turn), words: std::array::from_fn(|_| AtomicU64::new(0)) };
        let slots: Box<[_]> = (0..capacity.next_power_of_two().max(2) as u64).map(slot).collect();
        memory::lock_late(&slots);
        Self { slots, tail: OwnLine(AtomicU64::new(0)), head: OwnLine(AtomicU64::new(0)) }
    }

    /// Appends `entry`, or hands it back if the ring is full. Retries only when another push has succeeded.
    pub fn push(&self, entry: [u64; N]) -> Result<(), [u64; N]> {
        let mut position = self.tail.0.load(Ordering::Relaxed);
        loop {
            let slot = self.slot(position);
            // Acquire pairs with the Release in `pop`: the consumer has finished with the words.
            if slot.turn.load(Ordering::Acquire) < position {
                return Err(entry);
            }
            match self.tail.0.compare_exchange(position, position + 1, Ordering::Relaxed, Ordering::Relaxed) {
                Ok(_) => {
                    slot.words.iter().zip(entry).for_each(|(word, value)| word.store(value, Ordering::Relaxed));
                    // Pairs with the Acquire in `pop`.
                    slot.turn.store(position + 1, Ordering::Release);
                    return Ok(());
                }
                Err(newer) => position = newer,
            }
        }
    }

    /// The oldest entry, if it is complete. Only one thread may pop.
    pub fn pop(&self) -> Option<[u64; N]> {
        let position = self.head.0.load(Ordering::Relaxed);
        let slot = self.slot(position);
        (slot.turn.load(Ordering::Acquire) == position + 1).then(|| {
            let entry = std::array::from_fn(|i| slot.words[i].load(Ordering::Relaxed));
            slot.turn.store(position + self.slots.len() as u64, Ordering::Release);
            self.head.0.store(position + 1, Ordering::Relaxed);
            entry
        })
    }

    /// How many entries were begun and are not yet popped. For the thread that pops.
    pub fn backlog(&self) -> usize {
        self.tail.0.load(Ordering::Relaxed).saturating_sub(self.head.0.load(Ordering::Relaxed)) as usize
    }

    fn slot(&self, position: u64) -> &Slot<N> {
        &self.slots[position as usize & (self.slots.len() - 1)]
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;

    #[test]
    fn a_full_ring_hands_the_entry_back_and_keeps_its_order() {
        let ring = Ring::new(2);
        for lap in 0..3 {
            assert_eq!([1, 2, 3].map(|n| ring.push([lap, n])), [Ok(()), Ok(()), Err([lap, 3])]);
            assert_eq!([ring.pop(), ring.pop(), ring.pop()], [Some([lap, 1]), Some([lap, 2]), None]);
        }
    }
}

#[cfg(all(test, loom))]
mod model {
    use super::*;
    use loom::{sync::Arc, thread};

    #[test]
    fn every_accepted_entry_arrives_whole_and_once() {
        loom::model(|| {
            let ring = Arc::new(Ring::new(2));
            let other = ring.clone();
            let other = thread::spawn(move || [1, 2].into_iter().filter(|&n| other.push([n, n]).is_ok()).sum::<u64>());
            let own = if ring.push([4, 4]).is_ok() { 4 } else { 0 };
            let early = ring.pop();
            let sent = own + other.join().unwrap();
            let entries: Vec<_> = early.into_iter().chain(std::iter::from_fn(|| ring.pop())).collect();
            assert!(entries.iter().all(|[a, b]| a == b));
            assert_eq!(entries.iter().map(|[a, _]| a).sum::<u64>(), sent);
        });
    }
}
