//! CA links to this IOC's own records. They act as a client does, with no network between.

use std::collections::VecDeque;
use std::sync::Arc;

use rtioc_db::{Event, Events, FieldType, OwnedValues, Progress, Put, PutData, TapId, Values};

use super::link::Link;
use super::worker::{Entry, Order, Route, Worker};
use crate::filter::Gate;
use crate::target::Target;

const FOLLOWED: Events = Events::VALUE.union(Events::ALARM);
/// The most puts of one link in the database's queue.
const QUEUED_PUTS: usize = 4;

pub struct Local {
    target: Target,
    tap: Option<TapId>,
    gates: Vec<Gate>,
    /// Events of a lower version are older than the cached value.
    version: u64,
    queued_puts: usize,
}

impl Local {
    pub fn is_congested(&self) -> bool {
        self.queued_puts >= QUEUED_PUTS
    }
}

impl Worker {
    pub fn open_local(&mut self, link: Arc<Link>, target: Target) {
        let (channel, shape) = (target.channel, target.shape());
        let tap = link.follows(shape.1).then(|| self.listener.subscribe(channel));
        let gates = target.filters.as_ref().map(|filters| filters.gates.clone()).unwrap_or_default();
        let route = Route::Local(Local { target, tap, gates, version: 0, queued_puts: 0 });
        let key = self.entries.insert(Entry { link, route, awaited: VecDeque::new() });
        if let Some(tap) = tap {
            self.by_tap.entry(tap).or_default().push(key);
            self.take_event(key, channel.snapshot(Events::PROPERTY));
            self.take_event(key, channel.snapshot(FOLLOWED));
        }
        self.connect(key, shape, channel.is_writable());
    }

    pub fn close_local(&mut self, key: usize, local: &Local) {
        if let Some(tap) = local.tap {
            self.by_tap.entry(tap).or_default().retain(|&other| other != key);
            self.listener.unsubscribe(tap);
        }
    }

    pub fn follow_local_events(&mut self) {
        let mut events = Vec::new();
        self.listener.drain(|tap, event| events.push((tap, *event)));
        for (tap, event) in events {
            for index in 0..self.by_tap.get(&tap).map_or(0, Vec::len) {
                self.take_event(self.by_tap[&tap][index], event);
            }
        }
    }

    pub fn put_locally(&mut self, key: usize, values: OwnedValues, completes: bool) {
        let Entry { link, route: Route::Local(local), .. } = &mut self.entries[key] else { return };
        local.queued_puts += 1;
        let (link, hub) = (link.clone(), self.hub.clone());
        let reply = Box::new(move |progress| {
            if let Progress::Done(outcome) = progress {
                let failure = outcome.err().map(|cause| cause.to_string());
                hub.order(Order::PutDone { link: link.clone(), completes, failure });
            }
        });
        self.db.queue_put(Put { channel: local.target.channel, data: PutData::Values(values), wait: completes, reply });
    }

    pub fn local_put_done(&mut self, key: usize, completes: bool, has_failed: bool) {
        if let Route::Local(local) = &mut self.entries[key].route {
            local.queued_puts -= 1;
        }
        if completes {
            self.follow_local_events();
            self.complete(key, has_failed);
        }
    }

    fn take_event(&mut self, key: usize, mut event: Event) {
        let Entry { link, route: Route::Local(local), .. } = &mut self.entries[key] else { return };
        let channel = local.target.channel;
        if event.events.contains(Events::PROPERTY) {
            link.change(|view| {
                (view.metadata, view.states) = (Some(channel.metadata().into()), channel.states().into())
            });
        }
        event.events &= FOLLOWED;
        if event.events.is_empty() || event.stamp.version < local.version {
            return;
        }
        let Some(event) = local.gates.iter_mut().try_fold(event, |event, gate| gate.pass(channel, event)) else {
            return;
        };
        let mut value = None;
        let _none_if_it_fails = local.target.read(Some(&event), local.target.shape().0, usize::MAX, |values, stamp| {
            local.version = stamp.version;
            value = Some((as_over_network(values), stamp));
        });
        if let Some((OwnedValues::Enum(_), _)) = value {
            let name = |values: Values<'_>, _| if let Values::String(&[name]) = values { Some(name) } else { None };
            let spelled = channel.read_event(&event, FieldType::String, 1, name).ok().flatten();
            link.change(|view| view.spelled = spelled.map(Arc::new));
        }
        self.set_value(key, value);
    }
}

/// Channel Access carries a wide integer as a double, which shows when it becomes text. Here none loses digits to that.
fn as_over_network(values: Values<'_>) -> OwnedValues {
    const EXACT: u64 = 1 << f64::MANTISSA_DIGITS;
    match values {
        Values::ULong(&[whole]) => OwnedValues::Double(vec![whole.into()]),
        Values::Int64(&[whole]) if whole.unsigned_abs() <= EXACT => OwnedValues::Double(vec![whole as f64]),
        Values::UInt64(&[whole @ ..=EXACT]) => OwnedValues::Double(vec![whole as f64]),
        _ => values.to_owned(),
    }
}
