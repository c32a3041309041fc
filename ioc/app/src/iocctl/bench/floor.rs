//! The floor: a process whose one thread does a scenario's job with no IOC, and so shows this machine's limit.
//!
//! Its input is a [`Job`] and then questions, each a line of JSON. It answers each with a [`Status`].

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{Ipv4Addr, TcpListener};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, mpsc};

use rtioc_drivers::{Register, Width, ivshmem};
use rtioc_rt::histogram::Histogram;
use rtioc_rt::thread::{self, Class, Spec};
use rtioc_rt::{clock, memory};
use serde::{Deserialize, Serialize};

use super::Result;
use super::child::{Child, PATIENCE, Subject};
use super::loopback::Loopback;
use super::scenario::Scenario;
use super::stimulus::{ANSWER, CARD, COUNTER, MESSAGE_BYTES, SAMPLE};
use crate::control::send;
use crate::ioc::Settings;
use crate::reports::{self, ThreadLatency};
use crate::shell::Shell;
use crate::{Application, Ioc};

#[derive(Serialize, Deserialize)]
pub struct Job {
    pub scenario: Scenario,
    pub period_ns: u64,
    pub cpus: Vec<usize>,
    /// The SCHED_FIFO priority that the IOC's thread asked for.
    pub priority: Option<u8>,
    /// Where the simulated card listens.
    pub socket: PathBuf,
    pub card: Option<Loopback>,
}

#[derive(Serialize, Deserialize)]
struct Status {
    /// Where it echoes, in place of a Channel Access server.
    port: u16,
    cpu_seconds: f64,
    timing: ThreadLatency,
}

/// The measuring process's side.
pub struct Floor {
    pub child: Child,
    pub port: u16,
    link: BufReader<UnixStream>,
}

impl Floor {
    pub fn start(folder: &Path, job: &Job) -> Result<Self> {
        let (near, far) = UnixStream::pair()?;
        near.set_read_timeout(Some(PATIENCE))?;
        let mut command = Command::new(std::env::current_exe()?);
        command.args(["bench", "floor"]).stdin(OwnedFd::from(far.try_clone()?)).stdout(OwnedFd::from(far));
        let child = Child::spawn(&mut command, folder.join("floor.log"))?;
        drop(command);
        send(&near, job)?;
        let mut floor = Self { child, port: 0, link: BufReader::new(near) };
        floor.port = floor.status(false)?.port;
        Ok(floor)
    }

    fn status(&mut self, reset: bool) -> Result<Status> {
        let mut line = String::new();
        let _no_line_then = send(self.link.get_ref(), &reset).and_then(|()| self.link.read_line(&mut line));
        serde_json::from_str(&line)
            .map_err(|_| self.child.first_error().unwrap_or_else(|| "the floor does not answer".to_owned()).into())
    }
}

impl Subject for Floor {
    fn cpu_seconds(&mut self) -> Result<f64> {
        Ok(self.status(false)?.cpu_seconds)
    }

    fn timing(&mut self, reset: bool) -> Result<ThreadLatency> {
        Ok(self.status(reset)?.timing)
    }
}

const THREAD: &str = "floor";

/// The floor's own side. It returns when its input ends.
pub fn serve(application: Application) -> Result<()> {
    let mut lines = io::stdin().lines();
    let job: Job = serde_json::from_str(&lines.next().ok_or("there is no job")??)?;
    let (ticks, mut port) = (Arc::new(Ticks::default()), 0);
    let work: Box<dyn FnOnce() + Send> = match job.scenario {
        Scenario::Timer => {
            let ticks = Arc::clone(&ticks);
            Box::new(move || ticks.tick(job.period_ns))
        }
        Scenario::Put => {
            let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
            port = listener.local_addr()?.port();
            Box::new(move || _ = echo(&listener))
        }
        Scenario::Irq | Scenario::Spin | Scenario::Loopback => Box::new(answerer(application, &job)?),
    };
    start(&job, work)?;

    for line in lines {
        let threads = reports::threads();
        let thread = threads.iter().find(|thread| thread.name == THREAD).ok_or("the floor's thread has ended")?;
        let status =
            Status { port, cpu_seconds: thread.cpu_seconds, timing: ticks.report(serde_json::from_str(&line?)?) };
        send(io::stdout(), &status)?;
    }
    Ok(())
}

