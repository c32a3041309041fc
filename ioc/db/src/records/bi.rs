//! The binary input.

use std::task::{Poll, ready};

use super::{Bi, Simulation};
use crate::{Cycle, Failed, InitError, Path, RecordType, Started, States, Transfer};

impl RecordType for Bi {
    fn init(&self, cycle: &mut Cycle) -> Result<(), InitError> {
        self.simulation.or_defaults().siol.load(&self.sval);
        match cycle.init_device(&self.inp)? {
            Started::Soft(path) if path.is_raw => _ = self.inp.load(&self.raw.rval),
            Started::Soft(_) if self.inp.load(&self.val) => cycle.record().udf.set(false),
            _ => {}
        }
        self.change.start_from(self.val.get());
        self.raw.start();
        Ok(())
    }

    fn process(&self, cycle: &mut Cycle) -> Poll<()> {
        let reading = ready!(cycle.exchange(&self.inp, self.simulation(), |cycle, path| self.read(cycle, path)));
        cycle.stamp_time();
        self.conclude(reading.ok(), cycle);
        Poll::Ready(())
    }

    fn refresh(&self, reading: Option<Transfer>, cycle: &mut Cycle) {
        self.conclude(reading, cycle);
    }

    fn states(&self) -> Option<&dyn States> {
        Some(&self.states)
    }

    fn simulation(&self) -> Option<&Simulation> {
        self.simulation.get()
    }
}

impl Bi {
    /// Converts what was read, raises alarms and posts.
    #[inline(always)]
    fn conclude(&self, reading: Option<Transfer>, cycle: &mut Cycle) {
        if let Some(reading) = reading {
            if reading == Transfer::Raw {
                self.val.set((self.raw.rval.get() != 0).into());
            }
            cycle.record().udf.set(false);
        }
        let state = self.val.get();
        if !cycle.raise_if_undefined() && state <= 1 {
            self.change.check_alarms(state, self.states.severity(state), cycle);
        }
        let events = self.change.publish(self, &self.val, cycle);
        self.raw.post(events, cycle);
    }

    fn read(&self, cycle: &mut Cycle, path: Path<'_>) -> Result<Transfer, Failed> {
        match (path.is_simulated, path.is_raw) {
            (false, false) => _ = cycle.read_into(path.link, &self.val)?,
            (false, true) => {
                cycle.read_into(path.link, &self.raw.rval)?;
                if let mask @ 1.. = self.states.mask.get() {
                    self.raw.rval.set(self.raw.rval.get() & mask);
                }
            }
            (true, is_raw) => {
                cycle.read_into(path.link, &self.sval)?;
                let simulated = self.sval.get() as u16;
                if is_raw { self.raw.rval.set(simulated.into()) } else { self.val.set(simulated) }
            }
        }
        Ok(path.transfer())
    }
}
