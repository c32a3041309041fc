//! One port, as any thread sees it.

use std::os::fd::AsFd;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use rtioc_rt::histogram::Histogram;
use rtioc_rt::pi_mutex::PiMutex;

use super::line::Line;
use super::{Client, Endpoint, Handle, Hub};

/// A named connection to one device, or to a bus of them.
pub struct Port {
    name: String,
    pub(super) id: u32,
    hub: Option<&'static Hub>,
    settings: PiMutex<Settings>,
    /// The port thread has this while it serves the port. Others take it briefly, and make no system call meanwhile.
    pub(super) line: PiMutex<Line>,
    /// Never taken by a real-time thread.
    endpoint: Mutex<Endpoint>,
    /// Why the last connection failed or ended.
    pub(super) fault: Mutex<String>,
    pub(super) is_connected: AtomicBool,
    tickets: AtomicU64,
    /// What it has measured.
    pub stats: Stats,
}

/// What an operator may change at any time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Settings {
    /// What ends a message from the device, for clients that have no terminator of their own.
    pub input_terminator: Terminator,
    /// Likewise, what they add to a message.
    pub output_terminator: Terminator,
    /// Whether it connects, and reconnects, by itself.
    pub auto_connect: bool,
    /// If not, every operation fails.
    pub is_enabled: bool,
    /// Whether a query with no reply ends the connection.
    pub disconnects_on_timeout: bool,
}

/// Up to two bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Terminator {
    bytes: [u8; 2],
    len: u8,
}

/// A port's measurements. The port thread records without waiting; anyone may read.
#[derive(Default)]
pub struct Stats {
    /// From the start of a write until the last input that its client read, in nanoseconds.
    pub round_trip: Histogram,
    /// Bytes that came from the device.
    pub bytes_in: AtomicU64,
    /// Bytes that went to it.
    pub bytes_out: AtomicU64,
    /// Writes that the device did not take in time.
    pub write_timeouts: AtomicU64,
    /// Reads that got no input at all.
    pub reply_timeouts: AtomicU64,
    /// Connections that were made.
    pub connections: AtomicU64,
    /// Connections that were lost, and attempts that failed.
    pub faults: AtomicU64,
}

impl Port {
    /// The name by which links reach it.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Adds a client for good. `address` is that of its device, on a bus that has several. Allocates.
    pub fn join(&'static self, address: i32, client: impl Client) -> Handle {
        let call = Arc::new(AtomicU64::new(super::line::NO_CALL));
        self.line.lock().add(Box::new(client), address, Arc::clone(&call));
        Handle { port: self, call }
    }

    /// Whether it has a connection. One load.
    pub fn is_connected(&self) -> bool {
        self.is_connected.load(Ordering::Relaxed)
    }

    /// Whether its devices talk only when they are asked to, as on GPIB.
    pub fn is_polled(&self) -> bool {
        false
    }

    /// Its settings. Never allocates, and waits only while another thread copies them.
    pub fn settings(&self) -> Settings {
        *self.settings.lock()
    }

    /// Changes its settings, likewise.
    pub fn configure(&self, change: impl FnOnce(&mut Settings)) {
        change(&mut self.settings.lock());
        self.stir();
    }

    /// Where it leads. Not for real-time threads, like the rest below.
    pub fn endpoint(&self) -> Endpoint {
        self.lock_endpoint().clone()
    }

    /// Why the last connection failed or ended, if one has.
    pub fn fault(&self) -> String {
        self.fault.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    /// How many clients it has, and how many of them wait for it.
    pub fn clients(&self) -> (usize, usize) {
        self.line.lock().census()
    }

    /// Sets one of asyn's options, for the present connection and all later ones.
    pub fn set_option(&self, key: &str, value: &str) -> Result<(), String> {
        if key.eq_ignore_ascii_case(DISCONNECT_KEY) {
            let choice = super::serial::yes_or_no(key, value)?;
            self.configure(|settings| settings.disconnects_on_timeout = choice);
            return Ok(());
        }
        let mut endpoint = self.lock_endpoint();
        let file = self.line.lock().wire.file();
        if endpoint.set_option(key, value, file.as_ref().map(AsFd::as_fd))? {
            self.line.lock().wire.ask_to_reopen();
            self.stir();
        }
        Ok(())
    }

    /// The value of one of asyn's options.
    pub fn option(&self, key: &str) -> Result<String, String> {
        if key.eq_ignore_ascii_case(DISCONNECT_KEY) {
            return Ok(super::serial::letter(self.settings().disconnects_on_timeout));
        }
        self.lock_endpoint().option(key)
    }

    pub(super) fn keep(
        name: &str,
        id: u32,
        endpoint: Endpoint,
        settings: Settings,
        hub: Option<&'static Hub>,
    ) -> &'static Self {
        Box::leak(Box::new(Self {
            name: name.to_owned(),
            id,
            hub,
            settings: PiMutex::new(settings),
            line: PiMutex::new(Line::new(endpoint.medium())),
            endpoint: Mutex::new(endpoint),
            fault: Mutex::default(),
            is_connected: AtomicBool::new(false),
            tickets: AtomicU64::new(0),
            stats: Stats::default(),
        }))
    }

    /// Has the port thread look at it.
    pub(super) fn stir(&self) {
        if let Some(hub) = self.hub {
            hub.stirred.push(self.id);
            hub.bell.ring();
        }
    }

    /// Has the keeper look at it.
    pub(super) fn call_keeper(&self) {
        if let Some(hub) = self.hub {
            hub.chores.push(self.id);
            hub.keeper_bell.ring();
        }
    }

    pub(super) fn next_ticket(&self) -> u64 {
        self.tickets.fetch_add(1, Ordering::AcqRel)
    }

    pub(super) fn lock_endpoint(&self) -> MutexGuard<'_, Endpoint> {
        self.endpoint.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

const DISCONNECT_KEY: &str = "disconnectOnReadTimeout";

impl Default for Settings {
    fn default() -> Self {
        Self {
            input_terminator: Terminator::default(),
            output_terminator: Terminator::default(),
            auto_connect: true,
            is_enabled: true,
            disconnects_on_timeout: false,
        }
    }
}

impl Terminator {
    /// `None` if there are more than two bytes.
    pub fn new(given: &[u8]) -> Option<Self> {
        let mut bytes = [0; 2];
        bytes.get_mut(..given.len())?.copy_from_slice(given);
        Some(Self { bytes, len: given.len() as u8 })
    }

    /// Its bytes.
    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes[..self.len.into()]
    }
}

/// Adds to one of the [`Stats`], of which the port thread is the only writer.
pub(super) fn count(counter: &AtomicU64, more: usize) {
    counter.store(counter.load(Ordering::Relaxed).wrapping_add(more as u64), Ordering::Relaxed);
}
