//! The subroutine.

use std::task::{Poll, ready};

use super::Sub;
use crate::{Cycle, Describer, FieldInfo, InitError, PutError, RecordType};

impl RecordType for Sub {
    fn init(&self, cycle: &mut Cycle) -> Result<(), InitError> {
        self.operands.keep(u32::MAX);
        self.operands.load_constants();
        self.routine.init(self, &self.inam, Some(&self.snam), cycle)?;
        if self.snam.is_empty() {
            // As in Base, a record without a routine stays active until it is given one.
            cycle.record().pact.set(true);
        } else {
            self.levels.start_from(self.val.get());
        }
        Ok(())
    }

    fn process(&self, cycle: &mut Cycle) -> Poll<()> {
        if (cycle.is_resumed() || self.operands.fetch(cycle).is_ok())
            && let Ok(0..) = ready!(self.routine.call(self, self.brsv.get(), cycle))
        {
            cycle.record().udf.set(self.val.get().is_nan());
        }
        cycle.stamp_time();
        self.levels.check_alarms(self.val.get(), cycle.record().time(), cycle);
        let events = self.levels.publish(self, &self.val, cycle);
        self.operands.post_changed(events, cycle);
        Poll::Ready(())
    }

    fn describe(&self, describer: &mut Describer) {
        self.display.or_defaults().describe(describer);
        self.levels.describe(describer);
        self.operands.describe(describer);
    }

    fn changed(&self, field: &FieldInfo, cycle: &mut Cycle) -> Result<(), PutError> {
        if field.name != "SNAM" {
            return Ok(());
        }
        if !self.routine.was_ever_named() {
            cycle.record().pact.set(false);
            cycle.record().rpro.set(false);
        }
        self.routine.choose(self, &self.snam, cycle)
    }

    fn can_finish(&self) -> bool {
        self.routine.was_ever_named()
    }
}
