//! Files as text: the one place that knows about encodings and line endings.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::Path;
use std::sync::OnceLock;

use crate::Diagnostic;

/// The size of the largest file that is read, in bytes.
pub const MAX_SIZE: u64 = 1 << 30;

/// Windows-1252's characters for the bytes from 0x80 to 0x9f. In all others it is Latin-1.
const WINDOWS_1252: &str = "€\u{81}‚ƒ„…†‡ˆ‰Š‹Œ\u{8d}Ž\u{8f}\u{90}‘’“”•–—˜™š›œ\u{9d}žŸ";
/// DOS's end mark, and the padding of some transfers.
const PADDING: [char; 2] = ['\u{1a}', '\0'];

/// A named text in UTF-8, with `\n` line endings, and with no byte-order mark or padding.
#[derive(Clone, Debug)]
pub struct Source {
    name: String,
    text: String,
    is_windows_1252: bool,
    /// Only errors need this, so a clean file never pays for it.
    line_starts: OnceLock<Vec<usize>>,
}

/// A stretch of one line of a [`Source`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Span {
    /// The line, counted from 1.
    pub line: u32,
    /// The number of bytes before it on that line.
    pub start: u32,
    /// Its length in bytes.
    pub len: u32,
}

impl Source {
    /// Reads and decodes a regular file of at most [`MAX_SIZE`] bytes.
    pub fn read(path: impl AsRef<Path>) -> Result<Self, Diagnostic> {
        let name = path.as_ref().display().to_string();
        match read_bounded(path.as_ref()) {
            Ok(bytes) => Ok(Self::new(name, bytes)),
            Err(cause) => Err(Diagnostic::error(format!("cannot read `{name}`: {cause}"))),
        }
    }

    /// Decodes UTF-8 or UTF-16, with or without a byte-order mark. Bytes that are not UTF-8 are taken as Windows-1252.
    pub fn new(name: impl Into<String>, text: impl Into<Vec<u8>>) -> Self {
        let (text, is_windows_1252) = decode(text.into());
        Self { name: name.into(), text: normalise(text), is_windows_1252, line_starts: OnceLock::new() }
    }

    /// Whether it had bytes that are not UTF-8, which [`windows_1252_byte`] gives back.
    pub fn is_windows_1252(&self) -> bool {
        self.is_windows_1252
    }

    /// The name that errors show.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The decoded text.
    pub fn text(&self) -> &str {
        &self.text
    }

    /// One line, counted from 1, without its ending.
    pub fn line(&self, number: u32) -> Option<&str> {
        let starts = self
            .line_starts
            .get_or_init(|| std::iter::once(0).chain(self.text.match_indices('\n').map(|(at, _)| at + 1)).collect());
        let index = (number as usize).checked_sub(1)?;
        let end = starts.get(index + 1).map_or(self.text.len(), |next| next - 1);
        Some(&self.text[*starts.get(index)?..end])
    }
}

impl Span {
    /// The span of `len` bytes that begins `start` bytes into `line`.
    pub fn new(line: u32, start: usize, len: usize) -> Self {
        let narrow = |count| u32::try_from(count).unwrap_or(u32::MAX);
        Self { line, start: narrow(start), len: narrow(len) }
    }
}

/// The byte that stands for a character in Windows-1252.
pub fn windows_1252_byte(character: char) -> u8 {
    WINDOWS_1252.chars().zip(0x80..).find(|(own, _)| *own == character).map_or(character as u8, |(_, byte)| byte)
}

fn windows_1252_character(byte: u8) -> char {
    byte.checked_sub(0x80).and_then(|index| WINDOWS_1252.chars().nth(index.into())).unwrap_or(byte.into())
}

fn read_bounded(path: &Path) -> io::Result<Vec<u8>> {
    let too_large = || io::Error::other("it is larger than the limit of 1 GiB");
    // Asked before opening, because opening a pipe can wait for ever.
    let metadata = fs::metadata(path)?;
    if metadata.is_dir() {
        return Err(io::Error::other("it is a directory"));
    } else if !metadata.is_file() {
        return Err(io::Error::other("it is a device, pipe or socket, not a regular file"));
    } else if metadata.len() > MAX_SIZE {
        return Err(too_large());
    }
    let mut bytes = Vec::with_capacity(metadata.len() as usize + 1);
    File::open(path)?.take(MAX_SIZE + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > MAX_SIZE { Err(too_large()) } else { Ok(bytes) }
}

/// Also says whether any byte was taken as Windows-1252.
fn decode(bytes: Vec<u8>) -> (String, bool) {
    if let Some(unit) = utf16_byte_order(&bytes) {
        let (pairs, odd_byte) = bytes.as_chunks();
        let units = pairs.iter().map(|&pair| unit(pair)).chain(odd_byte.iter().map(|&byte| byte.into()));
        return (char::decode_utf16(units).map(|c| c.unwrap_or(char::REPLACEMENT_CHARACTER)).collect(), false);
    }
    let bytes = match String::from_utf8(bytes) {
        Ok(text) => return (text, false),
        Err(error) => error.into_bytes(),
    };
    let mut text = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        text.push_str(chunk.valid());
        text.extend(chunk.invalid().iter().copied().map(windows_1252_character));
    }
    (text, true)
}

/// Without a mark, UTF-16 shows itself by the zero half of each ASCII character.
fn utf16_byte_order(bytes: &[u8]) -> Option<fn([u8; 2]) -> u16> {
    let sample = bytes[..bytes.len().min(4096)].as_chunks::<2>().0;
    let ascii_with_zero_in = |half: usize| {
        let count = sample.iter().filter(|pair| pair[half] == 0 && pair[1 - half] != 0).count();
        count * 3 > sample.len()
    };
    match bytes {
        [0xff, 0xfe, ..] => Some(u16::from_le_bytes),
        [0xfe, 0xff, ..] => Some(u16::from_be_bytes),
        _ if ascii_with_zero_in(1) => Some(u16::from_le_bytes),
        _ if ascii_with_zero_in(0) => Some(u16::from_be_bytes),
        _ => None,
    }
}

fn normalise(mut text: String) -> String {
    let marks = text.len() - text.trim_start_matches('\u{feff}').len();
    text.drain(..marks);
    let content = text.trim_end_matches(|c| PADDING.contains(&c) || matches!(c, '\r' | '\n')).len();
    if let Some(padding) = text[content..].find(PADDING) {
        text.truncate(content + padding);
    }
    if !text.contains('\r') {
        return text;
    }
    // A file that was converted to CR LF twice has as many lines as before.
    text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace('\r', "\n")
}
