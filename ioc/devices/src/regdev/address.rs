//! The text of a regDev link: `device:offset[:[readback]] KEY=value ...`.

use std::time::Duration;

use rtioc_drivers::Width;
use rtioc_syntax::suggest;

use super::format::Format;
use super::offset::{Cursor, Offset};

/// A parsed link. An option that was not given is `None`, so that one that makes no sense can be refused.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Address<'a> {
    pub device: &'a str,
    pub offset: Offset<&'a str>,
    /// Where an output reads its first value.
    pub readback: Option<usize>,
    pub format: Option<Format>,
    pub low: Option<i128>,
    pub high: Option<i128>,
    pub bit: Option<u32>,
    pub mask: Option<u64>,
    pub invert: Option<u64>,
    pub vector: Option<u32>,
    /// Whether the type is `string`, whose format is that of one byte.
    pub is_text: bool,
    /// The elements in one access to a FIFO.
    pub packing: Option<usize>,
    /// The bytes from one element to the next.
    pub feed: Option<isize>,
    pub update: Option<Update>,
}

/// When an output reads its register again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Update {
    Every(Duration),
    /// When the device's `regDev updater` record asks.
    Triggered,
}

pub fn parse(link: &str) -> Result<Address<'_>, String> {
    let link = link.trim().trim_start_matches('@').trim_start();
    let (device, rest) = link.split_at(link.find([':', ' ', '\t']).unwrap_or(link.len()));
    if device.is_empty() {
        return Err("the link names no device: write `@device:offset`".to_owned());
    }
    let mut address = Address { device, ..Address::default() };
    let mut cursor = Cursor::new(rest);
    if cursor.take(':') {
        address.offset = cursor.offset()?;
        if cursor.take(':') {
            let is_given = cursor.rest.split_whitespace().next().is_some_and(|word| !word.contains('='));
            let readback = if is_given { cursor.offset()? } else { address.offset };
            address.readback = Some(readback.fixed().ok_or("a readback's offset cannot come from a record")?);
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
        let (low, high) = (self.low.filter(|_| !self.is_text).unwrap_or(least.max(-most)), self.high.unwrap_or(most));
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
            "T" if value.eq_ignore_ascii_case("string") => (self.format, self.is_text) = (Some(Format::BYTE), true),
            "T" => (self.format, self.is_text) = (Some(format(value)?), false),
            "L" => self.low = Some(integer(option, value)?),
            "H" => self.high = Some(integer(option, value)?),
            "B" => self.bit = Some(integer(option, value)?),
            "M" => self.mask = Some(integer::<i128>(option, value)? as u64),
            "I" => self.invert = Some(integer::<i128>(option, value)? as u64),
            "V" => self.vector = Some(integer(option, value)?),
            "P" => self.packing = Some(integer(option, value)?).filter(|&packing| packing != 0),
            "F" => self.feed = Some(integer(option, value)?).filter(|&feed| feed != 0),
            _ if value.eq_ignore_ascii_case("T") => self.update = Some(Update::Triggered),
            _ => {
                let period = Duration::from_millis(integer::<u32>(option, value)?.into());
                self.update = (!period.is_zero()).then_some(Update::Every(period));
            }
        }
        Ok(())
    }
}

fn format(name: &str) -> Result<Format, String> {
    match FORMATS.iter().find(|(names, _)| is_among(name, names)) {
        Some(&(_, format)) => Ok(format),
        None => Err(unknown("type", name, FORMATS.iter().flat_map(|(names, _)| *names).chain(&["string"]))),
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
    let mut cursor = Cursor::new(text);
    let value = cursor.constant().ok().filter(|_| cursor.rest.is_empty()).and_then(|value| value.try_into().ok());
    value.ok_or_else(|| format!("`{option}` needs a whole number in range"))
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
            assert_eq!((address.offset.fixed(), address.readback), (Some(offset), readback), "{link}");
        }
    }

    #[test]
    fn an_offset_may_be_a_linear_function_of_one_record() {
        let offset = parse("@card:('row:index'-1)*8+0x100 T=int32").unwrap().offset;
        assert_eq!(offset, Offset { constant: 0xf8, term: Some(("row:index", 8)) });
    }

    #[test]
    fn keys_and_types_have_their_long_names_in_any_case() {
        let long = parse("@c:0 TYPE=Word Low=-5 HI=0xffffffffffffffff bit=3 Mask=0xf0 INV=1 irq=2").unwrap();
        assert_eq!(long, parse("@c:0 T=uint16 L=-5 H=18446744073709551615 B=3 M=15*16 I=1 V=2").unwrap());
        assert_eq!((long.low, long.high), (Some(-5), Some(u64::MAX.into())));
    }

    #[test]
    fn what_is_wrong_is_refused_by_name() {
        for (link, expected) in [
            ("@c:0 U=soon", "`U=soon` needs a whole number"),
            ("@c:index*4:", "a readback's offset cannot come from a record"),
            ("@c:index*other", "only one record"),
            ("@c:'index", "lacks its closing"),
            ("@c:0 T=itn32", "did you mean `int32`?"),
            ("@c:0 maks=1", "did you mean `mask`?"),
            ("@c:4-8", "negative"),
            ("@c:0 B=-1", "`B=-1`"),
            ("@c:0x7fffffffffffffff*4", "overflows"),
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
            assert_eq!(
                parse(&link).ok().and_then(|address| address.offset.fixed()),
                usize::try_from(value).ok(),
                "{link}"
            );
            assert!((3..link.len()).all(|cut| parse(&link[..cut]).is_err()), "{link}");
        }
    }
}
