//! The thread behind the links. For this IOC's own PVs it runs a server of its own, with no socket between.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use foldhash::HashMap;
use rtioc_ca::security::Security;
use rtioc_ca::server::limits;
use rtioc_ca::shared::{Complaints, Service, net};
use rtioc_db::{Database, PutData};
use rtioc_rt::clock::monotonic_ns;
use rtioc_rt::doorbell::PollDoorbell;
use slab::Slab;

use super::channel::{Channel, Context, PUT_BIT};
use super::link::Link;
use super::network::Network;
use super::session::{Claims, Session};
use super::{Hub, is_here};
use crate::codec::{Decoded, Found, Message, Search, command};
use crate::config::ClientConfig;
use crate::groups::Groups;
use crate::server::Core;

const MS: u64 = 1_000_000;
const FIRST_SEARCH_GAP: u64 = 30 * MS;
const LONGEST_SEARCH_GAP: u64 = 2000 * MS;
/// The most datagrams in one round of searching. Further names take turns.
const SEARCHES: usize = 8;
/// The session with this IOC, and likewise its circuit in the private server.
const HERE: usize = 0;
/// A server that asks for more replies than this, and reads none, is given up.
const UNSENT_BYTES: usize = 2 * limits::MESSAGE_BYTES;

/// What other threads ask of the worker.
pub enum Order {
    Open(Arc<Link>),
    Close(Arc<Link>),
    /// Every link, with its server if it is connected.
    List(mpsc::Sender<Vec<(Arc<Link>, Option<String>)>>),
}

pub struct Worker {
    context: Context,
    hub: Arc<Hub>,
    bell: Arc<PollDoorbell>,
    groups: Groups,
    local: Core,
    network: Network,
    claims: Claims,
    sessions: Slab<Session>,
    channels: BTreeMap<u32, Channel>,
    by_name: HashMap<(String, (u32, bool)), u32>,
    /// The channels that each record has had links to.
    by_record: HashMap<u32, BTreeSet<u32>>,
    missing: BTreeSet<u32>,
    /// The channels that may have a put to begin.
    stirred: BTreeSet<u32>,
    name_servers: Vec<SocketAddrV4>,
    timeout: u64,
    last_id: u32,
    last_searched: u32,
    search_gap: u64,
    search_due: u64,
    now: u64,
}

impl Worker {
    pub fn new(
        db: &'static Database,
        hub: Arc<Hub>,
        bell: Arc<PollDoorbell>,
        groups: Groups,
        config: &ClientConfig,
    ) -> io::Result<Self> {
        let mut local = Core::new(db, bell.clone(), Security::default(), groups.clone(), Vec::new(), 0);
        local.open(SocketAddrV4::new(Ipv4Addr::LOCALHOST, 0));
        Ok(Self {
            context: Context { db, complaints: Complaints::new(db), due: BTreeMap::new() },
            network: Network::new(config, &bell)?,
            hub,
            bell,
            groups,
            local,
            claims: Claims::own(),
            sessions: [(HERE, Session::new(None, 0))].into_iter().collect(),
            channels: BTreeMap::new(),
            by_name: HashMap::default(),
            by_record: HashMap::default(),
            missing: BTreeSet::new(),
            stirred: BTreeSet::new(),
            name_servers: net::resolve(&config.name_servers)?,
            timeout: config.timeout_ns,
            last_id: 0,
            last_searched: 0,
            search_gap: FIRST_SEARCH_GAP,
            search_due: 0,
            now: monotonic_ns(),
        })
    }

    /// Opens the links that are waiting, and sees those within this IOC through to their first values.
    pub fn connect_locally(&mut self) {
        self.obey();
        while self.talk_locally() {}
    }

