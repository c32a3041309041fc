//! Ordinary locks, for data that stays sound even if a thread panics while it holds one.

use std::sync::{Mutex, MutexGuard, PoisonError};

/// Takes the lock, poisoned or not. It may wait, and passes no priority on.
pub fn lock<T: ?Sized>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
