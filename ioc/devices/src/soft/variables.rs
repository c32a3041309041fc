//! Copies of environment variables that a scan thread can read: the environment itself is behind a lock.

use std::collections::BTreeMap;
use std::sync::Mutex;

use rtioc_db::{Field, Text};
use rtioc_rt::poison::lock;
use rtioc_syntax::environment;

/// A client can name one by writing a link, and none is ever freed.
const MAX_VARIABLES: usize = 4096;

/// The latest value of one variable, cut to 1024 bytes.
#[derive(Default)]
pub(super) struct Variable {
    value: Text,
    is_set: Field<bool>,
}

impl Variable {
    pub fn named(name: &str) -> Result<&'static Self, String> {
        static KNOWN: Mutex<BTreeMap<String, &'static Variable>> = Mutex::new(BTreeMap::new());
        let mut known = lock(&KNOWN);
        if known.len() >= MAX_VARIABLES && !known.contains_key(name) {
            return Err(format!("records read {MAX_VARIABLES} environment variables already"));
        }
        Ok(known.entry(name.into()).or_insert_with(|| {
            let variable: &'static Self = Box::leak(Box::default());
            environment::watch(name, Box::new(move |value| variable.follow(value)));
            variable
        }))
    }

    /// Lends the value, and says whether the variable is set. Never allocates or waits.
    pub fn with(&self, use_it: impl FnOnce(&[u8])) -> bool {
        self.is_set.get().then(|| self.value.with(use_it)).is_some()
    }

    fn follow(&self, value: Option<&str>) {
        value.inspect(|value| self.value.set(value.as_bytes()));
        self.is_set.set(value.is_some());
    }
}
