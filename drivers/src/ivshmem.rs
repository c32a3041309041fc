//! QEMU's ivshmem-server protocol: shared memory and eventfds, handed over a Unix socket.
//!
//! The server sends its version, the client's peer id and the memory. Then come eventfds, each with the id of the
//! peer that it interrupts; those with the client's own id are its vectors, in order. Nothing marks the last one.

mod client;
mod server;

pub use client::{ConnectError, connect};
pub use server::Server;

/// The most memory that a server may share. All of it is faulted in.
pub const MAX_BYTES: usize = 1 << 30;

/// The most vectors that a server may offer.
pub const MAX_VECTORS: usize = 256;

const VERSION: i64 = 0;
/// Stands in the place of a peer id, in the message that carries the memory.
const MEMORY: i64 = -1;
