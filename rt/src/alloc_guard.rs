//! Counts the allocations that real-time threads must not make.
#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::thread::is_realtime;

/// The system's allocator, plus one thread-local load for each call. Install it with `#[global_allocator]`.
#[derive(Clone, Copy, Debug, Default)]
pub struct CountingAllocator;

/// How often real-time threads have allocated, reallocated or freed through [`CountingAllocator`]. Wait-free.
pub fn realtime_allocations() -> u64 {
    REALTIME_CALLS.load(Relaxed)
}

// SAFETY: each method hands its arguments to `System` unchanged, and counting neither allocates nor unwinds.
unsafe impl GlobalAlloc for CountingAllocator {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        count();
        // SAFETY: the caller upholds this method's contract, which is also `System`'s.
        unsafe { System.alloc(layout) }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        count();
        // SAFETY: as in `alloc`.
        unsafe { System.alloc_zeroed(layout) }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, new_size: usize) -> *mut u8 {
        count();
        // SAFETY: as in `alloc`; `block` came from `System` by way of this allocator.
        unsafe { System.realloc(block, layout, new_size) }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        count();
        // SAFETY: as in `realloc`.
        unsafe { System.dealloc(block, layout) }
    }
}

static REALTIME_CALLS: AtomicU64 = AtomicU64::new(0);

#[inline]
fn count() {
    if is_realtime() {
        REALTIME_CALLS.fetch_add(1, Relaxed);
    }
}
