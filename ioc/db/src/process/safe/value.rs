//! Reads a `safeValue` tag.

use rtioc_syntax::json::{self, Json};

use super::snapshot::value_array;
use crate::channel::Channel;
use crate::convert::{self, convert};
use crate::kind::Shape;
use crate::menus::FieldType;
use crate::value::{OwnedValues, ShortText, Values};

/// The text as VAL would hold it: in its own type, and a string as its characters.
pub(super) fn parse(value: Channel, text: &str) -> Result<OwnedValues, String> {
    let parsed = match (value.field().shape, value_array(value.record)) {
        (Shape::Array, Some(array)) => parse_array(text, array.field_type(), array.capacity()),
        (_, Some(array)) => parse_characters(text, FieldType::Char, array.capacity()),
        _ if value.field_type() == FieldType::Enum => {
            value.choice_named(text.as_bytes()).map(|state| OwnedValues::Enum(vec![state]))
        }
        _ => parse_elements(&[text.into()], value.field_type()),
    };
    parsed.ok_or_else(|| format!("`{text}` is no value of this {}", value.record.kind().name))
}

/// A list in brackets; or one element, for all; or, for an array of characters, a text that is no number.
fn parse_array(text: &str, field_type: FieldType, capacity: usize) -> Option<OwnedValues> {
    if !text.trim_start().starts_with('[') {
        let is_text = matches!(field_type, FieldType::Char | FieldType::UChar);
        let Some(one) = parse_elements(&[text.into()], field_type) else {
            return parse_characters(text, field_type, capacity).filter(|_| is_text);
        };
        let mut all = OwnedValues::new(field_type, capacity);
        (0..capacity).try_for_each(|index| convert(one.as_values(), all.resized(capacity).tail(index), 0)).ok()?;
        return Some(all);
    }
    let Ok(Json::Array(elements)) = json::parse(text) else { return None };
    let spell = |element| match element {
        Json::Integer(number) => Some(number.to_string().into()),
        Json::Real(number) => Some(format!("{number:?}").into()),
        Json::String(bytes) => Some(bytes),
        _ => None,
    };
    let texts: Vec<_> = elements.into_iter().map(spell).collect::<Option<_>>()?;
    parse_elements(&texts, field_type).filter(|_| (1..=capacity).contains(&texts.len()))
}

fn parse_characters(text: &str, field_type: FieldType, capacity: usize) -> Option<OwnedValues> {
    let (bytes, mut characters) = ([text.as_bytes(), b"\0"].concat(), OwnedValues::new(field_type, 0));
    characters.resized(bytes.len()).copy_from_bytes(&bytes);
    (bytes.len() <= capacity).then_some(characters)
}

/// Refuses what a put would cut short, wrap around or take for zero.
fn parse_elements(texts: &[Vec<u8>], field_type: FieldType) -> Option<OwnedValues> {
    let short: Vec<_> = texts.iter().map(|text| ShortText::new(text)).collect();
    let suits = |(short, text): (&ShortText, &Vec<u8>)| {
        let number = convert::first::<f64>(Values::String(&[*short]), 0);
        let is_number = !text.trim_ascii().is_empty() && number.is_ok_and(f64::is_finite);
        short.as_bytes() == text && (is_number || field_type == FieldType::String)
    };
    let mut elements = OwnedValues::new(field_type, 0);
    convert(Values::String(&short), elements.resized(short.len()), 0).ok()?;
    short.iter().zip(texts).all(suits).then_some(elements)
}
