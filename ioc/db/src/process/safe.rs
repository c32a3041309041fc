//! Driving an output to its safe value, and holding it there.

use super::{Cycle, Pass};
use crate::channel::Channel;
use crate::convert;
use crate::database::Database;
use crate::kind::{Direction, Shape};
use crate::menus::FieldType;
use crate::record::Record;
use crate::records::Conditions;
use crate::store::{Access, Atom, Cell};
use crate::value::{ShortText, Values};

/// The fields that could keep a value from its device, and that do not when they are zero.
const OBSTACLES: [&str; 6] = ["OMSL", "OROC", "IVOA", "OOPT", "DRVL", "DRVH"];

/// An output record and its safe value. After `new`, nothing here allocates or waits.
pub struct SafeOutput {
    channel: Channel,
    value: ShortText,
    conditions: &'static Conditions,
    obstacles: [Option<Atom<'static>>; OBSTACLES.len()],
}

impl SafeOutput {
    /// Checks that `record` writes its VAL, and that `value` suits that.
    pub fn new(db: &'static Database, record: &'static Record, value: &str) -> Result<Self, String> {
        let kind = record.kind();
        let is_output = kind.address_field().is_some_and(|field| field.shape == Shape::Link(Direction::Out));
        let channel = Channel::new(db, record, kind.value, false);
        if !is_output || kind.find("OMSL").is_none() || channel.field().shape == Shape::Array {
            return Err(format!("a {} is no output of one value", kind.name));
        }
        let text = ShortText::new(value.as_bytes());
        let is_number = |field_type| convert::to_bits(Values::String(&[text]), field_type).is_ok();
        let suits = match channel.field_type() {
            _ if text.as_bytes() != value.as_bytes() => false,
            FieldType::String => true,
            FieldType::Enum => channel.choice_named(text.as_bytes()).is_some(),
            FieldType::Double => value.trim().parse().is_ok_and(f64::is_finite),
            whole => !value.trim().is_empty() && is_number(whole),
        };
        if !suits {
            return Err(format!("`{value}` is no value of this {}", kind.name));
        }
        channel.prepare_for_writing();
        let number = |name| match record.cell(kind.find(name)?, Access::Keep) {
            Cell::Number(atom) => Some(atom),
            _ => None,
        };
        Ok(Self {
            channel,
            value: text,
            conditions: record.conditions.reach(Access::Keep),
            obstacles: OBSTACLES.map(number),
        })
    }

    /// The output.
    pub fn record(&self) -> &'static Record {
        self.channel.record
    }

    /// Whether it refuses to process.
    pub fn is_held(&self) -> bool {
        self.conditions.is_held.get()
    }

    /// Holds the output and writes its value, whatever its loop, its limits or its alarms say. False if that has to
    /// wait, because the lock set is taken or a slow device is at work.
    pub fn engage(&self) -> bool {
        self.conditions.is_held.set(true);
        let (mut pass, record) = (Pass::new(self.channel.db), self.record());
        record.try_lock().is_some_and(|_guard| !record.pact.get() && pass.owning(record, |cycle| self.write(cycle)))
    }

    /// Likewise, but without the lock set, whose owner has stalled or died. Every field is atomic, so the worst
    /// outcome is that the owner wakes in the midst of this very record and writes once more.
    pub fn force(&self) -> bool {
        self.conditions.is_held.set(true);
        !self.record().is_suspended.get() && Pass::new(self.channel.db).owning(self.record(), |cycle| self.write(cycle))
    }

    /// Lets it process again. It keeps its safe value until it does.
    pub fn release(&self) {
        self.conditions.is_held.set(false);
    }

    fn write(&self, cycle: &mut Cycle) -> bool {
        let record = self.record();
        let settings = self.obstacles.map(|obstacle| obstacle.map(|atom| (atom, atom.bits())));
        settings.iter().flatten().for_each(|(atom, _)| atom.set_bits(0));
        let _checked_at_the_start = cycle.store(self.channel, Values::String(&[self.value]));
        record.pact.set(true);
        let is_pending = record.body.process(cycle).is_pending();
        record.is_suspended.set(is_pending);
        record.pact.set(is_pending);
        settings.into_iter().flatten().for_each(|(atom, bits)| atom.set_bits(bits));
        true
    }
}
