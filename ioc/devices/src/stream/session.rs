//! One record's side of its protocol.
//!
//! Its state has one lock, which is taken last: after a lock set, or after the port's. Whoever has it waits for nothing.

use std::ops::Range;
use std::sync::OnceLock;
use std::sync::atomic::Ordering;
use std::task::Poll;

use rtioc_db::menus::scan;
use rtioc_db::{
    Channel, Cycle, Database, Device, Failed, InterruptSource, Record, SafeWrite, Status, Transfer, Values, literal,
};
use rtioc_drivers::ports::Handle;
use rtioc_rt::pi_mutex::PiMutex;
use rtioc_stream::{Fault, Request, Routine};

use super::client::Talker;
use super::complaints::{Complaint, raise};
use super::link::Link;
use super::overheard::Overheard;
use super::program::Program;
use super::records::Streamed;
use super::redirection::{Target, show_mismatch};
use super::{Crews, Host, Stream};

/// The PROC that runs `@init`.
const REINITIALISE: u8 = 2;
/// How much unsolicited input may wait, beyond the longest message.
const BURST_BYTES: usize = 1 << 14;

pub struct Session {
    pub id: u32,
    pub record: &'static Record,
    pub fields: &'static dyn Streamed,
    pub link: Link,
    pub state: PiMutex<State>,
    stream: &'static Stream,
    proc: OnceLock<Option<Channel>>,
    has_pini: OnceLock<bool>,
    handle: OnceLock<Handle>,
}

#[derive(Default)]
pub struct State {
    pub program: Option<Program>,
    /// The next program if `is_replaced`, or else the last, which the port thread must not free.
    pub spare: Option<Program>,
    pub is_replaced: bool,
    pub wants_init: bool,
    /// Whether an `@init` has ended and left the record with a value, from the device or from the database.
    has_start_value: bool,
    /// What the record's processing waits to have run.
    pub wanted: Option<Routine>,
    /// Whether that was asked for while the record was held, and so carries its safe value.
    pub carries_safe_value: bool,
    pub job: Job,
    pub phase: Phase,
    /// Which field this run has stored the record's value in.
    pub transfer: Option<Transfer>,
    pub overheard: Overheard,
    pub complaint: Option<Complaint>,
    pub runs: u64,
    pub faults: u64,
}

/// Whom a run is for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Job {
    /// A record that is active.
    Process(Routine),
    /// `@init`, outside any processing.
    #[default]
    Init,
    /// `I/O Intr`
    Listen,
}

/// What a run waits for.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Phase {
    #[default]
    Idle,
    Locking(Request),
    Writing,
    Reading,
    Connecting,
    Sleeping,
    Listening,
    AwaitingEvent(Option<u32>),
    /// For the records' crew, as is the next.
    Exchanging(Range<usize>),
    Storing(Result<(), Fault>),
    /// For the shell's crew.
    Executing,
    /// For the port thread to hear what a crew has done.
    Answered(Result<(), Fault>),
    /// For the record to process.
    Delivering(Result<(), Fault>),
}

impl Session {
    pub fn new(
        stream: &'static Stream,
        id: u32,
        record: &'static Record,
        fields: &'static dyn Streamed,
        link: Link,
    ) -> Self {
        Self {
            id,
            record,
            fields,
            link,
            state: PiMutex::default(),
            stream,
            proc: OnceLock::new(),
            has_pini: OnceLock::new(),
            handle: OnceLock::new(),
        }
    }

    /// A program after the first takes over when the present run ends, and runs its `@init`.
    pub fn install(&self, program: Program, db: &'static Database) {
        self.proc.get_or_init(|| db.channel_of(self.record, "PROC").inspect(Channel::prepare_for_writing));
        self.has_pini.get_or_init(|| db.channel_of(self.record, "PINI").is_some_and(|pini| pini.peek() != Some(0)));
        let longest = program.machine.input_capacity();
        let mut state = self.state.lock();
        state.is_replaced = state.program.is_some();
        let place = if state.is_replaced { &mut state.spare } else { &mut state.program };
        let _freed_after_the_lock = place.replace(program);
        drop(state);
        if self.record.scan.get() == scan::INTERRUPT {
            self.prepare_to_listen(longest);
        }
        self.wake();
    }

