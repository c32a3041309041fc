//! The classic PID controller, in the velocity form.

use std::task::Poll;

use super::Pid;
use super::epid::read_loop_inputs;
use crate::menus::OutputMode;
use crate::{Cycle, Describer, Events, Failed, InitError, RecordType, Status};

const SECONDS_PER_MINUTE: f64 = 60.0;

impl RecordType for Pid {
    fn init(&self, cycle: &mut Cycle) -> Result<(), InitError> {
        if self.stpl.load(&self.val) {
            cycle.record().udf.set(false);
        }
        Ok(())
    }

    fn process(&self, cycle: &mut Cycle) -> Poll<()> {
        // The output adds DM each time, so a processing that computes nothing must ask for no change.
        self.dm.set(0.0);
        let setpoint_source = (self.smsl.get() == OutputMode::ClosedLoop).then_some(&self.stpl);
        let input = read_loop_inputs(&self.val, setpoint_source, &self.cvl, cycle);
        let outcome = input.and_then(|input| self.control(input, cycle));
        self.interval.note_sample(outcome.is_ok());
        cycle.stamp_time();
        self.levels.check_alarms(self.val.get(), cycle.record().time(), cycle);
        let events = self.levels.publish(self, &self.val, cycle) | Events::CHANGE;
        if (self.dm.get() - self.odm.get()).abs() > self.odel.get() {
            self.odm.set(self.dm.get());
            let terms = [&self.dm, &self.p, &self.i, &self.d, &self.cval, &self.err, &self.derr, &self.dt];
            terms.into_iter().for_each(|term| cycle.post(term, events));
        }
        Poll::Ready(())
    }

    fn describe(&self, describer: &mut Describer) {
        self.display.or_defaults().describe(describer);
        self.levels.describe(describer);
    }
}

impl Pid {
    fn control(&self, input: f64, cycle: &mut Cycle) -> Result<(), Failed> {
        let (now, error) = (cycle.db().clock().monotonic_ns(), self.val.get() - input);
        self.cval.set(input);
        let (dt, change) = match self.interval.measure(self.ct.get(), now, cycle) {
            Some(dt) if dt < self.mdt.get() => return Ok(()),
            Some(dt) => (dt, error - self.err.get()),
            None => (0.0, 0.0),
        };
        let (gain, last_dt) = (self.kp.get(), self.dt.get());
        let bend = if dt > 0.0 && last_dt > 0.0 { change / dt - self.derr.get() / last_dt } else { 0.0 };
        let terms =
            [change, self.ki.get() * error * dt / SECONDS_PER_MINUTE, self.kd.get() * bend / SECONDS_PER_MINUTE]
                .map(|term| gain * term);
        let sum: f64 = terms.iter().sum();
        if !sum.is_finite() {
            return Err(cycle.fail(Status::Calc, Some(literal!("A gain or a term is not finite"))));
        }
        let results = [
            (&self.p, terms[0]),
            (&self.i, terms[1]),
            (&self.d, terms[2]),
            (&self.dm, sum),
            (&self.err, error),
            (&self.derr, change),
            (&self.dt, dt),
        ];
        results.into_iter().for_each(|(field, value)| field.set(value));
        self.ct.set(now);
        Ok(())
    }
}
