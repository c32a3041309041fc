//! Text to instructions in one pass, by precedence climbing, with no storage but the program's own.

use super::function::{Binary, Relation, Unary};
use super::machine::Op;
use super::token::{self, Infix, Operand};
use super::{CalcError, Cause, Dialect, MAX_DEPTH, Program};
use crate::number::{self, Radix};

/// Fills an empty `program`.
pub(super) fn compile(text: &[u8], variables: usize, program: &mut Program) -> Result<(), CalcError> {
    let rest = number::trim_start(text);
    Compiler { text_len: text.len(), rest, variables, program, depth: 0, waiting: 0, last_target: 0 }.statements()
}

/// Every token has at least one byte. An operand costs one instruction, and what joins two costs at most two.
pub(super) fn max_ops(text_len: usize) -> usize {
    text_len + text_len / 2 + 2
}

type Step = Result<(), CalcError>;

struct Compiler<'a> {
    text_len: usize,
    /// Never begins with white space.
    rest: &'a [u8],
    /// How many letters may be used.
    variables: usize,
    program: &'a mut Program,
    depth: usize,
    /// The number of slots in use.
    waiting: u8,
    /// The latest instruction that a jump leads to. It cannot merge with those before it.
    last_target: usize,
}

impl Compiler<'_> {
    fn statements(&mut self) -> Step {
        if self.rest.is_empty() {
            return Err(self.error(Cause::Empty));
        }
        let mut has_result = false;
        loop {
            if let Some(variable) = self.assignment_target() {
                self.check_variable(variable)?;
                let result = has_result.then(|| self.set_aside());
                self.expression()?;
                self.emit(Op::StoreVar(variable));
                self.program.writes |= 1 << variable;
                self.program.ops.extend(result.map(Op::LoadSlot));
                self.waiting = 0;
            } else if has_result && !self.rest.is_empty() {
                return Err(self.error(Cause::TooManyResults));
            } else {
                self.expression()?;
                has_result = true;
            }
            match self.rest {
                [] if has_result => return Ok(()),
                [] => return Err(self.error(Cause::NoResult)),
                _ => self.expect(b';')?,
            }
        }
    }

    fn assignment_target(&mut self) -> Option<u8> {
        let variable = token::variable(self.rest)?;
        self.rest = number::trim_start(number::trim_start(&self.rest[1..]).strip_prefix(b":=")?);
        Some(variable)
    }

    fn expression(&mut self) -> Step {
        self.operators(0)?;
        if !self.eat(b'?') {
            return Ok(());
        }
        let branch = self.emit_branch();
        self.nested(Self::expression)?;
        self.expect(b':')?;
        let jump = self.emit(Op::Jump(0));
        self.land(branch);
        self.nested(Self::expression)?;
        self.land(jump);
        Ok(())
    }

    /// Compiles operands joined by operators that bind tighter than `floor`.
    fn operators(&mut self, floor: u8) -> Step {
        self.operand()?;
        while let Some(((infix, precedence), len)) = token::infix(self.rest, self.program.dialect)
            && precedence > floor
        {
            self.advance(len);
            self.combine(infix, |this| this.operators(precedence))?;
        }
        Ok(())
    }

    fn operand(&mut self) -> Step {
        if self.eat(b'(') {
            self.nested(Self::expression)?;
            return self.expect(b')');
        }
        // Two of them would name a string.
        if self.program.dialect == Dialect::Transform && !self.rest.starts_with(b"@@") && self.eat(b'@') {
            self.nested(Self::operand)?;
            self.program.reads |= ((1 << self.variables) - 1) & !self.program.writes;
            self.emit(Op::LoadIndexed(self.variables as u8));
            return Ok(());
        }
        let names_a_number = token::starts_with(self.rest, "INF") || token::starts_with(self.rest, "NAN");
        if names_a_number || matches!(self.rest, [b'0'..=b'9' | b'.', ..]) {
            return self.literal();
        }
        let (operand, len) =
            token::operand(self.rest, self.program.dialect).ok_or(self.error(Cause::ExpectedOperand))?;
        if let Operand::Load(Op::LoadVar(variable)) = operand {
            self.check_variable(variable)?;
        }
        self.advance(len);
        match operand {
            Operand::Load(op) => {
                if let Op::LoadVar(variable) = op {
                    self.program.reads |= 1 << variable & !self.program.writes;
                }
                self.emit(op);
                Ok(())
            }
            Operand::Prefix(function) => self.prefix(function),
            Operand::Pair(function) => self.pair(function),
            Operand::Fold(first, each) => self.fold(first, each),
        }
    }

    fn check_variable(&self, variable: u8) -> Step {
        if usize::from(variable) < self.variables { Ok(()) } else { Err(self.error(Cause::NoSuchVariable)) }
    }

    fn literal(&mut self) -> Step {
        let parsed = if token::starts_with(self.rest, "0X") {
            let bits = number::parse_u64_prefix(self.rest, Radix::Auto).ok();
            bits.and_then(|(bits, rest)| match self.program.dialect {
                // A pattern of 32 bits, so 0xFFFFFFFF is -1.
                Dialect::Base => Some((u32::try_from(bits).ok()?.cast_signed().into(), rest)),
                Dialect::Transform => Some((bits as f64, rest)),
            })
        } else {
            number::parse_f64_prefix(self.rest).ok()
        };
        let (value, rest) = parsed.ok_or(self.error(Cause::BadLiteral))?;
        self.rest = rest;
        self.emit(Op::LoadConst(value));
        Ok(())
    }

    fn prefix(&mut self, function: Unary) -> Step {
        let start = self.program.ops.len();
        self.nested(Self::operand)?;
        match &mut self.program.ops[start..] {
            [Op::LoadConst(constant)] => *constant = function.apply(*constant),
            _ => self.program.ops.push(Op::Call(function)),
        }
        Ok(())
    }

    fn pair(&mut self, function: Binary) -> Step {
        self.expect(b'(')?;
        self.nested(Self::expression)?;
        self.expect(b',')?;
        self.combine(Infix::Call(function), Self::expression)?;
        self.expect(b')')
    }

    fn fold(&mut self, first: Option<Unary>, each: Binary) -> Step {
        let has_list = self.eat(b'(');
        self.nested(if has_list { Self::expression } else { Self::operand })?;
        self.program.ops.extend(first.map(Op::Call));
        if !has_list {
            return Ok(());
        }
        while self.eat(b',') {
            self.combine(Infix::Call(each), Self::expression)?;
        }
        self.expect(b')')
    }

    /// Joins the accumulator to the operand that `right` compiles. A lone variable or constant needs no slot.
    fn combine(&mut self, infix: Infix, right: impl FnOnce(&mut Self) -> Step) -> Step {
        let (start, slots) = (self.program.ops.len(), self.program.slots);
        let slot = self.set_aside();
        self.nested(right)?;
        self.waiting = slot;
        let merged = match self.program.ops[start..] {
            [_, Op::LoadVar(variable)] => infix.with_variable(variable),
            [_, Op::LoadConst(constant)] => infix.with_constant(constant),
            _ => {
                self.emit(infix.with_slot(slot));
                return Ok(());
            }
        };
        self.program.slots = slots;
        self.program.ops.truncate(start);
        self.emit(merged);
        Ok(())
    }

    /// Keeps the accumulator in the next free slot.
    fn set_aside(&mut self) -> u8 {
        let slot = self.waiting;
        self.emit(Op::StoreSlot(slot));
        self.waiting += 1;
        self.program.slots = self.program.slots.max(self.waiting);
        slot
    }

    /// Emits the jump past a conditional's first arm, merged with the condition where it can be.
    fn emit_branch(&mut self) -> usize {
        let ops = &mut self.program.ops;
        let (replaced, branch) = match ops[self.last_target..] {
            [.., Op::LoadVar(var), Op::CompareConst(relation, constant)] => {
                (2, Op::JumpUnlessVarConst(var, relation, constant, 0))
            }
            [.., Op::LoadVar(var)] => (1, Op::JumpUnlessVarConst(var, Relation::UNEQUAL, 0.0, 0)),
            [.., Op::CompareConst(relation, constant)] => (1, Op::JumpUnlessConst(relation, constant, 0)),
            [.., Op::CompareVar(relation, var)] => (1, Op::JumpUnlessVar(relation, var, 0)),
            _ => (0, Op::JumpUnlessConst(Relation::UNEQUAL, 0.0, 0)),
        };
        ops.truncate(ops.len() - replaced);
        self.emit(branch)
    }

    /// Makes the instruction at `jump` lead to the next one emitted.
    fn land(&mut self, jump: usize) {
        self.last_target = self.program.ops.len();
        if let Op::Jump(target)
        | Op::JumpUnlessVar(.., target)
        | Op::JumpUnlessConst(.., target)
        | Op::JumpUnlessVarConst(.., target) = &mut self.program.ops[jump]
        {
            *target = self.last_target as u32;
        }
    }

    fn emit(&mut self, op: Op) -> usize {
        self.program.ops.push(op);
        self.program.ops.len() - 1
    }

    fn nested(&mut self, compile: impl FnOnce(&mut Self) -> Step) -> Step {
        if self.depth == MAX_DEPTH {
            return Err(self.error(Cause::TooDeep));
        }
        self.depth += 1;
        compile(self)?;
        self.depth -= 1;
        Ok(())
    }

    fn expect(&mut self, wanted: u8) -> Step {
        let cause = match (wanted, self.rest) {
            (_, [b':', b'=', ..]) => Cause::BadAssignment,
            _ if self.eat(wanted) => return Ok(()),
            (b'(', _) | (b',', [b')', ..]) | (_, [b',', ..]) => Cause::BadArguments,
            (b':', [] | [b')' | b';', ..]) | (_, [b':', ..]) => Cause::UnbalancedConditional,
            (_, [] | [b')' | b';', ..]) => Cause::UnbalancedParenthesis,
            _ => Cause::ExpectedOperator,
        };
        Err(self.error(cause))
    }

    fn eat(&mut self, byte: u8) -> bool {
        let found = self.rest.first() == Some(&byte);
        self.advance(found.into());
        found
    }

    fn advance(&mut self, len: usize) {
        self.rest = number::trim_start(&self.rest[len..]);
    }

    fn error(&self, cause: Cause) -> CalcError {
        CalcError { cause, offset: self.text_len - self.rest.len() }
    }
}

