//! What the IOC and its machine use, and the PVs that show it under the names of iocStats.

use std::io;
use std::sync::LazyLock;
use std::time::{Duration, Instant, SystemTime};

use nix::sys::resource::{Resource, getrlimit};
use nix::time::{ClockId, clock_gettime};
use nix::unistd::{SysconfVar, sysconf};
use rtioc_db::{Builder, Database, PutData};
use rtioc_rt::alloc_guard::realtime_allocations;
use rtioc_rt::thread::{self, Class, Spec};
use rtioc_syntax::Diagnostic;
use rtioc_syntax::macros::Macros;
use serde::{Deserialize, Serialize};

use crate::commands::show::local_time;
use crate::{Ioc, safety};

const UPDATE: Duration = Duration::from_secs(1);
/// A thread counts as stalled when its work is this late.
const PATIENCE: Duration = Duration::from_secs(2);

/// When the process started, on both clocks.
pub static STARTED: LazyLock<(Instant, SystemTime)> = LazyLock::new(|| (Instant::now(), SystemTime::now()));

/// Part of `iocctl`'s JSON, so its names are fixed.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Health {
    pub uptime_seconds: f64,
    pub cpu_seconds: f64,
    pub resident_bytes: u64,
    pub memory_is_locked: bool,
    pub open_files: u64,
    pub ca_clients: u64,
    pub ca_channels: u64,
    pub realtime_allocations: u64,
    pub stalled_threads: Vec<String>,
}

impl Health {
    pub fn of(ioc: &Ioc) -> Self {
        let (clients, channels) = ioc.channel_access.server().map(|server| server.census()).unwrap_or_default();
        let cpu = clock_gettime(ClockId::CLOCK_PROCESS_CPUTIME_ID).map(Duration::from).unwrap_or_default();
        let [resident_bytes, locked_bytes] = sizes("/proc/self/status", ["VmRSS:", "VmLck:"]);
        Self {
            uptime_seconds: STARTED.0.elapsed().as_secs_f64(),
            cpu_seconds: cpu.as_secs_f64(),
            resident_bytes,
            // That figure takes in address space with no memory behind it.
            memory_is_locked: locked_bytes > 0,
            // The listing itself has one open.
            open_files: std::fs::read_dir("/proc/self/fd").map_or(0, |files| files.count() as u64 - 1),
            ca_clients: clients as u64,
            ca_channels: channels as u64,
            realtime_allocations: realtime_allocations(),
            stalled_threads: ioc.stalled_threads(PATIENCE).into_iter().map(str::to_owned).collect(),
        }
    }
}

/// Adds the records.
pub fn load(builder: &mut Builder, prefix: &str) -> Result<(), Vec<Diagnostic>> {
    let statement = |(name, reading): (&str, Reading)| {
        let (kind, fields) = match reading {
            Reading::Number(_, "%") => ("ai", "field(EGU, \"%\") field(PREC, 1) field(HOPR, 100)".to_owned()),
            Reading::Number(_, unit) => ("ai", format!("field(EGU, \"{unit}\")")),
            Reading::Text(_) => ("stringin", String::new()),
        };
        format!("record({kind}, \"{}\") {{ {fields} }}\n", pv(prefix, name))
    };
    let text: String = Sample::default().readings(&Sample::default(), 0).into_iter().map(statement).collect();
    builder.load_text("the health PVs", &text, &Macros::default())?;
    safety::pvs::load(builder, &pv(prefix, "SAFE_HELD_CNT"), &pv(prefix, "SAFE_RELEASE"))
}

/// Keeps them up to date until the process ends.
pub fn start(ioc: &'static Ioc, db: &'static Database, prefix: &'static str) -> io::Result<()> {
    let keep_updating = move || {
        let mut before = Sample::take(ioc);
        loop {
            let mut now = Sample::take(ioc);
            now.heartbeat = before.heartbeat + u64::from(db.is_running() && now.health.stalled_threads.is_empty());
            for (name, reading) in now.readings(&before, db.records().len()) {
                let text = match reading {
                    Reading::Number(number, _) => number.to_string(),
                    Reading::Text(text) => text,
                };
                // A put fails only if someone has set the record's DISP, and so asked for that.
                let _ = db.channel(&pv(prefix, name)).map(|channel| db.put(channel, &PutData::Text(text.into())));
            }
            before = now;
            std::thread::sleep(UPDATE);
        }
    };
    thread::spawn(Spec { name: "rtHealth".to_owned(), class: Class::Housekeeping }, keep_updating).map(drop)
}

