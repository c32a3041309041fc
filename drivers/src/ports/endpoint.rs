//! Where a port leads, in asyn's notation. Errors are sentences for the operator.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;
use std::{fmt, io};

use socket2::{Domain, SockAddr, Socket, TcpKeepalive, Type};

use super::gpib::{self, Vxi11Settings};
use super::serial::{self, SerialOptions};
use super::telnet::ComOptions;
use super::wire::{Medium, Opened};

/// A peer that has lost its power says nothing. With these, a connection that only listens finds out in 25 s.
const IDLE: Duration = Duration::from_secs(10);
const PROBE_INTERVAL: Duration = Duration::from_secs(5);
const PROBES: u32 = 3;

const PROLOGIX_PORT: u16 = 1234;
const PORT_MAPPER: u16 = 111;
const MAX_VXI11_NAME: usize = 64;

/// A tty or a socket.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Endpoint {
    text: String,
    target: Target,
    protocol: Protocol,
}

/// What lies between the wire and the device.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Protocol {
    Plain,
    Com(ComOptions),
    Prologix,
    Vxi11 { settings: Vxi11Settings, patience: Duration },
}

#[derive(Clone, Debug, PartialEq, Eq)]
enum Target {
    Tty(SerialOptions),
    Unix(PathBuf),
    Internet(Internet),
}

#[derive(Clone, Debug, PartialEq, Eq)]
struct Internet {
    host: String,
    port: u16,
    local_port: Option<u16>,
    medium: Medium,
    broadcasts: bool,
    shares_port: bool,
    is_com: bool,
}

impl Endpoint {
    /// The tty at `path`, at 9600 baud with eight bits, no parity and one stop bit.
    pub fn serial(path: &str) -> Result<Self, String> {
        if path.is_empty() {
            return Err("the port needs the path of a tty".to_owned());
        }
        Ok(Self { text: path.to_owned(), target: Target::Tty(SerialOptions::default()), protocol: Protocol::Plain })
    }

    /// `host:port[:localPort] [protocol]`, or `unix://path`.
    pub fn socket(text: &str) -> Result<Self, String> {
        let text = text.trim();
        let target = match text.strip_prefix("unix://") {
            Some(path) => SockAddr::unix(path).map(|_| Target::Unix(path.into())).map_err(|cause| cause.to_string())?,
            None => Target::Internet(Internet::parse(text)?),
        };
        let is_com = matches!(target, Target::Internet(Internet { is_com: true, .. }));
        let protocol = if is_com { Protocol::Com(ComOptions::default()) } else { Protocol::Plain };
        Ok(Self { text: text.to_owned(), target, protocol })
    }

    /// A Prologix adapter: `host[:port]` on Ethernet, or the path of its tty on USB.
    pub fn prologix(place: &str) -> Result<Self, String> {
        let endpoint = if place.contains('/') { Self::serial(place) } else { Self::server(place, PROLOGIX_PORT) };
        Ok(Self { protocol: Protocol::Prologix, ..endpoint? })
    }

    /// A VXI-11 server: `host[:port]`, where the port is that of its port mapper.
    pub fn vxi11(host: &str, settings: Vxi11Settings) -> Result<Self, String> {
        if !(1..=MAX_VXI11_NAME).contains(&settings.name.len()) {
            return Err(format!("a VXI-11 name, such as gpib0 or inst0, has 1 to {MAX_VXI11_NAME} bytes"));
        }
        let protocol = Protocol::Vxi11 { settings, patience: gpib::DEFAULT_PATIENCE };
        Ok(Self { protocol, ..Self::server(host, PORT_MAPPER)? })
    }

