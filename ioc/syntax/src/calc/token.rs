//! The vocabulary. Case is ignored, and the longest name wins, so `AANDB` is `A AND B`.

use std::f64::consts::PI;

use super::VARIABLES;
use super::function::{Binary, Relation, Unary};
use super::machine::Op;

/// What can begin an operand.
#[derive(Clone, Copy)]
pub(super) enum Operand {
    Load(Op),
    /// An operator or function of one argument, which needs no parentheses.
    Prefix(Unary),
    /// A function of exactly two arguments.
    Pair(Binary),
    /// A function of any number of arguments: what it does with the first, and with each of the rest.
    Fold(Option<Unary>, Binary),
}

/// What can join two operands.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Infix {
    Add,
    Subtract,
    Multiply,
    Divide,
    Compare(Relation),
    Call(Binary),
}

/// The operand that `text` begins with, and the length of its name. Numbers are not in this table.
pub(super) fn operand(text: &[u8]) -> Option<(Operand, usize)> {
    longest(OPERANDS, text).or_else(|| Some((Operand::Load(Op::LoadVar(variable(text)?)), 1)))
}

/// The operator that `text` begins with, its precedence, and the length of its name.
pub(super) fn infix(text: &[u8]) -> Option<((Infix, u8), usize)> {
    longest(OPERATORS, text)
}

/// The index of the variable that `text` begins with.
pub(super) fn variable(text: &[u8]) -> Option<u8> {
    text.first()?.to_ascii_uppercase().checked_sub(b'A').filter(|&index| usize::from(index) < VARIABLES)
}

pub(super) fn starts_with(text: &[u8], name: &str) -> bool {
    text.get(..name.len()).is_some_and(|head| head.eq_ignore_ascii_case(name.as_bytes()))
}

pub(super) fn longest<T: Copy>(table: &[(&str, T)], text: &[u8]) -> Option<(T, usize)> {
    let matches = table.iter().filter(|(name, _)| starts_with(text, name));
    matches.map(|&(name, meaning)| (meaning, name.len())).max_by_key(|&(_, len)| len)
}

const OPERANDS: &[(&str, Operand)] = {
    use Operand::{Fold, Load, Pair, Prefix};
    &[
        ("VAL", Load(Op::LoadVal)),
        ("RNDM", Load(Op::LoadRandom)),
        ("PI", Load(Op::LoadConst(PI))),
        ("D2R", Load(Op::LoadConst(PI / 180.0))),
        ("R2D", Load(Op::LoadConst(180.0 / PI))),
        ("-", Prefix(Unary::Negate)),
        ("!", Prefix(Unary::Not)),
        ("~", Prefix(Unary::Complement)),
        ("NOT", Prefix(Unary::Complement)),
        ("ABS", Prefix(Unary::Abs)),
        ("SQR", Prefix(Unary::Sqrt)),
        ("SQRT", Prefix(Unary::Sqrt)),
        ("EXP", Prefix(Unary::Exp)),
        ("LN", Prefix(Unary::Ln)),
        ("LOGE", Prefix(Unary::Ln)),
        ("LOG", Prefix(Unary::Log10)),
        ("SIN", Prefix(Unary::Sin)),
        ("COS", Prefix(Unary::Cos)),
        ("TAN", Prefix(Unary::Tan)),
        ("ASIN", Prefix(Unary::Asin)),
        ("ACOS", Prefix(Unary::Acos)),
        ("ATAN", Prefix(Unary::Atan)),
        ("SINH", Prefix(Unary::Sinh)),
        ("COSH", Prefix(Unary::Cosh)),
        ("TANH", Prefix(Unary::Tanh)),
        ("CEIL", Prefix(Unary::Ceil)),
        ("FLOOR", Prefix(Unary::Floor)),
        ("NINT", Prefix(Unary::Nint)),
        ("ISINF", Prefix(Unary::IsInf)),
        ("ATAN2", Pair(Binary::Atan2)),
        ("FMOD", Pair(Binary::Fmod)),
        ("MAX", Fold(None, Binary::Max)),
        ("MIN", Fold(None, Binary::Min)),
        ("ISNAN", Fold(Some(Unary::IsNan), Binary::OrIsNan)),
        ("FINITE", Fold(Some(Unary::Finite), Binary::AndFinite)),
    ]
};

/// All group from the left, even the power. The precedences are not C's.
const OPERATORS: &[(&str, (Infix, u8))] = {
    use Infix::{Call, Compare};
    &[
        ("||", (Call(Binary::Or), 1)),
        ("|", (Call(Binary::BitOr), 1)),
        ("OR", (Call(Binary::BitOr), 1)),
        ("XOR", (Call(Binary::BitXor), 1)),
        ("&&", (Call(Binary::And), 2)),
        ("&", (Call(Binary::BitAnd), 2)),
        ("AND", (Call(Binary::BitAnd), 2)),
        ("<<", (Call(Binary::ShiftLeft), 2)),
        (">>", (Call(Binary::ShiftRight), 2)),
        (">>>", (Call(Binary::ShiftRightLogical), 2)),
        ("<", (Compare(Relation::LESS), 4)),
        ("<=", (Compare(Relation::AT_MOST), 4)),
        (">", (Compare(Relation::GREATER), 4)),
        (">=", (Compare(Relation::AT_LEAST), 4)),
        ("=", (Compare(Relation::EQUAL), 4)),
        ("==", (Compare(Relation::EQUAL), 4)),
        ("#", (Compare(Relation::UNEQUAL), 4)),
        ("!=", (Compare(Relation::UNEQUAL), 4)),
        ("+", (Infix::Add, 5)),
        ("-", (Infix::Subtract, 5)),
        ("*", (Infix::Multiply, 6)),
        ("/", (Infix::Divide, 6)),
        ("%", (Call(Binary::Remainder), 6)),
        ("^", (Call(Binary::Power), 7)),
        ("**", (Call(Binary::Power), 7)),
    ]
};

impl Infix {
    #[inline]
    pub fn apply(self, x: f64, y: f64) -> f64 {
        match self {
            Self::Add => x + y,
            Self::Subtract => x - y,
            Self::Multiply => x * y,
            Self::Divide => x / y,
            Self::Compare(relation) => relation.holds(x, y).into(),
            Self::Call(function) => function.apply(x, y),
        }
    }
}
