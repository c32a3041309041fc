//! One thread's flight recorder. The thread keeps an account of each scan's time, and judges its own misses, so that
//! none goes unexplained however seldom anyone looks. It never allocates or waits for that.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering};

use rtioc_rt::atomic_ref::AtomicRef;
use rtioc_rt::pi_mutex::PiGuard;
use rtioc_rt::tape::Tape;

use super::findings::{Activity, Cause, Miss, Span, Tally, ThreadTrace};
use super::{PROFILING, TRACING, WakeUp};
use crate::database::Database;
use crate::record::Record;
use crate::store::Field;

const SPANS: usize = 4096;
const LATER_MISSES: usize = 64;

pub(crate) struct Recorder {
    db: &'static Database,
    thread: &'static str,
    /// The run of tracing that all below belongs to.
    run: AtomicU64,
    tapes: OnceLock<Tapes>,
    is_frozen: Field<bool>,
    times: [Field<u64>; 4],
    deadlines: [Field<u64>; 4],
    account: Account,
}

struct Tapes {
    spans: Tape<4>,
    first_miss: Tape<8>,
    later_misses: Tape<8>,
}

/// Where the time of the present scan has gone, or between scans that of the last. Only the thread itself looks.
#[derive(Default)]
struct Account {
    /// Who wanted recording when the scan began.
    users: Field<u8>,
    due_ns: Field<u64>,
    woke_ns: Field<u64>,
    /// Time is accounted for up to here.
    mark_ns: Field<u64>,
    /// The thread's CPU clock at the start, and in the end the time that the scan used.
    cpu_ns: Field<u64>,
    /// While a record processes: the time so far of those that it has processed through links.
    nested_ns: Field<u64>,
    is_in_record: Field<bool>,
    waited_ns: Field<u64>,
    slowest: Longest,
    longest_wait: Longest,
}

#[derive(Default)]
struct Longest {
    record: AtomicRef<Record>,
    ns: Field<u64>,
    owner: Field<u32>,
}

impl Recorder {
    pub(super) fn new(db: &'static Database, thread: &'static str) -> Self {
        Self {
            db,
            thread,
            run: AtomicU64::new(0),
            tapes: OnceLock::new(),
            is_frozen: Field::default(),
            times: Default::default(),
            deadlines: Default::default(),
            account: Account::default(),
        }
    }

    /// Opens the account of a scan.
    #[inline(never)]
    pub fn begin(&self, wake_up: WakeUp) {
        let (flight, account) = (&self.db.flight, &self.account);
        account.users.set(flight.users.load(Ordering::Acquire)); // Pairs with `start_tracing`.
        let run = flight.run.load(Ordering::Relaxed);
        if run != self.run.load(Ordering::Relaxed) {
            self.start_afresh(run, wake_up.woke_ns);
        }
        if wake_up.missed > 0 {
            self.blame_for_merging(wake_up);
        }
        account.open(wake_up.due_ns, wake_up.woke_ns);
        if self.tapes().is_some() {
            account.cpu_ns.set(self.db.clock().thread_cpu_ns());
            account.mark_ns.set(self.db.clock().monotonic_ns());
        }
    }

    /// Times `work`, which processes `record`. The bookkeeping since the last record counts as this one's.
    #[inline(never)]
    pub fn time<R>(&self, record: &'static Record, work: impl FnOnce() -> R) -> R {
        let (account, clock) = (&self.account, self.db.clock());
        let is_nested = !account.is_in_record.update(true);
        let start_ns = if is_nested { clock.monotonic_ns() } else { account.mark_ns.get() };
        let siblings_ns = account.nested_ns.get();
        account.nested_ns.set(0);
        let result = work();
        let duration_ns = self.mark(start_ns, Activity::Processing(record));
        let own_ns = duration_ns - account.nested_ns.get();
        account.nested_ns.set(if is_nested { siblings_ns + duration_ns } else { 0 });
        account.is_in_record.set(is_nested);
        account.slowest.offer(record, own_ns, None);
        if let Some(costs) = self.db.flight.costs.get().filter(|_| account.users.get() & PROFILING != 0) {
            costs[record.id as usize].add(own_ns);
        }
        result
    }

