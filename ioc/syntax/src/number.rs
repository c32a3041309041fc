//! Numbers to and from text, by the rules of C and of Base. Nothing here allocates.

pub mod printf;

mod parse;

use std::fmt;

pub use parse::{
    NumberError, Radix, leading_f64, parse_f64, parse_f64_prefix, parse_i64, parse_i64_prefix, parse_u64,
    parse_u64_prefix,
};
pub(crate) use parse::{is_space, split_while, trim_start};
use printf::Spec;

/// Past these, Base leaves its own rounding for C's.
const MAX_PLAIN: f64 = 1e7;
const MAX_PLAIN_PRECISION: u16 = 8;

/// Writes what `cvtDoubleToString` does: the text of a double field with that PREC.
pub fn write_f64(value: f64, precision: u16, out: &mut impl fmt::Write) -> fmt::Result {
    if precision > MAX_PLAIN_PRECISION || value.abs() > 1e16 {
        write_exponent(value, precision.min(17), 7, out)
    } else if value.abs() <= MAX_PLAIN {
        let scaled = value.abs().fract() * f64::from(10u32.pow(precision.into())) * 10.0;
        write_plain(value, scaled as u32, precision, out)
    } else {
        write_large(value, precision, out)
    }
}

/// Writes what `cvtFloatToString` does: the text of a float field with that PREC.
pub fn write_f32(value: f32, precision: u16, out: &mut impl fmt::Write) -> fmt::Result {
    let wide = f64::from(value);
    if precision > MAX_PLAIN_PRECISION || wide.abs() >= 1e8 {
        write_exponent(wide, precision.min(12), 6, out)
    } else if wide.abs() <= MAX_PLAIN {
        let scaled = value.abs().fract() * 10u32.pow(precision.into()) as f32 * 10.0;
        write_plain(wide, scaled as u32, precision, out)
    } else {
        write_large(wide, precision, out)
    }
}

/// `decimals` holds one digit more than `precision`, and a half rounds away from zero.
fn write_plain(value: f64, decimals: u32, precision: u16, out: &mut impl fmt::Write) -> fmt::Result {
    let one = 10u32.pow(precision.into());
    let rounded = (decimals + 5) / 10;
    write!(out, "{}{}", if value < 0.0 { "-" } else { "" }, value.abs() as u32 + rounded / one)?;
    if precision == 0 { Ok(()) } else { write!(out, ".{:01$}", rounded % one, precision.into()) }
}

fn write_large(value: f64, precision: u16, out: &mut impl fmt::Write) -> fmt::Result {
    Spec { precision: Some(precision.min(3).into()), conversion: b'f', ..Spec::default() }.write_f64(value, out)
}

fn write_exponent(value: f64, precision: u16, extra_width: usize, out: &mut impl fmt::Write) -> fmt::Result {
    let precision = usize::from(precision);
    Spec { width: precision + extra_width, precision: Some(precision), conversion: b'e', ..Spec::default() }
        .write_f64(value, out)
}
