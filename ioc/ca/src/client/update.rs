//! A value from a server, in the database's terms.

use rtioc_db::{Metadata, OwnedValues, Range, Severity, ShortText, Stamp, Status, TimeStamp};

use crate::dbr::{self, Alarm, Limits, Properties, States, Value};
use crate::wire;

/// The answer to a get, or an event. What its DBR type does not carry is empty.
#[derive(Clone, Debug)]
pub struct Update {
    /// The elements.
    pub values: OwnedValues,
    /// The alarm and the time.
    pub stamp: Stamp,
    /// Units, precision and limits.
    pub metadata: Option<Metadata>,
    /// The names of an enum's states.
    pub states: Vec<ShortText>,
}

impl Update {
    pub(super) fn decode(value: Value<'_>) -> Self {
        let (alarm, time) = (Alarm::decode(value).unwrap_or_default(), dbr::Stamp::decode(value).unwrap_or_default());
        let range = |Limits { low, high }| Range { low, high };
        Self {
            values: wire::decode(value),
            stamp: Stamp {
                // An alarm that we do not know must not pass for none.
                status: Status::from_index(alarm.status).unwrap_or(Status::Link),
                severity: Severity::from_index(alarm.severity).unwrap_or(Severity::Invalid),
                time: TimeStamp::new(time.seconds, time.nanoseconds),
                version: 0,
            },
            metadata: Properties::decode(value).map(|properties| Metadata {
                units: ShortText::new(properties.units),
                precision: properties.precision,
                display: range(properties.display),
                control: range(properties.control),
                warning: range(properties.warning),
                alarm: range(properties.alarm),
            }),
            states: States::decode(value).into_iter().flatten().map(ShortText::new).collect(),
        }
    }
}
