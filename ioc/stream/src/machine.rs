//! The interpreter.

use std::ops::Range;
use std::time::Duration;

use crate::buffer::Buffer;
use crate::compile::Command;
use crate::message::{Message, Workshop};
use crate::{Protocol, Settings, Slot};

/// Runs one protocol, again and again. Each method that takes news returns what the machine needs next.
pub struct Machine {
    settings: Settings,
    routines: Vec<Vec<Command>>,
    shop: Workshop,
    port_terminators: [Buffer; 2],
    input: Buffer,
    output: Buffer,
    run: Run,
}

/// A protocol's body, or one of its handlers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Routine {
    #[default]
    Main,
    Init,
    Mismatch,
    WriteTimeout,
    ReplyTimeout,
    ReadTimeout,
}

/// What a machine needs. Unless it says otherwise, the answer is [`Machine::proceed`] or [`Machine::fail`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Request {
    /// Take the inputs that are full, and then fill those of these slots that are outputs.
    Exchange(Range<usize>),
    /// Own the port, and send [`Machine::output`].
    Write,
    /// Own the port, and [`feed`](Machine::feed) its input, or report [`silence`](Machine::silence) after this long.
    Read(Duration),
    /// Let go of the port, and feed all of its input, whoever asked for it. Only a message that has begun can time out.
    Listen,
    /// Wait.
    Wait(Duration),
    /// Wait for a service request whose status has a bit of the mask, if there is one.
    #[allow(missing_docs)]
    Event { mask: Option<u32>, timeout: Option<Duration> },
    /// Let go of the port, and run [`Machine::output`] in the shell.
    Exec,
    /// Connect within this time.
    Connect(Duration),
    /// Close the connection.
    Disconnect,
    /// Let go of the port, and take the inputs that are full. The run is over.
    Finish(Result<(), Fault>),
}

/// Why a run failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// Others kept the port.
    LockTimeout,
    /// The device did not take the output.
    WriteTimeout,
    /// No input came.
    ReplyTimeout,
    /// The input stopped midway.
    ReadTimeout,
    /// The input outgrew its buffer.
    Overflow,
    /// There is no connection.
    Disconnected,
    /// The input went wrong at this offset.
    Mismatch(usize),
    /// A value does not suit its format or its field.
    BadValue,
    /// A shell command failed.
    Exec,
}

/// What a machine needs to know of the world.
#[derive(Clone, Copy, Debug, Default)]
pub struct Surroundings<'a> {
    /// The port's own input and output terminators.
    pub terminators: [&'a [u8]; 2],
    /// The wall clock, for a time that comes without its date.
    pub unix_seconds: i64,
}

#[derive(Default)]
struct Run {
    routine: Routine,
    next: usize,
    /// What a handler is running for.
    fault: Option<Fault>,
    /// The run is for `I/O Intr`.
    is_unsolicited: bool,
    /// It has had the input or event that it waited for.
    has_heard: bool,
    /// It has written since then, so input is a reply.
    has_asked: bool,
    /// The next `in` takes the input that failed to match.
    reparses: bool,
    /// Part of the present message is lost.
    is_garbled: bool,
    /// `input` holds a message that is over, and is kept to be shown.
    is_input_spent: bool,
}

/// No buffer is larger, whatever its formats could come to.
const MAX_BUFFER: usize = 1 << 29;
const MAX_PORT_TERMINATOR: usize = 8;

impl Routine {
    pub(crate) const ALL: [Self; 6] =
        [Self::Main, Self::Init, Self::Mismatch, Self::WriteTimeout, Self::ReplyTimeout, Self::ReadTimeout];

    pub(crate) fn name(self) -> &'static str {
        ["", "@init", "@mismatch", "@writetimeout", "@replytimeout", "@readtimeout"][self as usize]
    }
}

impl Machine {
    /// Makes every buffer. A message of `least_input` bytes fits, and a longer one if the protocol expects it.
    pub fn new(protocol: Protocol, least_input: usize) -> Self {
        let Protocol { slots, settings, separator, routines } = protocol;
        let (mut input, mut output, mut scratch) = (0, 0, 0);
        let terminator = |own: &Option<Vec<u8>>| own.as_ref().map_or(MAX_PORT_TERMINATOR, Vec::len);
        for command in routines.iter().flatten() {
            let (Command::In(message) | Command::Out(message) | Command::Exec(message)) = command else { continue };
            let mut size = message.size(&slots, separator.len()).min(MAX_BUFFER);
            if let Command::In(_) = command {
                size = size.max(least_input).max(settings.max_input) + terminator(&settings.in_terminator);
                input = size.max(input);
            } else if let Command::Exec(_) = command {
                output = output.max(2 * size); // With room for each element's quotes.
            } else {
                output = output.max(size + terminator(&settings.out_terminator));
            }
            if message.substitutes() || message.compares() {
                scratch = scratch.max(2 * size);
            }
        }
        let [edited, scratch] = [scratch; 2].map(Buffer::new);
        Self {
            settings,
            routines,
            shop: Workshop { slots, separator, edited, scratch, unix_seconds: 0, failed_slot: None },
            port_terminators: [MAX_PORT_TERMINATOR; 2].map(Buffer::new),
            input: Buffer::new(input),
            output: Buffer::new(output),
            run: Run::default(),
        }
    }

