//! The limit on the memory that the clients of all servers hold together, and who is dropped when it is passed.

use std::fs;
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use nix::sys::resource::{Resource, getrlimit};
use rtioc_rt::doorbell::PollDoorbell;
use rtioc_rt::poison::lock;
use slab::Slab;

/// Memory is counted in blocks of this size, so that small requests leave the shared count alone.
const BLOCK_BYTES: usize = 16 << 10;
const LEAST_DEFAULT_BYTES: usize = 16 << 20;

/// That of this process's servers.
pub static BUDGET: Budget = Budget::new(usize::MAX);

/// What all clients hold, and may hold.
pub struct Budget {
    limit: AtomicUsize,
    /// Changes only under the lock of `clients`.
    total: AtomicUsize,
    clients: Mutex<Slab<Client>>,
}

/// The bytes that a server holds for one client.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Usage {
    /// Channels, subscriptions, and puts that the database is about to make.
    pub standing: usize,
    /// Unsent replies, queued events, requests that are incomplete, and puts that wait.
    pub backlog: usize,
}

/// A client's place in a [`Budget`], which it gives up when it drops.
pub struct Account {
    budget: &'static Budget,
    key: usize,
    blocks: Usage,
}

/// Tells a server that some of its clients must go.
pub struct Evictions {
    are_due: AtomicBool,
    bell: Arc<PollDoorbell>,
}

/// Why a client has to go.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error(
    "all clients together passed their limit of {} MiB of memory, and it was furthest behind, with {} KiB",
    .limit >> 20,
    .bytes >> 10
)]
pub struct Evicted {
    limit: usize,
    bytes: usize,
}

struct Client {
    bytes: usize,
    behind_since: Option<u64>,
    /// Its bytes have left the total, though its server may not have freed them yet.
    is_evicted: bool,
    server: Arc<Evictions>,
}

impl Budget {
    const fn new(limit: usize) -> Self {
        Self { limit: AtomicUsize::new(limit), total: AtomicUsize::new(0), clients: Mutex::new(Slab::new()) }
    }

    pub fn set_limit(&self, bytes: usize) {
        self.limit.store(bytes, Relaxed);
    }

    /// How many more bytes clients may take.
    pub fn headroom(&self) -> usize {
        self.limit.load(Relaxed).saturating_sub(self.total.load(Relaxed))
    }

    /// A line for a server's report.
    pub fn report(&self) -> String {
        let (total, limit) = (self.total.load(Relaxed) >> 20, self.limit.load(Relaxed) >> 20);
        format!("The clients of both servers hold {total} of their {limit} MiB of memory")
    }

    pub fn open(&'static self, server: Arc<Evictions>) -> Account {
        let key = lock(&self.clients).insert(Client { bytes: 0, behind_since: None, is_evicted: false, server });
        Account { budget: self, key, blocks: Usage::default() }
    }

    #[cold]
    fn update(&self, key: usize, blocks: Usage, now: u64) {
        let mut clients = lock(&self.clients);
        let client = &mut clients[key];
        if client.is_evicted {
            return;
        }
        let bytes = (blocks.standing + blocks.backlog) * BLOCK_BYTES;
        let mut total = self.total.load(Relaxed) - client.bytes + bytes;
        client.bytes = bytes;
        client.behind_since = (blocks.backlog > 0).then(|| client.behind_since.unwrap_or(now));
        while total > self.limit.load(Relaxed) {
            let staying = clients.iter_mut().map(|(_, client)| client).filter(|client| !client.is_evicted);
            let Some(last) = staying.max_by_key(|client| client.arrears(now)) else { break };
            total -= last.bytes;
            last.is_evicted = true;
            last.server.are_due.store(true, Relaxed);
            last.server.bell.ring();
        }
        self.total.store(total, Relaxed);
    }
}

impl Client {
    /// Bytes times seconds: one that has stopped reading goes before one that has just been given a large array.
    fn arrears(&self, now: u64) -> u128 {
        let behind_ms = self.behind_since.map_or(0, |since| now.saturating_sub(since) / 1_000_000);
        self.bytes as u128 * u128::from(behind_ms + 1)
    }
}

impl Account {
    /// Notes what the client holds now. That may evict any client of any server, this one included.
    #[inline]
    pub fn update(&mut self, usage: Usage, now: impl FnOnce() -> u64) {
        let blocks = Usage { standing: usage.standing / BLOCK_BYTES + 1, backlog: usage.backlog / BLOCK_BYTES };
        if blocks != self.blocks {
            self.blocks = blocks;
            self.budget.update(self.key, blocks, now());
        }
    }

    pub fn eviction(&self) -> Option<Evicted> {
        let client = &lock(&self.budget.clients)[self.key];
        client.is_evicted.then(|| Evicted { limit: self.budget.limit.load(Relaxed), bytes: client.bytes })
    }
}

