//! Errors and warnings that point at the user's text.

use std::fmt;

use crate::{Source, Span, escape};

/// The most errors that one run of a parser reports.
pub const MAX_ERRORS: usize = 100;

/// The most characters of a line that an excerpt shows before and after the start of the fault.
const CONTEXT: (usize, usize) = (80, 100);
/// The most characters shown of a message, label or hint, which may quote the user's text.
const MAX_MESSAGE: usize = 1000;

/// An error or warning. It displays over several lines, with no final newline:
///
/// ```text
/// db/vacuum.db:14:11: error: record type `ai` has no field `HYTS`
///    |
/// 14 |     field(HYTS, "2e-8")
///    |           ^^^^ in record `VAC:GAUGE1:PRESSURE`
///    = hint: did you mean `HYST`?
///    = included from db/all.db:3
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Diagnostic(Box<Parts>);

#[derive(Clone, Debug, Default, PartialEq, Eq)]
struct Parts {
    is_warning: bool,
    message: String,
    location: Option<Location>,
    label: Option<String>,
    hint: Option<String>,
    included_from: Vec<(String, u32)>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
struct Location {
    file: String,
    line: u32,
    column: usize,
    excerpt: Option<Excerpt>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
struct Excerpt {
    text: String,
    indent: usize,
    carets: usize,
}

impl Diagnostic {
    /// An error, so far without a position.
    pub fn error(message: impl Into<String>) -> Self {
        Self(Box::new(Parts { message: message.into(), ..Parts::default() }))
    }

    /// A warning, so far without a position.
    pub fn warning(message: impl Into<String>) -> Self {
        Self(Box::new(Parts { is_warning: true, message: message.into(), ..Parts::default() }))
    }

    /// Points at `span` of `source`.
    #[must_use]
    pub fn at(self, source: &Source, span: Span) -> Self {
        self.at_line(source.name(), source.line(span.line), span)
    }

    /// Points at `span` of `file`, given the text of that line if it is known.
    #[must_use]
    pub fn at_line(mut self, file: &str, text: Option<&str>, span: Span) -> Self {
        let start = span.start as usize;
        let before = text.map_or(start, |text| text[..text.floor_char_boundary(start)].chars().count());
        let excerpt = text.map(|text| Excerpt::new(text, span));
        self.0.location = Some(Location { file: file.to_owned(), line: span.line, column: before + 1, excerpt });
        self
    }

    /// Writes `label` beside the carets.
    #[must_use]
    pub fn label(mut self, label: impl Into<String>) -> Self {
        self.0.label = Some(label.into());
        self
    }

    /// Offers a fix. Takes a `String` or an `Option<String>`.
    #[must_use]
    pub fn hint(mut self, hint: impl Into<Option<String>>) -> Self {
        self.0.hint = hint.into();
        self
    }

    /// Adds a step to the include chain, innermost first.
    #[must_use]
    pub fn included_from(mut self, file: &str, line: u32) -> Self {
        self.0.included_from.push((file.to_owned(), line));
        self
    }

    /// Whether this is an error rather than a warning.
    pub fn is_error(&self) -> bool {
        !self.0.is_warning
    }

    /// The cause alone.
    pub fn message(&self) -> &str {
        &self.0.message
    }

    /// The line and column, both counted from 1.
    pub fn position(&self) -> Option<(u32, usize)> {
        self.0.location.as_ref().map(|location| (location.line, location.column))
    }

    /// The last word of a parser that has reached [`MAX_ERRORS`].
    pub(crate) fn too_many() -> Self {
        Self::error(format!("stopped after {MAX_ERRORS} errors"))
    }
}

impl fmt::Display for Diagnostic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Parts { is_warning, message, location, label, hint, included_from } = &*self.0;
        if let Some(Location { file, line, column, .. }) = location {
            write!(f, "{}:{line}:{column}: ", Harmless(file))?;
        }
        write!(f, "{}: {}", if *is_warning { "warning" } else { "error" }, Harmless(message))?;

        let gutter = " ".repeat(location.as_ref().map_or(1, |location| location.line.to_string().len()));
        if let Some(Location { line, excerpt: Some(Excerpt { text, indent, carets }), .. }) = location {
            write!(f, "\n{gutter} |\n{line} | {text}\n{gutter} | {}{}", " ".repeat(*indent), "^".repeat(*carets))?;
            if let Some(label) = label {
                write!(f, " {}", Harmless(label))?;
            }
        } else if let Some(label) = label {
            write!(f, "\n{gutter} = {}", Harmless(label))?;
        }
        if let Some(hint) = hint {
            write!(f, "\n{gutter} = hint: {}", Harmless(hint))?;
        }
        included_from
            .iter()
            .try_for_each(|(file, line)| write!(f, "\n{gutter} = included from {}:{line}", Harmless(file)))
    }
}

impl std::error::Error for Diagnostic {}

impl Excerpt {
    fn new(line: &str, span: Span) -> Self {
        let (before, after) = line.split_at(line.floor_char_boundary(span.start as usize));
        let skipped = before.char_indices().rev().nth(CONTEXT.0).map_or(0, |(at, _)| at);
        let shown = after.char_indices().nth(CONTEXT.1).map_or(after.len(), |(at, _)| at);
        let (fault, rest) = after[..shown].split_at(after.floor_char_boundary(shown.min(span.len as usize)));
        let [before, fault, rest] =
            [&before[skipped..], fault, rest].map(|part| Harmless(&part.replace('\t', "    ")).to_string());
        let ellipsis = |clipped: bool| if clipped { "..." } else { "" };
        let head = ellipsis(skipped > 0);
        Self {
            indent: head.len() + before.chars().count(),
            carets: fault.chars().count().max(1),
            text: [head, &before, &fault, &rest, ellipsis(shown < after.len())].concat(),
        }
    }
}

/// Text that cannot steer a terminal, forge a line of a log, or flood either.
struct Harmless<'a>(&'a str);

impl fmt::Display for Harmless<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let end = self.0.char_indices().nth(MAX_MESSAGE).map_or(self.0.len(), |(at, _)| at);
        f.write_str(&escape::one_line(&self.0.as_bytes()[..end]))?;
        if end < self.0.len() { f.write_str("...") } else { Ok(()) }
    }
}
