//! What each record type does with a format's value.

use rtioc_db::breakpoints::Converted;
use rtioc_db::menus::conversion;
use rtioc_db::records::{
    Aai, Aao, Ai, Ao, Bi, BitField, Bo, Calcout, Int64in, Int64out, Longin, Longout, Lsi, Lso, Mbbi, MbbiDirect, Mbbo,
    MbboDirect, Scalcout, SixteenStates, Stringin, Stringout, Waveform,
};
use rtioc_db::{Array, Cycle, Element, FieldType, RecordType, ShortText, States, Transfer, Values, ValuesMut, convert};
use rtioc_stream::{Class, Room, Slot, Value};

use crate::states::has_raw_values;

/// A record type that DTYP `stream` serves. Except for `room`, its methods run with the record's lock set.
pub trait Streamed: Send + Sync {
    /// Runs once, during iocInit.
    fn set_up(&self) {}

    /// `None` if the class does not suit it. No slot of such a class comes to the methods below.
    fn room(&'static self, class: Class) -> Option<Room>;

    /// Whether it is an array without elements. Processing clears an aao's UDF even then.
    fn is_empty(&self) -> bool {
        false
    }

    /// Gives its value, for output. False if it has none that the format can show.
    fn load(&self, slot: &mut Slot, is_init: bool) -> bool;

    /// Takes a value from input. `None` if it refuses it.
    fn store(&self, slot: &Slot, is_init: bool, cycle: &mut Cycle) -> Option<Transfer>;
}

impl Streamed for Ai {
    fn room(&'static self, class: Class) -> Option<Room> {
        analog_room(class, || self.scaling.or_defaults().conversion.linr.get())
    }

    fn load(&self, slot: &mut Slot, _: bool) -> bool {
        let scaling = self.scaling.or_defaults();
        match slot.class {
            Class::Real => {}
            _ if scaling.conversion.linr.get() == conversion::NONE => {}
            _ => return slot.push(Value::Integer(self.raw.rval.get().into())),
        }
        load_real((self.val.get() - scaling.conversion.aoff.get()) / slope(scaling.aslo.get()), slot)
    }

    fn store(&self, slot: &Slot, is_init: bool, cycle: &mut Cycle) -> Option<Transfer> {
        let scaling = self.scaling.or_defaults();
        if let Some(&count) = slot.integers().first() {
            self.raw.rval.set(count as i32);
            if scaling.conversion.linr.get() != conversion::NONE {
                return Some(Transfer::Raw);
            }
        }
        let value = real_of(slot)? * slope(scaling.aslo.get()) + scaling.conversion.aoff.get();
        let (smoothing, previous) = (scaling.smoo.get(), self.val.get());
        let is_first = is_init || self.init.get() != 0 || cycle.record().udf.get() || !previous.is_finite();
        self.val.set(if is_first || smoothing == 0.0 {
            value
        } else {
            value * (1.0 - smoothing) + previous * smoothing
        });
        Some(Transfer::Value)
    }
}

impl Streamed for Ao {
    fn room(&'static self, class: Class) -> Option<Room> {
        analog_room(class, || self.scaling.or_defaults().conversion.linr.get())
    }

    fn load(&self, slot: &mut Slot, is_init: bool) -> bool {
        let (scaling, value) = (self.scaling.or_defaults(), if is_init { self.val.get() } else { self.oval.get() });
        match slot.class {
            Class::Real => {}
            _ if scaling.conversion.linr.get() == conversion::NONE => {}
            _ => return slot.push(Value::Integer(self.raw.rval.get().into())),
        }
        load_real((value - scaling.conversion.aoff.get()) / slope(scaling.aslo.get()), slot)
    }

    fn store(&self, slot: &Slot, _: bool, cycle: &mut Cycle) -> Option<Transfer> {
        let (scaling, number) = (self.scaling.or_defaults(), real_of(slot)?);
        self.val.set(if slot.class == Class::Real || scaling.conversion.linr.get() == conversion::NONE {
            number * slope(scaling.aslo.get()) + scaling.conversion.aoff.get()
        } else {
            let count = word_of(slot)?.cast_signed();
            let Converted::Within(value) = scaling.conversion.to_engineering(count, scaling.aslo.get(), cycle) else {
                return None;
            };
            value
        });
        if let Some(&count) = slot.integers().first() {
            self.raw.rval.set(count as i32);
            self.readback.rbv.set(count as i32);
        }
        Some(Transfer::Value)
    }
}

impl Streamed for Calcout {
    fn room(&'static self, class: Class) -> Option<Room> {
        (class != Class::Text).then(one)
    }

