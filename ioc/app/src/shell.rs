//! The IOC shell: Base's syntax over a table of [`Command`]s.

mod command;
pub(crate) mod completion;
pub(crate) mod console;
pub(crate) mod glob;
mod migration;

use std::fs::{File, OpenOptions};
use std::io::{self, LineWriter, Write};
use std::ops::{ControlFlow, Range};
use std::time::Duration;

pub use command::{Args, Command, Failure, Kind, Outcome, Parameter};
use rtioc_db::log::Stream;
use rtioc_syntax::macros::Macros;
use rtioc_syntax::shell::{self as syntax, Comment, Line, Redirection, Word};
use rtioc_syntax::{Diagnostic, Source, Span, suggest, typography};

use crate::Ioc;
use crate::console_log::{Messages, Results};

/// How deep scripts, `iocshRun` and `iocshCmd` may nest.
const MAX_DEPTH: usize = 32;

/// One conversation with an IOC. Any number can go on at once, each with its own output and macros.
pub struct Shell {
    /// The IOC that commands act on.
    pub ioc: &'static Ioc,
    /// Where a command prints. It may block, so write to it only while holding no lock.
    pub out: Box<dyn Write>,
    err: Box<dyn Write>,
    macros: Macros,
    /// What is being run, outermost first. Empty at a prompt.
    frames: Vec<Frame>,
    errors: usize,
    warnings: usize,
    /// Empty unless this is a check.
    pub(crate) migration: migration::Migration,
}

/// What a script does after a command fails.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum OnError {
    Continue,
    Break,
    Halt,
    Wait(Duration),
}

struct Frame {
    /// `None` until the script says `on error`.
    on_error: Option<OnError>,
    is_script: bool,
}

/// A line and where it came from, for messages.
#[derive(Clone, Copy)]
struct Origin<'a> {
    script: Option<(&'a str, u32)>,
    text: &'a str,
}

impl Shell {
    /// A shell that prints results to `out`, and errors and warnings to `err`.
    pub fn new(ioc: &'static Ioc, out: Box<dyn Write>, err: Box<dyn Write>) -> Self {
        let macros = Macros::default().with_environment();
        Self {
            ioc,
            out,
            err,
            macros,
            frames: Vec::new(),
            errors: 0,
            warnings: 0,
            migration: migration::Migration::default(),
        }
    }

    /// Runs one line as if it were typed. A failure has been printed by the time it is returned.
    pub fn run_line(&mut self, line: &str) -> Outcome {
        self.run(Origin { script: None, text: line })
    }

    /// Runs a script, with `macros` defined while it lasts.
    pub fn run_script(&mut self, path: &str, macros: &str) -> Outcome {
        self.run_source(&Source::read(path)?, macros)
    }

    /// Prints an error or a warning.
    pub fn report(&mut self, diagnostic: &Diagnostic) {
        self.errors += usize::from(diagnostic.is_error());
        self.warnings += usize::from(!diagnostic.is_error());
        // There is nowhere left to tell of a failure to print.
        let _ = self.out.flush();
        let _ = self.err.write_all(format!("{diagnostic}\n").as_bytes());
    }

    /// Prints all of `diagnostics`, and fails if any is an error.
    pub fn report_all(&mut self, diagnostics: &[Diagnostic]) -> Outcome {
        diagnostics.iter().for_each(|diagnostic| self.report(diagnostic));
        if diagnostics.iter().any(Diagnostic::is_error) { Err(Failure::Reported) } else { Ok(()) }
    }

    /// A shell on the process's own standard output and error.
    pub(crate) fn on_console(ioc: &'static Ioc) -> Self {
        // Whole lines, so that no message lands inside one.
        Self::new(ioc, Box::new(LineWriter::new(Results::default())), Box::new(Messages(Stream::Errors)))
    }

    /// A shell that prints to the log, and so never waits for the console.
    pub(crate) fn on_log(ioc: &'static Ioc) -> Self {
        Self::new(ioc, Box::new(LineWriter::new(Messages(Stream::Output))), Box::new(Messages(Stream::Errors)))
    }

