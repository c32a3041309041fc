//! A database link whose name has a filter, such as `wave.[0:9]`. Like any other, it reads in its lock set.

use std::sync::Arc;

use rtioc_db::{Cycle, FieldType, LinkFault, LinkSupport, Record, Stamp, TakeValues, TimeStamp};

use crate::target::Target;

struct Direct {
    target: Target,
    processes_source: bool,
}

pub fn open(target: Target, processes_source: bool) -> Result<Arc<dyn LinkSupport>, String> {
    if !target.shapes_in_place() {
        return Err("a step, a range of a string's characters or a time as text needs a `CA` or `CP` link".into());
    }
    target.channel.prepare_for_reading();
    Ok(Arc::new(Direct { target, processes_source }))
}

impl LinkSupport for Direct {
    fn read(&self, cycle: &mut Cycle, wanted: FieldType, take: &mut TakeValues<'_>) -> Result<Stamp, LinkFault> {
        let channel = self.target.channel;
        cycle.view_field(channel, self.processes_source, wanted, |values, stamp| {
            let mut outcome = Err(LinkFault);
            self.target.reshape(values, stamp, &mut |values, stamp| {
                let taken = take(values, channel.precision(values.field_type(), wanted));
                outcome = taken.map(|()| stamp).map_err(LinkFault::from);
            });
            outcome
        })?
    }

    fn write(&self, _: &mut Cycle, _: rtioc_db::Values<'_>, _: bool) -> Result<bool, LinkFault> {
        Err(LinkFault)
    }

    fn shape(&self) -> Option<(FieldType, usize)> {
        Some(self.target.shape())
    }

    fn time(&self) -> Option<TimeStamp> {
        Some(self.target.channel.record().time())
    }

    fn records(&self) -> Vec<&'static Record> {
        vec![self.target.channel.record()]
    }
}
