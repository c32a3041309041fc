//! The server: one ordinary thread, which reads fields without locks and hands puts to the database's worker.
//!
//! Everything under `core` knows no socket. The I/O around it is the same as Channel Access's.

mod circuit;
mod core;
mod directory;
mod monitor;
mod operation;
mod puts;
#[cfg(test)]
mod tests;

use std::io;
use std::net::Ipv4Addr;
use std::sync::Arc;

use rtioc_ca::security::Security;
use rtioc_ca::shared::{Serving, Sockets};
use rtioc_db::Database;
use rtioc_rt::doorbell::PollDoorbell;

pub(crate) use self::core::Core;
use crate::codec::Sender;
use crate::config::ServerConfig;
use crate::groups::Groups;

/// Where the server that hears a search sent to its host repeats it for the host's other servers.
const LOCAL_GROUP: Ipv4Addr = Ipv4Addr::new(224, 0, 0, 128);
const SERVER: Sender = Sender::SERVER;

/// A handle on the server, which runs until the process ends.
pub struct Server(Serving<Core>);

impl Server {
    /// Binds the sockets and starts the thread. Nobody is answered until [`open`](Self::open).
    pub fn start(db: &'static Database, config: &ServerConfig, security: Security, groups: Groups) -> io::Result<Self> {
        let mut sockets = Sockets::bind(&config.sockets, config.sockets.beacon_port)?;
        // Without the group, only searches that are sent to this host's own address may miss this server.
        let _shown_in_the_report = sockets.join_relay(LOCAL_GROUP);
        let bell = Arc::new(PollDoorbell::new()?);
        let core = Core::new(db, bell.clone(), security, groups, sockets.addresses.clone(), sockets.tcp_port);
        Serving::start("PVAS", core, sockets, bell).map(Self)
    }

    /// Begins to answer searches, accept clients and send beacons, unless it has already.
    pub fn open(&self) {
        self.0.open();
    }

    /// What `pvxsr` prints: totals, from level 1 each client, and from level 2 each channel.
    pub fn report(&self, level: u32) -> String {
        let report = self.0.ask(move |core, sockets| {
            let mut text = "pvAccess server, protocol 2\n".to_owned();
            let _infallible = sockets.report(&mut text).and_then(|()| core.report(level, &mut text));
            text
        });
        report.unwrap_or_else(|| "The pvAccess server has stopped.\n".into())
    }
}
