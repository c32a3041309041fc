//! Threads on the real kernel. Privileges, masks and shortfalls belong to a process, so each test runs in its own.
#![cfg(not(loom))]

use std::hint::{black_box, spin_loop};
use std::io::Write;
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::mpsc;
use std::thread::JoinHandle;

use nix::sched::{CpuSet, sched_getcpu, sched_setaffinity};
use nix::sys::resource::{Resource, UsageWho, getrusage, setrlimit};
use nix::unistd::{Pid, Uid, setuid};
use rtioc_rt::alloc_guard::{CountingAllocator, realtime_allocations};
use rtioc_rt::clock::monotonic_ns;
use rtioc_rt::doorbell::Doorbell;
use rtioc_rt::histogram::Histogram;
use rtioc_rt::memory;
use rtioc_rt::pi_mutex::{PiLock, PiMutex};
use rtioc_rt::thread::{self, Class, Policy, STACK_BYTES, Spec, ThreadInfo};

#[global_allocator]
static ALLOCATOR: CountingAllocator = CountingAllocator;

#[test]
fn a_waiter_lends_its_priority_so_a_busy_thread_cannot_hold_it_up() {
    static SET: PiLock = PiLock::new();
    static EVENTS: PiMutex<Vec<&str>> = PiMutex::new(Vec::new());
    static WAITER_DONE: AtomicBool = AtomicBool::new(false);
    in_own_process(&[], || {
        use_one_cpu();
        if !has_fifo() {
            return left_out("priority inheritance, which needs the right to SCHED_FIFO");
        }
        // Each thread wakes the next, which preempts it at once.
        let [wake_busy, wake_waiter] = [(); 2].map(|()| &*Box::leak(Box::new(Doorbell::new())));
        let waiter = start("waiter", fifo(50), || {
            wake_waiter.wait(None);
            EVENTS.lock().push("50 asks");
            let _set = SET.lock();
            EVENTS.lock().push("50 owns");
            WAITER_DONE.store(true, SeqCst);
        });
        let busy = start("busy", fifo(30), || {
            wake_busy.wait(None);
            EVENTS.lock().push("30 spins");
            wake_waiter.ring();
            spin(500, || WAITER_DONE.load(SeqCst));
            EVENTS.lock().push("30 stops");
        });
        let owner = start("owner", fifo(10), || {
            let _set = SET.lock();
            wake_busy.ring();
            spin(10, || false);
            EVENTS.lock().push("10 releases");
        });
        for thread in [waiter, busy, owner] {
            thread.join().unwrap();
        }
        assert_eq!(*EVENTS.lock(), ["30 spins", "50 asks", "10 releases", "50 owns", "30 stops"]);
    });
}

#[test]
fn the_list_has_whole_names_and_the_kernels_view_of_living_threads() {
    in_own_process(&[], || {
        let info = probe("irq-a-long-device-name-0", fifo(42));
        assert_eq!((info.name.as_str(), info.cpus.len()), ("irq-a-long-device-name-0", 1));
        assert_eq!(thread::list(), []);
        if !has_fifo() {
            return left_out("the kernel's report of priorities, which needs the right to SCHED_FIFO");
        }
        assert_eq!((info.policy, info.priority, thread::shortfalls()), (Policy::Fifo, 42, vec![]));
        let parent = start("parent", fifo(5), || assert_eq!(probe("child", Class::Housekeeping).policy, Policy::Other));
        parent.join().unwrap();
    });
}

#[test]
fn without_privilege_threads_run_and_each_refusal_is_told_once_with_its_cure() {
    in_own_process(&[], || {
        setrlimit(Resource::RLIMIT_RTPRIO, 0, 0).unwrap();
        setrlimit(Resource::RLIMIT_MEMLOCK, 0, 0).unwrap();
        if Uid::effective().is_root() {
            setuid(Uid::from_raw(65534)).unwrap();
        }
        assert_eq!([10, 20].map(|priority| probe("scan", fifo(priority)).policy), [Policy::Other; 2]);
        assert_one_shortfall("CAP_SYS_NICE");
        assert!(memory::lock_current().unwrap_err().contains("ulimit -l"));
    });
}

#[test]
fn the_epics_variable_forbids_fifo() {
    in_own_process(&[("EPICS_ALLOW_POSIX_THREAD_PRIORITY_SCHEDULING", "NO")], || {
        assert_eq!(probe("scan", fifo(10)).policy, Policy::Other);
        assert_one_shortfall("EPICS_ALLOW_POSIX_THREAD_PRIORITY_SCHEDULING");
    });
}

#[test]
fn the_switch_forbids_fifo() {
    in_own_process(&[], || {
        thread::set_realtime_allowed(false);
        assert_eq!(probe("scan", fifo(10)).policy, Policy::Other);
        assert_one_shortfall("switched off");
    });
}

#[test]
fn a_spinner_on_the_only_cpu_is_warned_of() {
    in_own_process(&[], || {
        use_one_cpu();
        probe("irq-card-0", Class::Spinning { priority: 1 });
        assert!(thread::shortfalls().iter().any(|text| text.contains("irq-card-0 spins on a CPU that it shares")));
    });
}

