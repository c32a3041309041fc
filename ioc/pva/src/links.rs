//! `{pva: ...}` links. A scan thread reads a cached value or fills a slot; one ordinary thread does the rest.

mod channel;
mod link;
mod messages;
mod network;
mod session;
mod settings;
mod worker;

use std::io;
use std::sync::{Arc, Mutex};

use rtioc_ca::config::ConfigError;
use rtioc_ca::shared::{self, Target, report_links};
use rtioc_db::{Database, LinkRequest, LinkSupport};
use rtioc_rt::doorbell::PollDoorbell;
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
pub struct Links {
    hub: Arc<Hub>,
    dormant: Arc<Mutex<Option<Dormant>>>,
}

type Hub = shared::Hub<Order>;

/// What the worker needs, from the start of the IOC until it has a link.
type Dormant = (Groups, Result<ClientConfig, ConfigError>);

impl Links {
    /// Reads a link's settings. It begins to connect once its record has it.
    pub fn open(&self, settings: &Json, request: LinkRequest<'_>) -> Result<Arc<dyn LinkSupport>, String> {
        let settings = Settings::read(settings)?;
        self.wake(request.db).map_err(|cause| cause.to_string())?;
        let link = Link::new(self.hub.clone(), settings, request);
        // During iocInit the record's arrays have no size yet, so then the worker does this.
        if self.hub.is_running() {
            link.make_slot(request.db);
        }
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
        *lock(&self.dormant) = Some((groups, config));
        if self.hub.orders().is_empty() { Ok(()) } else { self.wake(db) }
    }

    /// Before the start: what is wrong with each link that says `local` and names nothing here.
    pub fn check(&self, db: &'static Database, groups: &Groups) -> Vec<String> {
        let problem = |order: &Order| match order {
            Order::Open(link) if link.settings.is_local && !is_here(db, groups, &link.settings.pv) => {
                Some(format!("{link}: the link says `local`, but this IOC has no {:?}", link.settings.pv))
            }
            _ => None,
        };
        self.hub.orders().iter().filter_map(problem).collect()
    }

    /// What `dbpvar` prints of the records that `is_wanted` picks: totals, at level 1 broken links, at 2 all.
    pub fn report(&self, is_wanted: impl Fn(&str) -> bool, level: u32) -> String {
        let links = self.hub.ask(Order::List).into_iter().flatten();
        report_links("PVA", links.filter(|(link, _)| is_wanted(link.record.name())), Link::describe, level)
    }

    fn wake(&self, db: &'static Database) -> io::Result<()> {
        let mut dormant = lock(&self.dormant);
        let Some((groups, config)) = dormant.clone() else { return Ok(()) };
        let bell = Arc::new(PollDoorbell::new()?);
        let mut worker = Worker::new(db, self.hub.clone(), bell.clone(), groups, &config.map_err(io::Error::other)?)?;
        self.hub.start(db, bell);
        *dormant = None;
        worker.connect_locally();
        thread::spawn(Spec { name: "pvaLink".into(), class: Class::Housekeeping }, move || worker.run()).map(drop)
    }
}

fn is_here(db: &'static Database, groups: &Groups, name: &str) -> bool {
    groups.find(name.as_bytes()).is_some() || Target::find(db, name.as_bytes()).is_ok()
}
