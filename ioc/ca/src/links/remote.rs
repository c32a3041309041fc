//! Links to other IOCs: what the client's notices mean for them.

use std::sync::Arc;

use rtioc_db::OwnedValues;

use super::worker::Worker;
use crate::client::{ChannelId, Connection, Notice, Tag, Update};
use crate::codec::{EventMask, Status};
use crate::dbr::{DbrType, Family, Kind};
use crate::wire;

const VALUE: Tag = 0;
const PROPERTIES: Tag = 1;
const SPELLING: Tag = 2;
/// The most names of states that the protocol carries. A menu may have more.
const NAMED_STATES: usize = 16;

impl Worker {
    pub fn hear(&mut self, id: ChannelId, notice: Notice) {
        let Some(&key) = self.by_channel.get(&id) else { return };
        let link = self.entries[key].link.clone();
        match notice {
            Notice::Connected(Connection { kind, capacity, access, .. }) => {
                if link.follows(capacity as usize) {
                    if kind != Kind::String {
                        self.client.read(
                            id,
                            PROPERTIES,
                            DbrType::new(Family::Control, kind),
                            Some(EventMask::PROPERTY),
                        );
                    }
                    let mask = EventMask::VALUE | EventMask::ALARM;
                    self.client.read(id, VALUE, DbrType::new(Family::Time, kind), Some(mask));
                }
                self.connect(key, (wire::field_type(kind), capacity as usize), access.write);
            }
            Notice::Rights(access) => {
                link.change(|view| view.may_write = access.write);
                if !access.read {
                    self.set_value(key, None);
                }
            }
            Notice::Disconnected => self.disconnect(key),
            Notice::Value(VALUE, Ok(update)) => self.set_value(key, Some((update.values, update.stamp))),
            Notice::Value(VALUE, Err(status)) => {
                if link.direction() == rtioc_db::Direction::In {
                    self.complain(&link, &status.to_string());
                }
                self.set_value(key, None);
            }
            Notice::Value(PROPERTIES, Ok(update)) => {
                let Update { metadata, states, .. } = *update;
                if states.len() == NAMED_STATES && link.view().spelled.is_none() {
                    link.change(|view| view.spelled = Some(Arc::default()));
                    self.client.read(id, SPELLING, DbrType::STRING, Some(EventMask::VALUE));
                }
                link.change(|view| (view.metadata, view.states) = (metadata.map(Arc::new), states.into()));
            }
            Notice::Value(SPELLING, Ok(update)) => {
                let OwnedValues::String(names) = update.values else { return };
                link.change(|view| view.spelled = names.first().copied().map(Arc::new));
                if names.first().is_some_and(|name| !link.view().states.contains(name)) {
                    self.changed(key);
                }
            }
            Notice::Value(..) => {}
            Notice::PutDone(status) => {
                if status != Status::NORMAL {
                    self.complain(&link, &status.to_string());
                }
                self.complete(key, status != Status::NORMAL);
            }
            Notice::PutFailed(status, text) => self.complain(&link, &format!("{status}: {text}")),
            Notice::CircuitFailed(cause) => self.complaints.warn(format_args!("links have lost the server at {cause}")),
        }
    }
}
