//! The io_uring. It owns each buffer for as long as the kernel may touch it. After `new`, nothing here allocates.
#![allow(unsafe_code)]

use std::mem::ManuallyDrop;
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};
use std::time::Duration;

use io_uring::types::{Fd, SubmitArgs, Timespec};
use io_uring::{IoUring, cqueue, opcode, squeue};
use nix::errno::Errno;
use rtioc_rt::clock::monotonic_ns;

const SUBMISSIONS: u32 = 256;
/// The tags of entries that no port waits for.
const BELL: u64 = u64::MAX;
const IGNORED: u64 = u64::MAX - 1;
/// For a file that has no position.
const NO_OFFSET: u64 = u64::MAX;

pub struct Ring {
    /// Neither is ever dropped, as closing a ring does not wait for the kernel to finish with it.
    ring: ManuallyDrop<IoUring>,
    slots: ManuallyDrop<Box<[Slot]>>,
    bell: RawFd,
}

/// A port has at most one operation under way in each direction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    In,
    Out,
}

/// The end of an operation, which gives its buffer back.
pub struct Completion {
    pub port: u32,
    pub direction: Direction,
    /// ECANCELED if its time ran out.
    pub result: Result<usize, Errno>,
    pub buffer: Box<[u8]>,
}

#[derive(Default)]
struct Slot {
    buffer: Option<Box<[u8]>>,
    timeout: Timespec,
}

impl Ring {
    /// The error is a sentence for the operator, with the cure.
    pub fn new(ports: u32) -> Result<Self, String> {
        // Unless its work is deferred, a timeout on the ring interrupts a write to a pty.
        let mut builder = IoUring::builder();
        builder.setup_r_disabled().setup_single_issuer().setup_defer_taskrun().setup_submit_all().setup_cqsize(ports);
        let ring = builder.build(SUBMISSIONS).map_err(|cause| {
            let cure = match cause.raw_os_error().map(Errno::from_raw) {
                Some(Errno::EPERM | Errno::EACCES | Errno::ENOSYS) => {
                    "it is forbidden here: allow its three system calls in the container's seccomp profile, and set \
                     the sysctl kernel.io_uring_disabled to 0"
                }
                Some(Errno::EINVAL) => "they need Linux 6.1 or later",
                _ => "raise the limits on open files and locked memory",
            };
            format!("ports need io_uring ({cause}); {cure}")
        })?;
        let slots = (0..2 * ports).map(|_| Slot::default()).collect();
        Ok(Self { ring: ManuallyDrop::new(ring), slots: ManuallyDrop::new(slots), bell: -1 })
    }

    /// Makes the calling thread the ring's only user, and has each ring of `bell` end a wait.
    pub fn adopt(&mut self, bell: &'static impl AsFd) {
        self.ring.submitter().register_enable_rings().expect("the ring was made disabled");
        self.bell = bell.as_fd().as_raw_fd();
        self.watch_bell();
    }

    /// Fills `buffer` with whatever comes next.
    pub fn read(&mut self, port: u32, file: BorrowedFd<'_>, buffer: Box<[u8]>) {
        let (tag, slot) = self.claim(port, Direction::In);
        let buffer = slot.buffer.insert(buffer);
        let read = opcode::Read::new(Fd(file.as_raw_fd()), buffer.as_mut_ptr(), buffer.len() as u32).offset(NO_OFFSET);
        // SAFETY: the slot keeps the buffer, and lends it to nobody, until this completes.
        unsafe { self.push(&[read.build().user_data(tag)]) }
    }

    /// Writes as much of `part` as the file takes at once.
    pub fn write(&mut self, port: u32, file: BorrowedFd<'_>, buffer: Box<[u8]>, part: Range<usize>, timeout: Duration) {
        let bytes = &self.claim(port, Direction::Out).1.buffer.insert(buffer)[part];
        let write = opcode::Write::new(Fd(file.as_raw_fd()), bytes.as_ptr(), bytes.len() as u32).offset(NO_OFFSET);
        // SAFETY: as in `read`.
        unsafe { self.push_with_timeout(port, write.build(), timeout) }
    }

