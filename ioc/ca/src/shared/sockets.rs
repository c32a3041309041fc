//! The sockets that the configuration asks for, and the beacons that go out through them.

use std::fmt::{self, Write};
use std::io;
use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4};

use mio::net::{TcpListener, UdpSocket};
use socket2::{Domain, SockRef, Socket, Type};

use super::Service;
use super::net::{self, Interface};
use crate::config::ServerConfig;

const FIRST_BEACON_GAP_NS: u64 = 20_000_000;
const BACKLOG: i32 = 4096;
/// A port that is free on the first interface may be taken on another.
const PORT_ATTEMPTS: usize = 8;

/// Bound, and not yet watched.
pub struct Sockets {
    pub listeners: Vec<TcpListener>,
    pub searches: Vec<SearchSocket>,
    /// The index of the search socket that joins this host's servers, and the group that it sends to.
    pub relay: Option<(usize, SocketAddrV4)>,
    /// Where it listens: one unspecified address, or any number of others.
    pub addresses: Vec<Ipv4Addr>,
    pub ignored: Vec<Ipv4Addr>,
    pub beacons: Beacons,
    pub tcp_port: u16,
}

/// Where searches arrive.
pub struct SearchSocket {
    pub socket: UdpSocket,
    /// The index of the socket that answers them. Clients connect to the address that an answer comes from.
    pub answerer: usize,
    /// That socket's address.
    pub address: Ipv4Addr,
}

/// Tells clients that the server lives: often at first, so that they notice a new one.
pub struct Beacons {
    /// Each destination, with the index of the search socket that sends there.
    routes: Vec<(usize, SocketAddrV4)>,
    has_complained: bool,
    sequence: u32,
    gap: u64,
    longest_gap: u64,
    pub due: u64,
}

impl Sockets {
    pub fn bind(config: &ServerConfig, udp_port: u16) -> io::Result<Self> {
        let hosts = |list| Ok::<Vec<_>, io::Error>(net::resolve(list)?.iter().map(|entry| *entry.ip()).collect());
        let (groups, mut addresses): (Vec<_>, Vec<_>) =
            hosts(&config.interfaces)?.into_iter().partition(Ipv4Addr::is_multicast);
        addresses.sort_unstable();
        addresses.dedup();
        match addresses[..] {
            [] => addresses.push(Ipv4Addr::UNSPECIFIED),
            [Ipv4Addr::UNSPECIFIED, _, ..] => {
                return Err(io::Error::other("INTF_ADDR_LIST has both 0.0.0.0 and other addresses"));
            }
            _ => {}
        }
        let interfaces = net::interfaces()?;
        let (listeners, tcp_port) = listen_somewhere(&addresses, config.port)?;
        let (mut searches, mut routes) = (Vec::new(), Vec::new());
        for &address in &addresses {
            let answerer = searches.len();
            let interface = interfaces.iter().find(|interface| interface.address == address);
            let sockets = search_sockets(address, interface, &groups, udp_port, config)?;
            searches.extend(sockets.into_iter().map(|socket| SearchSocket { socket, answerer, address }));
            let mut destinations = net::resolve(&config.beacon_addresses)?;
            destinations.retain(|to| !address.is_loopback() || to.ip().is_loopback());
            if config.auto_beacon_addresses {
                let nearby = match interface {
                    None if address.is_unspecified() => net::neighbourhood(&interfaces),
                    _ => interface.and_then(|interface| interface.neighbours).into_iter().collect(),
                };
                destinations.extend(nearby.into_iter().map(|ip| SocketAddrV4::new(ip, config.beacon_port)));
            }
            routes.extend(destinations.into_iter().map(|to| (answerer, to)));
        }
        routes.sort_unstable();
        routes.dedup();
        let longest_gap = config.beacon_period.as_nanos() as u64;
        let gap = FIRST_BEACON_GAP_NS.min(longest_gap);
        let beacons = Beacons { routes, has_complained: false, sequence: 0, gap, longest_gap, due: u64::MAX };
        Ok(Self { listeners, searches, relay: None, addresses, ignored: hosts(&config.ignored)?, beacons, tcp_port })
    }

