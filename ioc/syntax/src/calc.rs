//! The expression language of calc records, links and access rules.
//!
//! Text is compiled once, for a machine with one accumulator. Variables and constants ride inside the instruction
//! that uses them, and a comparison merges with the branch that tests it, so `A>=0?A+B:0` runs in four steps.
//!
//! The languages with strings and arrays share its grammar and functions, and have a machine of their own: [`script`].

pub mod script;

mod compile;
mod function;
mod grammar;
mod machine;
mod token;

use std::fmt;

use machine::Op;

/// The number of variables, `A` to `U`.
pub const VARIABLES: usize = 21;

/// The deepest nesting of parentheses, functions and operators that wait for an operand.
pub const MAX_DEPTH: usize = 100;

/// A compiled expression. The default one is invalid.
#[derive(Debug, Default, PartialEq)]
pub struct Program {
    /// Empty if the program is invalid.
    ops: Vec<Op>,
    reads: u32,
    writes: u32,
    /// The most values that wait at once while another is worked out.
    slots: u8,
}

/// The values that a program works on.
pub trait Variables {
    /// The variable with this index, which is 0 for `A` and always less than [`VARIABLES`].
    fn get(&self, index: usize) -> f64;
    /// Carries out an assignment.
    fn set(&mut self, index: usize, value: f64);
    /// `VAL`, the previous result.
    fn val(&self) -> f64;
}

/// Why text is not an expression.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CalcError {
    /// What is wrong.
    pub cause: Cause,
    /// The number of bytes before the fault.
    pub offset: usize,
}

/// What is wrong with an expression.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    /// There is no text.
    Empty,
    /// A number, variable or function should be here.
    ExpectedOperand,
    /// An operator should be here.
    ExpectedOperator,
    /// A number is malformed or out of range.
    BadLiteral,
    /// `:=` follows something other than a variable at the start of a statement.
    BadAssignment,
    /// A function has the wrong number of arguments, or a comma is outside any function.
    BadArguments,
    /// A parenthesis has no partner.
    UnbalancedParenthesis,
    /// A `?` or `:` has no partner.
    UnbalancedConditional,
    /// Every statement is an assignment.
    NoResult,
    /// More than one statement is not an assignment.
    TooManyResults,
    /// The nesting is beyond [`MAX_DEPTH`].
    TooDeep,
    /// A letter is beyond those of [`Program::recompile_with`].
    NoSuchVariable,
}

impl Program {
    /// Compiles `text` into a program that holds no spare room.
    pub fn new(text: &[u8]) -> Result<Self, CalcError> {
        let mut program = Self::default();
        program.recompile(text)?;
        program.ops.shrink_to_fit();
        Ok(program)
    }

    /// An invalid program with room for any text of up to `max_text_len` bytes. Its clones have that room too.
    pub fn with_capacity(max_text_len: usize) -> Self {
        Self { ops: Vec::with_capacity(compile::max_ops(max_text_len)), ..Self::default() }
    }

    /// Replaces the program, or on failure leaves it invalid. Never allocates for text within its capacity.
    pub fn recompile(&mut self, text: &[u8]) -> Result<(), CalcError> {
        self.recompile_with(text, VARIABLES)
    }

    /// Likewise, for text that may use only the first `variables` letters.
    pub fn recompile_with(&mut self, text: &[u8], variables: usize) -> Result<(), CalcError> {
        self.invalidate();
        compile::compile(text, variables.min(VARIABLES), self).inspect_err(|_| self.invalidate())
    }

    /// The result, or `None` if the program is invalid. Never allocates or blocks.
    #[inline]
    pub fn run(&self, vars: &mut impl Variables) -> Option<f64> {
        machine::run(&self.ops, self.slots.into(), vars)
    }

    /// The variables that are read before any assignment to them, with `A` as bit 0.
    pub fn reads(&self) -> u32 {
        self.reads
    }

    /// The variables that are assigned, with `A` as bit 0.
    pub fn writes(&self) -> u32 {
        self.writes
    }

    fn invalidate(&mut self) {
        self.ops.clear();
        (self.reads, self.writes, self.slots) = (0, 0, 0);
    }
}

impl Clone for Program {
    fn clone(&self) -> Self {
        let mut ops = Vec::with_capacity(self.ops.capacity());
        ops.extend_from_slice(&self.ops);
        Self { ops, ..*self }
    }
}

impl fmt::Display for Cause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Empty => "the expression is empty",
            Self::ExpectedOperand => "expected a number, variable or function",
            Self::ExpectedOperator => "expected an operator",
            Self::BadLiteral => "the number is malformed or out of range",
            Self::BadAssignment => "`:=` needs a variable from A to U at the start of a statement",
            Self::BadArguments => "wrong number of arguments",
            Self::UnbalancedParenthesis => "a parenthesis has no partner",
            Self::UnbalancedConditional => "`?` and `:` are not in pairs",
            Self::NoResult => "every statement is an assignment, so there is no result",
            Self::TooManyResults => "more than one statement gives a result",
            Self::TooDeep => "the expression is nested too deeply",
            Self::NoSuchVariable => "the record has no such variable",
        })
    }
}

impl fmt::Display for CalcError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} (at character {} of the expression)", self.cause, self.offset + 1)
    }
}

impl std::error::Error for CalcError {}
