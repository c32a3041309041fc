//! The two passes in which iocInit restores files.

use std::collections::HashMap;

use rtioc_db::{Builder, Channel, Database, FieldInfo, Flags, Journal, OwnedValues, PutData, Record, Shape};
use rtioc_rt::clock::Clock;
use rtioc_rt::poison::lock;
use rtioc_syntax::Diagnostic;

use super::format::{Entry, Spelling, Value};
use super::restore::report;
use super::status::{self, Health};
use super::store::{self, Found, Identity};
use super::{Autosave, Settings, values};
use crate::console_log::say;

/// The read-only fields that an operator can change by other means. Any other is the database's or the record's own.
const SET_INDIRECTLY: [&str; 3] = ["ACKT", "ACKS", "CSTA"];
/// How often pass 1 goes through the values. Each round mends what the side effects of the last have changed.
const MAX_ROUNDS: usize = 6;
/// The original saves 14 digits, so two of its values that follow from each other agree only so far.
const ROUNDING: f64 = 1e-12;

/// A file for iocInit to restore.
#[derive(Clone)]
pub struct Restore {
    pub file: String,
    pub macros: String,
    /// 0 comes before the records are initialised, and 1 after.
    pub pass: u8,
}

/// A file, by its place among those that were opened, and a line.
type Origin = (usize, u32);

#[derive(Default)]
struct Passes {
    journal: Journal<Origin>,
    /// Why each value that is not restored is not.
    failures: HashMap<Origin, String>,
}

/// A value that a field must have when pass 1 ends.
struct Goal {
    channel: Channel,
    value: Value,
    origin: Origin,
    /// Whether it is put even if the field has it: a VAL is not defined until then.
    must_put: bool,
    refusal: Option<String>,
}

