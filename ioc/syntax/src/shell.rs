//! The lines of the IOC shell.
//!
//! A shell skips a line that is a [`comment`], expands the macros in any other, and then [`split`]s it.

use std::fmt;
use std::ops::Range;

/// A line that does nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Comment {
    /// `#`, which a script echoes.
    Echoed,
    /// `#-`, which it does not.
    Silent,
}

/// A line in pieces. With no words, a [`Redirection::Input`] names a script to run.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Line {
    /// The command and its arguments.
    pub words: Vec<Word>,
    /// Each redirection, with its file.
    pub redirections: Vec<(Redirection, Word)>,
}

/// A word without its quotes and backslashes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Word {
    /// What it says.
    pub text: String,
    /// The bytes of the line that it was written in.
    pub range: Range<usize>,
}

/// What a file is attached to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Redirection {
    /// `<`
    Input,
    /// `>` and `>>`, or the same after a digit.
    Output {
        /// 1 unless a digit says otherwise.
        descriptor: u8,
        /// Whether the file keeps its contents.
        append: bool,
    },
}

/// Why a line cannot be split.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ShellError {
    /// What is wrong.
    pub cause: &'static str,
    /// The number of bytes before the fault.
    pub offset: usize,
}

/// The kind of comment that `line` is, if it is one.
pub fn comment(line: &str) -> Option<Comment> {
    let text = line.trim_ascii_start().strip_prefix('#')?;
    Some(if text.starts_with('-') { Comment::Silent } else { Comment::Echoed })
}

/// Splits a line at spaces, commas and parentheses. A comment has no words.
///
/// Quotes protect everything up to their partner, and a backslash outside them protects one character.
/// `#` begins a comment at the start of the line or after a closing parenthesis, and is ordinary elsewhere.
pub fn split(line: &str) -> Result<Line, ShellError> {
    let mut splitter = Splitter { line, at: 0 };
    let mut pieces = Line::default();
    loop {
        let may_be_comment = matches!(splitter.skip_separators().trim_ascii_end().as_bytes(), [] | [.., b')']);
        match splitter.rest() {
            [] => return Ok(pieces),
            [b'#', ..] if may_be_comment => return Ok(pieces),
            _ => {}
        }
        let Some((redirection, len)) = splitter.redirection() else {
            pieces.words.push(splitter.word()?);
            continue;
        };
        let offset = splitter.at;
        splitter.at += len;
        splitter.skip_separators();
        if splitter.rest().is_empty() || splitter.redirection().is_some() {
            return Err(ShellError { cause: "the redirection names no file", offset });
        } else if pieces.redirections.iter().any(|(earlier, _)| earlier.descriptor() == redirection.descriptor()) {
            return Err(ShellError { cause: "this stream is already redirected", offset });
        }
        pieces.redirections.push((redirection, splitter.word()?));
    }
}

/// The stretches of a line that no quotes protect, each with its offset. The line must [`split`].
pub fn unquoted(line: &str) -> impl Iterator<Item = (usize, &str)> {
    let mut start = 0;
    std::iter::from_fn(move || {
        let (offset, rest) = (start, line.get(start..)?);
        let (bare, quoted) = rest.split_at(rest.find(['"', '\'']).unwrap_or(rest.len()));
        let closing = quoted.get(..1).and_then(|quote| quoted[1..].find(quote));
        start = closing.map_or(usize::MAX, |closing| offset + bare.len() + closing + 2);
        Some((offset, bare))
    })
}

impl Redirection {
    /// The file descriptor that is redirected.
    pub fn descriptor(self) -> u8 {
        match self {
            Self::Input => 0,
            Self::Output { descriptor, .. } => descriptor,
        }
    }
}

impl fmt::Display for ShellError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.cause)
    }
}

impl std::error::Error for ShellError {}

const SEPARATORS: [char; 7] = [' ', '\t', '\r', '\n', '(', ')', ','];

struct Splitter<'a> {
    line: &'a str,
    at: usize,
}

impl<'a> Splitter<'a> {
    fn rest(&self) -> &'a [u8] {
        &self.line.as_bytes()[self.at..]
    }

    /// Returns all of the line that has now been passed.
    fn skip_separators(&mut self) -> &'a str {
        self.at = self.line.len() - self.line[self.at..].trim_start_matches(SEPARATORS).len();
        &self.line[..self.at]
    }

    /// The redirection that is next, and the length of its sign.
    fn redirection(&self) -> Option<(Redirection, usize)> {
        let (descriptor, len) = match self.rest() {
            [b'<', ..] => return Some((Redirection::Input, 1)),
            [b'>', ..] => (1, 1),
            [digit @ b'1'..=b'9', b'>', ..] => (digit - b'0', 2),
            _ => return None,
        };
        let append = self.rest().get(len) == Some(&b'>');
        Some((Redirection::Output { descriptor, append }, len + usize::from(append)))
    }

    fn word(&mut self) -> Result<Word, ShellError> {
        let (mut text, start) = (String::new(), self.at);
        while let Some(c) = self.line[self.at..].chars().next()
            && !SEPARATORS.contains(&c)
            && self.redirection().is_none()
        {
            let error = |cause| ShellError { cause, offset: self.at };
            let after = &self.line[self.at + c.len_utf8()..];
            let (piece, marks) = match c {
                '"' | '\'' => (after.split_once(c).ok_or(error("the quote has no partner"))?.0, 2),
                '\\' if after.is_empty() => return Err(error("the line ends in a backslash")),
                '\\' => (&after[..after.ceil_char_boundary(1)], 1),
                _ => (&self.line[self.at..self.at + c.len_utf8()], 0),
            };
            text.push_str(piece);
            self.at += piece.len() + marks;
        }
        Ok(Word { text, range: start..self.at })
    }
}
