//! Channel Access, protocol 4.13.

pub mod codec;
pub mod config;
pub mod dbr;
