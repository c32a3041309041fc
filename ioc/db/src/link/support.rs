//! How the database reaches links that are not its own: those over a network, and those written in JSON.

use std::sync::Arc;

use rtioc_syntax::json::Json;
use rtioc_syntax::link::{Maximize, Process};

use crate::channel::Stamp;
use crate::convert::ConvertError;
use crate::database::Database;
use crate::kind::{Direction, FieldInfo};
use crate::menus::FieldType;
use crate::metadata::Metadata;
use crate::process::Cycle;
use crate::record::Record;
use crate::time::TimeStamp;
use crate::value::Values;

/// Opens the links that are marked CA, CP or CPP, or that name no field of this IOC.
pub trait LinkProvider: Send + Sync {
    /// Starts to connect, without waiting. Called during iocInit and on a put to a link, never on a real-time thread.
    fn open(&self, request: LinkRequest<'_>) -> Result<Arc<dyn LinkSupport>, String>;

    /// Likewise for `{pva: settings}`. The request has no name and no modifiers.
    fn open_pva(&self, _settings: &Json, _request: LinkRequest<'_>) -> Result<Arc<dyn LinkSupport>, String> {
        Err(NO_PVA.into())
    }
}

pub(super) const NO_PVA: &str = "the link type `pva` is not supported by this program";

/// A link to be opened.
#[derive(Clone, Copy)]
pub struct LinkRequest<'a> {
    /// The database. Its records may not be initialised yet.
    pub db: &'static Database,
    /// The record that has the link.
    pub record: &'static Record,
    /// The link's field.
    pub field: &'static FieldInfo,
    /// Which way it leads.
    pub direction: Direction,
    /// The name of the process variable.
    pub name: &'a str,
    /// Its processing modifier.
    pub process: Process,
    /// Its alarm modifier, which the database applies to what [`LinkSupport::read`] returns.
    pub severity: Maximize,
}

/// Takes a link's elements, and the precision with which a real among them becomes text.
pub type TakeValues<'a> = dyn FnMut(Values<'_>, u16) -> Result<(), ConvertError> + 'a;

/// A link cannot be read or written now. Its record goes LINK/INVALID.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LinkFault;

/// One open link. Methods that take a [`Cycle`] run on real-time threads, and must not allocate or wait.
pub trait LinkSupport: Send + Sync {
    /// Hands the cached value to `take`, which will convert it to `wanted`, and returns its alarm and time.
    fn read(&self, cycle: &mut Cycle, wanted: FieldType, take: &mut TakeValues<'_>) -> Result<Stamp, LinkFault>;

    /// Queues a put. With `completes`, returns whether it will call [`Database::complete`] when the put is done.
    fn write(&self, cycle: &mut Cycle, values: Values<'_>, completes: bool) -> Result<bool, LinkFault>;

    /// Whether the latest put that will call [`Database::complete`] has yet to end. A record that waits for several
    /// links asks each. Must not allocate or wait.
    fn is_putting(&self) -> bool {
        false
    }

    /// Whether that put has ended without the target's acknowledgement. Must not allocate or wait.
    #[doc(hidden)]
    fn has_put_failed(&self) -> bool {
        false
    }

    /// Queues a request to process the target.
    fn forward(&self, _cycle: &mut Cycle) {}

    /// Whether the target can be reached.
    fn is_connected(&self) -> bool {
        true
    }

    /// The target's type and its most elements, once they are known.
    fn shape(&self) -> Option<(FieldType, usize)>;

    /// The time stamp of the cached value.
    fn time(&self) -> Option<TimeStamp> {
        None
    }

    /// The user tag that goes with that time stamp, if the link carries one.
    #[doc(hidden)]
    fn tag(&self) -> Option<u64> {
        None
    }

    /// The target's units, precision and limits.
    fn metadata(&self) -> Option<Metadata> {
        None
    }

    /// The records that it touches while processing, which join the lock set of the record that has the link.
    fn records(&self) -> Vec<&'static Record> {
        Vec::new()
    }

    /// Hears that its record now has the link, and so will see whatever it does from here on. Must not wait.
    fn installed(self: Arc<Self>) {}

    /// Hears that the link has been replaced.
    fn close(&self) {}
}

impl From<ConvertError> for LinkFault {
    fn from(_: ConvertError) -> Self {
        Self
    }
}
