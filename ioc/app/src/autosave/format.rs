//! The text of a `.sav` file.

use std::borrow::Cow;
use std::collections::HashSet;
use std::fmt::{self, Debug};
use std::io::{self, Write};

use rtioc_db::{OwnedValues, Values};
use rtioc_syntax::escape::{escape, unescape};
use rtioc_syntax::number::leading_f64;
use rtioc_syntax::{Diagnostic, Source, Span};

/// The original looks for the first `R` and the version after it.
const HEADER: &str = "# autosave R5.3\tWritten by rtioc, which overwrites any change -";
const END: &str = "<END>";
const FIRST_VERSION_WITH_END: f64 = 1.8;
const ARRAY: &str = "@array@";
/// The original takes a longer string only from a name that ends in `$`.
const SHORT_BYTES: usize = 39;
const LINE_ENDS: [char; 2] = ['\n', '\r'];
const BLANKS: [char; 2] = [' ', '\t'];

/// A file that is whole. Its values stay text until they are asked for.
pub struct Saved {
    pub source: Source,
    /// Whether it says that some fields could not be read.
    pub is_incomplete: bool,
}

pub struct Entry<'a> {
    /// `record.FIELD`, with no `$`.
    pub name: String,
    pub line: u32,
    pub value: Spelling<'a>,
    /// All of it, as the file has it.
    pub text: &'a str,
}

/// A value in a file.
#[derive(Clone, Copy)]
pub enum Spelling<'a> {
    One(&'a str),
    /// That of a name that ends in `$`, which is never a number.
    Long(&'a str),
    /// What follows an array's opening brace.
    Many(&'a str),
}

/// A value in the IOC.
#[derive(Clone, Debug)]
pub enum Value {
    Text(Vec<u8>),
    One(OwnedValues),
    Many(OwnedValues),
}

/// What a set holds at one moment.
#[derive(Default, PartialEq)]
pub struct Snapshot {
    pub values: Vec<(String, Value)>,
    /// The names that have no value.
    pub missing: Vec<String>,
}

enum Line<'a> {
    Entry(Entry<'a>),
    BadArray(Entry<'a>),
    Comment,
    Incomplete,
    End,
}

/// `record[.FIELD][$]` as an entry has it.
pub fn full_name(name: &str) -> String {
    let name = name.trim_end_matches('$').trim_end_matches('.');
    if name.contains('.') { name.to_owned() } else { format!("{name}.VAL") }
}

impl Saved {
    /// Refuses a file that is not whole. One that was typed, and so names no version, needs no end mark.
    pub fn parse(source: Source) -> Result<Self, Diagnostic> {
        let (mut is_incomplete, mut has_entries, mut has_end) = (false, false, false);
        for line in lines(source.text()) {
            match line {
                Line::Entry(_) => has_entries = true,
                Line::BadArray(entry) => {
                    return Err(entry.blame(&source, Diagnostic::error("the array is not of the form { \"1\" \"2\" }")));
                }
                Line::Comment => {}
                Line::Incomplete => is_incomplete = true,
                Line::End => has_end = true,
            }
        }
        // A crash can leave a file empty, or full of zeros.
        if has_end || has_entries && !promises_end(source.text()) && !source.text().contains('\0') {
            return Ok(Self { source, is_incomplete });
        }
        Err(Diagnostic::error(format!("`{}` is cut short: it lacks its last line, {END}", source.name())))
    }

    pub fn entries(&self) -> impl Iterator<Item = Entry<'_>> {
        lines(self.source.text()).filter_map(|line| if let Line::Entry(entry) = line { Some(entry) } else { None })
    }
}

impl Entry<'_> {
    /// Points a diagnostic at its line.
    pub fn blame(&self, source: &Source, diagnostic: Diagnostic) -> Diagnostic {
        let line = self.text.split(LINE_ENDS).next().unwrap_or_default();
        let span = Span::new(self.line, 0, line.find(BLANKS).unwrap_or(line.len()));
        diagnostic.at_line(source.name(), Some(line), span)
    }
}

impl<'a> Spelling<'a> {
    /// The bytes of each element. A number is its digits.
    pub fn elements(self) -> impl Iterator<Item = Cow<'a, [u8]>> {
        let (one, mut rest) = match self {
            Self::One(text) | Self::Long(text) => (Some(text), ""),
            Self::Many(all) => (None, all),
        };
        one.into_iter().chain(std::iter::from_fn(move || take_element(&mut rest))).map(decode)
    }
}

