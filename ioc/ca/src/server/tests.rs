//! The server's core against a database that is stepped by hand, so that every order of events can be made.

use std::net::{Ipv4Addr, SocketAddrV4};
use std::sync::Arc;

use proptest::prelude::*;
use proptest::test_runner::{RngSeed, TestRunner};
use rtioc_db::{Builder, Database, OwnedValues, PutData, Stepper, states};
use rtioc_rt::clock::Clock;
use rtioc_rt::doorbell::PollDoorbell;
use rtioc_syntax::macros::Macros;

use super::circuit::Fault;
use super::core::Core;
use super::{limits, search};
use crate::codec::{EventMask, Header, Reply, Request};
use crate::dbr::{DbrType, Family, Kind, Value};
use crate::security::Security;
use crate::shared::Service;

const DOUBLE: DbrType = DbrType::new(Family::Plain, Kind::Double);
const MS: u64 = 1_000_000;
const RECORDS: &str = r#"
    record(ao, x) {}
    record(mbbo, m) { field(ZRST, zero) }
    record(waveform, w) { field(FTVL, DOUBLE) field(NELM, 20) }
    record(calcout, slow) { field(ODLY, 1000) field(CALC, A) }"#;

#[test]
fn a_get_waits_for_the_put_before_it_and_events_come_before_the_completion() {
    let mut rig = Rig::new();
    let client = rig.connect(&["x"]);
    rig.send(client, &[subscribe(0), put(0, &5f64.to_be_bytes()), get(0)]).unwrap();
    assert_eq!(rig.replies(client), ["event 0"]);
    rig.step(0);
    assert_eq!(rig.replies(client), ["event 5", "done", "value 5"]);
}

#[test]
fn a_put_that_waits_for_processing_does_not_hold_up_later_requests() {
    let mut rig = Rig::new();
    let client = rig.connect(&["slow.A"]);
    rig.send(client, &[put(0, &2f64.to_be_bytes()), get(0)]).unwrap();
    rig.step(0);
    assert_eq!(rig.replies(client), ["value 2"]);
}

#[test]
fn an_event_from_before_a_subscription_does_not_follow_its_first_value() {
    let mut rig = Rig::new();
    let (early, late) = (rig.connect(&["x"]), rig.connect(&["x"]));
    rig.send(early, &[subscribe(0)]).unwrap();
    (1..=3).for_each(|value| rig.set("x", value));
    rig.send(late, &[subscribe(0)]).unwrap();
    rig.step(0);
    assert_eq!(rig.replies(early), ["event 0", "event 1", "event 2", "event 3"]);
    assert!(rig.replies(late).iter().all(|reply| reply == "event 3"));
}

#[test]
fn an_array_is_sent_once_for_several_events() {
    let mut rig = Rig::new();
    let client = rig.connect(&["w"]);
    rig.set("w", 1);
    rig.send(client, &[subscribe(0)]).unwrap();
    (2..=9).for_each(|value| rig.set("w", value));
    rig.step(0);
    assert_eq!(rig.replies(client), ["event 1", "event 9"]);
}

#[test]
fn a_client_that_pauses_its_events_gets_only_the_newest() {
    let mut rig = Rig::new();
    let client = rig.connect(&["x"]);
    rig.send(client, &[subscribe(0), Request::EventsOff]).unwrap();
    (1..=50).for_each(|value| rig.set("x", value));
    rig.step(0);
    assert_eq!(rig.replies(client), ["event 0"]);
    rig.send(client, &[Request::EventsOn]).unwrap();
    assert_eq!(rig.replies(client), ["event 50"]);
}

#[test]
fn a_client_that_stops_reading_costs_bounded_memory_and_ends_on_the_newest_value() {
    let mut rig = Rig::new();
    let client = rig.connect(&["x"]);
    rig.send(client, &[subscribe(0)]).unwrap();
    // The second burst overflows the listener's ring too.
    for burst in [1..=30_000, 30_001..=100_000] {
        burst.for_each(|value| rig.set("x", value));
        rig.step(0);
    }
    let outbox = &rig.core.circuit(client).outbox;
    assert!(outbox.output.unsent().len() < limits::UNSENT_BYTES + 64 && outbox.queued() <= limits::QUEUED_EVENTS);
    let values: Vec<u32> = rig.replies(client).iter().map(|reply| reply[6..].parse().unwrap()).collect();
    assert!(values.is_sorted());
    assert_eq!(values.last(), Some(&100_000));
}

