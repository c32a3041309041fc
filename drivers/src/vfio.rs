//! PCI cards through VFIO: BARs, interrupts and DMA, behind the IOMMU. Errors are sentences with the cure.
//!
//! When the kernel asks for a card, a housekeeping thread lets go of it and withdraws its windows. It opens the card
//! again once the same model is bound to VFIO at that address. Windows and interrupts stay valid throughout.

mod handle;
mod ioctl;
#[doc(hidden)]
pub mod keeper;
mod vectors;

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::{Arc, LazyLock, Weak};
use std::time::Duration;

use memmap2::{MmapOptions, MmapRaw};
use nix::poll::{PollFlags, PollTimeout};
use nix::sys::memfd::{MFdFlags, memfd_create};
use rtioc_rt::pi_mutex::PiMutex;
use rtioc_rt::thread::{self, Class, Spec, ThreadInfo};

use self::handle::Handle;
pub use self::vectors::Signalling;
use self::vectors::Vectors;
use crate::device::{Bus, Connection};
use crate::interrupt::{is_ready, new_event};
use crate::pci::{Address, Function, Selector, Tree};
use crate::{Device, Interrupt, InterruptError, Window, mmap};

/// The kernel's driver that offers a card to VFIO.
pub const DRIVER: &str = "vfio-pci";

/// The size of the largest DMA buffer.
pub const MAX_DMA_BYTES: usize = 1 << 30;

/// The IOMMU group of `function`, or how to get one.
pub fn require_iommu(function: &Function) -> Result<u32, String> {
    function.group.ok_or_else(|| {
        format!(
            "{} is behind no IOMMU: switch on VT-d or AMD-Vi in the firmware and boot with intel_iommu=on, or use UIO",
            function.address
        )
    })
}

/// One PCI function, of which a process has one `Card`. Dropping the last hold withdraws its windows.
#[derive(Debug)]
pub struct Card {
    function: Function,
    connection: Arc<Connection>,
    /// Signalled when the kernel wants the card back.
    request: OwnedFd,
    state: PiMutex<State>,
}

impl Card {
    /// Opens the card that `selector` means, or shares it if it is open. The kernel resets it, unless it was kept.
    pub fn open(selector: &Selector) -> Result<Arc<Self>, String> {
        Self::of(&Tree::system().find(selector)?)
    }

    /// As [`open`](Self::open), for a function that has been found.
    pub fn of(function: &Function) -> Result<Arc<Self>, String> {
        static OPEN: LazyLock<PiMutex<BTreeMap<Address, Weak<Card>>>> = LazyLock::new(PiMutex::default);
        let mut open = OPEN.lock();
        if let Some(card) = open.get(&function.address).and_then(Weak::upgrade) {
            return Ok(card);
        }
        let request = new_event().map_err(|cause| cause.to_string())?;
        let state = PiMutex::new(State { handle: Some(Handle::open(function, &request)?), ..State::default() });
        let card = Arc::new(Self { function: function.clone(), connection: Arc::default(), request, state });
        let watched = Arc::downgrade(&card);
        let spec = Spec { name: format!("vfio-{}", function.address), class: Class::Housekeeping };
        let watch = move || while watched.upgrade().inspect(|card| card.watch()).is_some() {};
        thread::spawn(spec, watch).map_err(|cause| format!("cannot start a thread: {cause}"))?;
        open.insert(function.address, Arc::downgrade(&card));
        Ok(card)
    }

    /// The card that `device` is a window of, if VFIO has it.
    pub fn behind(device: &Device) -> Option<Arc<Self>> {
        device.bus()
    }

    /// What sysfs said of it when it was opened.
    pub fn function(&self) -> &Function {
        &self.function
    }

    /// The window of a memory BAR. It is lost while the card is away, and a card that is back has been reset.
    pub fn bar(&self, bar: u8) -> Result<Window, String> {
        let mut state = self.state.lock();
        if let Some(window) = state.bars.get(&bar) {
            return Ok(window.clone());
        }
        let handle = state.handle.as_ref().ok_or(AWAY)?;
        let (offset, bytes) = handle.bar(bar)?;
        let window = Window::map(handle.device.as_fd(), offset, bytes).map_err(|cause| unmapped(bar, &cause))?;
        state.bars.insert(bar, window.clone());
        Ok(window)
    }

    /// Chooses how it interrupts. Otherwise the first vector to be taken chooses: MSI-X, else MSI, else INTx.
    pub fn signal_by(&self, signalling: Signalling) -> Result<(), String> {
        let State { handle, vectors, .. } = &mut *self.state.lock();
        vectors.choose(handle.as_ref().ok_or(AWAY)?, signalling)
    }

    /// Its INTx line, for a driver that has no [`Device`]. Each wait unmasks it, and a loss ends the wait.
    pub fn intx(&self) -> Result<Interrupt, String> {
        self.signal_by(Signalling::Intx)?;
        let interrupt = self.take(0).map_err(|cause| cause.to_string())?;
        self.connection.wake_on_loss(interrupt.waker());
        Ok(interrupt)
    }

    /// A BAR as a device, with the card's vectors.
    pub fn device(self: &Arc<Self>, name: &str, bar: u8) -> Result<Device, String> {
        Ok(self.device_of(name, self.bar(bar)?))
    }

