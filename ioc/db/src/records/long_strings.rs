//! The long string input and output.

use std::task::{Poll, ready};

use super::{LongText, Lsi, Lso, PostedText, Simulation};
use crate::menus::{InvalidAction, OutputMode};
use crate::parts::post_text;
use crate::store::text_of;
use crate::{
    Cells, Cycle, Events, Failed, FieldInfo, FieldType, InitError, Link, Output, Path, PutError, RecordType, Severity,
    ShortText, Started, Status, Transfer, convert,
};

impl RecordType for Lsi {
    fn init(&self, cycle: &mut Cycle) -> Result<(), InitError> {
        self.text.allocate(cycle)?;
        if let Started::Soft(path) = cycle.init_device(&self.inp)? {
            self.text.long.load(path.link);
        }
        self.text.start(cycle);
        Ok(())
    }

    fn process(&self, cycle: &mut Cycle) -> Poll<()> {
        let _alarm_is_raised = ready!(cycle.exchange(&self.inp, self.simulation(), |cycle, path| {
            if self.text.long.read(path.link, cycle)? || path.is_simulated {
                cycle.record().udf.set(false);
            }
            Ok(Transfer::Value)
        }));
        cycle.stamp_time();
        self.text.publish(self, cycle);
        Poll::Ready(())
    }

    fn refresh(&self, _: Option<Transfer>, cycle: &mut Cycle) {
        self.text.publish(self, cycle);
    }

    fn changed(&self, _val: &FieldInfo, cycle: &mut Cycle) -> Result<(), PutError> {
        self.text.long.note_put(cycle)
    }

    fn simulation(&self) -> Option<&Simulation> {
        self.simulation.get()
    }
}

impl RecordType for Lso {
    fn init(&self, cycle: &mut Cycle) -> Result<(), InitError> {
        self.text.allocate(cycle)?;
        self.text.long.load(&self.desired.dol);
        cycle.init_device(&self.out)?;
        self.text.start(cycle);
        Ok(())
    }

    fn process(&self, cycle: &mut Cycle) -> Poll<()> {
        let (record, text) = (cycle.record(), &self.text.long);
        if !cycle.is_resumed()
            && self.desired.omsl.get() == OutputMode::ClosedLoop
            && text.read(&self.desired.dol, cycle).is_ok()
        {
            record.udf.set(false);
        }
        if record.udf.get() {
            cycle.raise(Status::Udf, Severity::Invalid);
        }
        let action = cycle.invalid_action(self.desired.ivoa.get());
        if action == InvalidAction::Substitute && !cycle.is_resumed() {
            self.ivov.with(|substitute| text.set(substitute));
        }
        if action != InvalidAction::Withhold {
            let _alarm_is_raised =
                ready!(cycle.exchange(&self.out, self.simulation(), |cycle, path| text.write(path, cycle)));
        }
        cycle.stamp_time();
        self.text.publish(self, cycle);
        Poll::Ready(())
    }

    fn refresh(&self, _: Option<Transfer>, cycle: &mut Cycle) {
        self.text.publish(self, cycle);
    }

    fn changed(&self, _val: &FieldInfo, cycle: &mut Cycle) -> Result<(), PutError> {
        self.text.long.note_put(cycle)
    }

    fn as_output(&self) -> Option<&dyn Output> {
        Some(self)
    }

    fn simulation(&self) -> Option<&Simulation> {
        self.simulation.get()
    }
}

impl Output for Lso {
    fn bypass(&self, _: &mut Cycle) {
        self.text.long.len.set(self.text.long.val.count() as u32);
    }

    fn send(&self, cycle: &mut Cycle, path: Path<'_>) -> Result<Transfer, Failed> {
        self.text.long.write(path, cycle)
    }
}

impl LongText {
    /// Replaces the string with as much of `bytes` as fits, and sets LEN.
    pub fn set(&self, bytes: &[u8]) {
        self.val.set_text(bytes);
        self.len.set(self.val.count() as u32);
    }

    pub(super) fn allocate(&self, cycle: &mut Cycle) -> Result<(), InitError> {
        self.sizv.set(self.sizv.get().clamp(16, i16::MAX as u16));
        cycle.allocate(&self.val, FieldType::Char, self.sizv.get().into(), "SIZV")
    }

    /// A string goes whole to an array of characters, and as its first 39 bytes to anything else.
    pub(super) fn write(&self, path: Path<'_>, cycle: &mut Cycle) -> Result<Transfer, Failed> {
        if holds_characters(path.link, cycle) {
            self.val.with(|characters| cycle.write_values(path.link, characters))?;
        } else {
            cycle.write(path.link, self.val.with_text(ShortText::new))?;
        }
        Ok(Transfer::Value)
    }

    pub(super) fn note_put(&self, cycle: &mut Cycle) -> Result<(), PutError> {
        self.len.set(self.val.count() as u32);
        cycle.post(&self.len, Events::CHANGE);
        Ok(())
    }

    fn load(&self, link: &Link) {
        link.constant_text().inspect(|bytes| self.set(bytes));
    }

    fn read(&self, link: &Link, cycle: &mut Cycle) -> Result<bool, Failed> {
        if holds_characters(link, cycle) {
            return cycle.read_values(link, FieldType::Char, self.val.capacity(), &mut |values, _| {
                self.set(text_of(values));
                Ok(())
            });
        }
        cycle.read_values(link, FieldType::String, 1, &mut |values, precision| {
            convert::first::<ShortText>(values, precision).map(|text| self.set(text.as_bytes()))
        })
    }
}

impl PostedText {
    fn allocate(&self, cycle: &mut Cycle) -> Result<(), InitError> {
        self.long.allocate(cycle)?;
        cycle.allocate(&self.oval, FieldType::Char, self.long.val.capacity(), "SIZV")
    }

    fn start(&self, cycle: &mut Cycle) {
        if self.long.len.get() > 0 {
            self.remember();
            self.olen.set(self.long.len.get());
            cycle.record().udf.set(false);
        }
    }

    fn publish(&self, fields: &impl Cells, cycle: &mut Cycle) {
        let is_resized = self.olen.update(self.long.len.get());
        post_text(fields, &self.long.val, &self.posting, self.remember() | is_resized, cycle);
        if is_resized {
            cycle.post(&self.long.len, Events::CHANGE);
        }
    }

    /// Copies VAL to OVAL, and says whether that changed it.
    fn remember(&self) -> bool {
        self.long.val.with(|text| self.oval.with(|old| old != text) && self.oval.assign(text, 0).is_ok())
    }
}

fn holds_characters(link: &Link, cycle: &Cycle) -> bool {
    matches!(cycle.shape_of(link), Some((FieldType::Char | FieldType::UChar, _)))
}
