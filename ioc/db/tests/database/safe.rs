//! A safe value against a loop that stands still at the worst moment.

use std::sync::{Barrier, Mutex};
use std::task::Poll;

use rtioc_db::records::Longout;
use rtioc_db::{Builder, Cycle, Device, Failed, LinkText, Record, SafeOutput, SafeWrite, Transfer, Written};

use crate::TestIoc;

/// Every write, in order.
static WIRE: Mutex<Vec<i32>> = Mutex::new(Vec::new());
static PREEMPTION: Barrier = Barrier::new(2);

/// It stands still between taking its record's value and writing it.
struct Preempted(&'static Longout);

struct Bytes(i32);

impl Device for Preempted {
    fn transfer(&self, _: &mut Cycle) -> Poll<Result<Transfer, Failed>> {
        let value = self.0.output.val.get();
        PREEMPTION.wait();
        PREEMPTION.wait();
        Bytes(value).write();
        Poll::Ready(Ok(Transfer::Value))
    }

    fn prepare_safe_write(&self, _: &mut Cycle) -> Result<Option<Box<dyn SafeWrite>>, String> {
        Ok(Some(Box::new(Bytes(self.0.output.val.get()))))
    }
}

impl SafeWrite for Bytes {
    fn write(&self) -> Written {
        WIRE.lock().unwrap().push(self.0);
        Written::Done
    }
}

#[test]
fn a_loop_that_was_about_to_write_puts_the_safe_value_back_itself() {
    let mut builder = Builder::new();
    builder.add_device::<Longout>("Preempted", |_: &'static Record, fields: &'static Longout, _: LinkText<'_>| {
        Ok(Box::new(Preempted(fields)) as Box<dyn Device>)
    });
    let ioc = TestIoc::load_with(builder, "record(longout, out) { field(DTYP, Preempted) field(VAL, 9) }");
    let (db, record) = (ioc.db, ioc.channel("out").record());
    let safe = SafeOutput::new(db, record, "2").unwrap();
    assert_eq!((ioc.get("out"), WIRE.lock().unwrap().len()), (9.0, 0), "planning leaves no trace");

    let scan = std::thread::spawn(move || db.process(record));
    PREEMPTION.wait();
    assert!(!safe.engage(), "the loop has the lock set");
    assert_eq!(*WIRE.lock().unwrap(), [2]);
    PREEMPTION.wait();
    scan.join().unwrap();
    assert_eq!(*WIRE.lock().unwrap(), [2, 9, 2]);
    assert!(safe.engage() && safe.is_settled());
    assert_eq!((ioc.get("out"), ioc.text("out.AMSG")), (2.0, "Held at its safe value".to_owned()));
}
