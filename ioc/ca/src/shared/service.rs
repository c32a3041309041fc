//! What a protocol gives the thread that serves it, and the handle on that thread.

use std::io;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, mpsc};

use rtioc_rt::doorbell::PollDoorbell;
use rtioc_rt::thread::{self, Class, Spec};

use super::memory::{Evicted, Usage};
use super::reactor::{Order, Reactor};
use super::{Complaints, Sockets, Spare};

/// A server without its sockets. Its circuits go by numbers, which are reused.
pub trait Service: Send + 'static {
    /// The protocol's name, for messages.
    const NAME: &str;
    /// Why a client loses its connection.
    type Fault: From<Evicted>;

    /// Begins a circuit, and returns its number.
    fn open(&mut self, peer: SocketAddrV4) -> usize;
    /// Ends a circuit. A fault is logged.
    fn close(&mut self, number: usize, fault: Option<Self::Fault>);
    /// Fills a circuit's output: with queued events, and with the answers to waiting requests and to `input`.
    fn serve(&mut self, number: usize, input: &[u8]) -> Result<(), Self::Fault>;
    /// A circuit's output.
    fn unsent(&self, number: usize) -> &[u8];
    /// Notes that `count` bytes of it have gone.
    fn sent(&mut self, number: usize, count: usize);
    /// Whether requests are waiting. No more should be received until they are served.
    fn is_stalled(&self, number: usize) -> bool;
    /// Whether [`serve`](Self::serve) has work without more input.
    fn can_go_on(&self, number: usize) -> bool;
    /// The memory that is held for a circuit.
    fn usage(&self, number: usize) -> Usage;

    /// Passes on what the database has posted and finished, and what is due.
    fn advance(&mut self, now: u64);
    /// When to [`advance`](Self::advance) even if the bell is silent.
    fn deadline(&self) -> Option<u64>;
    /// Puts a circuit on the list of those that need attention.
    fn list(&mut self, number: usize);
    /// Whether any is on that list.
    fn has_listed(&self) -> bool;
    /// Swaps that list for the empty `numbers`.
    fn take_listed(&mut self, numbers: &mut Vec<usize>);

    /// Answers the searches in a datagram.
    fn hear(&mut self, datagram: &[u8], arrival: Arrival, send: impl FnMut(&[u8], Destination));
    /// Appends the beacon that is sent from `address`.
    fn beacon(&self, address: Ipv4Addr, sequence: u32, out: &mut Vec<u8>);
    /// Its bounded log.
    fn complaints(&mut self) -> &mut Complaints;
    /// Its unused large buffer.
    fn spare(&mut self) -> &mut Spare;
}

/// A number that no other circuit of any server has had.
pub fn next_serial() -> u64 {
    static OPENED: AtomicU64 = AtomicU64::new(0);
    OPENED.fetch_add(1, Relaxed)
}

/// How a datagram came.
#[derive(Clone, Copy)]
pub struct Arrival {
    pub from: SocketAddrV4,
    /// The address that the server listens at there, which may be unspecified.
    pub at: Ipv4Addr,
    /// It came through the group that [`Sockets::join_relay`] joined.
    pub is_relayed: bool,
}

/// Where a datagram goes.
#[derive(Clone, Copy)]
pub enum Destination {
    Client(SocketAddrV4),
    /// To this host's other servers.
    Relay,
}

/// A handle on a server's thread, which runs until the process ends.
pub struct Serving<S> {
    orders: mpsc::Sender<Order<S>>,
    bell: Arc<PollDoorbell>,
}

impl<S: Service> Serving<S> {
    /// Starts the thread. Nobody is answered until [`open`](Self::open).
    pub fn start(name: &str, core: S, sockets: Sockets, bell: Arc<PollDoorbell>) -> io::Result<Self> {
        let (orders, inbox) = mpsc::channel();
        let reactor = Reactor::new(core, sockets, bell.clone(), inbox)?;
        thread::spawn(Spec { name: name.into(), class: Class::Housekeeping }, move || reactor.run())?;
        Ok(Self { orders, bell })
    }

    /// Begins to answer searches, accept clients and send beacons, unless it has already.
    pub fn open(&self) {
        self.order(Order::Open);
    }

    /// Runs `question` on the server's thread. `None` if that has stopped.
    pub fn ask<R: Send + 'static>(&self, question: impl FnOnce(&S, &Sockets) -> R + Send + 'static) -> Option<R> {
        let (answer, answered) = mpsc::channel();
        self.order(Order::Ask(Box::new(move |core, sockets| _ = answer.send(question(core, sockets)))));
        answered.recv().ok()
    }

    fn order(&self, order: Order<S>) {
        if self.orders.send(order).is_ok() {
            self.bell.ring();
        }
    }
}
