//! The text of a regDev link: `device:offset[:[readback]] KEY=value ...`.

use rtioc_drivers::Width;
use rtioc_syntax::number::{self, Radix};
use rtioc_syntax::suggest;

use super::format::Format;

/// A parsed link. An option that was not given is `None`, so that one that makes no sense can be refused.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Address<'a> {
    pub device: &'a str,
    pub offset: usize,
    /// Where an output reads its first value.
    pub readback: Option<usize>,
    pub format: Option<Format>,
    pub low: Option<i128>,
    pub high: Option<i128>,
    pub bit: Option<u32>,
    pub mask: Option<u64>,
    pub invert: Option<u64>,
    pub vector: Option<u32>,
}

pub fn parse(link: &str) -> Result<Address<'_>, String> {
    let link = link.trim().trim_start_matches('@').trim_start();
    let (device, rest) = link.split_at(link.find([':', ' ', '\t']).unwrap_or(link.len()));
    if device.is_empty() {
        return Err("the link names no device: write `@device:offset`".to_owned());
    }
    let mut address = Address { device, ..Address::default() };
    let mut cursor = Cursor { rest, depth: 0 };
    if cursor.take(':') {
        address.offset = cursor.offset()?;
        if cursor.take(':') {
            let is_given = cursor.rest.split_whitespace().next().is_some_and(|word| !word.contains('='));
            address.readback = Some(if is_given { cursor.offset()? } else { address.offset });
        }
    }
    cursor.rest.split_whitespace().try_for_each(|option| address.set(option))?;
    Ok(address)
}

const KEYS: [&[&str]; 10] = [
    &["T", "type"],
    &["L", "lo", "low", "len", "length"],
    &["H", "hi", "high"],
    &["B", "bit"],
    &["M", "mask"],
    &["I", "inv", "invert"],
    &["V", "vec", "vector", "ivec", "irqvec", "irq", "intvec", "interrupt"],
    &["P", "packing", "fifopacking"],
    &["F", "feed", "arrayfeed", "interlace"],
    &["U", "update"],
];

const FORMATS: [(&[&str], Format); 14] = [
    (&["int8"], Format::Signed(Width::U8)),
    (&["uint8", "char", "byte"], Format::Unsigned(Width::U8)),
    (&["int16", "short"], Format::Signed(Width::U16)),
    (&["uint16", "word"], Format::Unsigned(Width::U16)),
    (&["int32", "long"], Format::Signed(Width::U32)),
    (&["uint32", "dword"], Format::Unsigned(Width::U32)),
    (&["int64", "longlong"], Format::Signed(Width::U64)),
    (&["uint64", "qword"], Format::Unsigned(Width::U64)),
    (&["float", "float32", "real32", "single"], Format::Float),
    (&["double", "float64", "real64"], Format::Double),
    (&["bcd8"], Format::Bcd(Width::U8)),
    (&["bcd16"], Format::Bcd(Width::U16)),
    (&["bcd32"], Format::Bcd(Width::U32)),
    (&["bcd64"], Format::Bcd(Width::U64)),
];

impl Address<'_> {
    /// `L` and `H`, or their defaults, which are symmetric for a signed format.
    pub fn range(&self, format: Format) -> Result<(i128, i128), String> {
        let (least, most) = format.range();
        let (low, high) = (self.low.unwrap_or(least.max(-most)), self.high.unwrap_or(most));
        if least <= low && low < high && high <= most {
            return Ok((low, high));
        }
        Err(format!("L={low} must be below H={high}, and both within the register's {least} to {most}"))
    }

    fn set(&mut self, option: &str) -> Result<(), String> {
        let (key, value) = option.split_once('=').ok_or_else(|| format!("`{option}` is not of the form KEY=value"))?;
        let Some(names) = KEYS.iter().find(|names| is_among(key, names)) else {
            return Err(unknown("option", key, KEYS.iter().copied().flatten()));
        };
        match names[0] {
            "T" => self.format = Some(format(value)?),
            "L" => self.low = Some(integer(option, value)?),
            "H" => self.high = Some(integer(option, value)?),
            "B" => self.bit = Some(integer(option, value)?),
            "M" => self.mask = Some(integer::<i128>(option, value)? as u64),
            "I" => self.invert = Some(integer::<i128>(option, value)? as u64),
            "V" => self.vector = Some(integer(option, value)?),
            _ => return Err(format!("regDev's option `{key}` ({}) is not supported", names[1])),
        }
        Ok(())
    }
}

fn format(name: &str) -> Result<Format, String> {
    match FORMATS.iter().find(|(names, _)| is_among(name, names)) {
        Some(&(_, format)) => Ok(format),
        None if name.eq_ignore_ascii_case("string") => Err("regDev's type `string` is not supported".to_owned()),
        None => Err(unknown("type", name, FORMATS.iter().flat_map(|(names, _)| *names))),
    }
}

fn is_among(word: &str, names: &[&str]) -> bool {
    names.iter().any(|name| name.eq_ignore_ascii_case(word))
}

fn unknown<'a>(what: &str, word: &str, known: impl Iterator<Item = &'a &'a str>) -> String {
    let hint = suggest::did_you_mean(word, known).map(|hint| format!("; {hint}")).unwrap_or_default();
    format!("regDev has no {what} `{word}`{hint}")
}

