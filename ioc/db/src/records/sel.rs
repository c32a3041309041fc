//! The selection.

use std::task::Poll;

use super::Sel;
use crate::menus::Pick;
use crate::{Cycle, Describer, Events, Failed, InitError, Range, RecordType, Status};

const INPUTS: usize = 12;

impl RecordType for Sel {
    fn init(&self, _: &mut Cycle) -> Result<(), InitError> {
        self.nvl.load(&self.seln);
        self.operands.keep(u32::MAX);
        self.operands.present().for_each(|(_, operand)| operand.value.set(f64::NAN));
        self.operands.load_constants();
        Ok(())
    }

    fn process(&self, cycle: &mut Cycle) -> Poll<()> {
        if let Ok(value) = self.pick(cycle) {
            self.val.set(value);
            cycle.record().udf.set(value.is_nan());
        }
        cycle.stamp_time();
        self.levels.check_alarms(self.val.get(), cycle.record().time(), cycle);
        let events = self.levels.publish(self, &self.val, cycle);
        if self.nlst.update(self.seln.get()) {
            cycle.post(&self.seln, events | Events::CHANGE);
        }
        self.operands.post_changed(events, cycle);
        Poll::Ready(())
    }

    fn describe(&self, describer: &mut Describer) {
        let display = self.display.or_defaults();
        display.describe(describer);
        self.levels.describe(describer);
        if matches!(describer.field.pattern, "*" | "L*") {
            describer.set_ranges(Range { low: display.lopr.get(), high: display.hopr.get() });
        }
    }
}

impl Sel {
    fn pick(&self, cycle: &mut Cycle) -> Result<f64, Failed> {
        if self.selm.get() == Pick::Specified {
            cycle.read_into(&self.nvl, &self.seln)?;
            let operand = self.operands.get(self.seln.get().into()).ok_or_else(|| cycle.fail(Status::Soft, None))?;
            cycle.read_into(&operand.link, &operand.value)?;
            return Ok(operand.value.get());
        }
        // An input that fails keeps its last value, and the record is INVALID.
        let _alarm_is_raised = self.operands.fetch(cycle);
        Ok(match self.selm.get() {
            Pick::Highest => self.extreme(1.0),
            Pick::Lowest => self.extreme(-1.0),
            _ => self.median(),
        })
    }

    fn values(&self) -> impl Iterator<Item = (usize, f64)> {
        self.operands
            .present()
            .map(|(index, operand)| (index, operand.value.get()))
            .filter(|(_, value)| !value.is_nan())
    }

    /// The first of the values that lie furthest in `direction`.
    fn extreme(&self, direction: f64) -> f64 {
        self.values().fold(-direction * f64::INFINITY, |best, (index, value)| {
            let is_better = value * direction > best * direction;
            if is_better {
                self.seln.set(index as u16);
            }
            if is_better { value } else { best }
        })
    }

    fn median(&self) -> f64 {
        let mut sorted = [f64::NAN; INPUTS];
        let count = sorted.iter_mut().zip(self.values()).map(|(place, (_, value))| *place = value).count();
        sorted[..count].sort_unstable_by(f64::total_cmp);
        self.seln.set(count as u16);
        sorted[count / 2]
    }
}
