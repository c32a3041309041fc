//! The fanout.

use std::task::Poll;

use super::Fanout;
use crate::{Cycle, Events, InitError, RecordType};

impl RecordType for Fanout {
    fn init(&self, _: &mut Cycle) -> Result<(), InitError> {
        self.selector.sell.load(&self.selector.seln);
        Ok(())
    }

    fn process(&self, cycle: &mut Cycle) -> Poll<()> {
        let (selector, before) = (&self.selector, self.selector.seln.get());
        let _alarm_is_raised = cycle.read_into(&selector.sell, &selector.seln);
        for (_, branch) in self.branches.among(selector.selected(cycle).into()) {
            cycle.forward(&branch.link);
        }
        cycle.record().udf.set(false);
        cycle.stamp_time();
        let events = cycle.publish(self);
        cycle.post(&self.val, events);
        if selector.seln.get() != before {
            cycle.post(&selector.seln, events | Events::CHANGE);
        }
        Poll::Ready(())
    }
}
