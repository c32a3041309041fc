//! What saved values have replaced, so that one with which the IOC cannot start can be taken back.

use std::collections::BTreeMap;

use rtioc_rt::poison::lock;
use rtioc_syntax::Diagnostic;

use crate::channel::Channel;
use crate::database::{Database, RunState};
use crate::kind::Shape;
use crate::link::Resolved;
use crate::process::Cycle;
use crate::record::Record;
use crate::store::{Access, Cell};

/// The database's own values of the fields that have been restored. `Origin` says where a saved value came from.
#[doc(hidden)]
pub struct Journal<Origin> {
    /// By record.
    changes: BTreeMap<u32, Vec<Change<Origin>>>,
    /// The saved values that have been taken back, each with its reason.
    pub withdrawn: Vec<(Origin, String)>,
}

struct Change<Origin> {
    record: &'static Record,
    index: u16,
    /// Whichever of the two values is not in the field.
    other: Content,
    origin: Origin,
}

#[derive(PartialEq)]
enum Content {
    Bits(u64),
    Text(Vec<u8>),
}

impl<Origin> Journal<Origin> {
    /// Notes the value of a field that is about to be restored. Arrays are not noted.
    pub fn note(&mut self, record: &'static Record, field: &str, origin: Origin) {
        let Some(index) = record.kind().find(field) else { return };
        let changes = self.changes.entry(record.id).or_default();
        if let Some(earlier) = changes.iter_mut().find(|change| change.index == index) {
            earlier.origin = origin;
        } else if let Some(other) = Content::of(record, index) {
            changes.push(Change { record, index, other, origin });
        }
    }

    /// Runs a check of a database that has no threads yet. If it fails only because of saved values, it takes those
    /// back and keeps the rest. The check is then run many times, so it must change nothing that it reads.
    pub fn satisfy<T>(
        &mut self,
        db: &'static Database,
        check: impl Fn() -> Result<T, Vec<Diagnostic>>,
    ) -> Result<T, Vec<Diagnostic>> {
        if let outcome @ Ok(_) = check() {
            return outcome;
        }
        let mut changes: Vec<_> = std::mem::take(&mut self.changes).into_values().flatten().collect();
        changes.retain(Change::differs);
        changes.iter_mut().for_each(|change| change.swap_and_connect(db));
        check()?;
        self.bring_back(db, changes, &|| check().map(drop));
        check()
    }

    /// Takes back the saved value of the field that is blamed, or else of SCAN, or else all those of the record. False
    /// if there is none. `db` is given once the links are connected.
    pub(super) fn withdraw(
        &mut self,
        db: Option<&'static Database>,
        record: &Record,
        blamed: Option<u16>,
        why: &str,
    ) -> bool {
        let Some(changes) = self.changes.get_mut(&record.id) else { return false };
        changes.retain(Change::differs);
        // A device that cannot serve `I/O Intr` blames its address.
        let is_changed = |index: &u16| changes.iter().any(|change| change.index == *index);
        let suspect = [blamed, record.kind().find("SCAN")].into_iter().flatten().find(is_changed);
        let had_any = !changes.is_empty();
        for mut change in changes.extract_if(.., |change| suspect.is_none_or(|index| index == change.index)) {
            match db {
                Some(db) => change.swap_and_connect(db),
                None => change.swap(),
            }
            self.withdrawn.push((change.origin, why.to_owned()));
        }
        had_any
    }

    /// Finds the values that fail the check by halving, as there are few among many.
    fn bring_back(
        &mut self,
        db: &'static Database,
        mut changes: Vec<Change<Origin>>,
        check: &impl Fn() -> Result<(), Vec<Diagnostic>>,
    ) {
        changes.iter_mut().for_each(|change| change.swap_and_connect(db));
        let Err(faults) = check() else {
            return changes.into_iter().for_each(|kept| self.changes.entry(kept.record.id).or_default().push(kept));
        };
        changes.iter_mut().for_each(|change| change.swap_and_connect(db));
        if changes.len() > 1 {
            let second_half = changes.split_off(changes.len() / 2);
            self.bring_back(db, changes, check);
            self.bring_back(db, second_half, check);
        } else if let Some(culprit) = changes.pop() {
            culprit.announce(db);
            self.withdrawn.push((culprit.origin, faults.first().map_or("", Diagnostic::message).to_owned()));
        }
    }
}

impl<Origin> Default for Journal<Origin> {
    fn default() -> Self {
        Self { changes: BTreeMap::new(), withdrawn: Vec::new() }
    }
}

impl<Origin> Change<Origin> {
    fn differs(&self) -> bool {
        Content::of(self.record, self.index).is_some_and(|present| present != self.other)
    }

    /// Trades the two values. The record does not hear of it, so doing it twice leaves no trace.
    fn swap(&mut self) {
        let Some(present) = Content::of(self.record, self.index) else { return };
        match (std::mem::replace(&mut self.other, present), self.record.cell(self.index, Access::Keep)) {
            (Content::Bits(bits), Cell::Number(atom)) => atom.set_bits(bits),
            (Content::Text(bytes), Cell::Text(text)) => text.set(&bytes),
            (Content::Text(bytes), Cell::Link(link)) => link.keep(self.index).text.set(&bytes),
            _ => {}
        }
    }

    fn swap_and_connect(&mut self, db: &'static Database) {
        self.swap();
        let (record, index) = (self.record, self.index);
        let Cell::Link(link) = record.cell(index, Access::Read) else { return };
        let resolved = Resolved::new(db, record, record.kind().field(index), &link.text()).unwrap_or_default();
        let mut lock_sets = lock(&db.lock_sets);
        let plan = lock_sets.plan(db.by_id, record, index, &resolved.records().collect::<Vec<_>>());
        if let Some(replaced) = lock_sets.regroup(&plan, || resolved.install(link.keep(index))) {
            replaced.close();
        }
    }

    /// Has the record follow the value that the field has now, as after a put.
    fn announce(&self, db: &'static Database) {
        let channel = Channel::new(db, self.record, self.index, false);
        if matches!(channel.field().shape, Shape::Link(_)) {
            return db.with_lock_set(self.record, Cycle::announce_link_change);
        }
        let channel = channel.characters().unwrap_or(channel);
        let own = channel.view_current(channel.field_type(), usize::MAX, |values| values.to_owned());
        // The record has started with this value, or would have.
        _ = db.restore(channel, &crate::PutData::Values(own));
    }
}

impl Cycle {
    /// Whether a put is one of a saved value, before anything has processed.
    pub(crate) fn is_restoring(&self) -> bool {
        !self.db().is_running() && self.db().state() == RunState::Built
    }
}

impl Content {
    fn of(record: &'static Record, index: u16) -> Option<Self> {
        match record.cell(index, Access::Read) {
            Cell::Number(atom) => Some(Self::Bits(atom.bits())),
            Cell::Text(text) => Some(Self::Text(text.with(<[u8]>::to_vec))),
            Cell::Link(link) => Some(Self::Text(link.text().into())),
            Cell::Array(_) | Cell::Samples(_) => None,
        }
    }
}
