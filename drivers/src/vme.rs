//! The VME bus, behind a Tsi148, a Universe II or the kernel's `vme_user`. `docs/vme.md` is the manual.
//!
//! A [`Bus`] gives out big-endian [`Window`]s, on which a bus error is the [`Fault`] of the access that caused it.

pub mod model;

mod bridge;
mod interrupts;
mod pci;
mod tsi148;
mod universe;
mod user;

use std::fmt;
use std::path::Path;
use std::sync::{Arc, Weak};

use rtioc_rt::pi_mutex::PiMutex;

pub use self::bridge::Aperture;
use self::bridge::Bridge;
use self::interrupts::Dispatcher;
pub use self::interrupts::{Request, Wiring};
use crate::{Fault, Interrupt, Swap, Transport, Width, Window, vfio};

/// One crate's bus.
#[derive(Debug)]
pub struct Bus {
    route: Arc<dyn Route>,
    /// The route's outbound windows. One is free again when its last user has gone.
    outbound: PiMutex<Vec<Weak<Outbound>>>,
    dispatcher: Option<Arc<Dispatcher>>,
    /// The bridge, if VFIO has it.
    card: Option<Arc<vfio::Card>>,
}

/// An address space. Every cycle is a supervisor's single data cycle.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Space {
    A16,
    A24,
    A32,
    Csr,
}

/// A range of addresses. Holding one proves that it is not empty, and lies within its space.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Region {
    space: Space,
    address: u64,
    bytes: u64,
}

/// Why a bus cannot do what was asked at start-up.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs)]
pub enum Error {
    #[error("{bytes:#x} bytes at {address:#x} are not a part of {space}")]
    OutsideSpace { space: Space, address: u64, bytes: u64 },
    #[error("{0} needs a window, and all {1} of the bridge's are in use")]
    NoWindow(Region, usize),
    #[error("{0} does not fit in what is left of the bridge's aperture")]
    NoRoom(Region),
    #[error("PCI device {:04x}:{:04x} is neither a Tsi148 (10e3:0148) nor a Universe II (10e3:0000)", .0 & 0xffff, .0 >> 16)]
    UnknownChip(u32),
    #[error("the bridge does not answer: {0}")]
    Bridge(#[from] Fault),
    #[error("{0}")]
    Refused(String),
}

impl Bus {
    /// Takes over a bridge, given its BAR 0 and its interrupt line. Its old windows and interrupt levels are closed.
    pub fn on_bridge(registers: &Window, aperture: Aperture, line: Interrupt) -> Result<Self, Error> {
        let bridge = Arc::new(Bridge::take_over(registers, aperture)?);
        let dispatcher = Dispatcher::new(Arc::clone(&bridge), line);
        Ok(Self::new(bridge, Some(Arc::new(dispatcher))))
    }

    /// Leaves the bridge to the kernel, whose master devices `m0` to `m3` are in `folder`. There are no interrupts.
    pub fn on_vme_user(folder: &Path) -> Result<Self, Error> {
        Ok(Self::new(Arc::new(user::Masters::open(folder)?), None))
    }

    /// The registers in `region`, whether or not a card is there. A 64-bit access is two D32 cycles.
    ///
    /// An access blocks for another thread's access to this bus, lending it this thread's priority.
    pub fn window(&self, region: Region) -> Result<Window, Error> {
        let outbound = self.outbound_for(region)?;
        let start = (region.address - outbound.region.address) as usize;
        let cycles = Cycles { route: Arc::clone(&self.route), outbound, start };
        Ok(Window::through(cycles, region.bytes as usize).swapped(Swap::ALL))
    }

    /// The bridge, if VFIO has it.
    #[doc(hidden)]
    pub fn card(&self) -> Option<&Arc<crate::vfio::Card>> {
        self.card.as_ref()
    }

    /// The route, each window in use, and the counts of interrupts, a line each.
    pub fn report(&self) -> Vec<String> {
        let live: Vec<_> = self.outbound.lock().iter().filter_map(Weak::upgrade).collect();
        let windows = live.iter().map(|outbound| format!("Window {}: {}", outbound.number, outbound.region));
        let interrupts = self.dispatcher.iter().map(|dispatcher| dispatcher.report());
        [self.route.name().to_owned()].into_iter().chain(windows).chain(interrupts).collect()
    }

    fn new(route: Arc<dyn Route>, dispatcher: Option<Arc<Dispatcher>>) -> Self {
        let unused = (0..route.capacity().windows).map(|_| Weak::new()).collect();
        Self { outbound: PiMutex::new(unused), route, dispatcher, card: None }
    }

