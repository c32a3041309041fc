//! The bus between the slots: data cycles, request lines and the acknowledge chain.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use super::cards::{Board, Card};

const SLOTS: RangeInclusive<usize> = 2..=21;

/// The address modifiers of a supervisor's data cycles, and of CR/CSR.
pub(super) const A16: u8 = 0x2d;
pub(super) const A24: u8 = 0x3d;
pub(super) const A32: u8 = 0x0d;
pub(super) const CR_CSR: u8 = 0x2f;

/// What a master drives at the start of a cycle.
#[derive(Clone, Copy, Debug)]
pub(super) struct Address {
    pub modifier: u8,
    pub lines: u32,
}

impl Address {
    /// From a window's attributes, where both bridges number the spaces alike.
    pub fn new(space: u32, is_supervisor: bool, is_program: bool, address: u64) -> Option<Self> {
        let privilege = u8::from(is_supervisor) << 2;
        let kind = if is_program { 2 } else { 1 };
        let (modifier, bits) = match space {
            0 => (0x29 | privilege, 16),
            1 => (0x38 | privilege | kind, 24),
            2 => (0x08 | privilege | kind, 32),
            5 => (CR_CSR, 24),
            _ => return None,
        };
        Some(Self { modifier, lines: (address % (1 << bits)) as u32 })
    }

    /// The offset, if a card that decodes these addresses is selected.
    pub fn within(self, modifier: u8, base: u32, bytes: usize) -> Option<usize> {
        let offset = self.lines.checked_sub(base)? as usize;
        (self.modifier == modifier && offset < bytes).then_some(offset)
    }
}

#[derive(Debug, Default)]
pub(super) struct Backplane(BTreeMap<usize, Slot>);

#[derive(Debug)]
struct Slot {
    board: Box<dyn Board>,
    is_seated: bool,
}

impl Backplane {
    pub fn add(&mut self, slot: usize, card: Card) -> Result<(), String> {
        if !SLOTS.contains(&slot) {
            return Err(format!("cards go in slots {} to {}, not {slot}", SLOTS.start(), SLOTS.end()));
        } else if self.0.contains_key(&slot) {
            return Err(format!("slot {slot} has a card already"));
        }
        self.0.insert(slot, Slot { board: card.0, is_seated: true });
        Ok(())
    }

    pub fn seat(&mut self, slot: usize, is_seated: bool) -> Result<(), String> {
        let slot = self.slot(slot)?;
        slot.is_seated = is_seated;
        if !is_seated {
            slot.board.lose_power();
        }
        Ok(())
    }

    pub fn card(&mut self, slot: usize) -> Result<&mut dyn Board, String> {
        Ok(self.slot(slot)?.board.as_mut())
    }

    /// `None` is a bus error.
    pub fn read(&mut self, address: Address, data: &mut [u8]) -> Option<()> {
        self.seated().find_map(|board| board.read(address, data))
    }

    /// `None` is a bus error.
    pub fn write(&mut self, address: Address, data: &[u8]) -> Option<()> {
        self.seated().find_map(|board| board.write(address, data))
    }

    /// Bit n is the line IRQn.
    pub fn requests(&mut self) -> u32 {
        self.seated().filter_map(|board| board.request()).fold(0, |lines, request| lines | 1 << request.0)
    }

    /// The requester that is nearest to slot 1 answers.
    pub fn acknowledge(&mut self, level: usize) -> Option<u8> {
        self.seated().find_map(|board| {
            let (_, vector) = board.request().filter(|request| usize::from(request.0) == level)?;
            board.acknowledged();
            Some(vector)
        })
    }

    fn slot(&mut self, slot: usize) -> Result<&mut Slot, String> {
        self.0.get_mut(&slot).ok_or_else(|| format!("slot {slot} has no card"))
    }

    fn seated(&mut self) -> impl Iterator<Item = &mut Box<dyn Board>> {
        self.0.values_mut().filter(|slot| slot.is_seated).map(|slot| &mut slot.board)
    }
}
