//! What the parts of `dbd/parts.dbd` do. Every record type that has a part gets its behaviour from here.

mod conversion;
mod display;
mod elements;
mod expression;
mod levels;
mod outputs;
mod states;

pub(crate) use elements::post_text;
pub(crate) use expression::Expression;
pub(crate) use levels::Level;
