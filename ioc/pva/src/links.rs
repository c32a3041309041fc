//! `{pva: ...}` links. A scan thread reads a cached value or fills a slot; one ordinary thread does the rest.

mod channel;
mod link;
mod network;
mod session;
mod settings;
mod worker;

use std::io;
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, Mutex, OnceLock, mpsc};

use rtioc_ca::config::ConfigError;
use rtioc_ca::shared::Target;
use rtioc_db::{Database, LinkRequest, LinkSupport};
use rtioc_rt::doorbell::PollDoorbell;
use rtioc_rt::pending::PendingQueue;
use rtioc_rt::poison::lock;
use rtioc_rt::thread::{self, Class, Spec};
use rtioc_syntax::json::Json;

use crate::config::ClientConfig;
use crate::groups::Groups;
use link::Link;
use settings::Settings;
use worker::{Order, Worker};

/// All such links of one IOC. They stay disconnected until [`start`](Self::start).
#[derive(Clone, Default)]
pub struct Links(Arc<Hub>);

/// What links share with the worker.
#[derive(Default)]
struct Hub {
    orders: Mutex<Vec<Order>>,
    /// What the worker needs, from the start of the IOC until it has a link.
    dormant: Mutex<Option<(Groups, Result<ClientConfig, ConfigError>)>>,
    running: OnceLock<Running>,
    /// Numbers the puts, so that they leave in the order in which they were made.
    puts: AtomicU64,
}

struct Running {
    bell: Arc<PollDoorbell>,
    /// The records that have written to a link.
    writers: PendingQueue,
}

impl Links {
    /// Reads a link's settings. It begins to connect once its record has it.
    pub fn open(&self, settings: &Json, request: LinkRequest<'_>) -> Result<Arc<dyn LinkSupport>, String> {
        let settings = Settings::read(settings)?;
        self.wake(request.db).map_err(|cause| cause.to_string())?;
        let link = Link::new(self.0.clone(), settings, request);
        // During iocInit the record's arrays have no size yet, so then the worker does this.
        self.0.running.get().inspect(|_| link.make_slot(request.db));
        Ok(link)
    }

    /// Connects the links to this IOC's own PVs, so that PINI can use them, and starts the thread.
    ///
    /// An IOC without such links gets no thread, no socket and no complaint about `config` until it has one.
    pub fn start(
        &self,
        db: &'static Database,
        groups: Groups,
        config: Result<ClientConfig, ConfigError>,
    ) -> io::Result<()> {
        *lock(&self.0.dormant) = Some((groups, config));
        if lock(&self.0.orders).is_empty() { Ok(()) } else { self.wake(db) }
    }

    /// Before the start: what is wrong with each link that says `local` and names nothing here.
    pub fn check(&self, db: &'static Database, groups: &Groups) -> Vec<String> {
        let problem = |order: &Order| match order {
            Order::Open(link) if link.settings.is_local && !is_here(db, groups, &link.settings.pv) => {
                Some(format!("{link}: the link says `local`, but this IOC has no {:?}", link.settings.pv))
            }
            _ => None,
        };
        lock(&self.0.orders).iter().filter_map(problem).collect()
    }

    /// What `dbpvar` prints of the records that `is_wanted` picks: totals, at level 1 broken links, at 2 all.
    pub fn report(&self, is_wanted: impl Fn(&str) -> bool, level: u32) -> String {
        let (answer, answered) = mpsc::channel();
        let links = self.0.running.get().and_then(|_| {
            self.0.order(Order::List(answer));
            answered.recv().ok()
        });
        let (mut text, mut all, mut connected) = (String::new(), 0, 0);
        for (link, server) in links.into_iter().flatten().filter(|(link, _)| is_wanted(link.record.name())) {
            all += 1;
            connected += usize::from(server.is_some());
            if level > u32::from(server.is_some()) {
                text += &link.describe(server.as_deref());
            }
        }
        text + &format!("Total {all} PVA links; {connected} connected, {} not connected.\n", all - connected)
    }

    fn wake(&self, db: &'static Database) -> io::Result<()> {
        let mut dormant = lock(&self.0.dormant);
        let Some((groups, config)) = dormant.clone() else { return Ok(()) };
        let bell = Arc::new(PollDoorbell::new()?);
        let mut worker = Worker::new(db, self.0.clone(), bell.clone(), groups, &config.map_err(io::Error::other)?)?;
        self.0.running.get_or_init(|| Running { bell, writers: PendingQueue::new(db.id_bound()) });
        *dormant = None;
        worker.connect_locally();
        thread::spawn(Spec { name: "pvaLink".into(), class: Class::Housekeeping }, move || worker.run()).map(drop)
    }
}

impl Hub {
    fn order(&self, order: Order) {
        lock(&self.orders).push(order);
        self.running.get().inspect(|running| running.bell.ring());
    }
}

fn is_here(db: &'static Database, groups: &Groups, name: &str) -> bool {
    groups.find(name.as_bytes()).is_some() || Target::find(db, name.as_bytes()).is_ok()
}
