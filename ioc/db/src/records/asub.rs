//! The array subroutine.

use std::task::{Poll, ready};

use super::{ASub, ArrayOutput};
use crate::menus::{OutputPosting, RoutineSource};
use crate::{
    Access, Array, Cycle, Declared, Describer, Events, Failed, Field, FieldInfo, FieldType, InitError, PutError,
    RecordType, ShortText, Status,
};

const ARGUMENTS: usize = 21;

impl RecordType for ASub {
    fn init(&self, cycle: &mut Cycle) -> Result<(), InitError> {
        for index in 0..ARGUMENTS {
            let (input, output) = (self.inputs.reach(index, Access::Keep), self.outputs.reach(index, Access::Keep));
            allocate(&input.value, input.field_type.get(), &input.capacity, cycle)?;
            allocate(&output.value, output.field_type.get(), &output.capacity, cycle)?;
            allocate(&output.posted, output.field_type.get(), &output.capacity, cycle)?;
            let refuse = |why| {
                let link = Self::FIELDS.iter().find(|field| field.pattern == "INP*" && field.item == index);
                let name = link.map_or("INPA", |link| link.name);
                InitError::new(name, format!("a constant of input {} does not suit its type: {why}", index + 1))
            };
            input.link.load_array(&input.value).map_err(refuse)?;
        }
        [&self.snam, &self.onam].into_iter().for_each(|name| _ = name.reserve(ShortText::SIZE + 1));
        if let Some(name) = self.subl.constant::<ShortText>() {
            self.snam.set(name.as_bytes());
        }
        self.note_counts();
        let is_fixed = self.lflg.get() == RoutineSource::Ignore;
        self.routine.init(self, &self.inam, is_fixed.then_some(&self.snam), cycle)?;
        self.note_counts();
        self.snam.with(|name| self.onam.set(name));
        self.oval.set(self.val.get());
        self.outputs.present().for_each(|(_, output)| _ = output.remember());
        Ok(())
    }

    fn process(&self, cycle: &mut Cycle) -> Poll<()> {
        let outcome = match if cycle.is_resumed() { Ok(()) } else { self.fetch(cycle) } {
            Ok(()) if self.snam.is_empty() => Ok(0),
            Ok(()) => ready!(self.routine.call(self, self.brsv.get(), cycle)).inspect(|&status| {
                cycle.record().udf.set(cycle.record().udf.get() && status < 0);
            }),
            Err(failed) => Err(failed),
        };
        self.note_counts();
        cycle.stamp_time();
        if let Ok(status) = outcome {
            self.val.set(status);
        }
        for (_, output) in self.outputs.present().filter(|_| matches!(outcome, Ok(0))) {
            let _alarm_is_raised = output.value.with(|values| cycle.write_values(&output.link, values));
        }
        self.post_monitors(cycle);
        Poll::Ready(())
    }

    fn describe(&self, describer: &mut Describer) {
        describer.precision = Some(self.prec.get());
        describer.metadata.control = describer.type_range();
        match describer.field.pattern {
            "*" => describer.follow(&self.inputs.reach(describer.field.item, Access::Read).link),
            "VAL*" => describer.follow(&self.outputs.reach(describer.field.item, Access::Read).link),
            _ => {}
        }
    }

    fn changed(&self, field: &FieldInfo, cycle: &mut Cycle) -> Result<(), PutError> {
        self.note_counts();
        let chooses = field.name == "SNAM" && self.lflg.get() == RoutineSource::Ignore;
        if chooses { self.routine.choose(self, &self.snam, cycle) } else { Ok(()) }
    }
}

impl ASub {
    fn fetch(&self, cycle: &mut Cycle) -> Result<(), Failed> {
        if self.lflg.get() == RoutineSource::Read {
            cycle.read::<ShortText>(&self.subl)?.inspect(|name| self.snam.set(name.as_bytes()));
            if !self.snam.is_empty() {
                self.routine.choose(self, &self.snam, cycle).map_err(|_| cycle.fail(Status::BadSub, None))?;
                self.snam.with(|name| self.onam.set(name));
            }
        }
        self.inputs.present().try_for_each(|(_, input)| cycle.read_array(&input.link, &input.value).map(drop))?;
        self.note_counts();
        Ok(())
    }

    fn note_counts(&self) {
        self.inputs.present().for_each(|(_, input)| input.count.set(input.value.count() as u32));
        self.outputs.present().for_each(|(_, output)| output.count.set(output.value.count() as u32));
    }

    fn post_monitors(&self, cycle: &mut Cycle) {
        let events = cycle.publish(self) | Events::CHANGE;
        if self.oval.update(self.val.get()) {
            cycle.post(&self.val, events);
        }
        for (_, output) in self.outputs.present() {
            let (has_changed, is_resized) = match self.eflg.get() {
                OutputPosting::Never => return,
                OutputPosting::OnChange => output.remember(),
                OutputPosting::Always => (true, true),
            };
            if has_changed {
                cycle.post(&output.value, events);
            }
            if is_resized {
                cycle.post(&output.count, events);
            }
        }
    }
}

impl ArrayOutput {
    /// Keeps a copy, and says whether the elements, and whether their number, differ from the last.
    fn remember(&self) -> (bool, bool) {
        let has_changed =
            self.value.with(|values| self.posted.with(|old| old != values) && self.posted.assign(values, 0).is_ok());
        (has_changed, self.posted_count.update(self.count.get()))
    }
}

/// Every element starts in use, and zero.
fn allocate(array: &Array, field_type: FieldType, capacity: &Field<u32>, cycle: &mut Cycle) -> Result<(), InitError> {
    capacity.set(capacity.get().max(1));
    cycle.allocate(array, field_type, capacity.get() as usize, "NOA")?;
    array.write(array.capacity(), |_| Ok(())).map_err(|why| InitError::new("NOA", why))
}
