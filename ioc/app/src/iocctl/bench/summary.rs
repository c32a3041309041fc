//! Runs in words and tables: for the terminal, and for the report to mark up.

use std::collections::BTreeSet;

use super::load::Load;
use super::results::{Figures, Measurement, Run, Settings, Verdict, percentile};
use super::scenario::Scenario;
use super::schedule::TOLERANCE_NS;
use crate::commands::show::one_line;
use crate::iocctl::chart::{self, duration};
use crate::iocctl::trace;

/// A run and what it is called, which is nothing if it is alone.
pub type Labelled<'a> = (&'a str, &'a Run);
pub type Row = [String; 7];

pub const HEADINGS: [&str; 7] = ["", "p50", "p99", "p99.9", "max", "CPU", "samples"];

pub fn of_run(run: &Run) -> String {
    draw(&[("", run)])
}

pub fn of_pair([first, second]: [&Run; 2]) -> String {
    draw(&[("A", first), ("B", second)])
}

pub fn scenarios(runs: &[Labelled<'_>]) -> BTreeSet<Scenario> {
    runs.iter().flat_map(|(_, run)| &run.scenarios).map(|measured| measured.scenario).collect()
}

/// Who measured, and how.
pub fn introduction(runs: &[Labelled<'_>]) -> Vec<String> {
    let describe = |&(label, Run { rtioc, host, started, settings, .. }): &Labelled<'_>| {
        let machine = format!("rtioc {rtioc} on {} ({}), {started}", host.name, host.processor);
        [machine, conditions(settings)].map(|text| labelled(label, &text))
    };
    let mut lines: Vec<_> = runs.iter().flat_map(describe).collect();
    if let [(_, first), (_, second)] = runs {
        lines.extend((first.settings != second.settings).then(|| "The runs' settings differ.".to_owned()));
        let other = |check: &str| second.host.tuning.iter().find(|other| other.check == check);
        let pairs = first.host.tuning.iter().filter_map(|one| Some((one, other(&one.check)?)));
        let changed = pairs.filter(|(one, other)| one.finding != other.finding);
        lines.extend(
            changed.map(|(a, b)| format!("The tuning differs in {}. A: {}. B: {}.", a.check, a.finding, b.finding)),
        );
    }
    lines
}

/// The figures of each run's IOC and floor, with their names.
pub fn series<'a>(runs: &[Labelled<'a>], scenario: Scenario) -> Vec<(String, &'a Figures)> {
    let of_run = |&(label, run): &Labelled<'a>| {
        let sides = run.measurement(scenario).into_iter().flat_map(Measurement::sides);
        sides.map(move |(side, figures)| (format!("{label} {side}").trim().to_owned(), figures))
    };
    runs.iter().flat_map(of_run).collect()
}

