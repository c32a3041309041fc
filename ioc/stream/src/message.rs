//! The string of an `out` or an `in`: writing it, and matching input against it.

use std::fmt;
use std::ops::Range;

use rtioc_syntax::Span;

use crate::buffer::Buffer;
use crate::convert::{Converter, spaces};
use crate::format::{Action, Format};
use crate::lexer::Error;
use crate::quoting::Quoting;
use crate::symbols::{Cursor, Symbol};
use crate::{Class, Slot, Value};

/// The text of the largest double, with some to spare.
const LONGEST_NUMBER: usize = 400;
/// What is allowed for each element of an array, beyond its width and precision.
const ELEMENT_BYTES: usize = 32;
/// Regular expressions are for picking from pages.
const PAGE_BYTES: usize = 1 << 16;

pub struct Message {
    pieces: Vec<Piece>,
    pub slots: Range<usize>,
}

pub enum Piece {
    Byte(u8),
    Any,
    Space,
    /// With its slot, if it carries a value.
    Format(Box<Format>, Option<usize>),
}

/// What writing and matching need.
pub struct Workshop {
    pub slots: Vec<Slot>,
    pub separator: Vec<Piece>,
    /// The input as substitutions have left it.
    pub edited: Buffer,
    pub scratch: Buffer,
    pub unix_seconds: i64,
    /// The input whose format ended the last scan, if one did.
    pub failed_slot: Option<usize>,
}

impl Piece {
    pub fn literal(symbol: Symbol) -> Self {
        match symbol {
            Symbol::Any => Self::Any,
            Symbol::Space => Self::Space,
            _ => Self::Byte(symbol.byte()),
        }
    }

    fn write_literal(&self, out: &mut Buffer) -> fmt::Result {
        match self {
            Self::Byte(byte) => out.push(*byte),
            Self::Space => out.push(b' '),
            _ => Ok(()),
        }
    }

    /// How much of `input` it matches.
    fn match_literal(&self, input: &[u8]) -> Option<usize> {
        match self {
            Self::Byte(byte) => (input.first() == Some(byte)).then_some(1),
            Self::Space => Some(spaces(input)),
            _ => Some(input.len().min(1)),
        }
    }
}

impl Message {
    pub fn compile(symbols: &[(Symbol, Span)], is_input: bool, slots: &mut Vec<Slot>) -> Result<Self, Error> {
        let (mut cursor, mut pieces, first_slot) = (Cursor(symbols), Vec::new(), slots.len());
        while let Some(&(symbol, span)) = cursor.0.split_off_first() {
            if symbol != Symbol::Plain(b'%') || cursor.accept(b'%') {
                pieces.push(Piece::literal(symbol));
                continue;
            }
            let (format, redirection) = Format::parse(&mut cursor, is_input).map_err(|why| Error(span, why))?;
            let slot = match &format.action {
                Action::Convert(converter) if !format.discards => {
                    slots.push(Slot::new(
                        converter.class(&format.spec),
                        is_input && !format.compares,
                        redirection,
                        span,
                    ));
                    Some(slots.len() - 1)
                }
                _ => None,
            };
            pieces.push(Piece::Format(Box::new(format), slot));
        }
        Ok(Self { pieces, slots: first_slot..slots.len() })
    }

    /// The bytes to allow for it.
    pub fn size(&self, slots: &[Slot], separator_bytes: usize) -> usize {
        let size = |piece: &Piece| {
            let Piece::Format(format, slot) = piece else { return 1 };
            let (elements, text) = slot.map_or((1, 0), |slot| (slots[slot].room.elements, slots[slot].room.text_bytes));
            let (width, precision) = (format.spec.width, format.spec.precision.unwrap_or(0));
            match &format.action {
                Action::Convert(Converter::Regex(_)) => PAGE_BYTES + text,
                Action::Convert(converter) => {
                    let usual = converter.longest().unwrap_or(ELEMENT_BYTES).max(text) + precision;
                    LONGEST_NUMBER + elements * (usual.max(width) + separator_bytes)
                }
                _ => LONGEST_NUMBER,
            }
        };
        self.pieces.iter().map(size).fold(0, usize::saturating_add).saturating_mul(1 + usize::from(self.substitutes()))
    }

    pub fn substitutes(&self) -> bool {
        self.formats().any(|format| matches!(format.action, Action::Substitute(_)))
    }

    pub fn compares(&self) -> bool {
        self.formats().any(|format| format.compares)
    }

    pub fn write(&mut self, shop: &mut Workshop, out: &mut Buffer) -> fmt::Result {
        self.write_with(shop, out, |_, _| Ok(()))
    }

    /// Writes a line for the shell, in which each value is one word.
    pub fn write_command(&mut self, shop: &mut Workshop, out: &mut Buffer) -> fmt::Result {
        let mut quoting = Quoting::new(self.substitutes());
        self.write_with(shop, out, |line, start| quoting.protect(line, start))
    }

    /// Calls `protect` after any bytes that a value could choose, with their start.
    fn write_with(
        &mut self,
        shop: &mut Workshop,
        out: &mut Buffer,
        mut protect: impl FnMut(&mut Buffer, usize) -> fmt::Result,
    ) -> fmt::Result {
        out.clear();
        self.pieces.iter_mut().try_for_each(|piece| {
            let Piece::Format(format, slot) = piece else { return piece.write_literal(out) };
            let start = out.len();
            match &mut format.action {
                Action::Convert(_) => {
                    write_slot(format, &shop.slots[slot.ok_or(fmt::Error)?], &shop.separator, out, &mut protect)
                }
                Action::Check(checksum) => checksum.append(&format.spec, out).and_then(|()| protect(out, start)),
                Action::Substitute(substitution) => substitution.apply(&format.spec, out, 0, &mut shop.scratch),
            }
        })
    }

