//! Real-time threads, clocks, locked memory and lock-free parts.

pub mod alloc_guard;
pub mod arena;
pub mod atomic_ref;
pub mod clock;
pub mod doorbell;
pub mod early;
pub mod histogram;
pub mod history;
pub mod memory;
pub mod pending;
pub mod pi_mutex;
pub mod poison;
pub mod presence;
pub mod published;
pub mod pulse;
pub mod ring;
pub mod tape;
pub mod thread;
pub mod triple_buffer;

mod futex;
mod sync;

use std::sync::{Mutex, MutexGuard, PoisonError};

/// Takes an ordinary mutex, even one whose last owner panicked. Not for real-time threads: see [`pi_mutex`].
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
