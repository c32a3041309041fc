//! Link fields. A link is resolved when it is set, so that processing follows pointers and never looks up a name.

mod constant;
mod json;
mod resolve;
mod support;

use std::io::Write;
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, PoisonError, RwLock};

use rtioc_rt::atomic_ref::AtomicRef;
use rtioc_syntax::link::{self, LinkText, Maximize, Process};

pub(crate) use resolve::Resolved;
pub use support::{LinkFault, LinkProvider, LinkRequest, LinkSupport, TakeValues};

use crate::channel::Channel;
use crate::database::Database;
use crate::kind::{Direction, FieldInfo};
use crate::menus::{LinkState, Severity, Status};
use crate::record::Record;
use crate::store::{Cell, Field, HOT, Text};

/// The size of a link's text at run time, with its last zero.
pub const MAX_LINK_TEXT: usize = 1024;

/// A link field. An empty one is a null pointer.
#[derive(Default)]
#[repr(transparent)]
pub struct Link(AtomicRef<Wire>);

/// A link that has, or once had, some text. It is changed in place, by the owner of the lock set.
#[derive(Default)]
#[repr(C)]
pub(crate) struct Wire {
    /// The record of a database link.
    pub target: AtomicRef<Record>,
    /// The target field's cell, if it is a double: the common case, read without asking the target's type.
    pub double: AtomicRef<AtomicU64>,
    /// The target field's index.
    pub field: Field<u16>,
    /// This link's own index in its record.
    pub own: Field<u16>,
    options: Field<u8>,
    pub text: Text,
    /// Written only by the owner of the lock set, so processing never waits to read it.
    support: AtomicRef<RwLock<Option<Arc<dyn LinkSupport>>>>,
}

bitflags::bitflags! {
    #[derive(Clone, Copy, Default)]
    pub(crate) struct Options: u8 {
        const PROCESS_PASSIVE = 1;
        const PASS_SEVERITY = 1 << 1;
        const ONLY_IF_INVALID = 1 << 2;
        const PASS_STATUS = 1 << 3;
        const AS_CHARACTERS = 1 << 4;
        /// A TSEL link that names a TIME field.
        const TIME_STAMP = 1 << 5;
        /// Neither a constant nor a database link. Without link support, it is disconnected.
        const SUPPORTED = 1 << 6;
    }
}

impl Link {
    /// Whether it is empty, a constant or a hardware address, so that reading it does nothing.
    #[inline]
    pub fn is_constant(&self) -> bool {
        self.live().is_none()
    }

