//! The server without its sockets: every circuit, and what they share.

use std::collections::BTreeSet;
use std::fmt::{self, Write};
use std::net::{Ipv4Addr, SocketAddrV4};
use std::sync::Arc;

use rtioc_ca::security::Security;
use rtioc_ca::shared::memory::{BUDGET, Usage};
use rtioc_ca::shared::{Arrival, Complaints, Destination, Guard, Service, Spare, next_serial};
use rtioc_db::{Database, Listener};
use rtioc_rt::doorbell::PollDoorbell;
use slab::Slab;

use super::circuit::{Circuit, Fault};
use super::directory::Directory;
use super::puts::Puts;
use crate::codec::BitSet;
use crate::groups::Groups;

const RING_EVENTS: usize = 65_536;
/// How soon to look again at a listener that could not be emptied, or at a group that was changing.
const RETRY_NS: u64 = 1_000_000;

/// Circuits go by numbers, which are reused.
pub struct Core {
    shared: Shared,
    circuits: Slab<Circuit>,
    /// The circuits that may have something to send or to go on with.
    listed: Vec<usize>,
}

/// What a circuit needs to serve a request.
pub struct Shared {
    pub db: &'static Database,
    pub directory: Directory,
    pub taps: Taps,
    pub puts: Puts,
    pub guard: Guard,
    pub complaints: Complaints,
    pub scratch: Scratch,
    /// When each paced monitor has something to do.
    pub timers: BTreeSet<(u64, Key)>,
    /// The operations whose groups were changing.
    pub delayed: Vec<Key>,
    /// Channels and operations of all clients. A group counts once for each of its members.
    pub load: usize,
    /// The monotonic clock at the last `advance`.
    pub now: u64,
}

/// An operation: its circuit, and the client's number for it.
pub type Key = (usize, u32);

/// Room that every reply reuses.
#[derive(Default)]
pub struct Scratch {
    pub spare: Spare,
    pub marked: BitSet,
}

/// Who listens to which field.
pub struct Taps {
    db: &'static Database,
    bell: Arc<PollDoorbell>,
    /// Taken out while it is drained.
    listener: Option<Listener>,
    /// By tap: the monitors, each with the member that the field is.
    pub watchers: Vec<BTreeSet<(Key, usize)>>,
}

impl Taps {
    pub fn listener(&mut self) -> &mut Listener {
        self.listener.get_or_insert_with(|| Listener::new(self.db, self.bell.clone(), RING_EVENTS))
    }
}

impl Core {
    pub fn new(
        db: &'static Database,
        bell: Arc<PollDoorbell>,
        security: Security,
        groups: Groups,
        addresses: Vec<Ipv4Addr>,
        tcp_port: u16,
    ) -> Self {
        let shared = Shared {
            db,
            directory: Directory::new(db, groups, addresses, tcp_port),
            taps: Taps { db, bell: bell.clone(), listener: None, watchers: Vec::new() },
            puts: Puts::new(bell.clone()),
            guard: Guard::new(security, bell),
            complaints: Complaints::new(db),
            scratch: Scratch::default(),
            timers: BTreeSet::new(),
            delayed: Vec::new(),
            load: 0,
            now: 0,
        };
        Self { shared, circuits: Slab::new(), listed: Vec::new() }
    }

    /// Whether it holds nothing for any client.
    #[cfg(test)]
    pub fn is_idle(&self) -> bool {
        let Shared { load, timers, taps, .. } = &self.shared;
        *load == 0 && timers.is_empty() && taps.watchers.iter().all(BTreeSet::is_empty)
    }

    pub fn report(&self, level: u32, out: &mut String) -> fmt::Result {
        let channels: usize = self.circuits.iter().map(|(_, circuit)| circuit.channel_count()).sum();
        writeln!(out, "{} clients, {channels} channels", self.circuits.len())?;
        let lost = self.shared.taps.listener.as_ref().map_or(0, Listener::lost);
        writeln!(out, "{lost} intermediate values were lost to a full event ring")?;
        writeln!(out, "{}", BUDGET.report())?;
        self.circuits.iter().take_while(|_| level >= 1).try_for_each(|(_, circuit)| circuit.report(level, out))
    }
}

impl Service for Core {
    const NAME: &str = "pvAccess";
    type Fault = Fault;

