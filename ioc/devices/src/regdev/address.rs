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

/// What settles where a name ends.
#[derive(Clone, Copy)]
pub struct Names<'a> {
    pub is_device: &'a dyn Fn(&str) -> bool,
    pub is_record: &'a dyn Fn(&str) -> bool,
}

pub fn parse<'a>(link: &'a str, names: Names<'_>) -> Result<Address<'a>, String> {
    let (device, rest) = split_device(link.trim().trim_start_matches('@').trim_start(), names);
    if device.is_empty() {
        return Err("the link names no device: write `@device:offset`".to_owned());
    }
    let mut address = Address { device, ..Address::default() };
    let mut cursor = Cursor::new(rest, names.is_record);
    if cursor.take(':') || cursor.take('/') {
        address.offset = cursor.offset()?;
        if [':', '/', '!'].into_iter().any(|mark| cursor.take(mark)) {
            let is_given = cursor.rest.trim_start().starts_with(|c: char| c.is_ascii_digit() || "(+-".contains(c));
            let readback = if is_given { cursor.offset()? } else { address.offset };
            address.readback = Some(readback.fixed().ok_or("a readback's offset cannot come from a record")?);
        }
    }
    let options = cursor.rest.trim_start();
    let mut options = options.strip_prefix('\'').map_or(options, |quoted| quoted.trim_end_matches('\'')).trim();
    while !options.is_empty() {
        options = address.take_option(options)?.trim_start();
    }
    Ok(address)
}

/// Unless a device's name has them, a `/` ends it and punctuation before it is passed over.
fn split_device<'a>(link: &'a str, names: Names<'_>) -> (&'a str, &'a str) {
    let split = |link: &'a str, ends: &[char]| link.split_at(link.find(ends).unwrap_or(link.len()));
    match split(link, &[':', ' ', '\t']) {
        (device, rest) if device.is_empty() || (names.is_device)(device) => (device, rest),
        _ => split(link.trim_start_matches(|c: char| c.is_ascii_punctuation()), &[':', '/', ' ', '\t']),
    }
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
    (&["uint8", "char", "byte", "unsign8", "unsigned8"], Format::Unsigned(Width::U8)),
    (&["int16", "short"], Format::Signed(Width::U16)),
    (&["uint16", "word", "unsign16", "unsigned16"], Format::Unsigned(Width::U16)),
    (&["int32", "long"], Format::Signed(Width::U32)),
    (&["uint32", "dword", "unsign32", "unsigned32"], Format::Unsigned(Width::U32)),
    (&["int64", "longlong"], Format::Signed(Width::U64)),
    (&["uint64", "qword", "unsign64", "unsigned64"], Format::Unsigned(Width::U64)),
    (&["float", "float32", "real32", "single"], Format::Float),
    (&["double", "float64", "real64"], Format::Double),
    (&["bcd8", "bcd", "time"], Format::Bcd(Width::U8)),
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

    /// Reads the option at the start of `text`, and returns what follows. The `=` and any spaces may be left out.
    fn take_option<'t>(&mut self, text: &'t str) -> Result<&'t str, String> {
        let keys = || KEYS.iter().flat_map(|names| names.iter().map(|name| (*name, names[0])));
        let no_such_key = || unknown("option", text, keys());
        let (key, after_key) = longest_name(text, keys()).ok_or_else(no_such_key)?;
        let value = after_key.trim_start().strip_prefix('=').unwrap_or(after_key).trim_start();
        let rest = self.take_value(key, value);
        // A misspelt key often begins with a right one.
        let is_misspelt = after_key.starts_with(|c: char| c.is_ascii_alphabetic());
        rest.ok_or_else(|| match key {
            _ if is_misspelt => no_such_key(),
            "T" => unknown("type", value, types()),
            _ => {
                let end = text.len() - value.len() + value.find(char::is_whitespace).unwrap_or(value.len());
                format!("`{}` needs a whole number in range", &text[..end])
            }
        })
    }

    fn take_value<'t>(&mut self, key: &str, text: &'t str) -> Option<&'t str> {
        if key == "T" {
            let (format, rest) = longest_name(text, types())?;
            (self.format, self.is_text) = (format.or(Some(Format::BYTE)), format.is_none());
            return Some(rest).filter(|rest| !rest.starts_with(|c: char| c.is_ascii_digit()));
        } else if let ("U", Some(rest)) = (key, text.strip_prefix(['T', 't'])) {
            self.update = Some(Update::Triggered);
            return Some(rest);
        }
        let mut cursor = Cursor::new(text, &|_| false);
        let value = cursor.constant().ok()?;
        match key {
            "L" => self.low = Some(value),
            "H" => self.high = Some(value),
            "B" => self.bit = Some(value.try_into().ok()?),
            "M" => self.mask = Some(value as u64),
            "I" => self.invert = Some(value as u64),
            "V" => self.vector = Some(value.try_into().ok()?),
            "P" => self.packing = Some(value.try_into().ok()?).filter(|&packing| packing != 0),
            "F" => self.feed = Some(value.try_into().ok()?).filter(|&feed| feed != 0),
            _ if value == -1 => self.update = Some(Update::Triggered),
            _ => {
                let period = Duration::from_millis(u32::try_from(value).ok()?.into());
                self.update = (!period.is_zero()).then_some(Update::Every(period));
            }
        }
        Some(cursor.rest)
    }
}

