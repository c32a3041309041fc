//! The transform: sixteen values, of which the new ones decide the rest.

use std::task::Poll;

use rtioc_syntax::calc::script::{Fault, Language};
use rtioc_syntax::calc::{CalcError, Variables};

use super::{Transform, TransformRow};
use crate::log::Stream;
use crate::menus::{InvalidInputAction, Recalculation};
use crate::parts::Formula;
use crate::{Access, Cycle, Describer, Ending, Events, FieldInfo, InitError, PutError, RecordType};

const EXPRESSIONS: [&str; 16] = [
    "CLCA", "CLCB", "CLCC", "CLCD", "CLCE", "CLCF", "CLCG", "CLCH", "CLCI", "CLCJ", "CLCK", "CLCL", "CLCM", "CLCN",
    "CLCO", "CLCP",
];
const ROWS: usize = EXPRESSIONS.len();
/// The size of a CLC field.
const MAX_TEXT: usize = 120;

impl RecordType for Transform {
    /// A synonym may be defined later, so text that could have one waits for `init`.
    fn check_expression(&self, text: &[u8]) -> Result<(), String> {
        if text.contains(&b'$') { Ok(()) } else { Formula::check(Language::Transform, text) }
    }

    fn on_restore(&self, field: &FieldInfo) {
        if matches!(field.pattern, "CLC*" | "CMT*") {
            self.has_restored_text.set(true);
        }
    }

    fn init(&self, cycle: &mut Cycle) -> Result<(), InitError> {
        // An expression may assign to any of them.
        (0..ROWS).for_each(|index| _ = self.rows.reach(index, Access::Keep));
        for (index, row) in self.rows.present() {
            row.source.load(&row.value);
            row.last.set(row.value.get());
            if !row.expression.is_empty() {
                self.init_expression(row, EXPRESSIONS[index], cycle)?;
            }
        }
        self.map.set(0);
        Ok(())
    }

    fn process(&self, cycle: &mut Cycle) -> Poll<()> {
        cycle.record().udf.set(false);
        for (_, row) in self.rows.present() {
            if cycle.read_into(&row.source, &row.value).is_err() {
                row.value.set(0.0);
            }
        }
        if cycle.is_invalid() && self.ivla.get() == InvalidInputAction::DoNothing {
            self.conclude(cycle);
            cycle.end_with(Ending::Stop);
            return Poll::Ready(());
        }
        self.compute(cycle);
        for (_, row) in self.rows.present() {
            let _alarm_is_raised = cycle.write(&row.destination, row.value.get());
        }
        let (events, is_first) = (self.conclude(cycle), self.has_posted.update(true));
        for (_, row) in self.rows.present() {
            if row.last.update(row.value.get()) || is_first || events.contains(Events::ALARM) {
                cycle.post(&row.value, events | Events::CHANGE);
            }
        }
        Poll::Ready(())
    }

    fn describe(&self, describer: &mut Describer) {
        self.display.or_defaults().describe(describer);
    }

    fn prepare(&self, field: &FieldInfo) {
        if field.pattern == "CLC*" {
            self.rows.reach(field.item, Access::Keep).program.reserve(Language::Transform, MAX_TEXT);
        }
    }

    fn changed(&self, field: &FieldInfo, cycle: &mut Cycle) -> Result<(), PutError> {
        let row = self.rows.reach(field.item, Access::Read);
        match field.pattern {
            // A setting that is restored at the start is not new.
            "*" if cycle.is_restoring() => row.last.set(row.value.get()),
            "*" if !row.source.is_constant() => {
                row.value.set(row.last.get());
                return Err(PutError::Refused("the value comes from its input link"));
            }
            // What the record's own outputs cause is not new.
            "*" => self.map.set(self.map.get() | u16::from(!cycle.record().pact.get()) << field.item),
            "CLC*" => self.recompile(row, cycle),
            "CMT*" => self.rows.present().for_each(|(_, row)| self.recompile(row, cycle)),
            _ => {
                if field.pattern == "INP*" && row.source.load(&row.value) {
                    cycle.post(&row.value, Events::CHANGE);
                }
                self.links_changed(cycle);
            }
        }
        Ok(())
    }

