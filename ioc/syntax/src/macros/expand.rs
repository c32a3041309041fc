//! Finding references, and replacing them, within a bound on the work.

use std::borrow::Cow;

use super::{Cause, MAX_DEPTH, Macros};

/// Follows quotes and backslashes through a text, one character at a time.
#[derive(Default)]
pub(super) struct Quoting {
    quote: Option<char>,
    escaped: bool,
}

impl Quoting {
    /// Takes the next character, and tells whether it is a quote or backslash that only protects others.
    pub fn is_syntax(&mut self, c: char) -> bool {
        match (c, self.quote) {
            _ if self.escaped => {
                self.escaped = false;
                return false;
            }
            ('\\', _) => self.escaped = true,
            ('"' | '\'', None) => self.quote = Some(c),
            (_, Some(quote)) if c == quote => self.quote = None,
            _ => return false,
        }
        true
    }

    /// Whether the next character is unprotected.
    pub fn is_plain(&self) -> bool {
        self.quote.is_none() && !self.escaped
    }

    /// Takes characters from `from` on, up to the next reference.
    pub fn find_reference(&mut self, text: &str, from: usize) -> Option<usize> {
        (from..text.len()).find(|&at| {
            let found = self.begins_reference(&text.as_bytes()[at..]);
            self.is_syntax(text.as_bytes()[at].into());
            found
        })
    }

    fn begins_reference(&self, text: &[u8]) -> bool {
        matches!(text, [b'$', b'(' | b'{', ..]) && !self.escaped && self.quote != Some('\'')
    }
}

/// The unexpanded parts of `$(name=default,name=value,...)`.
struct Reference<'t> {
    name: &'t str,
    default: Option<&'t str>,
    definitions: Vec<(&'t str, &'t str)>,
    len: usize,
}

#[derive(PartialEq)]
enum Origin {
    /// An enclosing reference; this is the index in `scoped`.
    Reference(usize),
    Template,
    Caller,
}

pub(super) struct Expander<'m> {
    macros: &'m Macros,
    /// The definitions that enclosing references carry, innermost last.
    scoped: Vec<(String, String)>,
    /// The macros being expanded: each one's name, and where it is defined.
    active: Vec<(String, Origin)>,
    /// How many more bytes may be handled. Counting work rather than output also stops a blow-up of empty values.
    fuel: usize,
}

impl<'m> Expander<'m> {
    pub fn new(macros: &'m Macros, text_len: usize) -> Self {
        let fuel = text_len.saturating_mul(64).min(2 << 30) + (4 << 20);
        Self { macros, scoped: Vec::new(), active: Vec::new(), fuel }
    }

    /// Expands the reference that `text` begins with. Returns its length even if it fails.
    pub fn outermost(&mut self, text: &str, out: &mut String) -> (usize, Result<(), Cause>) {
        match self.parse(text, 0) {
            Ok(reference) => (reference.len, self.replace(&reference, 0, out)),
            Err(cause) => (text.len(), Err(cause)),
        }
    }

