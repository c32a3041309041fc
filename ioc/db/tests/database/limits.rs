//! Databases that are very large, very deep or wrong.

use rtioc_db::{MAX_NESTING, PutError, Severity, Status};

use crate::{TestIoc, refusal};

#[test]
fn a_chain_of_100_000_forward_links_runs_to_its_end() {
    let record = |i| format!(r#"record(calc, c{i}) {{ field(CALC, "VAL+1") field(FLNK, c{}) }}"#, (i + 1) % 100_000);
    let mut ioc = TestIoc::load(&(0..100_000).map(record).collect::<String>());
    let done = ioc.start_put("c0.PROC", 1.0);
    assert_eq!(done.try_recv(), Ok(Ok(())));
    assert_eq!((ioc.get("c0"), ioc.get("c99999")), (1.0, 1.0));
    assert!(ioc.db.records().iter().all(|record| !record.pact.get()));
}

#[test]
fn links_that_nest_too_deeply_raise_an_alarm_within_a_scan_threads_stack() {
    let kinds = [
        r#"record(calc, c#) { field(INPA, "c@ PP") }"#,
        r#"record(stringin, c#) { field(INP, "c@.DESC PP") }"#,
        r#"record(ao, c#) { field(OUT, "c@ PP") }"#,
        r#"record(waveform, c#) { field(INP, "c@ PP") }"#,
        r#"record(scalcout, c#) { field(INAA, "c@.SVAL PP") field(CALC, AA) }"#,
        r#"record(scalcout, c#) { field(OUT, "c@.AA PP") field(CALC, AA) field(DOPT, "Use OCAL") field(OCAL, AA) }"#,
        r#"record(acalcout, c#) { field(OUT, "c@.AA PP") field(CALC, AA) field(NELM, 2) }"#,
        r#"record(acalcout, c#) { field(INAA, "c@.AVAL PP") field(CALC, AA) }"#,
        r#"record(calcout, c#) { field(OUT, "c@ PP") }"#,
        r#"record(transform, c#) { field(OUTA, "c@.A PP") }"#,
        r#"record(fanout, c#) { field(LNK0, "c@") }"#,
    ];
    for kind in kinds {
        let text: String =
            (0..1000).map(|i| kind.replace('#', &i.to_string()).replace('@', &(i + 1).to_string())).collect();
        let scan =
            std::thread::Builder::new().name(kind.into()).stack_size(rtioc_rt::thread::STACK_BYTES).spawn(move || {
                let mut ioc = TestIoc::load(&text);
                ioc.put("c0.PROC", 1);
                let is_refused = |depth: &u16| ioc.alarm(&format!("c{depth}")) == (Status::Link, Severity::Invalid);
                let last = (0..1000).rfind(is_refused).expect(kind);
                let may_fill_the_stack = kind.contains("scalcout") || kind.contains("acalcout");
                let least = if may_fill_the_stack { MAX_NESTING / 2 } else { MAX_NESTING };
                assert!((least..=MAX_NESTING).contains(&last), "{kind} stops at {last}");
                assert!(ioc.stepper.take_log().contains("nest more than"));
            });
        assert!(scan.expect("a thread starts").join().is_ok());
    }
}

#[test]
fn an_absurd_array_is_refused_at_its_line() {
    let error = refusal("record(waveform, w) {\n field(FTVL, DOUBLE)\n field(NELM, 4000000000) }");
    assert!(error.contains("test.db:3:") && error.contains("the limit is 1024 MiB"), "{error}");
}

#[test]
fn what_would_be_cut_or_wrapped_is_refused() {
    for (field, cause) in [
        ("field(PHAS, 70000)", "a whole number of 16 bits"),
        ("field(EGU, \"sixteen bytes...\")", "holds 15 bytes"),
        ("field(HHSV, 4)", "not a choice"),
        ("field(LINR, typeTdegC)", "`typeTdegC` is not loaded"),
        ("field(INP, \"@card:0\")", "hardware address"),
        ("field(INP, {pva: \"x\"})", "`pva` is not supported"),
    ] {
        let error = refusal(&format!("record(ai, a) {{ {field} }}"));
        assert!(error.contains("test.db:1:") && error.contains(cause), "{error}");
    }
}

#[test]
fn a_number_outside_a_menu_is_refused_and_changes_nothing() {
    let mut ioc = TestIoc::load("record(ai, a) { field(HSV, MINOR) }");
    assert_eq!(ioc.start_put("a.HSV", 9.0).try_recv(), Ok(Err(PutError::BadChoice)));
    assert_eq!(ioc.text("a.HSV"), "MINOR");
}