    /// The protocol's variables.
    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    /// The values on their way in or out.
    pub fn slots(&mut self) -> &mut [Slot] {
        &mut self.shop.slots
    }

    /// The slots of a routine.
    pub fn slots_of(&self, routine: Routine) -> Range<usize> {
        let mut ranges = self.routines[routine as usize].iter().filter_map(message).map(|message| &message.slots);
        let first = ranges.next().cloned().unwrap_or_default();
        first.start..ranges.next_back().map_or(first.end, |last| last.end)
    }

    /// Whether a routine has any command.
    pub fn has(&self, routine: Routine) -> bool {
        !self.routines[routine as usize].is_empty()
    }

    /// Whether the body ever waits for the device, as it must for `I/O Intr`.
    pub fn can_listen(&self) -> bool {
        self.routines[0].iter().any(|command| matches!(command, Command::In(_) | Command::Event { .. }))
    }

    /// Whether the body tells the device or the shell anything.
    pub fn can_send(&self) -> bool {
        self.routines[0].iter().any(|command| matches!(command, Command::Out(_) | Command::Exec(_)))
    }

    /// Whether this run has had the unsolicited input or event that it waited for.
    pub fn has_heard(&self) -> bool {
        self.run.has_heard
    }

    /// What to write or execute. The host may borrow the vector, but must put it back before it answers.
    pub fn output(&mut self) -> &mut Vec<u8> {
        &mut self.output.0
    }

    /// The last message, or as much of the next as has come.
    pub fn input(&self) -> &[u8] {
        &self.input
    }

    /// The longest message that fits.
    pub fn input_capacity(&self) -> usize {
        self.input.0.capacity()
    }

    /// Whether a message has begun and not ended.
    pub fn is_in_mid_message(&self) -> bool {
        !self.run.is_input_spent && !self.input.is_empty()
    }

    /// Takes note of the world, for the calls that follow.
    pub fn observe(&mut self, surroundings: Surroundings<'_>) {
        self.shop.unix_seconds = surroundings.unix_seconds;
        for (kept, given) in self.port_terminators.iter_mut().zip(surroundings.terminators) {
            kept.clear();
            let _ports_have_two_bytes_at_most = kept.extend(given);
        }
    }

    /// Begins a run, and abandons any other. One that `is_unsolicited` listens for its input, and skips mismatches.
    /// The host may fill outputs beforehand, to save an exchange.
    pub fn start(&mut self, routine: Routine, is_unsolicited: bool) -> Request {
        self.shop.slots.iter_mut().for_each(|slot| slot.is_full &= !slot.is_input);
        self.input.clear();
        self.run = Run { routine, is_unsolicited, ..Run::default() };
        self.proceed()
    }

    /// Goes on after a request has succeeded.
    pub fn proceed(&mut self) -> Request {
        let Some(command) = self.routines[self.run.routine as usize].get_mut(self.run.next) else {
            return self.finish(self.run.fault.map_or(Ok(()), Err));
        };
        let slots = message(command).map_or(0..0, |message| message.slots.clone());
        let outputs = || self.shop.slots[slots.clone()].iter().filter(|slot| !slot.is_input);
        // What was read must reach its field before anything that may depend on it. A redirection waits only for more input.
        let needs_all = outputs().next().is_some() || matches!(command, Command::Exec(_));
        let is_due = |slot: &Slot| needs_all || slot.redirection.is_some() && !matches!(command, Command::In(_));
        let has_news = self.shop.slots.iter().any(|slot| slot.is_input && slot.is_full && is_due(slot));
        if has_news || outputs().any(|slot| !slot.is_full) {
            return Request::Exchange(slots);
        }
        self.run.next += 1;
        match command {
            Command::Out(message) => {
                self.run.has_asked = self.run.has_heard;
                let terminator = self.settings.out_terminator.as_deref().unwrap_or(&self.port_terminators[1]);
                let written =
                    message.write(&mut self.shop, &mut self.output).and_then(|()| self.output.extend(terminator));
                if written.is_ok() { Request::Write } else { self.fail(Fault::BadValue) }
            }
            Command::Exec(message) => {
                let is_written = message.write_command(&mut self.shop, &mut self.output).is_ok();
                // The command may change any field.
                self.shop.slots.iter_mut().for_each(|slot| slot.is_full &= slot.is_input);
                if is_written { Request::Exec } else { self.fail(Fault::BadValue) }
            }
            Command::In(_) if std::mem::take(&mut self.run.reparses) => self.match_input(),
            Command::In(_) => {
                self.input.clear();
                self.more_input()
            }
            Command::Wait(time) => Request::Wait(*time),
            Command::Event { mask, timeout } => {
                self.run.has_heard = true;
                Request::Event { mask: *mask, timeout: Some(*timeout).filter(|timeout| !timeout.is_zero()) }
            }
            Command::Connect(timeout) => Request::Connect(*timeout),
            Command::Disconnect => Request::Disconnect,
        }
    }

