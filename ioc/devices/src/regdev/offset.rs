//! The expressions of a link: `+`, `-`, `*` and parentheses, over whole numbers and at most one record.

use rtioc_syntax::number::{self, Radix};

/// A constant, plus a multiple of the value of the record `R`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Offset<R> {
    pub constant: i128,
    pub term: Option<(R, i128)>,
}

impl<R> Offset<R> {
    /// The offset, unless it depends on a record.
    pub fn fixed(&self) -> Option<usize> {
        self.constant.try_into().ok().filter(|_| self.term.is_none())
    }
}

/// Reads expressions from the front of a text.
pub struct Cursor<'a, 'n> {
    pub rest: &'a str,
    depth: usize,
    record: Option<&'a str>,
    is_record: &'n dyn Fn(&str) -> bool,
}

/// A constant, and the factor of the record. Both stay within 64 bits and a sign.
type Linear = (i128, i128);

const MAX_DEPTH: usize = 32;

impl<'a, 'n> Cursor<'a, 'n> {
    pub fn new(text: &'a str, is_record: &'n dyn Fn(&str) -> bool) -> Self {
        Self { rest: text, depth: 0, record: None, is_record }
    }

    pub fn offset(&mut self) -> Result<Offset<&'a str>, String> {
        let (constant, factor) = self.sum()?;
        match self.record.take() {
            None if constant < 0 => Err(format!("the offset, {constant}, is negative")),
            record => Ok(Offset { constant, term: record.map(|name| (name, factor)) }),
        }
    }

    pub fn constant(&mut self) -> Result<i128, String> {
        let (constant, _) = self.sum()?;
        self.record.take().map_or(Ok(constant), |word| Err(format!("`{word}` is not a number")))
    }

    pub fn take(&mut self, wanted: char) -> bool {
        self.rest.trim_start().strip_prefix(wanted).map(|rest| self.rest = rest).is_some()
    }

    fn sum(&mut self) -> Result<Linear, String> {
        let mut sum = self.product()?;
        while let Some((_, sign)) = [('+', 1), ('-', -1)].into_iter().find(|&(mark, _)| self.take(mark)) {
            let next = self.product()?;
            sum = (bounded(Some(sum.0 + sign * next.0))?, bounded(Some(sum.1 + sign * next.1))?);
        }
        Ok(sum)
    }

    fn product(&mut self) -> Result<Linear, String> {
        let mut product = self.operand()?;
        while self.take('*') {
            let next = self.operand()?;
            // The record is in one operand at most, so one of these terms is zero.
            let factor = bounded(product.1.checked_mul(next.0))? + bounded(product.0.checked_mul(next.1))?;
            product = (bounded(product.0.checked_mul(next.0))?, factor);
        }
        Ok(product)
    }

    fn operand(&mut self) -> Result<Linear, String> {
        let sign = if !self.take('+') && self.take('-') { -1 } else { 1 };
        let (constant, factor) = if self.take('(') { self.group()? } else { self.word()? };
        Ok((sign * constant, sign * factor))
    }

    fn group(&mut self) -> Result<Linear, String> {
        self.depth += 1;
        if self.depth > MAX_DEPTH {
            return Err(format!("the offset is nested more than {MAX_DEPTH} deep"));
        }
        let inner = self.sum()?;
        self.depth -= 1;
        if self.take(')') { Ok(inner) } else { Err("the offset lacks a `)`".to_owned()) }
    }

    fn word(&mut self) -> Result<Linear, String> {
        let word;
        if self.take('\'') {
            (word, self.rest) = self.rest.split_once('\'').ok_or("the record's name lacks its closing `'`")?;
            return self.name_record(word);
        }
        let text = self.rest.trim_start();
        if text.starts_with(|c: char| c.is_ascii_digit()) {
            return self.number();
        }
        // A name may hold the marks of an expression, so a whole word that names a record is that record.
        let whole = text.split_whitespace().next().filter(|whole| (self.is_record)(whole));
        let end = whole.map(str::len).or_else(|| text.find([':', '+', '-', '*', '(', ')', ' ', '\t']));
        (word, self.rest) = text.split_at(end.unwrap_or(text.len()));
        if word.is_empty() || word.contains('=') {
            return Err("the offset lacks a number".to_owned());
        }
        self.name_record(word)
    }

    /// It ends with its digits, as the next key need not be set apart.
    fn number(&mut self) -> Result<Linear, String> {
        let text = self.rest.trim_start();
        let (prefix, radix) = if text.starts_with("0x") || text.starts_with("0X") { (2, 16) } else { (0, 10) };
        let end = text[prefix..].find(|c: char| !c.is_digit(radix)).map_or(text.len(), |digits| prefix + digits);
        let (word, rest) = text.split_at(end);
        self.rest = rest;
        let value = number::parse_u64(word.as_bytes(), Radix::Auto).map_err(|_| format!("`{word}` is not a number"))?;
        Ok((value.into(), 0))
    }

    fn name_record(&mut self, name: &'a str) -> Result<Linear, String> {
        match self.record.replace(name) {
            None => Ok((0, 1)),
            Some(first) => Err(format!("an offset can read only one record, and this has `{first}` and `{name}`")),
        }
    }
}

fn bounded(value: Option<i128>) -> Result<i128, String> {
    value.filter(|value| value.unsigned_abs() <= u64::MAX.into()).ok_or_else(|| "the offset overflows".to_owned())
}
