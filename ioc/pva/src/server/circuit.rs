//! One client's conversation: bytes in, bytes out.

mod requests;

use std::collections::{BTreeSet, VecDeque};
use std::fmt::{self, Write};
use std::net::{Ipv4Addr, SocketAddrV4};
use std::sync::Arc;

use foldhash::HashMap;
use rtioc_ca::server::limits;
use rtioc_ca::shared::memory::{Evicted, Usage};
use rtioc_ca::shared::{Identity, Output};
use rtioc_db::Event;
use slab::Slab;

use super::SERVER;
use super::core::Shared;
use super::operation::{Operation, Sent};
use crate::codec::{Inbox, Malformed, Message, Reader, Search, TypeCache, Value, command, control, step};
use crate::pv::Pv;

/// The most that a message may have besides a put's values.
const CONTROL_BYTES: usize = 256 << 10;
/// The channel through which a server tells of itself. It is never found by a search.
const SERVER_CHANNEL: &[u8] = b"server";
const NO_READ_ACCESS: &str = "the client may not read this PV";

/// What the server knows of one client.
pub struct Circuit {
    pub output: Output,
    pub is_listed: bool,
    pub serial: u64,
    number: usize,
    peer: SocketAddrV4,
    user: String,
    host: String,
    is_validated: bool,
    inbox: Inbox,
    /// Whole requests may be waiting for room in the output.
    is_behind: bool,
    types: TypeCache,
    /// By `sid`.
    channels: Slab<Attached>,
    operations: HashMap<u32, Operation>,
    /// The operations that have something to send, in turn.
    queue: VecDeque<u32>,
    largest_message: usize,
    load: usize,
    unfinished_puts: usize,
    unfinished_put_bytes: usize,
}

struct Attached {
    /// `None` is the server's own channel.
    pv: Option<Arc<Pv>>,
    /// By member.
    rights: Vec<Rights>,
    operations: BTreeSet<u32>,
}

/// What a client may do with one field.
#[derive(Clone, Copy)]
pub struct Rights {
    pub may_read: bool,
    pub may_write: bool,
    pub traps_writes: bool,
}

