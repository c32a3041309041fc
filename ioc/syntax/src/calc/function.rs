//! What the operators and functions compute.

use std::sync::atomic::{AtomicU64, Ordering};

/// Values that are closer than this are roughly equal.
const TOLERANCE: f64 = 1e-11;

/// A comparison, as the set of outcomes for which it holds, so that testing it takes no branch.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Relation(u8);

impl Relation {
    const UNORDERED: Self = Self(1 << 0b00);
    pub const LESS: Self = Self(1 << 0b01);
    pub const GREATER: Self = Self(1 << 0b10);
    pub const EQUAL: Self = Self(1 << 0b11);
    pub const AT_MOST: Self = Self(Self::LESS.0 | Self::EQUAL.0);
    pub const AT_LEAST: Self = Self(Self::GREATER.0 | Self::EQUAL.0);
    pub const UNEQUAL: Self = Self(Self::LESS.0 | Self::GREATER.0 | Self::UNORDERED.0);

    #[inline]
    pub fn holds(self, left: f64, right: f64) -> bool {
        let outcome = u8::from(left <= right) | u8::from(left >= right) << 1;
        self.0 >> outcome & 1 == 1
    }
}

/// A function of one value.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Unary {
    Negate,
    Not,
    Complement,
    Abs,
    Sqrt,
    Exp,
    Ln,
    Log10,
    Sin,
    Cos,
    Tan,
    Asin,
    Acos,
    Atan,
    Sinh,
    Cosh,
    Tanh,
    Ceil,
    Floor,
    Nint,
    IsInf,
    IsNan,
    Finite,
    Round,
    LongComplement,
}

impl Unary {
    #[inline(never)]
    pub fn apply(self, x: f64) -> f64 {
        match self {
            Self::Negate => -x,
            Self::Not => (x == 0.0).into(),
            Self::Complement => (!bits(x)).into(),
            Self::Abs => x.abs(),
            Self::Sqrt => x.sqrt(),
            Self::Exp => x.exp(),
            Self::Ln => x.ln(),
            Self::Log10 => x.log10(),
            Self::Sin => x.sin(),
            Self::Cos => x.cos(),
            Self::Tan => x.tan(),
            Self::Asin => x.asin(),
            Self::Acos => x.acos(),
            Self::Atan => x.atan(),
            Self::Sinh => x.sinh(),
            Self::Cosh => x.cosh(),
            Self::Tanh => x.tanh(),
            Self::Ceil => x.ceil(),
            Self::Floor => x.floor(),
            Self::Nint => integer(x + 0.5f64.copysign(x)).into(),
            Self::IsInf if x.is_infinite() => x.signum(),
            Self::IsInf => 0.0,
            Self::IsNan => x.is_nan().into(),
            Self::Finite => x.is_finite().into(),
            // Adding zero takes the sign from a negative zero.
            Self::Round => x.round() + 0.0,
            Self::LongComplement => !(x as i64) as f64,
        }
    }
}

/// A function of two values that has no instruction of its own.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Binary {
    Remainder,
    Power,
    Fmod,
    Atan2,
    Max,
    Min,
    And,
    Or,
    BitAnd,
    BitOr,
    BitXor,
    ShiftLeft,
    ShiftRight,
    ShiftRightLogical,
    /// Folds one more argument into `ISNAN`.
    OrIsNan,
    /// Folds one more argument into `FINITE`.
    AndFinite,
    /// This and the rest are for scripts with strings, which compare with a tolerance and have integers of 64 bits.
    Roughly(Relation),
    LongAnd,
    LongOr,
    LongXor,
    LongShiftLeft,
    LongShiftRight,
}

impl Binary {
    #[inline(never)]
    pub fn apply(self, x: f64, y: f64) -> f64 {
        let shift = || bits(y) & 31;
        match self {
            Self::Remainder => match integer(y) {
                0 => f64::NAN,
                divisor => integer(x).wrapping_rem(divisor).into(),
            },
            Self::Power => x.powf(y),
            Self::Fmod => x % y,
            // The language takes the arguments in the opposite order to C.
            Self::Atan2 => y.atan2(x),
            Self::Max if x < y || y.is_nan() => y,
            Self::Min if x > y || y.is_nan() => y,
            Self::Max | Self::Min => x,
            Self::And => (x != 0.0 && y != 0.0).into(),
            Self::Or => (x != 0.0 || y != 0.0).into(),
            Self::BitAnd => (bits(x) & bits(y)).into(),
            Self::BitOr => (bits(x) | bits(y)).into(),
            Self::BitXor => (bits(x) ^ bits(y)).into(),
            Self::ShiftLeft => (bits(x) << shift()).into(),
            Self::ShiftRight => (bits(x) >> shift()).into(),
            Self::ShiftRightLogical => (bits(x).cast_unsigned() >> shift()).into(),
            Self::OrIsNan => (x != 0.0 || y.is_nan()).into(),
            Self::AndFinite => (x != 0.0 && y.is_finite()).into(),
            Self::Roughly(relation) => relation.holds(if (x - y).abs() < TOLERANCE { y } else { x }, y).into(),
            Self::LongAnd => (x as i64 & y as i64) as f64,
            Self::LongOr => (x as i64 | y as i64) as f64,
            Self::LongXor => (x as i64 ^ y as i64) as f64,
            Self::LongShiftLeft => ((x as i64) << (y as i64 & 63)) as f64,
            Self::LongShiftRight => ((x as i64) >> (y as i64 & 63)) as f64,
        }
    }
}

/// The next number of a SplitMix64 sequence that all threads share without waiting, scaled to `0.0..1.0`.
#[inline(never)]
pub(super) fn random() -> f64 {
    const STEP: u64 = 0x9e37_79b9_7f4a_7c15;
    static STATE: AtomicU64 = AtomicU64::new(STEP);
    let mut mixed = STATE.fetch_add(STEP, Ordering::Relaxed);
    mixed = (mixed ^ mixed >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    mixed = (mixed ^ mixed >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    ((mixed ^ mixed >> 31) >> 11) as f64 / (1u64 << 53) as f64
}

/// A number from the normal distribution about 0 with a deviation of 1, by the Box-Muller transform.
pub(super) fn normal_random() -> f64 {
    (-2.0 * (1.0 - random()).ln()).sqrt() * (std::f64::consts::TAU * random()).cos()
}

/// Truncates as Base does on x86-64, where whatever does not fit becomes the most negative integer.
fn integer(x: f64) -> i32 {
    if x < -f64::from(i32::MIN) { x as i32 } else { i32::MIN }
}

/// The 32 bits of an operand, which may be written signed or unsigned.
fn bits(x: f64) -> i32 {
    if x < 0.0 {
        integer(x)
    } else if x < i64::MAX as f64 {
        x as i64 as i32
    } else {
        0
    }
}
