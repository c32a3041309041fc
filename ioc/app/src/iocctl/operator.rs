//! `shell`, `logs`, `alarms` and `graph`: what an operator asks of a running IOC.

use std::io::{self, Write};
use std::path::PathBuf;
use std::time::{Duration, UNIX_EPOCH};

use super::{Options, Trouble};
use crate::commands::show::{local_time, one_line};
use crate::control::client::Client;
use crate::control::{Ending, Request};
use crate::reports::LogLine;
use crate::reports::records::{Alarm, Edge, Graph, Node};
use crate::shell::console::Console;
use crate::shell::glob;

const SEVERITIES: [&str; 3] = ["MINOR", "MAJOR", "INVALID"];

/// Show what the IOC has logged lately
#[derive(clap::Args)]
pub struct Logs {
    /// How many of the last lines, up to 2000
    #[arg(short = 'n', long, default_value_t = 50)]
    lines: usize,
    /// Go on until interrupted
    #[arg(short, long)]
    follow: bool,
}

/// List the records in alarm, the worst first
#[derive(clap::Args)]
pub struct Alarms {
    /// Only records whose names match
    pattern: Option<String>,
    /// Only this severity and worse
    #[arg(long, value_parser = SEVERITIES, ignore_case = true, default_value = "MINOR")]
    severity: String,
    /// Exit with 1 if there are any
    #[arg(long)]
    fail: bool,
}

/// Show a record's lock set, and the links in and out of it
#[derive(clap::Args)]
pub struct GraphOptions {
    record: String,
    /// Print it for Graphviz
    #[arg(long, conflicts_with = "json")]
    dot: bool,
}

/// From a pipe, it fails if any command has.
pub(super) fn shell(options: &Options) -> Result<(), Trouble> {
    let client = options.client()?;
    let name = client.identity().map_err(Trouble::Unreachable)?.name;
    let console = console(&client).for_operator(format!("{}> ", one_line(&name)), history_file());
    let is_interactive = console.is_interactive();
    let is_clean = converse(&client, console).map_err(Trouble::Unreachable)?;
    if is_clean || is_interactive { Ok(()) } else { Err(Trouble::Reported) }
}

pub fn console(client: &Client) -> Console {
    let client = client.clone();
    Console::open(move |line| client.complete(line))
}

/// Says whether every command succeeded.
pub fn converse(client: &Client, console: Console) -> Result<bool, String> {
    let mut is_clean = true;
    for line in console {
        match client.run(&line, &mut io::stdout(), &mut io::stderr())? {
            Ending::Left => break,
            ending => is_clean &= ending == Ending::Succeeded,
        }
    }
    Ok(is_clean)
}

pub(super) fn logs(options: &Options, logs: &Logs) -> Result<(), Trouble> {
    let with_hint = |trouble| match trouble {
        Trouble::Unreachable(why) => {
            Trouble::Unreachable(why + "; `journalctl -u rtioc@NAME` has a service's whole log")
        }
        other => other,
    };
    let client = options.client().map_err(with_hint)?;
    let mut lines: Vec<LogLine> = super::ask(&client, &Request::Log { first: 0 })?;
    let mut next = lines.last().map_or(0, |line| line.number + 1);
    lines.drain(..lines.len().saturating_sub(logs.lines));
    let drawn = |line: &LogLine| {
        let time = local_time(UNIX_EPOCH + Duration::from_secs_f64(line.unix_seconds), "%Y-%m-%d %H:%M:%S");
        format!("{time} {}\n", one_line(&line.text))
    };
    loop {
        // One line of JSON for each, so that a follower can read them as they come.
        for line in &lines {
            let text =
                if options.json { serde_json::to_string(line).map_err(super::failed)? + "\n" } else { drawn(line) };
            if io::stdout().write_all(text.as_bytes()).is_err() {
                return Ok(());
            }
        }
        if !logs.follow {
            return Ok(());
        }
        std::thread::sleep(Duration::from_millis(250));
        lines = super::ask(&client, &Request::Log { first: next })?;
        next = lines.last().map_or(next, |line| line.number + 1);
    }
}