impl Autosave {
    /// Makes the database, with the status PVs and the saved values. One with which a record cannot start, or with
    /// which `check` fails, is left out. `check` may then run many times, and must not change the database.
    pub fn build<T>(
        &self,
        mut builder: Builder,
        check: impl Fn(&'static Database) -> Result<T, Vec<Diagnostic>>,
    ) -> Result<(&'static Database, T), Vec<Diagnostic>> {
        let settings = self.settings().clone();
        status::load(&mut builder, &settings)?;
        let (files, order) = self.open_all(&settings);
        let entries = |pass: usize| {
            let of_file = |&file: &usize| files[file].1.saved.entries().map(move |entry| ((file, entry.line), entry));
            order[pass].iter().flat_map(of_file)
        };
        let mut passes = Passes::default();
        passes.before_init(&mut builder, entries(0));
        let db = builder.build_restored(Clock::System, &mut passes.journal)?;
        passes.failures.extend(passes.journal.withdrawn.drain(..));
        let goals = passes.goals(db, entries(0), entries(1));
        passes.after_init(db, goals);
        let checked = passes.journal.satisfy(db, || check(db))?;
        passes.failures.extend(passes.journal.withdrawn.drain(..));

        for (index, (Restore { file, .. }, Found { path, saved })) in files.iter().enumerate() {
            let outcome = report(file, saved, |entry| passes.failures.remove(&(index, entry.line)));
            match store::back_up(&settings.save_path(file), path, &settings) {
                Ok(()) if outcome.is_ok() => self.settings().restored.extend(Identity::of(path)),
                Ok(()) => {}
                Err(cause) => say(&format!("warning: autosave cannot keep a copy of `{file}`: {cause}")),
            }
            match outcome {
                Ok(()) => self.note_boot(Health::Ok, ""),
                Err(why) => self.note_boot(Health::Warning, &why),
            }
        }
        status::show_boot(db, &settings, &lock(&self.boot));
        Ok((db, checked))
    }

    /// The files that are there, each once, and their order in each pass.
    fn open_all<'a>(&self, settings: &'a Settings) -> (Vec<(&'a Restore, Found)>, [Vec<usize>; 2]) {
        let (mut files, mut order, mut places) = (Vec::new(), [Vec::new(), Vec::new()], HashMap::new());
        for restore @ Restore { file, macros, pass } in &settings.restores {
            let place = places.entry((file, macros)).or_insert_with(|| {
                let (health, words) = match self.open(settings, file, macros) {
                    Ok(Some(found)) => {
                        files.push((restore, found));
                        return Some(files.len() - 1);
                    }
                    Ok(None) => (Health::Warning, format!("there is no `{file}` yet, so nothing is restored from it")),
                    Err(fault) => (Health::Failure, fault.message().to_owned()),
                };
                self.note_boot(health, &words);
                None
            });
            order[usize::from(*pass)].extend(*place);
        }
        (files, order)
    }
}

impl Passes {
    /// Pass 0, which sets fields as a database file would.
    fn before_init<'a>(&mut self, builder: &mut Builder, entries: impl Iterator<Item = (Origin, Entry<'a>)>) {
        for (origin, entry) in entries {
            if let Err(why) = self.set(builder, &entry, origin) {
                self.failures.insert(origin, why);
            }
        }
    }

    fn set(&mut self, builder: &mut Builder, entry: &Entry<'_>, origin: Origin) -> Result<(), String> {
        let (record, name) = entry.name.split_once('.').unwrap_or((&entry.name, "VAL"));
        let record = builder.record(record).ok_or("there is no such record")?;
        let field = record.kind().fields.iter().find(|field| field.name == name).ok_or("there is no such field")?;
        let is_fixed = field.has(Flags::READONLY) && !SET_INDIRECTLY.contains(&name);
        let is_array = matches!(entry.value, Spelling::Many(_));
        if is_fixed || is_array || field.shape == Shape::Device || is_device_address(record, field) {
            return Ok(());
        }
        let text = values::respell(record, field, entry.value)?;
        self.journal.note(record, name, origin);
        builder.set_field(record, name, &text)
    }

    /// The values of pass 1, after those of pass 0 that it must not disturb. A field's last value counts.
    fn goals<'a>(
        &mut self,
        db: &'static Database,
        pass_0: impl Iterator<Item = (Origin, Entry<'a>)>,
        pass_1: impl Iterator<Item = (Origin, Entry<'a>)>,
    ) -> Vec<Goal> {
        let (mut goals, mut places) = (Vec::new(), HashMap::new());
        for (is_pass_1, (origin, entry)) in pass_0.map(|each| (false, each)).chain(pass_1.map(|each| (true, each))) {
            if self.failures.contains_key(&origin) {
                continue;
            }
            match self.goal(db, &entry, origin, is_pass_1) {
                Ok(Some(goal)) => {
                    let key = (goal.channel.record().id(), goal.channel.field().name);
                    if let Some(earlier) = places.insert(key, goals.len()) {
                        goals[earlier] = None;
                    }
                    goals.push(Some(goal));
                }
                Ok(None) => {}
                Err(why) => _ = self.failures.insert(origin, why),
            }
        }
        goals.into_iter().flatten().collect()
    }

    fn goal(
        &mut self,
        db: &'static Database,
        entry: &Entry<'_>,
        origin: Origin,
        is_pass_1: bool,
    ) -> Result<Option<Goal>, String> {
        let channel = db.channel(&entry.name).ok_or("there is no such field")?;
        let (record, field) = (channel.record(), channel.field());
        match field.shape {
            Shape::Link(_) if !is_pass_1 && is_device_address(record, field) => {}
            Shape::Link(_) | Shape::Device => return Ok(None),
            Shape::Array if !is_pass_1 => return Ok(None),
            _ => {}
        }
        let value = values::to_restore(channel, entry.value)?;
        let was_set = channel.is_writable() && !field.has(Flags::ADDRESS);
        if is_pass_1 {
            record.note_restore(field);
            self.failures.extend(values::check_room(channel, entry.value).err().map(|why| (origin, why)));
        } else if was_set && values::read(channel).as_ref() != Some(&value) {
            // The record's start has the last word on pass 0: its device may have read the hardware.
            return Ok(None);
        }
        Ok(Some(Goal { channel, value, origin, must_put: is_pass_1 && field.is_value(), refusal: None }))
    }

    /// Pass 1, which processes nothing. A record hears of each change, and may answer by changing another field.
    fn after_init(&mut self, db: &'static Database, mut goals: Vec<Goal>) {
        for _ in 0..MAX_ROUNDS {
            let mut has_changed = false;
            for goal in &mut goals {
                has_changed |= self.pursue(db, goal);
            }
            if !has_changed {
                break;
            }
        }
        for Goal { channel, value, origin, refusal, .. } in goals {
            if let Some(present) = values::read(channel).filter(|present| !is_near(present, &value)) {
                let why = refusal.unwrap_or_else(|| format!("the record makes it {}", values::describe(&present)));
                self.failures.entry(origin).or_insert(why);
            }
        }
    }

    /// Puts a value unless the field has it, and says whether that was done.
    fn pursue(&mut self, db: &'static Database, goal: &mut Goal) -> bool {
        let (channel, must_put) = (goal.channel, std::mem::take(&mut goal.must_put));
        let Some(before) = values::read(channel).filter(|before| must_put || *before != goal.value) else {
            return false;
        };
        let (record, name) = (channel.record(), channel.field().name);
        let outcome = match (name, &goal.value) {
            _ if channel.field().has(Flags::ADDRESS) => db.put(channel, &values::put_data(&goal.value)),
            ("ACKT", Value::One(OwnedValues::Enum(state))) => {
                db.restore(channel, &PutData::AckTransient(state != &[0]))
            }
            _ => {
                self.journal.note(record, name, goal.origin);
                if name == "SIMM" {
                    // It trades SCAN for SSCN.
                    self.journal.note(record, "SCAN", goal.origin);
                }
                db.restore(channel, &values::put_data(&goal.value))
            }
        };
        goal.refusal = outcome.err().map(|why| why.to_string());
        // A record may refuse a value that its field has taken already.
        if goal.refusal.is_some() && values::read(channel).as_ref() != Some(&before) {
            _ = db.restore(channel, &values::put_data(&before));
        }
        goal.refusal.is_none()
    }
}

/// A saved address is offered to the device once it has started with the database's, as a client's would be.
fn is_device_address(record: &Record, field: &FieldInfo) -> bool {
    field.has(Flags::ADDRESS) && usize::from(record.dtyp.get()) >= record.kind().soft_devices.len()
}

fn is_near(present: &Value, saved: &Value) -> bool {
    match (present, saved) {
        _ if present == saved => true,
        (Value::One(OwnedValues::Double(present)), Value::One(OwnedValues::Double(saved))) => {
            present.iter().zip(saved).all(|(present, saved)| (present / saved - 1.0).abs() <= ROUNDING)
        }
        _ => false,
    }
}
