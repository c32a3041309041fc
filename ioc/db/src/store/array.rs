//! The cell for arrays, and for strings that are published with their record's alarm and time.

use std::sync::Mutex;

use rtioc_rt::atomic_ref::AtomicRef;
use rtioc_rt::poison::lock;
use rtioc_rt::triple_buffer::{AllHeld, TripleBuffer};

use super::{Cell, Field, HOT};
use crate::convert::{ConvertError, convert};
use crate::menus::FieldType;
use crate::value::{OwnedValues, Values, ValuesMut, until_nul};

/// Elements of one type, up to a capacity that is fixed at start-up. After that, nothing here allocates.
#[derive(Default)]
#[repr(transparent)]
pub struct Array(AtomicRef<Store>);

struct Store {
    field_type: FieldType,
    capacity: usize,
    is_value: bool,
    has_fixed_length: Field<bool>,
    buffers: TripleBuffer<OwnedValues>,
    /// Readers without the lock set take turns, so that they hold one buffer between them.
    outsiders: Mutex<()>,
}

impl Array {
    /// Makes the buffers, with no element in use. A record's value is shown when the record publishes, and any other
    /// array as soon as it is written. [`Cycle::allocate`](crate::Cycle::allocate) checks the size first.
    pub(crate) fn allocate(&self, field_type: FieldType, capacity: usize, is_value: bool) {
        let buffers = TripleBuffer::new(|| {
            let mut buffer = OwnedValues::new(field_type, capacity);
            buffer.resized(0);
            buffer
        });
        self.0.set(Some(HOT.keep(Store {
            field_type,
            capacity,
            is_value,
            has_fixed_length: Field::default(),
            buffers,
            outsiders: Mutex::default(),
        })));
    }

    /// The elements' type.
    pub fn field_type(&self) -> FieldType {
        self.0.get().map_or(FieldType::Char, |store| store.field_type)
    }

    /// The most elements that fit.
    pub fn capacity(&self) -> usize {
        self.0.get().map_or(0, |store| store.capacity)
    }

    /// The elements in use. For the owner of the lock set.
    pub fn count(&self) -> usize {
        self.with(|values| values.len())
    }

    /// Lends the elements as last written. For the owner of the lock set.
    pub fn with<R>(&self, use_it: impl FnOnce(Values<'_>) -> R) -> R {
        let held = self.0.get().and_then(|store| store.buffers.current());
        use_it(held.as_ref().map_or(Values::Char(&[]), |held| held.as_values()))
    }

    /// Lends a string's bytes, without its last zero.
    pub fn with_text<R>(&self, use_it: impl FnOnce(&[u8]) -> R) -> R {
        self.with(|values| use_it(text_of(values)))
    }

    /// Replaces the elements with up to `count` new ones, all of which `fill` must set. If it fails, the old stay.
    pub fn write(
        &self,
        count: usize,
        fill: impl FnOnce(ValuesMut<'_>) -> Result<(), ConvertError>,
    ) -> Result<(), ConvertError> {
        self.rewrite(|buffer, capacity| fill(buffer.resized(count.min(capacity))))
    }

    /// Like [`write`](Self::write), where `fill` gets the capacity and sets the length itself, within it.
    pub fn rewrite(
        &self,
        fill: impl FnOnce(&mut OwnedValues, usize) -> Result<(), ConvertError>,
    ) -> Result<(), ConvertError> {
        let store = self.0.get().ok_or(ConvertError::Empty)?;
        store.buffers.write(|buffer| fill(buffer, store.capacity))?;
        if !store.is_value {
            store.buffers.show();
        }
        Ok(())
    }

    /// Replaces the elements with as many of `values` as fit.
    pub fn assign(&self, values: Values<'_>, precision: u16) -> Result<(), ConvertError> {
        if !self.0.get().is_some_and(|store| store.has_fixed_length.get()) {
            return self.write(values.len(), |room| convert(values, room, precision));
        }
        self.with(|old| {
            self.write(old.len(), |mut room| {
                convert(old, room.tail(0), 0).and_then(|()| convert(values, room, precision))
            })
        })
    }

    /// Puts every element in use for good: assigning fewer then leaves the rest as they are.
    pub(crate) fn fix_length(&self) {
        let _nothing_can_fail = self.write(self.capacity(), |_| Ok(()));
        self.0.get().inspect(|store| store.has_fixed_length.set(true));
    }

    /// Replaces a string with as much of `bytes` as fits before its last zero.
    pub fn set_text(&self, bytes: &[u8]) {
        let _only_before_allocation = self.write(until_nul(bytes).len() + 1, |room| {
            if let ValuesMut::Char([text @ .., last]) = room {
                text.copy_from_slice(bytemuck::cast_slice(&bytes[..text.len()]));
                *last = 0;
            }
            Ok(())
        });
    }

    /// Forgets the type.
    pub fn cell(&self) -> Cell<'_> {
        Cell::Array(self)
    }

    /// Shows the elements, and returns the word that stands for them in a published unit.
    #[inline]
    pub fn publish(&self) -> u64 {
        self.0.get().map_or(0, |store| store.buffers.show())
    }

    /// Lends the elements on show. For a record's value they are those of the unit that `published` reads.
    pub(crate) fn with_shown<U, R>(
        &self,
        published: impl Fn() -> (u64, U),
        use_it: impl FnOnce(Values<'_>, U) -> R,
    ) -> R {
        let Some(store) = self.0.get() else { return use_it(Values::Char(&[]), published().1) };
        let _turn = lock(&store.outsiders);
        loop {
            let (ticket, unit) = published();
            if let Some(held) = if store.is_value { store.buffers.hold(ticket) } else { Some(store.buffers.shown()) } {
                return use_it(held.as_values(), unit);
            }
        }
    }
}

/// The string that an array of characters holds.
pub(crate) fn text_of(values: Values<'_>) -> &[u8] {
    match values {
        Values::Char(characters) => until_nul(bytemuck::cast_slice(characters)),
        Values::UChar(characters) => until_nul(characters),
        _ => &[],
    }
}

/// Happens only when an array is copied onto itself while a client reads it.
impl From<AllHeld> for ConvertError {
    fn from(_: AllHeld) -> Self {
        Self::Empty
    }
}
