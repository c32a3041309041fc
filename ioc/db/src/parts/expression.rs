//! Calc expressions, and the inputs that they read.

use std::sync::{LazyLock, Mutex};

use foldhash::HashMap;
use rtioc_rt::atomic_ref::AtomicRef;
use rtioc_rt::poison::lock;
use rtioc_syntax::calc::{CalcError, Program, VARIABLES, Variables};

use crate::device::Failed;
use crate::metadata::Describer;
use crate::monitor::Events;
use crate::process::Cycle;
use crate::records::Operand;
use crate::store::{Access, COLD, Repeated, Text};

/// The inputs A to U.
pub type Operands = Repeated<Operand, VARIABLES>;

/// A compiled expression. Records share one for each text, until something can write theirs.
#[derive(Default)]
pub struct Expression(AtomicRef<Compiled>);

enum Compiled {
    Shared(Program),
    /// Only the owner of the lock set takes this, so it never waits.
    Editable(Mutex<Program>),
}

/// The size of a CALC field.
const MAX_TEXT: usize = 160;

static SHARED: LazyLock<Mutex<HashMap<Vec<u8>, &'static Compiled>>> = LazyLock::new(Mutex::default);

impl Expression {
    /// Compiles `text` during iocInit, and makes the inputs that it assigns to.
    pub fn init(&self, text: &Text, operands: &Operands) {
        if self.0.get().is_some() {
            self.recompile(text);
            return;
        }
        let mut shared = lock(&SHARED);
        let compiled = text.with(|text| match shared.get(text) {
            Some(&compiled) => compiled,
            None => {
                shared.entry(text.into()).or_insert(COLD.keep(Compiled::Shared(Program::new(text).unwrap_or_default())))
            }
        });
        if let Compiled::Shared(program) = compiled {
            operands.keep(program.writes());
        }
        self.0.set(Some(compiled));
    }

    /// Makes room for any expression, so that a real-time thread can compile one.
    pub fn prepare<const N: usize>(&self, text: &Text, operands: &Repeated<Operand, N>) {
        if !matches!(self.0.get(), Some(Compiled::Editable(_))) {
            operands.keep(u32::MAX);
            let mut program = Program::with_capacity(MAX_TEXT);
            let _stays_invalid = text.with(|text| program.recompile(text));
            self.0.set(Some(COLD.keep(Compiled::Editable(Mutex::new(program)))));
        }
    }

    /// Compiles text that may use the first `variables` letters, if the expression is prepared.
    pub fn compile(&self, text: &[u8], variables: usize) -> Result<(), CalcError> {
        let Some(Compiled::Editable(program)) = self.0.get() else { return Ok(()) };
        lock(program).recompile_with(text, variables)
    }

    /// Compiles new text into a prepared expression, and says whether it is well formed.
    pub fn recompile(&self, text: &Text) -> bool {
        matches!(self.0.get(), Some(Compiled::Editable(_))) && text.with(|text| self.compile(text, VARIABLES).is_ok())
    }

    /// The result, unless the expression is malformed. `val` is what it reads as VAL.
    #[inline]
    pub fn run<const N: usize>(&self, operands: &Repeated<Operand, N>, val: f64) -> Option<f64> {
        let scope = &mut Scope { operands, val };
        match self.0.get()? {
            Compiled::Shared(program) => program.run(scope),
            Compiled::Editable(program) => run_editable(program, scope),
        }
    }
}

#[inline(never)]
fn run_editable(program: &Mutex<Program>, scope: &mut impl Variables) -> Option<f64> {
    lock(program).run(scope)
}

/// A record's inputs, and what an expression reads as VAL.
pub struct Scope<'a, const N: usize> {
    pub operands: &'a Repeated<Operand, N>,
    pub val: f64,
}

impl<const N: usize> Variables for Scope<'_, N> {
    #[inline]
    fn get(&self, index: usize) -> f64 {
        self.operands.get(index).map_or(0.0, |operand| operand.value.get())
    }

    #[inline]
    fn set(&mut self, index: usize, value: f64) {
        self.operands.get(index).inspect(|operand| operand.value.set(value));
    }

    #[inline]
    fn val(&self) -> f64 {
        self.val
    }
}

impl<const N: usize> Repeated<Operand, N> {
    /// Makes the inputs whose bits are set in `mask`.
    pub fn keep(&self, mask: u32) {
        (0..N).filter(|index| mask & 1 << index != 0).for_each(|index| _ = self.reach(index, Access::Keep));
    }

    /// Gives the inputs with constant links their values.
    pub fn load_constants(&self) {
        self.present().for_each(|(_, operand)| _ = operand.link.load(&operand.value));
    }

    /// Reads every input, even after one has failed.
    #[inline]
    pub fn fetch(&self, cycle: &mut Cycle) -> Result<(), Failed> {
        let mut outcome = Ok(());
        for (_, operand) in self.present() {
            if let Err(failed) = cycle.read_into(&operand.link, &operand.value) {
                outcome = Err(failed);
            }
        }
        outcome
    }

    /// Posts the inputs that have changed; all of them, if `events` has an alarm.
    #[inline]
    pub fn post(&self, events: Events, cycle: &mut Cycle) {
        for (_, operand) in self.present() {
            if operand.posted.update(operand.value.get()) || events.contains(Events::ALARM) {
                cycle.post(&operand.value, events | Events::CHANGE);
            }
        }
    }

    /// Posts only the inputs that have changed.
    pub fn post_changed(&self, events: Events, cycle: &mut Cycle) {
        for (_, operand) in self.present().filter(|(_, operand)| operand.posted.update(operand.value.get())) {
            cycle.post(&operand.value, events | Events::CHANGE);
        }
    }

    /// An input is described by its source.
    pub fn describe(&self, describer: &mut Describer) {
        if matches!(describer.field.pattern, "*" | "L*") {
            describer.follow(&self.reach(describer.field.item, Access::Read).link);
        }
    }
}
