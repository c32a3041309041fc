//! The callback threads, and `scanOnce`. A record or a source has one place in each queue, so none can overflow.

use std::sync::atomic::{AtomicU32, Ordering};

use rtioc_rt::atomic_ref::AtomicRef;
use rtioc_rt::doorbell::Doorbell;
use rtioc_rt::pending::PendingQueue;
use rtioc_rt::pulse::Pulse;

use super::sources::{InterruptSource, MAX_EVENTS};
use super::timers::{Purpose, TimerHeap, Timers};
use crate::database::Database;
use crate::flight::{Recorder, WakeUp};
use crate::menus::Priority;
use crate::process::{Cycle, Pass};
use crate::record::Record;

pub(super) const PRIORITIES: [Priority; 3] = [Priority::Low, Priority::Medium, Priority::High];

const NAMES: [&str; 4] = ["cbLow", "cbMedium", "cbHigh", "scanOnce"];

/// The bits of a record's `due`.
const RESUME: u8 = 1;
const TIMER: u8 = 2;
/// The bits from this one up count completions.
const COMPLETION: u8 = 4;

pub(crate) struct Callbacks {
    /// One for each PRIO. Their items are the records, and then the sources.
    lanes: [Lane; 3],
    once: Lane,
    timers: Timers,
    first_source: u32,
    sources: Box<[AtomicRef<InterruptSource>]>,
    source_count: AtomicU32,
}

struct Lane {
    queue: PendingQueue,
    bell: Doorbell,
    /// A supervisor sets it, and the thread settles it each time round.
    pulse: Pulse,
}

impl Lane {
    fn new(items: u32) -> Self {
        Self { queue: PendingQueue::new(items), bell: Doorbell::new(), pulse: Pulse::default() }
    }

    fn push(&self, item: u32) {
        self.queue.push(item);
        self.bell.ring();
    }
}

impl Callbacks {
    /// `devices` is how many records have device support; each may bring an interrupt of its own.
    pub fn new(records: u32, devices: u32) -> Self {
        let sources = devices + MAX_EVENTS as u32;
        Self {
            lanes: PRIORITIES.map(|_| Lane::new(records + sources)),
            once: Lane::new(records),
            timers: Timers::new(records),
            first_source: records,
            sources: (0..sources).map(|_| AtomicRef::default()).collect(),
            source_count: AtomicU32::new(0),
        }
    }

    pub fn resume_after(&self, db: &Database, record: &Record, seconds: f64) {
        if seconds > 0.0 {
            self.arm(db, record, seconds, Purpose::Resume);
        } else {
            self.request(record, RESUME);
        }
    }

    pub fn start_timer(&self, db: &Database, record: &Record, seconds: f64) {
        self.arm(db, record, seconds, Purpose::Notify);
    }

    pub fn cancel_timer(&self, record: &Record) {
        self.timers.disarm(record.id);
    }

    pub(super) fn add_source(&self, source: &'static InterruptSource) -> u32 {
        let number = self.source_count.fetch_add(1, Ordering::Relaxed);
        self.sources[number as usize].set(Some(source));
        number
    }

    pub(super) fn sources(&self) -> impl Iterator<Item = &'static InterruptSource> {
        self.sources.iter().map_while(AtomicRef::get)
    }

    pub(super) fn request_source(&self, number: u32, priority: Priority) {
        self.lanes[priority as usize].push(self.first_source + number);
    }

    fn arm(&self, db: &Database, record: &Record, seconds: f64, purpose: Purpose) {
        self.timers.arm(record.id, db.clock().monotonic_ns(), seconds, purpose);
        self.lanes[Priority::High as usize].bell.ring();
    }

    fn request(&self, record: &Record, job: u8) {
        record.due.fetch_or(job, Ordering::Release);
        self.lanes[record.prio.get() as usize].push(record.id);
    }
}

impl Database {
    /// Has the thread of the record's PRIO finish a processing that its device left pending. Never allocates or waits.
    pub fn complete(&self, record: &Record) {
        let count = |due: u8| Some(due.checked_add(COMPLETION).unwrap_or(due) | RESUME);
        let _always_counted = record.due.fetch_update(Ordering::Release, Ordering::Relaxed, count);
        self.callbacks.lanes[record.prio.get() as usize].push(record.id);
    }

