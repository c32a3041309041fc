//! One PV, with its monitor and its put, and the links that share them.

use std::collections::BTreeMap;
use std::sync::Arc;

use rtioc_ca::shared::{Complaints, Conversion};
use rtioc_db::{Cycle, Database, Direction, OwnedValues, Values, read_together};
use rtioc_syntax::link::Process;

use super::link::{Link, Outgoing, VALUE_PATHS, View, put_type};
use super::session::Session;
use crate::codec::{BitSet, Decoded, Order, Reader, Scalar, Type, Value, Writer, command, step};

/// A channel's monitor has the channel's number, and its put has this bit besides.
pub const PUT_BIT: u32 = 1 << 31;
/// How often a put waits for the processing that is filling its deferred fields.
const PATIENCE: u32 = 50;

#[derive(Default)]
pub struct Channel {
    pub id: u32,
    pub name: String,
    pub entries: Vec<Entry>,
    /// The session with its server, once it has been found.
    pub session: Option<usize>,
    pub has_asked: bool,
    /// The sequence number of the put that wants the waiting ones sent.
    pub flush: Option<u64>,
    /// The queue's size, and whether it is pipelined.
    pub queue: (u32, bool),
    sid: Option<u32>,
    of: Option<Type>,
    value: Value,
    unacknowledged: u32,
    flight: Option<Vec<(Arc<Link>, Outgoing)>>,
    /// The put under way reads the value, and writes that.
    writes_back: bool,
    hesitations: u32,
}

pub struct Entry {
    pub link: Arc<Link>,
    waiting: Option<Outgoing>,
    has_complained: bool,
}

/// What a channel needs of the worker.
pub struct Context {
    pub db: &'static Database,
    pub complaints: Complaints,
    /// The links that want their records processed: by channel, `monorder` and record.
    pub due: BTreeMap<(u32, i64, u32), Arc<Link>>,
}

impl Channel {
    pub fn new(id: u32, name: String, queue: (u32, bool)) -> Self {
        Self { id, name, queue, ..Self::default() }
    }

    pub fn is_connected(&self) -> bool {
        self.value != Value::Absent
    }

    /// Whether a put is waiting or under way.
    pub fn is_busy(&self) -> bool {
        self.is_connected() && (self.flush.is_some() || self.flight.is_some())
    }

    pub fn add(&mut self, link: Arc<Link>, context: &mut Context) {
        self.entries.push(Entry { link, waiting: None, has_complained: false });
        if self.is_connected() {
            self.publish(self.entries.len() - 1, true, context);
        }
    }

    pub fn remove(&mut self, link: &Arc<Link>, context: &Context) {
        for Entry { link, waiting, .. } in self.entries.extract_if(.., |entry| Arc::ptr_eq(&entry.link, link)) {
            waiting.iter().chain(&link.take_put()).for_each(|put| finish(&link, put, true, context));
        }
    }

    pub fn ask(&mut self, session: &mut Session) {
        if session.is_validated && !std::mem::replace(&mut self.has_asked, true) {
            session.send(command::CREATE_CHANNEL, |writer| writer.u16(1).u32(self.id).text(&self.name));
        }
    }

    /// Gives the channel up, at the server too if `session` still stands.
    pub fn disconnect(&mut self, session: Option<&mut Session>, context: &mut Context) {
        if let Some((session, sid)) = session.zip(self.sid.take()) {
            session.send(command::DESTROY_CHANNEL, |writer| writer.u32(sid).u32(self.id));
        }
        let was_connected = self.is_connected();
        (self.session, self.has_asked, self.of, self.value, self.unacknowledged) = Default::default();
        (0..self.entries.len()).filter(|_| was_connected).for_each(|index| self.publish(index, true, context));
        // That took each lock set, so whoever was filling a slot has finished.
        self.collect();
        for (link, put) in self.flight.take().into_iter().flatten() {
            match self.entries.iter_mut().find(|entry| Arc::ptr_eq(&entry.link, &link) && entry.waiting.is_none()) {
                Some(entry) => (self.flush, entry.waiting) = (Some(put.sequence), Some(put)),
                None => finish(&link, &put, true, context),
            }
        }
        for Entry { link, waiting, .. } in &mut self.entries {
            waiting.take_if(|_| !link.settings.retries).inspect(|lost| finish(link, lost, true, context));
        }
    }

    /// Takes what the scan threads have written.
    pub fn collect(&mut self) {
        for Entry { link, waiting, .. } in &mut self.entries {
            let Some(mut put) = link.take_put() else { continue };
            put.completes |= waiting.as_ref().is_some_and(|replaced| replaced.completes);
            if !link.settings.is_deferred || put.values.is_none() {
                self.flush = self.flush.max(Some(put.sequence));
            }
            *waiting = Some(put);
        }
    }

