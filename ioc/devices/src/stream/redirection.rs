//! `%(record.FIELD)`

use std::ptr;

use rtioc_db::{Channel, Cycle, Database, FieldType, Record, Shape, ShortText, TimeStamp, Values};
use rtioc_stream::{Class, Room, Slot, Value};

use super::records::{array_room, load_values, numbers_of};

/// From 1970 to 1990.
const EPOCH_SECONDS: f64 = 631_152_000.0;

#[derive(Clone, Copy)]
pub enum Target {
    Field(Channel),
    /// A record's time stamp, as seconds since 1970.
    Time(&'static Record),
}

impl Target {
    /// A field of `own` comes before a record of the same name.
    pub fn find(name: &str, slot: &Slot, own: &'static Record, db: &'static Database) -> Result<Self, String> {
        let missing = || format!("`{name}` is no field of this record, nor a record or field of this IOC");
        if let Some(owner) =
            name.strip_suffix(".TIME").map(|name| db.record(name)).or((name == "TIME").then_some(Some(own)))
        {
            let owner = owner.ok_or_else(missing)?;
            return if slot.class == Class::Real {
                Ok(Self::Time(owner))
            } else {
                Err("TIME needs a format for reals, such as `%T`".to_owned())
            };
        }
        let channel = db.channel_of(own, name).or_else(|| db.channel(name)).ok_or_else(missing)?;
        if !slot.is_input {
            channel.prepare_for_reading();
        } else if !channel.is_writable() || matches!(channel.field().shape, Shape::Link(_)) {
            return Err(format!("a protocol cannot write `{channel}`"));
        } else {
            channel.prepare_for_writing();
        }
        Ok(Self::Field(channel.characters().filter(|_| slot.class == Class::Text).unwrap_or(channel)))
    }

    pub fn record(self) -> &'static Record {
        match self {
            Self::Field(channel) => channel.record(),
            Self::Time(record) => record,
        }
    }

    pub fn is_in(self, record: &Record) -> bool {
        ptr::eq(self.record(), record)
    }

    pub fn room(self, class: Class) -> Room {
        match self {
            Self::Field(channel) => array_room(holds_characters(channel, class), channel.capacity()),
            Self::Time(_) => array_room(false, 1),
        }
    }

    /// `cycle` is its record's, as below.
    pub fn load(self, slot: &mut Slot, cycle: &Cycle) -> bool {
        match self {
            Self::Field(channel) => {
                let wanted = if slot.class == Class::Text { FieldType::String } else { FieldType::Int64 };
                cycle.read_field(channel, wanted, |values| {
                    load_values(
                        values,
                        holds_characters(channel, slot.class),
                        channel.precision(values.field_type(), wanted),
                        slot,
                    )
                })
            }
            Self::Time(record) => {
                let time = record.time();
                slot.push(Value::Real(EPOCH_SECONDS + f64::from(time.seconds()) + f64::from(time.nanoseconds()) / 1e9))
            }
        }
    }

    pub fn store(self, slot: &Slot, texts: &mut Vec<ShortText>, cycle: &mut Cycle) -> bool {
        match (self, slot.values().next()) {
            (Self::Time(record), Some(Value::Real(seconds))) => {
                let since = seconds - EPOCH_SECONDS;
                let fits = (0.0..u32::MAX.into()).contains(&since);
                fits.then(|| record.set_time(TimeStamp::new(since as u32, (since.fract() * 1e9) as u32))).is_some()
            }
            (Self::Time(_), _) => false,
            (Self::Field(channel), Some(Value::Text(text))) if holds_characters(channel, Class::Text) => {
                cycle.write_field(channel, Values::UChar(text)).is_ok()
            }
            (Self::Field(channel), Some(Value::Text(_))) => {
                texts.clear();
                texts.extend(slot.texts().map(ShortText::new));
                cycle.write_field(channel, Values::String(texts)).is_ok()
            }
            (Self::Field(channel), _) => cycle.write_field(channel, numbers_of(slot)).is_ok(),
        }
    }
}

/// Whether text is all of its elements, rather than each.
fn holds_characters(channel: Channel, class: Class) -> bool {
    class == Class::Text && matches!(channel.field_type(), FieldType::Char | FieldType::UChar) && channel.capacity() > 1
}
