//! One stretch of measuring, with a process of its own. Only one process at a time can have a card, or spin on a CPU.

use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, mpsc};
use std::time::Instant;

use rtioc_drivers::ivshmem::Server;
use rtioc_rt::thread::{self, Class, Policy, Spec};
use tempfile::TempDir;

use super::Result;
use super::child::Subject;
use super::floor::{Floor, Job};
use super::iocd::{Iocd, command};
use super::results::Settings;
use super::scenario::{PUT_RECORD, Scenario};
use super::schedule::{Observer, Samples};
use super::stimulus::{CARD, COUNTER, Echoes, Interrupts, Puts, STAMP, Stimulus};
use super::timer;
use crate::reports::flight::Tally;

/// Above all load, and below every thread that is measured.
const OBSERVER_PRIORITY: u8 = 1;

/// What all slices have in common.
pub struct Rig<'a> {
    pub settings: &'a Settings,
    /// Where the real-time thread runs.
    pub cpu: usize,
    /// Where all else does. The observer has the last of them.
    pub other_cpus: Vec<usize>,
    pub is_realtime: bool,
    /// What an IOC does not get on this machine.
    pub warnings: Vec<String>,
    pub stop: Arc<AtomicBool>,
}

pub struct Slice {
    pub samples: Samples,
    pub began: Instant,
    pub seconds: f64,
    pub cpu_seconds: f64,
    pub causes: Vec<Tally>,
}

/// A slice's folder, and its simulated card.
struct Stage {
    card: Arc<Server>,
    socket: PathBuf,
    folder: TempDir,
}

impl<'a> Rig<'a> {
    /// Starts an IOC to see where it puts its threads. Every slice then keeps to that.
    pub fn survey(settings: &'a Settings, stop: Arc<AtomicBool>) -> Result<Self> {
        let stage = Stage::new()?;
        let iocd = Iocd::start(stage.path(), &[], &Scenario::Timer.database(settings), "")?;
        let (scan, main) = (iocd.thread("scan-")?, iocd.thread("main")?);
        let cpu = *scan.cpus.first().ok_or("the IOC's scan has no CPU")?;
        let complaints = iocd.child.complaints();
        let warnings = complaints.lines().filter_map(|line| Some(line.split_once("warning: ")?.1.to_owned()));
        let warnings = warnings.filter(|warning| !warning.starts_with(&scan.name)).collect();
        Ok(Self { settings, cpu, other_cpus: main.cpus, is_realtime: scan.priority > 0, warnings, stop })
    }

    pub fn has_one_cpu(&self) -> bool {
        self.other_cpus.contains(&self.cpu)
    }

    /// Also returns the priority that the measured thread asked for.
    pub fn measure_ioc(&self, scenario: Scenario, count: u64) -> Result<(Slice, Option<u8>)> {
        let (Settings { load, early_ns, trace, .. }, stage) = (self.settings, Stage::new()?);
        let (script, database) = (self.script(scenario, &stage), scenario.database(self.settings) + &load.database());
        let mut iocd = Iocd::start(stage.path(), &script, &database, scenario.thread().unwrap_or_default())?;
        let thread = scenario.thread().map(|name| iocd.thread(name)).transpose()?;
        if let (Some(thread), Some(lead_ns)) = (&thread, early_ns) {
            iocd.order(&format!("rtEarlyWake {} {}", thread.name, *lead_ns as f64 / 1e3))?;
        }
        let mut clients = load.start_clients(&iocd.address)?;
        let traces = *trace && thread.is_some();
        let mut measure = || {
            let observer =
                self.observer(scenario, &stage, || Ok(Box::new(Puts::connect(&iocd.address, PUT_RECORD)?)))?;
            if traces {
                iocd.order(&format!("rtTraceOn {}", self.settings.period_ns() as f64 / 1e3))?;
            }
            let slice = self.measure(&mut iocd, observer, count)?;
            Ok(Slice { causes: if traces { iocd.causes()? } else { Vec::new() }, ..slice })
        };
        let slice: Result<_> = measure();
        iocd.child.check("the IOC")?;
        clients.check()?;
        Ok((slice?, thread.and_then(|thread| thread.wanted_priority)))
    }

