//! `iocctl`: the operator's tool.

mod bench;
mod ca;
pub(crate) mod chart;
mod check;
mod demo;
mod devices;
mod doctor;
mod makebpt;
mod metrics;
mod operator;
mod plant;
mod profile;
mod setup;
mod top;
mod trace;

use std::fmt::Display;
use std::io::{self, Write};
use std::process::ExitCode;
use std::time::Duration;

use clap::Parser;
use rtioc_syntax::Diagnostic;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::control::client::Client;
use crate::control::{self, Ending, Identity, Request};
use crate::{Application, reports};

/// Talk to running IOCs, and check their files
///
/// Any other COMMAND goes to the IOC's shell: `iocctl dbgf NAME`, or `iocctl help` for the list.
#[derive(Parser)]
#[command(name = "iocctl", version, disable_help_subcommand = true, arg_required_else_help = true)]
#[command(after_help = "Exit status: 0 done, 1 failed, 2 wrong usage, 3 no IOC to ask.")]
struct Options {
    /// Which IOC, when several run: its name, process id or socket path
    #[arg(long, global = true, value_name = "NAME")]
    ioc: Option<String>,
    /// Print a report as JSON
    #[arg(long, global = true)]
    json: bool,
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// List the running IOCs
    List,
    /// Talk to an IOC's shell, with history and completion
    #[command(name = "shell")]
    Converse,
    Top(top::Top),
    Logs(operator::Logs),
    Alarms(operator::Alarms),
    Graph(operator::GraphOptions),
    /// Print an IOC's figures for Prometheus
    Metrics,
    /// Check how well this machine suits real time, and say how to mend it
    Doctor,
    New(setup::New),
    #[command(hide = true)]
    Manuals(setup::Manuals),
    /// Show each thread's policy, priority and CPUs, as the kernel reports them
    Threads,
    /// Show each port's state, counters and round trips
    Ports,
    /// Draw the real-time threads' latency histograms
    Latency {
        /// Show only the threads that match this name or pattern
        thread: Option<String>,
        /// Then clear the histograms of all threads
        #[arg(long)]
        reset: bool,
    },
    Trace(trace::TraceOptions),
    Profile(profile::ProfileOptions),
    Bench(Box<bench::Bench>),
    #[command(flatten)]
    Ca(ca::Action),
    Check(check::Options),
    /// List the PCI cards, with their drivers and IOMMU groups
    Devices,
    Bind(devices::BindOptions),
    /// Keep VFIO cards that have safe outputs open between IOCs, so that the kernel does not reset them
    Keep,
    /// As root, put the kernel's interrupt threads beside those of an unprivileged IOC
    Steer,
    /// Run a PID loop against a simulated plant, on loopback
    Demo,
    Plant(plant::Options),
    Makebpt(makebpt::Options),
    #[command(external_subcommand)]
    Shell(Vec<String>),
}

enum Trouble {
    Failed(Diagnostic),
    /// The cause has been printed.
    Reported,
    Unreachable(String),
}

pub fn main(application: Application) -> ExitCode {
    let options = Options::parse();
    if let Some(problem) = options.conflict() {
        <Options as clap::CommandFactory>::command().error(clap::error::ErrorKind::ArgumentConflict, problem).exit();
    }
    if options.ioc.is_some() && options.action.asks_no_ioc() {
        _ = writeln!(io::stderr(), "{}", Diagnostic::warning("this command asks no IOC, so --ioc has no effect"));
    }
    let (status, diagnostic) = match run(application, &options) {
        Ok(()) => return ExitCode::SUCCESS,
        Err(Trouble::Reported) => return ExitCode::FAILURE,
        Err(Trouble::Failed(diagnostic)) => (1, diagnostic),
        Err(Trouble::Unreachable(why)) => (3, Diagnostic::error(why)),
    };
    let _ = writeln!(io::stderr(), "{diagnostic}");
    ExitCode::from(status)
}

fn run(application: Application, options: &Options) -> Result<(), Trouble> {
    let client = || Client::find(options.ioc.as_deref());
    match &options.action {
        Action::List => list(options),
        Action::Ports => {
            let ports = client().and_then(|client| client.ports()).map_err(Trouble::Unreachable)?;
            options.print(&ports, crate::reports::ports::draw(&ports, true))
        }
        Action::Converse => operator::shell(options),
        Action::Top(top) => top::run(options, top),
        Action::Logs(logs) => operator::logs(options, logs),
        Action::Alarms(alarms) => operator::alarms(options, alarms),
        Action::Graph(graph) => operator::graph(options, graph),
        Action::Metrics => {
            let overview = ask(&options.client()?, &Request::Overview)?;
            options.print(&overview, metrics::text(&overview))
        }
        Action::Doctor => doctor::run(options),
        Action::New(new) => setup::new(new).map_err(failed),
        Action::Manuals(manuals) => setup::manuals(manuals).map_err(failed),
        Action::Threads => {
            let threads = client().and_then(|client| client.threads()).map_err(Trouble::Unreachable)?;
            options.print(&threads, reports::thread_table(&threads))
        }
        Action::Latency { thread, reset } => {
            let mut threads = client().and_then(|client| client.latency(*reset)).map_err(Trouble::Unreachable)?;
            if let Some(pattern) = thread {
                threads.retain(|thread| crate::shell::glob::matches(pattern, &thread.name));
                if threads.is_empty() {
                    return Err(failed(format!("no real-time thread matches `{pattern}`")));
                }
            }
            options.print(&threads, chart::latency(&threads))
        }
        Action::Trace(wanted) => trace::run(options, wanted),
        Action::Profile(wanted) => profile::run(options, wanted),
        Action::Bench(wanted) => bench::run(application, options, wanted),
        Action::Shell(words) => options.order(&line(words)),
        Action::Ca(action) => ca::run(options, action),
        Action::Check(options) => check::run(application, options).map_err(|_| Trouble::Reported),
        Action::Steer => devices::steer(options),
        Action::Devices => devices::list(options),
        Action::Bind(options) => devices::bind(options).map_err(failed),
        Action::Keep => Err(failed(devices::keep())),
        Action::Demo => demo::run().map_err(failed),
        Action::Plant(options) => plant::run(options).map_err(failed),
        Action::Makebpt(options) => makebpt::run(options).map_err(Trouble::Failed),
    }
}

