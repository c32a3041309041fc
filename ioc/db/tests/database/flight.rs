//! The flight recorders. Time passes only where a test says, so every figure is exact.

use std::task::Poll;
use std::time::Duration;

use rtioc_db::Cycle;
use rtioc_db::flight::{Activity, Cause, Tally, ThreadTrace};
use rtioc_db::records::Sub;
use rtioc_db::routines;
use rtioc_rt::clock::Clock;

use crate::TestIoc;

const MS: u64 = 1_000_000;

/// `head` processes `nested` through a link, and then `tail`. Each takes A milliseconds.
fn chain() -> TestIoc {
    fn take_time(record: &Sub, cycle: &mut Cycle) -> Poll<i32> {
        let Clock::Manual(clock) = cycle.db().clock() else { unreachable!("the test has its own clock") };
        clock.advance(Duration::from_millis(record.operands.get(0).map_or(0.0, |a| a.value.get()) as u64));
        Poll::Ready(0)
    }
    routines::register("takeTime", take_time);
    TestIoc::load(
        r#"record(sub, head) { field(SNAM, takeTime) field(A, 0) field(SCAN, ".1 second") field(INPB, "nested PP") field(FLNK, tail) }
           record(sub, nested) { field(SNAM, takeTime) field(A, 0) }
           record(sub, tail) { field(SNAM, takeTime) field(A, 0) }"#,
    )
}

fn take(ioc: &TestIoc, milliseconds: [u32; 3]) {
    let set = |(name, ms): (&str, u32)| {
        ioc.channel(name).record().fields::<Sub>().unwrap().operands.get(0).unwrap().value.set(ms.into())
    };
    ["head", "nested", "tail"].into_iter().zip(milliseconds).for_each(set);
}

fn trace(ioc: &TestIoc) -> ThreadTrace {
    ioc.db.traces().into_iter().find(|trace| trace.thread == "scan-0.1").expect("the thread has run")
}

fn tally(trace: &ThreadTrace, cause: Cause) -> Tally {
    trace.tallies[cause as usize].1
}

#[test]
fn a_miss_names_the_record_that_took_the_time_and_not_the_one_that_called_it() {
    let mut ioc = chain();
    ioc.db.start_tracing(None);
    take(&ioc, [1, 120, 2]);
    ioc.run(1, 100);
    let trace = trace(&ioc);
    let [miss] = trace.misses[..] else { panic!("{:?}", trace.misses) };
    assert_eq!((miss.cause(), miss.shares_ns, miss.deadlines), (Cause::Records, [0, 0, 0, 123 * MS], 1));
    assert_eq!((miss.record.unwrap().name(), miss.record_ns), ("nested", 120 * MS));
    let records = trace.spans.iter().filter_map(|span| match span.activity {
        Activity::Processing(record) => Some((record.name(), span.duration_ns / MS)),
        _ => None,
    });
    assert_eq!(records.collect::<Vec<_>>(), [("nested", 120), ("head", 121), ("tail", 2)]);
}

#[test]
fn the_tape_freezes_at_the_first_miss_and_every_later_one_is_still_accounted_for() {
    let mut ioc = chain();
    ioc.db.start_tracing(None);
    ioc.run(1, 350);
    let frozen = trace(&ioc).spans.len();
    take(&ioc, [0, 0, 260]);
    ioc.run(100, 50);
    let (trace, overruns) = (trace(&ioc), ioc.db.thread_stats().last().unwrap().overruns());
    assert_eq!((trace.is_frozen, trace.spans.len()), (true, frozen));
    assert_eq!((trace.misses[0].cause(), trace.misses[0].shares_ns[0]), (Cause::WakeUp, 250 * MS));
    assert_eq!(tally(&trace, Cause::WakeUp), Tally { times: 1, deadlines: 2 });
    assert!(overruns > 50);
    assert_eq!(tally(&trace, Cause::Records).deadlines, overruns - 2);
}

#[test]
fn a_limit_catches_a_scan_that_misses_no_deadline_and_a_new_start_forgets_it() {
    let mut ioc = chain();
    take(&ioc, [3, 0, 0]);
    for (limit_ms, times) in [(2, 1), (50, 0)] {
        ioc.db.start_tracing(Some(limit_ms * MS));
        ioc.run(1, 100);
        assert_eq!(tally(&trace(&ioc), Cause::Records), Tally { times, deadlines: 0 });
        assert_eq!(trace(&ioc).is_frozen, times > 0);
    }
}

#[test]
fn a_recorder_that_is_off_keeps_what_it_had_and_adds_nothing() {
    let mut ioc = chain();
    ioc.run(1, 100);
    assert!(ioc.db.traces().is_empty());
    ioc.db.start_tracing(None);
    ioc.run(1, 100);
    ioc.db.stop_tracing();
    ioc.run(3, 500);
    assert_eq!((trace(&ioc).spans.len(), trace(&ioc).misses.len()), (5, 0));
}

#[test]
fn a_profile_ranks_records_by_their_own_time_while_it_is_taken() {
    let mut ioc = chain();
    let db = ioc.db;
    take(&ioc, [9, 9, 9]);
    db.profile(|| ioc.run(1, 100));
    take(&ioc, [1, 5, 2]);
    let ranked = db.profile(|| {
        assert!(db.profile(|| ()).is_none());
        ioc.run(3, 92);
    });
    let rows = ranked.unwrap().into_iter().map(|cost| (cost.record.name(), cost.count, cost.total_ns, cost.longest_ns));
    let expected = [("nested", 5), ("tail", 2), ("head", 1)].map(|(name, ms)| (name, 3, 3 * ms * MS, ms * MS));
    assert_eq!(rows.collect::<Vec<_>>(), expected);
}
