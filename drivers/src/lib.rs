//! Register windows and interrupts, with no knowledge of records.
//!
//! A [`Device`] gives out [`Register`]s and [`Interrupt`]s at start-up, with every check made then.
//! Using them never allocates.

pub mod ivshmem;
pub mod kernel_irq;
pub mod mmap;
pub mod pci;
pub mod ports;
pub mod uio;
pub mod vfio;
pub mod vme;

mod device;
mod fd_passing;
mod interrupt;
mod window;

pub use device::{Device, InterruptError};
pub use interrupt::{Interrupt, Waker};
pub use window::{Fault, Register, RegisterError, Swap, Transport, Width, Window};
