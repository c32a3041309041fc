//! Serial lines, sockets and GPIB gateways, all served by one thread through io_uring.
//!
//! A [`Client`] is a state machine that runs on that thread. It queues for its [`Port`], writes, reads and lets go;
//! other threads only [wake](Handle::wake) it. Whatever can block, such as opening a tty or looking up a name, is done
//! elsewhere.

mod client;
mod endpoint;
mod gpib;
mod keeper;
mod line;
mod port;
mod ring;
mod serial;
mod telnet;
mod trace;
mod wire;

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, MutexGuard, OnceLock};

use rtioc_rt::atomic_ref::AtomicRef;
use rtioc_rt::clock::monotonic_ns;
use rtioc_rt::doorbell::{Doorbell, PollDoorbell};
use rtioc_rt::pending::PendingQueue;
use rtioc_rt::poison::lock;
use rtioc_rt::thread::{self, Class, Spec};

pub use self::client::{Access, Client, Event, Failure, Handle, Urgency};
pub use self::endpoint::Endpoint;
pub use self::gpib::{BusCommand, Vxi11Settings};
use self::line::Hold;
pub use self::port::{Port, Settings, Stats, Terminator};
use self::ring::Ring;
use self::trace::Tracer;
pub use self::trace::{Trace, TraceFile};

/// The most ports of one IOC.
pub const MAX_PORTS: u32 = 4096;

/// The port thread's SCHED_FIFO priority: below every periodic scan, and above `cbLow`, which finishes its records.
const PRIORITY: u8 = 46;

/// An IOC's ports, which last as long as the process. Not for real-time threads.
pub struct Ports {
    all: Mutex<Vec<&'static Port>>,
    hub: OnceLock<&'static Hub>,
    log: Option<Log>,
    holds_input: AtomicBool,
}

/// Takes a line for the operator. It is never called on a real-time thread.
pub type Log = fn(&str);

/// Whether this process could have ports. The error is a sentence for the operator, with the cure after a semicolon.
pub fn probe() -> Result<(), String> {
    Ring::new(MAX_PORTS).map(drop)
}

/// What the threads share.
struct Hub {
    ports: Box<[AtomicRef<Port>]>,
    /// The ports that have something for the port thread.
    stirred: PendingQueue,
    bell: PollDoorbell,
    /// The ports that have something for the keeper.
    chores: PendingQueue,
    keeper_bell: Doorbell,
    tracer: Tracer,
}

impl Ports {
    /// No ports yet. The first one starts the threads.
    pub fn new(log: Log) -> Self {
        Self { all: Mutex::default(), hub: OnceLock::new(), log: Some(log), holds_input: AtomicBool::new(false) }
    }

    /// For checking files: ports can be named and given clients, but nothing is opened or run.
    pub fn offline() -> Self {
        Self { all: Mutex::default(), hub: OnceLock::new(), log: None, holds_input: AtomicBool::new(false) }
    }

    /// Whether these are [`offline`](Self::offline).
    pub fn is_offline(&self) -> bool {
        self.log.is_none()
    }

    /// Has the ports that are added from now on keep their input for listeners that have yet to join.
    #[doc(hidden)]
    pub fn hold_input(&self) {
        self.holds_input.store(true, Ordering::Relaxed);
    }

    /// Gives that input to every client that listens once it has answered the [calls](Handle::wake) made so far.
    #[doc(hidden)]
    pub fn release_input(&self) {
        if self.holds_input.swap(false, Ordering::Relaxed) {
            for port in self.all() {
                port.line.lock().hold = Hold::Ending;
                port.stir();
            }
        }
    }

