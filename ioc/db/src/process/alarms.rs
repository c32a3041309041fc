//! Raising alarms, stamping the time, and publishing both with the value.

use super::Cycle;
use crate::device::Failed;
use crate::kind::Cells;
use crate::link::{Link, Options};
use crate::menus::{Severity, Status, YesNo};
use crate::monitor::Events;
use crate::records::Conditions;
use crate::store::{TextStore, address_of};

/// The TSE that leaves the time stamp to the device.
const DEVICE_TIME: i16 = -2;

impl Cycle {
    /// Raises an alarm, unless one at least as severe is raised already. Says whether it did.
    #[inline]
    pub fn raise(&mut self, status: Status, severity: Severity) -> bool {
        self.raise_with(status, severity, None)
    }

    /// Likewise, with a [`literal!`](crate::literal) for AMSG.
    #[inline]
    pub fn raise_with(&mut self, status: Status, severity: Severity, message: Option<&'static TextStore>) -> bool {
        let record = self.record;
        let is_worse = severity > record.nsev.get();
        if is_worse {
            record.nsta.set(status);
            record.nsev.set(severity);
            record.namsg.point_at(message);
        }
        is_worse
    }

    /// Raises an INVALID alarm for a transfer that failed.
    #[cold]
    pub fn fail(&mut self, status: Status, message: Option<&'static TextStore>) -> Failed {
        self.raise_with(status, Severity::Invalid, message);
        Failed(())
    }

    /// Raises the alarm of an undefined value, and says whether it is undefined.
    #[inline]
    pub fn raise_if_undefined(&mut self) -> bool {
        let is_undefined = self.record.udf.get();
        if is_undefined {
            self.raise(Status::Udf, self.record.udfs.get());
        }
        is_undefined
    }

    /// Whether an INVALID alarm has been raised in this processing.
    #[inline]
    pub fn is_invalid(&self) -> bool {
        self.record.nsev.get() == Severity::Invalid
    }

    /// Whether the record leaves its time stamp to its device.
    #[inline]
    pub fn wants_device_time(&self) -> bool {
        self.record.conditions.get().is_some_and(|conditions| conditions.tse.get() == DEVICE_TIME)
    }

    /// Sets the time stamp as TSE and TSEL ask.
    #[inline]
    pub fn stamp_time(&mut self) {
        match self.record.conditions.get() {
            None => self.record.set_time(self.now()),
            Some(conditions) => self.stamp_selected_time(conditions),
        }
    }

    /// Makes the alarms raised so far the record's own, and publishes them with `fields`' value and the time.
    /// Returns [`Events::ALARM`] if the alarm changed.
    #[inline]
    pub fn publish(&mut self, fields: &(impl Cells + ?Sized)) -> Events {
        let record = self.record;
        let has_message = record.namsg.store().is_some() | record.amsg.store().is_some();
        if has_message || record.new_alarm_tag() != record.alarm_tag() {
            return self.publish_new_alarm(fields.publish_value());
        }
        record.nsta.set(Status::NoAlarm);
        record.nsev.set(Severity::NoAlarm);
        record.publish(fields.publish_value());
        Events::empty()
    }

    #[inline(never)]
    fn publish_new_alarm(&mut self, value: u64) -> Events {
        let record = self.record;
        let (severity, message) = (record.nsev.get(), record.namsg.store());
        let message_changed = message.map(address_of) != record.amsg.store().map(address_of);
        let severity_changed = record.sevr.update(severity);
        let mut status_events = Events::empty();
        status_events.set(Events::ALARM, severity_changed || message_changed);
        status_events.set(Events::VALUE, record.stat.update(record.nsta.get()));
        record.amsg.point_at(message);
        self.forget_new_alarm();
        record.publish(value);

        if status_events.is_empty() {
            return Events::empty();
        }
        if severity_changed {
            self.post(&record.sevr, Events::VALUE);
        }
        self.post(&record.stat, status_events);
        self.post(&record.amsg, status_events);
        if record.ackt.get() == YesNo::No || severity >= record.acks.get() {
            record.acks.set(severity);
            self.post(&record.acks, Events::VALUE);
        }
        Events::ALARM
    }

    pub(crate) fn forget_new_alarm(&mut self) {
        self.record.nsta.set(Status::NoAlarm);
        self.record.nsev.set(Severity::NoAlarm);
        self.record.namsg.point_at(None);
    }

    /// Takes on an alarm across a link, as far as the link's options let it.
    pub(super) fn inherit(
        &mut self,
        options: Options,
        status: Status,
        severity: Severity,
        message: Option<&'static TextStore>,
    ) {
        if options.contains(Options::PASS_STATUS) {
            self.raise_with(status, severity, message);
        } else if options.contains(Options::PASS_SEVERITY)
            && (severity == Severity::Invalid || !options.contains(Options::ONLY_IF_INVALID))
        {
            self.raise(Status::Link, severity);
        }
    }

    fn stamp_selected_time(&mut self, conditions: &Conditions) {
        if conditions.tsel.live().is_some_and(|wire| wire.options().contains(Options::TIME_STAMP)) {
            return self.copy_time_and_tag(&conditions.tsel);
        }
        let _alarm_is_raised = self.read_into(&conditions.tsel, &conditions.tse);
        // There is no event receiver, so as in Base any other TSE leaves the stamp alone.
        if matches!(conditions.tse.get(), 0 | -1) {
            self.record.set_time(self.now());
        }
    }

    /// Sets UTAG, if the record has a TSE, a TSEL or anything else that makes room for it.
    #[doc(hidden)]
    pub fn set_tag(&mut self, tag: u64) {
        if let Some(conditions) = self.record.conditions.get() {
            conditions.utag.set(tag);
        }
    }

    /// As in Base, the user tag comes with the time stamp through TSEL and SIOL, but not through INP.
    pub(super) fn copy_time_and_tag(&mut self, link: &Link) {
        self.copy_time(link);
        let own = link.target().map(|target| target.conditions.or_defaults().utag.get());
        if let Some(tag) = own.or_else(|| link.with_support(|support| support.tag())?) {
            self.set_tag(tag);
        }
    }

    /// Gives the record the time stamp of whatever `link` leads to.
    pub fn copy_time(&mut self, link: &Link) {
        let time = link.target().map(|target| target.time()).or_else(|| link.with_support(|support| support.time())?);
        if let Some(time) = time {
            self.record.set_time(time);
        }
    }
}
