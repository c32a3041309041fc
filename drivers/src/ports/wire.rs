//! One port's connection and the bytes on it. Apart from `new`, nothing here allocates, frees or blocks.

use std::net::SocketAddr;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use nix::errno::Errno;
use nix::sys::socket::{getsockopt, sockopt};
use rustix::termios::{QueueSelector, tcflush};

use super::endpoint::Protocol;
use super::port::count;
use super::ring::{Completion, Direction, Ring};
use super::telnet::{self, Telnet};
use super::trace::{Note, TraceMask};
use super::{Failure, Port};

pub const DATAGRAM_BYTES: usize = 1 << 16;
pub const PIECE_BYTES: usize = 4096;
/// Room for a piece whose every byte is escaped, and for the commands around it.
pub const OUTBOX_BYTES: usize = 3 * PIECE_BYTES;
/// A gateway that takes nothing for this long is lost.
const OUTBOX_TIMEOUT: Duration = Duration::from_secs(10);

/// How long an attempt to connect may take, looking up the name included.
const PATIENCE: Duration = Duration::from_secs(3);
/// The pause after a fault doubles from the first to the last. A connection that outlasts the last starts it anew.
const FIRST_PAUSE: Duration = Duration::from_millis(50);
const LAST_PAUSE: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Medium {
    Tty,
    Stream,
    /// A stream that connects for each exchange, and whose end is that of the reply.
    Http,
    Datagram,
}

pub struct Wire {
    medium: Medium,
    state: State,
    connection: Option<Opened>,
    /// Each is away while the ring has it.
    inbound: Option<Box<[u8]>>,
    outbound: Option<Box<[u8]>>,
    /// What a protocol has made to be sent. A plain port has no use for it, and no room.
    pub outbox: Vec<u8>,
    /// How many of a client's bytes the outbox holds, and that client's timeout.
    carried: Option<(usize, Duration)>,
    pub telnet: Option<Telnet>,
    /// The trace that shows the bytes on the wire.
    traced_as: u32,
    /// Whether an operator has asked for a connection, or for none.
    pub wish: Option<bool>,
    /// Whether the last that is known of the device is a fault. Operations then fail at once.
    is_down: bool,
    pause: Duration,
    /// When the present state began.
    since: u64,
    /// What the clients were last told, and whether a loss has come since.
    announced: Option<bool>,
    has_unannounced_loss: bool,
    has_exchange_ended: bool,
    must_reopen: bool,
    /// For the keeper.
    pub chores: Chores,
}

/// A file that the keeper has opened.
pub struct Opened {
    pub file: Arc<OwnedFd>,
    /// Where datagrams go.
    pub peer: Option<SocketAddr>,
}

/// What the port thread and the keeper pass each other.
#[derive(Default)]
pub struct Chores {
    pub must_open: bool,
    pub must_close: Option<Opened>,
    pub fault: Option<Fault>,
    pub has_connected: bool,
    /// The outcome of `must_open`; the keeper has told the operator of a failure.
    pub opened: Option<Option<Opened>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    System(Errno),
    HungUp,
    Silent,
    Protocol(&'static str),
}

/// Whether an operation can begin.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Readiness {
    Open,
    Soon,
    Down,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    /// Until the pause is over, or the connection is needed.
    Closed,
    /// The keeper is at work.
    Opening,
    /// A socket waits for its peer.
    Connecting,
    Open,
    /// The ring has yet to give up the file.
    Closing {
        is_cancelled: bool,
    },
}

impl Wire {
    pub fn new(medium: Medium, protocol: &Protocol) -> Self {
        let is_plain = *protocol == Protocol::Plain;
        let buffer = || Some(vec![0; piece_bytes(medium)].into());
        Self {
            medium,
            state: State::Closed,
            connection: None,
            inbound: buffer(),
            outbound: buffer(),
            outbox: Vec::with_capacity(if is_plain { 0 } else { OUTBOX_BYTES }),
            carried: None,
            telnet: matches!(protocol, Protocol::Com(_)).then(Telnet::default),
            traced_as: TraceMask::DRIVER | if protocol.is_gpib() { 0 } else { TraceMask::MESSAGES },
            wish: None,
            is_down: false,
            pause: Duration::ZERO,
            since: 0,
            announced: None,
            has_unannounced_loss: false,
            has_exchange_ended: false,
            must_reopen: false,
            chores: Chores::default(),
        }
    }

    /// The most bytes of one read or write.
    pub fn piece_bytes(&self) -> usize {
        piece_bytes(self.medium)
    }

