//! A client that runs on its caller's thread: for links, and for `iocctl`.

mod circuit;
mod search;
mod update;

pub use update::Update;

use std::collections::HashMap;
use std::io;
use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4};
use std::time::Duration;

use mio::net::UdpSocket;
use mio::{Events, Interest, Poll, Token};
use rtioc_db::Values;
use rtioc_rt::clock::monotonic_ns;
use rtioc_rt::doorbell::PollDoorbell;
use slab::Slab;

use crate::codec::{Access, EventMask, Header, MINOR_VERSION, Reply, Request, Status, command};
use crate::config::ClientConfig;
use crate::dbr::{DbrType, Family, Kind, Value};
use crate::server::limits::MESSAGE_BYTES;
use crate::shared::net;
use crate::wire;
use circuit::Circuit;
use search::Searches;

/// The longest name that is searched for.
pub const MAX_NAME_BYTES: usize = 1024;

/// Any other token is a circuit's number.
const BELL: Token = Token(usize::MAX);
const ANSWERS: Token = Token(usize::MAX - 1);
/// A request's number on the wire is its channel's, followed by this many bits of tag.
const TAG_BITS: u32 = 2;
/// The first version in which a count of zero asks for as many elements as there are.
const DYNAMIC_MINOR_VERSION: u16 = 13;
const NAME_SERVER_RETRY_NS: u64 = 1_000_000_000;

/// Channels, which it keeps connected. Nothing happens between calls of [`turn`](Self::turn).
pub struct Client {
    poll: Poll,
    events: Events,
    socket: UdpSocket,
    destinations: Vec<SocketAddrV4>,
    /// Each with the time before which it is not called again.
    name_servers: Vec<(SocketAddrV4, u64)>,
    circuits: Slab<Circuit>,
    channels: HashMap<ChannelId, Channel>,
    last_id: u32,
    searches: Searches,
    may_have_answers: bool,
    silence_ns: u64,
    largest_value: usize,
    buffer: Box<[u8]>,
}

/// Names a channel. A number is not used again for a long time, so a late reply finds nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ChannelId(u32);

/// Tells a channel's requests apart: a number from 0 to 3.
pub type Tag = u8;

/// What a server says of a channel.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Connection {
    /// The server.
    pub server: SocketAddrV4,
    /// The native type.
    pub kind: Kind,
    /// The most elements.
    pub capacity: u32,
    /// What this client may do.
    pub access: Access,
}

/// What has happened to a channel.
#[derive(Debug)]
pub enum Notice {
    /// It is connected, and has no subscription.
    Connected(Connection),
    /// The rights have changed.
    Rights(Access),
    /// It is being searched for again. Its subscriptions and unanswered requests are gone.
    Disconnected,
    /// The answer to a get, or an event.
    Value(Tag, Result<Box<Update>, Status>),
    /// A put-callback has ended.
    PutDone(Status),
    /// A plain put has failed, with the server's words.
    PutFailed(Status, String),
    /// The circuit was given up, for this reason. Told to one of its channels.
    CircuitFailed(String),
}

struct Channel {
    name: Box<[u8]>,
    /// From the moment that a server is found.
    circuit: Option<usize>,
    access: Access,
    /// The server's number for it, its type and its capacity.
    created: Option<(u32, Kind, u32)>,
    /// How often it has been searched for since it was last connected.
    attempts: u32,
}

impl Client {
    /// Resolves the configured host names, which may block.
    pub fn new(config: &ClientConfig) -> io::Result<Self> {
        let mut destinations = net::resolve(&config.addresses)?;
        if config.auto_addresses {
            let nearby = net::neighbourhood(&net::interfaces()?);
            destinations.extend(nearby.into_iter().map(|ip| SocketAddrV4::new(ip, config.server_port)));
        }
        destinations.sort_unstable();
        destinations.dedup();
        let is_local = destinations.iter().all(|to| to.ip().is_loopback());
        let own = SocketAddrV4::new(if is_local { Ipv4Addr::LOCALHOST } else { Ipv4Addr::UNSPECIFIED }, 0);
        let (poll, mut socket) = (Poll::new()?, net::datagram_socket(own, config.transport.multicast_ttl)?);
        poll.registry().register(&mut socket, ANSWERS, Interest::READABLE)?;
        Ok(Self {
            poll,
            events: Events::with_capacity(64),
            socket,
            destinations,
            name_servers: net::resolve(&config.name_servers)?.into_iter().map(|address| (address, 0)).collect(),
            circuits: Slab::new(),
            channels: HashMap::new(),
            last_id: 0,
            searches: Searches::new(config.max_search_period),
            may_have_answers: false,
            silence_ns: config.connection_timeout.as_nanos() as u64,
            largest_value: config.transport.max_array_bytes.unwrap_or(usize::MAX).min(MESSAGE_BYTES),
            buffer: vec![0; 64 << 10].into(),
        })
    }

