//! Applying one put.

use rtioc_rt::poison::lock;
use rtioc_syntax::link;

use super::PutData;
use crate::channel::Channel;
use crate::convert::ConvertError;
use crate::database::Database;
use crate::kind::{Flags, Shape};
use crate::link::{MAX_LINK_TEXT, Resolved};
use crate::menus::FieldType;
use crate::monitor::Events;
use crate::process::{Cycle, Pass, PutError};
use crate::record::Record;
use crate::store::{Access, Cell, text_of};
use crate::value::{ShortText, Values};

impl Database {
    /// Applies a put on the caller's thread, which waits for the lock set. For the shell, not for network threads.
    pub fn put(&'static self, channel: Channel, data: &PutData) -> Result<(), PutError> {
        if let PutData::Together { steps, is_atomic } = data {
            return self.put_together(steps, *is_atomic);
        } else if channel.is_link() && data.writes() {
            return self.put_link(channel, data);
        }
        channel.prepare_for_writing();
        let result = Pass::new(self).locked(channel.record, |cycle| cycle.put(channel, data));
        self.settle_after(channel);
        result
    }

    /// Writes a field that is no link, whatever DISP says, and processes nothing. For settings that were saved.
    pub fn restore(&'static self, channel: Channel, data: &PutData) -> Result<(), PutError> {
        channel.prepare_for_writing();
        let result = self.with_lock_set(channel.record, |cycle| {
            let stored = cycle.write_data(channel, data);
            cycle.publish_stored(channel);
            stored
        });
        self.settle_after(channel);
        result
    }

    /// Processes a record on the caller's thread, whatever its SCAN.
    pub fn process(&'static self, record: &'static Record) {
        Pass::new(self).locked(record, Cycle::process);
    }

    /// Runs `work` with the record's lock set, on the caller's thread.
    pub fn with_lock_set<R>(&'static self, record: &'static Record, work: impl FnOnce(&mut Cycle) -> R) -> R {
        Pass::new(self).locked(record, work)
    }

    pub(crate) fn settle_after(&'static self, channel: Channel) {
        if channel.field().has(Flags::SPECIAL) {
            self.scans.settle(self);
        }
    }

    fn put_link(&'static self, channel: Channel, data: &PutData) -> Result<(), PutError> {
        let text = link_text(data)?;
        channel.check_enabled()?;
        self.install_link(channel, text)
    }

    /// Gives a link this text whatever DISP says, unless it has it already.
    pub(crate) fn set_link(&'static self, channel: Channel, text: &str) -> Result<(), PutError> {
        let has_it = matches!(channel.cell(), Cell::Link(link) if link.has_text(text));
        if has_it { Ok(()) } else { self.install_link(channel, text) }
    }

    fn install_link(&'static self, channel: Channel, text: &str) -> Result<(), PutError> {
        let (record, field) = (channel.record, channel.field());
        if !channel.is_writable() {
            return Err(PutError::ReadOnly);
        }
        if let Some(device) = record.device().filter(|_| field.has(Flags::ADDRESS)) {
            let address = link::parse(text).map_err(|error| PutError::BadLink(error.to_string()))?;
            self.with_lock_set(record, |_| device.readdress(address)).map_err(PutError::BadLink)?;
        }
        let Cell::Link(link) = record.cell(channel.index, Access::Keep) else { return Err(PutError::ReadOnly) };
        let resolved = Resolved::new(self, record, field, text).map_err(PutError::BadLink)?;
        channel.prepare_for_writing();
        let wire = link.keep(channel.index);

        let mut lock_sets = lock(&self.lock_sets);
        wire.text.reserve(text.len());
        let plan = lock_sets.plan(self.by_id, record, channel.index, &resolved.records().collect::<Vec<_>>());
        let mut pass = Pass::new(self);
        let (replaced, heard) = lock_sets.regroup(&plan, || {
            wire.text.set(text.as_bytes());
            let replaced = resolved.install(wire);
            pass.owning(record, |cycle| {
                let heard = if field.has(Flags::SPECIAL) { record.body.changed(field, cycle) } else { Ok(()) };
                cycle.post(link, Events::CHANGE);
                (replaced, heard)
            })
        });
        replaced.inspect(|support| support.close());
        heard
    }
}

