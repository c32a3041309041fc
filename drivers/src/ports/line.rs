//! Shares one wire among a port's clients. Apart from `new` and `add`, nothing here allocates.

use std::cmp::Reverse;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use rtioc_rt::clock::monotonic_ns;

use super::client::{Operation, Wishes};
use super::port::count;
use super::ring::{Completion, Direction, Ring};
use super::wire::{Fault, Medium, Readiness, Wire};
use super::{Access, Client, Event, Failure, Port};

pub const NO_CALL: u64 = u64::MAX;

/// How many events one port may have before the others get their turn.
const MAX_STEPS: usize = 256;
/// How many reads may go into discarding input before a write, as a device may send without end.
const MAX_DISCARDS: usize = 64;

pub struct Line {
    pub wire: Wire,
    seats: Seats,
    /// Input that nobody has read. While it lacks room for another piece, the kernel keeps the rest.
    backlog: Vec<u8>,
    /// When the owner began its last write, and when it last got input after that.
    exchange: Option<(u64, Option<u64>)>,
    /// Room to put the calls in order: each ticket, with its seat.
    calls: Vec<(u64, usize)>,
}

/// The clients, and whose turn it is.
#[derive(Default)]
struct Seats {
    all: Vec<Seat>,
    owner: Option<usize>,
    operation: Option<Operation>,
}

struct Seat {
    client: Box<dyn Client>,
    #[expect(dead_code, reason = "only a bus has addresses")]
    address: i32,
    /// The ticket of the oldest [`Handle::wake`](super::Handle::wake) that is not answered.
    call: Arc<AtomicU64>,
    wishes: Wishes,
}

/// What one turn of the port thread has at hand.
struct Turn<'a> {
    port: &'static Port,
    ring: &'a mut Ring,
    scratch: &'a mut [u8],
    now: u64,
}

impl Line {
    pub fn new(medium: Medium) -> Self {
        let wire = Wire::new(medium);
        let backlog = Vec::with_capacity(2 * wire.piece_bytes());
        Self { wire, seats: Seats::default(), backlog, exchange: None, calls: Vec::new() }
    }

    pub fn add(&mut self, client: Box<dyn Client>, address: i32, call: Arc<AtomicU64>) {
        self.seats.all.push(Seat { client, address, call, wishes: Wishes::default() });
        self.calls.clear();
        self.calls.reserve(self.seats.all.len());
    }

    pub fn census(&self) -> (usize, usize) {
        (self.seats.all.len(), self.seats.all.iter().filter(|seat| seat.wishes.claim.is_some()).count())
    }

    /// Takes in the end of one of the wire's operations. [`advance`](Self::advance) must follow.
    pub fn complete(&mut self, port: &'static Port, completion: Completion, now: u64) {
        match completion.direction {
            Direction::In => self.wire.finish_read(port, completion, |bytes| {
                let is_wanted = self.seats.owner.is_some() || !self.seats.has_listeners();
                self.seats.overhear(port, bytes, now);
                if is_wanted {
                    // There was room when the read began, unless listeners were taking the input then.
                    let room = self.backlog.capacity() - self.backlog.len();
                    self.backlog.extend_from_slice(&bytes[..bytes.len().min(room)]);
                }
            }),
            Direction::Out => {
                let outcome = self.wire.finish_write(port, completion, now);
                if let (Some(outcome), Some(Operation::Write { sent: Some(sent), .. })) =
                    (outcome, &mut self.seats.operation)
                {
                    match outcome {
                        Ok(bytes) => *sent += bytes,
                        Err(failure) => _ = self.seats.answer(port, Event::Failed(failure), now),
                    }
                }
            }
        }
    }

