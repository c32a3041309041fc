//! What the two bridge chips have in common: above all, whose access a latched bus error belongs to.

use std::fmt;

use rtioc_rt::pi_mutex::PiLock;

use super::tsi148::Tsi148;
use super::universe::Universe;
use super::{Capacity, Error, Outbound, Region, Route, Space};
use crate::{Fault, Width, Window};

/// The coarser of the grains in which the chips place a window.
pub(super) const GRAIN: u64 = 0x1_0000;
pub(super) const WINDOWS: usize = 8;

/// PCI addresses that lead to the bridge, and that no BAR has. The outbound windows are laid out in it.
#[derive(Debug)]
pub struct Aperture {
    pci_address: u64,
    memory: Window,
}

impl Aperture {
    /// `memory` is the mapping of the PCI addresses from `pci_address` on.
    pub fn new(pci_address: u64, memory: Window) -> Result<Self, Error> {
        Self::check(pci_address, memory.size() as u64)?;
        Ok(Self { pci_address, memory })
    }

    pub(super) fn check(pci_address: u64, bytes: u64) -> Result<(), Error> {
        let is_low = pci_address.checked_add(bytes).is_some_and(|end| end < 1 << 32);
        if !is_low || !(pci_address | bytes).is_multiple_of(GRAIN) || bytes < GRAIN * WINDOWS as u64 {
            let rule = "an aperture is at least 512 KiB, lies below 4 GiB, and begins and ends on 64 KiB";
            return Err(Error::Refused(rule.to_owned()));
        }
        Ok(())
    }
}

/// A chip's control registers. Levels are from 1 to 7.
pub(super) trait Chip: fmt::Debug + Send + Sync {
    fn name(&self) -> &'static str;

    /// Turns every interrupt off, and forgets old errors.
    fn quieten(&self) -> Result<(), Fault>;

    /// If the chip posts writes: makes it answer on VME, and says where. Reading there pushes the writes out.
    fn doorstep(&self) -> Result<Option<Region>, Error>;

    /// Opens a closed window.
    fn open_window(&self, number: usize, pci_address: u32, region: Region) -> Result<(), Fault>;

    fn close_window(&self, number: usize) -> Result<(), Fault>;

    fn is_window_open(&self, number: usize) -> Result<bool, Fault>;

    /// Fails if a cycle has failed since the last call.
    fn take_error(&self) -> Result<(), Fault>;

    fn enable_level(&self, level: u8) -> Result<(), Fault>;

    /// Bit n is set if level n waits for service.
    fn pending_levels(&self) -> Result<u8, Fault>;

    /// The vector that the interrupter gave in the acknowledge cycle.
    fn acknowledge(&self, level: u8) -> Result<u8, Fault>;

    /// Lets the level interrupt again.
    fn finish(&self, level: u8) -> Result<(), Fault>;
}

/// 32-bit control registers, in their chip's byte order.
#[derive(Debug)]
pub(super) struct Registers(pub Window);

impl Registers {
    /// For registers that have a bit that is always zero, since all ones is what PCI gives for a missing chip.
    pub fn get(&self, offset: usize) -> Result<u32, Fault> {
        Some(self.0.read(offset, Width::U32)? as u32).filter(|&bits| bits != u32::MAX).ok_or(Fault::Gone)
    }

    pub fn set(&self, offset: usize, bits: u32) -> Result<(), Fault> {
        self.0.write(offset, Width::U32, bits.into())
    }

    pub fn set_bits(&self, offset: usize, bits: u32) -> Result<(), Fault> {
        self.set(offset, self.get(offset)? | bits)
    }
}

#[derive(Debug)]
pub(super) struct Bridge {
    pub chip: Box<dyn Chip>,
    aperture: Aperture,
    /// Where the chip's own VME address is in the aperture, if it posts writes.
    doorstep: Option<usize>,
    /// The chip has one error latch. It is clear whenever this is free, so an error is its holder's.
    cycle: PiLock,
}

impl Bridge {
    pub fn take_over(registers: &Window, aperture: Aperture) -> Result<Self, Error> {
        // Both chips show their PCI configuration header at offset 0, in PCI's byte order.
        let chip: Box<dyn Chip> = match registers.read(0, Width::U32)? as u32 {
            Tsi148::ID => Box::new(Tsi148::new(registers)),
            Universe::ID => Box::new(Universe::new(registers)),
            other => return Err(Error::UnknownChip(other)),
        };
        (0..WINDOWS).try_for_each(|number| chip.close_window(number))?;
        chip.quieten()?;
        let mut bridge = Self { chip, aperture, doorstep: None, cycle: PiLock::new() };
        if let Some(region) = bridge.chip.doorstep()? {
            bridge.doorstep = Some(bridge.open_doorstep(region)?);
        }
        Ok(bridge)
    }

    pub fn acknowledge(&self, level: u8) -> Result<u8, Fault> {
        let _only_cycle = self.cycle.lock();
        self.chip.acknowledge(level)
    }

    /// A chip that has been reset decodes nothing, and so latches no error either.
    fn check_cycle(&self, outbound: &Outbound) -> Result<(), Fault> {
        self.chip.take_error()?;
        if self.chip.is_window_open(outbound.number)? { Ok(()) } else { Err(Fault::Gone) }
    }

    /// It takes the last window, and the end of the aperture.
    fn open_doorstep(&self, doorstep: Region) -> Result<usize, Error> {
        let place = self.aperture.memory.size() as u64 - GRAIN;
        let outbound = Outbound { number: WINDOWS - 1, region: doorstep.widened(GRAIN), place };
        let offset = (doorstep.address % GRAIN) as usize;
        self.open(&outbound)?;
        if !self.read(&outbound, offset, Width::U16).is_ok_and(|bits| bits != Width::U16.mask()) {
            let why = format!("the bridge cannot read itself at {doorstep}: does the aperture lead to it?");
            return Err(Error::Refused(why));
        }
        Ok(place as usize + offset)
    }
}

impl Route for Bridge {
    fn name(&self) -> &'static str {
        self.chip.name()
    }

    fn capacity(&self) -> Capacity {
        let (bytes, kept) = (self.aperture.memory.size() as u64, usize::from(self.doorstep.is_some()));
        let grain = (1 << (bytes / WINDOWS as u64).ilog2()).min(Space::A24.bytes());
        Capacity { windows: WINDOWS - kept, grain, room: bytes - GRAIN * kept as u64 }
    }

    fn open(&self, outbound: &Outbound) -> Result<(), Error> {
        let pci_address = (self.aperture.pci_address + outbound.place) as u32;
        Ok(self.chip.open_window(outbound.number, pci_address, outbound.region)?)
    }

    fn close(&self, number: usize) -> Result<(), Error> {
        Ok(self.chip.close_window(number)?)
    }

    fn read(&self, outbound: &Outbound, offset: usize, width: Width) -> Result<u64, Fault> {
        let _only_cycle = self.cycle.lock();
        let bits = self.aperture.memory.read(outbound.place as usize + offset, width)?;
        // A failed read gives all ones, so any other value saves a trip to the latch.
        if bits == width.mask() {
            self.check_cycle(outbound)?;
        }
        Ok(bits)
    }

    fn write(&self, outbound: &Outbound, offset: usize, width: Width, value: u64) -> Result<(), Fault> {
        let _only_cycle = self.cycle.lock();
        self.aperture.memory.write(outbound.place as usize + offset, width, value)?;
        if let Some(doorstep) = self.doorstep {
            self.aperture.memory.read(doorstep, Width::U16)?;
        }
        self.check_cycle(outbound)
    }
}
