//! What talks through a port: a state machine that is told of events, and answers with requests.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use super::{BusCommand, Port, Settings};

/// One user of a port. Its methods run on the port thread, so they must not allocate or wait.
pub trait Client: Send + 'static {
    /// Hears of `event`, and makes its next requests through `port`.
    fn notify(&mut self, event: Event<'_>, port: &mut Access<'_>);

    /// The bytes that [`Access::write`] sends. They must not change until that ends.
    fn output(&self) -> &[u8];
}

/// What a [`Client`] hears.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event<'a> {
    /// Someone called [`Handle::wake`]. Calls that are still waiting merge.
    Woken,
    /// The time of [`Access::set_timer`] has come.
    Timer,
    /// The port is this client's, until it releases it.
    Granted,
    /// Its write, connect or disconnect has succeeded.
    Done,
    /// The answer to [`Access::read`]: any piece of the input. `is_end` if the bus itself ends a message here.
    #[allow(missing_docs)]
    Input { bytes: &'a [u8], is_end: bool },
    /// Its operation has failed. It still has the port.
    Failed(Failure),
    /// For a client that listens: input as it arrives, whoever asked for it.
    #[allow(missing_docs)]
    Overheard { bytes: &'a [u8], is_end: bool },
    /// For every client: whether the device can now be reached. A connection that ends on request, or as each HTTP
    /// exchange does, is no news. One that a client finds made when it joins is none either.
    Connection(bool),
    /// For every client at that GPIB address: the device asks for service, with this status byte.
    ServiceRequest(u8),
}

/// Why an operation failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failure {
    /// Its time ran out.
    Timeout,
    /// There is no connection, the port is disabled, or a gateway refuses.
    Disconnected,
}

/// The order in which those who wait get a port. Equals get it in the order of asking.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[allow(missing_docs)]
pub enum Urgency {
    Low,
    Medium,
    High,
}

/// Wakes a client from any thread.
#[derive(Clone)]
pub struct Handle {
    pub(super) port: &'static Port,
    pub(super) call: Arc<AtomicU64>,
}

impl Handle {
    /// Has the client told [`Event::Woken`]. A thread's calls to the clients of one port keep their order.
    /// Never allocates or waits.
    pub fn wake(&self) {
        let ticket = self.port.next_ticket();
        // Release pairs with the swap in `Line::answer_calls`. A call that is waiting keeps its place.
        let _always_set = self.call.fetch_update(Ordering::Release, Ordering::Relaxed, |old| Some(old.min(ticket)));
        self.port.stir();
    }

    /// The client's port.
    pub fn port(&self) -> &'static Port {
        self.port
    }
}

/// A client's side of its port, for the length of one event. Requests take effect afterwards.
///
/// The owner may have one operation under way: a write, a read, a connect or a disconnect. A new one replaces it, and
/// releasing the port abandons it. Those of a client that does not own the port are dropped.
pub struct Access<'a> {
    pub(super) port: &'static Port,
    pub(super) wishes: &'a mut Wishes,
    pub(super) now: u64,
    pub(super) operation: Option<Operation>,
    pub(super) is_releasing: bool,
    pub(super) unread: usize,
}

/// What a client has asked for, apart from an operation.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Wishes {
    pub claim: Option<(Urgency, u64)>,
    pub deadline: Option<u64>,
    pub listens: bool,
    /// Zero, unless the port has addresses.
    pub address: i32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Operation {
    /// `sent` is `None` until it has begun.
    Write {
        timeout: Duration,
        discards_input: bool,
        sent: Option<usize>,
    },
    Read {
        deadline: u64,
    },
    Command {
        command: BusCommand,
        timeout: Duration,
    },
    Connect,
    Disconnect,
}

impl Access<'_> {
    /// The port, for its settings and its state.
    pub fn port(&self) -> &'static Port {
        self.port
    }

    /// The port's settings, with the terminators of the client's address.
    pub fn settings(&self) -> Settings {
        self.port.settings_at(self.wishes.address)
    }

    /// Turns to another device of the bus.
    pub fn set_address(&mut self, address: i32) {
        self.wishes.address = self.port.device_at(address);
    }

    /// The monotonic clock, in nanoseconds.
    pub fn now(&self) -> u64 {
        self.now
    }

    /// Queues for the port, connected or not. To limit the wait, set the timer.
    pub fn acquire(&mut self, urgency: Urgency) {
        self.wishes.claim = Some((urgency, self.port.next_ticket()));
    }

    /// Moves the client to the head of the port's queue, if it is in that.
    #[doc(hidden)]
    pub fn jump_queue(&mut self) {
        self.wishes.claim = self.wishes.claim.map(|_| (Urgency::High, 0));
    }

    /// Lets go of the port, or leaves its queue.
    pub fn release(&mut self) {
        (self.wishes.claim, self.operation, self.is_releasing) = (None, None, true);
    }

    /// Discards the input that waits, of which listeners still hear, and sends the client's output.
    /// It fails if the device takes nothing for `timeout`. The port's output terminator is *not* added.
    pub fn write(&mut self, timeout: Duration) {
        self.operation = Some(Operation::Write { timeout, discards_input: true, sent: None });
    }

    /// Like [`write`](Self::write), but the input that waits stays for the next read.
    pub fn write_keeping_input(&mut self, timeout: Duration) {
        self.operation = Some(Operation::Write { timeout, discards_input: false, sent: None });
    }

    /// Asks for one piece of input. The port's input terminator is neither looked for nor removed.
    pub fn read(&mut self, timeout: Duration) {
        self.operation = Some(Operation::Read { deadline: self.after(timeout) });
    }

    /// Leaves the last `bytes` of the present [`Event::Input`] for the next read, by whichever client.
    pub fn unread(&mut self, bytes: usize) {
        self.unread = bytes;
    }

    /// Gives a GPIB command, which fails on any other port. A serial poll ends with the status byte as
    /// [`Event::Input`], and the others with [`Event::Done`].
    pub fn command(&mut self, command: BusCommand, timeout: Duration) {
        self.operation = Some(Operation::Command { command, timeout });
    }

    /// Connects now, even if the port does not do so by itself.
    pub fn connect(&mut self) {
        self.operation = Some(Operation::Connect);
    }

    /// Closes the connection. A port that connects by itself does so again when it is next needed.
    pub fn disconnect(&mut self) {
        self.operation = Some(Operation::Disconnect);
    }

    /// Sets whether the client is told [`Event::Overheard`]. On a port that [is polled](Port::is_polled), input comes
    /// only while some client reads.
    pub fn listen(&mut self, listens: bool) {
        self.wishes.listens = listens;
    }

    /// Restarts or stops the client's one timer.
    pub fn set_timer(&mut self, delay: Option<Duration>) {
        self.wishes.deadline = delay.map(|delay| self.after(delay));
    }

    fn after(&self, delay: Duration) -> u64 {
        super::wire::after(self.now, delay)
    }
}
