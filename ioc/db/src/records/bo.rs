//! The binary output.

use std::task::{Poll, ready};

use super::{Bo, OutputBit, Simulation};
use crate::menus::InvalidAction;
use crate::{Cells, Cycle, Describer, Failed, InitError, Output, Path, RecordType, Started, States, Transfer};

impl RecordType for Bo {
    fn init(&self, cycle: &mut Cycle) -> Result<(), InitError> {
        self.bit.init(cycle)
    }

    fn process(&self, cycle: &mut Cycle) -> Poll<()> {
        self.bit.process(self, cycle)
    }

    fn refresh(&self, reading: Option<Transfer>, cycle: &mut Cycle) {
        self.bit.refresh(self, reading, cycle);
    }

    fn describe(&self, describer: &mut Describer) {
        self.bit.describe(describer);
    }

    fn on_timer(&self, cycle: &mut Cycle) -> bool {
        self.bit.end_pulse(cycle)
    }

    fn states(&self) -> Option<&dyn States> {
        Some(&self.bit.states)
    }

    fn as_output(&self) -> Option<&dyn Output> {
        Some(&self.bit)
    }

    fn simulation(&self) -> Option<&Simulation> {
        self.bit.simulation.get()
    }
}

impl Output for OutputBit {
    fn bypass(&self, _: &mut Cycle) {
        self.convert();
    }

    fn send(&self, cycle: &mut Cycle, path: Path<'_>) -> Result<Transfer, Failed> {
        self.write(cycle, path)
    }
}

impl OutputBit {
    pub(super) fn init(&self, cycle: &mut Cycle) -> Result<(), InitError> {
        let constant = self.desired.dol.constant::<u16>().map(|state| state != 0);
        let first = match cycle.init_device(&self.out)? {
            Started::Device(Some(Transfer::Raw)) => Some(self.raw.rval.get() != 0),
            Started::Device(Some(Transfer::Value)) => Some(self.val.get() != 0),
            _ => constant,
        };
        if let Some(state) = first {
            self.val.set(state.into());
            cycle.record().udf.set(false);
        }
        self.convert();
        self.change.start_from(self.val.get());
        self.raw.start();
        self.readback.start();
        Ok(())
    }

    pub(super) fn process(&self, fields: &impl Cells, cycle: &mut Cycle) -> Poll<()> {
        if !cycle.is_resumed() {
            if self.desired.source().is_some_and(|source| cycle.read_into(source, &self.val).is_ok()) {
                cycle.record().udf.set(false);
            }
            self.convert();
        }
        cycle.stamp_time();
        self.check_alarms(cycle);
        let action = cycle.invalid_action(self.desired.ivoa.get());
        if action == InvalidAction::Substitute && !cycle.is_resumed() {
            self.val.set(self.ivov.get());
            self.convert();
        }
        if action != InvalidAction::Withhold {
            let _alarm_is_raised =
                ready!(cycle.exchange(&self.out, self.simulation.get(), |cycle, path| self.write(cycle, path)));
        }
        if self.val.get() == 1 && self.high.get() > 0.0 {
            cycle.start_timer(self.high.get());
        }
        self.post_monitors(fields, cycle);
        Poll::Ready(())
    }

    pub(super) fn refresh(&self, fields: &impl Cells, reading: Option<Transfer>, cycle: &mut Cycle) {
        if reading == Some(Transfer::Raw) {
            self.val.set((self.raw.rval.get() != 0).into());
            self.readback.rbv.set(self.raw.rval.get());
        }
        self.check_alarms(cycle);
        self.post_monitors(fields, cycle);
    }

    /// An active record starts its timer again when it finishes. One that is held keeps its safe value.
    pub(super) fn end_pulse(&self, cycle: &mut Cycle) -> bool {
        let is_idle = !cycle.record().pact.get() && !cycle.record().is_held();
        if is_idle {
            self.val.set(0);
        }
        is_idle
    }

    pub(super) fn describe(&self, describer: &mut Describer) {
        match describer.field.name {
            "HIGH" => describer.seconds(),
            _ => describer.metadata.control = describer.type_range(),
        }
    }

    fn check_alarms(&self, cycle: &mut Cycle) {
        cycle.raise_if_undefined();
        self.change.check_alarms(self.val.get(), self.states.severity(self.val.get()), cycle);
    }

    fn post_monitors(&self, fields: &impl Cells, cycle: &mut Cycle) {
        let events = self.change.publish(fields, &self.val, cycle);
        self.raw.post(events, cycle);
        self.readback.post(events, cycle);
    }

    fn convert(&self) {
        self.raw.rval.set(match (self.val.get(), self.states.mask.get()) {
            (state, 0) | (state @ 0, _) => state.into(),
            (_, mask) => mask,
        });
    }

    fn write(&self, cycle: &mut Cycle, path: Path<'_>) -> Result<Transfer, Failed> {
        match (path.is_raw, path.is_simulated) {
            (false, _) => cycle.write(path.link, self.val.get()),
            (true, false) => cycle.write(path.link, self.raw.rval.get().cast_signed()),
            (true, true) => cycle.write(path.link, self.raw.rval.get()),
        }?;
        Ok(path.transfer())
    }
}