    fn outbound_for(&self, wanted: Region) -> Result<Arc<Outbound>, Error> {
        let mut table = self.outbound.lock();
        let live: Vec<_> = table.iter().filter_map(Weak::upgrade).collect();
        if let Some(outbound) = live.iter().find(|outbound| outbound.region.contains(wanted)) {
            return Ok(Arc::clone(outbound));
        }
        let Capacity { windows, grain, room } = self.route.capacity();
        let free: Vec<_> = (0..windows).filter(|&number| live.iter().all(|other| other.number != number)).collect();
        let &number = free.first().ok_or(Error::NoWindow(wanted, windows))?;
        let region = wanted.widened(grain);
        let fits = |&place: &u64| {
            let end = place + region.bytes;
            end <= room && live.iter().all(|other| end <= other.place || other.end() <= place)
        };
        let place = live.iter().map(|other| other.end()).chain([0]).filter(fits).min().ok_or(Error::NoRoom(wanted))?;

        // A window that nobody uses any more may still decode this place.
        free.into_iter().try_for_each(|number| self.route.close(number))?;
        let outbound = Arc::new(Outbound { number, region, place });
        self.route.open(&outbound)?;
        table[number] = Arc::downgrade(&outbound);
        Ok(outbound)
    }
}

impl Space {
    /// The space called `A16`, `A24`, `A32` or `CSR`, in any case and with or without the `A`.
    pub fn named(name: &str) -> Option<Self> {
        match name.to_ascii_lowercase().as_str() {
            "a16" | "16" => Some(Self::A16),
            "a24" | "24" => Some(Self::A24),
            "a32" | "32" => Some(Self::A32),
            "csr" | "cr/csr" => Some(Self::Csr),
            _ => None,
        }
    }

    const fn bytes(self) -> u64 {
        match self {
            Self::A16 => 1 << 16,
            Self::A24 | Self::Csr => 1 << 24,
            Self::A32 => 1 << 32,
        }
    }
}

impl fmt::Display for Space {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        if *self == Self::Csr { out.write_str("CR/CSR") } else { write!(out, "{self:?}") }
    }
}

impl Region {
    /// `bytes` of `space`, from `address`.
    pub fn new(space: Space, address: u64, bytes: u64) -> Result<Self, Error> {
        if bytes == 0 || address.checked_add(bytes).is_none_or(|end| end > space.bytes()) {
            return Err(Error::OutsideSpace { space, address, bytes });
        }
        Ok(Self { space, address, bytes })
    }

    /// Its size.
    pub fn bytes(self) -> u64 {
        self.bytes
    }

    /// The region of this size that lies `count` sizes further on.
    pub fn nth(self, count: u32) -> Result<Self, Error> {
        Self::new(self.space, self.address.saturating_add(self.bytes * u64::from(count)), self.bytes)
    }

    fn end(self) -> u64 {
        self.address + self.bytes
    }

    fn contains(self, other: Self) -> bool {
        self.space == other.space && self.address <= other.address && other.end() <= self.end()
    }

    fn widened(self, grain: u64) -> Self {
        let address = self.address - self.address % grain;
        Self { address, bytes: self.end().next_multiple_of(grain).min(self.space.bytes()) - address, ..self }
    }
}

impl fmt::Display for Region {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{} {:#x}-{:#x}", self.space, self.address, self.end() - 1)
    }
}

/// A way to run cycles on the bus. Bytes keep their addresses, so values are as a little-endian load gives them.
trait Route: fmt::Debug + Send + Sync {
    fn name(&self) -> &'static str;
    fn capacity(&self) -> Capacity;
    fn open(&self, outbound: &Outbound) -> Result<(), Error>;
    fn close(&self, number: usize) -> Result<(), Error>;
    fn read(&self, outbound: &Outbound, offset: usize, width: Width) -> Result<u64, Fault>;
    fn write(&self, outbound: &Outbound, offset: usize, width: Width, value: u64) -> Result<(), Fault>;
}

struct Capacity {
    windows: usize,
    /// Windows begin and end at multiples of this, so that neighbouring cards share one.
    grain: u64,
    /// The bytes that all windows together may take.
    room: u64,
}

/// One of a bridge's windows from PCI to VME.
#[derive(Debug)]
struct Outbound {
    number: usize,
    region: Region,
    /// Where it begins in the aperture.
    place: u64,
}

impl Outbound {
    fn end(&self) -> u64 {
        self.place + self.region.bytes
    }
}

/// A region within an outbound window.
#[derive(Debug)]
struct Cycles {
    route: Arc<dyn Route>,
    outbound: Arc<Outbound>,
    start: usize,
}

impl Cycles {
    /// The region itself may begin at an odd address.
    fn aligned(&self, offset: usize, width: Width) -> Result<usize, Fault> {
        Some(self.start + offset).filter(|at| at.is_multiple_of(width.bytes())).ok_or(Fault::NoRegister)
    }
}

impl Transport for Cycles {
    fn read(&self, offset: usize, width: Width) -> Result<u64, Fault> {
        if width == Width::U64 {
            return Ok(self.read(offset, Width::U32)? | self.read(offset + 4, Width::U32)? << 32);
        }
        self.route.read(&self.outbound, self.aligned(offset, width)?, width)
    }

    fn write(&self, offset: usize, width: Width, value: u64) -> Result<(), Fault> {
        if width == Width::U64 {
            self.write(offset, Width::U32, value)?;
            return self.write(offset + 4, Width::U32, value >> 32);
        }
        self.route.write(&self.outbound, self.aligned(offset, width)?, width, value & width.mask())
    }
}
