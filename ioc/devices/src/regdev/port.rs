//! One record's registers, with the options of its link applied. Once they are open, nothing here allocates.

use std::ops::Deref;

use rtioc_db::{Channel, Severity};
use rtioc_drivers::{Swap, Width, Window};

use super::address::Address;
use super::format::Format;
use super::offset::Offset;
use super::target::Target;
use crate::access::{Extent, Fault};
use crate::interrupts;

/// What a link says, in the form that an access needs.
#[derive(Clone)]
pub struct Wiring {
    target: &'static Target,
    window: Window,
    array_swap: Swap,
    pub format: Format,
    /// The link's own mask, within the register's width.
    mask: u64,
    invert: u64,
    /// Where outputs saturate.
    pub range: (i128, i128),
    /// Whether the register is unsigned and has no `L`, so that a negative integer stands for its bits.
    pub takes_bit_patterns: bool,
    /// Whether the link has `L` or `H`.
    pub is_limited: bool,
    pub bit: Option<u32>,
    pub is_text: bool,
    /// The bytes of a string.
    pub length: Option<usize>,
    pub packing: Option<usize>,
    pub feed: Option<isize>,
}

/// The registers of a link, at the offset of one processing.
#[derive(Clone, Copy)]
pub struct Port<'a> {
    wiring: &'a Wiring,
    offset: usize,
}

/// The bits of a register that a record's own fields select.
#[derive(Clone, Copy, Debug)]
pub struct Part {
    pub mask: u64,
    /// Where the bits of `I=` are counted from. Without it, they are all flipped or none is.
    pub shift: Option<u16>,
}

impl Wiring {
    pub fn new(target: &'static Target, address: &Address<'_>, format: Format) -> Result<Self, String> {
        let all = format.width().mask();
        let mask = address.mask.filter(|&mask| mask != 0).unwrap_or(all) & all;
        if mask == 0 {
            return Err(format!("the mask has none of the register's {} bits", format.bits()));
        }
        let length = |low: i128| usize::try_from(low).map_err(|_| format!("a string cannot have the length {low}"));
        Ok(Self {
            target,
            window: target.window().clone(),
            array_swap: target.array_swap(),
            format,
            mask,
            invert: address.invert.unwrap_or(0),
            range: address.range(format)?,
            takes_bit_patterns: matches!(format, Format::Unsigned(_)) && address.low.is_none(),
            is_limited: address.low.or(address.high).is_some(),
            bit: address.bit,
            is_text: address.is_text,
            length: address.low.filter(|&low| address.is_text && low != 0).map(length).transpose()?,
            packing: address.packing,
            feed: address.feed,
        })
    }

    /// The same link, to another window.
    pub fn onto(&self, window: Window) -> Self {
        Self { window, ..self.clone() }
    }

    #[inline]
    pub fn at(&self, offset: usize) -> Port<'_> {
        Port { wiring: self, offset }
    }

    /// The port that `offset` leads to at present, if all of `extent` is inside the window.
    pub fn follow(&self, offset: &Offset<Channel>, extent: Extent) -> Result<Port<'_>, Fault> {
        let term = offset.term.map_or(Some(0), |(source, factor)| {
            let value = source.peek::<f64>().filter(|value| value.is_finite())?;
            (source.record().sevr.get() != Severity::Invalid).then_some(i128::from(value as i32) * factor)
        });
        let offset = usize::try_from(offset.constant + term.ok_or(Fault::NoOffset)?).ok();
        let is_inside =
            |&offset: &usize| extent.ends(offset).iter().all(|&end| self.window.check(end, extent.width).is_ok());
        offset.filter(is_inside).map(|offset| self.at(offset)).ok_or(Fault::Access(rtioc_drivers::Fault::NoRegister))
    }

    /// Must be called for each output before the IOC runs, with the part that it writes.
    pub fn declare_output(&self, part: Part) {
        if self.mask & part.mask != self.format.width().mask() {
            self.target.card.add_partial_writer();
        }
    }

    pub fn check_connection(&self) -> Result<(), Fault> {
        if self.target.is_connected() { Ok(()) } else { Err(rtioc_drivers::Fault::Gone.into()) }
    }

    /// Whether any bit of `part` is in use.
    pub fn covers(&self, part: Part) -> bool {
        self.mask & part.mask != 0
    }

    /// The bits of the nearest value in range.
    #[inline]
    pub fn bits_of_integer(&self, value: i128) -> u64 {
        self.format.bits_of_integer(value.max(self.range.0).min(self.range.1))
    }

    #[inline]
    fn inverted(&self, part: Part) -> u64 {
        match part.shift {
            Some(shift) => self.invert.checked_shl(shift.into()).unwrap_or(0),
            None if self.invert == 0 => 0,
            None => part.mask,
        }
    }

    /// The link's mask and inversion, once for each element of a packed access.
    fn repeated(&self, width: Width) -> (u64, u64) {
        let element = self.format.width().mask();
        let ones = width.mask() / element;
        (self.mask * ones, (self.invert & element) * ones)
    }

    #[inline]
    fn store(&self, offset: usize, width: Width, mask: u64, bits: u64) -> Result<(), Fault> {
        self.target.card.write(&self.window, offset, width, mask, bits)
    }
}

impl Port<'_> {
    #[inline]
    pub fn read(self, part: Part) -> Result<u64, Fault> {
        Ok((self.window.read(self.offset, self.format.width())? ^ self.inverted(part)) & self.mask & part.mask)
    }

    #[inline]
    pub fn write(self, part: Part, bits: u64) -> Result<(), Fault> {
        let written = self.store(self.offset, self.format.width(), self.mask & part.mask, bits ^ self.inverted(part));
        interrupts::note_output();
        written
    }

    #[inline]
    pub fn read_integer(self) -> Result<i128, Fault> {
        self.format.integer(self.read(Part::WHOLE)?).ok_or(Fault::NoNumber)
    }

    /// Writes the nearest value in range.
    #[inline]
    pub fn write_integer(self, value: i128) -> Result<(), Fault> {
        self.write(Part::WHOLE, self.bits_of_integer(value))
    }

    /// Makes the reads of `extent`, each when its result is asked for.
    #[inline]
    pub fn read_each(self, extent: Extent) -> impl Iterator<Item = Result<u64, Fault>> {
        let (mask, invert) = self.repeated(extent.width);
        self.offsets(extent).map(move |offset| Ok((self.window.read(offset, extent.width)? ^ invert) & mask))
    }

    /// Makes the writes of `extent`, for as long as there are `words`.
    #[inline]
    pub fn write_each(self, extent: Extent, words: impl Iterator<Item = u64>) -> Result<(), Fault> {
        let (mask, invert) = self.repeated(extent.width);
        let mut writes = self.offsets(extent).zip(words);
        let written = writes.try_for_each(|(offset, bits)| self.store(offset, extent.width, mask, bits ^ invert));
        interrupts::note_output();
        written
    }

    /// Only registers that lie side by side can change places.
    #[inline]
    fn offsets(self, extent: Extent) -> impl Iterator<Item = usize> {
        let swap = if extent.stride == extent.width.bytes() as isize { self.array_swap } else { Swap::NONE };
        let bytes = extent.accesses * extent.width.bytes();
        extent.offsets(0).map(move |offset| self.offset.wrapping_add(swap.place(offset, extent.width, bytes)))
    }
}

impl Deref for Port<'_> {
    type Target = Wiring;

    #[inline]
    fn deref(&self) -> &Wiring {
        self.wiring
    }
}

impl Part {
    pub const WHOLE: Self = Self { mask: u64::MAX, shift: Some(0) };
}
