//! A save file and its backups. Each is replaced whole or not at all, and is on the disk before the next is touched.

use std::fs::{self, File, Permissions};
use std::io::{self, BufRead, BufReader, BufWriter, Read};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use rtioc_syntax::{Diagnostic, Source, source};

use super::Settings;
use super::format::Saved;
use crate::commands::show::local_time;
use crate::console_log::say;

pub const MAX_SEQUENCE_FILES: u8 = 10;
const DATE_FORMAT: &str = "%y%m%d-%H%M%S";

/// A sound copy of a save file.
pub struct Found {
    pub path: PathBuf,
    pub saved: Saved,
}

/// Tells a file from any that has replaced it, and from itself before a change.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Identity {
    inode: (u64, u64),
    length: u64,
    modified: Option<SystemTime>,
}

impl Identity {
    pub fn of(path: &Path) -> Option<Self> {
        let file = fs::metadata(path).ok()?;
        Some(Self { inode: (file.dev(), file.ino()), length: file.len(), modified: file.modified().ok() })
    }
}

/// Tries `.sav`, `.savB`, and then the numbered copies from the newest. Also gives the faults of the better copies.
pub fn find(path: &Path) -> (Option<Found>, Vec<Diagnostic>) {
    let mut numbered: Vec<_> = (0..MAX_SEQUENCE_FILES).map(|number| with_suffix(path, number)).collect();
    numbered.sort_by_cached_key(|path| std::cmp::Reverse(modified(path)));
    let mut faults = Vec::new();
    // A copy that cannot even be looked for counts as faulty, not as absent.
    let copies = [path.to_owned(), with_suffix(path, "B")].into_iter().chain(numbered);
    for path in copies.filter(|copy| copy.try_exists().unwrap_or(true)) {
        match Source::read(&path).and_then(Saved::parse) {
            Ok(saved) => return (Some(Found { path, saved }), faults),
            Err(fault) => faults.push(fault),
        }
    }
    (None, faults)
}

/// Copies a file over the oldest numbered copy.
pub fn copy_in_sequence(path: &Path, settings: &Settings) -> io::Result<()> {
    let oldest = (0..settings.sequence_files).map(|number| with_suffix(path, number)).min_by_key(|path| modified(path));
    oldest.map_or(Ok(()), |oldest| copy(path, &oldest, settings))
}

/// Keeps `original`, which is `path` or one of its copies, under the date or as `.bu`.
pub fn back_up(path: &Path, original: &Path, settings: &Settings) -> io::Result<()> {
    if settings.has_dated_backups {
        keep_dated(path, original, settings).map(drop)
    } else {
        copy(original, &with_suffix(path, ".bu"), settings)
    }
}

/// Returns the dated copy that holds the values of `original`. If the last one does, there is no further one.
pub fn keep_dated(path: &Path, original: &Path, settings: &Settings) -> io::Result<PathBuf> {
    let start = with_suffix(path, "_").into_os_string().into_encoded_bytes();
    let date_length = time_stamp().len();
    let is_dated = |copy: &PathBuf| {
        copy.as_os_str().as_encoded_bytes().strip_prefix(&start[..]).is_some_and(|date| date.len() == date_length)
    };
    let newest = fs::read_dir(folder_of(path))?.flatten().map(|entry| entry.path()).filter(is_dated).max();
    if let Some(same) = newest.filter(|newest| have_same_body(newest, original).unwrap_or(false)) {
        return Ok(same);
    }
    let dated = unused_name(path, "_");
    copy(original, &dated, settings).map(|()| dated)
}

/// Keeps a faulty file from being overwritten, as someone may yet mend it.
pub fn set_aside(path: &Path) -> io::Result<()> {
    if path.is_file() {
        let copy = unused_name(path, "_SBAD_");
        fs::rename(path, &copy)?;
        say(&format!("autosave has moved the faulty `{}` to `{}`", path.display(), copy.display()));
    }
    Ok(())
}

pub fn time_stamp() -> String {
    local_time(SystemTime::now(), DATE_FORMAT)
}

pub fn copy(original: &Path, path: &Path, settings: &Settings) -> io::Result<()> {
    replace(path, settings, |out| io::copy(&mut File::open(original)?, out).map(drop))
}

pub fn replace(
    path: &Path,
    settings: &Settings,
    fill: impl FnOnce(&mut BufWriter<File>) -> io::Result<()>,
) -> io::Result<()> {
    let unfinished = with_suffix(path, ".unfinished");
    let write = || {
        let mut out = BufWriter::new(File::create(&unfinished)?);
        settings.permissions.map_or(Ok(()), |mode| out.get_ref().set_permissions(Permissions::from_mode(mode)))?;
        fill(&mut out)?;
        let file = out.into_inner()?;
        if file.metadata()?.len() > source::MAX_SIZE {
            let most = source::MAX_SIZE >> 20;
            return Err(io::Error::other(format!("it would be over {most} MiB, and could not be read back")));
        }
        file.sync_all()?;
        fs::rename(&unfinished, path)
    };
    write().inspect_err(|_| _ = fs::remove_file(&unfinished))?;
    File::open(folder_of(path))?.sync_all()
}

pub fn with_suffix(path: &Path, suffix: impl ToString) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix.to_string());
    name.into()
}

pub fn folder_of(path: &Path) -> &Path {
    path.parent().unwrap_or(path)
}

/// A name with the date, or with the first later second that has no file.
fn unused_name(path: &Path, mark: &str) -> PathBuf {
    let mut moment = SystemTime::now();
    loop {
        let name = with_suffix(path, format!("{mark}{}", local_time(moment, DATE_FORMAT)));
        if !name.exists() {
            return name;
        }
        moment += Duration::from_secs(1);
    }
}

/// Whether two files differ only in their headers, which hold the time.
fn have_same_body(first: &Path, second: &Path) -> io::Result<bool> {
    let body = |path: &Path| {
        let mut file = BufReader::new(File::open(path)?);
        if file.fill_buf()?.starts_with(b"# autosave") && file.buffer().contains(&b'\n') {
            file.skip_until(b'\n')?;
        }
        io::Result::Ok(file.bytes())
    };
    let (mut first, mut second) = (body(first)?, body(second)?);
    loop {
        match (first.next().transpose()?, second.next().transpose()?) {
            (None, None) => return Ok(true),
            (ours, theirs) if ours != theirs => return Ok(false),
            _ => {}
        }
    }
}

fn modified(path: &Path) -> Option<SystemTime> {
    fs::metadata(path).and_then(|file| file.modified()).ok()
}