    /// Does all that can be done now, and returns when to look again.
    pub fn advance(&mut self, port: &'static Port, ring: &mut Ring, scratch: &mut [u8]) -> u64 {
        let mut turn = Turn { port, ring, scratch, now: monotonic_ns() };
        self.answer_calls(&turn);
        for index in 0..self.seats.all.len() {
            if self.seats.all[index].wishes.deadline.take_if(|deadline| *deadline <= turn.now).is_some() {
                self.seats.notify(index, port, Event::Timer, turn.now);
            }
        }
        let is_finished = (0..MAX_STEPS).any(|_| !self.step(&mut turn));
        let has_room = self.backlog.capacity() - self.backlog.len() >= self.wire.piece_bytes();
        let wire_deadline = self.wire.maintain(port, turn.ring, has_room, turn.now);
        if !is_finished || self.wire.has_news() {
            return turn.now;
        }
        let read_deadline = match self.seats.operation {
            Some(Operation::Read { deadline }) => deadline,
            _ => u64::MAX,
        };
        self.seats.all.iter().filter_map(|seat| seat.wishes.deadline).fold(wire_deadline.min(read_deadline), u64::min)
    }

    /// A call that comes during the search waits for the next turn, so it cannot overtake one that was missed.
    fn answer_calls(&mut self, turn: &Turn<'_>) {
        let newest = turn.port.next_ticket();
        let calls = self.seats.all.iter().map(|seat| seat.call.load(Ordering::Relaxed)).zip(0..);
        self.calls.clear();
        self.calls.extend(calls.filter(|&(ticket, _)| ticket < newest));
        self.calls.sort_unstable();
        for &(_, index) in &self.calls {
            self.seats.all[index].call.swap(NO_CALL, Ordering::Acquire);
            self.seats.notify(index, turn.port, Event::Woken, turn.now);
        }
    }

    /// Does one thing, and says whether there was any.
    fn step(&mut self, turn: &mut Turn<'_>) -> bool {
        let (port, now) = (turn.port, turn.now);
        if self.seats.owner.is_none() {
            self.end_exchange(port);
            if self.seats.has_listeners() {
                self.backlog.clear();
            }
        }
        // What came before a connection ended is read before that is known.
        if matches!(self.seats.operation, Some(Operation::Read { .. })) && !self.backlog.is_empty() {
            self.exchange = self.exchange.map(|(start, _)| (start, Some(now)));
            let unread = self.seats.answer(port, Event::Input { bytes: &self.backlog, is_end: false }, now);
            self.backlog.drain(..self.backlog.len().saturating_sub(unread));
            return true;
        }
        if let Some(is_connected) = self.wire.take_news() {
            return self.announce(is_connected, turn);
        }
        let answer = match self.seats.operation {
            None => return self.seats.grant(port, now),
            Some(_) if !port.settings().is_enabled => Some(Event::Failed(Failure::Disconnected)),
            Some(Operation::Write { .. }) => self.write(turn),
            Some(Operation::Read { deadline }) => self.await_input(deadline, turn),
            Some(Operation::Connect) => self.wire.connect(port, now).answer(Event::Done),
            Some(Operation::Disconnect) => {
                self.wire.hang_up(port, now);
                Some(Event::Done)
            }
        };
        answer.map(|event| self.seats.answer(port, event, now)).is_some()
    }

    /// A reply cannot come, nor a message go on, over another connection.
    fn announce(&mut self, is_connected: bool, turn: &Turn<'_>) -> bool {
        let is_under_way =
            matches!(self.seats.operation, Some(Operation::Read { .. } | Operation::Write { sent: Some(_), .. }));
        if is_connected {
            self.backlog.clear();
        } else if is_under_way {
            self.seats.answer(turn.port, Event::Failed(Failure::Disconnected), turn.now);
        }
        for index in 0..self.seats.all.len() {
            self.seats.notify(index, turn.port, Event::Connection(is_connected), turn.now);
        }
        true
    }

