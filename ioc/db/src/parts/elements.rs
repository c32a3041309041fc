//! Values that are arrays or strings.

use crate::kind::{Cells, InitError};
use crate::link::Link;
use crate::menus::{ArrayPosting, Posting};
use crate::metadata::{Describer, Range};
use crate::monitor::Events;
use crate::process::Cycle;
use crate::records::{Elements, TextPosting};
use crate::store::Array;
use crate::value::Values;

impl Elements {
    /// Makes the array during iocInit.
    pub fn allocate(&self, cycle: &mut Cycle) -> Result<(), InitError> {
        self.nelm.set(self.nelm.get().max(1));
        cycle.allocate(&self.val, self.ftvl.get(), self.nelm.get() as usize, "NELM")
    }

    /// Gives the array the elements of a constant link, which is the record's `field`.
    pub fn load(&self, link: &Link, field: &'static str, cycle: &mut Cycle) -> Result<(), InitError> {
        let refuse = |why| InitError::new(field, format!("an element does not suit FTVL: {why}"));
        if link.load_array(&self.val).map_err(refuse)? {
            cycle.record().udf.set(false);
        }
        self.note_count(cycle);
        Ok(())
    }

    /// Brings NORD up to date, and posts a change.
    pub fn note_count(&self, cycle: &mut Cycle) {
        if self.nord.update(self.val.count() as u32) {
            cycle.post(&self.nord, Events::CHANGE);
        }
    }

    /// Publishes the record, and posts the array as MPST and APST ask.
    pub fn publish(&self, fields: &impl Cells, cycle: &mut Cycle) {
        let mut events = cycle.publish(fields);
        let postings = [(self.mpst.get(), Events::VALUE), (self.apst.get(), Events::LOG)];
        let needs_hash = postings.iter().any(|posting| posting.0 == ArrayPosting::OnChange);
        let has_changed = needs_hash && self.hash.update(self.val.with(hash));
        if has_changed {
            cycle.post(&self.hash, Events::VALUE);
        }
        for (posting, event) in postings {
            events.set(event, has_changed || posting == ArrayPosting::Always);
        }
        cycle.post(&self.val, events);
    }

    /// NORD ranges up to NELM.
    pub fn describe(&self, describer: &mut Describer) {
        match describer.field.name {
            "NORD" => describer.set_ranges(Range { low: 0.0, high: self.nelm.get().into() }),
            "BUSY" => describer.set_ranges(Range { low: 0.0, high: 1.0 }),
            _ => {}
        }
    }
}

/// Publishes a record, and posts its string `value` as MPST and APST ask.
pub(crate) fn post_text(
    fields: &impl Cells,
    value: &Array,
    posting: &TextPosting,
    has_changed: bool,
    cycle: &mut Cycle,
) {
    let mut events = cycle.publish(fields);
    events.set(Events::VALUE, has_changed || posting.mpst.get() == Posting::Always);
    events.set(Events::LOG, has_changed || posting.apst.get() == Posting::Always);
    cycle.post(value, events);
}

/// Arash Partow's AP hash of the elements' bytes. Clients can read HASH, so it is the one that Base uses.
fn hash(values: Values<'_>) -> u32 {
    let (mut hash, mut is_even) = (0u32, true);
    values.for_each_bytes(|bytes| {
        for &byte in bytes {
            let byte = i32::from(byte.cast_signed()).cast_unsigned();
            hash ^= if is_even { !((hash << 11) ^ byte ^ (hash >> 5)) } else { (hash << 7) ^ byte ^ (hash >> 3) };
            is_even = !is_even;
        }
    });
    hash
}
