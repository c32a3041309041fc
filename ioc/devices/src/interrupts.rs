//! Interrupt threads. Each waits for one vector and processes its records itself, with no hand-off.

use std::cell::Cell;
use std::io;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Mutex, OnceLock};

use rtioc_db::flight::WakeUp;
use rtioc_db::log::Stream;
use rtioc_db::{Database, InterruptSource, Scanner};
use rtioc_drivers::{Interrupt, Register, Width};
use rtioc_rt::clock::monotonic_ns;
use rtioc_rt::doorbell::Doorbell;
use rtioc_rt::early::{Lead, Rhythm};
use rtioc_rt::histogram::Histogram;
use rtioc_rt::poison::lock;
use rtioc_rt::pulse::Pulse;
use rtioc_rt::thread::{self, Class, Spec, ThreadInfo};

use crate::card::Card;

/// One interrupt vector of a [`Card`].
pub struct Vector {
    card: &'static Card,
    number: u32,
    source: &'static InterruptSource,
    /// From when the first record is bound until the thread takes it.
    interrupt: Mutex<Option<Interrupt>>,
    stamp: OnceLock<Register>,
    resumed: Doorbell,
    /// How early its thread wakes, to spin for a periodic interrupt. At most a quarter of the period counts.
    pub lead: Lead,
    /// What its thread has measured.
    pub stats: InterruptStats,
}

/// An interrupt thread's measurements, in nanoseconds. It records without waiting; anyone may read.
#[derive(Default)]
pub struct InterruptStats {
    /// From the interrupt until the thread ran. Empty unless the vector [is stamped](Vector::is_stamped).
    pub wake: Histogram,
    /// Until the first output register was written: from the interrupt if it is stamped, else from the wake-up.
    pub output: Histogram,
    /// From the wake-up until the thread's own records were done.
    pub execution: Histogram,
    /// Set while its records process.
    pub pulse: Pulse,
    missed: AtomicU64,
}

impl InterruptStats {
    /// How many interrupts were merged with a later one.
    pub fn missed(&self) -> u64 {
        self.missed.load(Relaxed)
    }
}

impl Vector {
    /// The name of its thread.
    pub fn name(&self) -> &str {
        self.source.name()
    }

    /// Names the 64-bit register in which the device notes when it interrupts, on the monotonic clock.
    pub fn set_stamp(&self, offset: usize) -> Result<(), String> {
        self.stamp_with(self.card.register(offset, Width::U64)?)
    }

    /// Whether the device says when it interrupts.
    pub fn is_stamped(&self) -> bool {
        self.stamp.get().is_some()
    }

    pub(crate) fn keep(card: &'static Card, number: u32) -> &'static Self {
        Box::leak(Box::new(Self {
            card,
            number,
            source: InterruptSource::new(format!("irq-{}-{number}", card.device.name())),
            interrupt: Mutex::default(),
            stamp: OnceLock::new(),
            resumed: Doorbell::new(),
            lead: Lead::default(),
            stats: InterruptStats::default(),
        }))
    }

    /// Takes the vector from its device, unless an earlier record has.
    pub(crate) fn claim(&self) -> Result<&'static InterruptSource, String> {
        let mut interrupt = lock(&self.interrupt);
        if interrupt.is_none() && !self.card.is_stand_in() {
            *interrupt = Some(self.card.device.interrupt(self.number).map_err(|why| why.to_string())?);
        }
        Ok(self.source)
    }

    pub(crate) fn stamp_with(&self, register: Register) -> Result<(), String> {
        self.stamp.set(register).map_err(|_| format!("vector {} has a stamp register already", self.number))
    }

    /// One that spins takes no interrupt from the kernel.
    pub(crate) fn favour(&self, threads: &[ThreadInfo]) -> Result<(), String> {
        let own =
            threads.iter().find(|thread| thread.name == self.name() && matches!(thread.class, Class::RealTime { .. }));
        own.map_or(Ok(()), |thread| self.card.device.favour(self.number, thread))
    }

    pub(crate) fn spins(&self) -> bool {
        lock(&self.interrupt).as_ref().is_some_and(Interrupt::spins)
    }

    pub(crate) fn start(&'static self, db: &'static Database) -> io::Result<()> {
        let Some(interrupt) = lock(&self.interrupt).take() else { return Ok(()) };
        let highest = self.source.highest_priority().unwrap_or_default();
        let priority = db.priorities().interrupt(highest);
        let class = if interrupt.spins() { Class::Spinning { priority } } else { Class::RealTime { priority } };
        let warnings = Warnings::of(self.name());
        let worker = Worker {
            vector: self,
            db,
            scanner: Scanner::new(db, self.source, highest),
            interrupt,
            rhythm: Rhythm::default(),
        };
        thread::spawn(Spec { name: self.name().to_owned(), class }, move || worker.run(warnings)).map(drop)
    }

