//! The `EPICS_PVA_*` and `EPICS_PVAS_*` variables.
//!
//! Where none is set, Channel Access's variable stands in, so that a script which confines the one confines both.

use std::net::Ipv4Addr;

use rtioc_ca::config::{self as ca, ConfigError, Endpoint, Transport};
use rtioc_ca::shared::{Variables, yes_or_no};

const TCP_PORT: u16 = 5075;
const UDP_PORT: u16 = 5076;

/// What a server needs to know.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ServerConfig {
    /// Its addresses. `port` is the first choice for TCP, and searches arrive at `beacon_port`.
    pub(crate) sockets: ca::ServerConfig,
}

/// What links need to know.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ClientConfig {
    pub(crate) udp_port: u16,
    pub(crate) addresses: Vec<Endpoint>,
    pub(crate) auto_addresses: bool,
    pub(crate) name_servers: Vec<Endpoint>,
    pub(crate) timeout_ns: u64,
}

impl ServerConfig {
    /// Reads the variables through `lookup`, and reports every bad one. `None` if the server is switched off.
    pub fn read(lookup: impl Fn(&str) -> Option<String>) -> Result<Option<Self>, ConfigError> {
        let mut variables = Variables::new(&lookup);
        let names_us =
            |list: &str| Ok(list.split([' ', ',']).any(|name| matches!(name, "qsrv2" | "qsrv" | "PVAServer")));
        if variables.get(&["EPICS_IOC_IGNORE_SERVERS"], names_us, false)
            || !variables.get(&["PVXS_QSRV_ENABLE"], yes_or_no, true)
        {
            return Ok(None);
        }
        let udp_port = variables.get(&["EPICS_PVAS_BROADCAST_PORT", "EPICS_PVA_BROADCAST_PORT"], port, UDP_PORT);
        let beacon_lists = ["EPICS_PVAS_BEACON_ADDR_LIST", "EPICS_PVA_ADDR_LIST", "EPICS_CAS_BEACON_ADDR_LIST"];
        let automatic = [
            "EPICS_PVAS_AUTO_BEACON_ADDR_LIST",
            "EPICS_PVA_AUTO_ADDR_LIST",
            "EPICS_CAS_AUTO_BEACON_ADDR_LIST",
            "EPICS_CA_AUTO_ADDR_LIST",
        ];
        let sockets = ca::ServerConfig {
            client_memory: None,
            port: variables.get(&["EPICS_PVAS_SERVER_PORT", "EPICS_PVA_SERVER_PORT"], port, TCP_PORT),
            interfaces: first_list(&mut variables, &["EPICS_PVAS_INTF_ADDR_LIST", "EPICS_CAS_INTF_ADDR_LIST"], 0),
            ignored: first_list(&mut variables, &["EPICS_PVAS_IGNORE_ADDR_LIST", "EPICS_CAS_IGNORE_ADDR_LIST"], 0),
            beacon_addresses: first_list(&mut variables, &beacon_lists, udp_port),
            auto_beacon_addresses: variables.get(&automatic, yes_or_no, true),
            beacon_port: udp_port,
            beacon_period: variables.period(&["EPICS_PVAS_BEACON_PERIOD", "EPICS_PVA_BEACON_PERIOD"], 15),
            transport: Transport { max_array_bytes: None, multicast_ttl: 1 },
        };
        variables.finish(Some(Self { sockets }))
    }
}

impl ClientConfig {
    /// Reads the variables through `lookup`, and reports every bad one.
    pub fn read(lookup: impl Fn(&str) -> Option<String>) -> Result<Self, ConfigError> {
        let mut variables = Variables::new(&lookup);
        let udp_port = variables.get(&["EPICS_PVA_BROADCAST_PORT"], port, UDP_PORT);
        let tcp_port = variables.get(&["EPICS_PVA_SERVER_PORT"], port, TCP_PORT);
        let config = Self {
            udp_port,
            addresses: first_list(&mut variables, &["EPICS_PVA_ADDR_LIST", "EPICS_CA_ADDR_LIST"], udp_port),
            auto_addresses: variables.get(&["EPICS_PVA_AUTO_ADDR_LIST", "EPICS_CA_AUTO_ADDR_LIST"], yes_or_no, true),
            name_servers: variables.endpoints("EPICS_PVA_NAME_SERVERS", tcp_port),
            timeout_ns: variables.period(&["EPICS_PVA_CONN_TMO"], 30).as_nanos() as u64,
        };
        variables.finish(config)
    }
}

/// The first of the lists that is set. Channel Access's ports and multicast groups are its own, and are left out.
fn first_list(variables: &mut Variables<'_>, names: &[&str], port: u16) -> Vec<Endpoint> {
    let mut lists = names.iter().map(|name| (name, variables.endpoints(name, port)));
    let Some((name, mut list)) = lists.find(|(_, list)| !list.is_empty()) else { return Vec::new() };
    if name.starts_with("EPICS_CA") {
        list.retain(|entry| !entry.host.parse().is_ok_and(|address: Ipv4Addr| address.is_multicast()));
        list.iter_mut().for_each(|entry| entry.port = port);
    }
    list
}

fn port(text: &str) -> Result<u16, String> {
    text.parse().map_err(|_| "a port from 0 to 65535".to_owned())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn server(set: &[(&str, &str)]) -> Option<ca::ServerConfig> {
        let lookup = |wanted: &str| set.iter().find(|(name, _)| *name == wanted).map(|(_, text)| (*text).to_owned());
        ServerConfig::read(lookup).unwrap().map(|config| config.sockets)
    }

    #[test]
    fn what_confines_channel_access_confines_pvaccess() {
        let config = server(&[
            ("EPICS_CAS_INTF_ADDR_LIST", "127.0.0.1 224.0.2.9"),
            ("EPICS_CAS_IGNORE_ADDR_LIST", "127.0.0.3"),
            ("EPICS_CAS_BEACON_ADDR_LIST", "127.0.0.2:6000"),
            ("EPICS_CAS_AUTO_BEACON_ADDR_LIST", "NO"),
        ]);
        let (config, only) = (config.unwrap(), |host: &str, port| [Endpoint { host: host.into(), port }]);
        assert_eq!(config.interfaces, only("127.0.0.1", 0));
        assert_eq!(config.ignored, only("127.0.0.3", 0));
        assert_eq!(config.beacon_addresses, only("127.0.0.2", 5076));
        assert!(!config.auto_beacon_addresses);
    }

    #[test]
    fn its_own_variable_wins() {
        let config = server(&[("EPICS_CAS_INTF_ADDR_LIST", "127.0.0.1"), ("EPICS_PVAS_INTF_ADDR_LIST", "127.0.0.2")]);
        assert_eq!(config.unwrap().interfaces[0].host, "127.0.0.2");
    }
}
