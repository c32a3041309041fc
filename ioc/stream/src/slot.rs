//! Where values wait between a message and a record.

use rtioc_syntax::Span;

/// The type of a format's value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Class {
    Signed,
    Unsigned,
    Enum,
    Real,
    Text,
}

/// One element. An unsigned integer keeps its 64 bits.
#[derive(Clone, Copy, Debug, PartialEq)]
#[allow(missing_docs)]
pub enum Value<'a> {
    Integer(i64),
    Real(f64),
    Text(&'a [u8]),
}

/// What the far side of a slot can hold.
#[derive(Default)]
pub struct Room {
    /// How many elements. With none, the format always fails.
    pub elements: usize,
    /// The longest text of one element. Longer input is cut.
    pub text_bytes: usize,
    /// Input that this refuses is a mismatch.
    pub accepts: Option<Box<Test>>,
}

type Test = dyn Fn(Value<'_>) -> bool + Send;

/// The values of one format.
pub struct Slot {
    /// Their type.
    pub class: Class,
    /// Whether they come from the device.
    pub is_input: bool,
    /// The name in `%(name)`.
    pub redirection: Option<String>,
    /// Where the format is in its file.
    pub span: Span,
    /// An input holds the values of a message that matched, for the host to take; an output holds what the host gave.
    /// A redirected input that is full but empty is the format at which a reply went wrong.
    pub is_full: bool,
    pub(crate) room: Room,
    integers: Vec<i64>,
    reals: Vec<f64>,
    text: Vec<u8>,
    text_ends: Vec<usize>,
}

impl Slot {
    /// Makes its buffers. Nothing else here allocates.
    pub fn furnish(&mut self, room: Room) {
        match self.class {
            Class::Real => self.reals.reserve_exact(room.elements),
            Class::Text => {
                self.text.reserve_exact(room.elements * (room.text_bytes + 1));
                self.text_ends.reserve_exact(room.elements);
            }
            _ => self.integers.reserve_exact(room.elements),
        }
        self.room = room;
    }

    /// Whether it can hold any value.
    pub fn has_room(&self) -> bool {
        self.room.elements > 0
    }

    /// Drops its values.
    pub fn clear(&mut self) {
        self.is_full = false;
        self.integers.clear();
        self.reals.clear();
        self.text.clear();
        self.text_ends.clear();
    }

    /// Adds an element, unless it is of another class or there is no room.
    #[must_use]
    pub fn push(&mut self, value: Value<'_>) -> bool {
        match (value, self.class) {
            _ if self.count() == self.room.elements => return false,
            (Value::Integer(value), Class::Signed | Class::Unsigned | Class::Enum) => self.integers.push(value),
            (Value::Real(value), Class::Real) => self.reals.push(value),
            (Value::Text(text), Class::Text) => {
                self.text.extend_from_slice(&text[..text.len().min(self.room.text_bytes)]);
                self.text.push(0);
                self.text_ends.push(self.text.len());
            }
            _ => return false,
        }
        true
    }

    /// Its elements, if they are integers.
    pub fn integers(&self) -> &[i64] {
        &self.integers
    }

    /// Likewise, to be changed.
    pub fn integers_mut(&mut self) -> &mut [i64] {
        &mut self.integers
    }

    /// Its elements, if they are reals.
    pub fn reals(&self) -> &[f64] {
        &self.reals
    }

    /// Its elements, if they are text.
    pub fn texts(&self) -> impl Iterator<Item = &[u8]> {
        [0].iter().chain(&self.text_ends).zip(&self.text_ends).map(|(&start, &end)| &self.text[start..end - 1])
    }

    /// Its text, with a zero after each element.
    pub fn characters(&self) -> &[u8] {
        &self.text
    }

    /// Whether it has no element.
    pub fn is_empty(&self) -> bool {
        self.count() == 0
    }

    /// Its elements.
    pub fn values(&self) -> impl Iterator<Item = Value<'_>> {
        let integers = self.integers.iter().copied().map(Value::Integer);
        integers.chain(self.reals.iter().copied().map(Value::Real)).chain(self.texts().map(Value::Text))
    }

    pub(crate) fn new(class: Class, is_input: bool, redirection: Option<String>, span: Span) -> Self {
        let (integers, reals, text, text_ends) = Default::default();
        Self {
            class,
            is_input,
            redirection,
            span,
            is_full: false,
            room: Room::default(),
            integers,
            reals,
            text,
            text_ends,
        }
    }

    pub(crate) fn count(&self) -> usize {
        self.integers.len() + self.reals.len() + self.text_ends.len()
    }
}
