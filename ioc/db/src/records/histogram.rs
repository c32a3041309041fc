//! The histogram.

use std::task::{Poll, ready};

use super::{Histogram, Simulation};
use crate::menus::HistogramCommand;
use crate::{
    Cycle, Describer, Events, Failed, FieldInfo, FieldType, InitError, Path, PutError, Range, RecordType, Severity,
    ShortText, Started, Status, Transfer, ValuesMut, convert,
};

impl RecordType for Histogram {
    fn init(&self, cycle: &mut Cycle) -> Result<(), InitError> {
        self.nelm.set(self.nelm.get().max(1));
        cycle.allocate(&self.val, FieldType::ULong, self.nelm.get().into(), "NELM")?;
        self.val.fix_length();
        self.set_width();
        self.start_watch(cycle);
        self.simulation.or_defaults().siol.load(&self.sval);
        if matches!(cycle.init_device(&self.svl)?, Started::Soft(_)) && self.svl.load(&self.sgnl) {
            cycle.record().udf.set(false);
        }
        Ok(())
    }

    fn process(&self, cycle: &mut Cycle) -> Poll<()> {
        let reading = ready!(cycle.exchange(&self.svl, self.simulation(), |cycle, path| self.read(cycle, path)));
        cycle.stamp_time();
        if reading.is_ok() {
            self.count(cycle);
        }
        let mut events = cycle.publish(self);
        if self.mcnt.get() > self.mdel.get() {
            events |= Events::CHANGE;
            self.mcnt.set(0);
        }
        cycle.post(&self.val, events);
        if cycle.is_resumed() {
            self.start_watch(cycle);
        }
        Poll::Ready(())
    }

    fn describe(&self, describer: &mut Describer) {
        self.display.or_defaults().describe(describer);
        describer.precision =
            (describer.field_type() == FieldType::Double).then(|| self.display.or_defaults().prec.get());
        match describer.field.name {
            "SDEL" => (describer.metadata.units, describer.precision) = (ShortText::new(b"s"), Some(2)),
            "WDTH" => describer.set_ranges(Range { low: 0.0, high: self.ulim.get() - self.llim.get() }),
            _ => {}
        }
    }

    fn changed(&self, field: &FieldInfo, cycle: &mut Cycle) -> Result<(), PutError> {
        match (field.name, self.cmd.get()) {
            ("SGNL", _) => self.count(cycle),
            ("SDEL", _) => self.start_watch(cycle),
            ("CMD", HistogramCommand::Start) => self.csta.set(1),
            ("CMD", HistogramCommand::Stop) => self.csta.set(0),
            _ => {
                self.set_width();
                self.edit_counts(|counts| counts.fill(0));
                self.mcnt.set(self.mdel.get().saturating_add(1));
                cycle.record().udf.set(false);
            }
        }
        self.cmd.set(HistogramCommand::Read);
        Ok(())
    }

    fn on_timer(&self, cycle: &mut Cycle) -> bool {
        if self.mcnt.update(0) {
            cycle.stamp_time();
            cycle.record().publish_changes();
            cycle.post(&self.val, Events::CHANGE);
        }
        self.start_watch(cycle);
        false
    }

    fn simulation(&self) -> Option<&Simulation> {
        self.simulation.get()
    }
}

impl Histogram {
    fn read(&self, cycle: &mut Cycle, path: Path<'_>) -> Result<Transfer, Failed> {
        cycle.read_into(path.link, if path.is_simulated { &self.sval } else { &self.sgnl })?;
        if path.is_simulated {
            self.sgnl.set(self.sval.get());
            cycle.record().udf.set(false);
        }
        Ok(Transfer::Value)
    }

    fn count(&self, cycle: &mut Cycle) {
        let (signal, low, high, width) = (self.sgnl.get(), self.llim.get(), self.ulim.get(), self.wdth.get());
        if self.csta.get() == 0 {
            return;
        }
        if low >= high {
            cycle.raise(Status::Soft, Severity::Invalid);
        } else if (low..high).contains(&signal) {
            // A signal on the edge between two bins belongs to the lower.
            let (above, last) = (signal - low, usize::from(self.nelm.get()) - 1);
            let near = ((above / width) as usize).saturating_sub(1);
            let bin = (near..last).find(|&bin| above <= (bin + 1) as f64 * width).unwrap_or(last);
            self.edit_counts(|counts| counts[bin] = counts[bin].checked_add(1).unwrap_or(1));
            self.mcnt.set(self.mcnt.get().saturating_add(1));
        }
    }

    fn edit_counts(&self, edit: impl FnOnce(&mut [u32])) {
        let _same_type = self.val.with(|old| {
            self.val.write(self.val.capacity(), |room| {
                if let ValuesMut::ULong(counts) = room {
                    convert(old, ValuesMut::ULong(counts), 0)?;
                    edit(counts);
                }
                Ok(())
            })
        });
    }

    fn set_width(&self) {
        self.wdth.set((self.ulim.get() - self.llim.get()) / f64::from(self.nelm.get()));
    }

    /// The timer is not ours while a simulated reading waits on it.
    fn start_watch(&self, cycle: &mut Cycle) {
        if self.sdel.get() > 0.0 && !cycle.record().is_suspended.get() {
            cycle.start_timer(self.sdel.get().max(SHORTEST_WATCH));
        }
    }
}

/// Seconds. A shorter SDEL would keep a real-time thread busy for nothing.
const SHORTEST_WATCH: f64 = 1e-3;
