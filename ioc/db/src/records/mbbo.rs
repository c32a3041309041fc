//! The multi-bit binary output.

use std::task::{Poll, ready};

use super::{BitField, Mbbo, Simulation};
use crate::menus::InvalidAction;
use crate::{
    Cycle, Failed, FieldInfo, InitError, Output, Path, PutError, RecordType, Severity, Started, States, Status,
    Transfer,
};

impl RecordType for Mbbo {
    fn init(&self, cycle: &mut Cycle) -> Result<(), InitError> {
        let has_constant = self.desired.dol.load(&self.val);
        self.states.note_definitions();
        self.bits.make_mask();
        let started = cycle.init_device(&self.out)?;
        self.bits.start(&started);
        if let Started::Device(Some(Transfer::Raw)) = started {
            self.decode();
        }
        if has_constant || matches!(started, Started::Device(Some(_))) {
            cycle.record().udf.set(false);
        }
        self.convert(cycle);
        self.change.start_from(self.val.get());
        self.raw.start();
        self.readback.start();
        Ok(())
    }

    fn process(&self, cycle: &mut Cycle) -> Poll<()> {
        if cycle.is_resumed() {
            cycle.stamp_time();
        } else if self.has_desired_value(cycle) {
            cycle.record().udf.set(false);
            self.convert(cycle);
            cycle.stamp_time();
        }
        self.change.check_alarms(self.val.get(), self.states.severity(self.val.get()), cycle);
        let action = cycle.invalid_action(self.desired.ivoa.get());
        if action == InvalidAction::Substitute && !cycle.is_resumed() {
            self.val.set(self.ivov.get());
            self.convert(cycle);
        }
        if action != InvalidAction::Withhold {
            let _alarm_is_raised =
                ready!(cycle.exchange(&self.out, self.simulation(), |cycle, path| self.write(cycle, path)));
        }
        self.post_monitors(cycle);
        Poll::Ready(())
    }

    fn refresh(&self, reading: Option<Transfer>, cycle: &mut Cycle) {
        if reading == Some(Transfer::Raw) {
            self.decode();
            self.readback.rbv.set(self.raw.rval.get());
        }
        self.change.check_alarms(self.val.get(), self.states.severity(self.val.get()), cycle);
        self.post_monitors(cycle);
    }

    fn changed(&self, field: &FieldInfo, cycle: &mut Cycle) -> Result<(), PutError> {
        self.states.redefine(field, &self.val, cycle);
        Ok(())
    }

    fn states(&self) -> Option<&dyn States> {
        self.states.are_defined().then_some(&self.states)
    }

    fn as_output(&self) -> Option<&dyn Output> {
        Some(self)
    }

    fn simulation(&self) -> Option<&Simulation> {
        self.simulation.get()
    }
}

impl Output for Mbbo {
    fn bypass(&self, cycle: &mut Cycle) {
        self.convert(cycle);
    }

    fn send(&self, cycle: &mut Cycle, path: Path<'_>) -> Result<Transfer, Failed> {
        self.write(cycle, path)
    }
}

impl Mbbo {
    /// Whether there is a value to convert. If not, an alarm is raised.
    fn has_desired_value(&self, cycle: &mut Cycle) -> bool {
        match self.desired.source() {
            Some(source) => cycle.read_into(source, &self.val).is_ok(),
            None => !cycle.raise_if_undefined(),
        }
    }

    fn decode(&self) {
        self.val.set(self.states.decode(self.bits.extract(self.raw.rval.get())));
    }

    fn post_monitors(&self, cycle: &mut Cycle) {
        let events = self.change.publish(self, &self.val, cycle);
        self.raw.post(events, cycle);
        self.readback.post(events, cycle);
    }

    fn convert(&self, cycle: &mut Cycle) {
        match self.states.encode(self.val.get()) {
            Some(raw) => self.raw.rval.set(self.bits.place(raw)),
            None => _ = cycle.raise(Status::Soft, Severity::Invalid),
        }
    }

    fn write(&self, cycle: &mut Cycle, path: Path<'_>) -> Result<Transfer, Failed> {
        path.conceal(if path.is_raw {
            self.bits.write_raw(path, self.raw.rval.get(), cycle)
        } else {
            cycle.write(path.link, self.val.get())
        })
    }
}

impl BitField {
    /// Writes RVAL through a link. Only a simulation gets the bits outside MASK.
    pub(super) fn write_raw(&self, path: Path<'_>, rval: u32, cycle: &mut Cycle) -> Result<(), Failed> {
        cycle.write(path.link, if path.is_simulated { rval } else { rval & self.mask.get() })
    }
}
