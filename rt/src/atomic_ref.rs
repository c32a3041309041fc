//! A replaceable reference to something that is never freed, so that no reader needs protecting.
#![allow(unsafe_code)]

use std::ptr;
use std::sync::atomic::{AtomicPtr, Ordering};

/// An atomic `Option<&'static T>`. Every operation is wait-free.
pub struct AtomicRef<T: Sync + 'static>(AtomicPtr<T>);

impl<T: Sync> AtomicRef<T> {
    /// Holds `target`.
    pub const fn new(target: Option<&'static T>) -> Self {
        Self(AtomicPtr::new(pointer(target)))
    }

    /// The present target.
    #[inline]
    pub fn get(&self) -> Option<&'static T> {
        // Acquire pairs with the Release of `set` and `get_or_set`, so the target is seen as it was built.
        let target = self.0.load(Ordering::Acquire);
        // SAFETY: every stored pointer is null or came from a `&'static T`, and `T` is `Sync`.
        unsafe { target.as_ref() }
    }

    /// Replaces the target.
    #[inline]
    pub fn set(&self, target: Option<&'static T>) {
        self.0.store(pointer(target), Ordering::Release);
    }

    /// The present target, or else what `make` gives. Of racing callers one wins, and all get its target.
    pub fn get_or_set(&self, make: impl FnOnce() -> &'static T) -> &'static T {
        self.get().unwrap_or_else(|| {
            let made = make();
            match self.0.compare_exchange(ptr::null_mut(), pointer(Some(made)), Ordering::AcqRel, Ordering::Acquire) {
                Ok(_) => made,
                Err(_) => self.get().unwrap_or(made),
            }
        })
    }
}

impl<T: Sync> Default for AtomicRef<T> {
    fn default() -> Self {
        Self::new(None)
    }
}

const fn pointer<T>(target: Option<&'static T>) -> *mut T {
    match target {
        Some(target) => ptr::from_ref(target).cast_mut(),
        None => ptr::null_mut(),
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;

    #[test]
    fn the_first_target_wins_until_it_is_replaced() {
        let cell = AtomicRef::default();
        assert_eq!(cell.get_or_set(|| &1), &1);
        assert_eq!(cell.get_or_set(|| &2), &1);
        cell.set(None);
        assert_eq!(cell.get(), None);
    }
}
