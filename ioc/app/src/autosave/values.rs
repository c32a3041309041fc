//! Between fields and their saved text, with no digit or byte lost.

use std::borrow::Cow;

use rtioc_db::{Channel, FieldInfo, FieldType, Flags, OwnedValues, PutData, Record, Shape, ShortText};
use rtioc_syntax::number::{self, Radix};

use super::format::{Spelling, Value, spell};
use crate::safety;

/// A menu or a state is saved as its number, and a string whole.
pub fn read(channel: Channel) -> Option<Value> {
    let source = channel.characters().unwrap_or(channel);
    // An array is copied before it is spelled out, so that other readers need not wait for that.
    let present = source.read(source.field_type(), usize::MAX, |values, _| values.to_owned()).ok();
    let values = safety::setting_before_the_end(source).or(present)?;
    if channel.characters().is_some() {
        let mut bytes = Vec::new();
        values.as_values().for_each_bytes(|part| bytes.extend(part.iter().take_while(|&&byte| byte != 0)));
        return Some(Value::Text(bytes));
    }
    let is_one_number =
        channel.capacity() == 1 && values.as_values().len() == 1 && channel.field_type() != FieldType::String;
    Some(if is_one_number { Value::One(values) } else { Value::Many(values) })
}

/// A saved value in the field's own type. Of an array that is too long, it is what fits.
pub fn parse(channel: Channel, spelling: Spelling<'_>) -> Result<Value, String> {
    let first = || spelling.elements().next().unwrap_or_default();
    if channel.characters().is_some() {
        return Ok(Value::Text(first().into_owned()));
    }
    let (field_type, capacity) = (channel.field_type(), channel.capacity());
    let (is_array, is_list) = (channel.field().shape == Shape::Array, matches!(spelling, Spelling::Many(_)));
    let holds_text = capacity > 1 && matches!(field_type, FieldType::Char | FieldType::UChar);
    // The original writes an array of one element as that element, and one named with `$` as its text.
    if holds_text && !is_list && (matches!(spelling, Spelling::Long(_)) || whole::<i16>(&first()).is_none()) {
        let bytes: Vec<_> = first().iter().copied().chain([0]).take(capacity).collect();
        return Ok(Value::Many(match field_type {
            FieldType::Char => OwnedValues::Char(bytes.into_iter().map(u8::cast_signed).collect()),
            _ => OwnedValues::UChar(bytes),
        }));
    }
    let count = if is_array && !is_list && first().is_empty() { 0 } else { capacity };
    let state = || (0..).zip(channel.states()).find(|(_, name)| name.as_bytes() == &*first() && !first().is_empty());
    match parse_elements(field_type, spelling.elements().take(count)) {
        Ok(values) if is_array => Ok(Value::Many(values)),
        Ok(values) if values.as_values().is_empty() => Err("it needs a value".to_owned()),
        Ok(values) => Ok(Value::One(values)),
        Err(why) => state().map(|(index, _)| Value::One(OwnedValues::Enum(vec![index]))).ok_or(why),
    }
}

/// Like [`parse`], but refuses what a put would store to the field's harm.
pub fn to_restore(channel: Channel, spelling: Spelling<'_>) -> Result<Value, String> {
    match parse(channel, spelling)? {
        Value::Text(text) => check_text(channel.record(), channel.field(), text).map(Value::Text),
        other => Ok(other),
    }
}

/// Fails if the field lacks room for some of the elements.
pub fn check_room(channel: Channel, spelling: Spelling<'_>) -> Result<(), String> {
    let (room, count) = (channel.capacity(), spelling.elements().count());
    if count > room { Err(format!("it takes only the first {room} of the {count} elements")) } else { Ok(()) }
}

/// A saved value as a database file would spell it, if the field can hold it.
pub fn respell(record: &Record, field: &FieldInfo, spelling: Spelling<'_>) -> Result<Vec<u8>, String> {
    let Shape::Number(field_type) = field.shape else {
        return check_text(record, field, spelling.elements().next().unwrap_or_default().into_owned());
    };
    parse_elements(field_type, spelling.elements()).map(|number| digits(&number).into())
}

pub fn put_data(value: &Value) -> PutData {
    match value.clone() {
        Value::Text(text) => PutData::Text(text),
        Value::One(values) | Value::Many(values) => PutData::Values(values),
    }
}

/// A few words for a message.
pub fn describe(value: &Value) -> String {
    match value {
        Value::Text(text) => format!("`{}`", text.escape_ascii()),
        Value::One(number) => format!("`{}`", digits(number)),
        Value::Many(all) => format!("{} elements", all.as_values().len()),
    }
}

fn check_text(record: &Record, field: &FieldInfo, text: Vec<u8>) -> Result<Vec<u8>, String> {
    if let Shape::Text(size) = field.shape
        && text.len() >= size
    {
        return Err(format!("it holds {} bytes, and this has {}", size - 1, text.len()));
    }
    match field.has(Flags::EXPRESSION).then(|| record.check_expression(&text)) {
        // Old releases of Base had no expression where later ones have this.
        Some(Err(_)) if text.is_empty() => Ok(b"0".into()),
        Some(Err(why)) => Err(format!("bad expression: {why}")),
        _ => Ok(text),
    }
}

fn digits(number: &OwnedValues) -> String {
    let mut all = String::new();
    // Only the taker can fail.
    _ = spell(number.as_values(), |text| {
        all += text;
        Ok(())
    });
    all
}

fn parse_elements<'a>(
    field_type: FieldType,
    texts: impl Iterator<Item = Cow<'a, [u8]>>,
) -> Result<OwnedValues, String> {
    fn all<'a, T>(
        texts: impl Iterator<Item = Cow<'a, [u8]>>,
        parse: impl Fn(&[u8]) -> Option<T>,
    ) -> Result<Vec<T>, String> {
        texts.map(|text| parse(&text).ok_or_else(|| format!("`{}` does not suit it", text.escape_ascii()))).collect()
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
        FieldType::UShort => OwnedValues::UShort(all(texts, whole)?),
        FieldType::Enum => OwnedValues::Enum(all(texts, whole)?),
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
