//! A save file that PVs name. Their text is a client's, so it reaches only `.sav` files below the save folder.

use std::fs;
use std::path::{Component, Path, PathBuf};

use rtioc_db::{Channel, Database, OwnedValues};

use super::format::Value;
use super::{Settings, store, values};

/// Each new name leaves a file, so a client could otherwise fill the disk.
const MAX_FILES: usize = 10_000;

/// The fields that the macros SAVEPATHPV and SAVENAMEPV name.
#[derive(Clone, Copy, Default)]
pub struct Destination {
    folder: Option<Channel>,
    name: Option<Channel>,
}

impl Destination {
    pub const MACROS: [&str; 2] = ["SAVEPATHPV", "SAVENAMEPV"];

    pub fn new(db: &'static Database, pvs: &[Option<String>; 2]) -> Result<Self, String> {
        let find = |index: usize| {
            let Some(pv) = &pvs[index] else { return Ok(None) };
            let channel = db.channel(pv).filter(|&channel| text_of(channel).is_some());
            channel.map(Some).ok_or(format!("{} is `{pv}`, which is no text in this IOC", Self::MACROS[index]))
        };
        Ok(Self { folder: find(0)?, name: find(1)? })
    }

    pub fn follows_pvs(self) -> bool {
        self.folder.is_some() || self.name.is_some()
    }

    pub fn pvs(self) -> [Option<String>; 2] {
        [self.folder, self.name].map(|pv| pv.as_ref().map(Channel::to_string))
    }

    /// The file that the PVs name now, in place of `usual`. `None` while one of them is empty.
    pub fn path(self, usual: &Path, settings: &Settings) -> Result<Option<PathBuf>, String> {
        let [folder, name] = [self.folder, self.name].map(|pv| pv.and_then(text_of));
        if [&folder, &name].into_iter().flatten().any(Vec::is_empty) {
            return Ok(None);
        }
        let mut path = usual.to_owned();
        if let Some(text) = name {
            let mut name = plain(&text, |_| !text.contains(&b'/') && !text.starts_with(b"."))
                .ok_or_else(|| format!("`{}` is no plain file name", text.escape_ascii()))?;
            if name.extension().is_none_or(|extension| extension != "sav") {
                name = store::with_suffix(&name, ".sav");
            }
            path.set_file_name(name);
        }
        if let Some(text) = folder {
            let top = settings.save_path(".");
            let folder = plain(&text, |folder| folder.is_relative() || folder.starts_with(&top))
                .ok_or_else(|| format!("`{}` is not within the save folder", text.escape_ascii()))?;
            path = top.join(folder).join(path.file_name().unwrap_or_default());
        }
        Ok(Some(path))
    }
}

/// Fails if the folder of `path` is too full to take another.
pub fn check_room(path: &Path) -> Result<(), String> {
    let folder = store::folder_of(path);
    match fs::read_dir(folder).ok().and_then(|mut files| files.nth(MAX_FILES - 1)) {
        Some(_) => Err(format!("`{}` has {MAX_FILES} files already", folder.display())),
        None => Ok(()),
    }
}

/// A path that is printable, never goes up, and passes `is_allowed`.
fn plain(text: &[u8], is_allowed: impl Fn(&Path) -> bool) -> Option<PathBuf> {
    let path = PathBuf::from(str::from_utf8(text).ok().filter(|text| !text.contains(char::is_control))?);
    (is_allowed(&path) && path.components().all(|part| part != Component::ParentDir)).then_some(path)
}

fn text_of(pv: Channel) -> Option<Vec<u8>> {
    let characters = match values::read(pv)? {
        Value::Text(text) => text,
        Value::Many(OwnedValues::UChar(bytes)) => bytes,
        Value::Many(OwnedValues::Char(bytes)) => bytes.into_iter().map(i8::cast_unsigned).collect(),
        _ => return None,
    };
    characters.split(|&byte| byte == 0).next().map(|text| text.trim_ascii().to_owned())
}