    pub fn run(mut self) {
        loop {
            self.now = monotonic_ns();
            self.obey();
            self.listen();
            self.local.advance(self.now);
            self.network.has_more |= self.talk_locally();
            self.process_followers();
            self.begin_puts();
            self.search();
            self.keep_sessions();
            let must_retry = !self.stirred.is_empty() || !self.context.due.is_empty();
            let search_due = (!self.missing.is_empty()).then_some(self.search_due);
            let chores_due = self.now + if must_retry { 2 * MS } else { (self.timeout / 8).min(1000 * MS) };
            let deadline = search_due.into_iter().chain(self.local.deadline()).fold(chores_due, u64::min);
            let may_sleep = self.sessions[HERE].output.is_empty() && self.bell.prepare_to_sleep();
            self.network.wait(Duration::from_nanos(if may_sleep { deadline.saturating_sub(self.now) } else { 0 }));
            self.bell.woke();
        }
    }

    fn obey(&mut self) {
        let orders = std::mem::take(&mut *self.hub.orders());
        for order in orders {
            match order {
                Order::Open(link) => self.open(link),
                Order::Close(link) => self.close(&link),
                Order::List(answer) => {
                    let all = self.channels.values().flat_map(|channel| {
                        let server =
                            channel.session.filter(|_| channel.is_connected()).map(|at| self.sessions[at].name());
                        channel.entries.iter().map(move |entry| (entry.link.clone(), server.clone()))
                    });
                    let _asker_left = answer.send(all.collect());
                }
            }
        }
    }

    fn open(&mut self, link: Arc<Link>) {
        let (db, settings) = (self.context.db, &link.settings);
        link.make_slot(db);
        let is_own = is_here(db, &self.groups, &settings.pv);
        // The channel with no name holds the links that can never connect.
        let name = if settings.is_local && !is_own { "" } else { &settings.pv };
        let queue = (settings.queue_size, settings.pipelines);
        let id = *self.by_name.entry((name.to_owned(), queue)).or_insert_with(|| {
            self.last_id += 1;
            self.channels.insert(self.last_id, Channel::new(self.last_id, name.to_owned(), queue));
            self.missing.extend((!name.is_empty()).then_some(self.last_id));
            (self.search_gap, self.search_due) = (FIRST_SEARCH_GAP, 0);
            self.last_id
        });
        if is_own {
            self.assign(id, HERE);
        }
        self.by_record.entry(link.record.id()).or_default().insert(id);
        self.channels.entry(id).and_modify(|channel| channel.add(link, &mut self.context));
    }

    fn close(&mut self, link: &Arc<Link>) {
        self.begin_puts();
        for id in self.by_record.get(&link.record.id()).cloned().unwrap_or_default() {
            self.channels.entry(id).and_modify(|channel| channel.remove(link, &self.context));
            self.drop_if_unused(id);
        }
    }

    fn drop_if_unused(&mut self, id: u32) {
        if self.channels.get(&id).is_some_and(|channel| channel.entries.is_empty() && !channel.is_busy())
            && let Some(mut channel) = self.channels.remove(&id)
        {
            channel.disconnect(channel.session.map(|at| &mut self.sessions[at]), &mut self.context);
            self.by_name.remove(&(channel.name, channel.queue));
            self.missing.remove(&id);
        }
    }

    fn assign(&mut self, id: u32, session: usize) {
        if let Some(channel) = self.channels.get_mut(&id).filter(|_| self.missing.remove(&id)) {
            channel.session = Some(session);
            channel.ask(&mut self.sessions[session]);
        }
    }

    /// One exchange with the private server. False if there was nothing to say.
    fn talk_locally(&mut self) -> bool {
        let requests = std::mem::take(&mut self.sessions[HERE].output);
        let served = self.local.serve(HERE, &requests).map_err(|fault| fault.to_string());
        self.local.take_listed(&mut Vec::new());
        let length = self.local.unsent(HERE).len();
        self.sessions[HERE].inbox.push(self.local.unsent(HERE));
        self.local.sent(HERE, length);
        if let Err(cause) = served.and_then(|()| self.read(HERE).map_err(|cause| cause.to_string())) {
            self.lose(HERE, Some(&cause));
            self.local.close(HERE, None);
            self.local.open(SocketAddrV4::new(Ipv4Addr::LOCALHOST, 0));
            return false;
        }
        length > 0
    }