fn list(options: &Options) -> Result<(), Trouble> {
    #[derive(Serialize)]
    struct Row {
        #[serde(flatten)]
        identity: Identity,
        socket: String,
    }
    let mut rows = Vec::new();
    let chosen = options.ioc.is_some().then(|| options.client()).transpose()?;
    let identified = |client: Client| vec![(client.clone(), client.identity())];
    for (client, identity) in chosen.map_or_else(Client::all, identified) {
        match identity {
            Ok(identity) => rows.push(Row { identity, socket: client.socket.display().to_string() }),
            Err(why) => _ = writeln!(io::stderr(), "{}", Diagnostic::warning(why)),
        }
    }
    for name in control::closed_services() {
        let _ = writeln!(io::stderr(), "{}", Diagnostic::warning(control::refusal(&name)));
    }
    let mut table = format!("{:<20} {:>8}  {:<8} {:>8}  SOCKET\n", "NAME", "PID", "STATE", "RECORDS");
    for Row { identity: Identity { name, pid, state, records }, socket } in &rows {
        table += &format!("{:<20} {pid:>8}  {state:<8} {records:>8}  {socket}\n", name.escape_debug().to_string());
    }
    options.print(&rows, table)
}

impl Action {
    fn asks_no_ioc(&self) -> bool {
        use Action::*;
        matches!(self, Doctor | New(_) | Manuals(_) | Check(_) | Devices | Bind(_) | Demo | Plant(_) | Makebpt(_))
    }

    fn is_report(&self) -> bool {
        use Action::*;
        !matches!(
            self,
            Converse
                | Steer
                | New(_)
                | Manuals(_)
                | Ca(_)
                | Check(_)
                | Bind(_)
                | Demo
                | Plant(_)
                | Makebpt(_)
                | Shell(_)
        )
    }
}

impl Options {
    fn conflict(&self) -> Option<&'static str> {
        match &self.action {
            action if self.json && !action.is_report() => {
                Some("--json goes with the reports: list, threads, latency, top, logs, alarms and the like")
            }
            // It would be an argument of the command, and the command might go to another IOC.
            Action::Shell(words) if words.iter().any(|word| word == "--ioc" || word.starts_with("--ioc=")) => {
                Some("--ioc must come before a command for the IOC's shell")
            }
            _ => None,
        }
    }

    fn client(&self) -> Result<Client, Trouble> {
        Client::find(self.ioc.as_deref()).map_err(Trouble::Unreachable)
    }

    /// Runs a line in the IOC's shell.
    fn order(&self, line: &str) -> Result<(), Trouble> {
        let ending = self.client()?.run(line, &mut io::stdout(), &mut io::stderr()).map_err(Trouble::Unreachable)?;
        if ending == Ending::Failed { Err(Trouble::Reported) } else { Ok(()) }
    }

    fn print(&self, report: &impl Serialize, drawn: String) -> Result<(), Trouble> {
        let text = if self.json { serde_json::to_string(report).map_err(failed)? + "\n" } else { drawn };
        match io::stdout().write_all(text.as_bytes()) {
            Err(cause) if cause.kind() != io::ErrorKind::BrokenPipe => Err(failed(cause)),
            _ => Ok(()),
        }
    }
}

fn ask<T: DeserializeOwned>(client: &Client, request: &Request) -> Result<T, Trouble> {
    client.report(request).map_err(Trouble::Unreachable)?.map_err(|text| {
        let _ = writeln!(io::stderr(), "{text}");
        Trouble::Reported
    })
}

/// A single word is a whole line, in the IOC shell's syntax. Several arrive just as the user's own shell left them.
fn line(words: &[String]) -> String {
    let is_syntax = |c: char| c.is_whitespace() || "\"'\\(),<>$#".contains(c);
    // The line is logged, and a name in it must stay as an operator will search for it.
    let protected = |word: &String| match word.as_str() {
        word if !word.is_empty() && !word.contains(is_syntax) => word.to_owned(),
        word if !word.contains(['\'', '\\']) => format!("'{word}'"),
        word => word.chars().flat_map(|c| is_syntax(c).then_some('\\').into_iter().chain([c])).collect(),
    };
    if let [line] = words { line.clone() } else { words.iter().map(protected).collect::<Vec<_>>().join(" ") }
}

/// A time that is more than nothing, with its unit.
fn parse_duration(text: &str) -> Result<Duration, String> {
    let parsed = text.parse::<jiff::SignedDuration>().ok().filter(jiff::SignedDuration::is_positive);
    parsed
        .map(|duration| duration.unsigned_abs())
        .ok_or_else(|| "give a time such as 50us, 1.5ms, 10s or 2m".to_owned())
}

fn failed(cause: impl Display) -> Trouble {
    Trouble::Failed(Diagnostic::error(cause.to_string()))
}
