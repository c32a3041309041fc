//! A model of the Tsi148: outbound windows, posted writes, the error latch and the interrupt handler.

use super::backplane::{Address, Backplane, CR_CSR};
use super::{Bridge, pick};

#[derive(Debug)]
pub(super) struct Tsi148 {
    registers: Box<[u32; 1024]>,
    /// A write stays here until the next VME cycle needs the bus, which is the longest that the chip may take.
    posted: Option<(Address, [u8; 4], usize)>,
}

impl Tsi148 {
    pub fn new() -> Self {
        let mut chip = Self { registers: Box::new([0; 1024]), posted: None };
        chip.registers[0] = u32::from_be_bytes([0xe3, 0x10, 0x48, 0x01]);
        chip.registers[0x23c / 4] = 1; // The geographical address.
        chip
    }

    fn at(&self, offset: usize) -> u32 {
        self.registers[offset / 4]
    }

    fn pair(&self, offset: usize) -> u64 {
        u64::from(self.at(offset)) << 32 | u64::from(self.at(offset + 4) & 0xffff_0000)
    }

    /// The VME address, and the most bytes in one cycle.
    fn translate(&self, pci_address: u64) -> Option<(Address, usize)> {
        let decodes = |&window: &usize| {
            self.at(window + 0x1c) >> 31 == 1
                && (self.pair(window)..=self.pair(window + 0x08) | 0xffff).contains(&pci_address)
        };
        let window = (0x100..0x200).step_by(0x20).find(decodes)?;
        let (attributes, vme) = (self.at(window + 0x1c), pci_address.wrapping_add(self.pair(window + 0x10)));
        let address = Address::new(attributes & 0xf, attributes & 0x20 != 0, attributes & 0x10 != 0, vme)?;
        Some((address, if attributes >> 6 & 3 == 1 { 4 } else { 2 }))
    }

    /// Its own registers end its slot's part of CR/CSR space.
    fn own_register(&self, address: Address) -> Option<usize> {
        let base = (self.at(0xffc) >> 3 & 0x1f) << 19 | 0x7_f000;
        address.within(CR_CSR, base, 0x1000).filter(|_| self.at(0x420) & 0x80 != 0)
    }

    fn latch_error(&mut self, lines: u32) {
        if self.at(0x268) >> 31 == 1 {
            self.registers[0x268 / 4] |= 1 << 30;
        } else {
            (self.registers[0x264 / 4], self.registers[0x268 / 4]) = (lines, 1 << 31 | 1 << 19);
        }
    }

    fn drain(&mut self, backplane: &mut Backplane) {
        if let Some((address, data, bytes)) = self.posted.take()
            && backplane.write(address, &data[..bytes]).is_none()
        {
            self.latch_error(address.lines);
        }
    }

    fn status(&self, backplane: &mut Backplane) -> u32 {
        backplane.requests() & self.at(0x448)
    }
}

impl Bridge for Tsi148 {
    fn read_register(&mut self, backplane: &mut Backplane, offset: usize, data: &mut [u8]) {
        let bits = match offset & !3 {
            viack @ 0x204..=0x21c => backplane.acknowledge((viack - 0x200) / 4).map_or_else(
                || {
                    self.latch_error(0);
                    u32::MAX
                },
                |vector| 0xffff_ff00 | u32::from(vector),
            ),
            0x450 => self.status(backplane),
            other => self.at(other),
        };
        pick(bits.to_be_bytes(), offset, data);
    }

    fn write_register(&mut self, offset: usize, data: [u8; 4]) {
        let bits = u32::from_be_bytes(data);
        match offset {
            0x268 if bits & 1 << 29 != 0 => self.registers[offset / 4] = 0,
            0x000 | 0x23c | 0x260..=0x268 | 0x450 | 0x454 => {}
            _ => self.registers[offset / 4] = bits,
        }
    }

    fn read_memory(&mut self, backplane: &mut Backplane, pci_address: u64, data: &mut [u8]) {
        let Some((address, most)) = self.translate(pci_address) else { return };
        self.drain(backplane);
        for (part, lines) in data.chunks_mut(most).zip((address.lines..=u32::MAX).step_by(most)) {
            let address = Address { lines, ..address };
            if let Some(offset) = self.own_register(address) {
                pick(self.at(offset).to_be_bytes(), offset, part);
            } else if backplane.read(address, part).is_none() {
                self.latch_error(lines);
            }
        }
    }

    fn write_memory(&mut self, backplane: &mut Backplane, pci_address: u64, data: &[u8]) {
        let Some((address, most)) = self.translate(pci_address) else { return };
        for (part, lines) in data.chunks(most).zip((address.lines..=u32::MAX).step_by(most)) {
            self.drain(backplane);
            let mut kept = [0; 4];
            kept[..part.len()].copy_from_slice(part);
            self.posted = Some((Address { lines, ..address }, kept, part.len()));
        }
    }

    fn is_interrupting(&mut self, backplane: &mut Backplane) -> bool {
        self.status(backplane) & self.at(0x44c) != 0
    }
}
