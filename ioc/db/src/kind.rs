//! Record types: what they declare, and what they do.

use std::any::Any;
use std::task::Poll;

use foldhash::HashMap;
use rtioc_syntax::calc::Program;

use crate::device::Transfer;
use crate::menus::FieldType;
use crate::metadata::Describer;
use crate::monitor::Events;
use crate::process::{Controller, Cycle, Output, PutError};
use crate::records::{Common, Simulation};
use crate::store::{Access, Cell, HOT, TextStore};
use crate::value::ShortText;

/// What a record type does. Methods that take a [`Cycle`] run with the record's lock set, perhaps on a real-time
/// thread, and except for [`init`](Self::init) must not allocate or wait. The others may run at any time.
pub trait RecordType: Cells + Any + Send + Sync {
    /// Judges the text that a file gives an `expression` field, by the text alone. The default language is calc's.
    fn check_expression(&self, text: &[u8]) -> Result<(), String> {
        Program::new(text).map(drop).map_err(|error| error.to_string())
    }

    /// Hears that a field has a saved value: from [`Builder::set_field`](crate::Builder::set_field), or just before
    /// autosave's pass 1. Where two fields say the same thing, the saved one must then count for more than the file's.
    fn on_restore(&self, _field: &FieldInfo) {}

    /// Prepares the record during iocInit, after links are resolved and its device is bound.
    fn init(&self, cycle: &mut Cycle) -> Result<(), InitError>;

    /// Does the record's work, up to and including its monitors. The caller follows the forward link.
    ///
    /// `Pending` leaves the record active; this is called again, with [`Cycle::is_resumed`], once it is completed.
    fn process(&self, cycle: &mut Cycle) -> Poll<()>;

    /// Takes on a value that its device has read outside a processing, and publishes and posts it. `reading` says which
    /// field holds it, or is `None` if there is only an alarm. Nothing is written, and no link is followed.
    fn refresh(&self, _reading: Option<Transfer>, cycle: &mut Cycle) {
        let events = cycle.publish(self);
        cycle.post_value(events | Events::CHANGE);
    }

    /// Gives the units, precision and limits of one field.
    fn describe(&self, _describer: &mut Describer) {}

    /// Hears that a `special` field was written. An error goes to the writer, but the field keeps its new value.
    fn changed(&self, _field: &FieldInfo, _cycle: &mut Cycle) -> Result<(), PutError> {
        Ok(())
    }

    /// Allocates whatever [`changed`](Self::changed) will need for a `special` field.
    fn prepare(&self, _field: &FieldInfo) {}

    /// Whether a processing that is under way can ever end. If not, a put-callback does not wait for it.
    fn can_finish(&self) -> bool {
        true
    }

    /// Hears that every record is initialised, and later whenever a link connects or disconnects. It may allocate.
    fn links_changed(&self, _cycle: &mut Cycle) {}

    /// Hears that the timer of [`Cycle::start_timer`] has run out, and says whether to process the record.
    fn on_timer(&self, _cycle: &mut Cycle) -> bool {
        false
    }

    /// Hears of `count` calls of [`Database::complete`](crate::Database::complete), before the record is resumed.
    fn on_completions(&self, _count: u8, _cycle: &mut Cycle) {}

    /// Hears that the record is moving to the scan list that its fields name, and says whether it serves `I/O Intr`
    /// by itself. The caller has no lock set, and is not real-time.
    fn follow_scan(&self, _db: &'static crate::Database, _record: &'static crate::Record) -> bool {
        false
    }

    /// How a safe value goes out without a processing. A type without this is processed with the value.
    #[doc(hidden)]
    fn as_output(&self) -> Option<&dyn Output> {
        None
    }

    /// How it learns that an output which it drives is held.
    #[doc(hidden)]
    fn as_controller(&self) -> Option<&dyn Controller> {
        None
    }

    /// The names of VAL's states. Without them an ENUM is served as a plain number.
    fn states(&self) -> Option<&dyn States> {
        None
    }

    /// The record's simulation fields, if it has set any.
    fn simulation(&self) -> Option<&Simulation> {
        None
    }
}

/// The named states of a value.
pub trait States {
    /// How many there are to choose from.
    fn count(&self) -> u16;
    /// What the value `index` is called.
    fn name(&self, index: u16) -> ShortText;
    /// The state of this name.
    fn find(&self, name: &[u8]) -> Option<u16>;
}

/// A record type's declaration. The build writes it from `dbd/`.
pub trait Declared: Default {
    /// The name in database files.
    const NAME: &str;
    /// Paragraphs about the type.
    const HELP: &[&str];
    /// The DTYP choices that the type implements itself.
    const SOFT_DEVICES: &[&str];
    /// The fields, besides those that every record has.
    const FIELDS: &[FieldInfo];
}

/// Finds a record's cells. The build writes it from `dbd/`.
pub trait Cells {
    /// The cell of [`Declared::FIELDS`]`[index]`.
    fn cell(&self, index: usize, access: Access) -> Cell<'_>;
    /// The word that stands for VAL in a published unit.
    fn publish_value(&self) -> u64;
}

/// One field's declaration.
pub struct FieldInfo {
    /// Its name.
    pub name: &'static str,
    /// Its name with `*` for what varies, if it is one of a repeated part; otherwise its name.
    pub pattern: &'static str,
    /// Which item of a repeated part it belongs to.
    pub item: usize,
    /// What it holds.
    pub shape: Shape,
    /// How it behaves.
    pub flags: Flags,
    /// Its default, unless that is zero or empty.
    pub default: &'static str,
    /// A line about it.
    pub help: &'static str,
    /// The alarm message for a failure of this link.
    pub failure: &'static TextStore,
}

