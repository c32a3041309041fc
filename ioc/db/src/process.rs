//! Processing: one record, and then those that its forward links lead to.

mod alarms;
mod exchange;
mod links;
mod outside;
mod safe;
mod store;

use std::ptr;
use std::task::Poll;

use rtioc_rt::pi_mutex::PiGuard;

pub use exchange::{Path, Started};
pub(crate) use safe::Stage;
pub use safe::{Controller, Delivery, Output, SafeOutput, SafePlanner, Snapshot};
pub use store::PutError;

use crate::database::Database;
use crate::flight::{Recorder, WakeUp};
use crate::kind::InitError;
use crate::link::LinkFault;
use crate::log::{Notice, Trace};
use crate::menus::{FieldType, Severity, Status};
use crate::monitor::Events;
use crate::record::Record;
use crate::scan::Wakes;
use crate::store::{Access, Array, Field, Samples, Stored, address_of};
use crate::time::TimeStamp;

/// How deep PP links and fanouts may nest. A chain of forward links does not nest, and may have any length.
pub const MAX_NESTING: u16 = 400;

/// Some record types would fill a thread's stack before that depth. What is left over is for the innermost record.
const NESTING_BYTES: usize = rtioc_rt::thread::STACK_BYTES - 64 * 1024;

/// How many requests may find a record active before it raises a SCAN alarm.
const PATIENCE: u8 = 10;

/// The right to change a record and the rest of its lock set, and all that a record may do while it processes.
///
/// Except for [`allocate`](Self::allocate), nothing here allocates, or waits for anything.
pub struct Cycle {
    db: &'static Database,
    record: &'static Record,
    /// The clock is read at most once for a record and all that it causes.
    now: Option<TimeStamp>,
    wakes: Wakes,
    recorder: Option<&'static Recorder>,
    depth: u16,
    is_resumed: bool,
    is_tracing: bool,
    ending: Ending,
    /// Set while an Async Soft Channel output writes; cleared by link support that will complete it.
    wants_completion: bool,
}

/// What follows a processing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Ending {
    /// The forward link.
    #[default]
    Forward,
    /// Nothing.
    Stop,
    /// Nothing, and a put-callback goes on waiting until a later processing ends otherwise.
    HoldPut,
}

/// Runs cycles on one thread. Those who must hear of their posts are woken when it drops, after every output.
pub(crate) struct Pass {
    db: &'static Database,
    wakes: Wakes,
    recorder: Option<&'static Recorder>,
}

impl Pass {
    #[inline]
    pub fn new(db: &'static Database) -> Self {
        Self { db, wakes: Wakes::default(), recorder: None }
    }

    /// A scan by the thread of `recorder`, which [`conclude`](Self::conclude) must end.
    #[inline]
    pub fn recorded(db: &'static Database, recorder: &'static Recorder, wake_up: impl FnOnce() -> WakeUp) -> Self {
        let recorder = db.flight.is_on().then_some(recorder).inspect(|recorder| recorder.begin(wake_up()));
        Self { db, wakes: Wakes::default(), recorder }
    }

    /// Tells the flight recorder, if that is on, when the scan finished and how many `deadlines` it has cost.
    #[inline]
    pub fn conclude(&self, finished_ns: impl FnOnce() -> u64, deadlines: u64) {
        self.recorder.inspect(|recorder| recorder.end(finished_ns(), deadlines));
    }

    /// Runs `work` with the lock set of `record`.
    #[inline]
    pub fn locked<R>(&mut self, record: &'static Record, work: impl FnOnce(&mut Cycle) -> R) -> R {
        let _guard = record.try_lock().unwrap_or_else(|| self.wait_for(record));
        self.owning(record, work)
    }

