//! A PV's fields, written straight from the database into a client's output.

use rtioc_db::{ConvertError, Element, Event, FieldType, Metadata, ShortText, Stamp, Status, TimeStamp, Values};

use super::layout::{Item, Leaf};
use super::member::STYLES;
use super::{Changes, Form, Member, Pv, Reading};
use crate::codec::{BitSet, Type, Writer};

impl Pv {
    /// The fields to send for a request's `field` structure.
    pub fn select(&self, wanted: Option<&Type>) -> Result<BitSet, String> {
        let selected = self.layout.select(wanted)?;
        let is_said = |leaf: &&Leaf| !self.members.get(leaf.member).is_some_and(|member| member.lacks(&leaf.item));
        Ok(self
            .layout
            .leaves
            .iter()
            .filter(is_said)
            .map(|leaf| leaf.bit)
            .filter(|&bit| selected.contains(bit))
            .collect())
    }

    /// Sets `marked` to the selected fields that `changes` touches.
    #[inline]
    pub fn mark(&self, changes: &Changes, selected: &BitSet, marked: &mut BitSet) {
        marked.clear();
        for leaf in &self.layout.leaves {
            if changes.of(leaf.member) & leaf.part != 0 && selected.contains(leaf.bit) {
                marked.insert(leaf.bit);
            }
        }
    }

    /// Writes the marked fields, and returns the version of the last record read. Takes no lock set.
    #[inline]
    pub fn write(&self, marked: &BitSet, reading: Reading<'_>, out: &mut Writer<'_>) -> Result<u64, ConvertError> {
        let mut source: Option<(usize, Source<'_>)> = None;
        for leaf in self.layout.leaves.iter().filter(|leaf| marked.contains(leaf.bit)) {
            match &leaf.item {
                Item::Bytes(bytes) => _ = out.bytes(bytes),
                Item::QueueSize => _ = out.u32(reading.queue_size),
                Item::Atomic => _ = out.u8(reading.is_atomic.into()),
                item => {
                    source.take_if(|(member, _)| *member != leaf.member);
                    let (_, source) = source.get_or_insert_with(|| {
                        let event = reading.event.filter(|_| reading.changes.of(leaf.member) != 0);
                        (leaf.member, Source { member: &self.members[leaf.member], event, stamp: None, metadata: None })
                    });
                    source.write(item, out)?;
                }
            }
        }
        Ok(source.and_then(|(_, source)| source.stamp).map_or(0, |stamp| stamp.version))
    }
}

/// One member while it is written. Its value comes first, so the stamp that follows is that value's.
struct Source<'a> {
    member: &'a Member,
    event: Option<&'a Event>,
    stamp: Option<Stamp>,
    metadata: Option<Metadata>,
}

