//! Where EPICS Base is wrong. `docs/compatibility.md` lists these.

use std::task::Poll;

use rtioc_db::records::ASub;
use rtioc_db::{Cycle, Progress, Put, PutData, Severity, Status, routines};

use crate::TestIoc;

#[test]
fn a_put_callback_completes_on_an_accumulating_compress_and_on_a_sub_without_a_routine() {
    let mut ioc =
        TestIoc::load("record(ai, in) {} record(compress, c) { field(INP, in) field(N, 5) } record(sub, s) {}");
    for name in ["c.PROC", "s.A"] {
        assert_eq!(ioc.start_put(name, 1.0).try_recv(), Ok(Ok(())), "{name}");
    }
}

#[test]
fn a_change_of_state_alarm_lasts_one_processing_each_way() {
    for kind in ["mbbi", "mbbo"] {
        let mut ioc =
            TestIoc::load(&format!("record({kind}, m) {{ field(ZRST, a) field(ONST, b) field(COSV, MINOR) }}"));
        for (state, expected) in
            [("b", Status::Cos), ("b", Status::NoAlarm), ("a", Status::Cos), ("a", Status::NoAlarm)]
        {
            ioc.put("m", state);
            assert_eq!(ioc.alarm("m").0, expected, "{kind} after {state}");
        }
    }
}

#[test]
fn an_mbbi_filters_its_alarm_by_aftc() {
    let mut ioc = TestIoc::load(
        r#"record(mbbi, m) { field(SCAN, ".1 second") field(ONST, bad) field(ONSV, MAJOR) field(AFTC, 1) }"#,
    );
    ioc.put("m", "bad");
    ioc.run(1, 100);
    assert_eq!(ioc.alarm("m").1, Severity::NoAlarm);
    ioc.run(50, 100);
    assert_eq!(ioc.alarm("m").1, Severity::Major);
}

#[test]
fn a_retargeted_calcout_link_says_what_it_now_is() {
    let mut ioc = TestIoc::load("record(calcout, c) {} record(ai, a) {}");
    for (link, state) in [("a", "Local PV"), ("elsewhere", "Ext PV NC"), ("", "Constant")] {
        ioc.put("c.INPC", link);
        assert_eq!(ioc.text("c.INCV"), state);
    }
}

#[test]
fn a_soft_lsi_is_defined_once_it_has_read() {
    let ioc =
        TestIoc::load("record(lsi, l) { field(INP, a.DESC) field(PINI, YES) } record(ai, a) { field(DESC, words) }");
    assert_eq!((ioc.text("l"), ioc.get("l.UDF")), ("words".into(), 0.0));
}

#[test]
fn a_repeated_alarm_message_goes_with_its_alarm() {
    let mut ioc = TestIoc::load("record(stringout, text) { field(FLNK, a) } record(ai, a) { field(INP, text) }");
    for (text, message) in [("x", "field INP"), ("y", "field INP"), ("z", "field INP"), ("1", "")] {
        ioc.put("text", text);
        assert_eq!(ioc.text("a.AMSG"), message);
    }
}

#[test]
fn printf_keeps_the_sign_of_a_long() {
    let ioc = TestIoc::load(r#"record(printf, p) { field(FMT, "%ld") field(INP0, -5) field(PINI, YES) }"#);
    assert_eq!(ioc.text("p"), "-5");
}

#[test]
fn an_asub_keeps_its_value_when_its_routine_is_missing() {
    routines::register("seven", |_: &ASub, _: &mut Cycle| Poll::Ready(7));
    let mut ioc = TestIoc::load("record(aSub, a) { field(SNAM, seven) field(PINI, YES) }");
    assert!(ioc.try_put("a.SNAM", "absent").is_err());
    ioc.put("a.PROC", 1);
    assert_eq!((ioc.get("a"), ioc.alarm("a")), (7.0, (Status::BadSub, Severity::Invalid)));
}

#[test]
fn an_unreadable_simulation_mode_is_invalid() {
    let ioc = TestIoc::load("record(ai, a) { field(VAL, 1) field(SIML, nowhere) field(PINI, YES) }");
    assert_eq!(ioc.alarm("a"), (Status::Link, Severity::Invalid));
}

#[test]
fn an_acknowledgement_with_callback_does_not_process() {
    let mut ioc = TestIoc::load(r#"record(ao, a) { field(FLNK, runs) } record(calc, runs) { field(CALC, "VAL+1") }"#);
    for data in [PutData::AckSeverity(3), PutData::AckTransient(false)] {
        let reply = Box::new(|progress| assert!(matches!(progress, Progress::Done(Ok(())))));
        ioc.db.queue_put(Put { channel: ioc.channel("a"), data, wait: true, reply });
    }
    ioc.stepper.step();
    assert_eq!((ioc.get("runs"), ioc.text("a.ACKT")), (0.0, "NO".into()));
}

#[test]
fn nan_leaves_an_outputs_raw_count_alone() {
    let mut ioc = TestIoc::load("record(ao, a) {}");
    ioc.put("a", 12);
    ioc.put("a", "NaN");
    assert_eq!((ioc.get("a.RVAL"), ioc.alarm("a")), (12.0, (Status::Udf, Severity::Invalid)));
}
