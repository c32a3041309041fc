//! Locks whose owner inherits the priority of whoever waits for it.
//!
//! Nothing here allocates. Without contention, locking and unlocking are one compare-and-swap each.
#![allow(unsafe_code)]

use std::cell::{Cell, UnsafeCell};
use std::fmt;
use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed, Ordering::SeqCst, fence};
use std::time::Duration;

use nix::errno::Errno;

use crate::futex;

/// A four-byte priority-inheriting lock that guards no data of its own.
///
/// It is not re-entrant, and a panic does not poison it.
#[derive(Debug, Default)]
pub struct PiLock {
    /// [`FREE`], or the owner's thread id; the kernel adds a flag while others wait.
    word: AtomicU32,
}

impl PiLock {
    /// A free lock.
    pub const fn new() -> Self {
        Self { word: AtomicU32::new(FREE) }
    }

    /// Takes the lock. Blocks while another thread owns it, and lends that thread this one's priority.
    ///
    /// # Panics
    /// If the kernel finds that the wait could never end: this thread is the owner, or closes a cycle of waiters.
    #[inline]
    pub fn lock(&self) -> PiGuard<'_> {
        self.try_lock().unwrap_or_else(|| self.lock_contended())
    }

    /// Takes the lock if it is free. Never blocks or retries.
    #[inline]
    pub fn try_lock(&self) -> Option<PiGuard<'_>> {
        self.word.compare_exchange(FREE, thread_id(), SeqCst, SeqCst).ok().map(|_| self.guard())
    }

    /// Whether any thread owns the lock. The load is `SeqCst`, as are taking and releasing.
    #[inline]
    pub fn is_locked(&self) -> bool {
        self.word.load(SeqCst) != FREE
    }

    /// The kernel's id of the thread that owns the lock at this moment.
    pub fn owner(&self) -> Option<u32> {
        Some(self.word.load(Relaxed) & libc::FUTEX_TID_MASK).filter(|&owner| owner != FREE)
    }

    #[cold]
    fn lock_contended(&self) -> PiGuard<'_> {
        loop {
            match futex::lock_pi(&self.word) {
                Ok(()) => {
                    fence(SeqCst); // Pairs with the fence in `hand_over`.
                    return self.guard();
                }
                Err(cause @ (Errno::EDEADLK | Errno::ESRCH)) => panic!("this lock can never be taken: {cause}"),
                // The kernel is short of memory, or a sandbox has no such futex. Exclusion still holds.
                Err(_) => std::thread::sleep(Duration::from_micros(50)),
            }
            if let Some(guard) = self.try_lock() {
                return guard;
            }
        }
    }

    #[cold]
    fn hand_over(&self) {
        fence(SeqCst);
        // The kernel asks for another try if the word changed under it.
        while matches!(futex::unlock_pi(&self.word), Err(Errno::EAGAIN | Errno::EINTR)) {}
    }

    #[inline]
    fn guard(&self) -> PiGuard<'_> {
        PiGuard { lock: self, same_thread: PhantomData }
    }
}

/// Proof that this thread owns a [`PiLock`]. Dropping it releases the lock and never blocks.
#[derive(Debug)]
#[must_use = "dropping the guard releases the lock"]
pub struct PiGuard<'a> {
    lock: &'a PiLock,
    /// The kernel lets only the owner unlock.
    same_thread: PhantomData<*const ()>,
}

impl Drop for PiGuard<'_> {
    #[inline]
    fn drop(&mut self) {
        if self.lock.word.compare_exchange(THREAD_ID.get(), FREE, SeqCst, Relaxed).is_err() {
            self.lock.hand_over();
        }
    }
}

/// A value behind a [`PiLock`].
#[derive(Default)]
pub struct PiMutex<T> {
    lock: PiLock,
    value: UnsafeCell<T>,
}

// SAFETY: the lock gives one thread at a time access to the value, which is `Send`.
unsafe impl<T: Send> Sync for PiMutex<T> {}

impl<T> PiMutex<T> {
    /// A free mutex around `value`.
    pub const fn new(value: T) -> Self {
        Self { lock: PiLock::new(), value: UnsafeCell::new(value) }
    }

    /// Blocks and panics as [`PiLock::lock`] does.
    #[inline]
    pub fn lock(&self) -> PiMutexGuard<'_, T> {
        PiMutexGuard { _owner: self.lock.lock(), value: &self.value }
    }
}

impl<T> fmt::Debug for PiMutex<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PiMutex").field("lock", &self.lock).finish_non_exhaustive()
    }
}

/// Sole access to the value of a [`PiMutex`].
#[must_use = "dropping the guard releases the lock"]
pub struct PiMutexGuard<'a, T> {
    _owner: PiGuard<'a>,
    value: &'a UnsafeCell<T>,
}

impl<T> Deref for PiMutexGuard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: `_owner` excludes every other guard for as long as the result borrows this one.
        unsafe { &*self.value.get() }
    }
}

impl<T> DerefMut for PiMutexGuard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: as in `deref`, and `&mut self` excludes every other borrow of this guard.
        unsafe { &mut *self.value.get() }
    }
}

const FREE: u32 = 0;

thread_local! {
    /// Zero until this thread first takes a lock.
    static THREAD_ID: Cell<u32> = const { Cell::new(0) };
}

/// The kernel's id of the calling thread. Only the first call makes a system call.
#[inline]
pub fn thread_id() -> u32 {
    match THREAD_ID.get() {
        0 => learn_thread_id(),
        id => id,
    }
}

#[cold]
fn learn_thread_id() -> u32 {
    let id = nix::unistd::gettid().as_raw().cast_unsigned();
    THREAD_ID.set(id);
    id
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;

    #[test]
    fn a_lock_is_held_exactly_as_long_as_its_guard() {
        let lock = PiLock::new();
        let guard = lock.lock();
        assert!(lock.is_locked() && lock.try_lock().is_none());
        drop(guard);
        assert!(!lock.is_locked() && lock.try_lock().is_some());
        assert_eq!(size_of::<PiLock>(), 4);
    }

    #[test]
    fn contending_threads_lose_no_update() {
        let total = PiMutex::new(0);
        let add = || {
            for _ in 0..200 {
                let mut total = total.lock();
                let before = *total;
                std::thread::yield_now();
                *total = before + 1;
            }
        };
        std::thread::scope(|scope| drop([(); 4].map(|()| scope.spawn(add))));
        assert_eq!(*total.lock(), 800);
    }

    #[test]
    #[should_panic(expected = "can never be taken")]
    fn locking_twice_panics_instead_of_hanging() {
        let lock = PiLock::new();
        let _guards = (lock.lock(), lock.lock());
    }
}
