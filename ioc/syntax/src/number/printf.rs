//! The numeric conversions of C's `printf`. Nothing here allocates.

use std::fmt::{self, Write};

/// One conversion specification, such as `%-+08.3f`.
///
/// Any width and precision are honoured; a caller bounds the work with a writer that fails when it is full.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Spec {
    /// `-`: pad on the right.
    pub left: bool,
    /// `+`: always write a sign.
    pub plus: bool,
    /// A space: write one where a plus sign would be.
    pub space: bool,
    /// `#`: write the radix prefix, or keep the point and trailing zeros.
    pub alternate: bool,
    /// `0`: pad with zeros.
    pub zero: bool,
    /// The least number of characters.
    pub width: usize,
    /// The number after the point, if one was given.
    pub precision: Option<usize>,
    /// The conversion's letter.
    pub conversion: u8,
}

/// No double has a digit other than zero beyond this place.
const MAX_DECIMALS: usize = 1074;

impl Spec {
    /// Writes `%e`, `%f`, `%g` or their capitals. Any other conversion is taken as `%g`.
    pub fn write_f64(&self, value: f64, out: &mut impl Write) -> fmt::Result {
        let sign = self.sign(value.is_sign_negative());
        let capitals = self.conversion.is_ascii_uppercase();
        if !value.is_finite() {
            let name = if value.is_nan() { ["nan", "NAN"] } else { ["inf", "INF"] }[usize::from(capitals)];
            return self.pad(Parts { prefix: sign, digits: name, ..Parts::default() }, false, out);
        }

        let precision = self.precision.unwrap_or(6);
        let mut digits = Buffer::<{ MAX_DECIMALS + 320 }>::new();
        let mut drops_zeros = false;
        let (decimals, exponent) = match self.conversion.to_ascii_lowercase() {
            b'f' => (precision, digits.fixed(value, precision)?),
            b'e' => (precision, digits.scientific(value, precision)?),
            _ => {
                drops_zeros = !self.alternate;
                let decimals = precision.saturating_sub(1);
                let exponent = digits.scientific(value, decimals)?;
                match exponent.filter(|&power| power >= -4).and_then(|power| decimals.checked_add_signed(-power)) {
                    Some(decimals) => (decimals, digits.fixed(value, decimals)?),
                    None => (decimals, exponent),
                }
            }
        };
        if self.alternate && decimals == 0 {
            digits.write_char('.')?;
        }
        let mut suffix = Buffer::<8>::new();
        if let Some(exponent) = exponent {
            write!(suffix, "{}{exponent:+03}", if capitals { 'E' } else { 'e' })?;
        }

        let mut parts = Parts { prefix: sign, digits: digits.text()?, suffix: suffix.text()?, ..Parts::default() };
        if !drops_zeros {
            parts.trailing_zeros = decimals.saturating_sub(MAX_DECIMALS);
        } else if decimals > 0 {
            parts.digits = parts.digits.trim_end_matches('0').trim_end_matches('.');
        }
        self.pad(parts, self.zero, out)
    }

    /// Writes `%d` or `%i`. With `%o`, `%u`, `%x` or `%X` it writes the value's 64 bits as unsigned.
    pub fn write_i64(&self, value: i64, out: &mut impl Write) -> fmt::Result {
        if self.is_unsigned() {
            self.write_u64(value.cast_unsigned(), out)
        } else {
            self.write_integer(self.sign(value < 0), value.unsigned_abs(), out)
        }
    }

    /// Writes `%o`, `%u`, `%x` or `%X`. Any other conversion is taken as `%d`.
    pub fn write_u64(&self, value: u64, out: &mut impl Write) -> fmt::Result {
        let prefix = match self.conversion {
            b'x' if self.alternate && value != 0 => "0x",
            b'X' if self.alternate && value != 0 => "0X",
            _ if self.is_unsigned() => "",
            _ => self.sign(false),
        };
        self.write_integer(prefix, value, out)
    }

