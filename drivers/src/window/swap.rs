//! Byte orders.

use super::Width;

/// How a register's bytes differ from little-endian. Each swap is its own inverse.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Swap(u8);

impl Swap {
    /// Little-endian.
    pub const NONE: Self = Self(0);
    /// The two bytes of each 16 bits change places.
    pub const BYTE_PAIRS: Self = Self(1);
    /// The two halves of each 32 bits change places.
    pub const WORD_PAIRS: Self = Self(2);
    /// The two halves of 64 bits change places.
    pub const DWORD_PAIRS: Self = Self(4);
    /// Big-endian.
    pub const ALL: Self = Self(7);

    /// This swap, and then `other`.
    pub const fn then(self, other: Self) -> Self {
        Self(self.0 ^ other.0)
    }

    /// Reorders the bytes of a register. Pairs that are wider than it stay as they are.
    #[inline]
    pub fn apply(self, mut bits: u64, width: Width) -> u64 {
        let pairs = self.0 & (width as u8 - 1);
        if pairs == 0 {
            return bits;
        }
        for (bytes, low) in [(1, 0x00ff_00ff_00ff_00ff), (2, 0x0000_ffff_0000_ffff), (4, 0x0000_0000_ffff_ffff)] {
            if pairs & bytes != 0 {
                bits = (bits & low) << (8 * bytes) | bits >> (8 * bytes) & low;
            }
        }
        bits
    }

    /// Where the register at `offset` lies when pairs that are wider than it change places too, all through a run of
    /// `bytes`. A pair that the run's end cuts stays as it is.
    #[doc(hidden)]
    #[inline]
    pub fn place(self, offset: usize, width: Width, bytes: usize) -> usize {
        let pairs = usize::from(self.0) & !(width.bytes() - 1);
        if pairs == 0 {
            return offset;
        }
        // The largest aligned group around `offset` that is whole ends at the highest bit in which the two differ.
        let whole = (offset ^ bytes).checked_ilog2().map_or(0, |bit| (1 << bit) - 1);
        offset ^ (pairs & whole)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_swap_stays_within_its_register() {
        assert_eq!(Swap::ALL.apply(0x12, Width::U8), 0x12);
        assert_eq!(Swap::ALL.apply(0x1234, Width::U16), 0x3412);
        assert_eq!(Swap::ALL.apply(0x0102_0304_0506_0708, Width::U64), 0x0807_0605_0403_0201);
        assert_eq!(Swap::WORD_PAIRS.apply(0x1122_3344, Width::U32), 0x3344_1122);
        assert_eq!(Swap::BYTE_PAIRS.then(Swap::WORD_PAIRS).apply(0x1122_3344, Width::U32), 0x4433_2211);
    }

    #[test]
    fn the_registers_of_a_run_change_places_within_whole_groups() {
        let places = |swap: Swap, width: Width, bytes| -> Vec<_> {
            (0..bytes).step_by(width.bytes()).map(|offset| swap.place(offset, width, bytes)).collect()
        };
        assert_eq!(places(Swap::ALL, Width::U8, 15), [7, 6, 5, 4, 3, 2, 1, 0, 11, 10, 9, 8, 13, 12, 14]);
        assert_eq!(places(Swap::WORD_PAIRS, Width::U16, 10), [2, 0, 6, 4, 8]);
        assert_eq!(places(Swap::WORD_PAIRS, Width::U32, 8), [0, 4]);
    }
}
