//! `iocd`: its command line, its start and its end.

mod end;

use std::path::Path;
use std::sync::LazyLock;

use clap::{ArgMatches, CommandFactory, FromArgMatches};
use rtioc_db::log;
use rtioc_rt::{ending, thread};
use rtioc_syntax::{Diagnostic, environment};

use crate::console_log::say;
use crate::ioc::Settings;
use crate::shell::console::Console;
use crate::shell::{Failure, Outcome, Shell, completion};
use crate::{Application, Ioc, control, health, placement, supervisor};

/// A real-time EPICS IOC
///
/// It loads what the options name, in their order, runs the script, and then reads shell commands.
/// With -d or -x it calls iocInit, unless the script has.
#[derive(clap::Parser)]
#[command(name = "iocd", version)]
pub(crate) struct Options {
    /// Read no commands from standard input; run until a signal comes
    #[arg(short = 'S')]
    no_shell: bool,
    /// Add definitions to the built-in ones
    #[arg(short = 'D', value_name = "FILE.dbd")]
    definitions: Vec<String>,
    /// Set the macros of the -d files that follow, as "A=1,B=2"
    #[arg(short = 'm', value_name = "MACROS")]
    macros: Vec<String>,
    /// Enforce these access rules, with the macros of the -m before it
    #[arg(short = 'a', value_name = "FILE.acf")]
    access: Option<String>,
    /// Make the PVs PREFIX:exit and PREFIX:rt:...
    #[arg(short = 'x', value_name = "PREFIX")]
    prefix: Option<String>,
    /// Load records
    #[arg(short = 'd', value_name = "FILE.db")]
    databases: Vec<String>,
    /// Fail unless every thread gets its priority and CPU, and memory is locked
    #[arg(long)]
    require_rt: bool,
    /// softIoc's -s, which asks for the shell that is there anyway
    #[arg(short = 's', hide = true)]
    _shell: bool,
    /// The start-up script
    #[arg(value_name = "st.cmd")]
    script: Option<String>,
}

pub fn main(application: Application) -> ! {
    let matches = Options::command().get_matches();
    let options = Options::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
    if options.no_shell && options.script.is_none() && !options.implies_init() {
        let problem = "with -S there is nothing to do: give a script, -d or -x";
        Options::command().error(clap::error::ErrorKind::MissingRequiredArgument, problem).exit();
    }
    LazyLock::force(&health::STARTED);
    rtioc_rt::memory::share_heaps();
    thread::adopt_as_housekeeping("main");
    let settings = Settings {
        name: options.name(),
        requires_realtime: options.require_rt,
        has_exit_record: options.prefix.is_some(),
        is_offline: false,
    };
    let ioc = Ioc::new(application, settings);
    let faulty_rules = placement::start();
    if let Err(cause) = end::catch_all(ioc) {
        say(&format!("error: cannot prepare for the end of the process: {cause}"));
        std::process::exit(1);
    }
    let mut shell = Shell::on_console(ioc);

    // A faulty rule is printed, and must not keep the IOC from starting.
    _ = shell.report_all(&faulty_rules);
    let started = start(&mut shell, &options, &matches);
    if shell.print_failure(started).is_err_and(|failure| failure != Failure::Halted) {
        end::stop(1);
    }
    if options.no_shell {
        ending::sleep_for_ever();
    }
    for line in Console::open(|line| completion::complete(ioc, line)) {
        if shell.run_line(&line) == Err(Failure::Exit) {
            break;
        }
    }
    end::stop(ioc.has_failed().into())
}

fn start(shell: &mut Shell, options: &Options, matches: &ArgMatches) -> Outcome {
    let ioc = shell.ioc;
    log::console::start()?;
    supervisor::start_watchdog(ioc)?;
    match control::server::start(ioc) {
        Ok(path) => _ = end::SOCKET.set(path),
        Err(cause) => shell.report(
            &Diagnostic::warning(format!("iocctl cannot reach this IOC: {cause}"))
                .hint(format!("set {} to a folder of your own, with a short path", control::FOLDER_VARIABLE)),
        ),
    }
    if let Some(prefix) = &options.prefix {
        shell.call(&["rtStatsPrefix", prefix])?;
    }
    for file in &options.definitions {
        shell.call(&["dbLoadDatabase", file])?;
    }
    let positions = |id| matches.indices_of(id).into_iter().flatten();
    let macros_at = |position| {
        let macros = positions("macros").zip(&options.macros).take_while(|(at, _)| *at < position).last();
        macros.map_or("", |(_, macros)| macros)
    };
    for (position, file) in positions("access").zip(&options.access) {
        shell.call(&["asSetFilename", file])?;
        shell.call(&["asSetSubstitutions", macros_at(position)])?;
    }
    for (position, file) in positions("databases").zip(&options.databases) {
        shell.call(&["dbLoadRecords", file, macros_at(position)])?;
    }
    if let Some(script) = &options.script {
        environment::set("IOCSH_STARTUP_SCRIPT", script);
        let outcome = shell.run_script(script, "");
        if outcome == Err(Failure::Halted) && ioc.database().is_ok() {
            ioc.refuse_if_open()?;
        }
        outcome?;
    }
    ioc.refuse_if_half_loaded()?;
    if options.implies_init() && ioc.database().is_err() {
        shell.call(&["iocInit"])?;
    }
    Ok(())
}

impl Options {
    fn implies_init(&self) -> bool {
        !self.databases.is_empty() || self.prefix.is_some()
    }

    /// Sites keep each IOC's script in a folder named after it.
    fn name(&self) -> String {
        let script = Path::new(self.script.as_deref().unwrap_or("st.cmd"));
        let folder = || Some(std::path::absolute(script).ok()?.parent()?.file_name()?.to_string_lossy().into_owned());
        self.prefix.clone().or_else(folder).unwrap_or_else(|| "iocd".to_owned())
    }
}