    /// What kind of port it makes, in a word.
    pub fn kind(&self) -> &'static str {
        match (&self.protocol, &self.target, self.medium()) {
            (Protocol::Com(_), ..) => "com",
            (Protocol::Prologix, ..) => "prologix",
            (Protocol::Vxi11 { .. }, ..) => "vxi11",
            (_, Target::Unix(_), _) => "unix",
            (.., Medium::Tty) => "serial",
            (.., Medium::Stream) => "tcp",
            (.., Medium::Http) => "http",
            (.., Medium::Datagram) => "udp",
        }
    }

    fn server(host: &str, default_port: u16) -> Result<Self, String> {
        let host = host.trim();
        let has_port = host.contains(':') && !host.ends_with(']');
        let endpoint = Self::socket(&if has_port { host.to_owned() } else { format!("{host}:{default_port}") });
        endpoint
            .ok()
            .filter(|made| made.kind() == "tcp")
            .ok_or_else(|| format!("`{host}` is not of the form host[:port]"))
    }

    pub(super) fn protocol(&self) -> &Protocol {
        &self.protocol
    }

    pub(super) fn medium(&self) -> Medium {
        match &self.target {
            Target::Tty(_) => Medium::Tty,
            Target::Unix(_) => Medium::Stream,
            Target::Internet(internet) => internet.medium,
        }
    }

    /// Whether opening or closing it can take long.
    pub(super) fn may_block(&self) -> bool {
        self.protocol.has_port_mapper()
            || !matches!(&self.target, Target::Internet(internet) if internet.host.parse::<IpAddr>().is_ok())
    }

    /// A stream may still be connecting. [`prepare`](Self::prepare) must follow.
    pub(super) fn open(&self) -> Result<Opened, String> {
        let opened = match &self.target {
            Target::Tty(_) => serial::open(&self.text).map(|file| (file, None)),
            Target::Unix(path) => connect(Socket::new(Domain::UNIX, Type::STREAM, None), SockAddr::unix(path)),
            Target::Internet(internet) => internet.open(self.protocol.has_port_mapper()),
        };
        opened.map(|(file, peer)| Opened { file: Arc::new(file), peer }).map_err(|cause| cause.to_string())
    }

    pub(super) fn prepare(&self, opened: &Opened) -> Result<(), String> {
        if let Target::Tty(options) = &self.target { options.apply(opened.file.as_fd()) } else { Ok(()) }
    }

    /// Says whether the connection must be made again. After an error, all is as it was.
    pub(super) fn set_option(&mut self, key: &str, value: &str, file: Option<BorrowedFd<'_>>) -> Result<bool, String> {
        if let Target::Tty(options) = &mut self.target {
            return options.set(key, value, file).map(|()| false);
        }
        match (&mut self.protocol, key.to_ascii_lowercase().as_str()) {
            (_, "hostinfo") => {}
            (Protocol::Com(options), _) => return options.set(key, value).map(|()| false),
            (Protocol::Vxi11 { patience, .. }, "rpctimeout") => {
                let seconds = value.trim().parse().ok().filter(|seconds| (0.001..=3600.0).contains(seconds));
                *patience = Duration::from_secs_f64(seconds.ok_or("rpctimeout must be from 0.001 to 3600 seconds")?);
                return Ok(false);
            }
            _ => return self.option(key).map(|_| false),
        }
        let moved = match &self.protocol {
            Protocol::Plain | Protocol::Com(_) => Self::socket(value),
            Protocol::Prologix => Self::prologix(value),
            Protocol::Vxi11 { settings, .. } => Self::vxi11(value, settings.clone()),
        }?;
        if moved.medium() != self.medium() || matches!(moved.kind(), "com") != matches!(self.kind(), "com") {
            return Err("hostInfo cannot change a port's protocol".to_owned());
        }
        (self.text, self.target) = (moved.text, moved.target);
        Ok(true)
    }

    pub(super) fn option(&self, key: &str) -> Result<String, String> {
        match (&self.target, &self.protocol) {
            (Target::Tty(options), _) => options.get(key),
            _ if key.eq_ignore_ascii_case("hostInfo") => Ok(self.text.clone()),
            (_, Protocol::Com(options)) => options.get(key),
            (_, Protocol::Vxi11 { patience, .. }) if key.eq_ignore_ascii_case("rpctimeout") => {
                Ok(patience.as_secs_f64().to_string())
            }
            _ => Err(format!("a socket has no option `{key}`: there are hostInfo and disconnectOnReadTimeout")),
        }
    }
}

impl Protocol {
    pub fn is_gpib(&self) -> bool {
        matches!(self, Self::Prologix | Self::Vxi11 { .. })
    }

    pub fn has_addresses(&self) -> bool {
        self.is_gpib() && !matches!(self, Self::Vxi11 { settings, .. } if settings.is_one_device())
    }

    fn has_port_mapper(&self) -> bool {
        matches!(self, Self::Vxi11 { .. })
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.pad(&self.text)
    }
}

