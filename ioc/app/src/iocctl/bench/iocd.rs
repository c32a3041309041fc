//! The IOC that is measured: the `iocd` beside this program, on a loopback port of its own.

use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};
use std::{env, fs, io};

use rtioc_ca::config::ClientConfig;

use super::Result;
use super::child::{Child, Subject};
use crate::control::client::Client;
use crate::control::{Ending, FOLDER_VARIABLE, Request};
use crate::iocctl::demo::free_port;
use crate::iocctl::line;
use crate::reports::flight::{Tally, Trace};
use crate::reports::{ThreadLatency, ThreadRow};

const START_UP: Duration = Duration::from_secs(20);
/// The one variable of EPICS that it inherits.
const ALLOW_PRIORITIES: &str = "EPICS_ALLOW_POSIX_THREAD_PRIORITY_SCHEDULING";

pub struct Iocd {
    pub child: Child,
    /// How a Channel Access client finds it.
    pub address: ClientConfig,
    control: Client,
    /// How the names of the measured threads begin.
    measured: &'static str,
}

impl Iocd {
    /// Runs `script`, loads `database`, and returns once the IOC runs. `folder` takes its files.
    pub fn start(folder: &Path, script: &[String], database: &str, measured: &'static str) -> Result<Self> {
        let [script_file, database_file] = ["st.cmd", "bench.db"].map(|name| folder.join(name));
        let load = command(&["dbLoadRecords", &database_file.to_string_lossy()]);
        fs::write(&database_file, database)?;
        fs::write(&script_file, format!("on error break\n{}\n{load}\niocInit\n", script.join("\n")))?;

        let network = network(free_port(0).or_else(|_| free_port(0))?);
        let mut iocd = Command::new(env::current_exe()?.with_file_name("iocd"));
        let is_inherited =
            |name: &str| !name.starts_with("EPICS_") && name != "NOTIFY_SOCKET" || name == ALLOW_PRIORITIES;
        iocd.env_clear().envs(env::vars_os().filter(|(name, _)| is_inherited(&name.to_string_lossy())));
        iocd.envs(network.clone()).env(FOLDER_VARIABLE, folder);
        iocd.arg(script_file).stdin(Stdio::piped()).stdout(Stdio::null());
        let mut child = Child::spawn(&mut iocd, folder.join("iocd.log"))?;

        let control = wait_until_running(&mut child, folder)?;
        let address = ClientConfig::read(|wanted| Some(network.iter().find(|(name, _)| *name == wanted)?.1.clone()))?;
        Ok(Self { child, address, control, measured })
    }

    /// The first thread whose name begins so.
    pub fn thread(&self, prefix: &str) -> Result<ThreadRow> {
        let found = self.control.threads()?.into_iter().find(|thread| thread.name.starts_with(prefix));
        Ok(found.ok_or_else(|| format!("the IOC has no thread `{prefix}*`"))?)
    }

    pub fn order(&self, line: &str) -> Result<()> {
        let mut errors = Vec::new();
        match self.control.run(line, &mut io::sink(), &mut errors)? {
            Ending::Succeeded => Ok(()),
            _ => Err(format!("`{line}` failed: {}", String::from_utf8_lossy(&errors).trim()).into()),
        }
    }

    /// What the flight recorder of the measured thread has counted.
    pub fn causes(&self) -> Result<Vec<Tally>> {
        let trace: Trace = self.control.report(&Request::Trace)??;
        let thread = trace.threads.into_iter().find(|thread| thread.name.starts_with(self.measured));
        Ok(thread.ok_or("the flight recorder has recorded nothing")?.causes)
    }
}

impl Subject for Iocd {
    fn cpu_seconds(&mut self) -> Result<f64> {
        let threads = self.control.threads()?;
        Ok(threads
            .iter()
            .filter(|thread| thread.name.starts_with(self.measured))
            .map(|thread| thread.cpu_seconds)
            .sum())
    }

    fn timing(&mut self, reset: bool) -> Result<ThreadLatency> {
        let found = self.control.latency(reset)?.into_iter().find(|thread| thread.name.starts_with(self.measured));
        Ok(found.ok_or("the IOC has no periodic thread")?)
    }
}

/// A line for the IOC's shell, whose words stay as they are.
pub fn command(words: &[&str]) -> String {
    line(&words.iter().map(|&word| word.to_owned()).collect::<Vec<_>>())
}

/// Even beacons go to its own port, so that the machine's other clients do not search afresh at every start.
fn network(port: u16) -> Vec<(&'static str, String)> {
    let lists = ["EPICS_CA_ADDR_LIST", "EPICS_CAS_INTF_ADDR_LIST", "EPICS_CAS_BEACON_ADDR_LIST"];
    let switches = ["EPICS_CA_AUTO_ADDR_LIST", "EPICS_CAS_AUTO_BEACON_ADDR_LIST", "PVXS_QSRV_ENABLE"];
    let ports = ["EPICS_CA_SERVER_PORT", "EPICS_CA_REPEATER_PORT"];
    let set = |names: &[&'static str], value: &str| Vec::from_iter(names.iter().map(|&name| (name, value.to_owned())));
    [set(&lists, "127.0.0.1"), set(&switches, "NO"), set(&ports, &port.to_string())].concat()
}

fn wait_until_running(child: &mut Child, folder: &Path) -> Result<Client> {
    let deadline = Instant::now() + START_UP;
    while Instant::now() < deadline {
        child.check("the IOC")?;
        let mut files = fs::read_dir(folder)?.flatten().map(|entry| entry.path());
        let socket = files.find(|path| path.extension().is_some_and(|ending| ending == "sock"));
        match socket.map(|socket| Client { socket }) {
            Some(client) if client.identity().is_ok_and(|identity| identity.state == "running") => return Ok(client),
            _ if child.complaints().contains("error: ") => break,
            _ => std::thread::sleep(Duration::from_millis(10)),
        }
    }
    Err(format!("the IOC did not start: {}", child.first_error().unwrap_or_else(|| child.complaints())).into())
}
