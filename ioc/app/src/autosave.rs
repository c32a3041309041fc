//! Settings that outlive the process, in the files and with the commands of autosave. `docs/autosave.md` is the manual.

mod boot;
mod claim;
mod destination;
mod format;
mod request;
mod restore;
mod save_file;
mod saver;
mod sets;
mod status;
mod store;
mod values;

use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex, MutexGuard, OnceLock};
use std::time::Duration;

use rtioc_rt::poison::lock;
use rtioc_syntax::environment;

pub use self::boot::Restore;
pub use self::request::Build;
pub use self::sets::Method;
use self::sets::Set;
pub use self::store::MAX_SEQUENCE_FILES;

/// One IOC's autosave. Nothing here is for a real-time thread, and no lock but a set's own is held during a write.
#[derive(Default)]
pub struct Autosave {
    settings: Mutex<Settings>,
    sets: Mutex<Vec<Arc<Set>>>,
    /// How the restores at iocInit went.
    boot: Mutex<status::Status>,
    thread: OnceLock<()>,
    is_finished: AtomicBool,
}

/// What a script has said.
#[derive(Clone)]
pub struct Settings {
    /// `None` stands for the service's state folder, or else the working folder.
    pub save_folder: Option<PathBuf>,
    pub request_folders: Vec<PathBuf>,
    pub restores: Vec<Restore>,
    /// The files that iocInit has restored in full, and of which it has kept a copy.
    restored: Vec<store::Identity>,
    pub builds: Vec<Build>,
    pub has_dated_backups: bool,
    pub dated_backup_period: Option<Duration>,
    pub sequence_files: u8,
    pub sequence_period: Duration,
    pub retry_period: Duration,
    pub allows_incomplete_sets: bool,
    pub permissions: Option<u32>,
    pub uses_status_pvs: bool,
    pub status_prefix: Option<String>,
}

impl Autosave {
    pub fn settings(&self) -> MutexGuard<'_, Settings> {
        lock(&self.settings)
    }
}

impl Default for Settings {
    fn default() -> Self {
        const MINUTE: Duration = Duration::from_secs(60);
        Self {
            save_folder: None,
            request_folders: Vec::new(),
            restores: Vec::new(),
            restored: Vec::new(),
            builds: Vec::new(),
            has_dated_backups: true,
            dated_backup_period: None,
            sequence_files: 3,
            sequence_period: MINUTE,
            retry_period: MINUTE,
            allows_incomplete_sets: true,
            permissions: None,
            uses_status_pvs: true,
            status_prefix: None,
        }
    }
}

impl Settings {
    /// It is absolute, so that a later `cd` does not move it.
    fn save_path(&self, file: &str) -> PathBuf {
        absolute(&self.save_folder.clone().or_else(state_folder).unwrap_or_default().join(file))
    }
}

pub fn absolute(path: &Path) -> PathBuf {
    std::path::absolute(path).unwrap_or_else(|_| path.to_owned())
}

/// Where systemd lets a service write.
fn state_folder() -> Option<PathBuf> {
    Some(environment::get("STATE_DIRECTORY")?.split(':').next()?.into())
}
