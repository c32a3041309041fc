//! The protocol's encoding. Nothing here owns a socket, a thread or a clock, and no input makes it panic.
//!
//! A declared length is checked against the bytes that are there before anything is allocated for it.

mod bits;
mod cursor;
mod frame;
mod search;
mod types;
mod value;

pub use bits::BitSet;
pub use cursor::{Order, Reader, Writer};
pub use frame::{Inbox, Message, Sender, command, control, step};
pub use search::{Found, Search};
pub use types::{Fields, Scalar, Type, TypeCache};
pub use value::Value;

/// The deepest nesting of a type, or of variants within a value.
pub const MAX_DEPTH: usize = 32;
/// The most that a type's description may take, in bytes, with every cached part written out.
pub const MAX_TYPE_BYTES: usize = 1 << 20;
/// Likewise, for all the types that one peer has had cached.
pub const MAX_CACHE_BYTES: usize = 4 << 20;
/// The most fields, strings and structures in one message. An array of numbers counts as one.
pub const MAX_ITEMS: usize = 1 << 20;

/// Why bytes are not a message.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{problem}, at byte {offset}")]
pub struct Malformed {
    /// What is wrong.
    pub problem: &'static str,
    /// How far into the payload, or the header, the decoder had come.
    pub offset: usize,
}

/// What decoding gives.
pub type Decoded<T> = Result<T, Malformed>;
