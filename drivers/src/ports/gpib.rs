//! GPIB gateways, as state machines that own no socket and no clock. Once made, none allocates.

mod prologix;
mod rpc;
#[cfg(test)]
mod tests;
mod vxi11;

use std::time::Duration;

pub use self::prologix::Prologix;
pub use self::vxi11::{Vxi11, Vxi11Settings, find_core_channel};
use super::wire::PIECE_BYTES;

/// The bit of a status byte by which a device asks for service.
pub const WANTS_SERVICE: u8 = 0x40;
/// Room for what a gateway has sent. One that fills it has been cut off before.
pub const INBOX_BYTES: usize = 4 * PIECE_BYTES;
/// How long a gateway may take to answer, beyond the time that it was told to give the device.
pub const DEFAULT_PATIENCE: Duration = Duration::from_secs(4);

/// What a GPIB controller can do besides writing and reading.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BusCommand {
    /// Selected device clear.
    Clear,
    /// Group execute trigger.
    Trigger,
    /// Go to local.
    Local,
    /// Asks for the status byte.
    SerialPoll,
    /// A command byte for every device.
    Universal(u8),
}

/// A device's place on the bus.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Address {
    pub primary: u8,
    pub secondary: Option<u8>,
}

/// Serves one request at a time: after `greet` or `begin`, `poll` is called until it gives a last reply.
pub trait Gateway: Send {
    /// Starts afresh on a new connection. The reply is `Some` if there is nothing to wait for.
    fn greet(&mut self, io: &mut Io<'_>) -> Option<Reply>;

    /// Likewise for a request. The outbox is empty.
    fn begin(&mut self, request: Request<'_>, address: Address, timeout: Duration, io: &mut Io<'_>) -> Option<Reply>;

    /// Looks at the inbox and the time. After an error the connection is useless.
    fn poll(&mut self, io: &mut Io<'_>) -> Result<Option<Reply>, &'static str>;

    /// Ends the request as soon as it can.
    fn wind_up(&mut self, _io: &mut Io<'_>) {}

    /// When to poll, even if nothing has come.
    fn deadline(&self) -> u64;
}

/// What a gateway works on.
pub struct Io<'a> {
    pub inbox: &'a mut Vec<u8>,
    pub outbox: &'a mut Vec<u8>,
    /// Gets the device's bytes, at most [`PIECE_BYTES`] a call.
    pub input: &'a mut Vec<u8>,
    pub now: u64,
    pub patience: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Request<'a> {
    /// The rest of a message, of which the gateway may take only some.
    Write(&'a [u8]),
    /// Up to EOI, or this byte.
    Read(Option<u8>),
    Command(BusCommand),
    /// Whether any device may want service: a status of 0 if none does.
    SenseSrq,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reply {
    /// Some input. It is the only reply that is not the last.
    Piece,
    Input {
        is_end: bool,
    },
    Written(usize),
    Status(u8),
    Done,
    /// Nothing came of it, and the request may be made again.
    Again,
    Timeout,
    Refused(&'static str),
}

impl Address {
    /// As in asyn, 905 is primary address 9 with secondary address 5.
    pub fn new(number: i32) -> Option<Self> {
        let (primary, secondary) = if number < 100 { (number, None) } else { (number / 100, Some(number % 100)) };
        let part = |part: i32| u8::try_from(part).ok().filter(|part| *part <= 30);
        let secondary = if let Some(secondary) = secondary { Some(part(secondary)?) } else { None };
        Some(Self { primary: part(primary)?, secondary })
    }
}

fn milliseconds(timeout: Duration) -> u32 {
    timeout.as_nanos().div_ceil(1_000_000).try_into().unwrap_or(u32::MAX)
}