    /// Begins a put of all that is waiting, unless one is under way. False if it should be tried again soon.
    pub fn begin_put(&mut self, session: &mut Session, context: &Context) -> bool {
        let Some(sid) = self.sid.filter(|_| self.is_connected() && self.flight.is_none() && self.flush.is_some())
        else {
            return true;
        };
        let deferred = self.entries.iter().filter(|entry| entry.link.settings.is_deferred);
        let writers: Vec<_> = deferred.filter_map(|entry| context.db.channel_of(entry.link.record, "")).collect();
        // Fields that go together must come from the same processing.
        if !writers.is_empty() && read_together(&writers, || self.collect()).is_none() && self.hesitations < PATIENCE {
            self.hesitations += 1;
            return false;
        }
        (self.flush, self.hesitations) = (None, 0);
        let puts = self.entries.iter_mut().filter_map(|entry| Some((entry.link.clone(), entry.waiting.take()?)));
        let mut puts: Vec<_> = puts.collect();
        puts.sort_by_key(|(_, put)| put.sequence);
        let wishes = puts.iter().filter_map(|(link, put)| match put.values {
            None => Some(true),
            Some(_) => link.settings.process.map(|process| process != Process::Npp),
        });
        let process = wishes.max().map_or("passive", word);
        let blocks = word(puts.iter().any(|(_, put)| put.completes));
        // To one field of PVXS, a put of nothing is a put of zero. Its own links write the present value back.
        let is_one_field =
            self.of.as_ref().is_some_and(|of| of.locate("value").is_some() && of.locate("record").is_none());
        let could_zero = is_one_field && session.server.is_some() && !self.name.ends_with(".PROC");
        self.writes_back = could_zero && puts.iter().all(|(_, put)| put.values.is_none());
        if !puts.is_empty() {
            session.send(command::PUT, |writer| {
                request(
                    writer.u32(sid).u32(self.id | PUT_BIT).u8(step::INIT),
                    self.writes_back.then_some("value"),
                    [("process", process), ("block", blocks)],
                )
            });
            self.flight = Some(puts);
        }
        true
    }

    /// Takes a message for this channel, after its number. `Ok(Err(_))` means that the channel must be given up.
    pub fn hear(
        &mut self,
        command: u8,
        body: &mut Reader<'_>,
        session: &mut Session,
        context: &mut Context,
    ) -> Decoded<Result<(), String>> {
        let (size, pipelines) = self.queue;
        match (command, self.sid) {
            (command::CREATE_CHANNEL, None) => {
                let sid = body.u32()?;
                Ok(body.status()?.map(|()| {
                    self.sid = Some(sid);
                    session.send(command::MONITOR, |writer| {
                        writer.u32(sid).u32(self.id).u8(step::INIT | if pipelines { step::ACKNOWLEDGE } else { 0 });
                        request(writer, None, [("queueSize", &size.to_string()), ("pipeline", word(pipelines))]);
                        if pipelines { writer.u32(size) } else { writer }
                    });
                }))
            }
            (command::DESTROY_CHANNEL, Some(_)) => Ok(Err("the server has closed the channel".into())),
            (command::MONITOR, Some(sid)) => self.hear_monitor(sid, body, session, context),
            (command::PUT, Some(sid)) => self.hear_put(sid, body, session, context).map(Ok),
            _ => Ok(Ok(())),
        }
    }

    fn hear_monitor(
        &mut self,
        sid: u32,
        body: &mut Reader<'_>,
        session: &mut Session,
        context: &mut Context,
    ) -> Decoded<Result<(), String>> {
        let step = body.u8()?;
        if step & step::DESTROY != 0 {
            return Ok(body.status()?.and(Err("the server has ended the monitor".into())));
        } else if step & step::INIT != 0 {
            let status = body.status()?;
            if status.is_ok() {
                self.of = Type::decode(body, &mut session.types)?;
                session.send(command::MONITOR, |writer| writer.u32(sid).u32(self.id).u8(step::SWITCH | step::GET));
            }
            return Ok(status);
        }
        let was_connected = self.is_connected();
        let of = self.of.as_ref().ok_or(body.fault("an update has come before its type"))?;
        self.value.merge(of, body, &mut session.types)?;
        self.unacknowledged += u32::from(self.queue.1);
        if 2 * self.unacknowledged >= self.queue.0 {
            let count = std::mem::take(&mut self.unacknowledged);
            session.send(command::MONITOR, |writer| writer.u32(sid).u32(self.id).u8(step::ACKNOWLEDGE).u32(count));
        }
        (0..self.entries.len()).for_each(|index| self.publish(index, !was_connected, context));
        Ok(Ok(()))
    }