    /// Waits until a socket has connected, or failed to.
    pub fn await_connection(&mut self, port: u32, socket: BorrowedFd<'_>, buffer: Box<[u8]>, timeout: Duration) {
        self.claim(port, Direction::Out).1.buffer = Some(buffer);
        let poll = opcode::PollAdd::new(Fd(socket.as_raw_fd()), libc::POLLOUT as u32);
        // SAFETY: a poll points at no memory.
        unsafe { self.push_with_timeout(port, poll.build(), timeout) }
    }

    /// Hastens the completion of an operation.
    pub fn cancel(&mut self, port: u32, direction: Direction) {
        // SAFETY: a cancellation points at no memory.
        unsafe { self.push(&[opcode::AsyncCancel::new(tag(port, direction)).build().user_data(IGNORED)]) }
    }

    /// Starts what is queued, and sleeps until something completes or the monotonic clock reaches `deadline`.
    pub fn submit_and_wait(&mut self, deadline: u64) {
        let timeout = Timespec::from(Duration::from_nanos(deadline.saturating_sub(monotonic_ns())));
        let arguments = if deadline == u64::MAX { SubmitArgs::new() } else { SubmitArgs::new().timespec(&timeout) };
        // It fails for the timeout, a signal or a full queue of completions, and all of those mean: look around.
        let _ = self.ring.submitter().submit_with_args(1, &arguments);
    }

    pub fn next_completion(&mut self) -> Option<Completion> {
        loop {
            let entry = self.ring.completion().next()?;
            match entry.user_data() {
                BELL if !cqueue::more(entry.flags()) => self.watch_bell(),
                BELL | IGNORED => {}
                tag => {
                    return Some(Completion {
                        port: (tag / 2) as u32,
                        direction: if tag % 2 == 0 { Direction::In } else { Direction::Out },
                        result: usize::try_from(entry.result()).map_err(|_| Errno::from_raw(-entry.result())),
                        buffer: self.slots[tag as usize].buffer.take().expect("an operation completes once"),
                    });
                }
            }
        }
    }

    fn claim(&mut self, port: u32, direction: Direction) -> (u64, &mut Slot) {
        let slot = &mut self.slots[tag(port, direction) as usize];
        assert!(slot.buffer.is_none(), "a port has one buffer for each direction");
        (tag(port, direction), slot)
    }

    /// The poll is edge-triggered, so the eventfd need never be read.
    fn watch_bell(&mut self) {
        let poll = opcode::PollAdd::new(Fd(self.bell), libc::POLLIN as u32).multi(true);
        // SAFETY: a poll points at no memory.
        unsafe { self.push(&[poll.build().user_data(BELL)]) }
    }

    /// # Safety
    /// As for [`push`](Self::push).
    unsafe fn push_with_timeout(&mut self, port: u32, entry: squeue::Entry, timeout: Duration) {
        let tag = tag(port, Direction::Out);
        let slot = &mut self.slots[tag as usize];
        slot.timeout = timeout.into();
        let limit = opcode::LinkTimeout::new(&slot.timeout).build().user_data(IGNORED);
        // SAFETY: the caller vouches for `entry`. The slot never moves, and is not used again before it completes.
        unsafe { self.push(&[entry.user_data(tag).flags(squeue::Flags::IO_LINK), limit]) }
    }

    /// # Safety
    /// Whatever the entries point at must stay as it is until they complete.
    unsafe fn push(&mut self, entries: &[squeue::Entry]) {
        // SAFETY: the caller vouches for the entries.
        while unsafe { self.ring.submission().push_multiple(entries) }.is_err() {
            if self.ring.submit().is_err() {
                std::thread::sleep(Duration::from_millis(1)); // The kernel is short of memory.
            }
        }
    }
}

fn tag(port: u32, direction: Direction) -> u64 {
    2 * u64::from(port) + direction as u64
}