/// Why a client loses its connection.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Fault {
    #[error("in its message, {0}")]
    Malformed(#[from] Malformed),
    #[error("it {0}")]
    Protocol(&'static str),
    #[error("it passed the limit of {0} {1}")]
    Limit(usize, &'static str),
    #[error(transparent)]
    Evicted(#[from] Evicted),
}

impl Circuit {
    pub fn new(number: usize, serial: u64, peer: SocketAddrV4) -> Self {
        let mut output = Output::default();
        SERVER.control(output.buffer(), control::SET_BYTE_ORDER, 0);
        // Old clients take the last method that they know.
        SERVER.send(output.buffer(), command::VALIDATION, |writer| {
            writer.u32(0x10000).u16(0x7fff).texts(["anonymous", "ca"].iter());
        });
        Self {
            output,
            is_listed: false,
            serial,
            number,
            peer,
            user: "anonymous".into(),
            host: String::new(),
            is_validated: false,
            inbox: Inbox::default(),
            is_behind: false,
            types: TypeCache::default(),
            channels: Slab::new(),
            operations: HashMap::default(),
            queue: VecDeque::new(),
            largest_message: CONTROL_BYTES,
            load: 0,
            unfinished_puts: 0,
            unfinished_put_bytes: 0,
        }
    }

    #[inline]
    pub fn listed_in(&mut self, listed: &mut Vec<usize>) -> &mut Self {
        if !std::mem::replace(&mut self.is_listed, true) {
            listed.push(self.number);
        }
        self
    }

    /// Serves the requests that were waiting and those in `input`, and then what is queued, while there is room.
    pub fn serve(&mut self, input: &[u8], shared: &mut Shared) -> Result<(), Fault> {
        if self.is_behind || !input.is_empty() {
            let mut inbox = std::mem::take(&mut self.inbox);
            inbox.push(input);
            self.is_behind = true;
            while self.is_behind && !self.output.is_full() {
                match inbox.take(self.largest_message)? {
                    Some(message) => self.handle(message, shared)?,
                    None => self.is_behind = false,
                }
            }
            self.inbox = inbox;
        }
        self.send_queued(shared);
        Ok(())
    }

    /// Whether no more should be received until what has come is served.
    pub fn is_stalled(&self) -> bool {
        self.is_behind
    }

    /// Whether [`serve`](Self::serve) has work without more input.
    pub fn can_go_on(&self) -> bool {
        !self.output.is_full() && (self.is_behind || !self.queue.is_empty())
    }

    /// Passes a post on a member to a monitor.
    #[inline]
    pub fn offer(&mut self, id: u32, member: usize, event: &Event, shared: &mut Shared) {
        if let Some(operation) = self.operations.get_mut(&id)
            && let Some(monitor) = &mut operation.monitor
            && let Some(update) = monitor.consider(operation.key, &operation.pv, member, event, shared)
        {
            operation.deliver(update, &mut self.output, shared);
            enqueue(operation, &mut self.queue);
        }
    }

    /// Tells a paced monitor that its time has come.
    pub fn expire(&mut self, id: u32, shared: &mut Shared) {
        if let Some(operation) = self.operations.get_mut(&id)
            && let Some(monitor) = &mut operation.monitor
        {
            let update = monitor.expire(operation.key, &operation.pv, shared);
            operation.deliver(update, &mut self.output, shared);
            enqueue(operation, &mut self.queue);
        }
    }

    /// Gives a delayed operation another turn.
    pub fn retry(&mut self, id: u32) {
        self.queue.push_back(id);
    }

    /// Works out every channel's rights again. Whatever was reading a PV that is now forbidden ends with an error.
    pub fn review_rights(&mut self, shared: &mut Shared) {
        let sids: Vec<_> = self.channels.iter().map(|(sid, _)| sid).collect();
        for sid in sids {
            self.channels[sid].rights = self.rights_to(self.channels[sid].pv.as_deref(), shared);
            let channel = &self.channels[sid];
            for id in if channel.may_read() { BTreeSet::new() } else { channel.operations.clone() } {
                let Some(operation) = self.operations.get_mut(&id) else { continue };
                if let Some(step) = operation.unanswered.take().or(operation.monitor.as_ref().map(|_| 0)) {
                    operation.fail(step, NO_READ_ACCESS, &mut self.output);
                    self.destroy(id, shared);
                }
            }
        }
    }

    #[inline]
    pub fn usage(&self) -> Usage {
        // A single put is no sign of being behind.
        let waiting_bytes = if self.unfinished_puts > 1 { self.unfinished_put_bytes } else { 0 };
        Usage {
            // An operation has a queue and a selection, and a channel a PV of its own.
            standing: self.load * 4 * limits::ITEM_BYTES + self.types.weight() + self.unfinished_put_bytes
                - waiting_bytes,
            backlog: self.output.capacity() + self.inbox.capacity() + waiting_bytes,
        }
    }

    /// Gives back all that it holds.
    pub fn close(mut self, shared: &mut Shared) {
        if self.unfinished_puts > 0 {
            shared.puts.cancel(self.serial, None);
        }
        shared.load -= self.load;
        for operation in self.operations.values_mut() {
            operation.monitor.iter_mut().for_each(|monitor| monitor.stop(operation.key, shared));
        }
    }

    pub fn channel_count(&self) -> usize {
        self.channels.len()
    }

    pub fn report(&self, level: u32, out: &mut String) -> fmt::Result {
        let (channels, operations, unsent) = (self.channels.len(), self.operations.len(), self.output.unsent().len());
        writeln!(out, "  {self}: {channels} channels, {operations} operations, {unsent} bytes unsent")?;
        for (_, channel) in self.channels.iter().take_while(|_| level >= 2) {
            for (member, rights) in channel.pv.iter().flat_map(|pv| &pv.members).zip(&channel.rights) {
                let rights = ["--", "r-", "-w", "rw"][usize::from(rights.may_read) + 2 * usize::from(rights.may_write)];
                writeln!(out, "    {rights} {}", member.target.channel)?;
            }
        }
        Ok(())
    }

    fn send_queued(&mut self, shared: &mut Shared) {
        while !self.output.is_full()
            && let Some(id) = self.queue.pop_front()
        {
            let Some(operation) = self.operations.get_mut(&id) else { continue };
            let is_last = operation.unanswered.is_some_and(|step| step & step::DESTROY != 0);
            if operation.can_send() && operation.send_next(&mut self.output, shared) == Sent::NotYet {
                shared.delayed.push(operation.key);
            } else if is_last {
                self.destroy(id, shared);
            } else {
                operation.is_queued = false;
                enqueue(operation, &mut self.queue);
            }
        }
    }

    fn handle(&mut self, message: Message<'_>, shared: &mut Shared) -> Result<(), Fault> {
        let Message { command, control, mut body } = message;
        let out = self.output.buffer();
        match (command, control) {
            (control::ECHO_REQUEST, Some(value)) => SERVER.control(out, control::ECHO_RESPONSE, value),
            (_, Some(_)) => {}
            (command::ECHO, _) => SERVER.send(out, command::ECHO, |writer| _ = writer.bytes(body.rest())),
            (command::VALIDATION, _) => self.validate(&mut body)?,
            (command::SEARCH, _) => {
                shared.directory.answer(
                    &Search::decode(&mut body)?,
                    Ipv4Addr::UNSPECIFIED,
                    &mut shared.complaints,
                    out,
                );
            }
            _ if !self.is_validated => return Err(Fault::Protocol("made a request before it said who it is")),
            (command::CREATE_CHANNEL, _) => {
                (0..body.u16()?).try_for_each(|_| self.create_channel(body.u32()?, body.text()?, shared))?;
            }
            (command::DESTROY_CHANNEL, _) => self.destroy_channel(body.u32()?, body.u32()?, shared),
            (command::DESTROY_REQUEST, _) => {
                let (_sid, id) = (body.u32()?, body.u32()?);
                self.destroy(id, shared);
            }
            (command::GET_FIELD, _) => self.introspect(&mut body)?,
            (command::RPC, _) => self.call(&mut body, shared)?,
            (command::GET..=command::ARRAY | command::PROCESS, _) => self.request(command, &mut body, shared)?,
            // The specification has a peer pass over what it does not know.
            _ => {}
        }
        Ok(())
    }

    fn validate(&mut self, body: &mut Reader<'_>) -> Result<(), Fault> {
        let (_buffer_sizes_and_priority, method) = (body.take(8)?, body.text()?);
        if self.is_validated {
            return Err(Fault::Protocol("said twice who it is"));
        } else if !body.rest().is_empty() {
            let (of, claims) = Value::decode_typed(body, &mut self.types)?;
            let claim = |name| claims.at(&of, name).and_then(|(_, claim)| claim.text()).filter(|_| method == b"ca");
            let (user, host) = (claim("user").unwrap_or(b"anonymous"), claim("host").unwrap_or_default());
            if user.len().max(host.len()) > limits::NAME_BYTES {
                return Err(Fault::Limit(limits::NAME_BYTES, "bytes in a name"));
            }
            (self.user, self.host) =
                (String::from_utf8_lossy(user).into(), String::from_utf8_lossy(host).to_lowercase());
        }
        self.is_validated = matches!(method, b"ca" | b"anonymous" | b"");
        let status = if self.is_validated { Ok(()) } else { Err("the methods are `ca` and `anonymous`") };
        SERVER.send(self.output.buffer(), command::VALIDATED, |writer| _ = writer.status(status));
        Ok(())
    }

    fn create_channel(&mut self, cid: u32, name: &[u8], shared: &mut Shared) -> Result<(), Fault> {
        let pv = shared.directory.find(name, &mut shared.complaints);
        let rights = self.rights_to(pv.as_deref(), shared);
        let exists = pv.is_some() || name == SERVER_CHANNEL;
        let status = if exists { self.claim(rights.len().max(1), shared)? } else { Err("there is no such PV") };
        let sid = status.map_or(u32::MAX, |()| {
            // A client may send any number as a double, or as text.
            let capacity = pv.iter().flat_map(|pv| &pv.members).map(|member| member.target.channel.capacity());
            let largest = CONTROL_BYTES + capacity.sum::<usize>() * rtioc_db::ShortText::SIZE;
            self.largest_message = self.largest_message.max(largest.min(limits::MESSAGE_BYTES + CONTROL_BYTES));
            self.channels.insert(Attached { pv, rights, operations: BTreeSet::new() }) as u32
        });
        SERVER
            .send(self.output.buffer(), command::CREATE_CHANNEL, |writer| _ = writer.u32(cid).u32(sid).status(status));
        Ok(())
    }

    fn destroy_channel(&mut self, sid: u32, cid: u32, shared: &mut Shared) {
        let Some(channel) = self.channels.try_remove(sid as usize) else { return };
        channel.operations.iter().for_each(|&id| self.destroy(id, shared));
        self.release(channel.rights.len().max(1), shared);
        SERVER.send(self.output.buffer(), command::DESTROY_CHANNEL, |writer| _ = writer.u32(sid).u32(cid));
    }

    fn destroy(&mut self, id: u32, shared: &mut Shared) {
        let Some(mut operation) = self.operations.remove(&id) else { return };
        if operation.is_putting {
            shared.puts.cancel(self.serial, Some(id));
        }
        operation.monitor.iter_mut().for_each(|monitor| monitor.stop(operation.key, shared));
        self.channels
            .get_mut(operation.sid as usize)
            .into_iter()
            .for_each(|channel| _ = channel.operations.remove(&id));
        self.release(operation.load(), shared);
    }

    fn rights_to(&self, pv: Option<&Pv>, shared: &mut Shared) -> Vec<Rights> {
        let client = Identity { user: &self.user, host: &self.host, address: *self.peer.ip() };
        let rights = pv.into_iter().flat_map(|pv| &pv.members).map(|member| {
            let (access, traps_writes) = shared.guard.rights(member.target.channel, client, shared.taps.listener());
            Rights { may_read: access.read, may_write: access.write, traps_writes }
        });
        rights.collect()
    }

    /// Counts a channel or an operation. Past its own limit a client is dropped; past the server's, only refused.
    fn claim(&mut self, load: usize, shared: &mut Shared) -> Result<Result<(), &'static str>, Fault> {
        // The queue counts too, because operations that have ended leave their entries there.
        if (self.load + load).max(self.queue.len()) > 2 * limits::PER_CLIENT {
            return Err(Fault::Limit(2 * limits::PER_CLIENT, "channels and operations"));
        } else if shared.load + load > limits::IN_ALL {
            return Ok(Err("the server has as many channels and operations as it takes"));
        }
        (self.load, shared.load) = (self.load + load, shared.load + load);
        Ok(Ok(()))
    }

    fn release(&mut self, load: usize, shared: &mut Shared) {
        (self.load, shared.load) = (self.load - load, shared.load - load);
    }
}

impl Attached {
    fn may_read(&self) -> bool {
        self.rights.iter().all(|rights| rights.may_read)
    }
}

impl fmt::Display for Circuit {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let client = Identity { user: &self.user, host: &self.host, address: *self.peer.ip() };
        write!(out, "{} ({})", client.claim(), self.peer)
    }
}

#[inline]
fn enqueue(operation: &mut Operation, queue: &mut VecDeque<u32>) {
    if operation.can_send() && !std::mem::replace(&mut operation.is_queued, true) {
        queue.push_back(operation.key.1);
    }
}