    pub(crate) fn resume(&self) {
        self.resumed.ring();
    }
}

/// Called just after an output register is written. Reads the clock only for an interrupt's first output.
#[inline]
pub(crate) fn note_output() {
    if FIRST_OUTPUT.get() == AWAITED {
        FIRST_OUTPUT.set(monotonic_ns());
    }
}

const AWAITED: u64 = 0;

thread_local! {
    /// When this thread wrote the first output of the present interrupt. Other threads never await one.
    static FIRST_OUTPUT: Cell<u64> = const { Cell::new(u64::MAX) };
}

/// Worded in advance, as the thread may not format.
struct Warnings {
    lost: String,
    stuck: String,
    ended: String,
}

impl Warnings {
    fn of(thread: &str) -> Self {
        Self {
            lost: format!("warning: {thread} has lost its device"),
            stuck: format!("warning: {thread} is slowed, as its card never withdraws the interrupt: see irqAck"),
            ended: format!("warning: {thread} cannot wait for its device, and takes no more interrupts"),
        }
    }
}

struct Worker {
    vector: &'static Vector,
    db: &'static Database,
    scanner: Scanner,
    interrupt: Interrupt,
    rhythm: Rhythm,
}

impl Worker {
    fn run(mut self, warnings: Warnings) -> ! {
        let (mut was_connected, mut was_stuck) = (true, false);
        self.wait_until_running();
        // What piled up while the database did not run was neither missed nor served late.
        let mut is_backlog = true;
        loop {
            FIRST_OUTPUT.set(AWAITED);
            let count = match self.rhythm.watch(self.vector.lead.get()) {
                None => self.interrupt.wait(),
                Some(watch) => self.interrupt.wait_spinning(watch),
            };
            let raised = self.vector.stamp.get().map(Register::read);
            let woke = monotonic_ns();
            self.vector.stats.pulse.owe(woke);
            let wake_up = || WakeUp {
                due_ns: raised.filter(|raised| (1..=woke).contains(raised)).unwrap_or(woke),
                woke_ns: woke,
                missed: count.as_ref().ok().filter(|_| !is_backlog).map_or(0, |count| count.saturating_sub(1)),
            };
            let finished = self.scanner.scan_after(wake_up, monotonic_ns);
            self.vector.stats.pulse.settle();

            if !self.db.is_running() {
                self.wait_until_running();
                self.scanner.scan(|| ());
                is_backlog = true;
            } else if let (Ok(count @ 1..), false) = (&count, std::mem::take(&mut is_backlog)) {
                self.measure(*count, raised, woke, finished);
            }
            let is_connected = self.vector.card.device.is_connected();
            if std::mem::replace(&mut was_connected, is_connected) && !is_connected {
                // The device may have gone after the scan above had read it, and a fault wakes nobody.
                if matches!(count, Ok(1..)) {
                    self.scanner.scan(|| ());
                }
                self.warn(&warnings.lost);
            }
            if self.interrupt.is_stuck() && !std::mem::replace(&mut was_stuck, true) {
                self.warn(&warnings.stuck);
            }
            if count.is_err() {
                self.warn(&warnings.ended);
                loop {
                    self.vector.resumed.wait(None);
                }
            }
        }
    }

    fn warn(&self, warning: &str) {
        self.db.log().line(Stream::Errors, warning.as_bytes());
    }

    fn measure(&mut self, count: u64, raised: Option<u64>, woke: u64, finished: u64) {
        self.rhythm.note(woke, count);
        let stats = &self.vector.stats;
        stats.missed.store(stats.missed().wrapping_add(count - 1), Relaxed);
        stats.execution.record(finished - woke);
        let start = match raised {
            None => woke,
            Some(raised) if (1..=woke).contains(&raised) => {
                stats.wake.record(woke - raised);
                raised
            }
            Some(_) => return, // The device has written no stamp, or one of another clock.
        };
        if FIRST_OUTPUT.get() != AWAITED {
            stats.output.record(FIRST_OUTPUT.get() - start);
        }
    }

    fn wait_until_running(&self) {
        while !self.db.is_running() {
            self.vector.resumed.wait(None);
        }
    }
}
