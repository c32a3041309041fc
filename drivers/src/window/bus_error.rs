//! Survives the loss of a window's memory.
//!
//! Whoever shares a file can shrink it, and the next access then raises SIGBUS. Refusing every file that could
//! shrink is no answer: QEMU's ivshmem-server offers only such files. So the handler puts blank memory in the
//! window's place and marks it lost. Letting go of a card does the same, so that no address ever dangles.

use std::ffi::{c_int, c_void};
use std::io;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Mutex, OnceLock};

use memmap2::MmapRaw;
use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, Signal, kill, sigaction};
use nix::unistd::Pid;
use rtioc_rt::poison::lock;
use rtioc_rt::presence::Presence;

/// Keeps one mapping under the handler's care.
#[derive(Debug)]
pub(super) struct Watch(&'static Slot);

impl Watch {
    /// # Safety
    /// The range must stay mapped until the watch drops, and its pages may be replaced at any time.
    pub unsafe fn new(start: *mut u8, bytes: usize) -> io::Result<Self> {
        let _claiming = lock(&CLAIMING);
        if PREVIOUS.get().is_none() {
            let action = SigAction::new(SigHandler::SigAction(on_bus_error), SaFlags::SA_ONSTACK, SigSet::empty());
            // SAFETY: the handler uses only atomics and bare system calls.
            let previous = unsafe { sigaction(Signal::SIGBUS, &action) }?;
            PREVIOUS.get_or_init(|| previous);
        }
        let slot = SLOTS.iter().find(|slot| slot.start.load(SeqCst) == FREE);
        let slot = slot.ok_or_else(|| io::Error::other(format!("at most {MAX_WINDOWS} windows can be mapped")))?;
        slot.presence.restore(|| io::Result::Ok(()))?;
        slot.bytes.store(bytes, SeqCst);
        slot.start.store(start.expose_provenance(), SeqCst);
        Ok(Self(slot))
    }

    #[inline]
    pub fn presence(&self) -> &Presence {
        &self.0.presence
    }

    /// Unmaps what was there, and leaves blank memory.
    pub fn blank(&self) {
        self.0.blank(self.0.start.load(SeqCst), self.0.bytes.load(SeqCst));
    }

    /// Moves `memory` to the watched addresses, in one step, so that a racing access finds no hole.
    pub fn replace(&self, memory: MmapRaw) -> io::Result<()> {
        let (start, bytes) = (self.0.start.load(SeqCst), self.0.bytes.load(SeqCst));
        let ((from, length), (to, room)) =
            (pages(memory.as_ptr().expose_provenance(), memory.len()), pages(start, bytes));
        if (length, memory.len()) != (room, bytes) {
            return Err(io::Error::other(format!("its memory has {} bytes, and had {bytes}", memory.len())));
        }
        let is_back = self.0.presence.restore(|| {
            // SAFETY: `memory` is ours to move, and the caller of `new` allowed the pages at `to` to be replaced.
            let moved = unsafe { libc::mremap(from, length, length, libc::MREMAP_MAYMOVE | libc::MREMAP_FIXED, to) };
            if moved == libc::MAP_FAILED {
                return Err(io::Error::last_os_error());
            }
            std::mem::forget(memory); // Its old addresses may be someone else's by now.
            Ok(())
        })?;
        if is_back { Ok(()) } else { Err(io::Error::other("its memory was lost again")) }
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
    presence: Presence,
}

impl Slot {
    const fn free() -> Self {
        Self { start: AtomicUsize::new(FREE), bytes: AtomicUsize::new(0), presence: Presence::new() }
    }

    /// Returns whether `address` was in this slot's window, and can now be accessed.
    fn rescue(&self, address: usize) -> bool {
        let (start, bytes) = (self.start.load(SeqCst), self.bytes.load(SeqCst));
        // The second load rules out a size that belongs to the slot's next window.
        if start == FREE || address.wrapping_sub(start) >= bytes || self.start.load(SeqCst) != start {
            return false;
        }
        self.blank(start, bytes)
    }

    fn blank(&self, start: usize, bytes: usize) -> bool {
        let (first_page, length) = pages(start, bytes);
        let flags = libc::MAP_FIXED | libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;
        self.presence.withdraw(|| {
            // SAFETY: the caller of `Watch::new` allowed these pages to be replaced, and whoever comes here
            // holds the window, so they are still its own.
            unsafe { libc::mmap(first_page, length, libc::PROT_READ | libc::PROT_WRITE, flags, -1, 0) }
        }) != libc::MAP_FAILED
    }
}

/// The range, begun at the start of its first page.
fn pages(start: usize, bytes: usize) -> (*mut c_void, usize) {
    // SAFETY: `sysconf` takes no pointer, and answers this from a constant of the process.
    let in_page = start % unsafe { libc::sysconf(libc::_SC_PAGESIZE) } as usize;
    (std::ptr::with_exposed_provenance_mut(start - in_page), in_page + bytes)
}

extern "C" fn on_bus_error(_: c_int, info: *mut libc::siginfo_t, _: *mut c_void) {
    // SAFETY: the kernel passes a valid `siginfo_t`, and a positive code means that it holds a fault's address.
    let address = unsafe { ((*info).si_code > 0).then(|| (*info).si_addr().addr()) };
    if !address.is_some_and(|address| SLOTS.iter().any(|slot| slot.rescue(address))) {
        let default = SigAction::new(SigHandler::SigDfl, SaFlags::empty(), SigSet::empty());
        // SAFETY: this restores what was there before. On return the access faults again, and meets that.
        let _ = unsafe { sigaction(Signal::SIGBUS, PREVIOUS.get().unwrap_or(&default)) };
        if address.is_none() {
            // Someone has sent it, so nothing would raise it again.
            _ = kill(Pid::this(), Signal::SIGBUS);
        }
    }
}
