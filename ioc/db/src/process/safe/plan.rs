//! Works out the route of a safe value, by trying the value on each record and then putting the record back.

use std::cell::OnceCell;
use std::sync::atomic::AtomicBool;

use foldhash::HashSet;

use super::flows::{Flows, local_end};
use super::leg::{Leg, Way};
use super::snapshot::{Snapshot, atom_named, value_array};
use super::stage::{Stage, is_raw, present};
use super::value::parse;
use super::{Controller, Output, SafeOutput};
use crate::channel::Channel;
use crate::database::Database;
use crate::device::Route;
use crate::kind::{Direction, FIRST_OWN, Shape};
use crate::link::{Link, Options};
use crate::menus::Severity;
use crate::process::{Cycle, Path};
use crate::record::Record;
use crate::store::{Access, Cell};
use crate::value::OwnedValues;

/// The most outputs that pass one safe value on, one to the next.
const MAX_STAGES_IN_A_ROW: usize = 32;

/// The fields that could keep a value from its device, and that do not when they are zero.
const OBSTACLES: [&str; 6] = ["OMSL", "OROC", "IVOA", "OOPT", "DRVL", "DRVH"];

/// Makes safe outputs, and looks at the database's links only once for all of them.
#[doc(hidden)]
pub struct SafePlanner {
    db: &'static Database,
    flows: OnceCell<Flows>,
    has_controllers: OnceCell<bool>,
}

impl SafePlanner {
    /// The info tag that gives an output's safe value.
    pub const TAG: &str = "safeValue";

    /// For a database whose records are initialised.
    pub fn new(db: &'static Database) -> Self {
        Self { db, flows: OnceCell::new(), has_controllers: OnceCell::new() }
    }

    /// Likewise, but it forgets every route that was worked out before. For a database that has no threads yet.
    pub fn replacing_all(db: &'static Database) -> Self {
        db.records().iter().filter_map(|record| record.conditions.get()).for_each(|part| part.stage.set(None));
        Self::new(db)
    }

    /// As [`SafeOutput::new`].
    pub fn plan(&self, record: &'static Record, value: &str) -> Result<SafeOutput, String> {
        let kind = record.kind();
        let has_out = kind.address_field().is_some_and(|field| field.shape == Shape::Link(Direction::Out));
        if record.body.as_output().is_none() && !(has_out && kind.find("OMSL").is_some()) {
            return Err(format!("a {} is no output that can have a safe value", kind.name));
        }
        let first = self.stage(record, parse(self.value_of(record), value)?, &[])?;
        let (mut stages, mut seen, mut next) = (vec![first], HashSet::from_iter([record.id]), 0);
        while let Some(&stage) = stages.get(next) {
            next += 1;
            stages.extend(stage.onward().filter(|onward| seen.insert(onward.record.id)));
        }
        Ok(SafeOutput { stages, is_engaged: AtomicBool::new(false) })
    }

