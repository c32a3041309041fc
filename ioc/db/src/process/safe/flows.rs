//! Which records pass values to which, through the links within this IOC.

use foldhash::{HashMap, HashSet};
use rtioc_syntax::link::{self, LinkText};

use crate::channel::Channel;
use crate::database::Database;
use crate::device::Route;
use crate::kind::{Direction, FIRST_OWN, Shape};
use crate::link::Link;
use crate::record::Record;

/// By a record's id.
type Neighbours = HashMap<u32, Vec<&'static Record>>;

pub(super) struct Flows {
    sources: Neighbours,
    sinks: Neighbours,
    /// The records that write to a device, or to another IOC.
    exits: HashSet<u32>,
}

impl Flows {
    pub fn of(db: &'static Database) -> Self {
        let mut flows = Self { sources: HashMap::default(), sinks: HashMap::default(), exits: HashSet::default() };
        for &record in db.records() {
            let writes = record.kind().address_field().is_some_and(|field| field.shape == Shape::Link(Direction::Out));
            if writes && record.route.get() == Route::Device {
                flows.exits.insert(record.id);
            }
            for (index, link) in record.links().filter(|&(index, link)| carries_value(index, link)) {
                let field = record.kind().field(index);
                match (field.shape, local_end(link, db)) {
                    _ if matches!(field.name, "SIML" | "SIOL") => {}
                    (Shape::Link(Direction::In), Some(source)) => flows.join(source.record, record),
                    (Shape::Link(Direction::Out), Some(sink)) => flows.join(record, sink.record),
                    (Shape::Link(Direction::Out), None) => _ = flows.exits.insert(record.id),
                    _ => {}
                }
            }
        }
        flows
    }

    pub fn is_exit(&self, record: &Record) -> bool {
        self.exits.contains(&record.id)
    }

    /// `record`, and those that its value can reach before it leaves the IOC.
    pub fn downstream(&self, record: &'static Record) -> Vec<&'static Record> {
        reach(record, &self.sinks, |other| !self.is_exit(other))
    }

    /// `record`, and those whose values can reach it, as far back as another output.
    pub fn upstream(&self, record: &'static Record) -> Vec<&'static Record> {
        reach(record, &self.sources, |other| other.id == record.id || other.route.get() != Route::Device)
    }

    fn join(&mut self, source: &'static Record, sink: &'static Record) {
        self.sources.entry(sink.id).or_default().push(source);
        self.sinks.entry(source.id).or_default().push(sink);
    }
}

/// The field of this IOC that a link names, even if it goes there through Channel Access.
pub(super) fn local_end(link: &Link, db: &'static Database) -> Option<Channel> {
    link.channel(db).or_else(|| match link::parse(&link.text()) {
        Ok(LinkText::Pv(pv)) => db.channel(pv.name),
        _ => None,
    })
}

/// The links that every record has only say when it processes.
fn carries_value(index: u16, link: &Link) -> bool {
    usize::from(index) >= FIRST_OWN && !link.is_constant()
}

fn reach(start: &'static Record, neighbours: &Neighbours, passes: impl Fn(&Record) -> bool) -> Vec<&'static Record> {
    let (mut found, mut seen, mut next) = (vec![start], HashSet::from_iter([start.id]), 0);
    while let Some(&record) = found.get(next) {
        next += 1;
        if passes(record) {
            found.extend(neighbours.get(&record.id).into_iter().flatten().filter(|other| seen.insert(other.id)));
        }
    }
    found
}