#[test]
fn a_running_thread_moves_off_the_cpu_that_a_spinner_gets() {
    in_own_process(&[], || {
        if core_affinity::get_core_ids().unwrap().len() < 2 {
            return left_out("making room for a spinner, which needs two CPUs");
        }
        start("scan", fifo(1), || Doorbell::new().wait(None));
        let before = thread::list().remove(0).cpus;
        assert_eq!(probe("irq-card-0", Class::Spinning { priority: 2 }).cpus, before);
        assert_ne!(thread::list()[0].cpus, before);
    });
}

#[test]
fn only_real_time_threads_have_their_allocations_and_frees_counted() {
    in_own_process(&[], || {
        let allocate = || drop(black_box(Box::new(1)));
        start("house", Class::Housekeeping, allocate).join().unwrap();
        let use_primitives = || {
            let (bell, histogram) = (Doorbell::new(), Histogram::default());
            bell.wait(Some(0));
            bell.ring();
            histogram.record(*PiMutex::new(monotonic_ns()).lock());
        };
        start("clean", fifo(1), use_primitives).join().unwrap();
        assert_eq!(realtime_allocations(), 0);
        start("dirty", fifo(1), allocate).join().unwrap();
        assert_eq!(realtime_allocations(), 2);
    });
}

#[test]
fn a_deep_stack_faults_no_page() {
    #[inline(never)]
    fn go_deep() {
        black_box(&mut [1u8; STACK_BYTES - 16 * 1024]);
    }
    let faults = || getrusage(UsageWho::RUSAGE_THREAD).unwrap().minor_page_faults();
    in_own_process(&[], || {
        let measure = move || {
            let before = faults();
            go_deep();
            // The code itself may fault once or twice; an untouched stack would fault over a hundred times.
            assert!(faults() - before < 4);
        };
        start("deep", fifo(1), measure).join().unwrap();
    });
}

#[test]
fn an_impossible_priority_or_name_is_an_error() {
    for (name, class) in [("a", fifo(0)), ("a", fifo(100)), ("a\0b", Class::Housekeeping)] {
        let error = thread::spawn(Spec { name: name.into(), class }, || ()).unwrap_err();
        assert_eq!(error.kind(), std::io::ErrorKind::InvalidInput);
    }
}

fn in_own_process(variables: &[(&str, &str)], test: impl FnOnce()) {
    const MARK: &str = "RTIOC_TEST_IN_OWN_PROCESS";
    if std::env::var_os(MARK).is_some() {
        return test();
    }
    let mut child = Command::new(std::env::current_exe().unwrap());
    child.args(["--exact", std::thread::current().name().unwrap()]).env(MARK, "1");
    child.env_remove("EPICS_ALLOW_POSIX_THREAD_PRIORITY_SCHEDULING").envs(variables.iter().copied());
    let report = String::from_utf8(child.stderr(std::process::Stdio::inherit()).output().unwrap().stdout).unwrap();
    assert!(report.contains("ok. 1 passed"), "{report}");
}

/// Writes past the test harness, which hides `eprintln!` of a passing test.
fn left_out(what: &str) {
    let notice = format!("NOT TESTED: {what}\n");
    std::io::stderr().write_all(notice.as_bytes()).unwrap();
}

/// Asks `chrt`, so that a fault in the code under test cannot pass for a lack of privilege.
fn has_fifo() -> bool {
    Command::new("chrt").args(["--fifo", "50", "true"]).output().expect("chrt, from util-linux").status.success()
}

fn use_one_cpu() {
    let mut set = CpuSet::new();
    set.set(sched_getcpu().unwrap()).unwrap();
    sched_setaffinity(Pid::from_raw(0), &set).unwrap();
}

fn fifo(priority: u8) -> Class {
    Class::RealTime { priority }
}

fn start(name: &str, class: Class, f: impl FnOnce() + Send + 'static) -> JoinHandle<()> {
    thread::spawn(Spec { name: name.into(), class }, f).unwrap()
}

/// What the list says of a thread as soon as `spawn` returns.
fn probe(name: &str, class: Class) -> ThreadInfo {
    let (stop, stopped) = mpsc::channel::<()>();
    let handle = start(name, class, move || {
        assert_eq!(thread::is_realtime(), class != Class::Housekeeping);
        stopped.recv().unwrap_err();
    });
    let info = thread::list().pop().unwrap();
    drop(stop);
    handle.join().unwrap();
    info
}

fn spin(at_most_ms: u64, done: impl Fn() -> bool) {
    let deadline = monotonic_ns() + at_most_ms * 1_000_000;
    while !done() && monotonic_ns() < deadline {
        spin_loop();
    }
}

fn assert_one_shortfall(naming: &str) {
    let shortfalls = thread::shortfalls();
    assert!(matches!(&shortfalls[..], [only] if only.contains(naming)), "{shortfalls:?}");
}
