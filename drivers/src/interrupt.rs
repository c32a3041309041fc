//! Waiting for a device: asleep on an eventfd or a UIO device, or spinning on a counter.

use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering, fence};
use std::time::Duration;
use std::{fmt, io};

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll, ppoll};
use rtioc_rt::clock::monotonic_ns;
use rtioc_rt::pi_mutex::PiMutex;

use crate::{Width, Window};

/// The right to wait for one vector of a [`Device`](crate::Device).
#[derive(Debug)]
pub struct Interrupt {
    source: Source,
    line: Arc<Line>,
    acknowledges: Vec<Acknowledge>,
    level: Option<Level>,
}

impl Interrupt {
    /// Waits, and returns how many interrupts have come since the last wait, or since the vector was configured.
    /// More than one means that some were missed. Never allocates.
    ///
    /// Zero means that a [`Waker`] ended the wait; the device does so once each time that it disconnects.
    /// A line that masks itself is unmasked here, so answer the card before the next wait.
    #[inline]
    pub fn wait(&mut self) -> io::Result<u64> {
        self.unmask();
        let count = self.source.wait(&self.line)?;
        if count > 0 {
            self.acknowledges.iter().for_each(Acknowledge::write);
            self.level.iter_mut().for_each(|level| level.is_masked = true);
        }
        Ok(count)
    }

    /// Likewise, but it stays awake during `watch`, on the monotonic clock: an interrupt then need not wake it.
    pub fn wait_spinning(&mut self, watch: Range<u64>) -> io::Result<u64> {
        self.unmask();
        match &self.source {
            Source::Event(event) => spin_until_ready([event.as_fd()], watch),
            Source::Uio { file, bell, .. } => spin_until_ready([file.as_fd(), bell.as_fd()], watch),
            Source::Counter { .. } => {}
        }
        self.wait()
    }

    /// Whether [`wait`](Self::wait) keeps its CPU busy.
    pub fn spins(&self) -> bool {
        matches!(self.source, Source::Counter { .. })
    }

    /// Whether the line stays asserted whatever is done. Each wait then takes a millisecond, to spare the CPU.
    #[inline]
    pub fn is_stuck(&self) -> bool {
        self.level.as_ref().is_some_and(|level| level.repeats == STUCK_REPEATS)
    }

    /// A handle with which another thread can end a wait.
    pub fn waker(&self) -> Waker {
        Waker(Arc::clone(&self.line))
    }

    pub(crate) fn on_event(event: OwnedFd) -> Self {
        let event = Arc::new(event);
        Self::new(Source::Event(Arc::clone(&event)), Some(event))
    }

    /// `seen` is the count that `file` stands at, and `bell` an eventfd for wakers.
    pub(crate) fn on_uio(file: OwnedFd, seen: u32, bell: OwnedFd) -> Self {
        let bell = Arc::new(bell);
        Self::new(Source::Uio { file, seen, bell: Arc::clone(&bell) }, Some(bell))
    }

    pub(crate) fn on_counter(window: Window, offset: usize) -> Self {
        let seen = window.read(offset, Width::U32).ok().map(|count| count as u32);
        Self::new(Source::Counter { window, offset, seen }, None)
    }

    /// For a line that the kernel masks at each interrupt.
    pub(crate) fn unmasked_by(self, mask: Arc<dyn Mask>) -> Self {
        Self { level: Some(Level { mask, is_masked: false, repeats: 0 }), ..self }
    }

    pub(crate) fn acknowledged_by(self, acknowledges: Vec<Acknowledge>) -> Self {
        Self { acknowledges, ..self }
    }

    #[inline]
    fn unmask(&mut self) {
        if let (Some(level), Some(file)) = (&mut self.level, self.source.file()) {
            level.unmask(file);
        }
    }

