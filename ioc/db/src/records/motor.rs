//! The motor record, and the trait through which it reaches a controller.
//!
//! A processing reads the axis, turns what was written to the fields into one order, and moves the state machine of
//! `motion` on. The record polls its controller with its own timer, so a controller needs no thread.

mod controller;
mod motion;
mod orders;
mod readback;
mod saved;
mod settings;
mod soft;

use std::task::Poll;

pub use self::controller::{AxisStatus, Command, Controller, Profile};
pub use self::motion::Motion;
use super::Motor;
use crate::menus::{Sense, StatusRequest};
use crate::store::{Access, Cell, address_of};
use crate::{
    Cells, Cycle, Declared, Describer, Ending, Events, FieldInfo, InitError, PutError, Range, RecordType, Severity,
    Status,
};

const POLL_SECONDS: f64 = 0.05;

impl RecordType for Motor {
    fn on_restore(&self, field: &FieldInfo) {
        self.note_saved(field.name);
    }

    fn init(&self, cycle: &mut Cycle) -> Result<(), InitError> {
        if let Some((name, _)) = [("INIT", &self.init), ("PREM", &self.prem), ("POST", &self.post)]
            .into_iter()
            .find(|(_, text)| !text.is_empty())
        {
            return Err(InitError::new(name, "text for the controller is not supported"));
        }
        cycle.init_device(&self.out)?;
        self.prefer_saved();
        self.settle_settings();
        self.lspg.set(self.spmg.get());
        cycle.record().udf.set(false);
        cycle.start_timer(POLL_SECONDS);
        Ok(())
    }

    fn process(&self, cycle: &mut Cycle) -> Poll<()> {
        let before = self.snapshot();
        let axis = self.read_axis(cycle).ok();
        let order = self.take_order(cycle);
        self.step(order, axis.as_ref(), cycle);
        self.stup.set(StatusRequest::Off);
        self.show_distance();
        let _alarm_is_raised = cycle.write(&self.rlnk, self.rbv.get());
        cycle.stamp_time();
        self.check_alarms(axis.as_ref(), cycle);
        self.post_monitors(&before, order.is_some_and(orders::Order::is_awaited), cycle);
        if self.dmov.get() == 0 {
            cycle.end_with(Ending::HoldPut);
        }
        Poll::Ready(())
    }

    /// An axis at rest processes only when there is news of it.
    fn on_timer(&self, cycle: &mut Cycle) -> bool {
        cycle.start_timer(POLL_SECONDS);
        if !cycle.db().is_running() || cycle.record().pact.get() {
            return false;
        }
        let processes = self.motion.is_under_way() || self.has_news(cycle);
        // The pulse ends without a processing, which would clear the alarm of a refused request.
        if !processes && self.motion.is_done() && self.dmov.update(1) {
            cycle.post(&self.dmov, Events::CHANGE);
            cycle.forward_late();
        }
        processes
    }

    fn changed(&self, field: &FieldInfo, cycle: &mut Cycle) -> Result<(), PutError> {
        let before = self.snapshot();
        self.note_target(field.name, cycle);
        let outcome = self.follow_setting(field.name, cycle);
        self.post_changes(&before, cycle);
        self.post_target(Events::empty(), !field.is_value(), cycle);
        outcome
    }

    fn describe(&self, describer: &mut Describer) {
        self.display.or_defaults().describe(describer);
        self.levels.describe(describer);
        let range = |low: &crate::Field<f64>, high: &crate::Field<f64>| Range { low: low.get(), high: high.get() };
        match describer.field.name {
            "VAL" | "RBV" => describer.set_ranges(range(&self.llm, &self.hlm)),
            "DVAL" | "DRBV" => describer.set_ranges(range(&self.dllm, &self.dhlm)),
            "RVAL" | "RRBV" => describer.set_ranges(range(&self.rllm, &self.rhlm)),
            "VELO" => describer.set_ranges(range(&self.vbas, &self.vmax)),
            "ACCL" | "BACC" | "DLY" => describer.seconds(),
            _ => {}
        }
    }
}

/// The bits of each numeric field.
type Snapshot = [u64; Motor::FIELDS.len()];

impl Motor {
    /// 1 or -1: how user coordinates follow dial coordinates.
    fn sense(&self) -> f64 {
        if self.dir.get() == Sense::Pos { 1.0 } else { -1.0 }
    }

    fn to_user(&self, dial: f64) -> f64 {
        dial * self.sense() + self.off.get()
    }

    fn to_dial(&self, user: f64) -> f64 {
        (user - self.off.get()) * self.sense()
    }

    fn to_steps(&self, dial: f64) -> i32 {
        (dial / self.mres.get()).round() as i32
    }

    fn check_alarms(&self, axis: Option<&AxisStatus>, cycle: &mut Cycle) {
        let (is_above, is_below) = (self.dval.get() > self.dhlm.get(), self.dval.get() < self.dllm.get());
        if self.hls.get() != 0 || self.has_limits() && is_above {
            cycle.raise(Status::High, self.hlsv.get());
        } else if self.lls.get() != 0 || self.has_limits() && is_below {
            cycle.raise(Status::Low, self.hlsv.get());
        }
        if axis.is_some_and(|axis| axis.has_problem || axis.has_stalled) {
            cycle.raise(Status::State, Severity::Major);
        }
        self.levels.check_alarms(self.rbv.get(), cycle.record().time(), cycle);
    }

    /// DMOV goes last, so that a client that waits for it has the final position. A request that was over at once
    /// still makes it fall, for one poll: clients wait for that, and a CP link would miss a shorter pulse.
    fn post_monitors(&self, before: &Snapshot, was_asked: bool, cycle: &mut Cycle) {
        let alarm = self.levels.publish(self, &self.rbv, cycle) & Events::ALARM;
        let is_done = self.motion.is_done();
        if (was_asked || !is_done) && self.dmov.update(0) {
            cycle.post(&self.dmov, Events::CHANGE);
            cycle.start_timer(POLL_SECONDS);
        }
        self.post_changes(before, cycle);
        self.post_target(alarm, true, cycle);
        if is_done && !was_asked && self.dmov.update(1) {
            cycle.post(&self.dmov, Events::CHANGE);
        }
    }

    fn post_target(&self, alarm: Events, may_have_changed: bool, cycle: &mut Cycle) {
        let has_changed = may_have_changed && self.motion.posted_target.update(self.val.get());
        if has_changed {
            cycle.record().publish_changes();
        }
        cycle.post(&self.val, if has_changed { alarm | Events::CHANGE } else { alarm });
    }

    fn snapshot(&self) -> Snapshot {
        std::array::from_fn(
            |index| if let Cell::Number(atom) = self.cell(index, Access::Read) { atom.bits() } else { 0 },
        )
    }

    /// So many fields follow each other that it is surest to post whichever differ.
    fn post_changes(&self, before: &Snapshot, cycle: &mut Cycle) {
        let posted_apart = [address_of(&self.val), address_of(&self.rbv), address_of(&self.dmov)];
        for (index, &old) in before.iter().enumerate() {
            if let cell @ Cell::Number(atom) = self.cell(index, Access::Read)
                && atom.bits() != old
                && !posted_apart.contains(&cell.address())
            {
                cycle.post_at(Some(cell.address()), Events::CHANGE);
            }
        }
    }
}
