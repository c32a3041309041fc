//! From files to a [`Database`].

mod catalogue;
mod definitions;
mod initialise;
mod journal;
mod statements;
mod survey;
mod warnings;

use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use rtioc_syntax::db::{self, Options, Place, Places};
use rtioc_syntax::link::LinkText;
use rtioc_syntax::macros::Macros;
use rtioc_syntax::number::{self, Radix};
use rtioc_syntax::{Diagnostic, Source};

pub(crate) use catalogue::Catalogue;
pub(crate) use definitions::Menus;
pub use journal::Journal;
pub use survey::Lack;

use crate::breakpoints::{Table, thermocouples};
use crate::device::{Device, DeviceSupport};
use crate::kind::{Declared, FieldInfo, Flags, Kind, RecordType, Shape};
use crate::link::LinkProvider;
use crate::record::Record;
use crate::store::{Access, Cell, RecentTexts};

/// Gathers record types, device support, definitions and records, until [`build`](Self::build).
pub struct Builder {
    loaded: Loaded,
    places: Places,
}

/// All but the places, which the reader borrows apart.
#[derive(Default)]
struct Loaded {
    catalogue: Catalogue,
    menus: Menus,
    tables: HashMap<String, Arc<Table>>,
    /// By record type and DTYP index.
    devices: HashMap<(&'static str, u16), Support>,
    link_provider: Option<Arc<dyn LinkProvider>>,
    /// Where each record was first named, by id.
    declared_at: Vec<Place>,
    /// The links, and the other fields that iocInit may find fault with: record, field and place.
    set_at: Vec<(&'static Record, u16, Place)>,
    /// The record whose body is being read. The body of one that is deleted, or whose type is lacking, has none.
    current: Option<&'static Record>,
    warnings: warnings::Warnings,
    ignores_devices: bool,
    survey: Option<survey::Survey>,
    records_once_only: bool,
    recent_texts: RecentTexts,
    /// By record type.
    checked_expressions: HashMap<&'static str, HashSet<Vec<u8>>>,
    replaced_menus: Vec<&'static str>,
}

/// What stands behind a DTYP choice.
enum Support {
    Binds(Box<Bind>),
    /// With this reason.
    Refuses(String),
}

type Bind = dyn Fn(&'static Record, LinkText<'_>) -> Result<Box<dyn Device>, String> + Send + Sync;

impl Builder {
    /// A builder that knows the built-in record types and menus.
    pub fn new() -> Self {
        let mut builder = Self { loaded: Loaded::default(), places: Places::default() };
        builder.loaded.tables.extend(thermocouples().map(|(name, table)| (name.into(), Arc::new(table))));
        crate::records::built_in().into_iter().for_each(|kind| builder.add_kind(kind));
        builder
    }

    /// Adds a record type.
    pub fn add_record_type<R: RecordType + Declared>(&mut self) {
        self.add_kind(Kind::of::<R>());
    }

    /// Adds a DTYP choice to the record type `R`.
    pub fn add_device<R: RecordType + Declared>(&mut self, name: &str, support: impl DeviceSupport<R>) {
        let bind = move |record: &'static Record, address: LinkText<'_>| {
            support.bind(record, record.fields().ok_or("two record types have the same name")?, address)
        };
        let index = self.loaded.menus.add_device(R::NAME, name);
        self.loaded.devices.insert((R::NAME, index), Support::Binds(Box::new(bind)));
    }

    /// Adds a DTYP choice that no record can start with, so that the refusal says why.
    pub fn refuse_device<R: RecordType + Declared>(&mut self, name: &str, why: String) {
        let key = (R::NAME, self.loaded.menus.add_device(R::NAME, name));
        self.loaded.devices.insert(key, Support::Refuses(why));
    }

    /// Sets what opens links to other IOCs. Without one, they stay disconnected.
    pub fn set_link_provider(&mut self, provider: Arc<dyn LinkProvider>) {
        self.loaded.link_provider = Some(provider);
    }

    /// Accepts any DTYP and routine, and binds no device, for checking files away from their hardware.
    pub fn ignore_devices(&mut self) {
        self.loaded.ignores_devices = true;
    }

    /// Sets whether later files may name a record again, other than with the type `*`.
    pub fn set_records_once_only(&mut self, once_only: bool) {
        self.loaded.records_once_only = once_only;
    }

    /// Reads a `.db` or `.dbd` file. The errors are all that it has; its sound statements stay loaded.
    pub fn load(&mut self, file: &str, include_path: Option<&str>, macros: &Macros) -> Result<(), Vec<Diagnostic>> {
        db::read_file(file, Options { macros, include_path }, &mut self.loaded, &mut self.places)
    }

    /// Likewise, for text that is in memory.
    pub fn load_text(&mut self, name: &str, text: &str, macros: &Macros) -> Result<(), Vec<Diagnostic>> {
        db::read_source(
            &Source::new(name, text),
            Options { macros, include_path: None },
            &mut self.loaded,
            &mut self.places,
        )
    }

    /// What the loads since the last call have taken, but may not have been meant so.
    #[doc(hidden)]
    pub fn take_warnings(&mut self) -> Vec<Diagnostic> {
        self.loaded.warnings.take().map(|(place, warning)| self.places.locate(place, warning)).collect()
    }

    /// Gives a loaded record another name.
    pub fn add_alias(&mut self, record: &str, alias: &str) -> Result<(), String> {
        db::Sink::alias(&mut self.loaded, Some(record), alias).map_err(|refusal| refusal.message)
    }

    /// The loaded record that has this name or alias.
    pub fn record(&self, name: &str) -> Option<&'static Record> {
        self.loaded.catalogue.find(name)
    }

    /// Sets a field of a loaded record as a file would. One that has no size until iocInit is left alone.
    pub fn set_field(&mut self, record: &'static Record, name: &str, value: &[u8]) -> Result<(), String> {
        let kind = record.kind();
        let field = kind.find(name).map(|index| kind.field(index));
        if field.is_some_and(|field| field.shape == Shape::Array || field.has(Flags::SIZED)) {
            return Ok(());
        }
        // A link may have given it a number that is none of its choices, which a file cannot.
        if let (Some(index), Ok(number)) = (
            kind.find(name).filter(|&index| kind.field(index).has(Flags::RAW)),
            number::parse_u64(value, Radix::Decimal),
        ) && let (Cell::Number(atom), Ok(number)) = (record.cell(index, Access::Keep), u16::try_from(number))
        {
            atom.set_bits(number.into());
            return Ok(());
        }
        self.loaded.current = Some(record);
        let place = self.loaded.declared_at[record.id() as usize];
        let outcome = db::Sink::field(&mut self.loaded, name, value, place);
        self.loaded.current = None;
        outcome.map_err(|refusal| refusal.message)?;
        field.inspect(|field| record.body.on_restore(field));
        Ok(())
    }

    /// The record types, in Base's order.
    pub fn kinds(&self) -> &[&'static Kind] {
        self.loaded.catalogue.kinds()
    }

    /// The records loaded so far, in Base's order.
    pub fn records(&self) -> Vec<&'static Record> {
        self.loaded.catalogue.in_order()
    }

