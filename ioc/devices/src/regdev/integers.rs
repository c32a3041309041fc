//! longin, longout, int64in and int64out.

use rtioc_db::records::{Int64in, Int64out, Longin, Longout};
use rtioc_db::{Cycle, Transfer};
use rtioc_drivers::Width;

use super::format::Format;
use super::port::Port;
use super::{Holds, OnRegister};
use crate::access::Fault;

macro_rules! on_register {
    ($input:ty, $output:ty, $signed:ty, $unsigned:ty, $width:expr) => {
        impl OnRegister for $input {
            const HOLDS: Holds = Holds::Integer;
            const IS_OUTPUT: bool = false;

            fn default_format(&self) -> Format {
                Format::Signed($width)
            }

            #[inline]
            fn read(&self, port: Port<'_>, cycle: &mut Cycle) -> Result<Transfer, Fault> {
                self.input.val.set(read::<$signed, $unsigned>(port)? as $signed);
                cycle.record().udf.set(false);
                Ok(Transfer::Value)
            }
        }

        impl OnRegister for $output {
            const HOLDS: Holds = Holds::Integer;
            const IS_OUTPUT: bool = true;

            fn default_format(&self) -> Format {
                Format::Signed($width)
            }

            fn read(&self, port: Port<'_>, _: &mut Cycle) -> Result<Transfer, Fault> {
                self.output.val.set(read::<$signed, $unsigned>(port)? as $signed);
                Ok(Transfer::Value)
            }

            #[inline]
            fn transfer(&self, port: Port<'_>, _: &mut Cycle) -> Result<Transfer, Fault> {
                write(port, self.output.val.get().into())
            }
        }
    };
}

on_register!(Longin, Longout, i32, u32, Width::U16);
on_register!(Int64in, Int64out, i64, u64, Width::U64);

/// The register's number if VAL can hold it, or at least all the bits of an unsigned register.
#[inline]
fn read<Signed: TryFrom<i128>, Unsigned: TryFrom<i128>>(port: Port<'_>) -> Result<i128, Fault> {
    let value = port.read_integer()?;
    let is_pattern = matches!(port.format, Format::Unsigned(_)) && Unsigned::try_from(value).is_ok();
    if Signed::try_from(value).is_ok() || is_pattern { Ok(value) } else { Err(Fault::NoNumber) }
}

#[inline]
fn write(port: Port<'_>, value: i128) -> Result<Transfer, Fault> {
    let span = 1 << port.format.bits();
    let is_pattern = port.takes_bit_patterns && (-span / 2..0).contains(&value);
    port.write_integer(if is_pattern { value + span } else { value }).map(|()| Transfer::Value)
}
