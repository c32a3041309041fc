//! A simulated crate: models of the bridges and of some cards, register by register, for the real drivers to run on.
//!
//! The models share no constant with the drivers, so that a slip on either side shows.

mod backplane;
mod cards;
mod tsi148;
mod universe;

use std::fmt;
use std::os::fd::AsFd;
use std::sync::Arc;

use nix::sys::eventfd::{EfdFlags, EventFd};
use rtioc_rt::pi_mutex::PiMutex;

use self::backplane::Backplane;
pub use self::cards::Card;
use super::{Aperture, Bus, Error, Request};
use crate::{Fault, Interrupt, Transport, Width, Window};

const APERTURE_ADDRESS: u64 = 0x8000_0000;
const APERTURE_BYTES: usize = 256 << 20;
const BAR_BYTES: usize = 0x1000;

/// The chip on the processor board in slot 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Chip {
    Tsi148,
    Universe,
}

/// The crate as someone in front of it sees it. Cards go in slots 2 to 21.
#[derive(Clone, Debug)]
pub struct Crate(Arc<PiMutex<Hardware>>);

impl Crate {
    /// An empty crate, and the bus that the driver makes of it.
    pub fn power_up(chip: Chip) -> Result<(Self, Bus), Error> {
        let no_line = |cause: std::io::Error| Error::Refused(format!("cannot make an interrupt line: {cause}"));
        let line = EventFd::from_flags(EfdFlags::EFD_CLOEXEC).map_err(|cause| no_line(cause.into()))?;
        let interrupt = Interrupt::on_event(line.as_fd().try_clone_to_owned().map_err(no_line)?);
        let hardware =
            Hardware { chip, bridge: chip.fresh(), backplane: Backplane::default(), line, is_interrupting: false };
        let this = Self(Arc::new(PiMutex::new(hardware)));
        let aperture = Aperture::new(APERTURE_ADDRESS, Window::through(PciMemory(this.clone()), APERTURE_BYTES))?;
        let bus = Bus::on_bridge(&Window::through(Bar(this.clone()), BAR_BYTES), aperture, interrupt)?;
        Ok((this, bus))
    }

    /// Puts a new card in a slot that has never had one.
    pub fn add(&self, slot: usize, card: Card) -> Result<(), String> {
        self.with(|_, backplane| backplane.add(slot, card))
    }

    /// Pulls a card out, or pushes it back in. It loses its registers with its power, but keeps its cables.
    pub fn seat(&self, slot: usize, is_seated: bool) -> Result<(), String> {
        self.with(|_, backplane| backplane.seat(slot, is_seated))
    }

    /// Applies a voltage to an input.
    pub fn set_input(&self, slot: usize, channel: usize, volts: f64) -> Result<(), String> {
        let outcome = self.with(|_, backplane| backplane.card(slot).map(|card| card.set_input(channel, volts)))?;
        outcome.ok_or_else(|| format!("the card in slot {slot} has no input {channel}"))
    }

    /// Measures an output: volts, or 0 or 1.
    pub fn output(&self, slot: usize, channel: usize) -> Result<f64, String> {
        let level = self.with(|_, backplane| backplane.card(slot).map(|card| card.output(channel)))?;
        level.ok_or_else(|| format!("the card in slot {slot} has no output {channel}"))
    }

    /// Pulses a card's trigger input. A memory card has no vector register, and must be told what to `request`.
    pub fn trigger(&self, slot: usize, request: Option<Request>) -> Result<(), String> {
        self.with(|_, backplane| backplane.card(slot)?.trigger(request).map_err(str::to_owned))
    }

    /// Resets the bridge behind its driver's back, as PCI does to a device that it has lost and found.
    pub fn reset_bridge(&self) {
        let mut hardware = self.0.lock();
        hardware.bridge = hardware.chip.fresh();
    }

    /// Whatever touches the hardware may change the interrupt line.
    fn with<R>(&self, work: impl FnOnce(&mut dyn Bridge, &mut Backplane) -> R) -> R {
        let Hardware { bridge, backplane, line, is_interrupting, .. } = &mut *self.0.lock();
        let result = work(bridge.as_mut(), backplane);
        let was_interrupting = std::mem::replace(is_interrupting, bridge.is_interrupting(backplane));
        if *is_interrupting && !was_interrupting {
            let _cannot_fill = line.write(1);
        }
        result
    }
}

impl Chip {
    fn fresh(self) -> Box<dyn Bridge> {
        match self {
            Self::Tsi148 => Box::new(tsi148::Tsi148::new()),
            Self::Universe => Box::new(universe::Universe::new()),
        }
    }
}

#[derive(Debug)]
struct Hardware {
    chip: Chip,
    bridge: Box<dyn Bridge>,
    backplane: Backplane,
    line: EventFd,
    is_interrupting: bool,
}

/// A bridge as PCI sees it. Data is in the order of its addresses, and a read that fails leaves it all ones.
trait Bridge: fmt::Debug + Send {
    fn read_register(&mut self, backplane: &mut Backplane, offset: usize, data: &mut [u8]);
    fn write_register(&mut self, offset: usize, data: [u8; 4]);
    fn read_memory(&mut self, backplane: &mut Backplane, pci_address: u64, data: &mut [u8]);
    fn write_memory(&mut self, backplane: &mut Backplane, pci_address: u64, data: &[u8]);
    fn is_interrupting(&mut self, backplane: &mut Backplane) -> bool;
}

#[derive(Debug)]
struct Bar(Crate);

impl Transport for Bar {
    fn read(&self, offset: usize, width: Width) -> Result<u64, Fault> {
        Ok(load(width, |data| self.0.with(|bridge, backplane| bridge.read_register(backplane, offset, data))))
    }

    fn write(&self, offset: usize, width: Width, value: u64) -> Result<(), Fault> {
        if width != Width::U32 {
            return Err(Fault::NoRegister);
        }
        self.0.with(|bridge, _| bridge.write_register(offset, (value as u32).to_le_bytes()));
        Ok(())
    }
}

#[derive(Debug)]
struct PciMemory(Crate);

impl Transport for PciMemory {
    fn read(&self, offset: usize, width: Width) -> Result<u64, Fault> {
        let address = APERTURE_ADDRESS + offset as u64;
        Ok(load(width, |data| self.0.with(|bridge, backplane| bridge.read_memory(backplane, address, data))))
    }

    fn write(&self, offset: usize, width: Width, value: u64) -> Result<(), Fault> {
        let (address, data) = (APERTURE_ADDRESS + offset as u64, value.to_le_bytes());
        self.0.with(|bridge, backplane| bridge.write_memory(backplane, address, &data[..width.bytes()]));
        Ok(())
    }
}

fn load(width: Width, fill: impl FnOnce(&mut [u8])) -> u64 {
    let mut data = [0xff; 8];
    fill(&mut data[..width.bytes()]);
    u64::from_le_bytes(data) & width.mask()
}

/// Gives a read of up to four bytes its part of a 32-bit register.
fn pick(register: [u8; 4], offset: usize, data: &mut [u8]) {
    data.iter_mut().zip(&register[offset % 4..]).for_each(|(byte, part)| *byte = *part);
}
