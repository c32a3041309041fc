//! The PID records, around a first-order plant.

use rtioc_db::{Severity, Status};

use crate::TestIoc;

const PLANT: &str = r#"
    record(ao, "drive") { field(VAL, 0) }
    record(calc, "plant") { field(SCAN, ".1 second") field(INPA, "drive") field(CALC, "VAL+0.2*(A-VAL)") field(FLNK, "sensor") }
    record(calc, "sensor") { field(INPA, "plant") field(CALC, "B?NAN:A") field(HIHI, -1e9) field(FLNK, "pid") }
"#;

fn epid() -> TestIoc {
    TestIoc::load(&format!(
        r#"{PLANT} record(epid, "pid") {{ field(VAL, 4) field(INP, "sensor") field(OUTL, "drive PP") field(FBON, On)
           field(KP, 0.5) field(KI, 4) field(KD, 0.01) field(DRVL, -10) field(DRVH, 10) }}"#
    ))
}

fn assert_settles(ioc: &mut TestIoc, setpoint: f64) {
    ioc.run(150, 100);
    assert!((ioc.get("plant") - setpoint).abs() < 1e-3, "the plant is at {}", ioc.get("plant"));
    assert_eq!(ioc.alarm("pid"), (Status::NoAlarm, Severity::NoAlarm));
}

#[test]
fn a_bad_input_holds_the_output_and_the_integral_until_it_recovers() {
    for (field, broken, mended) in [("sensor.B", "1", "0"), ("sensor.HHSV", "INVALID", "NO_ALARM")] {
        let mut ioc = epid();
        ioc.run(5, 100);
        ioc.put(field, broken);
        let held = (ioc.get("drive"), ioc.get("pid.I"));
        ioc.run(100, 100);
        assert_eq!(((ioc.get("drive"), ioc.get("pid.I")), ioc.alarm("pid").1), (held, Severity::Invalid));
        ioc.put(field, mended);
        assert_eq!(ioc.get("pid.I"), held.1, "the gap is not integrated");
        assert_settles(&mut ioc, 4.0);
    }
}

#[test]
fn a_loop_waits_for_its_inputs_first_value() {
    let mut ioc = TestIoc::load(
        r#"record(ai, sensor) {} record(ao, drive) {}
           record(epid, pid) { field(VAL, 4) field(INP, sensor) field(OUTL, drive) field(FBON, On) field(KP, 1) field(DRVH, 10) }"#,
    );
    ioc.put("pid.PROC", 1);
    assert_eq!((ioc.get("drive"), ioc.alarm("pid").1), (0.0, Severity::Invalid));
    ioc.put("sensor", 1);
    ioc.put("pid.PROC", 1);
    assert_eq!(ioc.get("drive"), 3.0);
}

#[test]
fn nan_in_a_setting_never_reaches_the_output() {
    for (field, sound) in
        [("pid", "4"), ("pid.KP", "0.5"), ("pid.KI", "4"), ("pid.KD", "0"), ("pid.I", "0"), ("pid.DRVH", "10")]
    {
        let mut ioc = epid();
        ioc.run(3, 100);
        ioc.put(field, "NaN");
        for _ in 0..5 {
            ioc.run(1, 100);
            assert!(ioc.get("drive").is_finite() && ioc.get("pid.I").is_finite(), "with NaN in {field}");
        }
        ioc.put(field, sound);
        assert_settles(&mut ioc, 4.0);
    }
}

#[test]
fn the_integral_does_not_wind_up_at_a_limit() {
    let mut ioc = epid();
    ioc.put("pid", 50);
    ioc.run(1000, 100);
    assert!(ioc.get("drive") == 10.0 && ioc.get("pid.I") <= 10.0);
    ioc.put("pid", 4);
    assert!(ioc.get("drive") < 10.0);
    assert_settles(&mut ioc, 4.0);
}

#[test]
fn closing_the_loop_starts_from_where_the_output_stands() {
    let mut ioc = epid();
    ioc.put("pid.FBON", "Off");
    ioc.run(1, 100);
    ioc.put("drive", 4);
    ioc.run(150, 100);
    ioc.put("pid.FBON", "On");
    ioc.run(1, 100);
    assert!((ioc.get("drive") - 4.0).abs() < 1e-6);
}

