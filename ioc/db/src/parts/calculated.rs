//! The order of work that calcout, scalcout and acalcout share: compute, decide, wait, write.

use std::task::{Poll, ready};

use crate::menus::OutputOption;
use crate::monitor::Events;
use crate::process::Cycle;
use crate::records::Levels;
use crate::store::Field;

/// A calculation whose result may cause an output.
pub(crate) trait CalculatedOutput {
    /// ODLY and DLYA.
    fn delay(&self) -> (&Field<f64>, &Field<u16>);
    /// Sets VAL, and says whether to write the output.
    fn compute(&self, cycle: &mut Cycle) -> bool;
    /// Works out the output, and begins to write it.
    fn output(&self, cycle: &mut Cycle) -> Poll<()>;
    /// Writes it, or goes on with a write that was left pending.
    fn write(&self, cycle: &mut Cycle) -> Poll<()>;

    /// Does all of a processing but its monitors.
    #[inline]
    fn compute_and_output(&self, cycle: &mut Cycle) -> Poll<()> {
        let (seconds, is_delaying) = self.delay();
        if cycle.is_resumed() {
            cycle.stamp_time();
            if !is_delaying.update(0) {
                return self.write(cycle);
            }
            cycle.post(is_delaying, Events::VALUE);
            return cycle.afresh(|cycle| self.output(cycle));
        }
        if self.compute(cycle) {
            if seconds.get() > 0.0 {
                is_delaying.set(1);
                cycle.post(is_delaying, Events::VALUE);
                cycle.resume_after(seconds.get());
                return Poll::Pending;
            }
            ready!(self.output(cycle));
        }
        Poll::Ready(())
    }
}

impl Levels<f64> {
    /// Raises the alarms of a new result, stamps it, keeps it in `previous`, and says whether it meets `option`.
    #[inline]
    pub(crate) fn judge(
        &self,
        value: f64,
        previous: &Field<f64>,
        option: Option<OutputOption>,
        cycle: &mut Cycle,
    ) -> bool {
        let before = previous.get();
        self.check_alarms(value, cycle.record().time(), cycle);
        cycle.stamp_time();
        previous.set(value);
        let is_within_deadband = (before - value).abs() <= self.deadbands.get().map_or(0.0, |bands| bands.mdel.get());
        option.is_some_and(|option| option.is_met(before, value, !is_within_deadband))
    }
}
