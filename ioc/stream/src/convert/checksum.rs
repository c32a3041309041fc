//! `%<name>`

use std::fmt;

use crc::Crc;
use rtioc_syntax::number::printf::Spec;
use rtioc_syntax::suggest;

use crate::buffer::Buffer;

pub struct Checksum {
    bytes: usize,
    function: Function,
    /// All ones to invert the start value, and likewise the result. For a plain sum, the two make a negation.
    start: u32,
    end: u32,
}

/// Takes the bytes, and the bits to flip in its usual start value.
type Function = fn(&[u8], u32) -> u32;

macro_rules! crc {
    ($word:ty, $algorithm:ident) => {
        |data, start| {
            static CRC: Crc<$word> = Crc::<$word>::new(&crc::$algorithm);
            let mut digest = CRC.digest_with_initial(CRC.algorithm.init ^ start as $word);
            digest.update(data);
            digest.finalize().into()
        }
    };
}

/// The names, the size in bytes and the function of each.
const KNOWN: &[(&[&str], usize, Function)] = &[
    (&["sum", "sum8"], 1, sum),
    (&["sum16"], 2, sum),
    (&["sum32"], 4, sum),
    (&["xor", "xor8"], 1, xor),
    (&["xor8ff"], 1, |data, start| !xor(data, start)),
    (&["xor7"], 1, |data, start| xor(data, start) & 0x7f),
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
    (&["hexsum8"], 1, |data, start| total(data.iter().filter_map(hex_digit), start)),
    (&["lrc"], 1, |data, start| sum(data, start).wrapping_neg()),
    (&["hexlrc"], 1, hex_lrc),
    (&["cpi"], 1, |data, start| sum(data, start).wrapping_sub((data.len() as u32).wrapping_mul(32)) % 95 + 32),
    (&["leybold"], 1, leybold),
    (&["brkscryo"], 1, brooks),
    (&["bitsum", "bitsum8"], 1, ones),
    (&["bitsum16"], 2, ones),
    (&["bitsum32"], 4, ones),
    (&["hv_mps"], 1, |data, start| !sum(data, start ^ 0xff) & 0x7f | 0x40),
];

impl Checksum {
    pub fn named(given: &str) -> Result<Self, String> {
        let lower = given.to_ascii_lowercase();
        let strip = |name: &str, prefixes: &[&str]| match prefixes.iter().find_map(|prefix| name.strip_prefix(prefix)) {
            Some(rest) => (u32::MAX, rest.to_owned()),
            None => (0, name.to_owned()),
        };
        let (negated, name) = strip(&lower, if lower.starts_with("not") { &[] } else { &["-", "neg", "n"] });
        let (inverted, name) = strip(&name, &["~", "not"]);
        let (bytes, function) = find(&name).map_err(|why| format!("there is no checksum `{given}`{why}"))?;
        Ok(Self { bytes, function, start: negated, end: negated ^ inverted })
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
        let sum = (self.function)(covered.unwrap_or_default(), self.start) ^ self.end;
        let sum = sum & u32::MAX >> (32 - 8 * self.bytes);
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

/// The checksum of this name, or else the only one whose name begins so. The error is a hint.
fn find(name: &str) -> Result<(usize, Function), String> {
    let exact = KNOWN.iter().find(|known| known.0.contains(&name));
    let begun: Vec<_> = KNOWN.iter().filter(|known| known.0.iter().any(|whole| whole.starts_with(name))).collect();
    match (exact, &begun[..]) {
        (Some(known), _) | (None, &[known]) => Ok((known.1, known.2)),
        (None, []) => {
            let hint = suggest::did_you_mean(name, KNOWN.iter().flat_map(|known| known.0));
            Err(hint.map(|hint| format!("; {hint}")).unwrap_or_default())
        }
        (None, _) => {
            let names: Vec<_> = begun.iter().map(|known| known.0[0]).collect();
            Err(format!("; it could mean {}", names.join(", ")))
        }
    }
}

fn total(terms: impl Iterator<Item = u32>, start: u32) -> u32 {
    terms.fold(start, u32::wrapping_add)
}

fn sum(data: &[u8], start: u32) -> u32 {
    total(data.iter().map(|&byte| byte.into()), start)
}

fn xor(data: &[u8], start: u32) -> u32 {
    data.iter().fold(start, |all, &byte| all ^ u32::from(byte))
}

fn ones(data: &[u8], start: u32) -> u32 {
    total(data.iter().map(|byte| byte.count_ones()), start)
}

fn hex_digit(byte: &u8) -> Option<u32> {
    char::from(*byte).to_digit(16)
}

/// The bytes pair up from the end. A high digit counts once a low one follows it.
fn hex_lrc(data: &[u8], start: u32) -> u32 {
    let mut high = 0;
    let numbers = data.rchunks(2).rev().filter_map(|pair| {
        if let [first, _] = pair {
            high = hex_digit(first).unwrap_or(high);
        }
        let low = hex_digit(pair.last()?)?;
        Some(16 * std::mem::take(&mut high) + low)
    });
    total(numbers, start).wrapping_neg()
}

/// RFC 1950, section 8.2.
fn adler32(data: &[u8], start: u32) -> u32 {
    const MODULUS: u32 = 65521;
    let (low, high) = data.iter().fold(((start ^ 1) & 0xffff, start >> 16), |(low, high), &byte| {
        let low = (low + u32::from(byte)) % MODULUS;
        (low, (high + low) % MODULUS)
    });
    (high % MODULUS) << 16 | (low % MODULUS)
}

/// Never a control character.
fn leybold(data: &[u8], start: u32) -> u32 {
    match !sum(data, start) & 0xff {
        control @ ..32 => control + 32,
        printable => printable,
    }
}

fn brooks(data: &[u8], start: u32) -> u32 {
    let sum = total(data.iter().map(|byte| (byte & 0x7f).into()), start);
    ((sum ^ sum >> 6) & 0x3f) + 0x30
}
