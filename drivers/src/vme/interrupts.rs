//! From the bridge's one PCI interrupt to the vectors of VME.
//!
//! One thread acknowledges, and rings each vector's own thread. Were it to process records itself, those of a slow
//! vector would hold up the acknowledge of every level.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use nix::errno::Errno;
use nix::sys::eventfd::{EfdFlags, EventFd};
use rtioc_rt::pi_mutex::PiMutex;
use rtioc_rt::thread::{self, Class, Spec};

use super::bridge::Bridge;
use super::{Bus, Error, Region};
use crate::{Device, Fault, Interrupt, InterruptError, Swap, Width, Window, device};

/// After this many acknowledges without a break, the thread rests. A card that holds its level until a record has
/// touched it would otherwise keep that record from the CPU for ever.
const BURST: u32 = 64;
const REST: Duration = Duration::from_millis(1);

const THREAD: &str = "irq-vme";

/// An interrupter's level, from 1 to 7, and its vector.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Request {
    level: u8,
    vector: u8,
}

/// How a card interrupts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Wiring {
    /// The level of a vector number that holds none, or 0.
    pub level: u8,
    /// The vector that the number 0 stands for, or 0.
    pub vector: u8,
    /// The offset, width and value of a write that follows each acknowledge at once.
    pub rearm: Option<(usize, Width, u64)>,
}

impl Request {
    /// The request, if there is such a level and such a vector.
    pub fn new(level: u32, vector: u32) -> Option<Self> {
        let (level @ 1..=7, vector @ 1..) = (level.try_into().ok()?, vector.try_into().ok()?) else { return None };
        Some(Self { level, vector })
    }

    /// Its level.
    pub fn level(self) -> u8 {
        self.level
    }

    /// Its vector.
    pub fn vector(self) -> u8 {
        self.vector
    }
}

impl Bus {
    /// The card in `region`. Its vector number `n` is vector `n & 0xff` at level `n >> 8`, with zeros as `wiring` says.
    pub fn device(&self, name: &str, region: Region, swap: Swap, wiring: Wiring) -> Result<Device, Error> {
        let window = self.window(region)?;
        let card = Interrupter { dispatcher: self.dispatcher.clone(), window: window.clone(), wiring };
        Ok(Device::new(name, window.swapped(swap), Some(Arc::new(card)), Arc::default()))
    }

    /// Starts the thread that acknowledges interrupts, if a vector has been taken and it has not been started.
    pub fn start(&self, priority: u8) -> io::Result<()> {
        let Some(dispatcher) = self.dispatcher.clone().filter(|it| !it.listeners.lock().is_empty()) else {
            return Ok(());
        };
        let Some(line) = dispatcher.line.lock().take() else { return Ok(()) };
        let spec = Spec { name: THREAD.to_owned(), class: Class::RealTime { priority } };
        thread::spawn(spec, move || dispatcher.run(line)).map(drop)
    }

    /// As [`Device::favour`], for the bridge's line and the thread that acknowledges.
    pub fn favour(&self) -> Result<(), String> {
        let waiter = thread::list().into_iter().find(|thread| thread.name == THREAD);
        self.card.as_deref().zip(waiter).map_or(Ok(()), |(card, waiter)| device::Bus::favour(card, 0, &waiter))
    }
}

#[derive(Debug)]
pub(super) struct Dispatcher {
    bridge: Arc<Bridge>,
    /// Until the thread takes it.
    line: PiMutex<Option<Interrupt>>,
    listeners: PiMutex<Vec<Listener>>,
    /// Bit n is set if level n is ours. Another processor in the crate may handle the rest.
    levels: AtomicU8,
    delivered: AtomicU64,
    unclaimed: AtomicU64,
    unanswered: AtomicU64,
}

#[derive(Debug)]
struct Listener {
    request: Request,
    event: EventFd,
    window: Window,
    rearm: Option<(usize, Width, u64)>,
}

