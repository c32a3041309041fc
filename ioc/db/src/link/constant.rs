//! Constant links, which give a field its first value and are never read again. For iocInit: these allocate.

use rtioc_syntax::json::{self, Json};
use rtioc_syntax::link::{self, LinkText};

use super::Link;
use crate::convert::{self, ConvertError, DEFAULT_PRECISION, convert};
use crate::menus::FieldType;
use crate::store::{Array, Field, Stored};
use crate::value::{Element, OwnedValues, ShortText, Values, ValuesMut};

impl Link {
    /// The constant, or the first of its elements.
    pub fn constant<T: Element>(&self) -> Option<T> {
        let elements = self.with_constant_text(|text| match text {
            LinkText::Constant(number) if !number.starts_with('[') => Some(vec![text_element(number.as_bytes())]),
            _ => elements_of(text),
        })?;
        convert::first(elements.first()?.as_values(), DEFAULT_PRECISION).ok()
    }

    /// Gives `field` the constant, and says whether there was one.
    pub fn load<T: Element + Stored>(&self, field: &Field<T>) -> bool {
        self.constant().map(|value| field.set(value)).is_some()
    }

    /// Gives `array` the constant's elements, and says whether there were any to give.
    pub fn load_array(&self, array: &Array) -> Result<bool, ConvertError> {
        if let (FieldType::Char | FieldType::UChar, Some(text)) = (array.field_type(), self.constant_text()) {
            return array.assign(Values::UChar(&[&text[..], b"\0"].concat()), 0).map(|()| true);
        }
        let Some(elements) = self.with_constant_text(elements_of) else { return Ok(false) };
        let fill = |mut room: ValuesMut<'_>| {
            let mut numbered = elements.iter().enumerate();
            numbered.try_for_each(|(index, element)| convert(element.as_values(), room.tail(index), DEFAULT_PRECISION))
        };
        array.write(elements.len(), fill).map(|()| true)
    }

    /// A constant string, however long.
    pub fn constant_text(&self) -> Option<Vec<u8>> {
        self.with_constant_text(|text| match json_of(text)? {
            Json::String(bytes) => Some(bytes),
            Json::Array(elements) => match elements.into_iter().next()? {
                Json::String(bytes) => Some(bytes),
                _ => None,
            },
            _ => None,
        })
    }

    /// A constant number, spelled with every digit.
    pub(crate) fn constant_literal(&self) -> Vec<u8> {
        let spelled = self.with_constant_text(|text| match (text, elements_of(text).as_deref()) {
            (LinkText::Constant(number), _) if !number.starts_with('[') => Some(number.into()),
            (_, Some([OwnedValues::Double(real), ..])) => Some(format!("{:?}", real[0])),
            _ => self.constant::<ShortText>().map(|text| text.to_string()),
        });
        spelled.unwrap_or_default().into_bytes()
    }

    fn with_constant_text<R>(&self, use_it: impl FnOnce(LinkText<'_>) -> Option<R>) -> Option<R> {
        let wire = self.0.get().filter(|_| self.is_constant())?;
        wire.text.with(|bytes| use_it(link::parse(str::from_utf8(bytes).ok()?).ok()?))
    }
}

fn json_of(text: LinkText<'_>) -> Option<Json> {
    match text {
        LinkText::Constant(text) => json::parse(text).ok(),
        LinkText::Json(text) => match json::parse(text).ok()? {
            Json::Object(mut members) => Some(members.pop()?.1),
            _ => None,
        },
        _ => None,
    }
}

/// Each element in its own type.
fn elements_of(text: LinkText<'_>) -> Option<Vec<OwnedValues>> {
    match json_of(text)? {
        Json::Array(elements) => elements.iter().map(element_of).collect(),
        single => Some(vec![element_of(&single)?]),
    }
}

fn text_element(bytes: &[u8]) -> OwnedValues {
    OwnedValues::String(vec![ShortText::new(bytes)])
}

pub(super) fn element_of(json: &Json) -> Option<OwnedValues> {
    match json {
        Json::Integer(number) => Some(Values::Int64(&[*number]).to_owned()),
        Json::Real(number) => Some(Values::Double(&[*number]).to_owned()),
        Json::Bool(truth) => Some(Values::Int64(&[(*truth).into()]).to_owned()),
        Json::String(bytes) => Some(text_element(bytes)),
        Json::Null | Json::Array(_) | Json::Object(_) => None,
    }
}
