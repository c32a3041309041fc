//! How the IOCs of one machine keep off each other's CPUs.
//!
//! A claim is a name in the abstract namespace of Unix sockets. That needs no folder and no right, and the kernel
//! withdraws it when its process ends, however that happens. IOCs in different network namespaces do not see each other.

use std::io;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};

/// More IOCs than this on every CPU are not told apart.
const MAX_SHARERS: usize = 64;

/// This process's CPUs, in the order in which it took them.
#[derive(Default)]
pub(super) struct Claims {
    pub cpus: Vec<usize>,
    /// The names that keep other IOCs away.
    names: Vec<UnixDatagram>,
    /// Those of `cpus` that another IOC had already.
    pub shared: Vec<usize>,
    spinning: usize,
}

impl Claims {
    /// Takes the least used of `offered`, best first, until it has `wanted` or there are no more. The first `spinning`
    /// are then closed to other IOCs, whose threads would starve there.
    pub fn extend(&mut self, offered: &[usize], wanted: usize, spinning: usize) {
        while self.cpus.len() < wanted && self.take_one(offered) {}
        for cpu in self.cpus.iter().take(spinning).skip(self.spinning) {
            self.names.extend(bind(&format!("{cpu}-spinning")).ok());
        }
        self.spinning = self.spinning.max(spinning.min(self.cpus.len()));
    }

    /// Whether a thread of another IOC spins on `cpu`.
    pub fn is_closed(&self, cpu: usize) -> bool {
        let is_taken = |name: SocketAddr| UnixDatagram::unbound()?.connect_addr(&name);
        !self.cpus.contains(&cpu) && address(&format!("{cpu}-spinning")).and_then(is_taken).is_ok()
    }

    fn take_one(&mut self, offered: &[usize]) -> bool {
        let open: Vec<_> =
            offered.iter().copied().filter(|cpu| !self.cpus.contains(cpu) && !self.is_closed(*cpu)).collect();
        for (sharers, &cpu) in (0..=MAX_SHARERS).flat_map(|sharers| open.iter().map(move |cpu| (sharers, cpu))) {
            match bind(&format!("{cpu}-{sharers}")) {
                Err(cause) if cause.kind() == io::ErrorKind::AddrInUse && sharers < MAX_SHARERS => continue,
                // Where sockets are forbidden, each IOC decides alone.
                outcome => self.names.extend(outcome.ok()),
            }
            self.cpus.push(cpu);
            self.shared.extend((sharers > 0).then_some(cpu));
            return true;
        }
        false
    }
}

fn bind(name: &str) -> io::Result<UnixDatagram> {
    UnixDatagram::bind_addr(&address(name)?)
}

fn address(name: &str) -> io::Result<SocketAddr> {
    SocketAddr::from_abstract_name(format!("rtioc-cpu-{name}"))
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;

    #[test]
    fn iocs_take_free_cpus_first_and_never_one_that_another_spins_on() {
        // No machine has CPUs of these numbers, so no real IOC takes part.
        let first = 1_000_000 + 10 * std::process::id() as usize;
        let offered = [first, first + 1, first + 2];
        let claim = |spinning| {
            let mut claims = Claims::default();
            claims.extend(&offered, 1, spinning);
            claims
        };
        let iocs = [claim(1), claim(0), claim(0), claim(0)];
        assert_eq!(
            iocs.each_ref().map(|ioc| (ioc.cpus[0] - first, ioc.shared.len())),
            [(0, 0), (1, 0), (2, 0), (1, 1)]
        );
        drop(iocs);
        assert_eq!(claim(0).cpus, [first]);
    }
}
