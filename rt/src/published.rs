//! Small values that one writer publishes and anyone reads, with neither waiting for the other.
//!
//! There are two slots. The writer fills the one that is not on show and then advances a version, whose low bit
//! names the slot on show. A plain sequence lock has one slot, so its readers spin on a preempted writer; here a
//! reader retries only when the writer has *finished* another version. Writers must take turns by other means.

use crate::sync::{AtomicU64, Ordering, fence};

/// Two words and a 16-bit tag, published as one unit.
#[derive(Default)]
pub struct Published {
    head: Head,
    slots: [[AtomicU64; 2]; 2],
}

/// What a [`Published`] held at one moment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Unit {
    /// The words.
    pub words: [u64; 2],
    /// The tag.
    pub tag: u16,
    /// How many units were published up to this one, modulo 2^48.
    pub version: u64,
}

impl Published {
    /// Replaces the unit. Wait-free.
    #[inline]
    pub fn publish(&self, words: [u64; 2], tag: u16) {
        self.head.write(tag, |slot| {
            self.slots[slot][0].store(words[0], Ordering::Relaxed);
            self.slots[slot][1].store(words[1], Ordering::Relaxed);
        });
    }

    /// The latest unit. Lock-free.
    #[inline]
    pub fn read(&self) -> Unit {
        self.head.read(|slot, head| Unit {
            words: [self.slots[slot][0].load(Ordering::Relaxed), self.slots[slot][1].load(Ordering::Relaxed)],
            tag: head as u16,
            version: head >> TAG_BITS,
        })
    }
}

/// A short byte string of fixed capacity, published as one unit.
pub struct PublishedBytes {
    head: Head,
    slots: [Box<[AtomicU64]>; 2],
}

impl PublishedBytes {
    /// An empty string with room for at least `capacity` bytes. Allocates.
    pub fn with_capacity(capacity: u16) -> Self {
        let slot = || (0..capacity.div_ceil(8)).map(|_| AtomicU64::new(0)).collect();
        Self { head: Head::default(), slots: [slot(), slot()] }
    }

    /// How many bytes fit.
    pub fn capacity(&self) -> usize {
        (self.slots[0].len() * 8).min(u16::MAX.into())
    }

    /// Replaces the string with as much of `bytes` as fits. Wait-free.
    pub fn publish(&self, bytes: &[u8]) {
        let bytes = &bytes[..bytes.len().min(self.capacity())];
        self.head.write(bytes.len() as u16, |slot| {
            for (word, chunk) in self.slots[slot].iter().zip(bytes.chunks(8)) {
                let mut padded = [0; 8];
                padded[..chunk.len()].copy_from_slice(chunk);
                word.store(u64::from_ne_bytes(padded), Ordering::Relaxed);
            }
        });
    }

    /// Copies as much of the latest string as fits into `out`, and returns that length. Lock-free.
    pub fn read(&self, out: &mut [u8]) -> usize {
        self.head.read(|slot, head| {
            let len = usize::from(head as u16).min(out.len());
            for (word, chunk) in self.slots[slot].iter().zip(out[..len].chunks_mut(8)) {
                chunk.copy_from_slice(&word.load(Ordering::Relaxed).to_ne_bytes()[..chunk.len()]);
            }
            len
        })
    }
}

const TAG_BITS: u32 = 16;

/// The version above the tag.
#[derive(Default)]
struct Head(AtomicU64);

impl Head {
    #[inline]
    fn write(&self, tag: u16, fill: impl FnOnce(usize)) {
        let version = (self.0.load(Ordering::Relaxed) >> TAG_BITS) + 1;
        // Pairs with the fence in `read`: whoever sees one of these stores also sees that the slot went off show.
        fence(Ordering::Release);
        fill(version as usize & 1);
        // Pairs with the first load in `read`.
        self.0.store(version << TAG_BITS | u64::from(tag), Ordering::Release);
    }

    #[inline]
    fn read<R>(&self, mut copy: impl FnMut(usize, u64) -> R) -> R {
        loop {
            let head = self.0.load(Ordering::Acquire);
            let copied = copy((head >> TAG_BITS) as usize & 1, head);
            fence(Ordering::Acquire);
            if self.0.load(Ordering::Relaxed) == head {
                return copied;
            }
            #[cfg(loom)]
            loom::thread::yield_now();
        }
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;

    #[test]
    fn the_version_wraps_without_losing_a_unit() {
        let published = Published::default();
        published.head.0.store(u64::MAX - (2 << TAG_BITS), Ordering::Relaxed);
        for n in 1..6 {
            published.publish([n, !n], n as u16);
            let unit = published.read();
            assert_eq!((unit.words, unit.tag), ([n, !n], n as u16));
        }
    }

    #[test]
    fn bytes_come_back_cut_to_the_capacity() {
        let (bytes, mut out) = (PublishedBytes::with_capacity(16), [0; 32]);
        for (text, expected) in [("eleven char", "eleven char"), ("", ""), ("0123456789abcdefXYZ", "0123456789abcdef")]
        {
            bytes.publish(text.as_bytes());
            let len = bytes.read(&mut out);
            assert_eq!(&out[..len], expected.as_bytes());
        }
    }
}

#[cfg(all(test, loom))]
mod model {
    use super::*;
    use loom::{sync::Arc, thread};

    #[test]
    fn a_reader_never_sees_parts_of_two_units() {
        loom::model(|| {
            let published = Arc::new(Published::default());
            let writer = published.clone();
            let writer = thread::spawn(move || (1..=2).for_each(|n| writer.publish([n, n], n as u16)));
            let unit = published.read();
            assert_eq!((unit.words, u64::from(unit.tag)), ([unit.version; 2], unit.version));
            writer.join().unwrap();
        });
    }

    #[test]
    fn a_reader_never_sees_parts_of_two_strings() {
        loom::model(|| {
            let bytes = Arc::new(PublishedBytes::with_capacity(16));
            bytes.publish(&[9; 9]);
            let writer = bytes.clone();
            let writer = thread::spawn(move || (10..12).for_each(|n| writer.publish(&vec![n; n.into()])));
            let mut out = [0; 16];
            let len = bytes.read(&mut out);
            assert!(len >= 9 && out[..len].iter().all(|&byte| usize::from(byte) == len));
            writer.join().unwrap();
        });
    }
}