    pub fn join(&'static self) {
        self.handle.get_or_init(|| self.link.port.join(self.link.address, Talker::new(self))).wake();
    }

    pub fn wake(&self) {
        self.handle.get().inspect(|handle| handle.wake());
    }

    pub(super) fn crews(&self) -> &'static Crews {
        self.stream.crews.get().expect("a session joins its port after the crews are made")
    }

    pub fn request_init(&self) {
        self.state.lock().wants_init = true;
        self.wake();
    }

    pub fn is_initialising(&self) -> bool {
        let state = self.state.lock();
        let has_handler = state.program.as_ref().is_some_and(|program| program.machine.has(Routine::Init));
        has_handler && (state.wants_init || state.job == Job::Init && state.phase != Phase::Idle)
    }

    /// The work of the records' crew: whatever needs a lock set.
    pub fn serve(&'static self) {
        let (job, phase) = {
            let state = self.state.lock();
            (state.job, state.phase.clone())
        };
        match phase {
            Phase::Exchanging(slots) => {
                let outcome = self.store_all(job).and_then(|()| slots.into_iter().try_for_each(|slot| self.load(slot)));
                self.answer(outcome);
            }
            Phase::Storing(outcome) => {
                let stored = self.store_all(job).inspect_err(|&fault| self.complain(&mut self.state.lock(), fault));
                self.crews().db.with_lock_set(self.record, |cycle| self.deliver(job, outcome.and(stored), cycle));
            }
            _ => {}
        }
    }

    /// The work of the shell's crew.
    pub fn execute(&self, host: &'static dyn Host) {
        // Borrowed, so that it is not copied to the heap under a lock that real-time threads take.
        let swap = |line: &mut Vec<u8>| {
            self.state.lock().program.as_mut().map(|program| std::mem::swap(line, program.machine.output()))
        };
        let mut line = Vec::new();
        swap(&mut line);
        let has_succeeded = host.execute(&String::from_utf8_lossy(&line));
        swap(&mut line);
        self.answer(if has_succeeded { Ok(()) } else { Err(Fault::Exec) });
    }

    /// Counts a fault, and has it printed unless the port or a handler speaks for it.
    pub fn complain(&self, state: &mut State, fault: Fault) {
        let Some(Program { machine, .. }) = &state.program else { return };
        state.faults += 1;
        state.complaint = Some(Complaint::new(Some(fault), machine.input()));
        let is_handled =
            matches!(fault, Fault::Mismatch(_)) && state.job != Job::Init && machine.has(Routine::Mismatch);
        if fault != Fault::Disconnected && !is_handled {
            self.crews().log.call(self);
        }
    }

    pub fn report(&self) -> String {
        let (phase, runs, faults, lost, complaint) = {
            let state = self.state.lock();
            (state.phase.clone(), state.runs, state.faults, state.overheard.lost_bytes, state.complaint)
        };
        let phase: String = format!("{phase:?}").chars().take_while(char::is_ascii_alphabetic).collect();
        let last = complaint.map(|complaint| format!("; last fault: {complaint}")).unwrap_or_default();
        format!("{}: {phase}, {runs} runs, {faults} faults, {lost} bytes lost{last}", self.record.address())
    }

    fn answer(&self, outcome: Result<(), Fault>) {
        self.state.lock().phase = Phase::Answered(outcome);
        self.wake();
    }

    /// Stores the full inputs in the order of their formats, each under its own record's lock set.
    fn store_all(&self, job: Job) -> Result<(), Fault> {
        let db = self.crews().db;
        let mut outcome = Ok(());
        while let Some((index, target, is_mismatch)) = self.next_input() {
            let is_stored = db.with_lock_set(target.map_or(self.record, Target::record), |cycle| {
                let is_own = target.is_none_or(|target| target.is_in(self.record));
                // A value that someone has just put is newer than what `@init` has read.
                let is_stale = is_own && job == Job::Init && self.record.pact.get();
                let is_stored = self.state.lock().store(index, self.fields, is_stale, cycle);
                match target {
                    _ if is_own => {}
                    // As in StreamDevice, a record is not processed for `@init`.
                    _ if is_mismatch && job == Job::Init => {}
                    _ if is_mismatch => show_mismatch(cycle),
                    Some(Target::Field(channel)) if is_stored => cycle.follow_write(channel),
                    _ => {}
                }
                is_stored
            });
            outcome = outcome.and(if is_stored { Ok(()) } else { Err(Fault::BadValue) });
        }
        outcome
    }

    /// The first full input, its target, and whether a reply went wrong there.
    fn next_input(&self) -> Option<(usize, Option<Target>, bool)> {
        let mut state = self.state.lock();
        let program = state.program.as_mut()?;
        let index = program.machine.slots().iter().position(|slot| slot.is_input && slot.is_full)?;
        Some((index, program.targets[index], program.machine.slots()[index].is_empty()))
    }

    fn load(&self, index: usize) -> Result<(), Fault> {
        let (target, is_init) = {
            let state = self.state.lock();
            (state.program.as_ref().and_then(|program| program.targets[index]), state.is_init())
        };
        let load = |cycle: &mut Cycle| {
            self.stamp_for(target, cycle);
            self.state.lock().load(index, self.fields, is_init, cycle)
        };
        let is_loaded = self.crews().db.with_lock_set(target.map_or(self.record, Target::record), load);
        if is_loaded { Ok(()) } else { Err(Fault::BadValue) }
    }

    /// An input would otherwise send the stamp of its last processing.
    fn stamp_for(&self, target: Option<Target>, cycle: &mut Cycle) {
        if matches!(target, Some(time @ Target::Time(_)) if time.is_in(self.record)) {
            cycle.stamp_time();
        }
    }

    /// Shows the end of a run whose values are stored.
    fn deliver(&self, job: Job, outcome: Result<(), Fault>, cycle: &mut Cycle) {
        let (db, transfer) = (cycle.db(), self.state.lock().transfer);
        let is_free = !self.record.pact.get();
        let is_init = matches!(job, Job::Init | Job::Process(Routine::Init));
        self.state.lock().has_start_value |= is_init && (outcome.is_ok() || self.has_value());
        match (job, outcome, transfer) {
            (Job::Init, ..) if !is_free => {}
            (_, Ok(()), Some(transfer)) if is_init && cycle.wants_device_time() => {
                cycle.refresh_as_stamped(Ok(transfer));
            }
            (_, Ok(()), Some(transfer)) if is_init => cycle.refresh(Ok(transfer)),
            (Job::Init, Err(fault), _) => {
                let has_no_value = self.record.udf.get() || self.record.stat.get() == Status::Udf;
                let failed = if has_no_value {
                    cycle.fail(Status::Udf, Some(literal!("@init failed")))
                } else {
                    raise(fault, cycle)
                };
                cycle.refresh(Err(failed));
            }
            _ => {}
        }
        self.stream.inits_done.fetch_add((job == Job::Init && outcome.is_ok()).into(), Ordering::Relaxed);
        if job != Job::Init {
            self.state.lock().phase = Phase::Delivering(outcome);
        }
        match job {
            Job::Process(_) => return db.complete(self.record),
            Job::Listen if is_free => cycle.process_record(),
            _ => {}
        }
        self.state.lock().phase = Phase::Idle;
        self.wake();
    }

    /// Whether this processing would send a default in place of the value that `@init` should have read.
    /// PINI holds back even the database's value, until `@init` has ended.
    fn would_write_blindly(&self, state: &mut State) -> bool {
        let is_pini = !self.stream.has_run.load(Ordering::Relaxed) && self.has_pini.get() == Some(&true);
        (is_pini || !self.has_value())
            && !self.record.is_held()
            && self.proc_that_asks_for_init().is_none()
            && state.awaits_start_value()
    }

    fn has_value(&self) -> bool {
        !self.record.udf.get() && !self.fields.is_empty()
    }

    fn proc_that_asks_for_init(&self) -> Option<Channel> {
        self.proc.get().copied().flatten().filter(|proc| proc.peek() == Some(REINITIALISE))
    }

    /// Leaves a request for the port thread, with those of the record's values that it will need.
    fn begin(&self, state: &mut State, cycle: &mut Cycle) {
        state.carries_safe_value = self.record.is_held();
        let proc = self.proc_that_asks_for_init().filter(|_| !state.carries_safe_value);
        let _any_byte_suits = proc.map(|proc| cycle.write_field(proc, Values::UChar(&[0])));
        let Some(Program { machine, .. }) = &state.program else { return };
        let routine = if proc.is_some() && machine.has(Routine::Init) { Routine::Init } else { Routine::Main };
        state.wanted = Some(routine);
        // The last result is still here if the record ended without asking for it, as IVOA can make it do.
        if matches!(state.phase, Phase::Delivering(_)) {
            state.phase = Phase::Idle;
        }
        for index in machine.slots_of(routine) {
            let target = state.program.as_ref().and_then(|program| program.targets[index]);
            // A time stamp is taken when it is sent.
            if target.is_none_or(|target| matches!(target, Target::Field(_)) && target.is_in(self.record)) {
                let _an_exchange_will_report_it = state.load(index, self.fields, routine == Routine::Init, cycle);
            }
        }
    }

    fn conclude(
        &self,
        state: &mut State,
        mut outcome: Result<(), Fault>,
        cycle: &mut Cycle,
    ) -> Result<Transfer, Failed> {
        for index in 0..state.program.as_ref().map_or(0, |program| program.targets.len()) {
            if !state.store(index, self.fields, false, cycle) {
                self.complain(state, Fault::BadValue);
                outcome = outcome.and(Err(Fault::BadValue));
            }
        }
        outcome.map_err(|fault| raise(fault, cycle))?;
        self.record.udf.set(false);
        Ok(state.transfer.unwrap_or(Transfer::Value))
    }

    fn prepare_to_listen(&self, longest_message: usize) {
        let capacity = longest_message + BURST_BYTES;
        if self.state.lock().overheard.capacity() < capacity {
            let mut larger = Overheard::new(capacity);
            self.state.lock().overheard.move_into(&mut larger);
        }
    }
}

