//! The analog output.

use std::task::{Poll, ready};

use super::{Ao, Simulation};
use crate::breakpoints::Converted;
use crate::menus::{Increment, InvalidAction};
use crate::{
    Cycle, Describer, Events, Failed, FieldInfo, InitError, Output, Path, PutError, RecordType, Severity, Started,
    Status, Transfer,
};

impl RecordType for Ao {
    fn on_restore(&self, field: &FieldInfo) {
        self.scaling.get().inspect(|scaling| scaling.conversion.note_saved(field));
    }

    fn init(&self, cycle: &mut Cycle) -> Result<(), InitError> {
        let record = cycle.record();
        if self.desired.dol.load(&self.val) {
            record.udf.set(self.val.get().is_nan());
        }
        self.init.set(1);
        let started = cycle.init_device(&self.out)?;
        self.scaling.get().map_or(Ok(()), |scaling| scaling.conversion.init(cycle))?;
        if let Started::Device(Some(reading)) = started {
            self.adopt(reading, cycle);
        }
        self.oval.set(self.val.get());
        self.pval.set(self.val.get());
        self.levels.start_from(self.val.get());
        self.raw.start();
        self.readback.start();
        Ok(())
    }

    fn process(&self, cycle: &mut Cycle) -> Poll<()> {
        if !cycle.is_resumed() {
            let desired = self.desired_value(cycle);
            if let Ok(value) = desired {
                self.convert(value, cycle);
            }
            if !cycle.record().udf.get() || self.becomes_defined(desired.is_ok(), cycle) {
                cycle.record().udf.set(self.val.get().is_nan());
            }
        }
        cycle.stamp_time();
        self.levels.check_alarms(self.val.get(), cycle.record().time(), cycle);
        let action = cycle.invalid_action(self.desired.ivoa.get());
        if action == InvalidAction::Substitute && !cycle.is_resumed() {
            self.convert(self.scaling.or_defaults().ivov.get(), cycle);
        }
        if action != InvalidAction::Withhold {
            let _alarm_is_raised =
                ready!(cycle.exchange(&self.out, self.simulation(), |cycle, path| self.write(cycle, path)));
        }
        self.post_monitors(cycle);
        self.init.set(0);
        Poll::Ready(())
    }

    fn refresh(&self, reading: Option<Transfer>, cycle: &mut Cycle) {
        if let Some(reading) = reading {
            self.adopt(reading, cycle);
            self.pval.set(self.val.get());
            self.omod.set(self.oval.update(self.val.get()));
            self.readback.rbv.set(self.raw.rval.get());
        }
        self.levels.check_alarms(self.val.get(), cycle.record().time(), cycle);
        self.post_monitors(cycle);
    }

    fn describe(&self, describer: &mut Describer) {
        self.display.or_defaults().describe(describer);
        self.levels.describe(describer);
        match describer.field.name {
            "IVOV" => describer.metadata.control = describer.type_range(),
            _ => self.drive.describe(describer),
        }
    }

    fn changed(&self, _: &FieldInfo, cycle: &mut Cycle) -> Result<(), PutError> {
        self.init.set(1);
        self.scaling.or_defaults().conversion.fit_line(cycle);
        Ok(())
    }

    fn as_output(&self) -> Option<&dyn Output> {
        Some(self)
    }

    fn simulation(&self) -> Option<&Simulation> {
        self.simulation.get()
    }
}

impl Output for Ao {
    fn bypass(&self, cycle: &mut Cycle) {
        self.pval.set(self.val.get());
        self.set_output(self.val.get(), cycle);
    }

    fn send(&self, cycle: &mut Cycle, path: Path<'_>) -> Result<Transfer, Failed> {
        self.write(cycle, path)
    }
}

impl Ao {
    fn adopt(&self, reading: Transfer, cycle: &mut Cycle) {
        let scaling = self.scaling.or_defaults();
        if reading == Transfer::Raw
            && let Converted::Within(value) =
                scaling.conversion.to_engineering(self.raw.rval.get(), scaling.aslo.get(), cycle)
        {
            self.val.set(value);
        }
        cycle.record().udf.set(self.val.get().is_nan());
    }

    #[inline]
    fn desired_value(&self, cycle: &mut Cycle) -> Result<f64, Failed> {
        let Some(source) = self.desired.source() else { return Ok(self.val.get()) };
        // In a closed loop, a client's put does not count.
        self.val.set(self.pval.get());
        let value = cycle.read(source)?.unwrap_or_default();
        Ok(if self.oif.get() == Increment::Incremental { value + self.val.get() } else { value })
    }

    /// Processing defines VAL, unless that is a default which stands in for the device's own value.
    #[cold]
    fn becomes_defined(&self, has_desired_value: bool, cycle: &Cycle) -> bool {
        let is_from_link = has_desired_value && self.desired.source().is_some();
        is_from_link || !cycle.record().device().is_some_and(|device| device.awaits_start_value())
    }

    /// Sets VAL, then OVAL, then RVAL.
    #[inline(always)]
    fn convert(&self, value: f64, cycle: &mut Cycle) {
        let value = self.drive.limit(value);
        self.val.set(value);
        self.pval.set(value);
        let output = self.scaling.get().map_or(value, |scaling| approach(self.oval.get(), value, scaling.oroc.get()));
        self.set_output(output, cycle);
    }

    #[inline(always)]
    fn set_output(&self, output: f64, cycle: &mut Cycle) {
        let scaling = self.scaling.get();
        self.omod.set(self.oval.update(output));
        match scaling.map_or(Some(output), |scaling| scaling.conversion.to_count(output, scaling.aslo.get(), cycle)) {
            // No count stands for NaN, so the hardware keeps its last one. The record is undefined, and says so.
            Some(count) if count.is_nan() => {}
            Some(count) => self.raw.rval.set((count + 0.5f64.copysign(count)) as i32),
            None => _ = cycle.raise(Status::Soft, Severity::Major),
        }
    }

    #[inline]
    fn write(&self, cycle: &mut Cycle, path: Path<'_>) -> Result<Transfer, Failed> {
        if path.is_raw {
            cycle.write(path.link, self.raw.rval.get())
        } else {
            cycle.write(path.link, self.oval.get())
        }?;
        Ok(path.transfer())
    }

    #[inline]
    fn post_monitors(&self, cycle: &mut Cycle) {
        let mut events = self.levels.publish(self, &self.val, cycle);
        if self.omod.update(false) {
            events |= Events::CHANGE;
        }
        if !events.is_empty() {
            cycle.post(&self.oval, events);
            self.raw.post(events | Events::CHANGE, cycle);
            self.readback.post(events | Events::CHANGE, cycle);
        }
    }
}

/// Goes from `from` towards `to` by at most `step`; all the way if that is zero.
fn approach(from: f64, to: f64, step: f64) -> f64 {
    match to - from {
        _ if step == 0.0 => to,
        distance if distance < 0.0 && step < -distance => from - step,
        distance if distance >= 0.0 && step < distance => from + step,
        _ => to,
    }
}
