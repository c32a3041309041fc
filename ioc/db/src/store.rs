//! The cells that fields are made of.
//!
//! All are atomic, so a racing read is never undefined. Whoever writes one owns the record's lock set, so plain
//! loads and stores suffice, and cost what they would on ordinary memory.

/// A `&'static TextStore` for a string literal.
#[macro_export]
macro_rules! literal {
    ($text:expr) => {{
        static TEXT: $crate::TextStore = $crate::TextStore::Fixed($text.as_bytes());
        &TEXT
    }};
}

mod array;
mod field;
mod rare;
mod samples;
mod text;

use rtioc_rt::arena::Arena;

pub use array::Array;
pub(crate) use array::text_of;
pub use field::{Atom, Field, Stored};
pub use rare::{Access, Part, Rare, Repeated};
pub use samples::Samples;
pub(crate) use text::RecentTexts;
pub use text::{Text, TextStore};

use crate::link::Link;

/// Where records and all that processing touches are kept, in the order of loading.
pub(crate) static HOT: Arena = Arena::new();
/// Where names, descriptions and other text are kept, out of the way.
pub(crate) static COLD: Arena = Arena::new();

/// A field's cell, for code that does not know the record type.
#[derive(Clone, Copy)]
pub enum Cell<'a> {
    /// A number, a state or a menu choice.
    Number(Atom<'a>),
    /// A string.
    Text(&'a Text),
    /// A link.
    Link(&'a Link),
    /// An array, or a string that is a record's value.
    Array(&'a Array),
    /// A ring of samples.
    Samples(&'a Samples),
}

impl Cell<'_> {
    /// Where the cell is, which is how a post names its field.
    pub(crate) fn address(self) -> usize {
        match self {
            Self::Number(Atom::U8(atom)) => address_of(atom),
            Self::Number(Atom::U16(atom)) => address_of(atom),
            Self::Number(Atom::U32(atom)) => address_of(atom),
            Self::Number(Atom::U64(atom)) => address_of(atom),
            Self::Text(text) => address_of(text),
            Self::Link(link) => address_of(link),
            Self::Array(array) => address_of(array),
            Self::Samples(samples) => address_of(samples),
        }
    }
}

#[inline]
pub(crate) fn address_of<T>(cell: &T) -> usize {
    std::ptr::from_ref(cell).addr()
}
