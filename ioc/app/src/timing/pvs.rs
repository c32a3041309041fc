//! The latency PVs: ordinary soft records, which a housekeeping thread writes.

use std::io;
use std::time::Duration;

use rtioc_db::{Builder, Database, OwnedValues, PutData, ThreadStats};
use rtioc_devices::Cards;
use rtioc_drivers::ports::Ports;
use rtioc_pva::groups::GroupFile;
use rtioc_rt::alloc_guard::realtime_allocations;
use rtioc_rt::thread::{self, Class, Spec};
use rtioc_syntax::Diagnostic;
use rtioc_syntax::json::Json;
use rtioc_syntax::macros::Macros;

use crate::reports::{Distribution, ThreadLatency};

const UPDATE: Duration = Duration::from_secs(1);
/// Zero, then five to a decade from 100 ns to 10 s.
const BINS: usize = 42;

/// Refuses a prefix that could not begin a record's name.
pub fn check_prefix(prefix: &str) -> Result<(), String> {
    match prefix.chars().find(|&c| !c.is_ascii_graphic() || "\"'.$\\".contains(c)) {
        _ if prefix.is_empty() => Err("the prefix is empty".to_owned()),
        Some(character) => Err(format!("a prefix cannot contain {character:?}")),
        None => Ok(()),
    }
}

/// Adds the records for the threads that `builder` will have, and returns the table of their histograms.
pub fn load(builder: &mut Builder, cards: &Cards, ports: &Ports, prefix: &str) -> Result<GroupFile, Vec<Diagnostic>> {
    let scan = |name| ThreadLatency { name, ..super::of_scan(&ThreadStats::default()) };
    let mut threads: Vec<_> = builder.thread_names().into_iter().map(scan).collect();
    threads.extend(cards.vectors().into_iter().map(super::of_interrupt));
    let microseconds = "field(EGU, us) field(PREC, 2)";
    let statement = |(name, reading)| match reading {
        Reading::Time(_) => format!("record(ai, \"{name}\") {{ {microseconds} }}\n"),
        Reading::Count(_) => format!("record(ai, \"{name}\") {{}}\n"),
        Reading::Bins(_) => format!("record(waveform, \"{name}\") {{ field(FTVL, DOUBLE) field(NELM, {BINS}) }}\n"),
    };
    let readings = readings(prefix, &threads, ports);
    let table = table(prefix, &readings);
    let text: String = readings.into_iter().map(statement).collect();
    builder.set_records_once_only(false);
    builder.load_text("the latency PVs", &text, &Macros::default())?;
    let stem = format!("{}:rt:safe", prefix.trim_end_matches(':'));
    crate::safety::pvs::load(builder, &format!("{stem}:held"), &format!("{stem}:release")).map(|()| table)
}

/// Keeps them up to date until the process ends.
pub fn start(
    db: &'static Database,
    cards: &'static Cards,
    ports: &'static Ports,
    prefix: &'static str,
) -> io::Result<()> {
    let update = move || {
        for (name, reading) in readings(prefix, &super::report(db, cards), ports) {
            let values = match reading {
                Reading::Time(ns) => vec![ns as f64 / 1e3],
                Reading::Count(count) => vec![count as f64],
                Reading::Bins(bins) => bins,
            };
            // A put fails only if someone has set the record's DISP, and so asked for that.
            let _ = db.channel(&name).map(|channel| db.put(channel, &PutData::Values(OwnedValues::Double(values))));
        }
    };
    update();
    let keep_updating = move || {
        loop {
            std::thread::sleep(UPDATE);
            update();
        }
    };
    thread::spawn(Spec { name: "rtStats".to_owned(), class: Class::Housekeeping }, keep_updating).map(drop)
}

enum Reading {
    Time(u64),
    Count(u64),
    Bins(Vec<f64>),
}