    /// The threads whose work is overdue by more than `patience_ns`. A callback thread has no deadlines, so each call
    /// asks it for a sign of life, which a later call misses.
    pub fn stalled_threads(&self, patience_ns: u64) -> Vec<&str> {
        let (now, callbacks) = (self.clock().monotonic_ns(), &self.callbacks);
        let lanes = callbacks.lanes.iter().chain([&callbacks.once]);
        for lane in lanes.clone().filter(|lane| lane.pulse.overdue(now).is_none()) {
            lane.pulse.owe(now);
            lane.bell.ring();
        }
        let scans = self.thread_stats().iter().map(|stats| (stats.name.as_str(), &stats.pulse));
        let pulses = scans.chain(NAMES.into_iter().zip(lanes.map(|lane| &lane.pulse)));
        pulses
            .filter(|(_, pulse)| pulse.overdue(now).is_some_and(|late| late > patience_ns))
            .map(|(name, _)| name)
            .collect()
    }

    /// Has `scanOnce` process the record. Requests that are still waiting merge. Never allocates or waits.
    pub fn process_soon(&self, record: &Record) {
        self.callbacks.once.push(record.id);
    }
}

pub(super) struct CallbackWorker {
    db: &'static Database,
    /// None for `scanOnce`.
    priority: Option<Priority>,
    /// `cbHigh` keeps time for all, and passes what is due to the others.
    heap: Option<TimerHeap>,
    recorder: &'static Recorder,
}

impl CallbackWorker {
    pub fn all(db: &'static Database) -> Vec<Self> {
        let heap = |priority| (priority == Some(Priority::High)).then(|| TimerHeap::new(db.by_id.len()));
        PRIORITIES
            .map(Some)
            .into_iter()
            .rev()
            .chain([None])
            .map(|priority| Self { db, priority, heap: heap(priority), recorder: db.add_recorder(name(priority)) })
            .collect()
    }

    pub fn priority(&self) -> Option<Priority> {
        self.priority
    }

    pub fn name(&self) -> &'static str {
        name(self.priority)
    }

    pub fn run(mut self) {
        loop {
            self.step();
            self.lane().pulse.settle();
            self.lane().bell.wait(self.heap.as_ref().and_then(TimerHeap::next_deadline));
        }
    }

    /// Does what is queued or due, and says whether there was anything.
    pub fn step(&mut self) -> bool {
        let (db, callbacks) = (self.db, &self.db.callbacks);
        let expire = |id: u32| callbacks.request(db.by_id[id as usize], TIMER);
        let any_timers =
            self.heap.as_mut().is_some_and(|heap| heap.step(&callbacks.timers, db.clock().monotonic_ns(), expire));
        let mut pass = Pass::recorded(db, self.recorder, || WakeUp::unawaited(db.clock().monotonic_ns()));
        let any_jobs =
            self.lane().queue.drain(|item| match (self.priority, item.checked_sub(callbacks.first_source)) {
                (None, _) => pass.locked(db.by_id[item as usize], Cycle::process),
                (Some(_), None) => pass.locked(db.by_id[item as usize], do_due_jobs),
                (Some(priority), Some(number)) => {
                    if let Some(source) = callbacks.sources[number as usize].get() {
                        source.pay(priority, &mut pass);
                    }
                }
            });
        pass.conclude(|| db.clock().monotonic_ns(), 0);
        any_timers || any_jobs
    }

    fn lane(&self) -> &'static Lane {
        let callbacks = &self.db.callbacks;
        self.priority.map_or(&callbacks.once, |priority| &callbacks.lanes[priority as usize])
    }
}

fn name(priority: Option<Priority>) -> &'static str {
    NAMES[priority.map_or(PRIORITIES.len(), |priority| priority as usize)]
}

/// Does what the record's timer and its device have asked for.
pub(crate) fn do_due_jobs(cycle: &mut Cycle) {
    let (db, record) = (cycle.db(), cycle.record());
    // Acquire pairs with the Release in `request` and in `complete`.
    let due = record.due.swap(0, Ordering::Acquire);
    let expired =
        (due & TIMER != 0).then(|| db.callbacks.timers.take_if_due(record.id, db.clock().monotonic_ns())).flatten();
    if due >= COMPLETION {
        record.body.on_completions(due / COMPLETION, cycle);
    }
    if due & RESUME != 0 || expired == Some(Purpose::Resume) {
        cycle.resume();
    }
    if expired == Some(Purpose::Notify) && record.body.on_timer(cycle) {
        cycle.process();
    }
}
