//! Channel Access, protocol 4.13. `docs/channel-access.md` is its manual.

pub mod client;
pub mod codec;
pub mod config;
pub mod dbr;
pub mod links;
pub mod security;
pub mod server;

mod complaints;
mod filter;
mod net;
mod target;
mod wire;
