//! A device's memory, and checked handles to the registers in it.
#![allow(unsafe_code)]

mod bus_error;

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::sync::Arc;
use std::sync::atomic::{Ordering, compiler_fence, fence};

use memmap2::{MmapOptions, MmapRaw};
use rtioc_rt::pi_mutex::PiLock;

/// Memory shared with a device. Clones share one mapping, which lasts as long as any clone or [`Register`].
#[derive(Clone, Debug)]
pub struct Window(Arc<Mapping>);

impl Window {
    /// Maps and prefaults `bytes` of `file`, from `offset`.
    pub fn map(file: BorrowedFd<'_>, offset: u64, bytes: usize) -> io::Result<Self> {
        Self::new(MmapOptions::new().offset(offset).len(bytes).populate().map_raw(file.as_raw_fd())?)
    }

    /// Zeroed memory with no device behind it.
    pub fn anonymous(bytes: usize) -> io::Result<Self> {
        Self::new(MmapOptions::new().len(bytes).populate().map_anon()?.into())
    }

    /// The size in bytes.
    pub fn size(&self) -> usize {
        self.0.memory.len()
    }

    /// The register at byte `offset`, if it lies inside the window and is aligned to its width.
    pub fn register(&self, offset: usize, width: Width) -> Result<Register, RegisterError> {
        let (bytes, size) = (width.bytes(), self.size());
        if offset.checked_add(bytes).is_none_or(|end| end > size) {
            return Err(RegisterError::Outside { offset, bytes, size });
        }
        let address = self.0.memory.as_mut_ptr().wrapping_add(offset);
        if !address.addr().is_multiple_of(bytes) {
            return Err(RegisterError::Misaligned { offset, bytes });
        }
        Ok(Register { address, width, window: self.clone() })
    }

    /// Whether an access found the memory gone, as when its file has shrunk. That access and all later ones
    /// reach blank private memory instead, so ask *after* reading. One load.
    #[inline]
    pub fn is_lost(&self) -> bool {
        compiler_fence(Ordering::SeqCst); // The signal handler runs inside the access before this call.
        self.0.watch.has_faulted()
    }

    fn new(memory: MmapRaw) -> io::Result<Self> {
        // SAFETY: `Mapping` owns the memory, drops the watch first, and reaches it only through volatile accesses.
        let watch = unsafe { bus_error::Watch::new(memory.as_mut_ptr(), memory.len()) }?;
        Ok(Self(Arc::new(Mapping { watch, memory, modifying: PiLock::new() })))
    }
}

/// The size of one bus access.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Width {
    U8 = 1,
    U16 = 2,
    U32 = 4,
    U64 = 8,
}

impl Width {
    /// The width of 1, 2, 4 or 8 bytes.
    pub fn from_bytes(bytes: usize) -> Option<Self> {
        [Self::U8, Self::U16, Self::U32, Self::U64].into_iter().find(|width| width.bytes() == bytes)
    }

    /// The width in bytes.
    pub const fn bytes(self) -> usize {
        self as usize
    }

    /// A one for each bit of the register.
    pub const fn mask(self) -> u64 {
        u64::MAX >> (64 - 8 * self.bytes())
    }
}

/// A little-endian register. Holding one proves that it is mapped and aligned, not that the device is connected.
#[derive(Clone, Debug)]
pub struct Register {
    address: *mut u8,
    width: Width,
    window: Window,
}

// SAFETY: `address` points into `window`, which any thread may keep alive. The memory is outside Rust's
// allocations and is reached only by volatile accesses, as the device itself may change it at any time.
unsafe impl Send for Register {}
// SAFETY: as for `Send`.
unsafe impl Sync for Register {}

impl Register {
    /// The size of each access.
    pub fn width(&self) -> Width {
        self.width
    }

    /// One load, extended with zeros. Never blocks.
    #[inline]
    pub fn read(&self) -> u64 {
        // SAFETY: `Window::register` checked bounds and alignment for this width, and `self.window` keeps the
        // mapping alive. Every bit pattern is a valid integer.
        unsafe {
            match self.width {
                Width::U8 => self.address.read_volatile().into(),
                Width::U16 => u16::from_le(self.address.cast::<u16>().read_volatile()).into(),
                Width::U32 => u32::from_le(self.address.cast::<u32>().read_volatile()).into(),
                Width::U64 => u64::from_le(self.address.cast::<u64>().read_volatile()),
            }
        }
    }

