//! Keeps each value in the line of an `exec` one word, for the IOC's shell and for the `/bin/sh` of `system`.

use std::fmt;

use crate::buffer::Buffer;

/// What could end a value's quotes, or act even within them.
const NEVER_SAFE: &[u8] = b"\"'\\$`<>";
/// What no shell gives a meaning to, besides letters and digits.
const ALWAYS_SAFE: &[u8] = b"_-+.:/";

/// Follows the quotes of a line while it is written.
pub struct Quoting {
    /// How much of the line has been followed.
    followed: usize,
    /// The quote that is open in the IOC's shell.
    outer: Option<u8>,
    /// The quote that is open in the text that the command receives.
    inner: Option<u8>,
    /// A macro, an escape or a substitution makes it impossible to tell which quotes will be open.
    is_unknown: bool,
}

/// Who reads a command's arguments once the IOC's shell has split them.
enum Reader {
    Nobody,
    SystemShell,
    Unknown,
}

impl Quoting {
    pub fn new(will_be_edited: bool) -> Self {
        Self { followed: 0, outer: None, inner: None, is_unknown: will_be_edited }
    }

    /// Makes one word of the value at `line[start..]`, or fails if no quotes can. Never allocates.
    pub fn protect(&mut self, line: &mut Buffer, start: usize) -> fmt::Result {
        self.follow(&line[..start]);
        let value = &line[start..];
        if !value.is_empty() && value.iter().all(|byte| byte.is_ascii_alphanumeric() || ALWAYS_SAFE.contains(byte)) {
            return Ok(());
        } else if self.is_unknown || value.iter().any(|byte| byte.is_ascii_control() || NEVER_SAFE.contains(byte)) {
            return Err(fmt::Error);
        }
        let quotes: &[u8] = match (reader(&line[..start]), self.outer, self.inner) {
            (Reader::Unknown, ..) => return Err(fmt::Error),
            (Reader::Nobody, Some(_), _) | (Reader::SystemShell, Some(_), Some(_)) => b"",
            (Reader::Nobody, None, _) | (Reader::SystemShell, None, Some(_)) => b"\"",
            (Reader::SystemShell, Some(b'"'), None) => b"'",
            (Reader::SystemShell, Some(_), None) => b"\"",
            (Reader::SystemShell, None, None) => b"\"'",
        };
        line.extend(quotes)?;
        line.0[start..].rotate_right(quotes.len());
        quotes.iter().rev().try_for_each(|&quote| line.push(quote))
    }

    fn follow(&mut self, line: &[u8]) {
        for &byte in line.get(self.followed..).unwrap_or_default() {
            let open = match byte {
                b'"' | b'\'' if self.outer.is_none_or(|quote| quote == byte) => &mut self.outer,
                b'"' | b'\'' if self.inner.is_none_or(|quote| quote == byte) => &mut self.inner,
                _ => {
                    self.is_unknown |= matches!(byte, b'$' | b'`' | b'\\');
                    continue;
                }
            };
            *open = open.xor(Some(byte));
        }
        self.followed = line.len();
    }
}

fn reader(line: &[u8]) -> Reader {
    let line = line.trim_ascii_start();
    let len = line.iter().take_while(|&&byte| byte.is_ascii_alphanumeric() || byte == b'_').count();
    match line.split_at(len) {
        (b"system", [b' ' | b'\t' | b'(' | b',', ..]) => Reader::SystemShell,
        // Their arguments become lines, or macros in lines.
        (b"iocshCmd" | b"iocshRun" | b"iocshLoad" | b"epicsEnvSet", _) => Reader::Unknown,
        ([_, ..], [b' ' | b'\t' | b'(' | b',', ..]) => Reader::Nobody,
        _ => Reader::Unknown,
    }
}
