//! `%(record.FIELD)`

use std::ptr;

use rtioc_db::{Channel, Cycle, Database, FieldType, Record, Severity, Shape, ShortText, Status, TimeStamp, Values};
use rtioc_stream::{Class, Room, Slot, Value};

use super::records::{array_room, field_room, load_values, numbers_of};

/// From 1970 to 1990.
const EPOCH_SECONDS: f64 = 631_152_000.0;
/// The TSE that leaves the time stamp to the device.
const DEVICE_TIME: i16 = -2;

#[derive(Clone, Copy)]
pub enum Target {
    Field(Channel),
    /// The time stamp of the record that has this TSE, as seconds since 1970.
    Time(Channel),
}

impl Target {
    /// A field of `own` comes before a record of the same name.
    pub fn find(name: &str, slot: &Slot, own: &'static Record, db: &'static Database) -> Result<Self, String> {
        let missing = || format!("`{name}` is no field of this record, nor a record or field of this IOC");
        if let Some(owner) =
            name.strip_suffix(".TIME").map(|name| db.record(name)).or((name == "TIME").then_some(Some(own)))
        {
            let tse = owner.and_then(|owner| db.channel_of(owner, "TSE")).ok_or_else(missing)?;
            if slot.is_input {
                tse.prepare_for_writing();
            }
            return if slot.class == Class::Real {
                Ok(Self::Time(tse))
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
        let (Self::Field(channel) | Self::Time(channel)) = self;
        channel.record()
    }

    pub fn is_in(self, record: &Record) -> bool {
        ptr::eq(self.record(), record)
    }

    pub fn room(self, class: Class) -> Room {
        match self {
            Self::Field(channel) => {
                field_room(channel.field_type(), holds_characters(channel, class), channel.capacity())
            }
            Self::Time(_) => array_room(false, 1),
        }
    }

    /// `cycle` is its record's, as below.
    pub fn load(self, slot: &mut Slot, cycle: &Cycle) -> bool {
        match self {
            Self::Field(channel) => {
                let wanted = if slot.class == Class::Text { FieldType::String } else { FieldType::Int64 };
                let is_one_text = holds_characters(channel, slot.class);
                let is_loaded = cycle.read_field(channel, wanted, |values| {
                    load_values(values, is_one_text, channel.precision(values.field_type(), wanted), slot)
                });
                keep_to_32_bits(channel.field_type(), slot);
                is_loaded
            }
            Self::Time(tse) => {
                let time = tse.record().time();
                slot.push(Value::Real(EPOCH_SECONDS + f64::from(time.seconds()) + f64::from(time.nanoseconds()) / 1e9))
            }
        }
    }

    pub fn store(self, slot: &Slot, texts: &mut Vec<ShortText>, cycle: &mut Cycle) -> bool {
        match (self, slot.values().next()) {
            (Self::Time(tse), Some(Value::Real(seconds))) => store_time(tse, seconds - EPOCH_SECONDS, cycle),
            (Self::Time(_), _) => false,
            (Self::Field(channel), _) if holds_characters(channel, slot.class) => {
                cycle.write_field(channel, Values::UChar(slot.characters())).is_ok()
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

/// Shows on another record that the reply had no value for it.
pub fn show_mismatch(cycle: &mut Cycle) {
    if cycle.db().is_running() && !cycle.record().pact.get() {
        cycle.raise(Status::Calc, Severity::Invalid);
        cycle.process_record();
    }
}

/// The format, not the field, says whether a word has a sign.
fn keep_to_32_bits(field_type: FieldType, slot: &mut Slot) {
    let class = slot.class;
    for integer in slot.integers_mut() {
        *integer = match (field_type, class) {
            (FieldType::Int64 | FieldType::UInt64, _) => *integer,
            (FieldType::ULong, Class::Signed) => (*integer as i32).into(),
            (_, Class::Unsigned) => i32::try_from(*integer).map_or(*integer, |word| word.cast_unsigned().into()),
            _ => *integer,
        };
    }
}

/// Sets TSE too, or processing would stamp the record again. A double resolves no more than microseconds.
fn store_time(tse: Channel, seconds: f64, cycle: &mut Cycle) -> bool {
    if !(0.0..u32::MAX.into()).contains(&seconds) {
        return false;
    }
    let microseconds = (seconds * 1e6).round() as u64;
    tse.record().set_time(TimeStamp::new((microseconds / 1_000_000) as u32, (microseconds % 1_000_000) as u32 * 1000));
    tse.peek() == Some(DEVICE_TIME) || cycle.write_field(tse, Values::Short(&[DEVICE_TIME])).is_ok()
}

/// Whether text is all of its elements, rather than each.
fn holds_characters(channel: Channel, class: Class) -> bool {
    class == Class::Text && matches!(channel.field_type(), FieldType::Char | FieldType::UChar) && channel.capacity() > 1
}
