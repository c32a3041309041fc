//! The waveform.

use std::task::{Poll, ready};

use super::{Simulation, Waveform};
use crate::{Cycle, Describer, FieldInfo, InitError, Path, PutError, Range, RecordType, Started, Transfer};

impl RecordType for Waveform {
    fn init(&self, cycle: &mut Cycle) -> Result<(), InitError> {
        self.elements.allocate(cycle)?;
        match cycle.init_device(&self.inp)? {
            Started::Soft(path) => self.elements.load(path.link, "INP", cycle),
            Started::Device(_) => Ok(()),
        }
    }

    fn process(&self, cycle: &mut Cycle) -> Poll<()> {
        let read = |cycle: &mut Cycle, path: Path<'_>| self.elements.read(path, cycle).map(|()| Transfer::Value);
        let _alarm_is_raised = ready!(cycle.exchange(&self.inp, self.simulation(), read));
        cycle.record().udf.set(false);
        cycle.stamp_time();
        self.elements.note_count(cycle);
        self.elements.publish(self, cycle);
        Poll::Ready(())
    }

    fn describe(&self, describer: &mut Describer) {
        self.display.or_defaults().describe(describer);
        self.elements.describe(describer);
        if describer.field.name == "BUSY" {
            let range = Range { low: 0.0, high: 1.0 };
            (describer.metadata.display, describer.metadata.control) = (range, range);
        }
    }

    fn changed(&self, _val: &FieldInfo, cycle: &mut Cycle) -> Result<(), PutError> {
        self.elements.note_count(cycle);
        Ok(())
    }

    fn simulation(&self) -> Option<&Simulation> {
        self.simulation.get()
    }
}
