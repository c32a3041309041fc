//! Where the links of one protocol meet the thread that looks after them.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, mpsc};

use rtioc_db::{Database, LinkFault, Record};
use rtioc_rt::doorbell::PollDoorbell;
use rtioc_rt::pending::PendingQueue;
use rtioc_rt::poison::lock;

/// What links share with their worker.
pub struct Hub<Order> {
    orders: Mutex<Vec<Order>>,
    running: OnceLock<Running>,
    puts: AtomicU64,
}

struct Running {
    bell: Arc<PollDoorbell>,
    /// The records that have written to a link.
    writers: PendingQueue,
}

impl<Order> Hub<Order> {
    /// From now on, orders and puts ring the worker's `bell`.
    pub fn start(&self, db: &Database, bell: Arc<PollDoorbell>) {
        self.running.get_or_init(|| Running { bell, writers: PendingQueue::new(db.id_bound()) });
    }

    /// Whether there is a worker.
    pub fn is_running(&self) -> bool {
        self.running.get().is_some()
    }

    /// Leaves an order for the worker, which need not have started. Not for real-time threads.
    pub fn order(&self, order: Order) {
        self.orders().push(order);
        self.running.get().inspect(|running| running.bell.ring());
    }

    /// The orders that the worker has yet to take.
    pub fn orders(&self) -> MutexGuard<'_, Vec<Order>> {
        lock(&self.orders)
    }

    /// Gives an order and waits for its answer, unless there is no worker.
    pub fn ask<Answer>(&self, question: impl FnOnce(mpsc::Sender<Answer>) -> Order) -> Option<Answer> {
        self.running.get()?;
        let (answer, answered) = mpsc::channel();
        self.order(question(answer));
        answered.recv().ok()
    }

    /// Numbers a put, so that puts leave in the order in which they were made. Never allocates or waits.
    pub fn number_put(&self) -> u64 {
        self.puts.fetch_add(1, Ordering::Relaxed)
    }

    /// Tells the worker that `writer` has filled the slot of a link. Never allocates or waits.
    pub fn announce_put(&self, writer: &Record) -> Result<(), LinkFault> {
        let running = self.running.get().ok_or(LinkFault)?;
        running.writers.push(writer.id());
        running.bell.ring();
        Ok(())
    }

    /// For the worker. Hands over the id of each record that has announced a put since the last call.
    pub fn drain_writers(&self, take: impl FnMut(u32)) {
        if let Some(running) = self.running.get() {
            running.writers.drain(take);
        }
    }
}

impl<Order> Default for Hub<Order> {
    fn default() -> Self {
        Self { orders: Mutex::default(), running: OnceLock::new(), puts: AtomicU64::new(0) }
    }
}

/// The totals of `links`, each with its server if it is connected; at level 1 also the broken links, and at 2 all.
pub fn report_links<Link>(
    protocol: &str,
    links: impl Iterator<Item = (Arc<Link>, Option<String>)>,
    describe: impl Fn(&Link, Option<&str>) -> String,
    level: u32,
) -> String {
    let (mut text, mut all, mut connected) = (String::new(), 0, 0);
    for (link, server) in links {
        all += 1;
        connected += usize::from(server.is_some());
        if level > u32::from(server.is_some()) {
            text += &describe(&link, server.as_deref());
        }
    }
    text + &format!("Total {all} {protocol} links; {connected} connected, {} not connected.\n", all - connected)
}