    /// One store of the low bits of `value`. Never blocks.
    ///
    /// A racing [`modify`](Self::modify) can undo it, so all writers of a register that has one must use that.
    #[inline]
    pub fn write(&self, value: u64) {
        // SAFETY: as in `read`; every window is mapped writable.
        unsafe {
            match self.width {
                Width::U8 => self.address.write_volatile(value as u8),
                Width::U16 => self.address.cast::<u16>().write_volatile((value as u16).to_le()),
                Width::U32 => self.address.cast::<u32>().write_volatile((value as u32).to_le()),
                Width::U64 => self.address.cast::<u64>().write_volatile(value.to_le()),
            }
        }
    }

    /// As [`write`](Self::write), but another CPU sees it only after this thread's earlier writes.
    /// For the counter that announces a sample to a spinning [`Interrupt`](crate::Interrupt).
    #[inline]
    pub fn publish(&self, value: u64) {
        fence(Ordering::Release);
        self.write(value);
    }

    /// Sets the bits of `mask` as in `value`, and keeps the others. If there are no others, nothing is read.
    ///
    /// Blocks for another thread's `modify` in this window, lending it this thread's priority.
    #[inline]
    pub fn modify(&self, mask: u64, value: u64) {
        let _exclusive = self.window.0.modifying.lock();
        let kept = !mask & self.width.mask();
        let old = if kept == 0 { 0 } else { self.read() };
        self.write(old & kept | value & mask);
    }
}

/// Why a window has no such register.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs)]
pub enum RegisterError {
    #[error("a {bytes}-byte register at {offset:#x} does not fit in the device's {size:#x} bytes")]
    Outside { offset: usize, bytes: usize, size: usize },
    #[error("a {bytes}-byte register must be at a multiple of {bytes}, and {offset:#x} is not")]
    Misaligned { offset: usize, bytes: usize },
}

#[derive(Debug)]
struct Mapping {
    watch: bus_error::Watch,
    memory: MmapRaw,
    /// One for the window, because registers of different widths can overlap.
    modifying: PiLock,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_access_touches_only_its_own_bytes_lowest_first() {
        let window = Window::anonymous(8).unwrap();
        let at = |offset, width| window.register(offset, width).unwrap();
        at(0, Width::U64).write(0x8877_6655_4433_2211);
        assert_eq!(
            [at(1, Width::U8), at(2, Width::U16), at(4, Width::U32)].map(|r| r.read()),
            [0x22, 0x4433, 0x8877_6655]
        );
        at(0, Width::U32).write(u64::MAX);
        at(0, Width::U16).write(0xf_abcd);
        at(6, Width::U8).write(0x100);
        assert_eq!(at(0, Width::U64).read(), 0x8800_6655_ffff_abcd);
    }

    #[test]
    fn a_register_must_be_inside_and_aligned() {
        let window = Window::anonymous(14).unwrap();
        let refusal = |offset| window.register(offset, Width::U32).unwrap_err().to_string();
        assert_eq!(refusal(12), "a 4-byte register at 0xc does not fit in the device's 0xe bytes");
        assert_eq!(refusal(2), "a 4-byte register must be at a multiple of 4, and 0x2 is not");
        assert!(refusal(usize::MAX - 3).contains("does not fit"));
    }

    #[test]
    fn threads_that_share_a_register_lose_no_bits() {
        let window = Window::anonymous(4).unwrap();
        std::thread::scope(|scope| {
            for (width, bit) in [(Width::U8, 1), (Width::U16, 2), (Width::U32, 4)] {
                let register = window.register(0, width).unwrap();
                scope.spawn(move || {
                    for value in [u64::MAX, 0].into_iter().cycle().take(40_000) {
                        register.modify(bit, value);
                        assert_eq!(register.read() & bit, value & bit);
                    }
                });
            }
        });
    }
}
