//! Sets of fields, and saving them.

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex, mpsc};
use std::time::Duration;
use std::{io, mem};

use rtioc_db::{Channel, Database};
use rtioc_rt::poison::lock;
use rtioc_syntax::Diagnostic;

use super::destination::{self, Destination};
use super::format::Snapshot;
use super::request::Request;
use super::save_file::SaveFile;
use super::status::{Health, Status, Summary};
use super::{Autosave, Settings, saver, store, values};
use crate::commands::show::one_line;
use crate::console_log::say;

/// How long the end of the process waits for the last save.
const LAST_SAVE_TIMEOUT: Duration = Duration::from_secs(5);

/// When a set is saved.
#[derive(Clone, Copy)]
pub enum Method {
    Periodic(Duration),
    /// As often, but only after a change.
    Monitored(Duration),
    /// Whenever this field posts a new value.
    Triggered(Channel),
    Manual,
}

pub struct Set {
    db: &'static Database,
    request: String,
    /// Each name, with its field if this IOC has it.
    fields: Vec<(String, Option<Channel>)>,
    pub(super) methods: Vec<Method>,
    destination: Destination,
    /// Held during a write.
    output: Mutex<Output>,
    summary: Mutex<Summary>,
}

/// Where a set is saved.
struct Output {
    /// The file, unless PVs name another.
    usual: PathBuf,
    file: SaveFile,
    /// Whether the set has been removed, so that a save that was already due must not claim the file again.
    is_closed: bool,
}

/// The last save, under way.
pub struct Finishing(Option<mpsc::Receiver<()>>);

impl Autosave {
    /// Adds a set, or more fields and another method to one that exists. With `replaces`, the old ones go.
    /// Returns warnings.
    pub fn add_set(
        &'static self,
        db: &'static Database,
        request: &str,
        macros: &str,
        method: Method,
        replaces: bool,
    ) -> Result<Vec<Diagnostic>, Diagnostic> {
        let settings = self.settings().clone();
        let Request { names, faults: mut warnings, destination, .. } = Request::read(&settings, request, macros)?;
        let mut destination = Destination::new(db, &destination).map_err(Diagnostic::error)?;
        let mut fields: Vec<_> = names.into_iter().map(|name| (name.clone(), db.channel(&name))).collect();
        // A macro that stands for `#` turns a line into a comment.
        fields.retain(|(name, channel)| channel.is_some() || !name.starts_with('#'));
        let missing: Vec<_> =
            fields.iter().filter(|(_, channel)| channel.is_none()).map(|(name, _)| one_line(name)).collect();
        if let [first, ..] = &missing[..] {
            let message = format!("{} fields of `{request}` are not in this IOC, such as `{first}`", missing.len());
            warnings.push(Diagnostic::warning(message).hint("any values that they had stay in the file".to_owned()));
        }
        let (old, mut methods) = (self.set(request).ok(), vec![method]);
        if let Some(old) = old.as_ref().filter(|_| !replaces) {
            let known: HashSet<_> = old.fields.iter().map(|(name, _)| name).collect();
            fields.retain(|(name, _)| !known.contains(name));
            fields.splice(..0, old.fields.iter().cloned());
            methods.splice(..0, old.methods.iter().copied());
            if destination.follows_pvs() && destination.pvs() != old.destination.pvs() {
                return Err(Diagnostic::error(format!(
                    "the set of `{request}` exists, and PVs cannot rename its file"
                )));
            }
            destination = old.destination;
        }
        let stem = Path::new(request).file_stem().unwrap_or_default().to_string_lossy();
        let usual = old.map_or_else(|| settings.save_path(&format!("{stem}.sav")), |old| self.close(&old));
        let mut file = SaveFile::new(usual.clone(), !destination.follows_pvs());
        if let Some(Err(cause)) = (!destination.follows_pvs()).then(|| file.claim())
            && cause.kind() == io::ErrorKind::WouldBlock
        {
            let warning = Diagnostic::warning(format!("`{request}` cannot be saved to `{}`: {cause}", usual.display()));
            warnings.push(warning.hint("set_savefile_path or set_savefile_name gives it a file of its own".to_owned()));
        }
        let bits = methods.iter().fold(0, |bits, method| bits | method.bits());
        let summary = Mutex::new(Summary { name: request.to_owned(), methods: bits, ..Summary::default() });
        let output = Mutex::new(Output { usual, file, is_closed: false });
        let set = Set { db, request: request.to_owned(), fields, methods, destination, output, summary };
        lock(&self.sets).push(Arc::new(set));
        if self.thread.set(()).is_ok() {
            saver::start(self, db).map_err(|cause| Diagnostic::error(format!("cannot start a thread: {cause}")))?;
        }
        Ok(warnings)
    }

    pub fn remove_set(&self, request: &str) -> Result<(), String> {
        self.set(request).map(|set| _ = self.close(&set))
    }

    pub fn save_now(&self, request: &str) -> Result<(), String> {
        self.save(&*self.set(request)?, true)
    }

    pub fn rename_save_file(&self, request: &str, file: &str) -> Result<(), String> {
        let (set, path) = (self.set(request)?, self.settings().save_path(file));
        let mut output = lock(&set.output);
        output.usual.clone_from(&path);
        output.file.move_to(path);
        match (!set.destination.follows_pvs()).then(|| output.file.claim()) {
            Some(Err(cause)) if cause.kind() == io::ErrorKind::WouldBlock => {
                Err(format!("`{request}` cannot be saved to `{file}`: {cause}"))
            }
            _ => Ok(()),
        }
    }

