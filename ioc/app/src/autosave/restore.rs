//! Bringing saved values back: in the two passes of iocInit, and on request.

use std::path::Path;

use rtioc_db::{Builder, Database, Shape};
use rtioc_rt::poison::lock;
use rtioc_syntax::macros::Macros;
use rtioc_syntax::{Diagnostic, Source};

use super::format::{Entry, Saved, Value};
use super::status::{self, Health};
use super::{Autosave, Settings, store, values};
use crate::commands::show::one_line;
use crate::console_log::say;

/// How many of a file's entries that cannot be restored are named.
const MAX_NAMED: usize = 10;

/// A file for iocInit to restore.
#[derive(Clone)]
pub struct Restore {
    pub file: String,
    pub macros: String,
    /// 0 comes before the records are initialised, and 1 after.
    pub pass: u8,
}

impl Autosave {
    /// Pass 0, which sets fields as a database file would. It also adds the status PVs.
    pub fn before_init(&self, builder: &mut Builder) -> Result<(), Vec<Diagnostic>> {
        status::load(builder, &self.settings())?;
        self.restore_pass(0, |Entry { name, value }| {
            let (record, field) = name.split_once('.').unwrap_or((name, "VAL"));
            let record = builder.record(record).ok_or("there is no such record")?;
            let Value::One(text) = value else { return Ok(()) };
            match record.kind().fields.iter().find(|each| each.name == field).map(|each| each.shape) {
                Some(Shape::Number(field_type)) => {
                    builder.set_field(record, field, &values::respell(field_type, text)?)
                }
                _ => builder.set_field(record, field, text),
            }
        });
        Ok(())
    }

    /// Pass 1, which leaves links alone and processes nothing.
    pub fn after_init(&self, db: &'static Database) {
        self.restore_pass(1, |entry| {
            let channel = db.channel(&entry.name).ok_or("there is no such field")?;
            if matches!(channel.field().shape, Shape::Link(_)) || !channel.is_writable() && is_same(db, entry) {
                return Ok(());
            }
            db.restore(channel, &values::data(channel, &entry.value)?).map_err(|why| why.to_string())
        });
        status::show_boot(db, &self.settings(), &lock(&self.boot));
    }

    /// Puts a file's values as a client would.
    pub fn restore_now(&self, db: &'static Database, file: &str, macros: &str) -> Result<(), Diagnostic> {
        let (saved, _) = self.open(&self.settings().clone(), file, macros)?.ok_or_else(|| no_file(file))?;
        apply(file, &saved, |entry| {
            let channel = db.channel(&entry.name).ok_or("there is no such field")?;
            db.put(channel, &values::data(channel, &entry.value)?).map_err(|why| why.to_string())
        })
        .map_err(Diagnostic::error)
    }

    /// The entries of a file that differ from the IOC's values, each as a line, and how many entries there are.
    pub fn verify(&self, db: &'static Database, file: &str) -> Result<(Vec<String>, usize), Diagnostic> {
        let path = if Path::new(file).exists() { file.into() } else { self.settings().save_path(file) };
        let saved = Saved::parse(&Source::read(path)?)?;
        let describe = |value: Option<Value>| match value {
            None => "missing".to_owned(),
            Some(Value::One(text)) => format!("`{}`", text.escape_ascii()),
            Some(Value::Many(all)) => format!("{} elements", all.len()),
        };
        let difference = |entry: &Entry| {
            let [saved, present] =
                [Some(entry.value.clone()), db.channel(&entry.name).and_then(values::read)].map(describe);
            format!("{}: {saved} in the file, {present} in the IOC", one_line(&entry.name))
        };
        Ok((saved.entries.iter().filter(|entry| !is_same(db, entry)).map(difference).collect(), saved.entries.len()))
    }

