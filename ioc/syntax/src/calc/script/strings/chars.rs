//! The strings of the language, which live on the stack.

use std::fmt;
use std::ops::Deref;

use crate::number;

const MAX_LEN: usize = 39;

/// A string of at most 39 bytes. Whatever makes one stops there, or at a zero.
#[derive(Clone, Copy)]
pub struct Chars {
    bytes: [u8; MAX_LEN],
    len: u8,
}

impl Chars {
    /// As much of `bytes` as fits.
    pub fn new(bytes: &[u8]) -> Self {
        Self::join([bytes])
    }

    /// The text of a number with so many digits after the point.
    pub fn spell(number: f64, precision: u16) -> Self {
        if number.is_nan() {
            return Self::new(b"NaN");
        }
        Self::written(|out| number::write_f64(number, precision, out))
    }

    pub(super) fn join<const N: usize>(pieces: [&[u8]; N]) -> Self {
        pieces.into_iter().flatten().copied().collect()
    }

    /// As much as fits of what `write` writes.
    pub(super) fn written(write: impl FnOnce(&mut Self) -> fmt::Result) -> Self {
        let mut chars = Self::default();
        let _cut_short = write(&mut chars);
        chars
    }

    /// Where `part` begins, from left to right.
    pub(super) fn places_of(&self, part: &[u8]) -> impl DoubleEndedIterator<Item = usize> {
        (0..=self.len()).filter(move |&place| self[place..].starts_with(part))
    }

    /// Replaces `len` bytes at `place`, if there is one.
    pub(super) fn replace_at(&self, place: Option<usize>, len: usize, new: &[u8]) -> Self {
        place.map_or(*self, |place| Self::join([&self[..place], new, &self[place + len..]]))
    }

    /// Says whether it took them all.
    fn append(&mut self, bytes: impl IntoIterator<Item = u8>) -> bool {
        bytes.into_iter().all(|byte| match self.bytes.get_mut(usize::from(self.len)) {
            Some(room) if byte != 0 => {
                (*room, self.len) = (byte, self.len + 1);
                true
            }
            _ => false,
        })
    }
}

impl Default for Chars {
    fn default() -> Self {
        Self { bytes: [0; MAX_LEN], len: 0 }
    }
}

impl Deref for Chars {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes[..self.len.into()]
    }
}

impl FromIterator<u8> for Chars {
    fn from_iter<I: IntoIterator<Item = u8>>(bytes: I) -> Self {
        let mut chars = Self::default();
        chars.append(bytes);
        chars
    }
}

impl fmt::Write for Chars {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        if self.append(text.bytes()) { Ok(()) } else { Err(fmt::Error) }
    }
}

impl fmt::Debug for Chars {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "\"{}\"", self.escape_ascii())
    }
}
