//! What a name stands for: a field, seen through the name's filters.

use std::sync::Arc;

use rtioc_db::{Channel, ConvertError, Database, Event, FieldType, OwnedValues, Stamp, Values, convert};

use crate::filter::{Filters, Shape};
use crate::shared::Complaints;

/// A field of this IOC, and its filters.
#[derive(Clone)]
pub struct Target {
    /// The field. Puts go straight to it.
    pub channel: Channel,
    pub filters: Option<Arc<Filters>>,
}

/// Why a name stands for nothing.
pub enum Unresolved {
    NoSuchField,
    BadFilter(String),
}

impl Target {
    /// Resolves `record[.[FIELD][$][[RANGE]][{FILTERS}]]`.
    pub fn find(db: &'static Database, name: &[u8]) -> Result<Self, Unresolved> {
        let name = str::from_utf8(name).map_err(|_| Unresolved::NoSuchField)?;
        let (record, rest) = name.split_once('.').unwrap_or((name, ""));
        let (field, filters) = rest.split_at(rest.find(['[', '{']).unwrap_or(rest.len()));
        let channel = db.record(record).and_then(|record| db.channel_of(record, field));
        let channel = channel.ok_or(Unresolved::NoSuchField)?;
        if filters.is_empty() {
            return Ok(Self { channel, filters: None });
        }
        let filters = Filters::parse(filters, channel).map_err(Unresolved::BadFilter)?;
        Ok(Self { channel, filters: Some(Arc::new(filters)) })
    }

    /// Likewise for a client. No protocol can say what is wrong with a filter, so the log does.
    pub fn find_for_client(db: &'static Database, name: &[u8], complaints: &mut Complaints) -> Option<Self> {
        let found = Self::find(db, name);
        if let Err(Unresolved::BadFilter(cause)) = &found {
            let (name, cause) = (name.escape_ascii().to_string(), cause.escape_debug().to_string());
            complaints.warn(format_args!("a client asks for {name:.200}: {cause:.200}"));
        }
        found.ok()
    }

    /// The type in which nothing is lost, and the most elements.
    pub fn shape(&self) -> (FieldType, usize) {
        let own = (self.channel.field_type(), self.channel.capacity());
        self.shapes().iter().fold(own, |input, shape| shape.output(input))
    }

    /// Lends up to `max` elements as `as_type`: those of `event`, or else the present ones.
    #[inline]
    pub fn read(
        &self,
        event: Option<&Event>,
        as_type: FieldType,
        max: usize,
        mut use_it: impl FnMut(Values<'_>, Stamp),
    ) -> Result<(), ConvertError> {
        if self.shapes().is_empty() {
            self.read_field(event, as_type, max, use_it)
        } else {
            self.read_shaped(event, as_type, max, &mut use_it)
        }
    }

    /// The same field, with its [present type](Channel::refreshed).
    pub fn refreshed(&self) -> Self {
        Self { channel: self.channel.refreshed(), filters: self.filters.clone() }
    }

    /// Passes the field's elements through the filters. `rooms` is empty, or else is from [`rooms`](Self::rooms).
    pub fn reshape(
        &self,
        values: Values<'_>,
        stamp: Stamp,
        rooms: &mut [OwnedValues],
        use_it: &mut dyn FnMut(Values<'_>, Stamp),
    ) {
        self.apply(self.shapes(), self.channel.capacity(), (values, stamp), rooms, use_it);
    }

    /// Room for each filter's output, with which [`reshape`](Self::reshape) needs to allocate none.
    pub fn rooms(&self) -> Vec<OwnedValues> {
        let mut output = (self.channel.field_type(), self.channel.capacity());
        let room = |shape: &Shape| {
            output = shape.longest_output(output);
            resident(output.0, if shape.copies(self.is_characters()) { output.1 } else { 0 })
        };
        self.shapes().iter().map(room).collect()
    }

    /// Whether [`reshape`](Self::reshape) allocates even so.
    pub fn allocates(&self) -> bool {
        self.shapes().iter().any(|shape| shape.allocates())
    }

    fn is_characters(&self) -> bool {
        self.channel.field_type() == FieldType::Char && self.channel.characters().is_some()
    }

    fn shapes(&self) -> &[Shape] {
        self.filters.as_ref().map_or(&[], |filters| &filters.shapes)
    }

    #[inline]
    fn read_field(
        &self,
        event: Option<&Event>,
        as_type: FieldType,
        max: usize,
        use_it: impl FnOnce(Values<'_>, Stamp),
    ) -> Result<(), ConvertError> {
        match event {
            Some(event) => self.channel.read_event(event, as_type, max, use_it),
            None => self.channel.read(as_type, max, use_it),
        }
    }

    fn read_shaped(
        &self,
        event: Option<&Event>,
        as_type: FieldType,
        max: usize,
        use_it: &mut dyn FnMut(Values<'_>, Stamp),
    ) -> Result<(), ConvertError> {
        // Converting comes last, so that only the chosen elements pay for it; but only the field knows its states.
        let own = self.channel.field_type();
        let first_type = if (own, as_type) == (FieldType::Enum, FieldType::String) { as_type } else { own };
        let mut outcome = Ok(());
        self.read_field(event, first_type, usize::MAX, |values, stamp| {
            self.reshape(values, stamp, &mut [], &mut |values, stamp| {
                let values = values.window(0, max);
                if values.field_type() == as_type {
                    return use_it(values, stamp);
                }
                let mut room = OwnedValues::new(as_type, 0);
                let precision = self.channel.precision(values.field_type(), as_type);
                outcome =
                    convert(values, room.resized(values.len()), precision).map(|()| use_it(room.as_values(), stamp));
            });
        })?;
        outcome
    }

    fn apply(
        &self,
        shapes: &[Shape],
        capacity: usize,
        (values, stamp): (Values<'_>, Stamp),
        rooms: &mut [OwnedValues],
        last: &mut dyn FnMut(Values<'_>, Stamp),
    ) {
        let [shape, rest @ ..] = shapes else { return last(values, stamp) };
        let mut unprepared = OwnedValues::Char(Vec::new());
        let (room, rooms) = rooms.split_first_mut().unwrap_or((&mut unprepared, &mut []));
        // As in Base, a range leaves a scalar alone.
        if capacity <= 1 && matches!(shape, Shape::Range { .. }) {
            return self.apply(rest, capacity, (values, stamp), rooms, last);
        }
        let is_text = values.field_type() == FieldType::Char && self.is_characters();
        let (_, capacity) = shape.output((values.field_type(), capacity));
        shape.apply((values, stamp), is_text, room, &mut |values, stamp| {
            self.apply(rest, capacity, (values, stamp), rooms, last);
        });
    }
}

/// Room whose pages have been written, so that a scan thread does not fault on them.
pub fn resident(field_type: FieldType, count: usize) -> OwnedValues {
    let mut room = OwnedValues::new(field_type, count);
    room.resized(0);
    std::hint::black_box(&mut room).resized(count);
    room.resized(0);
    room
}
