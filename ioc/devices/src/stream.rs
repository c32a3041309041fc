//! Records that talk through ports by StreamDevice's protocols. `docs/stream.md` is the manual.
//!
//! Each record has a `Session`. A scan thread leaves a request there; the port thread runs the protocol (`client`);
//! and whatever would make that thread wait is left to a crew of its own: lock sets, the shell and the log.

mod client;
mod complaints;
mod link;
mod overheard;
mod program;
mod records;
mod redirection;
mod session;

use std::collections::BTreeSet;
use std::fs::File;
use std::io;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Mutex, OnceLock};
use std::time::{Duration, Instant};

use rtioc_db::records::{
    Aai, Aao, Ai, Ao, Bi, Bo, Calcout, Int64in, Int64out, Longin, Longout, Lsi, Lso, Mbbi, MbbiDirect, Mbbo,
    MbboDirect, Scalcout, Stringin, Stringout, Waveform,
};
use rtioc_db::{Builder, Database, Declared, Device, InterruptSource, LinkText, Record, RecordType};
use rtioc_drivers::ports::{Port, Ports};
use rtioc_rt::doorbell::Doorbell;
use rtioc_rt::pending::PendingQueue;
use rtioc_rt::poison::lock;
use rtioc_rt::thread::{self, Class, Spec};
use rtioc_syntax::Diagnostic;
use rtioc_syntax::diagnostic::MAX_ERRORS;

use self::complaints::Complaints;
pub use self::link::check_file;
use self::link::{Files, Link};
use self::program::Program;
use self::records::Streamed;
use self::session::Session;

/// The SCHED_FIFO priority of the thread that takes lock sets for the port thread, and is just below it.
const PRIORITY: u8 = 45;
/// The wait for `@init` ends once no handler has succeeded for this long,
const INIT_PATIENCE: Duration = Duration::from_secs(5);
/// or after this long in all.
const INIT_LIMIT: Duration = Duration::from_secs(60);

/// The `stream` support of one IOC. Not for real-time threads.
pub struct Stream {
    ports: &'static Ports,
    sessions: Mutex<Vec<&'static Session>>,
    /// Never requested: each record is processed for its own input.
    source: &'static InterruptSource,
    crews: OnceLock<Crews>,
    has_run: AtomicBool,
    inits_done: AtomicU64,
    log_file: Mutex<Option<File>>,
}