impl Channel {
    pub(super) fn is_link(&self) -> bool {
        matches!(self.field().shape, Shape::Link(_))
    }

    pub(crate) fn check_enabled(&self) -> Result<(), PutError> {
        let is_disabled = self.record.notes.or_defaults().disp.get() && self.field().name != "DISP";
        if is_disabled { Err(PutError::Disabled) } else { Ok(()) }
    }
}

impl PutData {
    /// Whether it does more than process.
    pub(crate) fn writes(&self) -> bool {
        if let Self::Forced { data, .. } = self { data.writes() } else { !matches!(self, Self::Process) }
    }

    /// Whether a put of this kind to `channel` processes its record.
    pub(super) fn processes(&self, channel: Channel) -> bool {
        match self {
            Self::Values(_) | Self::Text(_) => channel.is_processed_by_put(),
            Self::Process => channel.record.is_passive(),
            Self::AckTransient(_) | Self::AckSeverity(_) | Self::Together { .. } => false,
            Self::Forced { processes, .. } => *processes,
        }
    }
}

impl Cycle {
    /// Applies a put to a prepared field, and processes the record if the put asks for that.
    pub(crate) fn put(&mut self, channel: Channel, data: &PutData) -> Result<(), PutError> {
        let stored = self.apply(channel, data);
        match (stored.is_ok() && data.processes(channel), channel.record.pact.get()) {
            (false, _) => {}
            (true, true) => channel.record.rpro.set(true),
            (true, false) => self.process_for_client(),
        }
        self.publish_stored(channel);
        stored
    }

    pub(super) fn apply(&mut self, channel: Channel, data: &PutData) -> Result<(), PutError> {
        if data.writes() {
            channel.check_enabled()?;
        }
        self.write_data(channel, data)
    }

    fn write_data(&mut self, channel: Channel, data: &PutData) -> Result<(), PutError> {
        match data {
            PutData::Values(values) => self.store(channel, values.as_values())?,
            PutData::Text(text) => match (channel.characters(), channel.field().shape, channel.field_type()) {
                (Some(whole), ..) => self.store(whole, Values::UChar(&[text, &b"\0"[..]].concat()))?,
                (_, Shape::Array, FieldType::Char | FieldType::UChar) => {
                    self.store(channel, Values::UChar(&[text, &b"\0"[..]].concat()))?
                }
                _ if text.len() >= ShortText::SIZE && channel.field_type() != FieldType::String => {
                    Err(ConvertError::OutOfRange)?
                }
                _ => self.store(channel, Values::String(&[ShortText::new(text)]))?,
            },
            PutData::Process => {}
            PutData::Forced { data, .. } => self.apply(channel, data)?,
            PutData::Together { .. } => return Err(PutError::Refused("puts that go together cannot be nested")),
            PutData::AckTransient(is_needed) => self.acknowledge_transients(*is_needed),
            PutData::AckSeverity(severity) => self.acknowledge(*severity),
        }
        Ok(())
    }

    pub(super) fn process_for_client(&mut self) {
        self.record().putf.set(true);
        self.process();
    }
}

fn link_text(data: &PutData) -> Result<&str, PutError> {
    let bytes = match data {
        PutData::Text(text) => text,
        PutData::Forced { data, .. } => return link_text(data),
        PutData::Values(values) => match values.as_values() {
            Values::String([text, ..]) => text.as_bytes(),
            characters @ (Values::Char([.., 0]) | Values::UChar([.., 0])) => text_of(characters),
            _ => return Err(PutError::Refused("a link is a string, or characters that end with a zero")),
        },
        _ => return Err(PutError::Refused("a link is a string")),
    };
    if bytes.len() >= MAX_LINK_TEXT {
        return Err(PutError::BadLink(format!("a link has at most {} bytes", MAX_LINK_TEXT - 1)));
    }
    str::from_utf8(bytes).map_err(|_| PutError::Refused("a link is text in UTF-8"))
}
