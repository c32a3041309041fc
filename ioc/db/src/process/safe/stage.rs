//! One record on the route of a safe value. Nothing here allocates or waits.

use std::sync::atomic::{AtomicU32, Ordering::SeqCst, compiler_fence};
use std::task::Poll;

use super::leg::{Leg, Step, Way};
use super::{Controller, Delivery};
use crate::channel::Channel;
use crate::convert;
use crate::device::{Failed, Route, Transfer};
use crate::kind::FieldInfo;
use crate::link::LinkSupport;
use crate::menus::{SimulationMode, Status};
use crate::process::{Cycle, Pass, Path};
use crate::record::Record;
use crate::scan::do_due_jobs;
use crate::store::{Atom, Cell, Field};
use crate::value::OwnedValues;

/// How long the records behind a calculation must be idle to count as finished. One that was busy when the value came
/// processes again a moment after it ends.
const QUIET_NS: u64 = 20_000_000;

pub(crate) struct Stage {
    pub(super) record: &'static Record,
    /// What VAL holds while the record is held.
    pub(super) value: OwnedValues,
    channel: Channel,
    /// RVAL, and the count that was worked out for the registers.
    raw: Option<(Atom<'static>, u64)>,
    legs: Vec<Leg>,
    controllers: Vec<&'static dyn Controller>,
    /// How many safe outputs and earlier stages hold it.
    holders: AtomicU32,
    /// Whether its lock set has been ours since it was held. Until then a loop may be in the midst of the record.
    has_had_lock: Field<bool>,
    /// Whether anything was sent before that.
    has_sent_unlocked: Field<bool>,
    /// Whether its device has left a transfer pending: a processing's, or ours.
    is_transferring: Field<bool>,
    /// Whether its fields show the hold.
    is_shown: Field<bool>,
    /// Whether its alarm says that the device has the value.
    shows_done: Field<bool>,
}

impl Stage {
    pub(super) fn new(
        channel: Channel,
        value: OwnedValues,
        raw: Option<(Atom<'static>, u64)>,
        legs: Vec<Leg>,
        controllers: Vec<&'static dyn Controller>,
    ) -> Self {
        Self {
            record: channel.record,
            value,
            channel,
            raw: raw.filter(|_| legs.iter().any(|leg| matches!(leg.way, Way::Registers(_)))),
            legs,
            controllers,
            holders: AtomicU32::new(0),
            has_had_lock: Field::default(),
            has_sent_unlocked: Field::default(),
            is_transferring: Field::default(),
            is_shown: Field::default(),
            shows_done: Field::default(),
        }
    }

    #[inline]
    pub(super) fn is_held(&self) -> bool {
        self.holders.load(SeqCst) != 0
    }

    pub(super) fn hold(&self) {
        if self.holders.fetch_add(1, SeqCst) != 0 {
            return;
        }
        self.is_shown.set(false);
        self.has_had_lock.set(false);
        self.has_sent_unlocked.set(false);
        for leg in &self.legs {
            leg.is_diverted.set(self.record.is_simulated() || leg.is_rewired());
            leg.set_step(Step::Due);
        }
        self.legs.iter().filter_map(Leg::onward).for_each(Self::hold);
        self.controllers.iter().for_each(|controller| controller.hold());
    }

    pub(super) fn release(&self) {
        if self.holders.fetch_sub(1, SeqCst) == 1 {
            self.legs.iter().filter_map(Leg::onward).for_each(Self::release);
            self.controllers.iter().for_each(|controller| controller.release());
        }
    }

    /// Needs no lock set. It takes one that is free, since the write then need not be repeated.
    pub(super) fn write_registers(&self) {
        for leg in self.legs.iter().filter(|leg| leg.step() == Step::Due) {
            if let Way::Registers(registers) = leg.way() {
                let lock = self.record.try_lock();
                self.has_sent_unlocked.set(lock.is_none() && !self.has_had_lock.get());
                leg.write(registers.as_ref());
            }
        }
    }

    /// Sends what is due, and shows the hold. Says whether all has been sent.
    pub(super) fn advance(&self, may_force: bool) -> bool {
        let mut pass = Pass::new(self.channel.db);
        let lock = self.record.try_lock();
        if lock.is_none() && !may_force {
            return self.is_settled();
        }
        pass.owning(self.record, |cycle| {
            self.take_over(cycle);
            let is_first_lock = lock.is_some() && self.has_had_lock.update(true);
            if self.has_had_lock.get() && !self.is_under_way() && self.has_sent_unlocked.update(false) {
                // The loop that had the lock set may have written after we did.
                self.legs.iter().for_each(|leg| leg.set_step(Step::Due));
            }
            self.legs.iter().for_each(|leg| self.advance_leg(leg, lock.is_some(), cycle));
            if is_first_lock || !self.is_shown.get() || self.shows_done.get() != (self.delivery() == Delivery::Done) {
                self.show(cycle);
            }
        });
        self.legs.iter().all(|leg| leg.step() != Step::Due)
    }

    pub(super) fn retry(&self) {
        self.legs.iter().filter(|leg| leg.step() == Step::Failed).for_each(|leg| leg.set_step(Step::Due));
    }

    pub(super) fn delivery(&self) -> Delivery {
        let of_leg = |leg: &Leg| match leg.step() {
            Step::Due | Step::UnderWay => Delivery::Pending,
            Step::Done => Delivery::Done,
            Step::Unconfirmed => Delivery::Unconfirmed,
            Step::Failed => Delivery::Failed,
        };
        self.legs.iter().map(of_leg).max().unwrap_or(Delivery::Done)
    }

    pub(super) fn is_settled(&self) -> bool {
        self.has_had_lock.get() && !self.has_sent_unlocked.get() && self.delivery() != Delivery::Pending
    }

    /// Takes the hold's alarm off a record that is free again. False if its lock set is taken.
    pub(super) fn show_release(&self) -> bool {
        if self.is_held() || !self.is_shown.get() {
            return true;
        }
        let (mut pass, record) = (Pass::new(self.channel.db), self.record);
        let Some(_lock) = record.try_lock() else { return false };
        self.is_shown.set(false);
        if record.stat.get() == Status::Disable && !record.pact.get() {
            pass.owning(record, |cycle| {
                cycle.forget_new_alarm();
                if self.delivery() != Delivery::Done {
                    cycle.fail(Status::Write, Some(literal!("The device may not have this value")));
                }
                cycle.refresh(Ok(Transfer::Value));
            });
        }
        true
    }

    pub(super) fn onward(&self) -> impl Iterator<Item = &'static Stage> {
        self.legs.iter().filter_map(|leg| if let Way::Onward(stage) = leg.way { Some(stage) } else { None })
    }

