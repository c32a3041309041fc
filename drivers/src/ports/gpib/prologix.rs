//! The Prologix adapters, on Ethernet or USB.
//!
//! An adapter neither frames a device's bytes nor says that a read has timed out. So each request ends with a *fence*:
//! the question for the adapter's version. All that comes before the answer belongs to that request, however late.

use std::fmt;
use std::io::Write;
use std::time::Duration;

use super::{Address, BusCommand, Gateway, Io, PIECE_BYTES, Reply, Request, milliseconds};
use crate::ports::wire::after;

/// What the adapter adds to a byte that came with EOI.
const EOI_MARK: u8 = 0xef;
const ESCAPE: u8 = 0x1b;
const LOCAL_LOCKOUT: u8 = 0x11;
const MAX_VERSION_BYTES: usize = 256;
const LONGEST_READ_MS: u32 = 3000;
/// For the adapter's own timeout to run out first.
const MARGIN: Duration = Duration::from_millis(10);

pub struct Prologix {
    version: Vec<u8>,
    awaited: Awaited,
    fence: Fence,
    deadline: u64,
    /// How long the adapter waits for each byte.
    silence: Duration,
    /// How much of the inbox has been seen.
    seen: usize,
    is_in_mid_message: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Awaited {
    Nothing,
    Version,
    Input { terminator: Option<u8> },
    Number,
    Receipt(Reply),
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Fence {
    Unsent,
    Sent,
    /// More input no longer puts off the deadline.
    Urgent,
}

impl Prologix {
    pub fn new() -> Self {
        Self {
            version: Vec::with_capacity(MAX_VERSION_BYTES),
            awaited: Awaited::Nothing,
            fence: Fence::Unsent,
            deadline: u64::MAX,
            silence: Duration::ZERO,
            seen: 0,
            is_in_mid_message: false,
        }
    }

    fn write(&mut self, bytes: &[u8], address: Address, io: &mut Io<'_>) -> Option<Reply> {
        if !self.is_in_mid_message {
            say(io, format_args!("addr {address}"));
        }
        let piece = &bytes[..bytes.len().min(PIECE_BYTES)];
        for &byte in piece {
            io.outbox.extend(matches!(byte, b'\r' | b'\n' | b'+' | ESCAPE).then_some(ESCAPE));
            io.outbox.push(byte);
        }
        self.is_in_mid_message = piece.len() < bytes.len();
        if self.is_in_mid_message {
            return Some(Reply::Written(piece.len()));
        }
        io.outbox.push(b'\n');
        self.awaited = Awaited::Receipt(Reply::Written(piece.len()));
        self.send_fence(io);
        None
    }

    /// The fence must wait, as it may cut the device short.
    fn listen(&mut self, awaited: Awaited, timeout: Duration, command: fmt::Arguments<'_>, io: &mut Io<'_>) {
        let limit = milliseconds(timeout).clamp(1, LONGEST_READ_MS);
        say(io, format_args!("read_tmo_ms {limit}"));
        say(io, command);
        (self.awaited, self.silence) = (awaited, Duration::from_millis(limit.into()) + MARGIN);
        self.deadline = after(io.now, self.silence);
    }

    fn send_fence(&mut self, io: &mut Io<'_>) {
        if self.fence == Fence::Unsent {
            say(io, format_args!("ver"));
            (self.fence, self.deadline) = (Fence::Sent, after(io.now, self.silence.saturating_add(io.patience)));
        }
    }

    /// Old firmware first complains of the commands that it lacks.
    fn learn_version(&mut self, io: &mut Io<'_>) -> Option<Reply> {
        while let Some(end) = io.inbox.iter().position(|&byte| byte == b'\n') {
            let line = io.inbox.drain(..=end);
            if end < MAX_VERSION_BYTES && line.as_slice().windows(4).any(|word| word.eq_ignore_ascii_case(b"GPIB")) {
                self.version.extend(line);
                return Some(Reply::Done);
            }
        }
        None
    }

    fn take_input(&mut self, terminator: Option<u8>, io: &mut Io<'_>) -> Option<Reply> {
        // The mark may be data. Only the fence can tell, so the piece that has it waits for that.
        if io.inbox.last().is_some_and(|&last| last == EOI_MARK || Some(last) == terminator) {
            self.send_fence(io);
        }
        let doubtful = if self.fence == Fence::Unsent { 0 } else { self.version.len() + 2 };
        let certain = io.inbox.len().saturating_sub(doubtful);
        if certain > 0 && (self.fence == Fence::Unsent || certain > PIECE_BYTES - 2) {
            io.input.extend(io.inbox.drain(..certain.min(PIECE_BYTES)));
            return Some(Reply::Piece);
        }
        let body = self.before_fence(io.inbox)?;
        let (bytes, is_end) = body.strip_suffix(&[EOI_MARK]).map_or((body, false), |bytes| (bytes, true));
        io.input.extend_from_slice(bytes);
        Some(if body.is_empty() { Reply::Again } else { Reply::Input { is_end } })
    }

    fn take_number(&mut self, io: &mut Io<'_>) -> Option<Reply> {
        if io.inbox.ends_with(b"\n") {
            self.send_fence(io);
        }
        let text = self.before_fence(io.inbox)?.trim_ascii();
        let number = str::from_utf8(text).ok().and_then(|text| text.parse().ok());
        let failure = if text.is_empty() { Reply::Timeout } else { Reply::Refused("the status is no number") };
        Some(number.map_or(failure, Reply::Status))
    }

    fn before_fence<'a>(&self, inbox: &'a [u8]) -> Option<&'a [u8]> {
        inbox.strip_suffix(self.version.as_slice()).filter(|_| self.fence != Fence::Unsent)
    }
}

