//! iocBuild, iocRun and iocPause.

use std::sync::Arc;

use rtioc_db::{Database, RunState};
use rtioc_drivers::vfio;
use rtioc_rt::poison::lock;
use rtioc_rt::thread::Policy;
use rtioc_rt::{ending, memory, thread};
use rtioc_syntax::{Diagnostic, environment};

use super::{Ioc, exit_record};
use crate::shell::Outcome;
use crate::timing::pvs;
use crate::{epics_settings, health, placement, safety, supervisor};

const ALLOW_PRIORITIES: &str = "EPICS_ALLOW_POSIX_THREAD_PRIORITY_SCHEDULING";

/// Set by a service whose manager runs `iocctl steer` once the IOC is ready.
const STEER_LATER: &str = "RTIOC_STEER_LATER";

impl Ioc {
    /// The first port starts a real-time thread before iocInit, so both call this.
    pub(crate) fn follow_priority_switch(&self) {
        let is_forbidden = environment::get(ALLOW_PRIORITIES).is_some_and(|value| value.eq_ignore_ascii_case("no"));
        thread::set_realtime_allowed(!is_forbidden);
    }

    /// Makes the database and starts every thread, but scans nothing. Returns warnings, or every error.
    /// After an error the IOC can never run.
    pub(crate) fn build(&'static self) -> Result<Vec<Diagnostic>, Vec<Diagnostic>> {
        let mut has_failed = lock(&self.transition);
        let outcome = self.make_database().and_then(|db| {
            let mut found = self.stream.load(db, self, |_| true);
            if found.iter().any(Diagnostic::is_error) {
                return Err(found);
            }
            found.extend(self.safety.adopt(db)?);
            // As in Base, files and constant links have been read with octal numbers whatever that says.
            rtioc_db::set_decimal_only(epics_settings::converts_decimal_only());
            found.extend(epics_settings::without_effect());
            found.extend(self.pvaccess.load_groups(db, self.is_offline())?);
            found.extend(if self.is_offline() { self.load_access_rules() } else { self.start(db) }?);
            Ok(found)
        });
        *has_failed |= outcome.is_err();
        outcome
    }

    pub(crate) fn run(&self) -> Outcome {
        let has_failed = lock(&self.transition);
        if *has_failed {
            return Err("the IOC cannot run, because iocBuild failed".into());
        } else if self.database()?.is_running() {
            return Err("the IOC is running already".into());
        }
        self.stream.run(|| _ = self.database().map(Database::run));
        self.cards.resume();
        self.regdev.resume();
        self.channel_access.open();
        self.pvaccess.open();
        supervisor::notify("READY=1");
        Ok(())
    }

    pub(crate) fn pause(&self) -> Outcome {
        let _one_at_a_time = lock(&self.transition);
        if self.database()?.pause() { Ok(()) } else { Err("the IOC is not running".into()) }
    }

    /// Leaves the hardware safe, as the process ends. It waits for no thread for long.
    pub(crate) fn make_safe(&self) {
        match self.started_database() {
            Some(_) => self.safety.engage_all(),
            // It has written nothing, and the hardware may be in the hands of an IOC that did start.
            None => self.safety.hold_all(),
        }
    }

    /// Then saves the settings, and prints what is left to say.
    pub(crate) fn wind_down(&'static self) {
        safety::schedule_ending_thread(Policy::Other, 0);
        supervisor::notify("STOPPING=1");
        let Some(db) = self.started_database() else { return };
        self.safety.report_doubts();
        self.autosave.finish().wait();
        db.log().flush();
    }