pub(super) fn alarms(options: &Options, wanted: &Alarms) -> Result<(), Trouble> {
    let rank = |severity: &str| SEVERITIES.iter().position(|name| name.eq_ignore_ascii_case(severity));
    let mut alarms: Vec<Alarm> = super::ask(&options.client()?, &Request::Alarms)?;
    let pattern = wanted.pattern.as_deref().unwrap_or("*");
    alarms.retain(|alarm| rank(&alarm.severity) >= rank(&wanted.severity) && glob::matches(pattern, &alarm.record));
    let width = alarms.iter().map(|alarm| alarm.record.len()).max().unwrap_or_default().max("RECORD".len());
    let row = |[record, severity, status, time, rest]: [&str; 5]| {
        one_line(format!("{record:<width$}  {severity:<8} {status:<8} {time:<19.19}  {rest}").trim_end()) + "\n"
    };
    let rows = alarms.iter().map(|Alarm { record, severity, status, message, value, time }| {
        row([
            record,
            severity,
            status,
            time,
            &if message.is_empty() { value.clone() } else { format!("{value} ({message})") },
        ])
    });
    let table = row(["RECORD", "SEVERITY", "STATUS", "TIME", "VALUE"]) + &rows.collect::<String>();
    options.print(&alarms, if alarms.is_empty() { "No record is in alarm.\n".to_owned() } else { table })?;
    if wanted.fail && !alarms.is_empty() { Err(Trouble::Reported) } else { Ok(()) }
}

pub(super) fn graph(options: &Options, wanted: &GraphOptions) -> Result<(), Trouble> {
    let graph: Graph = super::ask(&options.client()?, &Request::Graph(wanted.record.clone()))?;
    options.print(&graph, if wanted.dot { dot(&graph) } else { outline(&graph) })
}

fn outline(Graph { records, links, lock_set_size }: &Graph) -> String {
    let cut = if records.len() < *lock_set_size {
        format!("; the nearest {} are shown", records.len())
    } else {
        String::new()
    };
    let mut text = format!("A lock set of {lock_set_size}{cut}\n");
    let line = |name: &str, Edge { direction, text, kind, .. }: &Edge| {
        let arrow = match direction.as_str() {
            "in" => "<-",
            "out" => "->",
            _ => "=>",
        };
        let note =
            if matches!(kind.as_str(), "remote" | "disconnected") { format!("  ({kind})") } else { String::new() };
        one_line(&format!("    {name:<5} {arrow} {text}{note}")) + "\n"
    };
    for Node { name, kind, scan } in records {
        text += &(one_line(&format!("{name}  ({kind}, {scan})")) + "\n");
        text.extend(links.iter().filter(|link| link.record == *name).map(|link| line(&link.field, link)));
    }
    let outsiders = links.iter().filter(|link| records.iter().all(|node| node.name != link.record));
    let outsiders: String = outsiders.map(|link| line(&format!("{}.{}", link.record, link.field), link)).collect();
    if outsiders.is_empty() { text } else { text + "From other lock sets:\n" + &outsiders }
}

/// An arrow follows the data, or for a forward link the processing.
fn dot(graph: &Graph) -> String {
    let escaped = |text: &str| one_line(text).replace('\\', "\\\\").replace('"', "\\\"");
    let mut text =
        "digraph links {\n  rankdir=LR;\n  subgraph cluster_lock_set {\n    label=\"lock set\";\n".to_owned();
    for Node { name, kind, scan } in &graph.records {
        let [name, kind, scan] = [name, kind, scan].map(|text| escaped(text));
        text += &format!("    \"{name}\" [shape=box, label=\"{name}\\n{kind}, {scan}\"];\n");
    }
    text += "  }\n";
    for Edge { record, field, direction, target, kind, .. } in &graph.links {
        let [from, to] = if direction == "in" { [target, record] } else { [record, target] }.map(|name| escaped(name));
        let style = if direction == "forward" {
            "bold"
        } else if kind == "database" {
            "solid"
        } else {
            "dashed"
        };
        text += &format!("  \"{from}\" -> \"{to}\" [label=\"{}\", style={style}];\n", escaped(field));
    }
    text + "}\n"
}

fn history_file() -> Option<PathBuf> {
    let variable = |name| std::env::var_os(name).map(PathBuf::from).filter(|path| path.is_absolute());
    let folder = variable("XDG_STATE_HOME").or_else(|| Some(variable("HOME")?.join(".local/state")))?.join("rtioc");
    std::fs::create_dir_all(&folder).ok().map(|()| folder.join("history"))
}
