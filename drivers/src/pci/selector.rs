//! How a script says which card it means.

use std::fmt;
use std::str::FromStr;

use super::Function;

/// Where a function is on the bus. It prints as the kernel names it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Address {
    domain: u32,
    bus: u8,
    device: u8,
    function: u8,
}

impl Address {
    /// `[domain:]bus:device[.function]`, in hexadecimal.
    pub(super) fn parse(text: &str) -> Option<Self> {
        let (rest, function) = text.split_once('.').unwrap_or((text, "0"));
        let (rest, device) = rest.rsplit_once(':')?;
        let (domain, bus) = rest.split_once(':').unwrap_or(("0", rest));
        let (device, function) = (hex(device).filter(|&n| n < 32)?, hex(function).filter(|&n| n < 8)?);
        Some(Self { domain: hex(domain)?, bus: hex(bus)?, device, function })
    }

    /// A number that no other address has.
    pub(crate) fn number(self) -> i64 {
        i64::from(self.domain) << 24 | i64::from(u32::from_be_bytes([0, self.bus, self.device, self.function]))
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:04x}:{:02x}:{:02x}.{:x}", self.domain, self.bus, self.device, self.function)
    }
}

/// Words that must all fit: an [`Address`], `vendor:device` with four digits each, `slot=label`,
/// and `inst=n` or `instance=n` for the nth that fits the others.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Selector {
    text: String,
    address: Option<Address>,
    identity: Option<(u16, u16)>,
    slot: Option<String>,
    instance: Option<usize>,
}

impl Selector {
    /// The one function of `all` that is meant. Where several fit, a guess could drive the wrong hardware.
    pub(super) fn choose(&self, mut all: Vec<Function>) -> Result<Function, String> {
        all.retain(|function| {
            self.address.is_none_or(|address| address == function.address)
                && self.identity.is_none_or(|identity| identity == (function.vendor, function.device))
                && (self.slot.is_none() || self.slot == function.slot)
        });
        if self.instance.is_none() && all.len() > 1 {
            let addresses: Vec<_> = all.iter().map(|function| function.address.to_string()).collect();
            return Err(format!("`{self}` fits {}: give one's address, or add `instance=1`", addresses.join(", ")));
        }
        let chosen = all.into_iter().nth(self.instance.map_or(0, |instance| instance - 1));
        chosen.ok_or_else(|| format!("no PCI card fits `{self}`: `iocctl devices` lists those that there are"))
    }
}

impl FromStr for Selector {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let mut selector = Self { text: text.to_owned(), ..Self::default() };
        for word in text.split_whitespace() {
            let wrong = || {
                format!(
                    "`{word}` selects no PCI card: use [domain:]bus:device[.function], vendor:device, slot=LABEL or instance=N, from 1"
                )
            };
            let is_repeated = match (word.split_once('='), identity(word)) {
                (Some(("slot", label)), _) => selector.slot.replace(label.to_owned()).is_some(),
                (Some(("inst" | "instance", n)), _) => {
                    selector.instance.replace(n.parse().ok().filter(|&n| n > 0).ok_or_else(wrong)?).is_some()
                }
                (_, Some(identity)) => selector.identity.replace(identity).is_some(),
                _ => selector.address.replace(Address::parse(word).ok_or_else(wrong)?).is_some(),
            };
            if is_repeated {
                return Err(format!("`{word}` is the second word of its kind in `{text}`"));
            }
        }
        if selector.address.is_none() && selector.identity.is_none() && selector.slot.is_none() {
            return Err(format!("`{text}` selects no PCI card: give its address, its vendor:device or its slot=LABEL"));
        }
        Ok(selector)
    }
}

impl fmt::Display for Selector {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

fn identity(word: &str) -> Option<(u16, u16)> {
    let (vendor, device) = word.split_once(':').filter(|(vendor, device)| vendor.len() == 4 && device.len() == 4)?;
    Some((hex(vendor)?, hex(device)?))
}

pub(super) fn hex<T: TryFrom<u64>>(text: &str) -> Option<T> {
    u64::from_str_radix(text.strip_prefix("0x").unwrap_or(text), 16).ok()?.try_into().ok()
}
