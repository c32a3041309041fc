//! A device's memory, and checked handles to the registers in it.
#![allow(unsafe_code)]

mod bus_error;
mod swap;

use std::os::fd::{AsRawFd, BorrowedFd};
use std::sync::Arc;
use std::sync::atomic::{Ordering, compiler_fence, fence};
use std::{fmt, io};

use memmap2::{MmapOptions, MmapRaw};
use rtioc_rt::pi_mutex::PiLock;
use rtioc_rt::presence::Presence;

pub use self::swap::Swap;

/// A device's registers. Clones share one mapping, which lasts as long as any clone or [`Register`].
#[derive(Clone, Debug)]
pub struct Window {
    shared: Arc<Shared>,
    swap: Swap,
}

/// Registers that a load or a store alone does not reach: those behind a bridge that latches errors, or of a model.
///
/// Offsets are inside the window and aligned. Values are as a little-endian load would give them. Real-time threads
/// call these, so they must not allocate.
pub trait Transport: fmt::Debug + Send + Sync {
    /// One read cycle.
    fn read(&self, offset: usize, width: Width) -> Result<u64, Fault>;
    /// One write cycle.
    fn write(&self, offset: usize, width: Width, value: u64) -> Result<(), Fault>;
    /// Whether the way to the registers has gone, as with the bridge's own window. Wait-free.
    fn is_lost(&self) -> bool {
        false
    }
}

/// Why an access did not reach its register.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs)]
pub enum Fault {
    #[error("the device has gone")]
    Gone,
    #[error("bus error: nothing answers at that address")]
    BusError,
    #[error("the register is outside the window, or not aligned")]
    NoRegister,
}

impl Window {
    /// Maps and prefaults `bytes` of `file`, from `offset`.
    pub fn map(file: BorrowedFd<'_>, offset: u64, bytes: usize) -> io::Result<Self> {
        Self::of_memory(map(file, offset, bytes)?)
    }

    /// Zeroed memory with no device behind it.
    pub fn anonymous(bytes: usize) -> io::Result<Self> {
        Self::of_memory(MmapOptions::new().len(bytes).populate().map_anon()?.into())
    }

    /// `bytes` of registers that `transport` reaches.
    pub fn through(transport: impl Transport + 'static, bytes: usize) -> Self {
        Self::new(Backing::Transport { transport: Box::new(transport), presence: Presence::new() }, bytes)
    }

    /// The same registers, in another byte order. It applies to the window's own accesses, not to a [`Register`]'s.
    pub fn swapped(&self, swap: Swap) -> Self {
        Self { shared: Arc::clone(&self.shared), swap: self.swap.then(swap) }
    }

    /// Its byte order.
    pub fn swap(&self) -> Swap {
        self.swap
    }

    /// The size in bytes.
    pub fn size(&self) -> usize {
        self.shared.size
    }

    /// Whether a register at byte `offset` lies inside the window and is aligned to its width.
    #[inline]
    pub fn check(&self, offset: usize, width: Width) -> Result<(), RegisterError> {
        let (bytes, size) = (width.bytes(), self.size());
        if offset.checked_add(bytes).is_none_or(|end| end > size) {
            return Err(RegisterError::Outside { offset, bytes, size });
        }
        let start = self.memory().map_or(0, |memory| memory.as_ptr().addr());
        if (start + offset) & (bytes - 1) != 0 {
            return Err(RegisterError::Misaligned { offset, bytes });
        }
        Ok(())
    }

    /// One checked read, extended with zeros. Never allocates.
    #[inline]
    pub fn read(&self, offset: usize, width: Width) -> Result<u64, Fault> {
        self.check(offset, width).map_err(|_| Fault::NoRegister)?;
        let bits = match &self.shared.backing {
            Backing::Memory { memory, watch } => {
                // SAFETY: `check` has shown that the register is inside `memory` and aligned.
                reach(watch.presence(), || Ok(unsafe { load(memory.as_mut_ptr().wrapping_add(offset), width) }))
            }
            Backing::Transport { transport, presence } => reach(presence, || transport.read(offset, width)),
        }?;
        Ok(self.swap.apply(bits, width))
    }