    /// `before` are the records that have passed the value on to this one.
    fn stage(&self, record: &'static Record, value: OwnedValues, before: &[u32]) -> Result<&'static Stage, String> {
        let name = record.name();
        match record.stage() {
            Some(stage) if stage.value == value => return Ok(stage),
            Some(_) => return Err(format!("`{name}` has another safe value already: give it a `{}`", Self::TAG)),
            None if before.len() == MAX_STAGES_IN_A_ROW => {
                return Err(format!("more than {MAX_STAGES_IN_A_ROW} outputs pass its value on, up to `{name}`"));
            }
            None => {}
        }
        let channel = self.value_of(record);
        channel.prepare_for_writing();
        let mut raw = None;
        let legs = match (record.body.as_output(), record.route.get()) {
            (None, _) => vec![self.leg(record, Way::Processing(OBSTACLES.map(|name| atom_named(record, name))))],
            (Some(_), Route::Device) => {
                let registers = self.try_out(record, &value, |cycle| {
                    raw = atom_named(record, "RVAL").map(|atom| (atom, atom.bits()));
                    record.device().map_or(Ok(None), |device| device.prepare_safe_write(cycle))
                })?;
                vec![self.leg(record, registers.map_or(Way::Device, Way::Registers))]
            }
            (Some(output), _) => self.follow_links(record, output, &value, &[before, &[record.id]].concat())?,
        };
        let stage = Box::leak(Box::new(Stage::new(channel, value, raw, legs, self.controllers_of(record))));
        record.conditions.reach(Access::Keep).stage.set(Some(stage));
        Ok(stage)
    }

    fn follow_links(
        &self,
        record: &'static Record,
        output: &dyn Output,
        value: &OwnedValues,
        passed: &[u32],
    ) -> Result<Vec<Leg>, String> {
        let links: Vec<_> = output_links(record).filter(|link| !link.is_constant()).collect();
        if links.is_empty() {
            self.try_out(record, value, |_| Ok(()))?;
            return match self.first_exit(record) {
                Some(exit) => Err(no_route(&format!("`{}` writes nowhere", record.name()), exit)),
                None => Ok(vec![self.leg(record, Way::Link)]),
            };
        }
        let way = |link| match local_end(link, self.db) {
            Some(end) if passed.contains(&end.record.id) => Ok(Way::Link),
            Some(end) if passes_value_on(end) => {
                let arriving = self.arriving_value(record, output, value, end)?;
                self.stage(end.record, arriving, passed).map(Way::Onward)
            }
            Some(end) => self.way_through(link, end),
            None => Ok(Way::Link),
        };
        links.into_iter().map(|link| Ok(Leg::new(link, way(link)?))).collect()
    }

    /// What the output at the `end` of a link is to hold: its own safe value, or else what the link makes of ours.
    fn arriving_value(
        &self,
        record: &'static Record,
        output: &dyn Output,
        value: &OwnedValues,
        end: Channel,
    ) -> Result<OwnedValues, String> {
        if let Some((_, own)) = self.db.info(end.record).iter().find(|(tag, _)| tag == Self::TAG) {
            return parse(self.value_of(end.record), own);
        }
        end.prepare_for_writing();
        let link = Link::storing_into(end, record.kind().value);
        self.try_out(record, value, |cycle| {
            let snapshot = Snapshot::of(end.record);
            _ = output.send(cycle, Path { link: &link, is_raw: is_raw(record), is_simulated: false });
            let arrived = (!cycle.is_invalid()).then(|| current_value(self.value_of(end.record)));
            snapshot.restore();
            arrived.ok_or_else(|| format!("`{end}` does not take the value of `{}`", record.name()))
        })
    }

    /// The way of a link to a record that does more with a value than pass it on.
    fn way_through(&self, link: &Link, end: Channel) -> Result<Way, String> {
        let Some(exit) = self.first_exit(end.record) else { return Ok(Way::Link) };
        let is_pp = link.live().is_some_and(|wire| wire.options().contains(Options::PROCESS_PASSIVE));
        let processes = match link.target() {
            Some(target) => is_pp && target.is_passive() || end.field().name == "PROC",
            None => end.is_processed_by_put(),
        };
        if !processes {
            return Err(no_route(&format!("the link to `{end}` processes nothing"), exit));
        }
        Ok(Way::Through(self.flows().downstream(end.record)))
    }

    /// Runs `work` while the record holds `value`.
    fn try_out<R>(
        &self,
        record: &'static Record,
        value: &OwnedValues,
        work: impl FnOnce(&mut Cycle) -> Result<R, String>,
    ) -> Result<R, String> {
        self.db.with_lock_set(record, |cycle| {
            let snapshot = Snapshot::of(record);
            cycle.forget_new_alarm();
            present(self.value_of(record), value, cycle);
            let outcome = match record.nsev.get() {
                Severity::NoAlarm => work(cycle),
                _ => Err(format!("`{}` has no raw value for it", record.name())),
            };
            snapshot.restore();
            outcome
        })
    }

    fn controllers_of(&self, record: &'static Record) -> Vec<&'static dyn Controller> {
        let any = || self.db.records().iter().any(|record| record.body.as_controller().is_some());
        if !self.has_controllers.get_or_init(any) {
            return Vec::new();
        }
        self.flows().upstream(record).into_iter().filter_map(|source| source.body.as_controller()).collect()
    }

    fn first_exit(&self, record: &'static Record) -> Option<&'static Record> {
        self.flows().downstream(record).into_iter().find(|sink| self.flows().is_exit(sink))
    }

    /// A leg on the record's own OUT.
    fn leg(&self, record: &'static Record, way: Way) -> Leg {
        Leg::new(output_links(record).next().expect("an output has an output link"), way)
    }

    fn value_of(&self, record: &'static Record) -> Channel {
        Channel::new(self.db, record, record.kind().value, false)
    }

    fn flows(&self) -> &Flows {
        self.flows.get_or_init(|| Flows::of(self.db))
    }
}

fn no_route(why: &str, exit: &Record) -> String {
    format!("{why}, so the value would not reach `{}`: give that the `{}`", exit.name(), SafePlanner::TAG)
}

/// Whether a record sends what it is given in this field. A calcout computes its own.
fn passes_value_on(end: Channel) -> bool {
    end.field().is_value() && end.record.body.as_output().is_some() && end.record.kind().find("OMSL").is_some()
}

fn output_links(record: &'static Record) -> impl Iterator<Item = &'static Link> {
    record.kind().links.iter().filter_map(move |&index| {
        let field = record.kind().field(index);
        let is_output = field.shape == Shape::Link(Direction::Out) && field.name != "SIOL";
        match record.cell(index, Access::Read) {
            Cell::Link(link) if is_output && usize::from(index) >= FIRST_OWN => Some(link),
            _ => None,
        }
    })
}

fn current_value(value: Channel) -> OwnedValues {
    match value_array(value.record) {
        Some(array) => array.with(|values| values.to_owned()),
        None => value.view_current(value.field_type(), 1, |values| values.to_owned()),
    }
}
