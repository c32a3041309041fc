//! The first half of iocInit: resolve links, form lock sets, bind devices, initialise records, fill scan lists.

use rtioc_rt::clock::Clock;
use rtioc_rt::poison::lock;
use rtioc_syntax::Diagnostic;
use rtioc_syntax::db::{Place, Places};
use rtioc_syntax::diagnostic::MAX_ERRORS;
use rtioc_syntax::link;

use super::{Builder, Journal, Loaded, Support};
use crate::database::{Contents, Database};
use crate::device::Route;
use crate::kind::InitError;
use crate::link::{Link, Resolved};
use crate::lock_sets::LockSets;
use crate::menus::Status;
use crate::process::{Cycle, Pass};
use crate::record::Record;
use crate::scan::parse_periods;
use crate::store::{Access, COLD, Cell};

impl Builder {
    /// Makes the database, or reports every record that cannot start.
    pub fn build(self, clock: Clock) -> Result<&'static Database, Vec<Diagnostic>> {
        self.build_restored(clock, &mut Journal::<()>::default())
    }

    /// Likewise, but a record that cannot start with its saved values is tried again without them.
    #[doc(hidden)]
    pub fn build_restored<Origin>(
        self,
        clock: Clock,
        journal: &mut Journal<Origin>,
    ) -> Result<&'static Database, Vec<Diagnostic>> {
        let Self { loaded, places } = self;
        let Loaded {
            catalogue,
            menus,
            tables,
            devices,
            link_provider,
            declared_at,
            mut set_at,
            ignores_devices,
            survey,
            ..
        } = loaded;
        set_at.retain(|entry| !catalogue.is_deleted(entry.0));
        let contents = Contents {
            periods: parse_periods(menus.named("menuScan")).map_err(|why| vec![Diagnostic::error(why)])?,
            tables: menus.named("menuConvert").iter().map(|name| tables.get(name).cloned()).collect(),
            devices: catalogue.choose_routes(),
            catalogue,
            menus,
            link_provider,
            ignores_devices,
        };
        let db = Database::new(contents, clock);
        let mut faults = Faults { places, declared_at, set_at: &set_at, found: Vec::new() };
        resolve_links(db, journal, &mut faults);

        let mut pass = Pass::new(db);
        for &record in db.records() {
            // Only a survey loads a DTYP that has no support, and it has told of those that refuse.
            let support = (record.route.get() == Route::Device && !ignores_devices)
                .then(|| devices.get(&(record.kind().name, record.dtyp.get())))
                .flatten()
                .filter(|support| survey.is_none() || matches!(support, Support::Binds(_)));
            while let Err(error) = pass.owning(record, |cycle| initialise(cycle, support)) {
                let blamed = record.kind().find(error.field);
                if !journal.withdraw(Some(db), record, blamed, &error.message) {
                    faults.add(record, blamed, error.message);
                    break;
                }
            }
        }
        if !faults.found.is_empty() {
            return Err(faults.found);
        }
        db.records().iter().for_each(|record| pass.owning(record, Cycle::announce_link_change));
        db.scans.settle(db);
        Ok(db)
    }
}

impl super::Catalogue {
    /// Sets each record's route from its DTYP, and counts those that have a device.
    fn choose_routes(&self) -> u32 {
        let mut devices = 0;
        for record in self.as_loaded() {
            let soft = record.kind().soft_devices;
            let route = match soft.get(usize::from(record.dtyp.get())) {
                Some(name) => Route::of_soft_device(name),
                None if record.kind().address.is_none() => Route::Soft,
                None => Route::Device,
            };
            record.route.set(route);
            devices += u32::from(route == Route::Device);
        }
        devices
    }
}

fn resolve_links<Origin>(db: &'static Database, journal: &mut Journal<Origin>, faults: &mut Faults<'_>) {
    let mut joined = Vec::new();
    // A link that a later file set again is there twice; the later place is the one to blame.
    let mut entries: Vec<_> = faults.set_at.iter().map(|&(record, index, _)| (record.id, index)).collect();
    entries.sort_unstable();
    entries.dedup();
    for (id, index) in entries {
        let record = db.by_id[id as usize];
        let Some(link) = link_at(record, index).filter(|link| link.exists()) else { continue };
        let wire = link.keep(index);
        let field = record.kind().field(index);
        let resolve = || wire.text.with(|text| Resolved::new(db, record, field, &String::from_utf8_lossy(text)));
        let retry = |why: String| if journal.withdraw(None, record, Some(index), &why) { resolve() } else { Err(why) };
        match resolve().or_else(retry) {
            Ok(resolved) => {
                joined.extend(resolved.records().map(|target| (id, target.id)));
                resolved.install(wire);
            }
            Err(why) => faults.add(record, Some(index), why),
        }
    }
    *lock(&db.lock_sets) = LockSets::new(db.by_id, joined);
}

fn initialise(cycle: &mut Cycle, support: Option<&Support>) -> Result<(), InitError> {
    let record = cycle.record();
    if record.udf.get() && record.stat.get() == Status::Udf {
        record.sevr.set(record.udfs.get());
    }
    // A record that is tried again keeps its device: no saved value changes an address before this.
    if let (Some(support), Some(index), None) = (support, record.kind().address, record.device()) {
        let blame = |why: String| InitError::new(record.kind().field(index).name, why);
        let bind = match support {
            Support::Binds(bind) => bind,
            Support::Refuses(why) => return Err(blame(why.clone())),
        };
        let text = link_at(record, index).map(Link::text).unwrap_or_default();
        let device = bind(record, link::parse(&text).map_err(|error| blame(error.to_string()))?).map_err(blame)?;
        record.device.set(Some(COLD.keep(device)));
    }
    if !record.is_passive() {
        cycle.request_rescan();
    }
    if let Some(simulation) = record.body.simulation() {
        cycle.init_simulation(simulation);
    }
    record.body.init(cycle)?;
    record.publish(record.body.publish_value());
    Ok(())
}

fn link_at(record: &'static Record, index: u16) -> Option<&'static Link> {
    if let Cell::Link(link) = record.cell(index, Access::Read) { Some(link) } else { None }
}

struct Faults<'a> {
    places: Places,
    declared_at: Vec<Place>,
    set_at: &'a [(&'static Record, u16, Place)],
    found: Vec<Diagnostic>,
}

impl Faults<'_> {
    /// Blames the place where `field` was last set, or else the record.
    fn add(&mut self, record: &Record, field: Option<u16>, why: String) {
        if self.found.len() < MAX_ERRORS {
            let set = self.set_at.iter().rev().find(|entry| entry.0.id == record.id && Some(entry.1) == field);
            let place = set.map_or(self.declared_at[record.id as usize], |entry| entry.2);
            self.found.push(
                self.places.locate(place, Diagnostic::error(why)).label(format!("in record `{}`", record.name())),
            );
        }
    }
}
