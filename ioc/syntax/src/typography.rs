//! Characters that a word processor or a web page puts in place of plain ones, and that are hard to see.

use std::ops::Range;

use crate::Diagnostic;

/// The place of the first such character in `text`, and a warning that says what it does to `subject`.
pub fn find(text: &str, subject: &str) -> Option<(Range<usize>, Diagnostic)> {
    if text.is_ascii() {
        return None;
    }
    text.char_indices().find_map(|(at, character)| {
        let (what, cure) = describe(character)?;
        let warning = Diagnostic::warning(format!("{what} (U+{:04X}) is part of {subject}", u32::from(character)));
        Some((at..at + character.len_utf8(), warning.hint(cure.to_owned())))
    })
}

fn describe(character: char) -> Option<(&'static str, &'static str)> {
    Some(match character {
        '\u{2018}'..='\u{201f}' | '«' | '»' => ("a typographic quote", "use plain double quotes"),
        '\u{2010}'..='\u{2015}' | '\u{2212}' => ("a typographic dash", "use a plain hyphen"),
        '\u{ad}' | '\u{200b}'..='\u{200f}' | '\u{2060}' | '\u{feff}' => ("an invisible character", "delete it"),
        _ if character.is_whitespace() && !character.is_ascii() => ("a special space", "use a plain space"),
        _ => return None,
    })
}
