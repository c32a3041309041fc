//! The devices that a script has named.

use std::collections::BTreeMap;
use std::io;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, PoisonError};

use rtioc_db::Database;
use rtioc_drivers::{Device, Register, Width, Window};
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
    has_partial_writers: AtomicBool,
    is_stand_in: bool,
}

impl Cards {
    /// For checking files: every name is a device, with every register and vector, and nothing behind them.
    pub fn offline() -> Self {
        Self { is_offline: true, ..Self::default() }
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
        cards.insert(name.to_owned(), Card::keep(open()?, false));
        Ok(())
    }

    /// The device of this name.
    pub fn find(&self, name: &str) -> Result<&'static Card, String> {
        let mut cards = lock(&self.by_name);
        if self.is_offline && !cards.contains_key(name) {
            let window = Window::anonymous(Width::U64.bytes()).map_err(|cause| cause.to_string())?;
            cards.insert(name.to_owned(), Card::keep(Device::from_window(name, window), true));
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

    /// Tells the interrupt threads that the database now runs.
    pub fn resume(&self) {
        self.vectors().into_iter().for_each(Vector::resume);
    }
}

impl Card {
    /// The vector of this number, whether or not the device has it.
    pub fn vector(&'static self, number: u32) -> &'static Vector {
        lock(&self.vectors).entry(number).or_insert_with(|| Vector::keep(self, number))
    }

    /// The vectors that have been named.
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

    /// Notes that some output changes only part of a register, so that every write must take the window's lock.
    pub(crate) fn add_partial_writer(&self) {
        self.has_partial_writers.store(true, Relaxed);
    }

    #[inline]
    pub(crate) fn has_partial_writers(&self) -> bool {
        self.has_partial_writers.load(Relaxed)
    }

    fn keep(device: Device, is_stand_in: bool) -> &'static Self {
        let has_partial_writers = AtomicBool::new(false);
        Box::leak(Box::new(Self { device, vectors: Mutex::default(), has_partial_writers, is_stand_in }))
    }
}

pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
