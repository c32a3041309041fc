//! One record's protocol on the port thread: it turns the machine's requests into the port's, and events into answers.

use std::mem;
use std::time::Duration;

use rtioc_db::Priority;
use rtioc_db::menus::scan;
use rtioc_drivers::ports::{Access, Client, Event, Failure, Urgency};
use rtioc_rt::clock::wall_ns;
use rtioc_stream::{Fault, Machine, Request, Routine, Surroundings};

use super::complaints::Complaint;
use super::overheard::Item;
use super::session::{Job, Phase, Session, State};

/// How long a listener waits for a first connection before its alarm, and after a run that fails before any input.
const REST: Duration = Duration::from_secs(1);
const SHORTEST_POLL: Duration = Duration::from_millis(1);

/// What only the port thread knows of a session.
pub struct Talker {
    session: &'static Session,
    /// The machine's output, for the length of a write.
    output: Vec<u8>,
    /// Whether the protocol has the port. A listener that polls does not count.
    owns_port: bool,
    /// The status of a service request that no `event` has taken.
    service_request: Option<u8>,
    last_heard: u64,
    rests_until: u64,
    has_shown_disconnection: bool,
    has_been_running: bool,
}

/// One event's worth of work.
struct Turn<'a, 'b> {
    talker: &'a mut Talker,
    state: &'a mut State,
    port: &'a mut Access<'b>,
}

impl Talker {
    pub fn new(session: &'static Session) -> Self {
        Self {
            session,
            output: Vec::new(),
            owns_port: false,
            service_request: None,
            last_heard: 0,
            rests_until: 0,
            has_shown_disconnection: false,
            has_been_running: false,
        }
    }
}

impl Client for Talker {
    fn notify(&mut self, event: Event<'_>, port: &mut Access<'_>) {
        let session = self.session;
        let mut turn = Turn { talker: self, state: &mut session.state.lock(), port };
        turn.observe();
        turn.make_way();
        if let Some(request) = turn.hear(event) {
            turn.perform(request);
        }
        turn.make_way();
        turn.start_next();
        if session.record.is_held() {
            turn.port.jump_queue();
        }
    }

    fn output(&self) -> &[u8] {
        &self.output
    }
}

impl Turn<'_, '_> {
    /// Returns the machine's next request, if the event ends its last.
    fn hear(&mut self, event: Event<'_>) -> Option<Request> {
        if self.state.phase == Phase::Writing && matches!(event, Event::Done | Event::Failed(_)) {
            self.swap_output();
        }
        Some(match (event, self.state.phase.clone()) {
            (Event::Woken, Phase::Answered(Ok(())))
            | (Event::Done, Phase::Writing | Phase::Connecting)
            | (Event::Timer, Phase::Sleeping) => self.machine().proceed(),
            (Event::Woken, Phase::Answered(Err(fault))) => self.machine().fail(fault),

            // Its value has been overtaken by the safe one.
            (Event::Woken | Event::Granted, Phase::Locking(_)) if self.is_overtaken() => Request::Finish(Ok(())),
            (Event::Granted, Phase::Locking(request)) => {
                self.talker.owns_port = true;
                request
            }
            (Event::Timer, Phase::Locking(_)) => self.machine().fail(Fault::LockTimeout),
            (Event::Failed(Failure::Timeout), Phase::Writing) => self.machine().fail(Fault::WriteTimeout),
            (Event::Failed(Failure::Timeout), Phase::Reading) => self.machine().silence(),
            (Event::Failed(_), Phase::Writing | Phase::Reading | Phase::Connecting)
            | (Event::Timer, Phase::Connecting) => self.machine().fail(Fault::Disconnected),
            (Event::Input { bytes, is_end }, Phase::Reading) => {
                let (used, request) = self.machine().feed(bytes, is_end);
                self.port.unread(bytes.len() - used);
                request
            }

            (Event::ServiceRequest(status), phase) => {
                self.talker.service_request = Some(status);
                let Phase::AwaitingEvent(mask) = phase else { return None };
                self.take_event(mask)?
            }
            (Event::Timer, Phase::AwaitingEvent(_)) => self.machine().fail(Fault::ReplyTimeout),
            (Event::Connection(is_connected), phase) => return self.note_connection(is_connected, &phase),

            // The reply to its own query is not news to it.
            (Event::Overheard { .. }, Phase::Reading) => return None,
            (Event::Overheard { bytes, is_end }, phase) => {
                self.overhear(bytes, is_end);
                return (phase == Phase::Listening).then_some(Request::Listen);
            }
            (Event::Timer, Phase::Listening) => return self.tire_of_listening(),
            (Event::Granted | Event::Input { is_end: false, .. }, Phase::Listening) => {
                let timeout = self.machine().settings().read_timeout;
                self.port.read(timeout);
                return None;
            }
            // A poll is over. What it brought has been overheard.
            (Event::Granted | Event::Input { .. } | Event::Failed(_), phase) if !self.talker.owns_port => {
                self.port.release();
                return (phase == Phase::Listening).then_some(Request::Listen);
            }
            _ => return None,
        })
    }

