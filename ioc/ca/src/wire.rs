//! Between the database's elements and the protocol's.

use multiversion::multiversion;
use rtioc_db::{FieldType, OwnedValues, ShortText, Values};

use crate::dbr::{DbrType, Family, Kind, STRING_BYTES, Value, decode_array, encode_array};

/// The narrowest kind that holds a field's values. Only 64-bit integers can lose digits.
pub fn native_kind(field_type: FieldType) -> Kind {
    match field_type {
        FieldType::String => Kind::String,
        FieldType::Char | FieldType::UChar => Kind::Char,
        FieldType::Short => Kind::Short,
        FieldType::UShort | FieldType::Long => Kind::Long,
        FieldType::Float => Kind::Float,
        FieldType::ULong | FieldType::Int64 | FieldType::UInt64 | FieldType::Double => Kind::Double,
        FieldType::Enum => Kind::Enum,
    }
}

/// The type of a kind's elements.
pub fn field_type(kind: Kind) -> FieldType {
    match kind {
        Kind::String => FieldType::String,
        Kind::Short => FieldType::Short,
        Kind::Float => FieldType::Float,
        Kind::Enum => FieldType::Enum,
        Kind::Char => FieldType::UChar,
        Kind::Long => FieldType::Long,
        Kind::Double => FieldType::Double,
    }
}

/// The type in which a field is read for a request.
pub fn reading_type(dbr_type: DbrType, own: FieldType) -> FieldType {
    match (dbr_type.kind(), dbr_type.family(), own) {
        (Kind::Char, _, FieldType::Char | FieldType::UChar) => own,
        // Base parses text as a signed byte for these two families alone.
        (Kind::Char, Family::Plain | Family::Time, _) => FieldType::Char,
        (kind, ..) => field_type(kind),
    }
}

/// Writes elements as their [`native_kind`], until they or `out` end.
///
/// Plain x86-64 has no instruction to reverse the bytes of several numbers, so there is a second copy for AVX2.
#[multiversion(targets("x86_64+avx2"))]
pub fn encode(values: Values<'_>, out: &mut [u8]) {
    match values {
        Values::String(texts) => {
            out.as_chunks_mut::<STRING_BYTES>().0.iter_mut().zip(texts).for_each(|(slot, text)| *slot = *text.padded());
        }
        Values::Char(all) => encode_array(all.iter().map(|value| value.cast_unsigned()), out),
        Values::UChar(all) => encode_array(all.iter().copied(), out),
        Values::Short(all) => encode_array(all.iter().copied(), out),
        Values::UShort(all) => encode_array(all.iter().map(|&value| i32::from(value)), out),
        Values::Long(all) => encode_array(all.iter().copied(), out),
        Values::ULong(all) => encode_array(all.iter().map(|&value| f64::from(value)), out),
        Values::Int64(all) => encode_array(all.iter().map(|&value| value as f64), out),
        Values::UInt64(all) => encode_array(all.iter().map(|&value| value as f64), out),
        Values::Float(all) => encode_array(all.iter().copied(), out),
        Values::Double(all) => encode_array(all.iter().copied(), out),
        Values::Enum(all) => encode_array(all.iter().copied(), out),
    }
}

/// A payload's elements.
#[multiversion(targets("x86_64+avx2"))]
pub fn decode(value: Value<'_>) -> OwnedValues {
    let bytes = value.elements();
    match value.dbr_type.kind() {
        Kind::String => OwnedValues::String(bytes.chunks(STRING_BYTES).map(ShortText::new).collect()),
        Kind::Short => OwnedValues::Short(decode_array(bytes).collect()),
        Kind::Float => OwnedValues::Float(decode_array(bytes).collect()),
        Kind::Enum => OwnedValues::Enum(decode_array(bytes).collect()),
        Kind::Char => OwnedValues::UChar(bytes.to_vec()),
        Kind::Long => OwnedValues::Long(decode_array(bytes).collect()),
        Kind::Double => OwnedValues::Double(decode_array(bytes).collect()),
    }
}
