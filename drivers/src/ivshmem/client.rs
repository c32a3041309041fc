//! The IOC's side. It trusts nothing that the server sends.

use std::convert::Infallible;
use std::fs::File;
use std::io;
use std::net::Shutdown;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Condvar, Mutex};
use std::time::{Duration, Instant};

use nix::fcntl::{FcntlArg, SealFlag, fcntl};
use nix::sys::socket::{self, AddressFamily, SockFlag, SockType, UnixAddr};
use rtioc_rt::thread::{self, Class, Spec};

use super::{MAX_BYTES, MAX_VECTORS, MEMORY, VERSION, wire};
use crate::device::{Bus, Connection};
use crate::{Device, InterruptError, Window};

/// Joins the server at `socket`, and returns as soon as the memory is mapped; it gives up after two seconds.
///
/// A housekeeping thread then collects the vectors, and marks the device disconnected when the server goes.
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
const UNPOISONED: &str = "nothing panics while it holds the vectors";

fn join(name: &str, path: &Path) -> io::Result<Device> {
    let deadline = Instant::now() + HANDSHAKE_TIME;
    let socket = open(path)?;
    let (own_id, memory) = handshake(&socket, deadline)?;
    let window = map(memory.into())?;
    let session = Arc::new(Session { socket, own_id, events: Mutex::default(), event_came: Condvar::new() });
    let client = Client { session: Arc::clone(&session), vectors_due: Instant::now() + VECTOR_TIME };
    let connection = Arc::<Connection>::default();
    let device = Device::new(name, window, Some(Box::new(client)), Arc::clone(&connection));
    thread::spawn(Spec { name: format!("ivshmem-{name}"), class: Class::Housekeeping }, move || {
        let Err(cause) = session.follow_server();
        connection.lose(cause.to_string());
        session.close();
    })?;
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

fn handshake(socket: &UnixStream, deadline: Instant) -> io::Result<(i64, OwnedFd)> {
    let next = || wire::receive(socket, Some(deadline));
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

fn map(memory: File) -> io::Result<Window> {
    // Most servers' files take no seal. If such a one shrinks, the window survives and reports it.
    let _ = fcntl(&memory, FcntlArg::F_ADD_SEALS(SealFlag::F_SEAL_SHRINK));
    let file = memory.metadata()?;
    match usize::try_from(file.len()) {
        _ if !file.is_file() => Err(io::Error::other("the shared memory is not a regular file")),
        Ok(bytes @ 1..=MAX_BYTES) => Window::map(memory.as_fd(), 0, bytes)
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
    fn take_event(&self, vector: u32) -> Result<OwnedFd, InterruptError> {
        let (index, patience) = (vector as usize, self.vectors_due.saturating_duration_since(Instant::now()));
        let events = self.session.events.lock().expect(UNPOISONED);
        let waited = self.session.event_came.wait_timeout_while(events, patience, |events| events.len() <= index);
        let (mut events, _) = waited.expect(UNPOISONED);
        let offered = events.len();
        events.get_mut(index).and_then(Option::take).ok_or(InterruptError::Missing { vector, offered })
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        self.session.close();
    }
}

#[derive(Debug)]
struct Session {
    socket: UnixStream,
    own_id: i64,
    /// By vector; `None` once taken.
    events: Mutex<Vec<Option<OwnedFd>>>,
    event_came: Condvar,
}

impl Session {
    fn follow_server(&self) -> io::Result<Infallible> {
        loop {
            // News of other peers is read and dropped: the IOC interrupts nobody.
            if let (id, Some(event)) = wire::receive(&self.socket, None)?
                && id == self.own_id
            {
                self.add_vector(event)?;
            }
        }
    }

    fn add_vector(&self, event: OwnedFd) -> io::Result<()> {
        let mut events = self.events.lock().expect(UNPOISONED);
        if events.len() == MAX_VECTORS {
            return Err(io::Error::other(format!("the server offers more than {MAX_VECTORS} vectors")));
        }
        // Any other file could be readable for ever, and would keep a real-time thread spinning.
        if std::fs::read_link(format!("/proc/self/fd/{}", event.as_raw_fd()))? != Path::new("anon_inode:[eventfd]") {
            return Err(io::Error::other(format!("the server's vector {} is not an eventfd", events.len())));
        }
        events.push(Some(event));
        self.event_came.notify_all();
        Ok(())
    }

    /// Also ends `follow_server`. It fails only on a socket that is already closed.
    fn close(&self) {
        let _ = self.socket.shutdown(Shutdown::Both);
    }
}
