//! One write, one read, or both, with the port's terminators. After `new`, nothing here allocates.

use std::time::Duration;

use rtioc_db::Record;
use rtioc_drivers::ports::{Access, Event, Failure, Urgency};

/// Room for a terminator.
const SLACK: usize = 2;
const FOREVER: Duration = Duration::from_secs(365 * 86_400);
const BY_COUNT: u16 = 1;
const BY_TERMINATOR: u16 = 2;
const BY_END: u16 = 4;

/// Where a message departs from the port's terminators.
#[derive(Default)]
pub struct Framing {
    pub is_output_raw: bool,
    pub is_input_raw: bool,
    /// Whether a reply that fills its room is whole.
    pub is_counted: bool,
}

/// As in asyn, a negative timeout has no end.
pub fn timeout_of(seconds: f64) -> Duration {
    Duration::try_from_secs_f64(seconds).unwrap_or(FOREVER).min(FOREVER)
}

pub fn urgency_of(record: &Record) -> Urgency {
    [Urgency::Low, Urgency::Medium, Urgency::High][record.prio.get() as usize]
}

/// What an [`Exchange`] does.
#[derive(Clone, Copy, Debug)]
pub struct Request {
    /// Whether it sends its output, after discarding the input that waits.
    pub writes: bool,
    /// The most bytes that it reads, if it reads.
    pub reads: Option<usize>,
    /// For the write, and for each piece of input.
    pub timeout: Duration,
}

/// How an [`Exchange`] ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// The message is whole.
    Complete,
    /// The reply filled its room before its terminator came.
    Overflow,
    /// The port failed.
    Failed(Failure),
}

/// The part of a client that runs a [`Request`].
pub struct Exchange {
    /// What is sent. The terminator is added.
    pub output: Vec<u8>,
    /// What was read, without its terminator.
    pub reply: Vec<u8>,
    pub request: Request,
    pub framing: Framing,
    pub has_written: bool,
    /// What ended the reply, as the bits of EOMR.
    pub reasons: u16,
}

impl Exchange {
    /// Has room for `output_bytes`, and for the request's reply.
    pub fn new(request: Request, output_bytes: usize) -> Self {
        let reply = Vec::with_capacity(request.reads.unwrap_or(0) + SLACK);
        Self {
            output: Vec::with_capacity(output_bytes + SLACK),
            reply,
            request,
            framing: Framing::default(),
            has_written: false,
            reasons: 0,
        }
    }

    /// Queues for the port.
    pub fn begin(&mut self, urgency: Urgency, port: &mut Access<'_>) {
        self.reply.clear();
        port.acquire(urgency);
    }

    /// Goes on, and at the end lets go of the port.
    pub fn advance(&mut self, event: Event<'_>, port: &mut Access<'_>) -> Option<Outcome> {
        let Request { writes, reads, timeout } = self.request;
        self.has_written |= event == Event::Done;
        let outcome = match event {
            Event::Granted if writes => {
                if !self.framing.is_output_raw {
                    self.output.extend_from_slice(port.settings().output_terminator.as_bytes());
                }
                port.write(timeout);
                return None;
            }
            Event::Granted | Event::Done if reads.is_none() => Some(Outcome::Complete),
            Event::Granted | Event::Done => None,
            Event::Input { mut bytes, is_end } => {
                let outcome = self.gather(&mut bytes, is_end, port);
                port.unread(bytes.len());
                outcome
            }
            Event::Failed(failure) => Some(Outcome::Failed(failure)),
            _ => return None,
        };
        if outcome.is_some() {
            port.release()
        } else {
            port.read(timeout)
        }
        outcome
    }

    /// Moves `bytes` to the reply until that ends.
    pub fn gather(&mut self, bytes: &mut &[u8], is_end: bool, port: &Access<'_>) -> Option<Outcome> {
        let (settings, limit) = (port.settings(), self.request.reads.unwrap_or(0));
        let terminator = if self.framing.is_input_raw { &[] } else { settings.input_terminator.as_bytes() };
        let slack = if self.framing.is_counted { 0 } else { terminator.len() };
        while let Some(&byte) = bytes.split_off_first() {
            self.reply.push(byte);
            self.reasons = if is_end && bytes.is_empty() { BY_END } else { 0 };
            if !terminator.is_empty() && self.reply.ends_with(terminator) {
                self.reply.truncate(self.reply.len() - terminator.len());
                self.reasons |= BY_TERMINATOR;
                return Some(Outcome::Complete);
            } else if self.reply.len() >= limit + slack {
                self.reasons |= BY_COUNT;
                let is_cut = self.reply.len() > limit || (port.port().is_polled() && !(is_end && bytes.is_empty()));
                self.reply.truncate(limit);
                return Some(if is_cut && !self.framing.is_counted { Outcome::Overflow } else { Outcome::Complete });
            }
        }
        if self.reply.len() > limit && is_end {
            self.reply.truncate(limit);
            return Some(Outcome::Overflow);
        }
        (is_end || !settings.has_terminators).then_some(Outcome::Complete)
    }
}
