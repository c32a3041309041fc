//! One client's conversation: bytes in, bytes out.

use std::collections::BTreeMap;
use std::fmt::{self, Write};
use std::net::SocketAddrV4;

use rtioc_db::{CANCELLED, Events};
use slab::Slab;

use super::core::Shared;
use super::limits;
use super::puts::{self, News, Outstanding, Ticket};
use super::reading::Reading;
use super::subscriptions::{Outbox, Wanted};
use crate::codec::{
    Access, EventMask, Frame, Header, MAX_CONTROL_BYTES, MINOR_VERSION, Malformed, Reply, Request, Status, Version,
    command,
};
use crate::dbr::{DbrType, Family, Kind, Value};
use crate::security::Identity;
use crate::shared::audit_line;
use crate::shared::memory::{Evicted, Usage};
use crate::target::Target;
use crate::wire;

/// Before 4.4, channels were not named when they were made.
pub const OLDEST_MINOR_VERSION: u16 = 4;
/// The first version with 32-bit sizes and counts.
const LARGE_ARRAYS_MINOR_VERSION: u16 = 9;
const NO_CHANNEL: u32 = u32::MAX;

/// What the server knows of one client.
pub struct Circuit {
    pub outbox: Outbox,
    /// It is on the list of circuits that need attention.
    pub is_listed: bool,
    pub serial: u64,
    number: usize,
    peer: SocketAddrV4,
    user: String,
    host: String,
    minor: u16,
    /// By `sid`.
    channels: Slab<Attached>,
    /// The keys of its subscriptions, by `sid` and `id`.
    subscriptions: BTreeMap<(u32, u32), usize>,
    puts: Outstanding,
    /// The start of a message, or requests that must wait.
    unread: Vec<u8>,
    is_stalled: bool,
    has_untold_rights: bool,
    largest_put: usize,
}

struct Attached {
    target: Target,
    cid: u32,
    capacity: u32,
    access: Access,
    traps_writes: bool,
    /// The client has not been told of the present rights.
    is_untold: bool,
}

