//! Driving an output to its safe value, and holding it there.
//!
//! The value's route is worked out at iocInit. Each record on it is a [`Stage`]: the output itself, and every output to
//! which its links pass the value on.

mod flows;
mod leg;
mod plan;
mod snapshot;
mod stage;
mod value;

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

pub use self::plan::SafePlanner;
pub use self::snapshot::Snapshot;
pub(crate) use self::stage::Stage;
use super::{Cycle, Path};
use crate::database::Database;
use crate::device::{Failed, Transfer};
use crate::record::Record;

/// An output record and its safe value. After `new`, nothing here allocates or waits. One thread at a time uses it.
pub struct SafeOutput {
    /// The output's own comes first.
    stages: Vec<&'static Stage>,
    is_engaged: AtomicBool,
}

/// How far a safe value has got. Of several routes, the greatest stands for all.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Delivery {
    /// The device has taken it, or the server of a remote link has.
    Done,
    /// It went through records that may have changed or withheld it.
    Unconfirmed,
    /// The device or the link has failed.
    Failed,
    /// It is yet to be sent, or to be acknowledged.
    Pending,
}

/// A record type whose output can be driven without processing it.
#[doc(hidden)]
pub trait Output: Sync {
    /// Makes VAL as it stands what the record sends, whatever its loop, ramp and limits say.
    fn bypass(&self, _cycle: &mut Cycle) {}

    /// Sends that through a link, as a processing would.
    fn send(&self, cycle: &mut Cycle, path: Path<'_>) -> Result<Transfer, Failed>;
}

/// A record type that would wind up behind an output that is held. The caller has no lock set.
#[doc(hidden)]
pub trait Controller: Sync {
    /// Hears that one more of the outputs that it drives is held.
    fn hold(&self);

    /// Hears that one of those is free again.
    fn release(&self);
}

impl SafeOutput {
    /// Works out how `value` reaches the device of `record`, or says why it cannot.
    pub fn new(db: &'static Database, record: &'static Record, value: &str) -> Result<Self, String> {
        SafePlanner::new(db).plan(record, value)
    }

    /// The output.
    pub fn record(&self) -> &'static Record {
        self.stages[0].record
    }

    /// Whether it refuses to process.
    pub fn is_held(&self) -> bool {
        self.stages[0].is_held()
    }

    /// Holds the output and sends its value, whatever its loop, its limits or its alarms say. Registers have it at once.
    /// False if the rest has to wait, because a lock set is taken or a slow device is at work.
    pub fn engage(&self) -> bool {
        self.advance(false)
    }

    /// Likewise, but it does without a lock set whose owner has stalled or died. Every field is atomic, and an owner
    /// that wakes finds the output held.
    pub fn force(&self) -> bool {
        self.advance(true)
    }

    /// Lets it process again. It keeps its safe value until it does.
    pub fn release(&self) {
        if self.is_engaged.swap(false, SeqCst) {
            self.stages[0].release();
        }
    }
}

#[doc(hidden)]
impl SafeOutput {
    /// Holds it, and writes nothing.
    pub fn hold(&self) {
        if !self.is_engaged.swap(true, SeqCst) {
            self.stages[0].hold();
        }
    }

    /// Holds it, and writes the registers on its route. It changes no field, and runs no code of a site's.
    pub fn write_registers(&self) {
        self.hold();
        self.held_stages().for_each(Stage::write_registers);
    }

    /// Has the next [`engage`](Self::engage) send again what has failed.
    pub fn retry(&self) {
        self.held_stages().for_each(Stage::retry);
    }

    /// How far the value has got since it was engaged.
    pub fn delivery(&self) -> Delivery {
        self.held_stages().map(Stage::delivery).max().unwrap_or(Delivery::Done)
    }

    /// Whether [`engage`](Self::engage) has nothing left to do.
    pub fn is_settled(&self) -> bool {
        self.held_stages().all(Stage::is_settled)
    }

    /// Shows that the records are free, once they have been released. False if a lock set is taken.
    pub fn show_release(&self) -> bool {
        self.stages.iter().filter(|stage| !stage.show_release()).count() == 0
    }

    /// The records whose fields the value may change.
    pub fn records(&self) -> impl Iterator<Item = &'static Record> {
        self.stages.iter().flat_map(|stage| std::iter::once(stage.record).chain(stage.followers()))
    }

    /// Whether the route leads through records that may change or withhold the value.
    pub fn is_unconfirmable(&self) -> bool {
        self.stages.iter().any(|stage| stage.is_unconfirmable())
    }

    fn advance(&self, may_force: bool) -> bool {
        self.write_registers();
        self.held_stages().filter(|stage| !stage.advance(may_force)).count() == 0
    }

    fn held_stages(&self) -> impl Iterator<Item = &'static Stage> {
        self.stages.iter().copied().filter(|stage| stage.is_held())
    }
}

impl Record {
    /// Whether it is held at a safe value, and so refuses to process. Never waits.
    #[doc(hidden)]
    #[inline]
    pub fn is_held(&self) -> bool {
        self.held_stage().is_some()
    }

    /// Its place on a safe value's route.
    #[inline]
    pub(super) fn stage(&self) -> Option<&'static Stage> {
        self.conditions.get()?.stage.get()
    }

    #[inline]
    pub(super) fn held_stage(&self) -> Option<&'static Stage> {
        self.stage().filter(|stage| stage.is_held())
    }
}