impl Device for &'static Session {
    fn init(&self, _: &mut Cycle) -> Result<Option<Transfer>, String> {
        self.fields.set_up();
        Ok(None)
    }

    fn transfer(&self, cycle: &mut Cycle) -> Poll<Result<Transfer, Failed>> {
        if self.handle.get().is_none() {
            return Poll::Ready(Err(cycle.fail(Status::Udf, Some(literal!("no protocol runs")))));
        }
        let mut state = self.state.lock();
        let is_blind = self.would_write_blindly(&mut state);
        let (poll, has_work) = match (&state.phase, state.job, cycle.is_resumed()) {
            (&Phase::Delivering(outcome), Job::Listen, _) => {
                (Poll::Ready(self.conclude(&mut state, outcome, cycle)), false)
            }
            (&Phase::Delivering(outcome), _, true) => {
                state.phase = Phase::Idle;
                let has_work = state.wants_init || state.is_replaced || self.record.scan.get() == scan::INTERRUPT;
                (Poll::Ready(self.conclude(&mut state, outcome, cycle)), has_work)
            }
            _ if is_blind => {
                let failed = cycle.fail(Status::Udf, Some(literal!("not written: @init has read nothing")));
                (Poll::Ready(Err(failed)), false)
            }
            _ => {
                self.begin(&mut state, cycle);
                (Poll::Pending, true)
            }
        };
        drop(state);
        if has_work {
            self.wake();
        }
        poll
    }

    fn prepare_safe_write(&self, cycle: &mut Cycle) -> Result<Option<Box<dyn SafeWrite>>, String> {
        let mut state = self.state.lock();
        let Some(Program { machine, targets, .. }) = &state.program else { return Ok(None) };
        if !machine.can_send() {
            return Err(format!("the protocol `{}` sends nothing", self.link.call.name));
        }
        let own: Vec<_> = machine.slots_of(Routine::Main).filter(|&index| targets[index].is_none()).collect();
        let suits = own.into_iter().all(|index| state.load(index, self.fields, false, cycle));
        if suits { Ok(None) } else { Err(format!("the protocol `{}` cannot spell the value", self.link.call.name)) }
    }

    fn awaits_start_value(&self) -> bool {
        self.state.lock().awaits_start_value()
    }

    fn hurry(&self) {
        self.wake();
    }

    /// Asked whenever SCAN becomes `I/O Intr`, and never on a real-time thread.
    fn interrupt_source(&self) -> Option<&'static InterruptSource> {
        let needs = |program: &Program| (program.machine.can_listen(), program.machine.input_capacity());
        let needs = self.state.lock().program.as_ref().map(needs);
        if let Some((can_listen, longest)) = needs {
            can_listen.then(|| self.prepare_to_listen(longest))?;
            self.wake();
        }
        Some(self.stream.source)
    }

    fn report(&self) -> String {
        Session::report(self)
    }
}

