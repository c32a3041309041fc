//! The thread behind the links: what it does for every link, wherever the target is.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::io;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use rtioc_db::{Cycle, Database, Direction, FieldType, Listener, OwnedValues, Record, Stamp, TapId};
use rtioc_rt::completions::Ticket;
use rtioc_rt::doorbell::PollDoorbell;
use rtioc_syntax::link::Process;
use slab::Slab;

use super::Hub;
use super::direct::Direct;
use super::link::{Link, Outgoing, Owner, View};
use super::local::Local;
use crate::client::{ChannelId, Client};
use crate::config::ClientConfig;
use crate::shared::Complaints;
use crate::target::Target;

const RING_EVENTS: usize = 8192;
/// How soon to look again at what could not be done: a put to a slow server, or processing while the IOC is paused.
const RETRY: Duration = Duration::from_millis(10);

/// What other threads ask of the worker.
pub enum Order {
    Open(Arc<Link>),
    Close(Arc<Link>),
    /// A database link with a filter was opened before the records were initialised.
    Prepare(Arc<Direct>),
    /// Every link, with its server if it is connected.
    List(mpsc::Sender<Vec<(Arc<Link>, Option<String>)>>),
    /// A put to this IOC has ended, with the cause if it failed.
    PutDone {
        link: Arc<Link>,
        completes: bool,
        failure: Option<String>,
    },
}

pub struct Worker {
    pub db: &'static Database,
    pub hub: Arc<Hub>,
    pub entries: Slab<Entry>,
    pub client: Client,
    pub by_channel: HashMap<ChannelId, usize>,
    pub listener: Listener,
    pub by_tap: HashMap<TapId, Vec<usize>>,
    pub complaints: Complaints,
    pub bell: Arc<PollDoorbell>,
    /// By record id; those of no record are under `None`.
    by_record: HashMap<Option<u32>, Vec<usize>>,
    /// Records whose puts were held back.
    held_back: Vec<u32>,
    /// Records that a CP link wants processed.
    due: BTreeMap<u32, &'static Record>,
}

pub struct Entry {
    pub link: Arc<Link>,
    pub route: Route,
    /// The puts under way whose ends its record will hear of, oldest first.
    pub awaited: VecDeque<Ticket>,
}

pub enum Route {
    Local(Local),
    Remote(ChannelId),
}

impl Worker {
    pub fn new(
        db: &'static Database,
        hub: Arc<Hub>,
        bell: Arc<PollDoorbell>,
        config: &ClientConfig,
    ) -> io::Result<Self> {
        let client = Client::new(config)?;
        client.wake_on(&bell)?;
        let listener = Listener::new(db, bell.clone(), RING_EVENTS);
        let (entries, by_channel, by_tap, by_record, held_back, due) = Default::default();
        let complaints = Complaints::new(db);
        Ok(Self { db, hub, entries, client, by_channel, listener, by_tap, complaints, bell, by_record, held_back, due })
    }

    pub fn run(mut self) {
        let mut notices = Vec::new();
        loop {
            // Events come before orders, so that a put's effects are cached before its record resumes.
            self.follow_local_events();
            self.obey();
            self.send_puts();
            if self.db.is_running() {
                std::mem::take(&mut self.due).into_values().for_each(|record| self.db.process_soon(record));
            }
            let has_backlog = self.listener.has_backlog();
            let patience = match self.bell.prepare_to_sleep() {
                false => Duration::ZERO,
                true if has_backlog || !self.due.is_empty() || !self.held_back.is_empty() => RETRY,
                true => Duration::from_secs(3600),
            };
            self.client.turn(patience, &mut notices);
            self.bell.woke();
            notices.drain(..).for_each(|(id, notice)| self.hear(id, notice));
        }
    }

    pub fn obey(&mut self) {
        let orders = std::mem::take(&mut *self.hub.orders());
        for order in orders {
            match order {
                Order::Open(link) => self.open(link),
                Order::Close(link) => self.key_of(&link).into_iter().for_each(|key| self.close(key)),
                Order::Prepare(link) => link.prepare(),
                Order::List(answer) => {
                    let all = self.entries.iter().map(|(_, entry)| (entry.link.clone(), self.server_of(entry)));
                    let _asker_left = answer.send(all.collect());
                }
                Order::PutDone { link, completes, failure } => {
                    if let Some(cause) = &failure {
                        self.complain(&link, cause);
                    }
                    if let Some(key) = self.key_of(&link) {
                        self.local_put_done(key, completes, failure.is_some());
                    }
                }
            }
        }
    }

    pub fn connect(&mut self, key: usize, shape: (FieldType, usize), may_write: bool) {
        let link = &self.entries[key].link;
        link.change(|view| (view.shape, view.may_write, view.slot) = (Some(shape), may_write, link.make_slot(shape)));
        self.announce(link);
    }

