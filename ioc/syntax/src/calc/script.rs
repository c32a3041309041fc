//! The languages of synApps' calc module, whose values are numbers and either strings or arrays.
//!
//! They run on a stack machine, so that plain calc programs pay nothing for them. Neither compiling within a script's
//! capacity nor running it allocates, and every run is bounded.

mod arrays;
mod compile;
mod strings;
mod words;

pub use arrays::{ArrayVariables, MAX_WORK, Workspace};
pub use strings::{Answer, Chars, StringVariables};

use std::sync::atomic::{AtomicI32, Ordering::Relaxed};

use super::function::{self, Binary, Unary};
use super::token::Infix;
use super::{CalcError, Variables};

/// The number of strings or arrays, `AA` to `LL`.
pub const WIDE_VARIABLES: usize = 12;

/// How often, in one run, all `UNTIL` loops together may go back, unless a [`Language::loop_limit`] is changed.
pub const MAX_LOOPS: i32 = 1000;

/// A compiled expression. It is malformed until it is compiled.
#[derive(Debug)]
pub struct Script {
    language: Language,
    /// Empty if the script is malformed.
    ops: Vec<Op>,
    /// The bytes of its quoted strings.
    quoted: Vec<u8>,
    assigns: bool,
    has_strings: bool,
}

/// Whose language a script is in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Language {
    /// The numbers `A` to `L`, and the strings `AA` to `LL`.
    Scalcout,
    /// The same, over the numbers `A` to `P` alone.
    Transform,
    /// The numbers `A` to `L`, and the arrays `AA` to `LL`.
    Acalcout,
}

/// Why a run gave no result. The assignments before it stand.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Fault {
    /// The script did not compile, or is in another language.
    Malformed,
    /// A divisor is zero.
    DivisionByZero,
    /// A root, a logarithm or the shift of a string has a negative argument.
    Negative,
    /// The result is infinite or not a number.
    NotFinite,
    /// `@` or `@@` numbers no variable.
    NoSuchVariable,
    /// A format is malformed, or an argument is not the string that it must be.
    BadFormat,
    /// A string does not hold what its format asks for.
    Mismatch,
    /// A fit or a derivative has fewer than three points.
    TooFewPoints,
    /// The run would take more than [`MAX_WORK`].
    TooMuchWork,
}

/// One instruction. Its operands are on the stack, the last on top. A `u32` is the index of the instruction to go to.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Op {
    Number(f64),
    Variable(u8),
    /// Replaces a number by the variable of that index.
    Indexed,
    /// Takes an index and a value.
    Store,
    Val,
    Random,
    NormalRandom,
    JumpUnless(u32),
    Jump(u32),
    /// Goes back unless the latest value is true.
    Until(u32),
    /// Ends the run without a result, unless the latest value is true.
    StopUnless,
    Value(ValueOp),
}

/// An instruction whose meaning depends on what values there are, besides numbers.
#[derive(Clone, Copy, Debug, PartialEq)]
enum ValueOp {
    /// Where the bytes begin and end.
    Quoted(u32, u32),
    /// Replaces a number by the string or array of that index.
    Wide,
    StoreWide,
    /// `SVAL` or `AVAL`.
    WideVal,
    Unary(Unary),
    Infix(Infix),
    /// What to do with the first of so many arguments, and with each of the rest.
    Fold(Option<Unary>, Binary, u8),
    String(strings::Function),
    /// With so many arguments.
    Array(arrays::Function, u8),
}

/// The values of one language. The compiler has seen to it that they neither run out nor overflow.
trait Stack {
    fn push(&mut self, number: f64);
    /// Pushes the value of the variable with this index.
    fn push_variable(&mut self, _index: usize, number: f64) {
        self.push(number);
    }
    /// The latest value, as a number.
    fn peek(&self) -> f64;
    fn pop(&mut self) -> f64;
    fn apply(&mut self, op: ValueOp, vars: &mut impl Variables) -> Result<(), Fault>;
}

