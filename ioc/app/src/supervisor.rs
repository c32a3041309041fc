//! systemd's readiness and watchdog messages. Under any other parent they are nothing.

use std::io;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::time::Duration;

use rtioc_rt::thread::{self, Class, Spec};

use crate::Ioc;
use crate::console_log::say;

/// Tells the service manager of a change, such as `STOPPING=1`.
pub fn notify(state: &str) {
    let Some(name) = std::env::var_os("NOTIFY_SOCKET") else { return };
    let address = match name.as_bytes() {
        [b'@', rest @ ..] => SocketAddr::from_abstract_name(rest),
        _ => SocketAddr::from_pathname(&name),
    };
    let send = |address| {
        let socket = UnixDatagram::unbound()?;
        socket.set_nonblocking(true)?;
        socket.send_to_addr(state.as_bytes(), &address)
    };
    if let Err(cause) = address.and_then(send) {
        say(&format!("warning: the service manager cannot be told {state}: {cause}"));
    }
}

/// Feeds the watchdog, if there is one, for as long as the threads that process records keep up.
pub fn start_watchdog(ioc: &'static Ioc) -> io::Result<()> {
    let number = |name| std::env::var(name).ok()?.parse::<u64>().ok();
    let is_ours = number("WATCHDOG_PID").is_none_or(|pid| pid == u64::from(std::process::id()));
    let Some(timeout_us) = number("WATCHDOG_USEC").filter(|&timeout| timeout > 0 && is_ours) else { return Ok(()) };
    let interval = Duration::from_micros(timeout_us) / 4;
    let feed = move || {
        let mut was_fed = true;
        loop {
            let stalled = ioc.stalled_threads(interval);
            if stalled.is_empty() {
                notify("WATCHDOG=1");
            } else if was_fed {
                say(&format!("error: the watchdog is not fed, because of a stall in {}", stalled.join(", ")));
            }
            was_fed = stalled.is_empty();
            std::thread::sleep(interval);
        }
    };
    thread::spawn(Spec { name: "watchdog".to_owned(), class: Class::Housekeeping }, feed).map(drop)
}
