//! CA, CP and CPP links. A scan thread reads a cached value or fills a slot; one ordinary thread does the rest.

mod direct;
mod link;
mod local;
mod remote;
mod worker;

use std::io;
use std::sync::Arc;

use rtioc_db::{Database, Direction, LinkProvider, LinkRequest, LinkSupport};
use rtioc_rt::doorbell::PollDoorbell;
use rtioc_rt::thread::{self, Class, Spec};
use rtioc_syntax::link::Process;

use crate::client::MAX_NAME_BYTES;
use crate::config::ClientConfig;
use crate::shared::{self, report_links};
use crate::target::{Target, Unresolved};
pub(crate) use link::Link;
use link::Owner;
use worker::{Order, Worker};

/// All such links of one IOC. They stay disconnected until [`start`](Self::start).
#[derive(Clone, Default)]
pub struct Links(Arc<Hub>);

type Hub = shared::Hub<Order>;

impl Links {
    /// Connects the links to this IOC's own records, so that PINI can use them, and starts the thread.
    pub fn start(&self, db: &'static Database, config: &ClientConfig) -> io::Result<()> {
        let bell = Arc::new(PollDoorbell::new()?);
        let mut worker = Worker::new(db, self.0.clone(), bell.clone(), config)?;
        self.0.start(db, bell);
        worker.obey();
        thread::spawn(Spec { name: "dbCaLink".into(), class: Class::Housekeeping }, move || worker.run()).map(drop)
    }

    /// What `dbcar` prints of the records that `is_wanted` picks: totals, at level 1 broken links, at 2 all.
    pub fn report(&self, is_wanted: impl Fn(&str) -> bool, level: u32) -> String {
        let links = self.0.ask(Order::List).into_iter().flatten();
        let wanted = links.filter(|(link, _)| link.record().is_some_and(|record| is_wanted(record.name())));
        report_links("CA", wanted, Link::describe, level)
    }

    /// Follows a process variable for something that is no record. `on_change` runs on the worker's thread.
    pub(crate) fn watch(
        &self,
        db: &'static Database,
        name: &str,
        on_change: Box<dyn Fn() + Send + Sync>,
    ) -> Result<Arc<Link>, String> {
        let link = Link::new(db, self.0.clone(), name, resolve(db, name)?, Owner::Watcher(on_change));
        link.clone().installed();
        Ok(link)
    }
}

impl LinkProvider for Links {
    fn open(&self, request: LinkRequest<'_>) -> Result<Arc<dyn LinkSupport>, String> {
        let LinkRequest { db, record, field, direction, name, process, .. } = request;
        match (resolve(db, name)?, process) {
            (Some(target), Process::Npp | Process::Pp) if direction == Direction::In => {
                direct::open(&self.0, target, process == Process::Pp)
            }
            (Some(_), Process::Npp | Process::Pp) => Err("a filter does nothing on this kind of link".into()),
            (target, _) => {
                let owner = Owner::Record { record, field: field.name, direction, process };
                Ok(Link::new(db, self.0.clone(), name, target, owner))
            }
        }
    }
}

/// The field, if it is in this IOC.
fn resolve(db: &'static Database, name: &str) -> Result<Option<Target>, String> {
    match Target::find(db, name.as_bytes()) {
        Ok(Target { filters: Some(filters), .. }) if filters.pace.is_some() => {
            Err("the `rate` filter is not supported on a link within one IOC".into())
        }
        Ok(target) => Ok(Some(target)),
        Err(Unresolved::BadFilter(cause)) => Err(cause),
        Err(Unresolved::NoSuchField) if name.len() <= MAX_NAME_BYTES => Ok(None),
        Err(Unresolved::NoSuchField) => Err(format!("a name has at most {MAX_NAME_BYTES} bytes")),
    }
}
