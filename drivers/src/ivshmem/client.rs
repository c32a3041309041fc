//! The IOC's side. It trusts nothing that the server sends.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::fs::File;
use std::io;
use std::net::Shutdown;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Condvar, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use nix::fcntl::{FcntlArg, SealFlag, fcntl};
use nix::sys::socket::{self, AddressFamily, SockFlag, SockType, UnixAddr};
use rtioc_rt::thread::{self, Class, Spec};

use super::{MAX_BYTES, MAX_VECTORS, MEMORY, VERSION};
use crate::device::{Bus, Connection};
use crate::fd_passing;
use crate::{Device, Interrupt, InterruptError, Waker, Window};

/// Joins the server at `socket`, and returns as soon as the memory is mapped; it gives up after two seconds.
///
/// A housekeeping thread then collects the vectors, and marks the device disconnected when the server goes.
/// It joins the next server at that path whose memory has the same size.
pub fn connect(name: &str, socket: &Path) -> Result<Device, ConnectError> {
    join(name, socket).map_err(|cause| ConnectError { socket: socket.to_owned(), cause })
}

/// Why [`connect`] failed.
#[derive(Debug, thiserror::Error)]
#[error("cannot use the ivshmem server at {socket:?}: {cause}")]
pub struct ConnectError {
    socket: PathBuf,
    cause: io::Error,
}

const HANDSHAKE_TIME: Duration = Duration::from_secs(2);
/// A vector that has not come this long after the memory is taken to be missing.
const VECTOR_TIME: Duration = Duration::from_secs(1);
const RETRY_TIME: Duration = Duration::from_millis(500);
const UNPOISONED: &str = "nothing panics while it holds the vectors";

fn join(name: &str, path: &Path) -> io::Result<Device> {
    let socket = Arc::new(open(path)?);
    let (own_id, memory) = handshake(&socket)?;
    let window = map(memory.into(), |memory, bytes| Window::map(memory.as_fd(), 0, bytes))?;
    let session = Arc::new(Session {
        path: std::path::absolute(path)?, // The script may change its folder.
        window: window.clone(),
        connection: Arc::default(),
        state: Mutex::new(State { socket: Some(Arc::clone(&socket)), events: Vec::new(), waiters: BTreeMap::new() }),
        changed: Condvar::new(),
    });
    let client = Client { session: Arc::clone(&session), vectors_due: Instant::now() + VECTOR_TIME };
    let device = Device::new(name, window, Some(Arc::new(client)), Arc::clone(&session.connection));
    let spec = Spec { name: format!("ivshmem-{name}"), class: Class::Housekeeping };
    thread::spawn(spec, move || session.follow_servers(socket, own_id))?;
    Ok(device)
}

/// `UnixStream::connect` would wait for ever on a full backlog.
fn open(path: &Path) -> io::Result<UnixStream> {
    let stream = UnixStream::from(socket::socket(AddressFamily::Unix, SockType::Stream, SockFlag::SOCK_CLOEXEC, None)?);
    stream.set_write_timeout(Some(HANDSHAKE_TIME))?;
    match socket::connect(stream.as_raw_fd(), &UnixAddr::new(path)?) {
        Err(nix::Error::EAGAIN) => Err(io::Error::new(io::ErrorKind::TimedOut, "the server accepts no connection")),
        outcome => Ok(outcome.map(|()| stream)?),
    }
}

fn handshake(socket: &UnixStream) -> io::Result<(i64, OwnedFd)> {
    let deadline = Instant::now() + HANDSHAKE_TIME;
    let next = || fd_passing::receive(socket, Some(deadline));
    let (version, _) = next()?;
    if version != VERSION {
        return Err(io::Error::other(format!("the server speaks version {version} of the protocol, not {VERSION}")));
    }
    let (own_id, _) = next()?;
    if u16::try_from(own_id).is_err() {
        return Err(io::Error::other(format!("the server gave the peer id {own_id}, outside 0 to 65535")));
    }
    match next()? {
        (MEMORY, Some(memory)) => Ok((own_id, memory)),
        _ => Err(io::Error::other("the server's third message does not carry the shared memory")),
    }
}

