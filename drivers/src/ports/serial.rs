//! A tty's settings, by the names of asyn's options. Errors are sentences for the operator.

mod ioctl;

use std::io;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::time::Duration;

use rustix::fs::{Mode, OFlags};
use rustix::termios::{ControlModes, InputModes, OptionalActions, QueueSelector, SpecialCodeIndex};
use rustix::termios::{tcflush, tcgetattr, tcsetattr};

use self::ioctl::Rs485;

const KEYS: &str = "baud, bits, parity, stop, clocal, crtscts, ixon, ixoff, ixany, break, rs485_enable, \
    rs485_rts_on_send, rs485_rts_after_send, rs485_delay_rts_before_send and rs485_delay_rts_after_send";
const DEFAULT_BREAK: Duration = Duration::from_millis(250);
const LONGEST_BREAK_MS: u32 = 10_000;
/// The major numbers of ptys, which take any framing and keep none.
const PTYS: std::ops::RangeInclusive<u32> = 136..=143;
const FRAMING: ControlModes =
    ControlModes::CSIZE.union(PARITY).union(ControlModes::CSTOPB).union(ControlModes::CRTSCTS);
const PARITY: ControlModes = ControlModes::PARENB.union(ControlModes::PARODD);

const BITS: &[(&str, ControlModes)] =
    &[("5", ControlModes::CS5), ("6", ControlModes::CS6), ("7", ControlModes::CS7), ("8", ControlModes::CS8)];
const PARITIES: &[(&str, ControlModes)] =
    &[("none", ControlModes::empty()), ("even", ControlModes::PARENB), ("odd", PARITY)];
const STOPS: &[(&str, ControlModes)] = &[("1", ControlModes::empty()), ("2", ControlModes::CSTOPB)];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SerialOptions {
    baud: u32,
    control: ControlModes,
    input: InputModes,
    /// Left alone until an option asks for it, as few ttys have it.
    rs485: Option<Rs485>,
    is_breaking: bool,
}

