//! scalcout and acalcout. Their languages are tested with the compiler, and what needs a server in `test_scripted.py`.

use super::*;

const SOUND: (Status, Severity) = (Status::NoAlarm, Severity::NoAlarm);
const FAULTY: (Status, Severity) = (Status::Calc, Severity::Invalid);
const BOTH: [&str; 2] = ["scalcout", "acalcout"];
const COUNTER: &str = r#"record(calc, n) { field(CALC, "VAL+1") }"#;

fn elements(ioc: &TestIoc, name: &str) -> Vec<f64> {
    numbers(ioc.channel(name)).0
}

fn put_array(ioc: &mut TestIoc, name: &str, elements: &[f64]) {
    let data = PutData::Values(OwnedValues::Double(elements.to_vec()));
    ioc.db.put(ioc.channel(name), &data).expect("the put is taken");
    ioc.stepper.step();
}

#[test]
fn an_scalcout_reads_strings_from_text_states_numbers_and_characters() {
    let mut ioc = TestIoc::load(
        r#"record(stringin, word) { field(VAL, go) } record(bi, state) { field(ZNAM, off) }
        record(ai, real) { field(VAL, 1.26) field(PREC, 1) }
        record(waveform, chars) { field(FTVL, UCHAR) field(NELM, 9) field(INP, [111, 107, 13, 0, 120]) }
        record(scalcout, s) {
            field(INAA, word) field(INBB, state) field(INCC, real) field(INLL, chars) field(INDD, 0) field(DD, "/")
            field(INPL, 4) field(CALC, "AA+DD+BB+DD+CC+DD+LL+$P('%d',L)")
        }"#,
    );
    ioc.put("s.PROC", 1);
    assert_eq!((ioc.text("s.SVAL"), ioc.get("s"), ioc.alarm("s")), (r"go/off/1.3/ok\r4".into(), 0.0, SOUND));
    assert_eq!(["s.IAAV", "s.IDDV", "s.PAA", "s.PL"].map(|name| ioc.text(name)), ["Local PV", "Constant", "go", "4"]);
    ioc.put("s.INAA", "gone");
    ioc.put("s.INPL", 5);
    ioc.put("s.CALC", "AA+$P('%d',L)");
    assert_eq!((ioc.text("s.SVAL"), ioc.text("s.IAAV")), ("s:fetch(AA) failed5".into(), "Ext PV NC".into()));
    assert_eq!(ioc.alarm("s"), (Status::Link, Severity::Invalid));
}

#[test]
fn an_scalcout_writes_a_string_or_a_number_as_its_destination_wants() {
    let mut ioc = TestIoc::load(
        r#"record(ao, number) {} record(stringout, text) {} record(mbbo, state) { field(ONST, "2.5 mm") }
        record(waveform, chars) { field(FTVL, CHAR) field(NELM, 4) }
        record(scalcout, s) { field(CALC, "'no'") field(DOPT, "Use OCAL") field(OCAL, "'2.5 mm'") }"#,
    );
    for destination in ["number", "text", "state", "chars"] {
        ioc.put("s.OUT", destination);
        ioc.put("s.PROC", 1);
    }
    assert_eq!((ioc.get("number"), ioc.text("text"), ioc.get("state")), (2.5, "2.5 mm".into(), 1.0));
    assert_eq!(elements(&ioc, "chars"), b"2.5 ".map(f64::from));
}

