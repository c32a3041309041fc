//! Starts threads with their name, policy, CPUs and stack in place, and reports what the kernel refused.
//!
//! Only [`is_realtime`] is for real-time threads; the rest allocates and blocks.

mod claims;
mod kernel;
mod placement;

use std::cell::Cell;
use std::collections::BTreeMap;
use std::sync::{Arc, Barrier, LazyLock, OnceLock};
use std::thread::{Builder, JoinHandle};
use std::{fmt, io};

use nix::unistd::{Pid, gettid};

use crate::pi_mutex::PiMutex;
use placement::Machine;
pub use placement::parse_cpu_list;

/// The stack that each thread can use without a page fault.
pub const STACK_BYTES: usize = 512 * 1024;

/// What [`spawn`] should start.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Spec {
    /// The kernel shows the first 15 bytes; [`list`] shows all.
    pub name: String,
    /// Decides the policy and the CPUs.
    pub class: Class,
}

/// How a thread is scheduled.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    /// Sleeps between jobs, pinned to one CPU: an isolated one if there is any, else from the highest down.
    RealTime {
        /// For SCHED_FIFO, from 1 to 99.
        priority: u8,
    },
    /// Never sleeps. Other threads move off its CPU if they have anywhere to go.
    Spinning {
        /// For SCHED_FIFO, from 1 to 99.
        priority: u8,
    },
    /// Not real-time; runs on the CPUs that the others leave.
    Housekeeping,
}

impl Class {
    /// The SCHED_FIFO priority that this class asks for.
    pub fn priority(self) -> Option<u8> {
        match self {
            Self::RealTime { priority } | Self::Spinning { priority } => Some(priority),
            Self::Housekeeping => None,
        }
    }
}

/// Runs `f` on a new thread, and returns once that is named, placed and its stack prefaulted.
///
/// A refused priority or CPU is no error: the thread runs anyway, and [`shortfalls`] tells of it.
pub fn spawn(spec: Spec, f: impl FnOnce() + Send + 'static) -> io::Result<JoinHandle<()>> {
    let priority = spec.class.priority();
    if spec.name.contains('\0') || priority.is_some_and(|priority| !(1..=99).contains(&priority)) {
        let problem = format!("thread {:?} needs a name without NUL and a priority from 1 to 99", spec.name);
        return Err(io::Error::new(io::ErrorKind::InvalidInput, problem));
    }
    let ready = Arc::new(Barrier::new(2));
    let child_ready = Arc::clone(&ready);
    let thread = Builder::new().name(spec.name.clone()).stack_size(STACK_BYTES + STACK_OVERHEAD).spawn(move || {
        prefault_stack();
        REGISTRY.lock().enrol(spec);
        let _enrolment = Enrolment;
        if let Some(hook) = START_HOOK.get() {
            current().inspect(hook);
        }
        child_ready.wait();
        drop(child_ready);
        IS_REALTIME.set(priority.is_some());
        f();
    })?;
    ready.wait();
    Ok(thread)
}

/// Places and lists the calling thread as [`Class::Housekeeping`]. For the main thread, which never ends.
pub fn adopt_as_housekeeping(name: &str) {
    REGISTRY.lock().enrol(Spec { name: name.to_owned(), class: Class::Housekeeping });
}

/// Whether this thread was started as real-time or spinning, with or without the privilege. One load.
#[inline]
pub fn is_realtime() -> bool {
    IS_REALTIME.get()
}

/// Whether later threads may ask for SCHED_FIFO. If not, those that have it lose it.
/// `EPICS_ALLOW_POSIX_THREAD_PRIORITY_SCHEDULING=NO` also forbids it.
pub fn set_realtime_allowed(allowed: bool) {
    let mut registry = REGISTRY.lock();
    registry.realtime_allowed = allowed;
    if !allowed {
        registry.members.iter().for_each(|member| kernel::leave_realtime(member.tid));
    }
}

/// What threads asked for and did not get: one sentence of each kind, with its cure.
pub fn shortfalls() -> Vec<String> {
    REGISTRY.lock().shortfalls.values().cloned().collect()
}

/// The living threads that were started here, oldest first, as the kernel reports them now.
pub fn list() -> Vec<ThreadInfo> {
    let describe = |Member { spec, tid, .. }: &Member| {
        let (policy, priority) = kernel::scheduling(*tid).ok()?;
        let (name, cpus) = (spec.name.clone(), kernel::affinity(*tid).ok()?);
        Some(ThreadInfo { name, tid: tid.as_raw().cast_unsigned(), class: spec.class, policy, priority, cpus })
    };
    REGISTRY.lock().members.iter().filter_map(describe).collect()
}

/// The calling thread's row of [`list`], if it has one.
pub fn current() -> Option<ThreadInfo> {
    list().into_iter().find(|thread| thread.tid == gettid().as_raw().cast_unsigned())
}

/// Has `hook` called on each later thread, once that is placed and before it does any work. The first hook stays.
pub fn on_start(hook: fn(&ThreadInfo)) {
    START_HOOK.get_or_init(|| hook);
}

/// Gives a thread another policy, and a priority if that policy has any.
pub fn set_scheduling(thread: &ThreadInfo, policy: Policy, priority: u8) -> io::Result<()> {
    Ok(kernel::set_scheduling(Pid::from_raw(thread.tid.cast_signed()), policy, priority)?)
}

/// Puts a thread on `cpus`, where it stays whatever threads start later.
pub fn set_cpus(thread: &ThreadInfo, cpus: &[usize]) -> io::Result<()> {
    let (tid, mut registry) = (Pid::from_raw(thread.tid.cast_signed()), REGISTRY.lock());
    kernel::set_affinity(tid, cpus)?;
    registry.members.iter_mut().filter(|member| member.tid == tid).for_each(|member| member.is_placed_by_hand = true);
    Ok(())
}

