//! What every record has, whatever its type.

use std::any::Any;
use std::ops::Deref;
use std::ptr;
use std::sync::atomic::AtomicU8;

use rtioc_rt::atomic_ref::AtomicRef;
use rtioc_rt::pi_mutex::{PiGuard, PiLock};
use rtioc_rt::published::Published;

use crate::channel::Stamp;
use crate::device::{Device, Route};
use crate::kind::{Cells, FIRST_COMMON, FIRST_OWN, Kind, RecordType};
use crate::link::Link;
use crate::menus::{Severity, Status, scan};
use crate::monitor::Tap;
use crate::records::Common;
use crate::store::{Access, COLD, Cell, Field, HOT, Text, TextStore};
use crate::time::TimeStamp;

/// A record. It dereferences to its [`Common`] fields.
#[repr(C)]
pub struct Record {
    pub(crate) body: &'static dyn RecordType,
    common: Common,
    /// The record whose `lock` stands for this one's lock set; none if that is this one.
    pub(crate) leader: AtomicRef<Record>,
    pub(crate) lock: PiLock,
    /// The put-callback that waits for this record, or zero.
    pub(crate) notify: Field<u16>,
    /// Set while the record is active and waits to be completed.
    pub(crate) is_suspended: Field<bool>,
    /// Set while a put-callback waits for its turn at this record.
    pub(crate) is_awaited: Field<bool>,
    pub(crate) time: Field<u64>,
    pub(crate) published: Published,
    pub(crate) taps: AtomicRef<Tap>,
    pub(crate) id: u32,
    /// Set when its input or output fails, for the PP link that is processing it.
    pub(crate) has_failed: Field<bool>,
    pub(crate) route: Field<Route>,
    /// What a callback thread has been asked to do.
    pub(crate) due: AtomicU8,
    pub(crate) device: AtomicRef<Box<dyn Device>>,
    identity: &'static Identity,
}

struct Identity {
    name: &'static str,
    kind: &'static Kind,
    /// The cells of NAME and RTYP. They are made when first named, which is never on a real-time thread.
    cells: AtomicRef<[Text; FIRST_COMMON]>,
}

impl Record {
    pub(crate) fn create(kind: &'static Kind, name: &str, id: u32) -> &'static Self {
        let name = str::from_utf8(COLD.keep_bytes(name.as_bytes())).expect("it was copied from a str");
        HOT.keep(Self {
            body: (kind.create)(),
            common: Common::default(),
            leader: AtomicRef::default(),
            lock: PiLock::new(),
            notify: Field::default(),
            is_suspended: Field::default(),
            is_awaited: Field::default(),
            time: Field::default(),
            published: Published::default(),
            taps: AtomicRef::default(),
            id,
            has_failed: Field::default(),
            route: Field::default(),
            due: AtomicU8::new(0),
            device: AtomicRef::default(),
            identity: COLD.keep(Identity { name, kind, cells: Default::default() }),
        })
    }

    /// Its name.
    pub fn name(&self) -> &'static str {
        self.identity.name
    }