    pub(super) fn followers(&self) -> impl Iterator<Item = &'static Record> {
        self.legs.iter().flat_map(|leg| leg.way.followers()).copied()
    }

    pub(super) fn is_unconfirmable(&self) -> bool {
        self.legs.iter().any(|leg| matches!(leg.way, Way::Through(_) | Way::Processing(_)))
    }

    fn is_under_way(&self) -> bool {
        self.legs.iter().any(|leg| leg.step() == Step::UnderWay)
    }

    /// Whether the record is processing, with our leave.
    fn is_processing(&self) -> bool {
        self.legs.iter().any(|leg| matches!(leg.way, Way::Processing(_)) && leg.step() == Step::UnderWay)
    }

    /// Ends a processing that waits for anything but the device, such as a calcout's delay.
    fn take_over(&self, cycle: &mut Cycle) {
        // The callback thread that should do this may be the one that has stalled.
        do_due_jobs(cycle);
        if self.record.body.as_output().is_some() && self.record.is_suspended.get() && !self.is_transferring.get() {
            cycle.db.callbacks.cancel_timer(self.record);
            cycle.resume();
        }
    }

    fn advance_leg(&self, leg: &Leg, has_lock: bool, cycle: &mut Cycle) {
        let record = self.record;
        match (leg.step(), leg.way()) {
            (Step::Due, Way::Registers(registers)) => return leg.write(registers.as_ref()),
            (Step::Due, Way::Onward(_)) => return leg.set_step(Step::Done),
            (Step::Due, Way::Device) if self.is_transferring.get() && record.is_suspended.get() => {
                return record.device().into_iter().for_each(|device| device.hurry());
            }
            // Without the lock set, a loop could wake while the limits are at zero.
            (Step::Due, Way::Processing(_)) if !has_lock || record.pact.get() => return,
            (Step::Due, Way::Processing(obstacles)) => self.process(leg, obstacles, cycle),
            (Step::Due, Way::Device) => {
                cycle.forget_new_alarm();
                present(self.channel, &self.value, cycle);
                leg.set_step(Step::UnderWay);
                self.transfer(cycle);
            }
            (Step::Due, Way::Link | Way::Through(_)) => self.send(leg, cycle),
            (Step::UnderWay, Way::Processing(_)) if !record.pact.get() => {
                self.is_shown.set(false);
                return leg.set_step(Step::Unconfirmed);
            }
            (Step::UnderWay, Way::Link | Way::Through(_)) => return self.await_link(leg, cycle),
            _ => return,
        }
        self.has_sent_unlocked.set(!self.has_had_lock.get());
    }

