//! The server without its sockets: every circuit, and what they share.

use std::fmt::{self, Write};
use std::net::{Ipv4Addr, SocketAddrV4};
use std::sync::Arc;

use rtioc_db::{Database, Listener};
use rtioc_rt::doorbell::PollDoorbell;
use slab::Slab;

use super::circuit::{Circuit, Fault};
use super::puts::{News, Puts};
use super::subscriptions::Subscriptions;
use super::{limits, search};
use crate::codec::{MINOR_VERSION, Reply};
use crate::security::Security;
use crate::shared::memory::{BUDGET, Usage};
use crate::shared::{Arrival, Complaints, Destination, Guard, Service, Spare, next_serial};
use crate::target::Target;

const RING_EVENTS: usize = 65_536;
/// How soon to look again at a listener that could not be emptied.
const RETRY_NS: u64 = 1_000_000;

/// Circuits go by numbers, which are reused.
pub struct Core {
    pub shared: Shared,
    circuits: Circuits,
    news: Vec<News>,
    answers: Vec<u8>,
}

/// What a circuit needs to serve a request.
pub struct Shared {
    pub db: &'static Database,
    pub listener: Listener,
    pub subscriptions: Subscriptions,
    pub puts: Puts,
    pub guard: Guard,
    pub complaints: Complaints,
    pub channel_count: usize,
    pub largest_value: usize,
    pub tcp_port: u16,
    /// The monotonic clock at the last [`Core::advance`].
    pub now: u64,
}

#[derive(Default)]
struct Circuits {
    all: Slab<Circuit>,
    /// Those that may have something to send or to go on with.
    listed: Vec<usize>,
}

impl Core {
    pub fn new(
        db: &'static Database,
        bell: Arc<PollDoorbell>,
        tcp_port: u16,
        max_array_bytes: Option<usize>,
        security: Security,
    ) -> Self {
        let shared = Shared {
            db,
            listener: Listener::new(db, bell.clone(), RING_EVENTS),
            subscriptions: Subscriptions::default(),
            puts: Puts::new(bell.clone()),
            guard: Guard::new(security, bell),
            complaints: Complaints::new(db),
            channel_count: 0,
            largest_value: max_array_bytes.unwrap_or(usize::MAX).min(limits::MESSAGE_BYTES),
            tcp_port,
            now: 0,
        };
        Self { shared, circuits: Circuits::default(), news: Vec::new(), answers: Vec::new() }
    }

    pub fn circuit(&self, number: usize) -> &Circuit {
        &self.circuits.all[number]
    }

    pub fn census(&self) -> (usize, usize) {
        (self.circuits.all.len(), self.shared.channel_count)
    }

    pub fn report(&self, level: u32, out: &mut String) -> fmt::Result {
        let Shared { channel_count, subscriptions, listener, .. } = &self.shared;
        let (clients, subscriptions) = (self.circuits.all.len(), subscriptions.len());
        writeln!(out, "{clients} clients, {channel_count} channels, {subscriptions} subscriptions")?;
        writeln!(out, "{} intermediate values were lost to a full event ring", listener.lost())?;
        writeln!(out, "{}", BUDGET.report())?;
        self.circuits.all.iter().take_while(|_| level >= 1).try_for_each(|(_, circuit)| circuit.report(level, out))
    }
}

impl Service for Core {
    const NAME: &str = "Channel Access";
    type Fault = Fault;

    fn open(&mut self, peer: SocketAddrV4) -> usize {
        let number = self.circuits.all.vacant_key();
        self.circuits.all.insert(Circuit::new(number, next_serial(), peer));
        self.circuits.touch(number);
        number
    }

    fn close(&mut self, number: usize, fault: Option<Fault>) {
        let circuit = self.circuits.all.remove(number);
        if let Some(fault) = fault {
            self.shared.complaints.warn(format_args!("Channel Access client {circuit} is dropped: {fault}"));
        }
        circuit.close(&mut self.shared);
        self.shared.puts.submit(self.shared.db);
    }

