//! A model of the Universe II: PCI target images, coupled and posted errors, and the automatic acknowledge.

use super::backplane::{Address, Backplane};
use super::{Bridge, pick};

const IMAGES: [usize; 8] = [0x100, 0x114, 0x128, 0x13c, 0x1a0, 0x1b4, 0x1c8, 0x1dc];

#[derive(Debug)]
pub(super) struct Universe {
    registers: Box<[u32; 1024]>,
}

impl Universe {
    pub fn new() -> Self {
        let mut registers = Box::new([0; 1024]);
        registers[..2].copy_from_slice(&[0x0000_10e3, 0x0200_0006]);
        Self { registers }
    }

    fn at(&self, offset: usize) -> u32 {
        self.registers[offset / 4]
    }

    /// The VME address, the most bytes in one cycle, and whether writes are posted.
    fn translate(&self, pci_address: u64) -> Option<(Address, usize, bool)> {
        let pci_address = u32::try_from(pci_address).ok().filter(|_| self.at(0x004) & 2 != 0)?;
        IMAGES.into_iter().enumerate().find_map(|(number, image)| {
            let kept = if number % 4 == 0 { 0xffff_f000 } else { 0xffff_0000 };
            let (control, [base, bound, offset]) = (self.at(image), [4, 8, 12].map(|at| self.at(image + at) & kept));
            if control >> 31 == 0 || !(base..bound).contains(&pci_address) {
                return None;
            }
            let vme = pci_address.wrapping_add(offset).into();
            let address = Address::new(control >> 16 & 7, control & 1 << 12 != 0, control & 1 << 14 != 0, vme)?;
            Some((address, 1 << (control >> 22 & 3), control & 1 << 30 != 0))
        })
    }

    fn signal_target_abort(&mut self) {
        self.registers[1] |= 1 << 27;
    }
}

impl Bridge for Universe {
    fn read_register(&mut self, _: &mut Backplane, offset: usize, data: &mut [u8]) {
        pick(self.at(offset).to_le_bytes(), offset, data);
    }

    fn write_register(&mut self, offset: usize, data: [u8; 4]) {
        let (old, bits) = (self.at(offset), u32::from_le_bytes(data));
        self.registers[offset / 4] = match offset {
            0x000 | 0x324..=0x33c | 0xf8c => old,
            0x004 => old & 0xffff_0000 & !(bits & 0xf900_0000) | bits & 0xffff,
            0x304 => old & !bits,
            0xf88 => old & !(bits & 1 << 23),
            _ => bits,
        };
    }

    fn read_memory(&mut self, backplane: &mut Backplane, pci_address: u64, data: &mut [u8]) {
        let Some((address, most, _)) = self.translate(pci_address) else { return };
        for (part, lines) in data.chunks_mut(most).zip((address.lines..=u32::MAX).step_by(most)) {
            if backplane.read(Address { lines, ..address }, part).is_none() {
                self.signal_target_abort();
            }
        }
    }

    fn write_memory(&mut self, backplane: &mut Backplane, pci_address: u64, data: &[u8]) {
        let Some((address, most, is_posted)) = self.translate(pci_address) else { return };
        for (part, lines) in data.chunks(most).zip((address.lines..=u32::MAX).step_by(most)) {
            match backplane.write(Address { lines, ..address }, part) {
                Some(()) => {}
                None if is_posted => (self.registers[0xf88 / 4], self.registers[0xf8c / 4]) = (1 << 23, lines),
                None => self.signal_target_abort(),
            }
        }
    }

    /// A level is not acknowledged again until its status bit has been cleared.
    fn is_interrupting(&mut self, backplane: &mut Backplane) -> bool {
        let waiting = backplane.requests() & self.at(0x300) & !self.at(0x304);
        for level in (1..=7).rev().filter(|level| waiting >> level & 1 == 1) {
            self.registers[0x320 / 4 + level] = backplane.acknowledge(level).map_or(0x100, u32::from);
            self.registers[0x304 / 4] |= 1 << level;
        }
        self.at(0x304) & self.at(0x300) != 0
    }
}