/// Every PV's name, with its value.
fn readings(prefix: &str, threads: &[ThreadLatency], ports: &Ports) -> Vec<(String, Reading)> {
    let mut all = Vec::new();
    let mut add = |name: String, reading| all.push((format!("{}:rt:{name}", prefix.trim_end_matches(':')), reading));
    add("allocations".to_owned(), Reading::Count(realtime_allocations()));
    add("edges".to_owned(), Reading::Bins(edges_ns().iter().map(|edge| edge / 1e3).collect()));
    for latency @ ThreadLatency { name, overruns, missed, .. } in threads {
        let thread = name.replace(|c: char| !c.is_ascii_alphanumeric() && c != '-', "_");
        for (figure, distribution) in latency.named() {
            add(format!("{thread}:{figure}:p50"), Reading::Time(distribution.p50_ns));
            add(format!("{thread}:{figure}:p99"), Reading::Time(distribution.p99_ns));
            add(format!("{thread}:{figure}:max"), Reading::Time(distribution.max_ns));
            add(format!("{thread}:{figure}:hist"), Reading::Bins(bins(distribution)));
        }
        for (counter, count) in [("overruns", overruns), ("missed", missed)] {
            count.inspect(|&count| add(format!("{thread}:{counter}"), Reading::Count(count)));
        }
    }
    for row in ports.all().into_iter().map(crate::reports::ports::row) {
        let port = format!("port:{}", row.name.replace(|c: char| !c.is_ascii_alphanumeric() && c != '-', "_"));
        add(format!("{port}:trip:p50"), Reading::Time(row.round_trip.p50_ns));
        add(format!("{port}:trip:p99"), Reading::Time(row.round_trip.p99_ns));
        add(format!("{port}:trip:max"), Reading::Time(row.round_trip.max_ns));
        add(format!("{port}:trip:hist"), Reading::Bins(bins(&row.round_trip)));
        row.counters.into_iter().for_each(|(name, count)| add(format!("{port}:{name}"), Reading::Count(count)));
    }
    all
}

/// An NTTable with a column for the edges and for each histogram. The one that is written last sends it.
fn table(prefix: &str, readings: &[(String, Reading)]) -> GroupFile {
    let stem = format!("{}:rt:", prefix.trim_end_matches(':'));
    let text = |text: &str| Json::String(text.into());
    let object =
        |members: Vec<(&str, Json)>| Json::Object(members.into_iter().map(|(key, json)| (key.into(), json)).collect());
    let pvs: Vec<_> = readings.iter().filter(|(_, it)| matches!(it, Reading::Bins(_))).map(|(name, _)| name).collect();
    let labels = pvs.iter().map(|pv| text(pv[stem.len()..].trim_end_matches(":hist"))).collect();
    let mut fields = vec![
        ("+id".into(), text("epics:nt/NTTable:1.0")),
        ("labels".into(), object(vec![("+type", text("const")), ("+const", Json::Array(labels))])),
    ];
    for (index, pv) in pvs.iter().enumerate() {
        let is_last = index + 1 == pvs.len();
        let mapping =
            |kind, trigger| object(vec![("+type", text(kind)), ("+channel", text(pv)), ("+trigger", text(trigger))]);
        fields.push((format!("value.c{index:03}"), mapping("plain", if is_last { "*" } else { "" })));
        fields.extend(is_last.then(|| (String::new(), mapping("meta", ""))));
    }
    GroupFile {
        name: "the latency PVs".into(),
        definitions: Json::Object(vec![(stem + "table", Json::Object(fields))]),
    }
}

fn edges_ns() -> [f64; BINS] {
    std::array::from_fn(|bin| if bin == 0 { 0.0 } else { (100.0 * 10f64.powf((bin - 1) as f64 / 5.0)).round() })
}

fn bins(distribution: &Distribution) -> Vec<f64> {
    let (edges, mut bins) = (edges_ns(), vec![0.0; BINS]);
    for &(low_ns, _, count) in &distribution.buckets {
        bins[edges.partition_point(|&edge| edge <= low_ns as f64) - 1] += count as f64;
    }
    bins
}
