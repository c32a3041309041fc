//! The first thing a newcomer sees: `examples/pid` closing its loop round the simulated plant.

use std::error::Error;
use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Write};
use std::net::{Ipv4Addr, TcpListener, UdpSocket};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use rtioc_rt::poison::lock;
use rtioc_syntax::environment;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;
use tempfile::TempDir;

use super::{chart, operator};
use crate::control::Ending;
use crate::control::client::Client;
use crate::shell::console;

type Result<T> = std::result::Result<T, Box<dyn Error>>;

const EXAMPLE: [(&str, &str); 2] = [
    ("st.cmd", include_str!("../../../../examples/pid/st.cmd")),
    ("pid.db", include_str!("../../../../examples/pid/pid.db")),
];
const SETPOINT: &str = "demo:pid";
const MEASUREMENT: &str = "demo:temperature";
const STEP_TO: f64 = 60.0;
const CA_PORT: u16 = 5064;
const LOG: &str = "iocd.log";

pub fn run() -> Result<()> {
    let iocctl = std::env::current_exe()?;
    let port = ca_port()?;
    let mut signals = Signals::new([SIGINT, SIGTERM, SIGHUP])?;
    let mut rig = Rig::start(&iocctl, port)?;
    let (ioc, pid) = rig.wait_until_running()?;

    let rig = Arc::new(Mutex::new(rig));
    let stop = move || lock(&rig).stop();
    let stop_on_signal = stop.clone();
    std::thread::spawn(move || {
        signals.forever().next();
        console::restore_terminal();
        std::process::exit(stop_on_signal().is_err().into());
    });

    let shown = show_the_loop(&ioc)
        .and_then(|()| tell_the_way_in(&iocctl, pid, port))
        .and_then(|()| Ok(operator::converse(&ioc, operator::console(&ioc)).map(drop)?));
    stop().and(shown)
}

/// The two processes and their folder. Each process ends when its input closes, so neither can outlive the demo.
struct Rig {
    /// The IOC first, so that it stops before its card goes.
    processes: Vec<Child>,
    folder: Option<TempDir>,
}

impl Rig {
    fn start(iocctl: &Path, port: u16) -> Result<Self> {
        let folder = tempfile::Builder::new().prefix("rtioc-demo-").tempdir()?;
        EXAMPLE.iter().try_for_each(|(name, text)| fs::write(folder.path().join(name), text))?;
        let spawn = |command: &mut Command| {
            // In a group of its own, a process is spared the terminal's Ctrl-C, and is stopped in its turn.
            let started = command.current_dir(&folder).stdin(Stdio::piped()).process_group(0).spawn();
            started.map_err(|cause| format!("cannot start {:?}: {cause}", command.get_program()))
        };
        let mut plant = spawn(Command::new(iocctl).args(["plant", "--until-eof"]).stdout(Stdio::piped()))?;
        let listening = plant.stdout.take().and_then(|output| BufReader::new(output).lines().next());
        listening.ok_or("the plant did not start")??;

        let log = File::create(folder.path().join(LOG))?;
        let mut iocd = Command::new(iocctl.with_file_name("iocd"));
        iocd.arg("st.cmd").env("EPICS_CAS_SERVER_PORT", port.to_string()).stdout(Stdio::null()).stderr(log);
        Ok(Self { processes: vec![spawn(&mut iocd)?, plant], folder: Some(folder) })
    }

    /// Returns the way to the IOC, and its process id.
    fn wait_until_running(&mut self) -> Result<(Client, u32)> {
        let (iocd, deadline) = (&mut self.processes[0], Instant::now() + Duration::from_secs(20));
        let mut running = None;
        while running.is_none() && iocd.try_wait()?.is_none() && Instant::now() < deadline {
            std::thread::sleep(Duration::from_millis(20));
            let client = Client::find(Some(&iocd.id().to_string())).ok();
            running = client.filter(|client| client.identity().is_ok_and(|identity| identity.state == "running"));
        }
        if let Some(folder) = &self.folder {
            io::copy(&mut File::open(folder.path().join(LOG))?, &mut io::stderr())?;
        }
        Ok((running.ok_or("the IOC did not start")?, iocd.id()))
    }

