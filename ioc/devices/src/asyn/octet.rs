//! The asynOctet DTYPs. A record fills its mailbox and wakes its client, which answers through the mailbox.

use std::collections::VecDeque;
use std::sync::{Mutex, OnceLock};
use std::task::Poll;
use std::time::Duration;

use rtioc_db::menus::scan;
use rtioc_db::records::{LongText, Lsi, Lso, Printf, Stringin, Stringout, Waveform};
use rtioc_db::{
    Address, Array, Builder, Channel, Cycle, Database, Declared, Device, Failed, Field, FieldType, InterruptSource,
    LinkText, Record, RecordType, Severity, ShortText, Status, Transfer, Values, literal,
};
use rtioc_drivers::ports::{Access, Client, Event, Failure, Handle, Port, Ports};
use rtioc_rt::doorbell::Doorbell;
use rtioc_rt::pi_mutex::PiMutex;
use rtioc_rt::poison::lock;
use rtioc_rt::thread::{self, Class, Spec};
use rtioc_syntax::{escape, number};

use super::exchange::{timeout_of, urgency_of};
use super::{Exchange, Outcome, Request};

/// How many unsolicited messages may wait for one record.
const QUEUE: usize = 16;
const UNTIL_RUNNING: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Mode {
    CmdResponse,
    WriteRead,
    Read,
    Write,
    WriteBinary,
}

