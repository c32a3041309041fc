//! The structure of a protocol file. What its commands mean depends on a link's arguments, and is left to `compile`.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use rtioc_syntax::diagnostic::MAX_ERRORS;
use rtioc_syntax::{Diagnostic, Source, Span, suggest};

use crate::compile::{Compiler, Protocol};
use crate::lexer::{Error, Kind, Lexer, Token};
use crate::{Call, Routine};

const MAX_FILE_BYTES: usize = 4 << 20;
const MAX_VARIABLES: usize = 1000;
const MAX_COMMANDS: usize = 1000;
/// What a file may come to, with variables and protocols inserted. Each can double the one before.
const MAX_EXPANSION: usize = 4 << 20;

/// A file of protocols.
pub struct ProtocolFile {
    source: Source,
    /// Whether each character of a string stands for one byte.
    is_latin1: bool,
    protocols: BTreeMap<Arc<str>, Scope>,
}

/// A protocol, or the settings from which the next one starts.
#[derive(Clone, Default)]
pub(crate) struct Scope {
    pub variables: Arc<BTreeMap<Arc<str>, Arc<[Token]>>>,
    /// By [`Routine`].
    pub routines: [Arc<[Statement]>; Routine::ALL.len()],
}

#[derive(Clone)]
pub(crate) struct Statement {
    pub name: Arc<str>,
    pub span: Span,
    pub value: Arc<[Token]>,
}

impl ProtocolFile {
    /// Reads a file. As in StreamDevice, the strings of one that is not in Unicode keep their bytes.
    pub fn read(path: &Path) -> Result<Self, Diagnostic> {
        Self::parse(Source::read(path)?)
    }

    /// Reads text, up to its first error.
    pub fn parse(source: Source) -> Result<Self, Diagnostic> {
        if source.text().len() > MAX_FILE_BYTES {
            return Err(Diagnostic::error(format!("`{}` is larger than the limit of 4 MiB", source.name())));
        }
        let mut parser = Parser { lexer: Lexer::new(source.text()), protocols: BTreeMap::new(), expansion: 0 };
        match parser.block(&mut Scope::default(), Level::File, Span::default()) {
            Ok(_) => Ok(Self { protocols: parser.protocols, is_latin1: source.is_windows_1252(), source }),
            Err(Error(span, why)) => Err(Diagnostic::error(why).at(&source, span)),
        }
    }

    /// Compiles one protocol with its arguments.
    pub fn compile(&self, call: &Call) -> Result<Protocol, Diagnostic> {
        let name = call.name.to_ascii_lowercase();
        let Some(scope) = self.protocols.get(name.as_str()) else {
            return Err(Diagnostic::error(format!("`{}` has no protocol `{}`", self.source.name(), call.name))
                .hint(suggest::did_you_mean(&name, self.protocols.keys().map(|name| &**name))));
        };
        Compiler::new(scope, Some(call), self.is_latin1).protocol().map_err(|Error(span, why)| self.error_at(span, why))
    }

    /// The errors of all its protocols, as far as they show without arguments.
    pub fn check(&self) -> Vec<Diagnostic> {
        let compile = |scope| Compiler::new(scope, None, self.is_latin1).protocol().err();
        let errors: BTreeMap<_, _> = self.protocols.values().filter_map(compile).map(|e| (e.0, e.1)).collect();
        errors.into_iter().take(MAX_ERRORS).map(|(span, why)| self.error_at(span, why)).collect()
    }

    /// The text, for messages about its [slots](crate::Slot::span).
    pub fn source(&self) -> &Source {
        &self.source
    }

