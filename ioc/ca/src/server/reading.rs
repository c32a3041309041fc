//! A field's value as a reply, written straight into a client's output.

use rtioc_db::{Channel, Event, FieldType, Range, ShortText, Stamp, Values};

use crate::codec::{Header, Status};
use crate::dbr::{self, Acknowledgement, Alarm, DbrType, Family, Kind, Limits, Properties, States};
use crate::shared::{Output, Spare};
use crate::target::Target;
use crate::wire;

/// What a get or a subscription asks for.
#[derive(Clone, Copy)]
pub struct Reading {
    /// The command of its replies.
    pub command: u16,
    pub id: u32,
    pub dbr_type: DbrType,
    /// Zero asks for as many elements as there are.
    pub count: u32,
}

impl Reading {
    /// Appends the value of `event`, or else the present one, and returns its version. `None` appends nothing.
    ///
    /// `first_word` is the status, except in the old form of a get.
    #[inline]
    pub fn answer(
        self,
        first_word: u32,
        target: &Target,
        event: Option<&Event>,
        output: &mut Output,
        spare: &mut Spare,
    ) -> Option<u64> {
        let (Self { dbr_type, .. }, channel) = (self, target.channel);
        let mut version = None;
        let mut append = |values: Values<'_>, stamp: Stamp| {
            let count = if self.count == 0 { values.len() as u32 } else { self.count };
            let out = output.room(dbr_type.size(count) as usize + 32, spare);
            if let Some(payload) = self.begin(first_word, count, out) {
                describe(channel, stamp, dbr_type, payload);
                wire::encode(values, &mut payload[dbr_type.value_offset()..]);
                version = Some(stamp.version);
            }
        };
        let max = if self.count == 0 { usize::MAX } else { self.count as usize };
        match dbr_type {
            DbrType::PUT_ACKT | DbrType::PUT_ACKS => return None,
            DbrType::CLASS_NAME => channel.sibling("RTYP")?.read(FieldType::String, 1, append).ok()?,
            _ => target.read(event, wire::reading_type(dbr_type, channel.field_type()), max, &mut append).ok()?,
        }
        version
    }

    /// Appends a reply that has a status and no meaningful value.
    pub fn refuse(self, status: Status, output: &mut Output) {
        self.begin(status.0, self.count, output.buffer());
    }

    #[inline]
    fn begin(self, first_word: u32, count: u32, out: &mut Vec<u8>) -> Option<&mut [u8]> {
        Header::new(self.command, first_word, self.id).begin(out, self.dbr_type, count)
    }
}

#[inline]
fn describe(channel: Channel, stamp: Stamp, dbr_type: DbrType, payload: &mut [u8]) {
    Alarm { status: stamp.status as u16, severity: stamp.severity as u16 }.encode(dbr_type, payload);
    match (dbr_type.family(), dbr_type.kind()) {
        (Family::Time, _) => {
            dbr::Stamp { seconds: stamp.time.seconds(), nanoseconds: stamp.time.nanoseconds() }
                .encode(dbr_type, payload);
        }
        _ if dbr_type == DbrType::STSACK_STRING => acknowledgement(channel).encode(dbr_type, payload),
        (Family::Plain | Family::Status, _) | (_, Kind::String) => {}
        (_, Kind::Enum) => States::encode(channel.states().iter().map(ShortText::as_bytes), dbr_type, payload),
        _ => describe_number(channel, dbr_type, payload),
    }
}

fn describe_number(channel: Channel, dbr_type: DbrType, payload: &mut [u8]) {
    let metadata = channel.metadata();
    let limits = |Range { low, high }| Limits { low, high };
    let properties = Properties {
        units: metadata.units.as_bytes(),
        precision: metadata.precision,
        display: limits(metadata.display),
        warning: limits(metadata.warning),
        alarm: limits(metadata.alarm),
        control: limits(metadata.control),
    };
    properties.encode(dbr_type, payload);
}

fn acknowledgement(channel: Channel) -> Acknowledgement {
    let only = |values: Values<'_>, _| if let Values::Enum(&[choice]) = values { choice } else { 0 };
    let choice = |name| channel.sibling(name).and_then(|field| field.read(FieldType::Enum, 1, only).ok()).unwrap_or(0);
    Acknowledgement { transient: choice("ACKT"), severity: choice("ACKS") }
}