    pub fn measure_floor(&self, scenario: Scenario, count: u64, priority: Option<u8>) -> Result<Slice> {
        let (Settings { load, card, .. }, stage) = (self.settings, Stage::new()?);
        // The clients load the machine as before, through an IOC that has no other work.
        let served = (load.ca > 0).then(|| Iocd::start(stage.path(), &self.keep_aside(), &load.database(), ""));
        let served = served.transpose()?;
        let mut clients =
            served.as_ref().map(|iocd| load.start_clients(&iocd.address)).transpose()?.unwrap_or_default();

        let cpus = if scenario.thread().is_some() { vec![self.cpu] } else { self.other_cpus.clone() };
        let (period_ns, socket) = (self.settings.period_ns(), stage.socket.clone());
        let mut floor =
            Floor::start(stage.path(), &Job { scenario, period_ns, cpus, priority, socket, card: card.clone() })?;
        let observer = self.observer(scenario, &stage, || Ok(Box::new(Echoes::connect(floor.port)?)));
        let slice = observer.and_then(|observer| self.measure(&mut floor, observer, count));
        floor.child.check("the floor")?;
        clients.check()?;
        slice
    }

    fn script(&self, scenario: Scenario, stage: &Stage) -> Vec<String> {
        let mut script = self.keep_aside();
        script.extend(scenario.thread().map(|name| format!("mcoreThreadRuleAdd measured * * {} ^{name}", self.cpu)));
        if scenario.has_simulated_card() {
            script.push(command(&["ivshmemConfigure", CARD, &stage.socket.to_string_lossy()]));
            script.extend(self.settings.trace.then(|| format!("irqStamp {CARD} 0 {STAMP}")));
        }
        match scenario {
            Scenario::Spin => script.push(format!("irqPoll {CARD} 0 {COUNTER}")),
            Scenario::Loopback => script.extend(self.settings.card.iter().map(|card| card.line.clone())),
            _ => {}
        }
        script
    }

    /// The lines that keep an IOC's threads off the measured CPU.
    fn keep_aside(&self) -> Vec<String> {
        let cpus = self.other_cpus.iter().map(usize::to_string).collect::<Vec<_>>().join(",");
        vec![format!("mcoreThreadModify main * * \"{cpus}\""), format!("mcoreThreadRuleAdd others * * \"{cpus}\" .")]
    }

    /// The timer has none.
    fn observer(
        &self,
        scenario: Scenario,
        stage: &Stage,
        connect: impl FnOnce() -> Result<Box<dyn Stimulus>>,
    ) -> Result<Option<Observer>> {
        let stimulus = match scenario {
            Scenario::Timer => return Ok(None),
            Scenario::Put => connect()?,
            _ => Box::new(Interrupts::new(&stage.card, scenario != Scenario::Spin, self.settings.trace)?),
        };
        let (shares_cpu, stop) = (self.has_one_cpu(), Arc::clone(&self.stop));
        self.on_observers_cpu(move || Observer::warmed_up(stimulus, shares_cpu, stop)).map(Some)
    }

    fn measure(&self, subject: &mut dyn Subject, observer: Option<Observer>, count: u64) -> Result<Slice> {
        let (period_ns, cpu_before, began) = (self.settings.period_ns(), subject.cpu_seconds()?, Instant::now());
        // The observer comes back, as the floor's echo would end with its connection.
        let (samples, _observer) = match observer {
            None => (Samples { latency: timer::measure(subject, count, period_ns, &self.stop)?, sent_late: 0 }, None),
            Some(mut observer) => {
                self.on_observers_cpu(move || Ok((observer.measure(count, period_ns)?, Some(observer))))?
            }
        };
        let cpu_seconds = subject.cpu_seconds()? - cpu_before;
        Ok(Slice { samples, began, seconds: began.elapsed().as_secs_f64(), cpu_seconds, causes: Vec::new() })
    }

    /// The thread is placed by hand: one of the real-time class would claim the CPU that is to be measured.
    fn on_observers_cpu<T: Send + 'static>(&self, work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
        let (cpus, is_realtime) = (Vec::from_iter(self.other_cpus.last().copied()), self.is_realtime);
        let placed = move || {
            let this = thread::current().ok_or("the observer is not listed")?;
            thread::set_cpus(&this, &cpus)?;
            nix::sys::prctl::set_timerslack(1)?;
            if is_realtime {
                thread::set_scheduling(&this, Policy::Fifo, OBSERVER_PRIORITY)?;
            }
            work()
        };
        let (done, outcome) = mpsc::channel();
        thread::spawn(Spec { name: "observer".to_owned(), class: Class::Housekeeping }, move || {
            _ = done.send(placed())
        })?;
        outcome.recv()?
    }
}

impl Stage {
    fn new() -> Result<Self> {
        let folder = tempfile::Builder::new().prefix("rtioc-bench-").tempdir()?;
        let socket = folder.path().join("card");
        Ok(Self { card: Arc::new(Server::bind(&socket, 4096, 1)?), socket, folder })
    }

    fn path(&self) -> &Path {
        self.folder.path()
    }
}
