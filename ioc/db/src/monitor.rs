//! Monitors. A post costs the scan thread one ring entry for each [`Listener`] of the field, which is one per server
//! however many clients subscribe. A full ring loses intermediate values but never the last.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64, Ordering, fence};

use foldhash::HashMap;
use rtioc_rt::doorbell::PollDoorbell;
use rtioc_rt::ring::Ring;

use crate::channel::{Channel, Stamp};
use crate::database::Database;
use crate::record::Record;
use crate::states;
use crate::store::{Access, Cell, HOT};

/// The most listeners that a database can have.
pub(crate) const MAX_LISTENERS: usize = 32;

bitflags::bitflags! {
    /// The reasons for an event.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Events: u8 {
        /// The value changed by more than MDEL.
        const VALUE = 1;
        /// The value changed by more than ADEL.
        const LOG = 2;
        /// The alarm changed.
        const ALARM = 4;
        /// Units, limits or states changed.
        const PROPERTY = 8;
        /// The value changed.
        const CHANGE = 1 | 2;
    }
}

/// One post on one field. [`Channel::read_event`] gives its value.
#[derive(Clone, Copy, Debug)]
pub struct Event {
    /// Why it was posted.
    pub events: Events,
    /// The record's alarm and time then.
    pub stamp: Stamp,
    pub(crate) bits: u64,
    pub(crate) states: u8,
}

/// A listener's name for a field. They count up from zero.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct TapId(pub u32);

/// Receives the posts on the fields that it subscribes to, on one ordinary thread.
pub struct Listener {
    db: &'static Database,
    inbox: &'static Inbox,
    taps: Vec<Subscribed>,
    by_field: HashMap<(u32, u16), TapId>,
    /// Taps made while their record may have been processing, with its version then.
    unsettled: Vec<(TapId, u64)>,
}

/// A listener's side that real-time threads see.
pub(crate) struct Inbox {
    ring: Ring<4>,
    pub bell: Arc<PollDoorbell>,
    bit: u32,
    has_overflowed: AtomicBool,
    lost: AtomicU64,
}

/// One listener's interest in one field. A record's taps form a list that only grows, so posting needs no lock.
pub(crate) struct Tap {
    pub address: usize,
    pub next: Option<&'static Tap>,
    cell: Cell<'static>,
    inbox: &'static Inbox,
    id: TapId,
    is_active: AtomicBool,
    /// The events that found the ring full.
    missed: AtomicU8,
}

struct Subscribed {
    tap: &'static Tap,
    record: &'static Record,
    count: usize,
    last_version: u64,
}

impl Listener {
    /// A listener with room for `capacity` undelivered events, whose `bell` rings once a scan has posted some.
    ///
    /// # Panics
    /// If the database has 32 listeners already.
    pub fn new(db: &'static Database, bell: Arc<PollDoorbell>, capacity: usize) -> Self {
        let inbox = db.add_inbox(|index| {
            let (has_overflowed, lost) = Default::default();
            Box::leak(Box::new(Inbox { ring: Ring::new(capacity), bell, bit: 1 << index, has_overflowed, lost }))
        });
        Self { db, inbox, taps: Vec::new(), by_field: HashMap::default(), unsettled: Vec::new() }
    }

    /// Starts to listen to a field, or counts one more subscriber. Read the first value *after* this.
    pub fn subscribe(&mut self, channel: Channel) -> TapId {
        let (record, fresh) = (channel.record, TapId(self.taps.len() as u32));
        let id = *self.by_field.entry((record.id, channel.index)).or_insert(fresh);
        if id == fresh {
            let cell = record.cell(channel.index, Access::Keep);
            let _one_at_a_time = self.db.lock_taps();
            let (is_active, missed) = Default::default();
            let (address, next, inbox) = (cell.address(), record.taps.get(), self.inbox);
            let tap = HOT.keep(Tap { address, next, cell, inbox, id, is_active, missed });
            record.taps.set(Some(tap));
            self.taps.push(Subscribed { tap, record, count: 0, last_version: 0 });
        }
        let subscribed = &mut self.taps[id.0 as usize];
        subscribed.count += 1;
        if subscribed.count == 1 {
            subscribed.tap.is_active.store(true, Ordering::Relaxed);
            // Pairs with taking the lock set: whoever takes it later sees the tap. A present owner may not, and to
            // spare every scan a fence of its own, we look at the record again when that owner is done.
            fence(Ordering::SeqCst);
            if record.leader().lock.is_locked() {
                self.unsettled.push((id, record.published.read().version));
            }
        }
        id
    }

