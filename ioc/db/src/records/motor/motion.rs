//! The motion of an axis, as a state machine.

use std::sync::OnceLock;

use super::orders::Order;
use super::{AxisStatus, Command, Controller, Profile};
use crate::menus::{Permit, RetryMode, YesNo};
use crate::records::Motor;
use crate::{Cycle, Field};

/// What a motor record keeps besides its fields.
#[derive(Default)]
pub struct Motion {
    phase: Field<u8>,
    /// The dial position at which the present leg ends.
    leg_end: Field<f64>,
    settled_at: Field<u64>,
    pub(super) controller: OnceLock<Box<dyn Controller>>,
    pub(super) has_met_axis: Field<bool>,
    pub(super) request: Field<u8>,
    pub(super) requested: Field<f64>,
    /// DOL as last obeyed.
    pub(super) followed: Field<f64>,
    /// MRES, UREV and SREV as last accepted.
    pub(super) scale: Field<f64>,
    pub(super) revolution: Field<f64>,
    pub(super) steps_in_a_revolution: Field<i32>,
    /// A bit for each twin that has a saved value.
    pub(super) saved: Field<u16>,
    pub(super) posted_target: Field<f64>,
    pub(super) soft_position: Field<f64>,
    pub(super) soft_start_deadline: Field<u64>,
}

/// Each phase but `Idle`, `Settling` and `Paused` lasts until the axis rests.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Phase {
    Idle,
    /// On its way to where the last leg begins.
    Approaching,
    /// On the last leg.
    Finishing,
    /// Waiting out DLY.
    Settling,
    /// Ending whatever it did, to go to a newer target.
    Redirecting,
    /// At rest with a target that SPMG holds back.
    Paused,
    Jogging,
    /// Slowing after a jog, whose backlash is then taken up.
    EndingJog,
    Homing,
    /// The target will be wherever it comes to rest.
    Halting,
    /// Something else moves it.
    Drifting,
}

use Phase::*;

/// Each with its bits in MIP.
const PHASES: [(Phase, u16); 11] = [
    (Idle, 0),
    (Approaching, 0x20),
    (Finishing, 0x20),
    (Settling, 0x400),
    (Redirecting, 0x220),
    (Paused, 0x200),
    (Jogging, 0x01),
    (EndingJog, 0x2000),
    (Homing, 0x08),
    (Halting, 0x200),
    (Drifting, 0x8000),
];

impl Motion {
    pub(super) fn is_done(&self) -> bool {
        self.phase() == Idle
    }

    pub(super) fn is_under_way(&self) -> bool {
        !matches!(self.phase(), Idle | Paused)
    }

    /// The target will follow the position that the controller has been given.
    pub(super) fn await_position(&self) {
        self.phase.set(Halting as u8);
    }

    fn phase(&self) -> Phase {
        PHASES[usize::from(self.phase.get())].0
    }
}

impl Motor {
    /// `axis` is `None` if its state is unknown. Nothing starts then, and whatever was under way is stopped.
    pub(super) fn step(&self, order: Option<Order>, axis: Option<&AxisStatus>, cycle: &mut Cycle) {
        let phase = self.motion.phase();
        let next = match (order, axis) {
            (Some(Order::Stop), _) => self.halt(cycle),
            (_, None) => {
                self.take_target(self.ldvl.get());
                self.clear_buttons();
                if matches!(phase, Idle | Halting) { phase } else { self.halt(cycle) }
            }
            (Some(order), Some(axis)) => self.obey(order, phase, axis, cycle),
            (None, Some(axis)) => {
                self.follow_buttons(phase, axis, cycle).unwrap_or_else(|| self.advance(phase, axis, cycle))
            }
        };
        if next == Idle && self.sync.update(0) {
            self.take_target(self.drbv.get());
        }
        if next == Idle && phase != Idle && self.spmg.get() == Permit::Move {
            [&self.spmg, &self.lspg].into_iter().for_each(|field| field.set(Permit::Pause));
        }
        self.motion.phase.set(next as u8);
        let is_reverse = next == Jogging && self.jogr.get() != 0 || next == Homing && self.homr.get() != 0;
        self.mip.set(PHASES[next as usize].1 << u16::from(is_reverse));
    }

    /// Gives a jog its new speed.
    pub(super) fn adjust_jog(&self, cycle: &mut Cycle) {
        if self.motion.phase() == Jogging {
            let _alarm_is_raised =
                self.send(Command::Jog { forward: self.cdir.get() != 0, profile: self.jog_profile() }, cycle);
        }
    }

    fn obey(&self, order: Order, phase: Phase, axis: &AxisStatus, cycle: &mut Cycle) -> Phase {
        match (order, phase) {
            (Order::Move(dial), _) if self.violates_limits(dial) => {
                self.lvio.set(1);
                self.take_target(self.ldvl.get());
                phase
            }
            (Order::Move(dial), _) => {
                self.lvio.set(0);
                self.rcnt.set(0);
                self.take_target(dial);
                self.clear_buttons();
                if !axis.is_moving { self.begin_move(cycle) } else { self.redirect(phase, cycle) }
            }
            (Order::Calibrate(dial), _) => {
                let _alarm_is_raised = self.send(Command::SetPosition(dial / self.mres.get()), cycle);
                self.take_target(dial);
                Halting
            }
            (Order::Pause, Approaching | Finishing | Redirecting) => self.redirect(phase, cycle),
            (Order::Pause, Jogging | Homing | Drifting) => self.halt(cycle),
            (Order::Resume, Paused) => self.begin_move(cycle),
            _ => phase,
        }
    }

