//! The sixteen states of an mbbi or mbbo, as device support sees them.

use rtioc_db::records::SixteenStates;

/// Whether any state has a raw value. If none has, a device's number is the state's own.
#[inline]
pub fn has_raw_values(states: &SixteenStates) -> bool {
    states.each.present().any(|(_, state)| state.raw.get() != 0)
}