    /// Fills its slots if all of it matches, and none otherwise. The error is where in `input` it went wrong.
    pub fn scan(&mut self, input: &[u8], ignores_extra: bool, shop: &mut Workshop) -> Result<(), usize> {
        let (mut at, mut is_edited) = (0, false);
        shop.failed_slot = None;
        for piece in &mut self.pieces {
            let line = if is_edited { &shop.edited } else { input };
            // Substitutions change only what lies ahead, and a checksum covers the input as it came.
            let original_at = input.len().saturating_sub(line.len() - at);
            let rest = &line[at..];
            let used = match piece {
                Piece::Format(format, index) => match (&mut format.action, index.map(|slot| &mut shop.slots[slot])) {
                    (Action::Convert(_), Some(slot)) if format.compares => {
                        shop.scratch.clear();
                        let written = write_slot(format, slot, &shop.separator, &mut shop.scratch, |_, _| Ok(()));
                        (written.is_ok() && rest.starts_with(&shop.scratch)).then(|| shop.scratch.len())
                    }
                    (Action::Convert(_), Some(slot)) => {
                        let used = scan_slot(format, rest, slot, &shop.separator, shop.unix_seconds);
                        shop.failed_slot = index.filter(|_| used.is_none());
                        used
                    }
                    (Action::Convert(_), None) => scan_one(format, rest, shop.unix_seconds).map(|(_, used)| used),
                    (Action::Check(checksum), _) => {
                        let used = checksum.verify(&format.spec, &input[..original_at], &input[original_at..]);
                        used.filter(|&used| used <= rest.len()).or(format.has_default.then_some(0))
                    }
                    (Action::Substitute(substitution), _) => {
                        if !std::mem::replace(&mut is_edited, true) {
                            shop.edited.clear();
                            shop.edited.extend(input).map_err(|_| at)?;
                        }
                        substitution.apply(&format.spec, &mut shop.edited, at, &mut shop.scratch).ok().map(|()| 0)
                    }
                },
                literal => literal.match_literal(rest),
            };
            at += used.ok_or(original_at)?;
        }
        let surplus = if is_edited { shop.edited.len() } else { input.len() } - at;
        if surplus > 0 && !ignores_extra {
            return Err(input.len().saturating_sub(surplus));
        }
        shop.slots[self.slots.clone()].iter_mut().for_each(|slot| slot.is_full = slot.is_input);
        Ok(())
    }

    fn formats(&self) -> impl Iterator<Item = &Format> {
        self.pieces.iter().filter_map(|piece| if let Piece::Format(format, _) = piece { Some(&**format) } else { None })
    }
}

fn write_slot(
    format: &Format,
    slot: &Slot,
    separator: &[Piece],
    out: &mut Buffer,
    mut protect: impl FnMut(&mut Buffer, usize) -> fmt::Result,
) -> fmt::Result {
    let Action::Convert(converter) = &format.action else { return Err(fmt::Error) };
    slot.values().enumerate().try_for_each(|(index, value)| {
        separator.iter().filter(|_| index > 0).try_for_each(|piece| piece.write_literal(out))?;
        let start = out.len();
        converter.print(&format.spec, value, out)?;
        if converter.prints_any_byte() { protect(out, start) } else { Ok(()) }
    })
}

/// Reads as many elements as there are, and at least one. As in StreamDevice, a separator after the last is passed.
fn scan_slot(format: &mut Format, input: &[u8], slot: &mut Slot, separator: &[Piece], now: i64) -> Option<usize> {
    slot.clear();
    let mut at = 0;
    while let Some((value, used)) = scan_one(format, &input[at..], now) {
        let must_fit = format.spec.conversion == b'/' && !format.spec.plus;
        if matches!(value, Value::Text(text) if must_fit && text.len() > slot.room.text_bytes)
            || slot.room.accepts.as_ref().is_some_and(|accepts| !accepts(value))
            || !slot.push(value)
        {
            return None;
        }
        at += used;
        let next = || separator.iter().try_fold(at, |at, piece| Some(at + piece.match_literal(&input[at..])?));
        match (slot.count() < slot.room.elements && at < input.len()).then(next).flatten() {
            Some(next) if next > at || used > 0 => at = next,
            _ => break,
        }
    }
    (slot.count() > 0).then_some(at)
}

fn scan_one<'a>(format: &mut Format, input: &'a [u8], now: i64) -> Option<(Value<'a>, usize)> {
    let Action::Convert(converter) = &mut format.action else { return None };
    let zero = match converter.class(&format.spec) {
        Class::Real => Value::Real(0.0),
        Class::Text => Value::Text(b""),
        _ => Value::Integer(0),
    };
    let has_default = format.has_default && !converter.is_cut_short(&format.spec, input);
    let scanned = converter.scan(&format.spec, input, now).or(has_default.then_some((zero, 0)));
    scanned.filter(|&(_, used)| !format.has_exact_width || used == format.spec.width)
}
