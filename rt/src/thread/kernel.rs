//! The scheduler's system calls.
#![allow(unsafe_code)]

use std::io;

use nix::errno::Errno;
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::sys::resource::{Resource, getrlimit};
use nix::unistd::Pid;
use thread_priority::{RealtimeThreadSchedulePolicy, ThreadPriority, ThreadSchedulePolicy};

use super::Policy;

pub(super) fn enter_fifo(priority: u8) -> io::Result<()> {
    let priority = ThreadPriority::Crossplatform(priority.try_into().map_err(io::Error::other)?);
    let fifo = ThreadSchedulePolicy::Realtime(RealtimeThreadSchedulePolicy::Fifo);
    match thread_priority::set_thread_priority_and_policy(thread_priority::thread_native_id(), priority, fifo) {
        Err(thread_priority::Error::OS(code)) => Err(io::Error::from_raw_os_error(code)),
        outcome => outcome.map_err(io::Error::other),
    }
}

/// This keeps the nice value, which `thread_priority` would overwrite.
pub(super) fn leave_realtime(tid: Pid) {
    if let Ok((Policy::Fifo | Policy::RoundRobin, _)) = scheduling(tid) {
        // SAFETY: the parameters outlive the call. Giving up a priority needs no privilege, so it cannot fail.
        unsafe { libc::sched_setscheduler(tid.as_raw(), libc::SCHED_OTHER, &libc::sched_param { sched_priority: 0 }) };
    }
}

/// The highest priority open to a process without CAP_SYS_NICE, if there is any.
pub(super) fn priority_limit() -> Option<u8> {
    let (limit, _) = getrlimit(Resource::RLIMIT_RTPRIO).ok()?;
    u8::try_from(limit).ok().filter(|&limit| limit > 0)
}

/// SCHED_FIFO has no slack anyway; this helps a thread that is refused it. A failure costs only precision.
pub(super) fn minimise_timer_slack() {
    let _ = nix::sys::prctl::set_timerslack(1);
}

/// Asks the kernel itself: the C library's `pthread_getschedparam` answers from a cache.
pub(super) fn scheduling(tid: Pid) -> nix::Result<(Policy, u8)> {
    let mut parameters = libc::sched_param { sched_priority: 0 };
    // SAFETY: `parameters` is writable and outlives the call.
    Errno::result(unsafe { libc::sched_getparam(tid.as_raw(), &mut parameters) })?;
    // SAFETY: the call takes no pointer.
    let policy = Errno::result(unsafe { libc::sched_getscheduler(tid.as_raw()) })?;
    let policy = match policy & !libc::SCHED_RESET_ON_FORK {
        libc::SCHED_OTHER => Policy::Other,
        libc::SCHED_FIFO => Policy::Fifo,
        libc::SCHED_RR => Policy::RoundRobin,
        libc::SCHED_BATCH => Policy::Batch,
        libc::SCHED_IDLE => Policy::Idle,
        libc::SCHED_DEADLINE => Policy::Deadline,
        _ => Policy::Unknown,
    };
    Ok((policy, u8::try_from(parameters.sched_priority).map_err(|_| Errno::ERANGE)?))
}

pub(super) fn affinity(tid: Pid) -> nix::Result<Vec<usize>> {
    let set = sched_getaffinity(tid)?;
    Ok((0..CpuSet::count()).filter(|&cpu| set.is_set(cpu) == Ok(true)).collect())
}

/// Those of `cpus` that the process's cpuset lets it use.
pub(super) fn reachable(cpus: &[usize]) -> Option<Vec<usize>> {
    let this_thread = Pid::from_raw(0);
    let ask = || set_affinity(this_thread, cpus).and_then(|()| affinity(this_thread)).ok();
    std::thread::scope(|scope| std::thread::Builder::new().spawn_scoped(scope, ask).ok()?.join().ok()?)
}

pub(super) fn set_scheduling(tid: Pid, policy: Policy, priority: u8) -> nix::Result<()> {
    let (policy, priority) = match policy {
        Policy::Fifo => (libc::SCHED_FIFO, priority.clamp(1, 99)),
        Policy::RoundRobin => (libc::SCHED_RR, priority.clamp(1, 99)),
        Policy::Other => (libc::SCHED_OTHER, 0),
        Policy::Batch => (libc::SCHED_BATCH, 0),
        Policy::Idle => (libc::SCHED_IDLE, 0),
        Policy::Deadline | Policy::Unknown => return Err(Errno::EINVAL),
    };
    // SAFETY: the parameters outlive the call.
    Errno::result(unsafe {
        libc::sched_setscheduler(tid.as_raw(), policy, &libc::sched_param { sched_priority: priority.into() })
    })
    .map(drop)
}

/// `core_affinity` can place only the calling thread, and only on one CPU.
pub(super) fn set_affinity(tid: Pid, cpus: &[usize]) -> nix::Result<()> {
    let mut set = CpuSet::new();
    cpus.iter().try_for_each(|&cpu| set.set(cpu))?;
    sched_setaffinity(tid, &set)
}
