//! How a register's bits stand for a number. Nothing here allocates.

use rtioc_drivers::Width;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    Signed(Width),
    Unsigned(Width),
    /// One decimal digit in each four bits.
    Bcd(Width),
    Float,
    Double,
}

impl Format {
    pub const BYTE: Self = Self::Unsigned(Width::U8);

    #[inline]
    pub fn width(self) -> Width {
        match self {
            Self::Signed(width) | Self::Unsigned(width) | Self::Bcd(width) => width,
            Self::Float => Width::U32,
            Self::Double => Width::U64,
        }
    }

    pub fn bits(self) -> u32 {
        self.width().bytes() as u32 * 8
    }

    pub fn is_real(self) -> bool {
        matches!(self, Self::Float | Self::Double)
    }

    /// The least and the greatest whole number that it holds.
    pub fn range(self) -> (i128, i128) {
        match self {
            Self::Signed(_) => (-1 << (self.bits() - 1), (1 << (self.bits() - 1)) - 1),
            Self::Unsigned(width) => (0, width.mask().into()),
            Self::Bcd(_) => (0, 10i128.pow(self.bits() / 4) - 1),
            Self::Float | Self::Double => (-i128::MAX, i128::MAX),
        }
    }

    /// The whole number in `bits`, or `None` if they hold none.
    #[inline]
    pub fn integer(self, bits: u64) -> Option<i128> {
        match self {
            Self::Signed(_) => {
                let unused = 64 - self.bits();
                Some(((bits << unused) as i64 >> unused).into())
            }
            Self::Unsigned(_) => Some(bits.into()),
            Self::Bcd(_) => (0..self.bits() / 4).rev().try_fold(0, |value, place| {
                let digit = bits >> (4 * place) & 0xf;
                (digit < 10).then(|| value * 10 + i128::from(digit))
            }),
            Self::Float | Self::Double => None,
        }
    }

    /// The number in `bits`, for a format that [`is_real`](Self::is_real).
    #[inline]
    pub fn real(self, bits: u64) -> f64 {
        if self == Self::Float { f32::from_bits(bits as u32).into() } else { f64::from_bits(bits) }
    }

    /// The bits of `value`. Two's complement is cut to the width; decimal digits saturate.
    #[inline]
    pub fn bits_of_integer(self, value: i128) -> u64 {
        match self {
            Self::Signed(width) | Self::Unsigned(width) => value as u64 & width.mask(),
            Self::Bcd(_) => {
                let value = value.clamp(0, self.range().1) as u64;
                (0..self.bits() / 4).map(|place| (value / 10u64.pow(place) % 10) << (4 * place)).sum()
            }
            Self::Float => (value as f32).to_bits().into(),
            Self::Double => (value as f64).to_bits(),
        }
    }

    /// The bits of `value`, for a format that [`is_real`](Self::is_real).
    #[inline]
    pub fn bits_of_real(self, value: f64) -> u64 {
        if self == Self::Float { (value as f32).to_bits().into() } else { value.to_bits() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_whole_number_in_range_comes_back_from_its_bits() {
        let mut random = fastrand::Rng::with_seed(4);
        for width in [Width::U8, Width::U16, Width::U32, Width::U64] {
            for format in [Format::Signed(width), Format::Unsigned(width), Format::Bcd(width)] {
                let (least, most) = format.range();
                for value in (0..200).map(|_| random.i128(least..=most)).chain([least, most]) {
                    assert_eq!(format.integer(format.bits_of_integer(value)), Some(value), "{format:?}");
                }
            }
        }
    }

    #[test]
    fn decimal_digits_sit_in_nibbles_and_a_nibble_above_nine_is_no_number() {
        assert_eq!(Format::Bcd(Width::U16).bits_of_integer(1234), 0x1234);
        assert_eq!(Format::Bcd(Width::U16).integer(0x12a4), None);
    }
}
