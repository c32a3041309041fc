//! What an IOC's files need and rtioc lacks, gathered while `iocctl check` reads them.

use std::collections::BTreeMap;
use std::fmt::{self, Display};

use rtioc_db::{Database, Lack, Record};
use rtioc_syntax::shell::Word;

use super::Command;

/// The most places that are listed for one need.
const MAX_PLACES: usize = 5;

/// The findings so far, in the order of the report.
#[derive(Default)]
pub struct Migration(BTreeMap<Need, Uses>);

#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Need {
    RecordType(String),
    Device { name: String, record_type: String },
    Command(String),
    StateProgram(String),
    Needless { name: String, note: &'static str },
}

#[derive(Default)]
struct Uses {
    count: usize,
    places: Vec<String>,
    has_more_places: bool,
}

impl Migration {
    pub fn note_lack(&mut self, lack: Lack) {
        let need = match lack.device {
            Some(name) => Need::Device { name, record_type: lack.record_type },
            None => Need::RecordType(lack.record_type),
        };
        self.note(need, lack.place.as_ref().map(|(file, line)| (file.as_str(), *line)));
    }

    /// Takes note of a call, unless it works as in Base. `command` is `None` if there is none of that name.
    pub fn note_call(&mut self, command: Option<&Command>, name: &str, args: &[Word], place: Option<(&str, u32)>) {
        let need = match (command, args) {
            (None, [program, ..]) if name == "seq" => Need::StateProgram(program.text.trim_start_matches('&').into()),
            (Some(command), _) if command.is_needless() => Need::Needless { name: name.into(), note: command.help },
            (Some(command), _) if !command.is_refused() => return,
            _ => Need::Command(name.into()),
        };
        self.note(need, place);
    }

    /// Nothing, if every line works as in Base. `db` is `None` if other errors kept it from being built.
    pub fn report(&self, db: Option<&'static Database>) -> String {
        let rows = |needless: bool| -> String {
            let chosen = self.0.iter().filter(|(need, _)| matches!(need, Need::Needless { .. }) == needless);
            chosen.map(|(need, uses)| format!("  {need}\n      {uses}\n")).collect()
        };
        let running = db.filter(|_| !self.0.is_empty()).map(|db| self.running(db)).unwrap_or_default();
        let parts = [("Will run as it is", running), ("Will not run", rows(false)), ("Has no effect", rows(true))];
        parts.iter().filter(|(_, rows)| !rows.is_empty()).map(|(title, rows)| format!("{title}:\n{rows}")).collect()
    }

    fn running(&self, db: &'static Database) -> String {
        let has_its_device = |record: &&'static Record| {
            let name = db.channel_of(record, "DTYP").map(|device| device.to_text()).unwrap_or_default();
            !self.0.contains_key(&Need::Device { name, record_type: record.kind().name.into() })
        };
        let mut counts = BTreeMap::<_, usize>::new();
        for record in db.records().iter().copied().filter(has_its_device) {
            *counts.entry(record.kind().name).or_default() += 1;
        }
        counts.iter().map(|(record_type, count)| format!("  {count:>6} {record_type}\n")).collect()
    }

    fn note(&mut self, need: Need, place: Option<(&str, u32)>) {
        let uses = self.0.entry(need).or_default();
        uses.count += 1;
        match place.map(|(file, line)| format!("{}:{line}", file.escape_debug())) {
            Some(place) if uses.places.contains(&place) => {}
            Some(_) if uses.places.len() == MAX_PLACES => uses.has_more_places = true,
            place => uses.places.extend(place),
        }
    }
}

impl Display for Need {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::RecordType(name) => write!(f, "record type `{}`", name.escape_debug()),
            Self::Device { name, record_type } => write!(f, "DTYP `{}` of {record_type}", name.escape_debug()),
            Self::Command(name) => write!(f, "command `{}`", name.escape_debug()),
            Self::StateProgram(name) => write!(f, "state program `{}`", name.escape_debug()),
            Self::Needless { name, note } => write!(f, "command `{}`. {note}", name.escape_debug()),
        }
    }
}

impl Display for Uses {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (plural, more) = (if self.count == 1 { "" } else { "s" }, if self.has_more_places { ", ..." } else { "" });
        write!(f, "{} use{plural}: {}{more}", self.count, self.places.join(", "))
    }
}
