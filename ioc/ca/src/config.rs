//! The `EPICS_CA_*` and `EPICS_CAS_*` variables, with Base's meanings and defaults.
//!
//! An empty variable counts as unset. Where Base prints a warning and goes on with a default, this refuses:
//! a mistyped address or `NO` would otherwise put an IOC on networks that it was meant to stay off.

use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4, ToSocketAddrs};
use std::time::Duration;
use std::{fmt, io};

/// What a server needs to know.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ServerConfig {
    /// For searches, and the first choice for TCP: `EPICS_CAS_SERVER_PORT`, else `EPICS_CA_SERVER_PORT`, else 5064.
    pub port: u16,
    /// `EPICS_CAS_INTF_ADDR_LIST`: interfaces and multicast groups to listen on. Empty means every interface.
    pub interfaces: Vec<Endpoint>,
    /// `EPICS_CAS_IGNORE_ADDR_LIST`: hosts whose searches get no answer. Ports mean nothing here.
    pub ignored: Vec<Endpoint>,
    /// `EPICS_CAS_BEACON_ADDR_LIST`. As in Base's IOC, `EPICS_CA_ADDR_LIST` does not stand in for it.
    pub beacon_addresses: Vec<Endpoint>,
    /// `EPICS_CAS_AUTO_BEACON_ADDR_LIST`, else yes: also send beacons to each interface's broadcast address.
    pub auto_beacon_addresses: bool,
    /// `EPICS_CAS_BEACON_PORT`, else `EPICS_CA_REPEATER_PORT`, else 5065.
    pub beacon_port: u16,
    /// The longest gap between beacons: `EPICS_CAS_BEACON_PERIOD`, else `EPICS_CA_BEACON_PERIOD`, else 15 s.
    pub beacon_period: Duration,
    /// `RTIOC_CLIENT_MEMORY_MIB`, in bytes: what the clients of both servers may hold together.
    pub client_memory: Option<usize>,
    /// What servers and clients read alike.
    pub transport: Transport,
}

impl ServerConfig {
    /// Reads the variables through `lookup`, and reports every bad one.
    pub fn read(lookup: impl Fn(&str) -> Option<String>) -> Result<Self, ConfigError> {
        let mut variables = Variables::new(&lookup);
        let port = variables.get(&["EPICS_CAS_SERVER_PORT", "EPICS_CA_SERVER_PORT"], service_port, SERVER_PORT);
        let beacon_port =
            variables.get(&["EPICS_CAS_BEACON_PORT", "EPICS_CA_REPEATER_PORT"], service_port, REPEATER_PORT);
        let config = Self {
            port,
            interfaces: variables.endpoints("EPICS_CAS_INTF_ADDR_LIST", port),
            ignored: variables.endpoints("EPICS_CAS_IGNORE_ADDR_LIST", 0),
            beacon_addresses: variables.endpoints("EPICS_CAS_BEACON_ADDR_LIST", beacon_port),
            auto_beacon_addresses: variables.get(&["EPICS_CAS_AUTO_BEACON_ADDR_LIST"], yes_or_no, true),
            beacon_port,
            beacon_period: variables.period(&["EPICS_CAS_BEACON_PERIOD", "EPICS_CA_BEACON_PERIOD"], 15),
            client_memory: variables.get(&["RTIOC_CLIENT_MEMORY_MIB"], |text| mebibytes(text).map(Some), None),
            transport: Transport::read(&mut variables),
        };
        variables.finish(config)
    }
}

