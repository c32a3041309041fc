//! Interrupts and events: things that happen, each with a scan list for every PRIO.

use std::hash::BuildHasher;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU32, Ordering};

use foldhash::fast::FixedState;
use rtioc_rt::atomic_ref::AtomicRef;
use rtioc_syntax::number;

use super::callbacks::PRIORITIES;
use super::lists::ScanList;
use crate::database::Database;
use crate::flight::{Recorder, WakeUp};
use crate::log::Notice;
use crate::menus::{Priority, scan};
use crate::process::Pass;
use crate::record::Record;
use crate::value::ShortText;

/// The most names of events.
pub(crate) const MAX_EVENTS: usize = 4096;

/// How many posts of one event may wait. Each is a scan of its own, since records may count them.
const MAX_WAITING_POSTS: u32 = 2000;

/// The records that one interrupt processes.
pub struct InterruptSource {
    name: String,
    lists: [ScanList; 3],
    /// The scans that each callback thread owes.
    owed: [AtomicU32; 3],
    most_owed: u32,
    /// Its database and its number there, from when its first record joins.
    enrolled: OnceLock<(&'static Database, u32)>,
}

impl InterruptSource {
    /// A source that lasts as long as the process. The name is for reports.
    pub fn new(name: impl Into<String>) -> &'static Self {
        Self::with_scan(name.into(), scan::INTERRUPT, 1)
    }

    /// Its name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Has the callback threads process its records. Requests that are still waiting merge. Never allocates or waits.
    pub fn request(&self) {
        PRIORITIES.into_iter().rev().for_each(|priority| self.request_at(priority));
    }

    /// The highest PRIO among its records.
    #[inline]
    pub fn highest_priority(&self) -> Option<Priority> {
        PRIORITIES.into_iter().rev().find(|&priority| !self.list(priority).is_empty())
    }

    fn with_scan(name: String, scan: u16, most_owed: u32) -> &'static Self {
        let lists = PRIORITIES.map(|_| ScanList::new(scan));
        Box::leak(Box::new(Self { name, lists, owed: Default::default(), most_owed, enrolled: OnceLock::new() }))
    }

    #[inline]
    pub(super) fn list(&self, priority: Priority) -> &ScanList {
        &self.lists[priority as usize]
    }

    pub(super) fn enrol(&'static self, db: &'static Database) {
        self.enrolled.get_or_init(|| (db, db.callbacks.add_source(self)));
    }

    /// Does the scans that the thread of `priority` owes.
    pub(super) fn pay(&self, priority: Priority, pass: &mut Pass) {
        (0..self.owed[priority as usize].swap(0, Ordering::Acquire)).for_each(|_| self.list(priority).process(pass));
    }

    #[inline]
    fn request_at(&self, priority: Priority) {
        if !self.list(priority).is_empty()
            && let Some(&(db, number)) = self.enrolled.get()
            && db.is_running()
        {
            let one_more = |owed: u32| Some((owed + 1).min(self.most_owed));
            // Release pairs with the Acquire in `pay`.
            let _always_counted =
                self.owed[priority as usize].fetch_update(Ordering::Release, Ordering::Relaxed, one_more);
            db.callbacks.request_source(number, priority);
        }
    }
}

/// Processes an interrupt's records on the thread that took the interrupt.
pub struct Scanner {
    db: &'static Database,
    source: &'static InterruptSource,
    priority: Priority,
    recorder: &'static Recorder,
}

impl Scanner {
    /// A scanner for a thread whose priority is [`Priorities::interrupt`](super::Priorities::interrupt) of `priority`.
    pub fn new(db: &'static Database, source: &'static InterruptSource, priority: Priority) -> Self {
        Self { db, source, priority, recorder: db.add_recorder(source.name()) }
    }

    /// Processes the records of the thread's PRIO in place, and calls `outputs_written`. Only then does it pass the
    /// others to their callback threads and wake the listeners. Never allocates.
    #[inline]
    pub fn scan<R>(&self, outputs_written: impl FnOnce() -> R) -> R {
        self.scan_after(|| WakeUp::unawaited(self.db.clock().monotonic_ns()), outputs_written)
    }

    /// Likewise. `wake_up` is called only if the flight recorder is on.
    #[inline]
    pub fn scan_after<R>(&self, wake_up: impl FnOnce() -> WakeUp, outputs_written: impl FnOnce() -> R) -> R {
        let mut pass = Pass::recorded(self.db, self.recorder, wake_up);
        if self.db.is_running() {
            self.source.list(self.priority).process(&mut pass);
        }
        let result = outputs_written();
        pass.conclude(|| self.db.clock().monotonic_ns(), 0);
        PRIORITIES
            .into_iter()
            .rev()
            .filter(|&other| other != self.priority)
            .for_each(|other| self.source.request_at(other));
        result
    }
}

/// The events by name. It never moves or shrinks, so a real-time thread can post to a name that it has just read.
pub(super) struct EventTable {
    slots: Box<[AtomicRef<InterruptSource>]>,
    count: AtomicU32,
}

impl Default for EventTable {
    fn default() -> Self {
        Self { slots: (0..2 * MAX_EVENTS).map(|_| AtomicRef::default()).collect(), count: AtomicU32::new(0) }
    }
}

impl EventTable {
    /// The event that `record` names. For the thread that edits scan lists.
    pub fn find_or_add(&self, db: &Database, record: &Record) -> Option<&'static InterruptSource> {
        let name = normal_name(record.notes.or_defaults().evnt.short().as_bytes())?;
        let slot = self.slot(&name);
        if slot.get().is_none() && self.count.load(Ordering::Relaxed) as usize == MAX_EVENTS {
            db.log.notice(record, Notice::TooManyEvents);
            return None;
        }
        Some(slot.get_or_set(|| {
            self.count.fetch_add(1, Ordering::Relaxed);
            InterruptSource::with_scan(name.to_string(), scan::EVENT, MAX_WAITING_POSTS)
        }))
    }

    /// The slot that has the name, or else the empty one where it belongs.
    fn slot(&self, name: &ShortText) -> &AtomicRef<InterruptSource> {
        let start = FixedState::default().hash_one(name.as_bytes()) as usize % self.slots.len();
        let mut probes = self.slots[start..].iter().chain(&self.slots[..start]);
        let is_home = |slot: &&AtomicRef<InterruptSource>| {
            slot.get().is_none_or(|event| event.name.as_bytes() == name.as_bytes())
        };
        probes.find(is_home).expect("the table is at most half full")
    }
}

/// Numbers below 256 name an event however they are spelled. Zero, and no name at all, name none.
fn normal_name(name: &[u8]) -> Option<ShortText> {
    match (name.trim_ascii(), number::parse_f64(name)) {
        ([], _) | (_, Ok(0.0..1.0)) => None,
        (_, Ok(number @ 1.0..256.0)) => Some(ShortText::format(format_args!("{}", number as u8))),
        (name, _) => Some(ShortText::format(format_args!("{}", name.escape_ascii()))),
    }
}

impl Database {
    /// Has the callback threads process the records whose EVNT is `name`. Never allocates or waits.
    pub fn post_event(&self, name: &[u8]) {
        if let Some(event) = normal_name(name).and_then(|name| self.scans.events.slot(&name).get()) {
            event.request();
        }
    }
}
