//! The end of the process. Whatever its cause, one thread makes the outputs safe, and then saves, prints and exits.

use std::fs::File;
use std::io;
use std::path::PathBuf;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};

use nix::sys::signal::Signal;
use rtioc_db::log;
use rtioc_rt::ending::{self, ABORTED, Cause};
use rtioc_rt::thread::{self, Class, Spec};

use crate::Ioc;
use crate::console_log::say;
use crate::safety::{ENDING_THREAD, poll_until};
use crate::shell::console;

/// How long a panic's message may take, as the console may be stalled.
const REPORT_TIMEOUT: Duration = Duration::from_secs(2);

/// The control socket, which is removed at the end.
pub static SOCKET: OnceLock<PathBuf> = OnceLock::new();
static PANICS_TO_REPORT: AtomicUsize = AtomicUsize::new(0);

/// Sends every end that the process can catch down the one path.
pub fn catch_all(ioc: &'static Ioc) -> io::Result<()> {
    thread::spawn(Spec { name: ENDING_THREAD.to_owned(), class: Class::Housekeeping }, move || end(ioc))?;
    catch_panics();
    ending::catch_all()
}

/// Ends the process in good order, unless that has begun.
pub fn stop(status: u8) -> ! {
    ending::request(status);
    ending::sleep_for_ever()
}

fn end(ioc: &'static Ioc) -> ! {
    let cause = ending::wait();
    ioc.make_safe();
    let status = report(cause);
    ioc.wind_down();
    if let Some(path) = SOCKET.get() {
        _ = std::fs::remove_file(path);
    }
    poll_until(Instant::now() + REPORT_TIMEOUT, || (PANICS_TO_REPORT.load(SeqCst) == 0).then_some(()));
    console::restore_terminal();
    if !log::console::flush() {
        // C's `exit` would wait for the console too, with whatever a routine has printed.
        _ = File::create("/dev/null").map(|null| nix::unistd::dup2_stdout(&null));
    }
    ending::finish(status)
}

/// Tells of a cause that is no request to stop, and returns the exit status.
fn report(cause: Cause) -> i32 {
    let name = |signal| Signal::try_from(signal).map_or(format!("signal {signal}"), |known| known.to_string());
    let why = match cause {
        Cause::Request(status) => return status.into(),
        Cause::Signal(signal) => match Signal::try_from(signal) {
            Ok(Signal::SIGINT | Signal::SIGTERM | Signal::SIGHUP) => return 0,
            _ => name(signal),
        },
        Cause::Crash { signal, tid } => {
            let thread = std::fs::read_to_string(format!("/proc/self/task/{tid}/comm")).unwrap_or_default();
            format!("{} in the thread {}", name(signal), thread.trim_end())
        }
        Cause::Exit => "a call of exit()".to_owned(),
    };
    say(&format!("error: the IOC ends because of {why}"));
    ABORTED
}

/// An IOC that has lost one of its own threads would only seem to work. A control client's thread is no such loss.
fn catch_panics() {
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        let Some(thread) = thread::current() else { return report(panic) };
        PANICS_TO_REPORT.fetch_add(1, SeqCst);
        ending::request(ABORTED as u8);
        report(panic);
        PANICS_TO_REPORT.fetch_sub(1, SeqCst);
        match thread.name.as_str() {
            ENDING_THREAD => ending::finish(ABORTED),
            // Its end would be that of the process.
            "main" => ending::sleep_for_ever(),
            _ => {}
        }
    }));
}
