//! A serial line behind a terminal server: Telnet (RFC 854) with its COM port option (RFC 2217). It owns no socket.

use super::serial::{letter, whole_number, yes_or_no};

const IAC: u8 = 255;
const DONT: u8 = 254;
const DO: u8 = 253;
const WONT: u8 = 252;
const WILL: u8 = 251;
const BEGIN: u8 = 250;
const END: u8 = 240;

const BINARY: u8 = 0;
const NO_GO_AHEAD: u8 = 3;
const COM_PORT: u8 = 44;
/// What the server adds to a command's number to answer it.
const ANSWER: u8 = 100;
const SET_CONTROL: u8 = 5;
const BREAK_ON: u8 = 5;
const BREAK_OFF: u8 = 6;

const NO_FLOW_CONTROL: u32 = 1;
const XON_XOFF: u32 = 2;
const RTS_CTS: u32 = 3;
const PARITIES: [&str; 3] = ["none", "odd", "even"];

/// The most that one call adds to the outbox, apart from data.
const MAX_COMMAND_BYTES: usize = 128;

/// The values of RFC 2217's commands 1 to 5: baud, bits, parity, stop and flow control.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ComOptions {
    values: [u32; 5],
    is_breaking: bool,
}

/// Never allocates: what it is given to write to has its room already.
#[derive(Default)]
pub struct Telnet {
    pub wanted: ComOptions,
    sent: Option<ComOptions>,
    /// By command: how many the server has yet to answer.
    unanswered: [u8; 4],
    state: State,
    /// The start of a subnegotiation. The rest is of no interest.
    words: [u8; 6],
    length: usize,
}

#[derive(Clone, Copy, Default)]
enum State {
    #[default]
    Data,
    Command,
    Option(u8),
    Words,
    WordsCommand,
}

impl Default for ComOptions {
    fn default() -> Self {
        Self { values: [9600, 8, 1, 1, NO_FLOW_CONTROL], is_breaking: false }
    }
}

impl ComOptions {
    pub fn set(&mut self, key: &str, value: &str) -> Result<(), String> {
        let [baud, bits, parity, stop, flow] = &mut self.values;
        let within = |low, high| match whole_number(key, value)? {
            number if (low..=high).contains(&number) => Ok(number),
            _ => Err(format!("{key} must be from {low} to {high}")),
        };
        match key.to_ascii_lowercase().as_str() {
            "baud" => *baud = within(1, u32::MAX)?,
            "bits" => *bits = within(5, 8)?,
            "stop" => *stop = within(1, 2)?,
            "parity" => {
                let index = PARITIES.iter().position(|name| name.eq_ignore_ascii_case(value));
                *parity = 1 + index.ok_or("parity must be one of none, even, odd")? as u32;
            }
            name @ ("crtscts" | "ixon") => {
                let mode = if name == "ixon" { XON_XOFF } else { RTS_CTS };
                if yes_or_no(key, value)? {
                    *flow = mode;
                } else if *flow == mode {
                    *flow = NO_FLOW_CONTROL;
                }
            }
            "break" if matches!(value, "on" | "off") => self.is_breaking = value == "on",
            "break" => return Err("over COM, break must be on or off".to_owned()),
            _ => return self.get(key).map(drop),
        }
        Ok(())
    }

    pub fn get(&self, key: &str) -> Result<String, String> {
        let [baud, bits, parity, stop, flow] = self.values;
        Ok(match key.to_ascii_lowercase().as_str() {
            "baud" => baud.to_string(),
            "bits" => bits.to_string(),
            "stop" => stop.to_string(),
            "parity" => PARITIES[parity as usize - 1].to_owned(),
            "crtscts" => letter(flow == RTS_CTS),
            "ixon" => letter(flow == XON_XOFF),
            "break" => if self.is_breaking { "on" } else { "off" }.to_owned(),
            _ => {
                return Err(format!(
                    "COM has no option `{key}`: there are baud, bits, parity, stop, crtscts, ixon, break"
                ));
            }
        })
    }
}

impl Telnet {
    /// Forgets the last connection.
    pub fn restart(&mut self) {
        *self = Self { wanted: self.wanted, ..Self::default() };
    }

    /// Appends whatever the server has yet to be told, if there is room.
    pub fn negotiate(&mut self, out: &mut Vec<u8>) {
        let (wanted, old) = (self.wanted, self.sent);
        if old == Some(wanted) || out.capacity() - out.len() < MAX_COMMAND_BYTES {
            return;
        } else if old.is_none() {
            out.extend([IAC, DO, BINARY, IAC, WILL, BINARY, IAC, DO, NO_GO_AHEAD, IAC, WILL, NO_GO_AHEAD]);
            out.extend([IAC, WILL, COM_PORT]);
        }
        let mut command = |number, value: &[u8]| {
            out.extend([IAC, BEGIN, COM_PORT, number]);
            encode(value, out);
            out.extend([IAC, END]);
        };
        for (index, value) in wanted.values.into_iter().enumerate() {
            if old.is_none_or(|old| old.values[index] != value) {
                command(index as u8 + 1, &value.to_be_bytes()[if index == 0 { 0 } else { 3 }..]);
                self.unanswered.get_mut(index).into_iter().for_each(|count| *count = count.saturating_add(1));
            }
        }
        if wanted.is_breaking != old.is_some_and(|old| old.is_breaking) {
            command(SET_CONTROL, &[if wanted.is_breaking { BREAK_ON } else { BREAK_OFF }]);
        }
        self.sent = Some(wanted);
    }

