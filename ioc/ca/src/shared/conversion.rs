//! What a value becomes as it crosses a network link. It is the database's conversion, in one protocol's style.

use rtioc_db::{ConvertError, FieldType, SIGNIFICANT_DIGITS, ShortText, TakeValues, Values, ValuesMut, convert};
use rtioc_syntax::number::{Radix, parse_f64, parse_i64, parse_u64};

/// How one protocol's links turn numbers into text, and text into numbers. Nothing here allocates.
#[derive(Clone, Copy)]
pub struct Conversion {
    precision: u16,
    /// Text must be one number of the wanted kind, with no units, and no fraction for an integer.
    is_strict: bool,
}

impl Conversion {
    /// As in Base, neither end's PREC has a say.
    pub const CA: Self = Self { precision: 6, is_strict: false };
    /// As in PVXS.
    pub const PVA: Self = Self { precision: SIGNIFICANT_DIGITS, is_strict: true };

    /// Hands what has arrived to `take`. A state that is `wanted` as text goes by its name, if it has one.
    pub fn read(
        self,
        values: Values<'_>,
        name_of_state: impl FnOnce() -> Option<ShortText>,
        wanted: FieldType,
        take: &mut TakeValues<'_>,
    ) -> Result<(), ConvertError> {
        if wanted == FieldType::String
            && let Some(name) = name_of_state()
        {
            return take(Values::String(&[name]), self.precision);
        }
        self.check_spelling(values, wanted)?;
        take(values, self.precision)
    }

    /// Converts as many elements as both sides have.
    pub fn write(self, values: Values<'_>, room: ValuesMut<'_>) -> Result<(), ConvertError> {
        self.check_spelling(values.window(0, room.as_values().len()), room.as_values().field_type())?;
        convert(values, room, self.precision)
    }

    /// Whether [`write`](Self::write) would take all of `values`.
    pub fn check(self, values: Values<'_>, to: FieldType) -> Result<(), ConvertError> {
        let Values::String(texts) = values else { return Ok(()) };
        texts.chunks(1).try_for_each(|text| to.with_one(|room| self.write(Values::String(text), room)))
    }

    fn check_spelling(self, values: Values<'_>, to: FieldType) -> Result<(), ConvertError> {
        let (Values::String(texts), true) = (values, self.is_strict) else { return Ok(()) };
        let fits = |text: &[u8]| match to {
            FieldType::String => true,
            FieldType::Float | FieldType::Double => parse_f64(text).is_ok(),
            _ => parse_i64(text, Radix::Auto).is_ok() || parse_u64(text, Radix::Auto).is_ok(),
        };
        if texts.iter().all(|text| fits(text.as_bytes())) { Ok(()) } else { Err(ConvertError::NotANumber) }
    }
}
