//! devlib2's Explore DTYPs: records on the registers of a PCI card that the link itself names.

mod link;

use std::task::Poll;

use rtioc_db::records::{Ai, Ao, Bi, Bo, Conversion, Longin, Longout, Mbbi, MbbiDirect, Mbbo, MbboDirect, Waveform};
use rtioc_db::{
    Builder, Cycle, Declared, Device, Failed, FieldType, InterruptSource, LinkText, Record, RecordType, SafeWrite,
    Status, Transfer, Values, ValuesMut,
};
use rtioc_drivers::{Swap, Width};

use self::link::Word;
use crate::access::{Fault, replace};
use crate::card::{Card, Cards};

const NATIVE: Swap = if cfg!(target_endian = "big") { Swap::ALL } else { Swap::NONE };
const INTEGERS: &[(&str, Width, Swap)] = &[
    ("8", Width::U8, Swap::NONE),
    ("16 NAT", Width::U16, NATIVE),
    ("16 LSB", Width::U16, Swap::NONE),
    ("16 MSB", Width::U16, Swap::ALL),
    ("32 NAT", Width::U32, NATIVE),
    ("32 LSB", Width::U32, Swap::NONE),
    ("32 MSB", Width::U32, Swap::ALL),
];
const REALS: &[(&str, Width, Swap)] = &[("F32 LSB", Width::U32, Swap::NONE), ("F32 MSB", Width::U32, Swap::ALL)];

/// Adds the DTYP choices.
pub fn register(builder: &mut Builder, cards: &'static Cards) {
    macro_rules! raw {
        ($($input:ty: $($rval:ident).+, $output:ty: $($output_rval:ident).+;)*) => {$(
            add::<$input>(builder, cards, INTEGERS, |r, word| word.read_into(&r.$($rval).+, Transfer::Raw), None);
            let read_back: Read<$output> = |r, word| word.read_into(&r.$($output_rval).+, Transfer::Raw);
            add(builder, cards, INTEGERS, read_back, Some(|r, word| word.write(r.$($output_rval).+.get())));
        )*};
    }
    raw! {
        Bi: raw.rval, Bo: bit.raw.rval;
        Mbbi: raw.rval, Mbbo: raw.rval;
        MbbiDirect: raw.rval, MbboDirect: rval;
    }
    add::<Longin>(builder, cards, INTEGERS, |r, word| word.read_into(&r.input.val, Transfer::Value), None);
    let write_long: Write<Longout> = |r, word| word.write(r.output.val.get().cast_unsigned());
    add::<Longout>(
        builder,
        cards,
        INTEGERS,
        |r, word| word.read_into(&r.output.val, Transfer::Value),
        Some(write_long),
    );
    add::<Ai>(builder, cards, INTEGERS, |r, word| word.read_into(&r.raw.rval, Transfer::Raw), None);
    add::<Ao>(builder, cards, INTEGERS, |r, word| word.read_into(&r.raw.rval, Transfer::Raw), Some(write_count));
    add::<Ai>(builder, cards, REALS, read_real, None);
    add::<Ao>(builder, cards, REALS, read_back_real, Some(write_real));
    add::<Waveform>(builder, cards, INTEGERS, read_array, None);
    add::<Waveform>(builder, cards, INTEGERS, read_array, Some(write_array));
    builder.add_device::<Longin>(
        "Explore IRQ Count",
        |_: &'static Record, fields: &'static Longin, text: LinkText<'_>| {
            let card = cards.pci(link::instrument(text)?, 0)?;
            Ok(Box::new(Counter { card, fields, source: card.vector(0).claim()? }) as Box<dyn Device>)
        },
    );
}

type Read<R> = fn(&R, &Word) -> Result<Transfer, Fault>;
type Write<R> = fn(&R, &Word) -> Result<(), Fault>;

/// Adds an output if there is a way to `write`, and otherwise an input.
fn add<R: RecordType + Declared>(
    builder: &mut Builder,
    cards: &'static Cards,
    forms: &[(&str, Width, Swap)],
    read: Read<R>,
    write: Option<Write<R>>,
) {
    for &(form, width, swap) in forms {
        let name = format!("Explore {}{form}", if write.is_some() { "Write" } else { "Read" });
        builder.add_device::<R>(&name, move |record: &'static Record, fields: &'static R, text: LinkText<'_>| {
            let array = record.fields::<Waveform>().map(|waveform| &waveform.elements);
            if array.is_some_and(|array| {
                array.ftvl.get().size() > Width::U32.bytes() || array.ftvl.get() == FieldType::Enum
            }) {
                return Err("Explore needs an FTVL of FLOAT, or of whole numbers up to 32 bits".to_owned());
            }
            let word = Word::open(cards, text, width, swap, array.map_or(1, |array| array.nelm.get().max(1) as usize))?;
            if write.is_some() {
                word.declare_output();
            }
            // As in devlib2, a waveform counts as an input even when it writes.
            let reads_first =
                word.reads_first.unwrap_or(write.is_some() && array.is_none()) && !word.card.is_stand_in();
            Ok(Box::new(Bound { fields, word, reads_first, read, write }) as Box<dyn Device>)
        });
    }
}

struct Bound<R: 'static> {
    fields: &'static R,
    word: Word,
    reads_first: bool,
    read: Read<R>,
    write: Option<Write<R>>,
}

impl<R: RecordType> Device for Bound<R> {
    fn init(&self, _: &mut Cycle) -> Result<Option<Transfer>, String> {
        self.reads_first.then(|| (self.read)(self.fields, &self.word).map_err(Fault::at_start)).transpose()
    }

