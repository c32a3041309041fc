//! Safe outputs: the values that outputs get when the IOC ends, or when their loop stops.

mod guard;
pub mod pvs;

use std::io;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Mutex, OnceLock};
use std::time::{Duration, Instant};

use rtioc_db::{Channel, Database, Delivery, InterruptSource, OwnedValues, Record, SafeOutput, SafePlanner, Snapshot};
use rtioc_rt::doorbell::Doorbell;
use rtioc_rt::ending;
use rtioc_rt::pi_mutex::PiLock;
use rtioc_rt::poison::lock;
use rtioc_rt::thread::{self, Policy};
use rtioc_syntax::Diagnostic;
use serde::{Deserialize, Serialize};

use self::guard::Guard;
use crate::console_log::say;

const VALUE: &str = SafePlanner::TAG;
const AFTER: &str = "safeAfter";
const LOOP: &str = "safeLoop";
const PERIOD: &str = "safePeriod";

/// The thread that ends the process.
pub const ENDING_THREAD: &str = "signals";

/// How long a lock set is waited for, before its owner counts as stalled.
const LOCK_TIMEOUT: Duration = Duration::from_millis(20);
/// How long the end of the process waits for slow devices.
const DEVICE_TIMEOUT: Duration = Duration::from_secs(5);
/// How often a value that is on its way is looked after.
const POLL: Duration = Duration::from_millis(1);

/// What the records on the routes held when the end began.
static SETTINGS: OnceLock<Vec<Snapshot>> = OnceLock::new();

/// The safe outputs of one IOC, which has none until iocInit.
pub struct Safety {
    all: OnceLock<Vec<Output>>,
    /// Room for [`SETTINGS`], made in advance as memory may have run out by then.
    snapshots: Mutex<Vec<Snapshot>>,
    /// Taken by whoever drives the outputs: the guarding thread, and then the one that ends the process.
    driving: PiLock,
    is_ending: AtomicBool,
    /// Wakes the guarding thread.
    bell: Doorbell,
    /// Requested when an output is held or released.
    changed: &'static InterruptSource,
}

/// An output that has a `safeValue` tag.
pub struct Output {
    pub safe: SafeOutput,
    pub guard: Option<Guard>,
    /// Worded in advance, as the guarding thread may not format.
    doubt: String,
}

/// Part of `iocctl`'s JSON, so its names are fixed.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct OutputRow {
    pub record: String,
    pub held: bool,
    /// Whether it is held, and its device has taken the value.
    pub delivered: bool,
}

impl Safety {
    pub fn new() -> &'static Self {
        Box::leak(Box::new(Self {
            all: OnceLock::new(),
            snapshots: Mutex::default(),
            driving: PiLock::new(),
            is_ending: AtomicBool::new(false),
            bell: Doorbell::new(),
            changed: InterruptSource::new("safe outputs"),
        }))
    }

    /// Takes on the outputs of a database whose devices are all set up. Returns warnings, or every error.
    pub fn adopt(&self, db: &'static Database) -> Result<Vec<Diagnostic>, Vec<Diagnostic>> {
        let outputs = find(db)?;
        let mut records: Vec<_> = outputs.iter().flat_map(|output| output.safe.records()).collect();
        records.sort_by_key(|record| record.id());
        records.dedup_by_key(|record| record.id());
        *lock(&self.snapshots) = records.into_iter().map(Snapshot::of).collect();
        let warn = |output: &Output| {
            let name = output.safe.record().name();
            Diagnostic::warning(format!(
                "the safe value of `{name}` must be processed, which may change or withhold it"
            ))
            .hint(format!("give the `{VALUE}` to the output that writes to the device"))
        };
        Ok(self.all.get_or_init(|| outputs).iter().filter(|output| output.safe.is_unconfirmable()).map(warn).collect())
    }

    pub fn outputs(&self) -> &[Output] {
        self.all.get().map_or(&[], Vec::as_slice)
    }

    /// Starts the thread that guards the loops, if there are any.
    pub fn start(&'static self, db: &'static Database) -> io::Result<()> {
        if self.outputs().is_empty() {
            return Ok(());
        }
        // A suspended process would leave its outputs as they are, with no loop behind them.
        ending::refuse_suspension()?;
        // Or a thread that spins could keep the end from its outputs.
        if thread::list().iter().any(|thread| thread.policy == Policy::Fifo) {
            schedule_ending_thread(Policy::Fifo, guard::priority(db));
        }
        guard::start(self, db)
    }

    /// Lets its loop drive `output` again. Never allocates or waits.
    pub fn release(&self, output: &Output) {
        if let Some(guard) = &output.guard {
            guard.ask_for_release();
            self.bell.ring();
        }
    }

    pub fn report(&self) -> Vec<OutputRow> {
        let row = |Output { safe, .. }: &Output| OutputRow {
            record: safe.record().name().to_owned(),
            held: safe.is_held(),
            delivered: safe.is_held() && safe.delivery() == Delivery::Done,
        };
        self.outputs().iter().map(row).collect()
    }

    /// For a process that ends before anything has been written: keeps it so.
    pub fn hold_all(&self) {
        self.outputs().iter().for_each(|output| output.safe.hold());
    }

    /// Makes every output safe, for the end of the process. It allocates nothing, since the heap may be the cause.
    pub fn engage_all(&self) {
        self.is_ending.store(true, SeqCst);
        let start = Instant::now();
        let _driving = poll_until(start + LOCK_TIMEOUT, || self.driving.try_lock());
        let mut snapshots = std::mem::take(&mut *lock(&self.snapshots));
        snapshots.iter_mut().for_each(Snapshot::retake);
        SETTINGS.get_or_init(|| snapshots);

        let outputs = || self.outputs().iter().map(|output| &output.safe);
        outputs().for_each(SafeOutput::retry);
        outputs().for_each(SafeOutput::write_registers);
        let start = Instant::now();
        poll_until(start + DEVICE_TIMEOUT, || {
            let has_waited = start.elapsed() > LOCK_TIMEOUT;
            outputs().for_each(|safe| _ = if has_waited { safe.force() } else { safe.engage() });
            let is_over = |safe: &SafeOutput| safe.is_settled() || has_waited && safe.delivery() != Delivery::Pending;
            outputs().all(is_over).then_some(())
        });
    }

    /// Tells of each output that may not be safe.
    pub fn report_doubts(&self) {
        let doubtful = self.outputs().iter().filter(|output| output.safe.delivery() != Delivery::Done);
        doubtful.for_each(|output| say(&output.doubt));
    }
}

