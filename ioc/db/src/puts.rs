//! Puts from clients. A network thread never owns a lock set: its puts cross a queue to one worker, in order.

mod apply;
mod worker;

use std::sync::Mutex;
use std::sync::atomic::{AtomicU32, Ordering};

use rtioc_rt::doorbell::Doorbell;
use rtioc_rt::pending::PendingQueue;
use rtioc_rt::poison::lock;

pub(crate) use worker::PutWorker;

use crate::channel::Channel;
use crate::database::Database;
use crate::process::PutError;
use crate::record::Record;
use crate::value::OwnedValues;

/// The most put-callbacks that can be in progress at once.
const MAX_CALLBACKS: u16 = 32_768;

/// A put to be queued.
pub struct Put {
    /// The field.
    pub channel: Channel,
    /// What to write.
    pub data: PutData,
    /// Whether it is done only when all the processing that it causes has finished.
    pub wait: bool,
    /// Hears of its progress, on the worker's thread. It must not wait.
    pub reply: Box<dyn FnMut(Progress) + Send>,
}

/// What a put writes.
#[derive(Clone, Debug)]
pub enum PutData {
    /// Elements, which are converted to the field's type.
    Values(OwnedValues),
    /// A string of any length: whole for a string, a link or an array of characters, and otherwise parsed.
    Text(Vec<u8>),
    /// Nothing; but a passive record is processed.
    Process,
    /// Whether alarms that have passed need acknowledging.
    AckTransient(bool),
    /// An acknowledgement of alarms up to this severity.
    AckSeverity(u16),
    /// Another put, whose record processes or does not, whatever its field and its SCAN.
    Forced {
        /// What to write.
        data: Box<PutData>,
        /// Whether the record processes.
        processes: bool,
    },
    /// Puts to other fields than the one named, in order. Nobody waits for the processing that they leave active.
    Together {
        /// Each field, with what to write.
        steps: Vec<(Channel, PutData)>,
        /// Whether all their lock sets are held throughout.
        is_atomic: bool,
    },
}

/// How far a put has come.
#[derive(Debug)]
pub enum Progress {
    /// It waits for processing to finish, or for its turn at a busy record. Later requests may go on. At most once.
    Waiting,
    /// It is over. Exactly once.
    Done(Result<(), PutError>),
}

/// Whose a put is, so that it can be cancelled.
#[doc(hidden)]
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Sender {
    /// No two clients of any servers have the same.
    pub client: u64,
    /// The server's number for the client's channel or operation. To cancel, `None` means them all.
    pub channel: Option<u32>,
}

/// What a server asks of the worker.
#[doc(hidden)]
pub enum Order {
    Put(Put, Option<Sender>),
    /// Ends the sender's earlier put-callbacks that still wait for their turn, unwritten and with [`CANCELLED`].
    Cancel(Sender),
}

#[doc(hidden)]
pub const CANCELLED: PutError = PutError::Refused("the client left before its turn came");

/// What other threads share with the worker.
pub(crate) struct Puts {
    queue: Mutex<Vec<Order>>,
    pub bell: Doorbell,
    /// The put-callbacks, by the number in a record's `notify`. Zero is not used.
    callbacks: Box<[Callback]>,
    finished: PendingQueue,
    /// Records that a parked put waits for, and that have finished.
    released: PendingQueue,
    /// Async Soft Channel inputs whose sources must be processed.
    fetching: PendingQueue,
}

#[derive(Default)]
struct Callback {
    /// The records that it waits for.
    unfinished: AtomicU32,
    /// The record that was put to, which joins only once, so that a loop of links ends.
    origin: AtomicU32,
}

impl Puts {
    pub fn new(records: u32) -> Self {
        Self {
            queue: Mutex::default(),
            bell: Doorbell::new(),
            callbacks: (0..=MAX_CALLBACKS).map(|_| Callback::default()).collect(),
            finished: PendingQueue::new(u32::from(MAX_CALLBACKS) + 1),
            released: PendingQueue::new(records),
            fetching: PendingQueue::new(records),
        }
    }

    /// Makes the put-callback of `source` wait for `target` too.
    #[cold]
    pub fn join(&self, source: &Record, target: &Record) {
        let callback = &self.callbacks[usize::from(source.notify.get())];
        if target.notify.get() == 0 && callback.origin.load(Ordering::Relaxed) != target.id {
            target.notify.set(source.notify.get());
            callback.unfinished.fetch_add(1, Ordering::Relaxed);
        }
    }

    /// Notes that `record` has finished processing, and says whether the worker must be woken.
    pub fn release(&self, record: &Record) -> bool {
        let number = record.notify.get();
        record.notify.set(0);
        let was_last =
            number != 0 && self.callbacks[usize::from(number)].unfinished.fetch_sub(1, Ordering::AcqRel) == 1;
        if was_last {
            self.finished.push(number.into());
        }
        was_last | self.unpark(record)
    }

    /// Has the puts that wait for `record` try again, and says whether there are any.
    pub fn unpark(&self, record: &Record) -> bool {
        let was_awaited = record.is_awaited.update(false);
        if was_awaited {
            self.released.push(record.id);
        }
        was_awaited
    }

    pub fn request_source(&self, record: &Record) {
        self.fetching.push(record.id);
    }
}

impl Database {
    /// Queues puts for the worker, which applies them in order. The caller bounds how many it has outstanding.
    pub fn queue_puts(&self, puts: impl IntoIterator<Item = Put>) {
        self.queue_orders(puts.into_iter().map(|put| Order::Put(put, None)));
    }

    #[doc(hidden)]
    pub fn queue_orders(&self, orders: impl IntoIterator<Item = Order>) {
        lock(&self.puts.queue).extend(orders);
        self.puts.bell.ring();
    }

    /// Queues one put.
    pub fn queue_put(&self, put: Put) {
        self.queue_puts([put]);
    }
}
