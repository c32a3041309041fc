//! The words, strings and variables of a protocol file.

use std::sync::Arc;

use rtioc_syntax::Span;

/// Something wrong, and where.
pub struct Error(pub Span, pub String);

#[derive(Clone)]
pub struct Token {
    pub kind: Kind,
    pub span: Span,
}

#[derive(Clone)]
pub enum Kind {
    /// In lower case.
    Word(Arc<str>),
    /// Text from between quotes, with its escapes as written.
    Text(Arc<str>),
    /// `$name`, or `\$name` between quotes.
    Variable { name: Arc<str>, is_quoted: bool },
    /// A quote, a parenthesis, a comma, or one space for any white space.
    Mark(char),
}

const ENDS_WORD: &str = ",;{}=()$'\"#";
const ENDS_VARIABLE: &str = ",;{}=()$'\"#+-*/\\%";

pub struct Lexer<'a> {
    rest: &'a str,
    line: u32,
    column: usize,
}

impl<'a> Lexer<'a> {
    pub fn new(text: &'a str) -> Self {
        Self { rest: text, line: 1, column: 0 }
    }

    /// The next character that is neither white space nor in a comment.
    pub fn peek(&mut self) -> Option<char> {
        loop {
            match self.rest.chars().next()? {
                '#' => _ = self.take_until(|c| c == '\n'),
                '\n' => (self.rest, self.line, self.column) = (&self.rest[1..], self.line + 1, 0),
                c if c.is_whitespace() => _ = self.take(c.len_utf8()),
                c => return Some(c),
            }
        }
    }

    /// Passes `wanted` if that is what comes next.
    pub fn accept(&mut self, wanted: char) -> bool {
        (self.peek() == Some(wanted)).then(|| self.take(1)).is_some()
    }

    pub fn here(&self) -> Span {
        Span::new(self.line, self.column, 1)
    }

    /// The word that begins here, which may be empty.
    pub fn word(&mut self) -> (Arc<str>, Span) {
        let column = self.column;
        let word = self.take_until(|c| c.is_whitespace() || ENDS_WORD.contains(c));
        (word.to_ascii_lowercase().into(), Span::new(self.line, column, word.len()))
    }

    /// The tokens up to a `;`, a `}` or the end, none of which is passed.
    pub fn value(&mut self) -> Result<Vec<Token>, Error> {
        let mut tokens = Vec::new();
        loop {
            let before = self.here();
            let (next, span) = (self.peek(), self.here());
            let Some(c) = next.filter(|c| !matches!(c, ';' | '}')) else { return Ok(tokens) };
            if span != before && !tokens.is_empty() {
                tokens.push(Token { kind: Kind::Mark(' '), span });
            }
            match c {
                '{' | '=' => return Err(Error(span, format!("`{c}` cannot be here; is a `;` or a quote missing?"))),
                '"' | '\'' => self.string(c, &mut tokens)?,
                '$' => tokens.push(self.variable(false)?),
                ',' | '(' | ')' => tokens.push(self.mark(c)),
                _ => {
                    let (word, span) = self.word();
                    tokens.push(Token { kind: Kind::Word(word), span });
                }
            }
        }
    }

    fn string(&mut self, quote: char, tokens: &mut Vec<Token>) -> Result<(), Error> {
        let opening = self.here();
        tokens.push(self.mark(quote));
        loop {
            let bytes = self.rest.as_bytes();
            let mut len = 0;
            loop {
                match bytes[len..] {
                    [] | [b'\n', ..] | [b'\\'] | [b'\\', b'\n', ..] => {
                        return Err(Error(opening, "this string does not end on its line".to_owned()));
                    }
                    [b'\\', b'$', ..] => break,
                    [b'\\', ..] => len += 2,
                    [byte, ..] if char::from(byte) == quote => break,
                    _ => len += 1,
                }
            }
            let span = Span::new(self.line, self.column, len);
            tokens.push(Token { kind: Kind::Text(self.take(len).into()), span });
            if self.rest.starts_with(quote) {
                tokens.push(self.mark(quote));
                return Ok(());
            }
            self.take(1);
            tokens.push(self.variable(true)?);
        }
    }

    fn variable(&mut self, is_quoted: bool) -> Result<Token, Error> {
        let start = self.here();
        self.take(1);
        let name = match self.rest.as_bytes() {
            [b'0'..=b'9', ..] => self.take(1),
            [b'{', ..] => {
                let name = &self.take_until(|c| c == '}' || c == '\n')[1..];
                if !self.rest.starts_with('}') {
                    return Err(Error(start, "this `${` has no `}`".to_owned()));
                }
                self.take(1);
                name
            }
            _ => self.take_until(|c| c.is_whitespace() || ENDS_VARIABLE.contains(c)),
        };
        if name.is_empty() {
            return Err(Error(start, "a variable's name must follow `$`; macros are not expanded here".to_owned()));
        }
        let span = Span { len: self.column as u32 - start.start, ..start };
        Ok(Token { kind: Kind::Variable { name: name.to_ascii_lowercase().into(), is_quoted }, span })
    }

    fn mark(&mut self, mark: char) -> Token {
        let span = self.here();
        self.take(1);
        Token { kind: Kind::Mark(mark), span }
    }

    fn take_until(&mut self, ends: impl Fn(char) -> bool) -> &'a str {
        self.take(self.rest.find(ends).unwrap_or(self.rest.len()))
    }

    fn take(&mut self, len: usize) -> &'a str {
        let (taken, rest) = self.rest.split_at(len);
        (self.rest, self.column) = (rest, self.column + len);
        taken
    }
}
