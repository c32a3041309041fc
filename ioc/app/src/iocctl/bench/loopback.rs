//! The card that the user names for the loopback scenario. No other hardware is ever touched.

use rtioc_drivers::{Width, mmap};
use rtioc_syntax::shell;
use serde::{Deserialize, Serialize};

use super::Result;
use super::stimulus::CARD;

const COMMANDS: [&str; 4] = ["vfioConfigure", "uioConfigure", "mmapConfigure", "ivshmemConfigure"];

#[derive(clap::Args)]
#[group(id = "loop")]
#[command(next_help_heading = "The loopback scenario")]
pub struct Options {
    /// The script's line that names the card, such as 'vfioConfigure("adc", "slot=2", 0)'
    #[arg(long, value_name = "LINE", requires = "write")]
    card: Option<String>,
    /// The register that is WRITTEN, with values from 1 to 255
    #[arg(long, value_name = "OFFSET", requires = "card", value_parser = offset)]
    write: Option<u32>,
    /// The register that gives each value back at once; the written one if left out
    #[arg(long, value_name = "OFFSET", requires = "card", value_parser = offset)]
    read: Option<u32>,
    /// The registers' width: 8, 16 or 32, which is the default
    #[arg(long, value_name = "BITS", requires = "card", value_parser = bits)]
    width: Option<u8>,
    /// The value comes back with every bit flipped
    #[arg(long, requires = "card")]
    inverted: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Loopback {
    /// The line that configures it.
    pub line: String,
    pub device: String,
    pub write: u32,
    pub read: u32,
    pub bits: u8,
    pub inverted: bool,
}

impl Loopback {
    pub fn named_by(options: &Options) -> Result<Option<Self>> {
        let (Some(line), Some(write)) = (&options.card, options.write) else { return Ok(None) };
        Ok(Some(Self {
            device: device_in(line).map_err(|why| format!("--card: {why}"))?,
            line: line.clone(),
            write,
            read: options.read.unwrap_or(write),
            bits: options.width.unwrap_or(32),
            inverted: options.inverted,
        }))
    }

    pub fn width(&self) -> Width {
        Width::from_bytes(usize::from(self.bits / 8)).unwrap_or(Width::U32)
    }

    /// The bits that the card flips.
    pub fn flipped(&self) -> u64 {
        if self.inverted { self.width().mask() } else { 0 }
    }

    pub fn write_link(&self) -> String {
        format!("{}:{} T=uint{}", self.device, self.write, self.bits)
    }

    pub fn read_link(&self) -> String {
        format!("{}:{} T=uint{} I={}", self.device, self.read, self.bits, self.flipped())
    }
}

fn device_in(line: &str) -> Result<String> {
    // What is checked here must be what the IOC's shell runs.
    if line.contains(|c: char| c.is_control() || c == '$') {
        return Err("give one line, without macros".into());
    }
    let parsed = shell::split(line).map_err(|error| error.cause)?;
    let words: Vec<_> = parsed.words.iter().map(|word| word.text.as_str()).collect();
    let is_plain = |name: &str| !name.is_empty() && name.chars().all(|c| c.is_ascii_alphanumeric() || "_-".contains(c));
    match words[..] {
        ["mmapConfigure", _, _, _, space, ..] if space.parse::<mmap::Space>()?.block => {
            Err("in block mode the IOC would not reach the register itself: leave that flag out".into())
        }
        [command, name, _, ..] if COMMANDS.contains(&command) && parsed.redirections.is_empty() => {
            if is_plain(name) && name != CARD {
                return Ok(name.to_owned());
            }
            Err(format!("name the device with letters, digits, `_` and `-`, and not `{CARD}`").into())
        }
        _ => Err(format!("expected one of {}, with its arguments and no more", COMMANDS.join(", ")).into()),
    }
}

fn offset(text: &str) -> Result<u32, &'static str> {
    let parsed = match text.strip_prefix("0x").or(text.strip_prefix("0X")) {
        Some(digits) => u32::from_str_radix(digits, 16).ok(),
        // A script would take this for octal, and a manual may mean hexadecimal.
        None if text.len() > 1 && text.starts_with('0') => None,
        None => text.parse().ok(),
    };
    parsed.ok_or("give bytes, as 64 or 0x40")
}

fn bits(text: &str) -> Result<u8, &'static str> {
    text.parse().ok().filter(|bits| [8, 16, 32].contains(bits)).ok_or("give 8, 16 or 32")
}
