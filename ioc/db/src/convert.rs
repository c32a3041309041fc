//! Conversion between field types. Nothing here allocates.

use rtioc_syntax::number::{self, NumberError};
use rtioc_syntax::printf::Spec;

use crate::menus::FieldType;
use crate::radix::radix_of;
use crate::value::{Element, ShortText, Values, ValuesMut};

/// Digits after the point, where a record has no PREC.
pub(crate) const DEFAULT_PRECISION: u16 = 6;
/// In place of a precision: six significant digits, as `%g` gives.
#[doc(hidden)]
pub const SIGNIFICANT_DIGITS: u16 = 1 << 15;

/// Why a value cannot be had in the type that was asked for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ConvertError {
    /// Text does not begin with a number.
    #[error("it is not a number")]
    NotANumber,
    /// Text spells a number that the type cannot hold.
    #[error("it is out of range")]
    OutOfRange,
    /// One element was needed.
    #[error("there is no element")]
    Empty,
}

/// Converts as many elements as both sides have. A real becomes text with `precision` digits after the point.
pub fn convert(from: Values<'_>, to: ValuesMut<'_>, precision: u16) -> Result<(), ConvertError> {
    match to {
        ValuesMut::String(to) => convert_into(from, to, precision),
        ValuesMut::Char(to) => convert_into(from, to, precision),
        ValuesMut::UChar(to) => convert_into(from, to, precision),
        ValuesMut::Short(to) => convert_into(from, to, precision),
        ValuesMut::UShort(to) | ValuesMut::Enum(to) => convert_into(from, to, precision),
        ValuesMut::Long(to) => convert_into(from, to, precision),
        ValuesMut::ULong(to) => convert_into(from, to, precision),
        ValuesMut::Int64(to) => convert_into(from, to, precision),
        ValuesMut::UInt64(to) => convert_into(from, to, precision),
        ValuesMut::Float(to) => convert_into(from, to, precision),
        ValuesMut::Double(to) => convert_into(from, to, precision),
    }
}

/// The first element, as a `T`.
pub(crate) fn first<T: Element>(from: Values<'_>, precision: u16) -> Result<T, ConvertError> {
    if from.is_empty() {
        return Err(ConvertError::Empty);
    }
    let mut one = [T::default()];
    convert(from, T::values_mut(&mut one), precision).map(|()| one[0])
}

/// The first element, as a numeric cell of `field_type` holds it.
pub(crate) fn to_bits(from: Values<'_>, field_type: FieldType) -> Result<u64, ConvertError> {
    Ok(match field_type {
        FieldType::Char => first::<i8>(from, 0)? as u8 as u64,
        FieldType::UChar => first::<u8>(from, 0)?.into(),
        FieldType::Short => first::<i16>(from, 0)? as u16 as u64,
        FieldType::UShort | FieldType::Enum => first::<u16>(from, 0)?.into(),
        FieldType::Long => first::<i32>(from, 0)? as u32 as u64,
        FieldType::ULong => first::<u32>(from, 0)?.into(),
        FieldType::Int64 => first::<i64>(from, 0)? as u64,
        FieldType::UInt64 => first(from, 0)?,
        FieldType::Float => first::<f32>(from, 0)?.to_bits().into(),
        FieldType::Double | FieldType::String => first::<f64>(from, 0)?.to_bits(),
    })
}

