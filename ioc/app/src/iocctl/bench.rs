//! `bench`: this machine's latencies with a real `iocd`, beside those of a bare thread that does the same job.

mod child;
mod floor;
mod html;
mod iocd;
mod load;
mod loopback;
mod plot;
mod results;
mod scenario;
mod schedule;
mod session;
mod slice;
mod stimulus;
mod summary;
mod timer;

use std::error::Error;
use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::{Duration, SystemTime};

use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use super::{Options, Trouble, failed, parse_duration};
use crate::Application;
use crate::commands::show::local_time;
use load::Load;
use loopback::Loopback;
use results::{Host, Run, Settings, Verdict};
use scenario::Scenario;
use session::Session;

type Result<T, E = Box<dyn Error + Send + Sync>> = std::result::Result<T, E>;

/// Measure this machine's latencies, with an IOC of its own and with a bare thread
///
/// It prints a summary, and writes NAME.json, NAME.hlog (HdrHistogram's log) and NAME.html.
#[derive(clap::Args)]
#[command(args_conflicts_with_subcommands = true)]
pub struct Bench {
    #[command(subcommand)]
    other: Option<Other>,
    /// What to measure, separated by commas; all if left out
    #[arg(long, value_delimiter = ',')]
    scenario: Vec<Scenario>,
    /// How long to measure the IOC in each scenario, from 100ms to 24h; the floor takes as long again
    #[arg(long, default_value = "5s", value_parser = duration)]
    duration: Duration,
    /// Samples a second, from 10 to 10000
    #[arg(long, value_name = "HZ", default_value_t = 1000, value_parser = clap::value_parser!(u32).range(10..=10_000))]
    rate: u32,
    /// Have the IOC's thread wake this long before it is due, and spin; the floor still sleeps
    #[arg(long, value_name = "LEAD", value_parser = parse_duration)]
    early: Option<Duration>,
    /// Switch on the IOC's flight recorder, and report why it missed deadlines
    #[arg(long)]
    trace: bool,
    /// Fail unless every scenario is measured, and the IOC's 99th percentile is at most this, such as 50us
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    max_p99: Option<Duration>,
    /// The files' name, before their endings; bench-DATE-TIME if left out
    #[arg(long, value_name = "NAME")]
    out: Option<PathBuf>,
    #[command(flatten)]
    load: Load,
    #[command(flatten)]
    card: loopback::Options,
}

#[derive(clap::Subcommand)]
enum Other {
    /// Set two runs side by side
    Compare {
        #[arg(value_name = "A.json")]
        first: PathBuf,
        #[arg(value_name = "B.json")]
        second: PathBuf,
        /// Also plot them together, in this file
        #[arg(long, value_name = "FILE")]
        html: Option<PathBuf>,
    },
    /// Play the bare thread, for the process that measures
    #[command(hide = true)]
    Floor,
}

pub(super) fn run(application: Application, options: &Options, bench: &Bench) -> Result<(), Trouble> {
    match &bench.other {
        Some(Other::Floor) => floor::serve(application).map_err(failed),
        Some(Other::Compare { first, second, html }) => compare(options, [first, second], html.as_deref()),
        None if options.ioc.is_some() => Err(failed("bench starts an IOC of its own, so --ioc has no meaning")),
        None => {
            let (run, has_failed) = measure(bench).map_err(failed)?;
            options.print(&run, summary::of_run(&run))?;
            let is_refused = run.verdict.is_some_and(|verdict| !verdict.passed);
            if has_failed || is_refused { Err(Trouble::Reported) } else { Ok(()) }
        }
    }
}