    fn started_database(&self) -> Option<&'static Database> {
        self.database.get().copied().filter(|db| db.state() != RunState::Built)
    }

    pub(crate) fn has_failed(&self) -> bool {
        *lock(&self.transition)
    }

    fn make_database(&self) -> Result<&'static Database, Vec<Diagnostic>> {
        let builder = lock(&self.builder).take();
        let mut builder = builder.ok_or_else(|| vec![Diagnostic::error("another shell has called iocInit")])?;
        self.regdev.note_offset_records(&builder);
        // The IOC's own records come last, since a site's `menuScan` must come before any record.
        if let Some(prefix) = self.stats_prefix.get() {
            self.regdev.name_vectors(&builder);
            self.pvaccess.add_groups(pvs::load(&mut builder, self.cards, self.ports, prefix)?);
            if self.settings.has_exit_record {
                exit_record::load(&mut builder, prefix)?;
            }
        }
        self.health_prefix.get().map_or(Ok(()), |prefix| health::load(&mut builder, prefix))?;
        let (db, ()) = self.autosave.build(builder, |db| safety::find(db).map(drop))?;
        Ok(self.database.get_or_init(|| db))
    }

    /// Memory is locked last, so that it takes in every thread's stack.
    fn start(&'static self, db: &'static Database) -> Result<Vec<Diagnostic>, Vec<Diagnostic>> {
        let no_thread = |cause: std::io::Error| vec![Diagnostic::error(format!("cannot start a thread: {cause}"))];
        self.follow_priority_switch();
        let mut warnings = self.load_access_rules()?;
        self.channel_access.start_links(db)?;
        self.pvaccess.start_links(db)?;
        self.stream.start(db, self).map_err(no_thread)?;
        self.ports.release_input();
        warnings.extend(self.stream.initialise());
        if ending::is_requested() {
            ending::sleep_for_ever();
        }
        warnings.extend(self.keep_cards_open());
        db.start().map_err(no_thread)?;
        if let Some(prefix) = self.stats_prefix.get() {
            pvs::start(db, self.cards, self.ports, prefix).map_err(no_thread)?;
        }
        rtioc_devices::asyn::start(db, self.ports).map_err(no_thread)?;
        self.regdev.start(db).map_err(no_thread)?;
        self.vme.start(db).map_err(no_thread)?;
        self.cards.start(db).map_err(no_thread)?;
        warnings.extend(self.channel_access.start_server(db)?.map(Diagnostic::warning));
        warnings.extend(self.pvaccess.start_server(db, self.channel_access.security.clone()));
        self.safety.start(db).map_err(no_thread)?;
        self.health_prefix.get().map_or(Ok(()), |prefix| health::start(self, db, prefix)).map_err(no_thread)?;
        warnings.extend(placement::idle_rules());
        memory::trim();

        let mut shortfalls = thread::shortfalls();
        shortfalls
            .extend(self.cards.favour_interrupts().into_iter().filter(|_| environment::get(STEER_LATER).is_none()));
        shortfalls.extend(self.vme.bus().ok().and_then(|bus| bus.favour().err()));
        shortfalls.extend(self.lock_memory().err());
        if self.settings.requires_realtime && !shortfalls.is_empty() {
            let refusal = Diagnostic::error("the IOC is not started, because of --require-rt");
            return Err(shortfalls.into_iter().map(Diagnostic::error).chain([refusal]).collect());
        }
        Ok(shortfalls.into_iter().map(Diagnostic::warning).chain(warnings).collect())
    }

    /// The reset that VFIO gives a card when it closes would undo its safe outputs. Any other card still gets it.
    fn keep_cards_open(&self) -> Vec<Diagnostic> {
        let bridge = self.vme.bus().ok().and_then(|bus| bus.card().cloned());
        let bridge = bridge.map(|bridge| (bridge, !self.safety.outputs().is_empty()));
        let keep = |(card, has_safe_outputs): (Arc<vfio::Card>, bool)| {
            let function = card.function();
            let cause = card.keep_open(has_safe_outputs && function.can_be_reset()).err()?;
            let address = function.address;
            let warning = format!("{address} will be reset when this IOC ends, which undoes its safe outputs");
            let hint = format!("start rtioc-keeper.service or `iocctl keep` ({}: {cause})", vfio::keeper::SOCKET);
            Some(Diagnostic::warning(warning).hint(hint))
        };
        self.cards.on_vfio().into_iter().chain(bridge).filter_map(keep).collect()
    }

    fn lock_memory(&self) -> Result<(), String> {
        if !self.variables.realtime_lock.is_on() {
            return Err("memory is not locked, because dbThreadRealtimeLock is 0".to_owned());
        }
        memory::lock_current()
    }
}
