//! How records reach hardware.

use std::sync::atomic::{AtomicU8, Ordering::Relaxed};
use std::task::Poll;

use rtioc_syntax::link::LinkText;

use crate::kind::RecordType;
use crate::process::Cycle;
use crate::record::Record;
use crate::scan::InterruptSource;
use crate::store::{Atom, Stored};

/// One DTYP choice of the record type `R`.
pub trait DeviceSupport<R: RecordType>: Send + Sync + 'static {
    /// Checks a record's address and makes its device, during iocInit. The error is shown at the address in its file.
    fn bind(
        &self,
        record: &'static Record,
        fields: &'static R,
        address: LinkText<'_>,
    ) -> Result<Box<dyn Device>, String>;
}

impl<R: RecordType, F> DeviceSupport<R> for F
where
    F: Fn(&'static Record, &'static R, LinkText<'_>) -> Result<Box<dyn Device>, String> + Send + Sync + 'static,
{
    fn bind(
        &self,
        record: &'static Record,
        fields: &'static R,
        address: LinkText<'_>,
    ) -> Result<Box<dyn Device>, String> {
        self(record, fields, address)
    }
}

/// One record's device. It keeps the `&'static` fields that it was bound with, and reads and writes them directly.
pub trait Device: Send + Sync {
    /// Runs once, after the record has made its arrays and default masks. An output may read its first value from the
    /// hardware, and then says which field it set.
    fn init(&self, _cycle: &mut Cycle) -> Result<Option<Transfer>, String> {
        Ok(None)
    }

    /// Reads an input into the record, or writes an output from it. Must not allocate or wait.
    ///
    /// A slow device returns `Pending`, and later calls [`Database::complete`](crate::Database::complete); this then
    /// runs again with [`Cycle::is_resumed`].
    fn transfer(&self, cycle: &mut Cycle) -> Poll<Result<Transfer, Failed>>;

    /// The interrupt that processes the record when its SCAN is `I/O Intr`.
    fn interrupt_source(&self) -> Option<&'static InterruptSource> {
        None
    }

    /// The raw counts that match EGUL and EGUF when LINR is LINEAR.
    fn raw_range(&self) -> Option<(f64, f64)> {
        None
    }

    /// Takes a new address from a client, with the lock set but not on a real-time thread.
    fn readdress(&self, _address: LinkText<'_>) -> Result<(), String> {
        Err("this device's address cannot change after iocInit".into())
    }

    /// Works out, during iocInit, the bytes that a transfer would write at this moment, and writes none. Without them a
    /// safe value goes out through [`transfer`](Self::transfer). An error refuses the value.
    #[doc(hidden)]
    fn prepare_safe_write(&self, _cycle: &mut Cycle) -> Result<Option<Box<dyn SafeWrite>>, String> {
        Ok(None)
    }

    /// Hears, again and again, that a safe value waits for the pending transfer to end. Must not allocate or wait.
    #[doc(hidden)]
    fn hurry(&self) {}

    /// Whether the record's first value has yet to come from the device. Must not allocate or wait.
    #[doc(hidden)]
    fn awaits_start_value(&self) -> bool {
        false
    }

    /// A line for `dbior`.
    fn report(&self) -> String {
        String::new()
    }
}

/// A safe value, as the bytes for its device.
#[doc(hidden)]
pub trait SafeWrite: Send + Sync {
    /// Writes them. Any thread may call this, with no lock set. Must not allocate or wait.
    fn write(&self) -> Written;
}

/// What came of a [`SafeWrite`].
#[doc(hidden)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Written {
    /// The device has the bytes.
    Done,
    /// It has them, but another thread is in the midst of a write that may undo them.
    Contended,
    /// The device does not answer.
    Failed,
}

/// Which of its record's fields a device used.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Transfer {
    /// RVAL: an input's record converts it.
    Raw,
    /// VAL, in engineering units. An input's device also clears UDF, except for an ai.
    Value,
}

/// A transfer failed, and its alarm is raised. Only [`Cycle::fail`] makes one, so no failure goes without an alarm.
#[derive(Debug)]
pub struct Failed(pub(crate) ());

/// What a record's DTYP comes to.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Route {
    #[default]
    Soft,
    RawSoft,
    AsyncSoft,
    Device,
}

impl Route {
    pub fn of_soft_device(name: &str) -> Self {
        match name {
            "Raw Soft Channel" => Self::RawSoft,
            "Async Soft Channel" => Self::AsyncSoft,
            _ => Self::Soft,
        }
    }
}

impl Stored for Route {
    type Atom = AtomicU8;

    #[inline]
    fn load(atom: &AtomicU8) -> Self {
        const ROUTES: [Route; 4] = [Route::Soft, Route::RawSoft, Route::AsyncSoft, Route::Device];
        ROUTES[usize::from(atom.load(Relaxed) & 3)]
    }

    fn store(self, atom: &AtomicU8) {
        atom.store(self as u8, Relaxed);
    }

    fn erase(atom: &AtomicU8) -> Atom<'_> {
        Atom::U8(atom)
    }
}
