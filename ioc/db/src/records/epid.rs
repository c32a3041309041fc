//! The PID controller, with the fields of synApps' epid.

use std::task::Poll;

use super::Epid;
use crate::menus::{Feedback, FeedbackMode, OutputMode};
use crate::{
    Controller, Cycle, Describer, Events, Failed, Field, InitError, Link, Range, Record, RecordType, Severity, Status,
};

impl RecordType for Epid {
    fn init(&self, cycle: &mut Cycle) -> Result<(), InitError> {
        if self.stpl.load(&self.val) {
            cycle.record().udf.set(false);
        }
        Ok(())
    }

    fn process(&self, cycle: &mut Cycle) -> Poll<()> {
        let setpoint_source = (self.smsl.get() == OutputMode::ClosedLoop).then_some(&self.stpl);
        let input = read_loop_inputs(&self.val, setpoint_source, &self.inp, cycle);
        let outcome = input.and_then(|input| self.control(input, cycle));
        self.interval.note_sample(outcome.is_ok());
        cycle.stamp_time();
        self.levels.check_alarms(self.val.get(), cycle.record().time(), cycle);
        self.post_monitors(cycle);
        Poll::Ready(())
    }

    fn describe(&self, describer: &mut Describer) {
        self.display.or_defaults().describe(describer);
        self.levels.describe(describer);
        if matches!(describer.field.name, "OVAL" | "P" | "I" | "D") {
            describer.set_ranges(Range { low: self.drvl.get(), high: self.drvh.get() });
        }
    }

    fn as_controller(&self) -> Option<&dyn Controller> {
        Some(self)
    }
}

impl Controller for Epid {
    fn hold(&self) {
        self.held_outputs.set(self.held_outputs.get() + 1);
        self.open_if_held();
    }

    fn release(&self) {
        self.held_outputs.set(self.held_outputs.get() - 1);
    }
}

impl Epid {
    fn control(&self, input: f64, cycle: &mut Cycle) -> Result<(), Failed> {
        let now = cycle.db().clock().monotonic_ns();
        let interval = self.interval.measure(self.ct.get(), now, cycle);
        let previous_input = self.cval.get();
        self.cval.set(input);
        if interval.is_some_and(|dt| dt < self.mdt.get()) {
            return Ok(());
        }
        let (dt, is_on) = (interval.unwrap_or(0.0), self.fbon.get() == Feedback::On);
        let is_frozen = self.held_outputs.get() != 0;
        let is_closing = is_on && !is_frozen && self.fbop.get() == Feedback::Off;
        let present_output = if is_closing { Some(self.present_output(cycle)?) } else { None };
        let output = match self.fmod.get() {
            FeedbackMode::Pid => self.pid(input, dt, is_on && !is_frozen, present_output),
            FeedbackMode::MaxMin if is_frozen => Some(self.oval.get()),
            FeedbackMode::MaxMin => present_output.or_else(|| self.seek(input - previous_input)),
        };
        let output =
            output.ok_or_else(|| cycle.fail(Status::Calc, Some(literal!("A gain or a term is not finite"))))?;
        let output = self.limit(output);
        if self.odel.get() == 0.0 || (output - self.oval.get()).abs() > self.odel.get() {
            self.oval.set(output);
        }
        self.dt.set(dt);
        self.ct.set(now);
        if is_frozen {
            cycle.raise_with(Status::Link, Severity::Major, Some(literal!("An output that it drives is held")));
            if self.open_if_held() || self.fbop.get() == Feedback::Off {
                return Ok(());
            }
        }
        self.fbop.set(self.fbon.get());
        if is_on { cycle.write(&self.outl, self.oval.get()) } else { Ok(()) }
    }

    /// Opens the loop if its own output is held, so that it closes again from the safe value.
    fn open_if_held(&self) -> bool {
        let is_held = self.outl.target().is_some_and(Record::is_held);
        if is_held {
            self.fbop.set(Feedback::Off);
        }
        is_held
    }

