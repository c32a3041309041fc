//! The Tundra Universe II. Names are those of its manual; the registers are little-endian.

use super::bridge::{Chip, Registers};
use super::{Error, Region, Space};
use crate::{Fault, Window};

const PCI_CSR: usize = 0x004;
const PCI_CSR_COMMAND: u32 = 0xffff;
/// A coupled cycle that meets a bus error ends in a PCI target abort. V_AMERR logs only posted writes.
const PCI_CSR_S_TA: u32 = 1 << 27;

/// A PCI target image: a group of registers for each window.
const fn image(window: usize) -> usize {
    if window < 4 { 0x100 + 0x14 * window } else { 0x1a0 + 0x14 * (window - 4) }
}
const LSI_CTL: usize = 0x0; // PWEN stays off, so writes are coupled, and fail before the next access begins.
const LSI_CTL_EN: u32 = 1 << 31;
const LSI_CTL_VDW_32: u32 = 2 << 22;
const LSI_CTL_VAS_SHIFT: u32 = 16;
const LSI_CTL_SUPER: u32 = 1 << 12;
const LSI_BS: usize = 0x4; // The first PCI address.
const LSI_BD: usize = 0x8; // The first PCI address beyond the window.
const LSI_TO: usize = 0xc; // What is added to give the VME address.

const LINT_EN: usize = 0x300; // In these two, bit n is level n.
const LINT_STAT: usize = 0x304;
const LINT_STAT_ALL: u32 = 0x00ff_ffff;
const LINT_MAP0: usize = 0x308; // Zero sends the levels to LINT0, which is INTA.

/// The chip runs the acknowledge cycle by itself, and leaves the outcome in Vn_STATID.
const fn statid(level: u8) -> usize {
    0x320 + 4 * level as usize
}
const STATID_ERR: u32 = 1 << 8;

#[derive(Debug)]
pub(super) struct Universe(Registers);

impl Universe {
    pub const ID: u32 = 0x0000_10e3;

    pub fn new(bar: &Window) -> Self {
        Self(Registers(bar.clone()))
    }

    fn clear_abort(&self, csr: u32) -> Result<(), Fault> {
        self.0.set(PCI_CSR, csr & PCI_CSR_COMMAND | PCI_CSR_S_TA)
    }
}

impl Chip for Universe {
    fn name(&self) -> &'static str {
        "Universe II"
    }

    fn quieten(&self) -> Result<(), Fault> {
        let steps = [(LINT_EN, 0), (LINT_STAT, LINT_STAT_ALL), (LINT_MAP0, 0)];
        steps.into_iter().try_for_each(|(register, bits)| self.0.set(register, bits))?;
        self.clear_abort(self.0.get(PCI_CSR)?)
    }

    fn doorstep(&self) -> Result<Option<Region>, Error> {
        Ok(None)
    }

    fn open_window(&self, number: usize, pci_address: u32, region: Region) -> Result<(), Fault> {
        let space = match region.space {
            Space::A16 => 0,
            Space::A24 => 1,
            Space::A32 => 2,
            Space::Csr => 5,
        };
        let control = LSI_CTL_VDW_32 | space << LSI_CTL_VAS_SHIFT | LSI_CTL_SUPER;
        let steps = [
            (LSI_BS, pci_address),
            (LSI_BD, pci_address + region.bytes as u32),
            (LSI_TO, (region.address as u32).wrapping_sub(pci_address)),
            (LSI_CTL, control),
            (LSI_CTL, control | LSI_CTL_EN),
        ];
        steps.into_iter().try_for_each(|(register, bits)| self.0.set(image(number) + register, bits))
    }

    fn close_window(&self, number: usize) -> Result<(), Fault> {
        self.0.set(image(number) + LSI_CTL, 0)
    }

    fn is_window_open(&self, number: usize) -> Result<bool, Fault> {
        Ok(self.0.get(image(number) + LSI_CTL)? & LSI_CTL_EN != 0)
    }

    fn take_error(&self) -> Result<(), Fault> {
        let csr = self.0.get(PCI_CSR)?;
        if csr & PCI_CSR_S_TA == 0 {
            return Ok(());
        }
        self.clear_abort(csr)?;
        Err(Fault::BusError)
    }

    fn enable_level(&self, level: u8) -> Result<(), Fault> {
        self.0.set_bits(LINT_EN, 1 << level)
    }

    fn pending_levels(&self) -> Result<u8, Fault> {
        Ok(self.0.get(LINT_STAT)? as u8)
    }

    fn acknowledge(&self, level: u8) -> Result<u8, Fault> {
        let status = self.0.get(statid(level))?;
        if status & STATID_ERR == 0 { Ok(status as u8) } else { Err(Fault::BusError) }
    }

    fn finish(&self, level: u8) -> Result<(), Fault> {
        self.0.set(LINT_STAT, 1 << level)
    }
}
