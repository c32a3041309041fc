//! The environment variables.

use rtioc_ca::config::{ClientConfig, Endpoint, ServerConfig, Transport};

#[test]
fn unset_and_empty_variables_give_bases_defaults() {
    for value in [None, Some(String::new())] {
        let server = ServerConfig::read(|_| value.clone()).unwrap();
        assert_eq!((server.port, server.beacon_port, server.beacon_period.as_secs()), (5064, 5065, 15));
        assert!(server.auto_beacon_addresses && server.interfaces.is_empty());
        assert_eq!(server.transport, Transport { max_array_bytes: None, multicast_ttl: 1 });
        let client = ClientConfig::read(|_| value.clone()).unwrap();
        assert_eq!((client.server_port, client.auto_addresses), (5064, true));
        assert_eq!((client.connection_timeout.as_secs(), client.max_search_period.as_secs()), (30, 300));
    }
}

#[test]
fn a_servers_own_variables_win_over_the_clients() {
    let shared = "CA_SERVER_PORT=6000;CA_REPEATER_PORT=6001;CA_BEACON_PERIOD=2.5;CAS_BEACON_ADDR_LIST=localhost";
    let own = format!("{shared};CAS_SERVER_PORT=7000;CAS_BEACON_PORT=7001;CAS_BEACON_PERIOD=1");
    for (settings, expected) in [(shared, (6000, 6001, 2500)), (&own, (7000, 7001, 1000))] {
        let server = ServerConfig::read(lookup(settings)).unwrap();
        assert_eq!((server.port, server.beacon_addresses[0].port, server.beacon_period.as_millis()), expected);
        assert_eq!(ClientConfig::read(lookup(settings)).unwrap().server_port, 6000);
    }
}

#[test]
fn an_address_list_is_decimal_takes_the_default_port_and_drops_repeats() {
    let settings = "CA_SERVER_PORT=6000;CA_ADDR_LIST= 127.0.0.010\tgateway-2:5070 127.0.0.10:6000;CA_AUTO_ADDR_LIST=no";
    let client = ClientConfig::read(lookup(settings)).unwrap();
    let expected = [("127.0.0.10", 6000), ("gateway-2", 5070)].map(|(host, port)| Endpoint { host: host.into(), port });
    assert_eq!((client.addresses.as_slice(), client.auto_addresses), (&expected[..], false));
    assert_eq!(client.addresses[0].resolve().unwrap().to_string(), "127.0.0.10:6000");
}

#[test]
fn the_array_limit_binds_only_without_automatic_sizing_and_has_a_floor() {
    let limit = |settings| ServerConfig::read(lookup(settings)).unwrap().transport.max_array_bytes;
    assert_eq!(limit("CA_MAX_ARRAY_BYTES=100000"), None);
    assert_eq!(limit("CA_MAX_ARRAY_BYTES=100000;CA_AUTO_ARRAY_BYTES=NO"), Some(100_000));
    assert_eq!(limit("CA_MAX_ARRAY_BYTES=10;CA_AUTO_ARRAY_BYTES=NO"), Some(16384));
}

#[test]
fn every_bad_variable_is_named_in_one_error() {
    let settings = "CA_SERVER_PORT=80;CA_ADDR_LIST=a,b;CA_AUTO_ADDR_LIST=off;CA_NAME_SERVERS=127.0.1;CA_CONN_TMO=nan";
    assert_eq!(
        ClientConfig::read(lookup(settings)).unwrap_err().to_string(),
        r#"EPICS_CA_SERVER_PORT is "80": expected a port from 5001 to 65535
EPICS_CA_ADDR_LIST is "a,b": expected IPv4 HOST or HOST:PORT entries with spaces between, and "a,b" is not one
EPICS_CA_AUTO_ADDR_LIST is "off": expected YES or NO
EPICS_CA_NAME_SERVERS is "127.0.1": expected IPv4 HOST or HOST:PORT entries with spaces between, and "127.0.1" is not one
EPICS_CA_CONN_TMO is "nan": expected seconds, from 0.001 to 1e9"#
    );
}

/// Reads `NAME=value;...`, with `EPICS_` left off each name.
fn lookup(settings: &str) -> impl Fn(&str) -> Option<String> {
    move |name| {
        let name = name.strip_prefix("EPICS_")?;
        settings.split(';').find_map(|setting| Some(setting.strip_prefix(name)?.strip_prefix('=')?.to_owned()))
    }
}