    fn write(&mut self, turn: &mut Turn<'_>) -> Option<Event<'static>> {
        let Some(Operation::Write { timeout, discards_input, sent }) = self.seats.operation else { return None };
        let owner = self.seats.owner?;
        if self.wire.is_writing() {
            return None;
        }
        if sent.is_none() {
            if discards_input {
                self.discard_input(turn);
            }
            if let not_yet @ (Readiness::Soon | Readiness::Down) = self.wire.demand(turn.port, turn.now) {
                return not_yet.answer(Event::Done);
            }
            self.end_exchange(turn.port);
            self.exchange = Some((turn.now, None));
            self.seats.operation = Some(Operation::Write { timeout, discards_input, sent: Some(0) });
        }
        let rest = self.seats.all[owner].client.output().get(sent.unwrap_or(0)..).unwrap_or_default();
        if rest.is_empty() {
            return Some(Event::Done);
        }
        self.wire
            .write(turn.port, turn.ring, rest, timeout)
            .map(|outcome| outcome.map_or_else(Event::Failed, |()| Event::Done))
    }

    fn discard_input(&mut self, turn: &mut Turn<'_>) {
        self.backlog.clear();
        for _ in 0..MAX_DISCARDS {
            let Some(bytes) = self.wire.read_at_once(turn.port, turn.scratch) else { break };
            self.seats.overhear(turn.port, bytes, turn.now);
        }
    }

    fn await_input(&mut self, deadline: u64, turn: &Turn<'_>) -> Option<Event<'static>> {
        if self.wire.take_end_of_exchange() {
            return Some(Event::Input { bytes: &[], is_end: true });
        }
        if self.wire.demand(turn.port, turn.now) == Readiness::Down {
            return Some(Event::Failed(Failure::Disconnected));
        }
        if deadline > turn.now {
            return None;
        }
        if let Some((_, None)) = self.exchange.take_if(|(_, answered)| answered.is_none()) {
            count(&turn.port.stats.reply_timeouts, 1);
            if turn.port.settings().disconnects_on_timeout {
                self.wire.lose(turn.port, Fault::Silent);
            }
        }
        Some(Event::Failed(Failure::Timeout))
    }

    fn end_exchange(&mut self, port: &Port) {
        if let Some((start, Some(end))) = self.exchange.take() {
            port.stats.round_trip.record(end - start);
        }
    }
}

impl Seats {
    /// Returns how much of the input the client has left unread.
    fn notify(&mut self, index: usize, port: &'static Port, event: Event<'_>, now: u64) -> usize {
        let Seat { client, wishes, .. } = &mut self.all[index];
        let mut access = Access { port, wishes, now, operation: None, is_releasing: false, unread: 0 };
        client.notify(event, &mut access);
        if self.owner == Some(index) && access.is_releasing {
            (self.owner, self.operation) = (None, None);
        } else if self.owner == Some(index) {
            self.operation = access.operation.or(self.operation);
        }
        access.unread
    }

    /// Ends the owner's operation with `event`.
    fn answer(&mut self, port: &'static Port, event: Event<'_>, now: u64) -> usize {
        self.operation = None;
        self.owner.map_or(0, |owner| self.notify(owner, port, event, now))
    }

    fn grant(&mut self, port: &'static Port, now: u64) -> bool {
        if self.owner.is_some() {
            return false;
        }
        let claims = self.all.iter().zip(0..).filter_map(|(seat, index)| Some((seat.wishes.claim?, index)));
        self.owner = claims.min_by_key(|&((urgency, ticket), _)| (Reverse(urgency), ticket)).map(|(_, index)| index);
        let Some(owner) = self.owner else { return false };
        self.all[owner].wishes.claim = None;
        self.notify(owner, port, Event::Granted, now);
        true
    }

    fn has_listeners(&self) -> bool {
        self.all.iter().any(|seat| seat.wishes.listens)
    }

    fn overhear(&mut self, port: &'static Port, bytes: &[u8], now: u64) {
        for index in 0..self.all.len() {
            if self.all[index].wishes.listens {
                self.notify(index, port, Event::Overheard { bytes, is_end: false }, now);
            }
        }
    }
}

impl Readiness {
    fn answer(self, when_open: Event<'static>) -> Option<Event<'static>> {
        match self {
            Self::Open => Some(when_open),
            Self::Soon => None,
            Self::Down => Some(Event::Failed(Failure::Disconnected)),
        }
    }
}
