//! The file of one set: what it must keep of an earlier one, and when its copies are due.

use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};
use std::time::Instant;

use rtioc_db::Database;

use super::Settings;
use super::claim::Claim;
use super::format::Snapshot;
use super::store::{self, Found, Identity};
use crate::commands::show::one_line;
use crate::console_log::say;

pub struct SaveFile {
    path: PathBuf,
    has_backups: bool,
    claim: Option<Claim>,
    /// What the last save wrote, and the file that it made.
    written: Option<(Snapshot, Option<Identity>)>,
    /// The entries for fields that this IOC lacks. They stay, so that one start without a database loses nothing.
    kept: Vec<(String, String)>,
    numbered_at: Instant,
    dated_at: Instant,
    has_second_copy: bool,
    is_in_sequence: bool,
}

impl SaveFile {
    pub fn new(path: PathBuf, has_backups: bool) -> Self {
        Self {
            path,
            has_backups,
            claim: None,
            written: None,
            kept: Vec::new(),
            numbered_at: Instant::now(),
            dated_at: Instant::now(),
            has_second_copy: false,
            is_in_sequence: false,
        }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn move_to(&mut self, path: PathBuf) {
        if path != self.path {
            *self = Self::new(path, self.has_backups);
        }
    }

    /// Keeps other sets and IOCs from writing it.
    pub fn claim(&mut self) -> io::Result<()> {
        if !self.claim.as_ref().is_some_and(Claim::holds) {
            self.claim = Some(Claim::take(&self.path)?);
        }
        Ok(())
    }

    pub fn release(&mut self) {
        self.claim = None;
    }

    /// Says whether there was anything to write.
    pub fn write(
        &mut self,
        db: &'static Database,
        values: Snapshot,
        settings: &Settings,
        even_if_same: bool,
    ) -> io::Result<bool> {
        if !values.missing.is_empty() && !settings.allows_incomplete_sets {
            return Err(io::Error::other("fields are missing, and IncompleteSetsOk is 0"));
        }
        let is_same = self.written.as_ref().is_some_and(|(last, _)| *last == values);
        let present = Identity::of(&self.path);
        if is_same && !even_if_same && present.is_some() {
            return Ok(false);
        }
        self.claim()?;
        if present.is_none() || self.written.as_ref().is_none_or(|&(_, ours)| ours != present) {
            self.take_over(db, settings)?;
        }
        store::replace(&self.path, settings, |out| values.write(out, &store::time_stamp(), &self.kept))?;
        self.is_in_sequence &= is_same;
        self.has_second_copy = false;
        self.written = Some((values, Identity::of(&self.path)));
        Ok(true)
    }

    /// Makes `.savB`, and the numbered and dated copies that are due.
    pub fn copy(&mut self, settings: &Settings) -> io::Result<()> {
        if !self.has_backups || self.written.as_ref().is_none_or(|&(_, ours)| ours != Identity::of(&self.path)) {
            return Ok(());
        }
        if !self.has_second_copy {
            store::copy(&self.path, &store::with_suffix(&self.path, "B"), settings)?;
            self.has_second_copy = true;
        }
        if !self.is_in_sequence && self.numbered_at.elapsed() >= settings.sequence_period {
            store::copy_in_sequence(&self.path, settings)?;
            (self.numbered_at, self.is_in_sequence) = (Instant::now(), true);
        }
        if settings.dated_backup_period.is_some_and(|period| self.dated_at.elapsed() >= period) {
            store::back_up(&self.path, &self.path, settings)?;
            self.dated_at = Instant::now();
        }
        Ok(())
    }

    /// Makes sure that nothing is lost with a file that this set did not write.
    fn take_over(&mut self, db: &'static Database, settings: &Settings) -> io::Result<()> {
        // A file that cannot be opened just now may well be sound.
        if self.path.is_file() {
            File::open(&self.path)?;
        }
        let (found, faults) = store::find(&self.path);
        if let Some(fault) = faults.first().filter(|_| self.path.is_file()) {
            say(&fault.to_string());
            store::set_aside(&self.path)?;
        }
        let Some(Found { path, saved }) = found else { return Ok(()) };
        if !Identity::of(&path).is_some_and(|file| settings.restored.contains(&file)) {
            let second = store::with_suffix(&self.path, "B");
            if self.has_backups && path == self.path && second.is_file() {
                store::keep_dated(&self.path, &second, settings)?;
            }
            let copy = store::keep_dated(&self.path, &path, settings)?;
            let [path, copy] = [path, copy].map(|path| one_line(&path.to_string_lossy()));
            say(&format!("autosave keeps `{path}`, which it has not restored in full, as `{copy}`"));
        }
        let foreign = saved.entries().filter(|entry| db.channel(&entry.name).is_none());
        self.kept = foreign.map(|entry| (entry.name, entry.text.to_owned())).collect();
        Ok(())
    }
}
