//! What comes before a value's elements.
//!
//! Each `encode` writes its part of a zeroed payload if the type has that part, and otherwise nothing; it panics
//! on a payload shorter than [`DbrType::value_offset`]. Each `decode` gives `None` if the part is not there.

use super::{DbrType, Element, Family, Kind, Value, decode_array, encode_array, encode_text, until_nul};

/// A record's alarm, as the numbers of menuAlarmStat and menuAlarmSevr.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Alarm {
    /// STAT
    pub status: u16,
    /// SEVR
    pub severity: u16,
}

impl Alarm {
    /// Writes it for every family but the plain one.
    #[inline]
    pub fn encode(self, dbr_type: DbrType, payload: &mut [u8]) {
        if dbr_type.family() != Family::Plain {
            encode_array([self.status, self.severity], &mut payload[..AFTER_ALARM]);
        }
    }

    /// Reads it.
    #[inline]
    pub fn decode(value: Value<'_>) -> Option<Self> {
        let [status, severity] = numbers(value.bytes, 0).filter(|_| value.dbr_type.family() != Family::Plain)?;
        Some(Self { status, severity })
    }
}

/// A time stamp. All zeros means "never".
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stamp {
    /// Since the start of 1990, UTC.
    pub seconds: u32,
    /// Within that second.
    pub nanoseconds: u32,
}

impl Stamp {
    /// Writes it for the time family.
    #[inline]
    pub fn encode(self, dbr_type: DbrType, payload: &mut [u8]) {
        if dbr_type.family() == Family::Time {
            encode_array([self.seconds, self.nanoseconds].map(u32::cast_signed), &mut payload[AFTER_ALARM..][..8]);
        }
    }

    /// Reads it.
    #[inline]
    pub fn decode(value: Value<'_>) -> Option<Self> {
        let words = numbers(value.bytes, AFTER_ALARM).filter(|_| value.dbr_type.family() == Family::Time)?;
        let [seconds, nanoseconds] = words.map(i32::cast_unsigned);
        Some(Self { seconds, nanoseconds })
    }
}

/// What an alarm handler needs to know.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Acknowledgement {
    /// ACKT: whether transient alarms need acknowledging.
    pub transient: u16,
    /// ACKS: the highest severity not yet acknowledged.
    pub severity: u16,
}

impl Acknowledgement {
    /// Writes it for [`DbrType::STSACK_STRING`].
    pub fn encode(self, dbr_type: DbrType, payload: &mut [u8]) {
        if dbr_type == DbrType::STSACK_STRING {
            encode_array([self.transient, self.severity], &mut payload[AFTER_ALARM..][..4]);
        }
    }

    /// Reads it.
    pub fn decode(value: Value<'_>) -> Option<Self> {
        let [transient, severity] = numbers(value.bytes, AFTER_ALARM)?;
        (value.dbr_type == DbrType::STSACK_STRING).then_some(Self { transient, severity })
    }
}

/// A pair of limits.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[allow(missing_docs)]
pub struct Limits {
    pub low: f64,
    pub high: f64,
}

/// How to show a number. Fields that a type does not carry decode as zero.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Properties<'a> {
    /// Seven bytes of it fit.
    pub units: &'a [u8],
    /// Carried for floats and doubles.
    pub precision: i16,
    /// LOPR and HOPR.
    pub display: Limits,
    /// LOW and HIGH.
    pub warning: Limits,
    /// LOLO and HIHI.
    pub alarm: Limits,
    /// Carried by the control family.
    pub control: Limits,
}

impl<'a> Properties<'a> {
    /// Writes them for the graphic and control types of numbers. Limits take the elements' type: as in Base,
    /// NaN becomes an integer 0, and a short or a char keeps the low bits of the long.
    pub fn encode(&self, dbr_type: DbrType, payload: &mut [u8]) {
        let Some(units_at) = units_offset(dbr_type) else { return };
        let Self { display, warning, alarm, control, .. } = self;
        let limits =
            [display.high, display.low, alarm.high, warning.high, warning.low, alarm.low, control.high, control.low];
        encode_array([self.precision], &mut payload[AFTER_ALARM..units_at]);
        let (units, rest) = payload[units_at..].split_at_mut(UNITS_BYTES);
        encode_text(self.units, units);
        let out = &mut rest[..limit_bytes(dbr_type)];
        match dbr_type.kind() {
            Kind::Double => encode_array(limits, out),
            Kind::Float => encode_array(limits.map(nearest_float), out),
            Kind::Long => encode_array(limits.map(|limit| limit as i32), out),
            Kind::Short => encode_array(limits.map(|limit| limit as i32 as i16), out),
            _ => encode_array(limits.map(|limit| limit as i32 as u8), out),
        }
    }

