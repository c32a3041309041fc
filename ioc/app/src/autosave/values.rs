//! Between fields and their saved text, with no digit or byte lost.

use rtioc_db::{Channel, FieldType, OwnedValues, PutData, Shape, ShortText, Values};
use rtioc_syntax::number::{self, Radix};

use super::format::Value;

/// A menu or a state is saved as its number, and a string whole.
pub fn read(channel: Channel) -> Option<Value> {
    if let Some(whole) = channel.characters() {
        let text = |values: Values<'_>, _| {
            let mut bytes = Vec::new();
            values.for_each_bytes(|part| bytes.extend(part.iter().take_while(|&&byte| byte != 0)));
            bytes
        };
        return whole.read(FieldType::Char, usize::MAX, text).ok().map(Value::One);
    }
    // An array is copied before it is spelled out, so that other readers need not wait for that.
    let mut texts =
        texts(channel.read(channel.field_type(), usize::MAX, |values, _| values.to_owned()).ok()?.as_values());
    if channel.field().shape == Shape::Array && (channel.capacity() > 1 || texts.is_empty()) {
        Some(Value::Many(texts))
    } else {
        texts.pop().map(Value::One)
    }
}

/// What to put for a saved value.
pub fn data(channel: Channel, value: &Value) -> Result<PutData, String> {
    let is_character_array =
        channel.capacity() > 1 && matches!(channel.field_type(), FieldType::Char | FieldType::UChar);
    let texts = match value {
        Value::One(text) if channel.characters().is_some() => return Ok(PutData::Text(text.clone())),
        // The original writes an array of one element as that element, and one named with `$` as its text.
        Value::One(text) if is_character_array && whole::<i16>(text).is_none() => {
            return Ok(PutData::Text(text.clone()));
        }
        Value::One(text) if text.is_empty() && channel.field().shape == Shape::Array => &[],
        Value::One(text) => std::slice::from_ref(text),
        Value::Many(texts) => texts,
    };
    if texts.len() > channel.capacity() {
        return Err(format!("it has room for {} of the {} elements", channel.capacity(), texts.len()));
    }
    parse(channel.field_type(), texts).map(PutData::Values)
}

/// A saved number as a database file would spell it, if a field of this type can hold it.
pub fn respell(field_type: FieldType, text: &[u8]) -> Result<Vec<u8>, String> {
    parse(field_type, &[text.to_owned()]).map(|number| texts(number.as_values()).concat())
}

fn parse(field_type: FieldType, texts: &[Vec<u8>]) -> Result<OwnedValues, String> {
    fn all<T>(texts: &[Vec<u8>], parse: impl Fn(&[u8]) -> Option<T>) -> Result<Vec<T>, String> {
        texts
            .iter()
            .map(|text| parse(text).ok_or_else(|| format!("`{}` does not suit it", text.escape_ascii())))
            .collect()
    }
    Ok(match field_type {
        FieldType::String => OwnedValues::String(all(texts, |text| Some(ShortText::new(text)))?),
        FieldType::Char => {
            OwnedValues::Char(all(texts, |text| whole(text).or_else(|| whole(text).map(u8::cast_signed)))?)
        }
        FieldType::UChar => {
            OwnedValues::UChar(all(texts, |text| whole(text).or_else(|| whole(text).map(i8::cast_unsigned)))?)
        }
        FieldType::Short => OwnedValues::Short(all(texts, whole)?),
        FieldType::UShort | FieldType::Enum => OwnedValues::UShort(all(texts, whole)?),
        FieldType::Long => OwnedValues::Long(all(texts, whole)?),
        FieldType::ULong => OwnedValues::ULong(all(texts, whole)?),
        FieldType::Int64 => OwnedValues::Int64(all(texts, whole)?),
        FieldType::UInt64 => OwnedValues::UInt64(all(texts, whole)?),
        FieldType::Float => OwnedValues::Float(all(texts, |text| str::from_utf8(text).ok()?.trim().parse().ok())?),
        FieldType::Double => OwnedValues::Double(all(texts, |text| number::parse_f64(text).ok())?),
    })
}

/// The original passes 32-bit unsigned and 64-bit numbers through a double, so they may have an exponent.
fn whole<T: TryFrom<i128>>(text: &[u8]) -> Option<T> {
    let signed = || number::parse_i64(text, Radix::Decimal).ok().map(i128::from);
    let unsigned = || number::parse_u64(text, Radix::Auto).ok().map(i128::from);
    let real = || number::parse_f64(text).ok().filter(|real| real.fract() == 0.0).map(|real| real as i128);
    signed().or_else(unsigned).or_else(real)?.try_into().ok()
}

fn texts(values: Values<'_>) -> Vec<Vec<u8>> {
    /// `Debug` gives the fewest digits that read back to the same number.
    fn digits(numbers: &[impl std::fmt::Debug]) -> Vec<Vec<u8>> {
        numbers.iter().map(|number| format!("{number:?}").trim_end_matches(".0").into()).collect()
    }
    match values {
        Values::String(texts) => texts.iter().map(|text| text.as_bytes().into()).collect(),
        Values::Char(numbers) => digits(numbers),
        Values::UChar(numbers) => digits(numbers),
        Values::Short(numbers) => digits(numbers),
        Values::UShort(numbers) | Values::Enum(numbers) => digits(numbers),
        Values::Long(numbers) => digits(numbers),
        Values::ULong(numbers) => digits(numbers),
        Values::Int64(numbers) => digits(numbers),
        Values::UInt64(numbers) => digits(numbers),
        Values::Float(numbers) => digits(numbers),
        Values::Double(numbers) => digits(numbers),
    }
}