    /// One checked write of the low bits of `value`. Never allocates.
    ///
    /// A racing [`modify`](Self::modify) can undo it, so all writers of a register that has one must use that.
    #[inline]
    pub fn write(&self, offset: usize, width: Width, value: u64) -> Result<(), Fault> {
        self.check(offset, width).map_err(|_| Fault::NoRegister)?;
        let bits = self.swap.apply(value & width.mask(), width);
        match &self.shared.backing {
            Backing::Memory { memory, watch } => reach(watch.presence(), || {
                // SAFETY: as in `read`.
                unsafe { store(memory.as_mut_ptr().wrapping_add(offset), width, bits) };
                Ok(())
            }),
            Backing::Transport { transport, presence } => reach(presence, || transport.write(offset, width, bits)),
        }
    }

    /// Sets the bits of `mask` as in `value`, and keeps the others. If there are no others, nothing is read.
    ///
    /// Blocks for another thread's `modify` in this window, lending it this thread's priority.
    #[inline]
    pub fn modify(&self, offset: usize, width: Width, mask: u64, value: u64) -> Result<(), Fault> {
        let _exclusive = self.shared.modifying.lock();
        self.merge(offset, width, mask, value)
    }

    /// Like [`modify`](Self::modify), but it never waits. False if another thread's `modify` may yet undo it.
    #[doc(hidden)]
    pub fn modify_at_once(&self, offset: usize, width: Width, mask: u64, value: u64) -> Result<bool, Fault> {
        let exclusive = self.shared.modifying.try_lock();
        self.merge(offset, width, mask, value).map(|()| exclusive.is_some())
    }

    #[inline]
    fn merge(&self, offset: usize, width: Width, mask: u64, value: u64) -> Result<(), Fault> {
        let kept = !mask & width.mask();
        let old = if kept == 0 { 0 } else { self.read(offset, width)? };
        self.write(offset, width, old & kept | value & mask)
    }

    /// The register at byte `offset` of a mapped window, checked once for all its accesses.
    pub fn register(&self, offset: usize, width: Width) -> Result<Register, RegisterError> {
        self.check(offset, width)?;
        let memory = self.memory().ok_or(RegisterError::NotMapped)?;
        Ok(Register { address: memory.as_mut_ptr().wrapping_add(offset), width, window: self.clone() })
    }

    /// Whether the device is gone at this moment. A [`Register`] then reaches blank private memory. Wait-free.
    ///
    /// A device can come back, so only [`read`](Self::read) proves that a value is the device's own.
    #[inline]
    pub fn is_lost(&self) -> bool {
        compiler_fence(Ordering::SeqCst); // The signal handler runs inside the access before this call.
        match &self.shared.backing {
            Backing::Memory { watch, .. } => !watch.presence().is_present(),
            Backing::Transport { transport, presence } => !presence.is_present() || transport.is_lost(),
        }
    }

    /// Lets go of what is behind the window. Accesses give [`Fault::Gone`] from now on.
    pub(crate) fn withdraw(&self) {
        match &self.shared.backing {
            Backing::Memory { watch, .. } => watch.blank(),
            Backing::Transport { presence, .. } => presence.withdraw(|| ()),
        }
    }

    /// Puts `bytes` of `file` behind a mapped window of that size, which was withdrawn.
    pub(crate) fn restore(&self, file: BorrowedFd<'_>, offset: u64, bytes: usize) -> io::Result<()> {
        match &self.shared.backing {
            Backing::Memory { watch, .. } => watch.replace(map(file, offset, bytes)?),
            Backing::Transport { .. } => Err(io::Error::other(RegisterError::NotMapped)),
        }
    }

    #[inline]
    fn memory(&self) -> Option<&MmapRaw> {
        match &self.shared.backing {
            Backing::Memory { memory, .. } => Some(memory),
            Backing::Transport { .. } => None,
        }
    }

