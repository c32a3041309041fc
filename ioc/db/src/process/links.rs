//! Reading, writing and following links while a record processes. A link that fails raises LINK/INVALID.

use std::ptr;
use std::sync::atomic::Ordering;

use super::Cycle;
use crate::channel::{Channel, Stamp};
use crate::convert::{self, ConvertError};
use crate::device::Failed;
use crate::link::{Link, LinkFault, Options, TakeValues, Wire};
use crate::menus::{FieldType, Status};
use crate::record::Record;
use crate::store::{Array, Field, Stored};
use crate::value::{Element, Values};

impl Cycle {
    /// Reads one element. A constant link gives `None`: it spoke once, at start-up.
    #[inline(always)]
    pub fn read<T: Element>(&mut self, link: &Link) -> Result<Option<T>, Failed> {
        let Some(wire) = link.live() else { return Ok(None) };
        match (wire.target.get(), wire.double.get()) {
            (Some(target), Some(bits)) if T::TYPE != FieldType::String => {
                self.process_source(wire, target).map_err(|LinkFault| self.link_failed(wire))?;
                self.inherit_from(wire, target);
                Ok(Some(T::from_f64(f64::from_bits(bits.load(Ordering::Relaxed)))))
            }
            _ => self.read_any(link),
        }
    }

    /// Reads one element into `field`, and says whether the link gave one.
    #[inline]
    pub fn read_into<T: Element + Stored>(&mut self, link: &Link, field: &Field<T>) -> Result<bool, Failed> {
        Ok(self.read(link)?.map(|value| field.set(value)).is_some())
    }

    /// Reads as many elements as fit into `array`, and says whether the link gave any.
    pub fn read_array(&mut self, link: &Link, array: &Array) -> Result<bool, Failed> {
        self.read_values(link, array.field_type(), array.capacity(), &mut |values, precision| {
            array.assign(values, precision)
        })
    }

    /// Hands up to `max` elements to `take`, which will convert them to `wanted`. False for a constant link.
    pub fn read_values(
        &mut self,
        link: &Link,
        wanted: FieldType,
        max: usize,
        take: &mut TakeValues<'_>,
    ) -> Result<bool, Failed> {
        let Some(wire) = link.live() else { return Ok(false) };
        self.fetch(wire, wanted, max, take).map_err(|LinkFault| self.link_failed(wire))?;
        Ok(true)
    }