    fn new(source: Source, bell: Option<Arc<OwnedFd>>) -> Self {
        let bells = PiMutex::new(Bells { present: bell, next: None, retired: None });
        let line = Arc::new(Line { bells, is_moving: AtomicBool::new(false), wakes: AtomicU64::new(0) });
        Self { source, line, acknowledges: Vec::new(), level: None }
    }
}

/// Ends a wait that no interrupt would end, as at shutdown.
#[derive(Clone, Debug)]
pub struct Waker(Arc<Line>);

impl Waker {
    /// Makes the present wait return, or else the next, without adding to the count. Never allocates.
    pub fn wake(&self) {
        match &self.0.bells.lock().present {
            Some(bell) => ring(bell, || _ = self.0.wakes.fetch_add(1, Ordering::Release)),
            None => self.0.wakes.store(1, Ordering::Release),
        }
    }

    /// Has the waiter of an eventfd go on with `event` in its place.
    pub(crate) fn move_to(&self, event: OwnedFd) {
        let mut bells = self.0.bells.lock();
        (bells.next, bells.retired) = (Some(Arc::new(event)), None);
        self.0.is_moving.store(true, Ordering::Release);
        bells.present.iter().for_each(|bell| ring(bell, || ()));
    }
}

impl PartialEq for Waker {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

/// The kernel's mask of a level-triggered line.
pub(crate) trait Mask: fmt::Debug + Send + Sync {
    /// Never allocates. A failure means that the card has gone, which its bus reports.
    fn unmask(&self);
}

/// A write that makes a card withdraw its interrupt.
#[derive(Debug)]
pub(crate) struct Acknowledge {
    pub window: Window,
    pub offset: usize,
    pub bits: u32,
    pub status: Option<usize>,
}

impl Acknowledge {
    /// It fails only if the card has gone, which the records then show.
    fn write(&self) {
        let pending = self.status.map_or(Ok(u64::MAX), |status| self.window.read(status, Width::U32));
        let _ = pending
            .and_then(|pending| self.window.modify(self.offset, Width::U32, u64::MAX, pending & u64::from(self.bits)));
    }
}

/// A line that is found asserted at this many unmaskings in a row is taken to be stuck.
const STUCK_REPEATS: u32 = 10_000;
const STUCK_PAUSE: Duration = Duration::from_millis(1);

#[derive(Debug)]
struct Level {
    mask: Arc<dyn Mask>,
    is_masked: bool,
    repeats: u32,
}

impl Level {
    fn unmask(&mut self, file: BorrowedFd<'_>) {
        if !std::mem::take(&mut self.is_masked) {
            return;
        }
        if self.repeats == STUCK_REPEATS {
            std::thread::sleep(STUCK_PAUSE);
        }
        self.mask.unmask();
        let is_asserted = is_ready(&file, PollFlags::POLLIN, PollTimeout::ZERO) == Ok(true);
        self.repeats = if is_asserted { STUCK_REPEATS.min(self.repeats + 1) } else { 0 };
    }
}

#[derive(Debug)]
enum Source {
    Event(Arc<OwnedFd>),
    Uio {
        file: OwnedFd,
        seen: u32,
        bell: Arc<OwnedFd>,
    },
    /// `seen` is `None` while the device is away.
    Counter {
        window: Window,
        offset: usize,
        seen: Option<u32>,
    },
}

impl Source {
    #[inline]
    fn wait(&mut self, line: &Line) -> io::Result<u64> {
        match self {
            Self::Event(event) => loop {
                let count = read_event(event)?;
                if !line.is_moving.load(Ordering::Acquire) {
                    return Ok(count - line.take_wakes(count));
                }
                if line.finish_move(event) {
                    return Ok(0);
                }
            },
            Self::Uio { file, seen, bell } => wait_for_uio(file, seen, bell),
            Self::Counter { window, offset, seen } => loop {
                let now = window.read(*offset, Width::U32).ok().map(|count| count as u32);
                match (std::mem::replace(seen, now), now) {
                    (Some(before), Some(now)) if now != before => {
                        fence(Ordering::Acquire); // Pairs with `Register::publish`: the sample came before its count.
                        return Ok(now.wrapping_sub(before).into());
                    }
                    (Some(_), None) => return Ok(0),
                    _ if line.take_wakes(u64::MAX) > 0 => return Ok(0),
                    (_, None) => std::thread::sleep(STUCK_PAUSE),
                    // No `spin_loop` hint: it delays the next look, and a hypervisor takes it as leave to stop the CPU.
                    _ => {}
                }
            },
        }
    }

