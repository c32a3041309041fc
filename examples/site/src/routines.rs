//! A routine for a sub record, and one for an aSub.

use std::task::Poll;

use rtioc::db::records::{ASub, Sub};
use rtioc::db::{Access, Cycle, Values, routines};

pub fn register() {
    routines::register("hypotenuse", hypotenuse);
    routines::register("mean", mean);
}

/// VAL is the length of the vector (A, B).
fn hypotenuse(record: &Sub, _: &mut Cycle) -> Poll<i32> {
    let [a, b] = [0, 1].map(|index| record.operands.reach(index, Access::Read).value.get());
    record.val.set(a.hypot(b));
    Poll::Ready(0)
}

/// VALA is the mean of A, which must hold some doubles.
fn mean(record: &ASub, _: &mut Cycle) -> Poll<i32> {
    let (a, vala) = (&record.inputs.reach(0, Access::Read).value, &record.outputs.reach(0, Access::Read).value);
    let mean = a.with(|values| match values {
        Values::Double(samples @ [_, ..]) => Some(samples.iter().sum::<f64>() / samples.len() as f64),
        _ => None,
    });
    let is_written = mean.is_some_and(|mean| vala.assign(Values::Double(&[mean]), 0).is_ok());
    Poll::Ready(if is_written { 0 } else { -1 })
}
