//! The window on an array.

use std::task::{Poll, ready};

use super::SubArray;
use crate::convert::DEFAULT_PRECISION;
use crate::{
    Cycle, Describer, Events, Failed, FieldInfo, InitError, Link, PutError, Range, RecordType, Started, Transfer,
    Values,
};

impl RecordType for SubArray {
    fn init(&self, cycle: &mut Cycle) -> Result<(), InitError> {
        self.malm.set(self.malm.get().max(1));
        self.nelm.set(self.nelm.get().min(self.malm.get()));
        cycle.allocate(&self.val, self.ftvl.get(), self.malm.get() as usize, "MALM")?;
        if matches!(cycle.init_device(&self.inp)?, Started::Soft(_)) && self.load_constant(cycle)? {
            let _a_constant_cannot_fail = self.read(&self.inp, cycle);
            self.note_count(cycle);
            cycle.record().udf.set(false);
        }
        Ok(())
    }

    fn process(&self, cycle: &mut Cycle) -> Poll<()> {
        self.nelm.set(self.nelm.get().min(self.malm.get()));
        self.indx.set(self.indx.get().min(self.malm.get() - 1));
        let reading = ready!(cycle.exchange(&self.inp, None, |cycle, path| self.read(path.link, cycle)));
        if reading.is_ok() {
            self.note_count(cycle);
        } else {
            let _nothing_can_fail = self.val.write(0, |_| Ok(()));
        }
        cycle.stamp_time();
        cycle.record().udf.set(self.val.count() == 0);
        cycle.raise_if_undefined();
        let events = cycle.publish(self);
        cycle.post(&self.val, events | Events::CHANGE);
        Poll::Ready(())
    }

    fn describe(&self, describer: &mut Describer) {
        self.display.or_defaults().describe(describer);
        let (low, high) = match describer.field.name {
            "INDX" => (0, self.malm.get() - 1),
            "NELM" | "NORD" => (0, self.malm.get()),
            "BUSY" => (0, 1),
            _ => return,
        };
        describer.set_ranges(Range { low: low.into(), high: high.into() });
        if describer.field.name == "NELM" {
            describer.metadata.control.low = 1.0;
        }
    }

    fn changed(&self, field: &FieldInfo, cycle: &mut Cycle) -> Result<(), PutError> {
        if field.is_value() {
            self.note_count(cycle);
            return Ok(());
        }
        self.load_constant(cycle).map(drop).map_err(|error| PutError::BadLink(error.message))
    }
}

impl SubArray {
    /// Keeps a constant source, so that the window can slide over it. Only a client changes a link, so this may allocate.
    fn load_constant(&self, cycle: &mut Cycle) -> Result<bool, InitError> {
        if self.constant.capacity() == 0 && self.inp.is_constant() && !self.inp.text().is_empty() {
            cycle.allocate(&self.constant, self.ftvl.get(), self.malm.get() as usize, "MALM")?;
        }
        let _may_not_exist = self.constant.write(0, |_| Ok(()));
        self.inp
            .load_array(&self.constant)
            .map_err(|why| InitError::new("INP", format!("an element does not suit FTVL: {why}")))
    }

    fn read(&self, link: &Link, cycle: &mut Cycle) -> Result<Transfer, Failed> {
        let (start, count) = (self.indx.get() as usize, self.nelm.get() as usize);
        let end = (start + count).min(self.val.capacity());
        let mut take =
            |values: Values<'_>, precision| self.val.assign(values.window(0, end).window(start, count), precision);
        if !cycle.read_values(link, self.ftvl.get(), end, &mut take)? {
            let whole = if self.constant.count() > 0 { &self.constant } else { &self.val };
            let _same_type = whole.with(|values| take(values, DEFAULT_PRECISION));
        }
        Ok(Transfer::Value)
    }

    fn note_count(&self, cycle: &mut Cycle) {
        if self.nord.update(self.val.count() as i32) {
            cycle.post(&self.nord, Events::CHANGE);
        }
    }
}