    fn restore_pass(&self, pass: u8, mut set: impl FnMut(&Entry) -> Result<(), String>) {
        let settings = self.settings().clone();
        for Restore { file, macros, .. } in settings.restores.iter().filter(|restore| restore.pass == pass) {
            let (health, words) = match self.open(&settings, file, macros) {
                Ok(Some((saved, text))) => {
                    if let Err(cause) = store::back_up(&settings.save_path(file), &text, &settings) {
                        say(&format!("warning: autosave cannot keep a copy of `{file}`: {cause}"));
                    }
                    apply(file, &saved, &mut set)
                        .map_or_else(|why| (Health::Warning, why), |()| (Health::Ok, String::new()))
                }
                Ok(None)
                    if pass == 1 && settings.restores.iter().any(|other| other.pass == 0 && other.file == *file) =>
                {
                    continue; // Pass 0 has said so.
                }
                Ok(None) => (Health::Warning, format!("there is no `{file}` yet, so nothing is restored from it")),
                Err(fault) => (Health::Failure, fault.message().to_owned()),
            };
            self.note_boot(health, &words);
        }
    }

    /// The best copy of a file, with its text. `None` if there is none at all.
    fn open(&self, settings: &Settings, file: &str, macros: &str) -> Result<Option<(Saved, String)>, Diagnostic> {
        let path = settings.save_path(file);
        let found = store::find(&path);
        let faults = found.as_ref().map_or_else(|faults| faults, |found| &found.faults);
        faults.iter().for_each(|fault| say(&fault.to_string()));
        if !faults.is_empty()
            && path.is_file()
            && let Ok(copy) = store::set_aside(&path)
        {
            say(&format!("autosave has moved the faulty `{file}` to `{}`", copy.display()));
        }
        let store::Found { source, mut saved, faults } = match found {
            Err(faults) if faults.is_empty() => return Ok(None),
            found => found.map_err(|_| {
                Diagnostic::error(format!("no copy of `{file}` is sound, so nothing is restored from it"))
            })?,
        };
        if !faults.is_empty() {
            self.note_boot(Health::Warning, &format!("`{}` is used in place of `{file}`", source.name()));
        }
        if !saved.missing.is_empty() && !settings.allows_incomplete_sets {
            return Err(Diagnostic::error(format!("`{file}` is incomplete, and IncompleteSetsOk is 0")));
        }
        if !macros.is_empty() {
            let macros = Macros::parse(macros);
            let expand = |line| macros.expand(line).unwrap_or(line.into()) + "\n";
            saved = Saved::parse(&Source::new(source.name(), source.text().lines().map(expand).collect::<String>()))?;
        }
        Ok(Some((saved, source.text().to_owned())))
    }

    fn note_boot(&self, health: Health, words: &str) {
        if health != Health::Ok {
            say(&format!("{}: autosave: {words}", if health == Health::Failure { "error" } else { "warning" }));
        }
        lock(&self.boot).worsen(health, words);
    }
}

/// Goes on past an entry that fails.
fn apply(file: &str, saved: &Saved, mut set: impl FnMut(&Entry) -> Result<(), String>) -> Result<(), String> {
    let failure = |entry: &Entry| set(entry).err().map(|why| one_line(&format!("{} ({why})", entry.name)));
    let failures: Vec<_> = saved.entries.iter().filter_map(failure).collect();
    match failures.len() {
        0 => Ok(()),
        count => {
            Err(format!("{count} values of `{file}` are not restored: {}", failures[..count.min(MAX_NAMED)].join(", ")))
        }
    }
}

/// Compares numbers, not their spellings.
fn is_same(db: &'static Database, entry: &Entry) -> bool {
    db.channel(&entry.name).is_some_and(|channel| {
        let meaning = |value: &Value| values::data(channel, value).ok().map(|data| format!("{data:?}"));
        values::read(channel).is_some_and(|present| meaning(&present) == meaning(&entry.value))
    })
}

fn no_file(file: &str) -> Diagnostic {
    Diagnostic::error(format!("there is no save file `{file}`"))
}
