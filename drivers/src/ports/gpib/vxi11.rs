//! The core channel of VXI-11, to a GPIB gateway (VXI-11.2) or to an instrument itself (VXI-11.3).

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use super::rpc::{self, Call, Results};
use super::{Address, BusCommand, Gateway, Io, PIECE_BYTES, Reply, Request, milliseconds};
use crate::ports::wire::after;

const CORE_PROGRAM: u32 = 0x0607af;
const CORE_VERSION: u32 = 1;
const MAPPER_PATIENCE: Duration = Duration::from_secs(2);

const END_FLAG: u32 = 0x08;
const TERMINATOR_FLAG: u32 = 0x80;
const END_REASON: u32 = 4;
const NO_SUCH_LINK: u32 = 4;
const TIMED_OUT: u32 = 15;

/// What `device_docmd` does on a gateway's own link.
const SEND_COMMAND: u32 = 0x02_0000;
const BUS_STATUS: u32 = 0x02_0001;
const INTERFACE_CLEAR: u32 = 0x02_0010;
const SRQ_LINE: [u8; 2] = [0, 2];

/// Every primary address, alone and with each secondary one, and the gateway itself.
const MAX_LINKS: usize = 31 * 32 + 1;

/// How a VXI-11 port treats its server.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Vxi11Settings {
    /// The server's name for the bus or the instrument, such as `gpib0` or `inst0`.
    pub name: String,
    /// For what the port does by itself: making links and clearing the interface.
    pub timeout: Duration,
    /// Whether the interface is cleared after a transfer has timed out.
    pub recovers_with_ifc: bool,
    /// Whether each link locks its device against other controllers.
    pub locks_devices: bool,
    /// Whether it looks for service requests.
    pub watches_srq: bool,
}

pub struct Vxi11 {
    settings: Vxi11Settings,
    has_addresses: bool,
    links: Vec<Link>,
    call_id: u32,
    awaited: Option<Awaited>,
    deadline: u64,
    owes_ifc: bool,
    /// Room for a reply, or for a device's name.
    scratch: Vec<u8>,
}

#[derive(Clone, Copy)]
struct Link {
    /// `None` for the server itself.
    address: Option<Address>,
    id: u32,
    max_write: usize,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Awaited {
    Link(Option<Address>),
    Write(usize),
    Read,
    StatusByte,
    SrqLine,
    Receipt,
    Recovery,
}

#[derive(Clone, Copy)]
enum Procedure {
    CreateLink = 10,
    Write = 11,
    Read = 12,
    ReadStatusByte = 13,
    Trigger = 14,
    Clear = 15,
    Local = 17,
    DoCommand = 22,
}

/// Asks the port mapper at `mapper` where the core channel is. Blocks for a few seconds at most.
pub fn find_core_channel(mapper: SocketAddr) -> io::Result<SocketAddr> {
    let ask = || {
        let mut stream = TcpStream::connect_timeout(&mapper, MAPPER_PATIENCE)?;
        let (mut call, mut inbox, mut record, mut piece) = (Vec::new(), Vec::new(), Vec::new(), [0; 256]);
        let get_port = Call { id: 1, program: 100_000, version: 2, procedure: 3 };
        get_port.encode(&[CORE_PROGRAM, CORE_VERSION, libc::IPPROTO_TCP as u32, 0], None, &mut call);
        stream.write_all(&call)?;
        let start = std::time::Instant::now();
        while !rpc::take_record(&mut inbox, &mut record).map_err(io::Error::other)? {
            let left = MAPPER_PATIENCE.checked_sub(start.elapsed()).ok_or(io::ErrorKind::TimedOut)?;
            stream.set_read_timeout(Some(left))?;
            match stream.read(&mut piece) {
                Ok(0) => return Err(io::ErrorKind::UnexpectedEof.into()),
                Err(cause) if cause.kind() == io::ErrorKind::WouldBlock => return Err(io::ErrorKind::TimedOut.into()),
                read => inbox.extend_from_slice(&piece[..read?]),
            }
        }
        let port = Results::of(&record, get_port.id).and_then(|mut results| results.word());
        let port = u16::try_from(port.map_err(io::Error::other)?).ok().filter(|&port| port != 0);
        port.map(|port| SocketAddr::new(mapper.ip(), port)).ok_or_else(|| io::Error::other("it knows of no VXI-11"))
    };
    ask().map_err(|cause: io::Error| io::Error::other(format!("the port mapper: {cause}")))
}

impl Vxi11Settings {
    /// Whether the name is that of one instrument or serial line, which has no addresses.
    pub(crate) fn is_one_device(&self) -> bool {
        let name = self.name.to_ascii_lowercase();
        name.starts_with("inst") || name.starts_with("com") || name.contains(',')
    }
}

impl Vxi11 {
    pub fn new(settings: Vxi11Settings) -> Self {
        let scratch = Vec::with_capacity(rpc::MAX_RECORD_BYTES);
        let (has_addresses, links) = (!settings.is_one_device(), Vec::with_capacity(MAX_LINKS));
        Self { settings, has_addresses, links, call_id: 0, awaited: None, deadline: u64::MAX, owes_ifc: false, scratch }
    }

