//! Periods, delays, lock sets and put-callbacks.

use std::time::Duration;

use rtioc_db::{Severity, Status};

use crate::{TestIoc, YEAR_2020_NS};

#[test]
fn five_thousand_delays_that_end_together_leave_no_record_active() {
    let record = |i| {
        format!(
            r#"record(calcout, "d{i}") {{ field(CALC, "1") field(ODLY, 1) field(PRIO, {}) field(PINI, YES) }}"#,
            i % 3
        )
    };
    let mut ioc = TestIoc::load(&(0..5000).map(record).collect::<String>());
    let active = |ioc: &TestIoc| ioc.db.records().iter().filter(|record| record.pact.get()).count();
    ioc.run(1, 999);
    assert_eq!(active(&ioc), 5000);
    ioc.run(1, 1);
    assert_eq!(active(&ioc), 0);
}

#[test]
fn a_step_of_the_wall_clock_moves_no_period_delay_or_dt() {
    let mut ioc = TestIoc::load(
        r#"record(calc, "tick") { field(SCAN, ".1 second") field(CALC, "VAL+1") field(FLNK, "pid") }
           record(epid, "pid") { field(VAL, 1) field(INP, "tick") }
           record(bo, "pulse") { field(HIGH, 1) }"#,
    );
    let hour = 3_600_000_000_000;
    for wall in [YEAR_2020_NS + hour, YEAR_2020_NS - hour, 0] {
        let before = ioc.get("tick");
        ioc.put("pulse", 1);
        ioc.clock.set_wall_ns(wall);
        ioc.run(9, 100);
        assert_eq!(ioc.get("pulse"), 1.0);
        ioc.run(1, 100);
        assert_eq!((ioc.get("tick") - before, ioc.get("pulse")), (10.0, 0.0));
        assert!((ioc.get("pid.DT") - 0.1).abs() < 1e-12);
    }
    assert_eq!(ioc.stepper.take_log(), "");
}

#[test]
fn scans_and_delays_go_on_as_the_clock_passes_two_to_the_31_and_32() {
    let mut ioc = TestIoc::load(
        r#"record(calc, "tick") { field(SCAN, ".1 second") field(CALC, "VAL+1") } record(bo, "pulse") { field(HIGH, 0.5) }"#,
    );
    let units = [Duration::from_nanos, Duration::from_micros, Duration::from_millis, Duration::from_secs];
    for edge in units.into_iter().flat_map(|unit| [unit(1 << 31), unit(1 << 32)]) {
        ioc.clock.advance(edge - Duration::from_nanos(ioc.db.clock().monotonic_ns()) - Duration::from_millis(250));
        ioc.put("pulse", 1);
        let before = ioc.get("tick");
        ioc.run(6, 100);
        assert_eq!((ioc.get("tick") - before, ioc.get("pulse")), (6.0, 0.0), "at {edge:?}");
    }
}

#[test]
fn counts_pass_two_to_the_31_and_32_without_a_panic() {
    let mut ioc = TestIoc::load(
        r#"record(longout, "l") { field(MDEL, 1) field(HIHI, 2147483647) field(HHSV, MAJOR) field(HYST, -5) }
           record(histogram, "h") { field(ULIM, 1) }"#,
    );
    [i32::MAX, i32::MAX, i32::MIN].into_iter().for_each(|value| ioc.put("l", value));
    assert_eq!(ioc.get("l.MLST"), f64::from(i32::MIN));
    for start in [i32::MAX.cast_unsigned(), u32::MAX] {
        ioc.put("h", start);
        ioc.put("h.SGNL", 0.5);
        assert_eq!(ioc.get("h"), f64::from(start.checked_add(1).unwrap_or(1)));
    }
}