    fn error_at(&self, span: Span, why: String) -> Diagnostic {
        Diagnostic::error(why).at(&self.source, span)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Level {
    File,
    Protocol,
    Handler,
}

struct Parser<'a> {
    lexer: Lexer<'a>,
    protocols: BTreeMap<Arc<str>, Scope>,
    expansion: usize,
}

impl Parser<'_> {
    /// Reads to the end of the block whose name is at `opening`, and returns its commands.
    fn block(&mut self, scope: &mut Scope, level: Level, opening: Span) -> Result<Arc<[Statement]>, Error> {
        let mut commands = Vec::new();
        loop {
            match self.lexer.peek() {
                None if level == Level::File => return Ok(commands.into()),
                None => return Err(Error(opening, "this block has no closing `}`".to_owned())),
                _ if self.lexer.accept(';') => continue,
                _ if level != Level::File && self.lexer.accept('}') => return Ok(commands.into()),
                Some(c) if c == '@' || c.is_ascii_alphabetic() => {}
                Some(c) => return Err(Error(self.lexer.here(), format!("expected a name, not `{c}`"))),
            }
            let (name, span) = self.lexer.word();
            let refuse = |why: &str| Err(Error(span, why.to_owned()));
            match (self.lexer.accept('{'), name.starts_with('@'), level) {
                (true, _, Level::Handler) => return refuse("a handler cannot hold a block; is a `}` missing?"),
                (true, true, _) => {
                    let routine = handler(&name, span)?;
                    scope.routines[routine as usize] = self.block(scope, Level::Handler, span)?;
                }
                (true, false, Level::File) => self.protocol(name, span, scope.clone())?,
                (true, false, _) => return refuse("a protocol cannot be inside another; is a `}` missing?"),
                (false, true, _) => return refuse("a `{` must follow a handler's name"),
                _ if self.lexer.accept('=') => match level {
                    Level::Handler => return refuse("a handler cannot set variables"),
                    _ => self.assign(name, span, scope)?,
                },
                (.., Level::File) => return refuse("a `=` or a `{` must follow this name"),
                _ => self.command(name, span, &mut commands)?,
            }
        }
    }

    fn protocol(&mut self, name: Arc<str>, span: Span, mut scope: Scope) -> Result<(), Error> {
        if self.protocols.contains_key(&name) {
            return Err(Error(span, format!("there is a protocol `{name}` already")));
        }
        self.spend(scope.variables.len(), span)?;
        scope.routines[Routine::Main as usize] = self.block(&mut scope, Level::Protocol, span)?;
        self.protocols.insert(name, scope);
        Ok(())
    }

    /// Other variables are read now, so a variable never leads to itself. Arguments are not known yet.
    fn assign(&mut self, name: Arc<str>, span: Span, scope: &mut Scope) -> Result<(), Error> {
        let mut value = Vec::new();
        for token in self.lexer.value()? {
            match &token.kind {
                Kind::Variable { name, is_quoted } if argument_number(name).is_none() => {
                    let known = scope.variable(name, token.span)?;
                    self.spend(known.len(), token.span)?;
                    value.extend(known.iter().map(|each| if *is_quoted { each.spelled() } else { each.clone() }));
                }
                _ => value.push(token),
            }
        }
        Arc::make_mut(&mut scope.variables).insert(name, value.into());
        if scope.variables.len() > MAX_VARIABLES {
            return Err(Error(span, format!("there are more than {MAX_VARIABLES} variables")));
        }
        Ok(())
    }

    fn command(&mut self, name: Arc<str>, span: Span, commands: &mut Vec<Statement>) -> Result<(), Error> {
        let (value, before) = (self.lexer.value()?, commands.len());
        match self.protocols.get(&name).filter(|_| value.is_empty()) {
            Some(earlier) => commands.extend_from_slice(&earlier.routines[Routine::Main as usize]),
            None => commands.push(Statement { name, span, value: value.into() }),
        }
        if commands.len() > MAX_COMMANDS {
            return Err(Error(span, format!("a protocol can have at most {MAX_COMMANDS} commands")));
        }
        self.spend(commands.len() - before, span)
    }

    fn spend(&mut self, items: usize, span: Span) -> Result<(), Error> {
        self.expansion += items;
        if self.expansion > MAX_EXPANSION {
            return Err(Error(span, "with its variables and protocols inserted, the file is too large".to_owned()));
        }
        Ok(())
    }
}

impl Scope {
    pub fn variable(&self, name: &str, span: Span) -> Result<&[Token], Error> {
        let value = self.variables.get(name).map(|value| &**value);
        value.ok_or_else(|| Error(span, format!("the variable `{name}` is not set")))
    }
}

impl Token {
    /// What it comes to when its variable is named between quotes: its own spelling, quotes and all.
    pub fn spelled(&self) -> Self {
        let kind = match &self.kind {
            Kind::Word(text) | Kind::Text(text) => Kind::Text(Arc::clone(text)),
            Kind::Mark(mark) => Kind::Text(mark.to_string().into()),
            Kind::Variable { name, .. } => Kind::Variable { name: Arc::clone(name), is_quoted: true },
        };
        Self { kind, span: self.span }
    }
}

pub(crate) fn argument_number(name: &str) -> Option<usize> {
    name.parse().ok().filter(|_| name.len() == 1)
}

fn handler(name: &str, span: Span) -> Result<Routine, Error> {
    Routine::ALL.into_iter().find(|routine| routine.name() == name).ok_or_else(|| {
        let known: Vec<_> = Routine::ALL[1..].iter().map(|routine| routine.name()).collect();
        Error(span, format!("there is no handler `{name}`, only {}", known.join(", ")))
    })
}