    /// Begins a transfer by the record's device, or goes on with one.
    fn transfer(&self, cycle: &mut Cycle) {
        let (record, leg) = (self.record, &self.legs[0]);
        let failure = |cycle: &mut Cycle| Poll::Ready(Err(cycle.fail(Status::Write, None)));
        let outcome = match record.device() {
            Some(device) => device.transfer(cycle),
            None => failure(cycle),
        };
        self.is_transferring.set(outcome.is_pending());
        record.is_suspended.set(outcome.is_pending());
        match outcome {
            Poll::Pending => record.pact.set(true),
            Poll::Ready(outcome) if leg.step() == Step::UnderWay => {
                leg.set_step(if outcome.is_ok() && !cycle.is_invalid() { Step::Done } else { Step::Failed });
            }
            Poll::Ready(_) => {}
        }
    }

    fn send(&self, leg: &Leg, cycle: &mut Cycle) {
        let Some(output) = self.record.body.as_output() else { return };
        cycle.forget_new_alarm();
        present(self.channel, &self.value, cycle);
        // As for a client's put, a record that the link finds busy then processes again.
        let was_put = !self.record.putf.update(true);
        cycle.wants_completion = true;
        _ = output.send(cycle, self.path(leg));
        cycle.wants_completion = false;
        self.record.putf.set(was_put);
        leg.busy_at.set(cycle.db.clock().monotonic_ns());
        leg.set_step(if cycle.is_invalid() { Step::Failed } else { Step::UnderWay });
        cycle.forget_new_alarm();
        if leg.step() == Step::UnderWay {
            self.await_link(leg, cycle);
        }
    }

    fn await_link(&self, leg: &Leg, cycle: &Cycle) {
        let (link, now) = (self.path(leg).link, cycle.db.clock().monotonic_ns());
        let remote = |test: fn(&dyn LinkSupport) -> bool| link.with_support(test) == Some(true);
        if leg.way().followers().iter().any(|follower| follower.pact.get()) {
            leg.busy_at.set(now);
        }
        leg.set_step(match leg.way() {
            _ if remote(|support| support.is_putting()) => Step::UnderWay,
            _ if remote(|support| support.has_put_failed()) => Step::Failed,
            Way::Through(_) if now - leg.busy_at.get() < QUIET_NS => Step::UnderWay,
            Way::Through(_) => Step::Unconfirmed,
            _ if leg.is_diverted.get() && !self.record.is_simulated() => Step::Unconfirmed,
            _ => Step::Done,
        });
    }

