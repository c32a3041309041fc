//! Numbers as decimal, octal or hexadecimal text.

use std::fmt::{self, Write};

use rtioc_syntax::number::{self, printf::Spec};

use super::{is_space, run, spaces, within};
use crate::buffer::Buffer;

/// Unlike `printf`, hexadecimal is cut to the width.
pub fn print_integer(spec: &Spec, value: i64, out: &mut Buffer) -> fmt::Result {
    let is_cut = matches!((spec.conversion, spec.width), (b'x' | b'X', 1..16));
    spec.write_i64(if is_cut { value & !(-1 << (4 * spec.width)) } else { value }, out)
}

pub fn scan_integer(spec: &Spec, input: &[u8]) -> Option<(i64, usize)> {
    let (is_negative, start, text) = signed_field(spec, input)?;
    let has_prefix = matches!(text, [b'0', b'x' | b'X', digit, ..] if digit.is_ascii_hexdigit());
    let (radix, prefix) = match spec.conversion {
        b'x' | b'X' | b'i' if has_prefix => (16, 2),
        b'x' | b'X' => (16, 0),
        b'o' => (8, 0),
        b'i' if text.starts_with(b"0") => (8, 0),
        _ => (10, 0),
    };
    let digits = run(&text[prefix..], |byte| char::from(byte).is_digit(radix));
    let magnitude = u64::from_str_radix(str::from_utf8(digits).ok()?, radix).ok()?;
    let value = match (spec.conversion, is_negative) {
        (b'u', true) => None,
        (b'o' | b'x' | b'X', true) if !spec.left => None,
        (_, true) => 0i64.checked_sub_unsigned(magnitude),
        (b'd' | b'i', false) if radix == 10 => magnitude.try_into().ok(),
        (_, false) => Some(magnitude.cast_signed()),
    };
    Some((value?, start + prefix + digits.len()))
}

pub fn scan_real(spec: &Spec, input: &[u8]) -> Option<(f64, usize)> {
    let (is_negative, start, text) = signed_field(spec, input).filter(|field| !matches!(field.2, [b'+' | b'-', ..]))?;
    let (magnitude, rest) = number::parse_f64_prefix(text).ok()?;
    let len = text[..text.len() - rest.len()].iter().rposition(|&byte| !is_space(byte))? + 1;
    Some((if is_negative { -magnitude } else { magnitude }, start + len))
}

/// `123-04` is 0.0123.
pub fn print_mantissa(spec: &Spec, value: f64, out: &mut Buffer) -> fmt::Result {
    let (start, decimals) = (out.len(), spec.precision.filter(|&digits| digits > 0).unwrap_or(6) - 1);
    let scientific =
        Spec { precision: Some(decimals), conversion: b'e', plus: spec.plus, space: spec.space, ..Spec::default() };
    // Scaling first rounds ties as StreamDevice does. Adding zero drops the sign of -0.
    let scaled = value / 10f64.powf(decimals as f64) + 0.0;
    let (shown, shift) = if scaled.is_normal() || value == 0.0 { (scaled, 0) } else { (value, decimals as i64) };
    scientific.write_f64(shown, out)?;
    let end = start + out[start..].iter().position(|&byte| byte == b'e').ok_or(fmt::Error)?;
    let exponent = number::parse_f64(&out[end + 1..]).map_err(|_| fmt::Error)? as i64;
    out.0.truncate(end);
    if decimals > 0 {
        out.0.remove(end - decimals - 1);
    }
    write!(out, "{:+03}", exponent - shift)?;
    out.pad(start, spec.width, b' ', spec.left)
}

pub fn scan_mantissa(input: &[u8]) -> Option<(f64, usize)> {
    let decimal = Spec { conversion: b'd', ..Spec::default() };
    let (mantissa, first) = scan_integer(&decimal, input)?;
    let (exponent, second) = scan_integer(&decimal, &input[first..])?;
    // Powers of ten are exact, and their reciprocals are not.
    let scale = 10f64.powf(exponent.unsigned_abs() as f64);
    let value = if exponent < 0 { mantissa as f64 / scale } else { mantissa as f64 * scale };
    value.is_finite().then_some((value, first + second))
}

/// Whether a number is negative, where its digits begin, and the text from there to the end of its width.
fn signed_field<'a>(spec: &Spec, input: &'a [u8]) -> Option<(bool, usize, &'a [u8])> {
    let uncounted = if spec.space { 0 } else { spaces(input) };
    let field = within(spec, &input[uncounted..]);
    let sign_at = spaces(field);
    let after_sign = sign_at + usize::from(matches!(field.get(sign_at)?, b'+' | b'-'));
    let gap = spaces(&field[after_sign..]);
    (gap == 0 || spec.alternate)
        .then(|| (field[sign_at] == b'-', uncounted + after_sign + gap, &field[after_sign + gap..]))
}
