//! From a protocol's text and a link's arguments to commands.

use std::time::Duration;

use rtioc_syntax::Span;
use rtioc_syntax::number::{self, Radix};

use crate::file::{Scope, Statement, argument_number};
use crate::lexer::{Error, Kind, Lexer, Token};
use crate::message::{Message, Piece};
use crate::symbols::{self, Symbol};
use crate::{Call, Routine, Slot};

/// What one protocol's strings may come to, in bytes.
const MAX_EXPANSION: usize = 1 << 18;
/// The most that `MaxInput` can be.
const MAX_INPUT: u32 = 1 << 28;

/// A compiled protocol, with its handlers.
pub struct Protocol {
    /// One for each format that carries a value. Give each its [`Room`](crate::Room) before making the machine.
    pub slots: Vec<Slot>,
    pub(crate) settings: Settings,
    pub(crate) separator: Vec<Piece>,
    /// By [`Routine`].
    pub(crate) routines: Vec<Vec<Command>>,
}

/// The system variables.
#[derive(Clone, Debug)]
#[expect(missing_docs, reason = "each is the variable of its name")]
pub struct Settings {
    pub lock_timeout: Duration,
    pub write_timeout: Duration,
    pub reply_timeout: Duration,
    pub read_timeout: Duration,
    pub poll_period: Duration,
    /// `None` leaves it to the port.
    pub in_terminator: Option<Vec<u8>>,
    /// Likewise.
    pub out_terminator: Option<Vec<u8>>,
    /// Zero is no limit.
    pub max_input: usize,
    pub ignores_extra_input: bool,
}

pub(crate) enum Command {
    Out(Message),
    In(Message),
    Exec(Message),
    Wait(Duration),
    Event { mask: Option<u32>, timeout: Duration },
    Connect(Duration),
    Disconnect,
}

pub(crate) struct Compiler<'a> {
    scope: &'a Scope,
    /// `None` in a check of the file alone.
    call: Option<&'a Call>,
    is_latin1: bool,
    slots: Vec<Slot>,
    expansion: usize,
    /// Set when a check has made up an argument, which may then be to blame for an error.
    has_guessed: bool,
}

impl<'a> Compiler<'a> {
    pub fn new(scope: &'a Scope, call: Option<&'a Call>, is_latin1: bool) -> Self {
        Self { scope, call, is_latin1, slots: Vec::new(), expansion: 0, has_guessed: false }
    }

    pub fn protocol(mut self) -> Result<Protocol, Error> {
        let (settings, separator) = (self.settings()?, self.separator()?);
        let mut routines = Vec::new();
        for routine in Routine::ALL {
            let mut commands = Vec::new();
            for statement in &*self.scope.routines[routine as usize] {
                commands.extend(self.unless_guessed(|compiler| compiler.command(statement))?);
            }
            routines.push(commands);
        }
        Ok(Protocol { slots: self.slots, settings, separator, routines })
    }

    fn settings(&mut self) -> Result<Settings, Error> {
        let mut time =
            |name, default| Ok(self.setting(name, |_, tokens, span| milliseconds(tokens, span))?.unwrap_or(default));
        let reply_timeout = time("replytimeout", Duration::from_secs(1))?;
        Ok(Settings {
            lock_timeout: time("locktimeout", Duration::from_secs(5))?,
            write_timeout: time("writetimeout", Duration::from_millis(100))?,
            read_timeout: time("readtimeout", Duration::from_millis(100))?,
            poll_period: time("pollperiod", reply_timeout)?,
            reply_timeout,
            in_terminator: self.terminator("interminator")?,
            out_terminator: self.terminator("outterminator")?,
            max_input: self.setting("maxinput", |_, tokens, span| number(tokens, span, MAX_INPUT))?.unwrap_or(0)
                as usize,
            ignores_extra_input: self.setting("extrainput", |_, tokens, span| is_ignore(tokens, span))? == Some(true),
        })
    }

    fn terminator(&mut self, name: &str) -> Result<Option<Vec<u8>>, Error> {
        let name = if self.scope.variables.contains_key(name) { name } else { "terminator" };
        self.setting(name, |compiler, tokens, _| {
            Ok(symbols::read(tokens, compiler.is_latin1)?.iter().map(|each| each.0.byte()).collect())
        })
    }

    fn separator(&mut self) -> Result<Vec<Piece>, Error> {
        let symbols = self.setting("separator", |compiler, tokens, _| symbols::read(tokens, compiler.is_latin1))?;
        let piece = |(index, (symbol, _))| match (index, symbol) {
            (0, Symbol::Plain(b' ')) => Piece::Space,
            _ => Piece::literal(symbol),
        };
        Ok(symbols.into_iter().flatten().enumerate().map(piece).collect())
    }

    fn setting<T>(
        &mut self,
        name: &str,
        read: impl FnOnce(&Self, &[Token], Span) -> Result<T, Error>,
    ) -> Result<Option<T>, Error> {
        let Some(value) = self.scope.variables.get(name) else { return Ok(None) };
        let span = value.first().map_or(Span::new(1, 0, 0), |token| token.span);
        self.unless_guessed(|compiler| compiler.expand(value).and_then(|tokens| read(compiler, &tokens, span)))
    }

