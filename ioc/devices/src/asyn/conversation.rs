//! Talks to devices for the shell, which waits for each exchange. Not for real-time threads.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use rtioc_drivers::ports::{Access, Client, Event, Failure, Handle, Port, Urgency};
use rtioc_rt::doorbell::Doorbell;
use rtioc_rt::pi_mutex::PiMutex;
use rtioc_rt::poison::lock;

use super::exchange::{Framing, timeout_of};
use super::{Exchange, Outcome, Request};

const MAX_REPLY_BYTES: usize = 1 << 20;
/// How long an exchange waits for its turn at the port.
const PATIENCE: Duration = Duration::from_secs(10);

/// The devices that the shell has named.
#[derive(Default)]
pub struct Conversations {
    devices: Mutex<HashMap<String, Device>>,
    /// By port. A client never leaves its port, so all names share one.
    desks: Mutex<HashMap<&'static str, Arc<Mutex<Desk>>>>,
}

/// What a device has sent.
pub struct Reply {
    /// The message, without its terminator.
    pub bytes: Vec<u8>,
    /// What ended it, as the bits of an asyn record's EOMR.
    pub reasons: u16,
}

#[derive(Clone, Copy)]
struct Device {
    port: &'static Port,
    address: i32,
    timeout: Duration,
    room: usize,
}

struct Desk {
    tray: Arc<Tray>,
    handle: Handle,
}

/// Holds a job before and after it runs, so that the port thread neither makes nor drops one.
struct Tray {
    job: PiMutex<Option<Job>>,
    bell: Doorbell,
}

struct Job {
    exchange: Exchange,
    address: i32,
    result: Option<Result<(), &'static str>>,
}

struct Talker {
    tray: Arc<Tray>,
    job: Option<Job>,
}

impl Conversations {
    /// Names a device. `room` is the longest reply.
    pub fn open(&self, name: &str, port: &'static Port, address: i32, seconds: f64, room: usize) -> Result<(), String> {
        port.check_address(address)?;
        if room > MAX_REPLY_BYTES {
            return Err(format!("a reply can have at most {MAX_REPLY_BYTES} bytes"));
        }
        match lock(&self.devices).entry(name.to_owned()) {
            Entry::Occupied(_) => return Err(format!("`{name}` is connected already")),
            Entry::Vacant(place) => place.insert(Device { port, address, timeout: timeout_of(seconds), room }),
        };
        Ok(())
    }

    /// Forgets a name.
    pub fn close(&self, name: &str) -> Result<(), String> {
        lock(&self.devices).remove(name).map(drop).ok_or_else(|| unknown(name))
    }

    /// Discards the input that waits.
    pub fn flush(&self, name: &str) -> Result<(), String> {
        let framing = Framing { is_output_raw: true, ..Framing::default() };
        self.exchange(name, Some(&[]), None, framing).map(drop)
    }

    /// Sends `output` if there is one, and then reads up to `count` bytes if there is one. 0 stands for the whole room.
    pub fn talk(&self, name: &str, output: Option<&[u8]>, count: Option<usize>) -> Result<Reply, String> {
        self.exchange(name, output, count, Framing { is_counted: true, ..Framing::default() })
    }

    fn exchange(
        &self,
        name: &str,
        output: Option<&[u8]>,
        count: Option<usize>,
        framing: Framing,
    ) -> Result<Reply, String> {
        let Device { port, address, timeout, room } = *lock(&self.devices).get(name).ok_or_else(|| unknown(name))?;
        let reads = count.map(|count| if count == 0 { room } else { count.min(room) });
        let (request, output) = (Request { writes: output.is_some(), reads, timeout }, output.unwrap_or_default());
        let mut exchange = Exchange::new(request, output.len());
        exchange.output.extend(output);
        exchange.framing = framing;
        let desk = Arc::clone(lock(&self.desks).entry(port.name()).or_insert_with(|| Desk::new(port, address)));
        let Job { exchange, result, .. } = lock(&desk).run(Job { exchange, address, result: None });
        match result {
            Some(Err(why)) if exchange.reply.is_empty() => Err(format!("port {}: {why}", port.name())),
            Some(Err(why)) => Err(format!("port {}: {why}, after `{}`", port.name(), exchange.reply.escape_ascii())),
            _ => Ok(Reply { bytes: exchange.reply, reasons: exchange.reasons }),
        }
    }
}

impl Desk {
    fn new(port: &'static Port, address: i32) -> Arc<Mutex<Self>> {
        let tray = Arc::new(Tray { job: PiMutex::new(None), bell: Doorbell::new() });
        let handle = port.join(address, Talker { tray: Arc::clone(&tray), job: None });
        Arc::new(Mutex::new(Self { tray, handle }))
    }

    fn run(&self, job: Job) -> Job {
        *self.tray.job.lock() = Some(job);
        self.handle.wake();
        loop {
            self.tray.bell.wait(None);
            if let Some(job) = self.tray.job.lock().take_if(|job| job.result.is_some()) {
                return job;
            }
        }
    }
}

impl Client for Talker {
    fn notify(&mut self, event: Event<'_>, port: &mut Access<'_>) {
        if event == Event::Woken {
            self.job = self.tray.job.lock().take();
        }
        let Some(job) = &mut self.job else { return };
        if event == Event::Granted {
            port.set_timer(None);
        }
        job.result = match event {
            Event::Woken => {
                port.set_address(job.address);
                port.set_timer(Some(PATIENCE));
                return job.exchange.begin(Urgency::Low, port);
            }
            Event::Timer => Some(Err("it stays busy")),
            _ => job.exchange.advance(event, port).map(|outcome| match outcome {
                Outcome::Complete | Outcome::Overflow => Ok(()),
                Outcome::Failed(Failure::Timeout) => Err("timeout"),
                Outcome::Failed(Failure::Disconnected) => Err("disconnected or refused"),
            }),
        };
        if job.result.is_some() {
            port.release();
            *self.tray.job.lock() = self.job.take();
            self.tray.bell.ring();
        }
    }

    fn output(&self) -> &[u8] {
        self.job.as_ref().map_or(&[], |job| &job.exchange.output)
    }
}

fn unknown(name: &str) -> String {
    format!("asynOctetConnect has not named `{name}`")
}