#[test]
fn max_min_climbs_to_the_peak() {
    let mut ioc = TestIoc::load(
        r#"record(ao, "drive") { field(VAL, 0) }
           record(calc, "signal") { field(SCAN, ".1 second") field(INPA, "drive") field(CALC, "0-(A-3)^2") field(FLNK, "pid") }
           record(epid, "pid") { field(VAL, 0) field(INP, "signal") field(OUTL, "drive") field(FMOD, "Max/Min") field(FBON, On)
               field(KP, 0.1) field(DRVL, -10) field(DRVH, 10) }"#,
    );
    ioc.run(100, 100);
    assert!((ioc.get("drive") - 3.0).abs() < 0.25);
}

#[test]
fn the_classic_pid_steers_an_incremental_output_and_asks_nothing_of_a_bad_input() {
    let mut ioc = TestIoc::load(&format!(
        r#"{PLANT} record(pid, "pid") {{ field(VAL, 4) field(CVL, "sensor") field(KP, 0.5) field(KI, 240) field(FLNK, "drive") }}
           record(ao, "drive") {{ field(DOL, "pid.DM") field(OMSL, closed_loop) field(OIF, Incremental) }}"#
    ));
    ioc.run(3, 100);
    ioc.put("sensor.B", 1);
    let held = ioc.get("drive");
    ioc.run(10, 100);
    assert_eq!(ioc.get("drive"), held);
    ioc.put("sensor.B", 0);
    assert_settles(&mut ioc, 4.0);
}

/// Both kinds of controller, with an error of 1 that never changes.
fn open_loops() -> TestIoc {
    TestIoc::load(
        r#"record(ai, sensor) { field(VAL, 3) field(PINI, YES) }
           record(bo, head) { field(SCAN, ".1 second") field(FLNK, pid) }
           record(epid, pid) { field(VAL, 4) field(INP, sensor) field(FBON, On) field(KP, 1) field(KI, 1) field(DRVH, 1e6)
               field(FLNK, classic) }
           record(pid, classic) { field(VAL, 4) field(CVL, sensor) field(KP, 1) field(KI, 60) field(FLNK, sum) }
           record(calc, sum) { field(INPA, classic.DM) field(CALC, "VAL+A") }"#,
    )
}

fn integrals(ioc: &TestIoc) -> [f64; 2] {
    [ioc.get("pid.I"), ioc.get("sum")]
}

#[test]
fn no_controller_integrates_a_pause_a_stop_or_a_time_of_being_disabled() {
    let gaps: [fn(&mut TestIoc, bool); 3] = [
        |ioc, stops| _ = if stops { ioc.db.pause() } else { ioc.db.run() },
        |ioc, stops| ioc.put("head.SCAN", if stops { "Passive" } else { ".1 second" }),
        |ioc, stops| ioc.put("head.DISA", u8::from(stops)),
    ];
    for set_stopped in gaps {
        let mut ioc = open_loops();
        ioc.run(5, 100);
        let before = integrals(&ioc);
        set_stopped(&mut ioc, true);
        ioc.run(100, 100);
        set_stopped(&mut ioc, false);
        ioc.run(4, 100);
        for (after, before) in integrals(&ioc).into_iter().zip(before) {
            assert!((0.19..0.41).contains(&(after - before)), "from {before} to {after}");
        }
    }
}

#[test]
fn samples_in_bursts_or_at_a_slower_rate_are_integrated_in_full() {
    let mut ioc = open_loops();
    ioc.run(5, 100);
    ioc.put("head.SCAN", "Passive");
    let burst = |ioc: &mut TestIoc| {
        for milliseconds in [1, 1, 1, 9997] {
            ioc.run(1, milliseconds);
            ioc.put("head.PROC", 1);
        }
    };
    (0..3).for_each(|_| burst(&mut ioc));
    let before = integrals(&ioc);
    (0..5).for_each(|_| burst(&mut ioc));
    for (after, before) in integrals(&ioc).into_iter().zip(before) {
        assert!((after - before - 50.0).abs() < 1e-6, "from {before} to {after}");
    }
}
