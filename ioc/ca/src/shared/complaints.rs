//! Warnings that a peer can cause, and so must not be able to flood the log with.

use std::fmt::Display;

use rtioc_db::Database;
use rtioc_db::log::Stream;

const WINDOW_NS: u64 = 10_000_000_000;
const LINES_PER_WINDOW: u32 = 10;

/// Logs at most ten lines in ten seconds, and says later how many it left out. Never waits for the console.
pub struct Complaints {
    db: &'static Database,
    window_end: u64,
    logged: u32,
    left_out: u64,
}

impl Complaints {
    pub fn new(db: &'static Database) -> Self {
        Self { db, window_end: 0, logged: 0, left_out: 0 }
    }

    pub fn warn(&mut self, message: impl Display) {
        let now = self.db.clock().monotonic_ns();
        if now >= self.window_end {
            (self.window_end, self.logged) = (now + WINDOW_NS, 0);
        }
        if self.logged == LINES_PER_WINDOW {
            self.left_out += 1;
            return;
        }
        self.logged += 1;
        let line = match std::mem::take(&mut self.left_out) {
            0 => format!("warning: {message}"),
            left_out => format!("warning: {message} ({left_out} earlier warnings were left out)"),
        };
        self.db.log().line(Stream::Errors, line.as_bytes());
    }
}
