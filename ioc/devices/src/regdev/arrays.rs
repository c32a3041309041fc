//! waveform, aai and aao.

use rtioc_db::records::{Aai, Aao, Display, Waveform};
use rtioc_db::{Array, Cycle, FieldType, ShortText, Transfer, Values, ValuesMut};
use rtioc_drivers::Width;

use super::format::Format;
use super::port::{Port, Wiring};
use super::{Holds, OnRegister};
use crate::access::{Extent, Fault, replace};

macro_rules! on_register {
    ($($record:ty: output $is_output:literal),*) => {$(
        impl OnRegister for $record {
            const HOLDS: Holds = Holds::Array;
            const IS_OUTPUT: bool = $is_output;

            fn default_format(&self) -> Format {
                format_of(self.elements.ftvl.get())
            }

            fn is_text(&self) -> bool {
                self.elements.ftvl.get() == FieldType::String
            }

            fn extent(&self, wiring: &Wiring) -> Result<Extent, String> {
                Layout::of(wiring, &self.elements.val).map(|layout| layout.extent).map_err(str::to_owned)
            }

            fn read(&self, port: Port<'_>, _: &mut Cycle) -> Result<Transfer, Fault> {
                read(port, &self.elements.val, self.display.or_defaults())
            }

            fn transfer(&self, port: Port<'_>, cycle: &mut Cycle) -> Result<Transfer, Fault> {
                if $is_output { write(port, &self.elements.val, self.display.or_defaults()) } else { self.read(port, cycle) }
            }
        }
    )*};
}

on_register!(Waveform: output false, Aai: output false, Aao: output true);

/// How an array's elements lie in registers.
#[derive(Clone, Copy)]
struct Layout {
    extent: Extent,
    /// Of one element, or of one character of a string. An access holds one or more, the first in its lowest bits.
    format: Format,
    elements: usize,
}

impl Layout {
    fn of(wiring: &Wiring, array: &Array) -> Result<Self, &'static str> {
        let (register, own, capacity) = (wiring.format, format_of(array.field_type()), array.capacity());
        let (format, elements, units) = match (array.field_type(), register) {
            (FieldType::String, Format::BYTE) => (register, capacity, capacity.saturating_mul(string_length(wiring))),
            (FieldType::Char | FieldType::UChar, _) if wiring.is_text => {
                let length = wiring.length.map_or(capacity, |length| length.min(capacity));
                (register, length, length)
            }
            (FieldType::String, _) => return Err("an array of strings needs `T=string`"),
            _ if wiring.is_text => return Err("`T=string` needs an FTVL of CHAR, UCHAR or STRING"),
            _ if own.is_real() => (register, capacity, capacity),
            _ if register.is_real() => return Err("a floating-point register needs an FTVL of FLOAT or DOUBLE"),
            _ if register.width() == own.width() => (register, capacity, capacity),
            (_, Format::Signed(_) | Format::Unsigned(_)) if register.bits() > own.bits() => (own, capacity, capacity),
            _ => return Err("`T` and FTVL differ in size"),
        };
        let bytes = register.width().bytes().saturating_mul(wiring.packing.unwrap_or(1));
        let width = Width::from_bytes(bytes).ok_or("`P` must make an access of 1, 2, 4 or 8 bytes")?;
        let in_one = bytes / format.width().bytes();
        if !units.is_multiple_of(in_one) {
            return Err("NELM does not fill a whole number of accesses");
        }
        let stride = match (wiring.packing, wiring.feed) {
            (Some(_), Some(_)) => return Err("a FIFO is one register, so `P` and `F` do not go together"),
            (Some(_), None) => 0,
            (None, feed) => feed.unwrap_or(bytes as isize),
        };
        Ok(Self { extent: Extent { width, accesses: units / in_one, stride }, format, elements })
    }

    fn in_one_access(self) -> usize {
        self.extent.width.bytes() / self.format.width().bytes()
    }

    #[inline]
    fn fill<T>(self, port: Port<'_>, room: &mut [T], decode: impl Fn(u64) -> Option<T>) -> Result<(), Fault> {
        for (group, word) in room.chunks_mut(self.in_one_access()).zip(port.read_each(self.extent)) {
            let word = word?;
            for (place, element) in (0..).zip(group) {
                let bits = word >> (place * self.format.bits()) & self.format.width().mask();
                *element = decode(bits).ok_or(Fault::NoNumber)?;
            }
        }
        Ok(())
    }

    /// A last access that is not full is filled with zeros.
    #[inline]
    fn drain(self, port: Port<'_>, units: impl Iterator<Item = u64>) -> Result<(), Fault> {
        let mut units = units.map(|bits| bits & self.format.width().mask());
        let words = std::iter::from_fn(|| {
            let group = units.by_ref().take(self.in_one_access());
            group.zip(0..).map(|(bits, place)| bits << (place * self.format.bits())).reduce(|word, bits| word | bits)
        });
        port.write_each(self.extent, words)
    }
}