    /// Lets `bell` end a [`turn`](Self::turn).
    pub fn wake_on(&self, bell: &PollDoorbell) -> io::Result<()> {
        net::register_bell(&self.poll, bell, BELL)
    }

    /// Starts to search for a name of at most [`MAX_NAME_BYTES`].
    pub fn open(&mut self, name: &str) -> ChannelId {
        let id = loop {
            self.last_id = (self.last_id + 1) & u32::MAX >> TAG_BITS;
            if !self.channels.contains_key(&ChannelId(self.last_id)) {
                break ChannelId(self.last_id);
            }
        };
        // A server that never speaks of rights grants them all.
        let access = Access { read: true, write: true };
        self.channels
            .insert(id, Channel { name: name.as_bytes().into(), circuit: None, access, created: None, attempts: 0 });
        self.searches.add(id, 0, monotonic_ns());
        id
    }

    /// Ends a channel, after the requests that were made of it.
    pub fn close(&mut self, id: ChannelId) {
        if let Some((circuit, sid, _)) = self.route(id) {
            circuit.send(Request::ClearChannel { sid, cid: id.0 });
        }
        self.channels.remove(&id);
        self.searches.remove(id);
    }

    /// What is known of a channel, if it is connected.
    pub fn connection(&self, id: ChannelId) -> Option<Connection> {
        let channel = self.channels.get(&id)?;
        let (_, kind, capacity) = channel.created?;
        Some(Connection { server: self.circuits[channel.circuit?].server, kind, capacity, access: channel.access })
    }

    /// Asks a connected channel for its value, or with `mask` for its events.
    pub fn read(&mut self, id: ChannelId, tag: Tag, dbr_type: DbrType, mask: Option<EventMask>) {
        let Some((circuit, sid, capacity)) = self.route(id) else { return };
        let count = match dbr_type.family() {
            Family::Graphic | Family::Control => 1,
            _ if circuit.minor >= DYNAMIC_MINOR_VERSION => 0,
            _ => capacity,
        };
        let id = id.0 << TAG_BITS | u32::from(tag);
        circuit.send(match mask {
            Some(mask) => Request::Subscribe { sid, id, dbr_type, count, mask },
            None => Request::ReadNotify { sid, id, dbr_type, count },
        });
    }

    /// Puts to a connected channel; with `wait`, as a put-callback.
    pub fn write(&mut self, id: ChannelId, values: Values<'_>, wait: bool) {
        let Some((circuit, sid, _)) = self.route(id) else { return };
        let dbr_type = DbrType::new(Family::Plain, wire::native_kind(values.field_type()));
        let (command, count) = (if wait { command::WRITE_NOTIFY } else { command::WRITE }, values.len() as u32);
        let header = Header::new(command, sid, id.0 << TAG_BITS);
        if let Some(payload) = header.begin(&mut circuit.output, dbr_type, count) {
            wire::encode(values, payload);
        }
    }

    /// Whether the channel's server is so far behind that a put should be held back.
    pub fn is_congested(&self, id: ChannelId) -> bool {
        self.channels.get(&id).and_then(|channel| channel.circuit).is_some_and(|at| self.circuits[at].is_congested())
    }

    /// Sends what is due, waits at most `patience` for anything to happen, and appends what did.
    pub fn turn(&mut self, patience: Duration, notices: &mut Vec<(ChannelId, Notice)>) {
        let (now, before) = (monotonic_ns(), notices.len());
        self.search(now);
        self.for_each_circuit(notices, |client, at, _| client.circuits[at].transmit(now));
        let deadline =
            self.circuits.iter().map(|(_, circuit)| circuit.deadline()).chain(self.searches.deadline()).min();
        let is_busy = self.may_have_answers || notices.len() > before;
        let left = if is_busy { 0 } else { deadline.unwrap_or(u64::MAX).saturating_sub(now) };
        // Only a signal makes this fail, and then there are no events.
        let _ = self.poll.poll(&mut self.events, Some(patience.min(Duration::from_nanos(left))));
        for event in &self.events {
            match event.token() {
                BELL => {}
                ANSWERS => self.may_have_answers = true,
                Token(at) => self.circuits[at].note(event),
            }
        }
        let now = monotonic_ns();
        self.take_answers(now);
        self.for_each_circuit(notices, |client, at, notices| client.take_replies(at, now, notices));
    }

