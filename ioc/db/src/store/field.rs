//! Cells for numbers and menu choices.

use std::sync::atomic::{AtomicU8, AtomicU16, AtomicU32, AtomicU64, Ordering::Relaxed};

use super::Cell;

/// A number or a menu choice that anyone may read, and that the owner of the record's lock set may write.
#[repr(transparent)]
pub struct Field<T: Stored>(T::Atom);

/// A type that fits a [`Field`].
pub trait Stored: Copy + PartialEq + Default + 'static {
    /// The unsigned atomic of the same size.
    type Atom: Default + Send + Sync;
    /// Reads the atomic.
    fn load(atom: &Self::Atom) -> Self;
    /// Writes the atomic.
    fn store(self, atom: &Self::Atom);
    /// Forgets the type.
    fn erase(atom: &Self::Atom) -> Atom<'_>;
}

/// The bits of a [`Field`] of any type.
#[derive(Clone, Copy)]
#[expect(missing_docs, reason = "each variant is named for its size")]
pub enum Atom<'a> {
    U8(&'a AtomicU8),
    U16(&'a AtomicU16),
    U32(&'a AtomicU32),
    U64(&'a AtomicU64),
}

impl<T: Stored> Field<T> {
    /// A cell that holds `value`.
    pub fn new(value: T) -> Self {
        let field = Self::default();
        field.set(value);
        field
    }

    /// The value.
    #[inline]
    pub fn get(&self) -> T {
        T::load(&self.0)
    }

    /// Replaces the value.
    #[inline]
    pub fn set(&self, value: T) {
        value.store(&self.0);
    }

    /// Replaces the value, and says whether the new one differs.
    #[inline]
    pub fn update(&self, value: T) -> bool {
        let changed = self.get() != value;
        if changed {
            self.set(value);
        }
        changed
    }

    /// Whether every bit is clear: for a menu, the first choice. Cheaper than decoding the choice.
    #[inline]
    pub(crate) fn is_default(&self) -> bool {
        self.publish() == 0
    }

    /// Forgets the type.
    pub fn cell(&self) -> Cell<'_> {
        Cell::Number(T::erase(&self.0))
    }

    /// The word that stands for the value in a published unit.
    #[inline]
    pub fn publish(&self) -> u64 {
        T::erase(&self.0).bits()
    }
}

impl<T: Stored> Default for Field<T> {
    fn default() -> Self {
        Self(T::Atom::default())
    }
}

impl Atom<'_> {
    #[inline]
    pub(crate) fn bits(self) -> u64 {
        match self {
            Self::U8(atom) => atom.load(Relaxed).into(),
            Self::U16(atom) => atom.load(Relaxed).into(),
            Self::U32(atom) => atom.load(Relaxed).into(),
            Self::U64(atom) => atom.load(Relaxed),
        }
    }

    pub(crate) fn set_bits(self, bits: u64) {
        match self {
            Self::U8(atom) => atom.store(bits as u8, Relaxed),
            Self::U16(atom) => atom.store(bits as u16, Relaxed),
            Self::U32(atom) => atom.store(bits as u32, Relaxed),
            Self::U64(atom) => atom.store(bits, Relaxed),
        }
    }
}

macro_rules! stored {
    ($($rust:ty: $atom:ty, $variant:ident, $from_bits:expr, $to_bits:expr;)*) => {$(
        impl Stored for $rust {
            type Atom = $atom;

            #[inline]
            fn load(atom: &$atom) -> Self {
                $from_bits(atom.load(Relaxed))
            }

            #[inline]
            fn store(self, atom: &$atom) {
                atom.store($to_bits(self), Relaxed);
            }

            #[inline]
            fn erase(atom: &$atom) -> Atom<'_> {
                Atom::$variant(atom)
            }
        }
    )*};
}

stored! {
    bool: AtomicU8, U8, |bits| bits != 0, u8::from;
    i8: AtomicU8, U8, u8::cast_signed, i8::cast_unsigned;
    u8: AtomicU8, U8, u8::from, u8::from;
    i16: AtomicU16, U16, u16::cast_signed, i16::cast_unsigned;
    u16: AtomicU16, U16, u16::from, u16::from;
    i32: AtomicU32, U32, u32::cast_signed, i32::cast_unsigned;
    u32: AtomicU32, U32, u32::from, u32::from;
    i64: AtomicU64, U64, u64::cast_signed, i64::cast_unsigned;
    u64: AtomicU64, U64, u64::from, u64::from;
    f64: AtomicU64, U64, f64::from_bits, f64::to_bits;
}
