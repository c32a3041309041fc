//! The settings that say the same thing in several units, kept in step.

use super::Command;
use crate::menus::{OffsetMode, Ramp, TargetMode, Torque, Usage};
use crate::records::Motor;
use crate::{Cycle, Events, Field, PutError};

const STEPS_IN_A_REVOLUTION: i32 = 200;
const SHORT_RAMP_SECONDS: f64 = 0.1;
/// The bit of MSTA for a servo.
const SERVO: u32 = 1 << 11;

impl Motor {
    /// Fills in what a file has left out. Where it gives both, revolutions count for more than units.
    pub(super) fn settle_settings(&self) {
        if self.srev.get() <= 0 {
            self.srev.set(STEPS_IN_A_REVOLUTION);
        }
        let steps = f64::from(self.srev.get());
        // Working either out again could change the last digit of one that agrees with the other.
        if self.urev.get() != 0.0 && self.urev.get() != self.mres.get() * steps {
            self.mres.set(self.urev.get() / steps);
        }
        or_else(&self.mres, 1.0);
        or_else(&self.eres, self.mres.get());
        or_else(&self.urev, self.mres.get() * steps);
        for (units, revolutions) in self.speeds().into_iter().filter(|(_, revolutions)| revolutions.get() != 0.0) {
            self.speed_from(units, revolutions);
        }
        self.limit_speeds();
        self.balance_ramp(if self.accs.get() > 0.0 { Ramp::Rate } else { Ramp::Time });
        or_else(&self.bacc, SHORT_RAMP_SECONDS);
        or_else(&self.jar, self.velo.get() / self.accl.get());
        self.limit_deadband();
        self.frac.set(self.frac.get().clamp(0.1, 1.5));
        self.show_limits();
        self.take_target(self.dval.get());
        self.motion.followed.set(f64::NAN);
        self.note_scale();
    }

    pub(super) fn follow_setting(&self, field: &str, cycle: &mut Cycle) -> Result<(), PutError> {
        match field {
            "FOF" => self.foff.set(OffsetMode::Frozen),
            "VOF" => self.foff.set(OffsetMode::Variable),
            "SSET" => self.set.set(TargetMode::Set),
            "SUSE" => self.set.set(TargetMode::Use),
            "DIR" if self.foff.get() == OffsetMode::Variable => {
                self.set_offset(self.lval.get() - self.ldvl.get() * self.sense())
            }
            "DIR" | "OFF" => self.set_offset(self.off.get()),
            "HLM" | "LLM" => {
                let [user, dial] = self.limit(field == "HLM");
                if self.to_user(dial.get()) != user.get() {
                    dial.set(self.to_dial(user.get()));
                }
                self.show_limits();
            }
            "DHLM" | "DLLM" => self.show_limits(),
            "MRES" | "UREV" | "SREV" => return self.rescale(field),
            "ERES" => or_else(&self.eres, self.mres.get()),
            "UEIP" if self.ueip.get() == Usage::Yes => self.urip.set(Usage::No),
            "URIP" if self.urip.get() == Usage::Yes => self.ueip.set(Usage::No),
            "ACCL" => self.balance_ramp(Ramp::Time),
            "ACCS" => self.balance_ramp(Ramp::Rate),
            "BACC" => positive_or(&self.bacc, SHORT_RAMP_SECONDS),
            "JAR" => positive_or(&self.jar, self.jvel.get() / SHORT_RAMP_SECONDS),
            "FRAC" => self.frac.set(self.frac.get().clamp(0.1, 1.5)),
            "RDBD" => self.limit_deadband(),
            "CNEN" | "PCOF" | "ICOF" | "DCOF" => return self.tune_servo(field == "CNEN", cycle),
            "VELO" | "VBAS" | "VMAX" | "BVEL" | "S" | "SBAS" | "SMAX" | "SBAK" | "JVEL" | "HVEL" => {
                self.change_speed(field, cycle)
            }
            _ => {}
        }
        if matches!(field, "DIR" | "OFF") {
            cycle.post(&self.rbv, Events::CHANGE);
        }
        Ok(())
    }

    /// Every user coordinate follows, and nothing moves.
    pub(super) fn set_offset(&self, offset: f64) {
        self.off.set(offset);
        self.take_target(self.ldvl.get());
        self.rbv.set(self.to_user(self.drbv.get()));
        self.show_limits();
    }

    /// A user limit, and the dial limit at the same end.
    pub(super) fn limit(&self, is_high: bool) -> [&Field<f64>; 2] {
        let user = if is_high { &self.hlm } else { &self.llm };
        [user, if is_high == (self.sense() > 0.0) { &self.dhlm } else { &self.dllm }]
    }

    fn speeds(&self) -> [(&Field<f64>, &Field<f64>); 4] {
        [(&self.velo, &self.s), (&self.vbas, &self.sbas), (&self.vmax, &self.smax), (&self.bvel, &self.sbak)]
    }

    fn speed_from(&self, units: &Field<f64>, revolutions: &Field<f64>) {
        if units.get() / self.urev.get().abs() != revolutions.get() {
            units.set(revolutions.get() * self.urev.get().abs());
        }
    }

