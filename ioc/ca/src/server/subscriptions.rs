//! Every client's subscriptions, and the way of an event from a field to a client's output.

use std::collections::{BTreeSet, VecDeque};

use rtioc_db::{Event, Events, Listener, TapId};
use slab::Slab;

use super::limits;
use super::reading::Reading;
use crate::codec::Status;
use crate::filter::{Gate, Pace};
use crate::shared::{Output, Spare};
use crate::target::Target;

/// The subscriptions, by key.
#[derive(Default)]
pub struct Subscriptions {
    all: Slab<Subscription>,
    /// The keys of each tap's subscribers.
    by_tap: Vec<Vec<u32>>,
    /// When each paced subscription has something to do.
    timers: BTreeSet<(u64, usize)>,
    /// Counts the times that the listener was drained.
    pub round: u64,
    pub spare: Spare,
}

/// One client's end of its subscriptions.
#[derive(Default)]
pub struct Outbox {
    pub output: Output,
    /// The client has asked for a pause.
    pub are_events_off: bool,
    /// How many events gave way to a newer one.
    pub replaced: u64,
    /// Events that wait for room in the output, with their subscriptions' keys.
    queue: VecDeque<(usize, Event)>,
    /// How many have left the queue. An entry's *place* is this plus its index.
    dequeued: u64,
}

struct Subscription {
    circuit: usize,
    target: Target,
    reading: Reading,
    mask: Events,
    may_read: bool,
    /// Its events hold no value, so each sends the latest.
    is_read_late: bool,
    tap: TapId,
    index_in_tap: u32,
    /// The version and the round of its last direct reading.
    last_read: (u64, u64),
    /// Queue entries before this place belong to an earlier holder of its key.
    first_place: u64,
    newest_place: Option<u64>,
    filtering: Option<Box<Filtering>>,
}

struct Filtering {
    gates: Vec<Gate>,
    pace: Option<Pace>,
    timer: Option<u64>,
}

/// A request for a subscription.
pub struct Wanted {
    pub circuit: usize,
    pub target: Target,
    pub reading: Reading,
    pub mask: Events,
    pub may_read: bool,
}

impl Subscriptions {
    pub fn len(&self) -> usize {
        self.all.len()
    }

    /// Subscribes, sends the first event, and returns the key.
    pub fn add(&mut self, wanted: Wanted, listener: &mut Listener, outbox: &mut Outbox, now: u64) -> usize {
        let Wanted { circuit, target, reading, mask, may_read } = wanted;
        let (channel, key) = (target.channel, self.all.vacant_key());
        let tap = listener.subscribe(channel);
        self.by_tap.resize_with(self.by_tap.len().max(tap.0 as usize + 1), Vec::new);
        let subscribers = &mut self.by_tap[tap.0 as usize];
        let filtering = target.filters.as_ref().map(|filters| {
            Box::new(Filtering { gates: filters.gates.clone(), pace: filters.pace.clone(), timer: None })
        });
        let first = channel.snapshot(mask);
        self.all.insert(Subscription {
            circuit,
            target,
            reading,
            mask,
            may_read,
            is_read_late: !channel.has_value_in_events(),
            tap,
            index_in_tap: subscribers.len() as u32,
            last_read: (first.stamp.version, 0),
            first_place: outbox.end(),
            newest_place: None,
            filtering,
        });
        subscribers.push(key as u32);
        if let Some(first) = self.filter(key, first, now) {
            self.all[key].send(&first, &mut outbox.output, &mut self.spare, self.round);
        }
        key
    }

    /// Ends a subscription, and returns what it asked for.
    pub fn remove(&mut self, key: usize, listener: &mut Listener) -> Reading {
        let gone = self.all.remove(key);
        listener.unsubscribe(gone.tap);
        let subscribers = &mut self.by_tap[gone.tap.0 as usize];
        subscribers.swap_remove(gone.index_in_tap as usize);
        if let Some(&moved) = subscribers.get(gone.index_in_tap as usize) {
            self.all[moved as usize].index_in_tap = gone.index_in_tap;
        }
        if let Some(due) = gone.filtering.and_then(|filtering| filtering.timer) {
            self.timers.remove(&(due, key));
        }
        gone.reading
    }

    /// The key and the circuit of a tap's subscriber number `index`.
    #[inline]
    pub fn subscriber(&self, tap: TapId, index: usize) -> Option<(usize, usize)> {
        let key = *self.by_tap.get(tap.0 as usize)?.get(index)? as usize;
        Some((key, self.all[key].circuit))
    }

    /// Passes on a posted event, if the subscription wants it.
    #[inline]
    pub fn offer(&mut self, key: usize, event: &Event, outbox: &mut Outbox, now: u64) {
        let subscription = &self.all[key];
        let mut event = *event;
        event.events &= subscription.mask;
        let (version, round) = subscription.last_read;
        // A round's events were all posted before it began, so a reading in that round covers them.
        let is_covered = event.stamp.version < version || (event.stamp.version, self.round) == (version, round);
        if !event.events.is_empty()
            && subscription.may_read
            && !is_covered
            && let Some(event) = self.filter(key, event, now)
        {
            self.deliver(key, event, outbox);
        }
    }

