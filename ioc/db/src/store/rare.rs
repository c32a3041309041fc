//! Groups of fields that most records leave at their defaults, and that take no memory until one is set.
//!
//! Processing skips an absent part with one test. A part is made only off the real-time threads: when a file or a
//! client sets one of its fields, a link points at one, or a client subscribes to one.

use std::sync::atomic::{AtomicU32, Ordering};

use rtioc_rt::arena::Arena;
use rtioc_rt::atomic_ref::AtomicRef;

/// A group of fields.
pub trait Part: Default + Sync + 'static {
    /// An instance that holds the defaults, and is never written.
    fn absent() -> &'static Self;
    /// Where instances are kept.
    fn arena() -> &'static Arena;
}

/// Whether a caller needs a cell of the record's own.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Access {
    /// Any cell with the right value will do. Never allocates.
    Read,
    /// The cell will be written or watched. Allocates only the first time.
    Keep,
}

/// A part that may be absent.
pub struct Rare<P: Sync + 'static>(AtomicRef<P>);

impl<P: Sync> Rare<P> {
    /// The part, if any of its fields was ever set.
    #[inline]
    pub fn get(&self) -> Option<&'static P> {
        self.0.get()
    }
}

impl<P: Part> Rare<P> {
    /// The part or its defaults, only to be read.
    #[inline]
    pub fn or_defaults(&self) -> &'static P {
        self.get().unwrap_or_else(P::absent)
    }

    /// The part, made if it is absent.
    pub fn keep(&self) -> &'static P {
        self.0.get_or_set(|| P::arena().keep(P::default()))
    }

    /// One of the two above.
    pub fn reach(&self, access: Access) -> &'static P {
        match access {
            Access::Read => self.or_defaults(),
            Access::Keep => self.keep(),
        }
    }
}

impl<P: Sync> Default for Rare<P> {
    fn default() -> Self {
        Self(AtomicRef::default())
    }
}

/// Up to 32 rare parts of one kind, such as a calc's inputs.
#[repr(C)]
pub struct Repeated<P: Sync + 'static, const N: usize> {
    present: AtomicU32,
    first: [Rare<P>; FIRST],
    /// Few records use more than the first, so even the places of the others are made on demand.
    all: AtomicRef<[Rare<P>; N]>,
}

const FIRST: usize = 4;

impl<P: Part, const N: usize> Repeated<P, N> {
    /// One item, if it exists.
    #[inline]
    pub fn get(&self, index: usize) -> Option<&'static P> {
        self.first.get(index).or_else(|| self.all.get()?.get(index))?.get()
    }

    /// The items that exist, in order, with their indices.
    #[inline]
    pub fn present(&self) -> impl Iterator<Item = (usize, &'static P)> {
        self.among(u32::MAX)
    }

    /// Likewise, of those whose bits are set in `mask`.
    #[inline]
    pub fn among(&self, mask: u32) -> impl Iterator<Item = (usize, &'static P)> {
        // Acquire pairs with the Release in `reach`.
        let mut rest = self.present.load(Ordering::Acquire) & mask;
        std::iter::from_fn(move || {
            let index = rest.trailing_zeros() as usize;
            rest &= rest.wrapping_sub(1);
            Some((index, self.get(index)?))
        })
    }

    /// One item, as [`Rare::reach`] gives it.
    pub fn reach(&self, index: usize, access: Access) -> &'static P {
        if access == Access::Read {
            return self.get(index).unwrap_or_else(P::absent);
        }
        let others = || self.all.get_or_set(|| P::arena().keep(std::array::from_fn(|_| Rare::default())));
        let item = self.first.get(index).unwrap_or_else(|| &others()[index]).keep();
        if self.present.load(Ordering::Relaxed) & 1 << index == 0 {
            self.present.fetch_or(1 << index, Ordering::Release);
        }
        item
    }
}

impl<P: Sync, const N: usize> Default for Repeated<P, N> {
    fn default() -> Self {
        Self { present: AtomicU32::new(0), first: Default::default(), all: AtomicRef::default() }
    }
}