/// What a client needs to know.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ClientConfig {
    /// Where searches go unless an address names a port: `EPICS_CA_SERVER_PORT`, else 5064.
    pub server_port: u16,
    /// `EPICS_CA_ADDR_LIST`: where to search by datagram.
    pub addresses: Vec<Endpoint>,
    /// `EPICS_CA_AUTO_ADDR_LIST`, else yes: also search at each interface's broadcast address.
    pub auto_addresses: bool,
    /// `EPICS_CA_NAME_SERVERS`: where to search over TCP.
    pub name_servers: Vec<Endpoint>,
    /// The silence after which a circuit is probed: `EPICS_CA_CONN_TMO`, else 30 s.
    pub connection_timeout: Duration,
    /// The longest gap between searches for a name: `EPICS_CA_MAX_SEARCH_PERIOD`, else 300 s; at least 60 s.
    pub max_search_period: Duration,
    /// What servers and clients read alike.
    pub transport: Transport,
}

impl ClientConfig {
    /// Reads the variables through `lookup`, and reports every bad one.
    pub fn read(lookup: impl Fn(&str) -> Option<String>) -> Result<Self, ConfigError> {
        let mut variables = Variables::new(&lookup);
        let server_port = variables.get(&["EPICS_CA_SERVER_PORT"], service_port, SERVER_PORT);
        let config = Self {
            server_port,
            addresses: variables.endpoints("EPICS_CA_ADDR_LIST", server_port),
            auto_addresses: variables.get(&["EPICS_CA_AUTO_ADDR_LIST"], yes_or_no, true),
            name_servers: variables.endpoints("EPICS_CA_NAME_SERVERS", server_port),
            connection_timeout: variables.period(&["EPICS_CA_CONN_TMO"], 30),
            max_search_period: variables.period(&["EPICS_CA_MAX_SEARCH_PERIOD"], 300).max(Duration::from_secs(60)),
            transport: Transport::read(&mut variables),
        };
        variables.finish(config)
    }
}

/// The settings that servers and clients share.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Transport {
    /// `EPICS_CA_MAX_ARRAY_BYTES`, and at least 16,384. It binds only if `EPICS_CA_AUTO_ARRAY_BYTES` is `NO`;
    /// otherwise this is `None`, and the channels' own sizes are the limit.
    pub max_array_bytes: Option<usize>,
    /// `EPICS_CA_MCAST_TTL`, else 1.
    pub multicast_ttl: u8,
}

impl Transport {
    fn read(variables: &mut Variables<'_>) -> Self {
        let bytes = |text: &str| text.parse().map_err(|_| "a whole number of bytes".to_owned());
        let hops = |text: &str| text.parse().map_err(|_| "a number of hops from 0 to 255".to_owned());
        let max_array_bytes: usize = variables.get(&["EPICS_CA_MAX_ARRAY_BYTES"], bytes, 0);
        let is_automatic = variables.get(&["EPICS_CA_AUTO_ARRAY_BYTES"], yes_or_no, true);
        Self {
            max_array_bytes: (!is_automatic).then_some(max_array_bytes.max(16 * 1024)),
            multicast_ttl: variables.get(&["EPICS_CA_MCAST_TTL"], hops, 1),
        }
    }
}

/// One entry of an address list. A list has no entry twice.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Endpoint {
    /// A dotted IPv4 address or a host name.
    pub host: String,
    /// The entry's own port, or else the list's.
    pub port: u16,
}

impl Endpoint {
    /// Its first IPv4 address. A host name blocks on the resolver.
    pub fn resolve(&self) -> io::Result<SocketAddrV4> {
        let failure = |cause: &dyn fmt::Display| io::Error::other(format!("cannot resolve {:?}: {cause}", self.host));
        let mut addresses = (self.host.as_str(), self.port).to_socket_addrs().map_err(|cause| failure(&cause))?;
        let first =
            addresses.find_map(|address| if let SocketAddr::V4(address) = address { Some(address) } else { None });
        first.ok_or_else(|| failure(&"it has no IPv4 address"))
    }
}

/// Every bad variable, one to a line.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{}", .0.join("\n"))]
pub struct ConfigError(Vec<String>);

const SERVER_PORT: u16 = 5064;
const REPEATER_PORT: u16 = 5065;