/// The thread gets what the IOC's has: its CPUs, its priority if that is allowed, and locked memory.
fn start(job: &Job, work: Box<dyn FnOnce() + Send>) -> Result<()> {
    let class = job.priority.map_or(Class::Housekeeping, |priority| Class::RealTime { priority });
    let (go, may_go) = mpsc::channel();
    thread::adopt_as_housekeeping("main");
    thread::spawn(Spec { name: THREAD.to_owned(), class }, move || may_go.recv().map_or((), |()| work()))?;
    let threads = thread::list();
    threads.iter().filter(|thread| thread.name == THREAD).try_for_each(|thread| thread::set_cpus(thread, &job.cpus))?;
    let _the_ioc_has_warned = memory::lock_current();
    Ok(go.send(())?)
}

#[derive(Default)]
struct Ticks {
    wake: Histogram,
    skipped: AtomicU64,
}

impl Ticks {
    /// Like a periodic scan, it skips the deadlines that have passed.
    fn tick(&self, period_ns: u64) {
        let mut deadline = clock::monotonic_ns() + period_ns;
        loop {
            clock::sleep_until(deadline);
            let late = clock::monotonic_ns() - deadline;
            self.wake.record(late);
            self.skipped.fetch_add(late / period_ns, Relaxed);
            deadline += (late / period_ns + 1) * period_ns;
        }
    }

    fn report(&self, reset: bool) -> ThreadLatency {
        let (wake, overruns) = (Some(self.wake.snapshot().into()), Some(self.skipped.load(Relaxed)));
        if reset {
            self.wake.reset();
        }
        ThreadLatency { wake, overruns, ..ThreadLatency::default() }
    }
}

fn echo(listener: &TcpListener) -> io::Result<()> {
    let (mut stream, mut message) = (listener.accept()?.0, [0; MESSAGE_BYTES]);
    stream.set_nodelay(true)?;
    loop {
        stream.read_exact(&mut message)?;
        stream.write_all(&message)?;
    }
}

fn answerer(application: Application, job: &Job) -> Result<impl FnOnce() + Send + use<>> {
    let device = ivshmem::connect(CARD, &job.socket)?;
    if job.scenario == Scenario::Spin {
        device.poll(0, COUNTER)?;
    }
    let mut interrupt = device.interrupt(0)?;
    let (sample, answer) =
        (device.window().register(SAMPLE, Width::U32)?, device.window().register(ANSWER, Width::U32)?);
    let card = job.card.as_ref().filter(|_| job.scenario == Scenario::Loopback);
    let detour = card.map(|card| open(application, card)).transpose()?;
    Ok(move || {
        let _stays_connected = device;
        while let Ok(1..) = interrupt.wait() {
            let mut value = sample.read();
            if let Some((written, read, flipped)) = &detour {
                written.write(value);
                value = read.read() ^ flipped;
            }
            answer.write(value);
        }
    })
}

/// Only a shell can run the card's line. Its IOC is never started.
fn open(application: Application, card: &Loopback) -> Result<(Register, Register, u64)> {
    let ioc = Ioc::new(application, Settings::default());
    let mut shell = Shell::new(ioc, Box::new(io::sink()), Box::new(io::stderr()));
    shell.run_line(&card.line).map_err(|_| "the card cannot be opened")?;
    let window = ioc.cards.find(&card.device)?.device.window();
    let register = |offset: u32| window.register(offset as usize, card.width());
    Ok((register(card.write)?, register(card.read)?, card.flipped()))
}
