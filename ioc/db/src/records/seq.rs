//! The sequence.

use std::task::Poll;

use super::{Seq, Step};
use crate::menus::Selection;
use crate::{Access, Cycle, Describer, Events, InitError, RecordType};

impl RecordType for Seq {
    fn init(&self, _: &mut Cycle) -> Result<(), InitError> {
        self.selector.sell.load(&self.selector.seln);
        self.steps.present().for_each(|(_, step)| _ = step.source.load(&step.value));
        self.oldn.set(self.selector.seln.get());
        Ok(())
    }

    /// Every step runs on a callback thread, even one without a delay.
    fn process(&self, cycle: &mut Cycle) -> Poll<()> {
        if !cycle.is_resumed() {
            self.choose_steps(cycle);
        } else if let Some(step) = self.next_step() {
            self.steps_left.set(self.steps_left.get() & (self.steps_left.get() - 1));
            step.take(cycle);
        }
        if let Some(step) = self.next_step() {
            cycle.resume_after(step.delay.get());
            return Poll::Pending;
        }
        cycle.record().udf.set(false);
        cycle.stamp_time();
        let events = cycle.publish(self);
        cycle.post(&self.val, events);
        if self.oldn.update(self.selector.seln.get()) {
            cycle.post(&self.selector.seln, events | Events::CHANGE);
        }
        Poll::Ready(())
    }

    fn describe(&self, describer: &mut Describer) {
        describer.precision = Some(self.prec.get());
        describer.set_ranges(describer.type_range());
        match describer.field.pattern {
            "DLY*" => describer.seconds(),
            "DO*" => describer.follow(&self.steps.reach(describer.field.item, Access::Read).source),
            _ => {}
        }
    }
}

impl Seq {
    fn choose_steps(&self, cycle: &mut Cycle) {
        if self.selector.selm.get() != Selection::All {
            let _alarm_is_raised = cycle.read_into(&self.selector.sell, &self.selector.seln);
        }
        let selected = self.steps.among(self.selector.selected(cycle).into());
        let useful = selected.filter(|(_, step)| !step.source.is_constant() || !step.destination.is_constant());
        self.steps_left.set(useful.fold(0, |mask, (index, _)| mask | 1 << index));
    }

    fn next_step(&self) -> Option<&'static Step> {
        self.steps.among(self.steps_left.get().into()).next().map(|(_, step)| step)
    }
}

impl Step {
    fn take(&self, cycle: &mut Cycle) {
        let before = self.value.get();
        let _alarm_is_raised = cycle.read_into(&self.source, &self.value);
        cycle.stamp_time();
        let _alarm_is_raised = cycle.write(&self.destination, self.value.get());
        if self.value.get() != before {
            cycle.post(&self.value, Events::CHANGE);
        }
    }
}
