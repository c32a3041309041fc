//! Sets of a structure's fields. The structure is bit 0, and its fields follow, depth first.

use std::ops::Range;

use super::{Decoded, MAX_TYPE_BYTES, Reader, Writer};

/// A set of small numbers.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct BitSet(Vec<u64>);

impl BitSet {
    /// Adds a number.
    #[inline]
    pub fn insert(&mut self, bit: usize) {
        if self.0.len() <= bit / 64 {
            self.0.resize(bit / 64 + 1, 0);
        }
        self.0[bit / 64] |= 1 << (bit % 64);
    }

    /// Whether it has the number.
    #[inline]
    pub fn contains(&self, bit: usize) -> bool {
        self.0.get(bit / 64).is_some_and(|word| word >> (bit % 64) & 1 != 0)
    }

    /// Whether it has any of the numbers.
    pub fn meets(&self, mut bits: Range<usize>) -> bool {
        bits.any(|bit| self.contains(bit))
    }

    /// Whether it has none.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Empties it, and keeps its room.
    pub fn clear(&mut self) {
        self.0.clear();
    }

    /// Reads one. Whole words are in the message's byte order, and the bytes after them come lowest first.
    pub fn decode(reader: &mut Reader<'_>) -> Decoded<Self> {
        let length = reader.size()?;
        if length > MAX_TYPE_BYTES {
            return Err(reader.fault("a set of fields is larger than any type"));
        }
        let mut words = (0..length / 8).map(|_| reader.u64()).collect::<Decoded<Vec<_>>>()?;
        words.push(reader.take(length % 8)?.iter().rev().fold(0, |word, &byte| word << 8 | u64::from(byte)));
        while words.pop_if(|word| *word == 0).is_some() {}
        Ok(Self(words))
    }

    /// Writes it.
    #[inline]
    pub fn encode(&self, writer: &mut Writer<'_>) {
        let last = self.0.last().copied().unwrap_or(0);
        let length = (8 * self.0.len()).saturating_sub(last.leading_zeros() as usize / 8);
        let whole = self.0[..length / 8].iter().fold(writer.size(length), |writer, &word| writer.u64(word));
        whole.bytes(&last.to_le_bytes()[..length % 8]);
    }
}

impl Extend<usize> for BitSet {
    fn extend<I: IntoIterator<Item = usize>>(&mut self, bits: I) {
        bits.into_iter().for_each(|bit| self.insert(bit));
    }
}

impl FromIterator<usize> for BitSet {
    fn from_iter<I: IntoIterator<Item = usize>>(bits: I) -> Self {
        let mut set = Self::default();
        set.extend(bits);
        set
    }
}
