//! StreamDevice's protocol language. `docs/stream.md` is the manual.
//!
//! A [`ProtocolFile`] compiles a [`Call`] into a [`Protocol`], which a [`Machine`] runs. The machine owns no port,
//! record or clock: it makes [`Request`]s and is told how they ended, and values pass through its [`Slot`]s.
//! Once it is made, it never allocates.

mod buffer;
mod call;
mod compile;
mod convert;
mod file;
mod format;
mod lexer;
mod machine;
mod message;
mod quoting;
mod slot;
mod symbols;

pub use call::Call;
pub use compile::{Protocol, Settings};
pub use file::ProtocolFile;
pub use machine::{Fault, Machine, Request, Routine, Surroundings};
pub use slot::{Class, Room, Slot, Value};
