//! Values that are both a number and a string.

use crate::link::Link;
use crate::menus::FieldType;
use crate::process::Cycle;
use crate::value::{ShortText, Values};

/// How such a value travels along a link.
pub enum Form {
    Number,
    String,
    /// As an array of up to this many bytes.
    Characters(usize),
}

impl Form {
    /// The value in this form.
    pub fn values<'a>(self, number: &'a [f64; 1], string: &'a [ShortText; 1]) -> Values<'a> {
        match self {
            Self::Number => Values::Double(number),
            Self::String => Values::String(string),
            Self::Characters(room) => Values::UChar(&string[0].padded()[..room.min(ShortText::SIZE)]),
        }
    }

    /// The form that suits whatever `link` leads to.
    pub fn of(link: &Link, cycle: &Cycle) -> Self {
        match cycle.shape_of(link) {
            Some((FieldType::String | FieldType::Enum, _)) => Self::String,
            Some((FieldType::Char | FieldType::UChar, room @ 2..)) => Self::Characters(room),
            _ => Self::Number,
        }
    }
}
