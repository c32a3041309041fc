//! What the process has printed lately, for those who cannot see its console.

use std::collections::VecDeque;
use std::sync::Mutex;
use std::time::SystemTime;

use rtioc_rt::poison::lock;
use rtioc_syntax::escape;

use super::{Stream, console};

const MAX_LINES: usize = 2000;
const MAX_LINE_BYTES: usize = 1024;

/// One line.
#[derive(Clone, Debug)]
pub struct Entry {
    /// How many lines came before it.
    pub number: u64,
    /// When it was printed.
    pub time: SystemTime,
    /// Its first kibibyte.
    pub text: String,
}

/// Prints any part of a line, and remembers it. Control characters other than newline and tab are escaped.
///
/// In an IOC it never waits for the console. Not for real-time threads.
pub fn print(stream: Stream, bytes: &[u8]) {
    let text = escape::printable(bytes, &['\n', '\t']);
    lock(&HISTORY).add(stream, text.as_bytes());
    console::send(stream, text);
}

/// The lines that are still remembered, from the one of this number on.
pub fn recent(first: u64) -> Vec<Entry> {
    let history = lock(&HISTORY);
    history.lines.iter().filter(|entry| entry.number >= first).cloned().collect()
}

static HISTORY: Mutex<History> = Mutex::new(History { lines: VecDeque::new(), unfinished: [Vec::new(), Vec::new()] });

struct History {
    lines: VecDeque<Entry>,
    /// By stream.
    unfinished: [Vec<u8>; 2],
}

impl History {
    fn add(&mut self, stream: Stream, bytes: &[u8]) {
        let line = &mut self.unfinished[stream as usize];
        for part in bytes.split_inclusive(|&byte| byte == b'\n') {
            line.extend(part.iter().filter(|&&byte| byte != b'\n').take(MAX_LINE_BYTES - line.len()));
            if part.ends_with(b"\n") {
                let number = self.lines.back().map_or(0, |last| last.number + 1);
                self.lines.drain(..self.lines.len().saturating_sub(MAX_LINES - 1));
                self.lines.push_back(Entry {
                    number,
                    time: SystemTime::now(),
                    text: String::from_utf8_lossy(line).into_owned(),
                });
                line.clear();
            }
        }
    }
}