/// One row of [`list`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ThreadInfo {
    /// The whole name.
    pub name: String,
    /// The kernel's thread id.
    pub tid: u32,
    /// What it asked for.
    pub class: Class,
    /// The policy it has.
    pub policy: Policy,
    /// The real-time priority it has, or 0.
    pub priority: u8,
    /// The CPUs it may run on.
    pub cpus: Vec<usize>,
}

/// A scheduling policy. It prints as the kernel's name, without `SCHED_`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "see sched(7)")]
pub enum Policy {
    Other,
    Fifo,
    RoundRobin,
    Batch,
    Idle,
    Deadline,
    Unknown,
}

impl fmt::Display for Policy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Other => "OTHER",
            Self::Fifo => "FIFO",
            Self::RoundRobin => "RR",
            Self::Batch => "BATCH",
            Self::Idle => "IDLE",
            Self::Deadline => "DEADLINE",
            Self::Unknown => "UNKNOWN",
        })
    }
}

/// Room for thread-local storage and the frames below `f`.
const STACK_OVERHEAD: usize = 32 * 1024;
const ALLOW_VARIABLE: &str = "EPICS_ALLOW_POSIX_THREAD_PRIORITY_SCHEDULING";

thread_local! {
    static IS_REALTIME: Cell<bool> = const { Cell::new(false) };
}

/// The first thread to come here has not been placed, so its mask is the process's.
static REGISTRY: LazyLock<PiMutex<Registry>> = LazyLock::new(|| {
    let machine = Machine::detect();
    PiMutex::new(Registry { machine, members: Vec::new(), realtime_allowed: true, shortfalls: BTreeMap::new() })
});

static START_HOOK: OnceLock<fn(&ThreadInfo)> = OnceLock::new();

struct Registry {
    machine: Machine,
    members: Vec<Member>,
    realtime_allowed: bool,
    shortfalls: BTreeMap<Shortfall, String>,
}

struct Member {
    spec: Spec,
    tid: Pid,
    /// Its place in the last plan. While that stays the same, an operator's `taskset` is left alone.
    cpus: Vec<usize>,
    is_placed_by_hand: bool,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Shortfall {
    Forbidden,
    Fifo,
    Pinning,
    SharedCpu,
}

impl Registry {
    fn enrol(&mut self, spec: Spec) {
        let priority = spec.class.priority();
        self.members.push(Member { spec, tid: gettid(), cpus: Vec::new(), is_placed_by_hand: false });
        self.place_members();
        kernel::leave_realtime(gettid()); // A new thread has its parent's policy.
        if let Some(priority) = priority {
            kernel::minimise_timer_slack();
            self.ask_for_fifo(priority);
        }
    }

    fn place_members(&mut self) {
        let classes: Vec<_> = self.members.iter().map(|member| member.spec.class).collect();
        let plan = self.machine.place(&classes);
        for (member, cpus) in self.members.iter_mut().zip(plan.cpus) {
            let name = &member.spec.name;
            if member.cpus != cpus
                && !member.is_placed_by_hand
                && let Err(cause) = kernel::set_affinity(member.tid, &cpus)
            {
                self.shortfalls.entry(Shortfall::Pinning).or_insert(format!(
                    "thread {name} is not pinned to CPUs {cpus:?} ({}): let the IOC call sched_setaffinity, \
                     and keep those CPUs in its cpuset",
                    cause.desc()
                ));
            }
            member.cpus = cpus;
        }
        if let Some(spinner) = plan.crowded_spinner {
            let name = &self.members[spinner].spec.name;
            self.shortfalls.entry(Shortfall::SharedCpu).or_insert(format!(
                "thread {name} spins on a CPU that it shares, and starves threads of lower priority there: \
                 give the IOC one CPU for each spinning thread and one more (taskset, or systemd's CPUAffinity=)"
            ));
        }
    }

    fn ask_for_fifo(&mut self, priority: u8) {
        let (kind, why) = if std::env::var(ALLOW_VARIABLE).is_ok_and(|value| value.eq_ignore_ascii_case("no")) {
            (Shortfall::Forbidden, format!("no thread is real-time, because {ALLOW_VARIABLE} is NO: unset it"))
        } else if !self.realtime_allowed {
            (
                Shortfall::Forbidden,
                format!("no thread is real-time, because that is switched off: {ALLOW_VARIABLE} is NO"),
            )
        } else if let Err(cause) = kernel::enter_fifo(priority) {
            // Left as it is, this thread would rank below those whose priority fits under the limit.
            let outcome = match kernel::priority_limit() {
                Some(limit) if limit < priority && kernel::enter_fifo(limit).is_ok() => {
                    format!("SCHED_FIFO priorities are capped at {limit}")
                }
                _ => format!("SCHED_FIFO was refused, so any process can delay a scan ({cause})"),
            };
            let cure = "grant CAP_SYS_NICE, or lift the limit with `ulimit -r 99` or systemd's LimitRTPRIO=99";
            (Shortfall::Fifo, format!("{outcome}: {cure}"))
        } else {
            return;
        };
        self.shortfalls.entry(kind).or_insert(why);
    }
}

/// Takes the thread off the list when it ends, even by a panic.
struct Enrolment;

impl Drop for Enrolment {
    fn drop(&mut self) {
        IS_REALTIME.set(false);
        let tid = gettid();
        REGISTRY.lock().members.retain(|member| member.tid != tid);
    }
}

#[inline(never)]
fn prefault_stack() {
    let mut stack = [0u8; STACK_BYTES];
    std::hint::black_box(&mut stack);
}