    /// Moves the device's bytes to the front of `bytes`, and counts them. Answers to the server go to `out`.
    pub fn decode(&mut self, bytes: &mut [u8], out: &mut Vec<u8>) -> Result<usize, &'static str> {
        let mut kept = 0;
        for index in 0..bytes.len() {
            let byte = bytes[index];
            self.state = match (self.state, byte) {
                (State::Data, IAC) => State::Command,
                (State::Data, _) | (State::Command, IAC) => {
                    bytes[kept] = byte;
                    kept += 1;
                    State::Data
                }
                (State::Command, WILL..=DONT) => State::Option(byte),
                (State::Command, BEGIN) => {
                    self.length = 0;
                    State::Words
                }
                (State::Command, _) => State::Data,
                (State::Option(verb), _) => answer(verb, byte, out).map(|()| State::Data)?,
                (State::Words, IAC) => State::WordsCommand,
                (State::Words, _) | (State::WordsCommand, IAC) => {
                    self.words[self.length.min(self.words.len() - 1)] = byte;
                    self.length = self.words.len().min(self.length + 1);
                    State::Words
                }
                (State::WordsCommand, _) => self.check_setting().map(|()| State::Data)?,
            };
        }
        Ok(kept)
    }

    /// A server answers with the value that it has taken. A line that runs on another would garble every message.
    fn check_setting(&mut self) -> Result<(), &'static str> {
        let ([COM_PORT, number, value @ ..], Some(sent)) = (&self.words[..self.length], self.sent) else {
            return Ok(());
        };
        let index = usize::from(number.wrapping_sub(ANSWER + 1));
        let Some(unanswered @ 1..) = self.unanswered.get_mut(index) else { return Ok(()) };
        *unanswered -= 1;
        let (taken, asked) = (value.iter().fold(0, |sum, &byte| sum << 8 | u32::from(byte)), sent.values[index]);
        if *unanswered == 0 && taken.abs_diff(asked) > asked / 50 {
            return Err("the server does not take this choice of baud, bits, parity and stop");
        }
        Ok(())
    }
}

/// Appends `bytes` as data, which takes up to twice their length.
pub fn encode(bytes: &[u8], out: &mut Vec<u8>) {
    out.extend(bytes.iter().flat_map(|&byte| [Some(byte), (byte == IAC).then_some(IAC)]).flatten());
}

/// The options that we offered need no second yes.
fn answer(verb: u8, option: u8, out: &mut Vec<u8>) -> Result<(), &'static str> {
    match (verb, option) {
        (DONT, COM_PORT) => return Err("the server does not have RFC 2217"),
        (DONT | WONT, _) | (_, BINARY | NO_GO_AHEAD | COM_PORT) => {}
        _ if out.capacity() - out.len() < 3 => return Err("the server negotiates without end"),
        _ => out.extend([IAC, if verb == DO { WONT } else { DONT }, option]),
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_data_survives_commands_in_its_midst_and_any_split() {
        let mut random = fastrand::Rng::with_seed(2217);
        let commands: [&[u8]; 3] = [&[IAC, 241], &[IAC, DO, BINARY], &[IAC, BEGIN, COM_PORT, 107, IAC, IAC, IAC, END]];
        for _ in 0..300 {
            let data: Vec<_> = (0..random.usize(..200)).map(|_| random.u8(238..)).collect();
            let (mut telnet, mut stream, mut decoded) = (Telnet::default(), Vec::new(), Vec::new());
            for piece in data.chunks(random.usize(1..20)) {
                encode(piece, &mut stream);
                stream.extend(commands[random.usize(..3)]);
            }
            for piece in stream.chunks_mut(random.usize(1..20)) {
                let kept = telnet.decode(piece, &mut Vec::new()).unwrap();
                decoded.extend_from_slice(&piece[..kept]);
            }
            assert_eq!(decoded, data);
        }
    }

    #[test]
    fn noise_never_outgrows_the_outbox() {
        let mut random = fastrand::Rng::with_seed(854);
        for _ in 0..300 {
            let (mut telnet, mut out) = (Telnet::default(), Vec::with_capacity(MAX_COMMAND_BYTES));
            telnet.negotiate(&mut out);
            let alphabet = [IAC, IAC, IAC, DO, WILL, BEGIN, END, COM_PORT, 101, 7];
            let mut noise: Vec<_> = (0..2000).map(|_| alphabet[random.usize(..10)]).collect();
            let _may_be_refused = telnet.decode(&mut noise, &mut out);
            assert_eq!(out.capacity(), MAX_COMMAND_BYTES);
        }
    }
}
