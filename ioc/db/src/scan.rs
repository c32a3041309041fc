//! What makes records process: periods, events, interrupts and delays, each on a thread of its own priority.

mod callbacks;
mod lists;
mod periodic;
mod sources;
mod timers;

use std::io;

use rtioc_rt::thread::{self, Class, Spec};

pub(crate) use callbacks::{Callbacks, do_due_jobs};
pub(crate) use lists::ScanLists;
pub use lists::ScanReport;
pub use periodic::ThreadStats;
pub(crate) use periodic::{Period, parse_periods};
pub(crate) use sources::MAX_EVENTS;
pub use sources::{InterruptSource, Scanner};

use self::callbacks::CallbackWorker;
use self::periodic::PeriodicWorker;
use crate::database::Database;
use crate::log::Printer;
use crate::menus::Priority;
use crate::puts::PutWorker;

/// The SCHED_FIFO priority of every thread that processes records.
#[derive(Clone, Copy, Debug)]
pub struct Priorities {
    periods: u8,
}

impl Priorities {
    /// The slowest period is just above the kernel's own interrupt threads.
    const SLOWEST_PERIOD: u8 = 51;
    const SCAN_ONCE: u8 = 45;
    const CALLBACK_LOW: u8 = 44;

    /// Of the period that has this position among the periods of `menuScan`.
    pub fn period(self, position: usize) -> u8 {
        Self::SLOWEST_PERIOD + position as u8
    }

    /// Of the thread for events, delays and completions of this PRIO.
    pub fn callback(self, priority: Priority) -> u8 {
        match priority {
            Priority::Low => Self::CALLBACK_LOW,
            Priority::Medium => Self::SLOWEST_PERIOD + self.periods / 2,
            Priority::High => Self::SLOWEST_PERIOD + self.periods,
        }
    }

    /// Of an interrupt thread whose records' highest PRIO is this.
    pub fn interrupt(self, priority: Priority) -> u8 {
        self.callback(priority) + u8::from(priority == Priority::High)
    }
}

/// The ordinary threads that a scan has given work, to be woken when it is over.
#[derive(Clone, Copy, Default)]
pub(crate) struct Wakes {
    pub listeners: u32,
    pub put_worker: bool,
}

/// Does the work of all the database's threads on the caller's, so that tests with a manual clock need not sleep.
pub struct Stepper {
    periodic: Vec<PeriodicWorker>,
    callbacks: Vec<CallbackWorker>,
    puts: PutWorker,
    printer: Printer,
}

impl Stepper {
    pub(crate) fn new(db: &'static Database) -> Self {
        Self {
            periodic: (0..db.periods.len()).map(|position| PeriodicWorker::new(db, position)).collect(),
            callbacks: CallbackWorker::all(db),
            puts: PutWorker::new(db),
            printer: Printer::new(db),
        }
    }

    /// Does all that is due, and all that this leads to.
    pub fn step(&mut self) {
        self.periodic.iter_mut().rev().for_each(PeriodicWorker::step);
        while self.callbacks.iter_mut().fold(self.puts.step(), |any, worker| worker.step() | any) {}
    }

    /// Takes what has been logged.
    pub fn take_log(&mut self) -> String {
        let mut text = String::new();
        self.printer.drain(|_, bytes| text += &String::from_utf8_lossy(bytes));
        text
    }

    /// Gives each worker its own thread.
    pub(crate) fn spawn(self, priorities: Priorities) -> io::Result<()> {
        let Self { periodic, callbacks, puts, printer } = self;
        let real_time = |name: &str, priority| Spec { name: name.into(), class: Class::RealTime { priority } };
        let housekeeping = |name: &str| Spec { name: name.into(), class: Class::Housekeeping };
        thread::spawn(housekeeping("log"), move || printer.run())?;
        thread::spawn(housekeeping("dbPut"), move || puts.run())?;
        for worker in callbacks {
            let priority = worker.priority().map_or(Priorities::SCAN_ONCE, |priority| priorities.callback(priority));
            thread::spawn(real_time(worker.name(), priority), move || worker.run())?;
        }
        for (position, worker) in periodic.into_iter().enumerate().rev() {
            thread::spawn(real_time(worker.name(), priorities.period(position)), move || worker.run())?;
        }
        Ok(())
    }
}

impl Database {
    /// The priorities of its threads.
    pub fn priorities(&self) -> Priorities {
        Priorities { periods: self.periods.len() as u8 }
    }
}
