//! Scan lists. A scan thread walks a plain array; an ordinary thread makes the next one when a record moves.
//!
//! A record that has left a list is skipped at once. One that joins is there when a client's put is acknowledged; if
//! a link moved it, a moment after that link's scan.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, MutexGuard};
use std::time::Duration;

use rtioc_rt::pending::PendingQueue;
use rtioc_rt::poison::lock;
use rtioc_rt::triple_buffer::{AllHeld, TripleBuffer};

use super::sources::{EventTable, InterruptSource};
use crate::database::Database;
use crate::log::Notice;
use crate::menus::{Priority, scan};
use crate::process::Pass;
use crate::record::Record;
use crate::store::address_of;

/// The records of one period, or of one event or interrupt and one PRIO, in PHAS order.
pub(crate) struct ScanList {
    scan: u16,
    records: TripleBuffer<Vec<&'static Record>>,
    has_records: AtomicBool,
    /// The same records with their PHAS, for the thread that edits.
    members: Mutex<Vec<(i16, &'static Record)>>,
}

/// One scan list, for the operator.
pub struct ScanReport {
    /// The period, the event's name or the interrupt's.
    pub name: String,
    /// The PRIO of an event's or an interrupt's list.
    pub priority: Option<Priority>,
    /// How many deadlines a period has skipped.
    pub overruns: u64,
    /// The records, in order.
    pub records: Vec<&'static Record>,
}

/// Which record is in which list.
pub(crate) struct ScanLists {
    pub(super) events: EventTable,
    moved: PendingQueue,
    /// By record id. Its lock makes its owner the one thread that edits lists.
    homes: Mutex<Vec<Option<&'static ScanList>>>,
}

impl ScanList {
    pub fn new(scan: u16) -> Self {
        Self {
            scan,
            records: TripleBuffer::new(Vec::new),
            has_records: AtomicBool::new(false),
            members: Mutex::default(),
        }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        !self.has_records.load(Ordering::Relaxed)
    }

    #[inline]
    pub fn process(&self, pass: &mut Pass) {
        let records = self.records.shown();
        for (index, &record) in records.iter().enumerate() {
            if let Some(&[from, to]) = records.get(index + LOOK_AHEAD..index + LOOK_AHEAD + 2) {
                prefetch_between(from, to);
            }
            pass.locked(record, |cycle| {
                if record.scan.get() == self.scan {
                    cycle.process();
                }
            });
        }
    }

    pub(super) fn report(&self, name: String, priority: Option<Priority>, overruns: u64) -> ScanReport {
        ScanReport { name, priority, overruns, records: self.members().iter().map(|member| member.1).collect() }
    }

    fn members(&self) -> MutexGuard<'_, Vec<(i16, &'static Record)>> {
        lock(&self.members)
    }

    fn show_members(&self) {
        let mut members = self.members();
        members.sort_by_key(|member| member.0);
        members.shrink_to_fit();
        let copy = |records: &mut Vec<_>| {
            records.clear();
            records.extend(members.iter().map(|member| member.1));
            Ok(())
        };
        // Two threads may be walking older lists: an interrupt's own, and a callback's.
        while self.records.write(copy) == Err(AllHeld) {
            std::thread::sleep(Duration::from_millis(1));
        }
        self.records.show();
        self.has_records.store(!members.is_empty(), Ordering::Relaxed);
    }
}

/// How many records ahead of the scan memory is fetched.
const LOOK_AHEAD: usize = 2;

/// What lies between two records of a list is usually the first one's parts and the records that it processes.
#[inline]
fn prefetch_between(from: &Record, to: &Record) {
    const LINE: usize = 64;
    const MOST: usize = 32 * LINE;
    let (start, distance) = (address_of(from), address_of(to).wrapping_sub(address_of(from)));
    let len = if distance <= MOST { distance } else { size_of::<Record>() };
    (start..start + len).step_by(LINE).for_each(rtioc_rt::memory::prefetch);
}

impl ScanLists {
    pub fn new(records: u32) -> Self {
        let homes = Mutex::new(vec![None; records as usize]);
        Self { events: EventTable::default(), moved: PendingQueue::new(records), homes }
    }

    /// Never allocates or waits.
    pub fn request_move(&self, record: &Record) {
        self.moved.push(record.id);
    }

    /// Moves the records that have asked, and says whether there were any.
    pub fn settle(&self, db: &'static Database) -> bool {
        let mut homes = lock(&self.homes);
        let mut edited: Vec<&'static ScanList> = Vec::new();
        let any = self.moved.drain(|id| {
            let record = db.by_id[id as usize];
            let home = self.home_of(db, record);
            if let Some(old) = std::mem::replace(&mut homes[id as usize], home) {
                old.members().retain(|member| member.1.id != id);
                edited.push(old);
            }
            if let Some(new) = home {
                new.members().push((record.notes.or_defaults().phas.get(), record));
                edited.push(new);
            }
        });
        edited.sort_unstable_by_key(|&list| address_of(list));
        edited.dedup_by_key(|list| address_of(*list));
        for list in edited {
            list.show_members();
            if let Some(position) = list.scan.checked_sub(scan::FIRST_PERIOD) {
                db.periods[usize::from(position)].bell.ring();
            }
        }
        any
    }

    fn home_of(&self, db: &'static Database, record: &'static Record) -> Option<&'static ScanList> {
        let serves_itself = record.body.follow_scan(db, record);
        let source: &'static InterruptSource = match record.scan.get() {
            scan::PASSIVE => return None,
            scan::INTERRUPT if serves_itself => return None,
            scan::EVENT => self.events.find_or_add(db, record)?,
            scan::INTERRUPT => record.device().and_then(|device| device.interrupt_source()).or_else(|| {
                Pass::new(db).locked(record, |_| record.scan.set(scan::PASSIVE));
                db.log.notice(record, Notice::NoInterrupt);
                None
            })?,
            period => return db.periods.get(usize::from(period - scan::FIRST_PERIOD)).map(|period| &period.list),
        };
        source.enrol(db);
        Some(source.list(record.prio.get()))
    }
}

impl Database {
    /// The periodic scan lists, slowest first.
    pub fn periodic_lists(&self) -> Vec<ScanReport> {
        let names = self.menus.named("menuScan").iter().skip(scan::FIRST_PERIOD.into());
        let lists = self.periods.iter().zip(self.thread_stats()).zip(names);
        lists.map(|((period, stats), name)| period.list.report(name.clone(), None, stats.overruns())).collect()
    }

    /// The lists of events that have records.
    pub fn event_lists(&self) -> Vec<ScanReport> {
        self.source_lists(scan::EVENT)
    }

    /// The lists of interrupts that have records.
    pub fn interrupt_lists(&self) -> Vec<ScanReport> {
        self.source_lists(scan::INTERRUPT)
    }

    fn source_lists(&self, scan: u16) -> Vec<ScanReport> {
        let lists =
            self.callbacks.sources().flat_map(|source| super::callbacks::PRIORITIES.map(|priority| (source, priority)));
        lists
            .filter(|&(source, priority)| source.list(priority).scan == scan && !source.list(priority).is_empty())
            .map(|(source, priority)| source.list(priority).report(source.name().into(), Some(priority), 0))
            .collect()
    }
}