    fn command(&mut self, Statement { name, span, value }: &Statement) -> Result<Command, Error> {
        let tokens = self.expand(value)?;
        let mut message =
            |is_input| Message::compile(&symbols::read(&tokens, self.is_latin1)?, is_input, &mut self.slots);
        Ok(match &**name {
            "out" => Command::Out(message(false)?),
            "in" => Command::In(message(true)?),
            "exec" => Command::Exec(message(false)?),
            "wait" => Command::Wait(milliseconds(&tokens, *span)?),
            "connect" => Command::Connect(milliseconds(&tokens, *span)?),
            "event" => event(&tokens, *span)?,
            "disconnect" if tokens.is_empty() => Command::Disconnect,
            "disconnect" => return Err(Error(*span, "`disconnect` takes no argument".to_owned())),
            _ => return Err(Error(*span, format!("`{name}` is not a command, or an earlier protocol's name alone"))),
        })
    }

    fn unless_guessed<T>(&mut self, work: impl FnOnce(&mut Self) -> Result<T, Error>) -> Result<Option<T>, Error> {
        self.has_guessed = false;
        work(self).map(Some).or_else(|error| if self.has_guessed { Ok(None) } else { Err(error) })
    }

    /// Replaces variables and arguments. A variable's value names no other variable, so this nests once at most.
    fn expand(&mut self, tokens: &[Token]) -> Result<Vec<Token>, Error> {
        let mut plain = Vec::new();
        for token in tokens {
            let Kind::Variable { name, is_quoted } = &token.kind else {
                self.expansion += 1 + token.span.len as usize;
                if self.expansion > MAX_EXPANSION {
                    return Err(Error(token.span, "the protocol's strings come to more than 256 KiB".to_owned()));
                }
                plain.push(token.clone());
                continue;
            };
            let value = match argument_number(name) {
                Some(number) => self.argument(number, *is_quoted, token.span)?,
                None => self.expand(self.scope.variable(name, token.span)?)?,
            };
            plain.extend(value.into_iter().map(|each| if *is_quoted { each.spelled() } else { each }));
        }
        Ok(plain)
    }

    fn argument(&mut self, number: usize, is_quoted: bool, span: Span) -> Result<Vec<Token>, Error> {
        self.has_guessed = self.call.is_none();
        let text = match (self.call, number) {
            (None, _) => "1".to_owned(),
            (Some(call), 0) => call.name.to_ascii_lowercase(),
            (Some(call), _) => (call.arguments.get(number - 1).cloned())
                .ok_or_else(|| Error(span, format!("the link gives no argument {number}")))?,
        };
        self.expansion += 1 + text.len();
        if self.expansion > MAX_EXPANSION {
            return Err(Error(span, "the protocol's arguments come to more than 256 KiB".to_owned()));
        } else if is_quoted {
            return Ok(vec![Token { kind: Kind::Text(text.into()), span }]);
        }
        let mut lexer = Lexer::new(&text);
        let is_plain = |token: &Token| !matches!(token.kind, Kind::Variable { .. });
        match lexer.value() {
            Ok(tokens) if lexer.peek().is_none() && tokens.iter().all(is_plain) => {
                Ok(tokens.into_iter().map(|token| Token { span, ..token }).collect())
            }
            _ => Err(Error(span, format!("the argument `{text}` can only be used between quotes"))),
        }
    }
}

fn event(tokens: &[Token], span: Span) -> Result<Command, Error> {
    let closing = tokens.iter().position(|token| matches!(token.kind, Kind::Mark(')')));
    let (mask, rest) = match (tokens.first().map(|token| &token.kind), closing) {
        (Some(Kind::Mark('(')), Some(end)) => (Some(number(&tokens[1..end], span, u32::MAX)?), &tokens[end + 1..]),
        _ => (None, tokens),
    };
    Ok(Command::Event { mask, timeout: if rest.is_empty() { Duration::ZERO } else { milliseconds(rest, span)? } })
}

fn is_ignore(tokens: &[Token], span: Span) -> Result<bool, Error> {
    match spelling(tokens).as_str() {
        "ignore" => Ok(true),
        "error" => Ok(false),
        _ => Err(Error(span, "ExtraInput must be Error or Ignore".to_owned())),
    }
}

fn milliseconds(tokens: &[Token], span: Span) -> Result<Duration, Error> {
    number(tokens, span, u32::MAX).map(|count| Duration::from_millis(count.into()))
}

fn number(tokens: &[Token], span: Span, most: u32) -> Result<u32, Error> {
    let text = spelling(tokens);
    let value = number::parse_i64(text.as_bytes(), Radix::Auto).ok().and_then(|value| u32::try_from(value).ok());
    let span = tokens.first().map_or(span, |token| token.span);
    let refusal = || Error(span, format!("expected a whole number from 0 to {most}, not `{text}`"));
    value.filter(|&value| value <= most).ok_or_else(refusal)
}

fn spelling(tokens: &[Token]) -> String {
    let text =
        |token: &Token| if let Kind::Text(text) = token.spelled().kind { text.to_string() } else { String::new() };
    tokens.iter().map(text).collect::<String>().trim().to_owned()
}