    /// The record that a database link leads to.
    #[inline]
    pub fn target(&self) -> Option<&'static Record> {
        self.0.get()?.target.get()
    }

    /// The field that a database link leads to.
    pub fn channel(&self, db: &'static Database) -> Option<Channel> {
        self.0.get()?.channel(db)
    }

    /// What it leads to.
    pub fn state(&self) -> LinkState {
        match (self.live(), self.target()) {
            (None, _) => LinkState::Constant,
            (_, Some(_)) => LinkState::Local,
            _ if self.with_support(|support| support.is_connected()) == Some(true) => LinkState::Connected,
            _ => LinkState::Disconnected,
        }
    }

    /// Whether it leads to a record of this IOC that is INVALID, whatever its modifiers pass on.
    ///
    /// A record that has been given a value but has never processed still shows its first alarm. That does not count.
    pub fn leads_to_invalid(&self) -> bool {
        self.target().is_some_and(|target| {
            target.sevr.get() == Severity::Invalid && (target.stat.get() != Status::Udf || target.udf.get())
        })
    }

    /// Its text as it was written.
    pub fn text(&self) -> String {
        self.0.get().map(|wire| wire.text.to_lossy_string()).unwrap_or_default()
    }

    /// Lends its link support, if it has any.
    pub fn with_support<R>(&self, use_it: impl FnOnce(&dyn LinkSupport) -> R) -> Option<R> {
        self.0.get()?.with_support(use_it)
    }

    /// Forgets the type.
    pub fn cell(&self) -> Cell<'_> {
        Cell::Link(self)
    }

    /// A link that belongs to no record, and that writes `target` without processing it. Its failure is field `own`'s.
    pub(crate) fn storing_into(target: Channel, own: u16) -> Self {
        let link = Self::default();
        let wire = link.keep(own);
        wire.target.set(Some(target.record));
        wire.field.set(target.index);
        wire.options.set(if target.as_characters { Options::AS_CHARACTERS.bits() } else { 0 });
        link
    }

    /// Whether this is its text as it was written. Does not allocate.
    pub(crate) fn has_text(&self, text: &str) -> bool {
        self.0.get().map_or(text.is_empty(), |wire| wire.text.with(|own| own == text.as_bytes()))
    }

    pub(crate) fn exists(&self) -> bool {
        self.0.get().is_some()
    }

    /// The wire, unless the link is constant.
    #[inline]
    pub(crate) fn live(&self) -> Option<&'static Wire> {
        self.0.get().filter(|wire| wire.target.get().is_some() || wire.options().contains(Options::SUPPORTED))
    }

    /// The wire, made if the link was always empty. `own` is the link's index in its record.
    pub(crate) fn keep(&self, own: u16) -> &'static Wire {
        self.0.get_or_set(|| HOT.keep(Wire { own: Field::new(own), ..Wire::default() }))
    }

    /// Lends the text as Base prints it, with every modifier spelled out. Does not allocate.
    pub(crate) fn with_normal_text<R>(&self, owner: &Record, field: &FieldInfo, use_it: impl FnOnce(&[u8]) -> R) -> R {
        let Some(wire) = self.0.get() else { return use_it(&[]) };
        let mut buffer = [0; MAX_LINK_TEXT - 1];
        let mut rest = &mut buffer[..];
        let direction = resolve::direction_of(field);
        let waits_for_source = resolve::waits_for_source(owner, field);
        let _cut_short =
            wire.text.with(|bytes| match str::from_utf8(bytes).ok().and_then(|text| link::parse(text).ok()) {
                Some(LinkText::Pv(pv)) => match (direction, resolve::modifiers(pv, direction)) {
                    (Direction::Forward, (Process::Ca, _)) => write!(rest, "{} CA", pv.name),
                    (Direction::Forward, _) => write!(rest, "{}", pv.name),
                    (_, (_, severity)) if waits_for_source => write!(rest, "{} {severity}", pv.name),
                    (_, (process, severity)) => write!(rest, "{} {process} {severity}", pv.name),
                },
                Some(LinkText::Hardware(address)) => write!(rest, "{address}"),
                _ => rest.write_all(bytes.trim_ascii()),
            });
        let len = MAX_LINK_TEXT - 1 - rest.len();
        use_it(&buffer[..len])
    }
}

impl Wire {
    #[inline]
    pub fn options(&self) -> Options {
        Options::from_bits_retain(self.options.get())
    }

    pub fn channel(&self, db: &'static Database) -> Option<Channel> {
        let (target, field) = (self.target.get()?, self.field.get());
        // A reader without the lock set may see parts of two links.
        let exists = usize::from(field) < target.kind().fields.len();
        exists.then(|| Channel::new(db, target, field, self.options().contains(Options::AS_CHARACTERS)))
    }

    pub fn with_support<R>(&self, use_it: impl FnOnce(&dyn LinkSupport) -> R) -> Option<R> {
        self.support.get()?.read().unwrap_or_else(PoisonError::into_inner).as_deref().map(use_it)
    }
}

impl From<Maximize> for Options {
    fn from(severity: Maximize) -> Self {
        match severity {
            Maximize::Nms => Self::empty(),
            Maximize::Ms => Self::PASS_SEVERITY,
            Maximize::Msi => Self::PASS_SEVERITY | Self::ONLY_IF_INVALID,
            Maximize::Mss => Self::PASS_SEVERITY | Self::PASS_STATUS,
        }
    }
}
