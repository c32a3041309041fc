//! The filters that drop events. None of them touches a get, or drops a property event.

use rtioc_db::states::Witness;
use rtioc_db::{Channel, Event, Events, FieldType, Values, states};

use super::Options;

/// One filter, with its memory of earlier events.
#[derive(Clone)]
pub enum Gate {
    Deadband { width: f64, is_percent: bool, last: Option<f64> },
    Decimate { every: i64, seen: i64 },
    Sync { moment: Moment, state: Witness, was_set: bool, previous: Option<Event> },
    Tag { mask: u64, wanted: u64, is_first: bool },
}

/// Which events `sync` passes, relative to the time for which its state is set.
#[derive(Clone, Copy)]
pub enum Moment {
    Before,
    First,
    While,
    Last,
    After,
    Unless,
}

const MOMENTS: [(&str, Moment); 6] = [
    ("before", Moment::Before),
    ("first", Moment::First),
    ("while", Moment::While),
    ("last", Moment::Last),
    ("after", Moment::After),
    ("unless", Moment::Unless),
];

impl Gate {
    pub(super) fn deadband(options: &mut Options) -> Result<Self, String> {
        let (width, is_percent) = if let Some(width) = options.number("abs")? {
            (width, false)
        } else if let Some(width) = options.number("rel")? {
            (width, true)
        } else {
            let is_percent = options.choice("m", &[("abs", false), ("rel", true)])?;
            (options.number("d")?.unwrap_or(0.0), is_percent.unwrap_or(false))
        };
        Ok(Self::Deadband { width, is_percent, last: None })
    }

    pub(super) fn decimate(options: &mut Options) -> Result<Self, String> {
        let every = options.integer("n")?.filter(|&every| every > 0).ok_or("it needs an `n` of 1 or more")?;
        Ok(Self::Decimate { every, seen: 0 })
    }

    pub(super) fn sync(options: &mut Options, channel: Channel) -> Result<Self, String> {
        let mut chosen = options.choice("m", &MOMENTS)?.zip(options.text("s")?);
        for (key, moment) in MOMENTS {
            if chosen.is_none() {
                chosen = options.text(key)?.map(|name| (moment, name));
            }
        }
        let (moment, name) = chosen.ok_or("it needs a mode and a state")?;
        if matches!(moment, Moment::Before | Moment::Last) && !channel.has_value_in_events() {
            return Err("`before` and `last` need a single number, since no earlier array or string is kept".into());
        }
        let state = states::find(&name).map(Witness::new).ok_or_else(|| format!("there is no state {name:?}"))?;
        Ok(Self::Sync { moment, state, was_set: false, previous: None })
    }

    pub(super) fn tag(options: &mut Options) -> Result<Self, String> {
        let mask = options.integer("M")?.unwrap_or(-1).cast_unsigned();
        Ok(Self::Tag { mask, wanted: options.integer("V")?.unwrap_or(0).cast_unsigned(), is_first: true })
    }

    /// The event to pass on, if any: this one, or one that was kept.
    pub fn pass(&mut self, channel: Channel, event: Event) -> Option<Event> {
        let is_property = event.events.contains(Events::PROPERTY);
        match self {
            Self::Deadband { width, is_percent, last } => {
                let Some(value) = number(channel, &event) else { return Some(event) };
                let has_moved = last.is_none_or(|last| {
                    let band = if *is_percent { last.abs() * *width / 100.0 } else { *width };
                    if value.is_finite() && last.is_finite() {
                        (value - last).abs() > band
                    } else {
                        value != last && !(value.is_nan() && last.is_nan())
                    }
                });
                if has_moved {
                    *last = Some(value);
                }
                (has_moved || !Events::CHANGE.contains(event.events)).then_some(event)
            }
            _ if is_property => Some(event),
            Self::Decimate { every, seen } => {
                let is_due = *seen == 0;
                *seen = (*seen + 1) % *every;
                is_due.then_some(event)
            }
            Self::Sync { moment, state, was_set, previous } => {
                let is_set = state.was_set(&event);
                let was_set = std::mem::replace(was_set, is_set);
                let (has_risen, has_fallen) = (is_set && !was_set, was_set && !is_set);
                match moment {
                    Moment::Before => previous.replace(event).filter(|_| has_risen),
                    Moment::First => has_risen.then_some(event),
                    Moment::While => is_set.then_some(event),
                    Moment::Last => previous.replace(event).filter(|_| has_fallen),
                    Moment::After => has_fallen.then_some(event),
                    Moment::Unless => (!is_set).then_some(event),
                }
            }
            Self::Tag { mask, wanted, is_first } => {
                (std::mem::take(is_first) || tag_of(channel) & *mask == *wanted).then_some(event)
            }
        }
    }
}

fn number(channel: Channel, event: &Event) -> Option<f64> {
    let only = |values: Values<'_>, _| if let Values::Double(&[value]) = values { Some(value) } else { None };
    channel.has_value_in_events().then(|| channel.read_event(event, FieldType::Double, 1, only).ok()?)?
}

fn tag_of(channel: Channel) -> u64 {
    let only = |values: Values<'_>, _| if let Values::UInt64(&[tag]) = values { tag } else { 0 };
    channel.sibling("UTAG").and_then(|field| field.read(FieldType::UInt64, 1, only).ok()).unwrap_or(0)
}