    #[cold]
    fn wait_for(&self, record: &'static Record) -> PiGuard<'static> {
        self.recorder.map_or_else(|| record.lock(), |recorder| recorder.wait_for(record))
    }

    /// Runs `work` for a caller that has the lock set already, or that is the only thread.
    #[inline]
    pub fn owning<R>(&mut self, record: &'static Record, work: impl FnOnce(&mut Cycle) -> R) -> R {
        let Self { db, wakes, recorder } = *self;
        let mut cycle = Cycle {
            db,
            record,
            now: None,
            wakes,
            recorder,
            depth: 0,
            is_resumed: false,
            is_tracing: false,
            ending: Ending::Forward,
            wants_completion: false,
        };
        let result = work(&mut cycle);
        self.wakes = cycle.wakes;
        result
    }
}

impl Drop for Pass {
    #[inline]
    fn drop(&mut self) {
        self.db.wake(self.wakes);
    }
}

impl Cycle {
    /// The record that is being processed or changed.
    #[inline]
    pub fn record(&self) -> &'static Record {
        self.record
    }

    /// Its database.
    #[inline]
    pub fn db(&self) -> &'static Database {
        self.db
    }

    /// Whether this call finishes a processing that was left pending.
    #[inline]
    pub fn is_resumed(&self) -> bool {
        self.is_resumed
    }

    /// The wall clock, read once for this record and all that it causes.
    #[inline]
    pub fn now(&mut self) -> TimeStamp {
        let clock = self.db.clock();
        *self.now.get_or_insert_with(|| TimeStamp::from_unix_ns(clock.wall_ns()))
    }

    /// Sets what follows this processing. It must be the last thing that the record does.
    pub fn end_with(&mut self, ending: Ending) {
        self.ending = ending;
    }

    /// Runs a later stage of a resumed processing as a first call, so that it can begin a transfer of its own.
    pub fn afresh<R>(&mut self, stage: impl FnOnce(&mut Self) -> R) -> R {
        self.is_resumed = false;
        stage(self)
    }

    /// Tells the record that one of its links has connected or disconnected.
    pub fn announce_link_change(&mut self) {
        self.record.body.links_changed(self);
    }

    /// Resumes this record after `seconds`, on the thread of its PRIO. The caller returns `Pending`.
    pub fn resume_after(&mut self, seconds: f64) {
        self.db.callbacks.resume_after(self.db, self.record, seconds);
    }

    /// Calls [`RecordType::on_timer`](crate::RecordType::on_timer) after `seconds`. A record has one timer, which
    /// this and [`resume_after`](Self::resume_after) both restart.
    pub fn start_timer(&mut self, seconds: f64) {
        self.db.callbacks.start_timer(self.db, self.record, seconds);
    }

    /// Tells the subscribers of `cell`, one of this record's, that `events` happened. No events, no post.
    #[inline]
    pub fn post<C>(&mut self, cell: &C, events: Events) {
        if self.record.taps.get().is_some() && !events.is_empty() {
            self.post_at(Some(address_of(cell)), events);
        }
    }

    /// Sets one of this record's fields, and posts it if that is a change.
    pub(crate) fn show<T: Stored + PartialEq>(&mut self, field: &Field<T>, value: T) {
        if field.update(value) {
            self.post(field, Events::CHANGE);
        }
    }

    /// Makes the buffers of one of this record's arrays, during iocInit. A refusal blames `size_field`.
    pub fn allocate(
        &mut self,
        array: &Array,
        field_type: FieldType,
        capacity: usize,
        size_field: &'static str,
    ) -> Result<(), InitError> {
        self.db.claim_memory(3 * capacity * field_type.size()).map_err(|why| InitError::new(size_field, why))?;
        let value = self.record.cell(self.record.kind().value, Access::Read);
        array.allocate(field_type, capacity, value.address() == address_of(array));
        Ok(())
    }

    /// Likewise for a ring of samples.
    pub fn allocate_samples(
        &mut self,
        samples: &Samples,
        capacity: usize,
        size_field: &'static str,
    ) -> Result<(), InitError> {
        self.db.claim_memory(3 * capacity * size_of::<f64>()).map_err(|why| InitError::new(size_field, why))?;
        samples.allocate(capacity);
        Ok(())
    }

    /// Processes the record, unless it is active or disabled, and then its forward links.
    #[inline]
    pub(crate) fn process(&mut self) {
        self.run_chain(false);
    }

    /// Finishes a processing that was left pending.
    pub(crate) fn resume(&mut self) {
        if self.record.is_suspended.update(false) && !self.record.held_stage().is_some_and(|stage| stage.resume(self)) {
            self.run_chain(true);
        }
    }

    /// Follows the forward link of a processing that ended with [`Ending::HoldPut`], and lets its put-callback go.
    pub(crate) fn forward_late(&mut self) {
        let record = self.record;
        let is_idle = record.pact.update(true);
        self.forward(&record.flnk);
        if is_idle {
            self.finish(record);
        }
    }

    /// Runs `work` on another record of the lock set.
    pub(crate) fn with_record<R>(&mut self, other: &'static Record, work: impl FnOnce(&mut Self) -> R) -> R {
        let saved = (self.record, self.is_resumed, self.is_tracing, self.wants_completion);
        (self.record, self.wants_completion) = (other, false);
        let result = work(self);
        (self.record, self.is_resumed, self.is_tracing, self.wants_completion) = saved;
        result
    }

    /// Processes the target of a PP link or of a fanout. False if that would nest too deeply.
    pub(crate) fn process_target(&mut self, target: &'static Record) -> bool {
        if self.depth == MAX_NESTING || self.stack_in_use() > NESTING_BYTES {
            self.db.log.notice(self.record, Notice::NestedTooDeeply);
            return false;
        }
        self.hand_over(self.record, target);
        self.depth += 1;
        self.with_record(target, Self::process);
        self.depth -= 1;
        true
    }

    /// The bytes from here to the start of the outermost processing, in whose frame the cycle lies.
    #[inline]
    fn stack_in_use(&self) -> usize {
        let here = 0u8;
        address_of(self).abs_diff(address_of(std::hint::black_box(&here)))
    }

    /// Processes the target of a PP link. As in Base, the link fails if the target's own input or output does.
    pub(crate) fn process_linked(&mut self, target: &'static Record) -> Result<(), LinkFault> {
        // In a loop of links, an outer link may still be waiting for what the flag says now.
        let outer_failure = target.has_failed.get();
        target.has_failed.set(false);
        let is_sound = self.process_target(target) && !target.has_failed.get();
        target.has_failed.set(outer_failure);
        is_sound.then_some(()).ok_or(LinkFault)
    }

    /// Each record stays active until the end of the chain, which is what stops a loop of links. So that the stack
    /// does not grow, the chain is walked twice: once to process, once to finish.
    fn run_chain(&mut self, is_resumed: bool) {
        let first = self.record;
        let mut completed = 0usize;
        self.is_resumed = is_resumed;
        while self.is_resumed || self.admit() {
            let record = self.record;
            if self.run_record().is_pending() {
                record.is_suspended.set(true);
                record.publish_changes();
                break;
            }
            self.is_resumed = false;
            if self.ending != Ending::Forward {
                self.end_early();
                break;
            }
            completed += 1;
            match record.flnk.target() {
                Some(next) if next.is_passive() => {
                    self.hand_over(record, next);
                    self.record = next;
                }
                Some(_) => break,
                None => {
                    self.forward(&record.flnk);
                    break;
                }
            }
        }
        self.record = first;
        for record in std::iter::successors(Some(first), |record| record.flnk.target()).take(completed) {
            self.finish(record);
        }
    }

    #[inline]
    fn run_record(&mut self) -> Poll<()> {
        let record = self.record;
        match self.recorder {
            None => record.body.process(self),
            Some(recorder) => recorder.time(record, || record.body.process(self)),
        }
    }

    /// As in Base, a record that does not reach its forward link keeps PUTF.
    #[cold]
    fn end_early(&mut self) {
        let record = self.record;
        record.pact.set(false);
        if std::mem::take(&mut self.ending) == Ending::Stop {
            return self.finish_put(record);
        }
        self.wakes.put_worker |= self.db.puts.unpark(record);
        if record.rpro.update(false) {
            self.db.process_soon(record);
        }
    }

    /// Makes the record active, or says why it must not process.
    #[inline]
    fn admit(&mut self) -> bool {
        let record = self.record;
        self.is_tracing |= record.tpro.get();
        if record.pact.get() {
            self.note_active();
            return false;
        }
        record.lcnt.set(0);
        record.pact.set(true);
        if record.conditions.get().is_some() && self.is_disabled() {
            return false;
        }
        self.trace(Trace::Processing);
        true
    }

    #[cold]
    fn note_active(&mut self) {
        let record = self.record;
        self.trace(Trace::Active);
        if record.stat.get() == Status::Scan || record.is_held() {
            return;
        }
        let tries = record.lcnt.get();
        record.lcnt.set(tries.wrapping_add(1));
        if tries >= PATIENCE && record.sevr.get() < Severity::Invalid {
            self.raise_with(Status::Scan, Severity::Invalid, Some(literal!("Async in progress")));
            let events = self.publish(record.body);
            self.post_value(events | Events::CHANGE);
        }
    }

    fn is_disabled(&mut self) -> bool {
        let (record, conditions) = (self.record, self.record.conditions.or_defaults());
        let reading = self.read_into(&conditions.sdis, &conditions.disa);
        let is_held = record.is_held();
        if conditions.disa.get() != conditions.disv.get() && !is_held {
            return false;
        }
        self.trace(Trace::Disabled);
        // As in Base, a PP link hears that SDIS failed only if the record then stays disabled.
        record.has_failed.set(reading.is_err());
        if is_held {
            // Whoever holds it shows that.
            self.forget_new_alarm();
        } else if record.stat.update(Status::Disable) {
            record.sevr.set(conditions.diss.get());
            self.forget_new_alarm();
            if record.amsg.store().is_some() {
                record.amsg.point_at(None);
                self.post(&record.amsg, Events::VALUE);
            }
            record.publish_changes();
            self.post(&record.stat, Events::VALUE);
            self.post(&record.sevr, Events::VALUE);
            self.post_value(Events::VALUE | Events::ALARM);
        }
        record.rpro.set(false);
        self.finish(record);
        true
    }

    /// Passes a client's put on from `source` to a record that it is about to process.
    #[inline]
    fn hand_over(&mut self, source: &'static Record, target: &'static Record) {
        if !target.pact.get() {
            target.putf.set(source.putf.get());
            if source.notify.get() != 0 {
                self.db.puts.join(source, target);
            }
        } else if source.putf.get() && target.is_suspended.get() && !ptr::eq(source, target) {
            target.putf.set(false);
            target.rpro.set(true);
        }
    }

    #[inline]
    fn finish(&mut self, record: &'static Record) {
        record.putf.set(false);
        record.pact.set(false);
        if (record.notify.get() != 0) | record.is_awaited.get() | record.rpro.get() {
            self.finish_put(record);
        }
    }

    #[cold]
    fn finish_put(&mut self, record: &'static Record) {
        self.wakes.put_worker |= self.db.puts.release(record);
        if record.rpro.update(false) {
            self.db.process_soon(record);
        }
    }

    #[inline]
    fn trace(&self, what: Trace) {
        if self.is_tracing {
            self.db.log.trace(self.record, what);
        }
    }

    pub(crate) fn post_value(&mut self, events: Events) {
        let value = self.record.cell(self.record.kind().value, Access::Read);
        self.post_at(Some(value.address()), events);
    }

    /// Posts on the cell at `address`, or else on every field.
    #[inline(never)]
    pub(crate) fn post_at(&mut self, address: Option<usize>, events: Events) {
        let taps = std::iter::successors(self.record.taps.get(), |tap| tap.next);
        for tap in taps.filter(|tap| address.is_none_or(|address| address == tap.address)) {
            self.wakes.listeners |= tap.post(self.record, events);
        }
    }

    /// Has the record moved to the scan list that its fields now name.
    pub(crate) fn request_rescan(&mut self) {
        self.db.scans.request_move(self.record);
        self.wakes.put_worker = true;
    }
}
