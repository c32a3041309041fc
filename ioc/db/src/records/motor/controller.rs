//! What a motor record asks of its controller. Positions are in steps, and times in seconds.

use std::task::Poll;

use crate::records::Motor;
use crate::{Cycle, Device, Failed, Transfer};

/// One axis. Its methods run with the record's lock set, on real-time threads, so they must not allocate or wait: a
/// slow controller queues its commands, and answers from what it last heard.
pub trait Controller: Send + Sync + 'static {
    /// Carries out a command. Once one has started a motion, [`status`](Self::status) must say so until it is over.
    fn command(&self, command: Command) -> Result<(), &'static crate::TextStore>;

    /// The axis at the monotonic time `now_ns`, or `None` while the controller cannot be reached.
    fn status(&self, now_ns: u64) -> Option<AxisStatus>;
}

/// What a [`Controller`] is told. Its refusal is a [`literal!`](crate::literal), which becomes the alarm's message.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
#[allow(missing_docs)]
pub enum Command {
    MoveTo {
        position: f64,
        profile: Profile,
    },
    /// Moves until it is stopped. It also changes the speed of a jog that is under way.
    Jog {
        forward: bool,
        profile: Profile,
    },
    Home {
        forward: bool,
        profile: Profile,
    },
    /// Slows to a halt.
    Stop,
    /// Redefines the present position, without moving.
    SetPosition(f64),
    /// For an axis that [is a servo](AxisStatus::is_servo), as is the next.
    Torque(bool),
    /// Each from 0 to 1.
    Gains {
        proportional: f64,
        integral: f64,
        derivative: f64,
    },
}

/// How fast a motion is. Nothing is negative.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[allow(missing_docs)]
pub struct Profile {
    pub base_speed: f64,
    pub speed: f64,
    pub acceleration: f64,
}

/// What a [`Controller`] knows of its axis. Start from the default, as there may come to be more.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
#[allow(missing_docs)]
pub struct AxisStatus {
    pub position: f64,
    /// In counts, if there is one.
    pub encoder: Option<f64>,
    pub velocity: f64,
    pub is_moving: bool,
    pub is_at_high_limit: bool,
    pub is_at_low_limit: bool,
    pub is_at_home: bool,
    pub is_homed: bool,
    pub has_problem: bool,
    pub has_stalled: bool,
    pub is_servo: bool,
    pub has_torque: bool,
}

impl Motor {
    /// Gives the record its controller. Device support returns the result from its `bind`.
    pub fn drive(&self, controller: impl Controller) -> Box<dyn Device> {
        self.motion.controller.get_or_init(|| Box::new(controller));
        Box::new(Driven)
    }

    pub(super) fn send(&self, command: Command, cycle: &mut Cycle) -> Result<(), Failed> {
        match self.motion.controller.get() {
            Some(controller) => controller.command(command).map_err(|why| cycle.fail(crate::Status::Write, Some(why))),
            None => self.send_through_links(command, cycle),
        }
    }
}

/// The record talks to its controller itself.
struct Driven;

impl Device for Driven {
    fn transfer(&self, _: &mut Cycle) -> Poll<Result<Transfer, Failed>> {
        Poll::Ready(Ok(Transfer::Value))
    }
}