impl PartialEq for Value {
    fn eq(&self, other: &Self) -> bool {
        fn same_reals<T: Copy + Into<f64>>(ours: &[T], theirs: &[T]) -> bool {
            let bits = |&real: &T| Some(real.into()).filter(|real| !real.is_nan()).map(f64::to_bits);
            ours.iter().map(bits).eq(theirs.iter().map(bits))
        }
        match (self, other) {
            (Self::Text(ours), Self::Text(theirs)) => ours == theirs,
            (Self::One(ours) | Self::Many(ours), Self::One(theirs) | Self::Many(theirs)) => match (ours, theirs) {
                (OwnedValues::Float(ours), OwnedValues::Float(theirs)) => same_reals(ours, theirs),
                (OwnedValues::Double(ours), OwnedValues::Double(theirs)) => same_reals(ours, theirs),
                _ => ours == theirs,
            },
            _ => false,
        }
    }
}

impl Snapshot {
    /// Writes a whole file. `kept` are the names and the text of entries that an earlier one had.
    pub fn write(&self, out: &mut impl Write, time: &str, kept: &[(String, String)]) -> io::Result<()> {
        writeln!(out, "{HEADER} {time}")?;
        let kept_names: HashSet<_> = kept.iter().map(|(name, _)| name).collect();
        let missing: Vec<_> = self.missing.iter().filter(|name| !kept_names.contains(name)).collect();
        if !missing.is_empty() {
            writeln!(out, "! {} channel(s) could not be read", missing.len())?;
        }
        missing.iter().try_for_each(|name| writeln!(out, "#{name} is not in this IOC"))?;
        self.values.iter().try_for_each(|(name, value)| write_entry(out, name, value))?;
        kept.iter().try_for_each(|(_, text)| writeln!(out, "{text}"))?;
        writeln!(out, "{END}")
    }
}

/// A name in quotes, which no name can hold, if its first character would mean something else in a file.
pub fn protect(name: &str) -> Cow<'_, str> {
    if name.starts_with(['#', '!', '<']) { format!("\"{name}\"").into() } else { name.into() }
}

/// Lends the text of each element in turn.
pub fn spell(values: Values<'_>, mut take: impl FnMut(&str) -> io::Result<()>) -> io::Result<()> {
    /// `Debug` gives the fewest digits that read back to the same number.
    fn digits(numbers: &[impl Debug], mut take: impl FnMut(&str) -> io::Result<()>) -> io::Result<()> {
        let mut text = String::new();
        numbers.iter().try_for_each(|number| {
            text.clear();
            fmt::write(&mut text, format_args!("{number:?}")).map_err(io::Error::other)?;
            take(text.trim_end_matches(".0"))
        })
    }
    match values {
        Values::String(texts) => texts.iter().try_for_each(|text| take(&encode(text.as_bytes()).replace("\\'", "'"))),
        Values::Char(numbers) => digits(numbers, take),
        Values::UChar(numbers) => digits(numbers, take),
        Values::Short(numbers) => digits(numbers, take),
        Values::UShort(numbers) | Values::Enum(numbers) => digits(numbers, take),
        Values::Long(numbers) => digits(numbers, take),
        Values::ULong(numbers) => digits(numbers, take),
        Values::Int64(numbers) => digits(numbers, take),
        Values::UInt64(numbers) => digits(numbers, take),
        Values::Float(numbers) => digits(numbers, take),
        Values::Double(numbers) => digits(numbers, take),
    }
}

fn write_entry(out: &mut impl Write, name: &str, value: &Value) -> io::Result<()> {
    let name = protect(name);
    match value {
        Value::Text(bytes) => {
            let (mark, escaped) = (if bytes.len() > SHORT_BYTES { "$" } else { "" }, encode(bytes));
            match escaped.strip_prefix('@').filter(|_| escaped.starts_with(ARRAY)) {
                Some(rest) => writeln!(out, "{name}{mark} \\x40{rest}"),
                None => writeln!(out, "{name}{mark} {escaped}"),
            }
        }
        Value::One(number) => spell(number.as_values(), |digits| writeln!(out, "{name} {digits}")),
        Value::Many(all) => {
            write!(out, "{name} {ARRAY} {{ ")?;
            spell(all.as_values(), |text| write!(out, "\"{text}\" "))?;
            writeln!(out, "}}")
        }
    }
}

