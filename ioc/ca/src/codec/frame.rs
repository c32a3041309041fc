//! Headers, and the cutting of a stream into messages.

use super::{Status, command};
use crate::dbr::{DbrType, Value};

/// The largest payload of a message that carries no value, such as a name or an error.
pub const MAX_CONTROL_BYTES: usize = 16 * 1024;

/// The start of every message: 16 bytes, or 24 if the size or the count needs more than 16 bits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Header {
    /// One of [`command`], which gives the last four fields their meaning.
    pub command: u16,
    /// The bytes that follow, with their padding to a multiple of eight.
    pub payload_bytes: u32,
    /// Usually a [`DbrType`].
    pub data_type: u16,
    /// Usually a number of elements.
    pub count: u32,
    /// Usually a channel or a status.
    pub parameter1: u32,
    /// Usually the client's number for the request.
    pub parameter2: u32,
}

impl Header {
    /// The header at the start of `input` and the bytes after it, or `None` if it is incomplete.
    #[inline]
    pub fn decode(input: &[u8]) -> Option<(Self, &[u8])> {
        let (bytes, mut rest) = input.split_first_chunk::<16>()?;
        let short = |at: usize| u16::from_be_bytes([bytes[at], bytes[at + 1]]);
        let long = |at: usize| u32::from(short(at)) << 16 | u32::from(short(at + 2));
        let mut header = Self::new(short(0), long(8), long(12)).with(short(4), short(6).into());
        header.payload_bytes = short(2).into();
        if header.payload_bytes == EXTENDED {
            let (size, after_size) = rest.split_first_chunk()?;
            let (count, after_count) = after_size.split_first_chunk()?;
            (header.payload_bytes, header.count) = (u32::from_be_bytes(*size), u32::from_be_bytes(*count));
            rest = after_count;
        }
        Some((header, rest))
    }

    /// Appends the header, in the short form if that can hold it. Peers before 4.9 know no other.
    #[inline]
    pub fn encode(&self, out: &mut Vec<u8>) {
        let (size, count) = if self.is_extended() { (EXTENDED, 0) } else { (self.payload_bytes, self.count) };
        let words = [u32::from(self.command) << 16 | size, u32::from(self.data_type) << 16 | count];
        out.extend_from_slice(
            [words[0], words[1], self.parameter1, self.parameter2].map(u32::to_be_bytes).as_flattened(),
        );
        if self.is_extended() {
            out.extend_from_slice([self.payload_bytes, self.count].map(u32::to_be_bytes).as_flattened());
        }
    }

    /// Whether it needs the 24-byte form.
    #[inline]
    pub fn is_extended(&self) -> bool {
        self.payload_bytes >= EXTENDED || self.count >= EXTENDED
    }

    /// A header with no type, count or payload.
    pub fn new(command: u16, parameter1: u32, parameter2: u32) -> Self {
        Self { command, parameter1, parameter2, ..Self::default() }
    }

    pub(super) fn with(self, data_type: u16, count: u32) -> Self {
        Self { data_type, count, ..self }
    }

    pub(super) fn with_type(self, dbr_type: DbrType, count: u32) -> Self {
        self.with(dbr_type.code(), count)
    }

    /// Appends a message with `count` elements and returns its zeroed payload, to be filled in place.
    /// `None` means that the payload would reach 4 GiB; nothing is appended then.
    #[inline]
    pub fn begin(mut self, out: &mut Vec<u8>, dbr_type: DbrType, count: u32) -> Option<&mut [u8]> {
        // An empty array keeps room for one element, because libca drops an event that has no payload.
        let bytes = dbr_type.size(count.max(1));
        self = self.with_type(dbr_type, count);
        self.payload_bytes = u32::try_from(bytes.next_multiple_of(8)).ok()?;
        self.encode(out);
        let start = out.len();
        out.resize(start + self.payload_bytes as usize, 0);
        Some(&mut out[start..][..bytes as usize])
    }

    /// Appends a message whose payload is `parts`, one after another.
    pub(super) fn append(mut self, out: &mut Vec<u8>, parts: &[&[u8]]) {
        let bytes: usize = parts.iter().map(|part| part.len()).sum();
        let padded = bytes.next_multiple_of(8);
        self.payload_bytes = padded.try_into().expect("a payload is shorter than 4 GiB");
        self.encode(out);
        parts.iter().for_each(|part| out.extend_from_slice(part));
        out.resize(out.len() + padded - bytes, 0);
    }

    pub(super) fn append_text(self, out: &mut Vec<u8>, text: &[u8]) {
        self.append(out, &[text, &[0]]);
    }

    pub(super) fn append_value(self, out: &mut Vec<u8>, value: Value<'_>) {
        self.with_type(value.dbr_type, value.count).append(out, &[value.bytes]);
    }
}

/// One whole message, not yet interpreted. A server keeps its header, to quote it in an error.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Frame<'a> {
    /// The header.
    pub header: Header,
    /// The payload, with its padding.
    pub payload: &'a [u8],
    header_bytes: usize,
}