    /// Carries out requests until one must be waited for.
    fn perform(&mut self, mut request: Request) {
        let (session, crews) = (self.talker.session, self.talker.session.crews());
        self.state.phase = loop {
            self.port.set_timer(None);
            match request {
                Request::Write | Request::Read(_) | Request::Connect(_) | Request::Disconnect
                    if !self.talker.owns_port =>
                {
                    self.acquire();
                    break Phase::Locking(request);
                }
                Request::Write => {
                    self.write();
                    break Phase::Writing;
                }
                Request::Read(timeout) => {
                    self.port.read(timeout);
                    break Phase::Reading;
                }
                Request::Connect(timeout) => {
                    self.port.connect();
                    self.port.set_timer(Some(timeout).filter(|timeout| !timeout.is_zero()));
                    break Phase::Connecting;
                }
                Request::Disconnect => {
                    self.port.disconnect();
                    break Phase::Connecting;
                }
                Request::Wait(time) => {
                    self.port.set_timer(Some(time));
                    break Phase::Sleeping;
                }
                Request::Listen => match self.listen() {
                    Some(next) => request = next,
                    None => break Phase::Listening,
                },
                Request::Event { mask, timeout } => match self.take_event(mask) {
                    Some(next) => request = next,
                    None => {
                        if timeout.is_none() {
                            self.release();
                        }
                        self.port.set_timer(timeout);
                        break Phase::AwaitingEvent(mask);
                    }
                },
                Request::Exchange(slots) => {
                    crews.records.call(session);
                    break Phase::Exchanging(slots);
                }
                Request::Exec => {
                    self.release();
                    crews.shell.call(session);
                    break Phase::Executing;
                }
                Request::Finish(outcome) => break self.finish(outcome),
            }
        };
    }

    fn finish(&mut self, outcome: Result<(), Fault>) -> Phase {
        let (session, crews) = (self.talker.session, self.talker.session.crews());
        self.release();
        self.state.runs += 1;
        if let Err(fault) = outcome {
            session.complain(self.state, fault);
        }
        if self.state.job == Job::Listen && outcome.is_err() {
            self.talker.has_shown_disconnection = outcome == Err(Fault::Disconnected);
            if !self.port.port().is_connected() || !self.machine().has_heard() {
                self.talker.rests_until = self.port.now() + REST.as_nanos() as u64;
            }
        }
        let Some(program) = &mut self.state.program else { return Phase::Idle };
        let mut slots = program.machine.slots().iter().zip(&program.targets);
        let touches_others =
            slots.any(|(slot, target)| slot.is_full && target.is_some_and(|target| !target.is_in(session.record)));
        if self.state.job == Job::Process(Routine::Main) && !touches_others {
            crews.db.complete(session.record);
            return Phase::Delivering(outcome);
        }
        crews.records.call(session);
        Phase::Storing(outcome)
    }

