//! The multi-bit binary input.

use std::task::{Poll, ready};

use super::{BitField, Mbbi, Simulation};
use crate::{
    Cycle, Failed, Field, FieldInfo, InitError, Path, PutError, RecordType, Severity, Started, States, TimeStamp,
    Transfer,
};

impl RecordType for Mbbi {
    fn init(&self, cycle: &mut Cycle) -> Result<(), InitError> {
        self.simulation.or_defaults().siol.load(&self.sval);
        self.bits.make_mask();
        let started = cycle.init_device(&self.inp)?;
        self.bits.start(&started);
        match started {
            Started::Soft(path) if path.is_raw => _ = self.inp.load(&self.raw.rval),
            Started::Soft(_) if self.inp.load(&self.val) => cycle.record().udf.set(false),
            _ => {}
        }
        self.states.note_definitions();
        self.change.start_from(self.val.get());
        self.raw.start();
        Ok(())
    }

    fn process(&self, cycle: &mut Cycle) -> Poll<()> {
        let last_time = cycle.record().time();
        let reading = ready!(cycle.exchange(&self.inp, self.simulation(), |cycle, path| self.read(cycle, path)));
        cycle.stamp_time();
        self.conclude(reading.ok(), last_time, cycle);
        Poll::Ready(())
    }

    fn refresh(&self, reading: Option<Transfer>, cycle: &mut Cycle) {
        self.conclude(reading, cycle.record().time(), cycle);
    }

    fn changed(&self, field: &FieldInfo, cycle: &mut Cycle) -> Result<(), PutError> {
        self.states.redefine(field, &self.val, cycle);
        Ok(())
    }

    fn states(&self) -> Option<&dyn States> {
        Some(&self.states)
    }

    fn simulation(&self) -> Option<&Simulation> {
        self.simulation.get()
    }
}

impl Mbbi {
    /// Converts what was read, raises alarms and posts.
    #[inline(always)]
    fn conclude(&self, reading: Option<Transfer>, last_time: TimeStamp, cycle: &mut Cycle) {
        if let Some(reading) = reading {
            if reading == Transfer::Raw {
                self.val.set(self.states.decode(self.bits.extract(self.raw.rval.get())));
            }
            cycle.record().udf.set(false);
        }
        self.check_alarms(last_time, cycle);
        let events = self.change.publish(self, &self.val, cycle);
        self.raw.post(events, cycle);
    }

    fn read(&self, cycle: &mut Cycle, path: Path<'_>) -> Result<Transfer, Failed> {
        match (path.is_simulated, path.is_raw) {
            (false, false) => _ = cycle.read_into(path.link, &self.val)?,
            (false, true) => self.bits.read_raw(path, &self.raw.rval, cycle)?,
            (true, is_raw) => {
                cycle.read_into(path.link, &self.sval)?;
                if is_raw { self.raw.rval.set(self.sval.get()) } else { self.val.set(self.sval.get() as u16) }
            }
        }
        Ok(path.transfer())
    }

    fn check_alarms(&self, last_time: TimeStamp, cycle: &mut Cycle) {
        if cycle.raise_if_undefined() {
            self.filter.get().inspect(|filter| filter.afvl.set(0.0));
            return;
        }
        let mut severity = self.states.severity(self.val.get());
        if let Some(filter) = self.filter.get() {
            // The filter's levels start at one, since zero means that it has not started.
            let level = filter.smooth(severity as u16 + 1, last_time, cycle);
            severity = Severity::from_index(level.saturating_sub(1)).unwrap_or(Severity::Invalid);
        }
        self.change.check_alarms(self.val.get(), severity, cycle);
    }
}

impl BitField {
    /// Reads RVAL through a link, and keeps the bits of MASK.
    pub(super) fn read_raw(&self, path: Path<'_>, rval: &Field<u32>, cycle: &mut Cycle) -> Result<(), Failed> {
        cycle.read_into(path.link, rval)?;
        rval.set(rval.get() & self.mask.get());
        Ok(())
    }
}
