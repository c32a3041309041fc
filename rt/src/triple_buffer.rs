//! Large values that a reader may hold for as long as it likes, while the writer goes on.
//!
//! Of three buffers one is on show, one may be held by a slow reader, and so one is always free. Each buffer has a
//! read-write lock that is only ever *tried*, which keeps this module free of `unsafe`. Writers must take turns by
//! other means, and so must the readers that are not writers.

use std::ops::Deref;

use crate::sync::{AtomicU64, Ordering, RwLock, RwLockReadGuard};

/// Three values of `T`, of which the writer's latest is *current* and an earlier or the same one is *on show*.
pub struct TripleBuffer<T> {
    buffers: [RwLock<Buffer<T>>; 3],
    current: AtomicU64,
    shown: AtomicU64,
}

/// Keeps one buffer from being overwritten.
pub struct Held<'a, T>(RwLockReadGuard<'a, Buffer<T>>);

/// Every buffer was held: the readers did not take turns.
#[derive(Debug, PartialEq, Eq)]
pub struct AllHeld;

struct Buffer<T> {
    /// Names these contents: a count of writes, times four, plus the buffer's index.
    ticket: u64,
    value: T,
}

const NO_TICKET: u64 = u64::MAX;

impl<T> TripleBuffer<T> {
    /// Makes the three values. The first is current and on show, with ticket 0.
    pub fn new(mut make: impl FnMut() -> T) -> Self {
        let buffers = [0, NO_TICKET, NO_TICKET].map(|ticket| RwLock::new(Buffer { ticket, value: make() }));
        Self { buffers, current: AtomicU64::new(0), shown: AtomicU64::new(0) }
    }

    /// Lets `fill` overwrite a free buffer, whose old contents mean nothing. If it succeeds, that buffer is current.
    /// Never allocates or waits.
    pub fn write<R, E: From<AllHeld>>(&self, fill: impl FnOnce(&mut T) -> Result<R, E>) -> Result<R, E> {
        let (current, shown) = (self.current.load(Ordering::Relaxed), self.shown.load(Ordering::Relaxed));
        // The current buffer comes last. A reader with a stale ticket may hop once, hence the second lap.
        let candidates = (1..=6).map(|step| (index(current) + step) % 3).filter(|&i| i != index(shown));
        let mut free = candidates.filter_map(|i| Some((i, self.buffers[i].try_write().ok()?)));
        let (free, mut buffer) = free.next().ok_or(AllHeld)?;
        if free != index(current) {
            buffer.ticket = NO_TICKET;
        }
        let filled = fill(&mut buffer.value)?;
        buffer.ticket = (current | 3) + 1 + free as u64;
        self.current.store(buffer.ticket, Ordering::Relaxed);
        Ok(filled)
    }

    /// The current value, for the writer. `None` only from within a [`write`](Self::write) over it.
    pub fn current(&self) -> Option<Held<'_, T>> {
        self.hold(self.current.load(Ordering::Relaxed))
    }

    /// Puts the current value on show, and returns its ticket. For the writer.
    pub fn show(&self) -> u64 {
        let ticket = self.current.load(Ordering::Relaxed);
        // Pairs with the Acquire in `shown`.
        self.shown.store(ticket, Ordering::Release);
        ticket
    }

    /// The value that `ticket` names, or `None` if it has been overwritten.
    pub fn hold(&self, ticket: u64) -> Option<Held<'_, T>> {
        let buffer = self.buffers.get(index(ticket))?.try_read().ok()?;
        (buffer.ticket == ticket).then_some(Held(buffer))
    }

    /// The value on show. Retries only when the writer has shown another.
    pub fn shown(&self) -> Held<'_, T> {
        loop {
            if let Some(held) = self.hold(self.shown.load(Ordering::Acquire)) {
                return held;
            }
            #[cfg(loom)]
            loom::thread::yield_now();
        }
    }
}

impl<T> Deref for Held<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0.value
    }
}

fn index(ticket: u64) -> usize {
    ticket as usize & 3
}

#[cfg(test)]
fn replace(buffers: &TripleBuffer<u32>, value: u32) -> Result<u64, AllHeld> {
    buffers.write(|buffer| Ok::<_, AllHeld>(std::mem::replace(buffer, value)))?;
    Ok(buffers.show())
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;

    #[test]
    fn a_held_value_stays_while_the_writer_goes_on() {
        let buffers = TripleBuffer::new(|| 0);
        let first = replace(&buffers, 1).unwrap();
        let held = buffers.shown();
        (2..10).for_each(|n| assert!(replace(&buffers, n).is_ok()));
        assert_eq!((*held, *buffers.shown()), (1, 9));
        drop(held);
        (10..13).for_each(|n| assert!(replace(&buffers, n).is_ok()));
        assert!(buffers.hold(first).is_none());
    }

    #[test]
    fn a_failed_write_leaves_the_current_value() {
        let buffers = TripleBuffer::new(|| 0);
        replace(&buffers, 1).unwrap();
        let failed = buffers.write(|buffer| {
            *buffer = 2;
            Err::<(), _>(AllHeld)
        });
        assert_eq!((failed, *buffers.current().unwrap()), (Err(AllHeld), 1));
    }
}

#[cfg(all(test, loom))]
mod model {
    use super::*;
    use loom::{sync::Arc, thread};

    #[test]
    fn the_writer_always_finds_a_buffer_and_the_reader_never_goes_back() {
        loom::model(|| {
            let buffers = Arc::new(TripleBuffer::new(|| 0));
            let writer = buffers.clone();
            let writer = thread::spawn(move || (1..=3).for_each(|n| assert!(replace(&writer, n).is_ok())));
            let first = *buffers.shown();
            assert!(first <= *buffers.shown());
            writer.join().unwrap();
            assert_eq!(*buffers.shown(), 3);
        });
    }
}
