//! The asyn record's driver. Its requests pass through an ordinary thread, which first gives the port any settings that
//! were written, and joins another port if PORT has changed.

use std::collections::HashMap;
use std::sync::Arc;
use std::task::Poll;

use rtioc_db::menus::{MessageFormat, TransferMode};
use rtioc_db::records::Asyn;
use rtioc_db::{Cycle, Database, Device, Events, Failed, Field, Record, Severity, ShortText, Status, Stored, Transfer};
use rtioc_drivers::ports::{Access, BusCommand, Client, Event, Failure, Handle, Port, Ports};
use rtioc_rt::clock::monotonic_ns;
use rtioc_rt::doorbell::Doorbell;
use rtioc_rt::pi_mutex::PiMutex;
use rtioc_rt::thread::{self, Class, Spec};
use rtioc_syntax::escape;

use super::exchange::{Framing, timeout_of, urgency_of};
use super::panel::Panel;
use super::{Exchange, Outcome, Request};

const LOOK_EVERY_NS: u64 = 100_000_000;
/// The command bytes of UCMD's choices, from 1.
const UNIVERSAL: [u8; 6] = [0x14, 0x11, 0x19, 0x18, 0x3f, 0x5f];

struct Shared {
    db: &'static Database,
    record: &'static Record,
    fields: &'static Asyn,
    bell: Arc<Doorbell>,
    is_asked: Field<bool>,
    must_cancel: Field<bool>,
    /// Here before and after it runs, and with the client meanwhile. Only the ordinary thread makes or drops one.
    job: PiMutex<Option<Job>>,
}

struct Job {
    exchange: Exchange,
    port: &'static Port,
    address: i32,
    command: Option<BusCommand>,
    length: usize,
    is_queued: bool,
    outcome: Option<Outcome>,
}

struct Desk {
    shared: &'static Shared,
    panel: Panel,
    joined: HashMap<&'static str, Handle>,
}