/// The line that takes `L` to LOPR and `H` to HOPR. Without a range, counts stay as they are.
struct Scale {
    slope: f64,
    offset: f64,
}

impl Scale {
    fn new(wiring: &Wiring, display: &Display<f64>) -> Self {
        let ((low, high), (lopr, hopr)) = (wiring.range, (display.lopr.get(), display.hopr.get()));
        if lopr == hopr || wiring.format.is_real() {
            return Self { slope: 1.0, offset: 0.0 };
        }
        let (low, high) = (low as f64, high as f64);
        Self { slope: (hopr - lopr) / (high - low), offset: (high * lopr - low * hopr) / (high - low) }
    }
}

fn read(port: Port<'_>, array: &Array, display: &Display<f64>) -> Result<Transfer, Fault> {
    let (layout, scale) = (Layout::of(&port, array).map_err(|_| Fault::NoNumber)?, Scale::new(&port, display));
    let format = layout.format;
    let whole = |bits| format.integer(bits).map(|count| count as u64);
    let real = |bits| match format {
        Format::Float | Format::Double => Some(format.real(bits)),
        Format::Unsigned(_) => Some(bits as f64 * scale.slope + scale.offset),
        _ => format.integer(bits).map(|count| count as i64 as f64 * scale.slope + scale.offset),
    };
    replace(array, |buffer, _| match buffer.resized(layout.elements) {
        ValuesMut::String(room) => read_strings(port, layout, room),
        ValuesMut::Char(room) => layout.fill(port, room, |bits| Some(whole(bits)? as i8)),
        ValuesMut::UChar(room) => layout.fill(port, room, |bits| Some(whole(bits)? as u8)),
        ValuesMut::Short(room) => layout.fill(port, room, |bits| Some(whole(bits)? as i16)),
        ValuesMut::UShort(room) | ValuesMut::Enum(room) => layout.fill(port, room, |bits| Some(whole(bits)? as u16)),
        ValuesMut::Long(room) => layout.fill(port, room, |bits| Some(whole(bits)? as i32)),
        ValuesMut::ULong(room) => layout.fill(port, room, |bits| Some(whole(bits)? as u32)),
        ValuesMut::Int64(room) => layout.fill(port, room, |bits| Some(whole(bits)? as i64)),
        ValuesMut::UInt64(room) => layout.fill(port, room, whole),
        ValuesMut::Float(room) => layout.fill(port, room, |bits| Some(real(bits)? as f32)),
        ValuesMut::Double(room) => layout.fill(port, room, real),
    })?;
    Ok(Transfer::Value)
}

