//! The value of a field or info tag: a string, a bare word, or JSON.

use std::borrow::Cow;

use crate::lexer::{Alphabet, Fault, Lexer, Parsed, Word};
use crate::{Span, escape, json};

static VALUES: Alphabet = Alphabet::new(b"_-+.", true);

/// Reads a value, and returns it with the position of its first word or bracket.
#[inline]
pub(super) fn read<'a>(lexer: &mut Lexer<'a>) -> Parsed<(Cow<'a, [u8]>, Span)> {
    if let Some(b'{' | b'[') = lexer.peek() {
        let (mut text, span) = (String::new(), lexer.span(1));
        compact(lexer, 0, &mut text)?;
        return Ok((Cow::Owned(text.into_bytes()), span));
    }
    let word = lexer.word(&VALUES, "a value")?;
    let mut value = escape::unescape(word.text.as_bytes());
    if let Cow::Owned(bytes) = &mut value {
        check_escapes(word)?;
        bytes.truncate(bytes.iter().position(|&byte| byte == 0).unwrap_or(bytes.len()));
    }
    Ok((value, word.span))
}

/// Refuses the escapes that would otherwise quietly mean something else than they do in C.
fn check_escapes(string: Word<'_>) -> Parsed<()> {
    let mut rest = string.text.as_bytes();
    while let Some(at) = rest.iter().position(|&byte| byte == b'\\') {
        let has_digits =
            |count| rest[at + 2..].iter().take_while(|byte| byte.is_ascii_hexdigit()).take(count).count() == count;
        let message = match rest[at + 1] {
            b'1'..=b'9' => "there are no octal escapes; write `\\x` and two hex digits",
            b'x' if !has_digits(2) => "`\\x` needs two hex digits",
            b'u' if !has_digits(4) => "`\\u` needs four hex digits",
            _ => {
                rest = &rest[at + 2..];
                continue;
            }
        };
        let start = string.span.start as usize + 1 + string.text.len() - rest.len() + at;
        return Err(Fault::new(Span::new(string.span.line, start, 2), message, None));
    }
    Ok(())
}

/// Copies JSON without its spaces and comments, and with quotes around the bare words that need them.
fn compact(lexer: &mut Lexer<'_>, depth: usize, out: &mut String) -> Parsed<()> {
    let (open, close) = match lexer.peek() {
        Some(b'{' | b'[') if depth == json::MAX_DEPTH => {
            return Err(Fault::new(lexer.span(1), format!("JSON is nested more than {depth} deep"), None));
        }
        Some(b'{') => (b'{', b'}'),
        Some(b'[') => (b'[', b']'),
        _ => return copy_word(lexer, "a value", |word| json::literal(word).is_some(), out),
    };
    lexer.expect(open)?;
    out.push(open.into());
    while !lexer.eat(close) {
        if open == b'{' {
            let is_identifier = |key: &str| !key.contains(['+', '-', '.']) && !key.as_bytes()[0].is_ascii_digit();
            copy_word(lexer, "a key", is_identifier, out)?;
            lexer.expect(b':')?;
            out.push(':');
        }
        compact(lexer, depth + 1, out)?;
        if lexer.eat(b',') {
            out.push(',');
        } else if lexer.peek() != Some(close) {
            return Err(lexer.expected(&format!("`,` or `{}`", char::from(close))));
        }
    }
    // Base keeps the last comma of an array, but not of an object.
    if open == b'{' && out.ends_with(',') {
        out.pop();
    }
    out.push(close.into());
    Ok(())
}

fn copy_word(lexer: &mut Lexer<'_>, what: &str, may_stay_bare: fn(&str) -> bool, out: &mut String) -> Parsed<()> {
    let quote = if lexer.peek() == Some(b'\'') { "'" } else { "\"" };
    let word = lexer.word(&VALUES, what)?;
    check_escapes(word)?;
    let quote = if !word.is_quoted() && may_stay_bare(word.text) { "" } else { quote };
    out.extend([quote, word.text, quote]);
    Ok(())
}
