//! Start-up, the shell and the operator's tools.

pub mod shell;

mod autosave;
mod commands;
mod console_log;
mod control;
mod epics_settings;
mod health;
mod ioc;
mod iocctl;
mod iocd;
mod placement;
mod reports;
mod safety;
mod supervisor;
mod timing;
mod variables;

use std::process::ExitCode;

pub use ioc::Ioc;
use rtioc_db::Builder;

/// The two programs, with whatever a site adds to them.
#[derive(Default)]
pub struct Application {
    commands: Vec<shell::Command>,
    support: Vec<fn(&mut Builder)>,
}

impl Application {
    /// Adds a shell command, or replaces the built-in one of that name.
    #[must_use]
    pub fn command(mut self, command: shell::Command) -> Self {
        self.commands.push(command);
        self
    }

    /// Has `add` called before any file is loaded, to add record types and device support.
    #[must_use]
    pub fn support(mut self, add: fn(&mut Builder)) -> Self {
        self.support.push(add);
        self
    }

    /// Runs as `iocd`, with the process's command line.
    pub fn iocd(self) -> ! {
        iocd::main(self)
    }

    /// Runs as `iocctl`, whose `check` then knows what was added.
    pub fn iocctl(self) -> ExitCode {
        iocctl::main(self)
    }
}
