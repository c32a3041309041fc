//! bi, bo, mbbi, mbbo, mbbiDirect and mbboDirect.

use rtioc_db::records::{Bi, BitField, Bo, Mbbi, MbbiDirect, Mbbo, MbboDirect, SixteenStates, TwoStates};
use rtioc_db::{Cycle, Field, Transfer};

use super::port::{Fault, Part, Port};
use super::{Holds, OnRegister};

impl OnRegister for Bi {
    const HOLDS: Holds = Holds::Bit;
    const IS_OUTPUT: bool = false;

    fn set_up(&self, port: &Port, bit: Option<u32>) -> Result<(), String> {
        choose_bit(&self.states, port, bit)
    }

    #[inline]
    fn part(&self) -> Part {
        Part { mask: self.states.mask.get().into(), shift: None }
    }

    #[inline]
    fn read(&self, port: &Port, _: &mut Cycle) -> Result<Transfer, Fault> {
        self.raw.rval.set(port.read(self.part())? as u32);
        Ok(Transfer::Raw)
    }
}

impl OnRegister for Bo {
    const HOLDS: Holds = Holds::Bit;
    const IS_OUTPUT: bool = true;

    fn set_up(&self, port: &Port, bit: Option<u32>) -> Result<(), String> {
        choose_bit(&self.bit.states, port, bit)
    }

    #[inline]
    fn part(&self) -> Part {
        Part { mask: self.bit.states.mask.get().into(), shift: None }
    }

    fn read(&self, port: &Port, _: &mut Cycle) -> Result<Transfer, Fault> {
        self.bit.raw.rval.set(port.read(self.part())? as u32);
        Ok(Transfer::Raw)
    }

    #[inline]
    fn transfer(&self, port: &Port, _: &mut Cycle) -> Result<Transfer, Fault> {
        port.write(self.part(), self.bit.raw.rval.get().into()).map(|()| Transfer::Raw)
    }
}

impl OnRegister for Mbbi {
    const HOLDS: Holds = Holds::Bits;
    const IS_OUTPUT: bool = false;

    fn set_up(&self, _: &Port, _: Option<u32>) -> Result<(), String> {
        shift_mask(&self.bits)
    }

    #[inline]
    fn part(&self) -> Part {
        field_part(&self.bits)
    }

    #[inline]
    fn read(&self, port: &Port, _: &mut Cycle) -> Result<Transfer, Fault> {
        self.raw.rval.set(port.read(self.part())? as u32);
        Ok(choose_state(&self.states, self.bits.extract(self.raw.rval.get()), &self.val))
    }
}

impl OnRegister for Mbbo {
    const HOLDS: Holds = Holds::Bits;
    const IS_OUTPUT: bool = true;

    fn set_up(&self, _: &Port, _: Option<u32>) -> Result<(), String> {
        shift_mask(&self.bits)
    }

    #[inline]
    fn part(&self) -> Part {
        field_part(&self.bits)
    }

    fn read(&self, port: &Port, _: &mut Cycle) -> Result<Transfer, Fault> {
        self.raw.rval.set(port.read(self.part())? as u32);
        Ok(choose_state(&self.states, self.bits.extract(self.raw.rval.get()), &self.val))
    }

    #[inline]
    fn transfer(&self, port: &Port, _: &mut Cycle) -> Result<Transfer, Fault> {
        let word =
            if has_raw_values(&self.states) { self.raw.rval.get() } else { self.bits.place(self.val.get().into()) };
        port.write(self.part(), word.into()).map(|()| Transfer::Raw)
    }
}

impl OnRegister for MbbiDirect {
    const HOLDS: Holds = Holds::Bits;
    const IS_OUTPUT: bool = false;

    fn set_up(&self, _: &Port, _: Option<u32>) -> Result<(), String> {
        shift_mask(&self.bits)
    }

    #[inline]
    fn part(&self) -> Part {
        field_part(&self.bits)
    }

    #[inline]
    fn read(&self, port: &Port, _: &mut Cycle) -> Result<Transfer, Fault> {
        self.raw.rval.set(port.read(self.part())? as u32);
        Ok(Transfer::Raw)
    }
}

impl OnRegister for MbboDirect {
    const HOLDS: Holds = Holds::Bits;
    const IS_OUTPUT: bool = true;

    fn set_up(&self, _: &Port, _: Option<u32>) -> Result<(), String> {
        shift_mask(&self.bits)
    }

    #[inline]
    fn part(&self) -> Part {
        field_part(&self.bits)
    }

    #[inline]
    fn read(&self, port: &Port, _: &mut Cycle) -> Result<Transfer, Fault> {
        self.rval.set(port.read(self.part())? as u32);
        Ok(Transfer::Raw)
    }

    #[inline]
    fn transfer(&self, port: &Port, _: &mut Cycle) -> Result<Transfer, Fault> {
        port.write(self.part(), self.rval.get().into()).map(|()| Transfer::Raw)
    }
}

fn choose_bit(states: &TwoStates, port: &Port, bit: Option<u32>) -> Result<(), String> {
    // MASK has 32 bits, whatever the register's width.
    let (bit, bits) = (bit.unwrap_or(0), port.format.bits().min(u32::BITS));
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

#[inline]
fn has_raw_values(states: &SixteenStates) -> bool {
    states.each.present().any(|(_, state)| state.raw.get() != 0)
}
