//! One timer for each record, on the monotonic clock. Any thread arms it without waiting; one thread keeps the heap.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use rtioc_rt::pending::PendingQueue;

/// A longer delay, infinity included, is cut to a century.
const LONGEST_NS: f64 = 100.0 * 365.0 * 86_400e9;
const UNARMED: u64 = 0;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Purpose {
    Resume,
    Notify,
}

pub(super) struct Timers {
    /// By record id: the deadline, above a bit for its purpose. Written with the record's lock set.
    slots: Box<[AtomicU64]>,
    armed: PendingQueue,
}

impl Timers {
    pub fn new(records: u32) -> Self {
        Self { slots: (0..records).map(|_| AtomicU64::new(UNARMED)).collect(), armed: PendingQueue::new(records) }
    }

    pub fn arm(&self, id: u32, now: u64, seconds: f64, purpose: Purpose) {
        let deadline = now + ((seconds * 1e9).min(LONGEST_NS) as u64).max(1);
        self.slots[id as usize].store(deadline << 1 | purpose as u64, Relaxed);
        self.armed.push(id);
    }

    pub fn disarm(&self, id: u32) {
        self.slots[id as usize].store(UNARMED, Relaxed);
    }

    /// Disarms the timer if it is due: it may have been restarted since the heap gave it up.
    pub fn take_if_due(&self, id: u32, now: u64) -> Option<Purpose> {
        self.deadline(id).filter(|&deadline| deadline <= now)?;
        let slot = self.slots[id as usize].swap(UNARMED, Relaxed);
        Some(if slot & 1 == Purpose::Resume as u64 { Purpose::Resume } else { Purpose::Notify })
    }

    fn deadline(&self, id: u32) -> Option<u64> {
        Some(self.slots[id as usize].load(Relaxed) >> 1).filter(|&deadline| deadline != UNARMED)
    }
}

/// Has at most one entry for each record, so it never grows.
pub(super) struct TimerHeap {
    heap: BinaryHeap<Reverse<(u64, u32)>>,
    /// By record id: its entry's deadline, which is no later than the timer's own.
    entered: Box<[u64]>,
}

impl TimerHeap {
    pub fn new(records: usize) -> Self {
        Self { heap: BinaryHeap::with_capacity(records), entered: vec![UNARMED; records].into() }
    }

    pub fn next_deadline(&self) -> Option<u64> {
        self.heap.peek().map(|entry| entry.0.0)
    }

    /// Enters the newly armed timers and hands over those that are due. Says whether any was.
    pub fn step(&mut self, timers: &Timers, now: u64, mut expire: impl FnMut(u32)) -> bool {
        timers.armed.drain(|id| self.enter(id, timers.deadline(id)));
        let mut any = false;
        while let Some(&Reverse((_, id))) = self.heap.peek().filter(|entry| entry.0.0 <= now) {
            self.heap.pop();
            self.entered[id as usize] = UNARMED;
            match timers.deadline(id) {
                Some(deadline) if deadline <= now => {
                    any = true;
                    expire(id);
                }
                postponed => self.enter(id, postponed),
            }
        }
        any
    }

    /// A postponed timer keeps its entry until that comes up. Only one that is brought forward costs a search.
    fn enter(&mut self, id: u32, deadline: Option<u64>) {
        let entered = &mut self.entered[id as usize];
        if let Some(deadline) = deadline.filter(|&deadline| *entered == UNARMED || deadline < *entered) {
            if *entered != UNARMED {
                self.heap.retain(|entry| entry.0.1 != id);
            }
            *entered = deadline;
            self.heap.push(Reverse((deadline, id)));
        }
    }
}