#[test]
fn missed_deadlines_are_skipped_counted_and_logged_at_a_bounded_rate() {
    let mut ioc = TestIoc::load(r#"record(calc, "tick") { field(SCAN, ".1 second") field(CALC, "VAL+1") }"#);
    ioc.run(10, 300);
    assert_eq!(ioc.get("tick"), 11.0);
    assert_eq!(ioc.db.thread_stats().last().map(|stats| stats.overruns()), Some(20));
    assert_eq!(ioc.stepper.take_log().matches("scan-0.1").count(), 1);
}

#[test]
fn a_timer_can_be_postponed_and_brought_forward() {
    let mut ioc = TestIoc::load(r#"record(bo, "pulse") { field(HIGH, 1) }"#);
    ioc.put("pulse", 1);
    ioc.run(1, 900);
    ioc.put("pulse", 1);
    ioc.run(1, 200);
    assert_eq!(ioc.get("pulse"), 1.0);
    ioc.put("pulse.HIGH", 0.1);
    ioc.put("pulse", 1);
    ioc.run(1, 100);
    assert_eq!(ioc.get("pulse"), 0.0);
}

#[test]
fn lock_sets_merge_and_split_as_links_change() {
    let mut ioc = TestIoc::load(
        r#"record(ai, a) { field(INP, b) } record(ai, b) {} record(ai, c) { field(FLNK, d) } record(ai, d) {}"#,
    );
    let set_of = |ioc: &TestIoc, name| {
        ioc.db.lock_set(ioc.channel(name).record()).iter().map(|record| record.name()).collect::<String>()
    };
    assert_eq!([set_of(&ioc, "a"), set_of(&ioc, "d")], ["ab", "cd"]);
    ioc.put("b.INP", "d");
    assert_eq!(set_of(&ioc, "c"), "abcd");
    ioc.put("a.INP", "");
    assert_eq!([set_of(&ioc, "a"), set_of(&ioc, "b")], ["a", "bcd"]);
}

#[test]
fn a_link_can_move_a_record_to_another_scan() {
    let mut ioc = TestIoc::load(
        r#"record(stringout, "mode") { field(OUT, "tick.SCAN") } record(calc, "tick") { field(CALC, "VAL+1") }"#,
    );
    ioc.put("mode", ".1 second");
    ioc.run(3, 100);
    ioc.put("mode", "Passive");
    ioc.run(3, 100);
    assert_eq!(ioc.get("tick"), 3.0);
    ioc.put("mode", "never");
    assert_eq!(ioc.alarm("mode"), (Status::Link, Severity::Invalid));
}

#[test]
fn a_put_to_a_busy_record_completes_when_something_writes_zero() {
    let mut ioc = TestIoc::load(
        r#"record(busy, "moving") { field(FLNK, "runs") } record(calc, "runs") { field(CALC, "VAL+1") }"#,
    );
    let done = ioc.start_put("moving", 1.0);
    ioc.run(3, 1000);
    assert_eq!((done.try_recv().ok(), ioc.get("runs")), (None, 0.0));
    ioc.put("moving", 0);
    assert_eq!((done.try_recv(), ioc.get("runs")), (Ok(Ok(())), 1.0));
}

#[test]
fn a_pp_link_fails_with_its_sources_input_even_without_ms() {
    let mut ioc = TestIoc::load(
        r#"record(stringout, text) {} record(ai, source) { field(INP, text) } record(ai, reader) { field(INP, "source PP NMS") }"#,
    );
    for (text, severity) in [("words", Severity::Invalid), ("5", Severity::NoAlarm)] {
        ioc.put("text", text);
        ioc.put("reader.PROC", 1);
        assert_eq!(ioc.alarm("reader").1, severity);
    }
}

#[test]
fn tracing_follows_a_record_to_those_that_it_processes() {
    let mut ioc =
        TestIoc::load(r#"record(ao, "first") { field(TPRO, 1) field(FLNK, "second") } record(ai, "second") {}"#);
    ioc.put("second", 1);
    ioc.put("first", 1);
    assert_eq!(ioc.stepper.take_log(), "shell: dbProcess of 'first'\nshell: dbProcess of 'second'\n");
}