    /// A listener waits for ever, so it gives way to any other work.
    fn make_way(&mut self) {
        let (is_wanted, is_running) = (self.should_listen(), self.talker.session.crews().db.is_running());
        self.talker.has_been_running |= is_running;
        // What comes during iocInit is kept for the start. What comes during a pause is not.
        let keeps_input = is_wanted && (is_running || !self.talker.has_been_running);
        self.port.listen(keeps_input);
        if !keeps_input {
            self.state.overheard.clear();
        }
        self.state.wants_init &= self.machine().has(Routine::Init);
        let has_other_work = self.state.wanted.is_some() || self.state.wants_init || self.state.is_replaced;
        let is_waiting = matches!(self.state.phase, Phase::Listening | Phase::AwaitingEvent(_));
        if self.state.job == Job::Listen && is_waiting && (has_other_work || !keeps_input) {
            if self.machine().is_in_mid_message() {
                self.state.overheard.behead();
            }
            self.release();
            self.port.set_timer(None);
            self.state.phase = Phase::Idle;
        }
    }

    fn start_next(&mut self) {
        if self.state.phase != Phase::Idle {
            return;
        }
        if mem::take(&mut self.state.is_replaced) {
            mem::swap(&mut self.state.program, &mut self.state.spare);
            self.state.wants_init = self.machine().has(Routine::Init);
            self.observe();
        }
        let (job, routine) = if mem::take(&mut self.state.wants_init) {
            (Job::Init, Routine::Init)
        } else if let Some(routine) = self.state.wanted.take() {
            (Job::Process(routine), routine)
        } else if !self.should_listen() || !self.talker.session.crews().db.is_running() {
            return;
        } else if let rest @ 1.. = self.talker.rests_until.saturating_sub(self.port.now()) {
            return self.port.set_timer(Some(Duration::from_nanos(rest)));
        } else {
            (Job::Listen, Routine::Main)
        };
        // Only a processing has just loaded its values.
        if !matches!(job, Job::Process(_)) {
            self.machine().slots().iter_mut().for_each(|slot| slot.is_full = false);
        }
        (self.state.job, self.state.transfer) = (job, None);
        let request = self.machine().start(routine, job == Job::Listen);
        self.perform(request);
    }

    /// Feeds the machine what waits, and returns its next request unless that is to listen on.
    fn listen(&mut self) -> Option<Request> {
        if self.talker.owns_port {
            self.release();
        }
        while let Some(item) = self.state.overheard.pop() {
            let request = match item {
                Item::Byte(byte) => {
                    if self.machine().is_in_mid_message()
                        && self.machine().input().len() == self.machine().input_capacity()
                    {
                        self.talker.session.complain(self.state, Fault::Overflow);
                    }
                    self.machine().feed(&[byte], false).1
                }
                Item::End if self.machine().is_in_mid_message() => self.machine().feed(&[], true).1,
                Item::End => continue,
                Item::Pause => self.machine().silence(),
                Item::Cut => self.machine().fail(Fault::Disconnected),
                Item::Loss => {
                    self.machine().lose_input();
                    continue;
                }
            };
            if request != Request::Listen {
                return Some(request);
            }
        }
        let (port, quiet) =
            (self.port.port(), Duration::from_nanos(self.port.now().saturating_sub(self.talker.last_heard)));
        let patience = if self.machine().is_in_mid_message() {
            Some(self.machine().settings().read_timeout.saturating_sub(quiet))
        } else if !port.is_connected() {
            (!self.talker.has_shown_disconnection).then_some(REST)
        } else {
            port.is_polled().then(|| self.machine().settings().poll_period.max(SHORTEST_POLL))
        };
        self.port.set_timer(patience);
        None
    }