impl Source<'_> {
    #[inline]
    fn write(&mut self, item: &Item, out: &mut Writer<'_>) -> Result<(), ConvertError> {
        let (member, channel) = (self.member, self.member.target.channel);
        match item {
            Item::Value => self.value(member.form, out)?,
            Item::Index => self.value(Form::Scalar(FieldType::Long), out)?,
            Item::Any => {
                member.form.plain().encode(out);
                self.value(member.form, out)?;
            }
            Item::Choices => _ = out.texts(channel.states().iter().map(ShortText::as_bytes)),
            Item::Severity => _ = out.u32(self.stamp()?.severity as u32),
            Item::Status => _ = out.u32(origin(self.stamp()?.status)),
            Item::Message => {
                let (status, record) = (self.stamp()?.status, channel.record());
                let name = if status == Status::NoAlarm { "" } else { status.name() };
                // An event does not carry the message, so the present one must be that of the same alarm.
                record.amsg.with(|own| {
                    out.text(if own.is_empty() || record.stat.get() != status { name.as_bytes() } else { own });
                });
            }
            Item::Seconds => _ = out.u64(u64::from(self.stamp()?.time.seconds()) + TimeStamp::EPOCH as u64),
            Item::Nanoseconds => _ = out.u32(self.stamp()?.time.nanoseconds() & !member.tag_mask),
            Item::UserTag if member.tag_mask != 0 => _ = out.u32(self.stamp()?.time.nanoseconds() & member.tag_mask),
            Item::UserTag => _ = out.u32(member.tag.and_then(|tag| tag.peek::<u64>()).unwrap_or(0) as u32),
            Item::Description => match member.description {
                Some(field) => field.read(FieldType::Char, usize::MAX, |values, _| characters(values, out))?,
                None => _ = out.text(""),
            },
            Item::Units => _ = out.text(self.metadata().units.as_bytes()),
            Item::Precision => _ = out.u32(i32::from(self.metadata().precision).cast_unsigned()),
            Item::Style => _ = out.u32(member.style),
            Item::Styles => _ = out.texts(STYLES.iter()),
            // An array of structures is sent whole.
            Item::Limit(4..) if !member.has_alarm_limits => limit(0.0, member.form.element(), out),
            Item::Limit(index) => {
                let Metadata { display, control, warning, alarm, .. } = self.metadata();
                let range = [display, control, warning, alarm][index / 2];
                limit(if index % 2 == 0 { range.low } else { range.high }, member.form.element(), out);
            }
            Item::Bytes(_) | Item::QueueSize | Item::Atomic => unreachable!("these belong to no member"),
        }
        Ok(())
    }

    #[inline]
    fn value(&mut self, form: Form, out: &mut Writer<'_>) -> Result<(), ConvertError> {
        self.member.target.read(self.event, form.element(), usize::MAX, |values, stamp| {
            self.stamp = Some(stamp);
            match form {
                Form::Scalar(FieldType::String) if values.is_empty() => _ = out.text(""),
                Form::Scalar(field_type) if values.is_empty() => _ = out.bytes(&[0; 8][..field_type.size()]),
                Form::Scalar(_) => _ = out.elements(values.window(0, 1)),
                Form::Array(_) => _ = out.size(values.len()).elements(values),
                Form::LongText => characters(values, out),
            }
        })
    }

    #[inline]
    fn stamp(&mut self) -> Result<Stamp, ConvertError> {
        if self.stamp.is_none() {
            self.member.target.read(self.event, self.member.form.element(), 1, |_, stamp| self.stamp = Some(stamp))?;
        }
        self.stamp.ok_or(ConvertError::Empty)
    }

    fn metadata(&mut self) -> &Metadata {
        self.metadata.get_or_insert_with(|| self.member.target.channel.metadata())
    }
}

fn characters(values: Values<'_>, out: &mut Writer<'_>) {
    values.for_each_bytes(|bytes| _ = out.text(bytes.split(|&byte| byte == 0).next().unwrap_or_default()));
}

fn limit(number: f64, field_type: FieldType, out: &mut Writer<'_>) {
    match field_type {
        FieldType::Double => out.u64(number.to_bits()),
        FieldType::Float => out.u32((number as f32).to_bits()),
        FieldType::Int64 => out.u64(i64::from_f64(number).cast_unsigned()),
        FieldType::UInt64 => out.u64(u64::from_f64(number)),
        FieldType::Long => out.u32(i32::from_f64(number).cast_unsigned()),
        FieldType::ULong => out.u32(u32::from_f64(number)),
        FieldType::Short | FieldType::UShort | FieldType::Enum => out.u16(u16::from_f64(number)),
        FieldType::Char | FieldType::UChar | FieldType::String => out.u8(u8::from_f64(number)),
    };
}

/// pvAccess's coarser status: whether an alarm comes from the device, the driver, the record or the database.
fn origin(status: Status) -> u32 {
    match status.name() {
        "NO_ALARM" => 0,
        "COMM" | "TIMEOUT" | "UDF" => 2,
        "CALC" | "SCAN" | "LINK" | "SOFT" | "BAD_SUB" => 3,
        "DISABLE" | "SIMM" | "READ_ACCESS" | "WRITE_ACCESS" => 4,
        _ => 1,
    }
}
