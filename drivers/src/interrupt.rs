//! Waiting for a device: asleep on an eventfd, or spinning on a counter.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering, fence};

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use crate::Register;

/// The right to wait for one vector of a [`Device`](crate::Device).
#[derive(Debug)]
pub struct Interrupt {
    line: Arc<Line>,
    /// The counter as last seen, if this interrupt spins.
    seen: u32,
}

impl Interrupt {
    /// Waits, and returns how many interrupts have come since the last wait, or since the vector was configured.
    /// More than one means that some were missed. Never allocates.
    ///
    /// Zero means that a [`Waker`] ended the wait; the device does so once when it disconnects.
    #[inline]
    pub fn wait(&mut self) -> io::Result<u64> {
        match &self.line.source {
            Source::Event(event) => read_event(event).map(|count| count - self.line.take_wakes(count)),
            Source::Counter(counter) => loop {
                let now = counter.read() as u32;
                if now != self.seen {
                    fence(Ordering::Acquire); // Pairs with `Register::publish`: the sample came before its count.
                    return Ok(now.wrapping_sub(std::mem::replace(&mut self.seen, now)).into());
                }
                if self.line.take_wakes(u64::MAX) > 0 {
                    return Ok(0);
                }
                // No `spin_loop` hint: it delays the next look, and a hypervisor takes it as leave to stop the CPU.
            },
        }
    }

    /// Whether [`wait`](Self::wait) keeps its CPU busy.
    pub fn spins(&self) -> bool {
        matches!(self.line.source, Source::Counter(_))
    }

    /// A handle with which another thread can end a wait.
    pub fn waker(&self) -> Waker {
        Waker(Arc::clone(&self.line))
    }

    pub(crate) fn on_event(event: OwnedFd) -> Self {
        Self::new(Source::Event(event), 0)
    }

    pub(crate) fn on_counter(counter: Register) -> Self {
        let seen = counter.read() as u32;
        Self::new(Source::Counter(counter), seen)
    }

    fn new(source: Source, seen: u32) -> Self {
        Self { line: Arc::new(Line { source, wakes: AtomicU64::new(0) }), seen }
    }
}

/// Ends a wait that no interrupt would end, as at shutdown.
#[derive(Clone, Debug)]
pub struct Waker(Arc<Line>);

impl Waker {
    /// Makes the present wait return, or else the next, without adding to the count. Never allocates.
    pub fn wake(&self) {
        match &self.0.source {
            // A write to a full eventfd would block, and a full one ends the wait anyway.
            Source::Event(event) if is_ready(event, PollFlags::POLLOUT, PollTimeout::ZERO) == Ok(false) => {}
            Source::Event(event) => {
                self.0.wakes.fetch_add(1, Ordering::Release);
                let _ = nix::unistd::write(event, &1u64.to_ne_bytes());
            }
            Source::Counter(_) => self.0.wakes.store(1, Ordering::Release),
        }
    }
}

#[derive(Debug)]
struct Line {
    source: Source,
    /// Wake-ups that are no interrupts, and have not been taken off a count yet.
    wakes: AtomicU64,
}

#[derive(Debug)]
enum Source {
    Event(OwnedFd),
    Counter(Register),
}

impl Line {
    #[inline]
    fn take_wakes(&self, at_most: u64) -> u64 {
        let wakes = self.wakes.load(Ordering::Relaxed).min(at_most);
        if wakes > 0 {
            self.wakes.fetch_sub(wakes, Ordering::Acquire); // Pairs with `Waker::wake`.
        }
        wakes
    }
}

/// The descriptor's flags are shared with whoever sent it, so a non-blocking one is waited for, not changed.
fn read_event(event: &OwnedFd) -> io::Result<u64> {
    let mut count = [0; 8];
    loop {
        match nix::unistd::read(event, &mut count) {
            Ok(8) => return Ok(u64::from_ne_bytes(count)),
            Ok(_) => return Err(io::ErrorKind::UnexpectedEof.into()),
            Err(Errno::EINTR) => {}
            Err(Errno::EAGAIN) => _ = is_ready(event, PollFlags::POLLIN, PollTimeout::NONE)?,
            Err(cause) => return Err(cause.into()),
        }
    }
}

/// Waits for `events`, a hang-up or the timeout. A signal starts the wait again.
pub(crate) fn is_ready(file: &impl AsFd, events: PollFlags, timeout: PollTimeout) -> nix::Result<bool> {
    loop {
        match poll(&mut [PollFd::new(file.as_fd(), events)], timeout) {
            Err(Errno::EINTR) => {}
            ready => return ready.map(|count| count > 0),
        }
    }
}
