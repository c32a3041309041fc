//! A line that leads to a GPIB gateway. The gateway sees each request through, even if its client has gone, before it
//! gets another. That is why a late reply cannot pass for that of another address.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::{Line, Turn};
use crate::ports::client::Operation;
use crate::ports::gpib::{self, Address, BusCommand, Gateway, Io, Reply, Request};
use crate::ports::port::count;
use crate::ports::trace::{Note, TraceMask};
use crate::ports::wire::{Fault, PIECE_BYTES, Readiness, Wire, after};
use crate::ports::{Event, Failure};

/// How often the SRQ line is looked at, and how long a device may take to give its status then.
const WATCH_PERIOD: Duration = Duration::from_millis(100);
/// A read lasts at least this long, as its answer has to cross the network.
const SHORTEST_READ: Duration = Duration::from_millis(20);

pub struct Bus {
    gateway: Box<dyn Gateway>,
    pub inbox: Vec<u8>,
    input: Vec<u8>,
    pub patience: Duration,
    /// The number of the connection on which the gateway was greeted.
    greeted: u64,
    job: Option<Job>,
    /// The operation whose message has gone only in part.
    unfinished_write: Option<u64>,
    /// Whose input the backlog holds.
    pub talker: i32,
    watch: Option<Watch>,
    has_just_watched: bool,
}

/// The request that the gateway is serving.
#[derive(Clone, Copy)]
struct Job {
    purpose: Purpose,
    address: i32,
    /// [`Seats::tenure`](super::Seats) and `serial` when it began.
    tenure: u64,
    serial: u64,
    since: u64,
    is_wound_up: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Purpose {
    Greeting,
    Read,
    WriteOrCommand,
    Watch,
}

/// The next step in the search for devices that want service.
#[derive(Clone, Copy)]
enum Watch {
    SenseAt(u64),
    PollFrom(i32),
}

impl Bus {
    pub fn new(gateway: Box<dyn Gateway>, watches_srq: bool) -> Self {
        Self {
            gateway,
            inbox: Vec::with_capacity(gpib::INBOX_BYTES),
            input: Vec::with_capacity(PIECE_BYTES),
            patience: gpib::DEFAULT_PATIENCE,
            greeted: 0,
            job: None,
            unfinished_write: None,
            talker: 0,
            watch: watches_srq.then_some(Watch::SenseAt(0)),
            has_just_watched: false,
        }
    }

    fn with<R>(&mut self, wire: &mut Wire, now: u64, work: impl FnOnce(&mut dyn Gateway, &mut Io<'_>) -> R) -> R {
        self.input.clear();
        let (inbox, input, patience) = (&mut self.inbox, &mut self.input, self.patience);
        work(&mut *self.gateway, &mut Io { inbox, outbox: &mut wire.outbox, input, now, patience })
    }
}

impl Line {
    /// Does one thing that is not the beginning of a client's request, and says whether there was any.
    pub(super) fn tend_bus(&mut self, bus: &mut Bus, turn: &Turn<'_>) -> bool {
        if !self.wire.is_open() {
            (bus.job, bus.unfinished_write) = (None, None);
            return false;
        }
        let connection = turn.port.stats.connections.load(Relaxed);
        if std::mem::replace(&mut bus.greeted, connection) != connection {
            bus.inbox.clear();
            let reply = bus.with(&mut self.wire, turn.now, |gateway, io| gateway.greet(io));
            self.open_job(bus, Purpose::Greeting, 0, reply, turn);
            return true;
        }
        if bus.unfinished_write.is_some_and(|serial| !self.seats.is_at(serial)) {
            // Whatever came next would be taken for the rest of the message.
            self.wire.lose(turn.port, Fault::Protocol("a message was abandoned midway"));
            return true;
        }
        if self.is_holding_back(bus) {
            return false;
        }
        let is_overdue = self.wind_up_time(bus) <= turn.now;
        if let Some(job) = bus.job.as_mut().filter(|_| is_overdue) {
            job.is_wound_up = true;
            bus.with(&mut self.wire, turn.now, |gateway, io| gateway.wind_up(io));
        }
        match bus.with(&mut self.wire, turn.now, |gateway, io| gateway.poll(io)) {
            Err(why) => self.wire.lose(turn.port, Fault::Protocol(why)),
            Ok(Some(reply)) => self.take_reply(bus, reply, turn),
            Ok(None) => return self.watch_time(bus, turn) <= turn.now && self.watch(bus, turn),
        }
        true
    }

