//! From the controller's status to the record's readbacks.

use super::{AxisStatus, Command};
use crate::menus::{RestoreMode, Torque, Usage};
use crate::records::Motor;
use crate::{Cycle, Failed, Status};

/// The bit of MSTA for a controller that does not answer.
const NO_ANSWER: u32 = 1 << 12;

impl Motor {
    /// Brings the readbacks up to date. After a failure they stay as they were, under an alarm.
    pub(super) fn read_axis(&self, cycle: &mut Cycle) -> Result<AxisStatus, Failed> {
        let (axis, readback) = self.observe(cycle).inspect_err(|_| self.msta.set(self.msta.get() | NO_ANSWER))?;
        self.show(&axis, readback);
        if !self.motion.has_met_axis.update(true) {
            return Ok(axis);
        }
        // The saved position is dealt with once, as soon as the controller answers.
        let (is_lost, is_saved) = (self.drbv.get().abs() < self.rdbd.get(), self.ldvl.get().abs() > self.rdbd.get());
        let restores = match self.rstm.get() {
            RestoreMode::Never => false,
            RestoreMode::Always => true,
            RestoreMode::NearZero => is_lost && is_saved,
            RestoreMode::Conditional => is_lost && is_saved || self.moves_by_distance(),
        };
        let has_own_count = self.motion.controller.get().is_some();
        if restores && has_own_count && !axis.is_moving {
            self.send(Command::SetPosition(self.ldvl.get() / self.mres.get()), cycle)?;
            self.motion.await_position();
        } else {
            self.take_target(self.drbv.get());
        }
        self.read_axis(cycle)
    }

    /// Whether a processing would show anything new. It leaves no alarm behind.
    pub(super) fn has_news(&self, cycle: &mut Cycle) -> bool {
        let observed = self.observe(cycle);
        cycle.forget_new_alarm();
        let Ok((axis, readback)) = observed else { return self.msta.get() & NO_ANSWER == 0 };
        !self.motion.has_met_axis.get()
            || self.status_bits(&axis) != self.msta.get()
            || self.counts(&axis, readback).0 != self.rrbv.get()
            || axis.position.round() as i32 != self.rmp.get()
    }

    pub(super) fn show_distance(&self) {
        self.diff.set(self.dval.get() - self.drbv.get());
        self.rdif.set(self.to_steps(self.diff.get()));
    }

    /// Whether the readback is independent of the steps, so that a move is by the distance that it shows.
    pub(super) fn moves_by_distance(&self) -> bool {
        let is_independent = self.ueip.get() == Usage::Yes || self.urip.get() == Usage::Yes;
        is_independent && self.rtry.get() != 0 && self.rmod.get() != crate::menus::RetryMode::InPosition
    }

    /// The status, and RDBL in steps if it is in use.
    fn observe(&self, cycle: &mut Cycle) -> Result<(AxisStatus, Option<f64>), Failed> {
        let reading = if self.urip.get() == Usage::Yes { cycle.read::<f64>(&self.rdbl)? } else { None };
        let readback = reading.map(|reading| reading * self.rres.get() / self.mres.get());
        let axis = match self.motion.controller.get() {
            None => self.status_through_links(readback, cycle)?,
            Some(controller) => controller
                .status(cycle.db().clock().monotonic_ns())
                .ok_or_else(|| cycle.fail(Status::Comm, Some(literal!("The controller does not answer"))))?,
        };
        let fits = |count: f64| count.abs() <= f64::from(i32::MAX);
        let is_sound = [Some(axis.position), axis.encoder, readback].into_iter().flatten().all(fits);
        if is_sound {
            Ok((axis, readback))
        } else {
            Err(cycle.fail(Status::Read, Some(literal!("The position is no count"))))
        }
    }

    /// RRBV, and the dial units in one of its counts.
    fn counts(&self, axis: &AxisStatus, readback: Option<f64>) -> (i32, f64) {
        match axis.encoder.filter(|_| self.ueip.get() == Usage::Yes) {
            Some(count) => (count.round() as i32, self.eres.get()),
            None => (readback.unwrap_or(axis.position).round() as i32, self.mres.get()),
        }
    }

    fn show(&self, axis: &AxisStatus, readback: Option<f64>) {
        if axis.encoder.is_none() {
            self.ueip.set(Usage::No);
        }
        let (count, resolution) = self.counts(axis, readback);
        self.rrbv.set(count);
        self.drbv.set(f64::from(count) * resolution);
        self.rbv.set(self.to_user(self.drbv.get()));
        self.rmp.set(axis.position.round() as i32);
        self.rep.set(axis.encoder.unwrap_or_default().round() as i32);
        self.rvel.set(axis.velocity.round() as i32);
        if axis.velocity != 0.0 {
            self.tdir.set((axis.velocity > 0.0).into());
        }
        self.movn.set(axis.is_moving.into());
        self.athm.set(axis.is_at_home.into());
        let switches = [axis.is_at_high_limit, axis.is_at_low_limit].map(i16::from);
        let is_reversed = self.sense() * self.mres.get() < 0.0;
        self.rhls.set(switches[0]);
        self.rlls.set(switches[1]);
        self.hls.set(switches[usize::from(is_reversed)]);
        self.lls.set(switches[usize::from(!is_reversed)]);
        if axis.is_servo {
            self.cnen.set(if axis.has_torque { Torque::Enable } else { Torque::Disable });
        }
        self.msta.set(self.status_bits(axis));
    }

    /// By their places in MSTA.
    fn status_bits(&self, axis: &AxisStatus) -> u32 {
        let bits = [
            (0, self.tdir.get() != 0),
            (1, !axis.is_moving),
            (2, axis.is_at_high_limit),
            (3, axis.is_at_home),
            (5, axis.has_torque),
            (6, axis.has_stalled),
            (8, axis.encoder.is_some()),
            (9, axis.has_problem),
            (10, axis.is_moving),
            (11, axis.is_servo),
            (13, axis.is_at_low_limit),
            (14, axis.is_homed),
        ];
        bits.into_iter().map(|(place, is_set)| u32::from(is_set) << place).sum()
    }
}