    pub fn disconnect(&mut self, key: usize) {
        let link = self.entries[key].link.clone();
        let View { slot, .. } = link.view();
        link.change(|view| *view = View::default());
        // This takes the lock set, so whoever was filling the slot has finished.
        self.announce(&link);
        if let Some(lost) = slot.and_then(|slot| link.take_put(&slot)) {
            self.entries[key].note(&lost);
        }
        self.complete_all(key);
        self.changed(key);
    }

    /// Caches a value, or with `None` makes reads fail.
    pub fn set_value(&mut self, key: usize, value: Option<(OwnedValues, Stamp)>) {
        self.entries[key].link.change(|view| view.value = value.map(Arc::new));
        self.changed(key);
    }

    pub fn changed(&mut self, key: usize) {
        match self.entries[key].link.owner {
            Owner::Record { record, direction: Direction::In, process, .. } => {
                if process == Process::Cp || process == Process::Cpp && record.is_passive() {
                    self.due.insert(record.id(), record);
                }
            }
            Owner::Record { .. } => {}
            Owner::Watcher(ref on_change) => on_change(),
        }
    }

    /// Ends the oldest put that the link's record waits for, and resumes the record.
    pub fn complete(&mut self, key: usize, has_failed: bool) {
        let entry = &mut self.entries[key];
        if let Some((ticket, record)) = entry.awaited.pop_front().zip(entry.link.record()) {
            if has_failed {
                entry.link.completions.fail(ticket);
            }
            entry.link.completions.end(ticket);
            self.db.complete(record);
        }
    }

    pub fn complain(&mut self, link: &Link, cause: &str) {
        self.complaints.warn(format_args!("{link}: link to {}: {cause:.200}", link.name.escape_debug()));
    }

    fn open(&mut self, link: Arc<Link>) {
        let key = self.entries.vacant_key();
        self.by_record.entry(link.record().map(Record::id)).or_default().push(key);
        if link.is_inert() {
            self.complain(&link, "a forward link through Channel Access does nothing unless it names PROC");
        }
        if let Some(target) = link.target.as_ref().map(Target::refreshed) {
            self.open_local(link, target);
        } else {
            let id = self.client.open(&link.name);
            self.by_channel.insert(id, key);
            self.entries.insert(Entry { link, route: Route::Remote(id), awaited: VecDeque::new() });
        }
    }

    fn close(&mut self, key: usize) {
        if let Some(last) = self.take_put(key) {
            self.send(key, last);
        }
        self.complete_all(key);
        let Entry { link, route, .. } = self.entries.remove(key);
        self.by_record.entry(link.record().map(Record::id)).or_default().retain(|&other| other != key);
        match route {
            Route::Local(local) => self.close_local(key, &local),
            Route::Remote(id) => {
                self.by_channel.remove(&id);
                self.client.close(id);
            }
        }
    }

    fn send_puts(&mut self) {
        let mut writers = std::mem::take(&mut self.held_back);
        self.hub.drain_writers(|id| writers.push(id));
        writers.sort_unstable();
        writers.dedup();
        let mut puts = Vec::new();
        for id in writers {
            for &key in self.by_record.get(&Some(id)).into_iter().flatten() {
                let is_congested = match &self.entries[key].route {
                    Route::Local(local) => local.is_congested(),
                    Route::Remote(channel) => self.client.is_congested(*channel),
                };
                if is_congested {
                    self.held_back.push(id)
                } else {
                    puts.extend(self.take_put(key).map(|put| (key, put)))
                }
            }
        }
        puts.sort_unstable_by_key(|(_, put)| put.sequence);
        puts.into_iter().for_each(|(key, put)| self.send(key, put));
    }

    fn take_put(&self, key: usize) -> Option<Outgoing> {
        let link = &self.entries[key].link;
        link.take_put(link.view().slot.as_deref()?)
    }

    fn send(&mut self, key: usize, put: Outgoing) {
        let entry = &mut self.entries[key];
        let completes = entry.note(&put);
        match entry.route {
            Route::Local(_) => self.put_locally(key, put.into_values(), completes),
            Route::Remote(id) => self.client.write(id, put.into_values().as_values(), completes),
        }
    }

    fn complete_all(&mut self, key: usize) {
        (0..self.entries[key].awaited.len()).for_each(|_| self.complete(key, true));
    }

    fn announce(&self, link: &Link) {
        link.record().inspect(|record| self.db.with_lock_set(record, Cycle::announce_link_change));
    }

    fn key_of(&self, link: &Arc<Link>) -> Option<usize> {
        let keys = self.by_record.get(&link.record().map(Record::id))?;
        keys.iter().copied().find(|&key| Arc::ptr_eq(&self.entries[key].link, link))
    }

    fn server_of(&self, entry: &Entry) -> Option<String> {
        match entry.route {
            Route::Local(_) => Some("this IOC".into()),
            Route::Remote(id) => self.client.connection(id).map(|connection| connection.server.to_string()),
        }
    }
}

impl Entry {
    /// Takes note of a put, and says whether its end is awaited.
    fn note(&mut self, put: &Outgoing) -> bool {
        let completes = self.link.completions.take(put.ticket);
        self.awaited.extend(completes.then_some(put.ticket));
        completes
    }
}
