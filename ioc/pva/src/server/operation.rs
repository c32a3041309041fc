//! A get, a put or a monitor: what its request asks for, and the replies that carry a value.

use std::sync::Arc;

use rtioc_ca::shared::Output;
use rtioc_db::{Events, read_together};

use super::SERVER;
use super::core::{Key, Scratch, Shared};
use super::monitor::{Monitor, Update};
use crate::codec::{BitSet, Type, Value, command, step};
use crate::pv::{Changes, Pv, Reading};

const DEFAULT_QUEUE: u32 = 4;
/// The most updates that one monitor keeps.
const LONGEST_QUEUE: u32 = 1024;
/// How long a group may be changing at every attempt before it is sent as it is, and says so.
const PATIENCE_NS: u64 = 500_000_000;

pub struct Operation {
    pub key: Key,
    pub command: u8,
    pub sid: u32,
    pub pv: Arc<Pv>,
    pub options: Options,
    pub monitor: Option<Monitor>,
    /// The subcommand of a get that has not been answered.
    pub unanswered: Option<u8>,
    pub is_putting: bool,
    /// It is in its circuit's queue, or among the delayed.
    pub is_queued: bool,
    selected: BitSet,
    /// About the size of its last reply.
    reply_bytes: usize,
    changing_since: Option<u64>,
    was_torn: bool,
}

/// What `record._options` says.
pub struct Options {
    pub process: Option<bool>,
    pub blocks: bool,
    pub atomic: Option<bool>,
    pub pipelines: bool,
    pub queue_size: u32,
    pub mask: Events,
}

/// What came of an attempt to send a value.
#[derive(PartialEq, Eq)]
pub enum Sent {
    Done,
    /// The group was changing, and nothing was written.
    NotYet,
}

impl Options {
    pub fn read(of: &Type, request: &Value) -> Result<Self, String> {
        let all = request.at(of, "record._options");
        let option = |name| all.and_then(|(of, all)| all.at(of, name)).map(|(_, value)| value);
        let truth = |name| match option(name).map(|value| (value.text(), value.number::<f64>())) {
            None => Ok(None),
            Some((Some(b"passive"), _)) if name == "process" => Ok(None),
            Some((Some(word @ (b"true" | b"false")), _)) => Ok(Some(word == b"true")),
            Some((_, Some(number))) => Ok(Some(number != 0.0)),
            Some(_) => Err(format!("the option `{name}` must be true or false")),
        };
        let queue_size = option("queueSize").map_or(Some(DEFAULT_QUEUE.into()), Value::number::<i64>);
        let mask = option("DBE").map_or(Events::empty(), |value| {
            let words = String::from_utf8_lossy(value.text().unwrap_or_default());
            let named = [("VALUE", Events::VALUE), ("ARCHIVE", Events::LOG), ("ALARM", Events::ALARM)];
            let named = named.into_iter().filter(|(word, _)| words.contains(word)).map(|(_, events)| events);
            value.number().map_or_else(|| named.collect(), Events::from_bits_truncate) - Events::PROPERTY
        });
        Ok(Self {
            process: truth("process")?,
            blocks: truth("block")? == Some(true),
            atomic: truth("atomic")?,
            pipelines: truth("pipeline")? == Some(true),
            queue_size: queue_size.ok_or("the option `queueSize` must be a number")?.clamp(1, LONGEST_QUEUE.into())
                as u32,
            mask: if mask.is_empty() { Events::VALUE | Events::ALARM } else { mask },
        })
    }
}

impl Operation {
    pub fn new(
        key: Key,
        command: u8,
        sid: u32,
        pv: Arc<Pv>,
        request: &(Type, Value),
        window: u32,
    ) -> Result<Self, String> {
        let mut options = Options::read(&request.0, &request.1)?;
        if command == command::PROCESS {
            (options.process, options.blocks) = (Some(true), true);
        }
        let selected = pv.select(request.0.locate("field").map(|(_, wanted)| wanted))?;
        let monitor = (command == command::MONITOR)
            .then(|| Monitor::new(options.mask, options.queue_size, options.pipelines.then_some(window)));
        Ok(Self {
            key,
            command,
            sid,
            options,
            monitor,
            unanswered: None,
            is_putting: false,
            is_queued: false,
            selected,
            reply_bytes: pv.members.iter().map(|member| member.most_bytes().min(1 << 30)).sum(),
            pv,
            changing_since: None,
            was_torn: false,
        })
    }

    /// What it counts for against the limits on clients.
    pub fn load(&self) -> usize {
        let queue = self.monitor.as_ref().map_or(1, |monitor| monitor.queue_size.div_ceil(16) as usize);
        self.pv.members.len().max(1) * queue
    }

    /// Whether [`send_next`](Self::send_next) has work.
    pub fn can_send(&self) -> bool {
        self.unanswered.is_some()
            || self.monitor.as_ref().is_some_and(|it| !it.queue.is_empty() && it.window != Some(0))
    }

