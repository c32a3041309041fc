//! Shares one wire among a port's clients. Apart from `new` and `add`, nothing here allocates.

mod bus;

use std::cmp::Reverse;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use rtioc_rt::clock::monotonic_ns;

use self::bus::Bus;
use super::client::{Operation, Wishes};
use super::endpoint::Protocol;
use super::gpib::{Prologix, Vxi11};
use super::port::count;
use super::ring::{Completion, Direction, Ring};
use super::trace::TraceMask;
use super::wire::{Fault, Medium, Readiness, Wire};
use super::{Access, Client, Event, Failure, Port};

pub const NO_CALL: u64 = u64::MAX;

/// How many events one port may have before the others get their turn.
const MAX_STEPS: usize = 256;
/// How many reads may go into discarding input before a write, as a device may send without end.
const MAX_DISCARDS: usize = 64;

pub struct Line {
    pub wire: Wire,
    /// Away while it is being tended.
    bus: Option<Box<Bus>>,
    seats: Seats,
    pub hold: Hold,
    /// Input that nobody has read. While it lacks room for another piece, the kernel keeps the rest.
    backlog: Vec<u8>,
    /// Whether the bus ends a message with the backlog.
    is_end: bool,
    /// When the owner began its last write, and when it last got input after that.
    exchange: Option<(u64, Option<u64>)>,
    /// Room to put the calls in order: each ticket, with its seat.
    calls: Vec<(u64, usize)>,
}

/// Whether input is kept for listeners that have yet to join.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hold {
    Off,
    On,
    /// They have all joined and called.
    Ending,
}

/// The clients, and whose turn it is.
#[derive(Default)]
struct Seats {
    all: Vec<Seat>,
    owner: Option<usize>,
    operation: Option<Operation>,
    /// How many times the port has been granted, and how many operations have been asked for.
    tenure: u64,
    serial: u64,
}

struct Seat {
    client: Box<dyn Client>,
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
    pub fn new(medium: Medium, protocol: &Protocol) -> Self {
        let wire = Wire::new(medium, protocol);
        let bus = match protocol {
            Protocol::Plain | Protocol::Com(_) => None,
            Protocol::Prologix => Some(Bus::new(Box::new(Prologix::new()), true)),
            Protocol::Vxi11 { settings, .. } => {
                Some(Bus::new(Box::new(Vxi11::new(settings.clone())), settings.watches_srq))
            }
        };
        let backlog = Vec::with_capacity(2 * wire.piece_bytes());
        let (bus, seats) = (bus.map(Box::new), Seats::default());
        Self { wire, bus, seats, hold: Hold::Off, backlog, is_end: false, exchange: None, calls: Vec::new() }
    }

    /// Takes on the options of its endpoint.
    pub fn follow(&mut self, protocol: &Protocol, has_moved: bool) {
        match (protocol, &mut self.wire.telnet, &mut self.bus) {
            (Protocol::Com(options), Some(telnet), _) => telnet.wanted = *options,
            (Protocol::Vxi11 { patience, .. }, _, Some(bus)) => bus.patience = *patience,
            _ => {}
        }
        if has_moved {
            self.wire.ask_to_reopen();
        }
    }

