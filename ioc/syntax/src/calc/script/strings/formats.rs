//! `PRINTF`, `SSCANF`, `WRITE` and `READ`: C's formats, each with one value.

use std::iter::repeat_n;

use super::{Chars, Fault, Value};
use crate::escape::{escaped, unescaped};
use crate::number::printf::Spec;
use crate::number::{self, is_space, trim_start};

/// Far beyond any string, and small enough to add up.
const MAX_WIDTH: usize = 9999;

/// What follows a `%`.
struct Directive<'a> {
    spec: Spec,
    /// It has a `*`.
    is_skipped: bool,
    /// Such as `h` or `l`.
    size: &'a [u8],
}

/// A format without a conversion is the result as it stands.
pub(super) fn print(format: &[u8], value: Value) -> Result<Chars, Fault> {
    let Some((before, directive, after)) = first_directive(format) else { return Ok(Chars::new(format)) };
    if directive.is_skipped || first_directive(after).is_some() {
        return Err(Fault::BadFormat);
    }
    let spec = directive.spec;
    let padded = |bytes: &[u8]| {
        let padding = spec.width.saturating_sub(bytes.len());
        let (left, right) = if spec.left { (0, padding) } else { (padding, 0) };
        repeat_n(b' ', left).chain(bytes.iter().copied()).chain(repeat_n(b' ', right)).collect()
    };
    let printed = match spec.conversion {
        b's' => {
            let string = value.string();
            padded(&string[..string.len().min(spec.precision.unwrap_or(usize::MAX))])
        }
        b'c' => match integer(value.number())? as u8 {
            0 => return Ok(plain_text(before).collect()),
            byte => padded(&[byte]),
        },
        _ if directive.is_real() => Chars::written(|out| spec.write_f64(value.number(), out)),
        _ if directive.is_integer() => {
            let whole = integer(value.number())?;
            Chars::written(|out| spec.write_i64(directive.narrow(whole), out))
        }
        _ => return Err(Fault::BadFormat),
    };
    Ok(plain_text(before).chain(printed.iter().copied()).chain(plain_text(after)).collect())
}

/// The value of the one conversion that is not skipped. As in C, what follows it need not match.
pub(super) fn scan(mut input: &[u8], mut format: &[u8]) -> Result<Value, Fault> {
    let mut outcome = None;
    let mut matches = true;
    while let Some((before, directive, after)) = first_directive(format) {
        let (set, after) = if directive.spec.conversion == b'[' { split_set(after)? } else { (&[][..], after) };
        matches = matches && skip_text(&mut input, before);
        let value = directive.scan(&mut input, set)?.filter(|_| matches);
        matches = value.is_some();
        if !directive.is_skipped && outcome.replace(value).is_some() {
            return Err(Fault::BadFormat);
        }
        format = after;
    }
    outcome.ok_or(Fault::BadFormat)?.ok_or(Fault::Mismatch)
}

/// The bytes of `number` in this machine's order, with escapes.
pub(super) fn write(format: &[u8], number: f64) -> Result<Chars, Fault> {
    let (_, directive, _) = first_directive(format).filter(|found| !found.1.is_skipped).ok_or(Fault::BadFormat)?;
    let len = directive.binary_len()?;
    let bits = match (directive.is_real(), len) {
        (true, 8) => number.to_bits(),
        (true, _) => (number as f32).to_bits().into(),
        (false, _) => integer(number)?.cast_unsigned(),
    };
    let bytes = &mut bits.to_le_bytes()[..len];
    if cfg!(target_endian = "big") {
        bytes.reverse();
    }
    Ok(escaped(bytes).collect())
}

