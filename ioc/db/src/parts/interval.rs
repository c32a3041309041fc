//! The time between a controller's samples, and the gaps that are no such time.

use crate::process::Cycle;
use crate::store::Field;

/// An interval of more than this many usual ones is a gap.
const GAP_FACTOR: f64 = 5.0;
/// The usual interval is the longest of late, so that samples which come in bursts have no gaps between them.
const FADING: f64 = 0.99;

#[derive(Default)]
pub(crate) struct SampleInterval {
    has_history: Field<bool>,
    /// In seconds; zero until there has been one.
    usual: Field<f64>,
}

impl SampleInterval {
    /// The seconds from the sample at `last_ns` to the one at `now_ns`, unless something came between them: a bad
    /// input, a pause of the IOC, or a stop of the loop.
    pub fn measure(&self, last_ns: u64, now_ns: u64, cycle: &Cycle) -> Option<f64> {
        if !self.has_history.get() || last_ns < cycle.db().running_since_ns.get() {
            return None;
        }
        let (seconds, usual) = (now_ns.wrapping_sub(last_ns) as f64 * 1e-9, self.usual.get());
        let longest = if usual > 0.0 { GAP_FACTOR * usual } else { f64::INFINITY };
        // A gap counts for something, so that a loop which has been slowed down integrates again.
        self.usual.set(seconds.min(longest).max(FADING * usual));
        (seconds <= longest).then_some(seconds)
    }

    /// Notes whether the controller has acted on this sample. If not, the next one starts anew.
    pub fn note_sample(&self, is_sound: bool) {
        self.has_history.set(is_sound);
    }
}
