//! Clients' puts on their way to the database's worker, and the news that comes back.

use std::sync::{Arc, Mutex};

use rtioc_db::{Channel, Database, Progress, Put, PutData, PutError, PutOrder, PutSender};
use rtioc_rt::doorbell::PollDoorbell;
use rtioc_rt::poison::lock;

use super::limits;
use crate::codec::{Header, command};
use crate::dbr::{DbrType, Value};
use crate::shared::log_audit;
use crate::wire;

/// About what a put costs besides its value.
const OVERHEAD_BYTES: usize = 256;

/// The puts of all clients.
pub struct Puts {
    batch: Vec<PutOrder>,
    mailbox: Arc<Mailbox>,
}

struct Mailbox {
    news: Mutex<Vec<News>>,
    bell: Arc<PollDoorbell>,
}

/// Who asked for a put, and how.
#[derive(Clone, Copy)]
pub struct Ticket {
    pub circuit: usize,
    /// Tells the circuit from a later one with its number.
    pub serial: u64,
    pub cid: u32,
    pub channel: Channel,
    pub request: Header,
}

/// One step of one put.
pub struct News {
    pub ticket: Ticket,
    had_waited: bool,
    /// `None` means that it has begun to wait.
    pub outcome: Option<Result<(), PutError>>,
}

/// The unfinished puts of one client.
#[derive(Default)]
pub struct Outstanding {
    /// Those that the database has not yet looked at.
    pub queued: usize,
    pub queued_bytes: usize,
    /// Those that wait for processing to end.
    pub waiting: usize,
    pub waiting_bytes: usize,
}

impl Puts {
    pub fn new(bell: Arc<PollDoorbell>) -> Self {
        Self { batch: Vec::new(), mailbox: Arc::new(Mailbox { news: Mutex::default(), bell }) }
    }

    /// `audit` is a line to log once the database has looked at the put.
    pub fn add(
        &mut self,
        ticket: Ticket,
        data: PutData,
        audit: Option<(&'static Database, String)>,
        outstanding: &mut Outstanding,
    ) {
        outstanding.queued += 1;
        outstanding.queued_bytes += ticket.bytes();
        let (mailbox, mut has_waited) = (self.mailbox.clone(), false);
        let reply = Box::new(move |progress| {
            let outcome = if let Progress::Done(outcome) = progress { Some(outcome) } else { None };
            if let Some((db, line)) = &audit {
                log_audit(db, line, outcome.as_ref(), has_waited);
            }
            let news = News { ticket, had_waited: std::mem::replace(&mut has_waited, true), outcome };
            lock(&mailbox.news).push(news);
            mailbox.bell.ring();
        });
        let sender = PutSender { client: ticket.serial, channel: Some(ticket.request.parameter1) };
        let put = Put { channel: ticket.channel, data, wait: ticket.wants_answer(), reply };
        self.batch.push(PutOrder::Put(put, Some(sender)));
    }

    /// Ends the put-callbacks that wait for their turn: those of one channel, or all of the client's.
    pub fn cancel(&mut self, serial: u64, sid: Option<u32>, outstanding: &Outstanding) {
        if outstanding.queued + outstanding.waiting > 0 {
            self.batch.push(PutOrder::Cancel(PutSender { client: serial, channel: sid }));
        }
    }

    /// Hands over what was added, with one wake-up.
    pub fn submit(&mut self, db: &Database) {
        if !self.batch.is_empty() {
            db.queue_orders(self.batch.drain(..));
        }
    }

    /// Swaps what has come for the empty `news`.
    pub fn take_news(&mut self, news: &mut Vec<News>) {
        std::mem::swap(news, &mut lock(&self.mailbox.news));
    }
}

impl Ticket {
    pub fn wants_answer(&self) -> bool {
        self.request.command == command::WRITE_NOTIFY
    }

    fn bytes(&self) -> usize {
        self.request.payload_bytes as usize + OVERHEAD_BYTES
    }
}

impl Outstanding {
    pub fn has_room(&self) -> bool {
        self.queued < limits::QUEUED_PUTS && self.queued_bytes < limits::QUEUED_PUT_BYTES
    }

    pub fn takes_callbacks(&self) -> bool {
        self.waiting_bytes < limits::WAITING_PUT_BYTES
    }

    pub fn note(&mut self, news: &News) {
        if news.had_waited {
            self.waiting -= 1;
            self.waiting_bytes -= news.ticket.bytes();
        } else {
            self.queued -= 1;
            self.queued_bytes -= news.ticket.bytes();
        }
        if news.outcome.is_none() {
            self.waiting += 1;
            self.waiting_bytes += news.ticket.bytes();
        }
    }
}

/// What a payload asks to be written; `None` for a type that can only be read.
pub fn data_of(value: Value<'_>) -> Option<PutData> {
    let first = || value.numbers::<u16>()?.next();
    match value.dbr_type {
        DbrType::PUT_ACKT => first().map(|is_needed| PutData::AckTransient(is_needed != 0)),
        DbrType::PUT_ACKS => first().map(PutData::AckSeverity),
        DbrType::STSACK_STRING | DbrType::CLASS_NAME => None,
        _ => Some(PutData::Values(wire::decode(value))),
    }
}
