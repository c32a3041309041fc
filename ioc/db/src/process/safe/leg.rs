//! The ways by which a safe value leaves a record, and how far it has got on each.

use super::stage::Stage;
use crate::device::{SafeWrite, Written};
use crate::link::Link;
use crate::record::Record;
use crate::store::{Atom, Field};

/// One of the ways by which a value leaves its record. Only a dfanout has several.
pub(super) struct Leg {
    pub link: &'static Link,
    /// The link's text when the route was worked out.
    text: String,
    pub way: Way,
    /// Whether the record is simulated, or the link has changed since, so that `way` does not apply.
    pub is_diverted: Field<bool>,
    step: Field<u8>,
    /// When the records behind it were last seen at work.
    pub busy_at: Field<u64>,
}

pub(super) enum Way {
    /// Bytes that are ready for a device's registers.
    Registers(Box<dyn SafeWrite>),
    /// A transfer by the record's device.
    Device,
    /// Another output, which sends the value itself.
    Onward(&'static Stage),
    /// A write through the link, to another IOC or to a record from which it goes no further.
    Link,
    /// A write that processes these records, which may compute anything from it.
    Through(Vec<&'static Record>),
    /// A processing of a record that is no [`Output`](super::Output), with these fields at zero.
    Processing([Option<Atom<'static>>; 6]),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Step {
    Due,
    UnderWay,
    Done,
    Unconfirmed,
    Failed,
}

impl Leg {
    pub fn new(link: &'static Link, way: Way) -> Self {
        let (is_diverted, step, busy_at) = Default::default();
        Self { link, text: link.text(), way, is_diverted, step, busy_at }
    }

    pub fn way(&self) -> &Way {
        if self.is_diverted.get() && !matches!(self.way, Way::Processing(_)) { &Way::Link } else { &self.way }
    }

    pub fn onward(&self) -> Option<&'static Stage> {
        if let Way::Onward(stage) = self.way() { Some(stage) } else { None }
    }

    /// A device sees to a change of its own address.
    pub fn is_rewired(&self) -> bool {
        !matches!(self.way, Way::Registers(_) | Way::Device) && !self.link.has_text(&self.text)
    }

    pub fn write(&self, registers: &dyn SafeWrite) {
        self.set_step(match registers.write() {
            Written::Done => Step::Done,
            Written::Contended => Step::Due,
            Written::Failed => Step::Failed,
        });
    }

    pub fn step(&self) -> Step {
        [Step::Due, Step::UnderWay, Step::Done, Step::Unconfirmed, Step::Failed][usize::from(self.step.get())]
    }

    pub fn set_step(&self, step: Step) {
        self.step.set(step as u8);
    }
}

impl Way {
    pub fn followers(&self) -> &[&'static Record] {
        if let Self::Through(records) = self { records } else { &[] }
    }
}