    /// Lends a field of this lock set as a database link would read it; with `processes`, as a PP link would.
    pub fn view_field<R>(
        &mut self,
        source: Channel,
        processes: bool,
        wanted: FieldType,
        use_it: impl FnOnce(Values<'_>, Stamp) -> R,
    ) -> Result<R, LinkFault> {
        let record = source.record;
        if processes && record.is_passive() && !self.process_target(record) {
            return Err(LinkFault);
        }
        let mut stamp = Stamp { time: record.time(), ..Stamp::default() };
        if !ptr::eq(record, self.record) {
            (stamp.status, stamp.severity) = (record.stat.get(), record.sevr.get());
        }
        Ok(source.view_current(wanted, usize::MAX, |values| use_it(values, stamp)))
    }

    /// Reads what an output link leads to, without processing it.
    pub fn read_back<T: Element>(&mut self, link: &Link) -> Result<Option<T>, Failed> {
        match (link.live(), link.channel(self.db)) {
            (Some(wire), Some(target)) => {
                let value =
                    target.view_current(T::TYPE, 1, |values| convert::first(values, convert::DEFAULT_PRECISION));
                value.map(Some).map_err(|_| self.link_failed(wire))
            }
            _ => self.read_any(link),
        }
    }

    /// The type and the most elements of whatever a link leads to.
    pub fn shape_of(&self, link: &Link) -> Option<(FieldType, usize)> {
        match link.channel(self.db) {
            Some(channel) => Some((channel.field_type(), channel.capacity())),
            None => link.with_support(|support| support.shape())?,
        }
    }

    /// Writes one element. A constant link takes it and does nothing.
    #[inline]
    pub fn write<T: Element>(&mut self, link: &Link, value: T) -> Result<(), Failed> {
        self.write_values(link, T::values(&[value]))
    }

    /// Writes elements.
    #[inline]
    pub fn write_values(&mut self, link: &Link, values: Values<'_>) -> Result<(), Failed> {
        let Some(wire) = link.live() else { return Ok(()) };
        self.deliver(wire, values).map_err(|LinkFault| self.link_failed(wire))
    }

    /// Likewise. If it `is_wanted`, says whether the link will complete this record when the put is done.
    pub(crate) fn write_with_completion(
        &mut self,
        link: &Link,
        values: Values<'_>,
        is_wanted: bool,
    ) -> Result<bool, Failed> {
        self.wants_completion = is_wanted;
        let written = self.write_values(link, values);
        let is_declined = std::mem::take(&mut self.wants_completion);
        written.map(|()| is_wanted && !is_declined)
    }

    /// Processes the target of a forward link, if it is passive.
    #[inline]
    pub fn forward(&mut self, link: &Link) {
        if let Some(wire) = link.live() {
            self.forward_along(wire);
        }
    }

    fn forward_along(&mut self, wire: &Wire) {
        match wire.target.get() {
            Some(target) if target.is_passive() && !self.process_target(target) => _ = self.link_failed(wire),
            Some(_) => {}
            None => _ = wire.with_support(|support| support.forward(self)),
        }
    }

    #[inline(never)]
    fn read_any<T: Element>(&mut self, link: &Link) -> Result<Option<T>, Failed> {
        let mut element = None;
        self.read_values(link, T::TYPE, 1, &mut |values, precision| {
            convert::first(values, precision).map(|first| element = Some(first))
        })?;
        Ok(element)
    }

    fn fetch(
        &mut self,
        wire: &Wire,
        wanted: FieldType,
        max: usize,
        take: &mut TakeValues<'_>,
    ) -> Result<(), LinkFault> {
        let Some(source) = wire.channel(self.db) else {
            let mut take = |values: Values<'_>, precision| take(values.window(0, max), precision);
            let stamp = wire.with_support(|support| support.read(self, wanted, &mut take)).ok_or(LinkFault)??;
            self.inherit(wire.options(), stamp.status, stamp.severity, None);
            return Ok(());
        };
        self.process_source(wire, source.record)?;
        source.view_current(wanted, max, |values| -> Result<(), ConvertError> {
            take(values.window(0, max), source.precision(values.field_type(), wanted))
        })?;
        self.inherit_from(wire, source.record);
        Ok(())
    }

    #[inline]
    fn process_source(&mut self, wire: &Wire, source: &'static Record) -> Result<(), LinkFault> {
        let must_process = wire.options().contains(Options::PROCESS_PASSIVE) && source.is_passive();
        if must_process { self.process_linked(source) } else { Ok(()) }
    }

    #[inline]
    fn inherit_from(&mut self, wire: &Wire, source: &Record) {
        let options = wire.options();
        if options.contains(Options::PASS_SEVERITY) && !source.sevr.is_default() && !ptr::eq(source, self.record) {
            self.inherit(options, source.stat.get(), source.sevr.get(), source.amsg.store());
        }
    }

    fn deliver(&mut self, wire: &Wire, values: Values<'_>) -> Result<(), LinkFault> {
        let Some(destination) = wire.channel(self.db) else {
            let completes = self.wants_completion;
            let will_complete =
                wire.with_support(|support| support.write(self, values, completes)).ok_or(LinkFault)??;
            self.wants_completion &= !will_complete;
            return Ok(());
        };
        let (source, target, options) = (self.record, destination.record, wire.options());
        let stored = self.with_record(target, |cycle| {
            let stored = cycle.store(destination, values);
            cycle.inherit(options, source.nsta.get(), source.nsev.get(), source.namsg.store());
            stored
        });
        let must_process =
            destination.field().name == "PROC" || options.contains(Options::PROCESS_PASSIVE) && target.is_passive();
        let succeeded = stored.is_ok() && (!must_process || self.process_linked(target).is_ok());
        self.publish_stored(destination);
        succeeded.then_some(()).ok_or(LinkFault)
    }

    #[cold]
    fn link_failed(&mut self, wire: &Wire) -> Failed {
        self.fail(Status::Link, Some(self.record.kind().field(wire.own.get()).failure))
    }
}
