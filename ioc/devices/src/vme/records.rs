//! What each record type does with a card's signals.

use std::task::Poll;

use rtioc_db::records::{Ai, Ao, Bi, BitField, Bo, Mbbi, MbbiDirect, Mbbo, MbboDirect};
use rtioc_db::{
    Cycle, Declared, Device, Failed, Field, InterruptSource, RecordType, SafeWrite, Status, Transfer, literal,
};
use rtioc_drivers::Fault;

use super::board::{BankWrite, Board, BoardReplay};
use super::description::{Bank, Signals};

/// A signal of a card. There is no board when files are only checked.
pub(super) struct Signal {
    pub board: Option<&'static Board>,
    pub bank: Bank,
    pub number: u32,
}

pub(super) trait OnCard: RecordType + Declared {
    const SIGNALS: Signals;

    /// Runs during iocInit, once the record has its default mask.
    fn set_up(&self, _signal: &Signal) -> Result<(), String> {
        Ok(())
    }

    /// Takes an output's first value from the card, if that can be read.
    fn read_back(&self, _signal: &Signal) -> Option<Transfer> {
        None
    }

    /// Whether the record holds something that can be written.
    fn has_number(&self) -> bool {
        true
    }

    /// Whether the card can put out the record's value as it is.
    fn is_in_range(&self, _signal: &Signal) -> bool {
        true
    }

    /// What an output writes.
    fn writes(&self, _signal: &Signal) -> impl Iterator<Item = BankWrite> {
        std::iter::empty()
    }

    fn transfer(&self, signal: &Signal) -> Result<(), Fault>;
}

pub(super) struct Bound<R: 'static> {
    pub fields: &'static R,
    pub signal: Signal,
}

impl<R: OnCard> Device for Bound<R> {
    fn init(&self, _: &mut Cycle) -> Result<Option<Transfer>, String> {
        self.fields.set_up(&self.signal)?;
        Ok(self.fields.read_back(&self.signal))
    }

    fn transfer(&self, cycle: &mut Cycle) -> Poll<Result<Transfer, Failed>> {
        let is_output = matches!(R::SIGNALS, Signals::AnalogOut | Signals::BinaryOut);
        let message = match self.fields.has_number().then(|| self.fields.transfer(&self.signal)) {
            Some(Ok(())) => return Poll::Ready(Ok(Transfer::Raw)),
            Some(Err(_)) => literal!("The card does not answer"),
            None => literal!("Not a number"),
        };
        Poll::Ready(Err(cycle.fail(if is_output { Status::Write } else { Status::Read }, Some(message))))
    }

    fn prepare_safe_write(&self, _: &mut Cycle) -> Result<Option<Box<dyn SafeWrite>>, String> {
        let (fields, signal) = (self.fields, &self.signal);
        if !fields.is_in_range(signal) {
            return Err(format!("the value is beyond the card's counts, 0 to {}", signal.full_scale()));
        }
        let writes = fields.writes(signal).collect();
        Ok(signal.board.map(|board| Box::new(BoardReplay { board, bank: signal.bank, writes }) as Box<dyn SafeWrite>))
    }

    fn interrupt_source(&self) -> Option<&'static InterruptSource> {
        // When files are only checked, a source that never fires lets I/O Intr pass.
        self.signal.board.map_or_else(|| Some(InterruptSource::new("vme")), |board| board.source)
    }

    fn raw_range(&self) -> Option<(f64, f64)> {
        Some((0.0, self.signal.full_scale().into()))
    }

    fn report(&self) -> String {
        self.signal.board.map_or("", Board::state).to_owned()
    }
}

impl Signal {
    fn board(&self) -> Result<&Board, Fault> {
        self.board.ok_or(Fault::Gone)
    }

    fn full_scale(&self) -> i32 {
        i32::MAX >> (31 - self.bank.bits)
    }

    /// RVAL is offset binary, even if the card gives two's complement.
    fn recode(&self, count: i32) -> i32 {
        (count ^ i32::from(self.bank.is_signed) << (self.bank.bits - 1)) & self.full_scale()
    }

    /// RVAL shows the 32 signals that this one is among.
    fn bit(&self) -> u32 {
        self.number % u32::BITS
    }

    /// Each register that holds a bit of `mask`: its index, its place in RVAL, and its part of the mask.
    fn registers(&self, mask: u32) -> impl Iterator<Item = (u32, u32, u64)> {
        let (bits, ones, first) = (self.bank.register_bits(), self.bank.width.mask(), self.number - self.bit());
        let part = move |shift| ((first + shift) / bits, shift, u64::from(mask >> shift) & ones);
        (0..u32::BITS).step_by(bits as usize).map(part).filter(|&(_, _, part)| part != 0)
    }

    fn read_bits(&self, mask: &Field<u32>, into: &Field<u32>) -> Result<(), Fault> {
        let mut word = 0;
        for (index, shift, part) in self.registers(mask.get()) {
            word |= (self.board()?.read(&self.bank, index)? & part) << shift;
        }
        into.set(word as u32);
        Ok(())
    }