    fn serve(&mut self, number: usize, input: &[u8]) -> Result<(), Fault> {
        let (circuit, shared) = (&mut self.circuits.all[number], &mut self.shared);
        circuit.tell_rights();
        // Requests go first, or a client that cannot keep up with its events would never be answered.
        let served = if !input.is_empty() || circuit.can_resume() { circuit.receive(input, shared) } else { Ok(()) };
        shared.puts.submit(shared.db);
        served.map(|()| shared.subscriptions.refill(number, &mut circuit.outbox))
    }

    fn sent(&mut self, number: usize, count: usize) {
        self.circuits.all[number].outbox.output.advance(count, &mut self.shared.subscriptions.spare);
    }

    fn advance(&mut self, now: u64) {
        let Self { shared, circuits, news, .. } = self;
        shared.now = now;
        // The news is taken first and told last, so that the events of a put come before its completion.
        shared.puts.take_news(news);
        let subscriptions = &mut shared.subscriptions;
        subscriptions.round += 1;
        shared.listener.drain(|tap, event| {
            shared.guard.note_event(tap);
            let mut index = 0;
            while let Some((key, circuit)) = subscriptions.subscriber(tap, index) {
                subscriptions.offer(key, event, &mut circuits.touch(circuit).outbox, now);
                index += 1;
            }
        });
        while let Some((key, circuit)) = subscriptions.due(now) {
            subscriptions.expire(key, &mut circuits.touch(circuit).outbox, now);
        }
        if shared.guard.refresh() {
            let numbers: Vec<_> = circuits.all.iter().map(|(number, _)| number).collect();
            numbers.into_iter().for_each(|number| circuits.touch(number).review_rights(shared));
        }
        for news in news.drain(..) {
            if circuits.all.get(news.ticket.circuit).is_some_and(|circuit| circuit.serial == news.ticket.serial) {
                circuits.touch(news.ticket.circuit).hear(&news, shared);
            }
        }
    }

    fn deadline(&self) -> Option<u64> {
        let retry = self.shared.listener.has_backlog().then_some(self.shared.now + RETRY_NS);
        retry.into_iter().chain(self.shared.subscriptions.next_deadline()).min()
    }

    fn list(&mut self, number: usize) {
        self.circuits.touch(number);
    }

    fn has_listed(&self) -> bool {
        !self.circuits.listed.is_empty()
    }

    fn take_listed(&mut self, numbers: &mut Vec<usize>) {
        std::mem::swap(numbers, &mut self.circuits.listed);
        let all = &mut self.circuits.all;
        numbers.retain(|&number| all.get_mut(number).is_some_and(|circuit| std::mem::take(&mut circuit.is_listed)));
    }

    fn unsent(&self, number: usize) -> &[u8] {
        self.circuit(number).outbox.output.unsent()
    }

    fn is_stalled(&self, number: usize) -> bool {
        self.circuit(number).is_stalled()
    }

    fn can_go_on(&self, number: usize) -> bool {
        let circuit = self.circuit(number);
        circuit.can_resume() || circuit.can_tell_rights() || circuit.outbox.can_refill()
    }

    fn usage(&self, number: usize) -> Usage {
        self.circuit(number).usage()
    }

    fn hear(&mut self, datagram: &[u8], arrival: Arrival, mut send: impl FnMut(&[u8], Destination)) {
        search::answer(datagram, &mut self.shared, &mut self.answers, |answer| {
            send(answer, Destination::Client(arrival.from))
        });
    }

    fn beacon(&self, address: Ipv4Addr, sequence: u32, out: &mut Vec<u8>) {
        Reply::Beacon { server: Some(address), port: self.shared.tcp_port, minor: MINOR_VERSION, sequence }.encode(out);
    }

    fn complaints(&mut self) -> &mut Complaints {
        &mut self.shared.complaints
    }

    fn spare(&mut self) -> &mut Spare {
        &mut self.shared.subscriptions.spare
    }
}

impl Shared {
    /// What a client's name stands for.
    pub fn find(&mut self, name: &[u8]) -> Option<Target> {
        Target::find_for_client(self.db, name, &mut self.complaints)
    }
}

impl Circuits {
    #[inline]
    fn touch(&mut self, number: usize) -> &mut Circuit {
        let circuit = &mut self.all[number];
        if !std::mem::replace(&mut circuit.is_listed, true) {
            self.listed.push(number);
        }
        circuit
    }
}
