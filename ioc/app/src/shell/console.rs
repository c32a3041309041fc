//! Lines from standard input: edited and remembered on a terminal, plain from a pipe.

use std::collections::VecDeque;
use std::io::{self, BufRead, IsTerminal, Read, Write};
use std::path::PathBuf;
use std::sync::Mutex;

use nix::sys::termios::{self, SetArg, Termios};
use rtioc_db::log::{Stream, console};
use rtioc_rt::poison::lock;
use rtioc_syntax::{Source, environment};
use rustyline::completion::Completer;
use rustyline::error::ReadlineError;
use rustyline::history::FileHistory;
use rustyline::{CompletionType, Config, Context, Editor};

use super::completion::word_start;

/// The longest line that a pipe or `iocctl` may send, in bytes.
pub const MAX_LINE: usize = 1 << 20;
const HISTORY_LINES: usize = 1000;

/// Yields each line until the input ends or Ctrl-D is pressed. Ctrl-C only drops the line.
pub struct Console {
    editor: Option<Editor<Helper, FileHistory>>,
    prompt: Option<String>,
    history_file: Option<PathBuf>,
    /// Lines that came together: pasted, or parted by a lone CR.
    pending: VecDeque<String>,
}

impl Console {
    /// `complete` gives the ways to finish the last word of a line.
    pub fn open(complete: impl Fn(&str) -> Vec<String> + 'static) -> Self {
        let is_terminal = io::stdin().is_terminal() && io::stdout().is_terminal();
        remember_terminal();
        let config = Config::builder().completion_type(CompletionType::List).max_history_size(HISTORY_LINES);
        let mut editor = config.and_then(|config| Editor::with_config(config.build())).ok().filter(|_| is_terminal);
        if let Some(editor) = &mut editor {
            editor.set_helper(Some(Helper(Box::new(complete))));
        }
        Self { editor, prompt: None, history_file: None, pending: VecDeque::new() }
    }

    /// Gives it a prompt of its own, and a history that outlasts it.
    pub fn for_operator(mut self, prompt: String, history_file: Option<PathBuf>) -> Self {
        if let (Some(editor), Some(file)) = (&mut self.editor, &history_file) {
            let _none_at_first = editor.load_history(file);
        }
        Self { prompt: Some(prompt), history_file, ..self }
    }

    pub fn is_interactive(&self) -> bool {
        self.editor.is_some()
    }

    fn read(&mut self) -> Option<String> {
        let Some(editor) = &mut self.editor else { return read_plain_line() };
        let prompt =
            self.prompt.clone().or_else(|| environment::get("IOCSH_PS1")).unwrap_or_else(|| "epics> ".to_owned());
        loop {
            console::flush(); // The last command's errors come before the prompt.
            match editor.readline(&prompt) {
                Ok(line) => {
                    let _ = editor.add_history_entry(&line);
                    // Appending lets several operators share one file.
                    let _ = self.history_file.as_ref().map(|file| editor.append_history(file));
                    return Some(line);
                }
                Err(ReadlineError::Interrupted) => _ = writeln!(io::stderr(), "Ctrl-D or `exit` leaves."),
                Err(ReadlineError::Io(cause)) if cause.kind() == io::ErrorKind::InvalidData => {
                    complain("that line is not UTF-8, and is skipped");
                }
                Err(_) => return None,
            }
        }
    }
}

impl Iterator for Console {
    type Item = String;

    fn next(&mut self) -> Option<String> {
        while self.pending.is_empty() {
            self.pending = self.read()?.lines().map(str::to_owned).collect();
        }
        self.pending.pop_front()
    }
}

type Complete = dyn Fn(&str) -> Vec<String>;

struct Helper(Box<Complete>);

impl Completer for Helper {
    type Candidate = String;

    fn complete(&self, line: &str, cursor: usize, _: &Context<'_>) -> rustyline::Result<(usize, Vec<String>)> {
        Ok((word_start(&line[..cursor]), self.0(&line[..cursor])))
    }
}

impl rustyline::hint::Hinter for Helper {
    type Hint = String;
}

impl rustyline::highlight::Highlighter for Helper {}
impl rustyline::validate::Validator for Helper {}
impl rustyline::Helper for Helper {}

/// Notes the terminal's settings, if standard input and output are one, for [`restore_terminal`].
pub fn remember_terminal() -> Option<Termios> {
    let settings = io::stdout().is_terminal().then(|| termios::tcgetattr(io::stdin()).ok()).flatten();
    lock(&SETTINGS).clone_from(&settings);
    settings
}

/// Undoes the line editor's settings, for a process that ends while it waits for a key.
pub fn restore_terminal() {
    if let Some(settings) = lock(&SETTINGS).take()
        && termios::tcgetattr(io::stdin()).is_ok_and(|present| present != settings)
    {
        const END_BRACKETED_PASTE: &str = "\x1b[?2004l\n";
        let _ = termios::tcsetattr(io::stdin(), SetArg::TCSANOW, &settings);
        console::send(Stream::Output, END_BRACKETED_PASTE.to_owned());
    }
}

static SETTINGS: Mutex<Option<Termios>> = Mutex::new(None);

fn read_plain_line() -> Option<String> {
    let mut input = io::stdin().lock();
    loop {
        let mut line = Vec::new();
        if input.by_ref().take(MAX_LINE as u64 + 1).read_until(b'\n', &mut line).ok()? == 0 {
            return None;
        } else if line.len() <= MAX_LINE || line.ends_with(b"\n") {
            return Some(Source::new("", line).text().to_owned());
        }
        complain("that line is longer than 1 MiB, and is skipped");
        input.skip_until(b'\n').ok()?;
    }
}

fn complain(message: &str) {
    console::send(Stream::Errors, format!("error: {message}\n"));
}