#[test]
fn an_scalcout_follows_prec_assigns_to_its_inputs_and_shows_a_fault() {
    let mut ioc = TestIoc::load(r#"record(scalcout, s) { field(PREC, 2) field(CALC, "K:=K+1;K/8") }"#);
    ioc.put("s.PROC", 1);
    assert_eq!((ioc.text("s.SVAL"), ioc.get("s.K")), ("0.13".into(), 1.0));
    ioc.put("s.CALC", "JJ:=SVAL+'!';VAL*2");
    assert_eq!((ioc.text("s.SVAL"), ioc.text("s.JJ")), ("0.25000000".into(), "0.13!".into()));
    ioc.put("s.CALC", "A?'new'");
    assert_eq!((ioc.text("s.SVAL"), ioc.get("s"), ioc.alarm("s")), ("0.25000000".into(), 0.25, SOUND));
    ioc.put("s.CALC", "1/A");
    assert_eq!((ioc.text("s.SVAL"), ioc.get("s"), ioc.alarm("s")), ("***ERROR***".into(), -1.0, FAULTY));
    assert_eq!(ioc.text("s.AMSG"), "division by zero");
}

#[test]
fn an_expression_that_is_put_is_compiled_and_a_malformed_one_is_flagged() {
    for kind in BOTH {
        let mut ioc = TestIoc::load(&format!(r#"record({kind}, r) {{ field(OCAL, "") field(B, 3) }}"#));
        for (field, text, flags, alarm) in [
            ("PROC", "1", [0.0, 0.0], FAULTY),
            ("CALC", "B*2", [0.0, 0.0], SOUND),
            ("OCAL", "B+", [0.0, -1.0], SOUND),
            ("CALC", "M", [-1.0, -1.0], FAULTY),
            ("OCAL", "VAL+B", [-1.0, 0.0], FAULTY),
            ("CALC", "B+4", [0.0, 0.0], SOUND),
        ] {
            ioc.put(&format!("r.{field}"), text);
            assert_eq!(([ioc.get("r.CLCV"), ioc.get("r.OCLV")], ioc.alarm("r")), (flags, alarm), "{kind} {text}");
        }
        ioc.put("r.OVAL", 10);
        ioc.put("r.DOPT", "Use OCAL");
        ioc.put("r.PROC", 1);
        assert_eq!((ioc.get("r"), ioc.get("r.OVAL")), (7.0, 13.0));
        let refused = refusal(&format!(r#"record({kind}, r) {{ field(OCAL, "AA[1]") }}"#));
        assert!(refused.contains("wrong number of arguments (at character 5"), "{refused}");
    }
}

#[test]
fn oopt_picks_the_results_that_are_written_and_each_posts_the_event() {
    let options = [
        ("Every Time", 5),
        ("On Change", 3),
        ("When Zero", 2),
        ("When Non-zero", 3),
        ("Transition To Zero", 1),
        ("Transition To Non-zero", 2),
        ("Never", 0),
    ];
    for (kind, (option, outputs)) in BOTH.into_iter().flat_map(|kind| options.map(|option| (kind, option))) {
        let mut ioc = TestIoc::load(&format!(
            r#"{COUNTER} record(calc, events) {{ field(CALC, "VAL+1") field(SCAN, Event) field(EVNT, 7) }}
            record({kind}, r) {{ field(CALC, A) field(OOPT, "{option}") field(MDEL, 1) field(OUT, "n.A PP") field(OEVT, 7) }}"#
        ));
        [0, 4, 5, 0, 2].into_iter().for_each(|value| ioc.put("r.A", value));
        assert_eq!([ioc.get("n"), ioc.get("events")], [f64::from(outputs); 2], "{kind} {option}");
    }
}

#[test]
fn the_output_and_the_forward_link_wait_for_odly() {
    for kind in BOTH {
        let mut ioc = TestIoc::load(&format!(
            r#"{COUNTER} record(ao, out) {{}}
            record({kind}, r) {{ field(CALC, A) field(ODLY, 1) field(OUT, out) field(FLNK, n) field(HIGH, 2) field(HSV, MINOR) }}"#
        ));
        ioc.put("r.A", 3);
        ioc.run(1, 900);
        assert_eq!(["r.DLYA", "out", "n"].map(|name| ioc.get(name)), [1.0, 0.0, 0.0]);
        ioc.run(1, 200);
        assert_eq!(["r.DLYA", "out", "n"].map(|name| ioc.get(name)), [0.0, 3.0, 1.0]);
        assert_eq!(ioc.alarm("r"), (Status::High, Severity::Minor));
    }
}

#[test]
fn ivoa_withholds_or_replaces_the_output_of_a_fault() {
    for (kind, destination, action, expected) in [
        ("scalcout", "text", "Continue normally", "***ERROR***"),
        ("scalcout", "text", "Don't drive outputs", "4"),
        ("scalcout", "text", "Set output to IVOV", "7"),
        ("acalcout", "wave", "Continue normally", "4 4"),
        ("acalcout", "wave", "Set output to IVOV", "7 7"),
        ("acalcout", "text", "Set output to IVOV", "7.000000"),
    ] {
        let size = if kind == "acalcout" { "field(NELM, 2)" } else { "" };
        let mut ioc = TestIoc::load(&format!(
            r#"record(stringout, text) {{}} record(waveform, wave) {{ field(FTVL, LONG) field(NELM, 3) }}
            record({kind}, r) {{ field(CALC, "SQRT(A)") field(OUT, {destination}) field(IVOA, "{action}") field(IVOV, 7) {size} }}"#
        ));
        [16, -1].into_iter().for_each(|value| ioc.put("r.A", value));
        assert_eq!((ioc.text(destination), ioc.alarm("r")), (expected.into(), FAULTY), "{kind} {action}");
    }
}

#[test]
fn an_acalcout_pads_and_cuts_its_inputs_and_writes_what_its_destination_takes() {
    let mut ioc = TestIoc::load(
        r#"record(waveform, short) { field(FTVL, SHORT) field(NELM, 2) field(INP, [1, 2]) }
        record(waveform, long) { field(FTVL, DOUBLE) field(NELM, 6) field(INP, [10, 20, 30, 40, 50, 60]) }
        record(waveform, empty) { field(FTVL, DOUBLE) field(NELM, 6) }
        record(aao, wave) { field(FTVL, FLOAT) field(NELM, 3) } record(ao, one) {}
        record(acalcout, a) {
            field(NELM, 4) field(INAA, short) field(INLL, long) field(INBB, empty) field(INPA, 100)
            field(CALC, "CC:=AA*2;AA+LL+BB+A") field(OUT, wave)
        }"#,
    );
    ioc.put("a.PROC", 1);
    assert_eq!((elements(&ioc, "a.AVAL"), ioc.get("a")), (vec![111.0, 122.0, 130.0, 140.0], 111.0));
    assert_eq!((elements(&ioc, "wave"), ioc.alarm("a")), (vec![111.0, 122.0, 130.0], SOUND));
    assert_eq!((elements(&ioc, "a.CC"), ioc.get("a.AMASK")), (vec![2.0, 4.0, 0.0, 0.0], 4.0));
    ioc.put("a.OUT", "one");
    ioc.put("a.DOPT", "Use OCAL");
    ioc.put("a.OCAL", "AVAL+SUM(CC)");
    ioc.put("a.PROC", 1);
    assert_eq!((ioc.get("one"), elements(&ioc, "a.OAV")), (12.0, vec![12.0; 4]));
    ioc.put("a.INBB", "gone");
    ioc.put("a.PROC", 1);
    assert_eq!((ioc.get("one"), ioc.alarm("a")), (12.0, (Status::Link, Severity::Invalid)));
}

#[test]
fn nuse_sets_how_much_of_each_array_counts_and_loses_nothing_beyond() {
    let mut ioc = TestIoc::load(r#"record(acalcout, a) { field(NELM, 4) field(NUSE, 2) field(CALC, "SUM(AA)") }"#);
    put_array(&mut ioc, "a.AA", &[1.0, 2.0, 4.0, 8.0]);
    assert_eq!((ioc.get("a"), elements(&ioc, "a.AA")), (3.0, vec![1.0, 2.0]));
    ioc.put("a.NUSE", 3);
    assert_eq!((elements(&ioc, "a.AVAL"), elements(&ioc, "a.BB")), (vec![7.0; 3], vec![0.0; 3]));
    put_array(&mut ioc, "a.AA", &[5.0]);
    assert!(ioc.try_put("a.NUSE", 9).is_err());
    assert_eq!((ioc.get("a.NUSE"), elements(&ioc, "a.AA")), (4.0, vec![5.0, 0.0, 0.0, 8.0]));
}

#[test]
fn acalcouts_in_a_chain_find_the_width_of_an_edge() {
    let mut ioc = TestIoc::load(
        r#"record(acalcout, edge) { field(NELM, 200) field(A, 90) field(CALC, "TANH((IX-A)/B)") field(OUT, "slope.AA PP") }
        record(acalcout, slope) { field(NELM, 200) field(CALC, "DERIV(AA)") field(OUT, "width.AA PP") }
        record(acalcout, width) { field(NELM, 200) field(CALC, "FWHM(AA)") }"#,
    );
    ioc.put("edge.B", 20);
    let exact = 2.0 * 20.0 * 2f64.sqrt().acosh();
    assert!((ioc.get("width") - exact).abs() < 0.2, "{} is not {exact}", ioc.get("width"));
}

#[test]
fn an_acalcout_can_feed_itself() {
    let mut ioc = TestIoc::load(
        r#"record(acalcout, a) { field(NELM, 3) field(INBB, a.AA) field(CALC, "AA+BB+IX") field(OUT, a.AA) }"#,
    );
    (0..3).for_each(|_| ioc.put("a.PROC", 1));
    assert_eq!((elements(&ioc, "a.AA"), ioc.alarm("a")), (vec![0.0, 7.0, 14.0], SOUND));
}

#[test]
fn a_long_calculation_is_done_on_a_callback_thread_and_a_huge_array_is_refused() {
    let mut ioc = TestIoc::load(r#"record(acalcout, a) { field(NELM, 10001) field(CALC, "SUM(ARR(A))") }"#);
    ioc.db.put(ioc.channel("a.A"), &PutData::Text(b"2".to_vec())).expect("the put is taken");
    assert_eq!(["a.CACT", "a.PACT", "a"].map(|name| ioc.get(name)), [1.0, 1.0, 0.0]);
    ioc.stepper.step();
    assert_eq!(["a.CACT", "a.PACT", "a"].map(|name| ioc.get(name)), [0.0, 0.0, 20_002.0]);
    assert!(refusal("record(acalcout, a) { field(NELM, 4000000000) }").contains("the limit is"));
}
