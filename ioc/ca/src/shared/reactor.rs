//! A server's thread. Each turn gives every socket that is ready one bounded helping, so none can starve another.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{SocketAddr, SocketAddrV4};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use mio::net::TcpStream;
use mio::{Events, Interest, Poll, Token};
use rtioc_rt::clock::monotonic_ns;
use rtioc_rt::doorbell::PollDoorbell;

use super::memory::{Account, BUDGET, Evictions};
use super::{Arrival, Destination, Service, Sockets, descriptors, net};
use crate::server::limits;

/// Any other token is a circuit's number.
const BELL: Token = Token(usize::MAX);
const LISTENERS: Token = Token(usize::MAX - 1);
const SEARCHES: Token = Token(usize::MAX - 2);

const READ_BYTES: usize = 64 << 10;
/// The most datagrams or new clients of one socket in one turn.
const HELPING: usize = 64;
const CHORES_NS: u64 = 1_000_000_000;

/// The clients of all servers.
static CLIENTS: AtomicUsize = AtomicUsize::new(0);

/// What other threads ask of the server.
pub enum Order<S> {
    Open,
    Ask(Question<S>),
}

type Question<S> = Box<dyn FnOnce(&S, &Sockets) + Send>;

pub struct Reactor<S> {
    core: S,
    sockets: Sockets,
    poll: Poll,
    bell: Arc<PollDoorbell>,
    orders: mpsc::Receiver<Order<S>>,
    /// By circuit number.
    connections: Vec<Option<Connection>>,
    evictions: Arc<Evictions>,
    is_open: bool,
    may_accept: bool,
    may_have_searches: bool,
    chores_due: u64,
    input: Box<[u8]>,
}

struct Connection {
    stream: TcpStream,
    account: Account,
    is_readable: bool,
    is_writable: bool,
    /// The end of the stream has been signalled, and will not be again.
    is_ending: bool,
}

enum Ending<F> {
    Left,
    Dropped(F),
}

impl<S: Service> Reactor<S> {
    pub fn new(
        core: S,
        mut sockets: Sockets,
        bell: Arc<PollDoorbell>,
        orders: mpsc::Receiver<Order<S>>,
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
            evictions: Evictions::new(bell.clone()),
            bell,
            orders,
            connections: Vec::new(),
            is_open: false,
            may_accept: false,
            may_have_searches: false,
            chores_due: 0,
            input: vec![0; READ_BYTES].into(),
        })
    }

    pub fn run(mut self) {
        let (mut events, mut listed) = (Events::with_capacity(256), Vec::new());
        loop {
            self.wait(&mut events);
            let now = monotonic_ns();
            self.obey();
            self.drop_evicted();
            self.core.spare().begin_turn();
            self.core.advance(now);
            if self.is_open {
                self.answer_searches();
                self.accept();
            }
            self.core.take_listed(&mut listed);
            for number in listed.drain(..) {
                self.attend(number);
                self.drop_evicted();
            }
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
                Order::Ask(question) => question(&self.core, &self.sockets),
            }
        }
    }

    fn do_chores(&mut self, now: u64) {
        if now >= self.sockets.beacons.due {
            self.sockets.send_beacons(now, &mut self.core);
        }
        if now >= self.chores_due {
            self.chores_due = now + CHORES_NS;
            self.core.spare().age();
            // Clients that found no descriptor are still in the kernel's queue, which will not signal again.
            self.may_accept = true;
        }
    }

    fn answer_searches(&mut self) {
        if !std::mem::take(&mut self.may_have_searches) {
            return;
        }
        let Sockets { searches, ignored, relay, .. } = &self.sockets;
        for (index, search) in searches.iter().enumerate() {
            for left in (0..HELPING).rev() {
                match search.socket.recv_from(&mut self.input) {
                    Ok((length, SocketAddr::V4(from))) if !ignored.contains(from.ip()) => {
                        let is_relayed = relay.is_some_and(|(relay, _)| relay == index);
                        let arrival = Arrival { from, at: search.address, is_relayed };
                        self.core.hear(&self.input[..length], arrival, |datagram, destination| {
                            let route = match destination {
                                Destination::Client(client) => Some((search.answerer, client)),
                                Destination::Relay => *relay,
                            };
                            let _client_asks_again =
                                route.map(|(via, to)| searches[via].socket.send_to(datagram, to.into()));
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
                        self.core.complaints().warn(format_args!("{} clients must wait: {cause}", S::NAME));
                        break;
                    }
                };
                if let Err(cause) = outcome {
                    self.core.complaints().warn(format_args!("a {} client is turned away: {cause}", S::NAME));
                }
                self.may_accept |= left == 0;
            }
        }
    }

    fn admit(&mut self, mut stream: TcpStream, peer: SocketAddrV4) -> io::Result<()> {
        if CLIENTS.load(Relaxed) >= limits::CLIENTS || !descriptors::admits_client(&stream) {
            return Err(io::Error::other("the server has as many as it has descriptors for"));
        }
        net::tune(&stream)?;
        let number = self.core.open(peer);
        let watched =
            self.poll.registry().register(&mut stream, Token(number), Interest::READABLE | Interest::WRITABLE);
        watched.inspect_err(|_| self.core.close(number, None))?;
        CLIENTS.fetch_add(1, Relaxed);
        self.connections.resize_with(self.connections.len().max(number + 1), || None);
        let account = BUDGET.open(self.evictions.clone());
        self.connections[number] =
            Some(Connection { stream, account, is_readable: false, is_writable: true, is_ending: false });
        Ok(())
    }

    fn attend(&mut self, number: usize) {
        let Some(connection) = &mut self.connections[number] else { return };
        let served = connection.receive(&mut self.core, number, &mut self.input);
        connection.send(&mut self.core, number);
        if served.is_ok() {
            connection.account.update(self.core.usage(number), monotonic_ns);
        }
        let fault = match served {
            Ok(()) if connection.has_work(&self.core, number) => return self.core.list(number),
            Ok(()) => return,
            Err(Ending::Left) => None,
            Err(Ending::Dropped(fault)) => Some(fault),
        };
        self.close(number, fault);
    }

    fn drop_evicted(&mut self) {
        if !self.evictions.take() {
            return;
        }
        for number in 0..self.connections.len() {
            if let Some(eviction) = self.connections[number].as_ref().and_then(|client| client.account.eviction()) {
                self.close(number, Some(eviction.into()));
            }
        }
    }

    fn close(&mut self, number: usize, fault: Option<S::Fault>) {
        // The socket goes last, so a client that sees it close knows that its waiting puts are cancelled.
        self.core.close(number, fault);
        self.connections[number] = None;
        CLIENTS.fetch_sub(1, Relaxed);
    }
}

impl Connection {
    fn receive<S: Service>(&mut self, core: &mut S, number: usize, buffer: &mut [u8]) -> Result<(), Ending<S::Fault>> {
        let mut length = 0;
        if self.is_readable && !core.is_stalled(number) {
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

    fn send(&mut self, core: &mut impl Service, number: usize) {
        let unsent = core.unsent(number);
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

    fn has_work(&self, core: &impl Service, number: usize) -> bool {
        self.is_readable && !core.is_stalled(number)
            || self.is_writable && !core.unsent(number).is_empty()
            || core.can_go_on(number)
    }
}

/// Writes up to a megabyte, in system calls so short that a kernel without PREEMPT_RT, which finishes each one
/// before it runs a woken scan thread, delays that thread by microseconds and not by a millisecond.
pub fn write_in_pieces(stream: &mut impl Write, bytes: &[u8]) -> io::Result<usize> {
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
