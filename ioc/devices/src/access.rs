//! What all device support for registers shares: checked accesses, and the alarms of those that fail.

use rtioc_db::{Array, ConvertError, Cycle, Failed, OwnedValues, Status, literal};
use rtioc_drivers::{Width, Window};

use crate::card::Card;

/// Why an access has no result.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    Access(rtioc_drivers::Fault),
    /// The register, or the value to write, holds no number that the other side can take.
    NoNumber,
    /// The record that gives the offset is INVALID, or holds no number.
    NoOffset,
}

/// The accesses that one processing makes.
#[derive(Clone, Copy, Debug)]
pub struct Extent {
    pub width: Width,
    pub accesses: usize,
    /// The bytes from one to the next.
    pub stride: isize,
}

impl Card {
    /// Refuses a register that the device does not have.
    pub(crate) fn check(&self, offset: usize, width: Width) -> Result<(), String> {
        // A stand-in's size is unknown, but a misaligned register is wrong on any device.
        let offset = if self.is_stand_in() { offset % Width::U64.bytes() } else { offset };
        self.device.window().check(offset, width).map_err(|why| why.to_string())
    }

    /// Refuses an offset from which some access of `extent` is outside the window, or not aligned.
    pub(crate) fn check_all(&self, offset: usize, extent: Extent) -> Result<(), String> {
        if extent.stride % extent.width.bytes() as isize != 0 {
            return Err(format!("the stride must be a multiple of the register's {} bytes", extent.width.bytes()));
        }
        let [first, last] = extent.ends(offset);
        self.check(first, extent.width)?;
        match extent.stride {
            ..0 if last > first => Err("the last element lies before the device's start".to_owned()),
            _ => self.check(last, extent.width).map_err(|why| format!("the last element is out of reach: {why}")),
        }
    }

    /// Writes the bits of `mask` through one of the card's windows, without undoing another record's bits.
    #[inline]
    pub(crate) fn write(
        &self,
        window: &Window,
        offset: usize,
        width: Width,
        mask: u64,
        bits: u64,
    ) -> Result<(), Fault> {
        Ok(if self.has_partial_writers() {
            window.modify(offset, width, mask, bits)
        } else {
            window.write(offset, width, bits)
        }?)
    }
}

impl Fault {
    /// Raises the alarm for this fault of a transfer whose status is READ or WRITE.
    #[cold]
    pub fn raise(self, status: Status, cycle: &mut Cycle) -> Failed {
        use rtioc_drivers::Fault::{BusError, Gone, NoRegister};
        let (status, message) = match self {
            Self::Access(Gone) => (status, literal!("The device has gone")),
            Self::Access(BusError) => (status, literal!("Bus error")),
            Self::Access(NoRegister) => (status, literal!("No register at that offset")),
            Self::NoNumber => (status, literal!("Not a number that fits")),
            Self::NoOffset => (Status::Link, literal!("The offset's record is invalid")),
        };
        cycle.fail(status, Some(message))
    }

    /// The load error for a readback that failed.
    pub fn at_start(self) -> String {
        match self {
            Self::Access(fault) => format!("the readback cannot be read: {fault}"),
            Self::NoNumber | Self::NoOffset => "the readback holds no number that the record can take".to_owned(),
        }
    }
}

impl From<rtioc_drivers::Fault> for Fault {
    fn from(fault: rtioc_drivers::Fault) -> Self {
        Self::Access(fault)
    }
}

impl Extent {
    /// `accesses` registers side by side.
    pub fn packed(width: Width, accesses: usize) -> Self {
        Self { width, accesses, stride: width.bytes() as isize }
    }

    /// An offset that wraps around, either way, is outside every window.
    #[inline]
    pub fn offsets(self, start: usize) -> impl Iterator<Item = usize> {
        (0..self.accesses).map(move |index| start.wrapping_add_signed(self.stride.saturating_mul(index as isize)))
    }

    /// The first offset and the last.
    pub fn ends(self, start: usize) -> [usize; 2] {
        [start, start.wrapping_add_signed(self.stride.saturating_mul(self.accesses.max(1) as isize - 1))]
    }
}

/// Replaces an array's elements, or keeps them all if `fill` fails.
pub fn replace(array: &Array, fill: impl FnOnce(&mut OwnedValues, usize) -> Result<(), Fault>) -> Result<(), Fault> {
    let mut outcome = Ok(());
    let _known_from_outcome = array.rewrite(|buffer, capacity| {
        outcome = fill(buffer, capacity);
        if outcome.is_ok() { Ok(()) } else { Err(ConvertError::Empty) }
    });
    outcome
}
