//! Elements to and from big-endian bytes, in loops that the compiler vectorises.

use super::Kind;

/// A number that Channel Access can carry.
pub trait Element: Copy {
    /// Its type on the wire.
    const KIND: Kind;
    /// Its bytes.
    type Bytes: 'static + Copy;

    /// Converts to the wire's order.
    fn to_wire(self) -> Self::Bytes;
    /// Converts from the wire's order.
    fn from_wire(bytes: Self::Bytes) -> Self;
    /// The whole elements in `bytes`.
    fn slots(bytes: &[u8]) -> &[Self::Bytes];
    /// The whole elements in `bytes`, to be written.
    fn slots_mut(bytes: &mut [u8]) -> &mut [Self::Bytes];
}

/// Writes `values` until they or `out` end. A slice's iterator keeps the loop vectorised, even through a `map`.
#[inline]
pub fn encode_array<T: Element>(values: impl IntoIterator<Item = T>, out: &mut [u8]) {
    for (slot, value) in T::slots_mut(out).iter_mut().zip(values) {
        *slot = value.to_wire();
    }
}

/// The whole elements in `bytes`.
#[inline]
pub fn decode_array<T: Element>(bytes: &[u8]) -> impl ExactSizeIterator<Item = T> + use<'_, T> {
    T::slots(bytes).iter().map(|&slot| T::from_wire(slot))
}

/// Fills `slot` with `text` and at least one NUL, cutting the text if it must.
pub fn encode_text(text: &[u8], slot: &mut [u8]) {
    let (used, rest) = slot.split_at_mut(text.len().min(slot.len().saturating_sub(1)));
    used.copy_from_slice(&text[..used.len()]);
    rest.fill(0);
}

/// The text before the first NUL, or all of it.
pub fn until_nul(slot: &[u8]) -> &[u8] {
    slot.split(|&byte| byte == 0).next().unwrap_or_default()
}

macro_rules! elements {
    ($($number:ty: $kind:ident),*) => {$(
        impl Element for $number {
            const KIND: Kind = Kind::$kind;
            type Bytes = [u8; size_of::<$number>()];

            #[inline]
            fn to_wire(self) -> Self::Bytes {
                self.to_be_bytes()
            }

            #[inline]
            fn from_wire(bytes: Self::Bytes) -> Self {
                Self::from_be_bytes(bytes)
            }

            #[inline]
            fn slots(bytes: &[u8]) -> &[Self::Bytes] {
                bytes.as_chunks().0
            }

            #[inline]
            fn slots_mut(bytes: &mut [u8]) -> &mut [Self::Bytes] {
                bytes.as_chunks_mut().0
            }
        }
    )*};
}

elements!(i16: Short, f32: Float, u16: Enum, u8: Char, i32: Long, f64: Double);