pub fn uptime(seconds: u64) -> String {
    let days = match seconds / 86_400 {
        0 => String::new(),
        1 => "1 day, ".to_owned(),
        days => format!("{days} days, "),
    };
    format!("{days}{:02}:{:02}:{:02}", seconds / 3600 % 24, seconds / 60 % 60, seconds % 60)
}

enum Reading {
    /// With its unit.
    Number(f64, &'static str),
    Text(String),
}

#[derive(Default)]
struct Sample {
    health: Health,
    heartbeat: u64,
    /// Of all the machine's CPUs.
    ticks: f64,
    idle_ticks: f64,
}

impl Sample {
    fn take(ioc: &Ioc) -> Self {
        let report = std::fs::read_to_string("/proc/stat").unwrap_or_default();
        let ticks: Vec<f64> = report.split_whitespace().skip(1).take(8).filter_map(|word| word.parse().ok()).collect();
        Self {
            health: Health::of(ioc),
            heartbeat: 0,
            ticks: ticks.iter().sum(),
            idle_ticks: ticks.iter().skip(3).take(2).sum(),
        }
    }

    fn readings(&self, before: &Self, records: usize) -> Vec<(&'static str, Reading)> {
        let health = &self.health;
        let count = |count: u64| Reading::Number(count as f64, "");
        let bytes = |bytes: u64| Reading::Number(bytes as f64, "byte");
        let share = |part: f64, whole: f64| {
            Reading::Number(if whole > 0.0 { (1e3 * part / whole).round().clamp(0.0, 1e3) / 10.0 } else { 0.0 }, "%")
        };
        let time_of_day = |time| Reading::Text(local_time(time, "%m/%d/%Y %H:%M:%S"));
        let kernel = |name| std::fs::read_to_string(format!("/proc/sys/kernel/{name}")).unwrap_or_default();
        let cpus = sysconf(SysconfVar::_NPROCESSORS_ONLN).ok().flatten().unwrap_or(1) as f64;
        let [total, available] = sizes("/proc/meminfo", ["MemTotal:", "MemAvailable:"]);
        let most_files = getrlimit(Resource::RLIMIT_NOFILE).map_or(0, |(limit, _)| limit);
        let (ticks, seconds) = (self.ticks - before.ticks, health.uptime_seconds - before.health.uptime_seconds);
        vec![
            ("HEARTBEAT", count(self.heartbeat)),
            ("UPTIME", Reading::Text(uptime(health.uptime_seconds as u64))),
            ("STARTTOD", time_of_day(STARTED.1)),
            ("TOD", time_of_day(SystemTime::now())),
            ("IOC_CPU_LOAD", share(health.cpu_seconds - before.health.cpu_seconds, seconds * cpus)),
            ("SYS_CPU_LOAD", share(ticks - (self.idle_ticks - before.idle_ticks), ticks)),
            ("CPU_CNT", Reading::Number(cpus, "")),
            ("MEM_USED", bytes(health.resident_bytes)),
            ("MEM_FREE", bytes(available)),
            ("MEM_MAX", bytes(total)),
            ("CA_CLNT_CNT", count(health.ca_clients)),
            ("CA_CONN_CNT", count(health.ca_channels)),
            ("FD_CNT", count(health.open_files)),
            ("FD_MAX", count(most_files)),
            ("FD_FREE", count(most_files.saturating_sub(health.open_files))),
            ("RECORD_CNT", count(records as u64)),
            ("SUSP_TASK_CNT", count(health.stalled_threads.len() as u64)),
            ("PROCESS_ID", count(std::process::id().into())),
            ("PARENT_ID", count(std::os::unix::process::parent_id().into())),
            ("HOSTNAME", Reading::Text(kernel("hostname").trim().to_owned())),
            ("KERNEL_VERS", Reading::Text(format!("Linux {}", kernel("osrelease").trim()))),
            ("EPICS_VERS", Reading::Text(format!("rtioc {}", env!("CARGO_PKG_VERSION")))),
        ]
    }
}

fn pv(prefix: &str, name: &str) -> String {
    format!("{}:{name}", prefix.trim_end_matches(':'))
}

/// In bytes, from one of the kernel's lists of kibibytes.
fn sizes<const N: usize>(file: &str, keys: [&str; N]) -> [u64; N] {
    let report = std::fs::read_to_string(file).unwrap_or_default();
    let size =
        |key| report.lines().find_map(|line| line.strip_prefix(key)?.split_whitespace().next()?.parse::<u64>().ok());
    keys.map(|key| size(key).unwrap_or_default() * 1024)
}
