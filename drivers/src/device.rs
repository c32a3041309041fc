//! A named window with numbered interrupt vectors, whatever bus is behind it.

use std::any::Any;
use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::sync::Arc;

use rtioc_rt::pi_mutex::PiMutex;
use rtioc_rt::thread::ThreadInfo;

use crate::interrupt::Acknowledge;
use crate::{Interrupt, RegisterError, Waker, Width, Window};

/// A card, real or simulated, or one of its several windows.
#[derive(Debug)]
pub struct Device {
    name: String,
    window: Window,
    bus: Option<Arc<dyn Bus>>,
    connection: Arc<Connection>,
}

impl Device {
    /// A device that is memory alone. Its vectors are those that [`poll`](Self::poll) gives it.
    pub fn from_window(name: &str, window: Window) -> Self {
        Self::new(name, window, None, Arc::default())
    }

    /// The name by which records reach it.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Its registers.
    pub fn window(&self) -> &Window {
        &self.window
    }

    /// Whether the device is there, as far as is known. An access may be the one that finds out. Wait-free.
    #[inline]
    pub fn is_connected(&self) -> bool {
        !self.window.is_lost()
    }

    /// Why the device is disconnected, if it is. Takes a lock only then.
    pub fn fault(&self) -> Option<&str> {
        self.window.is_lost().then(|| self.connection.state.lock().fault.unwrap_or("its memory has shrunk or gone"))
    }

    /// Whether both are windows of one card, and so have the same vectors.
    pub fn shares_card_with(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.connection, &other.connection)
    }

    /// Makes `vector` fire whenever the 32-bit counter at `offset` changes from now on, whatever the bus offers.
    pub fn poll(&self, vector: u32, offset: usize) -> Result<(), InterruptError> {
        self.window.check(offset, Width::U32)?;
        self.prepare(vector, |prepared| prepared.polled = Some(Interrupt::on_counter(self.window.clone(), offset)))
    }

    /// Has each interrupt of `vector` answered by writing `bits` to the 32-bit register at `offset`, before the
    /// wait returns. With a `status` register, only those of the bits that are set there are written.
    pub fn acknowledge(
        &self,
        vector: u32,
        offset: usize,
        bits: u32,
        status: Option<usize>,
    ) -> Result<(), InterruptError> {
        status.into_iter().chain([offset]).try_for_each(|offset| self.window.check(offset, Width::U32))?;
        let acknowledge = Acknowledge { window: self.window.clone(), offset, bits, status };
        self.prepare(vector, |prepared| prepared.acknowledges.push(acknowledge))
    }

    /// Takes the right to wait for `vector`. It is given once, since two waiters would steal each other's counts.
    ///
    /// May block for a moment, if the bus has yet to announce the vector.
    pub fn interrupt(&self, vector: u32) -> Result<Interrupt, InterruptError> {
        let mut vectors = self.connection.vectors.lock();
        let prepared = vectors.entry(vector).or_default();
        let interrupt = match (prepared.polled.take(), &self.bus) {
            _ if prepared.is_taken => return Err(InterruptError::Taken { vector }),
            (Some(interrupt), _) => interrupt,
            (None, Some(bus)) => bus.take(vector)?,
            (None, None) => return Err(InterruptError::Missing { vector, offered: 0 }),
        };
        prepared.is_taken = true;
        self.connection.wake_on_loss(interrupt.waker());
        Ok(interrupt.acknowledged_by(std::mem::take(&mut prepared.acknowledges)))
    }

    /// Puts the kernel's share of `vector` on the CPU of the thread that waits for it, and above that thread.
    /// The error is a sentence for the operator, with the cure.
    pub fn favour(&self, vector: u32, waiter: &ThreadInfo) -> Result<(), String> {
        self.bus.as_ref().map_or(Ok(()), |bus| bus.favour(vector, waiter))
    }

    /// Devices that share a `connection` are windows of one card.
    pub(crate) fn new(name: &str, window: Window, bus: Option<Arc<dyn Bus>>, connection: Arc<Connection>) -> Self {
        connection.state.lock().windows.push(window.clone());
        Self { name: name.to_owned(), window, bus, connection }
    }

    /// Its bus, if that is a `B`.
    pub(crate) fn bus<B: Bus>(&self) -> Option<Arc<B>> {
        (self.bus.clone()? as Arc<dyn Any + Send + Sync>).downcast().ok()
    }

    fn prepare(&self, vector: u32, change: impl FnOnce(&mut Vector)) -> Result<(), InterruptError> {
        match self.connection.vectors.lock().entry(vector).or_default() {
            Vector { is_taken: true, .. } => return Err(InterruptError::Taken { vector }),
            prepared => change(prepared),
        }
        Ok(())
    }
}