impl Script {
    /// A script with room for any text of up to `max_text_len` bytes.
    pub fn with_capacity(language: Language, max_text_len: usize) -> Self {
        // No token has more instructions than bytes.
        let (ops, quoted) = (Vec::with_capacity(max_text_len), Vec::with_capacity(max_text_len));
        Self { language, ops, quoted, assigns: false, has_strings: false }
    }

    /// Replaces the script, or on failure leaves it malformed.
    pub fn recompile(&mut self, text: &[u8]) -> Result<(), CalcError> {
        self.ops.clear();
        self.quoted.clear();
        (self.assigns, self.has_strings) = (false, false);
        compile::compile(text, self).inspect_err(|_| self.ops.clear())
    }

    /// Whether it has an assignment.
    pub fn assigns(&self) -> bool {
        self.assigns
    }

    /// Says whether there is a result on the stack.
    fn execute(&self, stack: &mut impl Stack, vars: &mut impl Variables) -> Result<bool, Fault> {
        if self.ops.is_empty() {
            return Err(Fault::Malformed);
        }
        let variable = |number| index(number, self.language.variables());
        let (mut next, mut loops) = (0, 0);
        while let Some(&op) = self.ops.get(next) {
            next += 1;
            match op {
                Op::Number(number) => stack.push(number),
                Op::Variable(index) => stack.push_variable(index.into(), vars.get(index.into())),
                Op::Indexed => {
                    let index = variable(stack.pop())?;
                    stack.push_variable(index, vars.get(index));
                }
                Op::Store => {
                    let value = stack.pop();
                    vars.set(variable(stack.pop())?, value);
                }
                Op::Val => stack.push(vars.val()),
                Op::Random => stack.push(function::random()),
                Op::NormalRandom => stack.push(function::normal_random()),
                Op::JumpUnless(target) => next = if stack.pop() == 0.0 { target as usize } else { next },
                Op::Jump(target) => next = target as usize,
                Op::Until(start) => {
                    loops += 1;
                    if loops <= self.language.loop_limit().load(Relaxed) && stack.peek() == 0.0 {
                        stack.pop();
                        next = start as usize;
                    }
                }
                Op::StopUnless if stack.peek() == 0.0 => return Ok(false),
                Op::StopUnless => _ = stack.pop(),
                Op::Value(op) => stack.apply(op, vars)?,
            }
        }
        Ok(true)
    }
}

impl Language {
    /// The present limit on the loops of one run. The two languages with strings share theirs.
    pub fn loop_limit(self) -> &'static AtomicI32 {
        static WITH_STRINGS: AtomicI32 = AtomicI32::new(MAX_LOOPS);
        static WITH_ARRAYS: AtomicI32 = AtomicI32::new(MAX_LOOPS);
        if self == Self::Acalcout { &WITH_ARRAYS } else { &WITH_STRINGS }
    }

    fn variables(self) -> usize {
        if self == Self::Transform { 16 } else { 12 }
    }

    /// The most values that may wait at once.
    fn max_stack(self) -> usize {
        if self == Self::Acalcout { arrays::MAX_STACK } else { strings::MAX_STACK }
    }
}

/// The nearest whole number, if that is from 0 and below `count`.
fn index(number: f64, count: usize) -> Result<usize, Fault> {
    let whole = number.round();
    if (0.0..count as f64).contains(&whole) { Ok(whole as usize) } else { Err(Fault::NoSuchVariable) }
}

/// The place that `number` names among `len` characters or elements. A negative one counts from the end.
fn place(number: f64, len: usize) -> isize {
    let whole = number as i32 as isize;
    if whole < 0 { whole + len as isize } else { whole }
}

/// The places from `first` to `last` that are among `len`.
fn span(first: isize, last: isize, len: usize) -> std::ops::Range<usize> {
    let end = last.saturating_add(1).clamp(0, len as isize);
    first.clamp(0, end) as usize..end as usize
}

/// Like [`Unary::apply`], except that a negative argument is a fault where it has no result.
fn checked(function: Unary, x: f64) -> Result<f64, Fault> {
    match function {
        Unary::Sqrt | Unary::Ln | Unary::Log10 if x < 0.0 => Err(Fault::Negative),
        _ => Ok(function.apply(x)),
    }
}
