//! One monitor: which events it wants, and the updates that wait for their turn.

use std::collections::VecDeque;

use rtioc_ca::shared::{Gate, Pace};
use rtioc_db::{Event, Events, TapId};

use super::core::{Key, Shared};
use crate::pv::{Changes, Mapping, Pv, part};

pub struct Monitor {
    mask: Events,
    pub queue: VecDeque<Update>,
    pub queue_size: u32,
    /// How many more updates the client has room for, if it pipelines.
    pub window: Option<u32>,
    /// By member, while it runs.
    watches: Vec<Watch>,
    pace: Option<Box<Pace>>,
    timer: Option<u64>,
}

struct Watch {
    tap: TapId,
    /// Events of a lower version are older than what the client has had.
    version: u64,
    gates: Vec<Gate>,
}

#[derive(Default)]
pub struct Update {
    pub changes: Changes,
    /// What changed more than once since the update before.
    pub overrun: Changes,
    /// The moment to show. Without one, it is that of sending.
    pub event: Option<Event>,
}

impl Monitor {
    pub fn new(mask: Events, queue_size: u32, window: Option<u32>) -> Self {
        Self { mask, queue: VecDeque::new(), queue_size, window, watches: Vec::new(), pace: None, timer: None }
    }

    /// Listens to every member, and queues the first update.
    pub fn start(&mut self, key: Key, pv: &Pv, shared: &mut Shared) {
        self.stop(key, shared);
        let mut first = None;
        for (index, member) in pv.members.iter().enumerate() {
            let (channel, filters) = (member.target.channel, member.target.filters.as_deref());
            let (tap, event) = (shared.taps.listener().subscribe(channel), channel.snapshot(self.mask));
            let watchers = &mut shared.taps.watchers;
            watchers.resize_with(watchers.len().max(tap.0 as usize + 1), Default::default);
            watchers[tap.0 as usize].insert((key, index));
            let mut gates = filters.map(|filters| filters.gates.clone()).unwrap_or_default();
            // A client needs its first update whatever the filters say, but they must count it.
            gates.iter_mut().for_each(|gate| _ = gate.pass(channel, event));
            self.watches.push(Watch { tap, version: event.stamp.version, gates });
            self.pace = filters.and_then(|filters| filters.pace.clone()).map(Box::new);
            self.pace.iter_mut().for_each(|pace| _ = pace.pass(event, shared.now));
            first = (!pv.is_group && channel.has_value_in_events()).then_some(event);
        }
        self.set_timer(key, shared);
        self.queue.push_back(Update { changes: Changes::Everything, overrun: Changes::Nothing, event: first });
    }

    pub fn stop(&mut self, key: Key, shared: &mut Shared) {
        for (index, Watch { tap, .. }) in self.watches.drain(..).enumerate() {
            shared.taps.listener().unsubscribe(tap);
            shared.taps.watchers[tap.0 as usize].remove(&(key, index));
        }
        self.queue.clear();
        self.pace = None;
        self.set_timer(key, shared);
    }

    /// The update that a post on a member causes, if any.
    #[inline]
    pub fn consider(&mut self, key: Key, pv: &Pv, index: usize, event: &Event, shared: &mut Shared) -> Option<Update> {
        let (member, watch, mut event) = (&pv.members[index], &mut self.watches[index], *event);
        if event.events.contains(Events::PROPERTY) {
            return Some(Update { changes: Changes::One(index, part::PROPERTY), ..Update::default() });
        }
        event.events &= match member.mapping {
            Mapping::Meta => Events::ALARM,
            _ if pv.is_group => Events::all(),
            _ => self.mask,
        };
        if event.events.is_empty() || event.stamp.version < watch.version {
            return None;
        }
        event = watch.gates.iter_mut().try_fold(event, |event, gate| gate.pass(member.target.channel, event))?;
        if let Some(pace) = &mut self.pace {
            let passed = pace.pass(event, shared.now);
            self.set_timer(key, shared);
            event = passed?;
        }
        let is_whole = member.target.channel.has_value_in_events();
        match member.triggers[..] {
            [] => None,
            [only] if only == index => {
                // A value that is read late, or that follows dropped events, may have a new alarm.
                let is_exact = is_whole && member.target.filters.is_none();
                let parts = if is_exact { Changes::parts_of(event.events) } else { part::READING };
                Some(Update {
                    changes: Changes::One(index, parts),
                    event: is_whole.then_some(event),
                    ..Update::default()
                })
            }
            _ => {
                let mut parts = vec![0; pv.members.len()];
                member.triggers.iter().for_each(|&triggered| parts[triggered] = part::READING);
                Some(Update { changes: Changes::Many(parts), ..Update::default() })
            }
        }
    }

    /// What a rate limit held back, or what a rate guarantee promises.
    pub fn expire(&mut self, key: Key, pv: &Pv, shared: &mut Shared) -> Update {
        let channel = pv.members[0].target.channel;
        let withheld = self.pace.as_mut().and_then(|pace| pace.release(shared.now));
        let event = withheld.unwrap_or_else(|| channel.snapshot(self.mask));
        self.note_reading(event.stamp.version);
        self.set_timer(key, shared);
        let event = channel.has_value_in_events().then_some(event);
        Update { changes: Changes::One(0, part::READING), overrun: Changes::Nothing, event }
    }

    /// Notes that the client has had this version of the only member.
    pub fn note_reading(&mut self, version: u64) {
        if let [watch] = &mut self.watches[..] {
            watch.version = watch.version.max(version);
        }
    }

    /// Queues an update. It merges with the last if there is no room, or if that will show the present anyway.
    pub fn push(&mut self, update: Update, members: usize) {
        let is_full = self.queue.len() >= self.queue_size as usize;
        let is_late =
            |update: &Update| update.event.is_none() && !matches!(update.changes, Changes::One(_, part::PROPERTY));
        let Some(last) = self.queue.back_mut().filter(|last| is_full || is_late(last)) else {
            return self.queue.push_back(update);
        };
        let repeated = last.changes.combine(&update.changes, members, |old, new| old & new);
        last.overrun = last.overrun.combine(&repeated, members, |old, new| old | new);
        let has_no_moment = is_late(last) || is_late(&update);
        last.changes = last.changes.combine(&update.changes, members, |old, new| old | new);
        let has_moment = !has_no_moment && !matches!(last.changes, Changes::Many(_));
        last.event = update.event.or(last.event).filter(|_| has_moment);
    }

    fn set_timer(&mut self, key: Key, shared: &mut Shared) {
        let due = self.pace.as_ref().and_then(|pace| pace.deadline());
        if let Some(earlier) = std::mem::replace(&mut self.timer, due) {
            shared.timers.remove(&(earlier, key));
        }
        shared.timers.extend(due.map(|due| (due, key)));
    }
}
