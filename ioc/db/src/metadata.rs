//! What a display needs besides the value.

use crate::channel::Channel;
use crate::kind::FieldInfo;
use crate::link::Link;
use crate::menus::FieldType;
use crate::value::ShortText;

/// A field's units, precision and limits.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Metadata {
    /// Engineering units.
    pub units: ShortText,
    /// Digits after the decimal point; zero unless the field is a real.
    pub precision: i16,
    /// The range to draw.
    pub display: Range,
    /// The range to accept.
    pub control: Range,
    /// LOW and HIGH; NaN where the severity is not set.
    pub warning: Range,
    /// LOLO and HIHI, likewise.
    pub alarm: Range,
}

/// A pair of limits.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Range {
    /// The lower.
    pub low: f64,
    /// The upper.
    pub high: f64,
}

/// Collects the [`Metadata`] of one field from its record type.
pub struct Describer {
    /// The field.
    pub field: &'static FieldInfo,
    /// What is known so far. Its `precision` comes from the member below.
    pub metadata: Metadata,
    /// The digits with which a real becomes text here, if the record has a say.
    pub precision: Option<i16>,
    channel: Channel,
    depth: u8,
}

/// How many links deep a calc input's metadata is followed; links may form a loop.
const MAX_DEPTH: u8 = 16;

impl Describer {
    pub(crate) fn describe(channel: Channel, depth: u8) -> Self {
        let mut describer =
            Self { field: channel.field(), metadata: Metadata::default(), precision: None, channel, depth };
        channel.record.body.describe(&mut describer);
        describer
    }

    /// The field's type.
    pub fn field_type(&self) -> FieldType {
        self.channel.field_type()
    }

    /// All that the field's type can hold.
    pub fn type_range(&self) -> Range {
        let (low, high) = match self.field_type() {
            _ if self.channel.as_characters || self.channel.choices().is_some() => (0.0, 0.0),
            FieldType::String => (0.0, 0.0),
            FieldType::Char => (i8::MIN.into(), i8::MAX.into()),
            FieldType::UChar => (0.0, u8::MAX.into()),
            FieldType::Short => (i16::MIN.into(), i16::MAX.into()),
            FieldType::UShort | FieldType::Enum => (0.0, u16::MAX.into()),
            FieldType::Long => (i32::MIN.into(), i32::MAX.into()),
            FieldType::ULong => (0.0, u32::MAX.into()),
            FieldType::Int64 => (i64::MIN as f64, i64::MAX as f64),
            FieldType::UInt64 => (0.0, u64::MAX as f64),
            FieldType::Float => (-1e30, 1e30),
            FieldType::Double => (-1e300, 1e300),
        };
        Range { low, high }
    }

    /// Describes the field as whatever `link` leads to, except for its control range.
    pub fn follow(&mut self, link: &Link) {
        let linked = match link.channel(self.channel.db) {
            Some(target) if self.depth < MAX_DEPTH => Some(Self::describe(target, self.depth + 1).finish()),
            Some(_) => None,
            None => link.with_support(|support| support.metadata()).flatten(),
        };
        self.precision = linked.map(|linked| linked.precision).or(self.precision);
        self.metadata = Metadata { control: self.metadata.control, ..linked.unwrap_or_default() };
    }

    /// Sets both the display range and the control range.
    pub fn set_ranges(&mut self, range: Range) {
        (self.metadata.display, self.metadata.control) = (range, range);
    }

    /// Describes a field that holds a delay.
    pub fn seconds(&mut self) {
        self.metadata.units = ShortText::new(b"s");
        self.metadata.control = Range { low: 0.0, high: 100_000.0 };
        self.precision = Some(2);
    }

    pub(crate) fn finish(self) -> Metadata {
        let is_real = matches!(self.field_type(), FieldType::Float | FieldType::Double);
        Metadata { precision: self.precision.filter(|_| is_real).unwrap_or(0), ..self.metadata }
    }
}

impl Default for Metadata {
    fn default() -> Self {
        let (zero, unset) = (Range::default(), Range { low: f64::NAN, high: f64::NAN });
        Self { units: ShortText::default(), precision: 0, display: zero, control: zero, warning: unset, alarm: unset }
    }
}