    fn load(&self, slot: &mut Slot, _: bool) -> bool {
        load_real(self.oval.get(), slot)
    }

    fn store(&self, slot: &Slot, _: bool, _: &mut Cycle) -> Option<Transfer> {
        self.val.set(real_of(slot)?);
        Some(Transfer::Value)
    }
}

impl Streamed for Scalcout {
    fn room(&'static self, _: Class) -> Option<Room> {
        Some(one())
    }

    fn load(&self, slot: &mut Slot, _: bool) -> bool {
        match slot.class {
            Class::Text => self.osv.with(|text| slot.push(Value::Text(text))),
            _ => load_real(self.scripted.oval.get(), slot),
        }
    }

    fn store(&self, slot: &Slot, _: bool, _: &mut Cycle) -> Option<Transfer> {
        match slot.texts().next() {
            Some(text) => self.sval.set(ShortText::new(text).as_bytes()),
            None => self.scripted.val.set(real_of(slot)?),
        }
        Some(Transfer::Value)
    }
}

macro_rules! two_states {
    ($($record:ty: $($part:ident)?, $($readback:ident)?, $load:ident;)*) => {$(
        impl Streamed for $record {
            fn room(&'static self, class: Class) -> Option<Room> {
                state_room(&self$(.$part)?.states, class)
            }

            fn load(&self, slot: &mut Slot, _: bool) -> bool {
                let bit = &self$(.$part)?;
                match slot.class {
                    Class::Text => slot.push(Value::Text(bit.states.name((bit.val.get() != 0).into()).as_bytes())),
                    Class::Enum => slot.push(Value::Integer(bit.val.get().into())),
                    _ => $load(bit.raw.rval.get(), slot),
                }
            }

            fn store(&self, slot: &Slot, is_init: bool, cycle: &mut Cycle) -> Option<Transfer> {
                let bit = &self$(.$part)?;
                bit.val.set(match slot.class {
                    Class::Text => bit.states.find(slot.texts().next()?)?,
                    Class::Enum => (word_of(slot)? != 0).into(),
                    _ => {
                        bit.raw.rval.set(masked(word_of(slot)?, bit.states.mask.get()));
                        $(bit.$readback.rbv.set(bit.raw.rval.get());)?
                        (bit.raw.rval.get() != 0).into()
                    }
                });
                if is_init {
                    update_raw(self, cycle);
                }
                Some(Transfer::Value)
            }
        }
    )*};
}

two_states! {
    Bi: , , load_integer;
    Bo: bit, readback, load_word;
}

impl Streamed for Mbbi {
    fn set_up(&self) {
        shift_mask(&self.bits);
    }

    fn room(&'static self, class: Class) -> Option<Room> {
        state_room(&self.states, class)
    }

    fn load(&self, slot: &mut Slot, _: bool) -> bool {
        match slot.class {
            Class::Text => load_name(&self.states, self.val.get(), slot),
            Class::Signed | Class::Unsigned if has_raw_values(&self.states) => {
                load_integer(masked(self.raw.rval.get(), self.bits.mask.get()), slot)
            }
            _ => load_word(self.val.get().into(), slot),
        }
    }

    fn store(&self, slot: &Slot, _: bool, _: &mut Cycle) -> Option<Transfer> {
        self.val.set(match slot.class {
            Class::Text => self.states.find(slot.texts().next()?)?,
            Class::Signed | Class::Unsigned if has_raw_values(&self.states) => {
                self.raw.rval.set(masked(word_of(slot)?, self.bits.mask.get()));
                return Some(Transfer::Raw);
            }
            _ => word_of(slot)?.try_into().unwrap_or(u16::MAX),
        });
        Some(Transfer::Value)
    }
}

impl Streamed for Mbbo {
    fn set_up(&self) {
        shift_mask(&self.bits);
    }

    fn room(&'static self, class: Class) -> Option<Room> {
        state_room(&self.states, class)
    }

