//! The server: one ordinary thread, which reads fields without locks and hands puts to the database's worker.
//!
//! `core` and what lies under it know no socket; `shared` has the I/O around them.

mod circuit;
mod core;
pub mod limits;
mod puts;
mod reading;
mod search;
mod subscriptions;
#[cfg(test)]
mod tests;

use std::io;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::sync::Arc;

use rtioc_db::Database;
use rtioc_rt::doorbell::PollDoorbell;

use crate::codec::MINOR_VERSION;
use crate::config::ServerConfig;
use crate::security::Security;
use crate::shared::memory::{self, BUDGET};
use crate::shared::{Serving, Sockets};

/// A handle on the server, which runs until the process ends.
pub struct Server {
    thread: Serving<core::Core>,
    address: SocketAddrV4,
}

impl ServerConfig {
    /// Puts the limit on the memory of both servers' clients in force, and returns it.
    pub fn limit_client_memory(&self) -> usize {
        let memory = self.client_memory.unwrap_or_else(memory::default_limit);
        BUDGET.set_limit(memory);
        memory
    }
}

impl Server {
    /// Binds the sockets and starts the thread. Nobody is answered until [`open`](Self::open).
    pub fn start(db: &'static Database, config: &ServerConfig, security: Security) -> io::Result<Self> {
        let sockets = Sockets::bind(config, config.port)?;
        let (tcp_port, bell) = (sockets.tcp_port, Arc::new(PollDoorbell::new()?));
        let own = sockets.addresses.iter().copied().find(|address| !address.is_unspecified());
        let address = SocketAddrV4::new(own.unwrap_or(Ipv4Addr::LOCALHOST), tcp_port);
        let memory = config.limit_client_memory();
        let largest_value = config.transport.max_array_bytes.unwrap_or(usize::MAX).min(memory);
        let core = core::Core::new(db, bell.clone(), tcp_port, Some(largest_value), security);
        Ok(Self { thread: Serving::start("CAS", core, sockets, bell)?, address })
    }

    /// Begins to answer searches, accept clients and send beacons, unless it has already.
    pub fn open(&self) {
        self.thread.open();
    }

    /// Where a client on this host can open a circuit. The port is not the configured one if another server had that.
    pub fn address(&self) -> SocketAddrV4 {
        self.address
    }

    /// What `casr` prints: totals, from level 1 each client, and from level 2 each channel.
    pub fn report(&self, level: u32) -> String {
        let report = self.thread.ask(move |core, sockets| {
            let mut text = format!("Channel Access server, protocol 4.{MINOR_VERSION}\n");
            let _infallible = sockets.report(&mut text).and_then(|()| core.report(level, &mut text));
            text
        });
        report.unwrap_or_else(|| "The Channel Access server has stopped.\n".into())
    }

    /// How many clients it has, and how many channels they have.
    pub fn census(&self) -> (usize, usize) {
        self.thread.ask(|core, _| core.census()).unwrap_or_default()
    }
}
