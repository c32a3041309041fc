//! Expressions in the languages of synApps, and what scalcout and acalcout do alike.

use std::sync::{Mutex, MutexGuard};
use std::task::{Poll, ready};

use rtioc_rt::atomic_ref::AtomicRef;
use rtioc_rt::poison::lock;
use rtioc_syntax::calc::CalcError;
use rtioc_syntax::calc::script::{Fault, Language, Script};

use crate::kind::{Cells, FieldInfo};
use crate::menus::{InvalidAction, LinkState, OutputOption, OutputWait, Severity, Status};
use crate::metadata::Describer;
use crate::monitor::Events;
use crate::process::Cycle;
use crate::records::Scripted;
use crate::store::{Access, COLD, Field, Text};
use crate::value::{ShortText, Values};

/// The size of a CALC field.
const MAX_TEXT: usize = 80;

/// A compiled expression. It takes no memory until it has text, or something can write its text.
#[derive(Default)]
pub struct Formula(AtomicRef<Mutex<Script>>);

impl Formula {
    /// Judges a file's text. An empty expression has no result, but is no mistake.
    pub fn check(language: Language, text: &[u8]) -> Result<(), String> {
        if text.is_empty() {
            return Ok(());
        }
        Script::with_capacity(language, text.len()).recompile(text).map_err(|error| error.to_string())
    }

    /// Makes room for any text of up to `size` bytes, so that a real-time thread can compile it.
    pub fn reserve(&self, language: Language, size: usize) {
        self.0.get_or_set(|| COLD.keep(Mutex::new(Script::with_capacity(language, size))));
    }

    /// Compiles `text`, if there is room.
    pub fn compile(&self, text: &[u8]) -> Result<(), CalcError> {
        self.script().map_or(Ok(()), |mut script| script.recompile(text))
    }

    /// Lends the script to `run`, and raises the alarm of a fault.
    pub fn evaluate<R>(&self, cycle: &mut Cycle, run: impl FnOnce(&Script) -> Result<R, Fault>) -> Option<R> {
        let outcome = self.script().map_or(Err(Fault::Malformed), |script| run(&script));
        outcome.map_err(|fault| raise_fault(fault, cycle)).ok()
    }

    /// Only the owner of the lock set takes this, so it never waits.
    fn script(&self) -> Option<MutexGuard<'static, Script>> {
        self.0.get().map(lock)
    }
}

fn raise_fault(fault: Fault, cycle: &mut Cycle) {
    let why = match fault {
        Fault::DivisionByZero => literal!("division by zero"),
        Fault::Negative => literal!("an argument is negative"),
        Fault::NotFinite => literal!("a number is not finite"),
        Fault::NoSuchVariable => literal!("@ numbers no variable"),
        Fault::BadFormat => literal!("bad format"),
        Fault::Mismatch => literal!("the string does not match the format"),
        Fault::TooFewPoints => literal!("fewer than three points"),
        Fault::TooMuchWork => literal!("the calculation is too long"),
        _ => literal!("the expression is empty or malformed"),
    };
    cycle.raise_with(Status::Calc, Severity::Invalid, Some(why));
}

impl Scripted {
    /// Compiles the expressions during iocInit, and says whether either has an assignment.
    pub(crate) fn init(&self, language: Language) -> bool {
        self.operands.load_constants();
        for (index, _) in self.operands.present().filter(|(_, operand)| !operand.link.is_constant()) {
            self.link_states.reach(index, Access::Keep);
        }
        let mut assigns = false;
        for (text, formula, flag) in self.expressions().into_iter().filter(|(text, ..)| !text.is_empty()) {
            formula.reserve(language, MAX_TEXT);
            flag.set(recompile(text, formula));
            assigns |= formula.script().is_some_and(|script| script.assigns());
        }
        if assigns {
            self.operands.keep(u32::MAX);
        }
        self.pval.set(self.val.get());
        self.povl.set(self.oval.get());
        self.levels.start_from(self.val.get());
        assigns
    }