struct Talker(&'static Shared, Option<Job>);

/// Gives every asyn record its driver.
pub fn start(db: &'static Database, ports: &'static Ports) -> std::io::Result<()> {
    let (bell, mut desks) = (Arc::new(Doorbell::new()), Vec::new());
    for (record, fields) in db.records().iter().filter_map(|&record| Some((record, record.fields::<Asyn>()?))) {
        let (bell, is_asked, job) = (Arc::clone(&bell), Field::default(), PiMutex::new(None));
        let shared =
            &*Box::leak(Box::new(Shared { db, record, fields, bell, is_asked, must_cancel: Field::default(), job }));
        fields.attach(Box::new(shared));
        desks.push(Desk { shared, panel: Panel::new(db, record), joined: HashMap::new() });
    }
    if desks.is_empty() {
        return Ok(());
    }
    desks.iter_mut().for_each(|desk| desk.serve(ports));
    let serve = move || {
        loop {
            bell.wait(Some(monotonic_ns() + LOOK_EVERY_NS));
            desks.iter_mut().for_each(|desk| desk.serve(ports));
        }
    };
    thread::spawn(Spec { name: "asynRecord".to_owned(), class: Class::Housekeeping }, serve).map(drop)
}

impl Desk {
    fn serve(&mut self, ports: &Ports) {
        let shared @ &Shared { db, record, fields, .. } = self.shared;
        let is_asked = shared.is_asked.update(false);
        let (port, address) = (ports.find(&fields.port.to_lossy_string()), fields.addr.get());
        let followed = port.map_or(Ok(()), |port| self.panel.follow(port, address));
        let (mut job, mut cancels) = (None, false);
        db.with_lock_set(record, |cycle| {
            cancels = fields.aqr.get() != 0;
            show(&fields.aqr, 0, cycle);
            show(&fields.pcnct, port.is_some().into(), cycle);
            let planned = is_asked.then(|| shared.plan(port, address, cycle)).transpose();
            match followed.and(planned.map(|planned| job = planned.flatten())) {
                Err(why) => shared.complain(&why, cycle),
                Ok(()) if is_asked => shared.complain("", cycle),
                Ok(()) => {}
            }
        });
        if is_asked {
            shared.must_cancel.set(false);
            let port = port.filter(|_| job.is_some());
            let _last = std::mem::replace(&mut *shared.job.lock(), job);
            match port {
                Some(port) => {
                    self.joined.entry(port.name()).or_insert_with(|| port.join(address, Talker(shared, None))).wake()
                }
                None => db.complete(record),
            }
        }
        if cancels {
            shared.must_cancel.set(true);
            self.joined.values().for_each(Handle::wake);
        }
    }
}

impl Shared {
    fn plan(&self, port: Option<&'static Port>, address: i32, cycle: &mut Cycle) -> Result<Option<Job>, String> {
        let planned = self.make_job(port, address);
        show(&self.fields.ucmd, 0, cycle);
        show(&self.fields.acmd, 0, cycle);
        planned.inspect_err(|_| _ = cycle.raise(Status::State, Severity::Major))
    }

    fn make_job(&self, port: Option<&'static Port>, address: i32) -> Result<Option<Job>, String> {
        let fields = self.fields;
        let port = port.ok_or_else(|| format!("there is no port `{}`", fields.port.to_lossy_string()))?;
        port.check_address(address)?;
        let command = match (usize::from(fields.ucmd.get()), fields.acmd.get()) {
            (0, 0) if fields.iface.get() != 0 => return Err("a port has only asynOctet".to_owned()),
            (0, 0) => None,
            _ if !port.is_polled() => return Err("the port is not GPIB".to_owned()),
            (0, 1) => Some(BusCommand::Trigger),
            (0, 2) => Some(BusCommand::Local),
            (0, 3) => Some(BusCommand::Clear),
            (0, 5) => Some(BusCommand::SerialPoll),
            (0, _) => return Err("the gateway cannot pass control".to_owned()),
            (choice, _) => UNIVERSAL.get(choice - 1).copied().map(BusCommand::Universal),
        };
        let (mode, mut output) = (fields.tmod.get(), Vec::new());
        let sends = matches!(mode, TransferMode::WriteRead | TransferMode::Write) && command.is_none();
        match fields.ofmt.get() {
            _ if !sends => {}
            MessageFormat::Ascii => fields.aout.with(|text| output.extend(&*escape::unescape(text))),
            MessageFormat::Hybrid => fields.bout.with_text(|text| output.extend(&*escape::unescape(text))),
            MessageFormat::Binary => {
                fields.bout.with(|values| values.for_each_bytes(|bytes| output.extend(bytes)));
                output.resize((fields.nowt.get().max(0) as usize).min(fields.bout.capacity()), 0);
            }
        }
        let format = fields.ifmt.get();
        let room = if format == MessageFormat::Ascii { ShortText::SIZE - 1 } else { fields.binp.capacity() };
        let count = usize::try_from(fields.nrrd.get()).ok().filter(|count| (1..=room).contains(count));
        let reads = matches!(mode, TransferMode::WriteRead | TransferMode::Read).then_some(count.unwrap_or(room));
        let request = Request { writes: mode != TransferMode::Read, reads, timeout: timeout_of(fields.tmot.get()) };
        let mut exchange = Exchange::new(request, output.len());
        exchange.output.extend(&output);
        exchange.framing = Framing {
            is_output_raw: !sends || fields.ofmt.get() == MessageFormat::Binary,
            is_input_raw: format == MessageFormat::Binary,
            is_counted: count.is_some(),
        };
        let job = Job { exchange, port, address, command, length: output.len(), is_queued: true, outcome: None };
        Ok((command.is_some() || mode != TransferMode::Nothing).then_some(job))
    }

    fn complain(&self, why: &str, cycle: &mut Cycle) {
        if self.fields.errs.with_text(|old| old != why.as_bytes()) {
            self.fields.errs.set_text(why.as_bytes());
            cycle.post(&self.fields.errs, Events::CHANGE);
        }
    }

    fn show_reply(&self, reply: &[u8], cycle: &mut Cycle) {
        let fields = self.fields;
        if fields.ifmt.get() == MessageFormat::Ascii {
            fields.ainp.set(ShortText::new(reply).as_bytes());
            cycle.post(&fields.ainp, Events::CHANGE);
        } else {
            let _nothing_can_fail = fields.binp.write(reply.len(), |room| {
                room.copy_from_bytes(&reply[..reply.len().min(fields.binp.capacity())]);
                Ok(())
            });
            cycle.post(&fields.binp, Events::CHANGE);
        }
        let start = &reply[..reply.len().min(ShortText::SIZE)];
        fields.tinp.set(ShortText::format(format_args!("{}", start.escape_ascii())).as_bytes());
        cycle.post(&fields.tinp, Events::CHANGE);
        show(&fields.nord, reply.len() as i32, cycle);
    }
}

impl Device for &'static Shared {
    fn transfer(&self, cycle: &mut Cycle) -> Poll<Result<Transfer, Failed>> {
        if !cycle.is_resumed() {
            self.is_asked.set(true);
            self.bell.ring();
            return Poll::Pending;
        }
        if let Some(Job { exchange, command, length, is_queued, outcome: Some(outcome), .. }) = &*self.job.lock() {
            match (command, exchange.reply.as_slice()) {
                (Some(_), &[status]) => show(&self.fields.spr, status, cycle),
                (Some(_), _) => {}
                (None, reply) => {
                    show(&self.fields.nawt, if exchange.has_written { *length as i32 } else { 0 }, cycle);
                    if exchange.request.reads.is_some() {
                        self.show_reply(reply, cycle);
                        show(&self.fields.eomr, exchange.reasons, cycle);
                    }
                }
            }
            let was_writing = command.is_some() || (exchange.request.writes && !exchange.has_written);
            let (status, severity, why) = match outcome {
                _ if *is_queued => (Status::State, Severity::Major, "the request was cancelled"),
                Outcome::Complete => return Poll::Ready(Ok(Transfer::Value)),
                Outcome::Overflow => (Status::Read, Severity::Minor, "the reply is cut"),
                Outcome::Failed(Failure::Timeout) if was_writing => (Status::Write, Severity::Major, "write timeout"),
                Outcome::Failed(Failure::Timeout) => (Status::Read, Severity::Major, "read timeout"),
                Outcome::Failed(Failure::Disconnected) => (Status::Comm, Severity::Major, "disconnected or refused"),
            };
            cycle.raise(status, severity);
            self.complain(why, cycle);
        }
        Poll::Ready(Ok(Transfer::Value))
    }
}