    fn route(&mut self, id: ChannelId) -> Option<(&mut Circuit, u32, u32)> {
        let channel = self.channels.get(&id)?;
        let (sid, _, capacity) = channel.created?;
        Some((&mut self.circuits[channel.circuit?], sid, capacity))
    }

    fn search(&mut self, now: u64) {
        if self.searches.deadline().is_none_or(|due| due > now) {
            return;
        }
        let mut asked = Vec::new();
        for index in 0..self.name_servers.len() {
            let (address, not_before) = self.name_servers[index];
            let mut at = self.find_circuit(address);
            if at.is_none() && now >= not_before {
                self.name_servers[index].1 = now + NAME_SERVER_RETRY_NS;
                at = self.call(address, now);
            }
            asked.extend(at.filter(|&at| !self.circuits[at].is_congested()));
        }
        self.searches.send(now, &mut self.channels, |datagram, searches| {
            for &to in &self.destinations {
                let _asked_again_later = self.socket.send_to(datagram, to.into());
            }
            asked.iter().for_each(|&at| self.circuits[at].output.extend_from_slice(searches));
        });
    }

    fn take_answers(&mut self, now: u64) {
        let mut found = Vec::new();
        for _ in 0..64 {
            let received = self.may_have_answers.then(|| self.socket.recv_from(&mut self.buffer));
            let Some(Ok((length, SocketAddr::V4(sender)))) = received else {
                self.may_have_answers = false;
                break;
            };
            let mut datagram = &self.buffer[..length];
            while let Ok(Some((reply, rest))) = Reply::decode(datagram, 0) {
                datagram = rest;
                if let Reply::Found { cid, server, port, minor } = reply {
                    found.push((cid, SocketAddrV4::new(server.unwrap_or(*sender.ip()), port), minor));
                }
            }
        }
        found.into_iter().for_each(|(cid, server, minor)| self.attach(ChannelId(cid), server, minor, now));
    }

    /// The first server to answer gets the channel.
    fn attach(&mut self, id: ChannelId, server: SocketAddrV4, minor: Option<u16>, now: u64) {
        if self.channels.get(&id).is_some_and(|channel| channel.circuit.is_none())
            && let Some(at) = self.find_circuit(server).or_else(|| self.call(server, now))
            && let Some(channel) = self.channels.get_mut(&id)
        {
            self.searches.remove(id);
            channel.circuit = Some(at);
            let circuit = &mut self.circuits[at];
            circuit.minor = minor.unwrap_or(circuit.minor);
            circuit.send(Request::CreateChannel { name: &channel.name, cid: id.0, minor: MINOR_VERSION });
        }
    }

    fn find_circuit(&self, server: SocketAddrV4) -> Option<usize> {
        self.circuits.iter().find(|(_, circuit)| circuit.server == server).map(|(at, _)| at)
    }

    fn call(&mut self, server: SocketAddrV4, now: u64) -> Option<usize> {
        let circuit = Circuit::connect(server, &self.poll, Token(self.circuits.vacant_key()), self.silence_ns, now);
        circuit.ok().map(|circuit| self.circuits.insert(circuit))
    }

    /// Gives up each circuit for which `work` fails.
    fn for_each_circuit(
        &mut self,
        notices: &mut Vec<(ChannelId, Notice)>,
        work: impl Fn(&mut Self, usize, &mut Vec<(ChannelId, Notice)>) -> io::Result<()>,
    ) {
        for at in 0..self.circuits.capacity() {
            if self.circuits.contains(at)
                && let Err(cause) = work(self, at, notices)
            {
                let server = self.circuits.remove(at).server;
                let lost = self.channels.iter().filter(|(_, channel)| channel.circuit == Some(at));
                let lost: Vec<_> = lost.map(|(&id, _)| id).collect();
                notices.extend(lost.first().map(|&id| (id, Notice::CircuitFailed(format!("{server}: {cause}")))));
                lost.into_iter().for_each(|id| self.detach(id, notices));
            }
        }
    }

