//! The IOC's own messages, which go to its standard error and to `iocctl logs`; and the output of its own shells.

use std::io::{self, Write};
use std::time::Duration;

use rtioc_db::log::{self, Stream, console};

/// Prints one line. Never waits for the console. Not for real-time threads.
pub fn say(line: &str) {
    log::print(Stream::Errors, format!("{line}\n").as_bytes());
}

/// The same, for a shell.
pub struct Messages(pub Stream);

impl Write for Messages {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        log::print(self.0, bytes);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Standard output, for the shell on the console. It waits for the reader, so that a pager loses none of a listing.
#[derive(Default)]
pub struct Results {
    /// It has written since the last flush.
    has_begun: bool,
}

impl Write for Results {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        // Earlier messages go first. Waiting at every line would let a flood of them starve the shell.
        if !std::mem::replace(&mut self.has_begun, true) {
            console::wait(Duration::MAX);
        }
        io::stdout().write_all(bytes).map(|()| bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        if std::mem::take(&mut self.has_begun) { io::stdout().flush() } else { Ok(()) }
    }
}