/// Whether the first line names a version of autosave that ends its files with a mark.
fn promises_end(text: &str) -> bool {
    let header = text.trim_start().split(LINE_ENDS).next().filter(|line| line.starts_with('#')).unwrap_or_default();
    let version = |word: &str| {
        let number = word.strip_prefix(['R', 'V'])?;
        number.starts_with(|c: char| c.is_ascii_digit()).then(|| leading_f64(number.as_bytes()))
    };
    header.split_whitespace().filter_map(version).any(|version| version >= FIRST_VERSION_WITH_END)
}

/// The lines up to the end mark. An array may go on over several.
fn lines(mut rest: &str) -> impl Iterator<Item = Line<'_>> {
    let mut number = 1;
    std::iter::from_fn(move || {
        let start = Some(rest.trim_start_matches(BLANKS)).filter(|start| !start.is_empty())?;
        let line_end = |from: usize| start[from..].find(LINE_ENDS).map_or(start.len(), |length| from + length);
        let mut end = line_end(0);
        let (word, value) = start[..end].split_once(BLANKS).unwrap_or((&start[..end], ""));
        let is_array = value.starts_with(ARRAY) && word != "#";
        let array = is_array.then(|| split_array(&start[end - value.len() + ARRAY.len()..])).flatten();
        let value = match array {
            Some((elements, after)) => {
                end = line_end(start.len() - after.len());
                Spelling::Many(elements)
            }
            None if word.ends_with('$') => Spelling::Long(value),
            None => Spelling::One(value),
        };
        let (line, text) = (number, &start[..end]);
        number += 1 + if is_array { text.matches('\n').count() as u32 } else { 0 };
        rest = if word == END { "" } else { start.get(end + 1..).unwrap_or_default() };
        let entry = || Entry { name: full_name(&word.replace('"', "")), line, value, text };
        Some(match word.chars().next() {
            _ if word == END => Line::End,
            None | Some('#') => Line::Comment,
            Some('!') if !word.contains('.') => Line::Incomplete,
            _ if is_array && array.is_none() => Line::BadArray(entry()),
            _ => Line::Entry(entry()),
        })
    })
}

/// The elements of the array with which `text` begins, and what follows it.
fn split_array(text: &str) -> Option<(&str, &str)> {
    let elements = text.trim_start().strip_prefix('{')?;
    let mut rest = elements;
    while take_element(&mut rest).is_some() {}
    Some((&elements[..elements.len() - rest.len()], rest.strip_prefix('}')?))
}

/// Takes the next text in quotes, still with its escapes.
fn take_element<'a>(rest: &mut &'a str) -> Option<&'a str> {
    *rest = rest.trim_start_matches(|c: char| c.is_whitespace() || c == ',');
    let (inside, mut is_escaped) = (rest.strip_prefix('"')?, false);
    for (place, byte) in inside.bytes().enumerate() {
        match byte {
            b'\n' | b'\r' => {}
            b'"' if !is_escaped => {
                *rest = &inside[place + 1..];
                return Some(&inside[..place]);
            }
            _ => is_escaped = byte == b'\\' && !is_escaped,
        }
    }
    None
}

/// Base's releases differ on how many digits `\x` takes, so a digit that follows one is escaped as well.
fn encode(bytes: &[u8]) -> String {
    let (mut text, mut follows_hex) = (String::new(), false);
    for &byte in bytes {
        let piece = if byte == 0 || follows_hex && byte.is_ascii_hexdigit() {
            format!("\\x{byte:02x}")
        } else {
            escape(&[byte])
        };
        follows_hex = piece.starts_with("\\x");
        text += &piece;
    }
    text
}