    /// Begins the owner's operation if the gateway is free, and says whether anything has changed.
    pub(super) fn ask_gateway(&mut self, bus: &mut Bus, turn: &Turn<'_>) -> bool {
        let (Some(owner), Some(operation)) = (self.seats.owner, self.seats.operation) else { return false };
        let number = self.seats.all[owner].wishes.address;
        match self.wire.demand(turn.port, turn.now) {
            Readiness::Open if bus.job.is_none() && !self.wire.is_writing() => {}
            Readiness::Down => return self.finish(Event::Failed(Failure::Disconnected), turn),
            _ => return false,
        }
        let Some(address) = Address::new(number) else { return self.refuse("that is no GPIB address", number, turn) };
        if let Operation::Write { timeout, discards_input, sent: None } = operation {
            if discards_input {
                self.clear_backlog();
            }
            self.begin_exchange(timeout, discards_input, turn);
        }
        let (purpose, request, timeout) = match operation {
            Operation::Write { timeout, sent, .. } => {
                let output = self.seats.all[owner].client.output();
                let Some(rest) = output.get(sent.unwrap_or(0)..).filter(|rest| !rest.is_empty()) else {
                    return self.finish(Event::Done, turn);
                };
                if sent.is_none() {
                    turn.port.trace_bytes(TraceMask::MESSAGES, Note::Write, Some(number), output);
                }
                (Purpose::WriteOrCommand, Request::Write(rest), timeout)
            }
            Operation::Read { deadline } => {
                let terminator = turn.port.settings_at(number).input_terminator.as_bytes().last().copied();
                let timeout = Duration::from_nanos(deadline.saturating_sub(turn.now)).max(SHORTEST_READ);
                (Purpose::Read, Request::Read(terminator), timeout)
            }
            Operation::Command { command, timeout } => (Purpose::WriteOrCommand, Request::Command(command), timeout),
            Operation::Connect | Operation::Disconnect => return false,
        };
        let reply = bus.with(&mut self.wire, turn.now, |gateway, io| gateway.begin(request, address, timeout, io));
        bus.has_just_watched = false;
        self.open_job(bus, purpose, number, reply, turn);
        true
    }

    /// When the bus must next be tended.
    pub(super) fn bus_deadline(&self, bus: &Bus, turn: &Turn<'_>) -> u64 {
        if !self.wire.is_open() || self.is_holding_back(bus) {
            return u64::MAX;
        }
        bus.gateway.deadline().min(self.wind_up_time(bus)).min(self.watch_time(bus, turn))
    }

    fn open_job(&mut self, bus: &mut Bus, purpose: Purpose, address: i32, reply: Option<Reply>, turn: &Turn<'_>) {
        let (tenure, serial) = (self.seats.tenure, self.seats.serial);
        bus.job = Some(Job { purpose, address, tenure, serial, since: turn.now, is_wound_up: false });
        if let Some(reply) = reply {
            self.take_reply(bus, reply, turn);
        }
    }

    /// One read of the gateway's may serve several of its client's.
    fn is_awaited(&self, job: &Job) -> bool {
        match job.purpose {
            Purpose::Read => {
                (self.seats.tenure, self.seats.owners_address()) == (job.tenure, Some(job.address))
                    && matches!(self.seats.operation, None | Some(Operation::Read { .. }))
            }
            Purpose::WriteOrCommand => self.seats.is_at(job.serial),
            Purpose::Greeting | Purpose::Watch => false,
        }
    }

    fn is_holding_back(&self, bus: &Bus) -> bool {
        !self.has_room() && bus.job.is_some_and(|job| job.purpose == Purpose::Read && self.is_awaited(&job))
    }

    fn wind_up_time(&self, bus: &Bus) -> u64 {
        match (bus.job.filter(|job| job.purpose == Purpose::Read && !job.is_wound_up), self.seats.operation) {
            (Some(job), _) if !self.is_awaited(&job) => 0,
            (Some(job), Some(Operation::Read { deadline })) => deadline.max(after(job.since, SHORTEST_READ)),
            _ => u64::MAX,
        }
    }