/// Why a client loses its connection.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Fault {
    #[error("it sent a {0}")]
    Malformed(#[from] Malformed),
    #[error("it used channel {0}, which it does not have")]
    NoSuchChannel(u32),
    #[error("it used the number {0} for two subscriptions")]
    RepeatedSubscription(u32),
    #[error("it speaks protocol 4.{0}, and the oldest that is served is 4.{OLDEST_MINOR_VERSION}")]
    TooOld(u16),
    #[error("it passed the limit of {0} {1}")]
    Limit(usize, &'static str),
    #[error(transparent)]
    Evicted(#[from] Evicted),
}

impl Circuit {
    pub fn new(number: usize, serial: u64, peer: SocketAddrV4) -> Self {
        let mut circuit = Self {
            outbox: Outbox::default(),
            is_listed: false,
            serial,
            number,
            peer,
            user: String::new(),
            host: String::new(),
            minor: 0,
            channels: Slab::new(),
            subscriptions: BTreeMap::new(),
            puts: Outstanding::default(),
            unread: Vec::new(),
            is_stalled: false,
            has_untold_rights: false,
            largest_put: MAX_CONTROL_BYTES,
        };
        circuit.reply(Reply::Version(Version { minor: MINOR_VERSION, priority: 0, sequence: 0 }));
        circuit
    }

    /// Serves the requests that were waiting and then those in `input`, as far as it may, and keeps the rest.
    pub fn receive(&mut self, input: &[u8], shared: &mut Shared) -> Result<(), Fault> {
        if self.unread.is_empty() {
            let rest = self.serve(input, shared)?;
            self.unread.extend_from_slice(rest);
        } else {
            let mut unread = std::mem::take(&mut self.unread);
            unread.extend_from_slice(input);
            let left = self.serve(&unread, shared)?.len();
            self.unread = if left == unread.len() { unread } else { unread[unread.len() - left..].to_vec() };
        }
        Ok(())
    }

    /// Whether whole requests are waiting. No more should be received until they are served.
    pub fn is_stalled(&self) -> bool {
        self.is_stalled
    }

    /// Whether [`receive`](Self::receive) would now serve a request that was waiting.
    pub fn can_resume(&self) -> bool {
        self.is_stalled && Header::decode(&self.unread).is_some_and(|(header, _)| self.may_serve(header))
    }

    /// Takes the news of one of its puts.
    pub fn hear(&mut self, news: &News, shared: &mut Shared) {
        self.puts.note(news);
        match &news.outcome {
            None => {}
            Some(Err(cause)) if *cause == CANCELLED => {}
            Some(Ok(())) => self.conclude_put(news.ticket, Status::NORMAL, ""),
            Some(Err(cause)) => {
                let text = format!("{}: {cause}", news.ticket.channel);
                // The answer to a put-callback has no room for a cause.
                if news.ticket.wants_answer() {
                    shared.complaints.warn(format_args!("a put by {self} failed: {text}"));
                }
                self.conclude_put(news.ticket, Status::PUT_FAILED, &text);
            }
        }
    }

    /// Works out every channel's rights again. They hold at once, however far behind the client is.
    pub fn review_rights(&mut self, shared: &mut Shared) {
        let client = Identity { user: &self.user, host: &self.host, address: *self.peer.ip() };
        for (sid, channel) in &mut self.channels {
            let before = channel.access;
            (channel.access, channel.traps_writes) =
                shared.guard.rights(channel.target.channel, client, &mut shared.listener);
            channel.is_untold |= channel.access != before;
            self.has_untold_rights |= channel.is_untold;
            if channel.access.read != before.read {
                for (_, &key) in self.subscriptions.range(of_channel(sid as u32)) {
                    shared.subscriptions.set_readable(key, channel.access.read, &mut self.outbox);
                }
            }
        }
    }

    /// Whether [`tell_rights`](Self::tell_rights) has work.
    pub fn can_tell_rights(&self) -> bool {
        self.has_untold_rights && !self.outbox.output.is_full()
    }

    /// Sends the rights that have changed. A client that is not reading gets only the last of many changes.
    pub fn tell_rights(&mut self) {
        if self.can_tell_rights() {
            self.has_untold_rights = false;
            for (_, Attached { cid, access, is_untold, .. }) in &mut self.channels {
                if std::mem::take(is_untold) {
                    Reply::AccessRights { cid: *cid, access: *access }.encode(self.outbox.output.buffer());
                }
            }
        }
    }

    #[inline]
    pub fn usage(&self) -> Usage {
        let items = self.channels.capacity() + self.subscriptions.len();
        Usage {
            standing: items * limits::ITEM_BYTES + self.puts.queued_bytes,
            backlog: self.outbox.bytes() + self.unread.capacity() + self.puts.waiting_bytes,
        }
    }

    /// Gives back all that it holds.
    pub fn close(self, shared: &mut Shared) {
        shared.puts.cancel(self.serial, None, &self.puts);
        shared.channel_count -= self.channels.len();
        for key in self.subscriptions.into_values() {
            shared.subscriptions.remove(key, &mut shared.listener);
        }
    }

    pub fn report(&self, level: u32, out: &mut String) -> fmt::Result {
        let (channels, subscriptions) = (self.channels.len(), self.subscriptions.len());
        writeln!(out, "  {self}, protocol 4.{}: {channels} channels, {subscriptions} subscriptions", self.minor)?;
        let Outbox { output, replaced, .. } = &self.outbox;
        let (unsent, queued, waiting) = (output.unsent().len(), self.outbox.queued(), self.puts.waiting);
        writeln!(
            out,
            "    {unsent} bytes unsent, {queued} events queued, {replaced} replaced, {waiting} puts waiting"
        )?;
        for (sid, Attached { target, access, .. }) in self.channels.iter().take_while(|_| level >= 2) {
            let rights = ["--", "r-", "-w", "rw"][usize::from(access.read) + 2 * usize::from(access.write)];
            let count = self.subscriptions.range(of_channel(sid as u32)).count();
            writeln!(out, "    {rights} {} ({count} subscriptions)", target.channel)?;
        }
        Ok(())
    }

    fn serve<'a>(&mut self, mut input: &'a [u8], shared: &mut Shared) -> Result<&'a [u8], Fault> {
        self.is_stalled = false;
        loop {
            let split = Frame::split(input, self.largest_put).map_err(|bad| self.explain(bad.header, bad.into()))?;
            let Some((frame, rest)) = split else { return Ok(input) };
            if !self.may_serve(frame.header) {
                self.is_stalled = true;
                return Ok(input);
            }
            self.handle(&frame, shared).map_err(|fault| self.explain(frame.header, fault))?;
            input = rest;
        }
    }

    /// A request must see the effect of the puts before it. Puts keep their order in the database's queue.
    fn may_serve(&self, header: Header) -> bool {
        let is_put = matches!(header.command, command::WRITE | command::WRITE_NOTIFY);
        // The log of a trapped put has the old value, so that put is a reading too.
        let is_trapped = || self.attached(header.parameter1).is_ok_and(|channel| channel.traps_writes);
        !self.outbox.output.is_full()
            && if is_put && !is_trapped() { self.puts.has_room() } else { self.puts.queued == 0 }
    }

    #[inline]
    fn handle(&mut self, frame: &Frame<'_>, shared: &mut Shared) -> Result<(), Fault> {
        let header = frame.header;
        match Request::parse(frame)? {
            Request::Version(Version { minor, .. }) => self.minor = minor,
            Request::ClientName(name) => self.user = self.name(name, &self.user)?,
            Request::HostName(name) => self.host = self.name(name, &self.host)?.to_lowercase(),
            Request::Search { name, cid, reply_if_missing, .. } => match shared.find(name) {
                Some(_) => self.reply(Reply::Found { cid, server: None, port: shared.tcp_port, minor: None }),
                None if reply_if_missing => self.reply(Reply::NotFound { cid, minor: MINOR_VERSION }),
                None => {}
            },
            Request::CreateChannel { name, cid, minor } => self.create_channel(name, cid, minor, shared)?,
            Request::ClearChannel { sid, cid } => self.clear_channel(sid, cid, shared)?,
            Request::Read { sid, id, dbr_type, count } | Request::ReadNotify { sid, id, dbr_type, count } => {
                self.get(sid, Reading { command: header.command, id, dbr_type, count }, header, shared)?;
            }
            Request::Write { sid, value, .. } | Request::WriteNotify { sid, value, .. } => {
                self.put(sid, value, header, shared)?;
            }
            Request::Subscribe { sid, id, dbr_type, count, mask } => {
                self.subscribe(sid, Reading { command: header.command, id, dbr_type, count }, mask, header, shared)?;
            }
            Request::Unsubscribe { sid, id, .. } => self.unsubscribe(sid, id, header, shared)?,
            Request::EventsOff => self.outbox.are_events_off = true,
            Request::EventsOn => self.outbox.are_events_off = false,
            Request::ReadSync => self.reply(Reply::ReadSync),
            Request::Echo => self.reply(Reply::Echo),
            Request::RepeaterRegister { .. } => self.refuse(NO_CHANNEL, header, Status::UNAVAILABLE, "not a repeater"),
        }
        Ok(())
    }

    /// As in Base, a client cannot become someone else once it has channels.
    fn name(&self, new: &[u8], old: &str) -> Result<String, Fault> {
        if new.len() > limits::NAME_BYTES {
            return Err(Fault::Limit(limits::NAME_BYTES, "bytes in a name"));
        }
        Ok(if self.channels.is_empty() { String::from_utf8_lossy(new).into_owned() } else { old.to_owned() })
    }

    fn create_channel(&mut self, name: &[u8], cid: u32, minor: u16, shared: &mut Shared) -> Result<(), Fault> {
        self.minor = minor;
        if minor < OLDEST_MINOR_VERSION {
            return Err(Fault::TooOld(minor));
        } else if self.channels.len() == limits::PER_CLIENT {
            return Err(Fault::Limit(limits::PER_CLIENT, "channels"));
        }
        let has_room = shared.channel_count < limits::IN_ALL;
        if !has_room {
            shared.complaints.warn(format_args!("{self} is refused a channel: the server has {}", limits::IN_ALL));
        }
        let Some(target) = shared.find(name).filter(|_| has_room) else {
            self.reply(Reply::ChannelRefused { cid });
            return Ok(());
        };
        let (field_type, capacity) = target.shape();
        let most = if minor < LARGE_ARRAYS_MINOR_VERSION { 0xfffe } else { u32::MAX };
        let capacity = capacity.min(most as usize) as u32;
        let as_text = DbrType::new(Family::Control, Kind::Enum).size(0) + DbrType::STRING.size(capacity);
        self.largest_put = self.largest_put.max(shared.largest_value.min(as_text as usize));
        let client = Identity { user: &self.user, host: &self.host, address: *self.peer.ip() };
        let (access, traps_writes) = shared.guard.rights(target.channel, client, &mut shared.listener);
        let sid =
            self.channels.insert(Attached { target, cid, capacity, access, traps_writes, is_untold: false }) as u32;
        shared.channel_count += 1;
        self.reply(Reply::AccessRights { cid, access });
        let dbr_type = DbrType::new(Family::Plain, wire::native_kind(field_type));
        self.reply(Reply::ChannelCreated { cid, sid, dbr_type, count: capacity });
        Ok(())
    }

    fn clear_channel(&mut self, sid: u32, cid: u32, shared: &mut Shared) -> Result<(), Fault> {
        self.channels.try_remove(sid as usize).ok_or(Fault::NoSuchChannel(sid))?;
        shared.puts.cancel(self.serial, Some(sid), &self.puts);
        shared.channel_count -= 1;
        for (_, key) in self.subscriptions.extract_if(of_channel(sid), |_, _| true) {
            shared.subscriptions.remove(key, &mut shared.listener);
        }
        self.reply(Reply::ChannelCleared { sid, cid });
        Ok(())
    }

    #[inline]
    fn get(&mut self, sid: u32, reading: Reading, request: Header, shared: &mut Shared) -> Result<(), Fault> {
        if !self.admit(sid, reading, request, shared)? {
            return Ok(());
        }
        let Attached { ref target, cid, access, .. } = self.channels[sid as usize];
        let has_status = reading.command == command::READ_NOTIFY;
        let first_word = if has_status { Status::NORMAL.0 } else { cid };
        let (output, spare) = (&mut self.outbox.output, &mut shared.subscriptions.spare);
        if !access.read || reading.answer(first_word, target, None, output, spare).is_none() {
            let status = if access.read { Status::GET_FAILED } else { Status::NO_READ_ACCESS };
            if has_status { reading.refuse(status, output) } else { self.refuse(cid, request, status, "") }
        }
        Ok(())
    }

    fn put(&mut self, sid: u32, value: Value<'_>, request: Header, shared: &mut Shared) -> Result<(), Fault> {
        let &Attached { ref target, cid, access, traps_writes, .. } = self.attached(sid)?;
        let ticket = Ticket { circuit: self.number, serial: self.serial, cid, channel: target.channel, request };
        if ticket.wants_answer() && self.puts.waiting >= limits::WAITING_PUTS {
            return Err(Fault::Limit(limits::WAITING_PUTS, "unfinished put-callbacks"));
        }
        let refusal = if !access.write {
            Status::NO_WRITE_ACCESS
        } else if ticket.wants_answer() && !self.puts.takes_callbacks() {
            Status::NO_MEMORY
        } else if let Some(data) = puts::data_of(value) {
            let audit = traps_writes.then(|| (shared.db, audit_line(&self.to_string(), ticket.channel, &data)));
            shared.puts.add(ticket, data, audit, &mut self.puts);
            return Ok(());
        } else {
            Status::BAD_TYPE
        };
        self.conclude_put(ticket, refusal, &ticket.channel.to_string());
        Ok(())
    }

    fn conclude_put(&mut self, ticket: Ticket, status: Status, text: &str) {
        let request = ticket.request;
        if ticket.wants_answer() {
            Header { payload_bytes: 0, parameter1: status.0, ..request }.encode(self.outbox.output.buffer());
        } else if status != Status::NORMAL {
            self.refuse(ticket.cid, request, status, text);
        }
    }

    fn subscribe(
        &mut self,
        sid: u32,
        reading: Reading,
        mask: EventMask,
        request: Header,
        shared: &mut Shared,
    ) -> Result<(), Fault> {
        // The queue counts too, because cancelled subscriptions leave their entries there.
        if self.subscriptions.len().max(self.outbox.queued() / 2) >= limits::PER_CLIENT {
            return Err(Fault::Limit(limits::PER_CLIENT, "subscriptions"));
        } else if self.subscriptions.contains_key(&(sid, reading.id)) {
            return Err(Fault::RepeatedSubscription(reading.id));
        } else if !self.admit(sid, reading, request, shared)? {
            return Ok(());
        }
        let Attached { ref target, cid, access, .. } = self.channels[sid as usize];
        let mask = Events::from_bits_truncate(mask.0 as u8);
        if mask.is_empty() {
            self.refuse(cid, request, Status::BAD_MASK, "the mask selects no event");
        } else if shared.subscriptions.len() >= limits::IN_ALL {
            self.refuse(cid, request, Status::NO_MEMORY, "the server has as many subscriptions as it takes");
        } else {
            let wanted = Wanted { circuit: self.number, target: target.clone(), reading, mask, may_read: access.read };
            let key = shared.subscriptions.add(wanted, &mut shared.listener, &mut self.outbox, shared.now);
            self.subscriptions.insert((sid, reading.id), key);
        }
        Ok(())
    }

    fn unsubscribe(&mut self, sid: u32, id: u32, request: Header, shared: &mut Shared) -> Result<(), Fault> {
        let cid = self.attached(sid)?.cid;
        match self.subscriptions.remove(&(sid, id)) {
            Some(key) => {
                let Reading { dbr_type, count, .. } = shared.subscriptions.remove(key, &mut shared.listener);
                self.reply(Reply::Unsubscribed { sid, id, dbr_type, count });
            }
            None => self.refuse(cid, request, Status::BAD_SUBSCRIPTION, ""),
        }
        Ok(())
    }

    /// Whether the replies to `reading` will have a size that can be sent. If not, the client is told.
    #[inline]
    fn admit(&mut self, sid: u32, reading: Reading, request: Header, shared: &Shared) -> Result<bool, Fault> {
        let &Attached { cid, capacity, .. } = self.attached(sid)?;
        let bytes = reading.dbr_type.size(if reading.count == 0 { capacity } else { reading.count });
        let status = if reading.count > capacity && bytes > limits::PADDED_BYTES {
            Status::BAD_COUNT
        } else if bytes > shared.largest_value as u64 {
            Status::TOO_LARGE
        } else if self.minor < LARGE_ARRAYS_MINOR_VERSION && bytes > MAX_CONTROL_BYTES as u64 {
            Status::CLIENT_TOO_OLD_FOR_ARRAY
        } else {
            return Ok(true);
        };
        self.refuse(cid, request, status, &status.to_string());
        Ok(false)
    }

    #[inline]
    fn attached(&self, sid: u32) -> Result<&Attached, Fault> {
        self.channels.get(sid as usize).ok_or(Fault::NoSuchChannel(sid))
    }

    /// Leaves the cause in the output, as the last thing that the client hears.
    #[cold]
    fn explain(&mut self, request: Header, fault: Fault) -> Fault {
        let status = match &fault {
            Fault::Malformed(malformed) => malformed.problem.status(),
            Fault::NoSuchChannel(_) => Status::BAD_CHANNEL,
            Fault::RepeatedSubscription(_) => Status::BAD_SUBSCRIPTION,
            Fault::TooOld(_) => Status::DEFUNCT,
            Fault::Limit(..) | Fault::Evicted(_) => Status::NO_MEMORY,
        };
        self.refuse(NO_CHANNEL, request, status, &format!("the server drops this client: {fault}"));
        fault
    }

    fn refuse(&mut self, cid: u32, request: Header, status: Status, text: &str) {
        self.reply(Reply::Error { cid, status, request, text: text.as_bytes() });
    }

    fn reply(&mut self, reply: Reply<'_>) {
        reply.encode(self.outbox.output.buffer());
    }
}

impl fmt::Display for Circuit {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let client = Identity { user: &self.user, host: &self.host, address: *self.peer.ip() };
        write!(out, "{} ({})", client.claim(), self.peer)
    }
}

fn of_channel(sid: u32) -> std::ops::RangeInclusive<(u32, u32)> {
    (sid, 0)..=(sid, u32::MAX)
}
