//! Routines in C for sub and aSub records.
//!
//! A record's fields are atomic cells, which C cannot use. So each record has a *mirror*, the plain struct that
//! `include/` declares. It is filled before each call, and read back afterwards.
//!
//! Whoever loads a library vouches for it: the safety of this crate rests on its code keeping to those headers.
#![allow(unsafe_code)]

mod library;
mod mirror;

pub use library::{Loaded, load};
