//! A whole file with its macros expanded, and the way back to positions in the original.

use std::borrow::Cow;

use super::expand::{Expander, Quoting};
use super::{Cause, Macros};
use crate::Span;
use crate::diagnostic::MAX_ERRORS;
use crate::lexer::{Fault, Lexer};

/// Every line keeps its number. A text without `$` is not copied.
pub(crate) struct Expanded<'a> {
    pub text: Cow<'a, str>,
    first_line: u32,
    /// The references that failed, in order. Those in comments do not count.
    pub faults: Vec<Fault>,
    replacements: Vec<Replacement>,
}

struct Replacement {
    reference: Span,
    value: Span,
}

impl<'a> Expanded<'a> {
    pub fn new(text: &'a str, macros: &Macros) -> Self {
        Self::from_line(1, text, macros)
    }

    /// Expands a part of a file, which begins with this line.
    pub fn from_line(first_line: u32, text: &'a str, macros: &Macros) -> Self {
        let mut expanded = Self { text: Cow::Borrowed(text), first_line, faults: Vec::new(), replacements: Vec::new() };
        if !text.contains('$') {
            return expanded;
        }
        let mut expander = Expander::new(macros, text.len());
        let mut out = String::with_capacity(text.len());
        for (number, line) in (first_line..).zip(text.split('\n')) {
            if !line.contains('$') {
                out.push_str(line);
            } else if !expanded.line(number, line, macros, &mut expander, &mut out) {
                out.clear();
                break;
            }
            out.push('\n');
        }
        expanded.text = Cow::Owned(out);
        expanded
    }

    /// A cursor at its start.
    pub fn lexer(&self) -> Lexer<'_> {
        Lexer::from_line(self.first_line, &self.text)
    }

    /// Where a span of the expanded text came from. Any part of a macro's value stands for the whole reference.
    #[inline]
    pub fn original(&self, span: Span) -> Span {
        if self.replacements.is_empty() {
            return span;
        }
        let start = self.original_byte(span.line, span.start).0;
        let end = self.original_byte(span.line, span.start + span.len.max(1) - 1).1;
        Span { line: span.line, start, len: end.saturating_sub(start) }
    }

    /// Whether a reference failed on any of these lines, so that what they say is not what the user meant.
    #[inline]
    pub fn failed_within(&self, first_line: u32, last_line: u32) -> bool {
        self.faults.iter().any(|fault| (first_line..=last_line).contains(&fault.span.line))
    }

    /// The start and end of what gave one byte of a line.
    fn original_byte(&self, line: u32, byte: u32) -> (u32, u32) {
        let count = self.replacements.partition_point(|next| (next.value.line, next.value.start) <= (line, byte));
        match self.replacements[..count].last() {
            Some(Replacement { reference, value }) if value.line == line => {
                let end = reference.start + reference.len;
                match byte.checked_sub(value.start + value.len) {
                    Some(past) => (end + past, end + past + 1),
                    None => (reference.start, end),
                }
            }
            _ => (byte, byte + 1),
        }
    }

    /// Appends one line to `out`, and tells whether it is worth going on.
    fn line(&mut self, number: u32, line: &str, macros: &Macros, expander: &mut Expander, out: &mut String) -> bool {
        let line_start = out.len();
        let (mut copied, mut quoting) = (0, Quoting::default());
        let (mut checked, mut output_quoting) = (line_start, Quoting::default());
        while let Some(start) = quoting.find_reference(line, copied) {
            out.push_str(&line[copied..start]);
            // A macro may itself give the `#`, so comments are looked for in the output.
            if out[checked..].chars().any(|c| !output_quoting.is_syntax(c) && c == '#' && output_quoting.is_plain()) {
                return true;
            }
            checked = out.len();
            let (len, result) = expander.outermost(&line[start..], out);
            let reference = Span::new(number, start, len);
            let fault = match &result {
                Err(cause) => Some(Fault::new(reference, cause.to_string(), macros.hint(cause))),
                Ok(()) if out[checked..].contains('\n') => {
                    Some(Fault::new(reference, "the macro's value holds a line break", None))
                }
                Ok(()) => None,
            };
            if let Some(fault) = fault {
                self.faults.push(*fault);
                if result == Err(Cause::TooLarge) || self.faults.len() == MAX_ERRORS {
                    return false;
                }
                // A stand-in word keeps the rest of the file readable.
                out.truncate(checked);
                out.push('_');
            }
            let value = Span::new(number, checked - line_start, out.len() - checked);
            self.replacements.push(Replacement { reference, value });
            copied = start + len;
        }
        out.push_str(&line[copied..]);
        true
    }
}
