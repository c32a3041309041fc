//! Base's environment variables, so that none which is set goes without effect and without a word.

use rtioc_syntax::{Diagnostic, environment, suggest};

/// How the names begin that set up the network. iocInit reads them, once.
const NETWORK_PREFIXES: [&str; 2] = ["EPICS_CA", "EPICS_PVA"];

const NETWORK: [&str; 32] = [
    "EPICS_CA_ADDR_LIST",
    "EPICS_CA_AUTO_ADDR_LIST",
    "EPICS_CA_AUTO_ARRAY_BYTES",
    "EPICS_CA_BEACON_PERIOD",
    "EPICS_CA_CONN_TMO",
    "EPICS_CA_MAX_ARRAY_BYTES",
    "EPICS_CA_MAX_SEARCH_PERIOD",
    "EPICS_CA_MCAST_TTL",
    "EPICS_CA_NAME_SERVERS",
    "EPICS_CA_REPEATER_PORT",
    "EPICS_CA_SERVER_PORT",
    "EPICS_CAS_AUTO_BEACON_ADDR_LIST",
    "EPICS_CAS_BEACON_ADDR_LIST",
    "EPICS_CAS_BEACON_PERIOD",
    "EPICS_CAS_BEACON_PORT",
    "EPICS_CAS_IGNORE_ADDR_LIST",
    "EPICS_CAS_INTF_ADDR_LIST",
    "EPICS_CAS_SERVER_PORT",
    "EPICS_PVA_ADDR_LIST",
    "EPICS_PVA_AUTO_ADDR_LIST",
    "EPICS_PVA_BEACON_PERIOD",
    "EPICS_PVA_BROADCAST_PORT",
    "EPICS_PVA_CONN_TMO",
    "EPICS_PVA_NAME_SERVERS",
    "EPICS_PVA_SERVER_PORT",
    "EPICS_PVAS_AUTO_BEACON_ADDR_LIST",
    "EPICS_PVAS_BEACON_ADDR_LIST",
    "EPICS_PVAS_BEACON_PERIOD",
    "EPICS_PVAS_BROADCAST_PORT",
    "EPICS_PVAS_IGNORE_ADDR_LIST",
    "EPICS_PVAS_INTF_ADDR_LIST",
    "EPICS_PVAS_SERVER_PORT",
];

const NO_LOG_SERVER: &str = "messages go to the console and to `iocctl logs`, and to no log server";
const NO_DEBUG: &str = "there is no such debugging output";
const OWN_HISTORY: &str = "a terminal always has line editing, with a history of its last 1,000 lines";
const ONE_PROVIDER: &str = "the pvAccess server always serves the records and the groups";

/// Those that an IOC of Base reads on Linux, and this one does not, with the reason.
const WITHOUT_EFFECT: [(&str, &str); 14] = [
    ("EPICS_ABORT_ON_ASSERT", "a failed assertion always ends the IOC"),
    ("EPICS_FREELIST_BYPASS", "there are no free lists"),
    ("EPICS_IOCSH_HISTFILE", OWN_HISTORY),
    ("EPICS_IOC_LOG_INET", NO_LOG_SERVER),
    ("EPICS_IOC_LOG_PORT", NO_LOG_SERVER),
    ("EPICS_PVAS_PROVIDER_NAMES", ONE_PROVIDER),
    ("EPICS_PVA_DEBUG", NO_DEBUG),
    ("EPICS_PVA_INTF_ADDR_LIST", "links search from any interface, and EPICS_PVAS_INTF_ADDR_LIST sets the server's"),
    ("EPICS_PVA_MAX_ARRAY_BYTES", "pvAccess has no such limit"),
    ("EPICS_PVA_PROVIDER_NAMES", ONE_PROVIDER),
    ("IOCSH_HISTEDIT_DISABLE", OWN_HISTORY),
    ("IOCSH_HISTSIZE", OWN_HISTORY),
    ("PVXS_ENABLE_IPV6", "there is no IPv6"),
    ("PVXS_LOG", NO_DEBUG),
];

/// A warning for each variable that is set and has no effect, as when its name is misspelt.
pub fn without_effect() -> Vec<Diagnostic> {
    let warning = |(name, value): (String, String)| match WITHOUT_EFFECT.iter().find(|(known, _)| *known == name) {
        _ if value.trim().is_empty() => None,
        Some((_, reason)) => Some(Diagnostic::warning(format!("{name} has no effect: {reason}"))),
        None if is_for_the_network(&name) && !NETWORK.contains(&name.as_str()) => {
            let warning = Diagnostic::warning(format!("{name} has no effect: it is no setting of an IOC"));
            Some(warning.hint(suggest::did_you_mean(&name, NETWORK)))
        }
        None => None,
    };
    environment::all().into_iter().filter_map(warning).collect()
}

/// A warning if iocInit has read this variable, and so will not see a change.
pub fn too_late(name: &str) -> Option<Diagnostic> {
    NETWORK.contains(&name).then(|| Diagnostic::warning(format!("{name} has no effect on this IOC after iocInit")))
}

/// Whether `EPICS_IOC_IGNORE_SERVERS` switches off Channel Access's server, which Base calls `rsrv`.
pub fn ignores_channel_access() -> bool {
    environment::get("EPICS_IOC_IGNORE_SERVERS").is_some_and(|list| list.split([' ', ',']).any(|name| name == "rsrv"))
}

/// Whether text with a leading zero is a decimal number, not an octal one.
pub fn converts_decimal_only() -> bool {
    environment::get("EPICS_DB_CONVERT_DECIMAL_ONLY").is_some_and(|value| value.eq_ignore_ascii_case("yes"))
}

fn is_for_the_network(name: &str) -> bool {
    let rest = NETWORK_PREFIXES.iter().find_map(|prefix| name.strip_prefix(prefix));
    rest.is_some_and(|rest| rest.starts_with('_') || rest.starts_with("S_"))
}
