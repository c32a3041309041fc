//! The parts of a template between the `substitute` lines of msi, each of which has its own macros.

use crate::lexer::{Lexer, NAMES, Parsed, Word};

const KEYWORD: &str = "substitute";

/// What is left of a file.
pub(super) struct Rest<'a> {
    text: &'a str,
    /// The number of its first line.
    pub line: u32,
    /// The bytes in front of the next `substitute` line, or of the end.
    section_len: usize,
}

impl<'a> Rest<'a> {
    pub fn new(text: &'a str, line: u32) -> Self {
        // One search spares most files the walk through their lines.
        let section_len = match text.contains(KEYWORD) {
            true => text.split_inclusive('\n').take_while(|line| !is_directive(line)).map(str::len).sum(),
            false => text.len(),
        };
        Self { text, line, section_len }
    }

    pub fn section(&self) -> &'a str {
        &self.text[..self.section_len]
    }

    /// Drops the section's lines up to and including this one.
    pub fn skip_through(&mut self, line: u32) {
        let lines = self.section().split_inclusive('\n').take((line + 1 - self.line) as usize);
        let (count, len) = lines.fold((0, 0), |(count, len), line| (count + 1, len + line.len()));
        *self = Self { text: &self.text[len..], line: self.line + count, section_len: self.section_len - len };
    }

    /// Moves on to the next section, and returns the definitions of the `substitute` line in front of it.
    pub fn next_directive(&mut self) -> Option<Parsed<Word<'a>>> {
        let directive = self.text[self.section_len..].split_inclusive('\n').next()?;
        let line = self.line + self.section().matches('\n').count() as u32;
        *self = Self::new(&self.text[self.section_len + directive.len()..], line + 1);
        Some(definitions(Lexer::from_line(line, directive.trim_end())))
    }
}

fn is_directive(line: &str) -> bool {
    line.trim_ascii_start().strip_prefix(KEYWORD).is_some_and(|rest| rest.trim_ascii_start().starts_with('"'))
}

fn definitions(mut lexer: Lexer<'_>) -> Parsed<Word<'_>> {
    lexer.word(&NAMES, KEYWORD)?;
    let definitions = lexer.word(&NAMES, "definitions in double quotes")?;
    if lexer.peek().is_some() { Err(lexer.expected("the end of the line")) } else { Ok(definitions) }
}
