//! The IOC's own messages, which go to its standard error and to `iocctl logs`.

use std::io::{self, Write};

use rtioc_db::log::{self, Stream};

/// Prints one line. Not for real-time threads.
pub fn say(line: &str) {
    log::print(Stream::Errors, format!("{line}\n").as_bytes());
}

/// The same, for a shell.
pub struct Errors;

impl Write for Errors {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        log::print(Stream::Errors, bytes);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