impl Dispatcher {
    pub fn new(bridge: Arc<Bridge>, line: Interrupt) -> Self {
        let (levels, listeners, [delivered, unclaimed, unanswered]) = Default::default();
        Self { bridge, line: PiMutex::new(Some(line)), listeners, levels, delivered, unclaimed, unanswered }
    }

    pub fn report(&self) -> String {
        let [delivered, unclaimed, unanswered] =
            [&self.delivered, &self.unclaimed, &self.unanswered].map(|count| count.load(Relaxed));
        format!("Interrupts: {delivered} delivered, {unclaimed} with an unused vector, {unanswered} with no vector")
    }

    fn listen(&self, listener: Listener) -> Result<(), Fault> {
        let mut listeners = self.listeners.lock();
        self.levels.fetch_or(1 << listener.request.level, Relaxed);
        self.bridge.chip.enable_level(listener.request.level)?;
        listeners.push(listener);
        Ok(())
    }

    fn run(&self, mut line: Interrupt) {
        while self.serve_all().is_ok() && line.wait().is_ok() {}
        // The bridge has gone. One more scan lets the records say so.
        self.listeners.lock().iter().for_each(|listener| _ = listener.event.write(1));
    }

    /// Serves the highest level that waits, until none does.
    fn serve_all(&self) -> Result<(), Fault> {
        loop {
            for _ in 0..BURST {
                let waiting = self.bridge.chip.pending_levels()? & self.levels.load(Relaxed);
                let Some(level) = waiting.checked_ilog2() else { return Ok(()) };
                self.serve(level as u8)?;
            }
            std::thread::sleep(REST);
        }
    }

    fn serve(&self, level: u8) -> Result<(), Fault> {
        let count = match self.bridge.acknowledge(level) {
            Ok(vector) if self.deliver(Request { level, vector }) => &self.delivered,
            Ok(_) => &self.unclaimed,
            Err(Fault::BusError) => &self.unanswered,
            Err(fault) => return Err(fault),
        };
        count.fetch_add(1, Relaxed);
        self.bridge.chip.finish(level)
    }

    /// Returns whether anyone listens.
    fn deliver(&self, request: Request) -> bool {
        let mut is_claimed = false;
        for listener in self.listeners.lock().iter().filter(|listener| listener.request == request) {
            // If this fails the card has gone, which its records are about to find out.
            let _ = listener.rearm.map(|(offset, width, value)| listener.window.write(offset, width, value));
            is_claimed |= listener.event.write(1).is_ok();
        }
        is_claimed
    }
}

#[derive(Debug)]
struct Interrupter {
    dispatcher: Option<Arc<Dispatcher>>,
    window: Window,
    wiring: Wiring,
}

impl device::Bus for Interrupter {
    fn take(&self, number: u32) -> Result<Interrupt, InterruptError> {
        let refusal = |cause, cure| InterruptError::Refused { vector: number, cause, cure };
        let dispatcher = self.dispatcher.as_ref();
        let dispatcher =
            dispatcher.ok_or(refusal(Errno::ENOTSUP, "vme_user has no interrupts, so use vmeConfigure"))?;
        let or_wired = |given, wired: u8| if given == 0 { wired.into() } else { given };
        let (level, vector) = (or_wired(number >> 8, self.wiring.level), or_wired(number & 0xff, self.wiring.vector));
        let request = Request::new(level, vector)
            .ok_or(refusal(Errno::EINVAL, "give a level from 1 to 7 and a vector from 1 to 255, as in V=0x3c0"))?;

        let no_file = |cause| refusal(cause, "raise the limit on open files");
        let event = EventFd::from_flags(EfdFlags::EFD_CLOEXEC).map_err(no_file)?;
        let interrupt = Interrupt::on_event(nix::unistd::dup(&event).map_err(no_file)?);
        let listener = Listener { request, event, window: self.window.clone(), rearm: self.wiring.rearm };
        dispatcher.listen(listener).map_err(|_| refusal(Errno::ENODEV, "the bridge has gone"))?;
        Ok(interrupt)
    }
}
