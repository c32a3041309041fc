//! Clients' puts on their way to the database's worker, and the news that comes back.

use std::sync::{Arc, Mutex};

use rtioc_ca::shared::{audit_line, log_audit};
use rtioc_db::{Channel, Database, Progress, Put, PutData, PutError, PutOrder, PutSender};
use rtioc_rt::doorbell::PollDoorbell;
use rtioc_rt::poison::lock;

use super::circuit::Rights;
use super::core::Key;
use super::operation::Options;
use crate::codec::{Type, Value};
use crate::pv::{Mapping, Pv};

/// About what a put costs besides its value.
const OVERHEAD_BYTES: usize = 1024;

type News = Vec<(Ticket, Result<(), PutError>)>;

/// The puts of all clients.
pub struct Puts {
    batch: Vec<PutOrder>,
    news: Arc<Mutex<News>>,
    bell: Arc<PollDoorbell>,
}

/// Who asked for a put, and how.
#[derive(Clone, Copy)]
pub struct Ticket {
    pub key: Key,
    /// Tells the circuit from a later one with its number.
    pub serial: u64,
    pub command: u8,
    pub step: u8,
    pub bytes: usize,
}

/// A put that has been checked.
pub struct Plan {
    channel: Channel,
    data: PutData,
    waits: bool,
    /// What TRAPWRITE logs of it.
    audit: Vec<String>,
}

impl Plan {
    /// What `sent` asks of a PV. `client` names the client, for the log.
    pub fn new(
        pv: &Pv,
        sent: &Value,
        options: &Options,
        rights: &[Rights],
        client: impl Fn() -> String,
    ) -> Result<Self, String> {
        let (mut steps, mut audit) = (Vec::new(), Vec::new());
        for (member, rights) in pv.members.iter().zip(rights) {
            let channel = member.target.channel;
            let data = match member.put_data(&pv.layout.of, sent)?.filter(|_| member.takes_puts) {
                Some(data) => data,
                None if member.mapping == Mapping::Process && channel.field().name == "PROC" => {
                    PutData::Forced { data: PutData::Process.into(), processes: true }
                }
                None if member.mapping == Mapping::Process => PutData::Process,
                None if !pv.is_group && *sent == Value::Absent => PutData::Process,
                None => continue,
            };
            if !rights.may_write {
                let cause = if channel.is_writable() { "the client may not write it" } else { "it is read-only" };
                return Err(format!("{channel}: {cause}"));
            }
            audit.extend(rights.traps_writes.then(|| audit_line(&client(), channel, &data)));
            let forced = |processes| PutData::Forced { data: data.clone().into(), processes };
            steps.push((channel, options.process.map(forced).unwrap_or(data)));
        }
        if has_list(&pv.layout.of, sent) {
            return Err("an array of structures cannot be written".into());
        }
        let (channel, data) = match (steps.first(), pv.is_group) {
            (None, false) => return Err("only the value can be written".into()),
            (None, true) => return Err("the put changes no field that has a `+putorder`".into()),
            (Some(_), false) => steps.remove(0),
            (Some(&(first, _)), true) => {
                (first, PutData::Together { steps, is_atomic: options.atomic.unwrap_or(pv.is_atomic) })
            }
        };
        Ok(Self { channel, data, waits: options.blocks && !pv.is_group, audit })
    }

    /// About the memory that it holds.
    pub fn bytes(&self) -> usize {
        value_bytes(&self.data) + OVERHEAD_BYTES
    }
}

impl Puts {
    pub fn new(bell: Arc<PollDoorbell>) -> Self {
        Self { batch: Vec::new(), news: Arc::default(), bell }
    }

    pub fn add(&mut self, db: &'static Database, ticket: Ticket, plan: Plan) {
        let (Plan { channel, data, waits, audit }, news, bell) = (plan, self.news.clone(), self.bell.clone());
        let mut has_waited = false;
        let reply = Box::new(move |progress| {
            let outcome = if let Progress::Done(outcome) = progress { Some(outcome) } else { None };
            audit.iter().for_each(|line| log_audit(db, line, outcome.as_ref(), has_waited));
            has_waited = true;
            lock(&news).extend(outcome.map(|outcome| (ticket, outcome)));
            bell.ring();
        });
        let sender = PutSender { client: ticket.serial, channel: Some(ticket.key.1) };
        self.batch.push(PutOrder::Put(Put { channel, data, wait: waits, reply }, Some(sender)));
    }

    /// Ends the puts that wait for their turn: that of one operation, or all of the client's.
    pub fn cancel(&mut self, serial: u64, id: Option<u32>) {
        self.batch.push(PutOrder::Cancel(PutSender { client: serial, channel: id }));
    }

    /// Hands over what was added, with one wake-up.
    pub fn submit(&mut self, db: &Database) {
        if !self.batch.is_empty() {
            db.queue_orders(self.batch.drain(..));
        }
    }

    pub fn take_news(&mut self) -> News {
        std::mem::take(&mut *lock(&self.news))
    }
}

fn value_bytes(data: &PutData) -> usize {
    match data {
        PutData::Values(values) => values.as_values().len() * values.as_values().field_type().size(),
        PutData::Text(text) => text.len(),
        PutData::Forced { data, .. } => value_bytes(data),
        PutData::Together { steps, .. } => steps.iter().map(|(_, data)| value_bytes(data)).sum(),
        PutData::Process | PutData::AckTransient(_) | PutData::AckSeverity(_) => 0,
    }
}

fn has_list(of: &Type, sent: &Value) -> bool {
    let Value::Parts(parts) = sent else { return false };
    matches!(of, Type::List(_)) || of.members().iter().zip(parts).any(|((_, of), part)| has_list(of, part))
}