impl Drop for Account {
    fn drop(&mut self) {
        let mut clients = lock(&self.budget.clients);
        let client = clients.remove(self.key);
        if !client.is_evicted {
            self.budget.total.fetch_sub(client.bytes, Relaxed);
        }
    }
}

impl Evictions {
    pub fn new(bell: Arc<PollDoorbell>) -> Arc<Self> {
        Arc::new(Self { are_due: AtomicBool::new(false), bell })
    }

    /// Whether there have been any since the last call. Only a hint: [`Account::eviction`] takes the lock.
    #[inline]
    pub fn take(&self) -> bool {
        self.are_due.load(Relaxed) && self.are_due.swap(false, Relaxed)
    }
}

/// A quarter of what this process may still take, by the tightest of the machine, its cgroups and its own limits.
///
/// The rest is for what is not counted: values on their way in or out, the kernel's buffers, and the heap's waste.
pub fn default_limit() -> usize {
    let read = |path| fs::read_to_string(path).unwrap_or_default();
    let (machine, status) = (read("/proc/meminfo"), read("/proc/self/status"));
    let own_limit = |resource| getrlimit(resource).ok().and_then(|(soft, _)| usize::try_from(soft).ok());
    let limits = [
        (size_in(&machine, "MemTotal:"), "VmData:"),
        (cgroup_limit(&read("/proc/self/cgroup"), Path::new("/sys/fs/cgroup")), "VmData:"),
        (own_limit(Resource::RLIMIT_DATA), "VmData:"),
        (own_limit(Resource::RLIMIT_AS), "VmSize:"),
    ];
    let left = |(limit, used): (Option<usize>, _)| Some(limit?.saturating_sub(size_in(&status, used).unwrap_or(0)));
    let least_left = limits.into_iter().filter_map(left).min().unwrap_or(usize::MAX);
    (least_left / 4).max(LEAST_DEFAULT_BYTES)
}

/// The bytes that a line such as `MemTotal: 512 kB` gives.
fn size_in(report: &str, key: &str) -> Option<usize> {
    let line = report.lines().find_map(|line| line.strip_prefix(key))?;
    Some(line.split_whitespace().next()?.parse::<usize>().ok()?.saturating_mul(1024))
}

/// The lowest limit of the cgroups in `memberships` and of their ancestors, in either version of the hierarchy.
fn cgroup_limit(memberships: &str, root: &Path) -> Option<usize> {
    let mut files = Vec::new();
    for line in memberships.lines() {
        let (names, group): (&[&str], _) = match line.splitn(3, ':').collect::<Vec<_>>()[..] {
            [_, "", group] => (&["memory.max", "memory.high"], root.join(group.trim_start_matches('/'))),
            [_, "memory", group] => (&["memory.limit_in_bytes"], root.join(format!("memory{group}"))),
            _ => continue,
        };
        for folder in group.ancestors().take_while(|folder| folder.starts_with(root)) {
            files.extend(names.iter().map(|name| folder.join(name)));
        }
    }
    files.iter().filter_map(|file| fs::read_to_string(file).ok()?.trim().parse().ok()).min()
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: usize = 1 << 20;
    const SECOND: u64 = 1_000_000_000;

    #[test]
    fn the_client_that_is_furthest_behind_goes_whichever_server_has_it() {
        static SMALL: Budget = Budget::new(100 * MIB);
        let [ours, theirs] = [(); 2].map(|()| Evictions::new(Arc::new(PollDoorbell::new().unwrap())));
        let [mut slow, mut stalled, mut fresh] = [&ours, &theirs, &ours].map(|server| SMALL.open(server.clone()));
        slow.update(Usage { standing: 0, backlog: MIB / 4 }, || 0);
        stalled.update(Usage { standing: 0, backlog: 40 * MIB }, || 50 * SECOND);
        fresh.update(Usage { standing: 0, backlog: 70 * MIB }, || 60 * SECOND);
        assert_eq!([&slow, &stalled, &fresh].map(|client| client.eviction().is_some()), [false, true, false]);
        assert_eq!([ours.take(), theirs.take()], [false, true]);
        drop((slow, stalled, fresh));
        assert_eq!(SMALL.headroom(), 100 * MIB);
    }

    #[test]
    fn a_cgroup_is_bound_by_its_ancestors() {
        let root = tempfile::tempdir().unwrap();
        let files = [("a/memory.max", "700"), ("a/b/memory.max", "max"), ("memory/memory.limit_in_bytes", "900")];
        for (file, limit) in files {
            let path = root.path().join(file);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, format!("{limit}\n")).unwrap();
        }
        let limits = ["0::/a/b", "3:cpu:/a\n4:memory:/c", "0::/"].map(|groups| cgroup_limit(groups, root.path()));
        assert_eq!(limits, [Some(700), Some(900), None]);
    }
}
