//! What regDev keeps for each device.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use rtioc_db::{InterruptSource, SafeWrite, Written};
use rtioc_drivers::{Fault, Swap, Transport, Width, Window};
use rtioc_rt::pi_mutex::PiLock;

use crate::card::Card;
use crate::safe_write::{RegisterWrite, Replay};

/// A device, as regDev's records see it.
pub struct Target {
    pub card: &'static Card,
    /// The swap that applies all through an array or a block, and so can move whole registers.
    pub run_swap: OnceLock<Swap>,
    pub block: OnceLock<Block>,
    pub simulation: OnceLock<&'static Simulation>,
    /// The `regDev stat` records that wait for the connection to change.
    pub connection_changed: &'static InterruptSource,
}

impl Target {
    pub fn new(card: &'static Card) -> Self {
        let connection_changed = InterruptSource::new(format!("{} connection", card.device.name()));
        Self {
            card,
            run_swap: OnceLock::new(),
            block: OnceLock::new(),
            simulation: OnceLock::new(),
            connection_changed,
        }
    }

    /// Where records read and write.
    pub fn window(&self) -> &Window {
        self.block.get().map_or(self.card.device.window(), |block| &block.copy)
    }

    /// The swap for an array, unless its block has been swapped as a whole.
    pub fn array_swap(&self) -> Swap {
        self.run_swap.get().copied().filter(|_| self.block.get().is_none()).unwrap_or_default()
    }

    pub fn is_connected(&self) -> bool {
        self.card.device.is_connected() && self.simulation.get().is_none_or(|simulation| simulation.is_connected())
    }
}

/// A copy of all of a device's registers. Records use the copy, and those of PRIO HIGH move it.
pub struct Block {
    copy: Window,
    /// The same two, with their bytes as they lie, so that a transfer of any width keeps the order.
    plain_copy: Window,
    plain_device: Window,
    run_swap: Swap,
    moving: PiLock,
    /// Whether the last read reached the device.
    is_sound: AtomicBool,
    pub received: &'static InterruptSource,
    pub sent: &'static InterruptSource,
}

impl Block {
    /// Starts from the device's own contents, so that the first write does not put zeros where no record is.
    pub fn new(card: &Card, run_swap: Swap) -> Result<Self, String> {
        let (name, device) = (card.device.name(), card.device.window());
        let plain_copy = Window::anonymous(device.size()).map_err(|cause| format!("no room for the block: {cause}"))?;
        let copy = match run_swap {
            Swap::NONE => plain_copy.clone(),
            swap => Window::through(SwappedRun { bytes: plain_copy.clone(), swap }, device.size()),
        };
        let block = Self {
            copy: copy.swapped(device.swap()),
            plain_copy,
            run_swap,
            plain_device: device.swapped(device.swap()),
            moving: PiLock::new(),
            is_sound: AtomicBool::new(false),
            received: InterruptSource::new(format!("{name} block received")),
            sent: InterruptSource::new(format!("{name} block sent")),
        };
        block.receive(Width::U32).map_err(|fault| format!("the block cannot be read: {fault}"))?;
        Ok(block)
    }

    pub fn receive(&self, width: Width) -> Result<(), Fault> {
        let outcome = self.transfer(&self.plain_device, &self.plain_copy, width);
        self.is_sound.store(outcome.is_ok(), Relaxed);
        self.received.request();
        outcome
    }

    /// Refuses to pass on a copy that a failed read has left half old.
    pub fn send(&self, width: Width) -> Result<(), Fault> {
        self.check()?;
        self.transfer(&self.plain_copy, &self.plain_device, width)?;
        self.sent.request();
        Ok(())
    }

    pub fn check(&self) -> Result<(), Fault> {
        if self.is_sound.load(Relaxed) { Ok(()) } else { Err(Fault::Gone) }
    }

    fn transfer(&self, from: &Window, to: &Window, width: Width) -> Result<(), Fault> {
        let _one_at_a_time = self.moving.lock();
        let whole = from.size() - from.size() % width.bytes();
        let body = (0..whole).step_by(width.bytes()).map(|offset| (offset, width));
        let tail = (whole..from.size()).map(|offset| (offset, Width::U8));
        body.chain(tail).try_for_each(|(offset, width)| to.write(offset, width, from.read(offset, width)?))
    }
}

/// A block whose registers have changed places.
#[derive(Debug)]
struct SwappedRun {
    bytes: Window,
    swap: Swap,
}

impl Transport for SwappedRun {
    fn read(&self, offset: usize, width: Width) -> Result<u64, Fault> {
        self.bytes.read(self.swap.place(offset, width, self.bytes.size()), width)
    }

    fn write(&self, offset: usize, width: Width, value: u64) -> Result<(), Fault> {
        self.bytes.write(self.swap.place(offset, width, self.bytes.size()), width, value)
    }
}

/// A safe value in block mode. It goes to the copy, so that a later transfer keeps it, and its registers go on at once.
pub struct BlockReplay {
    pub block: &'static Block,
    pub in_copy: Replay,
}

impl SafeWrite for BlockReplay {
    fn write(&self) -> Written {
        let Block { plain_copy, plain_device, run_swap, moving, .. } = self.block;
        let exclusive = moving.try_lock();
        let in_copy = self.in_copy.write();
        let send = |&RegisterWrite { offset, width, .. }: &RegisterWrite| {
            let offset = run_swap.place(offset, width, plain_copy.size());
            plain_device.write(offset, width, plain_copy.read(offset, width)?)
        };
        match self.in_copy.writes.iter().try_for_each(send) {
            Err(_) => Written::Failed,
            Ok(()) if exclusive.is_none() => Written::Contended,
            Ok(()) => in_copy,
        }
    }
}

/// The memory of `simRegDevConfigure`. Every write is an interrupt.
pub struct Simulation {
    memory: Window,
    is_connected: AtomicBool,
    has_changed: AtomicBool,
    pub changed: &'static InterruptSource,
}

impl Simulation {
    pub fn new(name: &str, memory: Window) -> &'static Self {
        let changed = InterruptSource::new(format!("{name} written"));
        Box::leak(Box::new(Self {
            memory,
            is_connected: AtomicBool::new(true),
            has_changed: AtomicBool::new(false),
            changed,
        }))
    }

    pub fn set_connected(&self, is_connected: bool) {
        self.is_connected.store(is_connected, Relaxed);
        self.interrupt();
    }

    /// Repeats an interrupt that came while the IOC did not run yet.
    pub fn catch_up(&self) {
        if self.has_changed.load(Relaxed) {
            self.changed.request();
        }
    }

    fn interrupt(&self) {
        self.has_changed.store(true, Relaxed);
        self.changed.request();
    }

    fn is_connected(&self) -> bool {
        self.is_connected.load(Relaxed)
    }

    fn memory(&self) -> Result<&Window, Fault> {
        if self.is_connected() { Ok(&self.memory) } else { Err(Fault::Gone) }
    }
}

impl Transport for &'static Simulation {
    fn read(&self, offset: usize, width: Width) -> Result<u64, Fault> {
        self.memory()?.read(offset, width)
    }

    fn write(&self, offset: usize, width: Width, value: u64) -> Result<(), Fault> {
        self.memory()?.write(offset, width, value).map(|()| self.interrupt())
    }
}

impl std::fmt::Debug for Simulation {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.write_str(self.changed.name())
    }
}