    /// Sends an update at once if nothing is in its way, and otherwise queues it.
    #[inline]
    pub fn deliver(&mut self, update: Update, output: &mut Output, shared: &mut Shared) {
        let Some(monitor) = &self.monitor else { return };
        let is_clear = update.event.is_some() && monitor.queue.is_empty() && monitor.window != Some(0);
        let (has_room, before) = (!output.is_full() && shared.scratch.spare.has_headroom(), output.capacity());
        if is_clear && has_room && self.send(0, &update, output, shared) == Sent::Done {
            shared.scratch.spare.note_growth(output, before);
        } else if let Some(monitor) = &mut self.monitor {
            monitor.push(update, self.pv.members.len());
        }
    }

    /// Sends the answer to a get, or the oldest update.
    pub fn send_next(&mut self, output: &mut Output, shared: &mut Shared) -> Sent {
        if let Some(step) = self.unanswered {
            let sent = self.send(step, &Update { changes: Changes::Everything, ..Update::default() }, output, shared);
            self.unanswered.take_if(|_| sent == Sent::Done);
            return sent;
        }
        let Some(update) = self.monitor.as_mut().and_then(|monitor| monitor.queue.pop_front()) else {
            return Sent::Done;
        };
        let sent = self.send(0, &update, output, shared);
        if let Some(monitor) = self.monitor.as_mut().filter(|_| sent == Sent::NotYet) {
            monitor.queue.push_front(update);
        }
        sent
    }

    #[inline]
    fn send(&mut self, step: u8, update: &Update, output: &mut Output, shared: &mut Shared) -> Sent {
        let (pv, Scratch { spare, marked }) = (&*self.pv, &mut shared.scratch);
        let wants_atomic = pv.is_group && (self.monitor.is_some() || self.options.atomic.unwrap_or(pv.is_atomic));
        let is_torn = self.changing_since.is_some_and(|since| shared.now - since > PATIENCE_NS);
        let is_whole = matches!(update.changes, Changes::Everything);
        pv.mark(&update.changes, &self.selected, marked);
        if marked.is_empty() && !is_whole {
            return Sent::Done;
        } else if pv.is_group && (is_torn || self.was_torn) {
            marked.extend(pv.layout.of.locate("record._options.atomic").map(|(bit, _)| bit));
        }
        let queue_size = self.monitor.as_ref().map_or(0, |monitor| monitor.queue_size);
        let is_atomic = wants_atomic && !is_torn;
        let reading = Reading { changes: &update.changes, event: update.event.as_ref(), queue_size, is_atomic };
        let out = output.room(self.reply_bytes, spare);
        let start = out.len();
        let written = SERVER.send(out, self.command, |writer| {
            writer.u32(self.key.1).u8(step);
            if self.monitor.is_none() {
                writer.status(Ok(()));
            }
            marked.encode(writer);
            let written = if is_atomic && update.event.is_none() {
                let channels: Vec<_> = pv.members.iter().map(|member| member.target.channel).collect();
                read_together(&channels, || pv.write(marked, reading, writer))?
            } else {
                pv.write(marked, reading, writer)
            };
            if self.monitor.is_some() {
                match &update.overrun {
                    Changes::Nothing => marked.clear(),
                    overrun => pv.mark(overrun, &self.selected, marked),
                }
                marked.encode(writer);
            }
            Some(written)
        });
        self.reply_bytes = self.reply_bytes.min(out.capacity()).max(out.len() - start);
        match written {
            None => {
                out.truncate(start);
                self.changing_since.get_or_insert(shared.now);
                return Sent::NotYet;
            }
            Some(Err(cause)) => {
                out.truncate(start);
                self.fail(step, &format!("the value cannot be read: {cause}"), output);
            }
            Some(Ok(version)) => {
                if let Some(monitor) = &mut self.monitor {
                    monitor.window = monitor.window.map(|window| window.saturating_sub(1));
                    monitor.note_reading(version);
                }
            }
        }
        if is_torn {
            let first = self.pv.members[0].target.channel;
            shared.complaints.warn(format_args!("the group of {first} changes faster than it can be read atomically"));
        }
        (self.changing_since, self.was_torn) = (None, is_torn);
        Sent::Done
    }

    /// Tells the client that a step has failed. That is the last that it hears of a monitor.
    pub fn fail(&mut self, step: u8, cause: &str, output: &mut Output) {
        let step = if let Some(monitor) = &mut self.monitor {
            monitor.window = Some(0);
            step::DESTROY
        } else {
            step
        };
        conclude(output, self.command, self.key.1, step, Err(cause));
    }
}

/// Appends a reply that has only a status.
pub fn conclude(output: &mut Output, command: u8, id: u32, step: u8, status: Result<(), &str>) {
    SERVER.send(output.buffer(), command, |writer| _ = writer.u32(id).u8(step).status(status));
}
