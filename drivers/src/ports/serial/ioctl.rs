//! The settings of a tty that termios does not have.
#![allow(unsafe_code)]

use std::os::fd::{AsRawFd, BorrowedFd};

/// The kernel's `serial_rs485`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Rs485 {
    pub flags: u32,
    pub delay_before_ms: u32,
    pub delay_after_ms: u32,
    unused: [u32; 5],
}

impl Rs485 {
    pub const ENABLED: u32 = 1;
    pub const RTS_ON_SEND: u32 = 2;
    pub const RTS_AFTER_SEND: u32 = 4;

    pub fn apply(mut self, tty: BorrowedFd<'_>) -> nix::Result<()> {
        // SAFETY: the kernel reads one `serial_rs485`, whose layout this has, and writes one back.
        nix::errno::Errno::result(unsafe { libc::ioctl(tty.as_raw_fd(), libc::TIOCSRS485, &raw mut self) }).map(drop)
    }
}

pub fn set_break(tty: BorrowedFd<'_>, is_on: bool) -> nix::Result<()> {
    let request = if is_on { libc::TIOCSBRK } else { libc::TIOCCBRK };
    // SAFETY: neither request takes an argument.
    nix::errno::Errno::result(unsafe { libc::ioctl(tty.as_raw_fd(), request) }).map(drop)
}