    fn call(&mut self, procedure: Procedure, words: &[u32], bytes: Option<&[u8]>, io: &mut Io<'_>) {
        self.call_id = self.call_id.wrapping_add(1);
        let call = Call { id: self.call_id, program: CORE_PROGRAM, version: CORE_VERSION, procedure: procedure as u32 };
        call.encode(words, bytes, io.outbox);
    }

    fn create_link(&mut self, address: Option<Address>, io: &mut Io<'_>) -> Awaited {
        let mut name = std::mem::take(&mut self.scratch);
        name.clear();
        name.extend_from_slice(self.settings.name.as_bytes());
        for part in address.iter().flat_map(|address| [Some(address.primary), address.secondary]).flatten() {
            let _a_vec_takes_it = write!(name, ",{part}");
        }
        let locks = self.settings.locks_devices && (address.is_some() || !self.has_addresses);
        self.call(Procedure::CreateLink, &[0, locks.into(), milliseconds(self.settings.timeout)], Some(&name), io);
        self.scratch = name;
        Awaited::Link(address)
    }

    fn ask(&mut self, request: Request<'_>, link: Link, timeout: Duration, io: &mut Io<'_>) -> Awaited {
        let (id, time) = (link.id, milliseconds(timeout));
        let simple = [id, 0, 0, time];
        let on_bus = |command, item_bytes| [id, 0, time, 0, command, 1, item_bytes];
        let (procedure, words, bytes, awaited): (_, &[u32], Option<&[u8]>, _) = match request {
            _ if self.owes_ifc => (Procedure::DoCommand, &on_bus(INTERFACE_CLEAR, 0), Some(&[]), Awaited::Recovery),
            Request::Write(bytes) => {
                let piece = &bytes[..bytes.len().min(link.max_write)];
                let flags = if piece.len() == bytes.len() { END_FLAG } else { 0 };
                (Procedure::Write, &[id, time, 0, flags], Some(piece), Awaited::Write(piece.len()))
            }
            Request::Read(terminator) => {
                let (flags, byte) = terminator.map_or((0, 0), |byte| (TERMINATOR_FLAG, byte.into()));
                (Procedure::Read, &[id, PIECE_BYTES as u32, time, 0, flags, byte], None, Awaited::Read)
            }
            Request::Command(BusCommand::SerialPoll) => (Procedure::ReadStatusByte, &simple, None, Awaited::StatusByte),
            Request::Command(BusCommand::Clear) => (Procedure::Clear, &simple, None, Awaited::Receipt),
            Request::Command(BusCommand::Trigger) => (Procedure::Trigger, &simple, None, Awaited::Receipt),
            Request::Command(BusCommand::Local) => (Procedure::Local, &simple, None, Awaited::Receipt),
            Request::Command(BusCommand::Universal(ref byte)) => {
                (Procedure::DoCommand, &on_bus(SEND_COMMAND, 1), Some(std::slice::from_ref(byte)), Awaited::Receipt)
            }
            Request::SenseSrq => (Procedure::DoCommand, &on_bus(BUS_STATUS, 2), Some(&SRQ_LINE), Awaited::SrqLine),
        };
        self.call(procedure, words, bytes, io);
        awaited
    }