fn map<T>(memory: File, map: impl FnOnce(&File, usize) -> io::Result<T>) -> io::Result<T> {
    // Most servers' files take no seal. If such a one shrinks, the window survives and reports it.
    let _ = fcntl(&memory, FcntlArg::F_ADD_SEALS(SealFlag::F_SEAL_SHRINK));
    let file = memory.metadata()?;
    match usize::try_from(file.len()) {
        _ if !file.is_file() => Err(io::Error::other("the shared memory is not a regular file")),
        Ok(bytes @ 1..=MAX_BYTES) => map(&memory, bytes)
            .map_err(|cause| io::Error::other(format!("the shared memory cannot be mapped: {cause}"))),
        _ => Err(io::Error::other(format!("the shared memory has {} bytes, outside 1 to {MAX_BYTES}", file.len()))),
    }
}

#[derive(Debug)]
struct Client {
    session: Arc<Session>,
    vectors_due: Instant,
}

impl Bus for Client {
    fn take(&self, vector: u32) -> Result<Interrupt, InterruptError> {
        let (index, patience) = (vector as usize, self.vectors_due.saturating_duration_since(Instant::now()));
        let waited =
            self.session.changed.wait_timeout_while(self.session.lock(), patience, |state| state.events.len() <= index);
        let (mut state, _) = waited.expect(UNPOISONED);
        let missing = InterruptError::Missing { vector, offered: state.events.len() };
        let event = state.events.get_mut(index).and_then(Option::take).ok_or(missing)?;
        let interrupt = Interrupt::on_event(event);
        state.waiters.insert(index, interrupt.waker());
        Ok(interrupt)
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        if let Some(socket) = self.session.lock().socket.take() {
            close(&socket);
        }
        self.session.changed.notify_all();
    }
}

#[derive(Debug)]
struct Session {
    path: PathBuf,
    window: Window,
    connection: Arc<Connection>,
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Debug)]
struct State {
    /// To the latest server; `None` once the device is dropped.
    socket: Option<Arc<UnixStream>>,
    /// That server's, by vector; `None` once taken.
    events: Vec<Option<OwnedFd>>,
    waiters: BTreeMap<usize, Waker>,
}

impl Session {
    fn follow_servers(&self, socket: Arc<UnixStream>, own_id: i64) {
        let mut server = Some((socket, own_id));
        while let Some((socket, own_id)) = server {
            let Err(cause) = self.follow_server(&socket, own_id);
            self.connection.lose(cause.to_string());
            close(&socket);
            server = self.await_server();
        }
    }

    fn follow_server(&self, socket: &UnixStream, own_id: i64) -> io::Result<Infallible> {
        loop {
            // News of other peers is read and dropped: the IOC interrupts nobody.
            if let (id, Some(event)) = fd_passing::receive(socket, None)?
                && id == own_id
            {
                self.add_vector(event)?;
            }
        }
    }

    /// `None` once the device is dropped.
    fn await_server(&self) -> Option<(Arc<UnixStream>, i64)> {
        loop {
            let waited = self.changed.wait_timeout_while(self.lock(), RETRY_TIME, |state| state.socket.is_some());
            waited.expect(UNPOISONED).0.socket.as_ref()?;
            let Ok(socket) = open(&self.path).map(Arc::new) else { continue };
            let Ok((own_id, memory)) = handshake(&socket) else { continue };
            if let Err(cause) = map(memory.into(), |memory, bytes| self.window.restore(memory.as_fd(), 0, bytes)) {
                self.connection.lose(cause.to_string());
                continue;
            }
            self.connection.regain();
            let mut state = self.lock();
            *state.socket.as_mut()? = Arc::clone(&socket);
            state.events.clear();
            return Some((socket, own_id));
        }
    }

    fn add_vector(&self, event: OwnedFd) -> io::Result<()> {
        let mut state = self.lock();
        let vector = state.events.len();
        if vector == MAX_VECTORS {
            return Err(io::Error::other(format!("the server offers more than {MAX_VECTORS} vectors")));
        }
        // Any other file could be readable for ever, and would keep a real-time thread spinning.
        if std::fs::read_link(format!("/proc/self/fd/{}", event.as_raw_fd()))? != Path::new("anon_inode:[eventfd]") {
            return Err(io::Error::other(format!("the server's vector {vector} is not an eventfd")));
        }
        let untaken = match state.waiters.get(&vector) {
            Some(waiter) => {
                waiter.move_to(event);
                None
            }
            None => Some(event),
        };
        state.events.push(untaken);
        self.changed.notify_all();
        Ok(())
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().expect(UNPOISONED)
    }
}

/// Also ends `follow_server`. It fails only on a socket that is already closed.
fn close(socket: &UnixStream) {
    let _ = socket.shutdown(Shutdown::Both);
}
