//! Text to the instructions of the accumulator machine.

use super::function::{Binary, Relation, Unary};
use super::grammar::{Parser, Step, Target};
use super::machine::Op;
use super::token::{self, Infix, Operand};
use super::{CalcError, Cause, Program};
use crate::number;

/// Fills an empty `program`.
pub(super) fn compile(text: &[u8], variables: usize, program: &mut Program) -> Result<(), CalcError> {
    Parser::new(text, variables, Code { program, waiting: 0, last_target: 0 })?.statements()
}

/// Every token has at least one byte. An operand costs one instruction, and what joins two costs at most two.
pub(super) fn max_ops(text_len: usize) -> usize {
    text_len + text_len / 2 + 2
}

struct Code<'a> {
    program: &'a mut Program,
    /// The number of slots in use.
    waiting: u8,
    /// The latest instruction that a jump leads to. It cannot merge with those before it.
    last_target: usize,
}

impl Parser<'_, Code<'_>> {
    fn statements(&mut self) -> Step {
        let mut has_result = false;
        loop {
            if let Some(variable) = self.assignment_target() {
                self.check_variable(variable)?;
                let result = has_result.then(|| self.code.set_aside());
                self.expression()?;
                self.code.emit(Op::StoreVar(variable));
                self.code.program.writes |= 1 << variable;
                self.code.program.ops.extend(result.map(Op::LoadSlot));
                self.code.waiting = 0;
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

    fn operand(&mut self) -> Step {
        if self.eat(b'(') {
            self.nested(Self::expression)?;
            return self.expect(b')');
        }
        if let Some(value) = self.literal()? {
            self.code.emit(Op::LoadConst(value));
            return Ok(());
        }
        let (operand, len) = token::operand(self.rest).ok_or(self.error(Cause::ExpectedOperand))?;
        if let Operand::Load(Op::LoadVar(variable)) = operand {
            self.check_variable(variable)?;
        }
        self.advance(len);
        match operand {
            Operand::Load(op) => {
                if let Op::LoadVar(variable) = op {
                    self.code.program.reads |= 1 << variable & !self.code.program.writes;
                }
                self.code.emit(op);
                Ok(())
            }
            Operand::Prefix(function) => self.prefix(function),
            Operand::Pair(function) => self.pair(function),
            Operand::Fold(first, each) => self.fold(first, each),
        }
    }

    fn prefix(&mut self, function: Unary) -> Step {
        let start = self.code.program.ops.len();
        self.nested(Self::operand)?;
        match &mut self.code.program.ops[start..] {
            [Op::LoadConst(constant)] => *constant = function.apply(*constant),
            _ => self.code.program.ops.push(Op::Call(function)),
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
        self.code.program.ops.extend(first.map(Op::Call));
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
        let (start, slots) = (self.code.program.ops.len(), self.code.program.slots);
        let slot = self.code.set_aside();
        self.nested(right)?;
        self.code.waiting = slot;
        let merged = match self.code.program.ops[start..] {
            [_, Op::LoadVar(variable)] => infix.with_variable(variable),
            [_, Op::LoadConst(constant)] => infix.with_constant(constant),
            _ => {
                self.code.emit(infix.with_slot(slot));
                return Ok(());
            }
        };
        self.code.program.slots = slots;
        self.code.program.ops.truncate(start);
        self.code.emit(merged);
        Ok(())
    }
}

impl Target for Code<'_> {
    type Infix = Infix;

    fn infix(&self, text: &[u8]) -> Option<((Infix, u8), usize)> {
        token::infix(text)
    }

    /// A pattern of 32 bits, so 0xFFFFFFFF is -1.
    fn hexadecimal(bits: u64) -> Option<f64> {
        Some(u32::try_from(bits).ok()?.cast_signed().into())
    }

    fn operand(parser: &mut Parser<'_, Self>) -> Step {
        parser.operand()
    }

    fn combine(parser: &mut Parser<'_, Self>, infix: Infix, right: impl FnOnce(&mut Parser<'_, Self>) -> Step) -> Step {
        parser.combine(infix, right)
    }

    /// Merges it with the condition where it can.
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

    fn emit_jump(&mut self) -> usize {
        self.emit(Op::Jump(0))
    }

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
}

impl Code<'_> {
    /// Keeps the accumulator in the next free slot.
    fn set_aside(&mut self) -> u8 {
        let slot = self.waiting;
        self.emit(Op::StoreSlot(slot));
        self.waiting += 1;
        self.program.slots = self.program.slots.max(self.waiting);
        slot
    }

    fn emit(&mut self, op: Op) -> usize {
        self.program.ops.push(op);
        self.program.ops.len() - 1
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