    fn interpret(&mut self, awaited: Awaited, input: &mut Vec<u8>) -> Result<Reply, &'static str> {
        let mut results = Results::of(&self.scratch, self.call_id)?;
        let error = results.word()?;
        let is_transfer = matches!(awaited, Awaited::Read | Awaited::Write(_));
        let was_recovering = std::mem::take(&mut self.owes_ifc);
        self.owes_ifc = error == TIMED_OUT && is_transfer && self.settings.recovers_with_ifc && self.has_addresses;
        Ok(match (awaited, error) {
            (_, NO_SUCH_LINK) => return Err("the server has forgotten a link"),
            (Awaited::Link(address), 0) => {
                let (id, _abort_port, max_write) = (results.word()?, results.word()?, results.word()? as usize);
                self.links.push(Link { address, id, max_write: max_write.clamp(1, PIECE_BYTES) });
                self.owes_ifc = was_recovering;
                Reply::Again
            }
            _ if was_recovering => Reply::Again,
            (Awaited::Write(offered), 0) => match results.word()? as usize {
                0 => Reply::Timeout,
                taken if taken <= offered => Reply::Written(taken),
                _ => return Err("the server has written more than it was given"),
            },
            (Awaited::Read, 0 | TIMED_OUT) => match (results.word()? & END_REASON != 0, results.bytes()?) {
                (_, bytes) if bytes.len() > PIECE_BYTES => return Err("the server has read more than was asked"),
                (is_end, []) if !is_end || error != 0 => Reply::Timeout,
                (is_end, bytes) => {
                    input.extend_from_slice(bytes);
                    Reply::Input { is_end: is_end && error == 0 }
                }
            },
            (Awaited::StatusByte, 0) => Reply::Status(results.word()? as u8),
            (Awaited::SrqLine, 0) => Reply::Status(results.bytes()?.iter().any(|&byte| byte != 0).into()),
            (_, 0) => Reply::Done,
            (_, TIMED_OUT) => Reply::Timeout,
            (_, 3 | 21) => Reply::Refused("the server has no such device"),
            (_, 8) => Reply::Refused("the server lacks the operation"),
            (_, 9) => Reply::Refused("the server is out of resources"),
            (_, 11) => Reply::Refused("another controller has locked the device"),
            (_, 17) => Reply::Refused("the transfer failed on the bus"),
            _ => Reply::Refused("the server refuses the request"),
        })
    }
}

impl Gateway for Vxi11 {
    fn greet(&mut self, _: &mut Io<'_>) -> Option<Reply> {
        self.links.clear();
        (self.awaited, self.deadline, self.owes_ifc) = (None, u64::MAX, false);
        Some(Reply::Done)
    }

    fn begin(&mut self, request: Request<'_>, address: Address, timeout: Duration, io: &mut Io<'_>) -> Option<Reply> {
        let is_for_bus = matches!(request, Request::SenseSrq | Request::Command(BusCommand::Universal(_)));
        if request == Request::SenseSrq && !self.has_addresses {
            return Some(Reply::Status(1)); // Only its status byte can tell.
        }
        let address = Some(address).filter(|_| self.has_addresses && !is_for_bus && !self.owes_ifc);
        let link = self.links.iter().copied().find(|link| link.address == address);
        let timeout = if link.is_none() || self.owes_ifc { self.settings.timeout } else { timeout };
        self.awaited = Some(match link {
            Some(link) => self.ask(request, link, timeout, io),
            None => self.create_link(address, io),
        });
        self.deadline = after(io.now, timeout.saturating_add(io.patience));
        None
    }

    fn poll(&mut self, io: &mut Io<'_>) -> Result<Option<Reply>, &'static str> {
        if !rpc::take_record(io.inbox, &mut self.scratch)? {
            return if io.now < self.deadline { Ok(None) } else { Err("the server does not answer") };
        }
        let awaited = self.awaited.take().ok_or("the server speaks out of turn")?;
        self.deadline = u64::MAX;
        self.interpret(awaited, io.input).map(Some)
    }

    fn deadline(&self) -> u64 {
        self.deadline
    }
}