/// Where an option is kept.
enum Slot<'a> {
    Number(&'a mut u32),
    Choice(&'a mut ControlModes, ControlModes, &'static [(&'static str, ControlModes)]),
    Control(&'a mut ControlModes, ControlModes),
    Input(&'a mut InputModes, InputModes),
    Rs485(&'a mut u32, u32),
}

/// Without `O_NONBLOCK`, io_uring would block on it, or start a thread for it.
pub fn open(path: &str) -> io::Result<OwnedFd> {
    let file =
        rustix::fs::open(path, OFlags::RDWR | OFlags::NOCTTY | OFlags::NONBLOCK | OFlags::CLOEXEC, Mode::empty())?;
    tcflush(&file, QueueSelector::IOFlush)?;
    Ok(file)
}

pub fn yes_or_no(key: &str, value: &str) -> Result<bool, String> {
    match value {
        "Y" | "y" => Ok(true),
        "N" | "n" => Ok(false),
        _ => Err(format!("{key} must be Y or N, not `{value}`")),
    }
}

pub fn letter(choice: bool) -> String {
    if choice { "Y" } else { "N" }.to_owned()
}

impl Default for SerialOptions {
    fn default() -> Self {
        let control = ControlModes::CS8 | ControlModes::CLOCAL | ControlModes::CREAD;
        // A byte with a parity or framing error reads as zero. If it were dropped, 123 could pass for 13.
        Self { baud: 9600, control, input: InputModes::IGNBRK | InputModes::INPCK, rs485: None, is_breaking: false }
    }
}

impl SerialOptions {
    /// Applies the change to `tty` too, if it is open. After an error, all is as it was.
    pub fn set(&mut self, key: &str, value: &str, tty: Option<BorrowedFd<'_>>) -> Result<(), String> {
        if key.eq_ignore_ascii_case("break") {
            return self.send_break(value, tty.ok_or("a break needs the port to be connected")?);
        }
        let mut changed = *self;
        match changed.slot(key)? {
            Slot::Number(number) => *number = whole_number(key, value)?,
            Slot::Choice(modes, mask, choices) => {
                let names = || choices.iter().map(|choice| choice.0).collect::<Vec<_>>().join(", ");
                let choice = choices.iter().find(|choice| choice.0.eq_ignore_ascii_case(value));
                *modes = modes.difference(mask) | choice.ok_or_else(|| format!("{key} must be one of {}", names()))?.1;
            }
            Slot::Control(modes, flag) => modes.set(flag, yes_or_no(key, value)?),
            Slot::Input(modes, flag) => modes.set(flag, yes_or_no(key, value)?),
            Slot::Rs485(flags, flag) => *flags = if yes_or_no(key, value)? { *flags | flag } else { *flags & !flag },
        }
        if changed.baud == 0 {
            return Err("baud must be above 0".to_owned());
        }
        if let Some(tty) = tty {
            changed.apply(tty).inspect_err(|_| _ = self.apply(tty))?;
        }
        *self = changed;
        Ok(())
    }

    pub fn get(mut self, key: &str) -> Result<String, String> {
        if key.eq_ignore_ascii_case("break") {
            return Ok(if self.is_breaking { "on" } else { "off" }.to_owned());
        }
        Ok(match self.slot(key)? {
            Slot::Number(number) => number.to_string(),
            Slot::Choice(modes, mask, choices) => {
                choices.iter().filter(|choice| choice.1 == *modes & mask).map(|choice| choice.0).collect()
            }
            Slot::Control(modes, flag) => letter(modes.contains(flag)),
            Slot::Input(modes, flag) => letter(modes.contains(flag)),
            Slot::Rs485(flags, flag) => letter(*flags & flag != 0),
        })
    }

    /// A tty takes what it can of its settings without a word, so they are read back.
    pub fn apply(&self, tty: BorrowedFd<'_>) -> Result<(), String> {
        let failed = |cause| format!("the tty cannot be set up: {cause}");
        let mut modes = tcgetattr(tty).map_err(failed)?;
        modes.make_raw();
        (modes.control_modes, modes.input_modes) = (self.control, self.input);
        // With no minimum, an idle read would look like a hang-up.
        (modes.special_codes[SpecialCodeIndex::VMIN], modes.special_codes[SpecialCodeIndex::VTIME]) = (1, 0);
        modes.set_speed(self.baud).map_err(failed)?;
        tcsetattr(tty, OptionalActions::Now, &modes).map_err(failed)?;
        let taken = tcgetattr(tty).map_err(failed)?;
        let is_pty = rustix::fs::fstat(tty).is_ok_and(|status| PTYS.contains(&rustix::fs::major(status.st_rdev)));
        if taken.output_speed().abs_diff(self.baud) > self.baud / 50 {
            return Err(format!("the tty cannot run at {} baud", self.baud));
        } else if !is_pty && taken.control_modes & FRAMING != self.control & FRAMING {
            return Err("the tty does not have this choice of bits, parity, stop and crtscts".to_owned());
        }
        self.rs485
            .map_or(Ok(()), |rs485| rs485.apply(tty).map_err(|cause| format!("the tty has no RS-485 mode: {cause}")))
    }

    fn slot(&mut self, key: &str) -> Result<Slot<'_>, String> {
        Ok(match key.to_ascii_lowercase().as_str() {
            "baud" => Slot::Number(&mut self.baud),
            "bits" => Slot::Choice(&mut self.control, ControlModes::CSIZE, BITS),
            "parity" => Slot::Choice(&mut self.control, PARITY, PARITIES),
            "stop" => Slot::Choice(&mut self.control, ControlModes::CSTOPB, STOPS),
            "clocal" => Slot::Control(&mut self.control, ControlModes::CLOCAL),
            "crtscts" => Slot::Control(&mut self.control, ControlModes::CRTSCTS),
            "ixon" => Slot::Input(&mut self.input, InputModes::IXON),
            "ixoff" => Slot::Input(&mut self.input, InputModes::IXOFF),
            "ixany" => Slot::Input(&mut self.input, InputModes::IXANY),
            "rs485_enable" => Slot::Rs485(&mut self.rs485.get_or_insert_default().flags, Rs485::ENABLED),
            "rs485_rts_on_send" => Slot::Rs485(&mut self.rs485.get_or_insert_default().flags, Rs485::RTS_ON_SEND),
            "rs485_rts_after_send" => Slot::Rs485(&mut self.rs485.get_or_insert_default().flags, Rs485::RTS_AFTER_SEND),
            "rs485_delay_rts_before_send" => Slot::Number(&mut self.rs485.get_or_insert_default().delay_before_ms),
            "rs485_delay_rts_after_send" => Slot::Number(&mut self.rs485.get_or_insert_default().delay_after_ms),
            _ => return Err(format!("a tty has no option `{key}`: there are {KEYS}")),
        })
    }

    fn send_break(&mut self, value: &str, tty: BorrowedFd<'_>) -> Result<(), String> {
        let set = |is_on| ioctl::set_break(tty, is_on).map_err(|cause| format!("the tty has no break: {cause}"));
        let length = match value {
            "on" | "off" => return set(value == "on").map(|()| self.is_breaking = value == "on"),
            "" | "0" => DEFAULT_BREAK,
            _ => match whole_number("break", value)? {
                length @ ..=LONGEST_BREAK_MS => Duration::from_millis(length.into()),
                _ => return Err(format!("a break lasts at most {LONGEST_BREAK_MS} ms")),
            },
        };
        set(true)?;
        std::thread::sleep(length);
        set(false).map(|()| self.is_breaking = false)
    }
}

pub fn whole_number(key: &str, value: &str) -> Result<u32, String> {
    value.trim().parse().map_err(|_| format!("{key} must be a whole number, not `{value}`"))
}
