//! `%<name>`

use std::fmt;

use crc::Crc;
use rtioc_syntax::number::printf::Spec;
use rtioc_syntax::suggest;

use crate::buffer::Buffer;

pub struct Checksum {
    bytes: usize,
    function: Function,
    is_negated: bool,
    is_inverted: bool,
}

type Function = fn(&[u8]) -> u32;

macro_rules! crc {
    ($word:ty, $algorithm:ident) => {
        |data| {
            static CRC: Crc<$word> = Crc::<$word>::new(&crc::$algorithm);
            CRC.checksum(data).into()
        }
    };
}

/// The names, the size in bytes and the function of each.
const KNOWN: &[(&[&str], usize, Function)] = &[
    (&["sum", "sum8"], 1, sum),
    (&["sum16"], 2, sum),
    (&["sum32"], 4, sum),
    (&["xor", "xor8"], 1, xor),
    (&["xor8ff"], 1, |data| !xor(data)),
    (&["xor7"], 1, |data| xor(data) & 0x7f),
    (&["crc8"], 1, crc!(u8, CRC_8_SMBUS)),
    (&["ccitt8"], 1, crc!(u8, CRC_8_MAXIM_DOW)),
    (&["crc16"], 2, crc!(u16, CRC_16_UMTS)),
    (&["crc16r"], 2, crc!(u16, CRC_16_ARC)),
    (&["modbus"], 2, crc!(u16, CRC_16_MODBUS)),
    (&["ccitt16"], 2, crc!(u16, CRC_16_IBM_3740)),
    (&["ccitt16a"], 2, crc!(u16, CRC_16_SPI_FUJITSU)),
    (&["ccitt16x", "crc16c", "xmodem"], 2, crc!(u16, CRC_16_XMODEM)),
    (&["crc32"], 4, crc!(u32, CRC_32_BZIP2)),
    (&["crc32r"], 4, crc!(u32, CRC_32_ISO_HDLC)),
    (&["jamcrc"], 4, crc!(u32, CRC_32_JAMCRC)),
    (&["adler32"], 4, adler32),
    (&["hexsum8"], 1, |data| total(hex_digits(data))),
    (&["lrc"], 1, |data| sum(data).wrapping_neg()),
    (&["hexlrc"], 1, hex_lrc),
    (&["cpi"], 1, |data| sum(data).wrapping_sub((data.len() as u32).wrapping_mul(32)) % 95 + 32),
    (&["leybold"], 1, leybold),
    (&["brkscryo"], 1, brooks),
    (&["bitsum", "bitsum8"], 1, ones),
    (&["bitsum16"], 2, ones),
    (&["bitsum32"], 4, ones),
    (&["hv_mps"], 1, |data| sum(data).wrapping_neg() & 0x7f | 0x40),
];

impl Checksum {
    pub fn named(given: &str) -> Result<Self, String> {
        let lower = given.to_ascii_lowercase();
        let strip = |name: &str, prefixes: &[&str]| match prefixes.iter().find_map(|prefix| name.strip_prefix(prefix)) {
            Some(rest) => (true, rest.to_owned()),
            None => (false, name.to_owned()),
        };
        let (is_negated, name) = strip(&lower, if lower.starts_with("not") { &[] } else { &["-", "neg", "n"] });
        let (is_inverted, name) = strip(&name, &["~", "not"]);
        let &(_, bytes, function) = KNOWN.iter().find(|known| known.0.contains(&name.as_str())).ok_or_else(|| {
            let hint = suggest::did_you_mean(&name, KNOWN.iter().flat_map(|known| known.0));
            format!("there is no checksum `{given}`{}", hint.map(|hint| format!("; {hint}")).unwrap_or_default())
        })?;
        Ok(Self { bytes, function, is_negated, is_inverted })
    }

    pub fn append(&self, spec: &Spec, out: &mut Buffer) -> fmt::Result {
        self.spell(spec, out).try_for_each(|byte| out.push(byte))
    }

    /// The length of the sum of `before`, if `rest` begins with it.
    pub fn verify(&self, spec: &Spec, before: &[u8], rest: &[u8]) -> Option<usize> {
        let is_hex = spec.zero && !spec.plus;
        self.spell(spec, before).try_fold(0, |at, wanted| {
            let found = *rest.get(at)?;
            (found == wanted || is_hex && found.to_ascii_uppercase() == wanted).then_some(at + 1)
        })
    }

    /// The sum covers from byte `width` to `precision` bytes before the end.
    fn spell(&self, spec: &Spec, message: &[u8]) -> impl Iterator<Item = u8> + use<> {
        let covered = message.get(spec.width..message.len().saturating_sub(spec.precision.unwrap_or(0)));
        let sum = (self.function)(covered.unwrap_or_default());
        let sum = if self.is_negated { sum.wrapping_neg() } else { sum };
        let sum = if self.is_inverted { !sum } else { sum } & u32::MAX >> (32 - 8 * self.bytes);
        let (spec, bytes) = (*spec, self.bytes);
        let len = match spec {
            Spec { plus: true, .. } => (5 * bytes).div_ceil(2),
            Spec { zero: true, .. } | Spec { left: true, .. } => 2 * bytes,
            _ => bytes,
        };
        let byte = move |index| sum.to_le_bytes()[if spec.alternate { index } else { bytes - 1 - index }];
        let half = move |index: usize| byte(index / 2) >> (4 - index % 2 * 4) & 0xf;
        (0..len).map(move |index| match spec {
            Spec { plus: true, .. } => b'0' + (sum / 10u32.pow((len - 1 - index) as u32) % 10) as u8,
            Spec { zero: true, .. } => b"0123456789ABCDEF"[usize::from(half(index))],
            Spec { left: true, .. } => b'0' + half(index),
            _ => byte(index),
        })
    }
}

fn total(terms: impl Iterator<Item = u32>) -> u32 {
    terms.fold(0, u32::wrapping_add)
}

fn sum(data: &[u8]) -> u32 {
    total(data.iter().map(|&byte| byte.into()))
}

fn xor(data: &[u8]) -> u32 {
    data.iter().fold(0, |all, byte| all ^ byte).into()
}

fn ones(data: &[u8]) -> u32 {
    total(data.iter().map(|byte| byte.count_ones()))
}

fn hex_digits(data: &[u8]) -> impl DoubleEndedIterator<Item = u32> {
    data.iter().filter_map(|&byte| char::from(byte).to_digit(16))
}

/// The digits pair up from the end.
fn hex_lrc(data: &[u8]) -> u32 {
    total(hex_digits(data).rev().zip([1, 16].into_iter().cycle()).map(|(digit, weight)| digit * weight)).wrapping_neg()
}

/// RFC 1950, section 8.2.
fn adler32(data: &[u8]) -> u32 {
    const MODULUS: u32 = 65521;
    let (low, high) = data.iter().fold((1, 0), |(low, high), &byte| {
        let low = (low + u32::from(byte)) % MODULUS;
        (low, (high + low) % MODULUS)
    });
    high << 16 | low
}

/// Never a control character.
fn leybold(data: &[u8]) -> u32 {
    match !sum(data) & 0xff {
        control @ ..32 => control + 32,
        printable => printable,
    }
}

fn brooks(data: &[u8]) -> u32 {
    let sum = total(data.iter().map(|byte| (byte & 0x7f).into()));
    ((sum ^ sum >> 6) & 0x3f) + 0x30
}
