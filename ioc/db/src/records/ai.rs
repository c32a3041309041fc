//! The analog input.

use std::task::{Poll, ready};

use super::{Ai, Simulation};
use crate::breakpoints::Converted;
use crate::{
    Cycle, Describer, Failed, FieldInfo, InitError, Path, PutError, RecordType, Severity, Started, Status, TimeStamp,
    Transfer,
};

impl RecordType for Ai {
    fn on_restore(&self, field: &FieldInfo) {
        self.scaling.get().inspect(|scaling| scaling.conversion.note_saved(field));
    }

    fn init(&self, cycle: &mut Cycle) -> Result<(), InitError> {
        self.simulation.or_defaults().siol.load(&self.sval);
        self.init.set(1);
        match cycle.init_device(&self.inp)? {
            Started::Soft(path) if path.is_raw => _ = self.inp.load(&self.raw.rval),
            Started::Soft(_) if self.inp.load(&self.val) => cycle.record().udf.set(false),
            _ => {}
        }
        self.scaling.get().map_or(Ok(()), |scaling| scaling.conversion.init(cycle))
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

    fn describe(&self, describer: &mut Describer) {
        self.display.or_defaults().describe(describer);
        self.levels.describe(describer);
    }

    fn changed(&self, _: &FieldInfo, cycle: &mut Cycle) -> Result<(), PutError> {
        self.init.set(1);
        self.scaling.or_defaults().conversion.fit_line(cycle);
        Ok(())
    }

    fn simulation(&self) -> Option<&Simulation> {
        self.simulation.get()
    }
}

impl Ai {
    /// Converts what was read, raises alarms and posts.
    #[inline(always)]
    fn conclude(&self, reading: Option<Transfer>, last_time: TimeStamp, cycle: &mut Cycle) {
        if let Some(reading) = reading {
            if reading == Transfer::Raw {
                self.convert(cycle);
            }
            cycle.record().udf.set(self.val.get().is_nan());
        }
        self.levels.check_alarms(self.val.get(), last_time, cycle);
        let events = self.levels.publish(self, &self.val, cycle);
        if !events.is_empty() {
            self.raw.post(events, cycle);
        }
        self.init.set(0);
    }

    /// Takes a reading in engineering units, smoothed by SMOO. For device support that reads no raw count.
    #[inline]
    pub fn accept(&self, value: f64) {
        let (smoothing, previous) = (self.smoothing(), self.val.get());
        let smooths = !self.has_reading.update(true) && smoothing != 0.0 && previous.is_finite();
        self.val.set(if smooths { value * (1.0 - smoothing) + previous * smoothing } else { value });
    }

    #[inline]
    fn read(&self, cycle: &mut Cycle, path: Path<'_>) -> Result<Transfer, Failed> {
        match (path.is_simulated, path.is_raw) {
            (false, true) => _ = cycle.read_into(path.link, &self.raw.rval)?,
            (false, false) => {
                _ = cycle.read(path.link).inspect_err(|_| self.has_reading.set(false))?.map(|value| self.accept(value))
            }
            (true, is_raw) => {
                cycle.read_into(path.link, &self.sval)?;
                if is_raw { self.raw.rval.set(self.sval.get().floor() as i32) } else { self.val.set(self.sval.get()) }
            }
        }
        Ok(path.transfer())
    }

    #[inline]
    fn convert(&self, cycle: &mut Cycle) {
        let Some(scaling) = self.scaling.get() else { return self.val.set(self.raw.rval.get().into()) };
        let value = match scaling.conversion.to_engineering(self.raw.rval.get(), scaling.aslo.get(), cycle) {
            Converted::Within(value) => value,
            Converted::Beyond(value) => {
                cycle.raise_with(Status::Soft, Severity::Major, Some(literal!("BPT Error")));
                value
            }
        };
        let (smoothing, previous) = (self.smoothing(), if self.init.get() == 0 { self.val.get() } else { value });
        let smooths = smoothing != 0.0 && self.val.get().is_finite();
        self.val.set(if smooths { value * (1.0 - smoothing) + previous * smoothing } else { value });
    }

    #[inline]
    fn smoothing(&self) -> f64 {
        self.scaling.get().map_or(0.0, |scaling| scaling.smoo.get())
    }
}