impl Gateway for Prologix {
    fn greet(&mut self, io: &mut Io<'_>) -> Option<Reply> {
        self.version.clear();
        (self.awaited, self.fence, self.seen, self.is_in_mid_message) = (Awaited::Version, Fence::Unsent, 0, false);
        // The first keeps the rest from wearing out the adapter's EEPROM.
        for setting in ["savecfg 0", "mode 1", "auto 0", "ifc", "eos 3", "eoi 1", "eot_enable 1"] {
            say(io, format_args!("{setting}"));
        }
        say(io, format_args!("eot_char {EOI_MARK}"));
        self.wind_up(io);
        None
    }

    fn begin(&mut self, request: Request<'_>, address: Address, timeout: Duration, io: &mut Io<'_>) -> Option<Reply> {
        (self.fence, self.silence, self.seen) = (Fence::Unsent, timeout, 0);
        let word = match request {
            Request::Write(bytes) => return self.write(bytes, address, io),
            Request::Read(terminator) => {
                say(io, format_args!("addr {address}"));
                let awaited = Awaited::Input { terminator };
                match terminator {
                    Some(byte) => self.listen(awaited, timeout, format_args!("read {byte}"), io),
                    None => self.listen(awaited, timeout, format_args!("read eoi"), io),
                }
                return None;
            }
            Request::Command(BusCommand::SerialPoll) => {
                self.listen(Awaited::Number, timeout, format_args!("spoll {address}"), io);
                return None;
            }
            Request::SenseSrq => {
                say(io, format_args!("srq"));
                self.awaited = Awaited::Number;
                self.send_fence(io);
                return None;
            }
            Request::Command(BusCommand::Clear) => "clr",
            Request::Command(BusCommand::Trigger) => "trg",
            Request::Command(BusCommand::Local) => "loc",
            Request::Command(BusCommand::Universal(LOCAL_LOCKOUT)) => "llo",
            Request::Command(BusCommand::Universal(_)) => return Some(Reply::Refused("the adapter lacks the command")),
        };
        say(io, format_args!("addr {address}"));
        say(io, format_args!("{word}"));
        self.awaited = Awaited::Receipt(Reply::Done);
        self.send_fence(io);
        None
    }

    fn poll(&mut self, io: &mut Io<'_>) -> Result<Option<Reply>, &'static str> {
        if io.inbox.len() > self.seen && self.fence != Fence::Urgent && self.awaited != Awaited::Nothing {
            let patience = if self.fence == Fence::Sent { io.patience } else { Duration::ZERO };
            self.deadline = after(io.now, self.silence.saturating_add(patience));
        }
        let reply = match self.awaited {
            Awaited::Nothing if io.inbox.is_empty() => return Ok(None),
            Awaited::Nothing => return Err("the adapter speaks out of turn"),
            Awaited::Input { terminator } => self.take_input(terminator, io),
            _ if io.inbox.len() > PIECE_BYTES => return Err("the adapter's answer is too long"),
            Awaited::Version => self.learn_version(io),
            Awaited::Number => self.take_number(io),
            Awaited::Receipt(reply) => self.before_fence(io.inbox).map(|_| reply),
        };
        self.seen = io.inbox.len();
        match reply {
            None if io.now < self.deadline => {}
            None if self.fence == Fence::Unsent => self.send_fence(io),
            None => return Err("the adapter does not answer"),
            Some(Reply::Piece) => {}
            Some(_) => {
                io.inbox.clear();
                (self.awaited, self.deadline) = (Awaited::Nothing, u64::MAX);
            }
        }
        Ok(reply)
    }

    fn wind_up(&mut self, io: &mut Io<'_>) {
        self.send_fence(io);
        self.fence = Fence::Urgent;
    }

    fn deadline(&self) -> u64 {
        self.deadline
    }
}

/// As the adapter wants it, with the secondary address as it goes on the bus.
impl fmt::Display for Address {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}", self.primary)?;
        self.secondary.map_or(Ok(()), |secondary| write!(out, " {}", 96 + secondary))
    }
}

fn say(io: &mut Io<'_>, command: fmt::Arguments<'_>) {
    let _a_vec_takes_it = writeln!(io.outbox, "++{command}");
}