/// Each name of a type, with its format. A string has none.
fn types() -> impl Iterator<Item = (&'static str, Option<Format>)> {
    let numbers = FORMATS.iter().flat_map(|&(names, format)| names.iter().map(move |name| (*name, Some(format))));
    numbers.chain([("string", None)])
}

/// The meaning of the longest name that `text` begins with, in any case, and what follows it.
fn longest_name<T>(text: &str, known: impl Iterator<Item = (&'static str, T)>) -> Option<(T, &str)> {
    let begins = |name: &str| text.get(..name.len()).is_some_and(|start| start.eq_ignore_ascii_case(name));
    let (name, meaning) = known.filter(|(name, _)| begins(name)).max_by_key(|(name, _)| name.len())?;
    Some((meaning, &text[name.len()..]))
}

fn unknown<T>(what: &str, text: &str, known: impl Iterator<Item = (&'static str, T)>) -> String {
    let word = text.split(['=', ' ', '\t']).next().filter(|word| !word.is_empty()).unwrap_or(text);
    let hint = suggest::did_you_mean(word, known.map(|(name, _)| name));
    format!("regDev has no {what} `{word}`{}", hint.map(|hint| format!("; {hint}")).unwrap_or_default())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(link: &str) -> Result<Address<'_>, String> {
        super::parse(link, Names { is_device: &|name| name == "rack/1", is_record: &|name| name == "row:no-1" })
    }

    #[test]
    fn older_and_looser_spellings_mean_what_the_plain_ones_do() {
        for (loose, plain) in [
            ("@c/8", "@c:8"),
            ("@c/8/2 T=unsign16", "@c:8:2 T=uint16"),
            ("@c:8!2 T=unsigned32", "@c:8:2 T=uint32"),
            ("@c:8! T = bcd", "@c:8:8 T=bcd8"),
            ("@c:8: T time", "@c:8:8 T=bcd8"),
            ("@ /c:8 'T=int16 L=+1'", "@c:8 T=int16 L=1"),
            ("@c:0x10Tlonglong low-2H 3 * (1 + 1)U-1", "@c:16 T=int64 L=-2 H=6 U=T"),
            ("@c:(row:no-1 +2)*4", "@c:'row:no-1'*4+8"),
        ] {
            assert_eq!(parse(loose), Ok(parse(plain).unwrap()), "{loose}");
        }
        assert_eq!(parse("@rack/1:4").unwrap().device, "rack/1");
    }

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
            ("@c:0 T=int166", "no type `int166`"),
            ("@c:0 T=int16 °", "no option `°`"),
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
