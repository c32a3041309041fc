//! The integer inputs and outputs, of 32 and 64 bits.

use std::task::{Poll, ready};

use super::{Display, Int64in, Int64out, IntegerInput, IntegerOutput, Longin, Longout, Simulation};
use crate::menus::{InvalidAction, YesNo};
use crate::parts::Level;
use crate::store::Part;
use crate::{
    Cells, Cycle, Describer, Failed, FieldInfo, InitError, Output, Path, PutError, RecordType, Started, Transfer,
};

macro_rules! delegate_to {
    ($part:ident) => {
        fn describe(&self, describer: &mut Describer) {
            self.$part.describe(describer);
        }

        fn simulation(&self) -> Option<&Simulation> {
            self.$part.simulation.get()
        }
    };
}

macro_rules! inputs {
    ($($record:ty),*) => {$(
        impl RecordType for $record {
            fn init(&self, cycle: &mut Cycle) -> Result<(), InitError> {
                self.input.init(cycle)
            }

            fn process(&self, cycle: &mut Cycle) -> Poll<()> {
                self.input.process(self, cycle)
            }

            fn refresh(&self, _: Option<Transfer>, cycle: &mut Cycle) {
                self.input.levels.check_alarms(self.input.val.get(), cycle.record().time(), cycle);
                self.input.levels.publish(self, &self.input.val, cycle);
            }

            delegate_to!(input);
        }
    )*};
}

inputs!(Longin, Int64in);

impl RecordType for Int64out {
    fn init(&self, cycle: &mut Cycle) -> Result<(), InitError> {
        self.output.init(cycle)
    }

    fn process(&self, cycle: &mut Cycle) -> Poll<()> {
        self.output.process(self, cycle, || true)
    }

    fn refresh(&self, _: Option<Transfer>, cycle: &mut Cycle) {
        self.output.refresh(self, cycle);
    }

    fn as_output(&self) -> Option<&dyn Output> {
        Some(&self.output)
    }

    delegate_to!(output);
}

impl RecordType for Longout {
    fn init(&self, cycle: &mut Cycle) -> Result<(), InitError> {
        self.output.init(cycle)?;
        self.pval.set(self.output.val.get());
        Ok(())
    }

    fn process(&self, cycle: &mut Cycle) -> Poll<()> {
        let mut was_asked = false;
        let outcome = self.output.process(self, cycle, || {
            was_asked = true;
            let (previous, value) = (self.pval.get(), self.output.val.get());
            self.oopt.get().is_met(previous.into(), value.into(), self.has_written.update(true) || value != previous)
        });
        if was_asked {
            self.pval.set(self.output.val.get());
        }
        outcome
    }

    fn refresh(&self, _: Option<Transfer>, cycle: &mut Cycle) {
        self.pval.set(self.output.val.get());
        self.output.refresh(self, cycle);
    }

    fn changed(&self, _out: &FieldInfo, _: &mut Cycle) -> Result<(), PutError> {
        if self.ooch.get() == YesNo::Yes {
            self.has_written.set(false);
        }
        Ok(())
    }

    fn as_output(&self) -> Option<&dyn Output> {
        Some(&self.output)
    }

    delegate_to!(output);
}

impl<T: Level> IntegerInput<T>
where
    Display<T>: Part,
{
    fn init(&self, cycle: &mut Cycle) -> Result<(), InitError> {
        self.simulation.or_defaults().siol.load(&self.sval);
        if matches!(cycle.init_device(&self.inp)?, Started::Soft(_)) && self.inp.load(&self.val) {
            cycle.record().udf.set(false);
        }
        self.levels.start_from(self.val.get());
        Ok(())
    }

    fn process(&self, fields: &impl Cells, cycle: &mut Cycle) -> Poll<()> {
        let last_time = cycle.record().time();
        let reading = ready!(cycle.exchange(&self.inp, self.simulation.get(), |cycle, path| self.read(cycle, path)));
        cycle.stamp_time();
        if reading.is_ok() {
            cycle.record().udf.set(false);
        }
        self.levels.check_alarms(self.val.get(), last_time, cycle);
        self.levels.publish(fields, &self.val, cycle);
        Poll::Ready(())
    }

    fn read(&self, cycle: &mut Cycle, path: Path<'_>) -> Result<Transfer, Failed> {
        cycle.read_into(path.link, if path.is_simulated { &self.sval } else { &self.val })?;
        if path.is_simulated {
            self.val.set(self.sval.get());
        }
        Ok(Transfer::Value)
    }

    fn describe(&self, describer: &mut Describer) {
        self.display.or_defaults().describe(describer);
        self.levels.describe(describer);
    }
}

impl<T: Level> Output for IntegerOutput<T>
where
    Display<T>: Part,
{
    #[inline]
    fn send(&self, cycle: &mut Cycle, path: Path<'_>) -> Result<Transfer, Failed> {
        path.conceal(cycle.write(path.link, self.val.get()))
    }
}

impl<T: Level> IntegerOutput<T>
where
    Display<T>: Part,
{
    fn init(&self, cycle: &mut Cycle) -> Result<(), InitError> {
        if self.desired.dol.load(&self.val) | matches!(cycle.init_device(&self.out)?, Started::Device(Some(_))) {
            cycle.record().udf.set(false);
        }
        self.levels.start_from(self.val.get());
        Ok(())
    }

    fn process(&self, fields: &impl Cells, cycle: &mut Cycle, is_wanted: impl FnOnce() -> bool) -> Poll<()> {
        if !cycle.is_resumed() {
            self.take_desired_value(cycle);
        }
        cycle.stamp_time();
        self.levels.check_alarms(self.val.get(), cycle.record().time(), cycle);
        let action = cycle.invalid_action(self.desired.ivoa.get());
        if action == InvalidAction::Substitute && !cycle.is_resumed() {
            self.val.set(self.ivov.get());
        }
        if action != InvalidAction::Withhold {
            let write = |cycle: &mut Cycle, path: Path<'_>| self.send(cycle, path);
            let _alarm_is_raised = ready!(cycle.exchange_if(is_wanted, &self.out, self.simulation.get(), write));
        }
        self.levels.publish(fields, &self.val, cycle);
        Poll::Ready(())
    }

    fn refresh(&self, fields: &impl Cells, cycle: &mut Cycle) {
        self.levels.check_alarms(self.val.get(), cycle.record().time(), cycle);
        self.levels.publish(fields, &self.val, cycle);
    }

    fn take_desired_value(&self, cycle: &mut Cycle) {
        if let Some(source) = self.desired.source() {
            let Ok(_) = cycle.read_into(source, &self.val) else { return };
            cycle.record().udf.set(false);
        }
        self.val.set(self.drive.limit(self.val.get()));
    }

    fn describe(&self, describer: &mut Describer) {
        self.display.or_defaults().describe(describer);
        self.levels.describe(describer);
        if self.drive.is_set() {
            self.drive.describe(describer);
        }
    }
}
