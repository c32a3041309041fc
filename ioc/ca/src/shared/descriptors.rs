//! Keeps file descriptors from clients, for the IOC's own ports, links and files.
//!
//! The kernel always gives out the lowest free number. So if no client may keep one of the highest, that many
//! stay for the IOC, whatever else it has opened.

use std::os::fd::AsRawFd;
use std::sync::{LazyLock, OnceLock};

use nix::sys::resource::{Resource, getrlimit, setrlimit};

use crate::server::limits;

/// The fewest that network clients leave, besides one for each port.
const LEAST_RESERVED: usize = 32;

static LIMIT: LazyLock<usize> = LazyLock::new(raise_limit);
static COUNT_PORTS: OnceLock<Box<dyn Fn() -> usize + Send + Sync>> = OnceLock::new();

/// Raises the limit on descriptors, and from now on keeps one for each port, which may connect at any time.
pub fn reserve_for_ports(count: impl Fn() -> usize + Send + Sync + 'static) {
    LazyLock::force(&LIMIT);
    COUNT_PORTS.get_or_init(|| Box::new(count));
}

/// Whether a network client may keep the socket that was just accepted.
pub fn admits_client(socket: &impl AsRawFd) -> bool {
    leaves(socket, reserved())
}

/// Likewise for a control client. It may use half of the reserve, so that a crowd cannot lock the operator out.
pub fn admits_operator(socket: &impl AsRawFd) -> bool {
    leaves(socket, reserved() / 2)
}

fn reserved() -> usize {
    LEAST_RESERVED.max(*LIMIT / 8)
}

fn leaves(socket: &impl AsRawFd, reserved: usize) -> bool {
    let ports = COUNT_PORTS.get().map_or(0, |count| count());
    socket.as_raw_fd() as usize + reserved + ports < *LIMIT
}

/// Raises the soft limit as far as is useful and allowed, and returns it.
fn raise_limit() -> usize {
    let Ok((soft, hard)) = getrlimit(Resource::RLIMIT_NOFILE) else { return usize::MAX };
    let wanted = hard.min(2 * limits::CLIENTS as u64).max(soft);
    setrlimit(Resource::RLIMIT_NOFILE, wanted, hard).map_or(soft, |()| wanted) as usize
}
