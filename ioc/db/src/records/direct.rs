//! The words whose bits are fields.

use std::task::{Poll, ready};

use super::{MbbiDirect, MbboDirect, Simulation};
use crate::menus::{InvalidAction, OutputMode};
use crate::{
    Access, Cycle, Events, Failed, Field, FieldInfo, InitError, Link, Output, Path, PutError, RecordType, Severity,
    Started, Status, Transfer,
};

const BITS: usize = 32;

impl RecordType for MbbiDirect {
    fn init(&self, cycle: &mut Cycle) -> Result<(), InitError> {
        load(&self.simulation.or_defaults().siol, &self.sval);
        self.bits.make_mask();
        let started = cycle.init_device(&self.inp)?;
        self.bits.start(&started);
        match started {
            Started::Soft(path) if path.is_raw => _ = self.inp.load(&self.raw.rval),
            Started::Soft(_) if load(&self.inp, &self.val) => cycle.record().udf.set(false),
            _ => {}
        }
        (0..BITS).for_each(|index| self.each.reach(index, Access::Keep).bit.set(bit_of(&self.val, index)));
        self.mlst.set(self.val.get());
        self.raw.start();
        Ok(())
    }

    fn process(&self, cycle: &mut Cycle) -> Poll<()> {
        let reading = ready!(cycle.exchange(&self.inp, self.simulation(), |cycle, path| self.read(cycle, path)));
        cycle.stamp_time();
        self.conclude(reading.ok(), cycle);
        Poll::Ready(())
    }

    fn refresh(&self, reading: Option<Transfer>, cycle: &mut Cycle) {
        self.conclude(reading, cycle);
    }

    fn simulation(&self) -> Option<&Simulation> {
        self.simulation.get()
    }
}

impl MbbiDirect {
    /// Converts what was read, raises alarms and posts.
    #[inline(always)]
    fn conclude(&self, reading: Option<Transfer>, cycle: &mut Cycle) {
        if let Some(reading) = reading {
            if reading == Transfer::Raw {
                self.val.set(self.bits.extract(self.raw.rval.get()).cast_signed());
            }
            cycle.record().udf.set(false);
        }
        if cycle.record().udf.get() {
            cycle.raise(Status::Udf, Severity::Invalid);
        }
        let alarm = cycle.publish(self);
        let events = |has_changed| if has_changed { alarm | Events::CHANGE } else { alarm };
        for (index, each) in self.each.present() {
            cycle.post(&each.bit, events(each.bit.update(bit_of(&self.val, index))));
        }
        cycle.post(&self.val, events(self.mlst.update(self.val.get())));
        self.raw.post(events(true), cycle);
    }

    fn read(&self, cycle: &mut Cycle, path: Path<'_>) -> Result<Transfer, Failed> {
        match (path.is_simulated, path.is_raw) {
            (false, false) => fetch(path.link, &self.val, cycle)?,
            (false, true) => self.bits.read_raw(path, &self.raw.rval, cycle)?,
            (true, is_raw) => {
                fetch(path.link, &self.sval, cycle)?;
                if is_raw { self.raw.rval.set(self.sval.get().cast_unsigned()) } else { self.val.set(self.sval.get()) }
            }
        }
        Ok(path.transfer())
    }
}

impl RecordType for MbboDirect {
    /// A saved bit counts for more than the file's VAL, but not than a saved one: the bits lag until it processes.
    fn on_restore(&self, field: &FieldInfo) {
        if field.is_value() {
            self.has_saved_value.set(true);
        } else if field.pattern == "B*" && !self.has_saved_value.get() {
            self.take_bit(field.item, &self.val);
        }
    }

    fn init(&self, cycle: &mut Cycle) -> Result<(), InitError> {
        let (record, has_constant) = (cycle.record(), load(&self.dol, &self.val));
        self.bits.make_mask();
        let started = cycle.init_device(&self.out)?;
        self.bits.start(&started);
        if let Started::Device(Some(Transfer::Raw)) = started {
            self.val.set(self.bits.extract(self.rval.get()).cast_signed());
        }
        let from_bits = (0..BITS)
            .fold(0, |word, index| word | i32::from(self.each.reach(index, Access::Keep).bit.get() != 0) << index);
        if has_constant || !record.udf.get() || matches!(started, Started::Device(Some(_))) {
            record.udf.set(false);
            self.show_bits();
        } else if from_bits != 0 {
            record.udf.set(false);
            self.val.set(from_bits);
        }
        self.mlst.set(self.val.get());
        self.oraw.set(self.rval.get());
        self.readback.start();
        Ok(())
    }

