//! The formatted string.

use std::fmt;
use std::sync::Mutex;
use std::task::{Poll, ready};

use rtioc_rt::poison::lock;
use rtioc_syntax::printf::Spec;

use super::{Argument, Printf};
use crate::convert::{self, convert};
use crate::store::text_of;
use crate::{
    Cycle, Element, Events, FieldInfo, FieldType, InitError, PutError, RecordType, ShortText, Values, ValuesMut,
};

/// Where the next string is put together, since an input may read the last. Only the owner of the lock set takes it.
#[derive(Default)]
pub(crate) struct Draft(Mutex<Vec<u8>>);

impl RecordType for Printf {
    fn init(&self, cycle: &mut Cycle) -> Result<(), InitError> {
        self.text.allocate(cycle)?;
        lock(&self.draft.0).resize(2 * self.text.val.capacity(), 0);
        self.arguments.present().for_each(|(_, argument)| argument.keep_constant());
        cycle.init_device(&self.out).map(drop)
    }

    fn process(&self, cycle: &mut Cycle) -> Poll<()> {
        if !cycle.is_resumed() {
            self.compose(cycle);
            cycle.record().udf.set(false);
            cycle.stamp_time();
        }
        let _alarm_is_raised = ready!(cycle.exchange(&self.out, None, |cycle, path| self.text.write(path, cycle)));
        let events = cycle.publish(self) | Events::CHANGE;
        cycle.post(&self.text.val, events);
        cycle.post(&self.text.len, events);
        Poll::Ready(())
    }

    fn changed(&self, field: &FieldInfo, _: &mut Cycle) -> Result<(), PutError> {
        self.arguments.get(field.item).filter(|_| !field.is_value()).inspect(|argument| argument.keep_constant());
        Ok(())
    }
}

impl Printf {
    fn compose(&self, cycle: &mut Cycle) {
        let mut draft = lock(&self.draft.0);
        let (room, scratch) = draft.split_at_mut(self.text.val.capacity());
        let mut writer = Writer { record: self, cycle, next_argument: 0, out: Output { room, len: 0 }, scratch };
        self.fmt.with(|format| writer.write_all(format));
        self.text.set(&writer.out.room[..writer.out.len]);
    }
}

impl Argument {
    /// A constant is read in each processing, so it is kept in a form that needs no allocation.
    fn keep_constant(&self) {
        let number = || self.link.constant::<f64>().map(|_| self.link.constant_literal());
        self.constant.set(&self.link.constant_text().or_else(number).unwrap_or_default());
    }
}

struct Writer<'a> {
    record: &'a Printf,
    cycle: &'a mut Cycle,
    next_argument: usize,
    out: Output<'a>,
    /// For the characters of a `%ls`.
    scratch: &'a mut [u8],
}

/// Why a conversion gives no value.
enum Unfit {
    /// It is copied as it stands.
    Format,
    /// IVLS stands for it.
    Input,
}

