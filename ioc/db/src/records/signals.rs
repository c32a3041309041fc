//! The small records that only tell others of something: event, permissive and state.

use std::task::{Poll, ready};

use super::strings::{allocate, load, prepare_input, read, remember};
use super::{EventRecord, Permissive, Simulation, StateRecord};
use crate::{Cycle, Events, InitError, RecordType, ShortText, Started};

impl RecordType for EventRecord {
    fn init(&self, cycle: &mut Cycle) -> Result<(), InitError> {
        allocate(&self.val, cycle)?;
        prepare_input(&self.sval, self.simulation.or_defaults());
        if let Started::Soft(path) = cycle.init_device(&self.inp)? {
            load(path.link, &self.val, cycle);
        }
        Ok(())
    }

    fn process(&self, cycle: &mut Cycle) -> Poll<()> {
        let _alarm_is_raised = ready!(
            cycle.exchange(&self.inp, self.simulation(), |cycle, path| read(path, &self.val, &self.sval, cycle))
        );
        self.val.with_text(|name| cycle.db().post_event(name));
        cycle.stamp_time();
        let events = cycle.publish(self);
        cycle.post(&self.val, events | Events::VALUE);
        Poll::Ready(())
    }

    fn simulation(&self) -> Option<&Simulation> {
        self.simulation.get()
    }
}

impl RecordType for Permissive {
    fn init(&self, _: &mut Cycle) -> Result<(), InitError> {
        Ok(())
    }

    fn process(&self, cycle: &mut Cycle) -> Poll<()> {
        cycle.record().udf.set(false);
        cycle.stamp_time();
        let events = cycle.publish(self) | Events::CHANGE;
        for (field, posted) in [(&self.val, &self.oval), (&self.wflg, &self.oflg)] {
            if posted.update(field.get()) {
                cycle.post(field, events);
            }
        }
        Poll::Ready(())
    }
}

impl RecordType for StateRecord {
    fn init(&self, cycle: &mut Cycle) -> Result<(), InitError> {
        /// Of VAL, with its last zero.
        const SIZE: usize = 20;
        let first = self.val.with_text(ShortText::new);
        cycle.allocate(&self.val, crate::FieldType::Char, SIZE, "VAL")?;
        self.val.set_text(first.as_bytes());
        self.oval.reserve(SIZE);
        Ok(())
    }

    fn process(&self, cycle: &mut Cycle) -> Poll<()> {
        cycle.record().udf.set(false);
        cycle.stamp_time();
        let events = cycle.publish(self);
        if remember(&self.val, &self.oval) {
            cycle.post(&self.val, events | Events::CHANGE);
        }
        Poll::Ready(())
    }
}
