//! The words, punctuation and comments that database, substitutions and access security files share.

use crate::diagnostic::MAX_ERRORS;
use crate::{Diagnostic, Source, Span};

/// A cursor in a text. A copy of it is a point to return to.
#[derive(Clone, Copy)]
pub(crate) struct Lexer<'a> {
    text: &'a str,
    at: usize,
    line: u32,
    line_start: usize,
}

/// A bare word, or a string without its quotes and with its escapes untranslated.
#[derive(Clone, Copy)]
pub(crate) struct Word<'a> {
    pub text: &'a str,
    /// Includes any quotes.
    pub span: Span,
}

/// An error that does not yet know its file.
pub(crate) struct Fault {
    pub span: Span,
    pub message: String,
    pub hint: Option<String>,
}

pub(crate) type Parsed<T> = Result<T, Box<Fault>>;

/// What makes a word in one language.
pub(crate) struct Alphabet {
    bare: [bool; 256],
    single_quotes: bool,
}

/// The words of definitions and of record names.
pub(crate) static NAMES: Alphabet = Alphabet::new(b"_-+:.[]<>;", false);

/// Succeeds if there are no faults, and otherwise gives the first of them in order.
pub(crate) fn conclude(mut faults: Vec<Fault>, source: &Source) -> Result<(), Vec<Diagnostic>> {
    if faults.is_empty() {
        return Ok(());
    }
    faults.sort_by_key(|fault| fault.span);
    let stopped = (faults.len() >= MAX_ERRORS).then(Diagnostic::too_many);
    let locate = |fault: Fault| Diagnostic::error(fault.message).at(source, fault.span).hint(fault.hint);
    Err(faults.into_iter().take(MAX_ERRORS).map(locate).chain(stopped).collect())
}

impl Alphabet {
    /// Bare words are made of letters, digits and `punctuation`.
    pub const fn new(punctuation: &[u8], single_quotes: bool) -> Self {
        let mut bare = [false; 256];
        let mut index = 0;
        while index < bare.len() {
            bare[index] |= (index as u8).is_ascii_alphanumeric();
            if index < punctuation.len() {
                bare[punctuation[index] as usize] = true;
            }
            index += 1;
        }
        Self { bare, single_quotes }
    }
}

impl Word<'_> {
    pub fn is_quoted(&self) -> bool {
        self.span.len as usize != self.text.len()
    }
}

impl Fault {
    #[cold]
    pub fn new(span: Span, message: impl Into<String>, hint: Option<String>) -> Box<Self> {
        Box::new(Self { span, message: message.into(), hint })
    }
}

impl<'a> Lexer<'a> {
    pub fn new(text: &'a str) -> Self {
        Self::from_line(1, text)
    }

    /// For a part of a file, which begins with this line.
    pub fn from_line(line: u32, text: &'a str) -> Self {
        Self { text, at: 0, line, line_start: 0 }
    }

    /// Skips white space and comments, and returns the next byte.
    #[inline]
    pub fn peek(&mut self) -> Option<u8> {
        loop {
            match *self.text.as_bytes().get(self.at)? {
                b' ' | b'\t' | b'\r' => self.at += 1,
                b'\n' => {
                    self.at += 1;
                    (self.line, self.line_start) = (self.line + 1, self.at);
                }
                b'#' => self.skip_line(),
                byte => return Some(byte),
            }
        }
    }

    /// Takes the ASCII character `byte` if it is next.
    #[inline]
    pub fn eat(&mut self, byte: u8) -> bool {
        let found = self.peek() == Some(byte);
        self.at += usize::from(found);
        found
    }

    #[inline]
    pub fn expect(&mut self, byte: u8) -> Parsed<()> {
        if self.eat(byte) { Ok(()) } else { Err(self.missing(byte)) }
    }

