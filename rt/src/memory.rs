//! Keeps a real-time thread from faulting a page. Locking and trimming are slow, and belong to start-up.
#![allow(unsafe_code)]

use std::sync::atomic::{AtomicBool, Ordering};

use nix::sys::mman::{MlockAllFlags, mlockall, munlockall};
use nix::sys::resource::{RLIM_INFINITY, Resource, getrlimit};

static LOCKED: AtomicBool = AtomicBool::new(false);

/// Faults in and locks all that is mapped now. Later mappings, such as clients' buffers, stay unlocked.
///
/// The error is a sentence for the operator, with the cure.
pub fn lock_current() -> Result<(), String> {
    mlockall(MlockAllFlags::MCL_CURRENT).inspect(|()| LOCKED.store(true, Ordering::Relaxed)).map_err(|cause| {
        let limit = match getrlimit(Resource::RLIMIT_MEMLOCK) {
            Ok((bytes, _)) if bytes != RLIM_INFINITY => format!("; the limit is {} KiB", bytes / 1024),
            _ => String::new(),
        };
        format!(
            "memory is not locked, so a page fault can delay a scan ({}{limit}): grant CAP_IPC_LOCK, \
             or lift the limit with `ulimit -l unlimited` or systemd's LimitMEMLOCK=infinity",
            cause.desc()
        )
    })
}

/// Faults in and locks `items`, which were allocated after [`lock_current`], if that has succeeded.
pub fn lock_late<T>(items: &[T]) {
    if is_locked() {
        // SAFETY: locking changes no memory. Past the limit it fails, and the pages are then only pageable.
        unsafe { libc::mlock(items.as_ptr().cast(), size_of_val(items)) };
    }
}

/// Undoes [`lock_current`].
pub fn unlock() -> Result<(), String> {
    munlockall().inspect(|()| LOCKED.store(false, Ordering::Relaxed)).map_err(|cause| cause.desc().to_owned())
}

/// Has all later threads share a few heaps. glibc would give each its own, which locking then fills with pages.
pub fn share_heaps() {
    #[cfg(target_env = "gnu")]
    // SAFETY: `mallopt` has no precondition, and takes the heap's own lock.
    unsafe {
        libc::mallopt(libc::M_ARENA_MAX, 4);
    }
}

/// Gives the heap's free pages back to the kernel. Other C libraries than glibc do so unasked.
pub fn trim() {
    #[cfg(target_env = "gnu")]
    // SAFETY: `malloc_trim` has no precondition, and takes the heap's own locks.
    unsafe {
        libc::malloc_trim(0);
    }
}

/// Asks the processor to start fetching the cache line at `address`, which need not be valid. Safe on any thread.
#[inline]
pub fn prefetch(address: usize) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 has SSE, and a prefetch never faults or changes memory.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(std::ptr::without_provenance(address));
    }
    let _elsewhere_the_hardware_guesses = address;
}

/// Whether [`lock_current`] has succeeded.
fn is_locked() -> bool {
    LOCKED.load(Ordering::Relaxed)
}
