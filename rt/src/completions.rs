//! Which of an output link's puts its record still waits for.

use crate::sync::{AtomicU64, Ordering};

/// Counts the puts that asked for a completion, as they are written, taken by the link's worker, and ended.
/// No method allocates or waits.
#[derive(Default)]
pub struct Completions {
    written: AtomicU64,
    taken: AtomicU64,
    ended: AtomicU64,
    failed: AtomicU64,
}

/// Travels with a put, and stands for every completion that was asked for up to then.
#[derive(Clone, Copy, Default)]
pub struct Ticket(u64);

impl Completions {
    /// For the owner of the record's lock set, with each put.
    pub fn write(&self, completes: bool) -> Ticket {
        let step = u64::from(completes);
        Ticket(self.written.fetch_add(step, Ordering::Relaxed) + step)
    }

    /// For the worker. Says whether this put owes a completion: its own, or that of a put that it replaced.
    pub fn take(&self, ticket: Ticket) -> bool {
        self.taken.fetch_max(ticket.0, Ordering::Relaxed) < ticket.0
    }

    /// For the worker, before it resumes the record.
    pub fn end(&self, ticket: Ticket) {
        self.ended.fetch_max(ticket.0, Ordering::Release);
    }

    /// For the worker, before it ends a put that the target has not acknowledged.
    #[doc(hidden)]
    pub fn fail(&self, ticket: Ticket) {
        self.failed.fetch_max(ticket.0, Ordering::Relaxed);
    }

    /// Whether the latest put that asked for a completion has failed. Final once it is no longer pending.
    #[doc(hidden)]
    pub fn has_failed(&self) -> bool {
        self.failed.load(Ordering::Relaxed) >= self.written.load(Ordering::Relaxed).max(1)
    }

    /// For the owner of the record's lock set. Whether the latest put that asked for a completion is under way.
    pub fn is_pending(&self) -> bool {
        // Acquire pairs with the Release in `end`.
        self.ended.load(Ordering::Acquire) < self.written.load(Ordering::Relaxed)
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;

    #[test]
    fn a_put_inherits_the_completion_of_one_that_it_replaced() {
        let completions = Completions::default();
        let [_replaced, sent] = [true, false].map(|completes| completions.write(completes));
        assert!(completions.take(sent) && completions.is_pending());
        assert!(!completions.take(completions.write(false)));
        completions.end(sent);
        assert!(!completions.is_pending());
    }
}

#[cfg(all(test, loom))]
mod model {
    use super::*;
    use loom::{sync::Arc, thread};

    #[test]
    fn the_end_of_a_put_shows_its_effect_and_never_passes_for_that_of_the_next() {
        loom::model(|| {
            let shared = Arc::new((Completions::default(), AtomicU64::new(0)));
            let ((completions, effect), theirs) = (&*shared, shared.clone());
            let first = completions.write(true);
            let worker = thread::spawn(move || {
                let (completions, effect) = &*theirs;
                assert!(completions.take(first));
                effect.store(1, Ordering::Relaxed);
                completions.fail(first);
                completions.end(first);
            });
            assert!(completions.is_pending() || effect.load(Ordering::Relaxed) == 1 && completions.has_failed());
            completions.write(true);
            worker.join().unwrap();
            assert!(completions.is_pending() && !completions.has_failed());
        });
    }
}
