//! One IOC: what its shells share.

pub(crate) mod access;
mod channel_access;
mod exit_record;
mod lifecycle;
mod pvaccess;

use std::collections::BTreeMap;
use std::sync::{Mutex, OnceLock};
use std::time::Duration;

use rtioc_ca::shared::descriptors;
use rtioc_db::{Builder, Database, RunState};
use rtioc_devices::asyn::Conversations;
use rtioc_devices::regdev::RegDev;
use rtioc_devices::stream::Stream;
use rtioc_devices::vme::Vme;
use rtioc_devices::{Cards, explore, soft};
use rtioc_drivers::ports::Ports;
use rtioc_rt::poison::lock;
use rtioc_syntax::{Diagnostic, environment};

use crate::autosave::Autosave;
use crate::control::Identity;
use crate::safety::{self, Safety};
use crate::shell::{Command, Failure, Outcome};
use crate::variables::Variables;
use crate::{Application, commands, console_log};
use access::AccessSettings;
use channel_access::ChannelAccess;
use pvaccess::PvAccess;

/// An IOC, from its first command until the process ends.
pub struct Ioc {
    pub(crate) variables: Variables,
    pub(crate) cards: &'static Cards,
    pub(crate) regdev: &'static RegDev,
    pub(crate) stream: &'static Stream,
    pub(crate) vme: &'static Vme,
    pub(crate) ports: &'static Ports,
    pub(crate) conversations: Conversations,
    pub(crate) channel_access: ChannelAccess,
    pub(crate) pvaccess: PvAccess,
    pub(crate) safety: &'static Safety,
    pub(crate) autosave: Autosave,
    settings: Settings,
    access: Mutex<AccessSettings>,
    commands: BTreeMap<&'static str, Command>,
    /// Taken by iocBuild.
    builder: Mutex<Option<Builder>>,
    database: OnceLock<&'static Database>,
    /// Held through iocBuild, iocRun and iocPause. It says whether iocBuild has failed.
    transition: Mutex<bool>,
    /// Where a script first failed to load a database.
    failed_load: OnceLock<String>,
    stats_prefix: OnceLock<String>,
    pub(crate) health_prefix: OnceLock<String>,
}

/// What the command line decides.
#[derive(Default)]
pub(crate) struct Settings {
    /// The name to go by, unless the environment gives one.
    pub name: String,
    pub requires_realtime: bool,
    /// Whether `PREFIX:exit` goes with the latency PVs.
    pub has_exit_record: bool,
    /// For `iocctl check`: nothing starts, and no device is touched.
    pub is_offline: bool,
}

impl Ioc {
    /// The database, once iocInit has built it.
    pub fn database(&self) -> Result<&'static Database, Failure> {
        self.database.get().copied().ok_or_else(|| "there is no database until iocInit".into())
    }

    /// Lends what iocInit will build, or fails if it is too late for that. Other shells wait, so `work` prints nothing.
    pub fn with_builder<R>(&self, work: impl FnOnce(&mut Builder) -> R) -> Result<R, Failure> {
        lock(&self.builder).as_mut().map(work).ok_or_else(|| "this must come before iocInit".into())
    }

    pub(crate) fn new(application: Application, settings: Settings) -> &'static Self {
        commands::publish_working_directory();
        let cards = Box::leak(Box::new(if settings.is_offline { Cards::offline() } else { Cards::default() }));
        let ports: &'static Ports =
            Box::leak(Box::new(if settings.is_offline { Ports::offline() } else { Ports::new(console_log::say) }));
        ports.hold_input();
        descriptors::reserve_for_ports(|| ports.all().len());
        let mut builder = Builder::new();
        soft::register(&mut builder);
        let channel_access = ChannelAccess::default();
        let pvaccess = PvAccess::default();
        builder.set_link_provider(pvaccess.link_provider(channel_access.links.clone()));
        let regdev = RegDev::register(&mut builder, cards);
        explore::register(&mut builder, cards);
        let vme = Vme::register(&mut builder, cards);
        let stream = Stream::register(&mut builder, ports);
        rtioc_devices::asyn::register(&mut builder, ports);
        application.support.into_iter().for_each(|add| add(&mut builder));
        let safety = Safety::new();
        safety::pvs::register(&mut builder, safety);
        Box::leak(Box::new(Self {
            variables: Variables::new(),
            cards,
            regdev,
            ports,
            conversations: Conversations::default(),
            stream,
            vme,
            channel_access,
            pvaccess,
            safety,
            autosave: Autosave::default(),
            settings,
            access: Mutex::default(),
            commands: commands::built_in().chain(application.commands).map(|command| (command.name, command)).collect(),
            builder: Mutex::new(Some(builder)),
            database: OnceLock::new(),
            transition: Mutex::new(false),
            failed_load: OnceLock::new(),
            stats_prefix: OnceLock::new(),
            health_prefix: OnceLock::new(),
        }))
    }

    pub(crate) fn command(&self, name: &str) -> Option<&Command> {
        let registers = name.ends_with(commands::REGISTER.trim_start_matches("NAME"));
        self.commands.get(name).or_else(|| self.commands.get(commands::REGISTER).filter(|_| registers))
    }

    pub(crate) fn commands(&self) -> impl Iterator<Item = &Command> {
        self.commands.values()
    }

    pub(crate) fn is_offline(&self) -> bool {
        self.settings.is_offline
    }

    pub(crate) fn identity(&self) -> Identity {
        let db = self.database.get();
        let state = match db.map(|db| db.state()) {
            None => "loading",
            Some(RunState::Built | RunState::Paused) => "paused",
            Some(RunState::Running) => "running",
        };
        let name = ["IOC", "IOCNAME"].into_iter().find_map(environment::get);
        Identity {
            name: name.unwrap_or_else(|| self.settings.name.clone()),
            pid: std::process::id(),
            state: state.to_owned(),
            records: db.map_or(0, |db| db.records().len()),
        }
    }

    /// The threads that process records, and whose work is overdue by more than `patience`.
    pub(crate) fn stalled_threads(&self, patience: Duration) -> Vec<&'static str> {
        let Some(db) = self.database.get().filter(|db| db.state() != RunState::Built) else { return Vec::new() };
        let (now, patience_ns) = (db.clock().monotonic_ns(), patience.as_nanos() as u64);
        let vectors = self.cards.vectors().into_iter();
        let stalled = vectors.filter(|vector| vector.stats.pulse.overdue(now).is_some_and(|late| late > patience_ns));
        stalled.map(|vector| vector.name()).chain(db.stalled_threads(patience_ns)).collect()
    }

    pub(crate) fn set_stats_prefix(&self, prefix: &str) -> Outcome {
        match self.stats_prefix.get_or_init(|| prefix.to_owned()) {
            same if same == prefix => Ok(()),
            other => Err(format!("the latency PVs have the prefix `{other}` already").into()),
        }
    }

    pub(crate) fn note_failed_load(&self, place: String) {
        self.failed_load.get_or_init(|| place);
    }

    pub(crate) fn refuse_if_half_loaded(&self) -> Result<(), Diagnostic> {
        self.refuse_if_open()?;
        let Some(place) = self.failed_load.get().filter(|_| self.database.get().is_none()) else { return Ok(()) };
        Err(Diagnostic::error(format!("the IOC is not started, because the load at {place} failed"))
            .hint("to start with what did load, say `on error continue` before it".to_owned()))
    }
}
