//! Text to numbers, as `epicsParseDouble` and its relatives.

use std::fmt;

/// How the digits of an integer are read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Radix {
    /// As in C: `0x` begins hexadecimal, and `0` begins octal.
    Auto,
    /// Decimal, whatever the first digit.
    Decimal,
}

/// Why text is not a number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NumberError {
    /// It does not begin with a number.
    NoDigits,
    /// Something follows the number.
    Extraneous,
    /// The number is too large for its type.
    Overflow,
    /// The number is not zero, but would round to it.
    Underflow,
}

/// Reads a decimal or hexadecimal real, `inf`, `infinity` or `nan`, with any white space around it.
pub fn parse_f64(text: &[u8]) -> Result<f64, NumberError> {
    whole(parse_f64_prefix(text)?)
}

/// Reads a signed integer, with any white space around it.
pub fn parse_i64(text: &[u8], radix: Radix) -> Result<i64, NumberError> {
    whole(parse_i64_prefix(text, radix)?)
}

/// Reads an unsigned integer, with any white space around it. As in C, a negative one wraps.
pub fn parse_u64(text: &[u8], radix: Radix) -> Result<u64, NumberError> {
    whole(parse_u64_prefix(text, radix)?)
}

/// Like [`parse_f64`], but returns what follows the number and its white space.
pub fn parse_f64_prefix(text: &[u8]) -> Result<(f64, &[u8]), NumberError> {
    let (negative, text) = sign(trim_start(text));
    let (magnitude, rest) = match text {
        [b'0', b'x' | b'X', digit, ..] | [b'0', b'x' | b'X', b'.', digit, ..] if digit.is_ascii_hexdigit() => {
            hexadecimal_real(&text[2..])?
        }
        [b'0'..=b'9', ..] | [b'.', b'0'..=b'9', ..] => decimal_real(text)?,
        _ => named_real(text).ok_or(NumberError::NoDigits)?,
    };
    Ok((if negative { -magnitude } else { magnitude }, trim_start(rest)))
}

/// The number that `text` begins with, or zero. Unlike C's `atof`, it takes no word such as `Infrared` or `nano` for one.
pub fn leading_f64(text: &[u8]) -> f64 {
    match parse_f64_prefix(text) {
        Ok((number, rest)) if number.is_finite() || rest.is_empty() => number,
        Err(NumberError::Overflow) if trim_start(text).starts_with(b"-") => f64::NEG_INFINITY,
        Err(NumberError::Overflow) => f64::INFINITY,
        _ => 0.0,
    }
}

/// Like [`parse_i64`], but returns what follows the number and its white space.
pub fn parse_i64_prefix(text: &[u8], radix: Radix) -> Result<(i64, &[u8]), NumberError> {
    let (negative, text) = sign(trim_start(text));
    let (magnitude, rest) = integer(text, radix)?;
    let value = if negative { 0i64.checked_sub_unsigned(magnitude) } else { magnitude.try_into().ok() };
    Ok((value.ok_or(NumberError::Overflow)?, rest))
}

/// Like [`parse_u64`], but returns what follows the number and its white space.
pub fn parse_u64_prefix(text: &[u8], radix: Radix) -> Result<(u64, &[u8]), NumberError> {
    let (negative, text) = sign(trim_start(text));
    let (magnitude, rest) = integer(text, radix)?;
    Ok((if negative { magnitude.wrapping_neg() } else { magnitude }, rest))
}

impl fmt::Display for NumberError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::NoDigits => "not a number",
            Self::Extraneous => "extra characters follow the number",
            Self::Overflow => "the number is too large",
            Self::Underflow => "the number is too close to zero",
        })
    }
}

impl std::error::Error for NumberError {}

/// C's `isspace`, which unlike Rust's includes the vertical tab.
pub(crate) fn is_space(byte: u8) -> bool {
    matches!(byte, b' ' | b'\t'..=b'\r')
}

pub(crate) fn trim_start(text: &[u8]) -> &[u8] {
    split_while(text, is_space).1
}

pub(crate) fn split_while(text: &[u8], belongs: impl Fn(u8) -> bool) -> (&[u8], &[u8]) {
    text.split_at(text.iter().position(|&byte| !belongs(byte)).unwrap_or(text.len()))
}

fn digits(text: &[u8], radix: u32) -> (&[u8], &[u8]) {
    split_while(text, |byte| char::from(byte).is_digit(radix))
}

fn values(digits: &[u8]) -> impl Iterator<Item = u64> {
    digits.iter().filter_map(|&digit| char::from(digit).to_digit(16)).map(u64::from)
}

fn whole<T>((value, rest): (T, &[u8])) -> Result<T, NumberError> {
    if rest.is_empty() { Ok(value) } else { Err(NumberError::Extraneous) }
}

fn sign(text: &[u8]) -> (bool, &[u8]) {
    match text {
        [sign @ (b'-' | b'+'), rest @ ..] => (*sign == b'-', rest),
        _ => (false, text),
    }
}

