//! The running database.

use std::io;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, MutexGuard};

use rtioc_rt::atomic_ref::AtomicRef;
use rtioc_rt::clock::Clock;
use rtioc_rt::poison::lock;

use crate::breakpoints::Table;
use crate::channel::Channel;
use crate::flight::Flight;
use crate::link::{Link, LinkProvider};
use crate::load::{Catalogue, Menus};
use crate::lock_sets::LockSets;
use crate::log::Log;
use crate::menus::Pini;
use crate::monitor::{Inbox, MAX_LISTENERS};
use crate::puts::Puts;
use crate::record::Record;
use crate::scan::{Callbacks, Period, ScanLists, Stepper, ThreadStats, Wakes};
use crate::store::Field;

/// The most memory for one array, with the three buffers that it takes.
const MAX_ARRAY_BYTES: usize = 3 << 30;

/// An IOC's records, from iocInit until the process ends.
pub struct Database {
    clock: Clock,
    is_running: AtomicBool,
    /// When it last began to scan, on the monotonic clock.
    pub(crate) running_since_ns: Field<u64>,
    pub(crate) flight: Flight,
    inboxes: [AtomicRef<Inbox>; MAX_LISTENERS],
    /// Deleted records keep their places here.
    pub(crate) by_id: &'static [&'static Record],
    in_order: Vec<&'static Record>,
    catalogue: Catalogue,
    pub(crate) menus: Menus,
    /// By the index of their choice in `menuConvert`.
    tables: Vec<Option<Arc<Table>>>,
    pub(crate) link_provider: Option<Arc<dyn LinkProvider>>,
    pub(crate) periods: Vec<Period>,
    thread_stats: Vec<ThreadStats>,
    pub(crate) scans: ScanLists,
    pub(crate) callbacks: Callbacks,
    pub(crate) puts: Puts,
    pub(crate) lock_sets: Mutex<LockSets>,
    pub(crate) log: Log,
    pub(crate) ignores_devices: bool,
    state: Mutex<RunState>,
    listening: Mutex<()>,
    array_bytes_left: AtomicUsize,
}

/// Where a database is in its life.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RunState {
    /// Its records are initialised, and it has no threads.
    Built,
    /// It has its threads and has done PINI, but scans nothing.
    Paused,
    /// It scans.
    Running,
}

/// What a builder has gathered.
pub(crate) struct Contents {
    pub catalogue: Catalogue,
    pub menus: Menus,
    pub tables: Vec<Option<Arc<Table>>>,
    pub link_provider: Option<Arc<dyn LinkProvider>>,
    pub periods: (Vec<Period>, Vec<ThreadStats>),
    pub devices: u32,
    pub ignores_devices: bool,
}