impl Writer<'_> {
    fn write_all(&mut self, mut format: &[u8]) {
        while let [first, rest @ ..] = format
            && !self.out.is_full()
        {
            if *first != b'%' {
                self.out.push(&[*first]);
                format = rest;
                continue;
            }
            let Some(last) = rest.iter().position(|byte| !b"+ #-.0123456789*hl".contains(byte)) else { return };
            let (directive, rest) = format.split_at(last + 2);
            match self.parse(directive).and_then(|(spec, size)| self.convert(spec, size)) {
                Ok(()) => {}
                Err(Unfit::Format) => self.out.push(directive),
                Err(Unfit::Input) => self.record.ivls.with(|text| self.out.push(text)),
            }
            format = rest;
        }
    }

    /// Reads `%`, flags, width, precision, size and conversion. The size counts each `l` up, and each `h` down.
    fn parse(&mut self, directive: &[u8]) -> Result<(Spec, i8), Unfit> {
        let (mut spec, mut size) = (Spec { conversion: directive[directive.len() - 1], ..Spec::default() }, 0);
        for &byte in &directive[1..directive.len() - 1] {
            let is_flag = spec.width == 0 && spec.precision.is_none();
            let number = spec.precision.as_mut().unwrap_or(&mut spec.width);
            match byte {
                b'0' if is_flag => spec.zero = true,
                b'0'..=b'9' => *number = (*number * 10 + usize::from(byte - b'0')).min(i16::MAX as usize),
                b'*' if *number == 0 => match (self.read::<i16>()?, spec.precision) {
                    (width, None) => (spec.width, spec.left) = (width.unsigned_abs().into(), spec.left || width < 0),
                    (precision, Some(_)) => spec.precision = usize::try_from(precision).ok(),
                },
                b'.' => spec.precision = Some(0),
                b'+' => spec.plus = true,
                b' ' => spec.space = true,
                b'#' => spec.alternate = true,
                b'-' => spec.left = true,
                b'h' if (-1..=0).contains(&size) => size -= 1,
                b'l' if (0..=1).contains(&size) => size += 1,
                _ => return Err(Unfit::Format),
            }
        }
        Ok((spec, size))
    }

    fn convert(&mut self, spec: Spec, size: i8) -> Result<(), Unfit> {
        let _cut_short = match (spec.conversion, size) {
            (b'%', _) => fmt::Write::write_char(&mut self.out, '%'),
            (b'd' | b'i', -2) => spec.write_i64(self.read::<i8>()?.into(), &mut self.out),
            (b'd' | b'i', -1) => spec.write_i64(self.read::<i16>()?.into(), &mut self.out),
            (b'd' | b'i', 2) => spec.write_i64(self.read()?, &mut self.out),
            (b'd' | b'i', _) => spec.write_i64(self.read::<i32>()?.into(), &mut self.out),
            (b'o' | b'u' | b'x' | b'X', -2) => spec.write_u64(self.read::<u8>()?.into(), &mut self.out),
            (b'o' | b'u' | b'x' | b'X', -1) => spec.write_u64(self.read::<u16>()?.into(), &mut self.out),
            (b'o' | b'u' | b'x' | b'X', 2) => spec.write_u64(self.read()?, &mut self.out),
            (b'o' | b'u' | b'x' | b'X', _) => spec.write_u64(self.read::<u32>()?.into(), &mut self.out),
            (b'e' | b'E' | b'f' | b'F' | b'g' | b'G', -1) => spec.write_f64(self.read::<f32>()?.into(), &mut self.out),
            (b'e' | b'E' | b'f' | b'F' | b'g' | b'G', _) => spec.write_f64(self.read()?, &mut self.out),
            (b'c', _) => {
                let character = self.read::<u8>()?;
                self.out.push_padded(&[character], Spec { precision: None, ..spec })
            }
            (b's', 1) => {
                let len = self.read_characters()?;
                self.out.push_padded(
                    &self.scratch[..len],
                    Spec { precision: spec.precision.filter(|&most| most > 0), ..spec },
                )
            }
            (b's', _) => {
                let text = self.read::<ShortText>()?;
                self.out.push_padded(text.as_bytes(), spec)
            }
            _ => return Err(Unfit::Format),
        };
        Ok(())
    }

    fn take_argument(&mut self) -> Result<&'static Argument, Unfit> {
        self.next_argument += 1;
        let argument = self.record.arguments.get(self.next_argument - 1);
        argument.filter(|argument| !argument.link.is_constant() || !argument.constant.is_empty()).ok_or(Unfit::Input)
    }

    fn read<T: Element>(&mut self) -> Result<T, Unfit> {
        let argument = self.take_argument()?;
        let constant = || convert::first(Values::String(&[argument.constant.short()]), 0).ok();
        self.cycle.read(&argument.link).ok().and_then(|value| value.or_else(constant)).ok_or(Unfit::Input)
    }

    /// Fills the scratch, and returns the string's length.
    fn read_characters(&mut self) -> Result<usize, Unfit> {
        let (argument, mut len) = (self.take_argument()?, 0);
        let most = self.scratch.len();
        let mut take = |values: Values<'_>, _| {
            len = values.len().min(most);
            convert(values, ValuesMut::UChar(self.scratch), 0)
        };
        if !self.cycle.read_values(&argument.link, FieldType::Char, most, &mut take).map_err(|_| Unfit::Input)? {
            let _same_type = argument.constant.with(|bytes| take(Values::UChar(bytes), 0));
        }
        Ok(text_of(Values::UChar(&self.scratch[..len])).len())
    }
}

/// Takes bytes until one place is left, which is for the last zero.
struct Output<'a> {
    room: &'a mut [u8],
    len: usize,
}

impl Output<'_> {
    fn is_full(&self) -> bool {
        self.len + 1 >= self.room.len()
    }

    fn push(&mut self, bytes: &[u8]) {
        let count = bytes.len().min(self.room.len() - 1 - self.len);
        self.room[self.len..self.len + count].copy_from_slice(&bytes[..count]);
        self.len += count;
    }

    fn push_padded(&mut self, text: &[u8], spec: Spec) -> fmt::Result {
        let text = &text[..text.len().min(spec.precision.unwrap_or(usize::MAX))];
        let padding = spec.width.saturating_sub(text.len());
        let (before, after) = if spec.left { (0, padding) } else { (padding, 0) };
        (0..before).for_each(|_| self.push(b" "));
        self.push(text);
        (0..after).for_each(|_| self.push(b" "));
        Ok(())
    }
}

impl fmt::Write for Output<'_> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        self.push(text.as_bytes());
        if self.is_full() { Err(fmt::Error) } else { Ok(()) }
    }
}
