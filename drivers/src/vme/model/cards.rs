//! Models of cards. The three named ones are D16 slaves, so a D32 cycle is a bus error.

use std::fmt;

use super::backplane::{A16, A24, A32, Address, CR_CSR};
use crate::vme::{Region, Request, Space};

const MAX_MEMORY: u64 = 16 << 20;

/// A card with its jumpers set, ready for a slot.
#[derive(Debug)]
pub struct Card(pub(super) Box<dyn Board>);

impl Card {
    /// A Xycom XVME-566 ADC at these A16 and A24 addresses, for 0 to 10 V or ±10 V, and interrupt level 6.
    pub fn xy566(registers: u16, memory: u32, is_bipolar: bool) -> Self {
        let (state, volts) = (Xy566State::default(), [0.0; 32]);
        Self(Box::new(Xy566 { registers: registers.into(), memory, is_bipolar, volts, state }))
    }

    /// A VMIC VMIVME-4100 DAC at this A16 address, for 0 to 10 V.
    pub fn vmic4100(base: u16) -> Self {
        Self(Box::new(Vmic4100 { base: base.into(), is_enabled: false, counts: [0; 16] }))
    }

    /// A Xycom XVME-220 binary output at this A16 address.
    pub fn xy220(base: u16) -> Self {
        Self(Box::new(Xy220 { base: base.into(), words: [0; 3] }))
    }

    /// Plain memory, which takes every width and can interrupt.
    pub fn memory(region: Region) -> Result<Self, String> {
        if region.bytes > MAX_MEMORY {
            return Err(format!("a simulated memory card has at most {MAX_MEMORY:#x} bytes"));
        }
        let modifier = match region.space {
            Space::A16 => A16,
            Space::A24 => A24,
            Space::A32 => A32,
            Space::Csr => CR_CSR,
        };
        let bytes = vec![0; region.bytes as usize];
        Ok(Self(Box::new(Memory { modifier, base: region.address as u32, bytes, request: None })))
    }
}

/// A slave. `None` from a cycle means that it does not answer.
pub(super) trait Board: fmt::Debug + Send {
    fn read(&mut self, address: Address, data: &mut [u8]) -> Option<()>;
    fn write(&mut self, address: Address, data: &[u8]) -> Option<()>;
    fn lose_power(&mut self);

    /// The level that it pulls, and the vector that it would give.
    fn request(&self) -> Option<(u8, u8)> {
        None
    }

    fn acknowledged(&mut self) {}

    fn set_input(&mut self, _channel: usize, _volts: f64) -> Option<()> {
        None
    }

    fn output(&self, _channel: usize) -> Option<f64> {
        None
    }

    fn trigger(&mut self, _request: Option<Request>) -> Result<(), &'static str> {
        Err("that card has no trigger input")
    }
}

/// Answers a D8 or D16 read from a 16-bit register.
fn give(word: u16, offset: usize, data: &mut [u8]) -> Option<()> {
    word.to_be_bytes().get(offset % 2..offset % 2 + data.len()).map(|part| data.copy_from_slice(part))
}

/// A 16-bit register after a D8 or D16 write.
fn take(word: u16, offset: usize, data: &[u8]) -> Option<u16> {
    let mut bytes = word.to_be_bytes();
    bytes.get_mut(offset % 2..offset % 2 + data.len())?.copy_from_slice(data);
    Some(u16::from_be_bytes(bytes))
}

#[derive(Debug)]
struct Xy566 {
    registers: u32,
    memory: u32,
    is_bipolar: bool,
    volts: [f64; 32],
    state: Xy566State,
}

#[derive(Debug)]
struct Xy566State {
    /// The A16 block, by words: control at 0x80, the vector at 0x83, gains from 0x101, the sequence from 0x201.
    words: [u16; 0x200],
    /// The start of the data RAM.
    samples: [u16; 32],
    /// Of the Am9513's counters, bit 0 being counter 1. Counter 4 paces the conversions.
    armed: u8,
    is_scanning: bool,
    /// Set at the end of a sequence until the control register resets it.
    has_interrupted: bool,
    is_requesting: bool,
}