    /// Counts one subscriber less. Events that are already queued may still arrive.
    pub fn unsubscribe(&mut self, id: TapId) {
        let subscribed = &mut self.taps[id.0 as usize];
        subscribed.count -= 1;
        subscribed.tap.is_active.store(subscribed.count > 0, Ordering::Relaxed);
    }

    /// Hands over the events that are queued, oldest first; and then the present value of each field that lost some.
    pub fn drain(&mut self, mut deliver: impl FnMut(TapId, &Event)) {
        let has_overflowed = self.inbox.has_overflowed.swap(false, Ordering::Acquire);
        let is_free = |(id, _): &mut (TapId, u64)| !self.taps[id.0 as usize].record.leader().lock.is_locked();
        let settled: Vec<_> = self.unsettled.extract_if(.., is_free).collect();
        for _ in 0..self.inbox.ring.backlog() {
            let Some([head, bits, time, version]) = self.inbox.ring.pop() else {
                // A producer was preempted in mid-push, with older values behind it: catch up later.
                self.inbox.has_overflowed.fetch_or(has_overflowed, Ordering::Relaxed);
                self.unsettled.extend(settled);
                return;
            };
            let (id, events) = (TapId((head >> 32) as u32), Events::from_bits_retain((head >> 16) as u8));
            self.taps[id.0 as usize].last_version = version;
            deliver(
                id,
                &Event { events, stamp: Stamp::unpack(head as u16, time, version), bits, states: (head >> 24) as u8 },
            );
        }
        for (id, version_then) in settled {
            let subscribed = &self.taps[id.0 as usize];
            let event = subscribed.present(Events::CHANGE | Events::ALARM);
            if event.stamp.version != version_then && subscribed.last_version <= version_then {
                deliver(id, &event);
            }
        }
        for subscribed in self.taps.iter().take_while(|_| has_overflowed) {
            // Acquire pairs with the Release in `Tap::post`.
            let missed = Events::from_bits_retain(subscribed.tap.missed.swap(0, Ordering::Acquire));
            if !missed.is_empty() {
                deliver(subscribed.tap.id, &subscribed.present(missed));
            }
        }
    }

    /// Whether [`drain`](Self::drain) should be called again within a millisecond or so, even if the bell is silent.
    pub fn has_backlog(&self) -> bool {
        !self.unsettled.is_empty() || self.inbox.ring.backlog() > 0 || self.inbox.has_overflowed.load(Ordering::Relaxed)
    }

    /// How many intermediate values were lost to a full ring.
    pub fn lost(&self) -> u64 {
        self.inbox.lost.load(Ordering::Relaxed)
    }
}

impl Subscribed {
    fn present(&self, events: Events) -> Event {
        let unit = self.record.published.read();
        let value = self.record.cell(self.record.kind().value, Access::Read);
        let bits = if value.address() == self.tap.address { unit.words[0] } else { self.tap.bits() };
        Event { events, stamp: Stamp::unpack(unit.tag, unit.words[1], unit.version), bits, states: states::sample() }
    }
}

impl Tap {
    /// Queues an event, and returns the bit of the listener to wake, if any. Never allocates or waits.
    pub fn post(&self, record: &Record, events: Events) -> u32 {
        if !self.is_active.load(Ordering::Relaxed) {
            return 0;
        }
        let causes = u64::from(states::sample()) << 8 | u64::from(events.bits());
        let head = u64::from(self.id.0) << 32 | causes << 16 | u64::from(record.alarm_tag());
        let entry = [head, self.bits(), record.time.get(), record.published.read().version];
        // Once one is missed, later ones must not overtake the catching up.
        if self.missed.load(Ordering::Relaxed) != 0 || self.inbox.ring.push(entry).is_err() {
            self.missed.fetch_or(events.bits(), Ordering::Release);
            self.inbox.lost.fetch_add(1, Ordering::Relaxed);
            // Pairs with the Acquire in `drain`.
            self.inbox.has_overflowed.store(true, Ordering::Release);
        }
        self.inbox.bit
    }

    fn bits(&self) -> u64 {
        if let Cell::Number(atom) = self.cell { atom.bits() } else { 0 }
    }
}