    /// Takes a word; `what` names it in the error.
    #[inline]
    pub fn word(&mut self, alphabet: &Alphabet, what: &str) -> Parsed<Word<'a>> {
        match self.peek() {
            Some(quote) if quote == b'"' || (quote == b'\'' && alphabet.single_quotes) => self.string(quote),
            Some(byte) if alphabet.bare[usize::from(byte)] => {
                let rest = &self.text.as_bytes()[self.at..];
                let len = rest.iter().position(|&byte| !alphabet.bare[usize::from(byte)]).unwrap_or(rest.len());
                let word = Word { text: &self.text[self.at..self.at + len], span: self.span(len) };
                self.at += len;
                Ok(word)
            }
            _ => Err(self.expected(what)),
        }
    }

    /// The next `len` bytes.
    #[inline]
    pub fn span(&self, len: usize) -> Span {
        Span::new(self.line, self.at - self.line_start, len)
    }

    /// Moves to the end of the line.
    pub fn skip_line(&mut self) {
        self.at = self.text[self.at..].find('\n').map_or(self.text.len(), |len| self.at + len);
    }

    /// Recovers from an error in the item that begins here. Skips the rest of the line, and any brackets and braces
    /// opened on it or just after it, but not a brace that closes the enclosing body.
    pub fn skip_item(&mut self) {
        let (start, mut line, mut depth) = (self.at, self.line, 0usize);
        let mut has_body = false;
        while let Some(byte) = self.peek() {
            if depth == 0 && self.at > start && (byte == b'}' || (self.line != line && (has_body || byte != b'{'))) {
                return;
            }
            line = self.line;
            has_body |= byte == b'{';
            match byte {
                b'{' | b'[' => depth += 1,
                b'}' | b']' => depth = depth.saturating_sub(1),
                _ => {}
            }
            if byte != b'"' {
                self.at = self.text.ceil_char_boundary(self.at + 1);
            } else if self.string(byte).is_err() {
                self.skip_line();
            }
        }
    }

    /// The error for finding what is next instead of `what`.
    #[cold]
    pub fn expected(&self, what: &str) -> Box<Fault> {
        let mut next = *self;
        next.peek();
        let rest = &self.text[next.at..];
        let Some(first) = rest.chars().next() else {
            let text = self.text.trim_end();
            let last_line = text.rsplit('\n').next().unwrap_or_default();
            let end = Span::new(text.split('\n').count() as u32, last_line.len(), 1);
            return Fault::new(end, format!("expected {what}, found the end of the file"), None);
        };
        let len = rest.bytes().take_while(|&byte| NAMES.bare[usize::from(byte)]).count().max(first.len_utf8());
        let (found, hint) = match first {
            '\'' | '‘' | '’' | '“' | '”' => (format!("`{first}`"), Some("use plain double quotes".to_owned())),
            '!'..='~' => (format!("`{}`", &rest[..len]), None),
            _ => (format!("the character U+{:04X}", u32::from(first)), None),
        };
        Fault::new(next.span(len), format!("expected {what}, found {found}"), hint)
    }

    #[cold]
    fn missing(&self, byte: u8) -> Box<Fault> {
        self.expected(&format!("`{}`", char::from(byte)))
    }

    #[inline]
    fn string(&mut self, quote: u8) -> Parsed<Word<'a>> {
        let bytes = self.text.as_bytes();
        let mut end = self.at + 1;
        loop {
            match bytes.get(end) {
                Some(&byte) if byte == quote => break,
                Some(b'\\') if bytes.get(end + 1).is_some_and(|&next| next != b'\n') => end += 2,
                Some(b'\n') | None => {
                    return Err(Fault::new(self.span(end - self.at), "the string has no closing quote", None));
                }
                Some(0) => return Err(Fault::new(self.span(end - self.at), "the string holds a NUL byte", None)),
                Some(_) => end += 1,
            }
        }
        let word = Word { text: &self.text[self.at + 1..end], span: self.span(end + 1 - self.at) };
        self.at = end + 1;
        Ok(word)
    }
}