fn integer<T: TryFrom<i128>>(option: &str, text: &str) -> Result<T, String> {
    let value = if text.starts_with('-') {
        number::parse_i64(text.as_bytes(), Radix::Auto).map(i128::from)
    } else {
        number::parse_u64(text.as_bytes(), Radix::Auto).map(i128::from)
    };
    value
        .ok()
        .and_then(|value| value.try_into().ok())
        .ok_or_else(|| format!("`{option}` needs a whole number in range"))
}

/// Evaluates constant expressions of `+`, `-`, `*` and parentheses.
struct Cursor<'a> {
    rest: &'a str,
    depth: usize,
}

const MAX_DEPTH: usize = 32;
const OVERFLOW: &str = "the offset overflows";

impl Cursor<'_> {
    fn offset(&mut self) -> Result<usize, String> {
        let offset = self.sum()?;
        offset.try_into().map_err(|_| format!("the offset, {offset}, is negative"))
    }

    fn sum(&mut self) -> Result<i64, String> {
        let mut sum = self.product()?;
        loop {
            let next = if self.take('+') {
                sum.checked_add(self.product()?)
            } else if self.take('-') {
                sum.checked_sub(self.product()?)
            } else {
                return Ok(sum);
            };
            sum = next.ok_or(OVERFLOW)?;
        }
    }

    fn product(&mut self) -> Result<i64, String> {
        let mut product = self.operand()?;
        while self.take('*') {
            product = product.checked_mul(self.operand()?).ok_or(OVERFLOW)?;
        }
        Ok(product)
    }

    fn operand(&mut self) -> Result<i64, String> {
        if self.take('(') {
            self.depth += 1;
            if self.depth > MAX_DEPTH {
                return Err(format!("the offset is nested more than {MAX_DEPTH} deep"));
            }
            let inner = self.sum()?;
            self.depth -= 1;
            return if self.take(')') { Ok(inner) } else { Err("the offset lacks a `)`".to_owned()) };
        }
        let sign = if self.take('-') { -1 } else { 1 };
        let text = self.rest.trim_start();
        let word;
        (word, self.rest) = text.split_at(text.find([':', '+', '-', '*', '(', ')', ' ', '\t']).unwrap_or(text.len()));
        match number::parse_i64(word.as_bytes(), Radix::Auto) {
            Ok(value) => Ok(sign * value),
            Err(_) if word.is_empty() || word.contains('=') => Err("the offset lacks a number".to_owned()),
            Err(_) => Err(format!("`{word}` is not a number, and an offset read from a record is not supported")),
        }
    }

    fn take(&mut self, wanted: char) -> bool {
        self.rest.trim_start().strip_prefix(wanted).map(|rest| self.rest = rest).is_some()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn offsets_are_constant_expressions_and_a_bare_colon_reads_back_in_place() {
        for (link, offset, readback) in [
            ("@card", 0, None),
            ("@card:0x10+2*(3+1)-4 T=int32", 20, None),
            ("card: 8 + 010 : T=int32", 16, Some(16)),
            ("@card:8:", 8, Some(8)),
            ("@card:8:2*2 T=int32", 8, Some(4)),
        ] {
            let address = parse(link).unwrap();
            assert_eq!((address.device, address.offset, address.readback), ("card", offset, readback), "{link}");
        }
    }

    #[test]
    fn keys_and_types_have_their_long_names_in_any_case() {
        let long = parse("@c:0 TYPE=Word Low=-5 HI=0xffffffffffffffff bit=3 Mask=0xf0 INV=1 irq=2").unwrap();
        assert_eq!(long, parse("@c:0 T=uint16 L=-5 H=18446744073709551615 B=3 M=240 I=1 V=2").unwrap());
        assert_eq!((long.low, long.high), (Some(-5), Some(u64::MAX.into())));
    }

    #[test]
    fn what_is_wrong_or_unsupported_is_refused_by_name() {
        for (link, expected) in [
            ("@c:0 U=100", "option `U` (update) is not supported"),
            ("@c:0 T=string", "`string` is not supported"),
            ("@c:index*4", "`index` is not a number, and an offset read from a record"),
            ("@c:0 T=itn32", "did you mean `int32`?"),
            ("@c:0 maks=1", "did you mean `mask`?"),
            ("@c:4-8", "negative"),
            ("@c:0 B=-1", "`B=-1`"),
            ("@c:0x7fffffffffffffff*2", "overflows"),
            (&format!("@c:{}", "(".repeat(10_000)), "nested"),
        ] {
            let error = parse(link).unwrap_err();
            assert!(error.contains(expected), "{error}");
        }
    }

    #[test]
    fn a_printed_expression_evaluates_to_its_value_and_no_cut_of_it_panics() {
        fn expression(random: &mut fastrand::Rng, depth: u8) -> (String, i64) {
            if depth == 0 {
                let value = random.i64(0..50);
                return (format!("{value:#x}"), value);
            }
            let ((left, a), (right, b)) = (expression(random, depth - 1), expression(random, depth - 1));
            let (sign, value) = [('+', a + b), ('-', a - b), ('*', a * b)][random.usize(..3)];
            (format!("({left}{sign}{right})"), value)
        }
        let mut random = fastrand::Rng::with_seed(3);
        for _ in 0..300 {
            let (text, value) = expression(&mut random, 3);
            let link = format!("@c:{text}");
            assert_eq!(parse(&link).ok().map(|address| address.offset), usize::try_from(value).ok(), "{link}");
            assert!((3..link.len()).all(|cut| parse(&link[..cut]).is_err()), "{link}");
        }
    }
}