    /// Jogging and homing are asked for by fields that stay set while they last.
    fn follow_buttons(&self, phase: Phase, axis: &AxisStatus, cycle: &mut Cycle) -> Option<Phase> {
        let jog = f64::from(i8::from(self.jogf.get() != 0) - i8::from(self.jogr.get() != 0));
        let home = f64::from(i8::from(self.homf.get() != 0) - i8::from(self.homr.get() != 0));
        let jogs_forward = jog * self.sense() * self.mres.get() > 0.0;
        match phase {
            Jogging if jog == 0.0 || jogs_forward != (self.cdir.get() != 0) => {
                let _alarm_is_raised = self.send(Command::Stop, cycle);
                Some(EndingJog)
            }
            Jogging if self.jog_nears_limit(jog) => {
                self.lvio.set(1);
                Some(self.halt(cycle))
            }
            Jogging | Homing | EndingJog => None,
            _ if jog == 0.0 && home == 0.0 => None,
            _ if phase != Idle || self.is_held() || axis.is_moving => {
                self.clear_buttons();
                None
            }
            _ if home != 0.0 => {
                let (forward, profile) = (home * self.mres.get() > 0.0, self.profile(self.hvel.get(), self.accl.get()));
                Some(self.start(Command::Home { forward, profile }, forward, Homing, cycle))
            }
            _ if self.jog_nears_limit(jog) => {
                self.lvio.set(1);
                self.clear_buttons();
                None
            }
            _ => {
                self.lvio.set(0);
                Some(self.start(
                    Command::Jog { forward: jogs_forward, profile: self.jog_profile() },
                    jogs_forward,
                    Jogging,
                    cycle,
                ))
            }
        }
    }

    fn advance(&self, phase: Phase, axis: &AxisStatus, cycle: &mut Cycle) -> Phase {
        let is_blocked =
            axis.has_problem || if self.cdir.get() != 0 { axis.is_at_high_limit } else { axis.is_at_low_limit };
        match phase {
            Idle if axis.is_moving => Drifting,
            _ if axis.is_moving => phase,
            Idle | Paused => phase,
            Drifting if self.lock.get() == YesNo::Yes => Idle,
            Redirecting => self.begin_move(cycle),
            Approaching | Finishing | EndingJog if is_blocked => self.come_to_rest(),
            Approaching | Finishing if self.is_held() => Paused,
            Approaching => self.last_leg(self.bvel.get(), self.bacc.get(), cycle),
            Finishing => self.settle(cycle),
            Settling if cycle.db().clock().monotonic_ns() < self.motion.settled_at.get() => Settling,
            Settling => self.judge(cycle),
            EndingJog if self.has_backlash() && !self.violates_limits(self.drbv.get() - self.bdst.get()) => {
                self.take_target(self.drbv.get());
                self.rcnt.set(0);
                self.approach(cycle)
            }
            EndingJog => {
                self.take_target(self.drbv.get());
                Idle
            }
            Jogging | Homing | Halting | Drifting => self.come_to_rest(),
        }
    }

    fn begin_move(&self, cycle: &mut Cycle) -> Phase {
        let distance = self.dval.get() - self.drbv.get();
        let is_there =
            self.to_steps(self.dval.get()) == self.to_steps(self.drbv.get()) || distance.abs() < self.spdb.get();
        let goes_with_backlash = (distance > 0.0) == (self.bdst.get() > 0.0);
        let has_one_speed = (self.bvel.get(), self.bacc.get()) == (self.velo.get(), self.accl.get());
        if is_there {
            Idle
        } else if self.is_held() {
            Paused
        } else if !self.has_backlash() || goes_with_backlash && has_one_speed {
            self.last_leg(self.velo.get(), self.accl.get(), cycle)
        } else if goes_with_backlash && distance.abs() <= self.bdst.get().abs() + self.mres.get().abs() {
            self.last_leg(self.bvel.get(), self.bacc.get(), cycle)
        } else {
            self.approach(cycle)
        }
    }

    fn approach(&self, cycle: &mut Cycle) -> Phase {
        self.leg(self.dval.get() - self.bdst.get(), self.profile(self.velo.get(), self.accl.get()), Approaching, cycle)
    }

    fn last_leg(&self, speed: f64, ramp_seconds: f64, cycle: &mut Cycle) -> Phase {
        let (retry, most) = (f64::from(self.rcnt.get()), f64::from(self.rtry.get()));
        let share = self.frac.get()
            * match self.rmod.get() {
                RetryMode::Arithmetic if retry > 0.0 => (most - retry + 1.0) / most,
                RetryMode::Geometric if retry > 0.0 => 0.5f64.powf(retry - 1.0),
                _ => 1.0,
            };
        let distance = self.dval.get() - self.drbv.get();
        let end = self.dval.get() - (1.0 - share) * distance;
        let end = if self.has_limits() && share > 1.0 { end.min(self.dhlm.get()).max(self.dllm.get()) } else { end };
        self.leg(end, self.profile(speed, ramp_seconds), Finishing, cycle)
    }

