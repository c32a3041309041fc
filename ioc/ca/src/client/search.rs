//! When to search for which names.
//!
//! A name is asked for eagerly at first, at doubling intervals. Then it joins the patient ones, which take turns in
//! one datagram every two seconds however many they are. When one of those is found, a server has come back, and all
//! are asked for again at once. So no repeater is needed to hear the beacons.

use std::collections::{BTreeSet, HashMap};
use std::time::Duration;

use super::{Channel, ChannelId};
use crate::codec::{MINOR_VERSION, Request, Version};
use crate::shared::net::DATAGRAM_BYTES;

const FIRST_GAP_NS: u64 = 32_000_000;
const EAGER_ATTEMPTS: u32 = 7;
const PATIENT_GAP_NS: u64 = 2_000_000_000;
/// Bursts are small enough for a server's socket buffer.
const BURST_DATAGRAMS: usize = 8;
const BURST_GAP_NS: u64 = 5_000_000;
const HEADER_BYTES: usize = 16;

pub struct Searches {
    eager: BTreeSet<(u64, ChannelId)>,
    /// The times in `eager`.
    due: HashMap<ChannelId, u64>,
    patient: BTreeSet<ChannelId>,
    /// The first patient name that has not had its turn.
    cursor: ChannelId,
    patient_due: u64,
    next_burst: u64,
    longest_lap_ns: u64,
}

impl Searches {
    pub fn new(longest_lap: Duration) -> Self {
        let (eager, due, patient) = Default::default();
        let longest_lap_ns = longest_lap.as_nanos() as u64;
        Self { eager, due, patient, cursor: ChannelId(0), patient_due: 0, next_burst: 0, longest_lap_ns }
    }

    /// Schedules a name that has been asked for `attempts` times.
    pub fn add(&mut self, id: ChannelId, attempts: u32, now: u64) {
        if attempts >= EAGER_ATTEMPTS {
            self.patient.insert(id);
            return;
        }
        let due = now + attempts.checked_sub(1).map_or(0, |doublings| FIRST_GAP_NS << doublings);
        self.eager.insert((due, id));
        self.due.insert(id, due);
    }

    pub fn remove(&mut self, id: ChannelId) {
        self.patient.remove(&id);
        if let Some(due) = self.due.remove(&id) {
            self.eager.remove(&(due, id));
        }
    }

    /// Hears that a channel has connected.
    pub fn found_after(&mut self, attempts: u32, now: u64) {
        if attempts > EAGER_ATTEMPTS && self.eager.is_empty() {
            std::mem::take(&mut self.patient).into_iter().for_each(|id| self.add(id, 0, now));
        }
    }

    pub fn deadline(&self) -> Option<u64> {
        let patient = (!self.patient.is_empty()).then_some(self.patient_due);
        Some(self.eager.first().map(|&(due, _)| due).into_iter().chain(patient).min()?.max(self.next_burst))
    }

    /// Hands over one burst: each datagram, and its searches alone for a circuit.
    pub fn send(&mut self, now: u64, channels: &mut HashMap<ChannelId, Channel>, mut send: impl FnMut(&[u8], &[u8])) {
        self.next_burst = now + BURST_GAP_NS;
        let mut send = |datagram: Datagram| {
            if datagram.0.len() > HEADER_BYTES {
                send(&datagram.0, &datagram.0[HEADER_BYTES..]);
            }
        };
        for _ in 0..BURST_DATAGRAMS {
            let mut datagram = Datagram::new();
            while let Some(&(_, id)) = self.eager.first().filter(|&&(due, _)| due <= now)
                && let Some(attempts) = datagram.add(id, channels)
            {
                self.remove(id);
                self.add(id, attempts, now);
            }
            send(datagram);
        }
        if now >= self.patient_due && !self.patient.is_empty() {
            let (mut datagram, mut asked) = (Datagram::new(), 0);
            for &id in self.patient.range(self.cursor..).chain(self.patient.range(..self.cursor)) {
                self.cursor = id;
                if datagram.add(id, channels).is_none() {
                    break;
                }
                asked += 1;
            }
            self.patient_due = now + PATIENT_GAP_NS.min(self.longest_lap_ns / self.patient.len() as u64 * asked);
            send(datagram);
        }
    }
}

struct Datagram(Vec<u8>);

impl Datagram {
    fn new() -> Self {
        let mut bytes = Vec::new();
        Request::Version(Version { minor: MINOR_VERSION, priority: 0, sequence: 0 }).encode(&mut bytes);
        Self(bytes)
    }

    /// Adds a search if there is room, and returns how many the channel has now had.
    fn add(&mut self, id: ChannelId, channels: &mut HashMap<ChannelId, Channel>) -> Option<u32> {
        let channel = channels.get_mut(&id)?;
        let bytes = HEADER_BYTES + (channel.name.len() + 1).next_multiple_of(8);
        (self.0.len() + bytes <= DATAGRAM_BYTES).then(|| {
            Request::Search { name: &channel.name, cid: id.0, minor: MINOR_VERSION, reply_if_missing: false }
                .encode(&mut self.0);
            channel.attempts = channel.attempts.saturating_add(1);
            channel.attempts
        })
    }
}
