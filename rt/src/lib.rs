//! Real-time threads, clocks, locked memory and lock-free parts.

pub mod alloc_guard;
pub mod clock;
pub mod doorbell;
pub mod histogram;
pub mod memory;
pub mod pi_mutex;
pub mod thread;

mod futex;
mod sync;
