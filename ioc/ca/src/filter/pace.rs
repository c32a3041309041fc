//! The `rate` filter: at most `max` events in a second, and at least `min`.

use rtioc_db::Event;

use super::Options;

/// When one subscription may send, and when it must. Times are nanoseconds on the monotonic clock.
#[derive(Clone)]
pub struct Pace {
    /// Time is cut into slots of this length, the same for every channel, and each has room for one event.
    slot: Option<u64>,
    longest_gap: Option<u64>,
    last_sent: Option<u64>,
    withheld: Option<Event>,
}

impl Pace {
    pub(super) fn new(options: &mut Options) -> Result<Self, String> {
        let mut period = |key, highest: f64| match options.number(key)? {
            Some(rate) if (1e-6..=highest).contains(&rate) => Ok(Some((1e9 / rate) as u64)),
            Some(_) => Err(format!("`{key}` must be from 0.000001 to {highest} events in a second")),
            None => Ok(None),
        };
        match (period("max", 1000.0)?, period("min", 100.0)?) {
            (None, None) => Err("it needs `max`, `min` or both".into()),
            (Some(slot), Some(gap)) if gap < slot => Err("`min` is above `max`".into()),
            (slot, longest_gap) => Ok(Self { slot, longest_gap, last_sent: None, withheld: None }),
        }
    }

    /// The event, if it may go now. Otherwise it is kept, in place of any earlier one.
    pub fn pass(&mut self, event: Event, now: u64) -> Option<Event> {
        self.withheld = Some(event);
        self.next_slot().is_none_or(|opens| now >= opens).then(|| self.release(now))?
    }

    /// When to call [`release`](Self::release).
    pub fn deadline(&self) -> Option<u64> {
        if self.withheld.is_some() { self.next_slot() } else { Some(self.last_sent? + self.longest_gap?) }
    }

    /// Notes that an event goes now: the one that was kept, or with `None` a fresh reading.
    pub fn release(&mut self, now: u64) -> Option<Event> {
        // Counting from the deadline keeps a late wake-up from lowering the guaranteed rate.
        let due =
            self.deadline().filter(|&due| self.withheld.is_none() && Some(now.saturating_sub(due)) < self.longest_gap);
        self.last_sent = Some(due.unwrap_or(now));
        self.withheld.take()
    }

    fn next_slot(&self) -> Option<u64> {
        let slot = self.slot?;
        Some((self.last_sent? / slot + 1) * slot)
    }
}
