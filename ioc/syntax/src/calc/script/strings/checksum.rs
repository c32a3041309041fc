//! The checksums of serial protocols.

use std::fmt::Write;

use crc::{CRC_16_MODBUS, Crc};

use super::Chars;
use crate::escape::unescaped;

static MODBUS: Crc<u16> = Crc::<u16>::new(&CRC_16_MODBUS);

#[derive(Clone, Copy, Debug, PartialEq)]
pub(in crate::calc::script) enum Checksum {
    /// Modbus RTU's, from and to bytes with escapes.
    Crc16,
    /// Modbus ASCII's, from and to pairs of hexadecimal digits.
    Lrc,
    /// From and to bytes with escapes.
    Xor8,
}

impl Checksum {
    /// An empty message has an empty checksum.
    pub(super) fn of(self, message: &[u8]) -> Chars {
        Chars::written(|out| match self {
            _ if unescaped(message).next().is_none() => Ok(()),
            Self::Crc16 => {
                let mut digest = MODBUS.digest();
                unescaped(message).for_each(|byte| digest.update(&[byte]));
                digest.finalize().to_le_bytes().iter().try_for_each(|byte| write!(out, "\\x{byte:02x}"))
            }
            Self::Lrc => {
                let digit = |byte: u8| char::from(byte).to_digit(16).unwrap_or(0) as u8;
                let bytes = message.chunks_exact(2).map(|pair| digit(pair[0]) << 4 | digit(pair[1]));
                write!(out, "{:02X}", bytes.fold(0, u8::wrapping_sub))
            }
            Self::Xor8 => write!(out, "\\x{:02x}", unescaped(message).fold(0, |sum, byte| sum ^ byte)),
        })
    }

    /// The message as it is sent.
    pub(super) fn frame(self, message: &[u8]) -> Chars {
        Chars::join([if self == Self::Lrc { b":" } else { b"" }, message, &self.of(message)])
    }
}