impl Database {
    pub(crate) fn new(contents: Contents, clock: Clock) -> &'static Self {
        let Contents {
            mut catalogue,
            menus,
            tables,
            link_provider,
            periods: (periods, thread_stats),
            devices,
            ignores_devices,
        } = contents;
        let (in_order, by_id) = (catalogue.in_order(), catalogue.share_records());
        let count = by_id.len() as u32;
        Box::leak(Box::new(Self {
            clock,
            is_running: AtomicBool::new(false),
            running_since_ns: Field::default(),
            flight: Flight::default(),
            inboxes: Default::default(),
            by_id,
            in_order,
            catalogue,
            menus,
            tables,
            link_provider,
            periods,
            thread_stats,
            scans: ScanLists::new(count),
            callbacks: Callbacks::new(count, devices),
            puts: Puts::new(count),
            lock_sets: Mutex::default(),
            log: Log::new(),
            ignores_devices,
            state: Mutex::new(RunState::Built),
            listening: Mutex::default(),
            array_bytes_left: AtomicUsize::new(physical_memory()),
        }))
    }

    /// Starts the threads and processes the records whose PINI is YES. Nothing is scanned until [`run`](Self::run).
    pub fn start(&'static self) -> io::Result<()> {
        if self.advance(RunState::Built, RunState::Paused) {
            Stepper::new(self).spawn(self.priorities())?;
            self.process_initial(Pini::Yes);
        }
        Ok(())
    }

    /// Like [`start`](Self::start), but the caller does the threads' work.
    pub fn start_without_threads(&'static self) -> Stepper {
        if self.advance(RunState::Built, RunState::Paused) {
            self.process_initial(Pini::Yes);
        }
        Stepper::new(self)
    }

    /// Starts or resumes scanning. False unless it was paused.
    pub fn run(&'static self) -> bool {
        let was_paused = self.advance(RunState::Paused, RunState::Running);
        if was_paused {
            self.running_since_ns.set(self.clock.monotonic_ns());
            self.process_initial(Pini::Run);
            self.is_running.store(true, Ordering::Release);
            self.periods.iter().for_each(|period| period.bell.ring());
            self.process_initial(Pini::Running);
        }
        was_paused
    }

    /// Stops periods, events and interrupts from processing records. False unless it was running.
    pub fn pause(&'static self) -> bool {
        let was_running = self.advance(RunState::Running, RunState::Paused);
        if was_running {
            self.process_initial(Pini::Pause);
            self.is_running.store(false, Ordering::Release);
            self.process_initial(Pini::Paused);
        }
        was_running
    }

    /// Where it is in its life.
    pub fn state(&self) -> RunState {
        *lock(&self.state)
    }

    /// Whether it scans. Never waits.
    #[inline]
    pub fn is_running(&self) -> bool {
        self.is_running.load(Ordering::Acquire)
    }

    /// Its clock.
    #[inline]
    pub fn clock(&self) -> Clock {
        self.clock
    }

    /// The queue for messages from real-time threads.
    pub fn log(&self) -> &Log {
        &self.log
    }

    /// The measurements of the periodic threads, slowest first.
    pub fn thread_stats(&self) -> &[ThreadStats] {
        &self.thread_stats
    }

    /// Every record, in Base's order: by type, and then as loaded.
    pub fn records(&self) -> &[&'static Record] {
        &self.in_order
    }

    /// A number above every [`Record::id`].
    pub fn id_bound(&self) -> u32 {
        self.by_id.len() as u32
    }

    /// The record that has this name or alias.
    pub fn record(&self, name: &str) -> Option<&'static Record> {
        self.catalogue.find(name)
    }

    /// Every alias, with its record.
    pub fn aliases(&self) -> &[(&'static str, &'static Record)] {
        self.catalogue.aliases()
    }

    /// A record's info tags.
    pub fn info(&self, record: &Record) -> &[(String, String)] {
        self.catalogue.info(record)
    }

    /// The field that `record[.[FIELD][$]]` names.
    pub fn channel(&'static self, name: &str) -> Option<Channel> {
        let (record, field) = name.split_once('.').unwrap_or((name, ""));
        self.channel_of(self.record(record)?, field)
    }

    /// The field of `record` that `[FIELD][$]` names.
    pub fn channel_of(&'static self, record: &'static Record, field: &str) -> Option<Channel> {
        let name = field.strip_suffix('$').unwrap_or(field);
        let index = if name.is_empty() { record.kind().value } else { record.kind().find(name)? };
        let channel = Channel::new(self, record, index, false);
        if name.len() < field.len() { channel.characters() } else { Some(channel) }
    }

    /// A record's links that have, or have had, any text.
    pub fn links_of(&'static self, record: &'static Record) -> Vec<(Channel, &'static Link)> {
        record.links().map(|(index, link)| (Channel::new(self, record, index, false), link)).collect()
    }

    /// The records that share a lock set with `record`, itself among them, as loaded.
    pub fn lock_set(&self, record: &Record) -> Vec<&'static Record> {
        let mut ids: Vec<_> = lock(&self.lock_sets).members(record.id).collect();
        ids.sort_unstable();
        ids.into_iter().map(|id| self.by_id[id as usize]).collect()
    }

    /// The lock sets that hold any of `records`, each once.
    pub fn lock_sets_of(&self, records: &[&'static Record]) -> Vec<Vec<&'static Record>> {
        let mut is_listed = vec![false; self.by_id.len()];
        let mut sets = Vec::new();
        for record in records {
            if !is_listed[record.id as usize] {
                let members = self.lock_set(record);
                members.iter().for_each(|member| is_listed[member.id as usize] = true);
                sets.push(members);
            }
        }
        sets
    }

    /// The breakpoint table of a LINR choice.
    pub(crate) fn table(&self, choice: u16) -> Option<&Table> {
        self.tables.get(usize::from(choice))?.as_deref()
    }

    /// Wakes the threads that a scan has given work. A system call only for those that sleep.
    #[inline]
    pub(crate) fn wake(&self, wakes: Wakes) {
        let mut listeners = wakes.listeners;
        while listeners != 0 {
            self.inboxes[listeners.trailing_zeros() as usize].get().inspect(|inbox| inbox.bell.ring());
            listeners &= listeners - 1;
        }
        if wakes.put_worker {
            self.puts.bell.ring();
        }
    }

    pub(crate) fn add_inbox(&self, make: impl FnOnce(usize) -> &'static Inbox) -> &'static Inbox {
        let _one_at_a_time = self.lock_taps();
        let index = self.inboxes.iter().position(|inbox| inbox.get().is_none()).expect("a listener's place is free");
        self.inboxes[index].get_or_set(|| make(index))
    }

    pub(crate) fn lock_taps(&self) -> MutexGuard<'_, ()> {
        lock(&self.listening)
    }

    /// Counts an array against the machine's memory, all of which it would take once locked.
    pub(crate) fn claim_memory(&self, bytes: usize) -> Result<(), String> {
        if bytes > MAX_ARRAY_BYTES {
            return Err(format!(
                "the array would take {} MiB, and the limit is {} MiB",
                (bytes / 3) >> 20,
                (MAX_ARRAY_BYTES / 3) >> 20
            ));
        }
        let claimed =
            self.array_bytes_left.fetch_update(Ordering::Relaxed, Ordering::Relaxed, |left| left.checked_sub(bytes));
        claimed
            .map(drop)
            .map_err(|_| "with this array, the database's arrays need more memory than the machine has".into())
    }

    fn advance(&self, from: RunState, to: RunState) -> bool {
        let mut state = lock(&self.state);
        (*state == from).then(|| *state = to).is_some()
    }

    fn process_initial(&'static self, moment: Pini) {
        let notes = |record: &Record| record.notes.or_defaults();
        let mut due: Vec<_> = self.in_order.iter().filter(|record| notes(record).pini.get() == moment).collect();
        due.sort_by_key(|record| notes(record).phas.get());
        due.into_iter().for_each(|record| self.process(record));
    }
}

fn physical_memory() -> usize {
    let report = std::fs::read_to_string("/proc/meminfo").unwrap_or_default();
    let kibibytes =
        report.strip_prefix("MemTotal:").and_then(|rest| rest.split_whitespace().next()?.parse::<usize>().ok());
    kibibytes.map_or(usize::MAX, |kibibytes| kibibytes.saturating_mul(1024))
}