    fn parse<'t>(&mut self, text: &'t str, depth: usize) -> Result<Reference<'t>, Cause> {
        if depth >= MAX_DEPTH {
            return Err(Cause::TooDeep);
        }
        let close = if text.starts_with("$(") { b')' } else { b'}' };
        // `at` is the bracket, comma or equals sign before the next part.
        let mut at = 1;
        let mut pair = |at: &mut usize| {
            let name = self.part(text, at, &[b'=', b',', close], depth)?;
            let has_value = text.as_bytes()[*at] == b'=';
            Ok((name, has_value.then(|| self.part(text, at, &[b',', close], depth)).transpose()?))
        };
        let (name, default) = pair(&mut at)?;
        let mut definitions = Vec::new();
        while text.as_bytes()[at] == b',' {
            if let (name, Some(value)) = pair(&mut at)? {
                definitions.push((name, value));
            }
        }
        Ok(Reference { name, default, definitions, len: at + 1 })
    }

    /// The text after `at`, up to one of `ends`. Quotes do not protect those, so `$(A=it's)` is whole.
    fn part<'t>(&mut self, text: &'t str, at: &mut usize, ends: &[u8], depth: usize) -> Result<&'t str, Cause> {
        let mut quoting = Quoting::default();
        *at += 1;
        let start = *at;
        loop {
            self.spend(1)?;
            let byte = *text.as_bytes().get(*at).ok_or(Cause::Unclosed)?;
            if ends.contains(&byte) && !quoting.escaped {
                return Ok(&text[start..*at]);
            } else if quoting.begins_reference(&text.as_bytes()[*at..]) {
                *at += self.parse(&text[*at..], depth + 1)?.len;
            } else {
                quoting.is_syntax(byte.into());
                *at += 1;
            }
        }
    }

    fn replace(&mut self, reference: &Reference<'_>, depth: usize, out: &mut String) -> Result<(), Cause> {
        let outer_scope = self.scoped.len();
        let result = self.replace_in_scope(reference, depth + 1, out);
        self.scoped.truncate(outer_scope);
        result
    }

    fn replace_in_scope(&mut self, reference: &Reference<'_>, depth: usize, out: &mut String) -> Result<(), Cause> {
        let name = self.translated(reference.name, depth)?;
        for &(inner, value) in &reference.definitions {
            let inner = self.translated(inner, depth)?;
            let value = match self.translated(value, depth) {
                // This is an error only if the definition is used.
                Err(Cause::Undefined(_)) => value.to_owned(),
                value => value?,
            };
            self.scoped.push((inner, value));
        }

        self.spend(self.scoped.len() + self.active.len())?;
        let Some((value, origin)) = self.look_up(&name) else {
            return self.translate(reference.default.ok_or(Cause::Undefined(name))?, depth, out);
        };
        let entry = (name, origin);
        if self.active.contains(&entry) {
            return Err(Cause::Recursive(entry.0));
        }
        self.active.push(entry);
        let result = self.translate(&value, depth, out);
        self.active.pop();
        result
    }

    fn look_up(&self, name: &str) -> Option<(Cow<'m, str>, Origin)> {
        if let Some(index) = self.scoped.iter().rposition(|(inner, _)| inner == name) {
            return Some((Cow::Owned(self.scoped[index].1.clone()), Origin::Reference(index)));
        }
        let is_within_itself =
            || self.active.iter().any(|(outer, origin)| outer == name && *origin == Origin::Template);
        match self.macros.substituted.get(name) {
            Some(value) if !is_within_itself() => Some((Cow::Borrowed(value), Origin::Template)),
            _ => Some((self.macros.get(name)?, Origin::Caller)),
        }
    }

    fn translated(&mut self, text: &str, depth: usize) -> Result<String, Cause> {
        let mut out = String::new();
        self.translate(text, depth, &mut out).map(|()| out)
    }

    /// Expands a name or value, and takes off its quotes and backslashes.
    fn translate(&mut self, mut text: &str, depth: usize, out: &mut String) -> Result<(), Cause> {
        self.spend(text.len())?;
        let mut quoting = Quoting::default();
        while let Some(c) = text.chars().next() {
            if quoting.begins_reference(text.as_bytes()) {
                let reference = self.parse(text, depth)?;
                self.replace(&reference, depth, out)?;
                text = &text[reference.len..];
            } else {
                if !quoting.is_syntax(c) || text == "\\" {
                    out.push(c);
                }
                text = &text[c.len_utf8()..];
            }
        }
        Ok(())
    }

    fn spend(&mut self, work: usize) -> Result<(), Cause> {
        self.fuel = self.fuel.saturating_sub(work);
        if self.fuel == 0 { Err(Cause::TooLarge) } else { Ok(()) }
    }
}
