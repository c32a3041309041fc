//! Turns every end that a process can catch into a request, which one thread waits for.
//!
//! A signal handler does no more than make the request. A thread that cannot go on, because it has crashed or has
//! called `abort` or `exit`, then waits until the process has wound down.
#![allow(unsafe_code)]

use std::ffi::{c_int, c_void};
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicU32, Ordering::SeqCst};
use std::sync::{LazyLock, OnceLock};
use std::time::Duration;
use std::{io, mem, ptr};

use nix::errno::Errno;
use nix::unistd::gettid;

use crate::doorbell::Doorbell;

/// The exit status of a process that did not end on request.
pub const ABORTED: i32 = 70;

/// However the wind-down fares, the process ends this long after the request.
const DEADLINE_SECONDS: u32 = 14;

/// The signals that mean the end even to a process that was started with them ignored.
const ALWAYS: [c_int; 7] =
    [libc::SIGINT, libc::SIGTERM, libc::SIGABRT, libc::SIGSEGV, libc::SIGBUS, libc::SIGILL, libc::SIGFPE];
/// The other standard signals that end a process. One that is ignored, as by `nohup`, or has a handler is left alone.
const BY_DEFAULT: [c_int; 15] = [
    libc::SIGHUP,
    libc::SIGQUIT,
    libc::SIGTRAP,
    libc::SIGUSR1,
    libc::SIGUSR2,
    libc::SIGPIPE,
    libc::SIGALRM,
    libc::SIGSTKFLT,
    libc::SIGXCPU,
    libc::SIGXFSZ,
    libc::SIGVTALRM,
    libc::SIGPROF,
    libc::SIGIO,
    libc::SIGPWR,
    libc::SIGSYS,
];

/// Why the process ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    /// [`request`], with the exit status.
    Request(u8),
    /// A signal, from outside or from `abort`.
    Signal(i32),
    /// A signal for a fault of the thread with this id, which dies of it afterwards and may leave a core.
    Crash { signal: i32, tid: u32 },
    /// A call of `exit`, which goes on afterwards with its own status.
    Exit,
}

/// Catches every end from now on. Some thread must [`wait`].
pub fn catch_all() -> io::Result<()> {
    LazyLock::force(&BELL);
    PROCESS_ID.get_or_init(std::process::id);
    let others = BY_DEFAULT.into_iter().chain(libc::SIGRTMIN()..=libc::SIGRTMAX());
    for signal in ALWAYS.into_iter().chain(others.filter(|&signal| has_default_action(signal))) {
        set_action(signal, on_signal as *const () as libc::sighandler_t)?;
    }
    // SAFETY: `on_exit` is a function of the program, so it outlives the registration.
    Errno::result(unsafe { libc::atexit(on_exit) })?;
    Ok(())
}

/// Keeps a terminal from suspending the process, by Ctrl-Z or because it is in the background.
pub fn refuse_suspension() -> io::Result<()> {
    [libc::SIGTSTP, libc::SIGTTIN, libc::SIGTTOU].into_iter().try_for_each(|signal| set_action(signal, libc::SIG_IGN))
}

/// Asks for the end, unless it has been asked for. Never allocates or waits.
pub fn request(status: u8) {
    announce(REQUEST | i32::from(status), 0);
}

/// Whether the end has been asked for.
pub fn is_requested() -> bool {
    CAUSE.load(SeqCst) != NONE
}

/// Blocks until the end is asked for. For the one thread that winds the process down, and then calls [`finish`].
pub fn wait() -> Cause {
    WINDER.store(gettid().as_raw(), SeqCst);
    while !is_announced() {
        BELL.wait(None);
    }
    match (CAUSE.load(SeqCst), CRASHED.load(SeqCst)) {
        (EXIT, _) => Cause::Exit,
        (cause, _) if cause & REQUEST != 0 => Cause::Request(cause as u8),
        (signal, 0) => Cause::Signal(signal),
        (signal, tid) => Cause::Crash { signal, tid },
    }
}

/// Ends the process with `status`, or lets the thread that crashed or called `exit` end it.
pub fn finish(status: i32) -> ! {
    IS_FINISHED.store(true, SeqCst);
    if CAUSE.load(SeqCst) != EXIT && CRASHED.load(SeqCst) == 0 {
        std::process::exit(status);
    }
    sleep_for_ever()
}

/// For a thread that has nothing left to do but to keep out of the way of the end.
pub fn sleep_for_ever() -> ! {
    loop {
        std::thread::sleep(Duration::from_secs(3600));
    }
}

const NONE: i32 = 0;
const EXIT: i32 = 1 << 8;
const REQUEST: i32 = 1 << 9;

