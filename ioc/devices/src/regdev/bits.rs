//! bi, bo, mbbi, mbbo, mbbiDirect and mbboDirect.

use rtioc_db::records::{Bi, BitField, Bo, Mbbi, MbbiDirect, Mbbo, MbboDirect, SixteenStates, TwoStates};
use rtioc_db::{Cycle, Field, Transfer};

use super::port::{Part, Port, Wiring};
use super::{Holds, OnRegister};
use crate::access::Fault;
use crate::states::has_raw_values;

impl OnRegister for Bi {
    const HOLDS: Holds = Holds::Bit;
    const IS_OUTPUT: bool = false;

    fn set_up(&self, wiring: &Wiring) -> Result<(), String> {
        choose_bit(&self.states, wiring)
    }

    #[inline]
    fn part(&self) -> Part {
        Part { mask: self.states.mask.get().into(), shift: None }
    }

    #[inline]
    fn read(&self, port: Port<'_>, _: &mut Cycle) -> Result<Transfer, Fault> {
        read_word(port, self.part(), &self.raw.rval)
    }
}

impl OnRegister for Bo {
    const HOLDS: Holds = Holds::Bit;
    const IS_OUTPUT: bool = true;

    fn set_up(&self, wiring: &Wiring) -> Result<(), String> {
        choose_bit(&self.bit.states, wiring)
    }

    #[inline]
    fn part(&self) -> Part {
        Part { mask: self.bit.states.mask.get().into(), shift: None }
    }

    fn read(&self, port: Port<'_>, _: &mut Cycle) -> Result<Transfer, Fault> {
        read_word(port, self.part(), &self.bit.raw.rval)
    }

    #[inline]
    fn transfer(&self, port: Port<'_>, _: &mut Cycle) -> Result<Transfer, Fault> {
        port.write(self.part(), self.bit.raw.rval.get().into()).map(|()| Transfer::Raw)
    }
}

/// What the four types that hold a field of bits have in common.
macro_rules! field_of_bits {
    (output: $is_output:literal) => {
        const HOLDS: Holds = Holds::Bits;
        const IS_OUTPUT: bool = $is_output;

        fn set_up(&self, _: &Wiring) -> Result<(), String> {
            shift_mask(&self.bits)
        }

        #[inline]
        fn part(&self) -> Part {
            field_part(&self.bits)
        }
    };
}

impl OnRegister for Mbbi {
    field_of_bits!(output: false);

    #[inline]
    fn read(&self, port: Port<'_>, _: &mut Cycle) -> Result<Transfer, Fault> {
        read_word(port, self.part(), &self.raw.rval)?;
        Ok(choose_state(&self.states, self.bits.extract(self.raw.rval.get()), &self.val))
    }
}

impl OnRegister for Mbbo {
    field_of_bits!(output: true);

    fn read(&self, port: Port<'_>, _: &mut Cycle) -> Result<Transfer, Fault> {
        read_word(port, self.part(), &self.raw.rval)?;
        Ok(choose_state(&self.states, self.bits.extract(self.raw.rval.get()), &self.val))
    }

    #[inline]
    fn transfer(&self, port: Port<'_>, _: &mut Cycle) -> Result<Transfer, Fault> {
        let word =
            if has_raw_values(&self.states) { self.raw.rval.get() } else { self.bits.place(self.val.get().into()) };
        port.write(self.part(), word.into()).map(|()| Transfer::Raw)
    }
}

impl OnRegister for MbbiDirect {
    field_of_bits!(output: false);

    #[inline]
    fn read(&self, port: Port<'_>, _: &mut Cycle) -> Result<Transfer, Fault> {
        read_word(port, self.part(), &self.raw.rval)
    }
}

impl OnRegister for MbboDirect {
    field_of_bits!(output: true);

    fn read(&self, port: Port<'_>, _: &mut Cycle) -> Result<Transfer, Fault> {
        read_word(port, self.part(), &self.rval)
    }

    #[inline]
    fn transfer(&self, port: Port<'_>, _: &mut Cycle) -> Result<Transfer, Fault> {
        port.write(self.part(), self.rval.get().into()).map(|()| Transfer::Raw)
    }
}

#[inline]
fn read_word(port: Port<'_>, part: Part, rval: &Field<u32>) -> Result<Transfer, Fault> {
    rval.set(port.read(part)? as u32);
    Ok(Transfer::Raw)
}

fn choose_bit(states: &TwoStates, wiring: &Wiring) -> Result<(), String> {
    // MASK has 32 bits, whatever the register's width.
    let (bit, bits) = (wiring.bit.unwrap_or(0), wiring.format.bits().min(u32::BITS));
    if bit >= bits {
        return Err(format!("there is no bit {bit}: the record reaches bits 0 to {} of this register", bits - 1));
    }
    if states.mask.get() == 0 {
        states.mask.set(1 << bit);
    }
    Ok(())
}

fn shift_mask(bits: &BitField) -> Result<(), String> {
    let (mask, shifted) = (bits.mask.get(), bits.place(bits.mask.get()));
    if mask != 0 && shifted == 0 {
        return Err(format!("SHFT moves all of MASK beyond {} bits", u32::BITS));
    }
    bits.mask.set(shifted);
    Ok(())
}

#[inline]
fn field_part(bits: &BitField) -> Part {
    let mask = if bits.mask.get() == 0 { u64::MAX } else { bits.mask.get().into() };
    Part { mask, shift: Some(bits.shft.get()) }
}

/// As in regDev, states that have names but no raw values are numbered in order.
#[inline]
fn choose_state(states: &SixteenStates, number: u32, value: &Field<u16>) -> Transfer {
    if has_raw_values(states) {
        return Transfer::Raw;
    }
    value.set(number as u16);
    Transfer::Value
}
