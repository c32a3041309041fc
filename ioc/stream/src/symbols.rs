//! A string with its escapes and byte names read, but not yet its formats.

use rtioc_syntax::Span;
use rtioc_syntax::number::{self, Radix};

use crate::lexer::{Error, Kind, Token};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Symbol {
    /// A character that may have a meaning, as `%` has.
    Plain(u8),
    /// One after a backslash, which only a regular expression gives a meaning.
    Escaped(u8),
    /// A byte that was given by its number or name.
    Byte(u8),
    /// `\?`
    Any,
    /// `\_`
    Space,
}

const NAMES: [&str; 32] = [
    "nul", "soh", "stx", "etx", "eot", "enq", "ack", "bel", "bs", "ht", "lf", "vt", "ff", "cr", "so", "si", "dle",
    "dc1", "dc2", "dc3", "dc4", "nak", "syn", "etb", "can", "em", "sub", "esc", "fs", "gs", "rs", "us",
];

/// Reads the symbols of a string in order.
pub struct Cursor<'a>(pub &'a [(Symbol, Span)]);

impl Symbol {
    pub fn byte(self) -> u8 {
        match self {
            Self::Plain(byte) | Self::Escaped(byte) | Self::Byte(byte) => byte,
            Self::Any => b'?',
            Self::Space => b' ',
        }
    }
}

impl Cursor<'_> {
    pub fn peek(&self) -> Option<Symbol> {
        self.0.first().map(|first| first.0)
    }

    pub fn next(&mut self) -> Option<Symbol> {
        self.0.split_off_first().map(|first| first.0)
    }

    pub fn accept(&mut self, plain: u8) -> bool {
        self.peek() == Some(Symbol::Plain(plain)) && self.next().is_some()
    }

    pub fn number(&mut self) -> Option<usize> {
        let mut number = None;
        while let Some(Symbol::Plain(digit @ b'0'..=b'9')) = self.peek() {
            number = Some(number.unwrap_or(0usize).saturating_mul(10).saturating_add((digit - b'0').into()));
            self.next();
        }
        number
    }

    /// The symbols before the next plain `end`, which is passed too.
    pub fn until(&mut self, end: u8) -> Result<Vec<Symbol>, String> {
        let len = self.0.iter().position(|each| each.0 == Symbol::Plain(end));
        let len = len.ok_or_else(|| format!("this format has no closing `{}`", char::from(end)))?;
        let inside = self.0[..len].iter().map(|each| each.0).collect();
        self.0 = &self.0[len + 1..];
        Ok(inside)
    }
}

pub fn text_of(symbols: &[Symbol]) -> String {
    String::from_utf8_lossy(&symbols.iter().map(|symbol| symbol.byte()).collect::<Vec<_>>()).into_owned()
}

/// Reads tokens whose variables have been replaced.
pub fn read(tokens: &[Token], is_latin1: bool) -> Result<Vec<(Symbol, Span)>, Error> {
    let mut symbols = Vec::new();
    for Token { kind, span } in tokens {
        match kind {
            Kind::Text(text) => read_text(text, *span, is_latin1, &mut symbols)?,
            Kind::Word(word) => symbols.push((named(word).map_err(|why| Error(*span, why))?, *span)),
            Kind::Mark(mark @ ('(' | ')')) => return Err(Error(*span, format!("`{mark}` must be in quotes"))),
            Kind::Mark(_) | Kind::Variable { .. } => {}
        }
    }
    Ok(symbols)
}

fn named(word: &str) -> Result<Symbol, String> {
    Ok(Symbol::Byte(match (word, number::parse_i64(word.as_bytes(), Radix::Auto)) {
        (_, Ok(value @ -128..=255)) => value as u8,
        (_, Ok(_)) => return Err(format!("{word} does not fit in a byte")),
        ("skip" | "?", _) => return Ok(Symbol::Any),
        ("tab", _) => b'\t',
        ("nl", _) => b'\n',
        ("np", _) => 0x0c,
        ("del", _) => 0x7f,
        _ => NAMES
            .iter()
            .position(|name| *name == word)
            .ok_or_else(|| format!("`{word}` is not a byte's value or name; are quotes or a `;` missing?"))?
            as u8,
    }))
}

fn read_text(text: &str, whole: Span, is_latin1: bool, symbols: &mut Vec<(Symbol, Span)>) -> Result<(), Error> {
    let bytes: Vec<u8> =
        if is_latin1 { text.chars().map(rtioc_syntax::source::windows_1252_byte).collect() } else { text.into() };
    let mut at = 0;
    while at < bytes.len() {
        // Text that an argument brought is not in the file, so all of it points at the argument's name.
        let span = if whole.len as usize == text.len() {
            Span { start: whole.start + at as u32, len: 1, ..whole }
        } else {
            whole
        };
        let numeric = |skip: usize, radix: u32, most: usize| {
            let digits = bytes[at + skip..].iter().take(most).map_while(|&byte| char::from(byte).to_digit(radix));
            match digits.fold((0, 0), |(value, count), digit| (value * radix + digit, count + 1)) {
                (_, 0) => Err(Error(span, "a hex digit must follow `\\x`".to_owned())),
                (256.., _) => Err(Error(span, "this escape does not fit in a byte".to_owned())),
                (value, count) => Ok((Symbol::Byte(value as u8), skip + count)),
            }
        };
        let (symbol, len) = match bytes[at..] {
            [b'\\', b'x', ..] => numeric(2, 16, 2)?,
            [b'\\', b'0', ..] => numeric(1, 8, 4)?,
            [b'\\', b'1'..=b'9', ..] => numeric(1, 10, 3)?,
            [b'\\', letter, ..] => (escape(letter), 2),
            _ => (Symbol::Plain(bytes[at]), 1),
        };
        symbols.push((symbol, span));
        at += len;
    }
    Ok(())
}

fn escape(letter: u8) -> Symbol {
    match letter {
        b'?' => Symbol::Any,
        b'_' => Symbol::Space,
        b'a' => Symbol::Byte(0x07),
        b'b' => Symbol::Byte(0x08),
        b'e' => Symbol::Byte(0x1b),
        b'n' => Symbol::Byte(b'\n'),
        b'r' => Symbol::Byte(b'\r'),
        b't' => Symbol::Byte(b'\t'),
        _ => Symbol::Escaped(letter),
    }
}