/// A signal's number, [`EXIT`], or [`REQUEST`] with a status.
static CAUSE: AtomicI32 = AtomicI32::new(NONE);
static CRASHED: AtomicU32 = AtomicU32::new(0);
static IS_ANNOUNCED: AtomicBool = AtomicBool::new(false);
static IS_FINISHED: AtomicBool = AtomicBool::new(false);
static WINDER: AtomicI32 = AtomicI32::new(0);
static PROCESS_ID: OnceLock<u32> = OnceLock::new();
static BELL: LazyLock<Doorbell> = LazyLock::new(Doorbell::new);

/// Says whether this is the first cause, which is the one that counts.
fn announce(cause: i32, crashed_tid: u32) -> bool {
    let is_first = CAUSE.compare_exchange(NONE, cause, SeqCst, SeqCst).is_ok();
    if is_first {
        CRASHED.store(crashed_tid, SeqCst);
        IS_ANNOUNCED.store(true, SeqCst);
        _ = set_action(libc::SIGALRM, on_signal as *const () as libc::sighandler_t);
        // SAFETY: `alarm` takes no pointer, and may be called in a signal handler.
        unsafe { libc::alarm(DEADLINE_SECONDS) };
        BELL.ring();
    }
    is_first
}

fn is_announced() -> bool {
    IS_ANNOUNCED.load(SeqCst)
}

/// A child that a site's code has forked has the handlers, but no thread that waits.
fn is_forked() -> bool {
    PROCESS_ID.get() != Some(&std::process::id())
}

fn await_finish() {
    while !IS_FINISHED.load(SeqCst) {
        std::thread::sleep(Duration::from_millis(1));
    }
}

/// It uses only atomics and bare system calls.
extern "C" fn on_signal(signal: c_int, info: *mut libc::siginfo_t, _: *mut c_void) {
    let errno = Errno::last_raw();
    // SAFETY: the kernel passes a valid `siginfo_t`, which has a sender's id if the code is SI_TKILL.
    let (code, sender) = unsafe { ((*info).si_code, ((*info).si_code == libc::SI_TKILL).then(|| (*info).si_pid())) };
    let is_fault = [libc::SIGSEGV, libc::SIGBUS, libc::SIGILL, libc::SIGFPE, libc::SIGTRAP, libc::SIGSYS];
    let is_crash = code > 0 && is_fault.contains(&signal);
    let is_abort = signal == libc::SIGABRT && sender == Some(std::process::id().cast_signed());
    let is_overdue = signal == libc::SIGALRM && code == libc::SI_KERNEL && is_requested();
    let tid = gettid().as_raw();
    if is_forked() {
        die_of(signal);
    } else if is_overdue || (is_crash || is_abort) && tid == WINDER.load(SeqCst) {
        // SAFETY: `_exit` takes no pointer, and may be called in a signal handler.
        unsafe { libc::_exit(ABORTED) };
    } else if announce(signal, if is_crash { tid.cast_unsigned() } else { 0 }) && is_crash {
        await_finish();
        die_of(signal);
    } else if is_crash || is_abort {
        sleep_for_ever();
    }
    Errno::set_raw(errno);
}

extern "C" fn on_exit() {
    if is_forked() || gettid().as_raw() == WINDER.load(SeqCst) {
        return;
    }
    if !announce(EXIT, 0) {
        sleep_for_ever();
    }
    await_finish();
}

/// The signal is blocked while its handler runs, so it strikes on return, at the instruction that caused it.
fn die_of(signal: c_int) {
    _ = set_action(signal, libc::SIG_DFL);
    // SAFETY: `raise` takes no pointer, and may be called in a signal handler.
    unsafe { libc::raise(signal) };
}

fn has_default_action(signal: c_int) -> bool {
    // SAFETY: zeros are a valid `sigaction`, and without a new action the call only fills in the old one.
    unsafe {
        let mut old: libc::sigaction = mem::zeroed();
        libc::sigaction(signal, ptr::null(), &mut old) == 0 && old.sa_sigaction == libc::SIG_DFL
    }
}

/// On the thread's signal stack, so that an overflow of its own stack is caught too.
fn set_action(signal: c_int, handler: libc::sighandler_t) -> io::Result<()> {
    // SAFETY: zeros are a valid `sigaction`, with an empty mask. The handler is SIG_DFL, SIG_IGN or `on_signal`, which
    // has the signature that SA_SIGINFO asks for and does only what a handler may.
    let outcome = unsafe {
        let mut action: libc::sigaction = mem::zeroed();
        action.sa_sigaction = handler;
        action.sa_flags = libc::SA_SIGINFO | libc::SA_ONSTACK | libc::SA_RESTART;
        libc::sigaction(signal, &action, ptr::null_mut())
    };
    Ok(Errno::result(outcome).map(drop)?)
}