fn integer(text: &[u8], radix: Radix) -> Result<(u64, &[u8]), NumberError> {
    let (radix, text) = match (radix, text) {
        (Radix::Auto, [b'0', b'x' | b'X', digit, ..]) if digit.is_ascii_hexdigit() => (16, &text[2..]),
        (Radix::Auto, [b'0', ..]) => (8, text),
        (_, [b'0'..=b'9', ..]) => (10, text),
        _ => return Err(NumberError::NoDigits),
    };
    let (digits, rest) = digits(text, radix);
    let value = values(digits).try_fold(0u64, |sum, digit| sum.checked_mul(radix.into())?.checked_add(digit));
    Ok((value.ok_or(NumberError::Overflow)?, trim_start(rest)))
}

/// The parts of a real number's text.
struct Real<'a> {
    whole: &'a [u8],
    fraction: &'a [u8],
    exponent: i64,
    rest: &'a [u8],
}

impl<'a> Real<'a> {
    fn split(text: &'a [u8], radix: u32, exponent_mark: u8) -> Self {
        let (whole, rest) = digits(text, radix);
        let (fraction, rest) = rest.strip_prefix(b".").map_or((&[][..], rest), |rest| digits(rest, radix));
        if rest.first().is_some_and(|mark| mark.eq_ignore_ascii_case(&exponent_mark))
            && let (negative, unsigned @ [b'0'..=b'9', ..]) = sign(&rest[1..])
        {
            let (exponent, rest) = digits(unsigned, 10);
            let size = values(exponent).fold(0, |sum, digit| (sum * 10 + digit).min(1 << 40)) as i64;
            return Self { whole, fraction, exponent: if negative { -size } else { size }, rest };
        }
        Self { whole, fraction, exponent: 0, rest }
    }

    fn in_range(&self, value: f64) -> Result<(f64, &'a [u8]), NumberError> {
        if value.is_infinite() {
            Err(NumberError::Overflow)
        } else if value == 0.0 && self.whole.iter().chain(self.fraction).any(|&digit| digit != b'0') {
            Err(NumberError::Underflow)
        } else {
            Ok((value, self.rest))
        }
    }
}

fn decimal_real(text: &[u8]) -> Result<(f64, &[u8]), NumberError> {
    let real = Real::split(text, 10, b'e');
    let value = str::from_utf8(&text[..text.len() - real.rest.len()]).ok().and_then(|text| text.parse().ok());
    real.in_range(value.ok_or(NumberError::NoDigits)?)
}

fn hexadecimal_real(text: &[u8]) -> Result<(f64, &[u8]), NumberError> {
    let real = Real::split(text, 16, b'p');
    let (mut mantissa, mut exponent) = (0u64, real.exponent - 4 * real.fraction.len() as i64);
    for digit in values(real.whole).chain(values(real.fraction)) {
        if mantissa >> 60 == 0 {
            mantissa = mantissa << 4 | digit;
        } else {
            // Digits that do not fit matter only for breaking a tie.
            mantissa |= u64::from(digit != 0);
            exponent += 4;
        }
    }
    real.in_range(nearest_double(mantissa, exponent))
}

/// `mantissa * 2^exponent`, rounded once, with ties to even.
fn nearest_double(mantissa: u64, exponent: i64) -> f64 {
    const LOWEST_BIT: i64 = -1074;
    let Some(top_bit) = mantissa.checked_ilog2().map(|bit| i64::from(bit) + exponent) else { return 0.0 };
    if top_bit >= f64::MAX_EXP.into() {
        return f64::INFINITY;
    } else if top_bit < LOWEST_BIT - 1 {
        return 0.0;
    }
    let last_bit = (top_bit - 52).max(LOWEST_BIT);
    let fixed_point = u128::from(mantissa) << (64 + exponent - last_bit);
    let (kept, dropped) = ((fixed_point >> 64) as u64, fixed_point as u64);
    let rounds_up = dropped > 1 << 63 || (dropped == 1 << 63 && kept & 1 == 1);
    // The leading bit of `kept`, and any carry, add themselves to the exponent field.
    f64::from_bits((((last_bit - LOWEST_BIT) as u64) << 52) + kept + u64::from(rounds_up))
}

fn named_real(text: &[u8]) -> Option<(f64, &[u8])> {
    let after = |name: &[u8]| text.split_at_checked(name.len()).filter(|(head, _)| head.eq_ignore_ascii_case(name));
    if let Some((_, rest)) = after(b"infinity").or_else(|| after(b"inf")) {
        return Some((f64::INFINITY, rest));
    }
    let (_, rest) = after(b"nan")?;
    let after_payload = rest.strip_prefix(b"(").and_then(|payload| {
        split_while(payload, |byte| byte.is_ascii_alphanumeric() || byte == b'_').1.strip_prefix(b")")
    });
    Some((f64::NAN, after_payload.unwrap_or(rest)))
}
