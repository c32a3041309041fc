//! Headers, and the joining of a stream's bytes and segments into messages.

use super::{Decoded, Malformed, Order, Reader, Writer};

/// The commands of ordinary messages.
#[expect(missing_docs, reason = "the names are the specification's")]
pub mod command {
    pub const BEACON: u8 = 0;
    pub const VALIDATION: u8 = 1;
    pub const ECHO: u8 = 2;
    pub const SEARCH: u8 = 3;
    pub const SEARCH_RESPONSE: u8 = 4;
    pub const CREATE_CHANNEL: u8 = 7;
    pub const DESTROY_CHANNEL: u8 = 8;
    pub const VALIDATED: u8 = 9;
    pub const GET: u8 = 10;
    pub const PUT: u8 = 11;
    pub const PUT_GET: u8 = 12;
    pub const MONITOR: u8 = 13;
    pub const ARRAY: u8 = 14;
    pub const DESTROY_REQUEST: u8 = 15;
    pub const PROCESS: u8 = 16;
    pub const GET_FIELD: u8 = 17;
    pub const RPC: u8 = 20;
    pub const ORIGIN_TAG: u8 = 22;
}

/// The commands of control messages, which have no payload.
#[expect(missing_docs, reason = "the names are the specification's")]
pub mod control {
    pub const SET_BYTE_ORDER: u8 = 2;
    pub const ECHO_REQUEST: u8 = 3;
    pub const ECHO_RESPONSE: u8 = 4;
}

/// The bits of an operation's subcommand.
pub mod step {
    /// Starts a monitor if `GET` is set too, and otherwise stops it.
    pub const SWITCH: u8 = 0x04;
    /// Makes the operation.
    pub const INIT: u8 = 0x08;
    /// Ends it afterwards.
    pub const DESTROY: u8 = 0x10;
    /// Reads, even in a put.
    pub const GET: u8 = 0x40;
    /// Lets a pipelined monitor send more.
    pub const ACKNOWLEDGE: u8 = 0x80;
}

const MAGIC: u8 = 0xca;
const VERSION: u8 = 2;
const HEADER_BYTES: usize = 8;
const IS_CONTROL: u8 = 0x01;
/// Set in every segment but the last, and likewise in every one but the first.
const HAS_MORE: u8 = 0x10;
const CONTINUES: u8 = 0x20;
const FROM_SERVER: u8 = 0x40;
const BIG_ENDIAN: u8 = 0x80;
/// The most room that an idle inbox keeps.
const IDLE_BYTES: usize = 8 << 10;

/// One whole message.
#[derive(Debug)]
pub struct Message<'a> {
    /// One of [`command`], or of [`control`].
    pub command: u8,
    /// What a control message has in place of a size.
    pub control: Option<u32>,
    /// Its payload.
    pub body: Reader<'a>,
}

/// Who writes messages, and how.
#[derive(Clone, Copy, Debug)]
pub struct Sender {
    /// Whether it is a server.
    pub is_server: bool,
    /// The byte order.
    pub order: Order,
}

/// What has come on a stream and has not been taken.
#[derive(Default)]
pub struct Inbox {
    bytes: Vec<u8>,
    taken: usize,
    joined: Vec<u8>,
    /// The command of the message whose segments are arriving.
    joining: Option<u8>,
}

impl<'a> Message<'a> {
    /// The first message of a datagram, and what follows it.
    pub fn split(datagram: &'a [u8]) -> Option<(Self, &'a [u8])> {
        let header = Header::decode(datagram).ok()?.filter(|header| header.flags & (HAS_MORE | CONTINUES) == 0)?;
        let (payload, rest) = datagram[HEADER_BYTES..].split_at_checked(header.payload_bytes())?;
        Some((header.message(payload), rest))
    }
}

impl Sender {
    /// Our server.
    pub const SERVER: Self = Self { is_server: true, order: Order::NATIVE };
    /// Our client, until a server has said which order it wants.
    pub const CLIENT: Self = Self { is_server: false, order: Order::Big };