    fn load(&self, slot: &mut Slot, _: bool) -> bool {
        if slot.class == Class::Text {
            return load_name(&self.states, self.val.get(), slot);
        }
        let word =
            if has_raw_values(&self.states) { self.raw.rval.get() } else { self.bits.place(self.val.get().into()) };
        load_word(masked(word, self.bits.mask.get()), slot)
    }

    fn store(&self, slot: &Slot, is_init: bool, cycle: &mut Cycle) -> Option<Transfer> {
        if let Some(name) = slot.texts().next() {
            self.val.set(self.states.find(name)?);
        } else {
            let word = masked(word_of(slot)?, self.bits.mask.get());
            self.raw.rval.set(word);
            self.readback.rbv.set(word);
            let number = self.bits.extract(word);
            self.val.set(if has_raw_values(&self.states) {
                self.states.decode(number)
            } else {
                number.try_into().unwrap_or(u16::MAX)
            });
        }
        if is_init && self.val.get() != u16::MAX {
            update_raw(self, cycle);
        }
        Some(Transfer::Value)
    }
}

impl Streamed for MbbiDirect {
    fn set_up(&self) {
        shift_mask(&self.bits);
    }

    fn room(&'static self, class: Class) -> Option<Room> {
        word_room(class)
    }

    fn load(&self, slot: &mut Slot, _: bool) -> bool {
        match self.bits.mask.get() {
            0 => load_integer(self.val.get(), slot),
            mask => load_integer(self.raw.rval.get() & mask, slot),
        }
    }

    fn store(&self, slot: &Slot, _: bool, _: &mut Cycle) -> Option<Transfer> {
        if let mask @ 1.. = self.bits.mask.get() {
            self.raw.rval.set(word_of(slot)? & mask);
            return Some(Transfer::Raw);
        }
        self.val.set(word_of(slot)?.cast_signed());
        Some(Transfer::Value)
    }
}

impl Streamed for MbboDirect {
    fn set_up(&self) {
        shift_mask(&self.bits);
    }

    fn room(&'static self, class: Class) -> Option<Room> {
        word_room(class)
    }

    fn load(&self, slot: &mut Slot, _: bool) -> bool {
        load_word(masked(self.bits.place(self.val.get().cast_unsigned()), self.bits.mask.get()), slot)
    }

