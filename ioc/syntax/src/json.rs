//! The relaxed JSON (JSON5) of links, info tags and channel filters.

use std::fmt;

use crate::escape;
use crate::number::{self, Radix};

/// The deepest nesting of arrays and objects.
pub const MAX_DEPTH: usize = 64;

/// A JSON value.
#[derive(Clone, Debug, PartialEq)]
pub enum Json {
    /// `null`.
    Null,
    /// `true` or `false`.
    Bool(bool),
    /// A decimal or hexadecimal number with no point or exponent.
    Integer(i64),
    /// Any other number, `NaN` or `Infinity`.
    Real(f64),
    /// A string, as bytes because `\x` can make any.
    String(Vec<u8>),
    /// An array.
    Array(Vec<Json>),
    /// An object's members, in order and with any repeats.
    Object(Vec<(String, Json)>),
}

/// Why text is not JSON.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct JsonError {
    /// What is wrong.
    pub cause: &'static str,
    /// The number of bytes before the fault.
    pub offset: usize,
}

/// Reads one value. Comments, single quotes, bare keys, trailing commas and JSON5's numbers are allowed.
pub fn parse(text: &str) -> Result<Json, JsonError> {
    let mut parser = Parser { text, at: 0 };
    let value = parser.value(0)?;
    if parser.peek()?.is_none() { Ok(value) } else { Err(parser.error("extra text follows the value")) }
}

impl fmt::Display for JsonError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} (at character {} of the JSON)", self.cause, self.offset + 1)
    }
}

impl std::error::Error for JsonError {}

/// The value of a word that needs no quotes: a number, `null`, `true` or `false`.
pub(crate) fn literal(word: &str) -> Option<Result<Json, number::NumberError>> {
    let unsigned = word.strip_prefix(['+', '-']).unwrap_or(word);
    let all = |digits: &str, radix| digits.chars().all(|digit| digit.is_digit(radix));
    let value = match (word, unsigned.as_bytes()) {
        ("null", _) => Ok(Json::Null),
        ("true" | "false", _) => Ok(Json::Bool(word == "true")),
        (_, [b'0', b'0'..=b'9', ..]) => return None,
        (_, [b'0', b'x' | b'X', ..]) => number::parse_i64(word.as_bytes(), Radix::Auto).map(Json::Integer),
        _ if all(unsigned, 10) => number::parse_i64(word.as_bytes(), Radix::Decimal).map(Json::Integer),
        ("NaN", _) | (_, b"Infinity" | [b'0'..=b'9' | b'.', ..]) => number::parse_f64(word.as_bytes()).map(Json::Real),
        _ => return None,
    };
    match value {
        Err(number::NumberError::NoDigits | number::NumberError::Extraneous) => None,
        value => Some(value),
    }
}

struct Parser<'a> {
    text: &'a str,
    at: usize,
}

impl<'a> Parser<'a> {
    fn value(&mut self, depth: usize) -> Result<Json, JsonError> {
        match self.peek()? {
            Some(b'[' | b'{') if depth == MAX_DEPTH => Err(self.error("nested more than 64 deep")),
            Some(b'[') => self.list(b']', |parser| parser.value(depth + 1)).map(Json::Array),
            Some(b'{') => self.list(b'}', |parser| Ok((parser.key()?, parser.value(depth + 1)?))).map(Json::Object),
            Some(quote @ (b'"' | b'\'')) => self.string(quote).map(Json::String),
            _ => {
                let offset = self.at;
                literal(self.word(b"+-."))
                    .ok_or(JsonError { cause: "expected a value", offset })?
                    .map_err(|_| JsonError { cause: "the number is out of range", offset })
            }
        }
    }

