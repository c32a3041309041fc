//! What the parts of `dbd/parts.dbd` do. Every record type that has a part gets its behaviour from here.

mod calculated;
mod conversion;
mod display;
mod elements;
mod expression;
mod form;
mod interval;
mod levels;
mod outputs;
mod scripted;
mod states;

pub(crate) use calculated::CalculatedOutput;
pub(crate) use elements::post_text;
pub(crate) use expression::{Expression, Scope};
pub(crate) use form::Form;
pub(crate) use interval::SampleInterval;
pub(crate) use levels::Level;
pub(crate) use scripted::Formula;