/// The rows under [`HEADINGS`].
pub fn table(runs: &[Labelled<'_>], scenario: Scenario) -> Vec<Row> {
    let times =
        |figures: &Figures| [500, 990, 999, 1000].map(|permille| percentile(&figures.latency.buckets, permille));
    let row = |(name, figures): (String, &Figures)| {
        let [p50, p99, p999, max] = times(figures).map(duration);
        [name, p50, p99, p999, max, format!("{:.1}%", figures.cpu_share * 100.0), figures.latency.count.to_string()]
    };
    let ratio = |name: &str, above: Option<&Figures>, below: Option<&Figures>| {
        let (above, below) = (times(above?), times(below?));
        let [p50, p99, p999, max] =
            std::array::from_fn(|at| format!("{:.2}", above[at] as f64 / below[at].max(1) as f64));
        Some([name.to_owned(), p50, p99, p999, max, String::new(), String::new()])
    };
    let ioc = |run: usize| runs[run].1.measurement(scenario)?.ioc.as_ref();
    let floor = |run: usize| runs[run].1.measurement(scenario)?.floor.as_ref();
    let ratios = match runs.len() {
        1 => [ratio("IOC / floor", ioc(0), floor(0)), None],
        _ => [ratio("B / A IOC", ioc(1), ioc(0)), ratio("B / A floor", floor(1), floor(0))],
    };
    series(runs, scenario).into_iter().map(row).chain(ratios.into_iter().flatten()).collect()
}

/// What goes with a scenario's table.
pub fn remarks(runs: &[Labelled<'_>], scenario: Scenario) -> Vec<String> {
    let of_run = |&(label, run): &Labelled<'_>| {
        let remarks = run.measurement(scenario).map_or_else(|| vec!["Not part of this run.".to_owned()], remarks_on);
        remarks.iter().map(|remark| labelled(label, remark)).collect::<Vec<_>>()
    };
    runs.iter().flat_map(of_run).collect()
}

pub fn notes(runs: &[Labelled<'_>]) -> Vec<String> {
    runs.iter().flat_map(|(label, run)| run.notes.iter().map(|note| labelled(label, note))).collect()
}

pub fn verdict(&(label, run): &Labelled<'_>) -> Option<String> {
    let Verdict { max_p99_ns, passed, failures } = run.verdict.as_ref()?;
    let text = match (passed, duration(*max_p99_ns)) {
        (true, limit) => format!("PASS: the IOC's p99 is at most {limit} in every scenario."),
        (false, limit) => format!("FAIL: the IOC's p99 may be at most {limit}, but {}.", failures.join("; ")),
    };
    Some(labelled(label, &text))
}

fn draw(runs: &[Labelled<'_>]) -> String {
    let lines = |indent: &str, lines: Vec<String>| {
        String::from_iter(lines.iter().map(|line| format!("{indent}{}\n", one_line(line))))
    };
    let draw_row = |[name, cells @ ..]: Row| {
        format!("{name:<12}{}", cells.map(|cell| format!("{cell:>10}")).concat()).trim_end().to_owned()
    };
    let mut text = lines("", introduction(runs));
    for scenario in scenarios(runs) {
        text += &format!("\n{} ({})\n", scenario.title(), scenario.name());
        let rows = table(runs, scenario);
        let headings = (!rows.is_empty()).then(|| HEADINGS.map(str::to_owned));
        text += &lines("  ", headings.into_iter().chain(rows).map(draw_row).collect());
        if let [(_, run)] = runs {
            let ioc = run.measurement(scenario).and_then(|measured| measured.ioc.as_ref());
            text.extend(ioc.map(|ioc| chart::histogram("IOC", &ioc.latency)));
        }
        text += &lines("  ", remarks(runs, scenario));
    }
    text += &format!("\n{}", lines("note: ", notes(runs)));
    if let [(_, run)] = runs {
        let faults: Vec<_> =
            run.host.tuning.iter().filter(|found| !found.ok).map(|found| found.check.as_str()).collect();
        text.extend(
            (!faults.is_empty()).then(|| format!("note: `iocctl doctor` has cures for: {}\n", faults.join(", "))),
        );
    }
    text + &lines("", runs.iter().filter_map(verdict).collect())
}

fn conditions(Settings { duration_ns, rate_hz, early_ns, trace, load, card }: &Settings) -> String {
    let Load { cpu, memory, disk, ca } = *load;
    let loads =
        [(cpu, "CPU"), (memory, "memory"), (disk, "disk"), (ca, "CA")].into_iter().filter(|(count, _)| *count > 0);
    let loads: Vec<_> = loads.map(|(count, kind)| format!("{count} {kind}")).collect();
    let parts = [
        Some(format!("{} at {rate_hz} Hz", duration(*duration_ns))),
        Some(if loads.is_empty() { "no load".to_owned() } else { format!("load: {}", loads.join(", ")) }),
        early_ns.map(|lead| format!("the IOC wakes {} early", duration(lead))),
        trace.then(|| "flight recorder on".to_owned()),
        card.as_ref()
            .map(|card| format!("{}, {} bits from {:#x} to {:#x}", card.line, card.bits, card.write, card.read)),
    ];
    Vec::from_iter(parts.into_iter().flatten()).join("; ")
}

fn remarks_on(measured: &Measurement) -> Vec<String> {
    let fate = if measured.ioc.is_some() { "Cut short" } else { "Left out" };
    let mut remarks = Vec::from_iter(measured.problem.as_ref().map(|problem| format!("{fate}: {problem}.")));
    let late = measured.sides().filter(|(_, figures)| figures.sent_late > 0);
    let late: Vec<_> = late.map(|(side, figures)| format!("{} of the {side}'s", figures.sent_late)).collect();
    if !late.is_empty() {
        let (samples, tolerance) = (late.join(" and "), duration(TOLERANCE_NS));
        remarks.push(format!("The bench itself was over {tolerance} late with {samples} samples, and that counts."));
    }
    if let Some(causes) = &measured.causes {
        let found = causes.iter().filter(|tally| tally.times > 0).map(|tally| {
            format!(
                "The IOC {}: {} times late, {} deadlines skipped.",
                trace::title(tally.cause),
                tally.times,
                tally.deadlines
            )
        });
        remarks.extend(found);
        remarks.extend(causes.iter().all(|tally| tally.times == 0).then(|| "The IOC missed no deadline.".to_owned()));
    }
    remarks
}

fn labelled(label: &str, text: &str) -> String {
    if label.is_empty() { text.to_owned() } else { format!("{label}: {text}") }
}
