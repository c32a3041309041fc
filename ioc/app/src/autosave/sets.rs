//! Sets of fields, and the thread that saves them.

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex, mpsc};
use std::time::{Duration, Instant};
use std::{io, mem};

use rtioc_db::{Channel, Database};
use rtioc_rt::poison::lock;
use rtioc_syntax::Diagnostic;

use super::format::{Entry, Saved};
use super::request::Request;
use super::status::{Health, Status, Summary};
use super::{Autosave, Settings, saver, store, values};
use crate::commands::show::one_line;
use crate::console_log::say;

/// How long the end of the process waits for the last save.
const PATIENCE: Duration = Duration::from_secs(5);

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
    /// Held during a write.
    file: Mutex<SaveFile>,
    summary: Mutex<Summary>,
}

struct SaveFile {
    path: PathBuf,
    /// What it holds, as far as is known.
    content: Option<Saved>,
    /// When the last numbered and dated copies were made.
    copied: [Instant; 2],
    is_in_sequence: bool,
}

/// The last save, under way.
pub struct Finishing(Option<mpsc::Receiver<()>>);

impl Autosave {
    /// Adds a set, or another method to one that exists. With `replaces`, the old methods go. Returns warnings.
    pub fn add_set(
        &'static self,
        db: &'static Database,
        request: &str,
        macros: &str,
        method: Method,
        replaces: bool,
    ) -> Result<Vec<Diagnostic>, Diagnostic> {
        let settings = self.settings().clone();
        let Request { names, faults: mut warnings, .. } = Request::read(&settings, request, macros)?;
        let fields: Vec<_> = names.into_iter().map(|name| (name.clone(), db.channel(&name))).collect();
        let missing: Vec<_> =
            fields.iter().filter(|(_, channel)| channel.is_none()).map(|(name, _)| one_line(name)).collect();
        if let [first, ..] = &missing[..] {
            let message = format!("{} fields of `{request}` are not in this IOC, such as `{first}`", missing.len());
            warnings.push(Diagnostic::warning(message).hint("any values that they had stay in the file".to_owned()));
        }
        let old = self.remove_set(request).ok();
        let methods: Vec<_> =
            old.iter().filter(|_| !replaces).flat_map(|old| &old.methods).copied().chain([method]).collect();
        let stem = Path::new(request).file_stem().unwrap_or_default().to_string_lossy();
        let path = old.map_or_else(|| settings.save_path(&format!("{stem}.sav")), |old| lock(&old.file).path.clone());
        let bits = methods.iter().fold(0, |bits, method| bits | method.bits());
        let summary = Mutex::new(Summary { name: request.to_owned(), methods: bits, ..Summary::default() });
        let file = Mutex::new(SaveFile { path, content: None, copied: [Instant::now(); 2], is_in_sequence: false });
        lock(&self.sets).push(Arc::new(Set { db, request: request.to_owned(), fields, methods, file, summary }));
        if self.thread.set(()).is_ok() {
            saver::start(self, db).map_err(|cause| Diagnostic::error(format!("cannot start a thread: {cause}")))?;
        }
        Ok(warnings)
    }

    pub fn remove_set(&self, request: &str) -> Result<Arc<Set>, String> {
        lock(&self.sets).extract_if(.., |set| set.request == request).next().ok_or_else(|| no_set(request))
    }

    pub fn save_now(&self, request: &str) -> Result<(), String> {
        self.save(&*self.set(request)?, true)
    }

    pub fn rename_save_file(&self, request: &str, file: &str) -> Result<(), String> {
        let (set, path) = (self.set(request)?, self.settings().save_path(file));
        let mut file = lock(&set.file);
        (file.path, file.content) = (path, None);
        Ok(())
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
            last.into_iter().for_each(|(values, set)| _ = set.write(&mut lock(&set.file), values, &settings, false));
            drop::<mpsc::Sender<()>>(done);
        };
        Finishing(self.thread.get().and_then(|()| std::thread::Builder::new().spawn(write).ok()).map(|_| finished))
    }

    pub(super) fn save(&self, set: &Set, even_if_same: bool) -> Result<(), String> {
        let settings = self.settings().clone();
        let mut file = lock(&set.file);
        let values = set.read();
        // What is read after the end has begun may be a safe value.
        if self.is_finished.load(SeqCst) { Ok(()) } else { set.write(&mut file, values, &settings, even_if_same) }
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
        if self.0.is_some_and(|finished| finished.recv_timeout(PATIENCE) == Err(mpsc::RecvTimeoutError::Timeout)) {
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

    fn read(&self) -> Saved {
        let mut saved = Saved::default();
        for (name, channel) in &self.fields {
            match channel.and_then(values::read) {
                Some(value) => saved.entries.push(Entry { name: name.clone(), value }),
                None => saved.missing.push(name.clone()),
            }
        }
        saved
    }

    /// Tells the operator when the outcome is a new failure.
    fn write(&self, file: &mut SaveFile, values: Saved, settings: &Settings, even_if_same: bool) -> Result<(), String> {
        let missing = values.missing.len();
        let outcome = match missing {
            1.. if !settings.allows_incomplete_sets => {
                Err(io::Error::other("fields are missing, and IncompleteSetsOk is 0"))
            }
            _ => file.write(self.db, values, settings, even_if_same),
        };
        let (health, words) = match (&outcome, outcome.is_ok().then(|| file.copy(settings))) {
            (Err(cause), _) => (Health::Failure, format!("cannot write `{}`: {cause}", file.path.display())),
            (_, Some(Err(cause))) => {
                (Health::SequenceFailure, format!("cannot copy `{}`: {cause}", file.path.display()))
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
        outcome.map(drop).map_err(|_| words)
    }
}

impl SaveFile {
    /// Says whether there was anything to write. The values of fields that this IOC lacks stay, asked for or not, so
    /// that one start without a database loses nothing.
    fn write(
        &mut self,
        db: &'static Database,
        mut values: Saved,
        settings: &Settings,
        even_if_same: bool,
    ) -> io::Result<bool> {
        let earlier = self.content.is_none().then(|| store::find(&self.path).ok()).flatten().map(|found| found.saved);
        let old_entries = self.content.iter().chain(&earlier).flat_map(|saved| &saved.entries);
        let kept: HashSet<_> =
            old_entries.clone().filter(|entry| db.channel(&entry.name).is_none()).map(|entry| &entry.name).collect();
        values.missing.retain(|name| !kept.contains(name));
        values.entries.extend(old_entries.filter(|entry| kept.contains(&entry.name)).cloned());
        if !even_if_same && self.content.as_ref() == Some(&values) {
            return Ok(false);
        }
        store::save(&self.path, &values, settings)?;
        self.is_in_sequence &= self.content.as_ref() == Some(&values);
        self.content = Some(values);
        Ok(true)
    }

    /// Makes the numbered and dated copies that are due.
    fn copy(&mut self, settings: &Settings) -> io::Result<()> {
        let (Some(content), [numbered, dated]) = (&self.content, &mut self.copied) else { return Ok(()) };
        if !self.is_in_sequence && numbered.elapsed() >= settings.sequence_period {
            store::save_in_sequence(&self.path, content, settings)?;
            (*numbered, self.is_in_sequence) = (Instant::now(), true);
        }
        if settings.dated_backup_period.is_some_and(|period| dated.elapsed() >= period) {
            store::back_up(&self.path, &content.to_text(&store::time_stamp()), settings)?;
            *dated = Instant::now();
        }
        Ok(())
    }
}

fn no_set(request: &str) -> String {
    format!("no set was made from `{request}`")
}
