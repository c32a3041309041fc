//! The server: one ordinary thread, which reads fields without locks and hands puts to the database's worker.
//!
//! `core` and what lies under it know no socket; `sockets` and `reactor` are the I/O around them.

mod circuit;
mod core;
mod guard;
pub mod limits;
mod output;
mod puts;
mod reactor;
mod reading;
mod search;
mod sockets;
mod subscriptions;
#[cfg(test)]
mod tests;

use std::io;
use std::sync::{Arc, mpsc};

use rtioc_db::Database;
use rtioc_rt::doorbell::PollDoorbell;
use rtioc_rt::thread::{self, Class, Spec};

use crate::config::ServerConfig;
use crate::security::Security;
use reactor::{Order, Reactor};
use sockets::Sockets;

/// A handle on the server, which runs until the process ends.
pub struct Server {
    orders: mpsc::Sender<Order>,
    bell: Arc<PollDoorbell>,
    tcp_port: u16,
}

impl Server {
    /// Binds the sockets and starts the thread. Nobody is answered until [`open`](Self::open).
    pub fn start(db: &'static Database, config: &ServerConfig, security: Security) -> io::Result<Self> {
        let sockets = Sockets::bind(config)?;
        let (tcp_port, bell) = (sockets.tcp_port, Arc::new(PollDoorbell::new()?));
        let (orders, inbox) = mpsc::channel();
        let core = core::Core::new(db, bell.clone(), tcp_port, config.transport.max_array_bytes, security);
        let reactor = Reactor::new(core, sockets, bell.clone(), inbox)?;
        thread::spawn(Spec { name: "CAS".into(), class: Class::Housekeeping }, move || reactor.run())?;
        Ok(Self { orders, bell, tcp_port })
    }

    /// Begins to answer searches, accept clients and send beacons, unless it has already.
    pub fn open(&self) {
        self.order(Order::Open);
    }

    /// The port for circuits. It is not the configured one if another server had that.
    pub fn tcp_port(&self) -> u16 {
        self.tcp_port
    }

    /// What `casr` prints: totals, from level 1 each client, and from level 2 each channel.
    pub fn report(&self, level: u32) -> String {
        let (answer, answered) = mpsc::channel();
        self.order(Order::Report(level, answer));
        answered.recv().unwrap_or_else(|_| "The Channel Access server has stopped.\n".into())
    }

    /// How many clients it has, and how many channels they have.
    pub fn census(&self) -> (usize, usize) {
        let (answer, answered) = mpsc::channel();
        self.order(Order::Census(answer));
        answered.recv().unwrap_or_default()
    }

    fn order(&self, order: Order) {
        if self.orders.send(order).is_ok() {
            self.bell.ring();
        }
    }
}
