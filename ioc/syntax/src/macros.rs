//! Macros, as Base's macLib has them: `$(NAME)`, `${NAME}`, `$(NAME=default)` and `$(NAME,INNER=value)`.
//!
//! Nothing expands between single quotes or after a backslash. A definition keeps its text, and is expanded, losing
//! one layer of quotes and backslashes, each time that it is used.

mod expand;
mod file;

use std::borrow::Cow;
use std::collections::HashMap;
use std::fmt;
use std::ops::Range;

use expand::{Expander, Quoting};
pub(crate) use file::Expanded;

use crate::{environment, suggest};

/// The deepest that references may nest, or lead to one another.
pub const MAX_DEPTH: usize = 100;

/// A set of definitions, in nested scopes.
#[derive(Clone, Debug, Default)]
pub struct Macros {
    outermost: Scope,
    inner: Vec<Scope>,
    /// What a template's own `substitute` lines have defined.
    substituted: Scope,
    uses_environment: bool,
}

type Scope = HashMap<String, String>;

/// A reference that cannot be expanded.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MacroError {
    /// What is wrong.
    pub cause: Cause,
    /// The bytes of the outermost reference in the text given.
    pub range: Range<usize>,
}

/// What is wrong with a reference.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Cause {
    /// This macro has neither a value nor a default.
    Undefined(String),
    /// This macro's value leads back to it.
    Recursive(String),
    /// The closing bracket is missing.
    Unclosed,
    /// The nesting is beyond [`MAX_DEPTH`].
    TooDeep,
    /// Expanding would handle more than 4 MiB plus 64 times the size of the text.
    TooLarge,
}

impl Macros {
    /// The macros of a list such as `P=x:, DESC='a, b'`. See [`define_all`](Self::define_all).
    pub fn parse(definitions: &str) -> Self {
        let mut macros = Self::default();
        macros.define_all(definitions);
        macros
    }

    /// Looks in the IOC's [`environment`] for names that have no definition.
    #[must_use]
    pub fn with_environment(self) -> Self {
        Self { uses_environment: true, ..self }
    }

    /// Defines a macro in the innermost scope.
    pub fn define(&mut self, name: impl Into<String>, value: impl Into<String>) {
        self.inner.last_mut().unwrap_or(&mut self.outermost).insert(name.into(), value.into());
    }

    /// Removes a macro from every scope.
    pub fn undefine(&mut self, name: &str) {
        for scope in self.inner.iter_mut().chain([&mut self.outermost]) {
            scope.remove(name);
        }
    }

    /// Applies a list of definitions. Quotes and backslashes protect commas and spaces; a name alone is undefined.
    pub fn define_all(&mut self, definitions: &str) {
        let mut rest = Some(definitions);
        while let Some(list) = rest {
            let definition;
            (definition, rest) = split_unquoted(list, ',');
            let (name, value) = split_unquoted(definition, '=');
            let mut quoting = Quoting::default();
            let name: String = name.trim_ascii().chars().filter(|&c| !quoting.is_syntax(c)).collect();
            match value {
                Some(value) => self.define(name, value.trim_ascii()),
                None => self.undefine(&name),
            }
        }
    }

    /// The outermost definitions by name, as a list that [`parse`](Self::parse) reads back.
    pub fn to_list(&self) -> String {
        let protects =
            |value: &str| split_unquoted(value, ',').1.is_some() || value.contains(' ') && !value.contains(['"', '\'']);
        let item = |(name, value): (&String, &String)| match protects(value) {
            true => format!("{name}=\"{value}\""),
            false => format!("{name}={value}"),
        };
        let mut items: Vec<_> = self.outermost.iter().map(item).collect();
        items.sort();
        items.join(",")
    }

    /// Applies a template's `substitute` line. In these values a macro's own name means what it did before any such
    /// line, because msi leaves that reference for the IOC to expand.
    pub(crate) fn substitute(&mut self, definitions: &str) {
        let mut layer = Self { outermost: std::mem::take(&mut self.substituted), ..Self::default() };
        layer.define_all(definitions);
        self.substituted = layer.outermost;
    }

    /// Begins a scope, whose definitions hide those outside it.
    pub fn push_scope(&mut self) {
        self.inner.push(Scope::new());
    }

    /// Ends the innermost scope that [`push_scope`](Self::push_scope) began.
    pub fn pop_scope(&mut self) {
        self.inner.pop();
    }

    /// Expands the references in one line. Its own quotes and backslashes stay.
    pub fn expand<'t>(&self, line: &'t str) -> Result<Cow<'t, str>, MacroError> {
        if !line.contains('$') {
            return Ok(Cow::Borrowed(line));
        }
        let mut expander = Expander::new(self, line.len());
        let (mut out, mut copied, mut quoting) = (String::new(), 0, Quoting::default());
        while let Some(start) = quoting.find_reference(line, copied) {
            out.push_str(&line[copied..start]);
            let (len, result) = expander.outermost(&line[start..], &mut out);
            copied = start + len;
            result.map_err(|cause| MacroError { cause, range: start..copied })?;
        }
        Ok(Cow::Owned(out + &line[copied..]))
    }

    /// A likely fix for `cause`.
    pub fn hint(&self, cause: &Cause) -> Option<String> {
        let Cause::Undefined(name) = cause else { return None };
        let mut names: Vec<&String> = self.scopes().flat_map(Scope::keys).collect();
        names.sort();
        suggest::did_you_mean(name, names)
            .or_else(|| Some(format!("define it, or give it a default with `$({name}=value)`")))
    }

    fn scopes(&self) -> impl Iterator<Item = &Scope> {
        self.inner.iter().rev().chain([&self.outermost])
    }

    fn get(&self, name: &str) -> Option<Cow<'_, str>> {
        match self.scopes().find_map(|scope| scope.get(name)) {
            Some(value) => Some(Cow::Borrowed(value)),
            None if self.uses_environment => environment::get(name).map(Cow::Owned),
            None => None,
        }
    }
}

impl fmt::Display for Cause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Undefined(name) => write!(f, "macro `{name}` is not defined"),
            Self::Recursive(name) => write!(f, "macro `{name}` is recursive: its value refers to itself"),
            Self::Unclosed => f.write_str("the macro reference has no closing bracket"),
            Self::TooDeep => write!(f, "macros are nested more than {MAX_DEPTH} deep"),
            Self::TooLarge => f.write_str("macros expand to more than 4 MiB plus 64 times the size of the text"),
        }
    }
}

impl fmt::Display for MacroError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.cause.fmt(f)
    }
}

impl std::error::Error for MacroError {}

fn split_unquoted(text: &str, separator: char) -> (&str, Option<&str>) {
    let mut quoting = Quoting::default();
    for (at, c) in text.char_indices() {
        if c == separator && quoting.is_plain() {
            return (&text[..at], Some(&text[at + 1..]));
        }
        quoting.is_syntax(c);
    }
    (text, None)
}
