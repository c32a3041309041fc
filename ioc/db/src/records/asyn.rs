//! The asyn record. The database knows no port, so a driver does its work.

use std::sync::OnceLock;
use std::task::{Poll, ready};

use super::Asyn;
use crate::{Cycle, Device, Events, FieldInfo, FieldType, InitError, PutError, RecordType, ShortText, Status};

const ERROR_BYTES: usize = 100;

pub(crate) type Driver = OnceLock<Box<dyn Device>>;

impl Asyn {
    /// Gives the record its driver, before it first processes.
    pub fn attach(&self, driver: Box<dyn Device>) {
        self.driver.get_or_init(|| driver);
    }
}

impl RecordType for Asyn {
    fn init(&self, cycle: &mut Cycle) -> Result<(), InitError> {
        for (array, size, name) in [(&self.bout, &self.omax, "OMAX"), (&self.binp, &self.imax, "IMAX")] {
            size.set(size.get().max(1));
            cycle.allocate(array, FieldType::Char, size.get() as usize, name)?;
        }
        self.ainp.reserve(ShortText::SIZE);
        self.tinp.reserve(ShortText::SIZE);
        cycle.record().udf.set(false);
        cycle.allocate(&self.errs, FieldType::Char, ERROR_BYTES, "ERRS")
    }

    fn process(&self, cycle: &mut Cycle) -> Poll<()> {
        let _alarm_is_raised = match self.driver.get() {
            Some(driver) => ready!(driver.transfer(cycle)),
            None => Err(cycle.fail(Status::State, None)),
        };
        cycle.stamp_time();
        let events = cycle.publish(self);
        cycle.post(&self.val, events);
        Poll::Ready(())
    }

    fn changed(&self, _bout: &FieldInfo, cycle: &mut Cycle) -> Result<(), PutError> {
        self.nowt.set(self.bout.count() as i32);
        cycle.post(&self.nowt, Events::CHANGE);
        Ok(())
    }
}