    /// The choices of a menu, or the DTYP choices of a record type.
    pub fn choices(&self, menu_or_record_type: &str) -> &[String] {
        self.loaded.menus.named(menu_or_record_type)
    }

    /// The names of the periodic threads that the present `menuScan` will have.
    pub fn thread_names(&self) -> Vec<String> {
        let periods = crate::scan::parse_periods(self.choices("menuScan"));
        periods.map(|(_, stats)| stats.into_iter().map(|stats| stats.name).collect()).unwrap_or_default()
    }

    fn add_kind(&mut self, kind: Kind) {
        kind.soft_devices.iter().for_each(|name| _ = self.loaded.menus.add_device(kind.name, name));
        self.loaded.catalogue.add_kind(Box::leak(Box::new(kind)));
    }
}

impl Record {
    /// Judges a saved text for one of its `expression` fields, as that of a file is judged.
    #[doc(hidden)]
    pub fn check_expression(&self, text: &[u8]) -> Result<(), String> {
        self.body.check_expression(text)
    }

    /// Tells its type that a field is among those that have saved values.
    #[doc(hidden)]
    pub fn note_restore(&self, field: &FieldInfo) {
        self.body.on_restore(field);
    }
}

impl Default for Builder {
    fn default() -> Self {
        Self::new()
    }
}