    fn transfer(&self, cycle: &mut Cycle) -> Poll<Result<Transfer, Failed>> {
        Poll::Ready(match self.write {
            None => (self.read)(self.fields, &self.word).map_err(|fault| fault.raise(Status::Read, cycle)),
            Some(write) => write(self.fields, &self.word)
                .map(|()| Transfer::Raw)
                .map_err(|fault| fault.raise(Status::Write, cycle)),
        })
    }

    fn prepare_safe_write(&self, _: &mut Cycle) -> Result<Option<Box<dyn SafeWrite>>, String> {
        let write = self.write.ok_or("the device only reads")?;
        self.word.card.add_safe_output();
        let replay = self.word.record(|word| write(self.fields, word));
        Ok(Some(Box::new(replay.map_err(|_| "the value does not fit in the register")?)))
    }
}

struct Counter {
    card: &'static Card,
    fields: &'static Longin,
    source: &'static InterruptSource,
}

impl Device for Counter {
    fn transfer(&self, cycle: &mut Cycle) -> Poll<Result<Transfer, Failed>> {
        if !self.card.device.is_connected() {
            return Poll::Ready(Err(Fault::from(rtioc_drivers::Fault::Gone).raise(Status::Read, cycle)));
        }
        self.fields.input.val.set(self.fields.input.val.get().wrapping_add(1));
        Poll::Ready(Ok(Transfer::Value))
    }

    fn interrupt_source(&self) -> Option<&'static InterruptSource> {
        Some(self.source)
    }
}

fn write_count(record: &Ao, word: &Word) -> Result<(), Fault> {
    let count = record.raw.rval.get();
    let has_saturated = matches!(count, i32::MIN | i32::MAX) || record.oval.get().is_nan();
    if has_saturated || !word.holds(count) { Err(Fault::NoNumber) } else { word.write(count.cast_unsigned()) }
}

fn read_real(record: &Ai, word: &Word) -> Result<Transfer, Fault> {
    let scaling = record.scaling.or_defaults();
    record.val.set(Line::new(&scaling.conversion, scaling.aslo.get()).read(word)?);
    Ok(Transfer::Value)
}

fn read_back_real(record: &Ao, word: &Word) -> Result<Transfer, Fault> {
    record.val.set(Line::of_output(record).read(word)?);
    Ok(Transfer::Value)
}

fn write_real(record: &Ao, word: &Word) -> Result<(), Fault> {
    let line = Line::of_output(record);
    let raw = ((record.oval.get() - line.offset) / line.slope) as f32;
    if raw.is_nan() { Err(Fault::NoNumber) } else { word.write(raw.to_bits()) }
}

/// ROFF, ASLO, AOFF, ESLO and EOFF in one, as Explore applies them all whatever LINR is.
struct Line {
    slope: f64,
    offset: f64,
}

impl Line {
    fn new(conversion: &Conversion, aslo: f64) -> Self {
        let [aslo, eslo] = [aslo, conversion.eslo.get()].map(|slope| if slope == 0.0 { 1.0 } else { slope });
        let adjusted_zero = f64::from(conversion.roff.get()) * aslo + conversion.aoff.get();
        Self { slope: aslo * eslo, offset: adjusted_zero * eslo + conversion.eoff.get() }
    }

    fn of_output(record: &Ao) -> Self {
        let scaling = record.scaling.or_defaults();
        Self::new(&scaling.conversion, scaling.aslo.get())
    }

    fn read(&self, word: &Word) -> Result<f64, Fault> {
        Ok(f64::from(f32::from_bits(word.read()?)) * self.slope + self.offset)
    }
}

/// An element of FLOAT is the register's bits, not its number.
fn read_array(record: &Waveform, word: &Word) -> Result<Transfer, Fault> {
    fn fill<T>(word: &Word, room: &mut [T], cast: fn(u32) -> T) -> Result<(), Fault> {
        room.iter_mut().zip(word.read_each()).try_for_each(|(element, bits)| bits.map(|bits| *element = cast(bits)))
    }
    replace(&record.elements.val, |buffer, capacity| match buffer.resized(capacity) {
        ValuesMut::Char(room) => fill(word, room, |bits| bits as i8),
        ValuesMut::UChar(room) => fill(word, room, |bits| bits as u8),
        ValuesMut::Short(room) => fill(word, room, |bits| bits as i16),
        ValuesMut::UShort(room) => fill(word, room, |bits| bits as u16),
        ValuesMut::Long(room) => fill(word, room, u32::cast_signed),
        ValuesMut::ULong(room) => fill(word, room, |bits| bits),
        ValuesMut::Float(room) => fill(word, room, f32::from_bits),
        _ => Err(Fault::NoNumber),
    })?;
    Ok(Transfer::Value)
}

fn write_array(record: &Waveform, word: &Word) -> Result<(), Fault> {
    record.elements.val.with(|values| match values {
        Values::Char(all) => word.write_each(all.iter().map(|&each| each.cast_unsigned().into())),
        Values::UChar(all) => word.write_each(all.iter().map(|&each| each.into())),
        Values::Short(all) => word.write_each(all.iter().map(|&each| each.cast_unsigned().into())),
        Values::UShort(all) => word.write_each(all.iter().map(|&each| each.into())),
        Values::Long(all) => word.write_each(all.iter().map(|&each| each.cast_unsigned())),
        Values::ULong(all) => word.write_each(all.iter().copied()),
        Values::Float(all) => word.write_each(all.iter().map(|each| each.to_bits())),
        _ => Err(Fault::NoNumber),
    })
}
