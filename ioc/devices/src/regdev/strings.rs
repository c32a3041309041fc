//! stringin, stringout, lsi and lso, and the event record, which has no register.

use rtioc_db::records::{EventRecord, LongText, Lsi, Lso, Stringin, Stringout};
use rtioc_db::{Array, Cycle, Transfer, ValuesMut};
use rtioc_drivers::Width;

use super::port::{Port, Wiring};
use super::{Holds, OnRegister};
use crate::access::{Extent, Fault, replace};

macro_rules! on_register {
    ($($record:ty: output $is_output:literal, $($text:ident).+;)*) => {$(
        impl OnRegister for $record {
            const HOLDS: Holds = Holds::Text;
            const IS_OUTPUT: bool = $is_output;

            fn extent(&self, wiring: &Wiring) -> Result<Extent, String> {
                Ok(extent(wiring, self.$($text).+.characters()))
            }

            fn read(&self, port: Port<'_>, cycle: &mut Cycle) -> Result<Transfer, Fault> {
                read(port, self.$($text).+.characters())?;
                self.$($text).+.note_length();
                cycle.record().udf.set(false);
                Ok(Transfer::Value)
            }

            fn transfer(&self, port: Port<'_>, cycle: &mut Cycle) -> Result<Transfer, Fault> {
                if $is_output { write(port, self.$($text).+.characters()) } else { self.read(port, cycle) }
            }
        }
    )*};
}

on_register! {
    Stringin: output false, val;
    Stringout: output true, val;
    Lsi: output false, text.long;
    Lso: output true, text.long;
}

impl OnRegister for EventRecord {
    const HOLDS: Holds = Holds::Nothing;
    const IS_OUTPUT: bool = false;

    fn extent(&self, _: &Wiring) -> Result<Extent, String> {
        Ok(Extent::packed(Width::U8, 1))
    }

    fn read(&self, port: Port<'_>, cycle: &mut Cycle) -> Result<Transfer, Fault> {
        port.check_connection()?;
        cycle.record().udf.set(false);
        Ok(Transfer::Value)
    }
}

/// A record's string.
trait StringValue {
    fn characters(&self) -> &Array;
    fn note_length(&self) {}
}

impl StringValue for Array {
    fn characters(&self) -> &Array {
        self
    }
}

impl StringValue for LongText {
    fn characters(&self) -> &Array {
        &self.val
    }

    fn note_length(&self) {
        self.len.set(self.val.count() as u32);
    }
}

fn extent(wiring: &Wiring, text: &Array) -> Extent {
    Extent::packed(Width::U8, wiring.length.unwrap_or(text.capacity()))
}

/// Keeps what comes before the first zero, or as much as fits.
fn read(port: Port<'_>, text: &Array) -> Result<(), Fault> {
    replace(text, |buffer, capacity| {
        let ValuesMut::Char(room) = buffer.resized(capacity) else { return Ok(()) };
        room.fill(0);
        for (character, byte) in room[..capacity - 1].iter_mut().zip(port.read_each(extent(&port, text))) {
            *character = byte? as i8;
        }
        let length = room.iter().take_while(|&&character| character != 0).count();
        buffer.resized(length + 1);
        Ok(())
    })
}

/// Fills the rest of the registers with zeros.
fn write(port: Port<'_>, text: &Array) -> Result<Transfer, Fault> {
    text.with_text(|bytes| {
        port.write_each(extent(&port, text), bytes.iter().map(|&byte| byte.into()).chain(std::iter::repeat(0)))
    })?;
    Ok(Transfer::Value)
}
