//! A work queue that cannot overflow: each of a fixed set of items has one place in it.
//!
//! Producers push onto a linked stack; the consumer takes the whole stack and reverses it. Nobody ever waits for
//! anybody, so both ends may be real-time threads.

use crate::sync::{AtomicU32, Ordering};

const IDLE: u32 = u32::MAX;
const END: u32 = u32::MAX - 1;

/// A first-in, first-out set of the numbers below a bound.
pub struct PendingQueue {
    newest: AtomicU32,
    next: Box<[AtomicU32]>,
}

impl PendingQueue {
    /// An empty queue for the items `0..items`. Allocates.
    pub fn new(items: u32) -> Self {
        Self { newest: AtomicU32::new(END), next: (0..items).map(|_| AtomicU32::new(IDLE)).collect() }
    }

    /// Queues `item` unless it is queued already. Either way, the consumer will see what the caller wrote before.
    pub fn push(&self, item: u32) {
        let next = &self.next[item as usize];
        // Always a write, so that its Release pairs with the swap in `drain` even if the item is queued.
        let claim = |state| Some(if state == IDLE { END } else { state });
        if next.fetch_update(Ordering::AcqRel, Ordering::Relaxed, claim) != Ok(IDLE) {
            return;
        }
        let link = |older| {
            next.swap(older, Ordering::Relaxed);
            Some(item)
        };
        // Release pairs with the Acquire that takes the stack.
        let _always_linked = self.newest.fetch_update(Ordering::Release, Ordering::Relaxed, link);
    }

    /// Hands over the items queued so far, oldest first, and says whether there were any.
    /// An item may be queued again from the moment that it is handed over.
    pub fn drain(&self, mut handle: impl FnMut(u32)) -> bool {
        if self.newest.load(Ordering::Relaxed) == END {
            return false;
        }
        let (mut newer, mut item) = (END, self.newest.swap(END, Ordering::Acquire));
        while item != END {
            (newer, item) = (item, self.next[item as usize].swap(newer, Ordering::Relaxed));
        }
        item = newer;
        while item != END {
            let next = self.next[item as usize].swap(IDLE, Ordering::AcqRel);
            handle(item);
            item = next;
        }
        true
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;

    #[test]
    fn items_come_in_order_and_repeats_merge() {
        let (queue, mut seen) = (PendingQueue::new(5), Vec::new());
        [3, 0, 3, 4, 0].into_iter().for_each(|item| queue.push(item));
        assert!(queue.drain(|item| seen.push(item)));
        assert!(!queue.drain(|item| seen.push(item)));
        assert_eq!(seen, [3, 0, 4]);
    }
}

#[cfg(all(test, loom))]
mod model {
    use super::*;
    use loom::{sync::Arc, thread};

    #[test]
    fn the_last_handling_of_an_item_sees_its_last_request() {
        loom::model(|| {
            let shared = Arc::new((PendingQueue::new(2), [AtomicU32::new(0), AtomicU32::new(0)]));
            let request = |(queue, values): &(PendingQueue, [AtomicU32; 2]), item: u32, value| {
                values[item as usize].store(value, Ordering::Relaxed);
                queue.push(item);
            };
            request(&shared, 0, 1);
            let other = shared.clone();
            let other = thread::spawn(move || request(&other, 0, 2));
            request(&shared, 1, 3);
            let mut seen = [0; 2];
            let mut note = |item: u32| seen[item as usize] = shared.1[item as usize].load(Ordering::Relaxed);
            shared.0.drain(&mut note);
            other.join().unwrap();
            shared.0.drain(&mut note);
            assert_eq!(seen, [2, 3]);
        });
    }
}