    fn tire_of_listening(&mut self) -> Option<Request> {
        if self.machine().is_in_mid_message() {
            return Some(self.machine().silence());
        } else if !self.port.port().is_connected() {
            return Some(self.machine().fail(Fault::Disconnected));
        } else if self.port.port().is_polled() {
            self.release();
            self.port.acquire(Urgency::Low);
        }
        None
    }

    fn overhear(&mut self, bytes: &[u8], is_end: bool) {
        let quiet = self.port.now().saturating_sub(mem::replace(&mut self.talker.last_heard, self.port.now()));
        let pause = (Duration::from_nanos(quiet) > self.machine().settings().read_timeout).then_some(Item::Pause);
        let items = pause.into_iter().chain(bytes.iter().copied().map(Item::Byte)).chain(is_end.then_some(Item::End));
        if items.filter(|&item| !self.state.overheard.push(item)).count() > 0 {
            self.state.complaint = Some(Complaint::new(None, &[]));
            self.talker.session.crews().log.call(self.talker.session);
        }
    }

    fn note_connection(&mut self, is_connected: bool, phase: &Phase) -> Option<Request> {
        if is_connected {
            (self.talker.rests_until, self.talker.has_shown_disconnection) = (0, false);
            // An `@init` that has not ended will use this connection.
            self.state.wants_init |= self.state.job != Job::Init || matches!(phase, Phase::Idle | Phase::Storing(_));
        } else if matches!(phase, Phase::AwaitingEvent(_)) {
            return Some(self.machine().fail(Fault::Disconnected));
        } else if self.should_listen() {
            self.state.overheard.push(Item::Cut);
        }
        (*phase == Phase::Listening).then_some(Request::Listen)
    }

    fn take_event(&mut self, mask: Option<u32>) -> Option<Request> {
        let status = self.talker.service_request.take()?;
        mask.is_none_or(|mask| mask & u32::from(status) != 0).then(|| self.machine().proceed())
    }

    fn write(&mut self) {
        if self.state.job == Job::Listen && !self.machine().has_heard() {
            self.state.overheard.clear();
        }
        self.talker.service_request = None;
        self.swap_output();
        let timeout = self.machine().settings().write_timeout;
        self.port.write(timeout);
    }

    /// At a start every record of a port wants it at once, so `@init` waits without limit.
    fn acquire(&mut self) {
        self.release();
        self.port.acquire(match self.talker.session.record.prio.get() {
            Priority::Low => Urgency::Low,
            Priority::Medium => Urgency::Medium,
            Priority::High => Urgency::High,
        });
        let timeout = self.machine().settings().lock_timeout;
        self.port.set_timer((self.state.job != Job::Init && !timeout.is_zero()).then_some(timeout));
    }

    fn release(&mut self) {
        self.port.release();
        self.talker.owns_port = false;
    }

    fn is_overtaken(&self) -> bool {
        let is_processing = self.state.job == Job::Process(Routine::Main);
        is_processing && !self.state.carries_safe_value && self.talker.session.record.is_held()
    }

    fn should_listen(&mut self) -> bool {
        self.talker.session.record.scan.get() == scan::INTERRUPT
            && self.state.overheard.capacity() > 0
            && self.machine().can_listen()
    }

    fn swap_output(&mut self) {
        let lent = mem::take(&mut self.talker.output);
        self.talker.output = mem::replace(self.machine().output(), lent);
    }

    fn observe(&mut self) {
        let settings = self.port.settings();
        let terminators = [settings.input_terminator.as_bytes(), settings.output_terminator.as_bytes()];
        self.machine().observe(Surroundings { terminators, unix_seconds: wall_ns() / 1_000_000_000 });
    }

    fn machine(&mut self) -> &mut Machine {
        &mut self.state.program.as_mut().expect("iocInit ends at a protocol that does not compile").machine
    }
}