/// The opposite of [`write`]. One conversion with a `*` may come first, and its width counts values to skip.
pub(super) fn read(input: &[u8], format: &[u8]) -> Result<f64, Fault> {
    let (_, mut directive, mut after) = first_directive(format).ok_or(Fault::BadFormat)?;
    let mut skipped = 0;
    if directive.is_skipped {
        let count = directive.spec.width.max(1);
        (skipped, (directive, after)) = match directive.spec.conversion {
            // A count alone, as in `%*2%d`, is of bytes.
            b'%' => (count, Directive::parse(after).ok_or(Fault::BadFormat)?),
            _ => {
                let (_, next, after) = first_directive(after).ok_or(Fault::BadFormat)?;
                (count * directive.binary_len()?, (next, after))
            }
        };
    }
    if directive.is_skipped || first_directive(after).is_some_and(|(_, more, _)| !more.is_skipped) {
        return Err(Fault::BadFormat);
    }
    let (len, mut bytes, mut source) = (directive.binary_len()?, [0; 8], unescaped(input).skip(skipped));
    for byte in &mut bytes[..len] {
        *byte = source.next().ok_or(Fault::Mismatch)?;
    }
    if cfg!(target_endian = "big") {
        bytes[..len].reverse();
    }
    let bits = u64::from_le_bytes(bytes);
    Ok(match (directive.spec.conversion, len) {
        (b'c', _) => (bits as i8).into(),
        (_, 8) => f64::from_bits(bits),
        _ if directive.is_real() => f32::from_bits(bits as u32).into(),
        _ => extend(bits.cast_signed(), len, directive.is_signed()) as f64,
    })
}

impl<'a> Directive<'a> {
    /// Also returns what follows it.
    fn parse(text: &'a [u8]) -> Option<(Self, &'a [u8])> {
        let mut rest = text;
        let count = |digits: &[u8]| {
            digits.iter().fold(0, |sum: usize, digit| (sum * 10 + usize::from(digit - b'0')).min(MAX_WIDTH))
        };
        let flags = take_while(&mut rest, |byte| b"*-+ #0".contains(&byte));
        let width = count(take_while(&mut rest, |byte| byte.is_ascii_digit()));
        let has_point = !take_while(&mut rest, |byte| byte == b'.').is_empty();
        let precision = has_point.then(|| count(take_while(&mut rest, |byte| byte.is_ascii_digit())));
        let size = take_while(&mut rest, |byte| b"hlL".contains(&byte));
        let (&conversion, rest) = rest.split_first()?;
        let [is_skipped, left, plus, space, alternate, zero] = b"*-+ #0".map(|flag| flags.contains(&flag));
        let spec = Spec { left, plus, space, alternate, zero, width, precision, conversion };
        Some((Self { spec, is_skipped, size }, rest))
    }

    fn is_real(&self) -> bool {
        b"eEfgG".contains(&self.spec.conversion)
    }

    fn is_integer(&self) -> bool {
        b"diouxX".contains(&self.spec.conversion)
    }

    fn is_signed(&self) -> bool {
        b"di".contains(&self.spec.conversion)
    }

    /// What is left of `whole` in the C type that the directive names. A number that is no `int` keeps all its
    /// digits, unless an `h` asks for fewer.
    fn narrow(&self, whole: i64) -> i64 {
        let len = match self.size {
            b"hh" => 1,
            b"h" => 2,
            b"" if i32::try_from(whole).is_ok() => 4,
            _ => 8,
        };
        extend(whole, len, self.is_signed())
    }

    /// The bytes of a value for `READ` and `WRITE`.
    fn binary_len(&self) -> Result<usize, Fault> {
        match self.size {
            _ if self.spec.conversion == b'c' => Ok(1),
            b"h" if self.is_integer() => Ok(2),
            b"l" if self.is_real() => Ok(8),
            b"" | b"l" if self.is_integer() || self.is_real() => Ok(4),
            _ => Err(Fault::BadFormat),
        }
    }

    /// Takes a value from the front of `input`, if it begins with one.
    fn scan(&self, input: &mut &[u8], set: &[u8]) -> Result<Option<Value>, Fault> {
        let conversion = self.spec.conversion;
        if !matches!(conversion, b'c' | b'[') {
            *input = trim_start(input);
        }
        let width = if self.spec.width > 0 { self.spec.width } else { [MAX_WIDTH, 1][usize::from(conversion == b'c')] };
        let field = &input[..input.len().min(width)];
        let mut rest = field;
        let mut string = |belongs: &dyn Fn(u8) -> bool| {
            Some(take_while(&mut rest, belongs)).filter(|run| !run.is_empty()).map(Chars::new).map(Value::String)
        };
        let value = match conversion {
            b'c' => string(&|_| true),
            b's' => string(&|byte| !is_space(byte)),
            b'[' => string(&|byte| is_in_set(set, byte)),
            _ if self.is_real() => number::parse_f64_prefix(field).ok().map(|(real, after)| {
                rest = &field[field[..field.len() - after.len()].trim_ascii_end().len()..];
                Value::Number(if self.size.is_empty() { f64::from(real as f32) } else { real })
            }),
            _ if self.is_integer() => scan_integer(&mut rest, conversion)
                .map(|whole| self.narrow(whole))
                .map(|whole| Value::Number(if self.is_signed() { whole as f64 } else { whole.cast_unsigned() as f64 })),
            _ => return Err(Fault::BadFormat),
        };
        *input = &input[field.len() - rest.len()..];
        Ok(value)
    }
}

