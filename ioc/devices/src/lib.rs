//! Device support: what joins records to drivers.
//!
//! A script names each device in [`Cards`]. Records reach its registers through [`regdev`] links, and each interrupt
//! [`Vector`] that they name gets a thread that processes them in place.

pub mod asyn;
pub mod explore;
pub mod regdev;
pub mod soft;
pub mod stream;
pub mod vme;

mod access;
mod card;
mod interrupts;
mod safe_write;
mod states;

pub use card::{Card, Cards};
pub use interrupts::{InterruptStats, Vector};
