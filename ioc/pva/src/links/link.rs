//! One link: what the scan thread and the worker share. Triple buffers carry both directions, so neither waits.

use std::fmt;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock, Weak};

use rtioc_ca::shared::Conversion;
use rtioc_db::{
    Cycle, Database, Direction, FieldType, LinkFault, LinkRequest, LinkSupport, Metadata, OwnedValues, Range, Record,
    Severity, Shape, ShortText, Stamp, Status, TakeValues, TextStore, TimeStamp, Values,
};
use rtioc_rt::completions::{Completions, Ticket};
use rtioc_rt::triple_buffer::{AllHeld, TripleBuffer};

use super::settings::Settings;
use super::worker::Order;
use super::{Hub, messages};
use crate::codec::{Scalar, Type, Value};

/// Where the value is within a link's field, in the order of looking.
pub const VALUE_PATHS: [&str; 4] = ["value.index", "value", "index", ""];

pub struct Link {
    pub settings: Settings,
    pub record: &'static Record,
    pub direction: Direction,
    pub completions: Completions,
    field: &'static str,
    /// The alarm's message while there is no connection.
    disconnected: Option<&'static TextStore>,
    hub: Arc<Hub>,
    itself: Weak<Self>,
    /// Only the worker writes it. `None` while there is no connection.
    view: TripleBuffer<Option<Arc<View>>>,
    /// The latest put. Only the owner of the record's lock set writes it.
    slot: OnceLock<TripleBuffer<Slot>>,
    written: AtomicU64,
    taken: AtomicU64,
}

/// What is known of the target.
pub struct View {
    /// `None` if the PV has no such field, or it holds no numbers or strings.
    values: Option<Arc<OwnedValues>>,
    states: Option<Vec<ShortText>>,
    /// The type that a put must become, and the most elements that it takes. `None` if it takes any.
    put_shape: Option<(FieldType, usize)>,
    stamp: Stamp,
    message: Option<&'static TextStore>,
    tag: u64,
    metadata: Metadata,
}

/// Holds elements of any type, since with `retry` a put may come before the target's type is known.
struct Slot {
    bytes: Vec<u8>,
    /// `None` for a forward link.
    field_type: Option<FieldType>,
    count: u64,
    sequence: u64,
    ticket: Ticket,
}

/// A put that the worker has taken.
pub struct Outgoing {
    /// `None` only processes.
    pub values: Option<OwnedValues>,
    pub sequence: u64,
    pub ticket: Ticket,
    pub completes: bool,
}

impl Link {
    pub fn new(hub: Arc<Hub>, settings: Settings, request: LinkRequest<'_>) -> Arc<Self> {
        if settings.copies_time {
            request.db.channel_of(request.record, "UTAG").inspect(|tag| tag.prepare_for_reading());
        }
        Arc::new_cyclic(|itself| Self {
            settings,
            record: request.record,
            direction: request.direction,
            completions: Completions::default(),
            field: request.field.name,
            disconnected: messages::keep(format!("{} Disconn", request.field.name).as_bytes()),
            hub,
            itself: itself.clone(),
            view: TripleBuffer::new(|| None),
            slot: OnceLock::new(),
            written: AtomicU64::new(0),
            taken: AtomicU64::new(0),
        })
    }

    /// Makes room for the largest field of its record, in pages that have been written.
    pub fn make_slot(&self, db: &'static Database) {
        if self.direction == Direction::In {
            return;
        }
        let fields = self.record.kind().fields.iter().filter(|field| !matches!(field.shape, Shape::Link(_)));
        let sources = fields.filter_map(|field| db.channel_of(self.record, field.name));
        let sizes = sources.map(|source| source.characters().unwrap_or(source));
        let most = sizes.map(|source| source.capacity() * source.field_type().size()).fold(ShortText::SIZE, usize::max);
        let slot = || Slot { bytes: vec![1; most], field_type: None, count: 0, sequence: 0, ticket: Ticket::default() };
        self.slot.get_or_init(|| TripleBuffer::new(slot));
    }

    /// The state of the target that a put of `values` names.
    pub fn state_named(&self, values: Values<'_>) -> Option<usize> {
        self.view.shown().as_ref()?.state_named(values)
    }

    pub fn show(&self, view: Option<View>) {
        let view = view.map(Arc::new);
        // Only readers on several threads at once can hold every buffer, and none holds it for long.
        while self.view.write(|free| Ok::<_, AllHeld>(std::mem::replace(free, view.clone()))).is_err() {
            std::thread::yield_now();
        }
        self.view.show();
    }

