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
    Cow::Owned(unescaped(text).collect())
}

/// The bytes of [`unescape`], one by one.
pub(crate) fn unescaped(text: &[u8]) -> impl Iterator<Item = u8> {
    let mut bytes = text.iter().copied().peekable();
    std::iter::from_fn(move || {
        loop {
            let byte = bytes.next()?;
            if byte != b'\\' {
                return Some(byte);
            }
            let letter = bytes.next()?;
            if letter != b'x' {
                return Some(named(letter).unwrap_or(letter));
            }
            let digits = std::iter::from_fn(|| char::from(bytes.next_if(u8::is_ascii_hexdigit)?).to_digit(16));
            if let Some(value) = digits.take(2).reduce(|high, low| high << 4 | low) {
                return Some(value as u8);
            }
        }
    })
}

/// Writes any bytes as printable ASCII that [`unescape`] turns back into them.
pub fn escape(raw: &[u8]) -> String {
    escaped(raw).map(char::from).collect()
}

/// The bytes of [`escape`], one by one. Does not allocate.
pub fn escaped(raw: &[u8]) -> impl Iterator<Item = u8> {
    raw.iter().flat_map(|&byte| {
        let by_name = NAMED.iter().find(|&&(_, named)| named == byte).map(|&(letter, _)| [b'\\', letter]);
        let otherwise = by_name.is_none().then(|| byte.escape_ascii());
        by_name.into_iter().flatten().chain(otherwise.into_iter().flatten())
    })
}

/// Any bytes as text that cannot steer a terminal or begin a line. All else stays as it is, to be searched for.
pub fn one_line(bytes: &[u8]) -> String {
    printable(bytes, &[])
}

/// As [`one_line`], but the characters in `kept` pass.
pub fn printable(bytes: &[u8], kept: &[char]) -> String {
    let mut text = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        for c in chunk.valid().chars() {
            let reorders_text = matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
            if (c.is_control() || reorders_text) && !kept.contains(&c) {
                text.extend(c.escape_default());
            } else {
                text.push(c);
            }
        }
        text.extend(chunk.invalid().escape_ascii().map(char::from));
    }
    text
}

/// The byte that a backslash and `letter` stand for.
pub(crate) fn named(letter: u8) -> Option<u8> {
    NAMED.iter().find(|&&(name, _)| name == letter).map(|&(_, byte)| byte)
}
