//! One field of one record, as clients and links name it. Reading never takes a lock set.

use std::cell::RefCell;

use crate::convert::{self, ConvertError, DEFAULT_PRECISION, convert};
use crate::database::Database;
use crate::kind::{FieldInfo, Flags, Shape};
use crate::link::MAX_LINK_TEXT;
use crate::menus::{FieldType, Severity, Status};
use crate::metadata::{Describer, Metadata};
use crate::monitor::{Event, Events};
use crate::record::Record;
use crate::records::Printf;
use crate::store::{Access, Cell, text_of};
use crate::time::TimeStamp;
use crate::value::{Element, OwnedValues, ShortText, Values};

/// A handle on a field.
#[derive(Clone, Copy)]
pub struct Channel {
    pub(crate) db: &'static Database,
    pub(crate) record: &'static Record,
    pub(crate) index: u16,
    /// A string is served as an array of characters: the name ended in `$`.
    pub(crate) as_characters: bool,
    field_type: FieldType,
}

/// The alarm and time that go with a value.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stamp {
    /// The alarm's cause.
    pub status: Status,
    /// The alarm's severity.
    pub severity: Severity,
    /// When the record last processed.
    pub time: TimeStamp,
    /// How often the record had published. An event with a lower version than a reading is older than it.
    pub version: u64,
}

thread_local! {
    static CONVERTED: RefCell<OwnedValues> = const { RefCell::new(OwnedValues::Char(Vec::new())) };
}

impl Channel {
    pub(crate) fn new(db: &'static Database, record: &'static Record, index: u16, as_characters: bool) -> Self {
        let field_type = match record.kind().field(index).shape {
            Shape::Number(FieldType::Enum) if record.body.states().is_none() => FieldType::UShort,
            Shape::Number(field_type) => field_type,
            Shape::Menu(_) | Shape::Device => FieldType::Enum,
            Shape::Text(_) | Shape::LongText | Shape::Link(_) if as_characters => FieldType::Char,
            Shape::Text(_) | Shape::LongText | Shape::Link(_) => FieldType::String,
            Shape::Array => match record.cell(index, Access::Read) {
                Cell::Array(array) => array.field_type(),
                _ => FieldType::Double,
            },
        };
        Self { db, record, index, as_characters, field_type }
    }

    /// The same field, with its present type. A link is opened before an array has its FTVL, or an mbbo its states.
    #[doc(hidden)]
    pub fn refreshed(&self) -> Self {
        Self::new(self.db, self.record, self.index, self.as_characters)
    }