    /// Where the output stands as the loop closes.
    fn present_output(&self, cycle: &mut Cycle) -> Result<f64, Failed> {
        let output = cycle.read_back(&self.outl)?;
        Ok(output.filter(|output: &f64| output.is_finite()).unwrap_or(self.oval.get()))
    }

    /// Sets the terms and returns their sum, unless that is not finite.
    fn pid(&self, input: f64, dt: f64, integrates: bool, present_output: Option<f64>) -> Option<f64> {
        let (gain, error) = (self.kp.get(), self.val.get() - input);
        let proportional = gain * error;
        let derivative = if dt > 0.0 { gain * self.kd.get() * (error - self.err.get()) / dt } else { 0.0 };
        let step = gain * self.ki.get() * error * dt;
        let is_winding_up =
            step > 0.0 && self.oval.get() >= self.drvh.get() || step < 0.0 && self.oval.get() <= self.drvl.get();
        // A client may write I, even with NaN.
        let held = Some(self.i.get()).filter(|integral| integral.is_finite()).unwrap_or(0.0);
        let integral = match present_output {
            _ if self.ki.get() == 0.0 => 0.0,
            Some(output) => output,
            None if integrates && !is_winding_up => self.limit(held + step),
            None => held,
        };
        let sum = Some(proportional + integral + derivative).filter(|sum| sum.is_finite() && step.is_finite())?;
        self.p.set(proportional);
        self.i.set(integral);
        self.d.set(derivative);
        self.err.set(error);
        Some(sum)
    }

    /// Steps on in the same direction while the input moves the way that KP asks, and otherwise turns round.
    fn seek(&self, change: f64) -> Option<f64> {
        let gain = Some(self.kp.get()).filter(|gain| gain.is_finite())?;
        let direction = if self.d.get() > 0.0 { 1.0 } else { -1.0 };
        self.d.set(gain.abs() * if change * gain < 0.0 { -direction } else { direction });
        self.err.set(change);
        Some(self.oval.get() + self.d.get())
    }

    fn limit(&self, value: f64) -> f64 {
        value.min(self.drvh.get()).max(self.drvl.get())
    }

    fn post_monitors(&self, cycle: &mut Cycle) {
        let events = self.levels.publish(self, &self.val, cycle) | Events::CHANGE;
        let terms = [
            (&self.oval, &self.ovlp),
            (&self.cval, &self.cvlp),
            (&self.err, &self.errp),
            (&self.p, &self.pp),
            (&self.i, &self.ip),
            (&self.d, &self.dp),
            (&self.dt, &self.dtp),
        ];
        for (term, posted) in terms {
            if posted.update(term.get()) {
                cycle.post(term, events);
            }
        }
        if self.ctp.update(self.ct.get()) {
            cycle.post(&self.ct, events);
        }
    }
}

/// Reads a loop's setpoint, and returns a controlled value that is fit to act on.
pub(super) fn read_loop_inputs(
    setpoint: &Field<f64>,
    setpoint_source: Option<&Link>,
    input: &Link,
    cycle: &mut Cycle,
) -> Result<f64, Failed> {
    let record = cycle.record();
    if let Some(source) = setpoint_source
        && cycle.read_into(source, setpoint)?
    {
        record.udf.set(false);
    }
    if record.udf.get() || !setpoint.get().is_finite() {
        return Err(cycle.fail(Status::Udf, Some(literal!("The setpoint is undefined"))));
    }
    let value: f64 =
        cycle.read(input)?.ok_or_else(|| cycle.fail(Status::Soft, Some(literal!("The input is a constant"))))?;
    if !value.is_finite() || cycle.is_invalid() || input.leads_to_invalid() {
        return Err(cycle.fail(Status::Link, Some(literal!("The input is invalid"))));
    }
    Ok(value)
}