#[test]
fn a_rate_limit_sends_the_newest_value_when_the_next_slot_opens() {
    let mut rig = Rig::new();
    let client = rig.connect(&["x.{rate:{max:10}}"]);
    rig.send(client, &[subscribe(0)]).unwrap();
    (1..=5).for_each(|value| rig.set("x", value));
    rig.step(99 * MS);
    assert_eq!(rig.replies(client), ["event 0"]);
    rig.step(100 * MS);
    rig.step(900 * MS);
    assert_eq!(rig.replies(client), ["event 5"]);
}

#[test]
fn a_rate_guarantee_repeats_a_value_that_does_not_change() {
    let mut rig = Rig::new();
    let client = rig.connect(&["x.{rate:{min:10}}"]);
    rig.send(client, &[subscribe(0)]).unwrap();
    (0..=33).for_each(|tick| rig.step(tick * 9 * MS));
    assert_eq!(rig.replies(client), ["event 0"; 3]);
}

#[test]
fn sync_goes_by_the_state_at_the_moment_of_the_event() {
    let (mut rig, beam) = (Rig::new(), states::create("beam").unwrap());
    let client = rig.connect(&["x.{sync:{while:'beam'}}"]);
    rig.send(client, &[subscribe(0)]).unwrap();
    for value in 1..=5 {
        beam.set(value % 2 == 0);
        rig.set("x", value);
    }
    rig.step(0);
    assert_eq!(rig.replies(client), ["event 2", "event 4"]);
}

#[test]
fn too_many_unfinished_put_callbacks_end_the_circuit() {
    let mut rig = Rig::new();
    let (client, one) = (rig.connect(&["slow.A"]), 1f64.to_be_bytes());
    for _ in 0..limits::WAITING_PUTS / 512 {
        rig.send(client, &[put(0, &one); 512]).unwrap();
        rig.step(0);
    }
    let fault = Fault::Limit(limits::WAITING_PUTS, "unfinished put-callbacks");
    assert_eq!(rig.send(client, &[put(0, &one)]), Err(fault));
}

/// `PROPTEST_CASES` makes it run for longer.
#[test]
fn no_bytes_disturb_another_client_or_leave_anything_behind() {
    let names =
        ["x", "m", "w", "w.[1:2:-2]", "x.DESC$", "x.EGU$[0:3]", "w.{ts:{num:'ts'},dec:{n:2}}", "m.{rate:{min:9}}"];
    let command = prop_oneof![9 => prop::sample::select(vec![1, 1, 2, 3, 4, 8, 9, 12, 15, 19]), 1 => 0..30u16];
    let count = prop_oneof![9 => 0..3u32, 2 => 0..30u32, 1 => any::<u32>()];
    let payload =
        prop_oneof![prop::collection::vec(any::<[u8; 8]>(), 0..12), Just(vec![[0, 0, 0, 0, 0, 15, 0, 0]; 60])];
    let message = (command, 0..40u16, count, 0..8u32, 0..6u32, payload).prop_map(
        |(command, data_type, count, sid, id, words)| {
            let (mut bytes, payload_bytes) = (Vec::new(), 8 * words.len() as u32);
            Header { command, payload_bytes, data_type, count, parameter1: sid, parameter2: id }.encode(&mut bytes);
            [&bytes, words.as_flattened()].concat()
        },
    );
    let piece = prop_oneof![30 => message, 1 => prop::collection::vec(any::<u8>(), 0..40)];
    let config = ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() };
    let rig = std::cell::RefCell::new(Rig::new());
    let bystander = rig.borrow_mut().connect(&["slow.B"]);
    let outcome = TestRunner::new(config).run(&(prop::collection::vec(piece, 0..40), 1..600usize), |(pieces, cut)| {
        let rig = &mut *rig.borrow_mut();
        let (client, bytes) = (rig.connect(&names), pieces.concat());
        search::answer(&bytes, &mut rig.core.shared, &mut Vec::new(), |_| ());
        for (chunk, tick) in bytes.chunks(cut).zip(0..) {
            let served = rig.core.serve(client, chunk).and_then(|()| {
                rig.stepper.step();
                rig.core.advance(tick * 50 * MS);
                rig.core.serve(client, &[])
            });
            let output = rig.take_output(client);
            let mut rest = &output[..];
            while let Some((_, after)) = crate::codec::Frame::split(rest, usize::MAX).unwrap() {
                rest = after;
            }
            prop_assert!(rest.is_empty());
            if served.is_err() {
                break;
            }
        }
        rig.core.close(client, None);
        prop_assert_eq!((rig.core.shared.channel_count, rig.core.shared.subscriptions.len()), (1, 0));
        prop_assert_eq!(rig.core.shared.subscriptions.next_deadline(), None);
        rig.send(bystander, &[get(0)]).unwrap();
        prop_assert_eq!(rig.replies(bystander), ["value 0"]);
        Ok(())
    });
    outcome.unwrap();
}

