//! The control socket, through which `iocctl` reaches a running IOC.
//!
//! A connection carries one [`Request`] and its [`Reply`]s, each a line of JSON.

mod audit;
pub mod client;
mod folder;
pub mod server;

use std::io::{self, Write};
use std::net::SocketAddrV4;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

pub use folder::{FOLDER_VARIABLE, closed_services, refusal};

use crate::reports::{ThreadLatency, ThreadRow};

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Request {
    Identity,
    Threads,
    Ports,
    Latency {
        reset: bool,
    },
    Shell(String),
    Overview,
    Alarms,
    /// Each kernel interrupt, with its waiter's name, CPUs and priority.
    Interrupts,
    Graph(String),
    Log {
        first: u64,
    },
    Trace,
    Profile {
        duration: std::time::Duration,
        most: usize,
    },
    /// The ways to finish the last word of a line.
    Complete(String),
    /// Its [`ServerAddress`].
    ChannelAccess,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Reply {
    Identity(Identity),
    Threads(Vec<ThreadRow>),
    Ports(Vec<crate::reports::ports::PortRow>),
    Latency(Vec<ThreadLatency>),
    /// The answer to any other request but `Shell`.
    Report(serde_json::Value),
    /// Some of a command's output.
    Out(String),
    /// Some of a command's errors and warnings.
    Err(String),
    Done(Ending),
    Refused(String),
}

/// How a shell command ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Ending {
    Succeeded,
    Failed,
    /// The command was `exit`, which ends only the conversation.
    Left,
}

/// One row of `iocctl list`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Identity {
    pub name: String,
    pub pid: u32,
    pub state: String,
    pub records: usize,
}

/// Where a client on the IOC's own host reaches its Channel Access server.
#[derive(Debug, Serialize, Deserialize)]
pub struct ServerAddress {
    pub address: SocketAddrV4,
    /// Containers can share a run folder without sharing their ports.
    pub namespace: Option<PathBuf>,
}

/// What tells this process's network namespace from others.
pub fn network_namespace() -> Option<PathBuf> {
    std::fs::read_link("/proc/self/ns/net").ok()
}

pub(crate) fn send(mut stream: impl Write, message: &impl Serialize) -> io::Result<()> {
    let mut line = serde_json::to_vec(message)?;
    line.push(b'\n');
    stream.write_all(&line)
}