    fn leg(&self, end: f64, profile: Profile, phase: Phase, cycle: &mut Cycle) -> Phase {
        let (steps, count) = ((end - self.drbv.get()) / self.mres.get(), f64::from(self.rmp.get()));
        let position = if self.moves_by_distance() { count + steps } else { end / self.mres.get() };
        self.motion.leg_end.set(end);
        self.start(Command::MoveTo { position, profile }, position > count, phase, cycle)
    }

    /// It does not push into a limit switch.
    fn start(&self, command: Command, forward: bool, phase: Phase, cycle: &mut Cycle) -> Phase {
        self.cdir.set(forward.into());
        let is_blocked = if forward { &self.rhls } else { &self.rlls }.get() != 0;
        if is_blocked || self.send(command, cycle).is_err() { self.come_to_rest() } else { phase }
    }

    /// A leg that leads towards the new target may run to its end.
    fn redirect(&self, phase: Phase, cycle: &mut Cycle) -> Phase {
        let (end, margin) =
            (self.motion.leg_end.get(), f64::from(self.ntmf.get()) * (self.bdst.get().abs() + self.rdbd.get()));
        let overshoots = (end - self.dval.get()) * (end - self.drbv.get()).signum() > margin;
        let is_on_a_leg = matches!(phase, Approaching | Finishing | Redirecting);
        if !is_on_a_leg || self.is_held() || overshoots && self.ntm.get() == YesNo::Yes {
            let _alarm_is_raised = self.send(Command::Stop, cycle);
        }
        Redirecting
    }

    fn settle(&self, cycle: &mut Cycle) -> Phase {
        if self.dly.get() > 0.0 || self.rmod.get() == RetryMode::InPosition && self.rcnt.get() > 0 {
            let now = cycle.db().clock().monotonic_ns();
            self.motion.settled_at.set(now.saturating_add((self.dly.get() * 1e9) as u64));
            return Settling;
        }
        self.judge(cycle)
    }

    fn judge(&self, cycle: &mut Cycle) -> Phase {
        let has_missed = (self.dval.get() - self.drbv.get()).abs() >= self.rdbd.get();
        if !has_missed || self.rcnt.get() >= self.rtry.get() {
            self.miss.set((has_missed && self.rtry.get() > 0).into());
            return Idle;
        }
        self.rcnt.set(self.rcnt.get() + 1);
        if self.rmod.get() == RetryMode::InPosition { self.settle(cycle) } else { self.begin_move(cycle) }
    }

    fn halt(&self, cycle: &mut Cycle) -> Phase {
        self.clear_buttons();
        let _alarm_is_raised = self.send(Command::Stop, cycle);
        if self.motion.phase() == Idle { Idle } else { Halting }
    }

    fn come_to_rest(&self) -> Phase {
        self.clear_buttons();
        self.take_target(self.drbv.get());
        Idle
    }

    fn clear_buttons(&self) {
        [&self.jogf, &self.jogr, &self.homf, &self.homr].into_iter().for_each(|button| button.set(0));
    }

    fn has_backlash(&self) -> bool {
        self.bdst.get().abs() >= self.mres.get().abs()
    }

    pub(super) fn has_limits(&self) -> bool {
        (self.dllm.get(), self.dhlm.get()) != (0.0, 0.0)
    }

    /// An axis that is beyond a limit may come back towards it.
    fn violates_limits(&self, target: f64) -> bool {
        let (low, high, from) = (self.dllm.get(), self.dhlm.get(), self.drbv.get());
        let goes_against_backlash = self.has_backlash() && (target > from) != (self.bdst.get() > 0.0);
        let turn = if goes_against_backlash { target - self.bdst.get() } else { target };
        let is_allowed = |point: f64| (low.min(from)..=high.max(from)).contains(&point);
        self.has_limits() && (low > high || !is_allowed(target) || !is_allowed(turn))
    }

    /// A jog ends a second short of a soft limit.
    fn jog_nears_limit(&self, direction: f64) -> bool {
        let room = if direction > 0.0 { self.hlm.get() - self.rbv.get() } else { self.rbv.get() - self.llm.get() };
        self.has_limits() && (room < self.jvel.get() || self.dllm.get() > self.dhlm.get())
    }

    fn profile(&self, speed: f64, ramp_seconds: f64) -> Profile {
        let step = self.mres.get().abs();
        let (base_speed, speed) = (self.vbas.get() / step, speed / step);
        Profile {
            base_speed,
            speed,
            acceleration: if speed > base_speed { speed - base_speed } else { speed } / ramp_seconds,
        }
    }

    fn jog_profile(&self) -> Profile {
        Profile { acceleration: self.jar.get() / self.mres.get().abs(), ..self.profile(self.jvel.get(), 1.0) }
    }
}