    fn bit_writes(&self, mask: u32, word: u32) -> impl Iterator<Item = BankWrite> {
        self.registers(mask).map(move |(index, shift, mask)| BankWrite { index, mask, bits: (word >> shift).into() })
    }

    fn write(&self, mut writes: impl Iterator<Item = BankWrite>) -> Result<(), Fault> {
        writes.try_for_each(|write| self.board()?.modify(&self.bank, write))
    }

    fn first_bits(&self, mask: &Field<u32>, word: &Field<u32>, readback: &Field<u32>) -> Option<Transfer> {
        self.read_bits(mask, readback).ok()?;
        word.set(readback.get());
        Some(Transfer::Raw)
    }

    /// The signal is the lowest bit of the field.
    fn place(&self, bits: &BitField) -> Result<(), String> {
        let (mask, room) = (bits.mask.get(), (u32::BITS - self.bit()).min(self.bank.signals - self.number));
        match u32::BITS - mask.leading_zeros() {
            0 => return Err("NOBT must say how many signals the record has".to_owned()),
            wanted if wanted > room => return Err(format!("the record has {wanted} bits, but only {room} fit here")),
            _ => {}
        }
        bits.shft.set(self.bit() as u16);
        bits.mask.set(mask << self.bit());
        Ok(())
    }
}

impl OnCard for Ai {
    const SIGNALS: Signals = Signals::AnalogIn;

    fn transfer(&self, signal: &Signal) -> Result<(), Fault> {
        self.raw.rval.set(signal.recode(signal.board()?.read(&signal.bank, signal.number)? as i32));
        Ok(())
    }
}

impl OnCard for Ao {
    const SIGNALS: Signals = Signals::AnalogOut;

    fn has_number(&self) -> bool {
        !self.oval.get().is_nan()
    }

    fn is_in_range(&self, signal: &Signal) -> bool {
        (0..=signal.full_scale()).contains(&self.raw.rval.get())
    }

    fn writes(&self, signal: &Signal) -> impl Iterator<Item = BankWrite> {
        let count = self.raw.rval.get().clamp(0, signal.full_scale());
        // Subtracting the offset extends the sign to the whole register.
        let count = count - (i32::from(signal.bank.is_signed) << (signal.bank.bits - 1));
        std::iter::once(BankWrite { index: signal.number, mask: u64::MAX, bits: count as u64 })
    }

    fn transfer(&self, signal: &Signal) -> Result<(), Fault> {
        signal.write(self.writes(signal))
    }
}

impl OnCard for Bi {
    const SIGNALS: Signals = Signals::BinaryIn;

    fn set_up(&self, signal: &Signal) -> Result<(), String> {
        self.states.mask.set(1 << signal.bit());
        Ok(())
    }

    fn transfer(&self, signal: &Signal) -> Result<(), Fault> {
        signal.read_bits(&self.states.mask, &self.raw.rval)
    }
}

impl OnCard for Bo {
    const SIGNALS: Signals = Signals::BinaryOut;

    fn set_up(&self, signal: &Signal) -> Result<(), String> {
        self.bit.states.mask.set(1 << signal.bit());
        Ok(())
    }

    fn read_back(&self, signal: &Signal) -> Option<Transfer> {
        signal.first_bits(&self.bit.states.mask, &self.bit.raw.rval, &self.bit.readback.rbv)
    }

    fn writes(&self, signal: &Signal) -> impl Iterator<Item = BankWrite> {
        signal.bit_writes(self.bit.states.mask.get(), self.bit.raw.rval.get())
    }

    fn transfer(&self, signal: &Signal) -> Result<(), Fault> {
        signal.write(self.writes(signal))?;
        signal.read_bits(&self.bit.states.mask, &self.bit.readback.rbv)
    }
}

macro_rules! field_input {
    ($record:ty) => {
        impl OnCard for $record {
            const SIGNALS: Signals = Signals::BinaryIn;

            fn set_up(&self, signal: &Signal) -> Result<(), String> {
                signal.place(&self.bits)
            }

            fn transfer(&self, signal: &Signal) -> Result<(), Fault> {
                signal.read_bits(&self.bits.mask, &self.raw.rval)
            }
        }
    };
}
field_input!(Mbbi);
field_input!(MbbiDirect);

macro_rules! field_output {
    ($record:ty, $($rval:ident).+) => {
        impl OnCard for $record {
            const SIGNALS: Signals = Signals::BinaryOut;

            fn set_up(&self, signal: &Signal) -> Result<(), String> {
                signal.place(&self.bits)
            }

            fn read_back(&self, signal: &Signal) -> Option<Transfer> {
                signal.first_bits(&self.bits.mask, &self.$($rval).+, &self.readback.rbv)
            }

            fn writes(&self, signal: &Signal) -> impl Iterator<Item = BankWrite> {
                signal.bit_writes(self.bits.mask.get(), self.$($rval).+.get())
            }

            fn transfer(&self, signal: &Signal) -> Result<(), Fault> {
                signal.write(self.writes(signal))?;
                signal.read_bits(&self.bits.mask, &self.readback.rbv)
            }
        }
    };
}
field_output!(Mbbo, raw.rval);
field_output!(MbboDirect, rval);
