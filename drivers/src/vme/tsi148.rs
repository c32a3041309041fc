//! The Tundra Tsi148. Names are those of its manual; the registers are big-endian.

use super::bridge::{Chip, GRAIN, Registers};
use super::{Error, Region, Space};
use crate::{Fault, Swap, Width, Window};

/// Outbound translation: a group of registers for each window. Addresses have an upper and a lower half.
const fn outbound(window: usize) -> usize {
    0x100 + 0x20 * window
}
const OTSAU: usize = 0x00; // The first PCI address.
const OTSAL: usize = 0x04;
const OTEAU: usize = 0x08; // The PCI address of the last 64 KiB.
const OTEAL: usize = 0x0c;
const OTOFU: usize = 0x10; // What is added to give the VME address.
const OTOFL: usize = 0x14;
const OTAT: usize = 0x1c;
const OTAT_EN: u32 = 1 << 31;
const OTAT_MRPFD: u32 = 1 << 18; // No prefetch: reading a register can have effects.
const OTAT_DBW_32: u32 = 1 << 6;
const OTAT_SUP: u32 = 1 << 5;

/// Reading the last byte of VIACKn runs an 8-bit acknowledge cycle.
const fn viack(level: u8) -> usize {
    0x200 + 4 * level as usize + 3
}
const VSTAT: usize = 0x23c;
const VSTAT_GA: u32 = 0x1f;
const VEAT: usize = 0x268;
const VEAT_VES: u32 = 1 << 31;
const VEAT_VESCL: u32 = 1 << 29;
const CRAT: usize = 0x420;
const CRAT_EN: u32 = 1 << 7;
const INTEN: usize = 0x448; // In these four, bit n is level n.
const INTEO: usize = 0x44c;
const INTS: usize = 0x450;
const INTC: usize = 0x454;
const INTM2: usize = 0x45c; // Zero sends the levels to INTA.
const CBAR: usize = 0xffc;
const CBAR_SHIFT: u32 = 3;

/// Each slot has 512 KiB of CR/CSR space, and the chip shows its registers in the last 4 KiB.
const SLOT_BYTES: u64 = 0x8_0000;
const REGISTERS_IN_SLOT: u64 = 0x7_f000;

#[derive(Debug)]
pub(super) struct Tsi148(Registers);

impl Tsi148 {
    pub const ID: u32 = 0x0148_10e3;

    pub fn new(bar: &Window) -> Self {
        Self(Registers(bar.swapped(Swap::ALL)))
    }
}

impl Chip for Tsi148 {
    fn name(&self) -> &'static str {
        "Tsi148"
    }

    fn quieten(&self) -> Result<(), Fault> {
        let steps = [(INTEO, 0), (INTEN, 0), (INTC, u32::MAX), (INTM2, 0), (VEAT, VEAT_VESCL)];
        steps.into_iter().try_for_each(|(register, bits)| self.0.set(register, bits))
    }

    fn doorstep(&self) -> Result<Option<Region>, Error> {
        // A backplane without geographical addresses gives 0, and then the firmware's choice stands.
        if let slot @ 1.. = self.0.get(VSTAT)? & VSTAT_GA {
            self.0.set(CBAR, slot << CBAR_SHIFT)?;
        }
        self.0.set_bits(CRAT, CRAT_EN)?;
        let slot = self.0.get(CBAR)? >> CBAR_SHIFT & VSTAT_GA;
        Region::new(Space::Csr, u64::from(slot) * SLOT_BYTES + REGISTERS_IN_SLOT, 2).map(Some)
    }

    fn open_window(&self, number: usize, pci_address: u32, region: Region) -> Result<(), Fault> {
        let offset = region.address.wrapping_sub(pci_address.into());
        let mode = match region.space {
            Space::A16 => 0,
            Space::A24 => 1,
            Space::A32 => 2,
            Space::Csr => 5,
        };
        let attributes = OTAT_MRPFD | OTAT_DBW_32 | OTAT_SUP | mode;
        let steps = [
            (OTSAU, 0),
            (OTSAL, pci_address),
            (OTEAU, 0),
            (OTEAL, pci_address + (region.bytes - GRAIN) as u32),
            (OTOFU, (offset >> 32) as u32),
            (OTOFL, offset as u32),
            (OTAT, attributes),
            (OTAT, attributes | OTAT_EN),
        ];
        steps.into_iter().try_for_each(|(register, bits)| self.0.set(outbound(number) + register, bits))
    }

    fn close_window(&self, number: usize) -> Result<(), Fault> {
        self.0.set(outbound(number) + OTAT, 0)
    }

    fn is_window_open(&self, number: usize) -> Result<bool, Fault> {
        Ok(self.0.get(outbound(number) + OTAT)? & OTAT_EN != 0)
    }

    fn take_error(&self) -> Result<(), Fault> {
        if self.0.get(VEAT)? & VEAT_VES == 0 {
            return Ok(());
        }
        self.0.set(VEAT, VEAT_VESCL)?;
        Err(Fault::BusError)
    }

    fn enable_level(&self, level: u8) -> Result<(), Fault> {
        self.0.set_bits(INTEO, 1 << level)?;
        self.0.set_bits(INTEN, 1 << level)
    }

    fn pending_levels(&self) -> Result<u8, Fault> {
        Ok(self.0.get(INTS)? as u8)
    }

    fn acknowledge(&self, level: u8) -> Result<u8, Fault> {
        let vector = self.0.0.read(viack(level), Width::U8)? as u8;
        if vector == u8::MAX {
            self.take_error()?;
        }
        Ok(vector)
    }

    fn finish(&self, level: u8) -> Result<(), Fault> {
        self.0.set(INTC, 1 << level)
    }
}
