//! A save file and its backups. Each is replaced whole or not at all, and is on the disk before the next is touched.

use std::fs::{self, File, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use rtioc_syntax::{Diagnostic, Source, source};

use super::Settings;
use super::format::Saved;
use crate::commands::show::local_time;

pub const MAX_SEQUENCE_FILES: u8 = 10;

/// A good copy of a save file.
pub struct Found {
    pub source: Source,
    pub saved: Saved,
    /// What is wrong with each better copy that exists.
    pub faults: Vec<Diagnostic>,
}

/// Tries `.sav`, `.savB`, and then the numbered copies from the newest. The error is empty if there is no copy at all.
pub fn find(path: &Path) -> Result<Found, Vec<Diagnostic>> {
    let mut numbered: Vec<_> = (0..MAX_SEQUENCE_FILES).map(|number| with_suffix(path, number)).collect();
    numbered.sort_by_cached_key(|path| std::cmp::Reverse(modified(path)));
    let mut faults = Vec::new();
    // A copy that cannot even be looked for counts as faulty, not as absent.
    let copies = [path.to_owned(), with_suffix(path, "B")].into_iter().chain(numbered);
    for copy in copies.filter(|copy| copy.try_exists().unwrap_or(true)) {
        match Source::read(&copy).and_then(|source| Ok((Saved::parse(&source)?, source))) {
            Ok((saved, source)) => return Ok(Found { source, saved, faults }),
            Err(fault) => faults.push(fault),
        }
    }
    Err(faults)
}

/// Writes `.sav`, and then `.savB`.
pub fn save(path: &Path, saved: &Saved, settings: &Settings) -> io::Result<()> {
    let text = saved.to_text(&time_stamp());
    if text.len() as u64 > source::MAX_SIZE {
        return Err(io::Error::other(format!(
            "it would be over {} MiB, and could not be read back",
            source::MAX_SIZE >> 20
        )));
    }
    replace(path, text.as_bytes(), settings)?;
    replace(&with_suffix(path, "B"), text.as_bytes(), settings)
}

/// Replaces the oldest numbered copy.
pub fn save_in_sequence(path: &Path, saved: &Saved, settings: &Settings) -> io::Result<()> {
    let oldest = (0..settings.sequence_files).map(|number| with_suffix(path, number)).min_by_key(|path| modified(path));
    oldest.map_or(Ok(()), |copy| replace(&copy, saved.to_text(&time_stamp()).as_bytes(), settings))
}

/// Keeps a copy under the date, or as `.bu`. A restart that finds nothing new leaves no further copy.
pub fn back_up(path: &Path, text: &str, settings: &Settings) -> io::Result<()> {
    if !settings.has_dated_backups {
        return replace(&with_suffix(path, ".bu"), text.as_bytes(), settings);
    }
    let start = with_suffix(path, "_").into_os_string().into_encoded_bytes();
    let is_dated = |copy: &PathBuf| {
        copy.as_os_str().as_encoded_bytes().strip_prefix(&start[..]).is_some_and(|date| date.len() == 13)
    };
    let newest = fs::read_dir(folder_of(path))?.flatten().map(|entry| entry.path()).filter(is_dated).max();
    let body = |text: &str| text.split_once('\n').map(|(_, body)| body.to_owned());
    if newest.and_then(|copy| body(&fs::read_to_string(copy).ok()?)) == body(text) {
        return Ok(());
    }
    replace(&with_suffix(path, format!("_{}", time_stamp())), text.as_bytes(), settings)
}

/// Keeps a faulty file from being overwritten, as someone may yet mend it.
pub fn set_aside(path: &Path) -> io::Result<PathBuf> {
    let copy = with_suffix(path, format!("_SBAD_{}", time_stamp()));
    fs::rename(path, &copy).map(|()| copy)
}

pub fn time_stamp() -> String {
    local_time(SystemTime::now(), "%y%m%d-%H%M%S")
}

fn replace(path: &Path, bytes: &[u8], settings: &Settings) -> io::Result<()> {
    let unfinished = with_suffix(path, ".unfinished");
    let write = || {
        let mut file = File::create(&unfinished)?;
        settings.permissions.map_or(Ok(()), |mode| file.set_permissions(Permissions::from_mode(mode)))?;
        file.write_all(bytes)?;
        file.sync_all()?;
        fs::rename(&unfinished, path)
    };
    write().inspect_err(|_| _ = fs::remove_file(&unfinished))?;
    File::open(folder_of(path))?.sync_all()
}

fn with_suffix(path: &Path, suffix: impl ToString) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix.to_string());
    name.into()
}

fn folder_of(path: &Path) -> &Path {
    path.parent().unwrap_or(path)
}

fn modified(path: &Path) -> Option<SystemTime> {
    fs::metadata(path).and_then(|file| file.modified()).ok()
}
