//! A safe value as writes to registers, which are recorded at iocInit and replayed when they are needed.

use std::sync::Arc;

use rtioc_db::{SafeWrite, Written};
use rtioc_drivers::{Fault, Transport, Width, Window};
use rtioc_rt::pi_mutex::PiMutex;

/// Some bits for one register.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RegisterWrite {
    pub offset: usize,
    pub width: Width,
    pub mask: u64,
    pub bits: u64,
}

/// The writes of one safe value, and where they go.
pub struct Replay {
    pub window: Window,
    pub writes: Vec<RegisterWrite>,
}

/// Runs an output's own code against a window with no device behind it, and returns what that wrote.
///
/// It runs on registers of zeros and again on registers of ones. The bits that come out the same are the output's own.
pub fn record<E>(mut output: impl FnMut(Window) -> Result<(), E>) -> Result<Vec<RegisterWrite>, E> {
    let mut run = |background| {
        let writes = Arc::new(PiMutex::default());
        output(Window::through(Recorder { background, writes: Arc::clone(&writes) }, usize::MAX))?;
        Ok(std::mem::take(&mut *writes.lock()))
    };
    let (on_zeros, on_ones) = (run(0)?, run(u64::MAX)?);
    let own_bits = |(write, other): (RegisterWrite, RegisterWrite)| RegisterWrite {
        mask: write.mask & !(write.bits ^ other.bits),
        ..write
    };
    Ok(on_zeros.into_iter().zip(on_ones).map(own_bits).collect())
}

impl RegisterWrite {
    /// Never waits, not even for another record that shares the register.
    pub fn apply(self, window: &Window) -> Written {
        match window.modify_at_once(self.offset, self.width, self.mask, self.bits) {
            Ok(true) => Written::Done,
            Ok(false) => Written::Contended,
            Err(_) => Written::Failed,
        }
    }
}

impl SafeWrite for Replay {
    fn write(&self) -> Written {
        self.writes.iter().map(|write| write.apply(&self.window)).max().unwrap_or(Written::Done)
    }
}

#[derive(Debug)]
struct Recorder {
    background: u64,
    writes: Arc<PiMutex<Vec<RegisterWrite>>>,
}

impl Transport for Recorder {
    fn read(&self, _: usize, width: Width) -> Result<u64, Fault> {
        Ok(self.background & width.mask())
    }

    fn write(&self, offset: usize, width: Width, bits: u64) -> Result<(), Fault> {
        self.writes.lock().push(RegisterWrite { offset, width, mask: width.mask(), bits });
        Ok(())
    }
}