    fn store(&self, slot: &Slot, _: bool, _: &mut Cycle) -> Option<Transfer> {
        let word = masked(word_of(slot)?, self.bits.mask.get());
        self.rval.set(word);
        self.readback.rbv.set(word);
        // Without a mask, a negative number keeps its sign.
        let bits = if self.bits.mask.get() == 0 { *slot.integers().first()? } else { word.into() };
        self.val.set(bits.unbounded_shr(self.bits.shft.get().into()) as i32);
        Some(Transfer::Value)
    }
}

macro_rules! integers {
    ($($record:ty: $part:ident as $integer:ty, $room:ident, $load:expr;)*) => {$(
        impl Streamed for $record {
            fn room(&'static self, class: Class) -> Option<Room> {
                $room(class)
            }

            fn load(&self, slot: &mut Slot, _: bool) -> bool {
                $load(self.$part.val.get(), slot)
            }

            fn store(&self, slot: &Slot, _: bool, _: &mut Cycle) -> Option<Transfer> {
                self.$part.val.set(*slot.integers().first()? as $integer);
                Some(Transfer::Value)
            }
        }
    )*};
}

integers! {
    Longin: input as i32, word_room, load_integer;
    Longout: output as i32, word_room, load_32_bits;
    Int64in: input as i64, integer_room, load_integer;
    Int64out: output as i64, integer_room, load_integer;
}

macro_rules! strings {
    ($($record:ty: |$fields:ident| $value:expr, $set:expr;)*) => {$(
        impl Streamed for $record {
            fn room(&'static self, class: Class) -> Option<Room> {
                let $fields = self;
                (class == Class::Text).then(|| array_room(true, $value.capacity()))
            }

            fn load(&self, slot: &mut Slot, _: bool) -> bool {
                let $fields = self;
                $value.with_text(|text| slot.push(Value::Text(text)))
            }

            fn store(&self, slot: &Slot, _: bool, _: &mut Cycle) -> Option<Transfer> {
                let $fields = self;
                slot.texts().next().map($set).map(|()| Transfer::Value)
            }
        }
    )*};
}

strings! {
    Stringin: |fields| fields.val, |text| fields.val.set_text(text);
    Stringout: |fields| fields.val, |text| fields.val.set_text(text);
    Lsi: |fields| fields.text.long.val, |text| fields.text.long.set(text);
    Lso: |fields| fields.text.long.val, |text| fields.text.long.set(text);
}

macro_rules! arrays {
    ($($record:ty),*) => {$(
        impl Streamed for $record {
            fn room(&'static self, class: Class) -> Option<Room> {
                let array = &self.elements.val;
                let is_one_text = is_one_text(array, class);
                let suits = is_one_text || (class == Class::Text) == (array.field_type() == FieldType::String);
                suits.then(|| field_room(array.field_type(), is_one_text, array.capacity()))
            }

            fn is_empty(&self) -> bool {
                self.elements.val.count() == 0
            }

            fn load(&self, slot: &mut Slot, _: bool) -> bool {
                let array = &self.elements.val;
                array.with(|values| load_values(values, is_one_text(array, slot.class), 0, slot))
            }

            fn store(&self, slot: &Slot, _: bool, cycle: &mut Cycle) -> Option<Transfer> {
                store_array(&self.elements.val, slot).inspect(|_| self.elements.note_count(cycle))
            }
        }
    )*};
}

arrays!(Waveform, Aai, Aao);

/// `is_one_text` if the elements are the characters of one string.
pub fn array_room(is_one_text: bool, capacity: usize) -> Room {
    let (elements, text_bytes) = if is_one_text { (1, capacity - 1) } else { (capacity, ShortText::SIZE - 1) };
    Room { elements, text_bytes, accepts: None }
}

/// Likewise, with a mismatch for a number beyond 32 bits if the elements have no more.
pub fn field_room(field_type: FieldType, is_one_text: bool, capacity: usize) -> Room {
    use FieldType::{Double, Float, Int64, String, UInt64};
    let is_narrow = !matches!(field_type, String | Int64 | UInt64 | Float | Double);
    Room { accepts: is_narrow.then(|| Box::new(fits_32_bits) as _), ..array_room(is_one_text, capacity) }
}

pub fn load_values(values: Values<'_>, is_one_text: bool, precision: u16, slot: &mut Slot) -> bool {
    fn first<T: Element>(values: Values<'_>, precision: u16) -> Option<T> {
        let mut one = [T::default()];
        convert(values, T::values_mut(&mut one), precision).ok().map(|()| one[0])
    }
    let mut load_text = |text: &[u8]| slot.push(Value::Text(text.split(|&byte| byte == 0).next().unwrap_or_default()));
    match values {
        Values::Char(text) if is_one_text => return load_text(bytemuck::cast_slice(text)),
        Values::UChar(text) if is_one_text => return load_text(text),
        _ => {}
    }
    (0..values.len()).map(|index| values.window(index, 1)).all(|one| match (slot.class, one) {
        (Class::Text, _) => {
            first::<ShortText>(one, precision).is_some_and(|text| slot.push(Value::Text(text.as_bytes())))
        }
        (Class::Real, _) | (_, Values::Float(_) | Values::Double(_)) => {
            first(one, 0).is_some_and(|real| load_real(real, slot))
        }
        (_, Values::UInt64([bits])) => slot.push(Value::Integer(bits.cast_signed())),
        _ => first(one, 0).is_some_and(|integer| slot.push(Value::Integer(integer))),
    })
}

pub fn numbers_of(slot: &Slot) -> Values<'_> {
    match slot.class {
        Class::Real => Values::Double(slot.reals()),
        Class::Unsigned => Values::UInt64(bytemuck::cast_slice(slot.integers())),
        _ => Values::Int64(slot.integers()),
    }
}

