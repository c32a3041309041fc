//! A simulated motor axis, with ramps, limit switches, a home switch, and an encoder that shows lost steps.

use rtioc_db::records::Motor;
use rtioc_db::records::motor::{AxisStatus, Command, Controller, Profile};
use rtioc_db::{Address, Device, LinkText, Record, TextStore, literal};
use rtioc_rt::pi_mutex::PiMutex;
use rtioc_syntax::{number, suggest};

const KEYS: [&str; 5] = ["low", "high", "home", "start", "slip"];
const TICK_NS: u64 = 1_000_000;
/// Time that passes while nobody looks, beyond this, is lost.
const MOST_TICKS: u64 = 1000;

/// The link is `@low=STEPS high=STEPS home=STEPS start=STEPS slip=SHARE`, and each may be left out.
pub fn bind(_: &'static Record, motor: &'static Motor, link: LinkText<'_>) -> Result<Box<dyn Device>, String> {
    let text = match link {
        LinkText::Hardware(Address::Inst(text)) => text,
        _ => return Err("a simulated axis has the link `@`, with options such as `low=-1000`".to_owned()),
    };
    let mut values = [f64::NEG_INFINITY, f64::INFINITY, 0.0, 0.0, 0.0];
    for word in text.split_whitespace() {
        let (key, value) = word.split_once('=').unwrap_or((word, ""));
        let hint = || suggest::did_you_mean(key, KEYS).unwrap_or_else(|| format!("there are {}", KEYS.join(", ")));
        let index = KEYS
            .iter()
            .position(|&known| known == key)
            .ok_or_else(|| format!("there is no option `{key}`; {}", hint()))?;
        values[index] = number::parse_f64(value.as_bytes())
            .ok()
            .filter(|value| value.is_finite())
            .ok_or(format!("`{word}` needs a number"))?;
    }
    let [low, high, home, start, slip] = values;
    if !(low < high && (low..=high).contains(&start) && (0.0..1.0).contains(&slip)) {
        return Err("`start` must lie between `low` and `high`, and `slip` be from 0 to below 1".to_owned());
    }
    let axis = Axis { low, high, home, grip: 1.0 - slip, place: start, count: start, ..Axis::default() };
    Ok(motor.drive(Simulation(PiMutex::new(axis))))
}

struct Simulation(PiMutex<Axis>);

/// The switches and `place` are on the bench's own scale, which neither homing nor calibration shifts.
#[derive(Default)]
struct Axis {
    low: f64,
    high: f64,
    home: f64,
    /// The share of each step that moves the load.
    grip: f64,
    place: f64,
    count: f64,
    encoder_offset: f64,
    speed: f64,
    direction: f64,
    goal: Option<Goal>,
    profile: Profile,
    is_homed: bool,
    now_ns: u64,
}

#[derive(Clone, Copy, PartialEq)]
enum Goal {
    Count(f64),
    Home,
    Onwards,
    Rest,
}

impl Controller for Simulation {
    fn command(&self, command: Command) -> Result<(), &'static TextStore> {
        let axis = &mut *self.0.lock();
        let (goal, forward, profile) = match command {
            Command::MoveTo { position, profile } => (Goal::Count(position.round()), position > axis.count, profile),
            Command::Jog { forward, profile } => (Goal::Onwards, forward, profile),
            Command::Home { forward, profile } => (Goal::Home, forward, profile),
            Command::Stop => {
                axis.goal = axis.goal.map(|_| Goal::Rest);
                return Ok(());
            }
            Command::SetPosition(count) => {
                axis.redefine(count.round());
                return Ok(());
            }
            _ => return Err(literal!("The axis is no servo")),
        };
        if !(profile.speed > 0.0 && profile.acceleration > 0.0) {
            return Err(literal!("The speed is zero"));
        }
        (axis.goal, axis.direction, axis.profile) = (Some(goal), if forward { 1.0 } else { -1.0 }, profile);
        Ok(())
    }

    fn status(&self, now_ns: u64) -> Option<AxisStatus> {
        let axis = &mut *self.0.lock();
        let ticks = now_ns.saturating_sub(axis.now_ns) / TICK_NS;
        axis.now_ns += ticks * TICK_NS;
        (0..ticks.min(MOST_TICKS)).for_each(|_| axis.tick());
        let mut status = AxisStatus::default();
        (status.position, status.encoder) = (axis.count, Some(axis.place + axis.encoder_offset));
        (status.is_moving, status.velocity) = (axis.goal.is_some(), axis.speed * axis.direction);
        (status.is_at_low_limit, status.is_at_high_limit) = (axis.place <= axis.low, axis.place >= axis.high);
        (status.is_at_home, status.is_homed) = ((axis.place - axis.home).abs() < 0.5, axis.is_homed);
        Some(status)
    }
}

impl Axis {
    fn tick(&mut self) {
        const SECONDS: f64 = TICK_NS as f64 / 1e9;
        let Some(goal) = self.goal else { return };
        let Profile { base_speed, speed, acceleration } = self.profile;
        let to_switch =
            |switch: f64| Some((switch - self.place) * self.direction / self.grip).filter(|&steps| steps >= 0.0);
        let to_limit = to_switch(if self.direction > 0.0 { self.high } else { self.low }).unwrap_or_default();
        let to_goal = match goal {
            Goal::Count(count) => ((count - self.count) * self.direction).max(0.0),
            Goal::Home => to_switch(self.home).unwrap_or(f64::INFINITY),
            Goal::Onwards | Goal::Rest => f64::INFINITY,
        };
        // It never goes faster than lets it brake in time.
        let wanted =
            if goal == Goal::Rest { 0.0 } else { speed.min((2.0 * acceleration * to_goal).sqrt() + base_speed) };
        let change = acceleration * SECONDS;
        self.speed = wanted.max(self.speed - change).min(self.speed.max(base_speed) + change);
        let steps = (self.speed * SECONDS).min(to_goal).min(to_limit);
        self.count += steps * self.direction;
        self.place += steps * self.direction * self.grip;
        if steps >= to_limit {
            self.place = if self.direction > 0.0 { self.high } else { self.low };
        } else if steps >= to_goal && goal == Goal::Home {
            (self.place, self.is_homed) = (self.home, true);
            self.redefine(0.0);
        } else if steps < to_goal && (goal != Goal::Rest || self.speed > base_speed) {
            return;
        }
        (self.goal, self.speed, self.count) = (None, 0.0, self.count.round());
    }

    fn redefine(&mut self, count: f64) {
        (self.count, self.encoder_offset) = (count, count - self.place);
    }
}