    fn is_unsigned(&self) -> bool {
        matches!(self.conversion, b'o' | b'u' | b'x' | b'X')
    }

    fn sign(&self, negative: bool) -> &'static str {
        match (negative, self.plus, self.space) {
            (true, ..) => "-",
            (_, true, _) => "+",
            (.., true) => " ",
            _ => "",
        }
    }

    fn write_integer(&self, prefix: &str, magnitude: u64, out: &mut impl Write) -> fmt::Result {
        let mut digits = Buffer::<22>::new();
        match self.conversion {
            // Zero has no digits of its own: the precision supplies them.
            _ if magnitude == 0 => {}
            b'o' => write!(digits, "{magnitude:o}")?,
            b'x' => write!(digits, "{magnitude:x}")?,
            b'X' => write!(digits, "{magnitude:X}")?,
            _ => write!(digits, "{magnitude}")?,
        }
        let octal_mark = usize::from(self.alternate && self.conversion == b'o');
        let leading_zeros = self.precision.unwrap_or(1).saturating_sub(digits.len).max(octal_mark);
        let parts = Parts { prefix, leading_zeros, digits: digits.text()?, ..Parts::default() };
        self.pad(parts, self.zero && self.precision.is_none(), out)
    }

    fn pad(&self, parts: Parts<'_>, with_zeros: bool, out: &mut impl Write) -> fmt::Result {
        let Parts { prefix, leading_zeros, digits, trailing_zeros, suffix } = parts;
        let lengths = [prefix.len(), leading_zeros, digits.len(), trailing_zeros, suffix.len()];
        let padding = lengths.into_iter().fold(self.width, usize::saturating_sub);
        let (before, inside, after) = match (self.left, with_zeros) {
            (true, _) => (0, 0, padding),
            (false, true) => (0, padding, 0),
            (false, false) => (padding, 0, 0),
        };
        for (fill, count, text) in [
            (' ', before, prefix),
            ('0', inside + leading_zeros, digits),
            ('0', trailing_zeros, suffix),
            (' ', after, ""),
        ] {
            (0..count).try_for_each(|_| out.write_char(fill))?;
            out.write_str(text)?;
        }
        Ok(())
    }
}

/// A number's text before padding, from left to right.
#[derive(Default)]
struct Parts<'a> {
    prefix: &'a str,
    leading_zeros: usize,
    digits: &'a str,
    trailing_zeros: usize,
    suffix: &'a str,
}

/// Text on the stack.
struct Buffer<const N: usize> {
    bytes: [u8; N],
    len: usize,
}

impl<const N: usize> Buffer<N> {
    fn new() -> Self {
        Self { bytes: [0; N], len: 0 }
    }

    fn text(&self) -> Result<&str, fmt::Error> {
        str::from_utf8(&self.bytes[..self.len]).map_err(|_| fmt::Error)
    }

    /// Holds the magnitude of `value` in a form that has no exponent to return.
    fn fixed(&mut self, value: f64, decimals: usize) -> Result<Option<isize>, fmt::Error> {
        self.len = 0;
        write!(self, "{:.*}", decimals.min(MAX_DECIMALS), value.abs()).map(|()| None)
    }

    /// Holds the mantissa of `value`, and returns its exponent.
    fn scientific(&mut self, value: f64, decimals: usize) -> Result<Option<isize>, fmt::Error> {
        self.len = 0;
        write!(self, "{:.*e}", decimals.min(MAX_DECIMALS), value.abs())?;
        let (mantissa, exponent) = self.text()?.rsplit_once('e').ok_or(fmt::Error)?;
        let exponent = exponent.parse().map_err(|_| fmt::Error)?;
        self.len = mantissa.len();
        Ok(Some(exponent))
    }
}

impl<const N: usize> Write for Buffer<N> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        self.bytes.get_mut(self.len..self.len + text.len()).ok_or(fmt::Error)?.copy_from_slice(text.as_bytes());
        self.len += text.len();
        Ok(())
    }
}