    /// The file, even if the port thread has yet to take it from the keeper.
    pub fn file(&self) -> Option<Arc<OwnedFd>> {
        self.connection.iter().chain(self.chores.opened.iter().flatten()).next().map(|opened| Arc::clone(&opened.file))
    }

    pub fn ask_to_reopen(&mut self) {
        self.must_reopen = true;
    }

    pub fn is_writing(&self) -> bool {
        self.is_open() && (self.outbound.is_none() || !self.outbox.is_empty())
    }

    pub fn is_open(&self) -> bool {
        self.state == State::Open
    }

    pub fn has_news(&self) -> bool {
        self.news().is_some()
    }

    /// Whether the device can be reached, if the clients have yet to hear of that.
    pub fn take_news(&mut self) -> Option<bool> {
        let news = self.news()?;
        (self.announced, self.has_unannounced_loss) = (Some(news), false);
        Some(news)
    }

    /// Whether an HTTP server has closed its connection since the last write.
    pub fn take_end_of_exchange(&mut self) -> bool {
        std::mem::take(&mut self.has_exchange_ended)
    }

    /// Begins to connect, if an operation needs that and may wait for it.
    pub fn demand(&mut self, port: &Port, now: u64) -> Readiness {
        match self.state {
            State::Open => Readiness::Open,
            _ if self.is_down && self.medium != Medium::Http => Readiness::Down,
            _ if port.settings().auto_connect => self.connect(port, now),
            State::Opening | State::Connecting => Readiness::Soon,
            State::Closed | State::Closing { .. } => Readiness::Down,
        }
    }

    /// Begins to connect, unless an attempt has failed a moment ago.
    pub fn connect(&mut self, port: &Port, now: u64) -> Readiness {
        match self.state {
            State::Open => return Readiness::Open,
            State::Closed | State::Closing { .. } if self.is_down && now < after(self.since, FIRST_PAUSE) => {
                return Readiness::Down;
            }
            State::Opening if now >= after(self.since, PATIENCE) => return Readiness::Down,
            State::Closed => self.open(port, now),
            _ => {}
        }
        Readiness::Soon
    }

    /// Ends the connection on request.
    pub fn hang_up(&mut self, port: &Port, now: u64) {
        if matches!(self.state, State::Open | State::Connecting) {
            self.close(port, now);
            self.pause = LAST_PAUSE;
        }
    }

    /// Ends the connection for a fault. The first operation after that may connect at once, as a device that drops an
    /// idle connection is not down.
    pub fn lose(&mut self, port: &Port, fault: Fault) {
        let now = rtioc_rt::clock::monotonic_ns();
        let was_sound = self.state == State::Open && now >= after(self.since, LAST_PAUSE);
        self.has_unannounced_loss |= self.state == State::Open;
        self.close(port, now);
        self.note_fault(port, was_sound);
        self.chores.fault = Some(fault);
    }

    /// Moves the connection on, and returns when to look again.
    pub fn maintain(&mut self, port: &Port, ring: &mut Ring, wants_input: bool, now: u64) -> u64 {
        if let Some(opened) = self.chores.opened.take() {
            self.adopt(port, ring, opened, now);
            return now;
        }
        if self.state != State::Opening && std::mem::take(&mut self.must_reopen) {
            self.has_unannounced_loss |= self.state == State::Open;
            self.hang_up(port, now);
            (self.pause, self.is_down) = (Duration::ZERO, false);
        }
        if !matches!(self.state, State::Opening | State::Closing { .. })
            && let Some(is_wanted) = self.wish.take()
        {
            self.grant_wish(port, is_wanted, now);
        }
        match (self.state, &self.connection) {
            (State::Open, Some(opened)) => {
                if let Some(telnet) = &mut self.telnet {
                    telnet.negotiate(&mut self.outbox);
                }
                if let Some(mut buffer) = self.outbound.take_if(|_| !self.outbox.is_empty()) {
                    let piece = self.outbox.len().min(buffer.len());
                    buffer[..piece].copy_from_slice(&self.outbox[..piece]);
                    let timeout = self.carried.map_or(OUTBOX_TIMEOUT, |carried| carried.1);
                    ring.write(port.id, opened.file.as_fd(), buffer, 0..piece, timeout);
                }
                if let Some(buffer) = self.inbound.take_if(|_| wants_input) {
                    ring.read(port.id, opened.file.as_fd(), buffer);
                }
            }
            (State::Closing { .. }, _) if self.inbound.is_some() && self.outbound.is_some() => {
                // The keeper takes this before it can open another.
                (self.state, self.chores.must_close) = (State::Closed, self.connection.take());
                port.call_keeper();
                return now;
            }
            (State::Closing { is_cancelled: false }, _) => {
                [Direction::In, Direction::Out].into_iter().for_each(|direction| ring.cancel(port.id, direction));
                self.state = State::Closing { is_cancelled: true };
            }
            (State::Opening, _) if now < after(self.since, PATIENCE) => return after(self.since, PATIENCE),
            (State::Opening, _) if !self.is_down => {
                self.is_down = true;
                return now;
            }
            (State::Closed, _) if self.medium != Medium::Http && port.settings().auto_connect => {
                if now < after(self.since, self.pause) {
                    return after(self.since, self.pause);
                }
                self.open(port, now);
                return after(now, PATIENCE);
            }
            _ => {}
        }
        u64::MAX
    }

