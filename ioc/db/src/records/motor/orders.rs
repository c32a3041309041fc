//! From what was written to the fields, to the one thing that the axis is to do next.

use crate::menus::{OffsetMode, OutputMode, Permit, TargetMode};
use crate::records::Motor;
use crate::{Cycle, Status};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Order {
    Stop,
    Pause,
    Resume,
    /// To this dial position.
    Move(f64),
    /// The axis is at this dial position.
    Calibrate(f64),
    /// A request that needs no motion.
    Nothing,
}

/// Which target was written last. They are numbered for a field to hold them.
const USER: u8 = 1;
const DIAL: u8 = 2;

impl Order {
    /// Whether its giver waits for DMOV to fall and rise.
    pub fn is_awaited(self) -> bool {
        matches!(self, Self::Move(_) | Self::Calibrate(_) | Self::Nothing)
    }
}

impl Motor {
    /// Keeps a new target apart from the fields, which a processing may yet bring up to date.
    pub(super) fn note_target(&self, field: &str, cycle: &Cycle) {
        let (kind, value) = match field {
            "VAL" => (USER, self.val.get()),
            "RLV" if self.rlv.get() != 0.0 => (USER, self.val.get() + self.rlv.get()),
            "DVAL" => (DIAL, self.dval.get()),
            "RVAL" => (DIAL, f64::from(self.rval.get()) * self.mres.get()),
            _ => return,
        };
        self.rlv.set(0.0);
        // What autosave restores in pass 1 says where the axis was, and must not move it.
        if cycle.is_restoring() {
            return self.take_target(if kind == DIAL { value } else { self.ldvl.get() });
        }
        self.motion.request.set(kind);
        self.motion.requested.set(value);
    }

    /// A stop outranks all else, and drops a target that came with it.
    pub(super) fn take_order(&self, cycle: &mut Cycle) -> Option<Order> {
        let has_new_permit = self.lspg.update(self.spmg.get());
        let target = self.take_request(cycle);
        if self.stop.update(0) || has_new_permit && self.spmg.get() == Permit::Stop {
            self.take_target(self.ldvl.get());
            return Some(Order::Stop);
        }
        match (target, has_new_permit) {
            (Some((kind, value)), _) => Some(self.order_for(kind, value, cycle)),
            (None, true) => Some(if self.is_held() { Order::Pause } else { Order::Resume }),
            (None, false) => None,
        }
    }

    pub(super) fn is_held(&self) -> bool {
        matches!(self.spmg.get(), Permit::Stop | Permit::Pause)
    }

    /// Makes `dial` the target, in every coordinate.
    pub(super) fn take_target(&self, dial: f64) {
        // The user's own number stays, if it means the same: 0.1 must not become 0.09999999999999998.
        let user = [self.val.get(), self.lval.get()].into_iter().find(|&user| self.to_dial(user) == dial);
        let (user, steps) = (user.unwrap_or(self.to_user(dial)), self.to_steps(dial));
        [&self.val, &self.lval].into_iter().for_each(|field| field.set(user));
        [&self.dval, &self.ldvl].into_iter().for_each(|field| field.set(dial));
        [&self.rval, &self.lrvl].into_iter().for_each(|field| field.set(steps));
    }

    fn take_request(&self, cycle: &mut Cycle) -> Option<(u8, f64)> {
        let written =
            Some((self.motion.request.get(), self.motion.requested.get())).filter(|_| self.motion.request.update(0));
        let tweak = f64::from(i8::from(self.twf.update(0)) - i8::from(self.twr.update(0)));
        if self.omsl.get() == OutputMode::ClosedLoop && !self.dol.is_constant() {
            self.take_target(self.ldvl.get());
            let wanted = cycle.read::<f64>(&self.dol).ok()??;
            // A target that was refused or stopped is not tried again until it changes.
            return self.motion.followed.update(wanted).then_some((USER, wanted));
        }
        self.motion.followed.set(f64::NAN);
        written.or((tweak != 0.0).then(|| (USER, self.val.get() + tweak * self.twv.get())))
    }

    fn order_for(&self, kind: u8, value: f64, cycle: &mut Cycle) -> Order {
        let dial = if kind == USER { self.to_dial(value) } else { value };
        let calibrates = self.set.get() == TargetMode::Set && self.igset.get() == 0;
        let is_sound = (dial / self.mres.get()).abs() <= f64::from(i32::MAX);
        if !is_sound || calibrates && !self.motion.is_done() {
            cycle.fail(
                Status::Soft,
                Some(if is_sound {
                    literal!("It cannot be set in motion")
                } else {
                    literal!("The target is no count")
                }),
            );
            self.take_target(self.ldvl.get());
            return Order::Nothing;
        }
        if kind == USER {
            self.val.set(value);
        }
        match (calibrates, self.foff.get(), kind) {
            (false, ..) => Order::Move(dial),
            (true, OffsetMode::Frozen, _) => Order::Calibrate(dial),
            (true, OffsetMode::Variable, USER) => {
                self.set_offset(value - self.ldvl.get() * self.sense());
                Order::Nothing
            }
            (true, OffsetMode::Variable, _) => {
                self.set_offset(self.lval.get() - dial * self.sense());
                Order::Calibrate(dial)
            }
        }
    }
}