    fn open(&mut self, peer: SocketAddrV4) -> usize {
        let number = self.circuits.vacant_key();
        self.circuits.insert(Circuit::new(number, next_serial(), peer));
        self.list(number);
        number
    }

    fn close(&mut self, number: usize, fault: Option<Fault>) {
        let circuit = self.circuits.remove(number);
        if let Some(fault) = fault {
            self.shared.complaints.warn(format_args!("pvAccess client {circuit} is dropped: {fault}"));
        }
        circuit.close(&mut self.shared);
        self.shared.puts.submit(self.shared.db);
    }

    fn serve(&mut self, number: usize, input: &[u8]) -> Result<(), Fault> {
        let served = self.circuits[number].serve(input, &mut self.shared);
        self.shared.puts.submit(self.shared.db);
        served
    }

    fn unsent(&self, number: usize) -> &[u8] {
        self.circuits[number].output.unsent()
    }

    fn sent(&mut self, number: usize, count: usize) {
        self.circuits[number].output.advance(count, &mut self.shared.scratch.spare);
    }

    fn is_stalled(&self, number: usize) -> bool {
        self.circuits[number].is_stalled()
    }

    fn can_go_on(&self, number: usize) -> bool {
        self.circuits[number].can_go_on()
    }

    fn usage(&self, number: usize) -> Usage {
        self.circuits[number].usage()
    }

    fn advance(&mut self, now: u64) {
        let Self { shared, circuits, listed, .. } = self;
        shared.now = now;
        // The news is taken first and told last, so that the events of a put come before its completion.
        let news = shared.puts.take_news();
        if let Some(mut listener) = shared.taps.listener.take() {
            let watchers = std::mem::take(&mut shared.taps.watchers);
            listener.drain(|tap, event| {
                shared.guard.note_event(tap);
                for &((circuit, id), member) in watchers.get(tap.0 as usize).into_iter().flatten() {
                    circuits[circuit].listed_in(listed).offer(id, member, event, shared);
                }
            });
            (shared.taps.listener, shared.taps.watchers) = (Some(listener), watchers);
        }
        while let Some(&(_, (circuit, id))) = shared.timers.first().filter(|&&(due, _)| due <= now) {
            shared.timers.pop_first();
            circuits[circuit].listed_in(listed).expire(id, shared);
        }
        for (circuit, id) in shared.delayed.drain(..) {
            circuits.get_mut(circuit).into_iter().for_each(|circuit| circuit.listed_in(listed).retry(id));
        }
        if shared.guard.refresh() {
            circuits.iter_mut().for_each(|(_, circuit)| circuit.listed_in(listed).review_rights(shared));
        }
        for (ticket, outcome) in news {
            if let Some(circuit) = circuits.get_mut(ticket.key.0).filter(|circuit| circuit.serial == ticket.serial) {
                circuit.listed_in(listed).conclude_put(ticket, outcome, shared);
            }
        }
    }

    fn deadline(&self) -> Option<u64> {
        let Shared { taps, delayed, timers, now, .. } = &self.shared;
        let must_retry = !delayed.is_empty() || taps.listener.as_ref().is_some_and(Listener::has_backlog);
        must_retry.then_some(now + RETRY_NS).into_iter().chain(timers.first().map(|&(due, _)| due)).min()
    }

    fn list(&mut self, number: usize) {
        self.circuits[number].listed_in(&mut self.listed);
    }

    fn has_listed(&self) -> bool {
        !self.listed.is_empty()
    }

    fn take_listed(&mut self, numbers: &mut Vec<usize>) {
        std::mem::swap(numbers, &mut self.listed);
        numbers.retain(|&number| self.circuits.get_mut(number).is_some_and(|it| std::mem::take(&mut it.is_listed)));
    }

    fn hear(&mut self, datagram: &[u8], arrival: Arrival, send: impl FnMut(&[u8], Destination)) {
        self.shared.directory.hear(datagram, arrival, &mut self.shared.complaints, send);
    }

    fn beacon(&self, address: Ipv4Addr, sequence: u32, out: &mut Vec<u8>) {
        self.shared.directory.beacon(address, sequence, out);
    }

    fn complaints(&mut self) -> &mut Complaints {
        &mut self.shared.complaints
    }

    fn spare(&mut self) -> &mut Spare {
        &mut self.shared.scratch.spare
    }
}