    /// Runs a command that needs no parsing, as an option of the command line does.
    pub(crate) fn call(&mut self, words: &[&str]) -> Outcome {
        let words: Vec<_> = words.iter().map(|&text| Word { text: text.to_owned(), range: 0..0 }).collect();
        let origin = Origin { script: None, text: "" };
        let outcome = self.dispatch(&words, origin);
        self.printed(outcome, origin, 0..0)
    }

    /// Prints a failure that has not been printed yet.
    pub(crate) fn print_failure(&mut self, outcome: Outcome) -> Outcome {
        self.printed(outcome, Origin { script: None, text: "" }, 0..0)
    }

    /// Runs one line with `macros` defined while it lasts.
    pub(crate) fn run_with_macros(&mut self, line: &str, macros: &str) -> Outcome {
        self.nested(false, macros, |shell| match shell.run_line(line) {
            Err(Failure::Exit) => Ok(()),
            outcome => outcome,
        })
    }

    /// Returns whether there is a script for `action` to apply to.
    pub(crate) fn set_on_error(&mut self, action: OnError) -> bool {
        self.frames.last_mut().map(|frame| frame.on_error = Some(action)).is_some()
    }

    /// Whether the innermost script that has spoken of errors said `on error continue`.
    pub(crate) fn tolerates_errors(&self) -> bool {
        self.frames.iter().rev().find_map(|frame| frame.on_error) == Some(OnError::Continue)
    }

    /// Lets the environment's value of `name` show through, as Base does once a script sets it.
    pub(crate) fn forget_macro(&mut self, name: &str) {
        self.macros.undefine(name);
    }

    /// How many errors and how many warnings this shell has printed.
    pub(crate) fn reported(&self) -> (usize, usize) {
        (self.errors, self.warnings)
    }

    /// Runs the script of a `<` line. Whatever it would have loaded is missing if it cannot be read.
    fn include(&mut self, path: &str, origin: Origin<'_>) -> Outcome {
        let script = Source::read(path).inspect_err(|_| self.note_failed_load(origin))?;
        self.run_source(&script, "")
    }

    fn run_source(&mut self, script: &Source, macros: &str) -> Outcome {
        self.nested(true, macros, |shell| {
            let mut outcome = Ok(());
            let mut lines = (1..).zip(script.text().lines());
            while let Some((number, text)) = lines.next() {
                if let Err(failure) = shell.run(Origin { script: Some((script.name(), number)), text }) {
                    outcome = match shell.after(failure) {
                        ControlFlow::Continue(this) => outcome.and(this),
                        ControlFlow::Break(Ok(())) => return outcome,
                        ControlFlow::Break(failed) => {
                            for (number, text) in lines.filter(|(_, text)| syntax::comment(text).is_none()) {
                                shell.note_lost_access_line(
                                    text,
                                    Origin { script: Some((script.name(), number)), text },
                                );
                            }
                            return failed;
                        }
                    };
                }
            }
            outcome
        })
    }

    fn nested(&mut self, is_script: bool, macros: &str, body: impl FnOnce(&mut Self) -> Outcome) -> Outcome {
        if self.frames.len() == MAX_DEPTH {
            let message = format!("scripts are nested more than {MAX_DEPTH} deep");
            self.report(&Diagnostic::error(message).hint("does one of them run itself?".to_owned()));
            return Err(Failure::Fatal);
        }
        self.frames.push(Frame { on_error: None, is_script });
        self.macros.push_scope();
        self.macros.define_all(macros);
        let outcome = body(self);
        self.macros.pop_scope();
        self.frames.pop();
        outcome
    }

    /// Whether a script goes on after `failure`, and what that makes of the script's own outcome.
    fn after(&mut self, failure: Failure) -> ControlFlow<Outcome, Outcome> {
        let on_error = self.frames.last().and_then(|frame| frame.on_error).filter(|_| !self.ioc.is_offline());
        let mut say = |what: &str| _ = writeln!(self.err, "on error: {what}");
        match (failure, on_error) {
            (Failure::Exit, _) => ControlFlow::Break(Ok(())),
            (failure @ (Failure::Fatal | Failure::Halted), _) => ControlFlow::Break(Err(failure)),
            (_, None | Some(OnError::Continue)) => ControlFlow::Continue(Ok(())),
            (_, Some(OnError::Break)) => {
                say("this script stops here");
                ControlFlow::Break(Err(Failure::Reported))
            }
            (_, Some(OnError::Halt)) => {
                say("every script stops here");
                ControlFlow::Break(Err(Failure::Halted))
            }
            (_, Some(OnError::Wait(delay))) => {
                say(&format!("waiting {delay:?}"));
                std::thread::sleep(delay);
                ControlFlow::Continue(Err(Failure::Reported))
            }
        }
    }

