//! The text of a `.sav` file.

use std::fmt::Write;

use rtioc_syntax::escape::{escape, unescape};
use rtioc_syntax::{Diagnostic, Source, Span};

/// The original looks for the first `R` and the version after it, and from 1.8 on insists on the end mark.
const HEADER: &str = "# autosave R5.3\tWritten by rtioc, which overwrites any change -";
const END: &str = "<END>";
const ARRAY: &str = "@array@";
/// The original takes a longer string only from a name that ends in `$`.
const SHORT_BYTES: usize = 39;

/// What a file holds.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Saved {
    pub entries: Vec<Entry>,
    /// The names that have no value. Those of a file that was read are not known, and have one empty name between them.
    pub missing: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    /// `record.FIELD`, with no `$`.
    pub name: String,
    pub value: Value,
}

/// Numbers are kept as their digits.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Value {
    One(Vec<u8>),
    Many(Vec<Vec<u8>>),
}

/// `record[.FIELD][$]` as an entry has it.
pub fn full_name(name: &str) -> String {
    let name = name.trim_end_matches('$').trim_end_matches('.');
    if name.contains('.') { name.to_owned() } else { format!("{name}.VAL") }
}

impl Saved {
    /// Refuses a file that is not whole.
    pub fn parse(source: &Source) -> Result<Self, Diagnostic> {
        let (mut saved, mut lines) = (Self::default(), (1..).zip(source.text().lines()));
        while let Some((number, line)) = lines.next() {
            let (name, value) = line.trim_start().split_once([' ', '\t']).unwrap_or((line.trim(), ""));
            let value = match value.strip_prefix(ARRAY) {
                _ if name == END => return Ok(saved),
                Some(first) if name != "#" => {
                    Value::Many(elements(first, lines.by_ref().map(|(_, line)| line)).ok_or_else(|| {
                        Diagnostic::error("the array is not of the form { \"1\" \"2\" }")
                            .at(source, Span::new(number, 0, name.len()))
                    })?)
                }
                _ => Value::One(decode(value)),
            };
            match name.chars().next() {
                None | Some('#') => {}
                Some('!') => saved.missing.push(String::new()),
                Some(_) => saved.entries.push(Entry { name: full_name(name), value }),
            }
        }
        Err(Diagnostic::error(format!("`{}` is cut short: it lacks its last line, {END}", source.name())))
    }

    pub fn to_text(&self, time: &str) -> String {
        let mut text = format!("{HEADER} {time}\n");
        if !self.missing.is_empty() {
            text += &format!("! {} channel(s) could not be read\n", self.missing.len());
        }
        self.missing.iter().for_each(|name| text += &format!("#{name} is not in this IOC\n"));
        for Entry { name, value } in &self.entries {
            let _infallible = match value {
                Value::One(bytes) => {
                    let (mark, escaped) = (if bytes.len() > SHORT_BYTES { "$" } else { "" }, encode(bytes));
                    match escaped.strip_prefix('@').filter(|_| escaped.starts_with(ARRAY)) {
                        Some(rest) => writeln!(text, "{name}{mark} \\x40{rest}"),
                        None => writeln!(text, "{name}{mark} {escaped}"),
                    }
                }
                Value::Many(all) => {
                    let quoted = all.iter().map(|bytes| format!("\"{}\" ", encode(bytes).replace("\\'", "'")));
                    writeln!(text, "{name} {ARRAY} {{ {}}}", quoted.collect::<String>())
                }
            };
        }
        text + END + "\n"
    }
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
fn decode(text: &str) -> Vec<u8> {
    let (mut modern, mut rest) = (Vec::new(), text.as_bytes());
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
    unescape(&modern).into_owned()
}

/// An array may go on over several lines.
fn elements<'a>(first: &'a str, more: impl Iterator<Item = &'a str>) -> Option<Vec<Vec<u8>>> {
    let mut characters = std::iter::once(first.trim_start().strip_prefix('{')?).chain(more).flat_map(str::chars);
    let mut elements = Vec::new();
    loop {
        match characters.find(|c| !c.is_whitespace() && *c != ',')? {
            '}' => return Some(elements),
            '"' => {}
            _ => return None,
        }
        let mut element = String::new();
        loop {
            match characters.next()? {
                '"' => break,
                '\\' => element.extend(['\\', characters.next()?]),
                other => element.push(other),
            }
        }
        elements.push(decode(&element));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str) -> Result<Saved, Diagnostic> {
        Saved::parse(&Source::new("x.sav", text))
    }

    #[test]
    fn any_bytes_come_back_and_no_cut_of_the_file_is_taken_for_it() {
        let mut random = fastrand::Rng::with_seed(20);
        for _ in 0..100 {
            let mut bytes = || {
                let pieces: [&[u8]; 12] =
                    [b"@array@", b"<END>", b"\n", b"\"", b"\\", b"'", b" ", b"}", b"101", b"\xb0", b"\r", b"\0"];
                (0..random.usize(..12)).flat_map(|_| pieces[random.usize(..pieces.len())]).copied().collect::<Vec<_>>()
            };
            let values = [
                Value::One(bytes()),
                Value::Many(vec![bytes(), bytes()]),
                Value::Many(Vec::new()),
                Value::One(bytes()),
            ];
            let saved = Saved {
                entries: values.map(|value| Entry { name: "r.VAL".into(), value }).into(),
                missing: Vec::new(),
            };
            let text = saved.to_text("260101-000000");
            assert_eq!(parse(&text).unwrap(), saved, "{text}");
            assert!((0..text.len() - 1).all(|cut| parse(&text[..cut]).is_err()), "{text}");
        }
    }

    #[test]
    fn the_forms_that_the_original_writes_are_read() {
        let text = "# save/restore V4.9\r\n! 1 channel(s)\r\n#gone.VAL @array@ { \"1\" }\r\nm1 2.5\r\nm1.EGU \\260C\r\n\
                    m1.DESC$  two\r\nm1.DOL\r\nw @array@ { \"1\"\r\n \"a\\\"b\" }\r\n<END>\r\n";
        let saved = parse(text).unwrap();
        let one = |name: &str, bytes: &[u8]| Entry { name: name.into(), value: Value::One(bytes.into()) };
        let array = Entry { name: "w.VAL".into(), value: Value::Many(vec![b"1".into(), b"a\"b".into()]) };
        let expected =
            [one("m1.VAL", b"2.5"), one("m1.EGU", b"\xb0C"), one("m1.DESC", b" two"), one("m1.DOL", b""), array];
        assert_eq!((saved.entries, saved.missing.len()), (expected.into(), 1));
    }
}