    /// Adds a port, and returns without waiting for it to connect.
    pub fn add(&self, name: &str, endpoint: Endpoint, settings: Settings) -> Result<&'static Port, String> {
        let mut all = self.lock();
        if name.is_empty() || name.contains(|c: char| c.is_whitespace() || c.is_control()) {
            return Err(format!("`{name}` cannot name a port: a link's space would end it"));
        } else if all.iter().any(|port| port.name() == name) {
            return Err(format!("there is a port `{name}` already"));
        } else if all.len() == MAX_PORTS as usize {
            return Err(format!("an IOC can have at most {MAX_PORTS} ports"));
        }
        let hub = match (self.hub.get(), self.log) {
            (None, Some(log)) => Some(Hub::start(log).map(|hub| *self.hub.get_or_init(|| hub))?),
            (hub, _) => hub.copied(),
        };
        let port = Port::keep(name, all.len() as u32, endpoint, settings, hub);
        if self.holds_input.load(Ordering::Relaxed) {
            port.line.lock().hold = Hold::On;
        }
        hub.inspect(|hub| hub.ports[all.len()].set(Some(port)));
        all.push(port);
        port.stir();
        Ok(port)
    }

    /// The port of this name.
    pub fn find(&self, name: &str) -> Option<&'static Port> {
        self.lock().iter().copied().find(|port| port.name() == name)
    }

    /// Every port, oldest first.
    pub fn all(&self) -> Vec<&'static Port> {
        self.lock().clone()
    }

    fn lock(&self) -> MutexGuard<'_, Vec<&'static Port>> {
        lock(&self.all)
    }
}

impl Hub {
    fn start(log: Log) -> Result<&'static Self, String> {
        let ring = Ring::new(MAX_PORTS)?;
        let no_thread = |cause| format!("cannot start the ports' threads: {cause}");
        let hub: &Self = Box::leak(Box::new(Self {
            ports: (0..MAX_PORTS).map(|_| AtomicRef::default()).collect(),
            stirred: PendingQueue::new(MAX_PORTS),
            bell: PollDoorbell::new().map_err(no_thread)?,
            chores: PendingQueue::new(MAX_PORTS),
            keeper_bell: Doorbell::new(),
            tracer: Tracer::new(),
        }));
        let (deadlines, scratch) = (Vec::with_capacity(MAX_PORTS as usize), vec![0; wire::DATAGRAM_BYTES].into());
        let server = Server { hub, ring, deadlines, scratch };
        for (name, run) in [("portKeeper", keeper::run as fn(_, _)), ("portTrace", trace::run)] {
            let spec = Spec { name: name.to_owned(), class: Class::Housekeeping };
            thread::spawn(spec, move || run(hub, log)).map_err(no_thread)?;
        }
        let spec = Spec { name: "ports".to_owned(), class: Class::RealTime { priority: PRIORITY } };
        thread::spawn(spec, move || server.run()).map_err(no_thread)?;
        Ok(hub)
    }

    fn port(&self, id: u32) -> &'static Port {
        self.ports[id as usize].get().expect("a port is entered before anyone has its number")
    }
}

/// The port thread.
struct Server {
    hub: &'static Hub,
    ring: Ring,
    /// By port: when it must next be looked at.
    deadlines: Vec<u64>,
    scratch: Box<[u8]>,
}

impl Server {
    fn run(mut self) {
        let hub = self.hub;
        self.ring.adopt(&hub.bell);
        loop {
            let earliest = self.deadlines.iter().copied().min().unwrap_or(u64::MAX);
            self.ring.submit_and_wait(if hub.bell.prepare_to_sleep() { earliest } else { 0 });
            hub.bell.woke();
            let now = monotonic_ns();
            // All input is taken in before any port goes on, so that none can pass for the reply to a later query.
            while let Some(completion) = self.ring.next_completion() {
                let port = hub.port(completion.port);
                port.line.lock().complete(port, completion, now);
                hub.stirred.push(port.id);
            }
            if earliest <= now {
                (0..).zip(&self.deadlines).filter(|(_, due)| **due <= now).for_each(|(id, _)| hub.stirred.push(id));
            }
            hub.stirred.drain(|id| {
                let port = hub.port(id);
                self.deadlines.resize(self.deadlines.len().max(id as usize + 1), u64::MAX);
                self.deadlines[id as usize] = port.line.lock().advance(port, &mut self.ring, &mut self.scratch);
            });
        }
    }
}
