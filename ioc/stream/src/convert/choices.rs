//! `%{A|B}` and `%[a-z]`.

use std::fmt;

use rtioc_syntax::number::{self, Radix};

use crate::buffer::Buffer;
use crate::symbols::{Cursor, Symbol, text_of};

/// Each string with its value. One without a value is written for any other.
pub struct Choices(Vec<(Vec<Symbol>, Option<i64>)>);

impl Choices {
    pub fn new(list: &[Symbol], has_values: bool, scans: bool) -> Result<Self, String> {
        let (mut choices, mut next) = (Vec::new(), Some(0));
        for choice in list.split(|&symbol| symbol == Symbol::Plain(b'|')) {
            let equals = choice.iter().position(|&symbol| has_values && symbol == Symbol::Plain(b'='));
            let following = next.ok_or("`=?` must be the last choice")?;
            let value = match equals.map(|at| text_of(&choice[at + 1..])).as_deref() {
                None => Some(following),
                Some("?") if scans => return Err("`=?` is only for output".to_owned()),
                Some("?") => None,
                Some(text) => Some(
                    number::parse_i64(text.as_bytes(), Radix::Auto)
                        .map_err(|_| format!("`{text}` is not an integer"))?,
                ),
            };
            choices.push((choice[..equals.unwrap_or(choice.len())].to_vec(), value));
            next = value.map(|value| value.wrapping_add(1));
        }
        Ok(Self(choices))
    }

    pub fn longest(&self) -> usize {
        self.0.iter().map(|choice| choice.0.len()).max().unwrap_or(0)
    }

    pub fn print(&self, value: i64, out: &mut Buffer) -> fmt::Result {
        let (text, _) = self.0.iter().find(|choice| choice.1.is_none_or(|own| own == value)).ok_or(fmt::Error)?;
        text.iter().filter(|&&symbol| symbol != Symbol::Any).try_for_each(|symbol| out.push(symbol.byte()))
    }

    /// The first that matches wins.
    pub fn scan(&self, input: &[u8]) -> Option<(i64, usize)> {
        let agrees = |(&symbol, &byte): (&Symbol, &u8)| symbol == Symbol::Any || symbol.byte() == byte;
        let (text, value) =
            self.0.iter().find(|(text, _)| text.len() <= input.len() && text.iter().zip(input).all(agrees))?;
        Some(((*value)?, text.len()))
    }
}

/// Reads what follows `%[`. A zero byte is never in the set.
pub fn character_set(cursor: &mut Cursor<'_>) -> Result<Box<[bool; 256]>, String> {
    let is_wanted = !cursor.accept(b'^');
    let mut set = Box::new([!is_wanted; 256]);
    if cursor.accept(b']') {
        set[usize::from(b']')] = is_wanted;
    }
    let members = cursor.until(b']')?;
    let mut rest = &members[..];
    while let [one, after @ ..] = rest {
        let (other, after) =
            if let [Symbol::Plain(b'-'), other, after @ ..] = after { (other, after) } else { (one, after) };
        let (one, other) = (usize::from(one.byte()), usize::from(other.byte()));
        set[one.min(other)..=one.max(other)].fill(is_wanted);
        rest = after;
    }
    set[0] = false;
    Ok(set)
}
