//! Values that are states, with names and severities.

use crate::kind::{Cells, FieldInfo, States};
use crate::menus::{Severity, Status};
use crate::monitor::Events;
use crate::process::{Cycle, Started};
use crate::records::{BitField, SixteenStates, StateChange, TwoStates};
use crate::store::{Access, Field};
use crate::value::ShortText;

impl StateChange {
    /// Starts from `state`, so that the first processing posts only a change.
    pub fn start_from(&self, state: u16) {
        self.lalm.set(state);
        self.mlst.set(state);
    }

    /// Raises the alarm of the state itself, and that of a change.
    #[inline]
    pub fn check_alarms(&self, state: u16, severity: Severity, cycle: &mut Cycle) {
        cycle.raise(Status::State, severity);
        if self.lalm.update(state) {
            cycle.raise(Status::Cos, self.cosv.get());
        }
    }

    /// Publishes the record, and posts `value` for a new alarm or state. Returns the events for a changed raw value.
    #[inline]
    pub fn publish(&self, fields: &impl Cells, value: &Field<u16>, cycle: &mut Cycle) -> Events {
        let alarm = cycle.publish(fields);
        cycle.post(value, if self.mlst.update(value.get()) { alarm | Events::CHANGE } else { alarm });
        alarm | Events::CHANGE
    }
}

impl TwoStates {
    /// The severity of a state.
    #[inline]
    pub fn severity(&self, state: u16) -> Severity {
        if state == 0 { self.zsv.get() } else { self.osv.get() }
    }
}

impl States for TwoStates {
    fn count(&self) -> u16 {
        if self.onam.is_empty() && !self.znam.is_empty() { 1 } else { 2 }
    }

    fn name(&self, index: u16) -> ShortText {
        [&self.znam, &self.onam].get(usize::from(index)).map_or(ShortText::new(b"Illegal_Value"), |name| name.short())
    }

    fn find(&self, name: &[u8]) -> Option<u16> {
        (0..2).find(|&index| self.name(index).as_bytes() == name)
    }
}

impl SixteenStates {
    /// The value for a raw value that is no state's.
    const UNKNOWN: u16 = u16::MAX;

    /// Whether any state has a name or a raw value.
    #[inline]
    pub fn are_defined(&self) -> bool {
        self.sdef.get() != 0
    }

    /// Sets SDEF.
    pub fn note_definitions(&self) {
        self.sdef.set(self.each.present().any(|(_, state)| state.raw.get() != 0 || !state.name.is_empty()).into());
    }

    /// Hears that a state's name or raw value changed. If that renames the value, clients get it again.
    pub fn redefine(&self, field: &FieldInfo, value: &Field<u16>, cycle: &mut Cycle) {
        self.note_definitions();
        if field.pattern == "*ST" && field.item == value.get().into() {
            cycle.post(value, Events::CHANGE);
        }
    }

    /// The state of a raw value that is already shifted.
    pub fn decode(&self, raw: u32) -> u16 {
        if !self.are_defined() {
            return raw as u16;
        }
        (0..16).find(|&state| self.encode(state) == Some(raw)).unwrap_or(Self::UNKNOWN)
    }

    /// The raw value of a state, not yet shifted.
    pub fn encode(&self, state: u16) -> Option<u32> {
        match state {
            _ if !self.are_defined() => Some(state.into()),
            0..16 => Some(self.each.get(state.into()).map_or(0, |state| state.raw.get())),
            _ => None,
        }
    }

    /// The severity of a value.
    pub fn severity(&self, state: u16) -> Severity {
        if state < 16 { self.each.reach(state.into(), Access::Read).severity.get() } else { self.unsv.get() }
    }
}

impl States for SixteenStates {
    fn count(&self) -> u16 {
        self.each.present().filter(|(_, state)| !state.name.is_empty()).last().map_or(0, |(index, _)| index as u16 + 1)
    }

    fn name(&self, index: u16) -> ShortText {
        if index < 16 {
            self.each.reach(index.into(), Access::Read).name.short()
        } else {
            ShortText::new(b"Illegal Value")
        }
    }

    fn find(&self, name: &[u8]) -> Option<u16> {
        (0..16).filter(|_| self.are_defined()).find(|&index| self.name(index).as_bytes() == name)
    }
}

impl BitField {
    /// Makes MASK from NOBT, unless a file has set it. Device support shifts it into place.
    pub fn make_mask(&self) {
        if self.mask.get() == 0 && self.nobt.get() <= 32 {
            self.mask.set(((1u64 << self.nobt.get()) - 1) as u32);
        }
    }

    /// For Raw Soft Channel, shifts MASK into place; without NOBT it takes every bit.
    pub fn start(&self, started: &Started<'_>) {
        if matches!(started, Started::Soft(path) if path.is_raw) {
            self.mask.set(self.place(if self.nobt.get() == 0 { u32::MAX } else { self.mask.get() }));
        }
    }

    /// Shifts a number up to its place in the word.
    #[inline]
    pub fn place(&self, number: u32) -> u32 {
        number.unbounded_shl(self.shft.get().into())
    }

    /// Shifts it down again.
    #[inline]
    pub fn extract(&self, word: u32) -> u32 {
        word.unbounded_shr(self.shft.get().into())
    }
}