    fn change_speed(&self, field: &str, cycle: &mut Cycle) {
        if let Some(index) = ["S", "SBAS", "SMAX", "SBAK"].into_iter().position(|name| name == field) {
            self.speed_from(self.speeds()[index].0, self.speeds()[index].1);
        }
        if matches!(field, "VBAS" | "SBAS") && self.vmax.get() > 0.0 {
            self.vmax.set(self.vmax.get().max(self.vbas.get()));
        }
        self.limit_speeds();
        self.balance_ramp(self.accu.get());
        if field == "JVEL" {
            self.adjust_jog(cycle);
        }
    }

    /// A speed of zero would never arrive, so it stands for VELO.
    fn limit_speeds(&self) {
        self.vmax.set(self.vmax.get().max(0.0));
        let most = if self.vmax.get() > 0.0 { self.vmax.get() } else { f64::MAX };
        self.vbas.set(self.vbas.get().max(0.0).min(most));
        or_else(&self.jvel, self.velo.get());
        for speed in [&self.velo, &self.bvel, &self.jvel, &self.hvel] {
            speed.set(speed.get().max(self.vbas.get()).min(most));
            or_else(speed, self.velo.get());
        }
        self.speeds().into_iter().for_each(|(units, revolutions)| revolutions.set(units.get() / self.urev.get().abs()));
    }

    fn balance_ramp(&self, kept: Ramp) {
        let (speed, base) = (self.velo.get(), self.vbas.get());
        let gain = if speed > base { speed - base } else { speed };
        let (time, rate) = (self.accl.get(), self.accs.get());
        if time > 0.0 && rate > 0.0 && (gain / time == rate || gain / rate == time) {
            return;
        } else if kept == Ramp::Rate && self.accs.get() > 0.0 && gain > 0.0 {
            return self.accl.set(gain / self.accs.get());
        }
        positive_or(&self.accl, SHORT_RAMP_SECONDS);
        self.accs.set(gain / self.accl.get());
    }

    fn limit_deadband(&self) {
        self.rdbd.set(self.rdbd.get().max(self.mres.get().abs()));
    }

    fn show_limits(&self) {
        for [user, dial] in [self.limit(false), self.limit(true)] {
            // The user's own number stays, if it means the same.
            if self.to_dial(user.get()) != dial.get() {
                user.set(self.to_user(dial.get()));
            }
        }
        let ends = [self.dllm.get(), self.dhlm.get()];
        let [least, most] = if self.mres.get() > 0.0 { ends } else { [ends[1], ends[0]] };
        self.rllm.set(least / self.mres.get());
        self.rhlm.set(most / self.mres.get());
    }

    /// The axis keeps its steps: its position, its limits and its speeds get new numbers, and nothing moves.
    fn rescale(&self, field: &str) -> Result<(), PutError> {
        let steps = f64::from(self.srev.get());
        let is_kept = field == "MRES" || self.urev.get() == self.mres.get() * steps;
        let resolution = if is_kept { self.mres.get() } else { self.urev.get() / steps };
        let is_sound = resolution.is_normal() && steps > 0.0;
        let old = self.motion.scale.get();
        if !is_sound || !self.motion.is_done() {
            self.mres.set(old);
            self.srev.set(self.motion.steps_in_a_revolution.get());
            self.urev.set(self.motion.revolution.get());
            return Err(PutError::Refused(if is_sound {
                "the axis must rest first"
            } else {
                "a step must have a size"
            }));
        }
        self.mres.set(resolution);
        if field == "MRES" && self.urev.get() / steps != resolution {
            self.urev.set(resolution * steps);
        }
        self.note_scale();
        if resolution != old {
            let [least, most] = [self.rllm.get(), self.rhlm.get()].map(|count| count * resolution);
            self.dllm.set(if resolution > 0.0 { least } else { most });
            self.dhlm.set(if resolution > 0.0 { most } else { least });
            self.take_target(f64::from(self.lrvl.get()) * resolution);
        }
        self.speeds().into_iter().for_each(|(units, revolutions)| self.speed_from(units, revolutions));
        self.limit_speeds();
        self.balance_ramp(self.accu.get());
        self.limit_deadband();
        self.show_limits();
        Ok(())
    }

    fn note_scale(&self) {
        self.motion.scale.set(self.mres.get());
        self.motion.revolution.set(self.urev.get());
        self.motion.steps_in_a_revolution.set(self.srev.get());
    }

    /// An axis that is no servo only keeps the numbers, as sites restore them for every axis.
    fn tune_servo(&self, is_torque: bool, cycle: &mut Cycle) -> Result<(), PutError> {
        let [proportional, integral, derivative] =
            [&self.pcof, &self.icof, &self.dcof].map(|gain| gain.get().clamp(0.0, 1.0));
        let command = if is_torque {
            Command::Torque(self.cnen.get() == Torque::Enable)
        } else {
            Command::Gains { proportional, integral, derivative }
        };
        if self.msta.get() & SERVO == 0 {
            Ok(())
        } else {
            self.send(command, cycle).map_err(|_| PutError::Refused("the controller refuses"))
        }
    }
}

fn or_else(field: &Field<f64>, default: f64) {
    if field.get() == 0.0 {
        field.set(default);
    }
}

fn positive_or(field: &Field<f64>, default: f64) {
    field.set(if field.get() > 0.0 { field.get() } else { default });
}
