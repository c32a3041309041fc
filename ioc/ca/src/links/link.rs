//! One link: what the scan thread and the worker share. Triple buffers carry both directions, so neither waits.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use rtioc_db::{
    Cycle, Database, Direction, Element, FieldType, LinkFault, LinkSupport, Metadata, OwnedValues, Record, Severity,
    ShortText, Stamp, TakeValues, TimeStamp, Values,
};
use rtioc_rt::completions::{Completions, Ticket};
use rtioc_rt::triple_buffer::{AllHeld, TripleBuffer};
use rtioc_syntax::link::Process;

use super::Hub;
use super::worker::Order;
use crate::shared::Conversion;
use crate::target::{Target, resident};

/// A link to a process variable, here or elsewhere.
pub struct Link {
    pub(super) name: Box<str>,
    /// The field, if it is in this IOC.
    pub(super) target: Option<Target>,
    pub(super) owner: Owner,
    pub(super) completions: Completions,
    db: &'static Database,
    hub: Arc<Hub>,
    itself: Weak<Self>,
    /// Only the worker writes it.
    view: TripleBuffer<View>,
    /// The puts that a newer one replaced before they were sent.
    replaced: AtomicU64,
}

pub(super) enum Owner {
    Record { record: &'static Record, field: &'static str, direction: Direction, process: Process },
    Watcher(Box<dyn Fn() + Send + Sync>),
}

/// What is known of the target.
#[derive(Clone, Default)]
pub(super) struct View {
    /// Its type and capacity, while it is connected.
    pub shape: Option<(FieldType, usize)>,
    pub may_write: bool,
    pub value: Option<Arc<(OwnedValues, Stamp)>>,
    pub metadata: Option<Arc<Metadata>>,
    pub states: Arc<[ShortText]>,
    /// An enum's value as the server spells it, for a state beyond those whose names the protocol can carry.
    pub spelled: Option<Arc<ShortText>>,
    pub slot: Option<Arc<Slot>>,
}

/// The latest put of an output link. Only the owner of the record's lock set writes it.
pub(super) struct Slot {
    puts: TripleBuffer<Outgoing>,
    /// The most elements of a put.
    most: usize,
    /// The count of the last put that the worker took.
    taken: AtomicU64,
    written: AtomicU64,
}

/// A put, in the target's type.
#[derive(Clone)]
pub(super) struct Outgoing {
    values: OwnedValues,
    /// What goes instead when text is put to a state, since only the target knows all its names.
    state_name: Option<ShortText>,
    count: u64,
    pub sequence: u64,
    pub ticket: Ticket,
}

impl Link {
    pub(super) fn new(
        db: &'static Database,
        hub: Arc<Hub>,
        name: &str,
        target: Option<Target>,
        owner: Owner,
    ) -> Arc<Self> {
        let (name, view, replaced) = (name.into(), TripleBuffer::new(View::default), AtomicU64::new(0));
        let completions = Completions::default();
        Arc::new_cyclic(|itself| Self {
            name,
            target,
            owner,
            completions,
            db,
            hub,
            itself: itself.clone(),
            view,
            replaced,
        })
    }

    /// The value as a number, unless there is none or it is INVALID.
    pub fn valid_number(&self) -> Option<f64> {
        let view = self.view.shown();
        let (values, _) = view.value.as_deref().filter(|(_, stamp)| stamp.severity != Severity::Invalid)?;
        let (values, mut number) = (values.as_values(), [0.0]);
        (!values.is_empty() && Conversion::CA.write(values, f64::values_mut(&mut number)).is_ok()).then_some(number[0])
    }