    /// Tells the client of the loss of its right to read, or gives it the present value when the right returns.
    pub fn set_readable(&mut self, key: usize, may_read: bool, outbox: &mut Outbox) {
        self.all[key].may_read = may_read;
        let event = self.all[key].snapshot();
        self.deliver(key, event, outbox);
    }

    pub fn next_deadline(&self) -> Option<u64> {
        self.timers.first().map(|&(due, _)| due)
    }

    /// The key and the circuit of a subscription that needs [`expire`](Self::expire).
    pub fn due(&self, now: u64) -> Option<(usize, usize)> {
        self.timers.first().filter(|&&(due, _)| due <= now).map(|&(_, key)| (key, self.all[key].circuit))
    }

    /// Sends what a rate limit held back, or what a rate guarantee promises.
    pub fn expire(&mut self, key: usize, outbox: &mut Outbox, now: u64) {
        let subscription = &mut self.all[key];
        let withheld = subscription.filtering.as_mut().and_then(|filtering| filtering.pace.as_mut()?.release(now));
        let event = withheld.unwrap_or_else(|| subscription.snapshot());
        if subscription.may_read {
            self.deliver(key, event, outbox);
        }
        self.set_timer(key);
    }

    /// Moves queued events to the output, while there is room.
    pub fn refill(&mut self, circuit: usize, outbox: &mut Outbox) {
        while outbox.takes_events()
            && let Some((key, event)) = outbox.queue.pop_front()
        {
            let place = outbox.dequeued;
            outbox.dequeued += 1;
            let owner = self.all.get_mut(key).filter(|found| found.circuit == circuit && found.first_place <= place);
            if let Some(subscription) = owner {
                subscription.newest_place.take_if(|newest| *newest == place);
                subscription.send(&event, &mut outbox.output, &mut self.spare, self.round);
            }
        }
        if outbox.queue.is_empty() {
            outbox.queue.shrink_to(0);
        }
    }

    #[inline]
    fn filter(&mut self, key: usize, event: Event, now: u64) -> Option<Event> {
        let subscription = &mut self.all[key];
        let Some(filtering) = &mut subscription.filtering else { return Some(event) };
        let channel = subscription.target.channel;
        let event = filtering.gates.iter_mut().try_fold(event, |event, gate| gate.pass(channel, event))?;
        let Some(pace) = &mut filtering.pace else { return Some(event) };
        let passed = pace.pass(event, now);
        self.set_timer(key);
        passed
    }

    fn set_timer(&mut self, key: usize) {
        let Some(filtering) = &mut self.all[key].filtering else { return };
        let due = filtering.pace.as_ref().and_then(Pace::deadline);
        if let Some(earlier) = std::mem::replace(&mut filtering.timer, due) {
            self.timers.remove(&(earlier, key));
        }
        self.timers.extend(due.map(|due| (due, key)));
    }

    #[inline]
    fn deliver(&mut self, key: usize, event: Event, outbox: &mut Outbox) {
        let subscription = &mut self.all[key];
        if outbox.queue.is_empty() && outbox.takes_events() && self.spare.has_headroom() {
            let before = outbox.output.capacity();
            subscription.send(&event, &mut outbox.output, &mut self.spare, self.round);
            return self.spare.note_growth(&outbox.output, before);
        }
        let keeps_one = subscription.is_read_late || outbox.are_events_off || outbox.queued() >= limits::QUEUED_EVENTS;
        if let Some(place) = subscription.newest_place.filter(|_| keeps_one) {
            outbox.queue[(place - outbox.dequeued) as usize].1 = event;
            outbox.replaced += 1;
        } else {
            subscription.newest_place = Some(outbox.end());
            outbox.queue.push_back((key, event));
        }
    }
}

impl Outbox {
    pub fn queued(&self) -> usize {
        self.queue.len()
    }

    /// The memory that it holds.
    pub fn bytes(&self) -> usize {
        self.output.capacity() + self.queue.capacity() * size_of::<(usize, Event)>()
    }

    /// Whether [`Subscriptions::refill`] has work.
    pub fn can_refill(&self) -> bool {
        !self.queue.is_empty() && self.takes_events()
    }

    fn takes_events(&self) -> bool {
        !self.are_events_off && !self.output.is_full()
    }

    fn end(&self) -> u64 {
        self.dequeued + self.queue.len() as u64
    }
}

impl Subscription {
    fn snapshot(&mut self) -> Event {
        let event = self.target.channel.snapshot(self.mask);
        self.last_read = (event.stamp.version, 0);
        event
    }

    #[inline]
    fn send(&mut self, event: &Event, output: &mut Output, spare: &mut Spare, round: u64) {
        if !self.may_read {
            return self.reading.refuse(Status::NO_READ_ACCESS, output);
        }
        match self.reading.answer(Status::NORMAL.0, &self.target, Some(event), output, spare) {
            Some(version) if self.is_read_late => self.last_read = (version, round),
            Some(_) => {}
            None => self.reading.refuse(Status::GET_FAILED, output),
        }
    }
}
