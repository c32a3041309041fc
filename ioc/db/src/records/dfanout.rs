//! The data fanout.

use std::task::Poll;

use super::Dfanout;
use crate::menus::{InvalidAction, Selection};
use crate::{Cycle, Describer, Failed, InitError, Output, Path, RecordType, Severity, Status, Transfer};

impl RecordType for Dfanout {
    fn init(&self, cycle: &mut Cycle) -> Result<(), InitError> {
        self.sell.load(&self.seln);
        if self.desired.dol.load(&self.val) {
            cycle.record().udf.set(self.val.get().is_nan());
        }
        Ok(())
    }

    fn process(&self, cycle: &mut Cycle) -> Poll<()> {
        if self.desired.source().is_some_and(|source| cycle.read_into(source, &self.val).is_ok()) {
            cycle.record().udf.set(self.val.get().is_nan());
        }
        cycle.stamp_time();
        let _alarm_is_raised = cycle.read_into(&self.sell, &self.seln);
        self.levels.check_alarms(self.val.get(), cycle.record().time(), cycle);
        let action = cycle.invalid_action(self.desired.ivoa.get());
        if action == InvalidAction::Substitute {
            self.val.set(self.ivov.get());
        }
        if action != InvalidAction::Withhold {
            for (_, output) in self.outputs.among(self.selected(cycle)) {
                let _alarm_is_raised = cycle.write(&output.link, self.val.get());
            }
        }
        self.levels.publish(self, &self.val, cycle);
        Poll::Ready(())
    }

    fn refresh(&self, _: Option<Transfer>, cycle: &mut Cycle) {
        self.levels.check_alarms(self.val.get(), cycle.record().time(), cycle);
        self.levels.publish(self, &self.val, cycle);
    }

    /// With any other SELM, where the value goes is not known in advance.
    fn as_output(&self) -> Option<&dyn Output> {
        (self.selm.get() == Selection::All).then_some(self)
    }

    fn describe(&self, describer: &mut Describer) {
        self.display.or_defaults().describe(describer);
        self.levels.describe(describer);
    }
}

impl Output for Dfanout {
    fn send(&self, cycle: &mut Cycle, path: Path<'_>) -> Result<Transfer, Failed> {
        cycle.write(path.link, self.val.get()).map(|()| Transfer::Value)
    }
}

impl Dfanout {
    /// A bit for each link to write.
    fn selected(&self, cycle: &mut Cycle) -> u32 {
        match (self.selm.get(), self.seln.get()) {
            (Selection::All, _) => u32::MAX,
            (Selection::Mask, mask) => mask.into(),
            (Selection::Specified, number @ 0..=16) => 1 << number >> 1,
            (Selection::Specified, _) => {
                cycle.raise(Status::Soft, Severity::Invalid);
                0
            }
        }
    }
}
