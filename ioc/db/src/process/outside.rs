//! For device support that reaches a record from outside its processing, through [`Database::with_lock_set`].
//!
//! [`Database::with_lock_set`]: crate::Database::with_lock_set

use std::ptr;

use super::{Cycle, PutError};
use crate::channel::Channel;
use crate::device::Transfer;
use crate::menus::FieldType;
use crate::value::Values;

impl Cycle {
    /// Lends a field of this record in its own type, except that a state `wanted` as a string comes by name.
    pub fn read_field<R>(&self, channel: Channel, wanted: FieldType, use_it: impl FnOnce(Values<'_>) -> R) -> R {
        assert!(ptr::eq(channel.record, self.record), "the lock set is another record's");
        channel.view_current(wanted, usize::MAX, use_it)
    }

    /// Writes a [prepared](Channel::prepare_for_writing) field of this record. Its next processing publishes it, or
    /// else [`follow_write`](Self::follow_write).
    pub fn write_field(&mut self, channel: Channel, values: Values<'_>) -> Result<(), PutError> {
        assert!(ptr::eq(channel.record, self.record), "the lock set is another record's");
        self.store(channel, values)
    }

    /// Processes the record if a client's put to the field would. While the IOC does not run, it only shows the value.
    pub fn follow_write(&mut self, channel: Channel) {
        let (record, field) = (self.record, channel.field());
        let processes = channel.is_processed_by_put();
        match (self.db.is_running(), record.pact.get()) {
            (true, false) if processes => self.process(),
            (true, true) if processes => record.rpro.set(true),
            (false, false) if field.is_value() => self.refresh(Ok(Transfer::Value)),
            _ => {}
        }
        self.publish_stored(channel);
    }

    /// Processes the record, unless it is active or disabled, and then its forward links.
    pub fn process_record(&mut self) {
        self.process();
    }
}