    /// Reads them.
    pub fn decode(Value { dbr_type, bytes, .. }: Value<'a>) -> Option<Self> {
        let units_at = units_offset(dbr_type)?;
        let (units, rest) = bytes.get(units_at..)?.split_at_checked(UNITS_BYTES)?;
        let limits = rest.get(..limit_bytes(dbr_type))?;
        let limits = match dbr_type.kind() {
            Kind::Double => widen::<f64>(limits),
            Kind::Float => widen::<f32>(limits),
            Kind::Long => widen::<i32>(limits),
            Kind::Short => widen::<i16>(limits),
            _ => widen::<u8>(limits),
        };
        let pair = |low: usize, high: usize| Limits { low: limits[low], high: limits[high] };
        Some(Self {
            units: until_nul(units),
            precision: decode_array(&bytes[AFTER_ALARM..units_at]).next().unwrap_or(0),
            display: pair(1, 0),
            warning: pair(4, 3),
            alarm: pair(5, 2),
            control: pair(7, 6),
        })
    }
}

/// The names of an enum's states: at most 16, of 25 bytes each.
#[derive(Clone, Copy, Debug)]
pub struct States;

impl States {
    /// Writes as many as fit, for the graphic and control types of enums.
    pub fn encode<'a>(names: impl IntoIterator<Item = &'a [u8]>, dbr_type: DbrType, payload: &mut [u8]) {
        if has_states(dbr_type) {
            let mut count = 0i16;
            for (slot, name) in payload[STATES_AT..dbr_type.value_offset()].chunks_mut(STATE_BYTES).zip(names) {
                encode_text(name, slot);
                count += 1;
            }
            encode_array([count], &mut payload[AFTER_ALARM..STATES_AT]);
        }
    }

    /// Reads them.
    pub fn decode(Value { dbr_type, bytes, .. }: Value<'_>) -> Option<impl ExactSizeIterator<Item = &[u8]>> {
        let [count] = numbers::<i16, 1>(bytes, AFTER_ALARM).filter(|_| has_states(dbr_type))?;
        let slots = bytes.get(STATES_AT..dbr_type.value_offset())?;
        Some(slots.chunks(STATE_BYTES).take(count.try_into().unwrap_or(0)).map(until_nul))
    }
}

const AFTER_ALARM: usize = 4;
const UNITS_BYTES: usize = 8;
const STATES_AT: usize = 6;
const STATE_BYTES: usize = 26;

fn has_states(dbr_type: DbrType) -> bool {
    matches!((dbr_type.family(), dbr_type.kind()), (Family::Graphic | Family::Control, Kind::Enum))
}

fn units_offset(dbr_type: DbrType) -> Option<usize> {
    match (dbr_type.family(), dbr_type.kind()) {
        (Family::Plain | Family::Status | Family::Time, _) | (_, Kind::String | Kind::Enum) => None,
        (_, Kind::Float | Kind::Double) => Some(AFTER_ALARM + 4), // The precision and its padding come first.
        _ => Some(AFTER_ALARM),
    }
}

fn limit_bytes(dbr_type: DbrType) -> usize {
    dbr_type.kind().bytes() * if dbr_type.family() == Family::Control { 8 } else { 6 }
}

/// A finite limit stays finite.
fn nearest_float(limit: f64) -> f32 {
    if limit.is_finite() { (limit as f32).clamp(f32::MIN, f32::MAX) } else { limit as f32 }
}

fn widen<T: Element + Into<f64>>(bytes: &[u8]) -> [f64; 8] {
    let mut limits = decode_array::<T>(bytes);
    std::array::from_fn(|_| limits.next().map_or(0.0, T::into))
}

#[inline]
fn numbers<T: Element, const N: usize>(bytes: &[u8], at: usize) -> Option<[T; N]> {
    Some(T::slots(bytes.get(at..)?).first_chunk()?.map(T::from_wire))
}