/// A refusal needs no word of its own: the other threads have met it too.
pub fn schedule_ending_thread(policy: Policy, priority: u8) {
    if let Some(ender) = thread::list().iter().find(|thread| thread.name == ENDING_THREAD) {
        _ = thread::set_scheduling(ender, policy, priority);
    }
}

/// What a field held before the end of the process gave it a safe value, which is no setting to save.
pub fn setting_before_the_end(channel: Channel) -> Option<OwnedValues> {
    let snapshots = SETTINGS.get()?;
    let place = snapshots.binary_search_by_key(&channel.record().id(), |snapshot| snapshot.record().id());
    snapshots[place.ok()?].values(channel)
}

/// Reads the tags, or reports every faulty one. It undoes any earlier call.
pub fn find(db: &'static Database) -> Result<Vec<Output>, Vec<Diagnostic>> {
    let (planner, mut all, mut errors) = (SafePlanner::replacing_all(db), Vec::new(), Vec::new());
    for &record in db.records() {
        match Output::read(db, &planner, record) {
            Ok(output) => all.extend(output),
            Err(why) => errors.push(Diagnostic::error(format!("the safe output `{}`: {why}", record.name()))),
        }
    }
    if errors.is_empty() { Ok(all) } else { Err(errors) }
}

impl Output {
    fn read(db: &'static Database, planner: &SafePlanner, record: &'static Record) -> Result<Option<Self>, String> {
        let tag = |name| tag(db, record, name);
        let lacks = |needed, given: &[_]| match given.iter().find(|&&name| tag(name).is_some()) {
            Some(name) => Err(format!("`{name}` needs `{needed}`")),
            None => Ok(()),
        };
        let Some(value) = tag(VALUE) else { return lacks(VALUE, &[AFTER, LOOP, PERIOD]).map(|()| None) };
        let guard = match tag(AFTER) {
            Some(misses) => Some(Guard::new(db, record, misses, tag(LOOP), tag(PERIOD))?),
            None => lacks(AFTER, &[LOOP, PERIOD]).map(|()| None)?,
        };
        let doubt = format!("warning: `{}` may not have got its safe value", record.name());
        Ok(Some(Self { safe: planner.plan(record, value)?, guard, doubt }))
    }
}

fn tag<'a>(db: &'a Database, record: &Record, name: &str) -> Option<&'a str> {
    db.info(record).iter().find(|(key, _)| key == name).map(|(_, value)| value.as_str())
}

/// Tries at least once, and until `attempt` succeeds or the deadline has passed.
pub fn poll_until<T>(deadline: Instant, mut attempt: impl FnMut() -> Option<T>) -> Option<T> {
    loop {
        let outcome = attempt();
        if outcome.is_some() || Instant::now() > deadline {
            return outcome;
        }
        std::thread::sleep(POLL);
    }
}
