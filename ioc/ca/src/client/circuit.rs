//! A client's connection to one server, and the echo that finds out when the server has hung.

use std::io::{self, ErrorKind, Read, Write};
use std::net::SocketAddrV4;
use std::sync::LazyLock;

use mio::event::Event;
use mio::net::TcpStream;
use mio::{Interest, Poll, Token};
use nix::unistd::{User, geteuid, gethostname};

use crate::codec::{MINOR_VERSION, Request, Version};
use crate::shared::net;

/// How long a server has to accept a call or to answer an echo.
const ANSWER_NS: u64 = 5_000_000_000;
const CONGESTED_BYTES: usize = 256 << 10;

/// This process's user and host, which servers' access rules go by.
static IDENTITY: LazyLock<(String, String)> = LazyLock::new(|| {
    let user = User::from_uid(geteuid()).ok().flatten().map(|user| user.name);
    (user.unwrap_or_default(), gethostname().unwrap_or_default().to_string_lossy().into_owned())
});

pub struct Circuit {
    pub server: SocketAddrV4,
    pub minor: u16,
    pub input: Vec<u8>,
    pub output: Vec<u8>,
    sent: usize,
    stream: TcpStream,
    is_readable: bool,
    is_writable: bool,
    silence_ns: u64,
    /// When to send an echo, or if one is unanswered, to give up.
    due: u64,
    awaits_answer: bool,
}

impl Circuit {
    /// Starts to connect, without waiting.
    pub fn connect(server: SocketAddrV4, poll: &Poll, token: Token, silence_ns: u64, now: u64) -> io::Result<Self> {
        let mut stream = TcpStream::connect(server.into())?;
        net::tune(&stream)?;
        poll.registry().register(&mut stream, token, Interest::READABLE | Interest::WRITABLE)?;
        let mut circuit = Self {
            server,
            minor: 0,
            input: Vec::new(),
            output: Vec::new(),
            sent: 0,
            stream,
            is_readable: false,
            is_writable: false,
            silence_ns,
            due: now + ANSWER_NS,
            awaits_answer: true,
        };
        circuit.send(Request::Version(Version { minor: MINOR_VERSION, priority: 0, sequence: 0 }));
        circuit.send(Request::ClientName(IDENTITY.0.as_bytes()));
        circuit.send(Request::HostName(IDENTITY.1.as_bytes()));
        circuit.send(Request::Echo);
        Ok(circuit)
    }

    pub fn send(&mut self, request: Request<'_>) {
        request.encode(&mut self.output);
    }

    pub fn is_congested(&self) -> bool {
        self.output.len() >= CONGESTED_BYTES
    }

    pub fn note(&mut self, event: &Event) {
        self.is_readable |= event.is_readable() || event.is_read_closed() || event.is_error();
        self.is_writable |= event.is_writable();
    }

    /// When it next has something to do.
    pub fn deadline(&self) -> u64 {
        if self.is_readable { 0 } else { self.due }
    }

    /// Writes what the socket takes.
    pub fn transmit(&mut self, now: u64) -> io::Result<()> {
        if now >= self.due && !self.awaits_answer {
            (self.due, self.awaits_answer) = (now + ANSWER_NS, true);
            self.send(Request::Echo);
        }
        while self.is_writable && self.sent < self.output.len() {
            match self.stream.write(&self.output[self.sent..]) {
                Ok(count) => self.sent += count,
                Err(cause) if cause.kind() == ErrorKind::WouldBlock => self.is_writable = false,
                Err(cause) if cause.kind() == ErrorKind::Interrupted => {}
                Err(cause) => return Err(cause),
            }
        }
        if self.sent == self.output.len() {
            self.sent = 0;
            self.output.clear();
            self.output.shrink_to(16 << 10);
        }
        Ok(())
    }

    /// Adds at most one `buffer` to the input, and says whether there was anything.
    pub fn receive(&mut self, buffer: &mut [u8], now: u64) -> io::Result<bool> {
        match self.is_readable.then(|| self.stream.read(buffer)) {
            Some(Ok(0)) => return Err(io::Error::other("the server closed the connection")),
            Some(Ok(count)) => {
                (self.due, self.awaits_answer) = (now + self.silence_ns, false);
                self.input.extend_from_slice(&buffer[..count]);
                return Ok(true);
            }
            Some(Err(cause)) if cause.kind() == ErrorKind::WouldBlock => self.is_readable = false,
            Some(Err(cause)) if cause.kind() != ErrorKind::Interrupted => return Err(cause),
            _ => {}
        }
        if self.awaits_answer && now >= self.due {
            Err(io::Error::other("the server does not answer"))
        } else {
            Ok(false)
        }
    }
}
