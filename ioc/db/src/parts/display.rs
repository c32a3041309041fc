//! Units, precision and limits, for clients.

use super::Level;
use crate::kind::{Flags, Shape};
use crate::menus::{FieldType, Severity};
use crate::metadata::{Describer, Range};
use crate::records::{Display, Drive, Levels};
use crate::store::Field;

/// The most digits that are shown for a field other than VAL.
const MAX_PRECISION: i16 = 15;

impl<T: Level> Display<T> {
    /// Fields of VAL's type share its units, and some its range; the others range over their type.
    pub fn describe(&self, describer: &mut Describer) {
        let (field, precision) = (describer.field, self.prec.get());
        let has_units = match field.shape {
            Shape::Array => !matches!(describer.field_type(), FieldType::String | FieldType::Enum),
            shape => shape == Shape::Number(T::TYPE) && !field.has(Flags::UNITLESS),
        };
        if has_units {
            describer.metadata.units = self.egu.short();
        }
        let is_sound =
            field.is_value() || (0..=MAX_PRECISION).contains(&precision) || describer.field_type() != FieldType::Double;
        describer.precision =
            (T::TYPE == FieldType::Double).then_some(if is_sound { precision } else { MAX_PRECISION });
        let range = if field.has(Flags::RANGED) { range(&self.lopr, &self.hopr) } else { describer.type_range() };
        describer.set_ranges(range);
    }
}

impl<T: Level> Levels<T> {
    /// VAL has the limits whose severities are set.
    pub fn describe(&self, describer: &mut Describer) {
        if !describer.field.is_value() {
            return;
        }
        // Base's 64-bit records give zero for a limit that is not in use.
        let unused = if T::TYPE == FieldType::Int64 { 0.0 } else { f64::NAN };
        let neither = Range { low: unused, high: unused };
        (describer.metadata.warning, describer.metadata.alarm) = (neither, neither);
        if let Some(limits) = self.limits.get() {
            let limit = |limit: &Field<T>, severity: &Field<Severity>| match severity.get() {
                Severity::NoAlarm => unused,
                _ => limit.get().to_f64(),
            };
            describer.metadata.warning =
                Range { low: limit(&limits.low, &limits.lsv), high: limit(&limits.high, &limits.hsv) };
            describer.metadata.alarm =
                Range { low: limit(&limits.lolo, &limits.llsv), high: limit(&limits.hihi, &limits.hhsv) };
        }
    }
}

impl<T: Level> Drive<T> {
    /// The drive limits are the control range of the fields that share VAL's.
    pub fn describe(&self, describer: &mut Describer) {
        if describer.field.has(Flags::RANGED) {
            describer.metadata.control = range(&self.drvl, &self.drvh);
        }
    }
}

fn range<T: Level>(low: &Field<T>, high: &Field<T>) -> Range {
    Range { low: low.get().to_f64(), high: high.get().to_f64() }
}
