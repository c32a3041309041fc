//! What every calc language reads alike: operators, conditionals, numbers and punctuation. One pass, by precedence
//! climbing, with no storage but the program's own.

use super::{CalcError, Cause, MAX_DEPTH, token};
use crate::number::{self, Radix};

pub(super) type Step = Result<(), CalcError>;

/// The code for one machine, as it is being written.
pub(super) trait Target: Sized {
    type Infix;

    /// The operator that `text` begins with, its precedence, and the length of its name.
    fn infix(&self, text: &[u8]) -> Option<((Self::Infix, u8), usize)>;
    /// The value of a hexadecimal number, unless it is out of range.
    fn hexadecimal(bits: u64) -> Option<f64>;
    fn operand(parser: &mut Parser<'_, Self>) -> Step;
    /// Joins the latest value to the operand that `right` compiles.
    fn combine(
        parser: &mut Parser<'_, Self>,
        infix: Self::Infix,
        right: impl FnOnce(&mut Parser<'_, Self>) -> Step,
    ) -> Step;
    /// Emits the jump past a conditional's first arm.
    fn emit_branch(&mut self) -> usize;
    /// Emits the jump past its second.
    fn emit_jump(&mut self) -> usize;
    /// Makes the instruction at `jump` lead to the next one emitted.
    fn land(&mut self, jump: usize);
    /// Ends a conditional that has no second arm, if the language allows that.
    fn omit_second_arm(&mut self, _branch: usize) -> bool {
        false
    }
}

pub(super) struct Parser<'a, T> {
    text_len: usize,
    /// Never begins with white space.
    pub rest: &'a [u8],
    /// How many letters may be used.
    pub variables: usize,
    depth: usize,
    pub code: T,
}

impl<'a, T: Target> Parser<'a, T> {
    pub fn new(text: &'a [u8], variables: usize, code: T) -> Result<Self, CalcError> {
        let parser = Self { text_len: text.len(), rest: number::trim_start(text), variables, depth: 0, code };
        if parser.rest.is_empty() { Err(parser.error(Cause::Empty)) } else { Ok(parser) }
    }

    pub fn expression(&mut self) -> Step {
        self.operators(0)?;
        if !self.eat(b'?') {
            return Ok(());
        }
        let branch = self.code.emit_branch();
        self.nested(Self::expression)?;
        if self.rest.is_empty() && self.code.omit_second_arm(branch) {
            return Ok(());
        }
        self.expect(b':')?;
        let jump = self.code.emit_jump();
        self.code.land(branch);
        self.nested(Self::expression)?;
        self.code.land(jump);
        Ok(())
    }

    /// Compiles operands joined by operators that bind tighter than `floor`.
    fn operators(&mut self, floor: u8) -> Step {
        T::operand(self)?;
        while let Some(((infix, precedence), len)) = self.code.infix(self.rest)
            && precedence > floor
        {
            self.advance(len);
            T::combine(self, infix, |this| this.operators(precedence))?;
        }
        Ok(())
    }

    /// Reads a number, if one is next.
    pub fn literal(&mut self) -> Result<Option<f64>, CalcError> {
        let is_named = token::starts_with(self.rest, "INF") || token::starts_with(self.rest, "NAN");
        let parsed = if token::starts_with(self.rest, "0X") {
            let bits = number::parse_u64_prefix(self.rest, Radix::Auto).ok();
            bits.and_then(|(bits, rest)| Some((T::hexadecimal(bits)?, rest)))
        } else if is_named || matches!(self.rest, [b'0'..=b'9' | b'.', ..]) {
            number::parse_f64_prefix(self.rest).ok()
        } else {
            return Ok(None);
        };
        let (value, rest) = parsed.ok_or(self.error(Cause::BadLiteral))?;
        self.rest = rest;
        Ok(Some(value))
    }

    pub fn check_variable(&self, variable: u8) -> Step {
        if usize::from(variable) < self.variables { Ok(()) } else { Err(self.error(Cause::NoSuchVariable)) }
    }

    pub fn nested(&mut self, compile: impl FnOnce(&mut Self) -> Step) -> Step {
        if self.depth == MAX_DEPTH {
            return Err(self.error(Cause::TooDeep));
        }
        self.depth += 1;
        compile(self)?;
        self.depth -= 1;
        Ok(())
    }

    pub fn expect(&mut self, wanted: u8) -> Step {
        let cause = match (wanted, self.rest) {
            (_, [b':', b'=', ..]) => Cause::BadAssignment,
            _ if self.eat(wanted) => return Ok(()),
            (b'(', _) | (b',', [b')' | b']' | b'}', ..]) | (_, [b',', ..]) => Cause::BadArguments,
            (b':', [] | [b')' | b';', ..]) | (_, [b':', ..]) => Cause::UnbalancedConditional,
            (_, [] | [b')' | b';', ..]) => Cause::UnbalancedParenthesis,
            _ => Cause::ExpectedOperator,
        };
        Err(self.error(cause))
    }

    pub fn eat(&mut self, byte: u8) -> bool {
        let found = self.rest.first() == Some(&byte);
        self.advance(found.into());
        found
    }

    pub fn advance(&mut self, len: usize) {
        self.rest = number::trim_start(&self.rest[len..]);
    }

    pub fn error(&self, cause: Cause) -> CalcError {
        CalcError { cause, offset: self.text_len - self.rest.len() }
    }
}
