//! The process database: records, links, scanning, alarms and monitors.
//!
//! A [`Builder`] reads files and makes a [`Database`], which lasts as long as the process. Every field is an atomic
//! cell, so anyone may *read* through a [`Channel`] at any time. *Changing* a record takes its lock set, which a
//! [`Cycle`] stands for. `docs/architecture.md` tells the whole story.

#[macro_use]
mod store;

pub mod breakpoints;
mod channel;
mod convert;
mod database;
mod declare;
mod device;
pub mod flight;
mod kind;
mod link;
mod load;
mod lock_sets;
pub mod log;
pub mod menus;
mod metadata;
mod monitor;
mod parts;
mod process;
mod puts;
mod radix;
mod record;
pub mod records;
pub mod routines;
mod scan;
pub mod states;
mod time;
mod together;
mod value;

pub use channel::{Channel, Stamp};
#[doc(hidden)]
pub use convert::SIGNIFICANT_DIGITS;
pub use convert::{ConvertError, convert};
pub use database::{Database, RunState};
pub use device::{Device, DeviceSupport, Failed, Transfer};
#[doc(hidden)]
pub use device::{SafeWrite, Written};
pub use kind::{Cells, Declared, Direction, FieldInfo, Flags, InitError, Kind, RecordType, Shape, States};
pub use link::{Link, LinkFault, LinkProvider, LinkRequest, LinkSupport, MAX_LINK_TEXT, TakeValues};
#[doc(hidden)]
pub use load::Journal;
pub use load::{Builder, Lack};
pub use metadata::{Describer, Metadata, Range};
pub use monitor::{Event, Events, Listener, TapId};
#[doc(hidden)]
pub use process::{Controller, Delivery, Output, SafePlanner, Snapshot};
pub use process::{Cycle, Ending, MAX_NESTING, Path, PutError, SafeOutput, Started};
#[doc(hidden)]
pub use puts::{CANCELLED, Order as PutOrder, Sender as PutSender};
pub use puts::{Progress, Put, PutData};
#[doc(hidden)]
pub use radix::set_decimal_only;
pub use record::Record;
pub use rtioc_syntax::link::{Address, LinkText};
pub use scan::{InterruptSource, Priorities, ScanReport, Scanner, Stepper, ThreadStats};
pub use store::{Access, Array, Atom, Cell, Field, Rare, Repeated, Samples, Stored, Text, TextStore};
pub use time::TimeStamp;
pub use together::read_together;
pub use value::{Element, OwnedValues, ShortText, Values, ValuesMut};

pub use menus::{FieldType, Priority, Severity, Status};
