//! A copy of a record's numbers and of its value.

use std::ptr;

use crate::channel::Channel;
use crate::convert::{self, convert};
use crate::menus::FieldType;
use crate::record::Record;
use crate::store::{Access, Array, Atom, Cell};
use crate::value::OwnedValues;

/// What a record held at one moment. It lets a safe value be tried out, and keeps one from being saved as a setting.
#[doc(hidden)]
pub struct Snapshot {
    record: &'static Record,
    /// By the field's index.
    numbers: Vec<u64>,
    /// VAL, if that is an array or a string.
    elements: OwnedValues,
}

impl Snapshot {
    /// Makes room for the largest value, and takes the present one.
    pub fn of(record: &'static Record) -> Self {
        let room = |array: &Array| OwnedValues::new(array.field_type(), array.capacity());
        let elements = value_array(record).map_or(OwnedValues::new(FieldType::Char, 0), room);
        let mut snapshot = Self { record, numbers: vec![0; record.kind().fields.len()], elements };
        snapshot.retake();
        snapshot
    }

    /// The record.
    pub fn record(&self) -> &'static Record {
        self.record
    }

    /// Copies the record as it stands. Never allocates or waits.
    pub fn retake(&mut self) {
        for (index, atom) in atoms(self.record) {
            self.numbers[index] = atom.bits();
        }
        if let Some(array) = value_array(self.record) {
            _ = array.with(|values| convert(values, self.elements.resized(values.len()), 0));
        }
    }

    /// What it has of a field: a number in the field's own type, or all the elements or characters of VAL.
    pub fn values(&self, channel: Channel) -> Option<OwnedValues> {
        match channel.cell() {
            _ if !ptr::eq(channel.record, self.record) => None,
            Cell::Number(_) => {
                let bits = self.numbers[usize::from(channel.index)];
                Some(convert::with_bits(bits, channel.field_type(), |values| values.to_owned()))
            }
            Cell::Array(_) if channel.field().is_value() => Some(self.elements.clone()),
            _ => None,
        }
    }

    /// Puts it all back. For the owner of the lock set.
    pub(super) fn restore(&self) {
        // A field that has not changed may be a default that all records share.
        for (index, atom) in atoms(self.record).filter(|(index, atom)| atom.bits() != self.numbers[*index]) {
            atom.set_bits(self.numbers[index]);
        }
        if let Some(array) = value_array(self.record) {
            _ = array.assign(self.elements.as_values(), 0);
        }
        self.record.namsg.point_at(None);
        self.record.publish_changes();
    }
}

pub(super) fn value_array(record: &'static Record) -> Option<&'static Array> {
    if let Cell::Array(array) = record.cell(record.kind().value, Access::Read) { Some(array) } else { None }
}

/// The cell of a number, if the record has a field of that name.
pub(super) fn atom_named(record: &'static Record, name: &str) -> Option<Atom<'static>> {
    if let Cell::Number(atom) = record.cell(record.kind().find(name)?, Access::Keep) { Some(atom) } else { None }
}

fn atoms(record: &'static Record) -> impl Iterator<Item = (usize, Atom<'static>)> {
    let atom = move |index: usize| match record.cell(index as u16, Access::Read) {
        Cell::Number(atom) => Some((index, atom)),
        _ => None,
    };
    (crate::kind::FIRST_COMMON..record.kind().fields.len()).filter_map(atom)
}