    pub fn add(&mut self, client: Box<dyn Client>, address: i32, call: Arc<AtomicU64>) {
        self.seats.all.push(Seat { client, call, wishes: Wishes { address, ..Wishes::default() } });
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
                if let Some(bus) = &mut self.bus {
                    return bus.inbox.extend_from_slice(bytes);
                }
                let is_held = self.hold != Hold::Off;
                let is_wanted = is_held || self.seats.owner.is_some() || !self.seats.has_listeners();
                if !is_held {
                    self.seats.overhear(port, 0, bytes, false, now);
                }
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
        if self.hold == Hold::Ending {
            self.hold = Hold::Off;
            self.seats.overhear(port, 0, &self.backlog, false, turn.now);
        }
        for index in 0..self.seats.all.len() {
            if self.seats.all[index].wishes.deadline.take_if(|deadline| *deadline <= turn.now).is_some() {
                self.seats.notify(index, port, Event::Timer, turn.now);
            }
        }
        let mut bus = self.bus.take();
        let is_finished = (0..MAX_STEPS).any(|_| !self.step(bus.as_deref_mut(), &mut turn));
        self.bus = bus;
        let wants_input = match &self.bus {
            Some(bus) => bus.inbox.capacity() - bus.inbox.len() >= self.wire.piece_bytes(),
            None => self.wants_input(),
        };
        let wire_deadline = self.wire.maintain(port, turn.ring, wants_input, turn.now);
        if !is_finished || self.wire.has_news() {
            return turn.now;
        }
        let read_deadline = match (&self.bus, self.seats.operation) {
            (Some(bus), _) => self.bus_deadline(bus, &turn),
            (None, Some(Operation::Read { deadline })) => deadline,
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
    fn step(&mut self, mut bus: Option<&mut Bus>, turn: &mut Turn<'_>) -> bool {
        let (port, now) = (turn.port, turn.now);
        if self.seats.owner.is_none() {
            self.end_exchange(port);
            if self.backlog.is_empty() || self.hold == Hold::Off && self.seats.has_listeners() {
                self.clear_backlog();
            }
        } else if let (Some(bus), Some(address)) = (&mut bus, self.seats.owners_address())
            && std::mem::replace(&mut bus.talker, address) != address
        {
            self.clear_backlog();
        }
        // What came before a connection ended is read before that is known.
        if matches!(self.seats.operation, Some(Operation::Read { .. })) && (self.is_end || !self.backlog.is_empty()) {
            self.exchange = self.exchange.map(|(start, _)| (start, Some(now)));
            let unread = self.seats.answer(port, Event::Input { bytes: &self.backlog, is_end: self.is_end }, now);
            self.backlog.drain(..self.backlog.len().saturating_sub(unread));
            self.is_end &= !self.backlog.is_empty();
            return true;
        }
        if let Some(is_connected) = self.wire.take_news() {
            return self.announce(is_connected, turn);
        }
        if bus.as_mut().is_some_and(|bus| self.tend_bus(bus, turn)) {
            return true;
        }
        let answer = match (self.seats.operation, bus) {
            (None, _) => return self.seats.grant(port, now),
            _ if !port.settings().is_enabled => Some(Event::Failed(Failure::Disconnected)),
            (Some(Operation::Connect), _) => self.wire.connect(port, now).answer(Event::Done),
            (Some(Operation::Disconnect), _) => {
                self.wire.hang_up(port, now);
                Some(Event::Done)
            }
            (_, Some(bus)) => return self.ask_gateway(bus, turn),
            (Some(Operation::Write { .. }), None) => self.write(turn),
            (Some(Operation::Read { deadline }), None) => self.await_input(deadline, turn),
            (Some(Operation::Command { .. }), None) => Some(Event::Failed(Failure::Disconnected)),
        };
        answer.is_some_and(|event| self.finish(event, turn))
    }

    /// Ends the owner's operation, which is always a step.
    fn finish(&mut self, event: Event<'_>, turn: &Turn<'_>) -> bool {
        self.seats.answer(turn.port, event, turn.now);
        true
    }

    /// What follows held input stays with the kernel, and so does the end of the connection, which would discard it.
    fn wants_input(&self) -> bool {
        let is_holding = self.hold != Hold::Off && self.seats.owner.is_none() && !self.backlog.is_empty();
        !is_holding && self.has_room()
    }

    fn has_room(&self) -> bool {
        self.backlog.capacity() - self.backlog.len() >= self.wire.piece_bytes()
    }

    fn clear_backlog(&mut self) {
        self.backlog.clear();
        self.is_end = false;
    }

    /// A reply cannot come, nor a message go on, over another connection.
    fn announce(&mut self, is_connected: bool, turn: &Turn<'_>) -> bool {
        let is_under_way = match self.seats.operation {
            None | Some(Operation::Connect | Operation::Disconnect) => false,
            // Or it would wait for ever on a gateway that fails each greeting.
            Some(Operation::Write { sent: None, .. }) => turn.port.is_polled(),
            Some(_) => true,
        };
        if is_connected {
            self.clear_backlog();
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
            self.begin_exchange(timeout, discards_input, turn);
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
            self.seats.overhear(turn.port, 0, bytes, false, turn.now);
        }
    }

    fn await_input(&mut self, deadline: u64, turn: &Turn<'_>) -> Option<Event<'static>> {
        if self.wire.take_end_of_exchange() {
            return Some(Event::Input { bytes: &[], is_end: true });
        }
        if self.wire.demand(turn.port, turn.now) == Readiness::Down {
            return Some(Event::Failed(Failure::Disconnected));
        }
        (deadline <= turn.now).then(|| self.miss_reply(turn))
    }

    fn miss_reply(&mut self, turn: &Turn<'_>) -> Event<'static> {
        if let Some((_, None)) = self.exchange.take_if(|(_, answered)| answered.is_none()) {
            count(&turn.port.stats.reply_timeouts, 1);
            let address = self.seats.owners_address().filter(|_| turn.port.is_polled());
            turn.port.trace_error(address, "a query got no reply in time");
            if turn.port.settings().disconnects_on_timeout && self.wire.is_open() {
                self.wire.lose(turn.port, Fault::Silent);
            }
        }
        Event::Failed(Failure::Timeout)
    }

    fn begin_exchange(&mut self, timeout: Duration, discards_input: bool, turn: &Turn<'_>) {
        self.end_exchange(turn.port);
        self.exchange = Some((turn.now, None));
        self.seats.operation = Some(Operation::Write { timeout, discards_input, sent: Some(0) });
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
            port.trace_text(TraceMask::FLOW, None, "released");
        } else if self.owner == Some(index) {
            self.operation = access.operation.or(self.operation);
            self.serial += u64::from(access.operation.is_some());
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
        self.tenure += 1;
        port.trace_text(TraceMask::FLOW, None, "granted");
        self.notify(owner, port, Event::Granted, now);
        true
    }

    fn owners_address(&self) -> Option<i32> {
        self.owner.map(|owner| self.all[owner].wishes.address)
    }

    /// Whether the operation of this number is still under way.
    fn is_at(&self, serial: u64) -> bool {
        self.serial == serial && self.operation.is_some()
    }

    fn has_listeners(&self) -> bool {
        self.all.iter().any(|seat| seat.wishes.listens)
    }

    fn overhear(&mut self, port: &'static Port, address: i32, bytes: &[u8], is_end: bool, now: u64) {
        for index in 0..self.all.len() {
            let wishes = &self.all[index].wishes;
            if wishes.listens && wishes.address == address && (is_end || !bytes.is_empty()) {
                self.notify(index, port, Event::Overheard { bytes, is_end }, now);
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
