//! Messages to and from bytes, for servers and clients alike. It owns no socket, thread or clock.
//!
//! Decoding borrows from the input, and never allocates, blocks or panics. Encoding appends to the caller's buffer.
//! Channels have two numbers: the client's `cid` and the server's `sid`.

mod frame;
mod reply;
mod request;
mod status;

pub use frame::{Frame, Header, MAX_CONTROL_BYTES, Malformed, Problem};
pub use reply::{Access, Reply};
pub use request::{EventMask, Request};
pub use status::Status;

/// The 13 of 4.13.
pub const MINOR_VERSION: u16 = 13;

/// The first message of a circuit and of a datagram, in either direction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Version {
    /// The sender's minor version.
    pub minor: u16,
    /// On a circuit, the client's priority from 0 to 99. In a datagram, 1 if `sequence` is valid.
    pub priority: u16,
    /// Numbers a search datagram; the answer repeats it.
    pub sequence: u32,
}

impl Version {
    fn from_header(header: &Header) -> Self {
        Self { minor: header.count as u16, priority: header.data_type, sequence: header.parameter1 }
    }

    fn header(self) -> Header {
        Header::new(command::VERSION, self.sequence, 0).with(self.priority, self.minor.into())
    }
}

/// The values of [`Header::command`]. The numbers left out have been obsolete since before 4.4.
#[allow(missing_docs, reason = "see `Request` and `Reply`")]
pub mod command {
    pub const VERSION: u16 = 0;
    pub const EVENT_ADD: u16 = 1;
    pub const EVENT_CANCEL: u16 = 2;
    pub const READ: u16 = 3;
    pub const WRITE: u16 = 4;
    pub const SEARCH: u16 = 6;
    pub const EVENTS_OFF: u16 = 8;
    pub const EVENTS_ON: u16 = 9;
    pub const READ_SYNC: u16 = 10;
    pub const ERROR: u16 = 11;
    pub const CLEAR_CHANNEL: u16 = 12;
    pub const BEACON: u16 = 13;
    pub const NOT_FOUND: u16 = 14;
    pub const READ_NOTIFY: u16 = 15;
    pub const REPEATER_CONFIRM: u16 = 17;
    pub const CREATE_CHANNEL: u16 = 18;
    pub const WRITE_NOTIFY: u16 = 19;
    pub const CLIENT_NAME: u16 = 20;
    pub const HOST_NAME: u16 = 21;
    pub const ACCESS_RIGHTS: u16 = 22;
    pub const ECHO: u16 = 23;
    pub const REPEATER_REGISTER: u16 = 24;
    pub const CREATE_CHANNEL_FAILED: u16 = 26;
    pub const SERVER_DISCONNECT: u16 = 27;
}

/// In a search's data type field: whether the client wants to hear of a name that is not there.
const DO_REPLY: u16 = 10;
const DONT_REPLY: u16 = 5;
