//! Memory that lasts as long as the process, laid out in the order in which it was asked for.
//!
//! Records that are loaded together are scanned together. Side by side on huge pages, the processor prefetches them
//! and one TLB entry covers thousands.
#![allow(unsafe_code)]

use std::alloc::{Layout, handle_alloc_error};
use std::ptr::{self, NonNull};
use std::sync::Mutex;

use crate::poison::lock;

const HUGE_PAGE: usize = 2 << 20;

/// A bump allocator that never frees, and never runs a destructor. Allocating takes a lock: not for real-time threads.
pub struct Arena(Mutex<&'static mut [u8]>);

impl Arena {
    /// An arena that has no memory yet.
    pub const fn new() -> Self {
        Self(Mutex::new(&mut []))
    }

    /// Moves `value` into the arena.
    pub fn keep<T>(&self, value: T) -> &'static T {
        let place = NonNull::from(self.take(Layout::new::<T>())).cast::<T>();
        // SAFETY: `take` gives bytes of `T`'s size and alignment that nobody else has and that are never unmapped.
        unsafe {
            place.write(value);
            place.as_ref()
        }
    }

    /// Copies `bytes` into the arena.
    pub fn keep_bytes(&self, bytes: &[u8]) -> &'static [u8] {
        let place = self.take(Layout::for_value(bytes));
        place.copy_from_slice(bytes);
        place
    }

    fn take(&self, layout: Layout) -> &'static mut [u8] {
        let mut free = lock(&self.0);
        if free.len() < layout.size() + layout.align() {
            *free = map_chunk(layout);
        }
        let padding = free.as_ptr().align_offset(layout.align());
        let (taken, rest) = std::mem::take(&mut *free)[padding..].split_at_mut(layout.size());
        *free = rest;
        taken
    }
}

impl Default for Arena {
    fn default() -> Self {
        Self::new()
    }
}

/// Fresh memory with room for `layout`. Linux aligns a mapping of whole huge pages to a huge page where it can.
fn map_chunk(layout: Layout) -> &'static mut [u8] {
    let len = (layout.size() + layout.align()).next_multiple_of(HUGE_PAGE);
    let (access, private) = (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_PRIVATE | libc::MAP_ANONYMOUS);
    // SAFETY: an anonymous mapping at an address of the kernel's choice touches no existing memory.
    let start = unsafe { libc::mmap(ptr::null_mut(), len, access, private, -1, 0) };
    if start == libc::MAP_FAILED {
        handle_alloc_error(layout);
    }
    // SAFETY: this only gives advice on the mapping just made. Memory works without it, so it may fail.
    unsafe { libc::madvise(start, len, libc::MADV_HUGEPAGE) };
    // SAFETY: the mapping is `len` zeroed bytes, is never unmapped, and this is the only reference to it.
    let chunk = unsafe { std::slice::from_raw_parts_mut(start.cast(), len) };
    crate::memory::lock_late(chunk);
    chunk
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;

    #[test]
    fn values_are_aligned_and_survive_new_chunks() {
        let arena = Arena::new();
        let kept: Vec<_> = (0..400_000u64).map(|n| (arena.keep_bytes(&[n as u8]), arena.keep(n))).collect();
        assert_eq!(arena.keep_bytes(&vec![7; 3 * HUGE_PAGE]).len(), 3 * HUGE_PAGE);
        for (n, (byte, word)) in kept.into_iter().enumerate() {
            assert!(ptr::from_ref(word).is_aligned());
            assert_eq!((byte[0], *word), (n as u8, n as u64));
        }
    }
}