    /// A copy of the latest put, unless it has been taken before.
    pub fn take_put(&self) -> Option<Outgoing> {
        let slot = self.slot.get()?.shown();
        (self.taken.swap(slot.count, Relaxed) != slot.count).then(|| {
            let values = slot.field_type.map(|field_type| {
                let mut values = OwnedValues::new(field_type, 0);
                values.resized(slot.bytes.len() / field_type.size()).copy_from_bytes(&slot.bytes);
                values
            });
            Outgoing {
                values,
                sequence: slot.sequence,
                ticket: slot.ticket,
                completes: self.completions.take(slot.ticket),
            }
        })
    }

    /// One line of `dbpvar`.
    pub fn describe(&self, server: Option<&str>) -> String {
        let arrow = if self.direction == Direction::In { "<==" } else { "==>" };
        let Settings { pv, field, queue_size, pipelines, .. } = &self.settings;
        let (pv, server) = (pv.escape_debug().to_string(), server.unwrap_or("not connected"));
        format!(
            "{:>32} {arrow} {pv:<32} {server}, field={field:?} Q={queue_size} pipeline={pipelines}\n",
            self.to_string()
        )
    }

    fn put(&self, values: Option<Values<'_>>, completes: bool) -> Result<(), LinkFault> {
        let puts = self.slot.get().filter(|_| self.hub.is_running()).ok_or(LinkFault)?;
        let is_taken = self.view.shown().as_ref().map(|view| values.is_none_or(|values| view.takes(values)));
        if !is_taken.unwrap_or(self.settings.retries) {
            return Err(LinkFault);
        }
        let filled = puts.write(|slot| {
            if values.is_some_and(|values| values.len() * values.field_type().size() > slot.bytes.capacity()) {
                return Err(AllHeld);
            }
            slot.bytes.clear();
            values.inspect(|values| values.for_each_bytes(|bytes| slot.bytes.extend_from_slice(bytes)));
            (slot.field_type, slot.ticket) = (values.map(Values::field_type), self.completions.write(completes));
            (slot.count, slot.sequence) = (self.written.fetch_add(1, Relaxed) + 1, self.hub.number_put());
            Ok(())
        });
        filled.map_err(|AllHeld| LinkFault)?;
        puts.show();
        self.hub.announce_put(self.record)
    }
}

impl LinkSupport for Link {
    fn read(&self, cycle: &mut Cycle, wanted: FieldType, take: &mut TakeValues<'_>) -> Result<Stamp, LinkFault> {
        let held = self.view.shown();
        let Some(view) = held.as_deref() else {
            // With the last value's stamp, an archiver would drop the sample that shows the loss.
            if self.settings.copies_time {
                cycle.record().set_time(cycle.now());
            }
            cycle.raise_with(Status::Link, Severity::Invalid, self.disconnected);
            return Err(LinkFault);
        };
        let values = view.values.as_ref().ok_or(LinkFault)?.as_values();
        Conversion::PVA.read(values, || view.name_of_state(), wanted, take)?;
        if self.settings.passes.is_some_and(|least| view.stamp.severity >= least) {
            cycle.raise_with(Status::Link, view.stamp.severity, view.message);
        }
        if self.settings.copies_time {
            cycle.record().set_time(view.stamp.time);
            cycle.set_tag(view.tag);
        }
        Ok(view.stamp)
    }

    fn write(&self, _: &mut Cycle, values: Values<'_>, completes: bool) -> Result<bool, LinkFault> {
        self.put(Some(values), completes).map(|()| completes)
    }

    fn is_putting(&self) -> bool {
        self.completions.is_pending()
    }

    fn has_put_failed(&self) -> bool {
        self.completions.has_failed()
    }

    fn forward(&self, cycle: &mut Cycle) {
        if self.put(None, false).is_err() {
            cycle.raise(Status::Link, Severity::Invalid);
        }
    }

    fn is_connected(&self) -> bool {
        self.view.shown().is_some()
    }

    fn shape(&self) -> Option<(FieldType, usize)> {
        let held = self.view.shown();
        let (view, values) = held.as_deref().and_then(|view| Some((view, view.values.as_ref()?.as_values())))?;
        Some((if view.states.is_some() { FieldType::Enum } else { values.field_type() }, values.len().max(1)))
    }

    fn time(&self) -> Option<TimeStamp> {
        self.view.shown().as_ref().map(|view| view.stamp.time)
    }

    fn tag(&self) -> Option<u64> {
        self.view.shown().as_ref().map(|view| view.tag)
    }

