//! Reading and writing several records as one.

use std::sync::atomic::{AtomicU64, Ordering, fence};

use rtioc_rt::poison::lock;

use crate::channel::Channel;
use crate::database::Database;
use crate::monitor::Events;
use crate::process::{Pass, PutError};
use crate::puts::PutData;

/// Counts the atomic puts. One that changes only strings which are no record's value leaves no other trace.
static ATOMIC_PUTS: AtomicU64 = AtomicU64::new(0);

/// Runs `read`, and keeps its result only if it saw no part of a processing or of an atomic put without the rest.
///
/// It takes no lock, so it delays nobody. The caller tries again later.
pub fn read_together<R>(channels: &[Channel], read: impl FnOnce() -> R) -> Option<R> {
    let is_quiet = || channels.iter().all(|channel| !channel.record.leader().lock.is_locked());
    let traces = || {
        let events = channels.iter().map(|channel| channel.snapshot(Events::empty()));
        events.map(|event| (event.stamp.version, event.bits))
    };
    if !is_quiet() {
        return None;
    }
    let (puts, before): (_, Vec<_>) = (ATOMIC_PUTS.load(Ordering::SeqCst), traces().collect());
    fence(Ordering::SeqCst);
    let result = read();
    // Pairs with taking and releasing a lock set. A writer that `read` saw still has its set, or has left its traces.
    fence(Ordering::SeqCst);
    (is_quiet() && traces().eq(before) && ATOMIC_PUTS.load(Ordering::SeqCst) == puts).then_some(result)
}

impl Database {
    /// Applies puts in order, up to the first that fails. If atomic, it has all their lock sets throughout.
    pub(crate) fn put_together(&'static self, steps: &[(Channel, PutData)], is_atomic: bool) -> Result<(), PutError> {
        steps.iter().filter(|(_, data)| data.writes()).try_for_each(|(channel, _)| channel.check_enabled())?;
        if !is_atomic {
            return steps.iter().try_for_each(|(channel, data)| self.put(*channel, data));
        }
        steps.iter().for_each(|(channel, _)| channel.prepare_for_writing());
        let mut pass = Pass::new(self);
        // Only the holder of this takes more than one set, and while it is held no record changes its set.
        let sets = lock(&self.lock_sets);
        let mut leaders: Vec<_> = steps.iter().map(|(channel, _)| channel.record.leader()).collect();
        leaders.sort_unstable_by_key(|leader| leader.id);
        leaders.dedup_by_key(|leader| leader.id);
        let mut guards = Vec::with_capacity(leaders.len());
        guards.extend(leaders.iter().map(|leader| leader.lock.lock()));
        let result =
            steps.iter().try_for_each(|(channel, data)| pass.owning(channel.record, |cycle| cycle.put(*channel, data)));
        ATOMIC_PUTS.fetch_add(1, Ordering::SeqCst);
        drop((guards, sets));
        steps.iter().for_each(|&(channel, _)| self.settle_after(channel));
        result
    }
}
