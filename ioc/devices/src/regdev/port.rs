//! One record's register, with the options of its link applied. After `open`, nothing here allocates.

use rtioc_drivers::Register;

use super::address::Address;
use super::format::Format;
use crate::card::Card;
use crate::interrupts;

pub struct Port {
    card: &'static Card,
    register: Register,
    readback: Option<Register>,
    pub format: Format,
    /// The link's own mask, within the register's width.
    mask: u64,
    invert: u64,
    /// Where outputs saturate.
    pub range: (i128, i128),
    /// Whether the register is unsigned and has no `L`, so that a negative integer stands for its bits.
    pub takes_bit_patterns: bool,
}

/// Why an access has no result.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    Disconnected,
    /// The register, or the value to write, holds no number that the other side can take.
    NoNumber,
}

impl Port {
    pub fn open(card: &'static Card, address: &Address<'_>, format: Format) -> Result<Self, String> {
        let register = |offset| card.register(offset, format.width());
        let all = format.width().mask();
        let mask = address.mask.filter(|&mask| mask != 0).unwrap_or(all) & all;
        if mask == 0 {
            return Err(format!("the mask has none of the register's {} bits", format.bits()));
        }
        Ok(Self {
            card,
            register: register(address.offset)?,
            readback: address.readback.map(register).transpose()?,
            format,
            mask,
            invert: address.invert.unwrap_or(0),
            range: address.range(format)?,
            takes_bit_patterns: matches!(format, Format::Unsigned(_)) && address.low.is_none(),
        })
    }

    /// The register's bits, or those of its readback.
    #[inline]
    pub fn read(&self, part: Part) -> Result<u64, Fault> {
        let bits = self.readback.as_ref().unwrap_or(&self.register).read();
        self.check().map(|()| (bits ^ self.inverted(part)) & self.mask & part.mask)
    }

    #[inline]
    pub fn write(&self, part: Part, bits: u64) -> Result<(), Fault> {
        let bits = bits ^ self.inverted(part);
        if self.card.has_partial_writers() {
            self.register.modify(self.mask & part.mask, bits);
        } else {
            self.register.write(bits);
        }
        interrupts::note_output();
        self.check()
    }

    #[inline]
    pub fn read_integer(&self) -> Result<i128, Fault> {
        self.format.integer(self.read(Part::WHOLE)?).ok_or(Fault::NoNumber)
    }

    /// Writes the nearest value in range.
    #[inline]
    pub fn write_integer(&self, value: i128) -> Result<(), Fault> {
        self.write(Part::WHOLE, self.format.bits_of_integer(value.max(self.range.0).min(self.range.1)))
    }

    /// Must be called for each output before the IOC runs, with the part that it writes.
    pub fn declare_output(&self, part: Part) {
        if self.mask & part.mask != self.format.width().mask() {
            self.card.add_partial_writer();
        }
    }

    pub fn has_readback(&self) -> bool {
        self.readback.is_some()
    }

    /// Whether any bit of `part` is in use.
    pub fn covers(&self, part: Part) -> bool {
        self.mask & part.mask != 0
    }

    #[inline]
    fn inverted(&self, part: Part) -> u64 {
        match part.shift {
            Some(shift) => self.invert.checked_shl(shift.into()).unwrap_or(0),
            None if self.invert == 0 => 0,
            None => part.mask,
        }
    }

    #[inline]
    fn check(&self) -> Result<(), Fault> {
        if self.card.device.is_connected() { Ok(()) } else { Err(Fault::Disconnected) }
    }
}

/// The bits of a register that a record's own fields select.
#[derive(Clone, Copy, Debug)]
pub struct Part {
    pub mask: u64,
    /// Where the bits of `I=` are counted from. Without it, they are all flipped or none is.
    pub shift: Option<u16>,
}

impl Part {
    pub const WHOLE: Self = Self { mask: u64::MAX, shift: Some(0) };
}
