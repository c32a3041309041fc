//! pvAccess, protocol 2. `docs/pvaccess.md` is its manual.

pub mod codec;
pub mod config;
pub mod groups;
pub mod links;
pub mod server;

mod pv;
