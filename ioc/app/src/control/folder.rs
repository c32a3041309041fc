//! The run folder, which holds one socket for each running IOC.

use std::fs::{self, DirBuilder, Permissions};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{DirBuilderExt, FileTypeExt, MetadataExt, PermissionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};

use nix::sys::socket::{self, AddressFamily, SockFlag, SockType, UnixAddr};
use nix::unistd::geteuid;

/// Names a run folder in place of the user's own.
pub const FOLDER_VARIABLE: &str = "RTIOC_RUN_DIR";

/// Makes a socket that only this user and the socket's group can use, and clears away those of dead IOCs.
pub fn listen() -> io::Result<(UnixListener, PathBuf)> {
    let mut failure = io::Error::other("there is no run folder");
    for folder in candidates() {
        match listen_in(&folder) {
            Ok(listening) => return Ok(listening),
            Err(cause) => failure = io::Error::other(format!("`{}`: {cause}", folder.display())),
        }
    }
    Err(failure)
}

/// The sockets of the IOCs that are alive.
pub fn sockets() -> Vec<PathBuf> {
    // A folder that the user names may be a service's, shared through its group.
    let is_trusted = |folder: &PathBuf| check(folder, named_folder().is_none()).is_ok();
    candidates().into_iter().filter(is_trusted).chain(services()).flat_map(|folder| sweep(&folder)).collect()
}

/// The names of the services that this user may not talk to.
pub fn closed_services() -> Vec<String> {
    let is_closed =
        |folder: &PathBuf| fs::read_dir(folder).is_err_and(|cause| cause.kind() == io::ErrorKind::PermissionDenied);
    services()
        .into_iter()
        .filter(is_closed)
        .filter_map(|folder| Some(folder.file_name()?.to_str()?.to_owned()))
        .collect()
}

pub fn of_service(name: &str) -> PathBuf {
    Path::new(SERVICES).join(name)
}

pub fn refusal(service: &str) -> String {
    format!("permission denied: only root and the group rtioc may talk to the IOC `{service}`")
}

/// Connects without waiting, as `UnixStream::connect` would for ever on the full backlog of a stopped process.
pub fn connect(path: &Path) -> io::Result<UnixStream> {
    let flags = SockFlag::SOCK_CLOEXEC | SockFlag::SOCK_NONBLOCK;
    let stream = UnixStream::from(socket::socket(AddressFamily::Unix, SockType::Stream, flags, None)?);
    socket::connect(stream.as_raw_fd(), &UnixAddr::new(path)?)?;
    stream.set_nonblocking(false)?;
    Ok(stream)
}

const EXTENSION: &str = "sock";

/// Only root can add to this, and each service has a folder in it.
const SERVICES: &str = "/run/rtioc";

fn services() -> Vec<PathBuf> {
    let is_trusted = named_folder().is_none()
        && fs::metadata(SERVICES).is_ok_and(|folder| folder.uid() == 0)
        && check(Path::new(SERVICES), false).is_ok();
    let mut folders: Vec<_> = fs::read_dir(SERVICES)
        .into_iter()
        .filter(|_| is_trusted)
        .flatten()
        .flatten()
        .map(|entry| entry.path())
        .collect();
    folders.sort();
    folders
}

fn named_folder() -> Option<PathBuf> {
    std::path::absolute(std::env::var_os(FOLDER_VARIABLE)?).ok()
}

fn candidates() -> Vec<PathBuf> {
    if let Some(folder) = named_folder() {
        return vec![folder];
    }
    let session = std::env::var_os("XDG_RUNTIME_DIR").map(|base| Path::new(&base).join("rtioc"));
    session.into_iter().filter(|path| path.is_absolute()).chain([format!("/tmp/rtioc-{}", geteuid()).into()]).collect()
}

/// Whoever can write in the folder can put a socket of their own in an IOC's place.
fn check(folder: &Path, must_be_ours: bool) -> io::Result<()> {
    let metadata = fs::symlink_metadata(folder)?;
    let problem = if !metadata.is_dir() {
        "it is a link or a file, not a folder"
    } else if must_be_ours && metadata.uid() != geteuid().as_raw() {
        "it belongs to another user"
    } else if metadata.mode() & 0o002 != 0 {
        "anyone can write in it"
    } else {
        return Ok(());
    };
    Err(io::Error::other(problem))
}

fn listen_in(folder: &Path) -> io::Result<(UnixListener, PathBuf)> {
    match DirBuilder::new().mode(0o750).create(folder) {
        Err(cause) if cause.kind() != io::ErrorKind::AlreadyExists => return Err(cause),
        _ => check(folder, true)?,
    }
    sweep(folder);
    // The socket is made out of sight, so nobody meets it before it has its mode, or sweeps it before it listens.
    let private = tempfile::Builder::new().permissions(Permissions::from_mode(0o700)).tempdir_in(folder)?;
    let unfinished = private.path().join("new");
    let listener = UnixListener::bind(&unfinished)?;
    fs::set_permissions(&unfinished, Permissions::from_mode(0o660))?;
    // Containers that share a run folder can share a process id too.
    let path = folder.join(format!("{}-{:04x}.{EXTENSION}", std::process::id(), fastrand::u16(..)));
    fs::hard_link(&unfinished, &path)?;
    Ok((listener, path))
}

/// Removes the sockets at which nobody listens, and returns the others.
fn sweep(folder: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    let sockets =
        entries.filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_socket())).map(|entry| entry.path());
    let mut alive = Vec::new();
    for path in sockets.filter(|path| path.extension().is_some_and(|extension| extension == EXTENSION)) {
        match connect(&path) {
            Err(cause) if cause.kind() == io::ErrorKind::ConnectionRefused => _ = fs::remove_file(path),
            _ => alive.push(path),
        }
    }
    alive.sort();
    alive
}