    fn path(&self, leg: &Leg) -> Path<'static> {
        match self.record.body.simulation().filter(|_| self.record.is_simulated()) {
            Some(simulation) => {
                let is_raw = simulation.simm.get() == SimulationMode::Raw as u16;
                Path { link: &simulation.siol, is_raw, is_simulated: true }
            }
            None => Path { link: leg.link, is_raw: is_raw(self.record), is_simulated: false },
        }
    }

    fn process(&self, leg: &Leg, obstacles: &[Option<Atom<'static>>; 6], cycle: &mut Cycle) {
        let record = self.record;
        let settings = obstacles.map(|obstacle| obstacle.map(|atom| (atom, atom.bits())));
        settings.iter().flatten().for_each(|(atom, _)| atom.set_bits(0));
        leg.set_step(Step::UnderWay);
        _ = cycle.store(self.channel, self.value.as_values());
        record.pact.set(true);
        let is_pending = record.body.process(cycle).is_pending();
        record.is_suspended.set(is_pending);
        record.pact.set(is_pending);
        settings.into_iter().flatten().for_each(|(atom, bits)| atom.set_bits(bits));
    }

    fn show(&self, cycle: &mut Cycle) {
        self.is_shown.set(true);
        let mut reading = Transfer::Value;
        if self.record.body.as_output().is_some() {
            present(self.channel, &self.value, cycle);
        }
        // The conversion has changed since the count was worked out, so the count stands for another value now.
        if let Some((rval, count)) = self.raw.filter(|(rval, count)| rval.bits() != *count)
            && !self.legs[0].is_diverted.get()
        {
            rval.set_bits(count);
            reading = Transfer::Raw;
        }
        cycle.refresh(Ok(reading));
    }
}

/// What the rest of a [`Cycle`] asks of a record that is on a route.
impl Stage {
    /// Makes the hold the record's alarm, in place of any other.
    pub(in crate::process) fn raise_alarm(&self, cycle: &mut Cycle) -> Failed {
        self.shows_done.set(self.delivery() == Delivery::Done);
        let message = match self.shows_done.get() {
            true => literal!("Held at its safe value"),
            false => literal!("Held; the device may not have the value"),
        };
        cycle.forget_new_alarm();
        cycle.fail(Status::Disable, Some(message))
    }

    /// Whether a write to `field` would make the record show what its device does not have.
    pub(in crate::process) fn protects(&self, field: &FieldInfo) -> bool {
        matches!(field.pattern, "VAL" | "OVAL" | "RVAL" | "B*") && !self.is_processing()
    }

    /// Stops the transfer of a processing that began before the record was held.
    #[inline]
    pub(in crate::process) fn admit_transfer(&self, cycle: &mut Cycle) -> Result<(), Failed> {
        if self.is_held() { self.refuse_transfer(cycle) } else { Ok(()) }
    }

    #[cold]
    fn refuse_transfer(&self, cycle: &mut Cycle) -> Result<(), Failed> {
        if self.is_processing() || cycle.is_resumed {
            return Ok(());
        }
        present(self.channel, &self.value, cycle);
        Err(self.raise_alarm(cycle))
    }

    /// Hears that a processing has made or begun its transfer.
    #[inline]
    pub(in crate::process) fn note_transfer(&self, is_pending: bool) {
        compiler_fence(SeqCst);
        self.is_transferring.set(is_pending && self.record.device().is_some() && !self.record.is_simulated());
        if self.is_held() {
            self.repair();
        }
    }

    /// For a thread that was preempted between `admit_transfer` and its write, and so has overwritten the safe value.
    #[cold]
    fn repair(&self) {
        if let Way::Registers(registers) = self.legs[0].way() {
            registers.write();
        }
    }

    /// Ends what a held record had left pending, with no forward link. False if the record must do that itself.
    pub(in crate::process) fn resume(&self, cycle: &mut Cycle) -> bool {
        if self.record.body.as_output().is_none() {
            return false;
        }
        if self.is_transferring.get() {
            cycle.forget_new_alarm();
            cycle.is_resumed = true;
            self.transfer(cycle);
            cycle.is_resumed = false;
        }
        if !self.is_transferring.get() {
            self.record.rpro.set(false);
            cycle.finish(self.record);
            self.show(cycle);
        }
        true
    }
}

/// Gives an output `value`, as what it is about to send. It posts nothing.
pub(super) fn present(channel: Channel, value: &OwnedValues, cycle: &mut Cycle) {
    match channel.cell() {
        Cell::Number(atom) => _ = convert::to_bits(value.as_values(), channel.field_type()).map(|to| atom.set_bits(to)),
        Cell::Array(array) => _ = array.assign(value.as_values(), 0),
        _ => {}
    }
    channel.record.udf.set(false);
    if let Some(output) = channel.record.body.as_output() {
        output.bypass(cycle);
    }
}

/// Whether its link carries RVAL.
pub(super) fn is_raw(record: &Record) -> bool {
    record.route.get() == Route::RawSoft
}
