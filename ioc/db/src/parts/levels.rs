//! Alarm limits with hysteresis, and monitor deadbands.

use crate::kind::Cells;
use crate::menus::{Severity, Status};
use crate::monitor::Events;
use crate::process::Cycle;
use crate::records::{AlarmFilter, Levels, Limits};
use crate::store::{Field, Stored};
use crate::time::TimeStamp;
use crate::value::Element;

/// A number that can have limits and deadbands.
pub trait Level: Stored + Element + PartialOrd {
    /// `self + other`, without overflow.
    fn plus(self, other: Self) -> Self;
    /// `self - other`, without overflow.
    fn minus(self, other: Self) -> Self;
    /// Whether it is further from `last` than `deadband`.
    fn has_left(self, last: Self, deadband: Self) -> bool;
    /// For metadata.
    fn to_f64(self) -> f64;
}

impl Level for f64 {
    fn plus(self, other: Self) -> Self {
        self + other
    }

    fn minus(self, other: Self) -> Self {
        self - other
    }

    /// NaN is no distance from NaN, nor an infinity from itself; both are infinitely far from all else.
    #[inline]
    fn has_left(self, last: Self, deadband: Self) -> bool {
        match (self - last).abs() {
            distance if !distance.is_nan() => distance > deadband,
            _ if self.is_nan() == last.is_nan() => 0.0 > deadband,
            _ => Self::INFINITY > deadband,
        }
    }

    fn to_f64(self) -> f64 {
        self
    }
}

macro_rules! integer_levels {
    ($($integer:ty),*) => {$(
        impl Level for $integer {
            fn plus(self, other: Self) -> Self {
                self.saturating_add(other)
            }

            fn minus(self, other: Self) -> Self {
                self.saturating_sub(other)
            }

            #[inline]
            fn has_left(self, last: Self, deadband: Self) -> bool {
                i128::from(self.abs_diff(last)) > i128::from(deadband)
            }

            fn to_f64(self) -> f64 {
                self as f64
            }
        }
    )*};
}

integer_levels!(i32, u32, i64);

/// Where a value lies among its limits. The numbers are those that AFVL shows.
#[derive(Clone, Copy)]
enum Band {
    Lolo = 1,
    Low,
    Normal,
    High,
    Hihi,
}

impl<T: Level> Levels<T> {
    /// Starts from `value`, so that the first processing posts only a change.
    pub fn start_from(&self, value: T) {
        [&self.lalm, &self.mlst, &self.alst].into_iter().for_each(|last| last.set(value));
    }

    /// Raises the alarm of an undefined value, or of a limit. `last_time` is the time stamp before this processing.
    #[inline(always)]
    pub fn check_alarms(&self, value: T, last_time: TimeStamp, cycle: &mut Cycle) {
        match (cycle.raise_if_undefined(), self.limits.get()) {
            (false, None) => self.lalm.set(value),
            (false, Some(limits)) => limits.check(value, &self.lalm, last_time, cycle),
            (true, limits) => _ = limits.and_then(|limits| limits.filter.get()).inspect(|filter| filter.afvl.set(0.0)),
        }
    }

    /// Publishes the record, and posts `value` for a new alarm or a change beyond a deadband. Returns what it posted.
    #[inline]
    pub fn publish(&self, fields: &impl Cells, value: &Field<T>, cycle: &mut Cycle) -> Events {
        let mut events = cycle.publish(fields);
        let (mdel, adel) = self.deadbands.get().map(|bands| (bands.mdel.get(), bands.adel.get())).unwrap_or_default();
        let now = value.get();
        for (last, deadband, event) in [(&self.mlst, mdel, Events::VALUE), (&self.alst, adel, Events::LOG)] {
            if now.has_left(last.get(), deadband) {
                last.set(now);
                events |= event;
            }
        }
        cycle.post(value, events);
        events
    }
}

impl<T: Level> Limits<T> {
    fn check(&self, value: T, lalm: &Field<T>, last_time: TimeStamp, cycle: &mut Cycle) {
        let mut band = self.band_of(value, lalm.get());
        if let Some(filter) = self.filter.get() {
            let filtered = filter.smooth(band as u16, last_time, cycle);
            band = [Band::Lolo, Band::Low, Band::Normal, Band::High, Band::Hihi][usize::from(filtered.clamp(1, 5)) - 1];
        }
        let (status, severity, limit) = match band {
            Band::Normal => return lalm.set(value),
            Band::Hihi => (Status::Hihi, &self.hhsv, &self.hihi),
            Band::High => (Status::High, &self.hsv, &self.high),
            Band::Low => (Status::Low, &self.lsv, &self.low),
            Band::Lolo => (Status::Lolo, &self.llsv, &self.lolo),
        };
        if severity.get() == Severity::NoAlarm {
            lalm.set(value);
        } else if cycle.raise(status, severity.get()) {
            lalm.set(limit.get());
        }
    }

    /// The limit in `lalm` still holds until the value has retreated from it by more than HYST.
    #[inline]
    fn band_of(&self, value: T, lalm: T) -> Band {
        let is_set = |severity: &Field<Severity>| severity.get() != Severity::NoAlarm;
        let above = |limit: T| value >= limit || lalm == limit && value >= limit.minus(self.hyst.get());
        let below = |limit: T| value <= limit || lalm == limit && value <= limit.plus(self.hyst.get());
        if is_set(&self.hhsv) && above(self.hihi.get()) {
            Band::Hihi
        } else if is_set(&self.llsv) && below(self.lolo.get()) {
            Band::Lolo
        } else if is_set(&self.hsv) && above(self.high.get()) {
            Band::High
        } else if is_set(&self.lsv) && below(self.low.get()) {
            Band::Low
        } else {
            Band::Normal
        }
    }
}

impl AlarmFilter {
    /// How far a first-order lag has come after one time constant.
    const THRESHOLD: f64 = 0.6321;

    /// Lets a change of `level` through only once it has lasted about AFTC. The sign of AFVL says which way it rounds.
    pub(crate) fn smooth(&self, level: u16, last_time: TimeStamp, cycle: &Cycle) -> u16 {
        let (time_constant, state) = (self.aftc.get(), self.afvl.get());
        if time_constant.is_nan() || time_constant <= 0.0 {
            self.afvl.set(0.0);
            return level;
        }
        if state == 0.0 {
            self.afvl.set(level.into());
            return level;
        }
        let kept = time_constant / (cycle.record().time().seconds_since(last_time) + time_constant);
        let mut state = kept * state + (1.0 - kept).copysign(state) * f64::from(level);
        if state - state.floor() > Self::THRESHOLD {
            state = -state;
        }
        self.afvl.set(state);
        state.floor().abs() as u16
    }
}
