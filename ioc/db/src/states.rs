//! Named flags that the shell, links, filters and device support share. They belong to the process, so a script can
//! make them before there is a database.

use std::collections::BTreeMap;
use std::sync::{Mutex, MutexGuard, PoisonError};

use crate::store::Field;

/// A client can make one by writing a link, and none is ever freed.
const MAX_STATES: usize = 65_536;

/// One flag. Any thread may read and set it, without waiting.
pub type State = Field<bool>;

/// The state of this name, made clear if it is new.
pub fn create(name: &str) -> Result<&'static State, &'static str> {
    if name.is_empty() {
        return Err("a state needs a name");
    }
    let mut table = table();
    if table.len() >= MAX_STATES && !table.contains_key(name) {
        return Err("there are 65,536 named states already");
    }
    Ok(table.entry(name.to_owned()).or_insert_with(|| Box::leak(Box::default())))
}

/// The state of this name, if it has been made.
pub fn find(name: &str) -> Option<&'static State> {
    table().get(name).copied()
}

/// Every state, by name.
pub fn all() -> BTreeMap<String, &'static State> {
    table().clone()
}

fn table() -> MutexGuard<'static, BTreeMap<String, &'static State>> {
    static TABLE: Mutex<BTreeMap<String, &'static State>> = Mutex::new(BTreeMap::new());
    TABLE.lock().unwrap_or_else(PoisonError::into_inner)
}
