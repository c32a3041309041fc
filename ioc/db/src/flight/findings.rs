//! What the flight recorders find, and the words in which a tape keeps it. Times are on the monotonic clock.

use crate::record::Record;

/// What one thread's flight recorder holds.
#[derive(Debug)]
#[non_exhaustive]
pub struct ThreadTrace {
    /// The thread's name.
    pub thread: &'static str,
    /// Whether `spans` ends at the first miss. The rest goes on counting.
    pub is_frozen: bool,
    /// What the thread last did, in the order in which each ended.
    pub spans: Vec<Span>,
    /// The first miss, and the latest others.
    pub misses: Vec<Miss>,
    /// Every miss, by its cause.
    pub tallies: [(Cause, Tally); 4],
}

/// The misses of one cause.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tally {
    /// How often the thread was late.
    pub times: u64,
    /// How many deadlines or interrupts it missed by that.
    pub deadlines: u64,
}

/// What took the largest share of a late scan's time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    /// The thread woke late.
    WakeUp,
    /// Another thread owned a lock set.
    LockSet,
    /// The thread was off its CPU: it was preempted, or a record blocked.
    OffCpu,
    /// Records ran.
    Records,
}

/// One late scan.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Miss {
    /// When it was due.
    pub due_ns: u64,
    /// How many deadlines or interrupts were missed. Zero if it only passed the limit.
    pub deadlines: u64,
    /// The time that went to each of [`Cause::ALL`].
    pub shares_ns: [u64; 4],
    /// The record whose lock set it waited longest for, if that is the cause; or else the slowest one.
    pub record: Option<&'static Record>,
    /// How long that took.
    pub record_ns: u64,
    /// The kernel's id of the thread that owned the lock set.
    pub owner: Option<u32>,
}

/// A stretch of a thread's time.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Span {
    /// When it began.
    pub start_ns: u64,
    /// How long it took, with all the spans inside it.
    pub duration_ns: u64,
    /// What the thread did.
    pub activity: Activity,
}

/// What a thread can spend time on.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum Activity {
    /// It was due, but did not run yet.
    WakingUp,
    /// All that it did from one wake-up.
    Scanning,
    /// It waited for this record's lock set, which the thread with this id had.
    Waiting(&'static Record, Option<u32>),
    /// It processed this record.
    Processing(&'static Record),
}

/// What one record cost while a profile was taken. The records that it processed through links count apart.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct RecordCost {
    /// The record.
    pub record: &'static Record,
    /// How often it processed. Both halves of an asynchronous processing count.
    pub count: u64,
    /// The time of them all.
    pub total_ns: u64,
    /// The time of the slowest.
    pub longest_ns: u64,
}

impl Cause {
    /// Every cause, in the order of [`Miss::shares_ns`].
    pub const ALL: [Self; 4] = [Self::WakeUp, Self::LockSet, Self::OffCpu, Self::Records];

    pub(super) fn of(shares_ns: [u64; 4]) -> Self {
        Self::ALL.into_iter().max_by_key(|&cause| shares_ns[cause as usize]).unwrap_or(Self::Records)
    }
}

impl Miss {
    /// What took the largest share of its time.
    pub fn cause(&self) -> Cause {
        Cause::of(self.shares_ns)
    }

    pub(super) fn pack(self) -> [u64; 8] {
        let [wake_up, lock_set, off_cpu, records] = self.shares_ns;
        let culprit = pack_culprit(self.record, self.owner);
        [self.due_ns, self.deadlines, wake_up, lock_set, off_cpu, records, culprit, self.record_ns]
    }

    pub(super) fn unpack(words: [u64; 8], by_id: &[&'static Record]) -> Self {
        let [due_ns, deadlines, shares_ns @ .., culprit, record_ns] = words;
        let (record, owner) = unpack_culprit(culprit, by_id);
        Self { due_ns, deadlines, shares_ns, record, record_ns, owner }
    }
}

impl Span {
    #[inline]
    pub(super) fn pack(self) -> [u64; 4] {
        let (kind, record, owner) = match self.activity {
            Activity::WakingUp => (0, None, None),
            Activity::Scanning => (1, None, None),
            Activity::Waiting(record, owner) => (2, Some(record), owner),
            Activity::Processing(record) => (3, Some(record), None),
        };
        [self.start_ns, self.duration_ns, kind, pack_culprit(record, owner)]
    }

    pub(super) fn unpack([start_ns, duration_ns, kind, culprit]: [u64; 4], by_id: &[&'static Record]) -> Self {
        let activity = match (kind, unpack_culprit(culprit, by_id)) {
            (2, (Some(record), owner)) => Activity::Waiting(record, owner),
            (3, (Some(record), _)) => Activity::Processing(record),
            (0, _) => Activity::WakingUp,
            _ => Activity::Scanning,
        };
        Self { start_ns, duration_ns, activity }
    }
}

#[inline]
fn pack_culprit(record: Option<&Record>, owner: Option<u32>) -> u64 {
    u64::from(owner.unwrap_or(0)) << 32 | u64::from(record.map_or(u32::MAX, Record::id))
}

fn unpack_culprit(word: u64, by_id: &[&'static Record]) -> (Option<&'static Record>, Option<u32>) {
    (by_id.get(word as u32 as usize).copied(), Some((word >> 32) as u32).filter(|&owner| owner != 0))
}
