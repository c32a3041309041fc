//! The server's core against a database that is stepped by hand, so that every order of events can be made.

use std::cell::RefCell;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::sync::Arc;

use proptest::prelude::*;
use proptest::test_runner::{RngSeed, TestRunner};
use rtioc_ca::security::Security;
use rtioc_ca::shared::{Arrival, Service};
use rtioc_db::{Builder, Database, OwnedValues, PutData, Stepper};
use rtioc_rt::clock::Clock;
use rtioc_rt::doorbell::PollDoorbell;
use rtioc_syntax::macros::Macros;

use super::Core;
use super::circuit::Fault;
use crate::codec::{BitSet, Message, Sender, Type, TypeCache, Value, command, step};
use crate::groups::Groups;

const PEER: SocketAddrV4 = SocketAddrV4::new(Ipv4Addr::LOCALHOST, 1);
const START: u8 = step::SWITCH | step::GET;
const EVERYTHING: &[u8] = b"\xff";
/// `record[pipeline=true,queueSize=2]`, and room for one update.
const PIPELINED: &[u8] =
    b"\x80\0\x01\x06record\x80\0\x01\x08_options\x80\0\x02\x08pipeline\x60\x09queueSize\x60\x04true\x012\0\0\0\x01";
const RECORDS: &str = r#"
    record(ao, x) { info(Q:group, {g: {value: {+type: "plain", +channel: "VAL", +putorder: 0, +trigger: "*"}}}) }
    record(mbbo, m) { field(ZRST, zero) info(Q:group, {g: {m: {+channel: "VAL", +putorder: 1}}}) }
    record(waveform, w) { field(FTVL, DOUBLE) field(NELM, 20) info(Q:group, {g: {w: {+type: "any", +channel: "VAL", +putorder: 2}}}) }"#;

#[test]
fn a_pipelined_monitor_waits_for_room_and_marks_what_it_merged() {
    let mut rig = Rig::new(&["x"]);
    rig.request(command::MONITOR, 0, step::INIT | step::ACKNOWLEDGE, PIPELINED).unwrap();
    rig.request(command::MONITOR, 0, START, b"").unwrap();
    (1..=5).for_each(|value| rig.set("x", value));
    assert_eq!(rig.replies(), ["update 0"]);
    rig.request(command::MONITOR, 0, step::ACKNOWLEDGE, &9u32.to_be_bytes()).unwrap();
    assert_eq!(rig.replies(), ["update 1", "update 5 overrun"]);
}

#[test]
fn the_updates_of_a_put_come_before_its_completion_and_a_stopped_monitor_is_silent() {
    let mut rig = Rig::new(&["x"]);
    rig.request(command::MONITOR, 0, step::INIT, EVERYTHING).unwrap();
    rig.request(command::MONITOR, 0, START, b"").unwrap();
    rig.request(command::PUT, 0, step::INIT, EVERYTHING).unwrap();
    rig.request(command::PUT, 0, 0, &[&[1, 2][..], &7f64.to_be_bytes()].concat()).unwrap();
    rig.step(0);
    rig.request(command::MONITOR, 0, step::SWITCH, b"").unwrap();
    rig.set("x", 8);
    assert_eq!(rig.replies(), ["update 0", "update 7", "done"]);
}

#[test]
fn a_group_get_waits_for_a_busy_lock_set_and_in_the_end_says_that_it_is_not_atomic() {
    let mut rig = Rig::new(&["g"]);
    let (db, record) = (rig.db, rig.db.record("m").unwrap());
    rig.request(command::GET, 0, step::INIT, EVERYTHING).unwrap();
    db.with_lock_set(record, |_| rig.request(command::GET, 0, 0, b"").unwrap());
    assert!(rig.replies().is_empty());
    rig.step(1);
    assert_eq!(rig.replies(), ["value 0"]);
    db.with_lock_set(record, |_| {
        rig.request(command::GET, 0, 0, b"").unwrap();
        rig.step(1_000_000_000);
    });
    assert_eq!(rig.replies(), ["value 0 torn"]);
}

