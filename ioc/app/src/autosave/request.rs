//! Request files, which name the fields to save: reading them, and making them.

use std::borrow::Cow;
use std::collections::HashSet;
use std::fs::{File, OpenOptions};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use rtioc_db::Database;
use rtioc_syntax::diagnostic::MAX_ERRORS;
use rtioc_syntax::macros::Macros;
use rtioc_syntax::{Diagnostic, Source, Span};

use super::destination::Destination;
use super::format::{full_name, protect};
use super::{Settings, state_folder};

const MAX_DEPTH: usize = 32;
/// Files that include others several times can multiply their lines without end.
const MAX_LINES: usize = 2_000_000;

/// A request file that gains a line for each database that is loaded and has a request file of its own.
#[derive(Clone)]
pub struct Build {
    file: String,
    suffix: String,
    is_on: bool,
}

/// What a request file and those that it includes ask for.
#[derive(Default)]
pub struct Request {
    /// Each once, in their order.
    pub names: Vec<String>,
    /// The lines that were passed over.
    pub faults: Vec<Diagnostic>,
    /// The values of SAVEPATHPV and SAVENAMEPV.
    pub destination: [Option<String>; 2],
    seen: HashSet<String>,
    lines: usize,
    /// The limit that was passed, which ends the reading.
    limit: Option<String>,
}

impl Request {
    pub fn read(settings: &Settings, file: &str, macros: &str) -> Result<Self, Diagnostic> {
        let mut request = Self::default();
        request.include(settings, file, &mut Macros::parse(macros).with_environment(), 0)?;
        match request.limit.take() {
            Some(limit) => Err(Diagnostic::error(format!("`{file}` and its includes {limit}"))),
            None => Ok(request),
        }
    }

    fn include(
        &mut self,
        settings: &Settings,
        file: &str,
        macros: &mut Macros,
        depth: usize,
    ) -> Result<(), Diagnostic> {
        let source = Source::read(settings.find_request(file).unwrap_or_else(|| file.into()))?;
        for (pv, name) in self.destination.iter_mut().zip(Destination::MACROS) {
            let given = macros.expand(&format!("$({name}=)")).map(Cow::into_owned);
            *pv = pv.take().or(given.ok().filter(|given| !given.is_empty()));
        }
        let lines = (1..).zip(source.text().lines());
        for (number, line) in lines.flat_map(|(number, line)| line.split('\r').map(move |part| (number, part))) {
            self.lines += 1;
            if self.lines > MAX_LINES {
                self.limit = Some(format!("have more than {MAX_LINES} lines"));
            } else if depth > MAX_DEPTH {
                self.limit = Some(format!("are nested more than {MAX_DEPTH} deep"));
            }
            if self.limit.is_some() {
                break;
            }
            let content = without_comment(line).replace('"', "");
            let outcome = match macros.expand(&content) {
                Ok(expanded) => self.take_line(settings, &expanded, macros, depth),
                Err(fault) => Err(Diagnostic::error(fault.to_string())),
            };
            if let Some(fault) = outcome.err().filter(|_| self.faults.len() < MAX_ERRORS) {
                self.faults.push(Diagnostic::warning(fault.message()).at(&source, Span::new(number, 0, line.len())));
            }
        }
        Ok(())
    }

    fn take_line(
        &mut self,
        settings: &Settings,
        line: &str,
        macros: &mut Macros,
        depth: usize,
    ) -> Result<(), Diagnostic> {
        let Some(first) = line.split_ascii_whitespace().next() else { return Ok(()) };
        let mut words = line.split([' ', '\t', ',']).filter(|word| !word.is_empty()).skip(1);
        if let Some(file) = words.next().filter(|_| first == "file") {
            macros.push_scope();
            macros.define_all(&words.collect::<Vec<_>>().join(","));
            let outcome = self.include(settings, file, macros, depth + 1);
            macros.pop_scope();
            return outcome;
        }
        let name = field_name(first);
        if self.seen.insert(name.clone()) {
            self.names.push(name);
        }
        Ok(())
    }
}

impl Settings {
    /// Writes a request for the fields that the records' info tag `tag` lists.
    pub fn write_request(&self, db: &Database, file: &str, tag: &str) -> io::Result<()> {
        let mut text = String::new();
        for record in db.records() {
            let lists = db.info(record).iter().filter(|(name, _)| name == tag);
            for field in lists.flat_map(|(_, fields)| fields.split_whitespace()) {
                text += &format!("{}\n", protect(&format!("{}.{field}", record.name())));
            }
        }
        create(Path::new(file), false)?.write_all(text.as_bytes())
    }

    /// Switches a [`Build`] on or off. With no suffix, or `*`, it is all those of that file.
    pub fn set_build(&mut self, file: &str, suffix: &str, is_on: bool) -> Result<(), String> {
        let is_new_file = !self.builds.iter().any(|build| build.file == file);
        let is_meant = |build: &&mut Build| build.file == file && ["", "*", &build.suffix].contains(&suffix);
        if self.builds.iter_mut().filter(is_meant).map(|build| build.is_on = is_on).count() > 0 {
            return Ok(());
        } else if suffix.is_empty() {
            return Err("a new request file needs the suffix of the files that go into it".to_owned());
        } else if is_new_file {
            self.erase(file).map_err(|cause| format!("cannot write `{file}`: {cause}"))?;
        }
        self.builds.push(Build { file: file.to_owned(), suffix: suffix.to_owned(), is_on });
        Ok(())
    }

    /// Hears that a database was loaded.
    pub fn note_load(&self, database: &str, macros: &Macros) -> io::Result<()> {
        let stem = Path::new(database).file_stem().unwrap_or_default().to_string_lossy();
        for build in self.builds.iter().filter(|build| build.is_on) {
            let own_request = format!("{stem}{}", build.suffix);
            if self.find_request(&own_request).is_some() {
                self.append(&build.file, &format!("file {own_request} {}", macros.to_list()))?;
            }
        }
        Ok(())
    }

    pub fn erase(&self, file: &str) -> io::Result<()> {
        create(Path::new(file), false).map(drop)
    }

    pub fn append(&self, file: &str, line: &str) -> io::Result<()> {
        create(Path::new(file), true)?.write_all(format!("{line}\n").as_bytes())
    }

    fn find_request(&self, file: &str) -> Option<PathBuf> {
        let folders = self.request_folders.iter().cloned().chain([PathBuf::new()]).chain(state_folder());
        folders.map(|folder| folder.join(file)).find(|path| path.is_file())
    }
}

/// A record's name may hold a `#`, so a comment begins only where a word does.
fn without_comment(line: &str) -> &str {
    let begins_word = |&place: &usize| place == 0 || line[..place].ends_with([' ', '\t']);
    line.match_indices('#').map(|(place, _)| place).find(begins_word).map_or(line, |place| &line[..place])
}

/// No field's name has a `#` or a comma, so those end it.
fn field_name(word: &str) -> String {
    match word.split_once('.') {
        Some((record, field)) => full_name(&format!("{record}.{}", field.split(['#', ',']).next().unwrap_or(field))),
        None => full_name(word),
    }
}

/// A service cannot write in its working folder, so its state folder takes the file instead.
fn create(path: &Path, appends: bool) -> io::Result<File> {
    let open = |path: &Path| OpenOptions::new().write(true).create(true).append(appends).truncate(!appends).open(path);
    open(path).or_else(|cause| match (cause.kind(), state_folder()) {
        (io::ErrorKind::ReadOnlyFilesystem | io::ErrorKind::PermissionDenied, Some(folder)) => open(&folder.join(path)),
        _ => Err(cause),
    })
}