impl Internet {
    fn parse(text: &str) -> Result<Self, String> {
        let misshapen = || format!("`{text}` is not of the form host:port[:localPort] [protocol]");
        let (address, protocol) = text.split_once(char::is_whitespace).unwrap_or((text, "TCP"));
        let bracketed = address.strip_prefix('[').and_then(|rest| rest.split_once("]:"));
        let (host, ports) =
            bracketed.or(address.split_once(':')).filter(|(host, _)| !host.is_empty()).ok_or_else(misshapen)?;
        let (port, local_port) = ports.split_once(':').map_or((ports, None), |(port, local)| (port, Some(local)));
        let number = |text: &str| text.parse::<u16>().map_err(|_| misshapen());
        let protocol = protocol.trim().to_ascii_uppercase();
        let (medium, broadcasts) = match protocol.trim_end_matches('&') {
            "TCP" | "COM" => (Medium::Stream, false),
            "HTTP" => (Medium::Http, false),
            "UDP" => (Medium::Datagram, false),
            "UDP*" => (Medium::Datagram, true),
            _ => return Err(format!("there is no protocol `{protocol}`: there are TCP, UDP, UDP*, HTTP and COM")),
        };
        let (port, local_port) = (number(port)?, local_port.map(number).transpose()?);
        let (shares_port, is_com) = (protocol.ends_with('&'), protocol.starts_with("COM"));
        Ok(Self { host: host.to_owned(), port, local_port, medium, broadcasts, shares_port, is_com })
    }

    fn open(&self, is_port_mapper: bool) -> io::Result<(OwnedFd, Option<SocketAddr>)> {
        // Instruments rarely answer on IPv6, even where their name has such an address.
        let peers = (self.host.as_str(), self.port).to_socket_addrs()?;
        let peer = peers.min_by_key(SocketAddr::is_ipv6).ok_or(io::ErrorKind::NotFound)?;
        let peer = if is_port_mapper { gpib::find_core_channel(peer)? } else { peer };
        let is_datagram = self.medium == Medium::Datagram;
        let socket =
            Socket::new(Domain::for_address(peer), if is_datagram { Type::DGRAM } else { Type::STREAM }, None)?;
        socket.set_reuse_port(self.shares_port)?;
        if self.local_port.is_some() || is_datagram {
            let own = match peer.ip() {
                IpAddr::V4(ip) if ip.is_loopback() => Ipv4Addr::LOCALHOST.into(),
                IpAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
                ip if ip.is_loopback() => ip,
                _ => Ipv6Addr::UNSPECIFIED.into(),
            };
            socket.set_reuse_address(!is_datagram)?;
            socket.bind(&SocketAddr::new(own, self.local_port.unwrap_or(0)).into())?;
        }
        if is_datagram {
            socket.set_broadcast(self.broadcasts)?;
            socket.set_nonblocking(true)?;
            return Ok((socket.into(), Some(peer)));
        }
        socket.set_tcp_nodelay(true)?;
        socket.set_tcp_keepalive(
            &TcpKeepalive::new().with_time(IDLE).with_interval(PROBE_INTERVAL).with_retries(PROBES),
        )?;
        socket.set_tcp_user_timeout(Some(IDLE + PROBES * PROBE_INTERVAL))?;
        connect(Ok(socket), Ok(peer.into()))
    }
}

fn connect(socket: io::Result<Socket>, peer: io::Result<SockAddr>) -> io::Result<(OwnedFd, Option<SocketAddr>)> {
    let socket = socket?;
    socket.set_nonblocking(true)?;
    match socket.connect(&peer?) {
        Err(cause) if cause.raw_os_error() != Some(libc::EINPROGRESS) => Err(cause),
        _ => Ok((socket.into(), None)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_has_asyns_forms() {
        let parsed = Internet::parse("meter:5025:4000 udp*&").unwrap();
        assert_eq!((parsed.host.as_str(), parsed.port, parsed.local_port), ("meter", 5025, Some(4000)));
        assert_eq!((parsed.medium, parsed.broadcasts, parsed.shares_port), (Medium::Datagram, true, true));
        assert_eq!(Internet::parse("[::1]:23").unwrap().host, "::1");
        for faulty in ["meter", ":23", "meter:70000", "meter:23:x", "meter:23 FTP"] {
            assert!(Internet::parse(faulty).is_err(), "{faulty}");
        }
    }
}