    fn detach(&mut self, id: ChannelId, notices: &mut Vec<(ChannelId, Notice)>) {
        let Some(channel) = self.channels.get_mut(&id) else { return };
        notices.extend(channel.created.take().map(|_| (id, Notice::Disconnected)));
        (channel.circuit, channel.access) = (None, Access { read: true, write: true });
        channel.attempts = channel.attempts.max(1);
        self.searches.add(id, channel.attempts, monotonic_ns());
    }

    fn take_replies(&mut self, at: usize, now: u64, notices: &mut Vec<(ChannelId, Notice)>) -> io::Result<()> {
        if !self.circuits[at].receive(&mut self.buffer, now)? {
            return Ok(());
        }
        let input = std::mem::take(&mut self.circuits[at].input);
        let mut rest = &input[..];
        while let Some((reply, after)) = Reply::decode(rest, self.largest_value).map_err(io::Error::other)? {
            rest = after;
            self.take_reply(at, reply, now, notices);
        }
        self.circuits[at].input = if rest.len() == input.len() { input } else { rest.to_vec() };
        Ok(())
    }

    fn take_reply(&mut self, at: usize, reply: Reply<'_>, now: u64, notices: &mut Vec<(ChannelId, Notice)>) {
        let of_request = |id: u32| (ChannelId(id >> TAG_BITS), (id % (1 << TAG_BITS)) as Tag);
        let value_of = |status, value: Value<'_>| match status {
            Status::NORMAL => Ok(Box::new(Update::decode(value))),
            failure => Err(failure),
        };
        let (id, notice) = match reply {
            Reply::Version(version) => return self.circuits[at].minor = version.minor,
            Reply::Found { cid, server, port, minor } => {
                let server = SocketAddrV4::new(server.unwrap_or(*self.circuits[at].server.ip()), port);
                return self.attach(ChannelId(cid), server, minor, now);
            }
            Reply::ChannelCreated { cid, sid, dbr_type, count } => {
                return self.complete(at, ChannelId(cid), (sid, dbr_type.kind(), count), now, notices);
            }
            Reply::ChannelRefused { cid } | Reply::ChannelLost { cid } => (ChannelId(cid), Notice::Disconnected),
            Reply::AccessRights { cid, access } => (ChannelId(cid), Notice::Rights(access)),
            Reply::ReadNotify { id, status, value } | Reply::Event { id, status, value } => {
                (of_request(id).0, Notice::Value(of_request(id).1, value_of(status, value)))
            }
            Reply::WriteNotify { id, status, .. } => (of_request(id).0, Notice::PutDone(status)),
            Reply::Error { status, request, text, .. } => {
                let (id, tag) = of_request(request.parameter2);
                match request.command {
                    command::READ_NOTIFY | command::EVENT_ADD => (id, Notice::Value(tag, Err(status))),
                    command::WRITE_NOTIFY => (id, Notice::PutDone(status)),
                    command::WRITE => (id, Notice::PutFailed(status, text.escape_ascii().to_string())),
                    command::CREATE_CHANNEL => (ChannelId(request.parameter1), Notice::Disconnected),
                    _ => return,
                }
            }
            _ => return,
        };
        // A server may speak only of its own channels.
        let Some(channel) = self.channels.get_mut(&id).filter(|channel| channel.circuit == Some(at)) else { return };
        match notice {
            Notice::Disconnected => return self.detach(id, notices),
            Notice::Rights(access) => channel.access = access,
            _ => {}
        }
        notices.extend(channel.created.map(|_| (id, notice)));
    }

    fn complete(
        &mut self,
        at: usize,
        id: ChannelId,
        created: (u32, Kind, u32),
        now: u64,
        notices: &mut Vec<(ChannelId, Notice)>,
    ) {
        match self.channels.get_mut(&id) {
            Some(channel) if channel.circuit == Some(at) && channel.created.is_none() => {
                channel.created = Some(created);
                self.searches.found_after(std::mem::take(&mut channel.attempts), now);
                notices.extend(self.connection(id).map(|connection| (id, Notice::Connected(connection))));
            }
            Some(_) => {}
            None => self.circuits[at].send(Request::ClearChannel { sid: created.0, cid: id.0 }),
        }
    }
}
