//! ai, ao and calcout.

use rtioc_db::breakpoints::Converted;
use rtioc_db::records::{Ai, Ao, Calcout, Conversion};
use rtioc_db::{Cycle, Field, Transfer};

use super::port::{Part, Port};
use super::{Holds, OnRegister};
use crate::access::Fault;

impl OnRegister for Ai {
    const HOLDS: Holds = Holds::Real;
    const IS_OUTPUT: bool = false;

    #[inline]
    fn read(&self, port: Port<'_>, cycle: &mut Cycle) -> Result<Transfer, Fault> {
        let scaling = || {
            let scaling = self.scaling.or_defaults();
            (&scaling.conversion, scaling.aslo.get())
        };
        Ok(read(port, &self.raw.rval, scaling, cycle)?.map_or(Transfer::Raw, |value| {
            self.accept(value);
            Transfer::Value
        }))
    }
}

impl OnRegister for Ao {
    const HOLDS: Holds = Holds::Real;
    const IS_OUTPUT: bool = true;

    fn read(&self, port: Port<'_>, cycle: &mut Cycle) -> Result<Transfer, Fault> {
        // The record fits its line only after the first value is read, which is too late for a wide count.
        self.scaling.get().inspect(|scaling| scaling.conversion.fit_line(cycle));
        Ok(read(port, &self.raw.rval, || output_scaling(self), cycle)?.map_or(Transfer::Raw, |value| {
            self.val.set(value);
            Transfer::Value
        }))
    }

    #[inline]
    fn transfer(&self, port: Port<'_>, cycle: &mut Cycle) -> Result<Transfer, Fault> {
        let value = self.oval.get();
        if port.format.is_real() {
            let (conversion, slope) = output_scaling(self);
            write(port, (value - conversion.aoff.get()) / unless_zero(slope))?;
            return Ok(Transfer::Value);
        }
        match self.raw.rval.get() {
            _ if value.is_nan() => Err(Fault::NoNumber),
            // RVAL has saturated, but the register may hold more.
            i32::MIN | i32::MAX => {
                let (conversion, slope) = output_scaling(self);
                write(port, conversion.to_count(value, slope, cycle).ok_or(Fault::NoNumber)?.round())
            }
            count => port.write_integer(count.into()),
        }?;
        Ok(Transfer::Raw)
    }
}

impl OnRegister for Calcout {
    const HOLDS: Holds = Holds::Real;
    const IS_OUTPUT: bool = true;
    const READS_BACK: bool = false;

    fn read(&self, _: Port<'_>, _: &mut Cycle) -> Result<Transfer, Fault> {
        Err(Fault::NoNumber)
    }

    #[inline]
    fn transfer(&self, port: Port<'_>, _: &mut Cycle) -> Result<Transfer, Fault> {
        write(port, self.oval.get()).map(|()| Transfer::Value)
    }
}

/// Leaves a count in RVAL for the record to convert, if it fits. Anything else comes back in engineering units.
#[inline]
fn read<'a>(
    port: Port<'_>,
    rval: &Field<i32>,
    scaling: impl FnOnce() -> (&'a Conversion, f64),
    cycle: &Cycle,
) -> Result<Option<f64>, Fault> {
    if port.format.is_real() {
        let (conversion, slope) = scaling();
        return Ok(Some(port.format.real(port.read(Part::WHOLE)?) * unless_zero(slope) + conversion.aoff.get()));
    }
    let count = port.read_integer()?;
    rval.set(count as i32);
    if i32::try_from(count).is_ok() {
        return Ok(None);
    }
    let (conversion, slope) = scaling();
    match conversion.to_engineering(count as f64, slope, cycle) {
        Converted::Within(value) => Ok(Some(value)),
        Converted::Beyond(_) => Err(Fault::NoNumber),
    }
}

/// A register of whole numbers drops the fraction.
#[inline]
fn write(port: Port<'_>, value: f64) -> Result<(), Fault> {
    match value {
        _ if value.is_nan() => Err(Fault::NoNumber),
        _ if port.format.is_real() => port.write(Part::WHOLE, port.format.bits_of_real(value)),
        _ => port.write_integer(value as i128),
    }
}

fn output_scaling(record: &Ao) -> (&'static Conversion, f64) {
    let scaling = record.scaling.or_defaults();
    (&scaling.conversion, scaling.aslo.get())
}

/// An ASLO of zero means that there is none.
fn unless_zero(slope: f64) -> f64 {
    if slope == 0.0 { 1.0 } else { slope }
}