impl Infix {
    fn with_variable(self, variable: u8) -> Op {
        match self {
            Self::Add => Op::AddVar(variable),
            Self::Subtract => Op::SubtractVar(variable),
            Self::Multiply => Op::MultiplyVar(variable),
            Self::Divide => Op::DivideVar(variable),
            Self::Compare(relation) => Op::CompareVar(relation, variable),
            Self::Call(function) => Op::CallVar(function, variable),
        }
    }

    fn with_constant(self, constant: f64) -> Op {
        match self {
            Self::Add => Op::AddConst(constant),
            Self::Subtract => Op::SubtractConst(constant),
            Self::Multiply => Op::MultiplyConst(constant),
            Self::Divide => Op::DivideConst(constant),
            Self::Compare(relation) => Op::CompareConst(relation, constant),
            Self::Call(function) => Op::CallConst(function, constant),
        }
    }

    fn with_slot(self, slot: u8) -> Op {
        match self {
            Self::Add => Op::AddSlot(slot),
            Self::Subtract => Op::SubtractSlot(slot),
            Self::Multiply => Op::MultiplySlot(slot),
            Self::Divide => Op::DivideSlot(slot),
            Self::Compare(relation) => Op::CompareSlot(relation, slot),
            Self::Call(function) => Op::CallSlot(function, slot),
        }
    }
}