    /// The record.
    pub fn record(&self) -> &'static Record {
        self.record
    }

    /// The field's declaration.
    pub fn field(&self) -> &'static FieldInfo {
        self.record.kind().field(self.index)
    }

    /// The type in which nothing is lost.
    pub fn field_type(&self) -> FieldType {
        self.field_type
    }

    /// The most elements that it can have.
    pub fn capacity(&self) -> usize {
        match (self.field().shape, self.cell()) {
            (Shape::Text(size), _) if self.as_characters => size,
            (Shape::Link(_), _) if self.as_characters => MAX_LINK_TEXT,
            (Shape::LongText, _) if !self.as_characters => 1,
            (_, Cell::Array(array)) => array.capacity(),
            (_, Cell::Samples(samples)) => samples.capacity(),
            _ => 1,
        }
    }

    /// Whether a put can ever succeed.
    pub fn is_writable(&self) -> bool {
        let is_reversed = matches!(self.cell(), Cell::Samples(samples) if samples.is_newest_first());
        !self.field().has(Flags::READONLY) && !is_reversed
    }

    /// Whether a client's put to it processes the record.
    #[inline]
    pub(crate) fn is_processed_by_put(&self) -> bool {
        let field = self.field();
        field.name == "PROC" || field.has(Flags::PP) && self.record.is_passive()
    }

    /// The same field, served whole as characters, if it is a string or a link.
    pub fn characters(&self) -> Option<Self> {
        let is_text = matches!(self.field().shape, Shape::Text(_) | Shape::LongText | Shape::Link(_));
        is_text.then(|| Self::new(self.db, self.record, self.index, true))
    }

    /// Whether an [`Event`] holds the value of its moment. Otherwise reading it gives the latest.
    pub fn has_value_in_events(&self) -> bool {
        matches!(self.cell(), Cell::Number(_))
    }

    /// Lends up to `max` elements as `as_type`. For VAL, they and the stamp are one unit. Not for real-time threads.
    pub fn read<R>(
        &self,
        as_type: FieldType,
        max: usize,
        use_it: impl FnOnce(Values<'_>, Stamp) -> R,
    ) -> Result<R, ConvertError> {
        let published = || {
            let unit = self.record.published.read();
            (unit.words[0], Stamp::unpack(unit.tag, unit.words[1], unit.version))
        };
        let present = |values: Values<'_>, stamp| self.present(values, as_type, max, |values| use_it(values, stamp));
        match self.cell() {
            Cell::Array(array) => array.with_shown(published, |all, stamp| self.view_array(all, |v| present(v, stamp))),
            Cell::Samples(samples) => samples.with_shown(max, published, present),
            cell => {
                let (value, stamp) = published();
                let bits = (self.index == self.record.kind().value).then_some(value);
                self.view(cell, bits, as_type, max, |values| present(values, stamp))
            }
        }
    }

    /// A number or a short string as it stands, even in mid-processing. `None` for an array. Never allocates or waits.
    pub fn peek<T: Element>(&self) -> Option<T> {
        let first = |values: Values<'_>| convert::first(values, self.precision(values.field_type(), T::TYPE)).ok();
        matches!(self.cell(), Cell::Number(_) | Cell::Text(_)).then(|| self.view_current(T::TYPE, 1, first))?
    }

    /// The present moment, as if it had been posted for these reasons.
    pub fn snapshot(&self, events: Events) -> Event {
        let unit = self.record.published.read();
        let bits = match self.cell() {
            Cell::Number(atom) if self.index != self.record.kind().value => atom.bits(),
            _ => unit.words[0],
        };
        Event {
            events,
            stamp: Stamp::unpack(unit.tag, unit.words[1], unit.version),
            bits,
            states: crate::states::sample(),
        }
    }

    /// Makes the field's storage, so that a real-time thread can read it through a link.
    pub fn prepare_for_reading(&self) {
        self.record.cell(self.index, Access::Keep);
    }

    /// Another field of the same record.
    pub fn sibling(&self, field: &str) -> Option<Self> {
        self.db.channel_of(self.record, field)
    }

    /// Like [`read`](Self::read), for the moment of an event.
    pub fn read_event<R>(
        &self,
        event: &Event,
        as_type: FieldType,
        max: usize,
        use_it: impl FnOnce(Values<'_>, Stamp) -> R,
    ) -> Result<R, ConvertError> {
        match self.cell() {
            Cell::Array(_) | Cell::Samples(_) => self.read(as_type, max, use_it),
            cell => self.view(cell, Some(event.bits), as_type, max, |values| {
                self.present(values, as_type, max, |values| use_it(values, event.stamp))
            }),
        }
    }

    /// The whole value as text, with a space between elements.
    pub fn to_text(&self) -> String {
        let lossy = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        let read = match self.characters() {
            Some(whole) => whole.read(FieldType::Char, usize::MAX, |values, _| lossy(text_of(values))),
            None => self.read(FieldType::String, usize::MAX, |values, _| match values {
                Values::String(texts) => texts.iter().map(|text| lossy(text.as_bytes())).collect::<Vec<_>>().join(" "),
                _ => String::new(),
            }),
        };
        read.unwrap_or_default()
    }

    /// The field's units, precision and limits.
    pub fn metadata(&self) -> Metadata {
        Describer::describe(*self, 0).finish()
    }

    /// The names of the field's states or choices; none unless its type is `Enum`.
    pub fn states(&self) -> Vec<ShortText> {
        (0..self.state_count()).map(|index| self.state_name(index)).collect()
    }

    /// Lends the value as last written, in its own type, except that a state wanted as a string comes by name.
    /// For the owner of the lock set; does not allocate.
    pub(crate) fn view_current<R>(&self, wanted: FieldType, max: usize, use_it: impl FnOnce(Values<'_>) -> R) -> R {
        self.view(self.cell(), None, wanted, max, use_it)
    }

    /// The digits after the point for a conversion from `from` to `to`. Looked up only if they matter.
    pub fn precision(&self, from: FieldType, to: FieldType) -> u16 {
        match (from, to) {
            (FieldType::Float | FieldType::Double, FieldType::String) => {
                Describer::describe(*self, 0).precision.map_or(DEFAULT_PRECISION, i16::cast_unsigned)
            }
            _ => DEFAULT_PRECISION,
        }
    }

    pub(crate) fn cell(&self) -> Cell<'static> {
        self.record.cell(self.index, Access::Read)
    }

    /// The choices, if the field is a menu.
    pub(crate) fn choices(&self) -> Option<&'static [String]> {
        self.db.menus.choices(self.field().shape, self.record.kind())
    }

    pub(crate) fn state_count(&self) -> u16 {
        match (self.choices(), self.record.body.states()) {
            (Some(choices), _) => choices.len() as u16,
            (None, Some(states)) if self.field().shape == Shape::Number(FieldType::Enum) => states.count(),
            _ => 0,
        }
    }

    fn state_name(&self, index: u16) -> ShortText {
        match (self.choices(), self.record.body.states()) {
            (Some([]), _) => ShortText::default(),
            (Some(choices), _) if usize::from(index) < choices.len() => {
                ShortText::new(choices[usize::from(index)].as_bytes())
            }
            (None, Some(states)) => states.name(index),
            _ => ShortText::format(format_args!("{index}")),
        }
    }

    fn view<R>(
        &self,
        cell: Cell<'_>,
        bits: Option<u64>,
        wanted: FieldType,
        max: usize,
        use_it: impl FnOnce(Values<'_>) -> R,
    ) -> R {
        match cell {
            Cell::Number(atom) => match (bits.unwrap_or_else(|| atom.bits()), self.field_type, wanted) {
                (bits, FieldType::Enum, FieldType::String) => use_it(Values::String(&[self.state_name(bits as u16)])),
                (bits, own, _) => convert::with_bits(bits, own, use_it),
            },
            Cell::Text(text) => text.with(|bytes| self.view_text(bytes, max, use_it)),
            Cell::Link(_) if wanted == FieldType::Double && !self.as_characters => use_it(Values::Double(&[f64::NAN])),
            Cell::Link(link) => {
                link.with_normal_text(self.record, self.field(), |bytes| self.view_text(bytes, max, use_it))
            }
            // To a link that wants one element, an lsi or lso that was never set is empty. A printf has no element.
            Cell::Array(array)
                if max == 1
                    && self.field_type == FieldType::String
                    && self.field().shape == Shape::LongText
                    && self.record.fields::<Printf>().is_none() =>
            {
                use_it(Values::String(&[array.with_text(ShortText::new)]))
            }
            Cell::Array(array) => array.with(|all| self.view_array(all, use_it)),
            Cell::Samples(samples) => samples.with(max, use_it),
        }
    }

    fn view_array<R>(&self, all: Values<'_>, use_it: impl FnOnce(Values<'_>) -> R) -> R {
        match self.field().shape {
            Shape::LongText if all.is_empty() && !self.as_characters => use_it(Values::String(&[])),
            Shape::LongText if !self.as_characters => use_it(Values::String(&[ShortText::new(text_of(all))])),
            _ => use_it(all),
        }
    }

    /// Characters end with a zero, however few were asked for.
    fn view_text<R>(&self, bytes: &[u8], max: usize, use_it: impl FnOnce(Values<'_>) -> R) -> R {
        if !self.as_characters {
            return use_it(Values::String(&[ShortText::new(bytes)]));
        }
        let mut ended = [0; MAX_LINK_TEXT];
        let len = bytes.len().min(max.clamp(1, MAX_LINK_TEXT) - 1);
        ended[..len].copy_from_slice(&bytes[..len]);
        use_it(Values::Char(bytemuck::cast_slice(&ended[..=len])))
    }

    fn present<R>(
        &self,
        values: Values<'_>,
        as_type: FieldType,
        max: usize,
        use_it: impl FnOnce(Values<'_>) -> R,
    ) -> Result<R, ConvertError> {
        let values = values.window(0, max);
        if values.field_type() == as_type {
            return Ok(use_it(values));
        }
        let precision = self.precision(values.field_type(), as_type);
        if values.len() == 1 {
            return as_type
                .with_one(|mut one| convert(values, one.tail(0), precision).map(|()| use_it(one.as_values())));
        }
        let mut room = CONVERTED.replace(OwnedValues::Char(Vec::new()));
        if room.as_values().field_type() != as_type {
            room = OwnedValues::new(as_type, 0);
        }
        let result = convert(values, room.resized(values.len()), precision).map(|()| use_it(room.as_values()));
        CONVERTED.set(room);
        result
    }
}

impl std::fmt::Debug for Channel {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        std::fmt::Display::fmt(self, out)
    }
}

impl std::fmt::Display for Channel {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(out, "{}.{}", self.record.name(), self.field().name)
    }
}