    /// Its type.
    pub fn kind(&self) -> &'static Kind {
        self.identity.kind
    }

    /// A number that no other record of the database has, and that is below [`Database::id_bound`].
    ///
    /// [`Database::id_bound`]: crate::Database::id_bound
    pub fn id(&self) -> u32 {
        self.id
    }

    /// The fields of its type, if that is `R`.
    pub fn fields<R: RecordType>(&self) -> Option<&'static R> {
        (self.body as &'static dyn Any).downcast_ref()
    }

    /// Its device support, unless that is one of its type's soft ones.
    pub fn device(&self) -> Option<&'static dyn Device> {
        self.device.get().map(Box::as_ref)
    }

    /// The text of the link that its device support reads.
    pub fn address(&'static self) -> String {
        match self.kind().address.map(|index| self.cell(index, Access::Read)) {
            Some(Cell::Link(link)) => link.text(),
            _ => String::new(),
        }
    }

    /// Its time stamp, which may not be published yet.
    #[inline]
    pub fn time(&self) -> TimeStamp {
        TimeStamp(self.time.get())
    }

    /// Sets its time stamp, as device support does when TSE is -2.
    #[inline]
    pub fn set_time(&self, time: TimeStamp) {
        self.time.set(time.0);
    }

    /// Whether links and puts process it.
    #[inline]
    pub fn is_passive(&self) -> bool {
        self.scan.get() == scan::PASSIVE
    }

    /// A number that changes whenever it has processed. Never waits.
    pub fn version(&self) -> u64 {
        self.published.read().version
    }

    /// Whether SIMM keeps it from its device.
    pub fn is_simulated(&self) -> bool {
        self.body.simulation().is_some_and(|simulation| simulation.simm.get() != 0)
    }

    /// Its links that have ever had any text, with their fields' indices.
    pub(crate) fn links(&'static self) -> impl Iterator<Item = (u16, &'static Link)> {
        self.kind().links.iter().filter_map(|&index| match self.cell(index, Access::Read) {
            Cell::Link(link) if link.exists() => Some((index, link)),
            _ => None,
        })
    }

    pub(crate) fn cell(&'static self, index: u16, access: Access) -> Cell<'static> {
        match usize::from(index) {
            index @ FIRST_OWN.. => self.body.cell(index - FIRST_OWN, access),
            index @ FIRST_COMMON.. => self.common.cell(index - FIRST_COMMON, access),
            index => {
                let text = |name: &'static str| Text::new(COLD.keep(TextStore::Fixed(name.as_bytes())));
                self.identity.cells.get_or_set(|| COLD.keep([self.name(), self.kind().name].map(text)))[index].cell()
            }
        }
    }

    /// Takes the record's lock set. Only another writer of the set can make this wait, and it inherits our priority.
    #[inline]
    pub(crate) fn lock(&'static self) -> PiGuard<'static> {
        loop {
            let leader = self.leader();
            let guard = leader.lock.lock();
            // A link may have changed while we waited.
            if ptr::eq(leader, self.leader()) {
                return guard;
            }
        }
    }

    /// Takes the record's lock set, unless another thread has it.
    #[inline]
    pub(crate) fn try_lock(&'static self) -> Option<PiGuard<'static>> {
        let leader = self.leader();
        leader.lock.try_lock().filter(|_| ptr::eq(leader, self.leader()))
    }

    #[inline]
    pub(crate) fn leader(&'static self) -> &'static Self {
        self.leader.get().unwrap_or(self)
    }

    /// Makes `value` and the present alarm and time what readers get.
    #[inline]
    pub(crate) fn publish(&self, value: u64) {
        self.published.publish([value, self.time.get()], self.alarm_tag());
    }

    /// Publishes whatever has changed outside a completed processing.
    pub(crate) fn publish_changes(&self) {
        let (value, shown) = (self.body.publish_value(), self.published.read());
        if (shown.words, shown.tag) != ([value, self.time.get()], self.alarm_tag()) {
            self.publish(value);
        }
    }

    #[inline]
    pub(crate) fn alarm_tag(&self) -> u16 {
        u16::from_le_bytes([self.stat.publish() as u8, self.sevr.publish() as u8])
    }

    #[inline]
    pub(crate) fn new_alarm_tag(&self) -> u16 {
        u16::from_le_bytes([self.nsta.publish() as u8, self.nsev.publish() as u8])
    }
}

impl Stamp {
    #[inline]
    pub(crate) fn unpack(alarm_tag: u16, time: u64, version: u64) -> Self {
        let [status, severity] = alarm_tag.to_le_bytes().map(u16::from);
        Self {
            status: Status::from_index(status).unwrap_or_default(),
            severity: Severity::from_index(severity).unwrap_or_default(),
            time: TimeStamp(time),
            version,
        }
    }
}

impl Deref for Record {
    type Target = Common;

    #[inline]
    fn deref(&self) -> &Common {
        &self.common
    }
}

impl std::fmt::Debug for Record {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.write_str(self.name())
    }
}