    fn stop(&mut self) -> Result<()> {
        let statuses = self.processes.drain(..).map(|mut process| process.wait()).collect::<io::Result<Vec<_>>>();
        self.folder = None;
        match statuses?.into_iter().zip(["IOC", "plant"]).find(|(status, _)| !status.success()) {
            Some((status, who)) => Err(format!("the {who} ended badly ({status})").into()),
            None => Ok(()),
        }
    }
}

/// The port that the user has set, else the usual one if it is free, else any.
fn ca_port() -> Result<u16> {
    if let Some(port) = ["EPICS_CAS_SERVER_PORT", "EPICS_CA_SERVER_PORT"].into_iter().find_map(environment::get) {
        return Ok(port.parse().map_err(|_| format!("the environment's server port, `{port}`, is no port"))?);
    }
    Ok(free_port(CA_PORT).or_else(|_| free_port(0))?)
}

/// `port`, or any for 0, if it is free on loopback for both TCP and UDP.
pub(super) fn free_port(port: u16) -> io::Result<u16> {
    let address = TcpListener::bind((Ipv4Addr::LOCALHOST, port))?.local_addr()?;
    UdpSocket::bind(address).map(|_| address.port())
}

fn show_the_loop(ioc: &Client) -> Result<()> {
    const COLUMNS: u32 = 64;
    const STEP_AT: u32 = 8;
    const INTERVAL: Duration = Duration::from_millis(20);
    const SETTLING: Duration = Duration::from_millis(800);
    let mut out = io::stdout();
    writeln!(out, "A simulated heater interrupts 1,000 times a second, and iocd closes a PID loop on it.")?;
    std::thread::sleep(SETTLING);
    ioc.latency(true)?;

    let first_setpoint = read(ioc, SETPOINT)?;
    let (start, mut samples) = (Instant::now(), Vec::new());
    for column in 0..COLUMNS {
        std::thread::sleep((start + INTERVAL * column).saturating_duration_since(Instant::now()));
        if column == STEP_AT {
            ask(ioc, &format!("dbpf {SETPOINT} {STEP_TO}"))?;
        }
        samples.push((read(ioc, SETPOINT)?, read(ioc, MEASUREMENT)?));
    }
    let last = read(ioc, MEASUREMENT)?;
    writeln!(
        out,
        "\nThe setpoint (·) steps from {first_setpoint} to {STEP_TO} degC; the temperature ends at {last:.1}."
    )?;
    writeln!(out, "{}", chart::response(&samples, 80.0, start.elapsed().as_secs_f64()))?;

    for thread in ioc.latency(false)? {
        if let (Some(output), Some(missed)) = (&thread.output, thread.missed) {
            writeln!(out, "Thread {} missed {missed} interrupts.", thread.name)?;
            writeln!(out, "{}", chart::histogram("interrupt to output", output))?;
        }
    }
    Ok(())
}

fn tell_the_way_in(iocctl: &Path, pid: u32, port: u16) -> Result<()> {
    let here = std::env::current_dir().unwrap_or_default();
    let iocctl = iocctl.strip_prefix(here).map_or(iocctl.to_owned(), |near| Path::new(".").join(near));
    let choice = if Client::all().len() > 1 { format!(" --ioc {pid}") } else { String::new() };
    let iocctl = format!("{}{choice}", iocctl.display());
    let address = if port == CA_PORT { "127.0.0.1".to_owned() } else { format!("127.0.0.1:{port}") };
    Ok(writeln!(
        io::stdout(),
        "From another terminal:\n  \
           {iocctl} latency\n  \
           {iocctl} dbpf {SETPOINT} 40\n  \
           EPICS_CA_AUTO_ADDR_LIST=NO EPICS_CA_ADDR_LIST={address} caget {MEASUREMENT}\n\
         Or here: dbl, dbpr {SETPOINT}, help. Ctrl-D stops the IOC and the plant."
    )?)
}

fn read(ioc: &Client, name: &str) -> Result<f64> {
    Ok(ask(ioc, &format!("dbgf {name}"))?.trim_start_matches("DBF_DOUBLE:").trim().parse()?)
}

fn ask(ioc: &Client, line: &str) -> Result<String> {
    let mut answer = Vec::new();
    match ioc.run(line, &mut answer, &mut io::stderr())? {
        Ending::Succeeded => Ok(String::from_utf8(answer)?),
        _ => Err(format!("`{line}` failed").into()),
    }
}