    fn metadata(&self) -> Option<Metadata> {
        self.view.shown().as_ref().map(|view| view.metadata)
    }

    fn installed(self: Arc<Self>) {
        self.hub.order(Order::Open(self.clone()));
    }

    fn close(&self) {
        self.itself.upgrade().into_iter().for_each(|link| self.hub.order(Order::Close(link)));
    }
}

impl fmt::Display for Link {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}.{}", self.record.name(), self.field)
    }
}

impl View {
    /// What a link with these settings sees of a PV.
    pub fn new(of: &Type, whole: &Value, settings: &Settings) -> Self {
        let node = whole.at(of, &settings.field);
        let leaf = of.locate(&settings.field).and_then(|(_, of)| VALUE_PATHS.iter().find_map(|path| of.locate(path)));
        let part = |path| node.and_then(|(of, node)| node.at(of, path)).map(|(_, part)| part);
        let range = |low, high, unset: Range| {
            let limit = |path, unset| part(path).and_then(Value::number).unwrap_or(unset);
            Range { low: limit(low, unset.low), high: limit(high, unset.high) }
        };
        let (whole_number, unset) =
            (|path| part(path).and_then(Value::number::<i64>).unwrap_or(0), Metadata::default());
        let seconds = whole_number("timeStamp.secondsPastEpoch").saturating_sub(TimeStamp::EPOCH);
        let time = u32::try_from(seconds).map(|s| TimeStamp::new(s, whole_number("timeStamp.nanoseconds") as u32));
        let severity = u16::try_from(whole_number("alarm.severity")).ok().and_then(Severity::from_index);
        let severity = severity.unwrap_or(Severity::Invalid);
        let states = match (part("value.choices").or(part("choices")), leaf) {
            (Some(Value::Texts(names)), _) => Some(names.iter().map(|name| ShortText::new(name)).collect()),
            (_, Some((_, Type::Scalar(Scalar::Bool)))) => Some(vec![ShortText::new(b"false"), ShortText::new(b"true")]),
            _ => None,
        };
        let message = part("alarm.message").filter(|_| settings.passes.is_some_and(|least| severity >= least));
        Self {
            values: VALUE_PATHS.into_iter().find_map(part).and_then(Value::elements),
            states,
            put_shape: match leaf {
                Some((_, Type::Scalar(scalar))) => Some((put_type(*scalar), 1)),
                Some((_, Type::Array(scalar))) => Some((put_type(*scalar), usize::MAX)),
                _ => None,
            },
            message: message.and_then(Value::text).and_then(messages::keep),
            // The field is a signed integer of 32 bits, but PVXS does not extend its sign.
            tag: (whole_number("timeStamp.userTag") as u32).into(),
            stamp: Stamp { severity, time: time.unwrap_or_default(), ..Stamp::default() },
            metadata: Metadata {
                units: ShortText::new(part("display.units").and_then(Value::text).unwrap_or_default()),
                precision: whole_number("display.precision") as i16,
                display: range("display.limitLow", "display.limitHigh", unset.display),
                control: range("control.limitLow", "control.limitHigh", unset.control),
                warning: range("valueAlarm.lowWarningLimit", "valueAlarm.highWarningLimit", unset.warning),
                alarm: range("valueAlarm.lowAlarmLimit", "valueAlarm.highAlarmLimit", unset.alarm),
            },
        }
    }

    pub fn has_values(&self) -> bool {
        self.values.is_some()
    }

    fn state_named(&self, values: Values<'_>) -> Option<usize> {
        let Values::String([name, ..]) = values else { return None };
        self.states.as_ref()?.iter().position(|own| own == name)
    }

    fn name_of_state(&self) -> Option<ShortText> {
        let state = match self.values.as_ref()?.as_values() {
            Values::Long(&[index]) => usize::try_from(index).ok()?,
            Values::UChar(&[truth]) => truth.into(),
            _ => return None,
        };
        self.states.as_ref()?.get(state).copied()
    }

    /// Whether a put of `values` can be converted for the target.
    fn takes(&self, values: Values<'_>) -> bool {
        let converts = |(to, most)| Conversion::PVA.check(values.window(0, most), to).is_ok();
        self.has_values() && (self.state_named(values).is_some() || self.put_shape.is_none_or(converts))
    }
}

/// The type to which a put is converted. A truth value is true for any number but zero, however small.
pub fn put_type(scalar: Scalar) -> FieldType {
    if scalar == Scalar::Bool { FieldType::Double } else { scalar.field_type() }
}
