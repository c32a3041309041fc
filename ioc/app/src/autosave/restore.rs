//! Opening a save file, and restoring or comparing it on request.

use std::path::Path;

use rtioc_db::{Database, Shape};
use rtioc_rt::poison::lock;
use rtioc_syntax::macros::Macros;
use rtioc_syntax::{Diagnostic, Source};

use super::format::{Entry, Saved};
use super::status::Health;
use super::store::{self, Found};
use super::{Autosave, Settings, values};
use crate::commands::show::one_line;
use crate::console_log::say;

/// How many of a file's entries that cannot be restored are shown.
const MAX_SHOWN: usize = 20;

impl Autosave {
    /// Puts a file's values as a client would.
    pub fn restore_now(&self, db: &'static Database, file: &str, macros: &str) -> Result<(), Diagnostic> {
        let settings = self.settings().clone();
        let no_file = || Diagnostic::error(format!("there is no save file `{file}`"));
        let Found { saved, .. } = self.open(&settings, file, macros)?.ok_or_else(no_file)?;
        let put = |entry: &Entry<'_>| {
            let channel = db.channel(&entry.name).ok_or("there is no such field")?;
            if channel.field().shape != Shape::Device {
                let data = values::put_data(&values::to_restore(channel, entry.value)?);
                db.put(channel, &data).map_err(|why| why.to_string())?;
            }
            values::check_room(channel, entry.value)
        };
        report(file, &saved, |entry| put(entry).err()).map_err(Diagnostic::error)
    }

    /// The entries of a file that differ from the IOC's values, each as a line, and how many entries there are.
    pub fn verify(&self, db: &'static Database, file: &str) -> Result<(Vec<String>, usize), Diagnostic> {
        let path = if Path::new(file).exists() { file.into() } else { self.settings().save_path(file) };
        let saved = Saved::parse(Source::read(path)?)?;
        let difference = |entry: Entry<'_>| {
            let name = one_line(&entry.name);
            let Some((channel, present)) =
                db.channel(&entry.name).and_then(|field| Some((field, values::read(field)?)))
            else {
                return Some(format!("{name}: in the file, missing in the IOC"));
            };
            match values::check_room(channel, entry.value).and_then(|()| values::parse(channel, entry.value)) {
                Ok(value) if value == present => None,
                Ok(value) => {
                    let [value, present] = [&value, &present].map(values::describe);
                    Some(format!("{name}: {value} in the file, {present} in the IOC"))
                }
                Err(why) => Some(format!("{name}: {why}")),
            }
        };
        Ok((saved.entries().filter_map(difference).collect(), saved.entries().count()))
    }

    /// The best copy of a file, with its macros expanded. `None` if there is none at all.
    pub(super) fn open(&self, settings: &Settings, file: &str, macros: &str) -> Result<Option<Found>, Diagnostic> {
        let path = settings.save_path(file);
        let (found, faults) = store::find(&path);
        faults.iter().for_each(|fault| say(&fault.to_string()));
        if !faults.is_empty() {
            // A save does not overwrite one that could not be moved.
            _ = store::set_aside(&path);
        }
        let Some(Found { path: copy, mut saved }) = found else {
            if faults.is_empty() {
                return Ok(None);
            }
            return Err(Diagnostic::error(format!("no copy of `{file}` is sound, so nothing is restored from it")));
        };
        if !faults.is_empty() {
            self.note_boot(Health::Warning, &format!("`{}` is used in place of `{file}`", copy.display()));
        }
        if saved.is_incomplete && !settings.allows_incomplete_sets {
            return Err(Diagnostic::error(format!("`{file}` is incomplete, and IncompleteSetsOk is 0")));
        }
        if !macros.is_empty() {
            let macros = Macros::parse(macros);
            let expand = |line| macros.expand(line).unwrap_or(line.into()) + "\n";
            let text: String = saved.source.text().lines().map(expand).collect();
            saved = Saved::parse(Source::new(saved.source.name(), text))?;
        }
        Ok(Some(Found { path: copy, saved }))
    }

    pub(super) fn note_boot(&self, health: Health, words: &str) {
        if health != Health::Ok {
            say(&format!("{}: autosave: {words}", if health == Health::Failure { "error" } else { "warning" }));
        }
        lock(&self.boot).worsen(health, words);
    }
}

/// Warns of each entry for which `failure` gives a reason, and sums them up.
pub fn report(file: &str, saved: &Saved, mut failure: impl FnMut(&Entry<'_>) -> Option<String>) -> Result<(), String> {
    let mut count = 0;
    for entry in saved.entries() {
        let Some(why) = failure(&entry) else { continue };
        count += 1;
        if count <= MAX_SHOWN {
            let warning = Diagnostic::warning(format!("autosave cannot restore {} ({why})", entry.name));
            say(&entry.blame(&saved.source, warning).to_string());
        }
    }
    if count == 0 { Ok(()) } else { Err(format!("{count} values of `{file}` are not restored")) }
}