/// Lends the bits of a numeric cell as one element.
pub(crate) fn with_bits<R>(bits: u64, field_type: FieldType, use_it: impl FnOnce(Values<'_>) -> R) -> R {
    match field_type {
        FieldType::Char => use_it(Values::Char(&[bits as i8])),
        FieldType::UChar => use_it(Values::UChar(&[bits as u8])),
        FieldType::Short => use_it(Values::Short(&[bits as i16])),
        FieldType::UShort => use_it(Values::UShort(&[bits as u16])),
        FieldType::Enum => use_it(Values::Enum(&[bits as u16])),
        FieldType::Long => use_it(Values::Long(&[bits as i32])),
        FieldType::ULong => use_it(Values::ULong(&[bits as u32])),
        FieldType::Int64 => use_it(Values::Int64(&[bits as i64])),
        FieldType::UInt64 => use_it(Values::UInt64(&[bits])),
        FieldType::Float => use_it(Values::Float(&[f32::from_bits(bits as u32)])),
        FieldType::Double | FieldType::String => use_it(Values::Double(&[f64::from_bits(bits)])),
    }
}

pub(crate) fn format_f64(value: f64, precision: u16) -> ShortText {
    let mut text = ShortText::default();
    let _never_fails = match precision {
        SIGNIFICANT_DIGITS => Spec { conversion: b'g', ..Spec::default() }.write_f64(value, &mut text),
        _ => number::write_f64(value, precision, &mut text),
    };
    text
}

/// A finite double stays finite, and one that is not zero stays so.
pub(crate) fn narrow(value: f64) -> f32 {
    if value == 0.0 || !value.is_finite() {
        return value as f32;
    }
    value.abs().clamp(f32::MIN_POSITIVE.into(), f32::MAX.into()).copysign(value) as f32
}

fn convert_into<T: Target>(from: Values<'_>, to: &mut [T], precision: u16) -> Result<(), ConvertError> {
    fn each<S: Copy, T>(from: &[S], to: &mut [T], one: impl Fn(S) -> T) {
        to.iter_mut().zip(from).for_each(|(to, &from)| *to = one(from));
    }
    match from {
        Values::String(from) => {
            for (to, from) in to.iter_mut().zip(from) {
                *to = T::from_text(from)?;
            }
        }
        Values::Char(from) => each(from, to, |n| T::from_signed(n.into())),
        Values::UChar(from) => each(from, to, |n| T::from_signed(n.into())),
        Values::Short(from) => each(from, to, |n| T::from_signed(n.into())),
        Values::UShort(from) | Values::Enum(from) => each(from, to, |n| T::from_signed(n.into())),
        Values::Long(from) => each(from, to, |n| T::from_signed(n.into())),
        Values::ULong(from) => each(from, to, |n| T::from_signed(n.into())),
        Values::Int64(from) => each(from, to, T::from_signed),
        Values::UInt64(from) => each(from, to, T::from_unsigned),
        Values::Float(from) => each(from, to, |x| T::from_float(x, precision)),
        Values::Double(from) => each(from, to, |x| T::from_double(x, precision)),
    }
    Ok(())
}

trait Target: Element {
    fn from_signed(value: i64) -> Self;
    fn from_unsigned(value: u64) -> Self;
    fn from_text(text: &ShortText) -> Result<Self, ConvertError>;

    #[inline]
    fn from_float(value: f32, _precision: u16) -> Self {
        Self::from_f64(value.into())
    }

    #[inline]
    fn from_double(value: f64, _precision: u16) -> Self {
        Self::from_f64(value)
    }
}

macro_rules! numeric_targets {
    ($($rust:ty => $from_text:expr, $($from_float:expr)?;)*) => {$(
        impl Target for $rust {
            #[inline]
            fn from_signed(value: i64) -> Self {
                value as Self
            }

            #[inline]
            fn from_unsigned(value: u64) -> Self {
                value as Self
            }

            fn from_text(text: &ShortText) -> Result<Self, ConvertError> {
                if text.as_bytes().is_empty() { Ok(0 as Self) } else { Ok($from_text(text.as_bytes())? as Self) }
            }

            $(#[inline]
            fn from_float(value: f32, _precision: u16) -> Self {
                $from_float(value)
            })?
        }
    )*};
}

// As with strtoul, text for an unsigned type may be negative, and wraps.
numeric_targets! {
    i8 => |text| integer(text, i8::MIN.into(), i8::MAX.into()),;
    u8 => |text| integer(text, -(1 << 8), u8::MAX.into()),;
    i16 => |text| integer(text, i16::MIN.into(), i16::MAX.into()),;
    u16 => |text| integer(text, -(1 << 16), u16::MAX.into()),;
    i32 => |text| integer(text, i32::MIN.into(), i32::MAX.into()),;
    u32 => |text| integer(text, -(1 << 32), u32::MAX.into()),;
    i64 => |text| integer(text, i64::MIN.into(), i64::MAX.into()),;
    u64 => |text| integer(text, i64::MIN.into(), u64::MAX.into()),;
    f32 => |text| real(text, f32::MAX.into()), std::convert::identity;
    f64 => |text| real(text, f64::MAX),;
}

impl Target for ShortText {
    fn from_signed(value: i64) -> Self {
        Self::format(format_args!("{value}"))
    }

    fn from_unsigned(value: u64) -> Self {
        Self::format(format_args!("{value}"))
    }

    fn from_text(text: &ShortText) -> Result<Self, ConvertError> {
        Ok(*text)
    }

    fn from_float(value: f32, precision: u16) -> Self {
        if precision == SIGNIFICANT_DIGITS {
            return format_f64(value.into(), precision);
        }
        let mut text = Self::default();
        let _never_fails = number::write_f32(value, precision, &mut text);
        text
    }

    fn from_double(value: f64, precision: u16) -> Self {
        format_f64(value, precision)
    }
}

/// The integer that `text` begins with. A fraction is dropped, but an exponent counts.
fn integer(text: &[u8], lowest: i128, highest: i128) -> Result<i128, ConvertError> {
    let whole = match number::parse_i64_prefix(text, radix_of(text)) {
        Err(NumberError::Overflow) if !text.contains(&b'-') => {
            number::parse_u64_prefix(text, radix_of(text)).map(|(value, rest)| (i128::from(value), rest))
        }
        signed => signed.map(|(value, rest)| (i128::from(value), rest)),
    };
    let has_exponent = |rest: &[u8]| matches!(rest, [b'.' | b'e' | b'E', ..]) && rest.iter().any(|b| b"eE".contains(b));
    let value = match whole? {
        (_, rest) if has_exponent(rest) => real(text, f64::MAX)? as i128,
        (value, _) => value,
    };
    (lowest..=highest).contains(&value).then_some(value).ok_or(ConvertError::OutOfRange)
}

fn real(text: &[u8], largest: f64) -> Result<f64, ConvertError> {
    let (value, _units) = number::parse_f64_prefix(text)?;
    if value.is_finite() && value.abs() > largest { Err(ConvertError::OutOfRange) } else { Ok(value) }
}

impl From<NumberError> for ConvertError {
    fn from(error: NumberError) -> Self {
        match error {
            NumberError::NoDigits | NumberError::Extraneous => Self::NotANumber,
            NumberError::Overflow | NumberError::Underflow => Self::OutOfRange,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse<T: Element>(text: &str) -> Result<T, ConvertError> {
        first(Values::String(&[ShortText::new(text.as_bytes())]), 0)
    }

    #[test]
    fn text_for_an_integer_drops_its_fraction_but_keeps_its_exponent() {
        assert_eq!(["3.9", "1e3", "2.5e2 V", "0x1e", ""].map(parse::<i32>), [3, 1000, 250, 30, 0].map(Ok));
        assert_eq!(parse::<u64>("18446744073709551615"), Ok(u64::MAX));
        assert_eq!(["128", "x"].map(parse::<i8>), [Err(ConvertError::OutOfRange), Err(ConvertError::NotANumber)]);
    }

    #[test]
    fn a_double_too_large_for_a_long_keeps_its_sign() {
        assert_eq!([3e9, -3e9].map(i32::from_f64), [i32::MAX, i32::MIN]);
    }
}
