//! The right to write a save file, which one set of one IOC has at a time.

use std::fs::{self, File, TryLockError};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::store;

/// A lock on `x.sav.lock`. The save file itself cannot bear one, as each save replaces it.
pub struct Claim {
    path: PathBuf,
    file: File,
}

impl Claim {
    /// Fails with `WouldBlock` if someone else has it. Never waits.
    pub fn take(save_file: &Path) -> io::Result<Self> {
        let path = store::with_suffix(save_file, ".lock");
        // One that another user's IOC has left can still be read, and so locked.
        let file = File::options().append(true).create(true).open(&path);
        let file = file.or_else(|cause| File::open(&path).map_err(|_| cause))?;
        // Any other failure is that of a file system without locks, where saving must go on.
        let is_taken = matches!(file.try_lock(), Err(TryLockError::WouldBlock));
        if is_taken || !is_at(&file, &path) {
            return Err(io::Error::new(io::ErrorKind::WouldBlock, "another set or IOC saves to it"));
        }
        Ok(Self { path, file })
    }

    /// False once the lock's file is removed, or hidden by a mount.
    pub fn holds(&self) -> bool {
        is_at(&self.file, &self.path)
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        if self.holds() {
            // One that stays does no harm.
            _ = fs::remove_file(&self.path);
        }
    }
}

fn is_at(file: &File, path: &Path) -> bool {
    let inode = |file: io::Result<fs::Metadata>| file.ok().map(|file| (file.dev(), file.ino()));
    inode(file.metadata()).is_some_and(|open| Some(open) == inode(fs::metadata(path)))
}
