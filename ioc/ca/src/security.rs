//! Access security: who may read and write which fields.

mod dump;
#[doc(hidden)]
mod rules;

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};

use rtioc_db::{Database, LinkSupport};
use rtioc_rt::doorbell::PollDoorbell;
use rtioc_rt::poison::lock;
use rtioc_syntax::acf::Configuration;

pub use dump::Part;
#[doc(hidden)]
pub use rules::Identity;
pub(crate) use rules::{Policy, Rules};

use crate::links::Links;

/// The rules in force. Until some are installed, every client may do everything.
#[derive(Clone, Default)]
pub struct Security(Arc<State>);

#[derive(Default)]
struct State {
    rules: Mutex<Option<Arc<Rules>>>,
    /// Counts changes of the rules and of their inputs.
    changes: AtomicU64,
    servers: Mutex<Vec<Arc<PollDoorbell>>>,
}

impl Security {
    /// Replaces the rules, for connected clients too, and returns warnings. After an error the old ones stay.
    ///
    /// With `checks_addresses`, hosts are resolved now and matched by address, whatever a client calls itself.
    pub fn install(
        &self,
        configuration: Configuration,
        checks_addresses: bool,
        db: &'static Database,
        links: &Links,
    ) -> Result<Vec<String>, String> {
        let watch = |name: &str| {
            let state = self.0.clone();
            links.watch(db, name, Box::new(move || state.note_change()))
        };
        let (rules, warnings) = Rules::new(configuration, checks_addresses, watch)?;
        let old = lock(&self.0.rules).replace(Arc::new(rules));
        self.0.note_change();
        old.iter().flat_map(|old| old.inputs.iter().flatten()).for_each(|(_, link)| link.close());
        Ok(warnings)
    }

    /// Part of the rules in force, in the form of a file: the definition called `name`, or all of them.
    pub fn dump(&self, part: Part, name: Option<&str>) -> Option<String> {
        self.rules().map(|rules| dump::dump(&rules, part, name))
    }

    pub(crate) fn wake_on_change(&self, bell: Arc<PollDoorbell>) {
        lock(&self.0.servers).push(bell);
    }

    /// The present policy, if anything has happened since the count of changes was `seen`.
    pub(crate) fn policy_after(&self, seen: &mut u64) -> Option<Policy> {
        // Pairs with the Release in `note_change`.
        let changes = self.0.changes.load(Ordering::Acquire);
        (std::mem::replace(seen, changes) != changes).then(|| self.rules().map(Policy::new))?
    }

    fn rules(&self) -> Option<Arc<Rules>> {
        lock(&self.0.rules).clone()
    }
}

impl State {
    fn note_change(&self) {
        self.changes.fetch_add(1, Ordering::Release);
        lock(&self.servers).iter().for_each(|bell| bell.ring());
    }
}
