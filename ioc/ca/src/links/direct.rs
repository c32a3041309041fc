//! A database link whose name has a filter, such as `wave.[0:9]`. Like any other, it reads in its lock set.

use std::sync::{Arc, Mutex, OnceLock};

use rtioc_db::{Cycle, FieldType, LinkFault, LinkSupport, OwnedValues, Record, Stamp, TakeValues, TimeStamp};
use rtioc_rt::poison::lock;

use super::Hub;
use super::worker::Order;
use crate::target::Target;

pub struct Direct {
    /// As it was when the link was opened, which may be before its record had a type or a size.
    opened: Target,
    /// With room for its filters' outputs. Only the owner of the lock set takes that.
    prepared: OnceLock<(Target, Mutex<Vec<OwnedValues>>)>,
    processes_source: bool,
}

pub fn open(hub: &Hub, target: Target, processes_source: bool) -> Result<Arc<dyn LinkSupport>, String> {
    if target.allocates() {
        return Err("a time as text needs a `CA` or `CP` link".into());
    }
    target.channel.prepare_for_reading();
    let link = Arc::new(Direct { opened: target, prepared: OnceLock::new(), processes_source });
    if hub.is_running() {
        link.prepare();
    } else {
        hub.order(Order::Prepare(link.clone()));
    }
    Ok(link)
}

impl Direct {
    /// Makes it ready for real-time threads, once the records are initialised.
    pub fn prepare(&self) {
        self.prepared.get_or_init(|| {
            let target = self.opened.refreshed();
            let rooms = Mutex::new(target.rooms());
            (target, rooms)
        });
    }
}

impl LinkSupport for Direct {
    fn read(&self, cycle: &mut Cycle, wanted: FieldType, take: &mut TakeValues<'_>) -> Result<Stamp, LinkFault> {
        let (target, rooms) = self.prepared.get().ok_or(LinkFault)?;
        cycle.view_field(target.channel, self.processes_source, wanted, |values, stamp| {
            let mut outcome = Err(LinkFault);
            target.reshape(values, stamp, &mut lock(rooms), &mut |values, stamp| {
                let taken = take(values, target.channel.precision(values.field_type(), wanted));
                outcome = taken.map(|()| stamp).map_err(LinkFault::from);
            });
            outcome
        })?
    }

    fn write(&self, _: &mut Cycle, _: rtioc_db::Values<'_>, _: bool) -> Result<bool, LinkFault> {
        Err(LinkFault)
    }

    fn shape(&self) -> Option<(FieldType, usize)> {
        Some(self.opened.refreshed().shape())
    }

    fn time(&self) -> Option<TimeStamp> {
        Some(self.opened.channel.record().time())
    }

    fn records(&self) -> Vec<&'static Record> {
        vec![self.opened.channel.record()]
    }
}
