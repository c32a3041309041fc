//! Readers and link changes against a writer on another thread.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use rtioc_db::{OwnedValues, PutData, Severity, TimeStamp};

use crate::{TestIoc, YEAR_2020_NS, numbers};

const WRITES: u32 = 30_000;

#[test]
fn no_reader_gets_parts_of_two_values_alarms_or_times() {
    let ioc = TestIoc::load(
        r#"record(waveform, wave) { field(FTVL, DOUBLE) field(NELM, 256) field(FLNK, first) }
           record(ai, first) { field(INP, wave) field(LOW, 0) field(LSV, MINOR) field(FLNK, ring) }
           record(compress, ring) { field(INP, first) field(ALG, "Circular Buffer") field(NSAM, 16) }"#,
    );
    // Write number n is stamped n nanoseconds after the start, and is negative, so in alarm, when n is odd.
    let value_of = |n: u64| if n % 2 == 1 { -(n as f64) } else { n as f64 };
    let (start, is_done) = (TimeStamp::from_unix_ns(YEAR_2020_NS).0, AtomicBool::new(false));
    let channels = ["wave", "first", "ring"].map(|name| ioc.channel(name));
    let read_until_done = || {
        while !is_done.load(Relaxed) {
            let [wave, first, ring] =
                channels.map(numbers).map(|(values, stamp)| (values, stamp.time.0.saturating_sub(start), stamp));
            assert!(wave.0.iter().all(|&element| element == value_of(wave.1)));
            assert!(
                first.1 == 0
                    || first.0 == [value_of(first.1)] && (first.2.severity == Severity::Minor) == (first.1 % 2 == 1)
            );
            assert!(ring.0.iter().rev().zip((0..=ring.1).rev()).all(|(&sample, n)| sample == value_of(n)));
        }
    };
    thread::scope(|scope| {
        (0..2).for_each(|_| _ = scope.spawn(read_until_done));
        for n in 1..=WRITES {
            ioc.clock.advance(Duration::from_nanos(1));
            ioc.db
                .put(channels[0], &PutData::Values(OwnedValues::Double(vec![value_of(n.into()); 256])))
                .expect("it fits");
        }
        is_done.store(true, Relaxed);
    });
    assert_eq!(ioc.get("first"), f64::from(WRITES));
}

#[test]
fn no_processing_is_lost_while_lock_sets_merge_and_split() {
    let ioc = TestIoc::load(
        r#"record(calc, count) { field(CALC, "VAL+1") } record(calc, other) { field(CALC, "VAL+1") field(INPA, 0) }"#,
    );
    let (db, link) = (ioc.db, ioc.channel("other.INPA"));
    thread::scope(|scope| {
        for name in ["count", "count", "other", "other"] {
            let record = ioc.channel(name).record();
            scope.spawn(move || (0..WRITES).for_each(|_| db.process(record)));
        }
        for text in ["count", ""].into_iter().cycle().take(2000) {
            db.put(link, &PutData::Text(text.into())).expect("it is a link");
        }
    });
    assert_eq!([ioc.get("count"), ioc.get("other")], [f64::from(2 * WRITES); 2]);
}