    fn listen(&mut self) {
        self.network.answers().into_iter().for_each(|(found, sender)| self.found(found, sender));
        for number in std::mem::take(&mut self.network.readable) {
            let Some(session) = self.sessions.get_mut(number) else { continue };
            let is_open = self.network.receive(number, session, self.now);
            match self.read(number) {
                Ok(()) if is_open => {}
                Ok(()) => self.lose(number, None),
                Err(cause) => self.lose(number, Some(&cause.to_string())),
            }
        }
    }

    fn read(&mut self, number: usize) -> Decoded<()> {
        let mut inbox = std::mem::take(&mut self.sessions[number].inbox);
        while let Some(message) = inbox.take(limits::MESSAGE_BYTES + (1 << 20))? {
            self.hear(number, message)?;
        }
        self.sessions[number].inbox = inbox;
        Ok(())
    }

    fn hear(&mut self, number: usize, mut message: Message<'_>) -> Decoded<()> {
        let (session, command, body) = (&mut self.sessions[number], message.command, &mut message.body);
        let id = match (command, message.control) {
            (command::CREATE_CHANNEL | command::MONITOR | command::PUT, None) => body.u32()? & !PUT_BIT,
            (command::DESTROY_CHANNEL, None) => body.u32().and_then(|_sid| body.u32())?,
            (command::SEARCH_RESPONSE, None) if let Some(server) = session.server => {
                return Found::decode(body).map(|found| self.found(found, *server.ip()));
            }
            _ => {
                session.greet(&mut message, &self.claims)?;
                if command == command::VALIDATED {
                    self.channels.values_mut().filter(|it| it.session == Some(number)).for_each(|it| it.ask(session));
                }
                return Ok(());
            }
        };
        let Some(channel) = self.channels.get_mut(&id).filter(|it| it.session == Some(number)) else { return Ok(()) };
        if let Err(cause) = channel.hear(command, body, session, &mut self.context)? {
            channel.entries.first().inspect(|entry| self.context.complain(&entry.link, &cause));
            channel.disconnect(Some(session), &mut self.context);
            self.missing.insert(id);
        } else if channel.flush.is_some() {
            self.stirred.insert(id);
        }
        self.drop_if_unused(id);
        Ok(())
    }

    fn found(&mut self, Found { mut server, ids, .. }: Found, sender: Ipv4Addr) {
        if server.ip().is_unspecified() {
            server.set_ip(sender);
        }
        if ids.iter().any(|id| self.missing.contains(id))
            && let Some(session) = self.session_with(server)
        {
            ids.into_iter().for_each(|id| self.assign(id, session));
            // A server that has come back may have the names whose turn is far off.
            self.search_due = self.search_due.min(self.now + 10 * FIRST_SEARCH_GAP);
        }
    }

    fn session_with(&mut self, server: SocketAddrV4) -> Option<usize> {
        let known = self.sessions.iter().find(|(_, session)| session.server == Some(server)).map(|(number, _)| number);
        known.or_else(|| {
            self.network.connect(self.sessions.vacant_key(), server).ok()?;
            Some(self.sessions.insert(Session::new(Some(server), self.now)))
        })
    }

    fn lose(&mut self, number: usize, cause: Option<&str>) {
        let lost = std::mem::replace(&mut self.sessions[number], Session::new(None, self.now));
        self.sessions.retain(|other, _| other != number || other == HERE);
        self.network.close(number);
        if let Some(cause) = cause {
            self.context.complaints.warn(format_args!("links have lost the server at {}: {cause}", lost.name()));
        }
        for channel in self.channels.values_mut().filter(|channel| channel.session == Some(number)) {
            if channel.is_connected() {
                (self.search_gap, self.search_due) = (FIRST_SEARCH_GAP, self.now + FIRST_SEARCH_GAP);
            }
            channel.disconnect(None, &mut self.context);
            self.missing.insert(channel.id);
        }
    }

