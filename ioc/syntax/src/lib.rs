//! Parsers for the text that users bring to an IOC.
//!
//! Text goes in; trees, values and positioned errors come out. Nothing here knows a record type.
//! [`number`] and [`calc`] also serve real-time threads, and say which of their calls never allocate.

pub mod acf;
pub mod calc;
pub mod db;
pub mod diagnostic;
pub mod environment;
pub mod escape;
pub mod json;
pub mod link;
pub mod macros;
pub mod number;
pub mod shell;
pub mod source;
pub mod substitutions;
pub mod suggest;
pub mod tree;
pub mod typography;

mod lexer;

pub use diagnostic::Diagnostic;
pub use number::printf;
pub use source::{Source, Span};
