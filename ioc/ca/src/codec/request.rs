//! What a client sends.

use std::net::Ipv4Addr;
use std::ops::BitOr;

use super::{DO_REPLY, DONT_REPLY, Frame, Header, Malformed, Problem, Version, command};
use crate::dbr::{DbrType, Value};

/// A message from a client. Names come without their NUL, and need not be UTF-8.
///
/// `id` is the client's number for an operation. In a read or a subscription, a `count` of 0 asks for as many
/// elements as there are at the time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "the fields are described above")]
pub enum Request<'a> {
    /// Opens a circuit or a datagram.
    Version(Version),
    /// Asks who has a name, by datagram or on a circuit.
    Search { name: &'a [u8], cid: u32, minor: u16, reply_if_missing: bool },
    /// The user, for access security.
    ClientName(&'a [u8]),
    /// The client's host, for access security.
    HostName(&'a [u8]),
    /// Connects a channel.
    CreateChannel { name: &'a [u8], cid: u32, minor: u16 },
    /// Ends a channel and its subscriptions.
    ClearChannel { sid: u32, cid: u32 },
    /// The old form of a get, whose answer has no status.
    Read { sid: u32, id: u32, dbr_type: DbrType, count: u32 },
    /// A get.
    ReadNotify { sid: u32, id: u32, dbr_type: DbrType, count: u32 },
    /// A put, answered only if it fails.
    Write { sid: u32, id: u32, value: Value<'a> },
    /// A put, answered when the processing that it causes has ended.
    WriteNotify { sid: u32, id: u32, value: Value<'a> },
    /// Starts a monitor.
    Subscribe { sid: u32, id: u32, dbr_type: DbrType, count: u32, mask: EventMask },
    /// Ends a monitor.
    Unsubscribe { sid: u32, id: u32, dbr_type: DbrType, count: u32 },
    /// The client is behind: hold its events.
    EventsOff,
    /// The client has caught up.
    EventsOn,
    /// An old form of `Echo`.
    ReadSync,
    /// Asks whether the server lives.
    Echo,
    /// Asks the host's repeater to pass on beacons.
    RepeaterRegister { client: Ipv4Addr },
}

impl<'a> Request<'a> {
    /// [`Frame::split`], then [`parse`](Self::parse).
    pub fn decode(input: &'a [u8], limit: usize) -> Result<Option<(Self, &'a [u8])>, Malformed> {
        Frame::split(input, limit)?.map(|(frame, rest)| Ok((Self::parse(&frame)?, rest))).transpose()
    }

    /// Interprets a message. The payload of a put is known to hold all its elements.
    #[inline]
    pub fn parse(frame: &Frame<'a>) -> Result<Self, Malformed> {
        let Header { data_type, count, parameter1, parameter2, .. } = frame.header;
        let (sid, id) = (parameter1, parameter2);
        Ok(match frame.header.command {
            command::VERSION => Self::Version(Version::from_header(&frame.header)),
            command::SEARCH => Self::Search {
                name: frame.text()?,
                cid: id,
                minor: count as u16,
                reply_if_missing: data_type == DO_REPLY,
            },
            command::CLIENT_NAME => Self::ClientName(frame.text()?),
            command::HOST_NAME => Self::HostName(frame.text()?),
            command::CREATE_CHANNEL => {
                Self::CreateChannel { name: frame.text()?, cid: parameter1, minor: parameter2 as u16 }
            }
            command::CLEAR_CHANNEL => Self::ClearChannel { sid, cid: parameter2 },
            command::READ => Self::Read { sid, id, dbr_type: frame.dbr_type()?, count },
            command::READ_NOTIFY => Self::ReadNotify { sid, id, dbr_type: frame.dbr_type()?, count },
            command::WRITE => Self::Write { sid, id, value: frame.value()? },
            command::WRITE_NOTIFY => Self::WriteNotify { sid, id, value: frame.value()? },
            command::EVENT_ADD => {
                frame.require(MASK_AT as u64 + 2)?;
                let mask = frame.payload.get(MASK_AT..).and_then(<[u8]>::first_chunk);
                let mask = EventMask(mask.copied().map_or(0, u16::from_be_bytes));
                Self::Subscribe { sid, id, dbr_type: frame.dbr_type()?, count, mask }
            }
            command::EVENT_CANCEL => Self::Unsubscribe { sid, id, dbr_type: frame.dbr_type()?, count },
            command::EVENTS_OFF => Self::EventsOff,
            command::EVENTS_ON => Self::EventsOn,
            command::READ_SYNC => Self::ReadSync,
            command::ECHO => Self::Echo,
            command::REPEATER_REGISTER => Self::RepeaterRegister { client: parameter2.into() },
            _ => return Err(frame.malformed(Problem::UnknownCommand)),
        })
    }

    /// Appends the message.
    ///
    /// # Panics
    /// If its payload reaches 4 GiB.
    pub fn encode(&self, out: &mut Vec<u8>) {
        let bare = |command| Header::new(command, 0, 0);
        match *self {
            Self::Version(version) => version.header().encode(out),
            Self::Search { name, cid, minor, reply_if_missing } => {
                let reply = if reply_if_missing { DO_REPLY } else { DONT_REPLY };
                Header::new(command::SEARCH, cid, cid).with(reply, minor.into()).append_text(out, name);
            }
            Self::ClientName(name) => bare(command::CLIENT_NAME).append_text(out, name),
            Self::HostName(name) => bare(command::HOST_NAME).append_text(out, name),
            Self::CreateChannel { name, cid, minor } => {
                Header::new(command::CREATE_CHANNEL, cid, minor.into()).append_text(out, name);
            }
            Self::ClearChannel { sid, cid } => Header::new(command::CLEAR_CHANNEL, sid, cid).encode(out),
            Self::Read { sid, id, dbr_type, count } => {
                Header::new(command::READ, sid, id).with_type(dbr_type, count).encode(out)
            }
            Self::ReadNotify { sid, id, dbr_type, count } => {
                Header::new(command::READ_NOTIFY, sid, id).with_type(dbr_type, count).encode(out);
            }
            Self::Write { sid, id, value } => Header::new(command::WRITE, sid, id).append_value(out, value),
            Self::WriteNotify { sid, id, value } => {
                Header::new(command::WRITE_NOTIFY, sid, id).append_value(out, value)
            }
            Self::Subscribe { sid, id, dbr_type, count, mask } => {
                let header = Header::new(command::EVENT_ADD, sid, id).with_type(dbr_type, count);
                header.append(out, &[&[0; MASK_AT], &mask.0.to_be_bytes()]);
            }
            Self::Unsubscribe { sid, id, dbr_type, count } => {
                Header::new(command::EVENT_CANCEL, sid, id).with_type(dbr_type, count).encode(out);
            }
            Self::EventsOff => bare(command::EVENTS_OFF).encode(out),
            Self::EventsOn => bare(command::EVENTS_ON).encode(out),
            Self::ReadSync => bare(command::READ_SYNC).encode(out),
            Self::Echo => bare(command::ECHO).encode(out),
            Self::RepeaterRegister { client } => Header::new(command::REPEATER_REGISTER, 0, client.into()).encode(out),
        }
    }
}

/// The kinds of change that a monitor reports.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct EventMask(pub u16);

impl EventMask {
    /// The value has left the monitor deadband.
    pub const VALUE: Self = Self(1);
    /// The value has left the archive deadband.
    pub const LOG: Self = Self(2);
    /// The alarm has changed.
    pub const ALARM: Self = Self(4);
    /// Units, limits or state names have changed.
    pub const PROPERTY: Self = Self(8);

    /// Whether the two have a kind in common.
    pub fn intersects(self, other: Self) -> bool {
        self.0 & other.0 != 0
    }
}

impl BitOr for EventMask {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

/// Three floats that no server uses come before the mask.
const MASK_AT: usize = 12;