    fn links_changed(&self, cycle: &mut Cycle) {
        for (_, row) in self.rows.present() {
            cycle.show(&row.source_state, row.source.state());
            cycle.show(&row.destination_state, row.destination.state());
        }
    }
}

impl Transform {
    /// A file's mistake stops the start. What was saved may have been malformed while the IOC ran, and stays so.
    fn init_expression(&self, row: &TransformRow, field: &'static str, cycle: &Cycle) -> Result<(), InitError> {
        row.program.reserve(Language::Transform, MAX_TEXT);
        let Err(error) = self.compile(row) else { return Ok(()) };
        if !self.has_restored_text.get() {
            return Err(InitError::new(field, format!("bad expression: {error}")));
        }
        row.malformed.set(-1);
        let warning = format!("warning: {}.{field} is malformed as restored: {error}", cycle.record().name());
        cycle.db().log().line(Stream::Errors, warning.as_bytes());
        Ok(())
    }

    fn compute(&self, cycle: &mut Cycle) {
        for (index, row) in self.rows.present().filter(|(_, row)| !row.expression.is_empty()) {
            let (value, last) = (row.value.get(), row.last.get());
            let has_changed = value != last && value.to_bits() != last.to_bits();
            let is_new = has_changed || self.map.get() & 1 << index != 0 || !row.source.is_constant();
            if is_new && self.copt.get() == Recalculation::Conditional {
                continue;
            }
            let outcome = row.program.evaluate(cycle, |script| {
                match script.run(&mut Scope { record: self, row }, &mut ())?.map(|answer| answer.number()) {
                    Some(result) if !result.is_finite() => Err(Fault::NotFinite),
                    result => Ok(result.unwrap_or(row.value.get())),
                }
            });
            match outcome {
                Some(result) => row.value.set(result),
                None => cycle.record().udf.set(true),
            }
        }
        self.map.set(0);
    }

    fn conclude(&self, cycle: &mut Cycle) -> Events {
        cycle.stamp_time();
        let events = cycle.publish(self);
        cycle.post(&self.val, events);
        events
    }

    fn recompile(&self, row: &TransformRow, cycle: &mut Cycle) {
        let is_sound = row.expression.is_empty() || self.compile(row).is_ok();
        cycle.show(&row.malformed, if is_sound { 0 } else { -1 });
    }

    /// Compiles a row's expression, with a letter for each synonym. Never allocates.
    fn compile(&self, row: &TransformRow) -> Result<(), CalcError> {
        let mut plain = [b' '; MAX_TEXT];
        row.expression.with(|text| {
            let mut place = 0;
            while let Some(&byte) = text.get(place) {
                let (length, letter) = self.synonym_at(&text[place..]).unwrap_or((1, byte));
                plain[place] = letter;
                place += length;
            }
        });
        row.program.compile(plain.trim_ascii_end())
    }

    /// The length and the letter of the longest synonym that `text` begins with.
    fn synonym_at(&self, text: &[u8]) -> Option<(usize, u8)> {
        let text = text.strip_prefix(b"$")?;
        // `$P(` and its kin are functions.
        if matches!(text, [letter, b'(', ..] if b"EPRSTW".contains(&letter.to_ascii_uppercase())) {
            return None;
        }
        let matches = self.rows.present().filter_map(|(index, row)| {
            row.comment.with(|comment| {
                let word = comment.strip_prefix(b"$")?.split(u8::is_ascii_whitespace).next()?;
                let name = word.split(|byte| !byte.is_ascii_alphanumeric()).next()?;
                let begins = |name: &[u8]| text.get(..name.len()).is_some_and(|head| head.eq_ignore_ascii_case(name));
                let found = [word, name].into_iter().find(|name| !name.is_empty() && begins(name))?;
                Some((1 + found.len(), b'A' + index as u8))
            })
        });
        matches.min_by_key(|&(length, _)| std::cmp::Reverse(length))
    }
}

struct Scope<'a> {
    record: &'a Transform,
    row: &'a TransformRow,
}

impl Variables for Scope<'_> {
    fn get(&self, index: usize) -> f64 {
        self.record.rows.get(index).map_or(0.0, |row| row.value.get())
    }

    fn set(&mut self, index: usize, value: f64) {
        self.record.rows.get(index).inspect(|row| row.value.set(value));
    }

    fn val(&self) -> f64 {
        self.row.value.get()
    }
}
