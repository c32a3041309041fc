//! The calculation.

use std::task::Poll;

use super::Calc;
use crate::{Cycle, Describer, FieldInfo, InitError, PutError, RecordType, Severity, Status};

impl RecordType for Calc {
    fn init(&self, _: &mut Cycle) -> Result<(), InitError> {
        self.operands.load_constants();
        self.program.init(&self.calc, &self.operands);
        Ok(())
    }

    fn process(&self, cycle: &mut Cycle) -> Poll<()> {
        let record = cycle.record();
        if self.operands.fetch(cycle).is_ok() {
            match self.program.run(&self.operands, self.val.get()) {
                Some(result) => {
                    self.val.set(result);
                    record.udf.set(result.is_nan());
                }
                None => _ = cycle.raise(Status::Calc, Severity::Invalid),
            }
        }
        let last_time = record.time();
        cycle.stamp_time();
        self.levels.check_alarms(self.val.get(), last_time, cycle);
        let events = self.levels.publish(self, &self.val, cycle);
        self.operands.post(events, cycle);
        Poll::Ready(())
    }

    fn describe(&self, describer: &mut Describer) {
        self.display.or_defaults().describe(describer);
        self.levels.describe(describer);
        self.operands.describe(describer);
    }

    fn prepare(&self, field: &FieldInfo) {
        if field.name == "CALC" {
            self.program.prepare(&self.calc, &self.operands);
        }
    }

    fn changed(&self, field: &FieldInfo, _: &mut Cycle) -> Result<(), PutError> {
        let is_sound = field.name != "CALC" || self.program.recompile(&self.calc);
        is_sound.then_some(()).ok_or(PutError::Refused("the expression is malformed"))
    }
}