/// Why a vector cannot be had.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs)]
pub enum InterruptError {
    #[error("the device has no interrupt vector {vector}: it offers {offered}, numbered from 0")]
    Missing { vector: u32, offered: usize },
    #[error("interrupt vector {vector} is already being waited for")]
    Taken { vector: u32 },
    #[error("interrupt vector {vector} cannot be enabled ({cause}): {cure}")]
    Refused { vector: u32, cause: nix::errno::Errno, cure: &'static str },
    #[error(transparent)]
    Counter(#[from] RegisterError),
}

/// What differs between kinds of device once the window is mapped. Dropping it lets go of the device.
pub(crate) trait Bus: Any + fmt::Debug + Send + Sync {
    /// Enables `vector`. It is asked for once.
    fn take(&self, vector: u32) -> Result<Interrupt, InterruptError>;

    /// As [`Device::favour`].
    fn favour(&self, _vector: u32, _waiter: &ThreadInfo) -> Result<(), String> {
        Ok(())
    }
}

/// What the windows of one card share, and how its bus tells them that it has gone.
#[derive(Debug, Default)]
pub(crate) struct Connection {
    state: PiMutex<State>,
    vectors: PiMutex<BTreeMap<u32, Vector>>,
}

impl Connection {
    /// Withdraws the windows. The first time, it then wakes each waiter, so that its records can raise an alarm
    /// instead of going stale.
    pub fn lose(&self, why: String) {
        let mut state = self.state.lock();
        // `Device::fault` lends the text for as long as it likes. A bus has few, and each is kept once.
        let why = state.causes.get(why.as_str()).copied().unwrap_or_else(|| why.leak());
        state.causes.insert(why);
        state.windows.iter().for_each(Window::withdraw);
        if state.fault.replace(why).is_none() {
            state.waiters.iter().for_each(Waker::wake);
        }
    }

    /// To be called once the windows are restored. Nobody is woken, as the card has announced no sample yet.
    pub fn regain(&self) {
        self.state.lock().fault = None;
    }

    pub fn wake_on_loss(&self, waiter: Waker) {
        let mut state = self.state.lock();
        if state.fault.is_some() {
            waiter.wake();
        }
        if !state.waiters.contains(&waiter) {
            state.waiters.push(waiter);
        }
    }
}

#[derive(Debug, Default)]
struct State {
    fault: Option<&'static str>,
    causes: BTreeSet<&'static str>,
    windows: Vec<Window>,
    waiters: Vec<Waker>,
}

#[derive(Debug, Default)]
struct Vector {
    polled: Option<Interrupt>,
    acknowledges: Vec<Acknowledge>,
    is_taken: bool,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_polled_vector_counts_from_its_configuration_and_across_the_wrap() {
        let device = Device::from_window("card", Window::anonymous(8).unwrap());
        let counter = device.window().register(4, Width::U32).unwrap();
        counter.write(0xffff_fffd);
        device.poll(7, 4).unwrap();
        counter.publish(0xffff_fffe);
        let mut interrupt = device.interrupt(7).unwrap();
        assert!(interrupt.spins());
        assert_eq!(interrupt.wait().unwrap(), 1);
        counter.publish(2);
        assert_eq!(interrupt.wait().unwrap(), 4);
        interrupt.waker().wake();
        assert_eq!(interrupt.wait().unwrap(), 0);
    }

    #[test]
    fn an_acknowledge_writes_the_pending_bits_of_its_mask_before_the_wait_returns() {
        let device = Device::from_window("card", Window::anonymous(12).unwrap());
        let window = device.window();
        device.poll(0, 0).unwrap();
        assert!(device.acknowledge(0, 8, 0x0f, Some(12)).is_err());
        device.acknowledge(0, 8, 0x0f, Some(4)).unwrap();
        window.write(0, Width::U64, 0x35_0000_0001).unwrap();
        assert_eq!(device.interrupt(0).unwrap().wait().unwrap(), 1);
        assert_eq!(window.read(8, Width::U32), Ok(5));
    }

    #[test]
    fn a_vector_is_given_once_and_a_refusal_does_not_use_it_up() {
        let device = Device::from_window("card", Window::anonymous(8).unwrap());
        assert_eq!(device.interrupt(0).unwrap_err(), InterruptError::Missing { vector: 0, offered: 0 });
        assert!(matches!(device.poll(0, 8), Err(InterruptError::Counter(_))));
        device.poll(0, 4).unwrap();
        device.interrupt(0).unwrap();
        assert_eq!(device.interrupt(0).unwrap_err(), InterruptError::Taken { vector: 0 });
        assert_eq!(device.poll(0, 4), Err(InterruptError::Taken { vector: 0 }));
    }
}
