//! Between raw counts and engineering units.

use crate::breakpoints::Converted;
use crate::kind::{FieldInfo, InitError};
use crate::menus::conversion::{LINEAR, NONE, SLOPE};
use crate::monitor::Events;
use crate::process::Cycle;
use crate::records::Conversion;

impl Conversion {
    /// Sets the line up during iocInit, and checks that a breakpoint table is loaded.
    pub(crate) fn init(&self, cycle: &mut Cycle) -> Result<(), InitError> {
        let choice = self.linr.get();
        if choice > LINEAR && cycle.db().table(choice).is_none() {
            let name = &cycle.db().menus.named("menuConvert")[usize::from(choice)];
            return Err(InitError::new("LINR", format!("the breakpoint table `{name}` is not loaded")));
        }
        if choice != SLOPE && self.eslo.get() == 1.0 && self.eoff.get() == 0.0 && !self.has_saved_offset.get() {
            self.eoff.set(self.egul.get());
        }
        self.fit_line(cycle);
        Ok(())
    }

    /// A saved EOFF of zero is a setting, not one that a file has left out.
    pub(crate) fn note_saved(&self, field: &FieldInfo) {
        if field.name == "EOFF" {
            self.has_saved_offset.set(true);
        }
    }

    /// For LINEAR, lays the line through EGUL and EGUF at the ends of the device's range.
    pub fn fit_line(&self, cycle: &mut Cycle) {
        let range = cycle.record().device().filter(|_| self.linr.get() == LINEAR).and_then(|device| device.raw_range());
        if let Some((low, high)) = range {
            let slope = (self.eguf.get() - self.egul.get()) / (high - low);
            for (field, value) in [(&self.eslo, slope), (&self.eoff, self.egul.get() - slope * low)] {
                if field.update(value) {
                    cycle.post(field, Events::CHANGE);
                }
            }
        }
    }

    /// From a count. `slope` is ASLO.
    #[inline]
    pub fn to_engineering(&self, count: impl Into<f64>, slope: f64, cycle: &Cycle) -> Converted {
        let count = count.into() + f64::from(self.roff.get());
        let adjusted = if slope == 0.0 { count } else { count * slope } + self.aoff.get();
        match self.linr.get() {
            NONE => Converted::Within(adjusted),
            SLOPE | LINEAR => Converted::Within(adjusted * self.eslo.get() + self.eoff.get()),
            choice => cycle
                .db()
                .table(choice)
                .map_or(Converted::Beyond(adjusted), |table| table.to_engineering(adjusted, &self.lbrk)),
        }
    }

    /// To a count that is not yet rounded, unless the value lies beyond the breakpoint table.
    #[inline]
    pub fn to_count(&self, value: f64, slope: f64, cycle: &Cycle) -> Option<f64> {
        let adjusted = match self.linr.get() {
            NONE => value,
            SLOPE | LINEAR if self.eslo.get() == 0.0 => 0.0,
            SLOPE | LINEAR => (value - self.eoff.get()) / self.eslo.get(),
            choice => match cycle.db().table(choice)?.to_raw(value, &self.lbrk) {
                Converted::Within(adjusted) => adjusted,
                Converted::Beyond(_) => return None,
            },
        } - self.aoff.get();
        Some(if slope == 0.0 { adjusted } else { adjusted / slope } - f64::from(self.roff.get()))
    }
}
