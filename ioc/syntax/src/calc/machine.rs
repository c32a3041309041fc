//! The accumulator machine.

use super::function::{self, Binary, Relation, Unary};
use super::{MAX_DEPTH, Variables};

/// Programs that need no more slots than this, which is nearly all, have only these to clear on entry.
const FEW_SLOTS: usize = 4;
const ALL_SLOTS: usize = (MAX_DEPTH + 1).next_power_of_two();

/// One instruction.
///
/// The accumulator is the left operand of a `Var` or `Const` form, and the right operand of a `Slot` form.
/// A `u8` is the index of a variable or slot, and a `u32` that of the instruction to go to.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Op {
    LoadVar(u8),
    LoadConst(f64),
    LoadSlot(u8),
    LoadVal,
    LoadRandom,
    StoreVar(u8),
    StoreSlot(u8),
    AddVar(u8),
    AddConst(f64),
    AddSlot(u8),
    SubtractVar(u8),
    SubtractConst(f64),
    SubtractSlot(u8),
    MultiplyVar(u8),
    MultiplyConst(f64),
    MultiplySlot(u8),
    DivideVar(u8),
    DivideConst(f64),
    DivideSlot(u8),
    CompareVar(Relation, u8),
    CompareConst(Relation, f64),
    CompareSlot(Relation, u8),
    CallVar(Binary, u8),
    CallConst(Binary, f64),
    CallSlot(Binary, u8),
    Call(Unary),
    JumpUnlessVar(Relation, u8, u32),
    JumpUnlessConst(Relation, f64, u32),
    /// Compares a variable with a constant, without the accumulator.
    JumpUnlessVarConst(u8, Relation, f64, u32),
    Jump(u32),
}

#[inline]
pub(super) fn run(ops: &[Op], slots: usize, vars: &mut impl Variables) -> Option<f64> {
    if ops.is_empty() {
        None
    } else if slots <= FEW_SLOTS {
        Some(execute::<FEW_SLOTS>(ops, vars))
    } else {
        Some(execute_deep(ops, vars))
    }
}

#[cold]
#[inline(never)]
fn execute_deep(ops: &[Op], vars: &mut impl Variables) -> f64 {
    execute::<ALL_SLOTS>(ops, vars)
}

#[inline]
fn execute<const SLOTS: usize>(ops: &[Op], vars: &mut impl Variables) -> f64 {
    let mut slots = [0.0; SLOTS];
    // The remainder changes no index; it spares the bounds check.
    let slot = |index: u8| usize::from(index) % SLOTS;
    let (mut value, mut next) = (0.0, 0);
    while let Some(op) = ops.get(next) {
        next += 1;
        let mut jump_unless = |holds: bool, target: u32| {
            if !holds {
                next = target as usize;
            }
        };
        match *op {
            Op::LoadVar(var) => value = vars.get(var.into()),
            Op::LoadConst(constant) => value = constant,
            Op::LoadSlot(index) => value = slots[slot(index)],
            Op::LoadVal => value = vars.val(),
            Op::LoadRandom => value = function::random(),
            Op::StoreVar(var) => vars.set(var.into(), value),
            Op::StoreSlot(index) => slots[slot(index)] = value,
            Op::AddVar(var) => value += vars.get(var.into()),
            Op::AddConst(constant) => value += constant,
            Op::AddSlot(index) => value += slots[slot(index)],
            Op::SubtractVar(var) => value -= vars.get(var.into()),
            Op::SubtractConst(constant) => value -= constant,
            Op::SubtractSlot(index) => value = slots[slot(index)] - value,
            Op::MultiplyVar(var) => value *= vars.get(var.into()),
            Op::MultiplyConst(constant) => value *= constant,
            Op::MultiplySlot(index) => value *= slots[slot(index)],
            Op::DivideVar(var) => value /= vars.get(var.into()),
            Op::DivideConst(constant) => value /= constant,
            Op::DivideSlot(index) => value = slots[slot(index)] / value,
            Op::CompareVar(relation, var) => value = relation.holds(value, vars.get(var.into())).into(),
            Op::CompareConst(relation, constant) => value = relation.holds(value, constant).into(),
            Op::CompareSlot(relation, index) => value = relation.holds(slots[slot(index)], value).into(),
            Op::CallVar(function, var) => value = function.apply(value, vars.get(var.into())),
            Op::CallConst(function, constant) => value = function.apply(value, constant),
            Op::CallSlot(function, index) => value = function.apply(slots[slot(index)], value),
            Op::Call(function) => value = function.apply(value),
            Op::JumpUnlessVar(relation, var, target) => {
                jump_unless(relation.holds(value, vars.get(var.into())), target)
            }
            Op::JumpUnlessConst(relation, constant, target) => jump_unless(relation.holds(value, constant), target),
            Op::JumpUnlessVarConst(var, relation, constant, target) => {
                jump_unless(relation.holds(vars.get(var.into()), constant), target);
            }
            Op::Jump(target) => next = target as usize,
        }
    }
    value
}