fn read_strings(port: Port<'_>, layout: Layout, room: &mut [ShortText]) -> Result<(), Fault> {
    let bytes_of =
        |word: Result<u64, Fault>| (0..layout.in_one_access()).map(move |place| Ok((word? >> (8 * place)) as u8));
    let mut bytes = port.read_each(layout.extent).flat_map(bytes_of);
    room.iter_mut().try_for_each(|text| {
        let mut kept = [0; ShortText::SIZE];
        for (place, byte) in bytes.by_ref().take(string_length(&port)).enumerate() {
            kept[place.min(ShortText::SIZE - 1)] = (byte as Result<u8, Fault>)?;
        }
        *text = ShortText::new(&kept);
        Ok(())
    })
}

fn write(port: Port<'_>, array: &Array, display: &Display<f64>) -> Result<Transfer, Fault> {
    let layout = Layout::of(&port, array).map_err(|_| Fault::NoNumber)?;
    let zeros = || std::iter::repeat(0);
    array.with(|values| match values {
        Values::String(texts) => {
            let padded =
                |text: &ShortText| text.padded().map(u64::from).into_iter().chain(zeros()).take(string_length(&port));
            layout.drain(port, texts.iter().flat_map(padded))
        }
        Values::Char(text) if port.is_text => layout.drain(port, text.iter().map(|&byte| byte as u64).chain(zeros())),
        Values::UChar(text) if port.is_text => layout.drain(port, text.iter().map(|&byte| byte.into()).chain(zeros())),
        Values::Char(counts) => write_whole(port, layout, counts),
        Values::UChar(counts) => write_whole(port, layout, counts),
        Values::Short(counts) => write_whole(port, layout, counts),
        Values::UShort(counts) | Values::Enum(counts) => write_whole(port, layout, counts),
        Values::Long(counts) => write_whole(port, layout, counts),
        Values::ULong(counts) => write_whole(port, layout, counts),
        Values::Int64(counts) => write_whole(port, layout, counts),
        Values::UInt64(counts) => write_whole(port, layout, counts),
        Values::Float(reals) => write_real(port, layout, reals, display),
        Values::Double(reals) => write_real(port, layout, reals, display),
    })?;
    Ok(Transfer::Value)
}

/// Without `L` and `H` the elements are bit patterns, whatever their sign.
fn write_whole<T: Copy + Into<i128>>(port: Port<'_>, layout: Layout, counts: &[T]) -> Result<(), Fault> {
    let encode =
        |count| if port.is_limited { port.bits_of_integer(count) } else { layout.format.bits_of_integer(count) };
    layout.drain(port, counts.iter().map(|&count| encode(count.into())))
}

/// One NaN stops the whole array, so that the device is not left with half of it.
fn write_real<T: Copy + Into<f64>>(
    port: Port<'_>,
    layout: Layout,
    reals: &[T],
    display: &Display<f64>,
) -> Result<(), Fault> {
    let (reals, scale) = (reals.iter().map(|&real| real.into()), Scale::new(&port, display));
    if reals.clone().any(f64::is_nan) {
        return Err(Fault::NoNumber);
    }
    let encode = |real: f64| match layout.format {
        Format::Float | Format::Double => layout.format.bits_of_real(real),
        _ => port.bits_of_integer(((real - scale.offset) / scale.slope).round() as i128),
    };
    layout.drain(port, reals.map(encode))
}

fn string_length(wiring: &Wiring) -> usize {
    wiring.length.unwrap_or(ShortText::SIZE)
}

fn format_of(field_type: FieldType) -> Format {
    match field_type {
        FieldType::String | FieldType::UChar => Format::BYTE,
        FieldType::Char => Format::Signed(Width::U8),
        FieldType::Short => Format::Signed(Width::U16),
        FieldType::UShort | FieldType::Enum => Format::Unsigned(Width::U16),
        FieldType::Long => Format::Signed(Width::U32),
        FieldType::ULong => Format::Unsigned(Width::U32),
        FieldType::Int64 => Format::Signed(Width::U64),
        FieldType::UInt64 => Format::Unsigned(Width::U64),
        FieldType::Float => Format::Float,
        FieldType::Double => Format::Double,
    }
}