    fn run(&mut self, raw: Origin<'_>) -> Outcome {
        if syntax::comment(raw.text).is_some() {
            self.echo(raw);
            return Ok(());
        }
        let text = match self.macros.expand(raw.text) {
            Ok(text) => text,
            Err(error) => {
                let diagnostic = Diagnostic::error(error.to_string()).hint(self.macros.hint(&error.cause));
                return self.unreadable(diagnostic, raw, error.range);
            }
        };
        let origin = Origin { text: &text, ..raw };
        self.echo(origin);
        let line = match syntax::split(&text) {
            Ok(line) => line,
            Err(error) => return self.unreadable(Diagnostic::error(error.cause), origin, error.offset..error.offset),
        };
        self.point_at_typography(&line, origin);
        let outcome = self.redirected(&line, origin);
        let first = line.words.first().or(line.redirections.first().map(|(_, file)| file));
        if let (Err(_), Some(command)) = (&outcome, line.words.first()) {
            self.note_lost_access_line(&command.text, origin);
            // A script that was read has noted its own failures, and printed them.
            let is_unread_script = command.text == LOADS_SCRIPT && matches!(outcome, Err(Failure::Error(_)));
            if command.text.starts_with(LOADS) || is_unread_script {
                self.note_failed_load(origin);
            }
        }
        self.printed(outcome, origin, first.map_or(0..0, |word| word.range.clone()))
    }

    /// A typographic quote quotes nothing, and a special space parts nothing.
    fn point_at_typography(&mut self, line: &Line, origin: Origin<'_>) {
        let words = line.words.iter().chain(line.redirections.iter().map(|(_, file)| file));
        let before_comment = &origin.text[..words.map(|word| word.range.end).max().unwrap_or(0)];
        let found = syntax::unquoted(before_comment).find_map(|(offset, bare)| {
            let (place, warning) = typography::find(bare, "this word")?;
            Some(origin.locate(warning, offset + place.start..offset + place.end))
        });
        if let Some(warning) = found {
            self.report(&warning);
        }
    }

    fn unreadable(&mut self, diagnostic: Diagnostic, origin: Origin<'_>, range: Range<usize>) -> Outcome {
        self.note_lost_access_line(origin.text, origin);
        if origin.text.contains(LOADS)
            || origin.text.contains(LOADS_SCRIPT)
            || origin.text.trim_start().starts_with('<')
        {
            self.note_failed_load(origin);
        }
        self.printed(Err(diagnostic.into()), origin, range)
    }

    /// Someone at a prompt sees the error and can try again; a script would start with records missing.
    fn note_failed_load(&self, origin: Origin<'_>) {
        if self.frames.iter().any(|frame| frame.is_script) && !self.tolerates_errors() {
            self.ioc.note_failed_load(origin.place());
        }
    }

    /// Neither a prompt nor `on error continue` excuses this, since the IOC would be open to every client.
    fn note_lost_access_line(&self, text: &str, origin: Origin<'_>) {
        self.ioc.access_settings().note_failure(text, &origin.place());
    }

    fn echo(&mut self, Origin { script, text }: Origin<'_>) {
        let is_silent = text.is_empty() || syntax::comment(text) == Some(Comment::Silent);
        if script.is_some() && !is_silent && !self.ioc.is_offline() {
            // A console that has gone must not keep the IOC from starting.
            let _ = writeln!(self.out, "{text}").and_then(|()| self.out.flush());
        }
    }