impl Client for Talker {
    fn notify(&mut self, event: Event<'_>, port: &mut Access<'_>) {
        let Self(shared, running) = self;
        if event == Event::Woken && running.is_none() {
            *running = shared.job.lock().take_if(|job| job.outcome.is_none() && std::ptr::eq(job.port, port.port()));
            if let Some(job) = running {
                port.set_address(job.address);
                job.exchange.begin(urgency_of(shared.record), port);
            }
        }
        let Some(job) = running else { return };
        job.is_queued &= event != Event::Granted;
        job.outcome = match (event, job.command) {
            (Event::Woken, _) if job.is_queued && shared.must_cancel.get() => Some(Outcome::Failed(Failure::Timeout)),
            (Event::Granted, Some(command)) => return port.command(command, job.exchange.request.timeout),
            (Event::Input { bytes, .. }, Some(_)) => {
                job.exchange.reply.extend(bytes.first());
                Some(Outcome::Complete)
            }
            (Event::Done, Some(_)) => Some(Outcome::Complete),
            _ => job.exchange.advance(event, port),
        };
        if job.outcome.is_some() {
            port.release();
            *shared.job.lock() = running.take();
            shared.db.complete(shared.record);
        }
    }

    fn output(&self) -> &[u8] {
        self.1.as_ref().map_or(&[], |job| &job.exchange.output)
    }
}

fn show<T: Stored + PartialEq>(field: &Field<T>, value: T, cycle: &mut Cycle) {
    if field.update(value) {
        cycle.post(field, Events::CHANGE);
    }
}
