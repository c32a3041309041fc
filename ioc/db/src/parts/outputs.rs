//! What outputs share: drive limits, closed loops, raw values and the choice of when and where to write.

use super::Level;
use crate::link::Link;
use crate::menus::{OutputMode, OutputOption, Selection, Severity, Status};
use crate::monitor::Events;
use crate::process::Cycle;
use crate::records::{Desired, Drive, Raw, Readback, Selector};
use crate::store::Stored;

impl<T: Level> Drive<T> {
    /// Whether the limits are in use.
    #[inline]
    pub fn is_set(&self) -> bool {
        self.drvh.get() > self.drvl.get()
    }

    /// `value`, held within the limits.
    #[inline]
    pub fn limit(&self, value: T) -> T {
        match (self.drvl.get(), self.drvh.get()) {
            (_, high) if self.is_set() && value > high => high,
            (low, _) if self.is_set() && value < low => low,
            _ => value,
        }
    }
}

impl Desired {
    /// The link that gives the value, if the loop is closed.
    #[inline]
    pub fn source(&self) -> Option<&Link> {
        (self.omsl.get() == OutputMode::ClosedLoop && !self.dol.is_constant()).then_some(&self.dol)
    }
}

impl<T: Stored> Raw<T> {
    /// Posts RVAL if it has changed.
    #[inline]
    pub fn post(&self, events: Events, cycle: &mut Cycle) {
        if self.oraw.update(self.rval.get()) {
            cycle.post(&self.rval, events);
        }
    }

    /// Starts from the present RVAL.
    pub fn start(&self) {
        self.oraw.set(self.rval.get());
    }
}

impl<T: Stored> Readback<T> {
    /// Posts RBV if it has changed.
    #[inline]
    pub fn post(&self, events: Events, cycle: &mut Cycle) {
        if self.orbv.update(self.rbv.get()) {
            cycle.post(&self.rbv, events);
        }
    }

    /// Starts from the present RBV.
    pub fn start(&self) {
        self.orbv.set(self.rbv.get());
    }
}

impl OutputOption {
    /// Whether to write, now that the value has gone from `previous` to `value`.
    #[inline]
    pub fn is_met(self, previous: f64, value: f64, has_changed: bool) -> bool {
        match self {
            Self::EveryTime => true,
            Self::OnChange => has_changed,
            Self::WhenZero => value == 0.0,
            Self::WhenNonZero => value != 0.0,
            Self::TransitionToZero => previous != 0.0 && value == 0.0,
            Self::TransitionToNonZero => previous == 0.0 && value != 0.0,
        }
    }
}

impl Selector {
    /// A bit for each link to use. A selection that is out of range picks none, and raises an alarm.
    pub fn selected(&self, cycle: &mut Cycle) -> u16 {
        let (number, shift) = (self.seln.get(), self.shft.get());
        match (self.selm.get(), i32::from(number) + i32::from(self.offs.get())) {
            (Selection::All, _) => u16::MAX,
            (Selection::Specified, index @ 0..16) => 1 << index,
            (Selection::Mask, _) if (0..16).contains(&shift) => number >> shift,
            (Selection::Mask, _) if (-15..0).contains(&shift) => number << -shift,
            _ => {
                cycle.raise(Status::Soft, Severity::Invalid);
                0
            }
        }
    }
}