impl Default for Xy566State {
    fn default() -> Self {
        let (words, samples) = ([0; 0x200], [0; 32]);
        Self { words, samples, armed: 0, is_scanning: false, has_interrupted: false, is_requesting: false }
    }
}

impl Xy566 {
    fn byte(&self, odd_offset: usize) -> u8 {
        self.state.words[odd_offset / 2] as u8
    }

    /// One pass through the sequence RAM, whose entries are a channel and three flags.
    fn run_sequence(&mut self) {
        let control = self.state.words[0x80 / 2];
        if control & 0x0100 == 0 || self.state.armed & 0b1000 == 0 {
            return;
        }
        for (place, entry) in (usize::from(self.byte(0x87))..256).enumerate().take(self.state.samples.len()) {
            let entry = self.byte(0x201 + 2 * entry);
            self.state.samples[place] = self.convert(usize::from(entry & 0x1f));
            if entry & 0x20 != 0 && control & 0x1008 == 0x1008 && !self.state.has_interrupted {
                (self.state.has_interrupted, self.state.is_requesting) = (true, true);
            }
            self.state.is_scanning = entry & 0x40 == 0;
            if entry & 0xc0 != 0 {
                break;
            }
        }
    }

    /// Bipolar counts are two's complement.
    fn convert(&self, channel: usize) -> u16 {
        let (low, span, zero) = if self.is_bipolar { (-10.0, 20.0, 0x800) } else { (0.0, 10.0, 0) };
        let count = ((self.volts[channel] - low) * 4095.0 / span).round_ties_even().clamp(0.0, 4095.0);
        (count as u16).wrapping_sub(zero)
    }

    fn control(&mut self, bits: u16) {
        let state = &mut self.state;
        state.is_scanning &= bits & 0x0100 != 0 && bits & 0x0010 == 0;
        if bits & 0x2010 != 0 {
            (state.has_interrupted, state.is_requesting) = (false, false);
        }
    }

    fn command_timer(&mut self, command: u8) {
        match command {
            0xff => self.state.armed = 0,
            0x20..=0x3f | 0x60..=0x7f => self.state.armed |= command & 0x1f,
            0x80..=0x9f | 0xc0..=0xdf => self.state.armed &= !(command & 0x1f),
            _ => {}
        }
    }
}

impl Board for Xy566 {
    fn read(&mut self, address: Address, data: &mut [u8]) -> Option<()> {
        if let Some(offset) = address.within(A16, self.registers, 0x400) {
            return give(self.state.words[offset / 2], offset, data);
        }
        let offset = address.within(A24, self.memory, 0x1_0000)?;
        if self.state.is_scanning {
            self.run_sequence();
        }
        give(self.state.samples.get(offset / 2).copied().unwrap_or(0), offset, data)
    }

    fn write(&mut self, address: Address, data: &[u8]) -> Option<()> {
        let offset = address.within(A16, self.registers, 0x400)?;
        let word = take(self.state.words[offset / 2], offset, data)?;
        self.state.words[offset / 2] = word;
        match offset {
            0x80 | 0x81 => self.control(word),
            0x82 => self.run_sequence(),
            0xc2 => self.command_timer(word as u8),
            _ => {}
        }
        Some(())
    }

    fn lose_power(&mut self) {
        self.state = Xy566State::default();
    }

    fn request(&self) -> Option<(u8, u8)> {
        self.state.is_requesting.then(|| (6, self.byte(0x83)))
    }

    fn acknowledged(&mut self) {
        self.state.is_requesting = false;
    }

    fn set_input(&mut self, channel: usize, volts: f64) -> Option<()> {
        self.volts.get_mut(channel).map(|input| *input = volts)
    }

