//! The thread that has outputs follow their registers (`U=`), and tells `regDev stat` records of a change.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::task::Poll;
use std::{io, mem, ptr};

use rtioc_db::records::Bo;
use rtioc_db::{Cycle, Database, Device, Failed, Record, Transfer};
use rtioc_rt::clock::monotonic_ns;
use rtioc_rt::doorbell::Doorbell;
use rtioc_rt::poison::lock;
use rtioc_rt::thread::{self, Class, Spec};

use super::address::Update;
use super::target::Target;

/// How often connections are looked at.
const WATCH_NS: u64 = 100_000_000;

/// The work that records have asked for. The thread starts only if there is any.
#[derive(Default)]
pub struct Updates {
    work: Mutex<Work>,
    bell: Doorbell,
}

#[derive(Default)]
struct Work {
    outputs: Vec<Output>,
    triggers: Vec<Arc<Trigger>>,
    /// Each with whether it was connected when last seen.
    watched: Vec<(&'static Target, Option<bool>)>,
}

/// An output that reads its register again.
pub struct Output {
    pub record: &'static Record,
    pub target: &'static Target,
    pub when: Update,
    pub read_back: Box<ReadBack>,
}

type ReadBack = dyn Fn(&mut Cycle) -> Result<Transfer, Failed> + Send;

struct Trigger {
    record: &'static Record,
    target: &'static Target,
    is_pulled: AtomicBool,
}

/// `regDev updater`. It stays active until the outputs have followed, so a put-callback waits for them.
struct Updater {
    fields: &'static Bo,
    trigger: Arc<Trigger>,
    bell: &'static Doorbell,
}

impl Updates {
    pub fn add_output(&self, output: Output) {
        lock(&self.work).outputs.push(output);
    }

    pub fn add_trigger(
        &'static self,
        record: &'static Record,
        fields: &'static Bo,
        target: &'static Target,
    ) -> Box<dyn Device> {
        let trigger = Arc::new(Trigger { record, target, is_pulled: AtomicBool::new(false) });
        lock(&self.work).triggers.push(Arc::clone(&trigger));
        Box::new(Updater { fields, trigger, bell: &self.bell })
    }

    pub fn watch(&self, target: &'static Target) {
        lock(&self.work).watched.push((target, None));
    }

    pub fn start(&'static self, db: &'static Database) -> io::Result<()> {
        let work = mem::take(&mut *lock(&self.work));
        if work.outputs.is_empty() && work.triggers.is_empty() && work.watched.is_empty() {
            return Ok(());
        }
        let spec = Spec { name: "regDevUpdate".to_owned(), class: Class::Housekeeping };
        thread::spawn(spec, move || work.run(db, &self.bell)).map(drop)
    }
}

impl Work {
    fn run(mut self, db: &'static Database, bell: &Doorbell) -> ! {
        let next = |index: usize, output: &Output| match output.when {
            Update::Every(period) => Some(Reverse((monotonic_ns() + period.as_nanos() as u64, index))),
            Update::Triggered => None,
        };
        let mut due: BinaryHeap<_> =
            self.outputs.iter().enumerate().filter_map(|(index, output)| next(index, output)).collect();
        loop {
            let now = monotonic_ns();
            while let Some(&Reverse((_, index))) = due.peek().filter(|first| first.0.0 <= now) {
                due.pop();
                self.outputs[index].refresh(db);
                due.extend(next(index, &self.outputs[index]));
            }
            self.serve_triggers(db);
            self.watch_connections(db);
            let watch = (!self.watched.is_empty()).then_some(now + WATCH_NS);
            bell.wait(due.peek().map(|first| first.0.0).into_iter().chain(watch).min());
        }
    }

    fn serve_triggers(&self, db: &'static Database) {
        for trigger in self.triggers.iter().filter(|trigger| trigger.is_pulled.swap(false, Ordering::Acquire)) {
            let follows = |output: &&Output| output.when == Update::Triggered && ptr::eq(output.target, trigger.target);
            self.outputs.iter().filter(follows).for_each(|output| output.refresh(db));
            db.complete(trigger.record);
        }
    }

    fn watch_connections(&mut self, db: &Database) {
        for (target, was_connected) in &mut self.watched {
            // A request during a pause is dropped, so the state counts as unseen until the IOC runs.
            let is_connected = db.is_running().then(|| target.is_connected());
            if mem::replace(was_connected, is_connected) != is_connected {
                target.connection_changed.request();
            }
        }
    }
}

impl Output {
    fn refresh(&self, db: &'static Database) {
        db.with_lock_set(self.record, |cycle| {
            if db.is_running() && !self.record.pact.get() && !self.record.is_simulated() {
                let reading = (self.read_back)(cycle);
                cycle.refresh(reading);
            }
        });
    }
}

impl Device for Updater {
    fn transfer(&self, cycle: &mut Cycle) -> Poll<Result<Transfer, Failed>> {
        if cycle.is_resumed() || self.fields.bit.val.get() == 0 {
            return Poll::Ready(Ok(Transfer::Raw));
        }
        self.trigger.is_pulled.store(true, Ordering::Release); // Pairs with `serve_triggers`.
        self.bell.ring();
        Poll::Pending
    }
}