    fn of_memory(memory: MmapRaw) -> io::Result<Self> {
        let bytes = memory.len();
        // SAFETY: `Backing` owns the memory, drops the watch first, and reaches it only through volatile accesses.
        let watch = unsafe { bus_error::Watch::new(memory.as_mut_ptr(), bytes) }?;
        Ok(Self::new(Backing::Memory { watch, memory }, bytes))
    }

    fn new(backing: Backing, size: usize) -> Self {
        Self { shared: Arc::new(Shared { backing, size, modifying: PiLock::new() }), swap: Swap::NONE }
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
        // mapping alive.
        unsafe { load(self.address, self.width) }
    }

    /// One store of the low bits of `value`. Never blocks.
    ///
    /// A racing [`modify`](Self::modify) can undo it, so all writers of a register that has one must use that.
    #[inline]
    pub fn write(&self, value: u64) {
        // SAFETY: as in `read`.
        unsafe { store(self.address, self.width, value) }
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
        let _exclusive = self.window.shared.modifying.lock();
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
    #[error("the device's registers are not plain memory")]
    NotMapped,
}

#[derive(Debug)]
struct Shared {
    backing: Backing,
    size: usize,
    /// One for the window, because registers of different widths can overlap.
    modifying: PiLock,
}

#[derive(Debug)]
enum Backing {
    Memory { watch: bus_error::Watch, memory: MmapRaw },
    Transport { transport: Box<dyn Transport>, presence: Presence },
}

fn map(file: BorrowedFd<'_>, offset: u64, bytes: usize) -> io::Result<MmapRaw> {
    MmapOptions::new().offset(offset).len(bytes).populate().map_raw(file.as_raw_fd())
}

#[inline]
fn reach<T>(presence: &Presence, access: impl FnOnce() -> Result<T, Fault>) -> Result<T, Fault> {
    let outcome = presence.during(|| {
        let outcome = access();
        compiler_fence(Ordering::SeqCst); // The signal handler runs inside the access.
        outcome
    });
    outcome.unwrap_or(Err(Fault::Gone))
}

/// # Safety
/// `address` must be mapped for `width`, and aligned to it.
#[inline]
unsafe fn load(address: *mut u8, width: Width) -> u64 {
    // SAFETY: the caller vouches for the address. Every bit pattern is a valid integer.
    unsafe {
        match width {
            Width::U8 => address.read_volatile().into(),
            Width::U16 => u16::from_le(address.cast::<u16>().read_volatile()).into(),
            Width::U32 => u32::from_le(address.cast::<u32>().read_volatile()).into(),
            Width::U64 => u64::from_le(address.cast::<u64>().read_volatile()),
        }
    }
}

/// # Safety
/// As for [`load`].
#[inline]
unsafe fn store(address: *mut u8, width: Width, value: u64) {
    // SAFETY: the caller vouches for the address, and every window is mapped writable.
    unsafe {
        match width {
            Width::U8 => address.write_volatile(value as u8),
            Width::U16 => address.cast::<u16>().write_volatile((value as u16).to_le()),
            Width::U32 => address.cast::<u32>().write_volatile((value as u32).to_le()),
            Width::U64 => address.cast::<u64>().write_volatile(value.to_le()),
        }
    }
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
    fn a_read_that_races_with_loss_and_return_never_gives_blank_memory() {
        use std::os::fd::AsFd;
        let file = tempfile::tempfile().unwrap();
        std::io::Write::write_all(&mut &file, &[7; 16]).unwrap();
        let window = Window::map(file.as_fd(), 8, 8).unwrap();
        std::thread::scope(|scope| {
            let plugger = scope.spawn(|| {
                for _ in 0..2000 {
                    window.withdraw();
                    assert_eq!(window.write(0, Width::U8, 1), Err(Fault::Gone));
                    window.restore(file.as_fd(), 8, 8).unwrap();
                    assert_eq!(window.read(0, Width::U8), Ok(7));
                }
            });
            while !plugger.is_finished() {
                assert!(matches!(window.read(0, Width::U8), Ok(7) | Err(Fault::Gone)));
            }
        });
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
