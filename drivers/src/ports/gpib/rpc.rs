//! As much of ONC RPC over TCP (RFC 5531) as a VXI-11 client needs.

use super::PIECE_BYTES;

/// The longest reply, with the marks of its fragments.
pub const MAX_RECORD_BYTES: usize = 2 * PIECE_BYTES;

const LAST_FRAGMENT: u32 = 1 << 31;
const CALL: u32 = 0;
const REPLY: u32 = 1;
const RPC_VERSION: u32 = 2;

/// A call's header.
pub struct Call {
    pub id: u32,
    pub program: u32,
    pub version: u32,
    pub procedure: u32,
}

/// What is left of a reply.
pub struct Results<'a>(&'a [u8]);

impl Call {
    /// Appends the call, whose arguments are `words` and perhaps some bytes.
    pub fn encode(&self, words: &[u32], bytes: Option<&[u8]>, out: &mut Vec<u8>) {
        let start = out.len();
        let no_credentials = [0; 4];
        let header = [0, self.id, CALL, RPC_VERSION, self.program, self.version, self.procedure];
        let length = bytes.map(|bytes| bytes.len() as u32);
        out.extend(
            header.iter().chain(&no_credentials).chain(words).chain(&length).flat_map(|word| word.to_be_bytes()),
        );
        out.extend_from_slice(bytes.unwrap_or_default());
        out.resize(start + (out.len() - start).next_multiple_of(4), 0);
        let mark = LAST_FRAGMENT | (out.len() - start - 4) as u32;
        out[start..start + 4].copy_from_slice(&mark.to_be_bytes());
    }
}

/// Moves the first record from `inbox` to `record`, and says whether it was complete.
pub fn take_record(inbox: &mut Vec<u8>, record: &mut Vec<u8>) -> Result<bool, &'static str> {
    record.clear();
    let mut end = 0;
    while let Ok(mark) = Results(&inbox[end..]).word() {
        let start = end + 4;
        end = start + (mark & !LAST_FRAGMENT) as usize;
        if end > MAX_RECORD_BYTES {
            return Err("the server's reply is too long");
        }
        let Some(fragment) = inbox.get(start..end) else { break };
        record.extend_from_slice(fragment);
        if mark & LAST_FRAGMENT != 0 {
            inbox.drain(..end);
            return Ok(true);
        }
    }
    Ok(false)
}

impl<'a> Results<'a> {
    /// Checks that `record` is a successful reply to the call `id`.
    pub fn of(record: &'a [u8], id: u32) -> Result<Self, &'static str> {
        let mut rest = Self(record);
        if [rest.word()?, rest.word()?] != [id, REPLY] {
            return Err("the server answers a call that was not made");
        } else if rest.word()? != 0 {
            return Err("the server denies the call");
        }
        let _verifier = (rest.word()?, rest.bytes()?);
        if rest.word()? == 0 { Ok(rest) } else { Err("the server lacks the program or the procedure") }
    }

    pub fn word(&mut self) -> Result<u32, &'static str> {
        let (word, rest) = self.0.split_first_chunk().ok_or(CUT_SHORT)?;
        self.0 = rest;
        Ok(u32::from_be_bytes(*word))
    }

    pub fn bytes(&mut self) -> Result<&'a [u8], &'static str> {
        let length = self.word()? as usize;
        let bytes = self.0.get(..length).ok_or(CUT_SHORT)?;
        self.0 = self.0.get(length.next_multiple_of(4)..).unwrap_or_default();
        Ok(bytes)
    }
}

const CUT_SHORT: &str = "the server's reply is cut short";
