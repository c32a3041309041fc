//! What a server sends.

use std::net::Ipv4Addr;

use super::{DO_REPLY, Frame, Header, Malformed, Problem, Status, Version, command};
use crate::dbr::{DbrType, Value, until_nul};

/// A message from a server or a repeater. `id` repeats that of the request.
///
/// A `server` of `None` means the address that the message came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "the fields are described above")]
pub enum Reply<'a> {
    /// Opens a circuit or a datagram.
    Version(Version),
    /// The name is served at this TCP port. Only a datagram carries `minor`.
    Found { cid: u32, server: Option<Ipv4Addr>, port: u16, minor: Option<u16> },
    /// Answers a search that asked to hear of a missing name.
    NotFound { cid: u32, minor: u16 },
    /// The server lives.
    Beacon { server: Option<Ipv4Addr>, port: u16, minor: u16, sequence: u32 },
    /// Comes before `ChannelCreated`, and whenever the rights change.
    AccessRights { cid: u32, access: Access },
    /// The channel is connected, and has this native type and capacity.
    ChannelCreated { cid: u32, sid: u32, dbr_type: DbrType, count: u32 },
    /// The server has no such channel.
    ChannelRefused { cid: u32 },
    /// Answers `ClearChannel`.
    ChannelCleared { sid: u32, cid: u32 },
    /// The server has dropped the channel.
    ChannelLost { cid: u32 },
    /// Answers `Read`.
    Read { cid: u32, id: u32, value: Value<'a> },
    /// Answers `ReadNotify`. Unless the status is normal, the value means nothing and may be short.
    ReadNotify { id: u32, status: Status, value: Value<'a> },
    /// Answers `WriteNotify`.
    WriteNotify { id: u32, status: Status, dbr_type: DbrType, count: u32 },
    /// One update of a monitor, with a status as in `ReadNotify`. Its payload must not be empty.
    Event { id: u32, status: Status, value: Value<'a> },
    /// Answers `Unsubscribe`. On the wire it is an event with no payload.
    Unsubscribed { sid: u32, id: u32, dbr_type: DbrType, count: u32 },
    /// `request` failed. `cid` is `u32::MAX` if it concerned no channel.
    Error { cid: u32, status: Status, request: Header, text: &'a [u8] },
    /// Answers `ReadSync`.
    ReadSync,
    /// Answers `Echo`.
    Echo,
    /// Answers `RepeaterRegister`.
    RepeaterConfirm { client: Ipv4Addr },
}

impl<'a> Reply<'a> {
    /// [`Frame::split`], then [`parse`](Self::parse).
    pub fn decode(input: &'a [u8], limit: usize) -> Result<Option<(Self, &'a [u8])>, Malformed> {
        Frame::split(input, limit)?.map(|(frame, rest)| Ok((Self::parse(&frame)?, rest))).transpose()
    }

    /// Interprets a message. A value with a normal status is known to hold all its elements.
    #[inline]
    pub fn parse(frame: &Frame<'a>) -> Result<Self, Malformed> {
        let Header { data_type, count, parameter1, parameter2, .. } = frame.header;
        let (cid, status, id) = (parameter1, Status(parameter1), parameter2);
        let value_if_normal = || match status {
            Status::NORMAL => frame.value(),
            _ => Ok(Value { dbr_type: frame.dbr_type()?, count, bytes: frame.payload }),
        };
        Ok(match frame.header.command {
            command::VERSION => Self::Version(Version::from_header(&frame.header)),
            command::SEARCH => {
                let minor = frame.payload.first_chunk().copied().map(u16::from_be_bytes);
                Self::Found { cid: parameter2, server: address(parameter1), port: data_type, minor }
            }
            command::NOT_FOUND => Self::NotFound { cid: parameter2, minor: count as u16 },
            command::BEACON => {
                Self::Beacon { server: address(parameter2), port: count as u16, minor: data_type, sequence: parameter1 }
            }
            command::ACCESS_RIGHTS => {
                Self::AccessRights { cid, access: Access { read: parameter2 & 1 != 0, write: parameter2 & 2 != 0 } }
            }
            command::CREATE_CHANNEL => {
                Self::ChannelCreated { cid, sid: parameter2, dbr_type: frame.dbr_type()?, count }
            }
            command::CREATE_CHANNEL_FAILED => Self::ChannelRefused { cid },
            command::CLEAR_CHANNEL => Self::ChannelCleared { sid: parameter1, cid: parameter2 },
            command::SERVER_DISCONNECT => Self::ChannelLost { cid },
            command::READ => Self::Read { cid, id, value: frame.value()? },
            command::READ_NOTIFY => Self::ReadNotify { id, status, value: value_if_normal()? },
            command::WRITE_NOTIFY => Self::WriteNotify { id, status, dbr_type: frame.dbr_type()?, count },
            command::EVENT_ADD if frame.payload.is_empty() => {
                Self::Unsubscribed { sid: parameter1, id, dbr_type: frame.dbr_type()?, count }
            }
            command::EVENT_ADD => Self::Event { id, status, value: value_if_normal()? },
            command::ERROR => {
                let bytes = frame.header.payload_bytes;
                let too_short =
                    || frame.malformed(Problem::TooShort { bytes, needed: if bytes < 16 { 16 } else { 24 } });
                let (request, text) = Header::decode(frame.payload).ok_or_else(too_short)?;
                Self::Error { cid, status: Status(parameter2), request, text: until_nul(text) }
            }
            command::READ_SYNC => Self::ReadSync,
            command::ECHO => Self::Echo,
            command::REPEATER_CONFIRM => Self::RepeaterConfirm { client: parameter2.into() },
            _ => return Err(frame.malformed(Problem::UnknownCommand)),
        })
    }

    /// Appends the message.
    ///
    /// # Panics
    /// If its payload reaches 4 GiB.
    pub fn encode(&self, out: &mut Vec<u8>) {
        match *self {
            Self::Version(version) => version.header().encode(out),
            Self::Found { cid, server, port, minor } => {
                let header = Header::new(command::SEARCH, server.map_or(u32::MAX, u32::from), cid).with(port, 0);
                header.append(out, &[minor.map(u16::to_be_bytes).as_slice().as_flattened()]);
            }
            Self::NotFound { cid, minor } => {
                Header::new(command::NOT_FOUND, cid, cid).with(DO_REPLY, minor.into()).encode(out)
            }
            Self::Beacon { server, port, minor, sequence } => {
                Header::new(command::BEACON, sequence, server.map_or(0, u32::from))
                    .with(minor, port.into())
                    .encode(out);
            }
            Self::AccessRights { cid, access: Access { read, write } } => {
                Header::new(command::ACCESS_RIGHTS, cid, u32::from(read) | u32::from(write) << 1).encode(out);
            }
            Self::ChannelCreated { cid, sid, dbr_type, count } => {
                Header::new(command::CREATE_CHANNEL, cid, sid).with_type(dbr_type, count).encode(out);
            }
            Self::ChannelRefused { cid } => Header::new(command::CREATE_CHANNEL_FAILED, cid, 0).encode(out),
            Self::ChannelCleared { sid, cid } => Header::new(command::CLEAR_CHANNEL, sid, cid).encode(out),
            Self::ChannelLost { cid } => Header::new(command::SERVER_DISCONNECT, cid, 0).encode(out),
            Self::Read { cid, id, value } => Header::new(command::READ, cid, id).append_value(out, value),
            Self::ReadNotify { id, status, value } => {
                Header::new(command::READ_NOTIFY, status.0, id).append_value(out, value)
            }
            Self::WriteNotify { id, status, dbr_type, count } => {
                Header::new(command::WRITE_NOTIFY, status.0, id).with_type(dbr_type, count).encode(out);
            }
            Self::Event { id, status, value } => Header::new(command::EVENT_ADD, status.0, id).append_value(out, value),
            Self::Unsubscribed { sid, id, dbr_type, count } => {
                Header::new(command::EVENT_ADD, sid, id).with_type(dbr_type, count).encode(out);
            }
            Self::Error { cid, status, request, text } => {
                let mut quoted = Vec::new();
                request.encode(&mut quoted);
                Header::new(command::ERROR, cid, status.0).append(out, &[&quoted, text, &[0]]);
            }
            Self::ReadSync => Header::new(command::READ_SYNC, 0, 0).encode(out),
            Self::Echo => Header::new(command::ECHO, 0, 0).encode(out),
            Self::RepeaterConfirm { client } => Header::new(command::REPEATER_CONFIRM, 0, client.into()).encode(out),
        }
    }
}

/// What a client may do with a channel.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Access {
    /// Get and monitor.
    pub read: bool,
    /// Put.
    pub write: bool,
}

/// Searches spell "the sender" with all ones, and beacons with zero.
fn address(bits: u32) -> Option<Ipv4Addr> {
    (bits != 0 && bits != u32::MAX).then(|| bits.into())
}