    /// Goes on after a request has failed: with the fault's handler, if there is one.
    pub fn fail(&mut self, fault: Fault) -> Request {
        if let Some(first) = self.run.fault {
            return self.finish(Err(first));
        }
        // A run that fails leaves its record's own value as it was.
        self.shop.slots.iter_mut().for_each(|slot| slot.is_full &= slot.redirection.is_some());
        let handler = match fault {
            _ if self.run.routine == Routine::Init => return self.finish(Err(fault)),
            Fault::Mismatch(_) => Routine::Mismatch,
            Fault::WriteTimeout => Routine::WriteTimeout,
            Fault::ReplyTimeout => Routine::ReplyTimeout,
            Fault::ReadTimeout => Routine::ReadTimeout,
            _ => return self.finish(Err(fault)),
        };
        let reparses =
            handler == Routine::Mismatch && matches!(self.routines[handler as usize][..], [Command::In(_), ..]);
        self.run = Run { routine: handler, fault: Some(fault), reparses, ..Run::default() };
        self.proceed()
    }

    /// Takes input up to the end of one message, and says how much that was. `is_end` if the bus ends one after `bytes`.
    pub fn feed(&mut self, bytes: &[u8], is_end: bool) -> (usize, Request) {
        if std::mem::take(&mut self.run.is_input_spent) {
            self.input.clear();
        }
        let terminator = self.settings.in_terminator.as_deref().unwrap_or(&self.port_terminators[0]);
        for (used, &byte) in (1..).zip(bytes) {
            if self.input.push(byte).is_err() {
                if !self.is_listening() {
                    return (bytes.len(), self.fail(Fault::Overflow));
                }
                // Only the search for the terminator goes on.
                self.run.is_garbled = true;
                self.input.0.drain(..self.input.len() - terminator.len());
                let _there_is_room_now = self.input.push(byte);
            }
            if terminator.last() == Some(&byte) && self.input.ends_with(terminator) {
                self.input.0.truncate(self.input.len() - terminator.len());
                return (used, self.match_input());
            } else if self.input.len() == self.settings.max_input {
                return (used, self.match_input());
            }
        }
        (bytes.len(), if is_end { self.match_input() } else { self.more_input() })
    }

    /// Hears that no input came in time.
    pub fn silence(&mut self) -> Request {
        let terminator = self.settings.in_terminator.as_deref().unwrap_or(&self.port_terminators[0]);
        let ends_message = terminator.is_empty() && self.settings.max_input == 0;
        match (self.is_in_mid_message(), self.is_listening()) {
            (true, _) if ends_message => self.match_input(),
            (_, true) => {
                (self.run.is_input_spent, self.run.is_garbled) = (true, false);
                Request::Listen
            }
            (true, false) => self.fail(Fault::ReadTimeout),
            (false, false) => self.fail(Fault::ReplyTimeout),
        }
    }

    /// Hears, while it listens, that input was lost. What is left of that message will not pass for a whole one.
    pub fn lose_input(&mut self) {
        self.run.is_garbled = true;
    }

    fn is_listening(&self) -> bool {
        self.run.is_unsolicited && !self.run.has_asked
    }

    fn more_input(&self) -> Request {
        match (self.is_listening(), self.input.is_empty()) {
            (true, _) => Request::Listen,
            (false, true) => Request::Read(self.settings.reply_timeout),
            (false, false) => Request::Read(self.settings.read_timeout),
        }
    }

    fn match_input(&mut self) -> Request {
        let Some(Command::In(message)) =
            self.routines[self.run.routine as usize].get_mut(self.run.next.wrapping_sub(1))
        else {
            unreachable!("input is only asked for by an `in`");
        };
        self.run.is_input_spent = true;
        let is_garbled = std::mem::take(&mut self.run.is_garbled);
        let ignores_extra = self.settings.ignores_extra_input;
        match if is_garbled { Err(0) } else { message.scan(&self.input, ignores_extra, &mut self.shop) } {
            Ok(()) => {
                self.run.has_heard = true;
                self.proceed()
            }
            Err(_) if self.is_listening() => Request::Listen,
            Err(at) => {
                if let Some(slot) = self.shop.failed_slot.map(|index| &mut self.shop.slots[index]) {
                    slot.clear();
                    slot.is_full = slot.redirection.is_some();
                }
                self.fail(Fault::Mismatch(at))
            }
        }
    }

    fn finish(&mut self, outcome: Result<(), Fault>) -> Request {
        self.shop.slots.iter_mut().for_each(|slot| slot.is_full &= slot.is_input);
        Request::Finish(outcome)
    }
}

fn message(command: &Command) -> Option<&Message> {
    match command {
        Command::Out(message) | Command::In(message) | Command::Exec(message) => Some(message),
        _ => None,
    }
}