    fn trigger(&mut self, request: Option<Request>) -> Result<(), &'static str> {
        if request.is_some() {
            return Err("an XY566 has a level and a vector of its own");
        }
        self.run_sequence();
        Ok(())
    }
}

#[derive(Debug)]
struct Vmic4100 {
    base: u32,
    is_enabled: bool,
    counts: [u16; 16],
}

impl Board for Vmic4100 {
    /// It answers, but its outputs cannot be read back.
    fn read(&mut self, address: Address, data: &mut [u8]) -> Option<()> {
        give(0xffff, address.within(A16, self.base, 0x20)?, data)
    }

    /// The control register shares channel 0's address. The model tells them apart by the bits above the count.
    fn write(&mut self, address: Address, data: &[u8]) -> Option<()> {
        let offset = address.within(A16, self.base, 0x20)?;
        match (offset / 2, take(0, offset, data)?) {
            (0, control @ 0x1000..) => self.is_enabled = control == 0xc100,
            (channel, count) => self.counts[channel] = count & 0xfff,
        }
        Some(())
    }

    fn lose_power(&mut self) {
        (self.is_enabled, self.counts) = (false, [0; 16]);
    }

    fn output(&self, channel: usize) -> Option<f64> {
        self.counts.get(channel).map(|&count| if self.is_enabled { f64::from(count) * 10.0 / 4095.0 } else { 0.0 })
    }
}

#[derive(Debug)]
struct Xy220 {
    base: u32,
    /// From offset 0x80: control, outputs 0 to 15, outputs 16 to 31.
    words: [u16; 3],
}

impl Xy220 {
    fn word(&mut self, offset: usize) -> Option<&mut u16> {
        self.words.get_mut(offset.checked_sub(0x80)? / 2)
    }
}

impl Board for Xy220 {
    fn read(&mut self, address: Address, data: &mut [u8]) -> Option<()> {
        let offset = address.within(A16, self.base, 0x400)?;
        give(self.word(offset).map_or(0, |word| *word), offset, data)
    }

    fn write(&mut self, address: Address, data: &[u8]) -> Option<()> {
        let offset = address.within(A16, self.base, 0x400)?;
        if let Some(word) = self.word(offset) {
            *word = take(*word, offset, data)?;
        }
        if self.words[0] & 0x10 != 0 {
            self.words[1..].fill(0); // It is held in reset.
        }
        Some(())
    }

    fn lose_power(&mut self) {
        self.words = [0; 3];
    }

    fn output(&self, channel: usize) -> Option<f64> {
        self.words[1..].get(channel / 16).map(|word| f64::from(word >> (channel % 16) & 1))
    }
}

struct Memory {
    modifier: u8,
    base: u32,
    bytes: Vec<u8>,
    request: Option<Request>,
}

impl Memory {
    fn cells(&mut self, address: Address, count: usize) -> Option<&mut [u8]> {
        let offset = address.within(self.modifier, self.base, self.bytes.len())?;
        self.bytes.get_mut(offset..offset + count)
    }
}

impl fmt::Debug for Memory {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Memory").field("base", &self.base).finish_non_exhaustive()
    }
}

impl Board for Memory {
    fn read(&mut self, address: Address, data: &mut [u8]) -> Option<()> {
        self.cells(address, data.len()).map(|cells| data.copy_from_slice(cells))
    }

    fn write(&mut self, address: Address, data: &[u8]) -> Option<()> {
        self.cells(address, data.len()).map(|cells| cells.copy_from_slice(data))
    }

    fn lose_power(&mut self) {
        self.bytes.fill(0);
        self.request = None;
    }

    fn request(&self) -> Option<(u8, u8)> {
        self.request.map(|request| (request.level(), request.vector()))
    }

    fn acknowledged(&mut self) {
        self.request = None;
    }

    fn trigger(&mut self, request: Option<Request>) -> Result<(), &'static str> {
        self.request = Some(request.ok_or("a memory card needs a level and a vector to interrupt with")?);
        Ok(())
    }
}
