//! Writing a field, for a client or for a link.

use rtioc_syntax::number;

use super::Cycle;
use crate::channel::Channel;
use crate::convert::{self, ConvertError, convert};
use crate::kind::{FIRST_OWN, Flags, Shape};
use crate::link::MAX_LINK_TEXT;
use crate::menus::{FieldType, Severity, Status, YesNo};
use crate::monitor::Events;
use crate::radix::radix_of;
use crate::records::Mbbo;
use crate::store::{Access, Atom, Cell, Samples, text_of};
use crate::value::{ShortText, Values, ValuesMut, until_nul};

/// Why a put failed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum PutError {
    /// Only a file can set the field.
    #[error("the field is read-only")]
    ReadOnly,
    /// The record's DISP is set.
    #[error("the record refuses puts, because its DISP is set")]
    Disabled,
    /// The value does not convert.
    #[error("the value does not suit the field: {0}")]
    BadValue(#[from] ConvertError),
    /// The value is none of the field's choices.
    #[error("the value is not one of the field's choices")]
    BadChoice,
    /// The record refuses the value.
    #[error("{0}")]
    Refused(&'static str),
    /// The text is no link that the field can hold.
    #[error("{0}")]
    BadLink(String),
}

impl Channel {
    /// Makes all that writing the field needs, so that a real-time thread can do it.
    pub fn prepare_for_writing(&self) {
        let field = self.field();
        if !self.is_writable() {
            return;
        }
        if let (Shape::Text(size), Cell::Text(text)) = (field.shape, self.record.cell(self.index, Access::Keep)) {
            text.reserve(size);
        }
        if field.has(Flags::SPECIAL) {
            self.record.body.prepare(field);
        }
    }

    /// The state or choice that `name` stands for, by its name or its number.
    pub(super) fn choice_named(&self, name: &[u8]) -> Option<u16> {
        let by_name = match self.choices() {
            Some(choices) => choices.iter().position(|choice| choice.as_bytes() == name).map(|index| index as u16),
            None => self.record.body.states()?.find(name),
        };
        let by_number = || u16::try_from(number::parse_u64(name, radix_of(name)).ok()?).ok();
        // As in Base, an mbbo alone takes a number with a fraction.
        let by_real = || {
            let is_mbbo = self.field().is_value() && self.record.fields::<Mbbo>().is_some();
            number::parse_f64(name).ok().filter(|&real| is_mbbo && real >= 0.0).map(|real| real as u16)
        };
        by_name.or_else(|| by_number().or_else(by_real).filter(|&index| index < self.state_count()))
    }
}

impl Cycle {
    /// Writes a prepared field of this record and posts it, without processing. [`publish_stored`] must follow.
    ///
    /// [`publish_stored`]: Self::publish_stored
    pub(crate) fn store(&mut self, channel: Channel, values: Values<'_>) -> Result<(), PutError> {
        let (record, field, cell) = (self.record, channel.field(), channel.cell());
        if !channel.is_writable() {
            return Err(PutError::ReadOnly);
        } else if record.held_stage().is_some_and(|stage| stage.protects(field)) {
            return Err(PutError::Refused("the output is held at its safe value"));
        }
        let before = if let Cell::Number(atom) = cell { atom.bits() } else { 0 };
        let differs = match (field.shape, cell) {
            (_, Cell::Link(_)) => return Err(PutError::Refused("only a client or a CA link can change a link")),
            (Shape::Array, _) if values.lacks_a_number(channel.field_type()) => {
                return Err(ConvertError::NotANumber.into());
            }
            (Shape::Array, Cell::Array(array)) => {
                array.assign(values, channel.precision(values.field_type(), array.field_type())).map(|()| true)?
            }
            (_, Cell::Samples(samples)) => store_samples(samples, values).map(|()| true)?,
            _ if values.is_empty() => {
                self.raise(Status::Link, Severity::Invalid);
                false
            }
            (_, Cell::Number(atom)) => store_number(channel, atom, values)?,
            (_, Cell::Array(array)) => with_text(channel, values, |bytes| array.set_text(bytes)).map(|()| true)?,
            (shape, Cell::Text(text)) => with_text(channel, values, |bytes| {
                let size = if let Shape::Text(size) = shape { size } else { ShortText::SIZE };
                let bytes = &bytes[..bytes.len().min(size - 1)];
                let differs = text.with(|old| old != bytes);
                text.set(bytes);
                differs
            })?,
        };
        if differs && field.has(Flags::PROPERTY) {
            self.post_at(None, Events::PROPERTY);
        }
        if field.has(Flags::SPECIAL) {
            self.announce_change(channel, before)?;
        }
        let is_value = channel.index == record.kind().value;
        if is_value {
            record.udf.set(false);
        }
        // A value that processing will post is published by that processing, never with the alarm of the last.
        if !(is_value && field.has(Flags::PP)) {
            self.publish_stored(channel);
            self.post_at(Some(cell.address()), Events::CHANGE);
        }
        Ok(())
    }

    /// Publishes the record's value if a put changed it and no processing has published it.
    pub(crate) fn publish_stored(&mut self, channel: Channel) {
        if channel.index == channel.record.kind().value || channel.field().has(Flags::SPECIAL) {
            channel.record.publish_changes();
        }
    }

    /// Sets whether alarms that have passed need acknowledging.
    pub(crate) fn acknowledge_transients(&mut self, is_needed: bool) {
        let (record, events) = (self.record, Events::VALUE | Events::ALARM);
        if record.ackt.update(if is_needed { YesNo::Yes } else { YesNo::No }) {
            self.post(&record.ackt, events);
            if !is_needed && record.acks.get() > record.sevr.get() {
                record.acks.set(record.sevr.get());
                self.post(&record.acks, events);
            }
            self.post_at(None, Events::ALARM);
        }
    }

    /// Acknowledges alarms up to `severity`.
    pub(crate) fn acknowledge(&mut self, severity: u16) {
        if severity >= self.record.acks.get() as u16 {
            self.record.acks.set(Severity::NoAlarm);
            self.post(&self.record.acks, Events::VALUE | Events::ALARM);
            self.post_at(None, Events::ALARM);
        }
    }

    fn announce_change(&mut self, channel: Channel, before: u64) -> Result<(), PutError> {
        let body = self.record.body;
        match (channel.field().name, body.simulation()) {
            _ if usize::from(channel.index) < FIRST_OWN => self.request_rescan(),
            ("SIMM", Some(simulation)) => self.follow_simulation_mode(simulation, before as u16),
            _ => body.changed(channel.field(), self)?,
        }
        Ok(())
    }
}

fn store_number(channel: Channel, atom: Atom<'_>, values: Values<'_>) -> Result<bool, PutError> {
    let bits = match (channel.field_type(), values) {
        (FieldType::Enum, Values::String([name, ..])) => {
            channel.choice_named(name.as_bytes()).ok_or(PutError::BadChoice)?.into()
        }
        (field_type, _) => convert::to_bits(values, field_type)?,
    };
    let (field, differs) = (channel.field(), bits != atom.bits());
    match field.shape {
        Shape::Device if differs => return Err(PutError::Refused("DTYP cannot change after iocInit")),
        Shape::Menu(_) if !field.has(Flags::RAW) && bits >= channel.state_count().into() => {
            return Err(PutError::BadChoice);
        }
        _ => atom.set_bits(bits),
    }
    Ok(differs)
}

fn store_samples(samples: &Samples, values: Values<'_>) -> Result<(), ConvertError> {
    let each = || (0..values.len().min(samples.capacity())).map(|index| convert::first(values.window(index, 1), 0));
    each().try_for_each(|sample: Result<f64, _>| sample.map(drop))?;
    each().flatten().for_each(|sample| samples.push(sample));
    Ok(())
}

/// Lends `values` as the string that they spell for `channel`.
fn with_text<R>(channel: Channel, values: Values<'_>, use_it: impl FnOnce(&[u8]) -> R) -> Result<R, ConvertError> {
    Ok(match values {
        Values::Char(_) | Values::UChar(_) if channel.as_characters => use_it(text_of(values)),
        _ if channel.as_characters => {
            let mut bytes = [0; MAX_LINK_TEXT];
            convert(values, ValuesMut::UChar(&mut bytes), 0)?;
            use_it(until_nul(&bytes))
        }
        _ => use_it(
            convert::first::<ShortText>(values, channel.precision(values.field_type(), FieldType::String))?.as_bytes(),
        ),
    })
}