/// Where a record keeps its bytes.
#[derive(Clone, Copy)]
enum Value {
    Short(&'static Array),
    Long(&'static LongText),
    Bytes(&'static Array),
}

struct Octet {
    record: &'static Record,
    value: Value,
    mode: Mode,
    port: &'static Port,
    address: i32,
    timeout: Duration,
    /// The command, or the name of the PV that has it.
    parameter: String,
    source: &'static InterruptSource,
    mailbox: PiMutex<Mailbox>,
    handle: OnceLock<Handle>,
    must_fetch: Field<bool>,
}

#[derive(Default)]
struct Mailbox {
    is_asked: bool,
    output: Vec<u8>,
    reply: Vec<u8>,
    outcome: Option<Outcome>,
    /// Unsolicited messages: each one's length and outcome, and their bytes end to end.
    queue: VecDeque<(usize, Outcome)>,
    queued: Vec<u8>,
    has_lost: bool,
}

struct Talker {
    octet: &'static Octet,
    db: &'static Database,
    exchange: Exchange,
    overheard: Exchange,
    /// What comes during iocInit is kept for the start. What comes during a pause is not.
    has_been_running: bool,
    has_early_news: bool,
}

/// Reads the PVs of asynOctetWriteRead. They are in other lock sets, so a real-time thread would have to wait for them.
struct Fetcher {
    all: Mutex<Vec<(&'static Octet, Channel)>>,
    bell: Doorbell,
}

static FETCHER: OnceLock<Fetcher> = OnceLock::new();

pub fn register(builder: &mut Builder, ports: &'static Ports) {
    for (name, mode) in [("CmdResponse", Mode::CmdResponse), ("WriteRead", Mode::WriteRead), ("Read", Mode::Read)] {
        add(builder, ports, name, mode, |fields: &Stringin| Value::Short(&fields.val));
        add(builder, ports, name, mode, |fields: &Lsi| Value::Long(&fields.text.long));
        add(builder, ports, name, mode, |fields: &Waveform| Value::Bytes(&fields.elements.val));
    }
    add(builder, ports, "Write", Mode::Write, |fields: &Stringout| Value::Short(&fields.val));
    add(builder, ports, "Write", Mode::Write, |fields: &Lso| Value::Long(&fields.text.long));
    add(builder, ports, "Write", Mode::Write, |fields: &Printf| Value::Long(&fields.text));
    for (name, mode) in [("Write", Mode::Write), ("WriteBinary", Mode::WriteBinary)] {
        add(builder, ports, name, mode, |fields: &Waveform| Value::Bytes(&fields.elements.val));
    }
}

fn add<R: RecordType + Declared>(
    builder: &mut Builder,
    ports: &'static Ports,
    name: &str,
    mode: Mode,
    value: fn(&'static R) -> Value,
) {
    let bind = move |record: &'static Record, fields: &'static R, link: LinkText<'_>| {
        let (name, address, timeout, parameter) =
            parse(link).ok_or("the link must be @asyn(port,addr,timeout) or #Ln An @")?;
        let port = ports.find(&name).ok_or_else(|| format!("there is no port `{name}`"))?;
        port.check_address(address)?;
        let (value, parameter, source) = (value(fields), parameter.to_owned(), InterruptSource::new(name));
        let (mailbox, handle, must_fetch) = (PiMutex::new(Mailbox::default()), OnceLock::new(), Field::default());
        let octet =
            Octet { record, value, mode, port, address, timeout, parameter, source, mailbox, handle, must_fetch };
        Ok(Box::new(&*Box::leak(Box::new(octet))) as Box<dyn Device>)
    };
    builder.add_device::<R>(&format!("asynOctet{name}"), bind);
}

fn parse(link: LinkText<'_>) -> Option<(String, i32, Duration, &str)> {
    let text = match link {
        LinkText::Hardware(Address::Inst(text)) => text,
        LinkText::Hardware(Address::Gpib { link, address, parm }) => {
            return Some((format!("L{link}"), address, Duration::from_secs(1), parm));
        }
        _ => return None,
    };
    let (inside, parameter) =
        text.trim_start().strip_prefix("asyn")?.trim_start().strip_prefix('(')?.split_once(')')?;
    let mut words = inside.split([',', ' ', '\t']).filter(|word| !word.is_empty());
    let (name, address, seconds) = (words.next()?, words.next().unwrap_or("0"), words.next().unwrap_or("1"));
    let address = number::parse_i64(address.as_bytes(), number::Radix::Auto).ok()?.try_into().ok()?;
    let timeout = timeout_of(seconds.parse().ok()?);
    words.next().is_none().then(|| (name.to_owned(), address, timeout, parameter.trim_start()))
}

impl Device for &'static Octet {
    fn init(&self, cycle: &mut Cycle) -> Result<Option<Transfer>, String> {
        let (db, array) = (cycle.db(), self.value.array());
        if !matches!(array.field_type(), FieldType::Char | FieldType::UChar) {
            return Err("asynOctet needs FTVL to be CHAR or UCHAR".to_owned());
        } else if let Some((tag, _)) =
            db.info(self.record).iter().find(|tag| tag.0.ends_with("READBACK") && tag.1 == "1")
        {
            return Err(format!("asynOctet does not have the info tag {tag} here"));
        } else if self.mode == Mode::WriteRead {
            let name = self.parameter.trim_end();
            Fetcher::add(self, db.channel(name).ok_or_else(|| format!("this IOC has no PV `{name}` to send"))?)?;
        }
        let room = array.capacity() - usize::from(!matches!(self.value, Value::Bytes(_)));
        let reads = (!matches!(self.mode, Mode::Write | Mode::WriteBinary)).then_some(room);
        let request = Request { writes: self.mode != Mode::Read, reads, timeout: self.timeout };
        let output_bytes = if reads.is_some() { self.parameter.len().max(ShortText::SIZE) } else { room };
        let mut mailbox = self.mailbox.lock();
        mailbox.output.reserve(output_bytes);
        mailbox.reply.reserve(reads.unwrap_or(0));
        mailbox.queue.reserve(QUEUE);
        mailbox.queued.reserve(QUEUE * reads.unwrap_or(0));
        if self.mode == Mode::CmdResponse {
            mailbox.output.extend_from_slice(&escape::unescape(self.parameter.as_bytes()));
        }
        drop(mailbox);
        let (exchange, overheard) = (Exchange::new(request, output_bytes), Exchange::new(request, 0));
        let talker = Talker { octet: self, db, exchange, overheard, has_been_running: false, has_early_news: false };
        self.handle.get_or_init(|| self.port.join(self.address, talker)).wake();
        Ok(None)
    }

    fn transfer(&self, cycle: &mut Cycle) -> Poll<Result<Transfer, Failed>> {
        let mailbox = &mut *self.mailbox.lock();
        if let Some(outcome) = mailbox.outcome.take().filter(|_| cycle.is_resumed()) {
            return Poll::Ready(self.accept(outcome, &mailbox.reply, cycle));
        } else if self.record.scan.get() != scan::INTERRUPT {
            mailbox.queue.clear();
            mailbox.queued.clear();
        } else if let Some((length, outcome)) = mailbox.queue.pop_front() {
            if std::mem::take(&mut mailbox.has_lost) {
                cycle.raise_with(Status::Read, Severity::Minor, Some(literal!("messages were lost")));
            }
            if !mailbox.queue.is_empty() {
                self.source.request();
            }
            return Poll::Ready(self.accept(outcome, mailbox.queued.drain(..length).as_slice(), cycle));
        }
        let array = self.value.array();
        let mut replace = |bytes: &[u8]| bytes.clone_into(&mut mailbox.output);
        match (self.mode, FETCHER.get()) {
            (Mode::Write, _) => array.with_text(replace),
            (Mode::WriteBinary, _) => array.with(|values| values.for_each_bytes(&mut replace)),
            (Mode::WriteRead, Some(fetcher)) => {
                self.must_fetch.set(true);
                fetcher.bell.ring();
                return Poll::Pending;
            }
            _ => {}
        }
        mailbox.is_asked = true;
        self.wake();
        Poll::Pending
    }

    fn hurry(&self) {
        self.wake();
    }

    fn interrupt_source(&self) -> Option<&'static InterruptSource> {
        self.wake();
        (!matches!(self.mode, Mode::Write | Mode::WriteBinary)).then_some(self.source)
    }
}

impl Octet {
    fn wake(&self) {
        self.handle.get().inspect(|handle| handle.wake());
    }

    fn accept(&self, outcome: Outcome, reply: &[u8], cycle: &mut Cycle) -> Result<Transfer, Failed> {
        match outcome {
            Outcome::Failed(Failure::Timeout) => return Err(cycle.fail(Status::Timeout, None)),
            Outcome::Failed(Failure::Disconnected) => return Err(cycle.fail(Status::Comm, None)),
            Outcome::Overflow => {
                _ = cycle.raise_with(Status::Read, Severity::Minor, Some(literal!("the reply is cut")))
            }
            Outcome::Complete => {}
        }
        match self.value {
            _ if matches!(self.mode, Mode::Write | Mode::WriteBinary) => return Ok(Transfer::Value),
            Value::Short(array) => array.set_text(reply),
            Value::Long(text) => text.set(reply),
            Value::Bytes(array) => {
                _ = array.write(reply.len(), |room| {
                    room.copy_from_bytes(reply);
                    Ok(())
                });
            }
        }
        self.record.udf.set(false);
        Ok(Transfer::Value)
    }

    fn enqueue(&self, outcome: Outcome, message: &[u8]) {
        let mailbox = &mut *self.mailbox.lock();
        if mailbox.queue.len() == QUEUE
            && let Some((length, _)) = mailbox.queue.pop_front()
        {
            mailbox.queued.drain(..length);
            mailbox.has_lost = true;
        }
        mailbox.queue.push_back((message.len(), outcome));
        mailbox.queued.extend_from_slice(message);
        self.source.request();
    }
}

impl Value {
    fn array(self) -> &'static Array {
        match self {
            Self::Short(array) | Self::Bytes(array) => array,
            Self::Long(text) => &text.val,
        }
    }
}

impl Talker {
    /// A request for a scan is lost until the IOC runs, so it is repeated then.
    fn note_news(&mut self) {
        self.has_early_news |= !self.has_been_running;
    }
}

impl Client for Talker {
    fn notify(&mut self, event: Event<'_>, port: &mut Access<'_>) {
        let (octet, lost) = (self.octet, Outcome::Failed(Failure::Disconnected));
        let is_interrupted = octet.record.scan.get() == scan::INTERRUPT;
        let listens = is_interrupted && !octet.port.is_polled();
        port.listen(listens);
        let is_running = self.db.is_running();
        self.has_been_running |= is_running;
        if self.has_been_running && std::mem::take(&mut self.has_early_news) {
            octet.source.request();
        }
        match event {
            Event::Woken => {
                let mut mailbox = octet.mailbox.lock();
                if std::mem::take(&mut mailbox.is_asked) {
                    self.exchange.output.clone_from(&mailbox.output);
                    self.exchange.begin(urgency_of(octet.record), port);
                } else {
                    port.set_timer(Some(UNTIL_RUNNING));
                }
                if octet.record.is_held() {
                    port.jump_queue();
                }
            }
            // A device that is absent from the start sends no news.
            Event::Timer if !is_running => port.set_timer(Some(UNTIL_RUNNING)),
            Event::Timer | Event::Connection(false) if is_interrupted && !octet.port.is_connected() => {
                self.overheard.reply.clear();
                octet.enqueue(lost, &[]);
            }
            Event::ServiceRequest(_) if is_interrupted => {
                octet.source.request();
                self.note_news();
            }
            Event::Overheard { mut bytes, is_end } if listens => {
                while !bytes.is_empty()
                    && let Some(outcome) = self.overheard.gather(&mut bytes, is_end, port)
                {
                    if is_running || !self.has_been_running {
                        octet.enqueue(outcome, &self.overheard.reply);
                        self.note_news();
                    }
                    self.overheard.reply.clear();
                }
            }
            _ => {
                let Some(outcome) = self.exchange.advance(event, port) else { return };
                let mut mailbox = octet.mailbox.lock();
                mailbox.outcome = Some(outcome);
                if !matches!(outcome, Outcome::Failed(_)) {
                    mailbox.reply.clone_from(&self.exchange.reply);
                }
                self.db.complete(octet.record);
                if self.has_early_news {
                    port.set_timer(Some(UNTIL_RUNNING));
                }
            }
        }
    }

    fn output(&self) -> &[u8] {
        &self.exchange.output
    }
}

impl Fetcher {
    fn add(octet: &'static Octet, channel: Channel) -> Result<(), String> {
        let fetcher = FETCHER.get_or_init(|| Self { all: Mutex::default(), bell: Doorbell::new() });
        let mut all = lock(&fetcher.all);
        if all.is_empty() {
            let spec = Spec { name: "asynFetch".to_owned(), class: Class::Housekeeping };
            thread::spawn(spec, move || fetcher.run()).map_err(|cause| format!("cannot start a thread: {cause}"))?;
        }
        all.push((octet, channel));
        Ok(())
    }

    fn run(&self) {
        loop {
            self.bell.wait(None);
            for (octet, channel) in lock(&self.all).iter().filter(|entry| entry.0.must_fetch.update(false)) {
                let command = channel.refreshed().read(FieldType::String, 1, |values, _| match values {
                    Values::String([text]) => escape::unescape(text.as_bytes()).into_owned(),
                    _ => Vec::new(),
                });
                let mut mailbox = octet.mailbox.lock();
                mailbox.output.clone_from(&command.unwrap_or_default());
                mailbox.is_asked = true;
                drop(mailbox);
                octet.wake();
            }
        }
    }
}