/// Releases of Base before 7.0.5 wrote three octal digits where later ones write `\x`.
fn decode(text: &str) -> Cow<'_, [u8]> {
    if !text.contains(['\\', '\n', '\r']) {
        return text.as_bytes().into();
    }
    let joined = text.replace(LINE_ENDS, "");
    let (mut modern, mut rest) = (Vec::new(), joined.as_bytes());
    while !rest.is_empty() {
        let taken = match *rest {
            [b'\\', high @ b'0'..=b'3', middle @ b'0'..=b'7', low @ b'0'..=b'7', ..] => {
                modern.extend(format!("\\x{:02x}", (high & 3) << 6 | (middle & 7) << 3 | low & 7).bytes());
                rest = &rest[4..];
                continue;
            }
            [b'\\', _, ..] => 2,
            _ => 1,
        };
        modern.extend(&rest[..taken]);
        rest = &rest[taken..];
    }
    unescape(&modern).into_owned().into()
}

#[cfg(test)]
mod tests {
    use rtioc_db::ShortText;

    use super::*;

    fn parse(text: &[u8]) -> Result<Saved, Diagnostic> {
        Saved::parse(Source::new("x.sav", text))
    }

    fn contents(saved: &Saved) -> Vec<(String, Vec<Vec<u8>>)> {
        saved.entries().map(|entry| (entry.name, entry.value.elements().map(Cow::into_owned).collect())).collect()
    }

    #[test]
    fn any_bytes_come_back_and_no_cut_of_the_file_is_taken_for_it() {
        let mut random = fastrand::Rng::with_seed(20);
        for _ in 0..100 {
            let [first, second, third, last] = [(); 4].map(|()| {
                let pieces: [&[u8]; 12] =
                    [b"@array@", b"<END>", b"\n", b"\"", b"\\", b"'", b" ", b"}", b"101", b"\xb0", b"\r", b"\0"];
                (0..random.usize(..12)).flat_map(|_| pieces[random.usize(..pieces.len())]).copied().collect::<Vec<_>>()
            });
            let words = [ShortText::new(&second), ShortText::new(&third)];
            let values = [
                Value::Text(first.clone()),
                Value::Many(OwnedValues::String(words.into())),
                Value::Many(OwnedValues::Long(Vec::new())),
                Value::Text(last.clone()),
            ];
            let names = ["#r.VAL", "!r.VAL", "<END>.VAL", "\\r.VAL"].map(String::from);
            let snapshot = Snapshot { values: names.clone().into_iter().zip(values).collect(), missing: Vec::new() };
            let mut text = Vec::new();
            snapshot.write(&mut text, "260101-000000", &[]).unwrap();

            let elements = [vec![first], words.map(|word| word.as_bytes().into()).into(), vec![], vec![last]];
            assert_eq!(contents(&parse(&text).unwrap()), names.into_iter().zip(elements).collect::<Vec<_>>());
            assert!((0..text.len() - 1).all(|cut| parse(&text[..cut]).is_err()), "{}", text.escape_ascii());
        }
    }

    #[test]
    fn the_forms_that_the_original_writes_are_read() {
        let text = "# save/restore V4.9\r\n! 1 channel(s)\r\n#gone.VAL @array@ { \"1\" }\r\nm1 2.5\r\nm1.EGU \\260C\r\n\
                    m1.DESC$  two\r\nm1.DOL\r\nw @array@ { \"1\"\r\n \"a\\\"b\" }\r\n<END>\r\n";
        let saved = parse(text.as_bytes()).unwrap();
        let one = |name: &str, bytes: &[u8]| (name.to_owned(), vec![bytes.to_owned()]);
        let array = ("w.VAL".into(), vec![b"1".into(), b"a\"b".into()]);
        let expected =
            [one("m1.VAL", b"2.5"), one("m1.EGU", b"\xb0C"), one("m1.DESC", b" two"), one("m1.DOL", b""), array];
        assert_eq!((contents(&saved), saved.is_incomplete), (expected.into(), true));
    }

    #[test]
    fn only_a_file_that_names_no_later_version_may_lack_its_end_mark() {
        for typed in ["x 1", "# Values for RF\nx 1\n", "# save/restore V1.7\nx 1\n", "# a note\rx 1\n"] {
            assert_eq!(contents(&parse(typed.as_bytes()).unwrap()), [("x.VAL".into(), vec![b"1".into()])]);
        }
        for broken in ["", "# a note\n", "# autosave R5.10\nx 1\n", "\0\0\0\0"] {
            assert!(parse(broken.as_bytes()).is_err(), "{broken:?}");
        }
    }
}