/// What a field holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shape {
    /// One number.
    Number(FieldType),
    /// A choice of the menu of this name.
    Menu(&'static str),
    /// A choice of the record type's device support.
    Device,
    /// A string that has this size with its last zero.
    Text(usize),
    /// A string whose size the record sets.
    LongText,
    /// A link.
    Link(Direction),
    /// An array whose type and size the record sets.
    Array,
}

/// Which way a link leads.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    /// It reads a value.
    In,
    /// It writes a value.
    Out,
    /// It processes a record.
    Forward,
}

bitflags::bitflags! {
    /// How a field behaves. `dbd/README.md` explains each.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Flags: u16 {
        /// A client's put processes a passive record.
        const PP = 1;
        /// A change posts a property event.
        const PROPERTY = 1 << 1;
        /// Only a file sets it.
        const READONLY = 1 << 2;
        /// The record type hears of changes.
        const SPECIAL = 1 << 3;
        /// Access security level 0.
        const OPERATOR = 1 << 4;
        /// It shares VAL's limits.
        const RANGED = 1 << 5;
        /// It does not share EGU.
        const UNITLESS = 1 << 6;
        /// It may hold a number outside its menu.
        const RAW = 1 << 7;
        /// It is the link that device support reads.
        const ADDRESS = 1 << 8;
        /// A file's text for it must pass [`RecordType::check_expression`].
        const EXPRESSION = 1 << 9;
        /// iocInit may find fault with it, and then names the line that set it.
        const CHECKED = 1 << 10;
        /// It is a string that has no size until iocInit.
        const SIZED = 1 << 11;
        /// It is an array for which a file may give an empty value.
        const BLANK = 1 << 12;
    }
}

/// Why a record cannot start.
#[derive(Debug)]
pub struct InitError {
    /// The field at fault.
    pub field: &'static str,
    /// The cause.
    pub message: String,
}

/// A record type, as the database knows it.
pub struct Kind {
    /// Its name in database files.
    pub name: &'static str,
    /// Paragraphs about it.
    pub help: &'static [&'static str],
    /// Its fields: NAME and RTYP, the common ones, and then its own.
    pub fields: Vec<&'static FieldInfo>,
    /// The DTYP choices that it implements itself.
    pub soft_devices: &'static [&'static str],
    pub(crate) value: u16,
    pub(crate) address: Option<u16>,
    pub(crate) has_raw_value: bool,
    pub(crate) links: Vec<u16>,
    pub(crate) create: fn() -> &'static dyn RecordType,
    by_name: HashMap<&'static str, u16>,
}

/// The fields that are not cells of a record: its name and its type's.
static IDENTITY: [FieldInfo; 2] =
    [identity("NAME", 61, "The record's name"), identity("RTYP", 40, "The record's type")];

pub(crate) const FIRST_COMMON: usize = IDENTITY.len();
pub(crate) const FIRST_OWN: usize = FIRST_COMMON + Common::FIELDS.len();

const fn identity(name: &'static str, size: usize, help: &'static str) -> FieldInfo {
    let (shape, flags) = (Shape::Text(size), Flags::READONLY);
    FieldInfo { name, pattern: name, item: 0, shape, flags, default: "", help, failure: literal!("") }
}

impl Kind {
    pub(crate) fn of<R: RecordType + Declared>() -> Self {
        // Touch the defaults of every rare part now, so that no real-time thread is the first.
        let prototype = R::default();
        (0..R::FIELDS.len()).for_each(|index| _ = prototype.cell(index, Access::Read));
        (0..Common::FIELDS.len()).for_each(|index| _ = Common::default().cell(index, Access::Read));

        let fields: Vec<_> = IDENTITY.iter().chain(Common::FIELDS).chain(R::FIELDS).collect();
        let such_that = |test: fn(&FieldInfo) -> bool| (0..).zip(&fields).filter(move |(_, f)| test(f)).map(|(i, _)| i);
        Self {
            name: R::NAME,
            help: R::HELP,
            soft_devices: R::SOFT_DEVICES,
            value: such_that(FieldInfo::is_value).next().expect("a record type has a VAL field"),
            address: such_that(|field| field.has(Flags::ADDRESS)).next(),
            has_raw_value: fields.iter().any(|field| field.name == "RVAL"),
            links: such_that(|field| matches!(field.shape, Shape::Link(_))).collect(),
            create: || HOT.keep(R::default()),
            by_name: fields.iter().map(|field| field.name).zip(0..).collect(),
            fields,
        }
    }

    /// The fields that the type adds to those of every record.
    pub fn own_fields(&self) -> &[&'static FieldInfo] {
        &self.fields[FIRST_OWN..]
    }

    /// The link that device support reads, if the type has one.
    pub fn address_field(&self) -> Option<&'static FieldInfo> {
        self.address.map(|index| self.field(index))
    }

    pub(crate) fn find(&self, name: &str) -> Option<u16> {
        self.by_name.get(name).copied()
    }

    #[inline]
    pub(crate) fn field(&self, index: u16) -> &'static FieldInfo {
        self.fields[usize::from(index)]
    }
}

impl FieldInfo {
    /// Whether the field has this flag.
    #[inline]
    pub fn has(&self, flag: Flags) -> bool {
        self.flags.contains(flag)
    }

    /// Whether this is VAL.
    #[inline]
    pub fn is_value(&self) -> bool {
        self.name == "VAL"
    }

    /// Its access security level: 0 for an operator's fields, otherwise 1.
    pub fn access_level(&self) -> u8 {
        u8::from(!self.has(Flags::OPERATOR))
    }
}

impl InitError {
    /// Blames `field`.
    pub fn new(field: &'static str, message: impl ToString) -> Self {
        Self { field, message: message.to_string() }
    }
}