    /// Input that is waiting in the kernel, if there is any.
    pub fn read_at_once<'a>(&mut self, port: &Port, room: &'a mut [u8]) -> Option<&'a [u8]> {
        let opened = self.connection.as_ref().filter(|_| self.state == State::Open)?;
        let result = nix::unistd::read(&opened.file, room);
        self.accept(port, result, room).map(|bytes| &room[..bytes])
    }

    pub fn finish_read(&mut self, port: &Port, mut completion: Completion, deliver: impl FnOnce(&[u8])) {
        if self.state == State::Open
            && let Some(bytes) = self.accept(port, completion.result, &mut completion.buffer)
            && bytes > 0
        {
            deliver(&completion.buffer[..bytes]);
        }
        self.inbound = Some(completion.buffer);
    }

    /// Begins to send some of `bytes`. The outcome is `None` if it comes through [`finish_write`](Self::finish_write).
    pub fn write(
        &mut self,
        port: &Port,
        ring: &mut Ring,
        bytes: &[u8],
        timeout: Duration,
    ) -> Option<Result<(), Failure>> {
        let Some(opened) = self.connection.as_ref().filter(|_| self.state == State::Open) else {
            return Some(Err(Failure::Disconnected));
        };
        self.has_exchange_ended = false;
        if let Some(peer) = opened.peer {
            // A datagram goes whole, at once or not at all.
            let sent = rustix::net::sendto(&opened.file, bytes, rustix::net::SendFlags::DONTWAIT, &peer);
            return Some(sent.map(|sent| self.note_sent(port, &bytes[..sent])).map_err(|_| Failure::Disconnected));
        }
        if let Some(telnet) = &mut self.telnet {
            let piece = &bytes[..bytes.len().min(PIECE_BYTES)];
            telnet.negotiate(&mut self.outbox);
            telnet::encode(piece, &mut self.outbox);
            self.carried = Some((piece.len(), timeout));
            return None;
        }
        let mut buffer = self.outbound.take()?;
        let piece = bytes.len().min(buffer.len());
        buffer[..piece].copy_from_slice(&bytes[..piece]);
        ring.write(port.id, opened.file.as_fd(), buffer, 0..piece, timeout);
        None
    }

    /// How many bytes went, if this was a write.
    pub fn finish_write(&mut self, port: &Port, completion: Completion, now: u64) -> Option<Result<usize, Failure>> {
        if let (State::Open, Ok(bytes)) = (self.state, completion.result) {
            self.note_sent(port, &completion.buffer[..bytes]);
        }
        self.outbound = Some(completion.buffer);
        let file = &self.connection.as_ref()?.file;
        match (self.state, completion.result) {
            (State::Connecting, Err(_)) => self.lose(port, Fault::System(Errno::ETIMEDOUT)),
            (State::Connecting, Ok(_)) => match getsockopt(file, sockopt::SocketError).map(Errno::from_raw) {
                Ok(Errno::UnknownErrno) => self.establish(port, now),
                Ok(cause) | Err(cause) => self.lose(port, Fault::System(cause)),
            },
            (State::Open, Ok(bytes)) if self.outbox.is_empty() => return Some(Ok(bytes)),
            (State::Open, Ok(bytes)) => {
                self.outbox.drain(..bytes);
                return self.carried.take_if(|_| self.outbox.is_empty()).map(|carried| Ok(carried.0));
            }
            (State::Open, Err(Errno::EINTR)) => return Some(Ok(0)),
            (State::Open, Err(Errno::ECANCELED | Errno::EAGAIN)) => {
                port.note_write_timeout();
                if self.medium == Medium::Tty {
                    // Commands that have been reported as failed must not reach the device when it wakes.
                    let _ = tcflush(file, QueueSelector::OFlush);
                }
                if !self.outbox.is_empty() {
                    self.lose(port, Fault::Protocol("the server takes no more bytes"));
                }
                return Some(Err(Failure::Timeout));
            }
            (State::Open, Err(cause)) => self.lose(port, Fault::System(cause)),
            _ => {}
        }
        None
    }

    fn grant_wish(&mut self, port: &Port, is_wanted: bool, now: u64) {
        if !is_wanted {
            self.has_unannounced_loss |= self.is_open();
            self.hang_up(port, now);
        } else if self.state == State::Closed {
            self.open(port, now);
        }
    }

    fn note_sent(&self, port: &Port, bytes: &[u8]) {
        count(&port.stats.bytes_out, bytes.len());
        port.trace_bytes(self.traced_as, Note::Write, None, bytes);
    }

    /// How many of the device's bytes a read has left at the front of `buffer`.
    fn accept(&mut self, port: &Port, result: Result<usize, Errno>, buffer: &mut [u8]) -> Option<usize> {
        match (result, self.medium) {
            (Err(Errno::EAGAIN | Errno::EINTR), _) | (Ok(0), Medium::Datagram) => {}
            (Ok(0), Medium::Http) => {
                self.hang_up(port, self.since);
                self.has_exchange_ended = true;
            }
            (Ok(0), _) => self.lose(port, Fault::HungUp),
            (Ok(bytes), _) => {
                count(&port.stats.bytes_in, bytes);
                port.trace_bytes(self.traced_as, Note::Read, None, &buffer[..bytes]);
                let Some(telnet) = &mut self.telnet else { return Some(bytes) };
                let decoded = telnet.decode(&mut buffer[..bytes], &mut self.outbox);
                return decoded.inspect_err(|why| self.lose(port, Fault::Protocol(why))).ok();
            }
            (Err(cause), _) => self.lose(port, Fault::System(cause)),
        }
        None
    }

    fn news(&self) -> Option<bool> {
        let is_reachable = match self.state {
            _ if self.has_unannounced_loss => Some(false),
            State::Open => Some(true),
            _ => self.is_down.then_some(false),
        };
        is_reachable.filter(|_| is_reachable != self.announced || self.has_unannounced_loss)
    }

    fn open(&mut self, port: &Port, now: u64) {
        (self.state, self.since, self.chores.must_open) = (State::Opening, now, true);
        port.call_keeper();
    }

    fn adopt(&mut self, port: &Port, ring: &mut Ring, opened: Option<Opened>, now: u64) {
        self.connection = opened;
        match (&self.connection, self.medium) {
            (None, _) => {
                (self.state, self.since) = (State::Closed, now);
                self.note_fault(port, false);
            }
            (Some(_), Medium::Tty | Medium::Datagram) => self.establish(port, now),
            (Some(opened), Medium::Stream | Medium::Http) => {
                let buffer = self.outbound.take().expect("a wire is closed only when it has its buffers");
                ring.await_connection(port.id, opened.file.as_fd(), buffer, PATIENCE);
                self.state = State::Connecting;
            }
        }
    }

    fn establish(&mut self, port: &Port, now: u64) {
        (self.state, self.since, self.is_down, self.chores.has_connected) = (State::Open, now, false, true);
        self.outbox.clear();
        self.carried = None;
        self.telnet.iter_mut().for_each(Telnet::restart);
        port.is_connected.store(true, Relaxed);
        port.trace_text(TraceMask::FLOW, None, "connected");
        count(&port.stats.connections, 1);
        port.call_keeper();
    }

    fn close(&mut self, port: &Port, now: u64) {
        (self.state, self.since) = (State::Closing { is_cancelled: false }, now);
        port.is_connected.store(false, Relaxed);
        port.trace_text(TraceMask::FLOW, None, "closed");
    }

    fn note_fault(&mut self, port: &Port, was_sound: bool) {
        self.pause = if was_sound { FIRST_PAUSE } else { (2 * self.pause).clamp(FIRST_PAUSE, LAST_PAUSE) };
        self.is_down = !self.has_unannounced_loss;
        count(&port.stats.faults, 1);
    }
}

fn piece_bytes(medium: Medium) -> usize {
    if medium == Medium::Datagram { DATAGRAM_BYTES } else { PIECE_BYTES }
}

pub fn after(moment: u64, delay: Duration) -> u64 {
    moment.saturating_add(delay.as_nanos().try_into().unwrap_or(u64::MAX))
}
