//! Values of any field type: borrowed, writable or owned.

use std::fmt;

use bytemuck::{cast_slice, cast_slice_mut};

use crate::menus::FieldType;

/// A string of at most 39 bytes, padded with zeros as Channel Access carries it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct ShortText([u8; Self::SIZE]);

impl ShortText {
    /// Its size, with the last zero.
    pub const SIZE: usize = 40;

    /// As much of `bytes` as fits, up to the first zero.
    pub fn new(bytes: &[u8]) -> Self {
        let bytes = until_nul(&bytes[..bytes.len().min(Self::SIZE - 1)]);
        let mut text = Self::default();
        text.0[..bytes.len()].copy_from_slice(bytes);
        text
    }

    /// As much of the formatted text as fits. Does not allocate.
    pub fn format(arguments: fmt::Arguments<'_>) -> Self {
        let mut text = Self::default();
        let _cut_short = fmt::Write::write_fmt(&mut text, arguments);
        text
    }

    /// The string, without padding.
    pub fn as_bytes(&self) -> &[u8] {
        until_nul(&self.0)
    }

    /// The string with its padding.
    pub fn padded(&self) -> &[u8; Self::SIZE] {
        &self.0
    }
}

impl Default for ShortText {
    fn default() -> Self {
        Self([0; Self::SIZE])
    }
}

impl fmt::Write for ShortText {
    fn write_str(&mut self, more: &str) -> fmt::Result {
        let start = self.as_bytes().len();
        let len = more.len().min(Self::SIZE - 1 - start);
        self.0[start..start + len].copy_from_slice(&more.as_bytes()[..len]);
        Ok(())
    }
}

impl fmt::Display for ShortText {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.pad(&String::from_utf8_lossy(self.as_bytes()))
    }
}

impl fmt::Debug for ShortText {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "\"{}\"", self.as_bytes().escape_ascii())
    }
}

pub(crate) fn until_nul(bytes: &[u8]) -> &[u8] {
    &bytes[..bytes.iter().position(|&byte| byte == 0).unwrap_or(bytes.len())]
}

/// A Rust type that stands for a [`FieldType`].
pub trait Element: Copy + Default + PartialEq + 'static {
    /// The field type.
    const TYPE: FieldType;
    /// Wraps a slice.
    fn values(slice: &[Self]) -> Values<'_>;
    /// Wraps a writable slice.
    fn values_mut(slice: &mut [Self]) -> ValuesMut<'_>;
    /// What C's cast from `double` gives, except that a value beyond 32 or 64 signed bits saturates.
    fn from_f64(value: f64) -> Self;
}

macro_rules! values {
    ($($variant:ident $rust:ty,)*) => {
        /// Elements of one type.
        #[derive(Clone, Copy, Debug, PartialEq)]
        #[expect(missing_docs, reason = "the variants are those of `FieldType`")]
        pub enum Values<'a> { $($variant(&'a [$rust]),)* }

        /// Room for elements of one type.
        #[derive(Debug)]
        #[expect(missing_docs, reason = "the variants are those of `FieldType`")]
        pub enum ValuesMut<'a> { $($variant(&'a mut [$rust]),)* }

        /// Elements of one type, owned.
        #[derive(Clone, Debug, PartialEq)]
        #[expect(missing_docs, reason = "the variants are those of `FieldType`")]
        pub enum OwnedValues { $($variant(Vec<$rust>),)* }

        impl<'a> Values<'a> {
            /// The elements' type.
            pub fn field_type(self) -> FieldType {
                match self { $(Self::$variant(_) => FieldType::$variant,)* }
            }

            /// How many there are.
            pub fn len(self) -> usize {
                match self { $(Self::$variant(slice) => slice.len(),)* }
            }

            /// At most `count` elements from `start` on.
            pub fn window(self, start: usize, count: usize) -> Self {
                let start = start.min(self.len());
                let count = count.min(self.len() - start);
                match self { $(Self::$variant(slice) => Self::$variant(&slice[start..start + count]),)* }
            }

            /// A copy of the first element and of every `step`th after it.
            pub fn every(self, step: usize) -> OwnedValues {
                match self { $(Self::$variant(slice) => OwnedValues::$variant(slice.iter().step_by(step).copied().collect()),)* }
            }

            /// Likewise into `room`. Allocates only if that is of another type, or has never been as long.
            #[doc(hidden)]
            pub fn every_into(self, step: usize, room: &mut OwnedValues) {
                match (self, room) {
                    $((Self::$variant(slice), OwnedValues::$variant(vec)) => {
                        vec.clear();
                        vec.extend(slice.iter().step_by(step));
                    })*
                    (_, room) => *room = self.every(step),
                }
            }

            /// A copy.
            pub fn to_owned(self) -> OwnedValues {
                match self { $(Self::$variant(slice) => OwnedValues::$variant(slice.to_vec()),)* }
            }
        }

        impl OwnedValues {
            /// `len` zeros or empty strings.
            pub fn new(field_type: FieldType, len: usize) -> Self {
                match field_type { $(FieldType::$variant => Self::$variant(vec![Default::default(); len]),)* }
            }

            /// Borrows the elements.
            pub fn as_values(&self) -> Values<'_> {
                match self { $(Self::$variant(vec) => Values::$variant(vec),)* }
            }

            /// Sets the length and lends the elements. Allocates only to be longer than it has ever been.
            pub fn resized(&mut self, len: usize) -> ValuesMut<'_> {
                match self {
                    $(Self::$variant(vec) => {
                        vec.resize(len, Default::default());
                        ValuesMut::$variant(vec)
                    })*
                }
            }
        }

        impl FieldType {
            /// The bytes of one element.
            pub fn size(self) -> usize {
                match self { $(Self::$variant => size_of::<$rust>(),)* }
            }

            /// Lends room for one element, on the stack.
            #[doc(hidden)]
            pub fn with_one<R>(self, use_it: impl FnOnce(ValuesMut<'_>) -> R) -> R {
                match self { $(Self::$variant => use_it(ValuesMut::$variant(&mut [Default::default()])),)* }
            }
        }

        impl ValuesMut<'_> {
            /// Borrows the elements.
            pub fn as_values(&self) -> Values<'_> {
                match self { $(Self::$variant(slice) => Values::$variant(slice),)* }
            }

            /// Lends the room from `start` on.
            pub fn tail(&mut self, start: usize) -> ValuesMut<'_> {
                match self { $(Self::$variant(slice) => ValuesMut::$variant(slice.get_mut(start..).unwrap_or_default()),)* }
            }
        }
    };
}

