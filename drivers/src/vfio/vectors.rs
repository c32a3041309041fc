//! A card's interrupts. Their eventfds outlast the card, so a waiter need not know that it was away.

use std::collections::BTreeMap;
use std::fs::File;
use std::os::fd::{AsRawFd, OwnedFd};
use std::str::FromStr;
use std::sync::Arc;

use nix::errno::Errno;
use rtioc_rt::pi_mutex::PiMutex;
use rtioc_rt::thread::ThreadInfo;
use vfio_bindings::bindings::vfio::{VFIO_PCI_INTX_IRQ_INDEX, VFIO_PCI_MSI_IRQ_INDEX, VFIO_PCI_MSIX_IRQ_INDEX};

use super::handle::Handle;
use super::ioctl;
use crate::interrupt::{Mask, new_event};
use crate::pci::Address;
use crate::{Interrupt, InterruptError, kernel_irq};

/// How a card interrupts. It uses one way at a time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u32)]
#[allow(missing_docs)]
pub enum Signalling {
    Intx = VFIO_PCI_INTX_IRQ_INDEX,
    Msi = VFIO_PCI_MSI_IRQ_INDEX,
    MsiX = VFIO_PCI_MSIX_IRQ_INDEX,
}

impl Signalling {
    fn name(self) -> &'static str {
        match self {
            Self::Intx => "intx",
            Self::Msi => "msi",
            Self::MsiX => "msix",
        }
    }

    fn count(self, handle: &Handle) -> u32 {
        ioctl::count_vectors(&handle.device, self as u32).unwrap_or(0)
    }
}

impl FromStr for Signalling {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let found = BEST_FIRST.into_iter().find(|way| text.replace('-', "").eq_ignore_ascii_case(way.name()));
        found.ok_or_else(|| format!("`{text}` is no kind of interrupt: there are intx, msi and msix"))
    }
}

const BEST_FIRST: [Signalling; 3] = [Signalling::MsiX, Signalling::Msi, Signalling::Intx];

#[derive(Debug, Default)]
pub(super) struct Vectors {
    signalling: Option<Signalling>,
    events: BTreeMap<u32, OwnedFd>,
    waiters: BTreeMap<u32, ThreadInfo>,
    intx: Arc<IntxMask>,
}

impl Vectors {
    pub fn choose(&mut self, handle: &Handle, wanted: Signalling) -> Result<(), String> {
        if let Some(chosen) = self.signalling.filter(|&chosen| chosen != wanted) {
            return Err(format!("the card uses {} already, and cannot use {} too", chosen.name(), wanted.name()));
        }
        if wanted.count(handle) == 0 {
            let offered: Vec<_> =
                BEST_FIRST.into_iter().filter(|way| way.count(handle) > 0).map(Signalling::name).collect();
            return Err(format!("the card has no {}: it offers [{}]", wanted.name(), offered.join(", ")));
        }
        self.signalling = Some(wanted);
        Ok(())
    }

    pub fn take(&mut self, handle: Option<&Handle>, vector: u32) -> Result<Interrupt, InterruptError> {
        let refused =
            |cause| InterruptError::Refused { vector, cause, cure: "try another kind of interrupt, and see `dmesg`" };
        let handle =
            handle.ok_or(InterruptError::Refused { vector, cause: Errno::ENODEV, cure: "plug the card in" })?;
        self.signalling = self.signalling.or_else(|| BEST_FIRST.into_iter().find(|way| way.count(handle) > 0));
        let offered = self.signalling.map_or(0, |way| way.count(handle));
        if vector >= offered {
            return Err(InterruptError::Missing { vector, offered: offered as usize });
        }
        if self.events.contains_key(&vector) {
            return Err(InterruptError::Taken { vector });
        }
        let event = new_event().map_err(refused)?;
        self.events.insert(vector, event.try_clone().map_err(|_| refused(Errno::EMFILE))?);
        if let Err(cause) = self.enable(handle) {
            self.events.remove(&vector);
            let _those_that_worked = self.enable(handle);
            return Err(refused(cause));
        }
        let interrupt = Interrupt::on_event(event);
        Ok(if self.signalling == Some(Signalling::Intx) { interrupt.unmasked_by(self.intx.clone()) } else { interrupt })
    }

    /// Enables all that have been taken. The kernel cannot add to those that are on, so it starts afresh.
    pub fn enable(&self, handle: &Handle) -> nix::Result<()> {
        let (Some(way), Some((&last, _))) = (self.signalling, self.events.last_key_value()) else { return Ok(()) };
        let _fails_if_none_is_on = ioctl::disable_vectors(&handle.device, way as u32);
        match way {
            Signalling::Intx => *self.intx.0.lock() = Some(Arc::clone(&handle.device)),
            Signalling::Msi | Signalling::MsiX => handle.become_bus_master().map_err(|_| Errno::EIO)?,
        }
        let events: Vec<_> = (0..=last).map(|vector| self.events.get(&vector).map_or(-1, AsRawFd::as_raw_fd)).collect();
        ioctl::enable_vectors(&handle.device, way as u32, &events)
    }

    /// Gives up its hold on the device.
    pub fn release(&self) {
        let _closed_outside_the_lock = self.intx.0.lock().take();
    }

    pub fn favour(&mut self, address: Address, vector: u32, waiter: &ThreadInfo) -> Result<(), String> {
        self.waiters.insert(vector, waiter.clone());
        let handler = match self.signalling {
            None => return Ok(()),
            Some(Signalling::Intx) => format!("vfio-intx({address})"),
            Some(way) => format!("vfio-{}[{vector}]({address})", way.name()),
        };
        let irq = kernel_irq::find(&handler).ok_or_else(|| {
            format!(
                "the kernel's interrupt is not placed with thread {}: let the IOC read /proc/interrupts",
                waiter.name
            )
        })?;
        kernel_irq::favour(irq, waiter)
    }

    /// A card that is back has new kernel threads. What cannot be done now was reported at the start.
    pub fn favour_again(&mut self, address: Address) {
        for (vector, waiter) in self.waiters.clone() {
            let _ = self.favour(address, vector, &waiter);
        }
    }
}

/// An unmask eventfd would need no lock, but a line that is still asserted would then come by way of a kernel
/// worker, which is not real-time.
#[derive(Debug, Default)]
struct IntxMask(PiMutex<Option<Arc<File>>>);

impl Mask for IntxMask {
    fn unmask(&self) {
        if let Some(device) = &*self.0.lock() {
            let _ = ioctl::unmask_intx(device);
        }
    }
}
