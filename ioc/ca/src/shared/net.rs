//! What servers and clients both need of the host's network.

use std::io;
use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4};
use std::os::fd::{AsFd, AsRawFd};

use mio::net::{TcpStream, UdpSocket};
use mio::unix::SourceFd;
use mio::{Interest, Poll, Token};
use nix::net::if_::InterfaceFlags;
use nix::sys::socket::SockaddrStorage;
use rtioc_rt::doorbell::PollDoorbell;
use socket2::{Domain, SockRef, Socket, Type};

use crate::config::Endpoint;

/// The most that goes into one datagram: what fits in an Ethernet frame, with room for a tunnel.
pub const DATAGRAM_BYTES: usize = 1400;

/// One IPv4 address of an interface that is up.
pub struct Interface {
    pub address: Ipv4Addr,
    /// What reaches its neighbours: the broadcast address, or the other end of a point-to-point line.
    pub neighbours: Option<Ipv4Addr>,
    pub is_broadcast: bool,
}

pub fn interfaces() -> io::Result<Vec<Interface>> {
    let ip = |address: Option<SockaddrStorage>| Some(address?.as_sockaddr_in()?.ip());
    let up = nix::ifaddrs::getifaddrs()?.filter(|interface| interface.flags.contains(InterfaceFlags::IFF_UP));
    let described = up.filter_map(|interface| {
        let address = ip(interface.address)?;
        let broadcast = if interface.flags.contains(InterfaceFlags::IFF_LOOPBACK) {
            ip(interface.netmask).map(|mask| address | !mask)
        } else {
            ip(interface.broadcast)
        };
        let broadcast = broadcast.filter(|&broadcast| broadcast != address && !broadcast.is_unspecified());
        let neighbours = broadcast.or(ip(interface.destination));
        Some(Interface { address, neighbours, is_broadcast: broadcast.is_some() })
    });
    Ok(described.collect())
}

/// Where to reach everyone nearby: through each real interface, or through loopback on a host that has none.
pub fn neighbourhood(interfaces: &[Interface]) -> Vec<Ipv4Addr> {
    let through = |loopback| -> Vec<_> {
        let chosen = interfaces.iter().filter(|interface| interface.address.is_loopback() == loopback);
        chosen.filter_map(|interface| interface.neighbours).collect()
    };
    Some(through(false)).filter(|real| !real.is_empty()).unwrap_or_else(|| through(true))
}

pub fn resolve(endpoints: &[Endpoint]) -> io::Result<Vec<SocketAddrV4>> {
    endpoints.iter().map(Endpoint::resolve).collect()
}

/// A socket that may broadcast. Unless the port is 0, other processes may share it.
pub fn datagram_socket(address: SocketAddrV4, multicast_ttl: u8) -> io::Result<UdpSocket> {
    let socket = Socket::new(Domain::IPV4, Type::DGRAM, None)?;
    socket.set_reuse_address(address.port() != 0)?;
    socket.set_broadcast(true)?;
    socket.set_multicast_ttl_v4(multicast_ttl.into())?;
    socket.set_nonblocking(true)?;
    socket.bind(&SocketAddr::V4(address).into())?;
    Ok(UdpSocket::from_std(socket.into()))
}

/// Sends without delay, and finds out in the end if the peer's host has died.
pub fn tune(stream: &TcpStream) -> io::Result<()> {
    stream.set_nodelay(true)?;
    SockRef::from(stream).set_keepalive(true)
}

pub fn register_bell(poll: &Poll, bell: &PollDoorbell, token: Token) -> io::Result<()> {
    poll.registry().register(&mut SourceFd(&bell.as_fd().as_raw_fd()), token, Interest::READABLE)
}
