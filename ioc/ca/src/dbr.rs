//! The 39 DBR types: how a value and its metadata lie in a payload. Nothing here allocates.

mod array;
mod metadata;

pub use array::{Element, decode_array, encode_array, encode_text, until_nul};
pub use metadata::{Acknowledgement, Alarm, Limits, Properties, Stamp, States};

/// The size of a string element, with its NUL.
pub const STRING_BYTES: usize = 40;

/// The type of a value's elements.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// [`STRING_BYTES`] of text.
    String,
    /// `i16`
    Short,
    /// `f32`
    Float,
    /// `u16`, the number of a state.
    Enum,
    /// `u8`
    Char,
    /// `i32`
    Long,
    /// `f64`
    Double,
}

impl Kind {
    /// The size of one element.
    #[inline]
    pub const fn bytes(self) -> usize {
        const BYTES: [usize; 7] = [STRING_BYTES, 2, 4, 2, 1, 4, 8];
        BYTES[self as usize]
    }
}

/// What comes before the elements.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Family {
    /// Nothing.
    Plain,
    /// The [`Alarm`].
    Status,
    /// The alarm and a [`Stamp`].
    Time,
    /// The alarm, and [`Properties`] for a number or [`States`] for an enum.
    Graphic,
    /// The same, with control limits.
    Control,
}

/// A valid DBR type.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct DbrType(u8);

impl DbrType {
    /// Plain text.
    pub const STRING: Self = Self::new(Family::Plain, Kind::String);
    /// Written to say whether transient alarms need acknowledging.
    pub const PUT_ACKT: Self = Self(35);
    /// Written to acknowledge alarms up to a severity.
    pub const PUT_ACKS: Self = Self(36);
    /// Text with its alarm and an [`Acknowledgement`].
    pub const STSACK_STRING: Self = Self(37);
    /// The record's type, as text.
    pub const CLASS_NAME: Self = Self(38);

    /// One of the 35 regular types.
    pub const fn new(family: Family, kind: Kind) -> Self {
        Self(family as u8 * 7 + kind as u8)
    }

    /// The type with this number on the wire.
    #[inline]
    pub fn from_code(code: u16) -> Option<Self> {
        (code <= Self::CLASS_NAME.code()).then_some(Self(code as u8))
    }

    /// Its number on the wire.
    #[inline]
    pub const fn code(self) -> u16 {
        self.0 as u16
    }

    /// What comes before the elements. The four named types count as their nearest: check for them first.
    #[inline]
    pub fn family(self) -> Family {
        use Family::{Control, Graphic, Plain, Status, Time};
        const FAMILIES: [Family; 6] = [Plain, Status, Time, Graphic, Control, Plain];
        match self {
            Self::STSACK_STRING => Status,
            Self(code) => FAMILIES[usize::from(code / 7)],
        }
    }

    /// The type of its elements.
    #[inline]
    pub fn kind(self) -> Kind {
        use Kind::{Char, Double, Enum, Float, Long, Short, String};
        // A table that is not a named constant is built on the stack at each call.
        const KINDS: [Kind; 7] = [String, Short, Float, Enum, Char, Long, Double];
        match self {
            Self::PUT_ACKT | Self::PUT_ACKS => Enum,
            Self::STSACK_STRING | Self::CLASS_NAME => String,
            Self(code) => KINDS[usize::from(code % 7)],
        }
    }

    /// Where the first element starts.
    #[inline]
    pub fn value_offset(self) -> usize {
        #[rustfmt::skip]
        const OFFSETS: [u16; 39] = [
        //  string short float enum char long double
            0,     0,    0,    0,   0,   0,   0,  // plain
            4,     4,    4,    4,   5,   4,   8,  // status
            12,    14,   12,   14,  15,  12,  16, // time
            4,     24,   40,   422, 19,  36,  64, // graphic
            4,     28,   48,   422, 21,  44,  80, // control
            0, 0, 8, 0,
        ];
        OFFSETS[usize::from(self.0)].into()
    }

    /// The size of the metadata and `count` elements, before padding.
    #[inline]
    pub fn size(self, count: u32) -> u64 {
        self.value_offset() as u64 + u64::from(count) * self.kind().bytes() as u64
    }
}

/// A payload, with the type and count from its header.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Value<'a> {
    /// Its layout.
    pub dbr_type: DbrType,
    /// How many elements it has.
    pub count: u32,
    /// Metadata, elements and any padding.
    pub bytes: &'a [u8],
}

impl<'a> Value<'a> {
    /// The elements alone, big-endian. It stops early where the payload does, as for a lone string.
    #[inline]
    pub fn elements(&self) -> &'a [u8] {
        let end = self.dbr_type.size(self.count).min(self.bytes.len() as u64) as usize;
        self.bytes.get(self.dbr_type.value_offset()..end).unwrap_or_default()
    }

    /// The elements, if they are of type `T`.
    #[inline]
    pub fn numbers<T: Element>(&self) -> Option<impl ExactSizeIterator<Item = T> + use<'a, T>> {
        (self.dbr_type.kind() == T::KIND).then(|| decode_array(self.elements()))
    }

    /// The elements without their NULs, if they are strings.
    pub fn strings(&self) -> Option<impl ExactSizeIterator<Item = &'a [u8]> + use<'a>> {
        (self.dbr_type.kind() == Kind::String).then(|| self.elements().chunks(STRING_BYTES).map(until_nul))
    }
}
