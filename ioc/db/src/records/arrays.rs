//! The waveform, the array input and the array output.

use std::task::{Poll, ready};

use super::{Aai, Aao, Elements, Simulation, Waveform};
use crate::menus::OutputMode;
use crate::{
    Cycle, Describer, Failed, FieldInfo, InitError, Link, Output, Path, PutError, RecordType, Started, Transfer,
};

macro_rules! array_record {
    () => {
        fn describe(&self, describer: &mut Describer) {
            self.display.or_defaults().describe(describer);
            self.elements.describe(describer);
        }

        fn refresh(&self, _: Option<Transfer>, cycle: &mut Cycle) {
            self.elements.note_count(cycle);
            self.elements.publish(self, cycle);
        }

        fn changed(&self, _val: &FieldInfo, cycle: &mut Cycle) -> Result<(), PutError> {
            self.elements.note_count(cycle);
            Ok(())
        }

        fn simulation(&self) -> Option<&Simulation> {
            self.simulation.get()
        }
    };
}

impl RecordType for Waveform {
    fn init(&self, cycle: &mut Cycle) -> Result<(), InitError> {
        self.elements.allocate(cycle)?;
        self.elements.init_input(&self.inp, cycle)
    }

    fn process(&self, cycle: &mut Cycle) -> Poll<()> {
        ready!(self.elements.read(&self.inp, self.simulation(), true, cycle));
        cycle.stamp_time();
        self.elements.note_count(cycle);
        self.elements.publish(self, cycle);
        Poll::Ready(())
    }

    array_record!();
}

impl RecordType for Aai {
    fn init(&self, cycle: &mut Cycle) -> Result<(), InitError> {
        self.elements.allocate(cycle)?;
        self.elements.fill_if_scalar();
        self.elements.init_input(&self.inp, cycle)
    }

    fn process(&self, cycle: &mut Cycle) -> Poll<()> {
        ready!(self.elements.read(&self.inp, self.simulation(), false, cycle));
        self.elements.note_count(cycle);
        cycle.stamp_time();
        self.elements.publish(self, cycle);
        Poll::Ready(())
    }

    array_record!();
}

impl RecordType for Aao {
    fn init(&self, cycle: &mut Cycle) -> Result<(), InitError> {
        self.elements.allocate(cycle)?;
        if let Started::Device(Some(_)) = cycle.init_device(&self.out)? {
            cycle.record().udf.set(false);
            self.elements.note_count(cycle);
        }
        if self.desired.omsl.get() == OutputMode::ClosedLoop {
            self.elements.load(&self.desired.dol, "DOL", cycle)?;
        }
        Ok(())
    }

    fn process(&self, cycle: &mut Cycle) -> Poll<()> {
        cycle.record().udf.set(false);
        let source = self.desired.source().filter(|_| !cycle.is_resumed());
        let has_value = source.is_none_or(|source| cycle.read_array(source, &self.elements.val).is_ok());
        self.elements.note_count(cycle);
        cycle.stamp_time();
        if has_value {
            _ = ready!(cycle.exchange(&self.out, self.simulation(), |cycle, path| self.send(cycle, path)));
        }
        self.elements.publish(self, cycle);
        Poll::Ready(())
    }

    fn as_output(&self) -> Option<&dyn Output> {
        Some(self)
    }

    array_record!();
}

impl Output for Aao {
    fn send(&self, cycle: &mut Cycle, path: Path<'_>) -> Result<Transfer, Failed> {
        path.conceal(self.elements.val.with(|values| cycle.write_values(path.link, values)))
    }
}

impl Elements {
    fn init_input(&self, link: &Link, cycle: &mut Cycle) -> Result<(), InitError> {
        if let Started::Soft(path) = cycle.init_device(link)? {
            self.load(path.link, "INP", cycle)?;
        }
        self.note_count(cycle);
        Ok(())
    }

    /// An array of one element starts with that element in use.
    fn fill_if_scalar(&self) {
        if self.nelm.get() == 1 && self.val.count() == 0 {
            let _nothing_can_fail = self.val.write(1, |_| Ok(()));
        }
    }

    /// With `empties`, simulating from a constant gives no elements, as Base's waveform does.
    fn read(&self, link: &Link, simulation: Option<&Simulation>, empties: bool, cycle: &mut Cycle) -> Poll<()> {
        let _alarm_is_raised = ready!(cycle.exchange(link, simulation, |cycle, path| {
            if !cycle.read_array(path.link, &self.val)? && path.is_simulated && empties {
                let _nothing_can_fail = self.val.write(0, |_| Ok(()));
            }
            Ok(Transfer::Value)
        }));
        cycle.record().udf.set(false);
        Poll::Ready(())
    }
}
