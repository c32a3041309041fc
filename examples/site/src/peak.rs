//! A record type.

use std::task::Poll;

use rtioc::db::{Cycle, Describer, Events, InitError, RecordType, ShortText, Status, record_type};

record_type! {
    /// Holds the highest value that its input has had.
    pub struct Peak as "peak" {
        /// The highest value so far
        val: DOUBLE, "VAL", READONLY;
        /// Source of the values
        inp: INLINK, "INP";
        /// Any value but zero starts afresh
        rset: UCHAR, "RSET", PP | OPERATOR;
        /// A peak at or above this is an alarm
        high: DOUBLE = 100.0, "HIGH", PP;
        /// Severity of that alarm
        hsv: SEVERITY, "HSV", PP;
        /// Engineering units
        egu: STRING, "EGU", PROPERTY;
    }
}

impl RecordType for Peak {
    fn init(&self, cycle: &mut Cycle) -> Result<(), InitError> {
        cycle.record().udf.set(!self.inp.load(&self.val));
        Ok(())
    }

    fn process(&self, cycle: &mut Cycle) -> Poll<()> {
        let mut events = Events::empty();
        // A link that fails has raised its own alarm.
        if let Ok(Some(value)) = cycle.read::<f64>(&self.inp)
            && !value.is_nan()
        {
            let (is_first, is_reset) = (cycle.record().udf.update(false), self.rset.update(0));
            events.set(Events::CHANGE, (is_first || is_reset || value > self.val.get()) && self.val.update(value));
        }
        cycle.stamp_time();
        if !cycle.raise_if_undefined() && self.val.get() >= self.high.get() {
            cycle.raise(Status::High, self.hsv.get());
        }
        events |= cycle.publish(self);
        cycle.post(&self.val, events);
        Poll::Ready(())
    }

    fn describe(&self, describer: &mut Describer) {
        if matches!(describer.field.name, "VAL" | "HIGH") {
            describer.metadata.units = self.egu.with(ShortText::new);
        }
    }
}
