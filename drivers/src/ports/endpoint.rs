//! Where a port leads, in asyn's notation. Errors are sentences for the operator.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;
use std::{fmt, io};

use socket2::{Domain, SockAddr, Socket, TcpKeepalive, Type};

use super::serial::{self, SerialOptions};
use super::wire::{Medium, Opened};

/// A peer that has lost its power says nothing. With these, a connection that only listens finds out in 25 s.
const IDLE: Duration = Duration::from_secs(10);
const PROBE_INTERVAL: Duration = Duration::from_secs(5);
const PROBES: u32 = 3;

/// A tty or a socket.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Endpoint {
    text: String,
    target: Target,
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
}

impl Endpoint {
    /// The tty at `path`, at 9600 baud with eight bits, no parity and one stop bit.
    pub fn serial(path: &str) -> Result<Self, String> {
        if path.is_empty() {
            return Err("the port needs the path of a tty".to_owned());
        }
        Ok(Self { text: path.to_owned(), target: Target::Tty(SerialOptions::default()) })
    }

    /// `host:port[:localPort] [protocol]`, or `unix://path`.
    pub fn socket(text: &str) -> Result<Self, String> {
        let text = text.trim();
        let target = match text.strip_prefix("unix://") {
            Some(path) => SockAddr::unix(path).map(|_| Target::Unix(path.into())).map_err(|cause| cause.to_string())?,
            None => Target::Internet(Internet::parse(text)?),
        };
        Ok(Self { text: text.to_owned(), target })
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
        !matches!(&self.target, Target::Internet(internet) if internet.host.parse::<IpAddr>().is_ok())
    }

    /// A stream may still be connecting. [`prepare`](Self::prepare) must follow.
    pub(super) fn open(&self) -> Result<Opened, String> {
        let opened = match &self.target {
            Target::Tty(_) => serial::open(&self.text).map(|file| (file, None)),
            Target::Unix(path) => connect(Socket::new(Domain::UNIX, Type::STREAM, None), SockAddr::unix(path)),
            Target::Internet(internet) => internet.open(),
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
        self.option(key)?;
        let moved = Self::socket(value)?;
        if moved.medium() != self.medium() {
            return Err("hostInfo cannot change a port's protocol".to_owned());
        }
        *self = moved;
        Ok(true)
    }

    pub(super) fn option(&self, key: &str) -> Result<String, String> {
        match &self.target {
            Target::Tty(options) => options.get(key),
            _ if key.eq_ignore_ascii_case("hostInfo") => Ok(self.text.clone()),
            _ => Err(format!("a socket has no option `{key}`: there are hostInfo and disconnectOnReadTimeout")),
        }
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
            "TCP" => (Medium::Stream, false),
            "HTTP" => (Medium::Http, false),
            "UDP" => (Medium::Datagram, false),
            "UDP*" => (Medium::Datagram, true),
            _ => return Err(format!("there is no protocol `{protocol}`: there are TCP, UDP, UDP* and HTTP")),
        };
        let (port, local_port) = (number(port)?, local_port.map(number).transpose()?);
        Ok(Self { host: host.to_owned(), port, local_port, medium, broadcasts, shares_port: protocol.ends_with('&') })
    }

    fn open(&self) -> io::Result<(OwnedFd, Option<SocketAddr>)> {
        // Instruments rarely answer on IPv6, even where their name has such an address.
        let peers = (self.host.as_str(), self.port).to_socket_addrs()?;
        let peer = peers.min_by_key(SocketAddr::is_ipv6).ok_or(io::ErrorKind::NotFound)?;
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
