//! Channel Access, protocol 4.13. `docs/channel-access.md` is its manual.

pub mod client;
pub mod codec;
pub mod config;
pub mod dbr;
pub mod links;
pub mod security;
pub mod server;
#[doc(hidden)]
pub mod shared;

#[doc(hidden)]
mod filter;
#[doc(hidden)]
mod target;
mod wire;
