//! From a link's text to what it leads to.

use std::sync::{Arc, PoisonError, RwLock};

use rtioc_syntax::json;
use rtioc_syntax::link::{self, LinkText, Maximize, Process, PvLink};

use super::{LinkRequest, LinkSupport, Options, Wire};
use crate::channel::Channel;
use crate::database::Database;
use crate::device::Route;
use crate::kind::{Direction, FieldInfo, Flags, Shape};
use crate::menus::FieldType;
use crate::record::Record;
use crate::store::{Access, Atom, COLD, Cell};

/// A link that is ready to be installed.
#[derive(Default)]
pub(crate) struct Resolved {
    target: Option<Channel>,
    support: Option<Arc<dyn LinkSupport>>,
    options: Options,
}

impl Resolved {
    /// Resolves `text` for the link `field` of `record`, and makes whatever its target needs to be written.
    pub fn new(
        db: &'static Database,
        record: &'static Record,
        field: &'static FieldInfo,
        text: &str,
    ) -> Result<Self, String> {
        if field.has(Flags::ADDRESS) && record.route.get() == Route::Device {
            return Ok(Self::default());
        }
        match link::parse(text).map_err(|error| error.to_string())? {
            LinkText::Empty | LinkText::Constant(_) => Ok(Self::default()),
            LinkText::Hardware(_) if field.has(Flags::ADDRESS) => {
                Err("this is a hardware address, but DTYP names no hardware's device support".into())
            }
            LinkText::Hardware(_) => Err(format!("{} cannot hold a hardware address", field.name)),
            LinkText::Json(text) => {
                let (direction, (process, severity)) = (direction_of(field), Default::default());
                let request = LinkRequest { db, record, field, direction, name: "", process, severity };
                let support = super::json::open(&json::parse(text).map_err(|error| error.to_string())?, request)?;
                let options = if support.is_some() { Options::SUPPORTED } else { Options::empty() };
                Ok(Self { target: None, support, options })
            }
            LinkText::Pv(pv) => Self::process_variable(db, record, field, pv),
        }
    }

    /// The records that must share a lock set with the link's own.
    pub fn records(&self) -> impl Iterator<Item = &'static Record> {
        self.target
            .map(|target| target.record)
            .into_iter()
            .chain(self.support.iter().flat_map(|support| support.records()))
    }

    /// Makes the wire lead there. Returns the link support that it had, to be closed outside the lock set.
    pub fn install(self, wire: &Wire) -> Option<Arc<dyn LinkSupport>> {
        let double = self.target.filter(|target| target.field().shape == Shape::Number(FieldType::Double));
        wire.double.set(double.and_then(|target| match target.cell() {
            Cell::Number(Atom::U64(bits)) => Some(bits),
            _ => None,
        }));
        wire.field.set(self.target.map_or(0, |target| target.index));
        wire.target.set(self.target.map(|target| target.record));
        wire.options.set(self.options.bits());
        let slot = if self.support.is_some() {
            wire.support.get_or_set(|| COLD.keep(RwLock::default()))
        } else {
            wire.support.get()?
        };
        let replaced =
            std::mem::replace(&mut *slot.write().unwrap_or_else(PoisonError::into_inner), self.support.clone());
        self.support.into_iter().for_each(LinkSupport::installed);
        replaced
    }

    fn process_variable(
        db: &'static Database,
        record: &'static Record,
        field: &'static FieldInfo,
        pv: PvLink<'_>,
    ) -> Result<Self, String> {
        let direction = direction_of(field);
        let (process, severity) = modifiers(pv, direction);
        let time_source = pv.name.strip_suffix(".TIME").filter(|_| field.name == "TSEL");
        let name = time_source.unwrap_or(pv.name);
        let target = matches!(process, Process::Npp | Process::Pp).then(|| db.channel(name)).flatten();

        let mut options = Options::from(severity);
        options.set(Options::TIME_STAMP, time_source.is_some());
        options.set(Options::PROCESS_PASSIVE, process == Process::Pp && !waits_for_source(record, field));
        let Some(target) = target else {
            let request = LinkRequest { db, record, field, direction, name, process, severity };
            let support = db.link_provider.as_ref().map(|provider| provider.open(request)).transpose()?;
            return Ok(Self { target: None, support, options: options | Options::SUPPORTED });
        };
        options.set(Options::AS_CHARACTERS, target.as_characters);
        match direction {
            Direction::In => _ = target.record.cell(target.index, Access::Keep),
            Direction::Out => target.prepare_for_writing(),
            Direction::Forward => {}
        }
        Ok(Self { target: Some(target), support: None, options })
    }
}

pub(super) fn direction_of(field: &FieldInfo) -> Direction {
    if let Shape::Link(direction) = field.shape { direction } else { Direction::In }
}

/// Whether the link is an Async Soft Channel's input, whose source is processed to its end before it is read.
pub(super) fn waits_for_source(record: &Record, field: &FieldInfo) -> bool {
    direction_of(field) == Direction::In && field.has(Flags::ADDRESS) && record.route.get() == Route::AsyncSoft
}

/// The modifiers that mean something in this direction.
pub(super) fn modifiers(pv: PvLink<'_>, direction: Direction) -> (Process, Maximize) {
    match (direction, pv.process) {
        (Direction::Forward, Process::Ca) => (Process::Ca, Maximize::Nms),
        (Direction::Forward, _) => (Process::Npp, Maximize::Nms),
        (Direction::Out, Process::Cp | Process::Cpp) => (Process::Npp, pv.severity),
        _ => (pv.process, pv.severity),
    }
}
