//! Text to the instructions of the stack machine.

use super::words::{self, Word};
use super::{Language, Op, Script, ValueOp};
use crate::calc::grammar::{Parser, Step, Target};
use crate::calc::{CalcError, Cause};

/// Fills an empty `script`.
pub(super) fn compile(text: &[u8], script: &mut Script) -> Result<(), CalcError> {
    let mut parser = Parser::new(text, script.language.variables(), Code { script, height: 0, last_target: 0 })?;
    parser.statements()?;
    // A semicolon would have been taken, so this names what is there instead.
    if parser.rest.is_empty() { Ok(()) } else { parser.expect(b';') }
}

struct Code<'a> {
    script: &'a mut Script,
    /// The number of values on the stack.
    height: usize,
    /// The latest instruction that a jump leads to.
    last_target: usize,
}

impl Parser<'_, Code<'_>> {
    /// Any number of assignments, and one expression that gives the value.
    fn statements(&mut self) -> Step {
        let mut has_result = false;
        loop {
            let second_result = self.error(Cause::TooManyResults);
            self.expression()?;
            if self.rest.starts_with(b":=") {
                self.assignment()?;
            } else if std::mem::replace(&mut has_result, true) {
                return Err(second_result);
            }
            if !self.eat(b';') {
                return if has_result { Ok(()) } else { Err(self.error(Cause::NoResult)) };
            }
        }
    }

    /// Takes back the load of what has turned out to be a target, and leaves its index on the stack.
    fn assignment(&mut self) -> Step {
        let ops = &mut self.code.script.ops;
        let is_conditional = self.code.last_target == ops.len();
        let store = match ops.pop().filter(|_| !is_conditional) {
            Some(Op::Variable(index)) => {
                ops.push(Op::Number(index.into()));
                Op::Store
            }
            Some(Op::Indexed) => Op::Store,
            Some(Op::Value(ValueOp::Wide)) => Op::Value(ValueOp::StoreWide),
            _ => return Err(self.error(Cause::BadAssignment)),
        };
        self.advance(2);
        self.expression()?;
        self.code.script.assigns = true;
        self.code.emit(store, 2, 0);
        Ok(())
    }

    fn operand(&mut self) -> Step {
        if self.code.height == self.code.script.language.max_stack() {
            return Err(self.error(Cause::TooDeep));
        }
        if self.eat(b'(') {
            self.nested(Self::statements)?;
            self.expect(b')')?;
        } else if let Some(number) = self.literal()? {
            self.code.emit(Op::Number(number), 0, 1);
        } else if let [quote @ (b'\'' | b'"'), rest @ ..] = self.rest
            && self.code.script.language != Language::Acalcout
        {
            // As in synApps, the end of the text also ends a string.
            let len = rest.iter().position(|byte| byte == quote).unwrap_or(rest.len());
            self.code.emit_quoted(&rest[..len]);
            self.advance((len + 2).min(self.rest.len()));
        } else {
            self.word()?;
        }
        self.selections()
    }

    fn word(&mut self) -> Step {
        let language = self.code.script.language;
        let (word, len) = words::word(self.rest, language).ok_or(self.error(Cause::ExpectedOperand))?;
        match word {
            Word::Load(Op::Variable(index)) => self.check_variable(index)?,
            Word::Wide(_) | Word::Prefix(Op::Value(ValueOp::Wide)) | Word::Load(Op::Value(ValueOp::WideVal))
                if language == Language::Transform =>
            {
                return Err(self.error(Cause::NoSuchVariable));
            }
            _ => {}
        }
        self.advance(len);
        let start = self.code.script.ops.len();
        let (op, arguments) = match word {
            Word::Load(op) => (op, 0),
            Word::Wide(index) => {
                self.code.emit(Op::Number(index.into()), 0, 1);
                (Op::Value(ValueOp::Wide), 1)
            }
            Word::Prefix(op) => (op, self.arguments(1, 1)?),
            Word::Pair(op) => (Op::Value(op), self.arguments(2, 2)?),
            Word::Fold(first, each) => {
                let count = self.arguments(1, u8::MAX)?;
                (Op::Value(ValueOp::Fold(first, each, count)), count)
            }
            Word::Fit(function, fixed) => {
                let count = self.arguments(fixed, fixed + 3)?;
                self.code.script.assigns |= count > fixed;
                (Op::Value(ValueOp::Array(function, count)), count)
            }
            // As in synApps, the condition goes on beyond the parentheses.
            Word::Until => self.nested(Self::expression).map(|()| (Op::Until(start as u32), 1))?,
        };
        self.code.emit(op, arguments, 1);
        Ok(())
    }

