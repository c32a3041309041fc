//! The links' sockets: one for searches, and a stream to each server.

use std::io::{self, ErrorKind, Read};
use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4};
use std::time::Duration;

use foldhash::HashMap;
use mio::net::{TcpStream, UdpSocket};
use mio::{Events, Interest, Poll, Token};
use rtioc_ca::shared::{net, write_in_pieces};
use rtioc_rt::doorbell::PollDoorbell;

use super::session::Session;
use crate::codec::{Found, Message, Search, Sender, command};
use crate::config::ClientConfig;

/// Any other token is a session's number.
const OTHER: Token = Token(usize::MAX);
const READ_BYTES: usize = 64 << 10;
/// The most reads of one socket in one turn.
const HELPING: usize = 16;

pub struct Network {
    poll: Poll,
    events: Events,
    /// Made for the first search, so that links within one IOC need no network.
    searcher: Option<UdpSocket>,
    /// Where searches go, and whether each place is one host.
    destinations: Vec<(SocketAddrV4, bool)>,
    streams: HashMap<usize, TcpStream>,
    buffer: Box<[u8]>,
    /// The sessions whose streams may have something to read.
    pub readable: Vec<usize>,
    /// A socket was left before it was empty.
    pub has_more: bool,
}

impl Network {
    pub fn new(config: &ClientConfig, bell: &PollDoorbell) -> io::Result<Self> {
        let (poll, interfaces) = (Poll::new()?, net::interfaces()?);
        net::register_bell(&poll, bell, OTHER)?;
        let mut places = net::resolve(&config.addresses)?;
        let nearby = net::neighbourhood(&interfaces).into_iter().filter(|_| config.auto_addresses);
        places.extend(nearby.map(|ip| SocketAddrV4::new(ip, config.udp_port)));
        let is_host = |ip: Ipv4Addr| {
            !ip.is_multicast()
                && !ip.is_broadcast()
                && !interfaces.iter().any(|it| it.is_broadcast && it.neighbours == Some(ip))
        };
        Ok(Self {
            poll,
            events: Events::with_capacity(256),
            searcher: None,
            destinations: places.into_iter().map(|place| (place, is_host(*place.ip()))).collect(),
            streams: HashMap::default(),
            buffer: vec![0; READ_BYTES].into(),
            readable: Vec::new(),
            has_more: false,
        })
    }

    pub fn wait(&mut self, patience: Duration) {
        let patience = if std::mem::take(&mut self.has_more) { Duration::ZERO } else { patience };
        // Only a signal makes this fail, and then there are no events.
        let _ = self.poll.poll(&mut self.events, Some(patience));
        self.readable.extend(self.events.iter().map(|event| event.token()).filter(|&it| it != OTHER).map(|it| it.0));
    }

    pub fn search(&mut self, mut search: Search<'_>) -> io::Result<()> {
        let Some(only_loopback) = self.destinations.iter().map(|(to, _)| to.ip().is_loopback()).min() else {
            return Ok(());
        };
        let socket = match &mut self.searcher {
            Some(socket) => socket,
            vacant => {
                let own = if only_loopback { Ipv4Addr::LOCALHOST } else { Ipv4Addr::UNSPECIFIED };
                let mut socket = net::datagram_socket(SocketAddrV4::new(own, 0), 1)?;
                self.poll.registry().register(&mut socket, OTHER, Interest::READABLE)?;
                vacant.insert(socket)
            }
        };
        search.reply_to.set_port(socket.local_addr()?.port());
        for &(to, is_unicast) in &self.destinations {
            let mut datagram = Vec::new();
            search.is_unicast = is_unicast;
            search.encode(Sender::CLIENT, &mut datagram);
            let _asked_again_later = socket.send_to(&datagram, to.into());
        }
        Ok(())
    }

    /// The answers that have come, each with its sender.
    pub fn answers(&mut self) -> Vec<(Found, Ipv4Addr)> {
        let mut answers = Vec::new();
        for left in (0..HELPING).rev() {
            let received = self.searcher.as_ref().map(|socket| socket.recv_from(&mut self.buffer));
            let Some(Ok((length, SocketAddr::V4(from)))) = received else { break };
            let mut rest = &self.buffer[..length];
            while let Some((Message { command, mut body, .. }, after)) = Message::split(rest) {
                let found = (command == command::SEARCH_RESPONSE).then(|| Found::decode(&mut body).ok()).flatten();
                answers.extend(found.map(|found| (found, *from.ip())));
                rest = after;
            }
            self.has_more |= left == 0;
        }
        answers
    }

    pub fn connect(&mut self, number: usize, server: SocketAddrV4) -> io::Result<()> {
        let mut stream = TcpStream::connect(server.into())?;
        net::tune(&stream)?;
        self.poll.registry().register(&mut stream, Token(number), Interest::READABLE | Interest::WRITABLE)?;
        self.streams.insert(number, stream);
        Ok(())
    }

    pub fn close(&mut self, number: usize) {
        self.streams.remove(&number);
    }

    /// Moves a helping of input to the session. False once the stream has ended.
    pub fn receive(&mut self, number: usize, session: &mut Session, now: u64) -> bool {
        let Some(stream) = self.streams.get_mut(&number) else { return true };
        for _ in 0..HELPING {
            match stream.read(&mut self.buffer) {
                Ok(0) => return false,
                Ok(count) => session.inbox.push(&self.buffer[..count]),
                Err(cause) if cause.kind() == ErrorKind::Interrupted => continue,
                Err(cause) => return cause.kind() == ErrorKind::WouldBlock,
            }
            session.last_heard = now;
        }
        self.readable.push(number);
        self.has_more = true;
        true
    }

    /// Sends what the stream will take. If it has failed, reading finds that out.
    pub fn send(&mut self, number: usize, session: &mut Session) {
        if let Some(stream) = self.streams.get_mut(&number).filter(|_| !session.output.is_empty())
            && let Ok(count) = write_in_pieces(stream, &session.output)
        {
            session.output.drain(..count);
            self.has_more |= !session.output.is_empty();
        }
    }
}
