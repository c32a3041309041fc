//! The IOC's environment: the process's own, as changed by `epicsEnvSet` and `epicsEnvUnset`.
//!
//! It is a table of its own because `setenv` is unsafe in a process with threads. Every call locks and allocates.

use std::collections::BTreeMap;
use std::sync::{LazyLock, Mutex, MutexGuard, PoisonError};

/// The value of a variable.
pub fn get(name: &str) -> Option<String> {
    table().get(name).cloned()
}

/// Gives a variable a value.
pub fn set(name: &str, value: &str) {
    table().insert(name.to_owned(), value.to_owned());
}

/// Removes a variable.
pub fn unset(name: &str) {
    table().remove(name);
}

/// Every variable, by name.
pub fn all() -> BTreeMap<String, String> {
    table().clone()
}

fn table() -> MutexGuard<'static, BTreeMap<String, String>> {
    static TABLE: LazyLock<Mutex<BTreeMap<String, String>>> = LazyLock::new(|| {
        let text = |raw: std::ffi::OsString| raw.to_string_lossy().into_owned();
        Mutex::new(std::env::vars_os().map(|(name, value)| (text(name), text(value))).collect())
    });
    TABLE.lock().unwrap_or_else(PoisonError::into_inner)
}
