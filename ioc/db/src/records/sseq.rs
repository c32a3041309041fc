//! The sequence of numbers and strings, which can wait for its puts.

use std::task::{Poll, ready};

use rtioc_syntax::number::leading_f64;

use super::{Sseq, StringStep};
use crate::convert::{self, convert};
use crate::menus::{FieldType, LinkState, Selection};
use crate::parts::Form;
use crate::store::text_of;
use crate::{
    Access, Cycle, Describer, Events, Failed, Field, FieldInfo, InitError, PutError, RecordType, Severity, ShortText,
    Status, Values, ValuesMut,
};

const STEPS: usize = 10;
const ALL_STEPS: u16 = (1 << STEPS) - 1;
const NO_WAIT: u16 = 0;
const UNKNOWN_TYPE: i16 = -1;

/// How far a sequence has come.
#[derive(Default)]
pub(crate) struct Progress {
    /// A bit for each step that has yet to be taken.
    steps_left: Field<u16>,
    is_delaying: Field<bool>,
    /// Whether the next step waits only for its callback.
    is_due: Field<bool>,
}

impl RecordType for Sseq {
    fn on_restore(&self, field: &FieldInfo) {
        match field.pattern {
            "DO*" => self.steps.reach(field.item, Access::Keep).has_saved_number.set(true),
            "STR*" => self.steps.reach(field.item, Access::Keep).has_saved_string.set(true),
            _ => {}
        }
    }

    fn init(&self, _: &mut Cycle) -> Result<(), InitError> {
        self.selector.sell.load(&self.selector.seln);
        for index in 0..STEPS {
            let step = self.steps.reach(index, Access::Keep);
            step.place.set(index as i16);
            step.string.reserve(ShortText::SIZE);
            step.source.constant::<ShortText>().inspect(|text| step.string.set(text.as_bytes()));
            let (has_number, has_string) = (step.has_saved_number.get(), step.has_saved_string.get());
            let is_loaded = !step.string.is_empty() && step.source.load(&step.number);
            if !is_loaded && !has_string && (has_number || step.string.is_empty()) {
                step.string.set(self.spell(step.number.get()).as_bytes());
            } else if !is_loaded && !has_number {
                step.number.set(step.string.with(leading_f64));
            }
        }
        Ok(())
    }

    /// Every step runs on a callback thread, even one without a delay.
    fn process(&self, cycle: &mut Cycle) -> Poll<()> {
        if !cycle.is_resumed() {
            cycle.show(&self.busy, 1);
            self.choose_steps(cycle);
        }
        ready!(self.advance(cycle));
        if self.aborting.get() != 0 {
            cycle.record().rpro.set(false);
        }
        cycle.record().udf.set(false);
        cycle.stamp_time();
        let events = cycle.publish(self);
        cycle.post(&self.val, events | Events::VALUE);
        [&self.abort, &self.aborting, &self.busy].into_iter().for_each(|flag| cycle.show(flag, 0));
        Poll::Ready(())
    }

    fn describe(&self, describer: &mut Describer) {
        describer.precision = Some(self.prec.get());
        describer.set_ranges(describer.type_range());
        if describer.field.pattern == "DLY*" {
            describer.seconds();
        }
    }

    fn changed(&self, field: &FieldInfo, cycle: &mut Cycle) -> Result<(), PutError> {
        let step = self.steps.reach(field.item, Access::Read);
        match field.pattern {
            "ABORT" => return self.hear_abort(cycle),
            "DO*" => step.show_string(self.spell(step.number.get()), cycle),
            // The string has only as many digits as PREC asked for.
            "STR*" if step.has_saved_number.get() && cycle.is_restoring() => {}
            "STR*" => cycle.show(&step.number, step.string.with(leading_f64)),
            _ => self.links_changed(cycle),
        }
        Ok(())
    }

    fn links_changed(&self, cycle: &mut Cycle) {
        for (_, step) in self.steps.present() {
            let ends = [
                (&step.source, &step.source_state, &step.source_type),
                (&step.destination, &step.destination_state, &step.destination_type),
            ];
            for (link, state, field_type) in ends {
                cycle.show(state, link.state());
                cycle.show(field_type, cycle.shape_of(link).map_or(UNKNOWN_TYPE, |shape| shape.0 as i16));
            }
            let is_direct = step.destination.state() == LinkState::Local;
            cycle.show(&step.cannot_wait, (is_direct && step.wait.get() != NO_WAIT).into());
        }
    }

    fn on_timer(&self, cycle: &mut Cycle) -> bool {
        if self.progress.is_delaying.update(false) {
            self.call_next_step(cycle);
        }
        false
    }

    fn on_completions(&self, _: u8, cycle: &mut Cycle) {
        for (_, step) in self.awaited() {
            if step.destination.with_support(|support| support.is_putting()) != Some(true) {
                cycle.show(&step.waiting, 0);
            }
        }
    }
}

impl Sseq {
    fn choose_steps(&self, cycle: &mut Cycle) {
        let selector = &self.selector;
        if selector.selm.get() != Selection::All {
            let _alarm_is_raised = cycle.read_into(&selector.sell, &selector.seln);
        }
        let chosen = self.useful(match (selector.selm.get(), selector.seln.get()) {
            (Selection::All, _) => ALL_STEPS,
            (Selection::Mask, mask) => mask,
            (_, number) if usize::from(number) <= STEPS => 1 << number >> 1,
            _ => {
                cycle.raise(Status::Soft, Severity::Invalid);
                0
            }
        });
        self.progress.steps_left.set(chosen);
    }

