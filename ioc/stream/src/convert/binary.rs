//! Numbers as bits, bytes and packed decimal digits. The most significant comes first, or with `#` last.

use std::fmt;

use rtioc_syntax::number::printf::Spec;

use super::{is_space, run, spaces, within};
use crate::buffer::Buffer;

pub fn print_bits(spec: &Spec, digits: [u8; 2], value: i64, out: &mut Buffer) -> fmt::Result {
    let (start, bits) = (out.len(), value.cast_unsigned());
    let count = spec.precision.unwrap_or(bits.checked_ilog2().unwrap_or(0) as usize + 1);
    write_places(spec, count, out, |place| digits[(bits.unbounded_shr(place as u32) & 1) as usize])?;
    // Zeros may only go at the significant end.
    out.pad(start, spec.width, if spec.zero && spec.left == spec.alternate { digits[0] } else { b' ' }, spec.left)
}

pub fn scan_bits(spec: &Spec, digits: [u8; 2], input: &[u8]) -> Option<(i64, usize)> {
    let skipped = if digits.into_iter().any(is_space) { 0 } else { spaces(input) };
    let text = run(within(spec, &input[skipped..]), |byte| digits.contains(&byte));
    let add = |value: u64, byte| Some(value.checked_mul(2)? | u64::from(byte == digits[1]));
    let value = most_significant_first(spec, text).try_fold(0, add).filter(|_| !text.is_empty())?;
    Some((value.cast_signed(), skipped + text.len()))
}

/// The precision is how many bytes of the value count; they are extended to the width.
pub fn print_raw(spec: &Spec, value: i64, out: &mut Buffer) -> fmt::Result {
    let (bytes, size) = (value.to_le_bytes(), spec.precision.unwrap_or(1));
    let counted = &bytes[..size.min(bytes.len())];
    let fill = extension(spec, counted.last().copied().unwrap_or(0));
    write_places(spec, size.max(spec.width), out, |place| counted.get(place).copied().unwrap_or(fill))
}

pub fn scan_raw(spec: &Spec, input: &[u8]) -> Option<(i64, usize)> {
    let bytes = input.get(..spec.width.max(1))?;
    let fill = extension(spec, most_significant_first(spec, bytes).next()?).cast_signed();
    Some((
        most_significant_first(spec, bytes).fold(fill.into(), |value, byte| value << 8 | i64::from(byte)),
        bytes.len(),
    ))
}

pub fn print_real(spec: &Spec, value: f64, out: &mut Buffer) -> fmt::Result {
    let bits = if spec.width == 8 { value.to_bits() } else { (value as f32).to_bits().into() };
    write_places(spec, spec.width.max(4), out, |place| bits.to_le_bytes()[place])
}

pub fn scan_real(spec: &Spec, input: &[u8]) -> Option<(f64, usize)> {
    let (bits, used) = scan_raw(&Spec { width: spec.width.max(4), ..*spec }, input)?;
    Some((if used == 8 { f64::from_bits(bits.cast_unsigned()) } else { f32::from_bits(bits as u32).into() }, used))
}

/// With `+`, the top half-byte is the sign.
pub fn print_bcd(spec: &Spec, value: i64, out: &mut Buffer) -> fmt::Result {
    let digits = spec.precision.unwrap_or(16);
    let bytes = (digits + usize::from(spec.plus)).div_ceil(2).max(spec.width);
    let magnitude = if spec.plus { value.unsigned_abs() } else { value.cast_unsigned() };
    let half = |place: usize| match 10u64.checked_pow(place as u32) {
        _ if spec.plus && value < 0 && place == 2 * bytes - 1 => 0xf,
        Some(power) if place < digits => (magnitude / power % 10) as u8,
        _ => 0,
    };
    write_places(spec, bytes, out, |place| half(2 * place + 1) << 4 | half(2 * place))
}

/// It ends early at a byte that is not two digits.
pub fn scan_bcd(spec: &Spec, input: &[u8]) -> Option<(i64, usize)> {
    let used = bcd_bytes(spec, input);
    let has_sign = bcd_sign_at(spec).is_some_and(|at| at < used);
    let mut halves = most_significant_first(spec, input.get(..used)?).flat_map(|byte| [byte >> 4, byte & 0xf]);
    let is_negative = has_sign && halves.next()? != 0;
    let value = halves.try_fold(0i64, |value, digit| value.checked_mul(10)?.checked_add(digit.into()))?;
    (used > 0).then_some((if is_negative { -value } else { value }, used))
}

/// How many bytes the number takes, which is more than `input` has if that ends first.
pub fn bcd_bytes(spec: &Spec, input: &[u8]) -> usize {
    let (width, sign_at) = (spec.width.max(1), bcd_sign_at(spec));
    let is_digits = |at, byte: u8| byte & 0xf < 10 && (byte >> 4 < 10 || Some(at) == sign_at);
    input.iter().take(width).enumerate().position(|(at, &byte)| !is_digits(at, byte)).unwrap_or(width)
}

fn bcd_sign_at(spec: &Spec) -> Option<usize> {
    spec.plus.then_some(if spec.alternate { spec.width.max(1) - 1 } else { 0 })
}

fn extension(spec: &Spec, top_byte: u8) -> u8 {
    if spec.zero || top_byte < 0x80 { 0 } else { 0xff }
}

/// Place 0 is the least significant.
fn write_places(spec: &Spec, count: usize, out: &mut Buffer, byte_at: impl Fn(usize) -> u8) -> fmt::Result {
    (0..count).try_for_each(|index| out.push(byte_at(if spec.alternate { index } else { count - 1 - index })))
}

fn most_significant_first(spec: &Spec, bytes: &[u8]) -> impl Iterator<Item = u8> {
    (0..bytes.len()).map(move |index| bytes[if spec.alternate { bytes.len() - 1 - index } else { index }])
}