values! {
    String ShortText, Char i8, UChar u8, Short i16, UShort u16, Long i32, ULong u32, Int64 i64, UInt64 u64,
    Float f32, Double f64, Enum u16,
}

impl Values<'_> {
    /// Whether there are none.
    pub fn is_empty(self) -> bool {
        self.len() == 0
    }

    /// Whether an array of `to` refuses them. As in Base, an empty string is zero to a scalar, but no number there.
    #[doc(hidden)]
    pub fn lacks_a_number(self, to: FieldType) -> bool {
        to != FieldType::String
            && matches!(self, Self::String(all) if all.iter().any(|text| text.as_bytes().is_empty()))
    }

    /// Lends the elements' bytes as they lie in memory, in one or more pieces.
    pub fn for_each_bytes(self, mut take: impl FnMut(&[u8])) {
        match self {
            Self::String(texts) => texts.iter().for_each(|text| take(text.padded())),
            Self::Char(slice) => take(cast_slice(slice)),
            Self::UChar(slice) => take(slice),
            Self::Short(slice) => take(cast_slice(slice)),
            Self::UShort(slice) | Self::Enum(slice) => take(cast_slice(slice)),
            Self::Long(slice) => take(cast_slice(slice)),
            Self::ULong(slice) => take(cast_slice(slice)),
            Self::Int64(slice) => take(cast_slice(slice)),
            Self::UInt64(slice) => take(cast_slice(slice)),
            Self::Float(slice) => take(cast_slice(slice)),
            Self::Double(slice) => take(cast_slice(slice)),
        }
    }
}

impl ValuesMut<'_> {
    /// Sets the elements from their bytes as they lie in memory. `bytes` must be of their size.
    pub fn copy_from_bytes(self, bytes: &[u8]) {
        let room: &mut [u8] = match self {
            Self::String(texts) => {
                let padded = bytes.chunks(ShortText::SIZE);
                return texts.iter_mut().zip(padded).for_each(|(text, bytes)| *text = ShortText::new(bytes));
            }
            Self::UChar(slice) => slice,
            Self::Char(slice) => cast_slice_mut(slice),
            Self::Short(slice) => cast_slice_mut(slice),
            Self::UShort(slice) | Self::Enum(slice) => cast_slice_mut(slice),
            Self::Long(slice) => cast_slice_mut(slice),
            Self::ULong(slice) => cast_slice_mut(slice),
            Self::Int64(slice) => cast_slice_mut(slice),
            Self::UInt64(slice) => cast_slice_mut(slice),
            Self::Float(slice) => cast_slice_mut(slice),
            Self::Double(slice) => cast_slice_mut(slice),
        };
        room.copy_from_slice(bytes);
    }
}

macro_rules! elements {
    ($($variant:ident $rust:ty = |$value:ident| $from_f64:expr,)*) => {$(
        impl Element for $rust {
            const TYPE: FieldType = FieldType::$variant;

            #[inline]
            fn values(slice: &[Self]) -> Values<'_> {
                Values::$variant(slice)
            }

            #[inline]
            fn values_mut(slice: &mut [Self]) -> ValuesMut<'_> {
                ValuesMut::$variant(slice)
            }

            #[inline]
            fn from_f64($value: f64) -> Self {
                $from_f64
            }
        }
    )*};
}

/// For the types below 32 bits, which wrap. A saturated number would wrap to -1.
#[inline]
fn low_bits(value: f64) -> i32 {
    if value < f64::from(i32::MAX) + 1.0 { value as i32 } else { 0 }
}

elements! {
    String ShortText = |value| crate::convert::format_f64(value, crate::convert::DEFAULT_PRECISION),
    Char i8 = |value| low_bits(value) as i8,
    UChar u8 = |value| low_bits(value) as u8,
    Short i16 = |value| low_bits(value) as i16,
    UShort u16 = |value| low_bits(value) as u16,
    Long i32 = |value| value as i32,
    ULong u32 = |value| value as i64 as u32,
    Int64 i64 = |value| value as i64,
    UInt64 u64 = |value| if value < 0.0 { value as i64 as u64 } else { value as u64 },
    Float f32 = |value| crate::convert::narrow(value),
    Double f64 = |value| value,
}