    fn take_reply(&mut self, bus: &mut Bus, reply: Reply, turn: &Turn<'_>) {
        let Some(job) = (if reply == Reply::Piece { bus.job } else { bus.job.take() }) else { return };
        let (port, is_awaited) = (turn.port, self.is_awaited(&job));
        let is_same_operation = self.seats.is_at(job.serial);
        match (reply, &mut self.seats.operation) {
            _ if job.purpose == Purpose::Watch => self.take_status(bus, job.address, reply, turn),
            (Reply::Piece | Reply::Input { .. }, _) => {
                let is_end = reply == Reply::Input { is_end: true };
                port.trace_bytes(TraceMask::MESSAGES, Note::Read, Some(job.address), &bus.input);
                if is_awaited {
                    self.backlog.extend_from_slice(&bus.input);
                    self.is_end = is_end;
                }
                self.seats.overhear(port, job.address, &bus.input, is_end, turn.now);
            }
            _ if !is_awaited => {}
            (Reply::Written(bytes), Some(Operation::Write { sent: Some(sent), .. })) => {
                *sent += bytes;
                let sent = *sent;
                let is_whole =
                    self.seats.owner.is_some_and(|owner| sent >= self.seats.all[owner].client.output().len());
                bus.unfinished_write = (!is_whole).then_some(job.serial);
            }
            (Reply::Again | Reply::Timeout, Some(Operation::Read { deadline })) => {
                if *deadline <= turn.now || (reply == Reply::Timeout && is_same_operation) {
                    let event = self.miss_reply(turn);
                    self.finish(event, turn);
                }
            }
            (Reply::Again, _) | (_, None) => {}
            (Reply::Timeout, operation) => {
                if matches!(operation, Some(Operation::Write { .. })) {
                    port.note_write_timeout();
                }
                self.finish(Event::Failed(Failure::Timeout), turn);
            }
            (Reply::Refused(why), _) => _ = self.refuse(why, job.address, turn),
            (Reply::Status(status), _) => _ = self.finish(Event::Input { bytes: &[status], is_end: true }, turn),
            (Reply::Done | Reply::Written(_), _) => _ = self.finish(Event::Done, turn),
        }
    }

    fn refuse(&mut self, why: &str, address: i32, turn: &Turn<'_>) -> bool {
        count(&turn.port.stats.refusals, 1);
        turn.port.trace_error(Some(address), why);
        self.finish(Event::Failed(Failure::Disconnected), turn)
    }

    /// The search takes turns with the clients, and never comes between a query and its reply.
    fn watch_time(&self, bus: &Bus, turn: &Turn<'_>) -> u64 {
        let is_free = match self.seats.operation {
            None => true,
            Some(Operation::Write { sent: None, .. }) => !bus.has_just_watched,
            Some(_) => false,
        };
        let is_free = is_free && bus.job.is_none() && !self.wire.is_writing();
        // A client that waits for the port must get it before the search goes on.
        let is_wanted = self.seats.owner.is_none() && self.census().1 > 0;
        match bus.watch.filter(|_| is_free && !is_wanted && turn.port.settings().is_enabled) {
            Some(Watch::SenseAt(time)) => time,
            Some(Watch::PollFrom(_)) => 0,
            None => u64::MAX,
        }
    }

    fn watch(&mut self, bus: &mut Bus, turn: &Turn<'_>) -> bool {
        let (request, first) = match bus.watch {
            Some(Watch::PollFrom(first)) => (Request::Command(BusCommand::SerialPoll), first),
            _ => (Request::SenseSrq, 0),
        };
        let numbers = self.seats.all.iter().map(|seat| seat.wishes.address).filter(|&number| number >= first);
        let next = numbers.filter_map(|number| Some((number, Address::new(number)?))).min_by_key(|next| next.0);
        let Some((number, address)) = next else {
            bus.watch = Some(Watch::SenseAt(after(turn.now, WATCH_PERIOD)));
            return true;
        };
        let reply = bus.with(&mut self.wire, turn.now, |gateway, io| gateway.begin(request, address, WATCH_PERIOD, io));
        bus.has_just_watched = true;
        self.open_job(bus, Purpose::Watch, number, reply, turn);
        true
    }

    fn take_status(&mut self, bus: &mut Bus, address: i32, reply: Reply, turn: &Turn<'_>) {
        bus.watch = bus.watch.map(|watch| match (watch, reply) {
            (_, Reply::Again) => watch,
            (Watch::SenseAt(_), Reply::Status(0)) => Watch::SenseAt(after(turn.now, WATCH_PERIOD)),
            // A gateway that cannot show the line has its devices polled.
            (Watch::SenseAt(_), _) => Watch::PollFrom(0),
            (Watch::PollFrom(_), Reply::Status(status)) if status & gpib::WANTS_SERVICE != 0 => {
                count(&turn.port.stats.service_requests, 1);
                turn.port.trace_text(TraceMask::FLOW, Some(address), "the device asks for service");
                for index in 0..self.seats.all.len() {
                    if self.seats.all[index].wishes.address == address {
                        self.seats.notify(index, turn.port, Event::ServiceRequest(status), turn.now);
                    }
                }
                Watch::PollFrom(address + 1)
            }
            (Watch::PollFrom(_), _) => Watch::PollFrom(address + 1),
        });
    }
}