    /// Appends a message whose payload `fill` writes.
    #[inline]
    pub fn send<R>(self, out: &mut Vec<u8>, command: u8, fill: impl FnOnce(&mut Writer<'_>) -> R) -> R {
        let start = out.len();
        out.extend_from_slice(&[MAGIC, VERSION, self.flags(), command, 0, 0, 0, 0]);
        let result = fill(&mut Writer::new(out, self.order));
        let size = (out.len() - start - HEADER_BYTES) as u32;
        let size = if self.order == Order::Big { size.to_be_bytes() } else { size.to_le_bytes() };
        out[start + 4..start + HEADER_BYTES].copy_from_slice(&size);
        result
    }

    /// Appends a control message.
    pub fn control(self, out: &mut Vec<u8>, command: u8, value: u32) {
        Writer::new(out, self.order).bytes(&[MAGIC, VERSION, self.flags() | IS_CONTROL, command]).u32(value);
    }

    fn flags(self) -> u8 {
        (if self.is_server { FROM_SERVER } else { 0 }) | if self.order == Order::Big { BIG_ENDIAN } else { 0 }
    }
}

impl Inbox {
    /// The memory that it holds.
    pub fn capacity(&self) -> usize {
        self.bytes.capacity() + self.joined.capacity()
    }

    /// Adds what the stream has brought.
    pub fn push(&mut self, input: &[u8]) {
        self.bytes.drain(..std::mem::take(&mut self.taken));
        self.bytes.extend_from_slice(input);
    }

    /// Takes the next whole message. One that declares more than `limit` bytes is an error as soon as it does.
    pub fn take(&mut self, limit: usize) -> Decoded<Option<Message<'_>>> {
        if self.joining.is_none() {
            self.joined = Vec::new();
        }
        while let Some(header) = Header::decode(&self.bytes[self.taken..])? {
            let (start, length) = (self.taken + HEADER_BYTES, header.payload_bytes());
            if length > limit.saturating_sub(self.joined.len()) {
                return Err(Malformed { problem: "the message is too large", offset: 4 });
            } else if self.bytes.len() - start < length {
                return Ok(None);
            }
            self.taken = start + length;
            if header.flags & IS_CONTROL != 0 {
                return Ok(Some(header.message(&[])));
            } else if self.joining != (header.flags & CONTINUES != 0).then_some(header.command) {
                return Err(Malformed { problem: "a segment is out of place", offset: 2 });
            } else if header.flags & (HAS_MORE | CONTINUES) == 0 {
                return Ok(Some(header.message(&self.bytes[start..self.taken])));
            }
            self.joined.extend_from_slice(&self.bytes[start..self.taken]);
            self.joining = (header.flags & HAS_MORE != 0).then_some(header.command);
            if self.joining.is_none() {
                return Ok(Some(header.message(&self.joined)));
            }
        }
        self.push(&[]);
        self.bytes.shrink_to(IDLE_BYTES);
        Ok(None)
    }
}

struct Header {
    flags: u8,
    command: u8,
    order: Order,
    size: u32,
}

impl Header {
    fn decode(bytes: &[u8]) -> Decoded<Option<Self>> {
        let Some(&[magic, version, flags, command, ref size @ ..]) = bytes.first_chunk::<HEADER_BYTES>() else {
            return Ok(None);
        };
        if magic != MAGIC || version == 0 {
            return Err(Malformed { problem: "the header is not that of pvAccess", offset: 0 });
        }
        let order = if flags & BIG_ENDIAN != 0 { Order::Big } else { Order::Little };
        Ok(Some(Self { flags, command, order, size: Reader::new(size, order).u32()? }))
    }

    fn payload_bytes(&self) -> usize {
        if self.flags & IS_CONTROL != 0 { 0 } else { self.size as usize }
    }

    fn message<'a>(&self, payload: &'a [u8]) -> Message<'a> {
        let control = (self.flags & IS_CONTROL != 0).then_some(self.size);
        Message { command: self.command, control, body: Reader::new(payload, self.order) }
    }
}
