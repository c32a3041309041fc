//! The server's thread. Each turn gives every socket that is ready one bounded helping, so none can starve another.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{SocketAddr, SocketAddrV4};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use mio::net::TcpStream;
use mio::{Events, Interest, Poll, Token};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use rtioc_rt::clock::monotonic_ns;
use rtioc_rt::doorbell::PollDoorbell;

use super::circuit::Fault;
use super::core::Core;
use super::sockets::Sockets;
use super::{limits, search};
use crate::codec::MINOR_VERSION;
use crate::net;

/// Any other token is a circuit's number.
const BELL: Token = Token(usize::MAX);
const LISTENERS: Token = Token(usize::MAX - 1);
const SEARCHES: Token = Token(usize::MAX - 2);

const READ_BYTES: usize = 64 << 10;
/// The most datagrams or new clients of one socket in one turn.
const HELPING: usize = 64;
/// Descriptors that clients leave for the IOC's files and devices.
const RESERVED_DESCRIPTORS: usize = 64;
const CHORES_NS: u64 = 1_000_000_000;

/// What other threads ask of the server.
pub enum Order {
    Open,
    Report(u32, mpsc::Sender<String>),
    Census(mpsc::Sender<(usize, usize)>),
}

pub struct Reactor {
    core: Core,
    sockets: Sockets,
    poll: Poll,
    bell: Arc<PollDoorbell>,
    orders: mpsc::Receiver<Order>,
    /// By circuit number.
    connections: Vec<Option<Connection>>,
    clients_left: usize,
    is_open: bool,
    may_accept: bool,
    may_have_searches: bool,
    chores_due: u64,
    input: Box<[u8]>,
    answers: Vec<u8>,
}

struct Connection {
    stream: TcpStream,
    is_readable: bool,
    is_writable: bool,
    /// The end of the stream has been signalled, and will not be again.
    is_ending: bool,
}

enum Ending {
    Left,
    Dropped(Fault),
}

impl Reactor {
    pub fn new(
        core: Core,
        mut sockets: Sockets,
        bell: Arc<PollDoorbell>,
        orders: mpsc::Receiver<Order>,
    ) -> io::Result<Self> {
        let poll = Poll::new()?;
        net::register_bell(&poll, &bell, BELL)?;
        for listener in &mut sockets.listeners {
            poll.registry().register(listener, LISTENERS, Interest::READABLE)?;
        }
        for search in &mut sockets.searches {
            poll.registry().register(&mut search.socket, SEARCHES, Interest::READABLE)?;
        }
        Ok(Self {
            core,
            sockets,
            poll,
            bell,
            orders,
            connections: Vec::new(),
            clients_left: most_clients()?,
            is_open: false,
            may_accept: false,
            may_have_searches: false,
            chores_due: 0,
            input: vec![0; READ_BYTES].into(),
            answers: Vec::new(),
        })
    }

    pub fn run(mut self) {
        let (mut events, mut listed) = (Events::with_capacity(256), Vec::new());
        loop {
            self.wait(&mut events);
            let now = monotonic_ns();
            self.obey();
            self.core.advance(now);
            if self.is_open {
                self.answer_searches();
                self.accept();
            }
            self.core.take_listed(&mut listed);
            listed.drain(..).for_each(|number| self.attend(number));
            self.do_chores(now);
        }
    }