/// The error says what was expected.
type Parsed<T> = Result<T, String>;

/// Reads variables, and gathers what is wrong with them.
#[doc(hidden)]
pub struct Variables<'a> {
    lookup: &'a dyn Fn(&str) -> Option<String>,
    problems: Vec<String>,
}

#[doc(hidden)]
impl<'a> Variables<'a> {
    pub fn new(lookup: &'a dyn Fn(&str) -> Option<String>) -> Self {
        Self { lookup, problems: Vec::new() }
    }

    /// The first of `names` that is set.
    pub fn get<T>(&mut self, names: &[&str], parse: impl Fn(&str) -> Parsed<T>, default: T) -> T {
        let set = |name| Some((name, (self.lookup)(name).filter(|text| !text.trim().is_empty())?));
        let Some((name, text)) = names.iter().copied().find_map(set) else { return default };
        parse(text.trim()).unwrap_or_else(|expected| {
            self.problems.push(format!("{name} is {text:?}: expected {expected}"));
            default
        })
    }

    pub fn period(&mut self, names: &[&str], default_seconds: u64) -> Duration {
        let parse = |text: &str| match text.parse() {
            Ok(seconds) if (1e-3..=1e9).contains(&seconds) => Ok(Duration::from_secs_f64(seconds)),
            _ => Err("seconds, from 0.001 to 1e9".to_owned()),
        };
        self.get(names, parse, Duration::from_secs(default_seconds))
    }

    pub fn endpoints(&mut self, name: &str, default_port: u16) -> Vec<Endpoint> {
        let parse = |text: &str| {
            let mut list = Vec::new();
            for word in text.split_whitespace() {
                let expected =
                    || format!("IPv4 HOST or HOST:PORT entries with spaces between, and {word:?} is not one");
                let entry = endpoint(word, default_port).ok_or_else(expected)?;
                if !list.contains(&entry) {
                    list.push(entry);
                }
            }
            Ok(list)
        };
        self.get(&[name], parse, Vec::new())
    }

    pub fn finish<T>(self, config: T) -> Result<T, ConfigError> {
        if self.problems.is_empty() { Ok(config) } else { Err(ConfigError(self.problems)) }
    }
}

fn mebibytes(text: &str) -> Parsed<usize> {
    let bytes = text.parse::<usize>().ok().and_then(|count| count.checked_mul(1 << 20));
    bytes.filter(|&bytes| bytes > 0).ok_or_else(|| "a whole number of MiB, from 1".to_owned())
}

/// Base's clients ignore a lower setting, and so would never find a server that used one.
fn service_port(text: &str) -> Parsed<u16> {
    text.parse().ok().filter(|&port| port > 5000).ok_or_else(|| "a port from 5001 to 65535".to_owned())
}

#[doc(hidden)]
pub fn yes_or_no(text: &str) -> Parsed<bool> {
    match text.to_ascii_uppercase().as_str() {
        "YES" => Ok(true),
        "NO" => Ok(false),
        _ => Err("YES or NO".to_owned()),
    }
}

fn endpoint(word: &str, default_port: u16) -> Option<Endpoint> {
    let (host, port) = match word.split_once(':') {
        Some((host, port)) => (host, port.parse().ok()?),
        None => (word, default_port),
    };
    let host = if host.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.') {
        numeric_address(host)?.to_string()
    } else {
        host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(&byte)).then(|| host.to_owned())?
    };
    Some(Endpoint { host, port })
}

/// One number or four, decimal even after a leading zero: the system's resolver would read `010` as eight.
fn numeric_address(host: &str) -> Option<Ipv4Addr> {
    if let Ok(bits) = host.parse::<u32>() {
        return Some(bits.into());
    }
    let octets: Vec<u8> = host.split('.').map(|octet| octet.parse().ok()).collect::<Option<_>>()?;
    <[u8; 4]>::try_from(octets).ok().map(Ipv4Addr::from)
}
