//! What the string and array languages add to the vocabulary. The longest name still wins.

use std::f64::consts::PI;

use super::{Language, Op, ValueOp, WIDE_VARIABLES, arrays, strings};
use crate::calc::function::{Binary, Unary};
use crate::calc::machine;
use crate::calc::token::{self, Infix, Operand};

/// What can begin an operand, other than a number, a quote or a parenthesis.
#[derive(Clone, Copy)]
pub(super) enum Word {
    Load(Op),
    /// `AA` to `LL`.
    Wide(u8),
    /// An operator or function of one argument, which needs no parentheses.
    Prefix(Op),
    Pair(ValueOp),
    Fold(Option<Unary>, Binary),
    /// A fit with this many arguments, and then up to three variables for its coefficients.
    Fit(arrays::Function, u8),
    Until,
}

/// The word that `text` begins with, and its length.
pub(super) fn word(text: &[u8], language: Language) -> Option<(Word, usize)> {
    let own = if language == Language::Acalcout { ARRAY_WORDS } else { STRING_WORDS };
    let plain = token::operand(text).and_then(|(operand, len)| Some((from_plain(operand)?, len)));
    let wide = token::variable(text)
        .filter(|&index| usize::from(index) < WIDE_VARIABLES && token::variable(&text[1..]) == Some(index))
        .map(|index| (Word::Wide(index), 2));
    // Of two names that are equally long, the later wins.
    let candidates = [plain, wide, token::longest(COMMON_WORDS, text), token::longest(own, text)];
    candidates.into_iter().flatten().max_by_key(|&(_, len)| len)
}

/// The operator that `text` begins with, its precedence, and the length of its name.
pub(super) fn infix(text: &[u8], language: Language) -> Option<((ValueOp, u8), usize)> {
    let has_strings = language != Language::Acalcout;
    if has_strings && let Some(own) = token::longest(STRING_OPERATORS, text) {
        return Some(own);
    }
    let ((infix, precedence), len) = token::longest(COMMON_OPERATORS, text).or_else(|| token::infix(text))?;
    Some(((ValueOp::Infix(if has_strings { with_strings(infix) } else { infix }), precedence), len))
}

/// What `[` or `{` does after an operand.
pub(super) fn selection(opening: u8, language: Language) -> ValueOp {
    match (language, opening) {
        (Language::Acalcout, b'[') => ValueOp::Array(arrays::Function::Range, 3),
        (Language::Acalcout, _) => ValueOp::Array(arrays::Function::RangeInPlace, 3),
        (_, b'[') => ValueOp::String(strings::Function::Range),
        _ => ValueOp::String(strings::Function::Replace),
    }
}

fn from_plain(operand: Operand) -> Option<Word> {
    Some(match operand {
        Operand::Load(machine::Op::LoadVar(index)) => Word::Load(Op::Variable(index)),
        Operand::Load(machine::Op::LoadConst(number)) => Word::Load(Op::Number(number)),
        Operand::Load(machine::Op::LoadVal) => Word::Load(Op::Val),
        Operand::Load(machine::Op::LoadRandom) => Word::Load(Op::Random),
        Operand::Load(_) => return None,
        Operand::Prefix(function) => unary(function),
        Operand::Pair(function) => Word::Pair(ValueOp::Infix(Infix::Call(function))),
        Operand::Fold(first, each) => Word::Fold(first, each),
    })
}

const fn unary(function: Unary) -> Word {
    Word::Prefix(Op::Value(ValueOp::Unary(function)))
}

/// With strings, comparisons have a tolerance and integers 64 bits. Arrays keep calc's operators.
fn with_strings(infix: Infix) -> Infix {
    Infix::Call(match infix {
        Infix::Compare(relation) => Binary::Roughly(relation),
        Infix::Call(Binary::BitAnd) => Binary::LongAnd,
        Infix::Call(Binary::BitOr) => Binary::LongOr,
        Infix::Call(Binary::BitXor) => Binary::LongXor,
        Infix::Call(Binary::ShiftLeft) => Binary::LongShiftLeft,
        Infix::Call(Binary::ShiftRight) => Binary::LongShiftRight,
        _ => return infix,
    })
}