    fn wait(&mut self, events: &mut Events) {
        let is_busy = self.core.has_listed() || self.is_open && (self.may_accept || self.may_have_searches);
        let deadline = self.core.deadline().unwrap_or(u64::MAX).min(self.sockets.beacons.due).min(self.chores_due);
        let may_sleep = !is_busy && self.bell.prepare_to_sleep();
        let timeout = Duration::from_nanos(if may_sleep { deadline.saturating_sub(monotonic_ns()) } else { 0 });
        // Only a signal makes this fail, and then there are no events.
        let _ = self.poll.poll(events, Some(timeout));
        self.bell.woke();
        for event in events.iter() {
            match event.token() {
                BELL => {}
                LISTENERS => self.may_accept = true,
                SEARCHES => self.may_have_searches = true,
                Token(number) => {
                    let Some(connection) = &mut self.connections[number] else { continue };
                    connection.is_ending |= event.is_read_closed() || event.is_error();
                    connection.is_readable |= event.is_readable() || connection.is_ending;
                    connection.is_writable |= event.is_writable() || event.is_error() || event.is_write_closed();
                    self.core.list(number);
                }
            }
        }
    }

    fn obey(&mut self) {
        while let Ok(order) = self.orders.try_recv() {
            match order {
                Order::Open if self.is_open => {}
                Order::Open => (self.is_open, self.sockets.beacons.due) = (true, 0),
                Order::Census(answer) => _ = answer.send(self.core.census()),
                Order::Report(level, answer) => {
                    let mut text = format!("Channel Access server, protocol 4.{MINOR_VERSION}\n");
                    let _infallible = self.sockets.report(&mut text).and_then(|()| self.core.report(level, &mut text));
                    let _asker_left = answer.send(text);
                }
            }
        }
    }

    fn do_chores(&mut self, now: u64) {
        if now >= self.sockets.beacons.due {
            self.sockets.send_beacons(now, &mut self.core.shared.complaints);
        }
        if now >= self.chores_due {
            self.chores_due = now + CHORES_NS;
            self.core.shared.subscriptions.spare.age();
            // Clients that found no descriptor are still in the kernel's queue, which will not signal again.
            self.may_accept = true;
        }
    }

    fn answer_searches(&mut self) {
        if !std::mem::take(&mut self.may_have_searches) {
            return;
        }
        let Sockets { searches, ignored, .. } = &self.sockets;
        for search in searches {
            for left in (0..HELPING).rev() {
                match search.socket.recv_from(&mut self.input) {
                    Ok((length, from @ SocketAddr::V4(sender))) if !ignored.contains(sender.ip()) => {
                        search::answer(&self.input[..length], &mut self.core.shared, &mut self.answers, |datagram| {
                            let _client_asks_again = searches[search.answerer].socket.send_to(datagram, from);
                        });
                    }
                    Ok(_) => {}
                    Err(_) => break,
                }
                self.may_have_searches |= left == 0;
            }
        }
    }

    fn accept(&mut self) {
        if !std::mem::take(&mut self.may_accept) {
            return;
        }
        for index in 0..self.sockets.listeners.len() {
            for left in (0..HELPING).rev() {
                let outcome = match self.sockets.listeners[index].accept() {
                    Ok((stream, SocketAddr::V4(peer))) if !self.sockets.ignored.contains(peer.ip()) => {
                        self.admit(stream, peer)
                    }
                    Ok(_) => Ok(()),
                    Err(cause) if cause.kind() == ErrorKind::WouldBlock => break,
                    Err(cause) if cause.kind() == ErrorKind::ConnectionAborted => Ok(()),
                    Err(cause) => {
                        self.core.shared.complaints.warn(format_args!("Channel Access clients must wait: {cause}"));
                        break;
                    }
                };
                if let Err(cause) = outcome {
                    self.core.shared.complaints.warn(format_args!("a Channel Access client is turned away: {cause}"));
                }
                self.may_accept |= left == 0;
            }
        }
    }

    fn admit(&mut self, mut stream: TcpStream, peer: SocketAddrV4) -> io::Result<()> {
        if self.clients_left == 0 {
            return Err(io::Error::other("the server has as many as it has descriptors for"));
        }
        net::tune(&stream)?;
        let number = self.core.open(peer);
        let watched =
            self.poll.registry().register(&mut stream, Token(number), Interest::READABLE | Interest::WRITABLE);
        watched.inspect_err(|_| self.core.close(number, None))?;
        self.clients_left -= 1;
        self.connections.resize_with(self.connections.len().max(number + 1), || None);
        self.connections[number] = Some(Connection { stream, is_readable: false, is_writable: true, is_ending: false });
        Ok(())
    }