    /// Processes the records of CP and CPP links, in order. Those of one PV that say `atomic` go first, and together.
    fn process_followers(&mut self) {
        let db = self.context.db;
        if !db.is_running() {
            return;
        }
        let due: Vec<_> = std::mem::take(&mut self.context.due).into_iter().collect();
        for followers in due.chunk_by(|(a, _), (b, _)| a.0 == b.0) {
            let (together, apart): (Vec<_>, Vec<_>) = followers.iter().partition(|(_, link)| link.settings.is_atomic);
            let process = || PutData::Forced { data: PutData::Process.into(), processes: true };
            let records = together.iter().filter_map(|(_, link)| db.channel_of(link.record, "PROC"));
            let steps: Vec<_> = records.map(|channel| (channel, process())).collect();
            if let Some(&(first, _)) = steps.first() {
                let _processing_cannot_fail = db.put(first, &PutData::Together { steps, is_atomic: true });
            }
            apart.iter().for_each(|(_, link)| db.process_soon(link.record));
        }
    }

    fn begin_puts(&mut self) {
        let mut stirred = std::mem::take(&mut self.stirred);
        self.hub.drain_writers(|record| stirred.extend(self.by_record.get(&record).into_iter().flatten()));
        let collect = |id| {
            let channel = self.channels.get_mut(&id)?;
            channel.collect();
            Some((channel.flush?, id, channel.session?))
        };
        for (_, id, session) in stirred.into_iter().filter_map(collect).collect::<BTreeSet<_>>() {
            let begin = |channel: &mut Channel| channel.begin_put(&mut self.sessions[session], &self.context);
            if self.channels.get_mut(&id).map(begin) == Some(false) {
                self.stirred.insert(id);
            }
        }
    }

    fn search(&mut self) {
        if self.missing.is_empty() || self.now < self.search_due {
            return;
        }
        (self.search_due, self.search_gap) =
            (self.now + self.search_gap, (2 * self.search_gap).min(LONGEST_SEARCH_GAP));
        let servers: Vec<_> = self.name_servers.clone().into_iter().filter_map(|at| self.session_with(at)).collect();
        let turns = self.missing.range(self.last_searched + 1..).chain(self.missing.range(..=self.last_searched));
        let (own, others): (Vec<_>, Vec<_>) = (turns.map(|id| &self.channels[id]))
            .partition(|channel| is_here(self.context.db, &self.groups, &channel.name));
        let mut names = others.into_iter().map(|channel| (channel.id, channel.name.as_bytes())).peekable();
        for _ in 0..SEARCHES {
            let mut bytes = 64;
            let mut fits = |(_, name): &(u32, &[u8])| {
                bytes += name.len() + 9;
                bytes <= net::DATAGRAM_BYTES
            };
            let names: Vec<_> = std::iter::from_fn(|| names.next_if(&mut fits)).collect();
            let Some(&(last, _)) = names.last() else { break };
            self.last_searched = last;
            let reply_to = SocketAddrV4::new(Ipv4Addr::UNSPECIFIED, 0);
            let search = Search { sequence: last, must_reply: false, is_unicast: false, reply_to, names };
            for (_, session) in self.sessions.iter_mut().filter(|(at, it)| it.is_validated && servers.contains(at)) {
                search.encode(session.sender, &mut session.output);
            }
            if let Err(cause) = self.network.search(search) {
                self.context.complaints.warn(format_args!("pvAccess links cannot search: {cause}"));
            }
        }
        let own: Vec<_> = own.into_iter().map(|channel| channel.id).collect();
        own.into_iter().for_each(|id| self.assign(id, HERE));
    }

    /// Sends what is ready. A server drops a silent client, so each gets an echo in good time, and must answer it.
    fn keep_sessions(&mut self) {
        let mut silent = Vec::new();
        for (number, session) in self.sessions.iter_mut().filter(|(number, _)| *number != HERE) {
            if session.is_validated && self.now - session.last_echo >= (self.timeout / 2).min(15_000 * MS) {
                session.last_echo = self.now;
                session.send(command::ECHO, |writer| writer);
            }
            self.network.send(number, session);
            if self.now - session.last_heard > self.timeout / 3 * 4 || session.output.len() > UNSENT_BYTES {
                silent.push(number);
            }
        }
        silent.into_iter().for_each(|number| self.lose(number, Some("it does not answer")));
    }
}
