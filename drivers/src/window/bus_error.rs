//! Survives the loss of a window's memory.
//!
//! Whoever shares a file can shrink it, and the next access then raises SIGBUS. Refusing every file that could
//! shrink is no answer: QEMU's ivshmem-server offers only such files. So the handler puts blank memory in the
//! window's place and marks it lost.

use std::ffi::{c_int, c_void};
use std::io;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Mutex, OnceLock, PoisonError};

use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, Signal, sigaction};

/// Keeps one mapping under the handler's care.
#[derive(Debug)]
pub(super) struct Watch(&'static Slot);

impl Watch {
    /// # Safety
    /// The range must stay mapped until the watch drops, and its pages may be replaced at any time.
    pub unsafe fn new(start: *mut u8, bytes: usize) -> io::Result<Self> {
        let _claiming = CLAIMING.lock().unwrap_or_else(PoisonError::into_inner);
        if PREVIOUS.get().is_none() {
            let action = SigAction::new(SigHandler::SigAction(on_bus_error), SaFlags::SA_ONSTACK, SigSet::empty());
            // SAFETY: the handler uses only atomics and bare system calls.
            let previous = unsafe { sigaction(Signal::SIGBUS, &action) }?;
            PREVIOUS.get_or_init(|| previous);
        }
        let slot = SLOTS.iter().find(|slot| slot.start.load(SeqCst) == FREE);
        let slot = slot.ok_or_else(|| io::Error::other(format!("at most {MAX_WINDOWS} windows can be mapped")))?;
        slot.faulted.store(false, SeqCst);
        slot.bytes.store(bytes, SeqCst);
        slot.start.store(start.expose_provenance(), SeqCst);
        Ok(Self(slot))
    }

    #[inline]
    pub fn has_faulted(&self) -> bool {
        self.0.faulted.load(SeqCst)
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        self.0.start.store(FREE, SeqCst);
    }
}

const MAX_WINDOWS: usize = 1024;
const FREE: usize = 0;

static SLOTS: [Slot; MAX_WINDOWS] = [const { Slot::free() }; MAX_WINDOWS];
static CLAIMING: Mutex<()> = Mutex::new(());
static PREVIOUS: OnceLock<SigAction> = OnceLock::new();

#[derive(Debug)]
struct Slot {
    start: AtomicUsize,
    bytes: AtomicUsize,
    faulted: AtomicBool,
}

impl Slot {
    const fn free() -> Self {
        Self { start: AtomicUsize::new(FREE), bytes: AtomicUsize::new(0), faulted: AtomicBool::new(false) }
    }

    /// Returns whether `address` was in this slot's window, and can now be accessed.
    fn rescue(&self, address: usize) -> bool {
        let (start, bytes) = (self.start.load(SeqCst), self.bytes.load(SeqCst));
        // The second load rules out a size that belongs to the slot's next window.
        if start == FREE || address.wrapping_sub(start) >= bytes || self.start.load(SeqCst) != start {
            return false;
        }
        self.faulted.store(true, SeqCst);
        // SAFETY: `sysconf` takes no pointer, and answers this from a constant of the process.
        let in_page = start % unsafe { libc::sysconf(libc::_SC_PAGESIZE) } as usize;
        let first_page = std::ptr::with_exposed_provenance_mut(start - in_page);
        let flags = libc::MAP_FIXED | libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;
        // SAFETY: the caller of `Watch::new` allowed these pages to be replaced, and the access that faulted
        // holds the window, so they are still its own.
        let blank =
            unsafe { libc::mmap(first_page, in_page + bytes, libc::PROT_READ | libc::PROT_WRITE, flags, -1, 0) };
        blank != libc::MAP_FAILED
    }
}

extern "C" fn on_bus_error(_: c_int, info: *mut libc::siginfo_t, _: *mut c_void) {
    // SAFETY: the kernel passes a valid `siginfo_t`, and a positive code means that it holds a fault's address.
    let address = unsafe { ((*info).si_code > 0).then(|| (*info).si_addr().addr()) };
    if !address.is_some_and(|address| SLOTS.iter().any(|slot| slot.rescue(address))) {
        let default = SigAction::new(SigHandler::SigDfl, SaFlags::empty(), SigSet::empty());
        // SAFETY: this restores what was there before. On return the access faults again, and meets that.
        let _ = unsafe { sigaction(Signal::SIGBUS, PREVIOUS.get().unwrap_or(&default)) };
    }
}
