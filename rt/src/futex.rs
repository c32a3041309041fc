//! The futex system calls. Every word is private to this process.
#![allow(unsafe_code)]

use std::ptr;
use std::sync::atomic::AtomicU32;

use nix::errno::Errno;

/// Sleeps while `word` holds `expected`, at most until the monotonic `deadline_ns`. It may return early.
#[cfg(not(loom))]
pub(crate) fn wait(word: &AtomicU32, expected: u32, deadline_ns: Option<u64>) -> nix::Result<()> {
    let deadline = deadline_ns.map(crate::clock::timespec);
    // Only the bitset form takes an absolute time.
    futex(word, libc::FUTEX_WAIT_BITSET, expected, deadline.as_ref().map(AsRef::as_ref))
}

#[cfg(not(loom))]
pub(crate) fn wake_one(word: &AtomicU32) {
    futex(word, libc::FUTEX_WAKE, 1, None).expect("waking fails only on a bad address");
}

/// Sleeps until the kernel makes this thread the owner, lending the present owner its priority.
pub(crate) fn lock_pi(word: &AtomicU32) -> nix::Result<()> {
    futex(word, libc::FUTEX_LOCK_PI, 0, None)
}

/// Hands the word to the waiter of highest priority.
pub(crate) fn unlock_pi(word: &AtomicU32) -> nix::Result<()> {
    futex(word, libc::FUTEX_UNLOCK_PI, 0, None)
}

fn futex(word: &AtomicU32, operation: i32, value: u32, time: Option<&libc::timespec>) -> nix::Result<()> {
    let operation = operation | libc::FUTEX_PRIVATE_FLAG;
    let time = time.map_or(ptr::null(), ptr::from_ref);
    let (no_second_word, any_waker) = (ptr::null::<u32>(), libc::FUTEX_BITSET_MATCH_ANY);
    // SAFETY: both pointers come from references that outlive the call, or are null where that is allowed.
    // The kernel changes `word` only atomically, and no operation above uses a second word.
    let result =
        unsafe { libc::syscall(libc::SYS_futex, word.as_ptr(), operation, value, time, no_second_word, any_waker) };
    Errno::result(result).map(drop)
}
