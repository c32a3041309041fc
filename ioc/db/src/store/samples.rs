//! The cell for a ring of samples, which is not copied when one is added.

use std::cell::RefCell;
use std::sync::Mutex;

use rtioc_rt::atomic_ref::AtomicRef;
use rtioc_rt::history::History;
use rtioc_rt::poison::lock;

use super::{Cell, Field, HOT};
use crate::value::Values;

/// The latest samples, up to a capacity that is fixed at start-up.
#[derive(Default)]
#[repr(transparent)]
pub struct Samples(AtomicRef<Store>);

struct Store {
    history: History,
    capacity: usize,
    count: Field<u32>,
    newest_first: Field<bool>,
    /// Where a link's reading is put in order. Only the owner of the lock set takes it, so it never waits.
    in_order: Mutex<Vec<f64>>,
}

const NEWEST_FIRST: u64 = 1 << 31;

thread_local! {
    static COPY: RefCell<Vec<f64>> = const { RefCell::new(Vec::new()) };
}

impl Samples {
    pub(crate) fn allocate(&self, capacity: usize) {
        self.0.set(Some(HOT.keep(Store {
            history: History::new(capacity),
            capacity,
            count: Field::default(),
            newest_first: Field::default(),
            in_order: Mutex::new(vec![0.0; capacity]),
        })));
    }

    /// The most samples that are kept.
    pub fn capacity(&self) -> usize {
        self.0.get().map_or(0, |store| store.capacity)
    }

    /// How many there are.
    pub fn count(&self) -> u32 {
        self.0.get().map_or(0, |store| store.count.get())
    }

    /// Whether readers get the newest first.
    pub fn is_newest_first(&self) -> bool {
        self.0.get().is_some_and(|store| store.newest_first.get())
    }

    /// Forgets every sample, and sets the order in which readers get them.
    pub fn reset(&self, newest_first: bool) {
        if let Some(store) = self.0.get() {
            store.count.set(0);
            store.newest_first.set(newest_first);
        }
    }

    /// Adds a sample, in place of the oldest if the ring is full. At most a capacity of them between two publications.
    #[inline]
    pub fn push(&self, sample: f64) {
        if let Some(store) = self.0.get() {
            store.history.push(sample);
            store.count.set((store.count.get() + 1).min(store.capacity as u32));
        }
    }

    /// Forgets the type.
    pub fn cell(&self) -> Cell<'_> {
        Cell::Samples(self)
    }

    /// The word that stands for the samples in a published unit: where they end, their order and their count.
    #[inline]
    pub fn publish(&self) -> u64 {
        self.0.get().map_or(0, |store| {
            store.history.written() << 32 | u64::from(store.newest_first.get()) << 31 | u64::from(store.count.get())
        })
    }

    /// Lends up to `max` samples. For the owner of the lock set.
    pub(crate) fn with<R>(&self, max: usize, use_it: impl FnOnce(Values<'_>) -> R) -> R {
        let Some(store) = self.0.get() else { return use_it(Values::Double(&[])) };
        let mut in_order = lock(&store.in_order);
        let _nobody_else_writes = store.copy(self.publish(), max, &mut in_order);
        use_it(Values::Double(&in_order))
    }

    /// Lends up to `max` samples of the unit that `published` reads.
    pub(crate) fn with_shown<U, R>(
        &self,
        max: usize,
        published: impl Fn() -> (u64, U),
        use_it: impl FnOnce(Values<'_>, U) -> R,
    ) -> R {
        let mut copy = COPY.take();
        let unit = loop {
            let (word, unit) = published();
            if self.0.get().is_none_or(|store| store.copy(word, max, &mut copy)) {
                break unit;
            }
        };
        let result = use_it(Values::Double(&copy), unit);
        COPY.set(copy);
        result
    }
}

impl Store {
    fn copy(&self, word: u64, max: usize, out: &mut Vec<f64>) -> bool {
        let written = self.history.written();
        let end = written - u64::from((written as u32).wrapping_sub((word >> 32) as u32));
        let count = (word & (NEWEST_FIRST - 1)) as usize;
        out.resize(count.min(max), 0.0);
        if word & NEWEST_FIRST == 0 {
            return self.history.copy(end - (count - out.len()) as u64, out);
        }
        let is_intact = self.history.copy(end, out);
        out.reverse();
        is_intact
    }
}
