//! What an IOC tells of its records. These types are also `iocctl`'s JSON, so their names are fixed.

use std::collections::{BTreeSet, HashMap, VecDeque};

use rtioc_db::menus::LinkState;
use rtioc_db::{Channel, Database, Direction, Events, Link, LinkText, Record, Severity, Shape};
use rtioc_syntax::link;
use serde::{Deserialize, Serialize};

use crate::commands::show::{plain_value, time_text};

/// The most records of one graph, which are the nearest.
const MAX_NODES: usize = 500;

#[derive(Debug, Serialize, Deserialize)]
pub struct Alarm {
    pub record: String,
    pub severity: String,
    pub status: String,
    pub message: String,
    pub value: String,
    pub time: String,
}

/// A record's lock set, and every link that leaves or enters it.
#[derive(Debug, Serialize, Deserialize)]
pub struct Graph {
    /// The record that was asked for comes first.
    pub records: Vec<Node>,
    pub links: Vec<Edge>,
    /// All of it, even if `records` is cut short.
    pub lock_set_size: usize,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Node {
    pub name: String,
    #[serde(rename = "type")]
    pub kind: String,
    pub scan: String,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Edge {
    pub record: String,
    pub field: String,
    /// `in`, `out` or `forward`.
    pub direction: String,
    /// A record's name, or else the link's text.
    pub target: String,
    pub text: String,
    /// `database`, `remote`, `disconnected` or `other`.
    pub kind: String,
}

/// The records in alarm, the worst first.
pub fn alarms(db: &'static Database) -> Vec<Alarm> {
    let stamped = |&record: &&'static Record| {
        let value = db.channel_of(record, "")?;
        Some((value, value.snapshot(Events::empty()).stamp)).filter(|(_, stamp)| stamp.severity != Severity::NoAlarm)
    };
    let mut alarms: Vec<_> = db.records().iter().filter_map(stamped).collect();
    alarms.sort_by_key(|(value, stamp)| (std::cmp::Reverse(stamp.severity), value.record().name()));
    let describe = |(value, stamp): (Channel, rtioc_db::Stamp)| Alarm {
        record: value.record().name().to_owned(),
        severity: stamp.severity.name().to_owned(),
        status: stamp.status.name().to_owned(),
        message: value.record().amsg.to_lossy_string(),
        value: plain_value(value),
        time: time_text(stamp.time),
    };
    alarms.into_iter().map(describe).collect()
}

pub fn graph(db: &'static Database, start: &'static Record) -> Graph {
    let members = db.lock_set(start);
    let mut neighbours: HashMap<u32, Vec<&'static Record>> = HashMap::new();
    for &record in &members {
        for target in db.links_of(record).into_iter().filter_map(|(_, link)| link.target()) {
            neighbours.entry(record.id()).or_default().push(target);
            neighbours.entry(target.id()).or_default().push(record);
        }
    }
    let (mut nearest, mut seen, mut queue) = (Vec::new(), BTreeSet::from([start.id()]), VecDeque::from([start]));
    while let Some(record) = queue.pop_front().filter(|_| nearest.len() < MAX_NODES) {
        nearest.push(record);
        queue.extend(neighbours.get(&record.id()).into_iter().flatten().filter(|other| seen.insert(other.id())));
    }
    // A JSON link joins records without a plain target.
    nearest.extend(members.iter().filter(|record| !seen.contains(&record.id())).take(MAX_NODES - nearest.len()));

    let shown: BTreeSet<_> = nearest.iter().map(|record| record.name()).collect();
    let all_edges =
        db.records().iter().flat_map(|record| db.links_of(record)).filter_map(|(field, link)| edge(field, link));
    let node = |&record: &&'static Record| Node {
        name: record.name().to_owned(),
        kind: record.kind().name.to_owned(),
        scan: db.channel_of(record, "SCAN").map(|scan| scan.to_text()).unwrap_or_default(),
    };
    let is_shown =
        |edge: &Edge| shown.contains(&*edge.record) || edge.kind != "database" && shown.contains(&*edge.target);
    Graph {
        records: nearest.iter().map(node).collect(),
        links: all_edges.filter(is_shown).collect(),
        lock_set_size: members.len(),
    }
}

fn edge(field: Channel, link: &Link) -> Option<Edge> {
    let text = link.text();
    let (target, kind) = match (link.target(), link::parse(&text).ok()?) {
        (Some(record), _) => (record.name(), "database"),
        (_, LinkText::Pv(pv)) => {
            let name = pv.name.split_once('.').map_or(pv.name, |(record, _)| record);
            (name, if link.state() == LinkState::Disconnected { "disconnected" } else { "remote" })
        }
        (_, LinkText::Hardware(_)) => (text.trim(), "other"),
        _ if link.is_constant() => return None,
        _ => (text.trim(), "other"),
    };
    let direction = match field.field().shape {
        Shape::Link(Direction::Out) => "out",
        Shape::Link(Direction::Forward) => "forward",
        _ => "in",
    };
    let [record, field, direction, target, kind] =
        [field.record().name(), field.field().name, direction, target, kind].map(str::to_owned);
    Some(Edge { record, field, direction, target, kind, text })
}
