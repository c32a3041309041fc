//! Soft Channel: an axis that is other records.

use super::{AxisStatus, Command};
use crate::menus::Usage;
use crate::records::Motor;
use crate::{Cycle, Failed, Status};

/// How long DINP may go on saying "done" after a new target, before that is believed.
const GRACE_NS: u64 = 500_000_000;

impl Motor {
    pub(super) fn send_through_links(&self, command: Command, cycle: &mut Cycle) -> Result<(), Failed> {
        let motion = &self.motion;
        match command {
            Command::MoveTo { position, .. } => {
                cycle.write(&self.out, position * self.mres.get())?;
                motion.soft_position.set(position);
                motion.soft_start_deadline.set(cycle.db().clock().monotonic_ns() + GRACE_NS);
                Ok(())
            }
            Command::Stop => cycle.write(&self.stoo, 1i16),
            Command::SetPosition(position) if self.rinp.is_constant() && self.urip.get() == Usage::No => {
                motion.soft_position.set(position);
                Ok(())
            }
            _ => Err(cycle.fail(Status::Write, Some(literal!("A soft axis cannot do that")))),
        }
    }

    /// `readback` is RDBL's, in steps.
    pub(super) fn status_through_links(&self, readback: Option<f64>, cycle: &mut Cycle) -> Result<AxisStatus, Failed> {
        let deadline = &self.motion.soft_start_deadline;
        let is_moving = match cycle.read::<f64>(&self.dinp)? {
            Some(done) if done != 0.0 => cycle.db().clock().monotonic_ns() < deadline.get(),
            done => {
                deadline.set(0);
                done.is_some()
            }
        };
        let position = cycle.read(&self.rinp)?.or(readback).unwrap_or(self.motion.soft_position.get());
        Ok(AxisStatus { position, is_moving, ..AxisStatus::default() })
    }
}
