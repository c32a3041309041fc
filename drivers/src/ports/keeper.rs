//! The ordinary thread that opens and closes files for the port thread, and tells the operator what became of them.

use std::collections::HashMap;
use std::mem::take;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use rtioc_rt::poison::lock;
use rustix::termios::{QueueSelector, tcflush};

use super::wire::{Fault, Opened};
use super::{Hub, Log, Port};

/// A port has at most one fault logged in this time, and the recovery from it.
const QUIET: Duration = Duration::from_secs(60);

pub fn run(hub: &'static Hub, log: Log) {
    let diary = Arc::new(Diary { log, entries: Mutex::default() });
    loop {
        hub.keeper_bell.wait(None);
        hub.chores.drain(|id| serve(hub.port(id), &diary));
    }
}

fn serve(port: &'static Port, diary: &Arc<Diary>) {
    let mut line = port.line.lock();
    let chores = &mut line.wire.chores;
    let (must_open, old) = (take(&mut chores.must_open), chores.must_close.take());
    let (fault, has_connected) = (chores.fault.take(), take(&mut chores.has_connected));
    drop(line);
    if has_connected {
        diary.note_recovery(port);
    }
    fault.inspect(|&fault| diary.note_fault(port, describe(fault)));
    if !must_open && old.is_none() {
        return;
    }
    let may_block = port.endpoint().may_block();
    let diary = Arc::clone(diary);
    let work = move || {
        // Closing a tty waits for its output to drain.
        drop(old.inspect(|old| _ = tcflush(&old.file, QueueSelector::OFlush)));
        if must_open {
            open(port, &diary);
        }
    };
    if !may_block {
        work();
    } else if std::thread::Builder::new().name("portOpen".to_owned()).spawn(work).is_err() && must_open {
        hand_over(port, None);
    }
}

fn open(port: &Port, diary: &Diary) {
    let opened = port.endpoint().open().and_then(|opened| {
        // An option that is set meanwhile is either seen here, or finds the file.
        let endpoint = port.lock_endpoint();
        endpoint.prepare(&opened)?;
        hand_over(port, Some(opened));
        Ok(())
    });
    if let Err(why) = opened {
        diary.note_fault(port, why);
        hand_over(port, None);
    }
}

fn hand_over(port: &Port, opened: Option<Opened>) {
    port.line.lock().wire.chores.opened = Some(opened);
    port.stir();
}

fn describe(fault: Fault) -> String {
    match fault {
        Fault::System(cause) => cause.desc().to_owned(),
        Fault::HungUp => "the device has hung up".to_owned(),
        Fault::Protocol(why) => why.to_owned(),
        Fault::Silent => "a query got no reply".to_owned(),
    }
}

/// Keeps the log short, however long a device is away and however often it comes and goes.
struct Diary {
    log: Log,
    /// By port: when its last fault was logged, and whether that is the last word on it.
    entries: Mutex<HashMap<u32, (Instant, bool)>>,
}

impl Diary {
    fn note_fault(&self, port: &Port, why: String) {
        let mut entries = lock(&self.entries);
        if entries.get(&port.id).is_none_or(|&(when, is_last_word)| !is_last_word && when.elapsed() > QUIET) {
            entries.insert(port.id, (Instant::now(), true));
            drop(entries);
            (self.log)(&format!("warning: port {} ({}) is disconnected: {why}", port.name(), port.endpoint()));
        }
        *lock(&port.fault) = why;
    }

    fn note_recovery(&self, port: &Port) {
        let mut entries = lock(&self.entries);
        if entries.get_mut(&port.id).is_some_and(|(_, is_last_word)| take(is_last_word)) {
            drop(entries);
            (self.log)(&format!("port {} ({}) is connected", port.name(), port.endpoint()));
        }
    }
}
