//! What listeners hear.

use std::sync::Arc;

use rtioc_db::{FieldType, Listener, Values};
use rtioc_rt::doorbell::PollDoorbell;

use crate::TestIoc;

fn listen(ioc: &TestIoc, capacity: usize) -> Listener {
    Listener::new(ioc.db, Arc::new(PollDoorbell::new().expect("an eventfd is free")), capacity)
}

fn heard(ioc: &TestIoc, listener: &mut Listener, names: &[&str]) -> Vec<(usize, i32)> {
    let mut heard = Vec::new();
    listener.drain(|tap, event| {
        let read = ioc.channel(names[tap.0 as usize]).read_event(event, FieldType::Long, 1, |values, _| {
            let Values::Long(&[value]) = values else { panic!("one long was asked for") };
            heard.push((tap.0 as usize, value));
        });
        read.expect("the field is a number");
    });
    heard
}

#[test]
fn a_full_ring_loses_intermediate_values_but_never_the_last() {
    let (mut ioc, names) = (TestIoc::load("record(ao, a) {} record(ao, b) {}"), ["a", "b"]);
    let mut listener = listen(&ioc, 2);
    names.into_iter().for_each(|name| _ = listener.subscribe(ioc.channel(name)));
    (1..=5).for_each(|value| ioc.put("a", value));
    ioc.put("b", 9);
    assert_eq!(heard(&ioc, &mut listener, &names), [(0, 1), (0, 2), (0, 5), (1, 9)]);
    assert_eq!((listener.lost(), listener.has_backlog()), (4, false));
}

#[test]
fn any_number_of_subscribers_cost_one_entry_and_none_cost_nothing() {
    let mut ioc = TestIoc::load("record(ao, a) {}");
    let mut listener = listen(&ioc, 16);
    let taps: Vec<_> = (0..1000).map(|_| listener.subscribe(ioc.channel("a"))).collect();
    ioc.put("a", 1);
    taps.into_iter().for_each(|tap| listener.unsubscribe(tap));
    ioc.put("a", 2);
    assert_eq!(heard(&ioc, &mut listener, &["a"]), [(0, 1)]);
}