    fn hear_put(
        &mut self,
        sid: u32,
        body: &mut Reader<'_>,
        session: &mut Session,
        context: &mut Context,
    ) -> Decoded<()> {
        let (step, mut status) = (body.u8()?, body.status()?);
        if step & step::GET != 0 && status.is_ok() {
            session.send(command::PUT, |writer| writer.u32(sid).u32(self.id | PUT_BIT).u8(0).bytes(body.rest()));
            return Ok(());
        } else if step & step::INIT != 0 && status.is_ok() {
            let of = Type::decode(body, &mut session.types)?.ok_or(body.fault("a put has no type"))?;
            if self.writes_back {
                session.send(command::PUT, |writer| writer.u32(sid).u32(self.id | PUT_BIT).u8(step::GET));
                return Ok(());
            }
            let puts = self.flight.iter().flatten().filter_map(|(link, put)| Some((link, put.values.as_ref()?)));
            let fields = puts.map(|(link, values)| Self::encode(&of, link, values.as_values(), session.sender.order));
            match fields.collect::<Result<BTreeMap<_, _>, _>>() {
                Ok(fields) => {
                    session.send(command::PUT, |writer| {
                        fields.keys().copied().collect::<BitSet>().encode(writer.u32(sid).u32(self.id | PUT_BIT).u8(0));
                        fields.values().fold(writer, |writer, bytes| writer.bytes(bytes))
                    });
                    return Ok(());
                }
                Err(cause) => status = Err(cause),
            }
        }
        session.send(command::DESTROY_REQUEST, |writer| writer.u32(sid).u32(self.id | PUT_BIT));
        for (link, put) in self.flight.take().into_iter().flatten() {
            if let Err(cause) = &status {
                context.complain(&link, cause);
            }
            finish(&link, &put, status.is_err(), context);
        }
        Ok(())
    }

    /// The bit of the field that a link writes, and `values` in that field's type.
    fn encode(of: &Type, link: &Link, values: Values<'_>, order: Order) -> Result<(usize, Vec<u8>), String> {
        let (base, node) = of.locate(&link.settings.field).ok_or("the PV has no such field")?;
        let (bit, leaf) = VALUE_PATHS.iter().find_map(|path| node.locate(path)).unwrap_or((0, node));
        let state = link.state_named(values).map(|state| [state as i32]);
        let mut values = state.as_ref().map_or(values, |state| Values::Long(state));
        let mut bytes = Vec::new();
        let mut writer = Writer::new(&mut bytes, order);
        let scalar = match leaf {
            Type::Scalar(_) if values.is_empty() => return Err("there is no element to write".into()),
            Type::Scalar(scalar) => {
                values = values.window(0, 1);
                *scalar
            }
            Type::Array(scalar) => {
                writer.size(values.len());
                *scalar
            }
            Type::Any => {
                let own = Scalar::Of(values.field_type());
                if values.len() == 1 { Type::Scalar(own) } else { Type::Array(own) }.encode(&mut writer);
                if values.len() != 1 {
                    writer.size(values.len());
                }
                own
            }
            _ => return Err("the field holds no numbers or strings".into()),
        };
        let mut converted = OwnedValues::new(put_type(scalar), 0);
        Conversion::PVA.write(values, converted.resized(values.len())).map_err(|cause| cause.to_string())?;
        match (scalar, converted.as_values()) {
            (Scalar::Bool, Values::Double(all)) => all.iter().for_each(|&number| _ = writer.u8((number != 0.0).into())),
            (_, elements) => _ = writer.elements(elements),
        }
        Ok((base + bit, bytes))
    }

    /// Shows a link the present state, and has its record processed if it asks for that.
    fn publish(&mut self, index: usize, is_news_of_connection: bool, context: &mut Context) {
        let Entry { link, has_complained, .. } = &mut self.entries[index];
        let view = self.of.as_ref().map(|of| View::new(of, &self.value, &link.settings));
        let is_useless = view.as_ref().is_some_and(|view| !view.has_values()) && link.direction != Direction::Forward;
        if is_useless && !std::mem::replace(has_complained, true) {
            context.complain(link, "the PV has no numbers or strings in that field");
        }
        link.show(view);
        if is_news_of_connection {
            context.db.with_lock_set(link.record, Cycle::announce_link_change);
        }
        let follows = match link.settings.process {
            Some(Process::Cpp) => link.record.is_passive(),
            process => process == Some(Process::Cp),
        };
        if follows && link.direction == Direction::In {
            context.due.insert((self.id, link.settings.order, link.record.id()), link.clone());
        }
    }
}

impl Context {
    pub fn complain(&mut self, link: &Link, cause: &str) {
        self.complaints.warn(format_args!("{link}: link to {}: {cause:.200}", link.settings.pv.escape_debug()));
    }
}

/// Resumes a record that waits for this put.
fn finish(link: &Link, put: &Outgoing, has_failed: bool, context: &Context) {
    if put.completes {
        if has_failed {
            link.completions.fail(put.ticket);
        }
        link.completions.end(put.ticket);
        context.db.complete(link.record);
    }
}

/// Writes a request for one field or for all, with these options.
fn request<'a, 'b>(writer: &'a mut Writer<'b>, only: Option<&str>, options: [(&str, &str); 2]) -> &'a mut Writer<'b> {
    let record = Type::structure("", [("_options", Type::structure("", options.map(|(name, _)| (name, Type::TEXT))))]);
    let fields = Type::structure("", only.map(|name| (name, Type::structure::<&str>("", []))));
    Type::structure("", [("field", fields), ("record", record)]).encode(writer);
    options.iter().fold(writer, |writer, (_, setting)| writer.text(setting))
}

fn word(truth: bool) -> &'static str {
    if truth { "true" } else { "false" }
}