impl State {
    fn is_init(&self) -> bool {
        matches!(self.job, Job::Init | Job::Process(Routine::Init))
    }

    /// Whether `@init` has yet to read the value that the body would send before it reads any.
    fn awaits_start_value(&mut self) -> bool {
        !self.has_start_value
            && self.own_formats(Routine::Init).any(|is_input| is_input)
            && self.own_formats(Routine::Main).next() == Some(false)
    }

    /// For each format of a routine that is for the record's own value, whether it is an input.
    fn own_formats(&mut self, routine: Routine) -> impl Iterator<Item = bool> {
        self.program.iter_mut().flat_map(move |Program { machine, targets, .. }| {
            let own = machine.slots_of(routine).filter(|&index| targets[index].is_none());
            own.map(|index| machine.slots()[index].is_input)
        })
    }

    /// Empties a slot into its field, if it is a full input. `cycle` is that field's record's.
    fn store(&mut self, index: usize, fields: &dyn Streamed, is_stale: bool, cycle: &mut Cycle) -> bool {
        let is_init = self.is_init();
        let Some(Program { machine, targets, texts }) = &mut self.program else { return false };
        let slots = machine.slots();
        if !slots[index].is_input || !std::mem::take(&mut slots[index].is_full) || is_stale || slots[index].is_empty() {
            return true;
        }
        // What was loaded for output may be out of date now.
        slots.iter_mut().for_each(|slot| slot.is_full &= slot.is_input);
        match targets[index] {
            Some(target) => target.store(&slots[index], texts, cycle),
            None => fields.store(&slots[index], is_init, cycle).inspect(|&used| self.transfer = Some(used)).is_some(),
        }
    }

    /// Fills a slot from its field, if it is an output.
    fn load(&mut self, index: usize, fields: &dyn Streamed, is_init: bool, cycle: &Cycle) -> bool {
        let Some(Program { machine, targets, .. }) = &mut self.program else { return false };
        let slot = &mut machine.slots()[index];
        if slot.is_input {
            return true;
        }
        slot.clear();
        slot.is_full = slot.has_room()
            && match targets[index] {
                Some(target) => target.load(slot, cycle),
                None => fields.load(slot, is_init),
            };
        slot.is_full
    }
}