    fn printed(&mut self, outcome: Outcome, origin: Origin<'_>, range: Range<usize>) -> Outcome {
        let _ = self.out.flush();
        let Err(Failure::Error(diagnostic)) = outcome else { return outcome };
        self.report(&origin.locate(diagnostic, range));
        Err(Failure::Reported)
    }

    fn redirected(&mut self, line: &Line, origin: Origin<'_>) -> Outcome {
        let (mut script, mut out, mut err) = (None, None, None);
        for (redirection, file) in &line.redirections {
            match *redirection {
                Redirection::Input if line.words.is_empty() => script = Some(file.text.as_str()),
                Redirection::Input => return Err("no command reads input: `<` stands alone, before a script".into()),
                Redirection::Output { descriptor: 1 | 2, .. } if self.ioc.is_offline() => {}
                Redirection::Output { descriptor: 1, append } => out = Some(create(&file.text, append)?),
                Redirection::Output { descriptor: 2, append } => err = Some(create(&file.text, append)?),
                Redirection::Output { descriptor, .. } => {
                    return Err(format!("only streams 1 and 2 can be redirected, not {descriptor}").into());
                }
            }
        }
        let out = out.map(|file| std::mem::replace(&mut self.out, file));
        let err = err.map(|file| std::mem::replace(&mut self.err, file));
        let mut outcome = match script {
            Some(script) => self.include(script, origin),
            None => self.dispatch(&line.words, origin),
        };
        if let Some(err) = err {
            outcome = self.printed(outcome, origin, 0..0);
            self.err = err;
        }
        if let Some(out) = out {
            outcome = outcome.and(self.out.flush().map_err(Failure::from));
            self.out = out;
        }
        outcome
    }

    fn dispatch(&mut self, words: &[Word], origin: Origin<'_>) -> Outcome {
        let Some((name, words)) = words.split_first() else { return Ok(()) };
        let command = self.ioc.command(&name.text);
        if self.ioc.is_offline() {
            self.migration.note_call(command, &name.text, words, origin.script);
        }
        let Some(command) = command else {
            let hint = suggest::did_you_mean(&name.text, self.ioc.commands().map(|command| command.name))
                .unwrap_or_else(|| "`help` lists the commands".to_owned());
            return Err(Diagnostic::error(format!("there is no command `{}`", name.text)).hint(hint).into());
        };
        let args = command.parse(words).map_err(|(cause, word)| {
            let diagnostic = Diagnostic::error(cause).hint(format!("usage: {}", command.usage()));
            origin.locate(diagnostic, word.unwrap_or(name).range.clone())
        })?;
        if let Some(surplus) = command.surplus(words) {
            let warning = Diagnostic::warning(format!("`{}` ignores `{}` and what follows", name.text, surplus.text))
                .hint("commas and spaces part arguments, unless they are in quotes".to_owned());
            self.report(&origin.locate(warning, surplus.range.clone()));
        }
        if self.ioc.is_offline() && !command.runs_offline { Ok(()) } else { (command.run)(self, &args) }
    }
}

/// How the name of every command that loads a database begins, and most slips of one.
const LOADS: &str = "dbLoad";
const LOADS_SCRIPT: &str = "iocshLoad";

impl Origin<'_> {
    fn place(self) -> String {
        self.script.map_or(self.text.to_owned(), |(file, line)| format!("{file}:{line}"))
    }

    fn locate(self, diagnostic: Diagnostic, range: Range<usize>) -> Diagnostic {
        match self.script {
            Some((file, line)) if diagnostic.position().is_none() => {
                diagnostic.at_line(file, Some(self.text), Span::new(line, range.start, range.len()))
            }
            _ => diagnostic,
        }
    }
}

fn create(path: &str, append: bool) -> Result<Box<dyn Write>, String> {
    use std::os::unix::fs::FileTypeExt;
    let opened: io::Result<File> = if std::fs::metadata(path).is_ok_and(|file| file.file_type().is_fifo()) {
        Err(io::Error::other("it is a pipe, which could block the shell for ever"))
    } else {
        OpenOptions::new().write(true).create(true).append(append).truncate(!append).open(path)
    };
    Ok(Box::new(LineWriter::new(opened.map_err(|cause| format!("cannot write `{path}`: {cause}"))?)))
}