    fn process(&self, cycle: &mut Cycle) -> Poll<()> {
        if cycle.is_resumed() {
            cycle.stamp_time();
        } else if self.has_desired_value(cycle) {
            cycle.record().udf.set(false);
            self.show_bits();
            self.convert();
            cycle.stamp_time();
        }
        let action = cycle.invalid_action(self.ivoa.get());
        if action == InvalidAction::Substitute && !cycle.is_resumed() {
            self.val.set(self.ivov.get());
            self.convert();
        }
        if action != InvalidAction::Withhold {
            let _alarm_is_raised =
                ready!(cycle.exchange(&self.out, self.simulation(), |cycle, path| self.write(cycle, path)));
        }
        self.show_bits();
        self.post_monitors(cycle);
        Poll::Ready(())
    }

    fn refresh(&self, reading: Option<Transfer>, cycle: &mut Cycle) {
        if reading == Some(Transfer::Raw) {
            self.val.set(self.bits.extract(self.rval.get()).cast_signed());
            self.readback.rbv.set(self.rval.get());
        }
        self.show_bits();
        self.post_monitors(cycle);
    }

    fn changed(&self, field: &FieldInfo, cycle: &mut Cycle) -> Result<(), PutError> {
        if self.omsl.get() == OutputMode::ClosedLoop && !cycle.is_restoring() {
            self.show_bits();
            return Err(PutError::Refused("a bit cannot be set while OMSL is closed_loop"));
        }
        self.take_bit(field.item, &self.val);
        self.take_bit(field.item, &self.obit);
        cycle.record().udf.set(false);
        self.convert();
        Ok(())
    }

    fn as_output(&self) -> Option<&dyn Output> {
        Some(self)
    }

    fn simulation(&self) -> Option<&Simulation> {
        self.simulation.get()
    }
}

impl Output for MbboDirect {
    fn bypass(&self, _: &mut Cycle) {
        self.convert();
    }

    fn send(&self, cycle: &mut Cycle, path: Path<'_>) -> Result<Transfer, Failed> {
        self.write(cycle, path)
    }
}

impl MbboDirect {
    fn take_bit(&self, index: usize, word: &Field<i32>) {
        let is_set = self.each.reach(index, Access::Read).bit.get() != 0;
        word.set(word.get() & !(1 << index) | i32::from(is_set) << index);
    }

    /// Whether there is a value to convert. If not, an alarm is raised.
    fn has_desired_value(&self, cycle: &mut Cycle) -> bool {
        if self.omsl.get() == OutputMode::ClosedLoop && !self.dol.is_constant() {
            return fetch(&self.dol, &self.val, cycle).is_ok();
        }
        let record = cycle.record();
        if record.udf.get() {
            cycle.raise_with(Status::Udf, record.udfs.get(), Some(literal!("UDFS")));
        }
        !record.udf.get()
    }

    fn convert(&self) {
        self.rval.set(self.bits.place(self.val.get().cast_unsigned()));
    }

    fn show_bits(&self) {
        self.each.present().for_each(|(index, each)| each.bit.set(bit_of(&self.val, index)));
    }

    fn write(&self, cycle: &mut Cycle, path: Path<'_>) -> Result<Transfer, Failed> {
        path.conceal(match (path.is_raw, path.is_simulated) {
            (true, _) => self.bits.write_raw(path, self.rval.get(), cycle),
            (false, true) => cycle.write(path.link, self.val.get()),
            (false, false) => cycle.write(path.link, self.val.get().cast_unsigned()),
        })
    }

    fn post_monitors(&self, cycle: &mut Cycle) {
        let alarm = cycle.publish(self);
        let events = alarm | Events::CHANGE;
        cycle.post(&self.val, if self.mlst.update(self.val.get()) { events } else { alarm });
        let changed = if alarm.is_empty() { self.obit.get() ^ self.val.get() } else { -1 };
        self.each.among(changed.cast_unsigned()).for_each(|(_, each)| cycle.post(&each.bit, events));
        self.obit.set(self.val.get());
        if self.oraw.update(self.rval.get()) {
            cycle.post(&self.rval, events);
        }
        self.readback.post(events, cycle);
    }
}

fn bit_of(word: &Field<i32>, index: usize) -> u8 {
    (word.get() >> index & 1) as u8
}

/// The word is signed so that Channel Access can carry it, but links give it as 32 unsigned bits.
fn load(link: &Link, word: &Field<i32>) -> bool {
    link.constant::<u32>().map(|bits| word.set(bits.cast_signed())).is_some()
}

fn fetch(link: &Link, word: &Field<i32>, cycle: &mut Cycle) -> Result<(), Failed> {
    cycle.read::<u32>(link)?.inspect(|bits| word.set(bits.cast_signed()));
    Ok(())
}