/// The text before the first directive other than `%%`, that directive, and the text after it.
fn first_directive(format: &[u8]) -> Option<(&[u8], Directive<'_>, &[u8])> {
    let mut place = 0;
    loop {
        match &format[place..] {
            [] => return None,
            [b'%', b'%', ..] => place += 2,
            [b'%', rest @ ..] => return Directive::parse(rest).map(|(found, after)| (&format[..place], found, after)),
            _ => place += 1,
        }
    }
}

/// What text without directives stands for.
fn plain_text(text: &[u8]) -> impl Iterator<Item = u8> {
    let mut bytes = text.iter().copied().peekable();
    std::iter::from_fn(move || bytes.next().inspect(|&byte| _ = bytes.next_if(|&next| byte == b'%' && next == b'%')))
}

/// Says whether `input` begins with the text of a format, in which a space stands for any white space.
fn skip_text(input: &mut &[u8], text: &[u8]) -> bool {
    plain_text(text).all(|byte| {
        if is_space(byte) || byte == b'%' {
            *input = trim_start(input);
        }
        is_space(byte) || input.split_off_first() == Some(&byte)
    })
}

/// The set of a `%[`, and what follows its `]`.
fn split_set(text: &[u8]) -> Result<(&[u8], &[u8]), Fault> {
    let least = 1 + usize::from(text.starts_with(b"^"));
    let end = least + text.iter().skip(least).position(|&byte| byte == b']').ok_or(Fault::BadFormat)?;
    Ok((&text[..end], &text[end + 1..]))
}

fn is_in_set(set: &[u8], byte: u8) -> bool {
    let (is_negated, mut rest) = set.strip_prefix(b"^").map_or((false, set), |rest| (true, rest));
    loop {
        let (members, more) = match rest {
            [low, b'-', high, more @ ..] if low <= high => (*low..=*high, more),
            [one, more @ ..] => (*one..=*one, more),
            [] => return is_negated,
        };
        if members.contains(&byte) {
            return !is_negated;
        }
        rest = more;
    }
}

fn scan_integer(input: &mut &[u8], conversion: u8) -> Option<i64> {
    let is_negative = input.starts_with(b"-");
    *input = input.strip_prefix(b"-").or(input.strip_prefix(b"+")).unwrap_or(input);
    let radix = match (conversion, *input) {
        (b'i' | b'x' | b'X', [b'0', b'x' | b'X', digit, ..]) if digit.is_ascii_hexdigit() => {
            *input = &input[2..];
            16
        }
        (b'x' | b'X', _) => 16,
        (b'o', _) | (b'i', [b'0', ..]) => 8,
        _ => 10,
    };
    let digits = take_while(input, |byte| char::from(byte).is_digit(radix));
    let magnitude = u64::from_str_radix(str::from_utf8(digits).ok()?, radix).ok()?;
    match (is_negative, conversion) {
        (true, _) => 0i64.checked_sub_unsigned(magnitude),
        (false, b'd' | b'i') => magnitude.try_into().ok(),
        (false, _) => Some(magnitude.cast_signed()),
    }
}

fn take_while<'a>(text: &mut &'a [u8], belongs: impl Fn(u8) -> bool) -> &'a [u8] {
    let (run, rest) = number::split_while(text, belongs);
    *text = rest;
    run
}

/// The value of the lowest `len` bytes.
fn extend(bits: i64, len: usize, is_signed: bool) -> i64 {
    let spare = 64 - 8 * len;
    if is_signed { bits << spare >> spare } else { (bits.cast_unsigned() << spare >> spare).cast_signed() }
}

/// The nearest integer. No device should get digits for a value that has none.
fn integer(number: f64) -> Result<i64, Fault> {
    if number.abs() < i64::MAX as f64 { Ok(number.round() as i64) } else { Err(Fault::NotFinite) }
}