    /// Compiles from `least` to `most` arguments, and counts them.
    fn arguments(&mut self, least: u8, most: u8) -> Result<u8, CalcError> {
        if least == 1 && !self.rest.starts_with(b"(") {
            return self.nested(Self::operand).map(|()| 1);
        }
        self.expect(b'(')?;
        self.nested(Self::statements)?;
        let mut count = 1;
        while count < least || count < most && self.rest.starts_with(b",") {
            self.expect(b',')?;
            self.nested(Self::statements)?;
            count += 1;
        }
        self.expect(b')')?;
        // As in synApps, these bind tighter than the function, and so select from its last argument.
        self.selections().map(|()| count)
    }

    /// Compiles each `[a,b]` and `{a,b}` that follows an operand.
    fn selections(&mut self) -> Step {
        while let &[opening @ (b'[' | b'{'), ..] = self.rest {
            self.advance(1);
            for ending in [b',', if opening == b'[' { b']' } else { b'}' }] {
                self.nested(Self::expression)?;
                self.expect(ending)?;
            }
            self.code.emit(Op::Value(words::selection(opening, self.code.script.language)), 3, 1);
        }
        Ok(())
    }
}

impl Target for Code<'_> {
    type Infix = ValueOp;

    fn infix(&self, text: &[u8]) -> Option<((ValueOp, u8), usize)> {
        words::infix(text, self.script.language)
    }

    fn hexadecimal(bits: u64) -> Option<f64> {
        Some(bits as f64)
    }

    fn operand(parser: &mut Parser<'_, Self>) -> Step {
        parser.operand()
    }

    fn combine(parser: &mut Parser<'_, Self>, op: ValueOp, right: impl FnOnce(&mut Parser<'_, Self>) -> Step) -> Step {
        parser.nested(right)?;
        parser.code.emit(Op::Value(op), 2, 1);
        Ok(())
    }

    fn emit_branch(&mut self) -> usize {
        self.emit(Op::JumpUnless(0), 1, 0)
    }

    /// The second arm's value takes the place of the first's.
    fn emit_jump(&mut self) -> usize {
        self.emit(Op::Jump(0), 1, 0)
    }

    fn land(&mut self, jump: usize) {
        self.last_target = self.script.ops.len();
        if let Op::Jump(target) | Op::JumpUnless(target) = &mut self.script.ops[jump] {
            *target = self.last_target as u32;
        }
    }

    fn omit_second_arm(&mut self, branch: usize) -> bool {
        self.script.ops[branch] = Op::StopUnless;
        true
    }
}

impl Code<'_> {
    fn emit_quoted(&mut self, bytes: &[u8]) {
        let start = self.script.quoted.len();
        self.script.quoted.extend_from_slice(bytes);
        self.emit(Op::Value(ValueOp::Quoted(start as u32, self.script.quoted.len() as u32)), 0, 1);
    }

    /// Emits an instruction that takes so many values from the stack, and gives so many.
    fn emit(&mut self, op: Op, takes: u8, gives: u8) -> usize {
        self.height = self.height + usize::from(gives) - usize::from(takes);
        self.script.has_strings |= match op {
            Op::Value(ValueOp::Quoted(..) | ValueOp::Wide | ValueOp::WideVal) => true,
            Op::Value(ValueOp::String(function)) => function.needs_strings(),
            _ => false,
        };
        self.script.ops.push(op);
        self.script.ops.len() - 1
    }
}
