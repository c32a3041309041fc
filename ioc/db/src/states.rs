//! Named flags that the shell, links, filters and device support share. They belong to the process, so a script can
//! make them before there is a database.

use std::collections::BTreeMap;
use std::sync::{Mutex, MutexGuard};

use rtioc_rt::atomic_ref::AtomicRef;
use rtioc_rt::poison::lock;

use crate::monitor::Event;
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

/// Tells what a state was when an event was posted.
#[derive(Clone, Copy)]
pub struct Witness {
    state: &'static State,
    bit: Option<usize>,
}

impl Witness {
    /// Events have room for eight states, the first that are asked for. Any other is read when the event is.
    pub fn new(state: &'static State) -> Self {
        let _one_at_a_time = table();
        Self { state, bit: WITNESSED.iter().position(|place| std::ptr::eq(place.get_or_set(|| state), state)) }
    }

    /// Whether the state was set.
    pub fn was_set(&self, event: &Event) -> bool {
        self.bit.map_or_else(|| self.state.get(), |bit| event.states >> bit & 1 != 0)
    }
}

/// The witnessed states, one bit each. One load if there are none.
#[inline]
pub(crate) fn sample() -> u8 {
    WITNESSED
        .iter()
        .map_while(AtomicRef::get)
        .zip(0..)
        .fold(0, |bits, (state, bit)| bits | u8::from(state.get()) << bit)
}

static WITNESSED: [AtomicRef<State>; 8] = [const { AtomicRef::new(None) }; 8];

fn table() -> MutexGuard<'static, BTreeMap<String, &'static State>> {
    static TABLE: Mutex<BTreeMap<String, &'static State>> = Mutex::new(BTreeMap::new());
    lock(&TABLE)
}