/// `PROPTEST_CASES` makes a long run of it.
#[test]
fn no_conversation_panics_or_leaves_anything_behind() {
    let names = ["x", "m", "w.[1:3]", "g", "x.{rate:{max:5}}", "server"];
    let rig = RefCell::new(Rig::new(&[]));
    let noise = prop::collection::vec(prop_oneof![3 => 0..5u8, 1 => any::<u8>()], 0..40);
    let tails = prop_oneof![Just(EVERYTHING.to_vec()), Just(PIPELINED.to_vec()), noise];
    let commands = prop_oneof![4 => 10..=13u8, 1 => 0..24u8];
    let steps = prop_oneof![4 => prop::sample::select(vec![0, 4, 8, 0x10, 0x40, 0x44, 0x80, 0x88]), 1 => any::<u8>()];
    let config = ProptestConfig { rng_seed: RngSeed::Fixed(5076), failure_persistence: None, ..Default::default() };
    let outcome = TestRunner::new(config).run(
        &(0..7u32, prop::collection::vec((commands, steps, tails), 0..30)),
        |(sid, all)| {
            let rig = &mut *rig.borrow_mut();
            rig.connect(&names);
            for (command, step, tail) in all {
                let mut datagram = Vec::new();
                Sender::CLIENT.send(&mut datagram, command, |writer| _ = writer.bytes(&tail));
                rig.core.hear(&datagram, Arrival { from: PEER, at: *PEER.ip(), is_relayed: step == 0 }, |_, _| ());
                if rig.request(command, sid, step, &tail).is_err() {
                    rig.connect(&names);
                }
                rig.set("x", step.into());
            }
            rig.connect(&[]);
            rig.step(0);
            prop_assert!(rig.core.is_idle());
            Ok(())
        },
    );
    outcome.unwrap();
}

struct Rig {
    db: &'static Database,
    stepper: Stepper,
    core: Core,
    now: u64,
    of: Type,
}

impl Rig {
    fn new(names: &[&str]) -> Self {
        let mut builder = Builder::new();
        builder.load_text("test.db", RECORDS, &Macros::parse("")).unwrap();
        let db = builder.build(Clock::System).unwrap();
        let stepper = db.start_without_threads();
        db.run();
        let (bell, groups) = (Arc::new(PollDoorbell::new().unwrap()), Groups::load(db, &[]).0);
        let mut core = Core::new(db, bell, Security::default(), groups, Vec::new(), 5075);
        core.open(PEER);
        let mut rig = Self { db, stepper, core, now: 0, of: Type::Any };
        rig.connect(names);
        rig
    }

    /// Replaces the client with one whose channels are numbered as `names` are.
    fn connect(&mut self, names: &[&str]) {
        self.core.close(0, None);
        self.core.open(PEER);
        let mut out = Vec::new();
        Sender::CLIENT.send(&mut out, command::VALIDATION, |writer| _ = writer.u64(0).text("anonymous"));
        for name in names {
            Sender::CLIENT.send(&mut out, command::CREATE_CHANNEL, |writer| _ = writer.u16(1).u32(0).text(name));
        }
        self.core.serve(0, &out).unwrap();
    }

    /// The operation's number is its command.
    fn request(&mut self, command: u8, sid: u32, step: u8, tail: &[u8]) -> Result<(), Fault> {
        let mut out = Vec::new();
        Sender::CLIENT.send(&mut out, command, |writer| _ = writer.u32(sid).u32(command.into()).u8(step).bytes(tail));
        self.core.serve(0, &out)
    }

    fn set(&mut self, name: &str, value: i32) {
        self.db.put(self.db.channel(name).unwrap(), &PutData::Values(OwnedValues::Long(vec![value]))).unwrap();
        self.step(50_000_000);
    }

    fn step(&mut self, elapsed: u64) {
        self.stepper.step();
        self.now += elapsed;
        self.core.advance(self.now);
        self.core.take_listed(&mut Vec::new());
        self.core.serve(0, &[]).unwrap();
    }

    fn replies(&mut self) -> Vec<String> {
        let (bytes, cache, mut told) = (self.core.unsent(0).to_vec(), &mut TypeCache::default(), Vec::new());
        self.core.sent(0, bytes.len());
        let mut rest = &bytes[..];
        while let Some((Message { command, mut body, .. }, after)) = Message::split(rest) {
            rest = after;
            if !matches!(command, command::GET | command::PUT | command::MONITOR) {
                continue;
            }
            let is_init = body.array::<5>().unwrap()[4] == step::INIT;
            if is_init || command != command::MONITOR {
                body.status().unwrap().unwrap();
            }
            if is_init {
                self.of = Type::decode(&mut body, cache).unwrap().unwrap();
            } else if command == command::PUT {
                told.push("done".into());
            } else {
                let mut value = Value::Absent;
                value.merge(&self.of, &mut body, cache).unwrap();
                let number = |path| value.at(&self.of, path).and_then(|(_, part)| part.number::<i32>());
                let (kind, note) = match command {
                    command::GET => ("value", (number("record._options.atomic") == Some(0)).then_some(" torn")),
                    _ => ("update", BitSet::decode(&mut body).unwrap().contains(1).then_some(" overrun")),
                };
                told.push(format!("{kind} {}{}", number("value").unwrap(), note.unwrap_or_default()));
            }
        }
        told
    }
}
