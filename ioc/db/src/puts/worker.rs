//! The thread that applies clients' puts, and sees put-callbacks through to their end.

use std::collections::VecDeque;
use std::sync::atomic::Ordering;

use foldhash::{HashMap, HashSet};
use rtioc_rt::poison::lock;

use super::{CANCELLED, MAX_CALLBACKS, Order, Progress, Put, PutData, Sender};
use crate::database::Database;
use crate::process::{Pass, PutError};
use crate::store::{Access, Cell};

pub(crate) struct PutWorker {
    db: &'static Database,
    /// The put-callbacks in progress, by number, with what came of writing their fields.
    in_progress: HashMap<u16, (Put, Result<(), PutError>)>,
    free_numbers: Vec<u16>,
    /// By record id: the put-callbacks that wait, value and all, until the record is free.
    parked: HashMap<u32, VecDeque<(Put, Option<Sender>)>>,
    /// Cancellations in a row, which one pass over `parked` serves.
    cancelled: HashSet<Sender>,
}

enum Attempt {
    Busy,
    InProgress(u16, Result<(), PutError>),
    Done(Result<(), PutError>),
}

impl PutWorker {
    pub fn new(db: &'static Database) -> Self {
        Self {
            db,
            in_progress: HashMap::default(),
            free_numbers: (1..=MAX_CALLBACKS).rev().collect(),
            parked: HashMap::default(),
            cancelled: HashSet::default(),
        }
    }

    pub fn run(mut self) {
        loop {
            self.step();
            self.db.puts.bell.wait(None);
        }
    }

    /// Does what is queued, and says whether there was anything.
    pub fn step(&mut self) -> bool {
        let (db, shared) = (self.db, &self.db.puts);
        let queued = std::mem::take(&mut *lock(&shared.queue));
        let any_queued = !queued.is_empty();
        for order in queued {
            match order {
                Order::Cancel(sender) => _ = self.cancelled.insert(sender),
                Order::Put(put, sender) => {
                    self.drop_cancelled(); // First, because a channel's number is used again.
                    self.begin(put, sender);
                }
            }
        }
        self.drop_cancelled();
        any_queued
            | db.scans.settle(db)
            | shared.fetching.drain(|id| self.process_source_of(id))
            | self.reply_to_finished()
            | shared.released.drain(|id| self.unpark(id))
    }

    fn drop_cancelled(&mut self) {
        if self.cancelled.is_empty() {
            return;
        }
        let cancelled = std::mem::take(&mut self.cancelled);
        let is_cancelled =
            |sender: Sender| cancelled.contains(&sender) || cancelled.contains(&Sender { channel: None, ..sender });
        self.parked.retain(|_, waiting| {
            waiting.retain_mut(|(put, sender)| {
                let goes = sender.is_some_and(is_cancelled);
                if goes {
                    (put.reply)(Progress::Done(Err(CANCELLED)));
                }
                !goes
            });
            !waiting.is_empty()
        });
    }

    fn begin(&mut self, mut put: Put, sender: Option<Sender>) {
        let is_instant =
            matches!(put.data, PutData::AckSeverity(_) | PutData::AckTransient(_) | PutData::Together { .. });
        if !put.wait || is_instant || put.channel.is_link() && put.data.writes() {
            return (put.reply)(Progress::Done(self.db.put(put.channel, &put.data)));
        }
        let id = put.channel.record.id;
        match if self.parked.contains_key(&id) { Attempt::Busy } else { self.attempt(&mut put) } {
            Attempt::Done(result) => (put.reply)(Progress::Done(result)),
            Attempt::Busy => {
                (put.reply)(Progress::Waiting);
                self.parked.entry(id).or_default().push_back((put, sender));
            }
            Attempt::InProgress(number, result) => {
                self.in_progress.insert(number, (put, result));
                self.reply_to_finished();
                if let Some((put, _)) = self.in_progress.get_mut(&number) {
                    (put.reply)(Progress::Waiting);
                }
            }
        }
    }

    fn unpark(&mut self, id: u32) {
        let mut waiting = self.parked.remove(&id).unwrap_or_default();
        while let Some((mut put, sender)) = waiting.pop_front() {
            match self.attempt(&mut put) {
                Attempt::Done(result) => (put.reply)(Progress::Done(result)),
                Attempt::InProgress(number, result) => _ = self.in_progress.insert(number, (put, result)),
                Attempt::Busy => {
                    waiting.push_front((put, sender));
                    self.parked.insert(id, waiting);
                    return;
                }
            }
        }
    }

    fn attempt(&mut self, put: &mut Put) -> Attempt {
        let (db, channel, record) = (self.db, put.channel, put.channel.record);
        let Some(&number) = self.free_numbers.last() else {
            return Attempt::Done(Err(PutError::Refused("too many put-callbacks are in progress")));
        };
        channel.prepare_for_writing();
        let attempt = Pass::new(db).locked(record, |cycle| {
            let can_finish = record.body.can_finish();
            if can_finish && record.pact.get() || record.notify.get() != 0 {
                record.is_awaited.set(true);
                return Attempt::Busy;
            }
            // As in Base, the record processes even if its field refused the value: a bad CALC shows its alarm so.
            let result = cycle.apply(channel, &put.data);
            let processes = can_finish && result != Err(PutError::Disabled) && put.data.processes(channel);
            if processes {
                let callback = &db.puts.callbacks[usize::from(number)];
                callback.unfinished.store(1, Ordering::Relaxed);
                callback.origin.store(record.id, Ordering::Relaxed);
                record.notify.set(number);
                cycle.process_for_client();
            }
            cycle.publish_stored(channel);
            if processes { Attempt::InProgress(number, result) } else { Attempt::Done(result) }
        });
        if let Attempt::InProgress(..) = attempt {
            self.free_numbers.pop();
            put.data = PutData::Process; // The value is written, and the processing may outlast its client.
        }
        db.settle_after(channel);
        attempt
    }

    fn reply_to_finished(&mut self) -> bool {
        self.db.puts.finished.drain(|number| {
            if let Some((mut put, result)) = self.in_progress.remove(&(number as u16)) {
                self.free_numbers.push(number as u16);
                (put.reply)(Progress::Done(result));
            }
        })
    }

    /// Processes the source of an Async Soft Channel input to its end, and then resumes the input.
    fn process_source_of(&mut self, id: u32) {
        let (db, record) = (self.db, self.db.by_id[id as usize]);
        let source = match record.kind().address.map(|index| record.cell(index, Access::Read)) {
            Some(Cell::Link(link)) => link.channel(db),
            _ => None,
        };
        let Some(channel) = source else { return db.complete(record) };
        let reply = Box::new(move |progress| {
            if let Progress::Done(_) = progress {
                db.complete(record);
            }
        });
        self.begin(Put { channel, data: PutData::Process, wait: true, reply }, None);
    }
}