    /// Joins a multicast group on loopback alone, at the port of the searches.
    pub fn join_relay(&mut self, group: Ipv4Addr) -> io::Result<()> {
        let group = SocketAddrV4::new(group, self.searches[0].socket.local_addr()?.port());
        let socket = net::datagram_socket(group, 0)?;
        socket.join_multicast_v4(group.ip(), &Ipv4Addr::LOCALHOST)?;
        SockRef::from(&socket).set_multicast_if_v4(&Ipv4Addr::LOCALHOST)?;
        SockRef::from(&socket).set_multicast_all_v4(false)?;
        self.relay = Some((self.searches.len(), group));
        self.searches.push(SearchSocket { socket, answerer: 0, address: self.addresses[0] });
        Ok(())
    }

    pub fn send_beacons<S: Service>(&mut self, now: u64, core: &mut S) {
        let beacons = &mut self.beacons;
        let mut message = Vec::new();
        for &(sender, to) in &beacons.routes {
            let SearchSocket { socket, address, .. } = &self.searches[sender];
            message.clear();
            core.beacon(*address, beacons.sequence, &mut message);
            if let Err(cause) = socket.send_to(&message, to.into())
                && !std::mem::replace(&mut beacons.has_complained, true)
            {
                core.complaints().warn(format_args!("cannot send a {} beacon to {to}: {cause}", S::NAME));
            }
        }
        beacons.sequence = beacons.sequence.wrapping_add(1);
        beacons.due = now + beacons.gap;
        beacons.gap = (2 * beacons.gap).min(beacons.longest_gap);
    }

    pub fn report(&self, out: &mut String) -> fmt::Result {
        let mut line =
            |what, all: Vec<String>| if all.is_empty() { Ok(()) } else { writeln!(out, "{what} {}", all.join(" ")) };
        let shown = |address: io::Result<SocketAddr>| address.ok().map(|address| address.to_string());
        line("Circuits at TCP", self.listeners.iter().filter_map(|listener| shown(listener.local_addr())).collect())?;
        line("Searches at UDP", self.searches.iter().filter_map(|search| shown(search.socket.local_addr())).collect())?;
        line("Beacons to", self.beacons.routes.iter().map(|(_, to)| to.to_string()).collect())?;
        line("Ignoring", self.ignored.iter().map(Ipv4Addr::to_string).collect())
    }
}

/// First the one at `address` itself. That hears no broadcast or multicast unless it is 0.0.0.0, so others follow.
fn search_sockets(
    address: Ipv4Addr,
    interface: Option<&Interface>,
    groups: &[Ipv4Addr],
    port: u16,
    config: &ServerConfig,
) -> io::Result<Vec<UdpSocket>> {
    let bind = |ip| {
        let address = SocketAddrV4::new(ip, port);
        net::datagram_socket(address, config.transport.multicast_ttl).map_err(|cause| at("UDP", address, &cause))
    };
    let mut sockets = vec![bind(address)?];
    let broadcast = interface.filter(|interface| interface.is_broadcast).and_then(|interface| interface.neighbours);
    sockets.extend(broadcast.map(bind).transpose()?);
    for &group in groups {
        if !address.is_unspecified() {
            sockets.push(bind(group)?);
        }
        let joined = sockets[sockets.len() - 1].join_multicast_v4(&group, &address);
        joined.map_err(|cause| at("UDP", SocketAddrV4::new(group, port), &cause))?;
    }
    Ok(sockets)
}

/// Listens on one port at every address: the wanted one if it is free.
fn listen_somewhere(addresses: &[Ipv4Addr], wanted: u16) -> io::Result<(Vec<TcpListener>, u16)> {
    let listen_at_all = |mut port| {
        let mut listeners = Vec::new();
        for &ip in addresses {
            let address = SocketAddrV4::new(ip, port);
            let listener = listen(address).map_err(|cause| at("TCP", address, &cause))?;
            port = listener.local_addr()?.port();
            listeners.push(listener);
        }
        Ok((listeners, port))
    };
    let mut outcome: io::Result<_> = listen_at_all(wanted);
    for _ in 0..PORT_ATTEMPTS {
        if outcome.as_ref().is_err_and(|cause| cause.kind() == io::ErrorKind::AddrInUse) {
            outcome = listen_at_all(0);
        }
    }
    outcome
}

fn listen(address: SocketAddrV4) -> io::Result<TcpListener> {
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None)?;
    socket.set_reuse_address(true)?;
    socket.set_nonblocking(true)?;
    socket.bind(&SocketAddr::V4(address).into())?;
    socket.listen(BACKLOG)?;
    Ok(TcpListener::from_std(socket.into()))
}

fn at(protocol: &str, address: SocketAddrV4, cause: &io::Error) -> io::Error {
    io::Error::new(cause.kind(), format!("cannot listen at {protocol} {address}: {cause}"))
}
