//! The devices that a script has named.

use std::collections::BTreeMap;
use std::io;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use rtioc_db::Database;
use rtioc_drivers::pci::{self, Selector, Tree};
use rtioc_drivers::{Device, Register, Width, Window, vfio};
use rtioc_rt::poison::lock;
use rtioc_syntax::suggest;

use crate::interrupts::Vector;

/// An IOC's devices, which last as long as the process. Not for real-time threads.
#[derive(Default)]
pub struct Cards {
    by_name: Mutex<BTreeMap<String, &'static Card>>,
    is_offline: bool,
}

/// A device, with the vectors that records use.
pub struct Card {
    /// Its registers and interrupts.
    pub device: Device,
    vectors: Mutex<BTreeMap<u32, &'static Vector>>,
    /// The first window of the same card to be named, which has the vectors of all.
    elder: Option<&'static Card>,
    has_partial_writers: AtomicBool,
    has_safe_outputs: AtomicBool,
    is_stand_in: bool,
}

impl Cards {
    /// For checking files: every name is a device, with every register and vector, and nothing behind them.
    pub fn offline() -> Self {
        Self { is_offline: true, ..Self::default() }
    }

    /// Whether these are [`offline`](Self::offline).
    pub fn is_offline(&self) -> bool {
        self.is_offline
    }

    /// Adds the device that `open` gives, if `name` is free and a link can spell it.
    pub fn add(&self, name: &str, open: impl FnOnce() -> Result<Device, String>) -> Result<(), String> {
        if name.is_empty() || name.contains(|c: char| c == ':' || c.is_whitespace() || c.is_control()) {
            return Err(format!("`{name}` cannot name a device: a link's colon or space would end it"));
        }
        let mut cards = lock(&self.by_name);
        if cards.contains_key(name) {
            return Err(format!("there is a device `{name}` already"));
        }
        Card::keep(&mut cards, name, open()?, false);
        Ok(())
    }

    /// A BAR of the PCI card that devlib2's `selector` means, opened on first use. Its interrupt is vector 0.
    pub fn pci(&self, selector: &str, bar: u8) -> Result<&'static Card, String> {
        let selector: Selector = selector.parse()?;
        if bar >= pci::BARS {
            return Err(format!("there is no BAR {bar}: they are numbered from 0 to {}", pci::BARS - 1));
        }
        // It becomes part of the names of threads and PVs.
        let name = |card: String| format!("pci-{}-bar{bar}", card.replace(|c: char| !c.is_ascii_alphanumeric(), "-"));
        if self.is_offline {
            return self.find(&name(selector.to_string()));
        }
        let function = Tree::system().find(&selector)?;
        let (name, mut cards) = (name(function.address.to_string()), lock(&self.by_name));
        match cards.get(&name) {
            Some(card) => Ok(card),
            None => Ok(Card::keep(&mut cards, &name, function.open(&name, bar)?, false)),
        }
    }

    /// The device of this name.
    pub fn find(&self, name: &str) -> Result<&'static Card, String> {
        let mut cards = lock(&self.by_name);
        if self.is_offline && !cards.contains_key(name) {
            let window = Window::anonymous(Width::U64.bytes()).map_err(|cause| cause.to_string())?;
            Card::keep(&mut cards, name, Device::from_window(name, window), true);
        }
        cards.get(name).copied().ok_or_else(|| {
            let hint = suggest::did_you_mean(name, cards.keys());
            let hint = hint.as_deref().unwrap_or("configure it before iocInit, as with ivshmemConfigure");
            format!("there is no device `{name}`; {hint}")
        })
    }

    /// Every device, by name.
    pub fn all(&self) -> Vec<&'static Card> {
        lock(&self.by_name).values().copied().collect()
    }

    /// Every vector that a link or a command has named.
    pub fn vectors(&self) -> Vec<&'static Vector> {
        self.all().into_iter().flat_map(Card::vectors).collect()
    }

    /// Starts a thread for each vector that a record uses. They take no interrupt until [`resume`](Self::resume).
    pub fn start(&self, db: &'static Database) -> io::Result<()> {
        let mut vectors = self.vectors();
        // A spinner makes other threads move, so it comes when they are all there.
        vectors.sort_by_key(|vector| vector.spins());
        vectors.into_iter().try_for_each(|vector| vector.start(db))
    }

    /// Puts the kernel's share of each interrupt beside its thread. Call it once all real-time threads are placed.
    /// Returns what could not be done, with the cure.
    pub fn favour_interrupts(&self) -> Vec<String> {
        let threads = rtioc_rt::thread::list();
        self.vectors().into_iter().filter_map(|vector| vector.favour(&threads).err()).collect()
    }

    /// The cards that VFIO has, and whether each has safe outputs.
    pub fn on_vfio(&self) -> Vec<(Arc<vfio::Card>, bool)> {
        let of = |card: &Card| Some((vfio::Card::behind(&card.device)?, card.has_safe_outputs.load(Relaxed)));
        self.all().into_iter().filter(|card| card.elder.is_none()).filter_map(of).collect()
    }

    /// Tells the interrupt threads that the database now runs.
    pub fn resume(&self) {
        self.vectors().into_iter().for_each(Vector::resume);
    }
}

impl Card {
    /// The vector of this number, whether or not the device has it.
    pub fn vector(&'static self, number: u32) -> &'static Vector {
        let owner = self.elder.unwrap_or(self);
        lock(&owner.vectors).entry(number).or_insert_with(|| Vector::keep(owner, number))
    }

    /// As [`Vector::set_stamp`], with a register of this window, whichever of the card's windows has the vector.
    pub fn set_stamp(&'static self, vector: u32, offset: usize) -> Result<(), String> {
        self.vector(vector).stamp_with(self.register(offset, Width::U64)?)
    }

    /// The vectors that have been named, if this is the first window of its card.
    pub fn vectors(&self) -> Vec<&'static Vector> {
        lock(&self.vectors).values().copied().collect()
    }

    pub(crate) fn register(&self, offset: usize, width: Width) -> Result<Register, String> {
        // A stand-in's size is unknown, but a misaligned register is wrong on any device.
        let offset = if self.is_stand_in { offset % Width::U64.bytes() } else { offset };
        self.device.window().register(offset, width).map_err(|why| why.to_string())
    }

    pub(crate) fn is_stand_in(&self) -> bool {
        self.is_stand_in
    }

    pub(crate) fn add_safe_output(&self) {
        self.elder.unwrap_or(self).has_safe_outputs.store(true, Relaxed);
    }

    /// Notes that some output changes only part of a register, so that every write must take the window's lock.
    pub(crate) fn add_partial_writer(&self) {
        self.has_partial_writers.store(true, Relaxed);
    }

    #[inline]
    pub(crate) fn has_partial_writers(&self) -> bool {
        self.has_partial_writers.load(Relaxed)
    }

    fn keep(
        cards: &mut BTreeMap<String, &'static Self>,
        name: &str,
        device: Device,
        is_stand_in: bool,
    ) -> &'static Self {
        let elder = cards.values().copied().find(|card| card.elder.is_none() && card.device.shares_card_with(&device));
        let (vectors, has_partial_writers, has_safe_outputs) = Default::default();
        let card =
            Box::leak(Box::new(Self { device, vectors, elder, has_partial_writers, has_safe_outputs, is_stand_in }));
        cards.insert(name.to_owned(), card);
        card
    }
}
