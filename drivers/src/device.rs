//! A named window with numbered interrupt vectors, whatever bus is behind it.

use std::collections::BTreeMap;
use std::fmt;
use std::os::fd::OwnedFd;
use std::sync::{Arc, OnceLock};

use rtioc_rt::pi_mutex::PiMutex;

use crate::{Interrupt, RegisterError, Waker, Width, Window};

/// A card, real or simulated.
#[derive(Debug)]
pub struct Device {
    name: String,
    window: Window,
    bus: Option<Box<dyn Bus>>,
    connection: Arc<Connection>,
    vectors: PiMutex<BTreeMap<u32, Vector>>,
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

    /// Whether the accesses made so far reached the device, as far as is known. Ask *after* an access,
    /// which may be the one that finds out. Wait-free.
    #[inline]
    pub fn is_connected(&self) -> bool {
        self.fault().is_none()
    }

    /// Why the device is disconnected, if it is. Wait-free.
    #[inline]
    pub fn fault(&self) -> Option<&str> {
        if self.window.is_lost() {
            return Some("its memory has shrunk or gone");
        }
        self.connection.fault.get().map(String::as_str)
    }

    /// Makes `vector` fire whenever the 32-bit counter at `offset` changes from now on, whatever the bus offers.
    pub fn poll(&self, vector: u32, offset: usize) -> Result<(), InterruptError> {
        let mut vectors = self.vectors.lock();
        if let Some(Vector::Taken) = vectors.get(&vector) {
            return Err(InterruptError::Taken { vector });
        }
        vectors.insert(vector, Vector::Polled(Interrupt::on_counter(self.window.register(offset, Width::U32)?)));
        Ok(())
    }

    /// Takes the right to wait for `vector`. It is given once, since two waiters would steal each other's counts.
    ///
    /// May block for a moment, if the bus has yet to announce the vector.
    pub fn interrupt(&self, vector: u32) -> Result<Interrupt, InterruptError> {
        let mut vectors = self.vectors.lock();
        let interrupt = match (vectors.insert(vector, Vector::Taken), &self.bus) {
            (Some(Vector::Taken), _) => return Err(InterruptError::Taken { vector }),
            (Some(Vector::Polled(interrupt)), _) => Ok(interrupt),
            (None, Some(bus)) => bus.take_event(vector).map(Interrupt::on_event),
            (None, None) => Err(InterruptError::Missing { vector, offered: 0 }),
        };
        match &interrupt {
            Ok(interrupt) => self.connection.wake_on_loss(interrupt.waker()),
            Err(_) => _ = vectors.remove(&vector),
        }
        interrupt
    }

    pub(crate) fn new(name: &str, window: Window, bus: Option<Box<dyn Bus>>, connection: Arc<Connection>) -> Self {
        Self { name: name.to_owned(), window, bus, connection, vectors: PiMutex::default() }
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
    #[error(transparent)]
    Counter(#[from] RegisterError),
}

/// What differs between kinds of device once the window is mapped. Dropping it lets go of the device.
pub(crate) trait Bus: fmt::Debug + Send + Sync {
    /// The eventfd that counts the interrupts of `vector`.
    fn take_event(&self, vector: u32) -> Result<OwnedFd, InterruptError>;
}

/// How a bus tells its device that the other side has gone. That is for good.
#[derive(Debug, Default)]
pub(crate) struct Connection {
    fault: OnceLock<String>,
    waiters: PiMutex<Vec<Waker>>,
}

impl Connection {
    /// Wakes each waiter once, so that its records can raise an alarm instead of going stale.
    pub fn lose(&self, why: String) {
        self.fault.get_or_init(|| why);
        self.waiters.lock().drain(..).for_each(|waiter| waiter.wake());
    }

    fn wake_on_loss(&self, waiter: Waker) {
        let mut waiters = self.waiters.lock();
        if self.fault.get().is_some() { waiter.wake() } else { waiters.push(waiter) }
    }
}

#[derive(Debug)]
enum Vector {
    Polled(Interrupt),
    Taken,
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
