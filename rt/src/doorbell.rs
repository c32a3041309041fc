//! Wakes one consumer from any number of threads, with a system call only if it sleeps.
//!
//! Whatever a thread wrote before it rang is visible to the consumer once it has taken that ring.
//! Rings merge, so the consumer looks at all its queues each time.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};

use nix::sys::eventfd::{EfdFlags, EventFd};

use crate::sync::{AtomicU32, Ordering};

/// A doorbell for a consumer that sleeps on nothing else. Only one thread may wait on it.
#[derive(Debug, Default)]
pub struct Doorbell {
    state: State,
    #[cfg(loom)]
    kernel: model::Futex,
}

impl Doorbell {
    /// A doorbell that has not been rung.
    pub fn new() -> Self {
        Self::default()
    }

    /// Ends the present wait, or else the next. Never allocates, blocks or retries.
    #[inline]
    pub fn ring(&self) {
        if self.state.ring() {
            self.wake();
        }
    }

    /// Blocks until the bell rings or the monotonic clock reaches `deadline`, in nanoseconds.
    /// Returns at once if it has rung since the last wait. Never allocates.
    pub fn wait(&self, deadline: Option<u64>) {
        if self.state.prepare_to_sleep() {
            while self.sleep(deadline) != Err(nix::Error::ETIMEDOUT) && self.state.is_sleeping() {}
            self.state.take_ring();
        }
    }

    #[cfg(not(loom))]
    fn sleep(&self, deadline: Option<u64>) -> nix::Result<()> {
        crate::futex::wait(&self.state.0, SLEEPING, deadline)
    }

    #[cfg(not(loom))]
    fn wake(&self) {
        crate::futex::wake_one(&self.state.0);
    }
}

/// A doorbell for a consumer that sleeps in epoll.
///
/// Register its descriptor **edge-triggered**, as mio does: it is never read, which saves a system call on each
/// wake-up. The consumer's loop is [`prepare_to_sleep`](Self::prepare_to_sleep), epoll, [`woke`](Self::woke),
/// and then a look at its queues.
#[derive(Debug)]
pub struct PollDoorbell {
    state: State,
    event: EventFd,
}

impl PollDoorbell {
    /// A doorbell that has not been rung.
    pub fn new() -> io::Result<Self> {
        let event = EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?;
        Ok(Self { state: State::default(), event })
    }

    /// Ends the present sleep, or else prevents the next. Never allocates, blocks or retries.
    #[inline]
    pub fn ring(&self) {
        if self.state.ring() {
            // Only a full counter refuses a write, and 2^64 wake-ups take millennia.
            let _ = self.event.write(1);
        }
    }

    /// Whether the consumer may sleep. If not, the bell has rung and the queues need another look.
    #[must_use = "sleeping after `false` would miss a ring"]
    pub fn prepare_to_sleep(&self) -> bool {
        self.state.prepare_to_sleep()
    }

    /// Tells ringers that epoll has returned, for whatever reason. Makes no system call.
    pub fn woke(&self) {
        self.state.take_ring();
    }
}

impl AsFd for PollDoorbell {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.event.as_fd()
    }
}

const AWAKE: u32 = 0;
const RUNG: u32 = 1;
const SLEEPING: u32 = 2;

/// The protocol of both doorbells. Ringers write only `RUNG`; the consumer writes only the other two.
#[derive(Debug, Default)]
struct State(AtomicU32);

impl State {
    /// Returns whether the caller must wake the consumer.
    #[inline]
    fn ring(&self) -> bool {
        // Release pairs with `take_ring`. It must write even over `RUNG`, or this ringer would publish nothing.
        self.0.swap(RUNG, Ordering::Release) == SLEEPING
    }

    fn prepare_to_sleep(&self) -> bool {
        let was_rung = self.0.compare_exchange(AWAKE, SLEEPING, Ordering::Relaxed, Ordering::Relaxed) == Err(RUNG);
        if was_rung {
            self.take_ring();
        }
        !was_rung
    }

