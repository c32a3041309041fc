//! The cell for strings. Most are set once, by a file, and cost only their bytes.

use std::hash::BuildHasher;

use foldhash::fast::FixedState;
use rtioc_rt::atomic_ref::AtomicRef;
use rtioc_rt::published::PublishedBytes;

use super::{COLD, Cell};
use crate::link::MAX_LINK_TEXT;
use crate::value::ShortText;

/// A string that is always read whole, even while it is being replaced.
#[derive(Default)]
#[repr(transparent)]
pub struct Text(AtomicRef<TextStore>);

/// What a [`Text`] points at.
pub enum TextStore {
    /// Bytes that never change.
    Fixed(&'static [u8]),
    /// Room for a string that does.
    Editable(&'static PublishedBytes),
}

/// Strings that files have set lately. A template repeats its units, expressions and descriptions, which are kept once.
pub(crate) struct RecentTexts(Box<[Option<&'static TextStore>]>);

impl Text {
    /// A cell that holds a [`literal!`](crate::literal).
    pub const fn new(text: &'static TextStore) -> Self {
        Self(AtomicRef::new(Some(text)))
    }

    /// Lends the bytes. Does not allocate.
    pub fn with<R>(&self, use_it: impl FnOnce(&[u8]) -> R) -> R {
        match self.0.get() {
            None => use_it(&[]),
            Some(TextStore::Fixed(bytes)) => use_it(bytes),
            Some(TextStore::Editable(published)) => with_copy(published, use_it),
        }
    }

    /// The first 39 bytes.
    pub fn short(&self) -> ShortText {
        self.with(ShortText::new)
    }

    /// A copy, for messages.
    pub fn to_lossy_string(&self) -> String {
        self.with(|bytes| String::from_utf8_lossy(bytes).into_owned())
    }

    /// Whether there are no bytes.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.get().is_none() || self.with(<[u8]>::is_empty)
    }

    /// Replaces the string. Allocates unless there is room, which [`reserve`](Self::reserve) ensures.
    pub fn set(&self, bytes: &[u8]) {
        self.reserve(bytes.len()).publish(bytes);
    }

    /// Makes room for `len` bytes. Room grows by doubling, so a cell never leaves behind more than it holds.
    pub fn reserve(&self, len: usize) -> &'static PublishedBytes {
        let len = len.min(MAX_LINK_TEXT);
        match self.0.get() {
            Some(TextStore::Editable(published)) if published.capacity() >= len => published,
            _ => {
                let published = COLD.keep(PublishedBytes::with_capacity(len.next_power_of_two() as u16));
                self.with(|old| published.publish(old));
                self.0.set(Some(COLD.keep(TextStore::Editable(published))));
                published
            }
        }
    }

    /// Forgets the type.
    pub fn cell(&self) -> Cell<'_> {
        Cell::Text(self)
    }

    /// Sets the string from a file. Each call costs memory for good.
    pub(crate) fn load(&self, bytes: &[u8]) {
        self.point_at((!bytes.is_empty()).then(|| COLD.keep(TextStore::Fixed(COLD.keep_bytes(bytes)))));
    }

    #[inline]
    pub(crate) fn store(&self) -> Option<&'static TextStore> {
        self.0.get()
    }

    /// Shares a fixed string, as alarm messages do.
    #[inline]
    pub(crate) fn point_at(&self, text: Option<&'static TextStore>) {
        self.0.set(text);
    }
}

impl RecentTexts {
    /// Sets `text` from a file.
    pub fn load(&mut self, text: &Text, bytes: &[u8]) {
        let recent = &mut self.0[FixedState::default().hash_one(bytes) as usize % self.0.len()];
        if matches!(recent, Some(TextStore::Fixed(same)) if *same == bytes) {
            text.point_at(*recent);
        } else {
            text.load(bytes);
            *recent = text.store();
        }
    }
}

impl Default for RecentTexts {
    fn default() -> Self {
        Self(vec![None; 4096].into())
    }
}

/// Never inlined, so that the copy is not in the frame of every record in a chain of PP links.
#[inline(never)]
fn with_copy<R>(published: &PublishedBytes, use_it: impl FnOnce(&[u8]) -> R) -> R {
    let mut copy = [0; MAX_LINK_TEXT];
    let len = published.read(&mut copy);
    use_it(&copy[..len])
}