struct Rig {
    db: &'static Database,
    stepper: Stepper,
    core: Core,
}

impl Rig {
    fn new() -> Self {
        let mut builder = Builder::new();
        builder.load_text("test.db", RECORDS, &Macros::parse("")).unwrap();
        let db = builder.build(Clock::System).unwrap();
        let stepper = db.start_without_threads();
        db.run();
        Self {
            db,
            stepper,
            core: Core::new(db, Arc::new(PollDoorbell::new().unwrap()), 5064, None, Security::default()),
        }
    }

    /// A client whose channels are numbered as `names` are.
    fn connect(&mut self, names: &[&str]) -> usize {
        let client = self.core.open(SocketAddrV4::new(Ipv4Addr::LOCALHOST, 1));
        for (name, cid) in names.iter().zip(0..) {
            self.send(client, &[Request::CreateChannel { name: name.as_bytes(), cid, minor: 13 }]).unwrap();
        }
        assert_eq!(self.replies(client), vec!["created"; names.len()]);
        client
    }

    fn send(&mut self, client: usize, requests: &[Request<'_>]) -> Result<(), Fault> {
        let mut bytes = Vec::new();
        requests.iter().for_each(|request| request.encode(&mut bytes));
        self.core.serve(client, &bytes)
    }

    fn set(&self, name: &str, value: i32) {
        self.db.put(self.db.channel(name).unwrap(), &PutData::Values(OwnedValues::Long(vec![value]))).unwrap();
    }

    fn step(&mut self, now: u64) {
        self.stepper.step();
        self.core.advance(now);
    }

    fn take_output(&mut self, client: usize) -> Vec<u8> {
        let bytes = self.core.circuit(client).outbox.output.unsent().to_vec();
        self.core.sent(client, bytes.len());
        bytes
    }

    fn replies(&mut self, client: usize) -> Vec<String> {
        let mut said = Vec::new();
        let first = |value: Value<'_>| value.numbers::<f64>().unwrap().next().unwrap();
        loop {
            self.core.serve(client, &[]).unwrap();
            let bytes = self.take_output(client);
            if bytes.is_empty() {
                return said;
            }
            let mut rest = &bytes[..];
            while let Some((reply, after)) = Reply::decode(rest, usize::MAX).unwrap() {
                rest = after;
                said.push(match reply {
                    Reply::Version(_) | Reply::AccessRights { .. } => continue,
                    Reply::ChannelCreated { .. } => "created".into(),
                    Reply::WriteNotify { .. } => "done".into(),
                    Reply::Event { value, .. } => format!("event {}", first(value)),
                    Reply::ReadNotify { value, .. } => format!("value {}", first(value)),
                    other => format!("{other:?}"),
                });
            }
        }
    }
}

fn get(sid: u32) -> Request<'static> {
    Request::ReadNotify { sid, id: 1, dbr_type: DOUBLE, count: 1 }
}

fn put(sid: u32, bytes: &[u8]) -> Request<'_> {
    Request::WriteNotify { sid, id: 2, value: Value { dbr_type: DOUBLE, count: 1, bytes } }
}

fn subscribe(sid: u32) -> Request<'static> {
    Request::Subscribe { sid, id: 3, dbr_type: DOUBLE, count: 1, mask: EventMask::VALUE }
}