impl<'a> Frame<'a> {
    /// The first message in `input` and the bytes after it; `Ok(None)` means that it is incomplete.
    ///
    /// A value declared longer than `limit`, or another payload longer than [`MAX_CONTROL_BYTES`], is an error
    /// as soon as its header arrives.
    #[inline]
    pub fn split(input: &'a [u8], limit: usize) -> Result<Option<(Self, &'a [u8])>, Malformed> {
        use command::{EVENT_ADD, READ, READ_NOTIFY, WRITE, WRITE_NOTIFY};
        let Some((header, rest)) = Header::decode(input) else { return Ok(None) };
        let frame = Self { header, payload: &[], header_bytes: input.len() - rest.len() };
        let carries_value = matches!(header.command, EVENT_ADD | READ | READ_NOTIFY | WRITE | WRITE_NOTIFY);
        let limit = if carries_value { limit } else { MAX_CONTROL_BYTES };
        let bytes = header.payload_bytes;
        if bytes as usize > limit {
            return Err(frame.malformed(Problem::TooLarge { bytes, limit }));
        }
        if !bytes.is_multiple_of(8) {
            return Err(frame.malformed(Problem::Unpadded { bytes }));
        }
        Ok(rest.split_at_checked(bytes as usize).map(|(payload, rest)| (Self { payload, ..frame }, rest)))
    }

    pub(super) fn dbr_type(&self) -> Result<DbrType, Malformed> {
        let code = self.header.data_type;
        DbrType::from_code(code).ok_or_else(|| self.malformed(Problem::UnknownType(code)))
    }

    /// The payload, which must hold all that the type and count promise.
    pub(super) fn value(&self) -> Result<Value<'a>, Malformed> {
        let (dbr_type, count) = (self.dbr_type()?, self.header.count);
        // libca sends a lone string only as far as its NUL.
        let is_short_string = dbr_type == DbrType::STRING && count == 1 && self.payload.contains(&0);
        if !is_short_string {
            self.require(dbr_type.size(count))?;
        }
        Ok(Value { dbr_type, count, bytes: self.payload })
    }

    pub(super) fn require(&self, needed: u64) -> Result<(), Malformed> {
        let bytes = self.header.payload_bytes;
        if u64::from(bytes) < needed { Err(self.malformed(Problem::TooShort { bytes, needed })) } else { Ok(()) }
    }

    /// The payload up to its NUL.
    pub(super) fn text(&self) -> Result<&'a [u8], Malformed> {
        let end = self.payload.iter().position(|&byte| byte == 0);
        end.map(|end| &self.payload[..end]).ok_or_else(|| self.malformed(Problem::Unterminated))
    }

    #[cold]
    pub(super) fn malformed(&self, problem: Problem) -> Malformed {
        let (field, offset) = match problem {
            Problem::UnknownCommand => ("command", 0),
            Problem::UnknownType(_) => ("data type", 4),
            Problem::Unterminated => ("name", self.header_bytes),
            Problem::TooLarge { .. } | Problem::TooShort { .. } | Problem::Unpadded { .. } => {
                ("payload size", if self.header_bytes > 16 { 16 } else { 2 })
            }
        };
        let message_bytes = self.header_bytes as u64 + u64::from(self.header.payload_bytes);
        Malformed { header: self.header, message_bytes, field, offset, problem }
    }
}

/// A message that breaks the protocol or a limit.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("message with command {}: the {field} at byte {offset} {problem}", header.command)]
pub struct Malformed {
    /// The message's header.
    pub header: Header,
    /// How many bytes to discard, from the message's start, to go on with the next one.
    pub message_bytes: u64,
    /// The field at fault.
    pub field: &'static str,
    /// Where that field starts in the message.
    pub offset: usize,
    /// What is wrong with it.
    pub problem: Problem,
}

/// What is wrong with a field.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs)]
pub enum Problem {
    #[error("is unknown, obsolete or meant for the other direction")]
    UnknownCommand,
    #[error("is {0}, and DBR types end at 38")]
    UnknownType(u16),
    #[error("is {bytes}, above the limit of {limit}")]
    TooLarge { bytes: u32, limit: usize },
    #[error("is {bytes}, where {needed} bytes are needed")]
    TooShort { bytes: u32, needed: u64 },
    #[error("is {bytes}, which is no multiple of 8")]
    Unpadded { bytes: u32 },
    #[error("does not end in NUL")]
    Unterminated,
}

impl Problem {
    /// What a server tells the client.
    pub fn status(self) -> Status {
        match self {
            Self::UnknownType(_) => Status::BAD_TYPE,
            Self::TooLarge { .. } => Status::TOO_LARGE,
            Self::TooShort { .. } => Status::BAD_COUNT,
            Self::Unterminated => Status::BAD_STRING,
            Self::UnknownCommand | Self::Unpadded { .. } => Status::INTERNAL,
        }
    }
}

/// In the 16-bit size field, says that two 32-bit fields follow.
const EXTENDED: u32 = 0xffff;