    pub(crate) fn prepare(&self, field: &FieldInfo, language: Language) {
        if let Some((_, formula, _)) = self.expression(field) {
            formula.reserve(language, MAX_TEXT);
            self.operands.keep(u32::MAX);
        } else if field.pattern == "INP*" {
            self.link_states.reach(field.item, Access::Keep);
        }
    }

    /// Hears of a new expression or link.
    pub(crate) fn changed(&self, field: &FieldInfo, cycle: &mut Cycle) {
        if let Some((text, formula, flag)) = self.expression(field) {
            flag.set(recompile(text, formula));
            return cycle.post(flag, Events::VALUE);
        }
        let operand = self.operands.reach(field.item, Access::Read);
        if field.pattern == "INP*" && operand.link.load(&operand.value) {
            cycle.post(&operand.value, Events::CHANGE);
        }
        self.show_links(cycle);
    }

    pub(crate) fn show_links(&self, cycle: &mut Cycle) {
        for (index, shown) in self.link_states.present() {
            cycle.show(&shown.state, self.operands.reach(index, Access::Read).link.state());
        }
        self.wide_sources.present().for_each(|(_, source)| cycle.show(&source.state, source.link.state()));
        cycle.show(&self.outv, self.out.state());
    }

    pub(crate) fn describe(&self, describer: &mut Describer) {
        self.display.or_defaults().describe(describer);
        self.levels.describe(describer);
        if describer.field.name == "ODLY" {
            describer.seconds();
        }
    }

    /// Raises the alarms of a new VAL, and says whether to write the output.
    pub(crate) fn judge(&self, cycle: &mut Cycle) -> bool {
        self.levels.judge(self.val.get(), &self.pval, OutputOption::from_index(self.oopt.get()), cycle)
    }

    /// Follows IVOA, and posts OEVT. `write` is told IVOV, if that is to be the output.
    pub(crate) fn output(
        &self,
        cycle: &mut Cycle,
        write: impl FnOnce(&mut Cycle, Option<f64>) -> Poll<()>,
    ) -> Poll<()> {
        let written = match cycle.invalid_action(self.ivoa.get()) {
            InvalidAction::Withhold => return Poll::Ready(()),
            InvalidAction::Substitute => write(cycle, Some(self.ivov.get())),
            InvalidAction::Continue => write(cycle, None),
        };
        if self.oevt.get() > 0 {
            cycle.db().post_event(ShortText::format(format_args!("{}", self.oevt.get())).as_bytes());
        }
        written
    }

    /// Writes `values` through OUT, unless a device does the output.
    pub(crate) fn write(&self, values: Values<'_>, cycle: &mut Cycle) -> Poll<()> {
        let mut is_waiting = false;
        let _alarm_is_raised = ready!(cycle.exchange(&self.out, None, |cycle, path| {
            if !cycle.is_resumed() {
                let waits = self.wait.get() == OutputWait::Wait && self.out.state() == LinkState::Connected;
                is_waiting = cycle.write_with_completion(path.link, values, waits).unwrap_or(false);
            }
            Ok(path.transfer())
        }));
        if is_waiting { Poll::Pending } else { Poll::Ready(()) }
    }

    /// Publishes the record and posts its numbers. Returns what it posted for VAL.
    pub(crate) fn publish(&self, fields: &impl Cells, cycle: &mut Cycle) -> Events {
        let events = self.levels.publish(fields, &self.val, cycle);
        self.operands.post(events, cycle);
        if self.povl.update(self.oval.get()) {
            cycle.post(&self.oval, events | Events::CHANGE);
        }
        events
    }

    fn expressions(&self) -> [(&Text, &Formula, &Field<i32>); 2] {
        [(&self.calc, &self.formula, &self.clcv), (&self.ocal, &self.output_formula, &self.oclv)]
    }

    fn expression(&self, field: &FieldInfo) -> Option<(&Text, &Formula, &Field<i32>)> {
        ["CALC", "OCAL"].iter().position(|&name| name == field.name).map(|index| self.expressions()[index])
    }
}

/// Gives CLCV or OCLV. An empty expression has no result, but is no mistake.
fn recompile(text: &Text, formula: &Formula) -> i32 {
    text.with(|text| if formula.compile(text).is_ok() || text.is_empty() { 0 } else { -1 })
}