/// What protocols need of the IOC's shell.
pub trait Host: Sync {
    /// Runs the line of an `exec`, and says whether it succeeded.
    fn execute(&'static self, line: &str) -> bool;

    /// The shell's variables.
    fn options(&self) -> Options;
}

/// The shell's variables.
pub struct Options {
    /// `streamError`: whether faults are printed.
    pub prints_faults: bool,
    /// `streamDebug`: whether a fault is printed each time that it happens.
    pub prints_repeats: bool,
    /// `streamErrorDeadTime`
    pub dead_time: Duration,
    /// `streamMsgTimeStamped`
    pub stamps_messages: bool,
    /// `streamInputBytes`
    pub input_bytes: usize,
}

struct Crews {
    db: &'static Database,
    records: Crew,
    shell: Crew,
    log: Crew,
}

/// The sessions that wait for one thread.
struct Crew {
    waiting: PendingQueue,
    bell: Doorbell,
}

impl Stream {
    /// Adds the DTYP choice.
    pub fn register(builder: &mut Builder, ports: &'static Ports) -> &'static Self {
        let stream: &Self = Box::leak(Box::new(Self {
            ports,
            sessions: Mutex::default(),
            source: InterruptSource::new("stream"),
            crews: OnceLock::new(),
            has_run: AtomicBool::new(false),
            inits_done: AtomicU64::new(0),
            log_file: Mutex::default(),
        }));
        macro_rules! add {
            ($($record:ty),*) => { $(stream.add::<$record>(builder);)* };
        }
        add!(Ai, Ao, Calcout, Bi, Bo, Mbbi, Mbbo, MbbiDirect, MbboDirect, Longin, Longout, Int64in, Int64out);
        add!(Stringin, Stringout, Lsi, Lso, Waveform, Aai, Aao, Scalcout);
        stream
    }

    /// Reads the protocol files, for the first time or again, for the records that `is_chosen` by name.
    /// Returns errors and warnings. A record whose protocol has an error keeps the one that it has.
    pub fn load(&self, db: &'static Database, host: &dyn Host, is_chosen: impl Fn(&str) -> bool) -> Vec<Diagnostic> {
        let (mut files, mut found) = (Files::default(), Vec::new());
        // Warnings and errors are each said once, and have a limit of their own.
        let mut seen = [BTreeSet::new(), BTreeSet::new()];
        for session in self.sessions().into_iter().filter(|session| is_chosen(session.record.name())) {
            let mut own = Vec::new();
            match Program::new(session, db, &mut files, host.options().input_bytes, &mut own) {
                Ok(program) => session.install(program, db),
                Err(error) => own.push(error),
            }
            own.retain(|each| {
                let seen = &mut seen[usize::from(each.is_error())];
                seen.len() < MAX_ERRORS && seen.insert(each.to_string())
            });
            found.extend(own.into_iter().map(|each| each.label(format!("for record `{}`", session.record.name()))));
        }
        found
    }

    /// Joins the ports and starts the threads, if any record needs them.
    pub fn start(&'static self, db: &'static Database, host: &'static dyn Host) -> io::Result<()> {
        let sessions: &[_] = self.sessions().leak();
        if sessions.is_empty() {
            return Ok(());
        }
        let crew = || Crew { waiting: PendingQueue::new(sessions.len() as u32), bell: Doorbell::new() };
        let crews = self.crews.get_or_init(|| Crews { db, records: crew(), shell: crew(), log: crew() });
        let mut complaints = Complaints::new(host, &self.log_file, sessions.len());
        crews.records.spawn("streamRecords", Class::RealTime { priority: PRIORITY }, sessions, Session::serve)?;
        crews.shell.spawn("streamExec", Class::Housekeeping, sessions, move |session| session.execute(host))?;
        crews.log.spawn("streamLog", Class::Housekeeping, sessions, move |session| complaints.print(session))?;
        sessions.iter().for_each(|session| session.join());
        Ok(())
    }

    /// Runs every `@init` handler, all ports at once, and waits for a bounded time. Warns if that was not enough.
    pub fn initialise(&self) -> Option<Diagnostic> {
        let mut waiting = self.sessions();
        waiting.iter().for_each(|session| session.request_init());
        let start = Instant::now();
        let mut progress = (self.inits_done.load(Ordering::Relaxed), start);
        loop {
            waiting.retain(|session| session.is_initialising());
            let first = waiting.first()?.record.name();
            let done = self.inits_done.load(Ordering::Relaxed);
            if done != progress.0 {
                progress = (done, Instant::now());
            } else if progress.1.elapsed() > INIT_PATIENCE || start.elapsed() > INIT_LIMIT {
                let count = waiting.len();
                return Some(Diagnostic::warning(format!(
                    "going on without {count} `@init` handlers, such as `{first}`'s"
                )));
            }
            std::thread::sleep(Duration::from_millis(2));
        }
    }

    /// Wraps iocRun. After a pause `@init` comes first; `I/O Intr` records go on once the database runs.
    pub fn run(&self, run_database: impl FnOnce()) {
        if self.has_run.load(Ordering::Relaxed) {
            let _they_go_on_by_themselves = self.initialise();
        }
        run_database();
        self.has_run.store(true, Ordering::Relaxed);
        self.sessions().iter().for_each(|session| session.wake());
    }

    /// Has the `@init` handlers of a port's records run, or of those at one address. It does not wait.
    pub fn reinitialise(&self, port: &Port, address: Option<i32>) {
        let is_chosen = |link: &Link| link.port.name() == port.name() && address.is_none_or(|one| one == link.address);
        self.sessions().iter().filter(|session| is_chosen(&session.link)).for_each(|session| session.request_init());
    }

    /// Each record's name, and a line about it.
    pub fn report(&self) -> Vec<(&'static str, String)> {
        self.sessions().iter().map(|session| (session.record.name(), session.report())).collect()
    }

    /// Copies messages to `file` from now on, or stops doing so.
    pub fn set_log_file(&self, file: Option<File>) {
        *lock(&self.log_file) = file;
    }

    fn add<R: Streamed + RecordType + Declared>(&'static self, builder: &mut Builder) {
        let bind = move |record, fields: &'static R, link: LinkText<'_>| self.bind(record, fields, link);
        builder.add_device::<R>("stream", bind);
    }

    fn bind(
        &'static self,
        record: &'static Record,
        fields: &'static dyn Streamed,
        link: LinkText<'_>,
    ) -> Result<Box<dyn Device>, String> {
        let (link, mut sessions) = (Link::parse(link, self.ports)?, lock(&self.sessions));
        let session: &Session = Box::leak(Box::new(Session::new(self, sessions.len() as u32, record, fields, link)));
        sessions.push(session);
        Ok(Box::new(session))
    }

    fn sessions(&self) -> Vec<&'static Session> {
        lock(&self.sessions).clone()
    }
}

impl Crew {
    /// Never allocates or waits.
    fn call(&self, session: &Session) {
        self.waiting.push(session.id);
        self.bell.ring();
    }

    fn spawn(
        &'static self,
        name: &str,
        class: Class,
        sessions: &'static [&'static Session],
        mut serve: impl FnMut(&'static Session) + Send + 'static,
    ) -> io::Result<()> {
        let work = move || {
            loop {
                self.waiting.drain(|id| serve(sessions[id as usize]));
                self.bell.wait(None);
            }
        };
        thread::spawn(Spec { name: name.to_owned(), class }, work).map(drop)
    }
}