    /// Takes the step that is due, and arranges for the next. Ready once the sequence is over.
    fn advance(&self, cycle: &mut Cycle) -> Poll<()> {
        let progress = &self.progress;
        let next = || self.steps.among(progress.steps_left.get().into()).next();
        if let (true, Some((index, step))) = (progress.is_due.update(false), next()) {
            progress.steps_left.set(progress.steps_left.get() & !(1 << index));
            self.take(step, cycle);
        }
        let barrier = self.awaited().map(|(index, step)| step.barrier(index)).min();
        match next() {
            None if barrier.is_none() => return Poll::Ready(()),
            None => {}
            Some((index, _)) if progress.is_delaying.get() || barrier.is_some_and(|first| index >= first) => {}
            Some((_, step)) if step.delay.get() > 0.0 => {
                progress.is_delaying.set(true);
                cycle.start_timer(step.delay.get());
            }
            Some(_) => self.call_next_step(cycle),
        }
        Poll::Pending
    }

    fn call_next_step(&self, cycle: &mut Cycle) {
        self.progress.is_due.set(true);
        cycle.resume_after(0.0);
    }

    fn take(&self, step: &StringStep, cycle: &mut Cycle) {
        let _alarm_is_raised = self.fetch(step, cycle);
        let waits = step.waits();
        match step.send(waits, cycle) {
            Ok(true) => cycle.show(&step.waiting, 1),
            Err(_) if waits => self.begin_abort(cycle),
            Ok(false) | Err(_) => {}
        }
    }

    fn fetch(&self, step: &StringStep, cycle: &mut Cycle) -> Result<(), Failed> {
        let mut string = None;
        match Form::of(&step.source, cycle) {
            Form::Number => {
                if let Some(number) = cycle.read(&step.source)? {
                    cycle.show(&step.number, number);
                    step.show_string(self.spell(number), cycle);
                }
            }
            Form::String => string = cycle.read(&step.source)?,
            Form::Characters(_) => {
                cycle.read_values(&step.source, FieldType::UChar, ShortText::SIZE, &mut |values, _| {
                    let mut bytes = [0; ShortText::SIZE];
                    convert(values, ValuesMut::UChar(&mut bytes), 0)?;
                    string = Some(ShortText::new(text_of(Values::UChar(&bytes))));
                    Ok(())
                })?;
            }
        }
        if let Some(string) = string {
            step.show_string(string, cycle);
            cycle.show(&step.number, leading_f64(string.as_bytes()));
        }
        Ok(())
    }

    fn hear_abort(&self, cycle: &mut Cycle) -> Result<(), PutError> {
        if self.abort.get() == 0 {
            return Ok(());
        } else if self.busy.get() == 0 {
            self.abort.set(0);
            return Err(PutError::Refused("there is no sequence to abort"));
        } else if self.aborting.get() != 0 {
            self.awaited().for_each(|(_, step)| cycle.show(&step.waiting, 0));
        }
        self.begin_abort(cycle);
        cycle.resume_after(0.0);
        Ok(())
    }

    fn begin_abort(&self, cycle: &mut Cycle) {
        self.progress.steps_left.set(0);
        self.progress.is_delaying.set(false);
        cycle.show(&self.aborting, 1);
    }

    /// The steps whose puts are under way, and have not been given up.
    fn awaited(&self) -> impl Iterator<Item = (usize, &'static StringStep)> {
        self.steps.present().filter(|(_, step)| step.waiting.get() != 0)
    }

    /// Those of `steps` that have a link.
    fn useful(&self, steps: u16) -> u16 {
        let has_link = |step: &StringStep| !step.source.is_constant() || !step.destination.is_constant();
        self.steps.among(steps.into()).filter(|(_, step)| has_link(step)).fold(0, |mask, (index, _)| mask | 1 << index)
    }

    fn spell(&self, number: f64) -> ShortText {
        convert::first(Values::Double(&[number]), self.prec.get().max(0) as u16).unwrap_or_default()
    }
}

impl StringStep {
    fn waits(&self) -> bool {
        self.wait.get() != NO_WAIT && matches!(self.destination.state(), LinkState::Connected | LinkState::Disconnected)
    }

    /// The first step that must wait for this one's put.
    fn barrier(&self, index: usize) -> usize {
        usize::from(self.wait.get()).saturating_sub(1).max(index + 1)
    }

    /// Says whether a completion will follow.
    fn send(&self, waits: bool, cycle: &mut Cycle) -> Result<bool, Failed> {
        let (number, string) = ([self.number.get()], [self.string.short()]);
        let values = Form::of(&self.destination, cycle).values(&number, &string);
        cycle.write_with_completion(&self.destination, values, waits)
    }

    fn show_string(&self, string: ShortText, cycle: &mut Cycle) {
        if self.string.with(|old| old != string.as_bytes()) {
            self.string.set(string.as_bytes());
            cycle.post(&self.string, Events::CHANGE);
        }
    }
}
