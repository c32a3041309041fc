//! Backslash escapes, as Base reads and writes them.

use std::borrow::Cow;

/// Each escape letter and the byte that it stands for.
const NAMED: [(u8, u8); 11] = [
    (b'a', 0x07),
    (b'b', 0x08),
    (b'f', 0x0c),
    (b'n', b'\n'),
    (b'r', b'\r'),
    (b't', b'\t'),
    (b'v', 0x0b),
    (b'0', 0),
    (b'\\', b'\\'),
    (b'\'', b'\''),
    (b'"', b'"'),
];

/// Translates escapes as `dbTranslateEscape` does, allocating only if there are any.
///
/// `\x` takes up to two hex digits, there is no octal, and an unknown escape stands for its own character.
pub fn unescape(text: &[u8]) -> Cow<'_, [u8]> {
    if !text.contains(&b'\\') {
        return Cow::Borrowed(text);
    }
    let mut raw = Vec::with_capacity(text.len());
    let mut bytes = text.iter().copied().peekable();
    while let Some(byte) = bytes.next() {
        if byte != b'\\' {
            raw.push(byte);
            continue;
        }
        raw.extend(bytes.next().and_then(|letter| {
            if letter != b'x' {
                return Some(named(letter).unwrap_or(letter));
            }
            let digits = std::iter::from_fn(|| char::from(bytes.next_if(u8::is_ascii_hexdigit)?).to_digit(16));
            digits.take(2).reduce(|high, low| high << 4 | low).map(|value| value as u8)
        }));
    }
    Cow::Owned(raw)
}

/// Writes any bytes as printable ASCII that [`unescape`] turns back into them.
pub fn escape(raw: &[u8]) -> String {
    let mut text = String::with_capacity(raw.len());
    for &byte in raw {
        match NAMED.iter().find(|&&(_, named)| named == byte) {
            Some(&(letter, _)) => text.extend(['\\', letter.into()]),
            None => text.extend(byte.escape_ascii().map(char::from)),
        }
    }
    text
}

/// The byte that a backslash and `letter` stand for.
pub(crate) fn named(letter: u8) -> Option<u8> {
    NAMED.iter().find(|&&(name, _)| name == letter).map(|&(_, byte)| byte)
}
