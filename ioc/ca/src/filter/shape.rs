//! The filters that change a value: `arr` and `ts`.

use rtioc_db::{Element, FieldType, OwnedValues, ShortText, Stamp, TimeStamp, Values};
use rtioc_rt::clock::wall_ns;
use rtioc_syntax::number::{Radix, parse_i64};

use super::Options;

/// One such filter.
#[derive(Clone, Copy)]
pub enum Shape {
    /// Every `step`th element from `start` to `end`, which count from the end if they are negative.
    Range { start: i64, step: usize, end: i64 },
    /// The time stamp becomes the present time.
    Now,
    /// The value becomes the time stamp, with `epoch` added to its seconds.
    Time { form: TimeForm, epoch: u32 },
}

#[derive(Clone, Copy)]
pub enum TimeForm {
    Real,
    Seconds,
    Nanoseconds,
    Pair,
    Text(&'static str),
}

impl Shape {
    /// What stands between the brackets: `INDEX`, `START:END` or `START:STEP:END`.
    pub(super) fn shorthand(text: &str) -> Result<Self, String> {
        let number = |part: &str, default| match part.trim() {
            "" => Ok(default),
            part => parse_i64(part.as_bytes(), Radix::Auto).map_err(|_| format!("{part:?} is no index")),
        };
        match text.splitn(4, ':').collect::<Vec<_>>()[..] {
            [index] => Self::stepping(number(index, 0)?, 1, number(index, 0)?),
            [start, end] => Self::stepping(number(start, 0)?, 1, number(end, -1)?),
            [start, step, end] => Self::stepping(number(start, 0)?, number(step, 1)?, number(end, -1)?),
            _ => Err("a range has at most three parts".into()),
        }
    }

    pub(super) fn range(options: &mut Options) -> Result<Self, String> {
        let (start, step, end) = (options.integer("s")?, options.integer("i")?, options.integer("e")?);
        Self::stepping(start.unwrap_or(0), step.unwrap_or(1), end.unwrap_or(-1))
    }

    pub(super) fn time(options: &mut Options) -> Result<Self, String> {
        use TimeForm::{Nanoseconds, Pair, Real, Seconds, Text};
        let number = options.choice("num", &[("dbl", Real), ("sec", Seconds), ("nsec", Nanoseconds), ("ts", Pair)])?;
        let formats = [("epics", Text("%Y-%m-%d %H:%M:%S.%6f")), ("iso", Text("%Y-%m-%dT%H:%M:%S.%6f%z"))];
        let text = options.choice("str", &formats)?;
        let epoch = options.choice("epoch", &[("epics", 0), ("unix", TimeStamp::EPOCH as u32)])?.unwrap_or(0);
        Ok(text.or(number).map_or(Self::Now, |form| Self::Time { form, epoch }))
    }

    /// The type and the most elements of its output, given those of its input.
    pub fn output(self, (field_type, capacity): (FieldType, usize)) -> (FieldType, usize) {
        match self {
            Self::Range { start, step, end } if capacity > 1 => {
                (field_type, span(start, end, capacity).1.div_ceil(step))
            }
            Self::Range { .. } | Self::Now => (field_type, capacity),
            Self::Time { form: TimeForm::Real, .. } => (FieldType::Double, 1),
            Self::Time { form: TimeForm::Seconds | TimeForm::Nanoseconds, .. } => (FieldType::ULong, 1),
            Self::Time { form: TimeForm::Pair, .. } => (FieldType::ULong, 2),
            Self::Time { form: TimeForm::Text(_), .. } => (FieldType::String, 1),
        }
    }

    /// Likewise, but for an input that is not full too. Of a short one, a range such as `[-3:5]` picks more.
    pub fn longest_output(self, (field_type, capacity): (FieldType, usize)) -> (FieldType, usize) {
        match self {
            Self::Range { start: start @ ..0, step, end: 0.. } => {
                (field_type, capacity.min(start.unsigned_abs() as usize).div_ceil(step))
            }
            _ => self.output((field_type, capacity)),
        }
    }

    /// Whether [`apply`](Self::apply) allocates, even with room for its output.
    pub fn allocates(self) -> bool {
        matches!(self, Self::Time { form: TimeForm::Text(_), .. })
    }

    /// Whether [`apply`](Self::apply) copies elements to its `room`.
    pub fn copies(self, is_text: bool) -> bool {
        matches!(self, Self::Range { step, .. } if step > 1 || is_text)
    }

    /// Hands its output to `next`. `is_text` keeps a zero at the end of a range of characters.
    pub fn apply(
        self,
        (values, stamp): (Values<'_>, Stamp),
        is_text: bool,
        room: &mut OwnedValues,
        next: &mut dyn FnMut(Values<'_>, Stamp),
    ) {
        match self {
            Self::Range { start, step, end } => {
                let (first, length) = span(start, end, values.len());
                let window = values.window(first, length);
                if !self.copies(is_text) {
                    return next(window, stamp);
                }
                window.every_into(step, room);
                if let (true, OwnedValues::Char(characters)) = (is_text, &mut *room) {
                    characters.last_mut().into_iter().for_each(|last| *last = 0);
                }
                next(room.as_values(), stamp);
            }
            Self::Now => next(values, Stamp { time: TimeStamp::from_unix_ns(wall_ns()), ..stamp }),
            Self::Time { form, epoch } => {
                let (seconds, nanoseconds) = (stamp.time.seconds().wrapping_add(epoch), stamp.time.nanoseconds());
                match form {
                    TimeForm::Real => next(f64::values(&[f64::from(seconds) + f64::from(nanoseconds) * 1e-9]), stamp),
                    TimeForm::Seconds => next(u32::values(&[seconds]), stamp),
                    TimeForm::Nanoseconds => next(u32::values(&[nanoseconds]), stamp),
                    TimeForm::Pair => next(u32::values(&[seconds, nanoseconds]), stamp),
                    TimeForm::Text(format) => next(Values::String(&[local_time(stamp.time, format)]), stamp),
                }
            }
        }
    }

    /// As in Base, a step below 1 means 1.
    fn stepping(start: i64, step: i64, end: i64) -> Result<Self, String> {
        if [start, step, end].into_iter().any(|number| i32::try_from(number).is_err()) {
            return Err("an index must fit in 32 bits".into());
        }
        Ok(Self::Range { start, step: step.max(1) as usize, end })
    }
}

/// The first index and the length of a range within `count` elements.
fn span(start: i64, end: i64, count: usize) -> (usize, usize) {
    let from_front = |index: i64| if index < 0 { (index + count as i64).max(0) } else { index } as usize;
    let first = from_front(start).min(count);
    (first, (from_front(end) + 1).min(count).saturating_sub(first))
}

fn local_time(time: TimeStamp, format: &str) -> ShortText {
    match jiff::Timestamp::new(i64::from(time.seconds()) + TimeStamp::EPOCH, time.nanoseconds().cast_signed()) {
        Ok(moment) if time != TimeStamp::default() => ShortText::format(format_args!(
            "{}",
            jiff::ZonedDateTime::new(moment, jiff::tz::TimeZone::system()).strftime(format)
        )),
        _ => ShortText::new(b"<undefined>"),
    }
}
