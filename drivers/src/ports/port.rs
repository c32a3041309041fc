//! One port, as any thread sees it.

use std::os::fd::AsFd;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard};

use rtioc_rt::histogram::Histogram;
use rtioc_rt::pi_mutex::PiMutex;
use rtioc_rt::poison::lock;

use super::line::Line;
use super::{Client, Endpoint, Handle, Hub, Trace, gpib};

/// A named connection to one device, or to a bus of them.
pub struct Port {
    name: String,
    pub(super) id: u32,
    pub(super) hub: Option<&'static Hub>,
    is_polled: bool,
    has_addresses: bool,
    settings: PiMutex<Settings>,
    /// The input and output terminators of the addresses that have their own.
    terminators: PiMutex<Vec<(i32, [Terminator; 2])>>,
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
    /// What it traces.
    pub trace: Trace,
}

/// What an operator may change at any time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Settings {
    /// What ends a message from the device, for clients that have no terminator of their own.
    pub input_terminator: Terminator,
    /// Likewise, what they add to a message.
    pub output_terminator: Terminator,
    /// If not, it takes no terminators, and any piece of input is a message.
    pub has_terminators: bool,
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
    /// Requests that a gateway refused.
    pub refusals: AtomicU64,
    /// Serial polls that found a device asking for service.
    pub service_requests: AtomicU64,
    /// Lines of the trace for which there was no room.
    pub lost_traces: AtomicU64,
}

impl Port {
    /// The name by which links reach it.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Adds a client for good. `address` is that of its device, on a bus that has several. Allocates.
    pub fn join(&'static self, address: i32, client: impl Client) -> Handle {
        let call = Arc::new(AtomicU64::new(super::line::NO_CALL));
        self.line.lock().add(Box::new(client), self.device_at(address), Arc::clone(&call));
        Handle { port: self, call }
    }

    /// Whether it has a connection. One load.
    pub fn is_connected(&self) -> bool {
        self.is_connected.load(Ordering::Relaxed)
    }

    /// Whether its devices talk only when they are asked to, as on GPIB.
    pub fn is_polled(&self) -> bool {
        self.is_polled
    }

    /// Refuses an address that no device on it can have.
    pub fn check_address(&self, address: i32) -> Result<(), String> {
        gpib::Address::new(self.device_at(address)).map(drop).ok_or_else(|| {
            format!("{address} is no GPIB address: give 0 to 30, or 100 times that plus a secondary address of 0 to 30")
        })
    }

    /// Its settings. Never allocates, and waits only while another thread copies them.
    pub fn settings(&self) -> Settings {
        *self.settings.lock()
    }

    /// Likewise, with the terminators of the device at `address`.
    pub fn settings_at(&self, address: i32) -> Settings {
        let mut settings = self.settings();
        if self.has_addresses
            && let Some(own) = self.terminators.lock().iter().find(|own| own.0 == address)
        {
            [settings.input_terminator, settings.output_terminator] = own.1;
        }
        settings
    }

    /// Connects or disconnects, without waiting for that or for the port's owner.
    pub fn set_connected(&self, is_wanted: bool) {
        self.line.lock().wire.wish = Some(is_wanted);
        self.stir();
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

    /// Sets the terminator that `which` picks, for the device at `address`. On a bus, -1 stands for every device that
    /// has none of its own.
    pub fn set_terminator(
        &self,
        address: i32,
        which: fn(&mut Settings) -> &mut Terminator,
        bytes: &[u8],
    ) -> Result<(), String> {
        let terminator = Terminator::new(bytes).ok_or("EOS has at most two bytes")?;
        let mut settings = self.settings_at(address);
        if !settings.has_terminators && !bytes.is_empty() {
            return Err(format!("port {} takes no terminator, because of its noProcessEos", self.name));
        } else if !self.has_addresses || address == -1 {
            self.configure(|settings| *which(settings) = terminator);
            return Ok(());
        }
        self.check_address(address)?;
        *which(&mut settings) = terminator;
        let mut all = self.terminators.lock();
        all.retain(|own| own.0 != address);
        all.push((address, [settings.input_terminator, settings.output_terminator]));
        Ok(())
    }

    /// Why the last connection failed or ended, if one has.
    pub fn fault(&self) -> String {
        lock(&self.fault).clone()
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
        let has_moved = endpoint.set_option(key, value, file.as_ref().map(AsFd::as_fd))?;
        self.line.lock().follow(endpoint.protocol(), has_moved);
        self.stir();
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
            is_polled: endpoint.protocol().is_gpib(),
            has_addresses: endpoint.protocol().has_addresses(),
            settings: PiMutex::new(settings),
            terminators: PiMutex::new(Vec::new()),
            line: PiMutex::new(Line::new(endpoint.medium(), endpoint.protocol())),
            endpoint: Mutex::new(endpoint),
            fault: Mutex::default(),
            is_connected: AtomicBool::new(false),
            tickets: AtomicU64::new(0),
            stats: Stats::default(),
            trace: Trace::default(),
        }))
    }

    /// A port with one device ignores addresses.
    pub(super) fn device_at(&self, address: i32) -> i32 {
        if self.has_addresses { address } else { 0 }
    }

    pub(super) fn note_write_timeout(&self) {
        count(&self.stats.write_timeouts, 1);
        self.trace_error(None, "the device does not take a message in time");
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
        lock(&self.endpoint)
    }
}

const DISCONNECT_KEY: &str = "disconnectOnReadTimeout";

impl Default for Settings {
    fn default() -> Self {
        Self {
            input_terminator: Terminator::default(),
            output_terminator: Terminator::default(),
            has_terminators: true,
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
