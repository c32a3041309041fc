//! The processes that are measured. Each ends when its input closes, so none outlives `iocctl`.

use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{self, Command};
use std::time::Duration;

use rustix::process::{Pid, Resource, Rlimit, prlimit};

use super::Result;
use crate::reports::ThreadLatency;

/// The longest stall that is waited for.
pub const PATIENCE: Duration = Duration::from_secs(5);
/// The kernel kills a child whose real-time thread spins for this long, as when `iocctl` has been suspended.
const LONGEST_SPIN: Duration = Duration::from_secs(30);

/// Killed when it is dropped.
pub struct Child {
    process: process::Child,
    log: PathBuf,
}

/// The IOC or the floor, as far as they tell of themselves.
pub trait Subject {
    /// The CPU time that the measured threads have used.
    fn cpu_seconds(&mut self) -> Result<f64>;

    /// The timing of the periodic thread. With `reset` its histograms then start afresh.
    fn timing(&mut self, reset: bool) -> Result<ThreadLatency>;
}

impl Child {
    /// Its errors and warnings go to `log`.
    pub fn spawn(command: &mut Command, log: PathBuf) -> Result<Self> {
        // In a group of its own, it is spared the terminal's Ctrl-C.
        let started = command.stderr(File::create(&log)?).process_group(0).spawn();
        let process = started.map_err(|cause| format!("cannot start {:?}: {cause}", command.get_program()))?;
        let (child, limit) = (Self { process, log }, Some(LONGEST_SPIN.as_micros() as u64));
        let pid = Some(Pid::from_child(&child.process));
        // This fails if it has a lower limit already.
        let _ = prlimit(pid, Resource::Rttime, Rlimit { current: limit, maximum: limit });
        Ok(child)
    }

    pub fn complaints(&self) -> String {
        fs::read_to_string(&self.log).unwrap_or_default()
    }

    pub fn first_error(&self) -> Option<String> {
        self.complaints().lines().find_map(|line| Some(line.split_once("error: ")?.1.to_owned()))
    }

    /// Fails if it has ended, with its last words.
    pub fn check(&mut self, who: &str) -> Result<()> {
        let Some(status) = self.process.try_wait()? else { return Ok(()) };
        Err(format!("{who} has ended: {}", self.first_error().unwrap_or_else(|| status.to_string())).into())
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}