    /// Zeroed memory that the card reads and writes at the address `iova`, as a device with the card's vectors.
    pub fn dma_buffer(self: &Arc<Self>, name: &str, iova: u64, bytes: usize) -> Result<Device, String> {
        let page = mmap::page_size();
        if !iova.is_multiple_of(page) || !(1..=MAX_DMA_BYTES).contains(&bytes) {
            return Err(format!("a DMA buffer begins at a multiple of {page:#x}, and has 1 to {MAX_DMA_BYTES} bytes"));
        }
        let buffer =
            Buffer::new(iova, bytes).map_err(|cause| format!("cannot make a buffer of {bytes} bytes: {cause}"))?;
        let (window, mut state) = (buffer.window.clone(), self.state.lock());
        state.handle.as_mut().ok_or(AWAY)?.map_dma(&buffer.pages, iova)?;
        state.buffers.push(buffer);
        Ok(self.device_of(name, window))
    }

    /// Sets whether the [`keeper`] holds the card open after this process, so that the kernel does not reset it.
    /// An error says why it does not yet; a keeper that starts later still gets it.
    #[doc(hidden)]
    pub fn keep_open(&self, is_wanted: bool) -> io::Result<()> {
        let mut state = self.state.lock();
        state.is_kept = is_wanted;
        match &mut state.handle {
            Some(handle) if is_wanted => return handle.keep(),
            Some(handle) => handle.stop_keeping(),
            None => {}
        }
        Ok(())
    }

    fn device_of(self: &Arc<Self>, name: &str, window: Window) -> Device {
        Device::new(name, window, Some(self.clone()), Arc::clone(&self.connection))
    }

    /// One look at the card, which takes a moment.
    fn watch(&self) {
        if self.state.lock().handle.is_none() {
            std::thread::sleep(Duration::from_millis(WATCH_MS.into()));
            if let Err(why) = self.come_back() {
                self.let_go(why);
            }
        } else if self.take_request(WATCH_MS.into()) {
            self.state.lock().handle.iter_mut().for_each(Handle::stop_keeping);
            self.let_go("the kernel has asked for it back".to_owned());
        } else if self.state.lock().bars.values().any(Window::is_lost) {
            self.let_go("an access to it has faulted".to_owned());
        } else if let State { is_kept: true, handle: Some(handle), .. } = &mut *self.state.lock() {
            _ = handle.keep();
        }
    }

    fn take_request(&self, patience: PollTimeout) -> bool {
        is_ready(&self.request, PollFlags::POLLIN, patience) == Ok(true)
            && nix::unistd::read(&self.request, &mut [0; 8]).is_ok()
    }

    fn let_go(&self, why: String) {
        let mut state = self.state.lock();
        state.bars.values().for_each(Window::withdraw);
        self.connection.lose(why);
        state.vectors.release();
        state.handle = None;
    }

    /// The windows come last, so that a record that finds the card also finds its interrupts and its DMA.
    fn come_back(&self) -> Result<(), String> {
        let Function { address, vendor, device, .. } = self.function;
        let function = Tree::system().function(address).ok_or(AWAY)?;
        if (function.vendor, function.device) != (vendor, device) {
            return Err(format!("another model of card is at {address}: put back a {vendor:04x}:{device:04x}"));
        }
        self.take_request(PollTimeout::ZERO); // One that was repeated has been met.
        let State { handle, bars, buffers, vectors, .. } = &mut *self.state.lock();
        let handle = handle.insert(Handle::open(&function, &self.request)?);
        buffers.iter().try_for_each(|buffer| handle.map_dma(&buffer.pages, buffer.iova))?;
        vectors.enable(handle).map_err(|cause| format!("its interrupts cannot be enabled: {cause}"))?;
        vectors.favour_again(address);
        for Buffer { memory, window, .. } in buffers {
            window.restore(memory.as_fd(), 0, window.size()).map_err(|cause| cause.to_string())?;
        }
        for (&bar, window) in bars {
            let (offset, bytes) = handle.bar(bar)?;
            window.restore(handle.device.as_fd(), offset, bytes).map_err(|cause| unmapped(bar, &cause))?;
        }
        self.connection.regain();
        Ok(())
    }
}

impl Bus for Card {
    fn take(&self, vector: u32) -> Result<Interrupt, InterruptError> {
        let State { handle, vectors, .. } = &mut *self.state.lock();
        vectors.take(handle.as_ref(), vector)
    }

    fn favour(&self, vector: u32, waiter: &ThreadInfo) -> Result<(), String> {
        self.state.lock().vectors.favour(self.function.address, vector, waiter)
    }
}

impl Drop for Card {
    fn drop(&mut self) {
        self.let_go("it has been closed".to_owned());
    }
}

const WATCH_MS: u16 = 250;
const AWAY: &str = "the card is unplugged";

#[derive(Debug, Default)]
struct State {
    /// `None` while the card is away.
    handle: Option<Handle>,
    bars: BTreeMap<u8, Window>,
    buffers: Vec<Buffer>,
    vectors: Vectors,
    /// Whether the keeper should have it.
    is_kept: bool,
}

/// Mapped twice, so that the IOMMU's whole pages stay while the window is withdrawn.
#[derive(Debug)]
struct Buffer {
    iova: u64,
    memory: File,
    pages: MmapRaw,
    window: Window,
}

impl Buffer {
    fn new(iova: u64, bytes: usize) -> io::Result<Self> {
        let memory = File::from(memfd_create("dma", MFdFlags::MFD_CLOEXEC)?);
        memory.set_len((bytes as u64).next_multiple_of(mmap::page_size()))?;
        let (pages, window) = (MmapOptions::new().map_raw(&memory)?, Window::map(memory.as_fd(), 0, bytes)?);
        Ok(Self { iova, memory, pages, window })
    }
}

fn unmapped(bar: u8, cause: &io::Error) -> String {
    format!("cannot map BAR {bar}: {cause}")
}
