//! Bytes that never outgrow their first allocation.

use std::fmt;
use std::ops::Deref;

/// A write that does not fit fails.
#[derive(Default)]
pub struct Buffer(pub Vec<u8>);

impl Buffer {
    pub fn new(capacity: usize) -> Self {
        Self(Vec::with_capacity(capacity))
    }

    pub fn clear(&mut self) {
        self.0.clear();
    }

    pub fn push(&mut self, byte: u8) -> fmt::Result {
        self.extend(&[byte])
    }

    pub fn extend(&mut self, bytes: &[u8]) -> fmt::Result {
        self.admit(bytes.len()).map(|()| self.0.extend_from_slice(bytes))
    }

    pub fn repeat(&mut self, byte: u8, count: usize) -> fmt::Result {
        self.admit(count).map(|()| self.0.resize(self.len() + count, byte))
    }

    /// Pads what was written from `start` on to `width`.
    pub fn pad(&mut self, start: usize, width: usize, fill: u8, on_the_right: bool) -> fmt::Result {
        let count = width.saturating_sub(self.len() - start);
        self.repeat(fill, count)?;
        self.0[start..].rotate_right(if on_the_right { 0 } else { count });
        Ok(())
    }

    fn admit(&self, count: usize) -> fmt::Result {
        if count <= self.0.capacity() - self.len() { Ok(()) } else { Err(fmt::Error) }
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl fmt::Write for Buffer {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        self.extend(text.as_bytes())
    }
}
