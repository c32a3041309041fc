//! Real-time threads, clocks, locked memory and lock-free parts.

pub mod alloc_guard;
pub mod arena;
pub mod atomic_ref;
pub mod clock;
pub mod completions;
pub mod doorbell;
pub mod early;
#[doc(hidden)]
pub mod ending;
pub mod histogram;
pub mod history;
pub mod memory;
pub mod pending;
pub mod pi_mutex;
pub mod poison;
pub mod presence;
pub mod published;
pub mod pulse;
pub mod ring;
pub mod tape;
pub mod thread;
pub mod triple_buffer;

mod futex;
mod sync;
