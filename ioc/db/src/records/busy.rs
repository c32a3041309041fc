//! The busy record of synApps.

use std::task::{Poll, ready};

use super::{Busy, Simulation};
use crate::{Cycle, Describer, Ending, InitError, Output, RecordType, States, Transfer};

impl RecordType for Busy {
    fn init(&self, cycle: &mut Cycle) -> Result<(), InitError> {
        let states = &self.bit.states;
        for (name, default) in [(&states.znam, "Done"), (&states.onam, "Busy")] {
            if name.is_empty() {
                name.load(default.as_bytes());
            }
        }
        self.bit.init(cycle)
    }

    fn process(&self, cycle: &mut Cycle) -> Poll<()> {
        if !cycle.is_resumed() {
            self.oval.set(self.bit.val.get());
        }
        ready!(self.bit.process(self, cycle));
        if self.bit.val.get() != 0 && self.oval.get() != 0 {
            cycle.end_with(Ending::HoldPut);
        }
        Poll::Ready(())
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
