//! From a file's definitions to one client's rights on one field.

use std::collections::{HashMap, HashSet};
use std::net::{IpAddr, Ipv4Addr, ToSocketAddrs};
use std::sync::Arc;

use rtioc_db::{Channel, LinkSupport};
use rtioc_syntax::acf::{Access, Configuration, Rule};
use rtioc_syntax::calc::{VARIABLES, Variables};

use crate::links::Link;

const DEFAULT_GROUP: &str = "DEFAULT";

/// One file's rules, ready to be asked.
pub struct Rules {
    pub configuration: Configuration,
    /// For each security group, its variables and the links that feed them.
    pub inputs: Vec<Vec<(usize, Arc<Link>)>>,
    groups: HashMap<String, usize>,
    users: HashMap<String, HashSet<String>>,
    hosts: HashMap<String, Hosts>,
}

#[derive(Default)]
struct Hosts {
    /// In lower case.
    names: HashSet<String>,
    addresses: HashSet<Ipv4Addr>,
}

/// The rules, and which of their conditions held at one moment.
pub struct Policy {
    rules: Arc<Rules>,
    /// By security group and rule.
    holds: Vec<Vec<bool>>,
}

/// A client. Only its address is more than its own word.
#[derive(Clone, Copy)]
pub struct Identity<'a> {
    pub user: &'a str,
    /// In lower case.
    pub host: &'a str,
    pub address: Ipv4Addr,
}

/// What a client is granted.
#[derive(Clone, Copy)]
pub struct Rights {
    pub access: Access,
    pub traps_writes: bool,
}

impl Identity<'_> {
    /// `user@host`, for a log. A name is quoted if it could pass for the rest of a line.
    pub fn claim(&self) -> String {
        let is_plain = |name: &str| name.chars().all(|c| c.is_alphanumeric() || "_-.$".contains(c));
        let shown = |name| if is_plain(name) { name.to_owned() } else { format!("{name:?}") };
        format!("{}@{}", shown(self.user), shown(self.host))
    }
}

impl Rules {
    pub fn new(
        configuration: Configuration,
        checks_addresses: bool,
        watch: impl Fn(&str) -> Result<Arc<Link>, String>,
    ) -> Result<(Self, Vec<String>), String> {
        let (mut hosts, mut warnings) = (HashMap::<_, Hosts>::new(), Vec::new());
        for group in &configuration.host_groups {
            let hosts = hosts.entry(group.name.clone()).or_default();
            for member in &group.members {
                match member.parse() {
                    Ok(address) => _ = hosts.addresses.insert(address),
                    Err(_) if !checks_addresses => _ = hosts.names.insert(member.to_lowercase()),
                    Err(_) => match (member.as_str(), 0).to_socket_addrs() {
                        Ok(found) => hosts
                            .addresses
                            .extend(found.filter_map(|at| if let IpAddr::V4(ip) = at.ip() { Some(ip) } else { None })),
                        Err(cause) => warnings.push(format!("HAG {}: {member:?} matches nobody: {cause}", group.name)),
                    },
                }
            }
        }
        let mut inputs = vec![Vec::new(); configuration.security_groups.len()];
        for (index, group) in configuration.security_groups.iter().enumerate() {
            for (variable, name) in &group.inputs {
                match watch(name) {
                    Ok(link) => inputs[index].push((*variable, link)),
                    Err(cause) => {
                        inputs.iter().flatten().for_each(|(_, link)| link.close());
                        return Err(format!("ASG {}: input {name:?}: {cause}", group.name));
                    }
                }
            }
        }
        let groups =
            configuration.security_groups.iter().zip(0..).map(|(group, at)| (group.name.clone(), at)).collect();
        let users = configuration.user_groups.iter();
        let users = users.map(|group| (group.name.clone(), group.members.iter().cloned().collect())).collect();
        Ok((Self { configuration, inputs, groups, users, hosts }, warnings))
    }

    /// Whether each rule of a security group has no condition, or one that holds on valid inputs.
    pub fn conditions(&self, group: usize) -> Vec<bool> {
        let (mut values, mut valid) = (Inputs([0.0; VARIABLES]), 0u32);
        for (variable, link) in &self.inputs[group] {
            if let Some(number) = link.valid_number() {
                values.0[*variable] = number;
                valid |= 1 << variable;
            }
        }
        let holds = |rule: &Rule| {
            rule.condition.as_ref().is_none_or(|(_, program)| {
                program.reads() & !valid == 0
                    && program.run(&mut values).is_some_and(|result| (result - 1.0).abs() < 0.01)
            })
        };
        self.configuration.security_groups[group].rules.iter().map(holds).collect()
    }

    fn covers(&self, rule: &Rule, client: Identity<'_>) -> bool {
        let has_user = |group: &String| self.users[group].contains(client.user);
        let has_host = |group: &String| {
            let Hosts { names, addresses } = &self.hosts[group];
            names.contains(client.host) || addresses.contains(&client.address)
        };
        (rule.user_groups.is_empty() || rule.user_groups.iter().any(has_user))
            && (rule.host_groups.is_empty() || rule.host_groups.iter().any(has_host))
    }
}

impl Policy {
    pub fn new(rules: Arc<Rules>) -> Self {
        Self { holds: (0..rules.inputs.len()).map(|group| rules.conditions(group)).collect(), rules }
    }

    /// The most that any rule grants. A record whose ASG names no group is in `DEFAULT`, if there is one.
    pub fn rights(&self, channel: Channel, client: Identity<'_>) -> Rights {
        let name = channel.sibling("ASG").map(|field| field.to_text()).unwrap_or_default();
        let mut rights = Rights { access: Access::None, traps_writes: false };
        let Some(&group) = self.rules.groups.get(&name).or(self.rules.groups.get(DEFAULT_GROUP)) else { return rights };
        let level = u32::from(channel.field().access_level());
        for (rule, &holds) in self.rules.configuration.security_groups[group].rules.iter().zip(&self.holds[group]) {
            if holds && rule.access > rights.access && level <= rule.level && self.rules.covers(rule, client) {
                rights = Rights { access: rule.access, traps_writes: rule.traps_writes };
            }
        }
        rights
    }
}

impl PartialEq for Policy {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.rules, &other.rules) && self.holds == other.holds
    }
}

struct Inputs([f64; VARIABLES]);

impl Variables for Inputs {
    fn get(&self, index: usize) -> f64 {
        self.0[index]
    }

    fn set(&mut self, index: usize, value: f64) {
        self.0[index] = value;
    }

    fn val(&self) -> f64 {
        0.0
    }
}