    fn attend(&mut self, number: usize) {
        let Some(connection) = &mut self.connections[number] else { return };
        let served = connection.receive(&mut self.core, number, &mut self.input);
        connection.send(&mut self.core, number);
        let fault = match served {
            Ok(()) if connection.has_work(&self.core, number) => return self.core.list(number),
            Ok(()) => return,
            Err(Ending::Left) => None,
            Err(Ending::Dropped(fault)) => Some(fault),
        };
        self.connections[number] = None;
        self.clients_left += 1;
        self.core.close(number, fault);
    }
}

impl Connection {
    fn receive(&mut self, core: &mut Core, number: usize, buffer: &mut [u8]) -> Result<(), Ending> {
        let mut length = 0;
        if self.is_readable && !core.circuit(number).is_stalled() {
            match self.stream.read(buffer) {
                Ok(0) => return Err(Ending::Left),
                // A short read has emptied the socket, which saves the call that would say so.
                Ok(count) => (length, self.is_readable) = (count, count == buffer.len() || self.is_ending),
                Err(cause) if cause.kind() == ErrorKind::WouldBlock => self.is_readable = false,
                Err(cause) if cause.kind() == ErrorKind::Interrupted => {}
                Err(_) => return Err(Ending::Left),
            }
        }
        core.serve(number, &buffer[..length]).map_err(Ending::Dropped)
    }

    fn send(&mut self, core: &mut Core, number: usize) {
        let unsent = core.circuit(number).outbox.output.unsent();
        if !self.is_writable || unsent.is_empty() {
            return;
        }
        match write_in_pieces(&mut self.stream, unsent) {
            Ok(count) => core.sent(number, count),
            Err(cause) if cause.kind() == ErrorKind::WouldBlock => self.is_writable = false,
            Err(cause) if cause.kind() == ErrorKind::Interrupted => {}
            // The client has gone, but the puts that it sent before still count: reading finds the end.
            Err(_) => {
                (self.is_readable, self.is_ending) = (true, true);
                core.sent(number, unsent.len());
            }
        }
    }

    fn has_work(&self, core: &Core, number: usize) -> bool {
        let circuit = core.circuit(number);
        self.is_readable && !circuit.is_stalled()
            || self.is_writable && !circuit.outbox.output.unsent().is_empty()
            || circuit.can_resume()
            || circuit.can_tell_rights()
            || circuit.outbox.can_refill()
    }
}

/// Writes up to a megabyte, in system calls so short that a kernel without PREEMPT_RT, which finishes each one
/// before it runs a woken scan thread, delays that thread by microseconds and not by a millisecond.
fn write_in_pieces(stream: &mut impl Write, bytes: &[u8]) -> io::Result<usize> {
    const PIECE: usize = 32 * 1024;
    const TURN: usize = 1024 * 1024;
    let mut written = 0;
    for piece in bytes[..bytes.len().min(TURN)].chunks(PIECE) {
        match stream.write(piece) {
            Ok(count) if count == piece.len() => written += count,
            Ok(count) => return Ok(written + count),
            Err(cause) if written == 0 => return Err(cause),
            // The next turn meets the same error.
            Err(_) => break,
        }
    }
    Ok(written)
}

/// Raises the soft limit on descriptors as far as is useful and allowed.
fn most_clients() -> io::Result<usize> {
    let (soft, hard) = getrlimit(Resource::RLIMIT_NOFILE)?;
    let raised = hard.min(2 * limits::CLIENTS as u64).max(soft);
    setrlimit(Resource::RLIMIT_NOFILE, raised, hard)?;
    Ok((raised as usize).saturating_sub(RESERVED_DESCRIPTORS).clamp(1, limits::CLIENTS))
}