    pub(super) fn record(&self) -> Option<&'static Record> {
        if let Owner::Record { record, .. } = self.owner { Some(record) } else { None }
    }

    pub(super) fn direction(&self) -> Direction {
        if let Owner::Record { direction, .. } = self.owner { direction } else { Direction::In }
    }

    /// Whether it keeps the target's value. An output does for a scalar, since a controller reads its output back.
    pub(super) fn follows(&self, capacity: usize) -> bool {
        self.direction() == Direction::In || self.direction() == Direction::Out && capacity == 1
    }

    /// As in Base, a forward link does nothing unless it leads to PROC: it must not write 1 to a value.
    pub(super) fn is_inert(&self) -> bool {
        self.direction() == Direction::Forward && !self.name.ends_with(".PROC")
    }

    pub(super) fn view(&self) -> View {
        self.view.shown().clone()
    }

    pub(super) fn change(&self, edit: impl FnOnce(&mut View)) {
        let mut view = self.view();
        edit(&mut view);
        // Only readers on several threads at once can hold every buffer, and none holds it for long.
        while self.view.write(|free| Ok::<_, AllHeld>(std::mem::replace(free, view.clone()))).is_err() {
            std::thread::yield_now();
        }
        self.view.show();
    }

    /// Room for what this link's record can write to a target of this shape.
    pub(super) fn make_slot(&self, (field_type, capacity): (FieldType, usize)) -> Option<Arc<Slot>> {
        let record = self.record().filter(|_| self.direction() != Direction::In)?;
        let fields = record.kind().fields.iter().take_while(|_| capacity > 1);
        let sources = fields
            .filter(|field| !matches!(field.shape, rtioc_db::Shape::Link(_)))
            .filter_map(|field| self.db.channel_of(record, field.name));
        let most =
            sources.map(|source| source.characters().unwrap_or(source).capacity().min(capacity)).fold(1, usize::max);
        let puts = TripleBuffer::new(|| {
            let values = resident(field_type, most);
            Outgoing { values, state_name: None, count: 0, sequence: 0, ticket: Ticket::default() }
        });
        Some(Arc::new(Slot { puts, most, taken: AtomicU64::new(0), written: AtomicU64::new(0) }))
    }

    /// A copy of the put in `slot`, unless it has been taken before.
    pub(super) fn take_put(&self, slot: &Slot) -> Option<Outgoing> {
        let put = slot.puts.shown();
        let missed = put.count.checked_sub(slot.taken.swap(put.count, Relaxed) + 1)?;
        self.replaced.fetch_add(missed, Relaxed);
        Some(put.clone())
    }

    /// One line of `dbcar`.
    pub(super) fn describe(&self, server: Option<&str>) -> String {
        let arrow = if self.direction() == Direction::In { "<==" } else { "==>" };
        let view = self.view();
        let state = match (server, self.direction()) {
            (None, _) => "not connected".to_owned(),
            (Some(server), Direction::In) => {
                format!("{server}{}", if view.value.is_some() { "" } else { ", no value" })
            }
            (Some(server), _) if !view.may_write => format!("{server}, no write access"),
            (Some(server), _) => format!("{server}, {} puts replaced", self.replaced.load(Relaxed)),
        };
        format!("{:>32} {arrow} {:<32} {state}\n", self.to_string(), self.name.escape_debug().to_string())
    }

    fn put(&self, values: Values<'_>, completes: bool) -> Result<(), LinkFault> {
        let view = self.view.shown();
        let slot = view.slot.as_ref().filter(|_| view.may_write).ok_or(LinkFault)?;
        let shape = view.shape.ok_or(LinkFault)?;
        if shape.1 > 1 && values.lacks_a_number(shape.0) {
            return Err(LinkFault);
        }
        let filled = slot.puts.write(|put| {
            put.state_name = match (values, shape) {
                (Values::String(&[name, ..]), (FieldType::Enum, 1)) => Some(name),
                _ => None,
            };
            if put.state_name.is_none() {
                Conversion::CA.write(values, put.values.resized(values.len().min(slot.most))).map_err(|_| AllHeld)?;
            }
            (put.count, put.sequence) = (slot.written.fetch_add(1, Relaxed) + 1, self.hub.number_put());
            put.ticket = self.completions.write(completes);
            Ok(())
        });
        filled.map_err(|AllHeld| LinkFault)?;
        slot.puts.show();
        self.hub.announce_put(self.record().ok_or(LinkFault)?)
    }
}

impl LinkSupport for Link {
    fn read(&self, _: &mut Cycle, wanted: FieldType, take: &mut TakeValues<'_>) -> Result<Stamp, LinkFault> {
        let view = self.view.shown();
        let (values, stamp) = view.value.as_deref().ok_or(LinkFault)?;
        let name_of_state = || {
            let Values::Enum(&[state]) = values.as_values() else { return None };
            view.states.get(usize::from(state)).or(view.spelled.as_deref()).copied()
        };
        Conversion::CA.read(values.as_values(), name_of_state, wanted, take)?;
        Ok(*stamp)
    }

    fn write(&self, _: &mut Cycle, values: Values<'_>, completes: bool) -> Result<bool, LinkFault> {
        self.put(values, completes).map(|()| completes)
    }

    fn is_putting(&self) -> bool {
        self.completions.is_pending()
    }

    fn has_put_failed(&self) -> bool {
        self.completions.has_failed()
    }

    fn forward(&self, _: &mut Cycle) {
        if !self.is_inert() {
            let _no_alarm_as_in_base = self.put(Values::Short(&[1]), false);
        }
    }

    fn is_connected(&self) -> bool {
        self.shape().is_some()
    }

    fn shape(&self) -> Option<(FieldType, usize)> {
        self.view.shown().shape
    }

    fn time(&self) -> Option<TimeStamp> {
        self.view.shown().value.as_ref().map(|value| value.1.time)
    }

    fn metadata(&self) -> Option<Metadata> {
        self.view.shown().metadata.as_deref().copied()
    }

    fn installed(self: Arc<Self>) {
        self.hub.order(Order::Open(self.clone()));
    }

    fn close(&self) {
        self.itself.upgrade().into_iter().for_each(|link| self.hub.order(Order::Close(link)));
    }
}

impl std::fmt::Display for Link {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self.owner {
            Owner::Record { record, field, .. } => write!(out, "{}.{field}", record.name()),
            Owner::Watcher(_) => out.write_str("access security"),
        }
    }
}

impl Outgoing {
    pub fn into_values(self) -> OwnedValues {
        self.state_name.map_or(self.values, |name| OwnedValues::String(vec![name]))
    }
}