    /// A line for the restores and for each set, and if asked one for each of its fields.
    pub fn report(&self, lists_fields: bool) -> String {
        let boot = lock(&self.boot).clone();
        let mut text = format!("Restore at iocInit: {:?} {}\n", boot.health, boot.words);
        for set in self.sets() {
            let Summary { name, status, saved_at, .. } = set.summary();
            let (fields, when) = (set.fields.len(), saved_at.unwrap_or_else(|| "never".to_owned()));
            text += &format!("{name}: {fields} fields, last saved {when}: {:?} {}\n", status.health, status.words);
            for (name, channel) in set.fields.iter().filter(|_| lists_fields) {
                text += &format!("    {}{}\n", one_line(name), if channel.is_some() { "" } else { " (missing)" });
            }
        }
        text
    }

    /// Reads the sets that follow their fields for the last time, and has what has changed written.
    pub fn finish(&'static self) -> Finishing {
        self.is_finished.store(true, SeqCst);
        let follows = |set: &Arc<Set>| set.methods.iter().any(|method| method.period().is_some());
        let last: Vec<_> = self.sets().into_iter().filter(follows).map(|set| (set.read(), set)).collect();
        let (done, finished) = mpsc::channel();
        let write = move || {
            let settings = self.settings().clone();
            last.into_iter().for_each(|(values, set)| _ = set.write(&mut lock(&set.output), values, &settings, false));
            self.sets().iter().for_each(|set| lock(&set.output).close());
            drop::<mpsc::Sender<()>>(done);
        };
        Finishing(self.thread.get().and_then(|()| std::thread::Builder::new().spawn(write).ok()).map(|_| finished))
    }

    pub(super) fn save(&self, set: &Set, even_if_same: bool) -> Result<(), String> {
        let settings = self.settings().clone();
        let mut output = lock(&set.output);
        let values = set.read();
        // The last save must stay the last.
        if self.is_finished.load(SeqCst) { Ok(()) } else { set.write(&mut output, values, &settings, even_if_same) }
    }

    /// Removes a set once any save of it has ended, and returns its usual file.
    fn close(&self, set: &Arc<Set>) -> PathBuf {
        lock(&self.sets).retain(|other| !Arc::ptr_eq(other, set));
        let mut output = lock(&set.output);
        output.close();
        output.usual.clone()
    }

    fn set(&self, request: &str) -> Result<Arc<Set>, String> {
        self.sets().into_iter().find(|set| set.request == request).ok_or_else(|| no_set(request))
    }

    pub(super) fn sets(&self) -> Vec<Arc<Set>> {
        lock(&self.sets).clone()
    }
}

impl Finishing {
    pub fn wait(self) {
        if self
            .0
            .is_some_and(|finished| finished.recv_timeout(LAST_SAVE_TIMEOUT) == Err(mpsc::RecvTimeoutError::Timeout))
        {
            say("warning: autosave's last save has not finished");
        }
    }
}

impl Method {
    pub(super) fn period(self) -> Option<Duration> {
        if let Self::Periodic(period) | Self::Monitored(period) = self { Some(period) } else { None }
    }

    fn bits(self) -> u8 {
        match self {
            Self::Periodic(_) => 1,
            Self::Triggered(_) => 2,
            Self::Monitored(_) => 12,
            Self::Manual => 16,
        }
    }
}

impl Set {
    pub(super) fn summary(&self) -> Summary {
        lock(&self.summary).clone()
    }

    fn read(&self) -> Snapshot {
        let mut snapshot = Snapshot::default();
        for (name, channel) in &self.fields {
            match channel.and_then(values::read) {
                Some(value) => snapshot.values.push((name.clone(), value)),
                None => snapshot.missing.push(name.clone()),
            }
        }
        snapshot
    }

    /// Tells the operator when the outcome is a new failure.
    fn write(
        &self,
        output: &mut Output,
        values: Snapshot,
        settings: &Settings,
        even_if_same: bool,
    ) -> Result<(), String> {
        let missing = values.missing.len();
        let outcome = match output.aim(self.destination, settings) {
            Ok(false) => return Ok(()),
            Ok(true) => (output.file.write(self.db, values, settings, even_if_same))
                .map_err(|cause| format!("cannot write `{}`: {cause}", output.file.path().display())),
            Err(why) => Err(format!("cannot save `{}`: {why}", self.request)),
        };
        let (health, words) = match (&outcome, outcome.is_ok().then(|| output.file.copy(settings))) {
            (Err(why), _) => (Health::Failure, why.clone()),
            (_, Some(Err(cause))) => {
                (Health::SequenceFailure, format!("cannot copy `{}`: {cause}", output.file.path().display()))
            }
            _ if missing > 0 => (Health::Warning, format!("{missing} fields are missing")),
            _ => (Health::Ok, "Ok".to_owned()),
        };
        let mut summary = lock(&self.summary);
        if matches!(outcome, Ok(true)) {
            summary.saved_at = Some(store::time_stamp());
        }
        let is_news = mem::replace(&mut summary.status, Status { health, words: words.clone() }).health != health;
        drop(summary);
        if is_news && matches!(health, Health::Failure | Health::SequenceFailure) {
            say(&format!("error: autosave {words}"));
        }
        outcome.map(drop)
    }
}

impl Output {
    /// Turns to the file that is to be written now, and says whether there is one.
    fn aim(&mut self, destination: Destination, settings: &Settings) -> Result<bool, String> {
        let Some(path) = destination.path(&self.usual, settings)?.filter(|_| !self.is_closed) else { return Ok(false) };
        if destination.follows_pvs() && path != self.file.path() {
            destination::check_room(&path)?;
            self.file.move_to(path);
        }
        Ok(true)
    }

    fn close(&mut self) {
        self.file.release();
        self.is_closed = true;
    }
}

fn no_set(request: &str) -> String {
    format!("no set was made from `{request}`")
}