    fn is_sleeping(&self) -> bool {
        self.0.load(Ordering::Relaxed) == SLEEPING
    }

    fn take_ring(&self) {
        self.0.swap(AWAKE, Ordering::Acquire);
    }
}

#[cfg(loom)]
mod model {
    use super::Doorbell;
    use loom::sync::{Condvar, Mutex};

    /// The kernel's side of a futex: checking the word and falling asleep are one step.
    #[derive(Debug, Default)]
    pub(super) struct Futex(Mutex<()>, Condvar);

    impl Doorbell {
        pub(super) fn sleep(&self, deadline: Option<u64>) -> nix::Result<()> {
            if deadline.is_some() {
                return Err(nix::Error::ETIMEDOUT);
            }
            let queue = self.kernel.0.lock().unwrap();
            if self.state.is_sleeping() {
                drop(self.kernel.1.wait(queue));
            }
            Ok(())
        }

        pub(super) fn wake(&self) {
            let _queue = self.kernel.0.lock().unwrap();
            self.kernel.1.notify_one();
        }
    }
}

#[cfg(all(test, loom))]
mod loom_tests {
    use super::*;
    use loom::sync::Arc;

    /// A lost wake-up shows as a deadlock.
    fn consume_work_of(ringers: u32, first_deadline: Option<u64>) {
        let mut model = loom::model::Builder::new();
        model.preemption_bound = Some(3); // Without a bound, three threads take many minutes.
        model.check(move || {
            let shared = Arc::new((Doorbell::new(), AtomicU32::new(0)));
            for _ in 0..ringers {
                let shared = shared.clone();
                loom::thread::spawn(move || {
                    shared.1.fetch_add(1, Ordering::Relaxed);
                    shared.0.ring();
                });
            }
            let mut deadline = first_deadline;
            while shared.1.load(Ordering::Relaxed) < ringers {
                shared.0.wait(deadline.take());
            }
        });
    }

    #[test]
    fn no_ring_of_two_ringers_is_lost() {
        consume_work_of(2, None);
    }

    #[test]
    fn a_ring_that_races_with_another_cause_of_waking_is_not_lost() {
        consume_work_of(1, Some(0));
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;
    use crate::clock::monotonic_ns;
    use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags};

    #[test]
    fn early_rings_end_one_wait_and_the_next_lasts_until_its_deadline() {
        let bell = Doorbell::new();
        bell.ring();
        bell.ring();
        bell.wait(None);
        let deadline = monotonic_ns() + 2_000_000;
        bell.wait(Some(deadline));
        assert!(monotonic_ns() >= deadline);
    }

    #[test]
    fn two_threads_take_turns() {
        let (ping, pong, turns) = (Doorbell::new(), Doorbell::new(), AtomicU32::new(0));
        std::thread::scope(|scope| {
            scope.spawn(|| {
                for _ in 0..500 {
                    ping.wait(Some(u64::MAX));
                    turns.fetch_add(1, Ordering::Relaxed);
                    pong.ring();
                }
            });
            for turn in 1..=500 {
                ping.ring();
                pong.wait(None);
                assert_eq!(turns.load(Ordering::Relaxed), turn);
            }
        });
    }

    #[test]
    fn epoll_sees_one_edge_for_each_sleep_and_none_while_the_consumer_is_awake() {
        let bell = PollDoorbell::new().unwrap();
        let epoll = Epoll::new(EpollCreateFlags::empty()).unwrap();
        epoll.add(&bell, EpollEvent::new(EpollFlags::EPOLLIN | EpollFlags::EPOLLET, 0)).unwrap();
        let edges = || epoll.wait(&mut [EpollEvent::empty()], 0u8).unwrap();
        for _ in 0..3 {
            bell.ring();
            assert_eq!((edges(), bell.prepare_to_sleep()), (0, false));
            assert!(bell.prepare_to_sleep());
            bell.ring();
            assert_eq!(edges(), 1);
            bell.ring();
            assert_eq!(edges(), 0);
            bell.woke();
        }
    }
}