fn store_array(array: &Array, slot: &Slot) -> Option<Transfer> {
    let stored = match slot.texts().next() {
        // A put would limit the number to a float's normal range.
        None if slot.class == Class::Real && array.field_type() == FieldType::Float => {
            array.write(slot.reals().len(), |room| {
                if let ValuesMut::Float(room) = room {
                    room.iter_mut().zip(slot.reals()).for_each(|(element, &real)| *element = real as f32);
                }
                Ok(())
            })
        }
        None => array.assign(numbers_of(slot), 0),
        Some(_) if is_one_text(array, Class::Text) => array.assign(Values::UChar(slot.characters()), 0),
        Some(_) => array.write(slot.texts().count(), |room| {
            if let ValuesMut::String(room) = room {
                room.iter_mut().zip(slot.texts()).for_each(|(element, text)| *element = ShortText::new(text));
            }
            Ok(())
        }),
    };
    stored.ok().map(|()| Transfer::Value)
}

fn is_one_text(array: &Array, class: Class) -> bool {
    class == Class::Text && matches!(array.field_type(), FieldType::Char | FieldType::UChar)
}

fn one() -> Room {
    array_room(false, 1)
}

fn integer_room(class: Class) -> Option<Room> {
    (!matches!(class, Class::Real | Class::Text)).then(one)
}

fn word_room(class: Class) -> Option<Room> {
    integer_room(class).map(|room| Room { accepts: Some(Box::new(fits_32_bits)), ..room })
}

/// With a conversion, an integer goes through RVAL.
fn analog_room(class: Class, linr: impl Fn() -> u16 + Send + 'static) -> Option<Room> {
    let fits = move |value: Value<'_>| linr() == conversion::NONE || fits_32_bits(value);
    (!matches!(class, Class::Enum | Class::Text)).then(|| Room { accepts: Some(Box::new(fits)), ..one() })
}

/// With or without a sign. Only an integer can fail.
fn fits_32_bits(value: Value<'_>) -> bool {
    !matches!(value, Value::Integer(..-0x8000_0000 | 0x1_0000_0000..))
}

fn state_room(states: &'static (impl States + Sync), class: Class) -> Option<Room> {
    let is_named = |value: Value<'_>| matches!(value, Value::Text(name) if states.find(name).is_some());
    if class == Class::Text { Some(Room { accepts: Some(Box::new(is_named)), ..one() }) } else { word_room(class) }
}

/// An integer format drops the fraction, and has nothing to show for NaN or a value beyond 64 bits.
fn load_real(value: f64, slot: &mut Slot) -> bool {
    let end = if slot.class == Class::Unsigned { u64::MAX as f64 } else { i64::MAX as f64 };
    match slot.class {
        Class::Real => slot.push(Value::Real(value)),
        _ => (i64::MIN as f64..end).contains(&value) && slot.push(Value::Integer(value as i128 as i64)),
    }
}

fn load_integer(value: impl Into<i64>, slot: &mut Slot) -> bool {
    slot.push(Value::Integer(value.into()))
}

/// An unsigned format shows a negative number's 32 bits.
fn load_32_bits(value: i32, slot: &mut Slot) -> bool {
    if slot.class == Class::Unsigned { load_integer(value.cast_unsigned(), slot) } else { load_integer(value, slot) }
}

fn load_word(word: u32, slot: &mut Slot) -> bool {
    slot.push(Value::Integer(if slot.class == Class::Signed { word.cast_signed().into() } else { word.into() }))
}

fn load_name(states: &SixteenStates, state: u16, slot: &mut Slot) -> bool {
    state < 16 && slot.push(Value::Text(states.name(state).as_bytes()))
}

fn real_of(slot: &Slot) -> Option<f64> {
    match slot.values().next()? {
        Value::Integer(bits) if slot.class == Class::Unsigned => Some(bits.cast_unsigned() as f64),
        Value::Integer(integer) => Some(integer as f64),
        Value::Real(real) => Some(real),
        Value::Text(_) => None,
    }
}

fn word_of(slot: &Slot) -> Option<u32> {
    slot.integers().first().map(|&integer| integer as u32)
}

/// Works out an output's RVAL from VAL, as iocInit does.
fn update_raw(fields: &impl RecordType, cycle: &mut Cycle) {
    if let Some(output) = fields.as_output() {
        output.bypass(cycle);
    }
}

fn slope(aslo: f64) -> f64 {
    if aslo == 0.0 { 1.0 } else { aslo }
}

fn masked(word: u32, mask: u32) -> u32 {
    if mask == 0 { word } else { word & mask }
}

fn shift_mask(bits: &BitField) {
    bits.mask.set(bits.place(bits.mask.get()));
}
