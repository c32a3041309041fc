//! The side of a simulated card.

use std::fs::{self, File};
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::FileTypeExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use nix::fcntl::{FcntlArg, SealFlag, fcntl};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::eventfd::{EfdFlags, EventFd};
use nix::sys::memfd::{MFdFlags, memfd_create};
use rtioc_rt::pi_mutex::PiMutex;
use rtioc_rt::thread::{self, Class, Spec};

use super::{MAX_BYTES, MAX_VECTORS, MEMORY, VERSION};
use crate::Window;
use crate::fd_passing;

/// Shares memory and interrupt vectors with one IOC after another. The memory outlasts each of them.
///
/// Dropping it disconnects the IOC and removes the socket.
#[derive(Debug)]
pub struct Server {
    path: PathBuf,
    window: Window,
    card: Arc<Card>,
    thread: Option<JoinHandle<()>>,
}

impl Server {
    /// Listens at `path`, on a housekeeping thread. A socket that a dead server left there is replaced.
    pub fn bind(path: &Path, bytes: usize, vectors: usize) -> io::Result<Self> {
        if !(1..=MAX_BYTES).contains(&bytes) || vectors > MAX_VECTORS {
            let limits = format!("a card has 1 to {MAX_BYTES} bytes and at most {MAX_VECTORS} vectors");
            return Err(io::Error::new(io::ErrorKind::InvalidInput, limits));
        }
        let memory = sealed_memory(bytes)?;
        let window = Window::map(memory.as_fd(), 0, bytes)?;
        let card = Arc::new(Card { memory, vectors, events: PiMutex::new(None), stop: new_event()? });
        let listener = listen(path)?;
        let mut server = Self { path: path.to_owned(), window, card: Arc::clone(&card), thread: None };
        let spec = Spec { name: "ivshmem-server".to_owned(), class: Class::Housekeeping };
        server.thread = Some(thread::spawn(spec, move || card.serve(&listener))?);
        Ok(server)
    }

    /// The card's registers.
    pub fn window(&self) -> &Window {
        &self.window
    }

    /// Whether an IOC is connected.
    pub fn has_client(&self) -> bool {
        self.card.events.lock().is_some()
    }

    /// Interrupts the IOC, and returns whether there is one with that vector.
    /// Never allocates; may wait for a moment, lending its priority, as an IOC comes or goes.
    pub fn ring(&self, vector: usize) -> bool {
        let events = self.card.events.lock();
        events.as_ref().and_then(|events| events.get(vector)).is_some_and(|event| event.write(1).is_ok())
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
        if let (Ok(_), Some(thread)) = (self.card.stop.write(1), self.thread.take()) {
            let _ = thread.join();
        }
    }
}

const CARD_ID: i64 = 0;
const IOC_ID: i64 = 1;
const PATIENCE: Duration = Duration::from_secs(1);

#[derive(Debug)]
struct Card {
    memory: File,
    vectors: usize,
    /// The present IOC's vectors. Each IOC gets its own, and so no interrupt from before its time.
    events: PiMutex<Option<Arc<[EventFd]>>>,
    stop: EventFd,
}

impl Card {
    fn serve(&self, listener: &UnixListener) {
        while self.wait_unless_stopped(listener.as_fd()) {
            match listener.accept() {
                // An IOC that fails the handshake has the error to show; the next one may do better.
                Ok((ioc, _)) => _ = self.serve_one(&ioc),
                Err(_) => std::thread::sleep(PATIENCE), // Out of descriptors or memory.
            }
            let _closed_outside_the_lock = self.events.lock().take();
        }
    }

    fn serve_one(&self, ioc: &UnixStream) -> io::Result<()> {
        let events: Arc<[EventFd]> = (0..self.vectors).map(|_| new_event()).collect::<nix::Result<_>>()?;
        *self.events.lock() = Some(Arc::clone(&events));
        ioc.set_write_timeout(Some(PATIENCE))?;
        fd_passing::send(ioc, VERSION, None)?;
        fd_passing::send(ioc, IOC_ID, None)?;
        fd_passing::send(ioc, MEMORY, Some(self.memory.as_fd()))?;
        fd_passing::send(ioc, CARD_ID, Some(new_event()?.as_fd()))?; // The card is a peer too, though it never listens.
        events.iter().try_for_each(|event| fd_passing::send(ioc, IOC_ID, Some(event.as_fd())))?;
        // Clients never speak, so anything to read is the end.
        self.wait_unless_stopped(ioc.as_fd());
        Ok(())
    }

    fn wait_unless_stopped(&self, file: BorrowedFd<'_>) -> bool {
        let mut files = [self.stop.as_fd(), file].map(|file| PollFd::new(file, PollFlags::POLLIN));
        while poll(&mut files, PollTimeout::NONE) == Err(nix::Error::EINTR) {}
        files[0].any() == Some(false)
    }
}

/// Blocking, so that the IOC waits with one read.
fn new_event() -> nix::Result<EventFd> {
    EventFd::from_flags(EfdFlags::EFD_CLOEXEC)
}

fn sealed_memory(bytes: usize) -> io::Result<File> {
    let memory = File::from(memfd_create("ivshmem", MFdFlags::MFD_CLOEXEC | MFdFlags::MFD_ALLOW_SEALING)?);
    memory.set_len(bytes as u64)?;
    fcntl(&memory, FcntlArg::F_ADD_SEALS(SealFlag::F_SEAL_SHRINK | SealFlag::F_SEAL_GROW | SealFlag::F_SEAL_SEAL))?;
    Ok(memory)
}

fn listen(path: &Path) -> io::Result<UnixListener> {
    let is_socket = fs::symlink_metadata(path).is_ok_and(|file| file.file_type().is_socket());
    if is_socket && UnixStream::connect(path).is_err_and(|cause| cause.kind() == io::ErrorKind::ConnectionRefused) {
        fs::remove_file(path)?;
    }
    UnixListener::bind(path)
        .map_err(|cause| io::Error::new(cause.kind(), format!("cannot listen at {path:?}: {cause}")))
}
