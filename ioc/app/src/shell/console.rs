//! Lines from standard input: edited and remembered on a terminal, plain from a pipe.

use std::io::{self, BufRead, IsTerminal, Read, Write};
use std::sync::{Mutex, PoisonError};

use nix::sys::termios::{self, SetArg, Termios};
use rtioc_syntax::{Source, environment};
use rustyline::DefaultEditor;
use rustyline::error::ReadlineError;

/// The longest line that a pipe or `iocctl` may send, in bytes.
pub const MAX_LINE: usize = 1 << 20;

/// Yields each line until the input ends, or Ctrl-C or Ctrl-D is pressed.
pub struct Console {
    editor: Option<DefaultEditor>,
}

impl Console {
    pub fn open() -> Self {
        let is_terminal = io::stdin().is_terminal() && io::stdout().is_terminal();
        *SETTINGS.lock().unwrap_or_else(PoisonError::into_inner) =
            is_terminal.then(|| termios::tcgetattr(io::stdin()).ok()).flatten();
        Self { editor: is_terminal.then(|| DefaultEditor::new().ok()).flatten() }
    }
}

impl Iterator for Console {
    type Item = String;

    fn next(&mut self) -> Option<String> {
        let Some(editor) = &mut self.editor else { return read_plain_line() };
        loop {
            match editor.readline(&environment::get("IOCSH_PS1").unwrap_or_else(|| "epics> ".to_owned())) {
                Ok(line) => {
                    let _ = editor.add_history_entry(&line);
                    return Some(line);
                }
                Err(ReadlineError::Io(cause)) if cause.kind() == io::ErrorKind::InvalidData => {
                    complain("that line is not UTF-8, and is skipped");
                }
                Err(_) => return None,
            }
        }
    }
}

/// Undoes the line editor's settings, for a process that ends while it waits for a key.
pub fn restore_terminal() {
    if let Some(settings) = SETTINGS.lock().unwrap_or_else(PoisonError::into_inner).take()
        && termios::tcgetattr(io::stdin()).is_ok_and(|present| present != settings)
    {
        const END_BRACKETED_PASTE: &[u8] = b"\x1b[?2004l\n";
        let _ = termios::tcsetattr(io::stdin(), SetArg::TCSANOW, &settings);
        let _ = nix::unistd::write(io::stdout(), END_BRACKETED_PASTE);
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
            return Some(Source::new("", line).text().trim_end_matches('\n').to_owned());
        }
        complain("that line is longer than 1 MiB, and is skipped");
        input.skip_until(b'\n').ok()?;
    }
}

fn complain(message: &str) {
    let _ = writeln!(io::stderr(), "error: {message}");
}