    fn list<T>(&mut self, close: u8, item: impl Fn(&mut Self) -> Result<T, JsonError>) -> Result<Vec<T>, JsonError> {
        self.at += 1;
        let mut items = Vec::new();
        while !self.eat(close)? {
            items.push(item(self)?);
            if !self.eat(b',')? && self.peek()? != Some(close) {
                return Err(self.error(if close == b']' { "expected `,` or `]`" } else { "expected `,` or `}`" }));
            }
        }
        Ok(items)
    }

    /// Reads a key and its colon.
    fn key(&mut self) -> Result<String, JsonError> {
        let key = match self.peek()? {
            Some(quote @ (b'"' | b'\'')) => {
                String::from_utf8(self.string(quote)?).map_err(|_| self.error("the key is not UTF-8"))?
            }
            Some(b'a'..=b'z' | b'A'..=b'Z' | b'_' | b'$') => self.word(b"_$").to_owned(),
            _ => return Err(self.error("expected a key")),
        };
        if self.eat(b':')? { Ok(key) } else { Err(self.error("expected `:`")) }
    }

    fn word(&mut self, punctuation: &[u8]) -> &'a str {
        let rest = &self.text[self.at..];
        let len = rest.bytes().take_while(|byte| byte.is_ascii_alphanumeric() || punctuation.contains(byte)).count();
        self.at += len;
        &rest[..len]
    }

    fn string(&mut self, quote: u8) -> Result<Vec<u8>, JsonError> {
        let unclosed = self.error("the string has no closing quote");
        let mut bytes = Vec::new();
        self.at += 1;
        loop {
            match self.next().ok_or(unclosed)? {
                byte if byte == quote => return Ok(bytes),
                b'\n' => return Err(unclosed),
                b'\\' => match self.next().ok_or(unclosed)? {
                    b'\n' => {}
                    b'1'..=b'9' => return Err(self.error("there are no octal escapes")),
                    b'x' => bytes.push(self.hex(2)? as u8),
                    b'u' => bytes.extend(self.code_point()?.encode_utf8(&mut [0; 4]).bytes()),
                    b'a' => bytes.push(b'a'),
                    letter => bytes.push(escape::named(letter).unwrap_or(letter)),
                },
                byte => bytes.push(byte),
            }
        }
    }

    /// Reads what follows `\u`, with the second half of a surrogate pair.
    fn code_point(&mut self) -> Result<char, JsonError> {
        let mut units = [self.hex(4)?, 0];
        if (0xd800..0xdc00).contains(&units[0]) && self.text[self.at..].starts_with("\\u") {
            self.at += 2;
            units[1] = self.hex(4)?;
        }
        char::decode_utf16(units).next().and_then(Result::ok).ok_or(self.error("half of a surrogate pair is missing"))
    }

    fn hex(&mut self, digits: usize) -> Result<u16, JsonError> {
        let error = self.error("the escape lacks hex digits");
        (0..digits).try_fold(0, |sum, _| Some(sum << 4 | char::from(self.next()?).to_digit(16)? as u16)).ok_or(error)
    }

    fn next(&mut self) -> Option<u8> {
        let byte = *self.text.as_bytes().get(self.at)?;
        self.at += 1;
        Some(byte)
    }

    fn eat(&mut self, byte: u8) -> Result<bool, JsonError> {
        let found = self.peek()? == Some(byte);
        self.at += usize::from(found);
        Ok(found)
    }

    /// Skips white space and comments.
    fn peek(&mut self) -> Result<Option<u8>, JsonError> {
        loop {
            let rest = &self.text[self.at..];
            self.at += match rest.as_bytes() {
                [byte, ..] if number::is_space(*byte) => 1,
                [b'/', b'/', ..] => rest.find('\n').unwrap_or(rest.len()),
                [b'/', b'*', ..] => rest[2..].find("*/").ok_or(self.error("the comment is not closed"))? + 4,
                bytes => return Ok(bytes.first().copied()),
            };
        }
    }

    fn error(&self, cause: &'static str) -> JsonError {
        JsonError { cause, offset: self.at }
    }
}