/// Also says whether a scenario broke off, as opposed to being one that this machine cannot run.
fn measure(bench: &Bench) -> Result<(Run, bool)> {
    let (settings, started) = (bench.settings()?, SystemTime::now());
    let scenarios = bench.scenarios(&settings)?;
    let name = bench.out.clone().unwrap_or_else(|| local_time(started, "bench-%Y%m%d-%H%M%S").into());
    let paths @ [json, log, page] = &["json", "hlog", "html"].map(|ending| name.with_added_extension(ending));
    if let Some(path) = paths.iter().find(|path| path.exists()) {
        return Err(format!("`{}` is there already; give another name with --out", path.display()).into());
    }
    let stop = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM, SIGHUP] {
        signal_hook::flag::register(signal, Arc::clone(&stop))?;
    }

    let mut session = Session::start(&settings, &scenarios, log, stop)?;
    let measurements: Vec<_> = scenarios.iter().map(|&scenario| session.measure(scenario)).collect();
    let (notes, has_failed) = session.finish();
    let run = Run {
        format: results::FORMAT.to_owned(),
        version: results::VERSION,
        rtioc: env!("CARGO_PKG_VERSION").to_owned(),
        started: local_time(started, "%Y-%m-%dT%H:%M:%S%:z"),
        host: Host::examine(),
        settings,
        notes,
        verdict: bench.max_p99.map(|limit| Verdict::on(&measurements, nanoseconds(limit))),
        scenarios: measurements,
    };
    write_new(json, &(serde_json::to_string(&run)? + "\n"))?;
    write_new(page, &html::page(&[("", &run)]))?;
    let _ = writeln!(io::stderr(), "Wrote {}, {} and {}", json.display(), log.display(), page.display());
    Ok((run, has_failed))
}

fn compare(options: &Options, paths: [&PathBuf; 2], page: Option<&Path>) -> Result<(), Trouble> {
    let [first, second] = paths.map(|path| Run::read(path).map_err(Trouble::Failed));
    let (first, second) = (first?, second?);
    if let Some(page) = page {
        write_new(page, &html::page(&[("A", &first), ("B", &second)])).map_err(failed)?;
    }
    options.print(&[&first, &second], summary::of_pair([&first, &second]))
}

impl Bench {
    fn settings(&self) -> Result<Settings> {
        let settings = Settings {
            duration_ns: nanoseconds(self.duration),
            rate_hz: self.rate,
            early_ns: self.early.map(nanoseconds),
            trace: self.trace,
            load: self.load,
            card: Loopback::named_by(&self.card)?,
        };
        let longest_lead = settings.period_ns() / 2;
        if settings.early_ns.is_some_and(|lead| lead > longest_lead) {
            return Err(
                format!("--early may be at most half the period, {}", super::chart::duration(longest_lead)).into()
            );
        }
        Ok(settings)
    }

    fn scenarios(&self, settings: &Settings) -> Result<Vec<Scenario>> {
        let has_card = settings.card.is_some();
        let is_wanted = |scenario: &Scenario| match self.scenario[..] {
            [] => *scenario != Scenario::Loopback || has_card,
            _ => self.scenario.contains(scenario),
        };
        let wanted: Vec<_> =
            <Scenario as clap::ValueEnum>::value_variants().iter().copied().filter(is_wanted).collect();
        match (wanted.contains(&Scenario::Loopback), has_card) {
            (true, false) => Err("the loopback scenario needs --card and --write".into()),
            (false, true) => Err("--card is for the loopback scenario, which --scenario leaves out".into()),
            _ if self.early.is_some() && wanted.iter().all(|one| matches!(one, Scenario::Spin | Scenario::Put)) => {
                Err("--early is for the scenarios whose real-time thread sleeps: timer, irq and loopback".into())
            }
            _ if self.trace && wanted == [Scenario::Put] => {
                Err("a put meets no thread that --trace could record".into())
            }
            _ => Ok(wanted),
        }
    }
}

fn create_new(path: &Path) -> Result<File> {
    Ok(File::create_new(path).map_err(|cause| format!("cannot make `{}`: {cause}", path.display()))?)
}

fn write_new(path: &Path, text: &str) -> Result<()> {
    let written = create_new(path)?.write_all(text.as_bytes());
    Ok(written.map_err(|cause| format!("cannot write `{}`: {cause}", path.display()))?)
}

fn duration(text: &str) -> Result<Duration, String> {
    let allowed = Duration::from_millis(100)..=Duration::from_hours(24);
    Some(parse_duration(text)?).filter(|time| allowed.contains(time)).ok_or_else(|| "give from 100ms to 24h".to_owned())
}

fn nanoseconds(time: Duration) -> u64 {
    time.as_nanos().try_into().unwrap_or(u64::MAX)
}