    fn file(&self) -> Option<BorrowedFd<'_>> {
        match self {
            Self::Event(event) => Some(event.as_fd()),
            Self::Uio { file, .. } => Some(file.as_fd()),
            Self::Counter { .. } => None,
        }
    }
}

#[derive(Debug)]
struct Line {
    bells: PiMutex<Bells>,
    is_moving: AtomicBool,
    /// Wake-ups that are no interrupts, and have not been taken off a count yet.
    wakes: AtomicU64,
}

/// The eventfds that end a wait.
#[derive(Debug)]
struct Bells {
    present: Option<Arc<OwnedFd>>,
    next: Option<Arc<OwnedFd>>,
    /// Kept for the next mover to free, as the waiter may not.
    retired: Option<Arc<OwnedFd>>,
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

    /// Returns whether a waker had rung the old eventfd.
    #[cold]
    fn finish_move(&self, event: &mut Arc<OwnedFd>) -> bool {
        let mut bells = self.bells.lock();
        self.is_moving.store(false, Ordering::Relaxed);
        if let Some(next) = bells.next.take() {
            *event = Arc::clone(&next);
            bells.retired = bells.present.replace(next);
        }
        self.take_wakes(u64::MAX) > 0
    }
}

/// A write to a full eventfd would block, and a full one ends the wait anyway.
fn ring(bell: &OwnedFd, before: impl FnOnce()) {
    if is_ready(bell, PollFlags::POLLOUT, PollTimeout::ZERO) != Ok(false) {
        before();
        let _ = nix::unistd::write(bell, &1u64.to_ne_bytes());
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

/// A UIO device reads as the total of its interrupts, in exactly four bytes.
fn wait_for_uio(file: &OwnedFd, seen: &mut u32, bell: &OwnedFd) -> io::Result<u64> {
    let mut files = [bell, file].map(|file| PollFd::new(file.as_fd(), PollFlags::POLLIN));
    while let Err(cause) = poll(&mut files, PollTimeout::NONE) {
        if cause != Errno::EINTR {
            return Err(cause.into());
        }
    }
    if files[0].any() != Some(false) {
        return read_event(bell).map(|_| 0);
    }
    let mut total = [0; 4];
    if let Err(cause) = nix::unistd::read(file, &mut total) {
        // It has been removed. Its windows may still be mapped, so give their watcher the time to withdraw them.
        let is_rung = is_ready(bell, PollFlags::POLLIN, PollTimeout::from(1000u16))?;
        return if is_rung { read_event(bell).map(|_| 0) } else { Err(cause.into()) };
    }
    let total = u32::from_ne_bytes(total);
    Ok(total.wrapping_sub(std::mem::replace(seen, total)).into())
}

/// Sleeps until `watch` begins and spins until it ends, unless one of `files` can be read before then.
fn spin_until_ready<const N: usize>(files: [BorrowedFd<'_>; N], watch: Range<u64>) {
    let mut files = files.map(|file| PollFd::new(file, PollFlags::POLLIN));
    while let now = monotonic_ns()
        && now < watch.end
    {
        let sleep = Duration::from_nanos(watch.start.saturating_sub(now));
        if ppoll(&mut files, Some(sleep.into()), None) != Ok(0) {
            return;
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

/// Blocking, so that a wait is one read.
pub(crate) fn new_event() -> nix::Result<OwnedFd> {
    nix::sys::eventfd::EventFd::from_flags(nix::sys::eventfd::EfdFlags::EFD_CLOEXEC).map(Into::into)
}
