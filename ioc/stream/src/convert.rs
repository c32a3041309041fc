//! The converters: one value to bytes, and back.

mod binary;
mod checksum;
mod choices;
mod numbers;
mod regex;
mod time;

use std::fmt;

use rtioc_syntax::number::printf::Spec;

pub use self::checksum::Checksum;
pub use self::choices::{Choices, character_set};
pub use self::regex::{Regex, Substitution};
pub use self::time::TimeFormat;
use crate::buffer::Buffer;
use crate::{Class, Value};

pub enum Converter {
    Integer,
    Real,
    Mantissa,
    /// `%s`
    Word,
    /// `%c` in input.
    Characters,
    /// `%c` in output.
    Character,
    Set(Box<[bool; 256]>),
    Regex(Box<Regex>),
    Choices(Choices),
    /// With the characters for 0 and 1.
    Bits([u8; 2]),
    Raw,
    RawReal,
    Bcd,
    Time(TimeFormat),
}

impl Converter {
    pub fn class(&self, spec: &Spec) -> Class {
        match (self, spec.conversion) {
            (Self::Real | Self::Mantissa | Self::RawReal | Self::Time(_), _) => Class::Real,
            (Self::Word | Self::Characters | Self::Set(_) | Self::Regex(_), _) => Class::Text,
            (Self::Choices(_), _) => Class::Enum,
            (_, b'd' | b'i') => Class::Signed,
            (_, b'x' | b'o') if spec.left || spec.plus => Class::Signed,
            (Self::Raw, _) if !spec.zero => Class::Signed,
            (Self::Bcd, _) if spec.plus => Class::Signed,
            _ => Class::Unsigned,
        }
    }

    /// The most bytes of one element, width and precision aside, where that is unlike a number's.
    pub fn longest(&self) -> Option<usize> {
        match self {
            Self::Choices(choices) => Some(choices.longest()),
            Self::Bits(_) => Some(64),
            Self::Raw | Self::RawReal | Self::Bcd | Self::Character => Some(9),
            _ => None,
        }
    }

    /// Whether a value can choose the bytes. Other converters write digits, or the protocol's own text.
    pub fn prints_any_byte(&self) -> bool {
        matches!(self, Self::Word | Self::Character | Self::Raw | Self::RawReal | Self::Bcd)
    }

    pub fn print(&self, spec: &Spec, value: Value<'_>, out: &mut Buffer) -> fmt::Result {
        match (self, value) {
            (Self::Integer, Value::Integer(value)) => numbers::print_integer(spec, value, out),
            (Self::Real, Value::Real(value)) => spec.write_f64(value, out),
            (Self::Mantissa, Value::Real(value)) => numbers::print_mantissa(spec, value, out),
            (Self::Word, Value::Text(text)) => print_text(spec, first(text, spec.precision), out),
            (Self::Character, Value::Integer(value)) => print_text(spec, &[value as u8], out),
            (Self::Choices(choices), Value::Integer(value)) => choices.print(value, out),
            (Self::Bits(digits), Value::Integer(value)) => binary::print_bits(spec, *digits, value, out),
            (Self::Raw, Value::Integer(value)) => binary::print_raw(spec, value, out),
            (Self::RawReal, Value::Real(value)) => binary::print_real(spec, value, out),
            (Self::Bcd, Value::Integer(value)) => binary::print_bcd(spec, value, out),
            (Self::Time(layout), Value::Real(value)) => layout.print(value, out),
            _ => Err(fmt::Error),
        }
    }

    /// Whether `input` ends within a binary number. Not even `?` takes that for zero.
    pub fn is_cut_short(&self, spec: &Spec, input: &[u8]) -> bool {
        let needed = match self {
            Self::Raw => spec.width.max(1),
            Self::RawReal => spec.width.max(4),
            Self::Bcd => binary::bcd_bytes(spec, input),
            _ => 0,
        };
        input.len() < needed
    }

    /// The value at the start of `input`, and how many bytes it takes.
    pub fn scan<'a>(&mut self, spec: &Spec, input: &'a [u8], unix_seconds: i64) -> Option<(Value<'a>, usize)> {
        let integer = |(value, used)| (Value::Integer(value), used);
        let real = |(value, used)| (Value::Real(value), used);
        let text = |text: &'a [u8]| Some((Value::Text(text), text.len()));
        match self {
            Self::Integer => numbers::scan_integer(spec, input).map(integer),
            Self::Real => numbers::scan_real(spec, input).map(real),
            Self::Mantissa => numbers::scan_mantissa(input).map(real),
            Self::Word => Some(scan_word(spec, input)),
            Self::Characters | Self::Character => text(run(first(input, Some(spec.width.max(1))), |byte| byte != 0)),
            Self::Set(set) => text(run(within(spec, input), |byte| set[usize::from(byte)])),
            Self::Regex(regex) => {
                let whole = regex.find(within(spec, input))?;
                Some((Value::Text(&input[regex.group(spec.precision.unwrap_or(0))?]), whole.end))
            }
            Self::Choices(choices) => choices.scan(input).map(integer),
            Self::Bits(digits) => binary::scan_bits(spec, *digits, input).map(integer),
            Self::Raw => binary::scan_raw(spec, input).map(integer),
            Self::RawReal => binary::scan_real(spec, input).map(real),
            Self::Bcd => binary::scan_bcd(spec, input).map(integer),
            Self::Time(layout) => layout.scan(input, unix_seconds).map(real),
        }
    }
}

/// How many bytes of white space `input` begins with.
pub fn spaces(input: &[u8]) -> usize {
    run(input, is_space).len()
}

fn is_space(byte: u8) -> bool {
    matches!(byte, b' ' | b'\t'..=b'\r')
}

fn run(input: &[u8], belongs: impl Fn(u8) -> bool) -> &[u8] {
    first(input, input.iter().position(|&byte| !belongs(byte)))
}

fn first(input: &[u8], most: Option<usize>) -> &[u8] {
    most.and_then(|most| input.get(..most)).unwrap_or(input)
}

/// As much of `input` as the width allows.
fn within<'a>(spec: &Spec, input: &'a [u8]) -> &'a [u8] {
    first(input, Some(spec.width).filter(|&width| width > 0))
}

fn print_text(spec: &Spec, text: &[u8], out: &mut Buffer) -> fmt::Result {
    let start = out.len();
    out.extend(text)?;
    out.pad(start, spec.width, if spec.zero { 0 } else { b' ' }, spec.left)
}

/// With the space flag, leading white space is part of the word.
fn scan_word<'a>(spec: &Spec, input: &'a [u8]) -> (Value<'a>, usize) {
    let skipped = if spec.space { 0 } else { spaces(input) };
    let field = within(spec, &input[skipped..]);
    let lead = spaces(field);
    let len = lead + run(&field[lead..], |byte| byte != 0 && (spec.alternate || !is_space(byte))).len();
    (Value::Text(&field[..len]), skipped + len)
}
