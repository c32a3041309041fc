//! What a name stands for: fields of the database, and the structure in which clients see them.

mod layout;
mod member;
mod writing;

use std::sync::Arc;

use rtioc_db::{Event, Events};

pub use layout::{Layout, Placement};
pub use member::{Form, Mapping, Member};

/// One field as a normative type, or a group.
pub struct Pv {
    pub layout: Arc<Layout>,
    pub members: Vec<Member>,
    pub is_group: bool,
    pub is_atomic: bool,
}

/// Parts of a member that change together, as bits.
pub mod part {
    pub const VALUE: u8 = 1;
    pub const TIME: u8 = 2;
    pub const ALARM: u8 = 4;
    pub const PROPERTY: u8 = 8;
    /// What never changes, and so is sent once.
    pub const FIXED: u8 = 16;
    /// What processing sets.
    pub const READING: u8 = VALUE | TIME | ALARM;
}

/// Which parts of which members are meant.
#[derive(Clone, Debug, Default)]
pub enum Changes {
    #[default]
    Nothing,
    One(usize, u8),
    /// By member.
    Many(Vec<u8>),
    Everything,
}

/// What to write of a PV.
#[derive(Clone, Copy)]
pub struct Reading<'a> {
    pub changes: &'a Changes,
    /// The moment to show, if only one member is meant. Otherwise it is the present.
    pub event: Option<&'a Event>,
    /// What a group says of itself.
    pub queue_size: u32,
    pub is_atomic: bool,
}

impl Changes {
    /// The parts of a member that a post for these reasons announces.
    pub fn parts_of(events: Events) -> u8 {
        let value = if events.intersects(Events::CHANGE | Events::ALARM) { part::VALUE | part::TIME } else { 0 };
        value | if events.contains(Events::ALARM) { part::ALARM } else { 0 }
    }

    #[inline]
    pub fn of(&self, member: usize) -> u8 {
        match self {
            Self::One(own, parts) if *own == member => *parts,
            Self::Nothing | Self::One(..) => 0,
            Self::Many(all) => all.get(member).copied().unwrap_or(0),
            Self::Everything => u8::MAX,
        }
    }

    /// Joins two sets over `members` members, part by part.
    pub fn combine(&self, other: &Self, members: usize, join: impl Fn(u8, u8) -> u8) -> Self {
        match (self, other) {
            (Self::Everything, _) if join(u8::MAX, 0) != 0 => Self::Everything,
            (Self::One(own, a), Self::One(same, b)) if own == same => Self::One(*own, join(*a, *b)),
            _ if members == 1 => Self::One(0, join(self.of(0), other.of(0))),
            _ => Self::Many((0..members).map(|member| join(self.of(member), other.of(member))).collect()),
        }
    }
}