    /// Takes the lock set of `record`, which another thread has.
    pub fn wait_for(&self, record: &'static Record) -> PiGuard<'static> {
        let (account, owner) = (&self.account, record.leader().lock.owner());
        let guard = record.lock();
        let waited_ns = self.mark(account.mark_ns.get(), Activity::Waiting(record, owner));
        account.waited_ns.set(account.waited_ns.get() + waited_ns);
        account.longest_wait.offer(record, waited_ns, owner);
        guard
    }

    /// Closes the account of a scan that has cost its thread so many `deadlines`.
    #[inline(never)]
    pub fn end(&self, finished_ns: u64, deadlines: u64) {
        let account = &self.account;
        let (due_ns, woke_ns) = (account.due_ns.get(), account.woke_ns.get());
        if self.tapes().is_none() {
            return;
        }
        account.mark_ns.set(finished_ns);
        account.cpu_ns.set(self.db.clock().thread_cpu_ns() - account.cpu_ns.get());
        let limit_ns = self.db.flight.limit_ns.load(Ordering::Relaxed);
        let is_miss = deadlines > 0 || limit_ns > 0 && finished_ns - due_ns > limit_ns;
        if is_miss || account.slowest.record.get().is_some() {
            self.keep(due_ns, woke_ns, Activity::WakingUp);
            self.keep(woke_ns, finished_ns, Activity::Scanning);
        }
        if is_miss {
            self.note(account.verdict(deadlines));
        }
    }

    pub(super) fn load_tapes(&self) {
        let make =
            || Tapes { spans: Tape::new(SPANS), first_miss: Tape::new(1), later_misses: Tape::new(LATER_MISSES) };
        self.tapes.get_or_init(make);
    }

    pub(super) fn read(&self) -> Option<ThreadTrace> {
        // Acquire pairs with the Release in `start_afresh`.
        let is_current = self.run.load(Ordering::Acquire) == self.db.flight.run.load(Ordering::Relaxed);
        let (tapes, by_id) = (self.tapes.get().filter(|_| is_current)?, self.db.by_id);
        let misses = [&tapes.first_miss, &tapes.later_misses].into_iter().flat_map(Tape::entries);
        let misses: Vec<_> = misses.map(|words| Miss::unpack(words, by_id)).collect();
        let tally = |index: usize| Tally { times: self.times[index].get(), deadlines: self.deadlines[index].get() };
        Some(ThreadTrace {
            thread: self.thread,
            is_frozen: !misses.is_empty(),
            spans: tapes.spans.entries().into_iter().map(|words| Span::unpack(words, by_id)).collect(),
            misses,
            tallies: Cause::ALL.map(|cause| (cause, tally(cause as usize))),
        })
    }

    /// Interrupts merge while the thread is away from its wait: in its last scan, or else since then.
    #[cold]
    fn blame_for_merging(&self, WakeUp { woke_ns, missed, .. }: WakeUp) {
        let account = &self.account;
        let (began_ns, ended_ns) = (account.woke_ns.get(), account.mark_ns.get());
        if self.tapes().is_none() {
            return;
        }
        if woke_ns - ended_ns >= ended_ns - began_ns {
            // Only the last interrupt has a stamp. The first is taken to have come one even interval after the scan.
            let due_ns = ended_ns + (woke_ns - ended_ns) / missed.saturating_add(1);
            self.keep(due_ns, woke_ns, Activity::WakingUp);
            account.open(due_ns, woke_ns);
        }
        self.note(account.verdict(missed));
    }

    #[cold]
    fn start_afresh(&self, run: u64, now_ns: u64) {
        if let Some(tapes) = self.tapes.get() {
            tapes.spans.clear();
            tapes.first_miss.clear();
            tapes.later_misses.clear();
        }
        self.times.iter().chain(&self.deadlines).for_each(|count| count.set(0));
        self.is_frozen.set(false);
        self.account.open(now_ns, now_ns);
        self.run.store(run, Ordering::Release);
    }

    #[cold]
    fn note(&self, miss: Miss) {
        let (times, deadlines) = (&self.times[miss.cause() as usize], &self.deadlines[miss.cause() as usize]);
        times.set(times.get() + 1);
        deadlines.set(deadlines.get().wrapping_add(miss.deadlines));
        if let Some(tapes) = self.tapes() {
            let is_first = self.is_frozen.update(true);
            if is_first { &tapes.first_miss } else { &tapes.later_misses }.push(miss.pack());
        }
    }

    /// Ends an activity now, and says how long it took.
    #[inline]
    fn mark(&self, start_ns: u64, activity: Activity) -> u64 {
        let now_ns = self.db.clock().monotonic_ns();
        self.account.mark_ns.set(now_ns);
        self.keep(start_ns, now_ns, activity);
        now_ns - start_ns
    }

    #[inline]
    fn keep(&self, start_ns: u64, end_ns: u64, activity: Activity) {
        if let Some(tapes) = self.tapes().filter(|_| !self.is_frozen.get()) {
            tapes.spans.push(Span { start_ns, duration_ns: end_ns - start_ns, activity }.pack());
        }
    }

    /// The tapes, if the present scan is traced.
    #[inline]
    fn tapes(&self) -> Option<&Tapes> {
        self.tapes.get().filter(|_| self.account.users.get() & TRACING != 0)
    }
}

impl Account {
    fn open(&self, due_ns: u64, woke_ns: u64) {
        self.due_ns.set(due_ns);
        self.woke_ns.set(woke_ns);
        self.mark_ns.set(woke_ns);
        self.waited_ns.set(0);
        self.slowest.record.set(None);
        self.longest_wait.record.set(None);
    }

    /// For a scan that has ended.
    fn verdict(&self, deadlines: u64) -> Miss {
        let (due_ns, woke_ns, waited_ns) = (self.due_ns.get(), self.woke_ns.get(), self.waited_ns.get());
        let rest_ns = self.mark_ns.get() - woke_ns - waited_ns;
        let running_ns = rest_ns.min(self.cpu_ns.get());
        let shares_ns = [woke_ns - due_ns, waited_ns, rest_ns - running_ns, running_ns];
        let culprit = if Cause::of(shares_ns) == Cause::LockSet { &self.longest_wait } else { &self.slowest };
        let record = culprit.record.get();
        let (record_ns, owner) = record.map_or((0, 0), |_| (culprit.ns.get(), culprit.owner.get()));
        Miss { due_ns, deadlines, shares_ns, record, record_ns, owner: (owner != 0).then_some(owner) }
    }
}

impl Longest {
    #[inline]
    fn offer(&self, record: &'static Record, ns: u64, owner: Option<u32>) {
        if self.record.get().is_none() || ns > self.ns.get() {
            self.record.set(Some(record));
            self.ns.set(ns);
            self.owner.set(owner.unwrap_or(0));
        }
    }
}
