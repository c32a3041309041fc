//! A command's one declaration, from which come its checks, its usage line and its help.

use std::io;

use rtioc_syntax::Diagnostic;
use rtioc_syntax::number::{self, Radix};
use rtioc_syntax::shell::Word;

use super::Shell;

/// A shell command.
#[derive(Clone, Copy, Debug)]
pub struct Command {
    /// What the user types.
    pub name: &'static str,
    /// One sentence on what it does.
    pub help: &'static str,
    /// Its arguments, in order.
    pub parameters: &'static [Parameter],
    /// Whether `iocctl check` runs it, rather than only checking its arguments.
    pub runs_offline: bool,
    /// The work, which begins once the arguments are known to fit.
    pub run: fn(&mut Shell, &Args<'_>) -> Outcome,
}

/// One argument of a [`Command`].
#[derive(Clone, Copy, Debug)]
pub struct Parameter {
    name: &'static str,
    kind: Kind,
    is_required: bool,
    help: &'static str,
}

/// The type of an argument.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// Any word.
    Text,
    /// A whole number, written as in C.
    Integer,
    /// A finite number.
    Real,
    /// All the words that are left.
    Words,
}

/// The arguments of one call, counted from 0. One that was left out is empty or zero, as in Base.
#[derive(Clone, Copy, Debug)]
pub struct Args<'a>(&'a [Word]);

/// How a command or a script ended.
pub type Outcome = Result<(), Failure>;

/// Why a command or a script did not simply succeed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Failure {
    /// An error for the shell to print, with the script's file and line.
    Error(Diagnostic),
    /// An error that has been printed.
    Reported,
    /// An error that has been printed, and that ends every script whatever `on error` says.
    Fatal,
    /// `on error halt` has ended every script.
    Halted,
    /// No error: `exit` ends the innermost script, or the conversation.
    Exit,
}

impl Command {
    /// A command that `iocctl check` does not run.
    pub const fn new(
        name: &'static str,
        help: &'static str,
        parameters: &'static [Parameter],
        run: fn(&mut Shell, &Args<'_>) -> Outcome,
    ) -> Self {
        Self { name, help, parameters, runs_offline: false, run }
    }

    /// Lets `iocctl check` run it: it touches no device, network or file but to read.
    #[must_use]
    pub const fn offline(self) -> Self {
        Self { runs_offline: true, ..self }
    }

    /// Whether it is there only so that Base's scripts run. Its help says so first, and then why.
    pub(crate) fn is_needless(&self) -> bool {
        self.help.starts_with("Is accepted")
    }

    /// Whether it is there only to say why it fails.
    pub(crate) fn is_refused(&self) -> bool {
        self.help.starts_with("Is not supported")
    }

    pub(crate) fn usage(&self) -> String {
        let shown = |parameter: &Parameter| {
            let name = parameter.name.to_uppercase() + if parameter.kind == Kind::Words { "..." } else { "" };
            if parameter.is_required { format!(" {name}") } else { format!(" [{name}]") }
        };
        self.name.to_owned() + &self.parameters.iter().map(shown).collect::<String>()
    }

    pub(crate) fn manual(&self) -> String {
        let row = |Parameter { name, kind, help, .. }: &Parameter| {
            format!("    {:<10} {:<8} {help}\n", name.to_uppercase(), format!("{kind:?}").to_lowercase())
        };
        format!("{}\n  {}\n{}", self.usage(), self.help, self.parameters.iter().map(row).collect::<String>())
    }

    /// The error is the cause, and the word at fault if there is one.
    pub(super) fn parse<'a>(&self, words: &'a [Word]) -> Result<Args<'a>, (String, Option<&'a Word>)> {
        for (index, parameter) in self.parameters.iter().enumerate() {
            let name = parameter.name.to_uppercase();
            let wanted = match (words.get(index), parameter.kind) {
                (None, _) if parameter.is_required => {
                    return Err((format!("`{}` needs {name}: {}", self.name, parameter.help), None));
                }
                (Some(word), Kind::Integer) if integer(&word.text).is_none() => "a whole number",
                (Some(word), Kind::Real) if real(&word.text).is_none() => "a number",
                _ => continue,
            };
            return Err((format!("{name} must be {wanted}, not `{}`", words[index].text), Some(&words[index])));
        }
        Ok(Args(words))
    }

    /// The first word that no parameter takes, unless it begins a comment.
    pub(super) fn surplus<'a>(&self, words: &'a [Word]) -> Option<&'a Word> {
        let takes_all = self.parameters.last().is_some_and(|last| last.kind == Kind::Words);
        words.get(self.parameters.len()).filter(|word| !takes_all && !word.text.starts_with('#'))
    }
}

impl Parameter {
    /// An argument that must be given.
    pub const fn required(name: &'static str, kind: Kind, help: &'static str) -> Self {
        Self { name, kind, is_required: true, help }
    }

    /// An argument that may be left out.
    pub const fn optional(name: &'static str, kind: Kind, help: &'static str) -> Self {
        Self { name, kind, is_required: false, help }
    }
}

impl<'a> Args<'a> {
    /// An argument as it was written.
    pub fn text(&self, index: usize) -> &'a str {
        self.0.get(index).map_or("", |word| &word.text)
    }

    /// An argument, unless it was left out or is empty.
    pub fn given(&self, index: usize) -> Option<&'a str> {
        Some(self.text(index)).filter(|text| !text.is_empty())
    }

    /// A [`Kind::Integer`] argument, if it fits in `T`.
    pub fn integer<T: TryFrom<i64>>(&self, index: usize) -> Result<T, Failure> {
        let text = self.text(index);
        integer(text).and_then(|value| value.try_into().ok()).ok_or_else(|| format!("`{text}` is out of range").into())
    }

    /// A [`Kind::Real`] argument.
    pub fn real(&self, index: usize) -> f64 {
        real(self.text(index)).unwrap_or_default()
    }

    /// The arguments from `index` on.
    pub fn words(&self, index: usize) -> Vec<&'a str> {
        self.0.iter().skip(index).map(|word| word.text.as_str()).collect()
    }
}

impl From<Diagnostic> for Failure {
    fn from(diagnostic: Diagnostic) -> Self {
        Self::Error(diagnostic)
    }
}

impl From<String> for Failure {
    fn from(message: String) -> Self {
        Diagnostic::error(message).into()
    }
}

impl From<&str> for Failure {
    fn from(message: &str) -> Self {
        Diagnostic::error(message).into()
    }
}

impl From<io::Error> for Failure {
    fn from(cause: io::Error) -> Self {
        cause.to_string().into()
    }
}

fn integer(text: &str) -> Option<i64> {
    if text.is_empty() { Some(0) } else { number::parse_i64(text.as_bytes(), Radix::Auto).ok() }
}

fn real(text: &str) -> Option<f64> {
    if text.is_empty() { Some(0.0) } else { number::parse_f64(text.as_bytes()).ok().filter(|value| value.is_finite()) }
}
