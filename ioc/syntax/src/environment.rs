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
    change(name, Some(value));
}

/// Removes a variable.
pub fn unset(name: &str) {
    change(name, None);
}

/// Hears a variable's value, or that it is unset.
pub type Watcher = Box<dyn Fn(Option<&str>) + Send>;

/// Tells `watcher` the variable's value, now and after each change.
pub fn watch(name: &str, watcher: Watcher) {
    let mut watchers = WATCHERS.lock().unwrap_or_else(PoisonError::into_inner);
    watcher(get(name).as_deref());
    watchers.push((name.to_owned(), watcher));
}

/// Every variable, by name.
pub fn all() -> BTreeMap<String, String> {
    table().clone()
}

static WATCHERS: Mutex<Vec<(String, Watcher)>> = Mutex::new(Vec::new());

fn change(name: &str, value: Option<&str>) {
    let watchers = WATCHERS.lock().unwrap_or_else(PoisonError::into_inner);
    match value {
        Some(value) => table().insert(name.to_owned(), value.to_owned()),
        None => table().remove(name),
    };
    watchers.iter().filter(|(watched, _)| watched == name).for_each(|(_, watcher)| watcher(value));
}

fn table() -> MutexGuard<'static, BTreeMap<String, String>> {
    static TABLE: LazyLock<Mutex<BTreeMap<String, String>>> = LazyLock::new(|| {
        let text = |raw: std::ffi::OsString| raw.to_string_lossy().into_owned();
        Mutex::new(std::env::vars_os().map(|(name, value)| (text(name), text(value))).collect())
    });
    TABLE.lock().unwrap_or_else(PoisonError::into_inner)
}