const COMMON_WORDS: &[(&str, Word)] = &[
    ("@", Word::Prefix(Op::Indexed)),
    ("@@", Word::Prefix(Op::Value(ValueOp::Wide))),
    ("NRNDM", Word::Load(Op::NormalRandom)),
    ("S2R", Word::Load(Op::Number(PI / (180.0 * 3600.0)))),
    ("R2S", Word::Load(Op::Number(180.0 * 3600.0 / PI))),
    ("INT", unary(Unary::Round)),
    ("NINT", unary(Unary::Round)),
    ("UNTIL", Word::Until),
];

const COMMON_OPERATORS: &[(&str, (Infix, u8))] =
    &[(">?", (Infix::Call(Binary::Max), 3)), ("<?", (Infix::Call(Binary::Min), 3))];

const STRING_OPERATORS: &[(&str, (ValueOp, u8))] =
    &[("-|", (ValueOp::Infix(Infix::Subtract), 5)), ("|-", (ValueOp::String(strings::Function::RemoveLast), 5))];

const STRING_WORDS: &[(&str, Word)] = {
    use strings::Checksum::{Crc16, Lrc, Xor8};
    use strings::Function::{self, *};
    const fn one(function: Function) -> Word {
        Word::Prefix(Op::Value(ValueOp::String(function)))
    }
    const fn two(function: Function) -> Word {
        Word::Pair(ValueOp::String(function))
    }
    &[
        ("~", unary(Unary::LongComplement)),
        ("NOT", unary(Unary::LongComplement)),
        ("SVAL", Word::Load(Op::Value(ValueOp::WideVal))),
        ("DBL", one(ToNumber)),
        ("STR", one(ToString)),
        ("LEN", one(Length)),
        ("BYTE", one(Byte)),
        ("ESC", one(Escape)),
        ("$E", one(Escape)),
        ("TR_ESC", one(Unescape)),
        ("$T", one(Unescape)),
        ("CRC16", one(Sum(Crc16))),
        ("MODBUS", one(WithSum(Crc16))),
        ("LRC", one(Sum(Lrc))),
        ("AMODBUS", one(WithSum(Lrc))),
        ("XOR8", one(Sum(Xor8))),
        ("ADD_XOR8", one(WithSum(Xor8))),
        ("PRINTF", two(Print)),
        ("$P", two(Print)),
        ("SSCANF", two(Scan)),
        ("$S", two(Scan)),
        ("WRITE", two(Write)),
        ("$W", two(Write)),
        ("READ", two(Read)),
        ("$R", two(Read)),
    ]
};

const ARRAY_WORDS: &[(&str, Word)] = {
    use arrays::Function::{self, *};
    use arrays::Summary;
    const fn none(function: Function) -> Word {
        Word::Load(Op::Value(ValueOp::Array(function, 0)))
    }
    const fn one(function: Function) -> Word {
        Word::Prefix(Op::Value(ValueOp::Array(function, 1)))
    }
    const fn two(function: Function) -> Word {
        Word::Pair(ValueOp::Array(function, 2))
    }
    &[
        ("AVAL", Word::Load(Op::Value(ValueOp::WideVal))),
        ("IX", none(Indices)),
        ("ARNDM", none(Random)),
        ("ARR", one(ToArray)),
        ("DBL", one(ToNumber)),
        // As synApps computes them. Its manual has the two the other way round.
        ("ANEG", one(ZeroNegatives)),
        ("APOS", one(ZeroPositives)),
        ("CUM", one(RunningSum)),
        ("AMAX", one(Summarise(Summary::Largest))),
        ("AMIN", one(Summarise(Summary::Smallest))),
        ("IXMAX", one(Summarise(Summary::PlaceOfLargest))),
        ("IXMIN", one(Summarise(Summary::PlaceOfSmallest))),
        ("IXZ", one(Summarise(Summary::ZeroCrossing))),
        ("IXNZ", one(Summarise(Summary::FirstNonZero))),
        ("SUM", one(Summarise(Summary::Sum))),
        ("AVG", one(Summarise(Summary::Mean))),
        ("STD", one(Summarise(Summary::Deviation))),
        ("FWHM", one(Summarise(Summary::PeakWidth))),
        ("SMOO", one(Smooth)),
        ("NSMOO", two(Smooth)),
        ("DERIV", one(Derivative)),
        ("NDERIV", two(Derivative)),
        ("CAT", two(Append)),
        ("FITPOLY", one(OldFit)),
        ("FITMPOLY", two(MaskedFit)),
        ("FITQ", Word::Fit(Fit, 1)),
        ("FITMQ", Word::Fit(MaskedFit, 2)),
    ]
};
