//! Records of synApps. What needs Channel Access is in `tests/test_synapps.py`.

use super::*;

const SOUND: (Status, Severity) = (Status::NoAlarm, Severity::NoAlarm);

fn values<const N: usize>(ioc: &TestIoc, record: &str, fields: [&str; N]) -> [f64; N] {
    fields.map(|field| ioc.get(&format!("{record}.{field}")))
}

#[test]
fn a_transform_drives_a_slit_by_its_edges_or_by_its_centre_and_width() {
    let mut ioc = TestIoc::load(
        r#"record(ao, left) {} record(ao, right) {}
        record(transform, t) {
            field(CMTA, "$l the left edge") field(CMTB, "$r:the right") field(CMTD, "$len_x")
            field(CLCA, "C-$len_x/2") field(CLCB, "C+$LEN_X/2") field(CLCC, "($l+$r)/2") field(CLCD, "$r-$l")
            field(OUTA, "left PP") field(OUTB, "right PP")
        }"#,
    );
    for (field, value, expected) in [
        ("D", 4, [-2.0, 2.0, 0.0, 4.0]),
        ("C", 10, [8.0, 12.0, 10.0, 4.0]),
        ("A", 6, [6.0, 12.0, 9.0, 6.0]),
        ("B", 7, [6.0, 7.0, 6.5, 1.0]),
    ] {
        ioc.put(&format!("t.{field}"), value);
        assert_eq!(values(&ioc, "t", ["A", "B", "C", "D"]), expected, "after {field}");
        assert_eq!([ioc.get("left"), ioc.get("right")], expected[..2]);
    }
    assert_eq!((ioc.text("t.OAV"), ioc.text("t.IAV"), ioc.alarm("t")), ("Local PV".into(), "Constant".into(), SOUND));
}

#[test]
fn a_synonym_may_be_defined_after_its_use() {
    let mut ioc = TestIoc::load("record(transform, t) { field(B, 4) }");
    ioc.put("t.CLCA", "$gap/2");
    assert_eq!(ioc.get("t.CAV"), -1.0);
    ioc.put("t.CMTB", "$gap");
    ioc.put("t.PROC", 1);
    assert_eq!(values(&ioc, "t", ["CAV", "A"]), [0.0, 2.0]);
    ioc.put("t.CMTB", "$s");
    ioc.put("t.CLCA", "$s*$S('3 mm','%d')");
    ioc.put("t.PROC", 1);
    assert_eq!(values(&ioc, "t", ["CAV", "A"]), [0.0, 12.0]);
}

#[test]
fn a_value_is_new_if_it_was_written_or_has_a_link_unless_copt_is_always() {
    let mut ioc = TestIoc::load(
        r#"record(ai, in) { field(VAL, 5) }
        record(transform, t) {
            field(CLCA, "VAL+1") field(INPB, in) field(CLCB, "B*2") field(INPC, 7) field(CLCD, "D+1") field(OUTD, t.D)
        }"#,
    );
    ioc.put("t.A", 0);
    assert_eq!(values(&ioc, "t", ["A", "B", "C", "D"]), [0.0, 5.0, 7.0, 1.0]);
    ioc.put("t.PROC", 1);
    assert_eq!(values(&ioc, "t", ["A", "B", "D"]), [1.0, 5.0, 2.0]);
    assert!(ioc.try_put("t.B", 9).is_err() && ioc.get("t.B") == 5.0);
    ioc.put("t.COPT", "Always");
    ioc.put("t.A", 10);
    assert_eq!(values(&ioc, "t", ["A", "B"]), [11.0, 10.0]);
}

#[test]
fn a_lost_input_is_zero_unless_ivla_stops_the_transform() {
    for (action, output, forwarded) in [("Ignore error", 1.0, 1.0), ("Do Nothing", 9.0, 0.0)] {
        let mut ioc = TestIoc::load(&format!(
            r#"record(ao, out) {{ field(VAL, 9) }} record(calc, n) {{ field(CALC, "VAL+1") }}
            record(transform, t) {{
                field(IVLA, "{action}") field(INPA, gone) field(A, 3) field(CLCB, "A+1") field(OUTB, out) field(FLNK, n)
            }}"#
        ));
        ioc.put("t.PROC", 1);
        assert_eq!((ioc.get("out"), ioc.get("n")), (output, forwarded));
        assert_eq!((ioc.alarm("t"), ioc.text("t.IAV")), ((Status::Link, Severity::Invalid), "Ext PV NC".into()));
    }
}

#[test]
fn a_transform_has_the_numbers_of_the_string_calculations() {
    let mut ioc = TestIoc::load("record(transform, t) {}");
    for (expression, expected) in [
        ("0.1+0.2=0.3", 1.0),
        ("0.1+0.2>0.3?5:6", 6.0),
        ("1e-12#0", 0.0),
        ("1e-12<=0", 1.0),
        ("1e-10>0", 1.0),
        ("INT(2.6)+NINT(-1.5)", 1.0),
        ("NINT(5e9)", 5e9),
        ("2+1>?4<?9", 4.0),
        ("1<<32|0x80000000", 6_442_450_944.0),
        ("~0xFFFFFFFF", -4_294_967_296.0),
        ("NINT(D2R*R2S)+NINT(S2R*R2S)", 3601.0),
        ("B:=0;E:=2;C:=6;J:=8;1+@E*@(E+7.2)", 49.0),
        ("C:=37.5;DBL(STR(C)[0,0])", 3.0),
        ("C:=0;UNTIL(C:=C+2;C>6);D:=C", 1.0),
        ("@(1+1):=5;C+D", 13.0),
        ("ABS(NRNDM)<10", 1.0),
        ("P:=3;P*P", 9.0),
    ] {
        ioc.put("t.CLCA", expression);
        ioc.put("t.PROC", 1);
        assert_eq!((ioc.get("t.A"), ioc.alarm("t")), (expected, SOUND), "{expression}");
    }
    for (expression, malformed) in
        [("1/B>1", 0.0), ("ATAN(1/B)", 0.0), ("SQRT(-1)", 0.0), ("@16", 0.0), ("@@1", -1.0), ("1+", -1.0), ("Q", -1.0)]
    {
        ioc.put("t.CLCA", expression);
        ioc.put("t.PROC", 1);
        assert_eq!(values(&ioc, "t", ["A", "CAV"]), [9.0, malformed], "{expression}");
        assert_eq!(ioc.alarm("t"), (Status::Calc, Severity::Invalid));
    }
}

#[test]
fn what_these_records_lack_is_refused_by_name() {
    for (record, error) in [
        (r#"record(transform, t) { field(CLCC, "@@1:=2;3") }"#, "no such variable"),
        (r#"record(transform, t) { field(CLCC, "LEN(AA)") }"#, "no such variable"),
        (r#"record(transform, t) { field(CLCC, "$gap/2") }"#, "bad expression"),
        (r#"record(swait, w) { field(CALC, "A+M") }"#, "no such variable"),
        (r#"record(swait, w) { field(INPA, "w.B") }"#, "give names in INAN"),
    ] {
        assert!(refusal(record).contains(error), "{record}");
    }
}

#[test]
fn an_sseq_sends_a_string_or_a_number_as_each_destination_wants() {
    let mut ioc = TestIoc::load(
        r#"record(stringin, word) { field(VAL, "2.5 mm") } record(ai, real) { field(VAL, 1.257) }
        record(ao, number) {} record(stringout, text) {} record(stringout, copy) {}
        record(mbbo, state) { field(ZRST, shut) field(ONST, open) }
        record(waveform, chars) { field(FTVL, CHAR) field(NELM, 16) }
        record(sseq, s) {
            field(PREC, 2)
            field(DOL1, word) field(LNK1, number)    field(DOL2, real) field(LNK2, text)
            field(STR3, open) field(LNK3, state)     field(DOL4, state) field(LNK4, chars)
            field(DOL5, chars) field(LNK5, copy)     field(DOLA, 7) field(WAIT1, Wait)
        }"#,
    );
    ioc.put("s", 1);
    assert_eq!((ioc.get("number"), ioc.get("state"), ioc.alarm("s")), (2.5, 1.0, SOUND));
    assert_eq!(["text", "copy", "s.STR1", "s.STRA"].map(|name| ioc.text(name)), ["1.26", "open", "2.5 mm", "7"]);
    assert_eq!(values(&ioc, "s", ["DOA", "IXA", "DT1", "LT1", "LTA", "WERR1"]), [7.0, 9.0, 0.0, 10.0, -1.0, 1.0]);
    ioc.put("s.DO6", 3);
    ioc.put("s.STR7", "1e3 V");
    assert_eq!((ioc.text("s.STR6"), ioc.get("s.DO7")), ("3.00".into(), 1000.0));
}

const THREE_STEPS: &str = r#"record(calc, sum) { field(CALC, "VAL*10+A") } record(calc, n) { field(CALC, "VAL+1") }
    record(sseq, s) {
        field(FLNK, n) field(DO1, 1) field(LNK1, "sum.A PP")
        field(DLY2, 1) field(DO2, 2) field(LNK2, "sum.A PP") field(DOA, 3) field(LNKA, "sum.A PP")
    }"#;

#[test]
fn an_sseq_counts_its_steps_from_one() {
    for (mode, number, sum) in [("All", 0, 123), ("Specified", 0, 0), ("Specified", 10, 3), ("Mask", 0x201, 13)] {
        let mut ioc = TestIoc::load(THREE_STEPS);
        ioc.put("s.SELM", mode);
        ioc.put("s.SELN", number);
        ioc.put("s", 1);
        ioc.run(2, 600);
        assert_eq!((ioc.get("sum"), ioc.get("n"), ioc.alarm("s")), (sum.into(), 1.0, SOUND), "{mode} {number}");
        ioc.put("s.SELM", "Specified");
        ioc.put("s.SELN", 11);
        ioc.put("s", 1);
        assert_eq!(ioc.alarm("s"), (Status::Soft, Severity::Invalid));
    }
}

#[test]
fn an_abort_cuts_a_delay_short_and_drops_the_steps_and_the_request_that_wait() {
    let mut ioc = TestIoc::load(THREE_STEPS);
    assert!(ioc.try_put("s.ABORT", 1).is_err());
    let done = ioc.start_put("s", 1.0);
    ioc.put("s", 1);
    ioc.run(1, 900);
    assert!(ioc.get("s.BUSY") == 1.0 && done.try_recv().is_err());
    ioc.put("s.ABORT", 1);
    assert_eq!((values(&ioc, "s", ["BUSY", "ABORT", "ABORTING"]), done.try_recv()), ([0.0; 3], Ok(Ok(()))));
    ioc.run(3, 900);
    assert_eq!((ioc.get("sum"), ioc.get("n")), (1.0, 1.0));
}

#[test]
fn an_sseq_ignores_the_delay_of_a_step_without_links_and_forwards_even_with_no_steps() {
    let mut ioc = TestIoc::load(
        r#"record(calc, n) { field(CALC, "VAL+1") } record(sseq, s) { field(DLY1, 100) field(DO1, 5) field(FLNK, n) }"#,
    );
    ioc.put("s", 1);
    assert_eq!((ioc.get("n"), values(&ioc, "s", ["BUSY", "UDF", "SELN"])), (1.0, [0.0, 0.0, 1.0]));
}

#[test]
fn an_sseq_reads_its_selection_at_the_start_and_a_source_after_its_delay() {
    let mut ioc = TestIoc::load(
        r#"record(longout, which) { field(VAL, 2) } record(ao, in) {} record(ao, out) {}
        record(sseq, s) {
            field(SELM, Specified) field(SELL, which) field(DO1, 9) field(LNK1, out)
            field(DLY2, 3) field(DOL2, in) field(DO2, 8) field(LNK2, out)
        }"#,
    );
    ioc.put("s", 1);
    ioc.run(1, 2900);
    ioc.put("in", 4);
    ioc.put("which", 1);
    assert_eq!(ioc.get("out"), 0.0);
    ioc.run(1, 200);
    assert_eq!((ioc.get("out"), ioc.text("s.STR2"), ioc.get("s.BUSY")), (4.0, "4".into(), 0.0));
}

#[test]
fn an_sseq_sets_a_state_by_its_name_or_number_and_by_nothing_else() {
    let mut ioc =
        TestIoc::load("record(bo, b) { field(ZNAM, No) field(ONAM, Yes) } record(sseq, s) { field(LNK1, b) }");
    for (text, state) in [("Yes", 1.0), ("No", 0.0), ("1", 1.0), ("0", 0.0)] {
        ioc.put("s.STR1", text);
        ioc.put("s", 1);
        assert_eq!((ioc.get("b"), ioc.alarm("s")), (state, SOUND), "{text}");
    }
    ioc.put("s.STR1", "Maybe");
    ioc.put("s", 1);
    assert_eq!((ioc.get("b"), ioc.alarm("s")), (0.0, (Status::Link, Severity::Invalid)));
}

#[test]
fn an_sseq_takes_the_first_39_characters_of_an_array() {
    let mut ioc = TestIoc::load(&format!(
        r#"record(lso, long) {{ field(SIZV, 80) field(DOL, ["{}"]) }} record(sseq, s) {{ field(DOL1, "long.VAL$") }}"#,
        "x".repeat(60)
    ));
    ioc.put("s", 1);
    assert_eq!(ioc.text("s.STR1"), "x".repeat(39));
}

#[test]
fn an_swait_computes_as_a_calc_does() {
    let mut ioc = TestIoc::load(
        "record(swait, w) { field(A, 6.9) field(B, 3.1) field(C, 4) field(D, 7) field(E, 20) field(L, 30) }",
    );
    for (expression, expected) in [
        ("A + B", 10.0),
        ("(A + B) < (C + D)", 1.0),
        ("(A+B)<(C+D)?E:L", 20.0),
        ("(A+B)>(C+D)?E:L", 30.0),
        ("A&B", 2.0),
    ] {
        ioc.put("w.CALC", expression);
        ioc.put("w.PROC", 1);
        assert_eq!((ioc.get("w"), ioc.alarm("w")), (expected, SOUND), "{expression}");
    }
}

#[test]
fn an_swait_posts_its_event_as_its_output_option_says() {
    for (option, expected) in [
        ("Every Time", [1, 2, 3, 4, 5]),
        ("On Change", [0, 1, 1, 2, 3]),
        ("When Zero", [1, 1, 1, 1, 2]),
        ("When Non-zero", [0, 1, 2, 3, 3]),
        ("Transition To Zero", [0, 0, 0, 0, 1]),
        ("Transition To Non-zero", [0, 1, 1, 1, 1]),
        ("Never", [0; 5]),
    ] {
        let mut ioc = TestIoc::load(&format!(
            r#"record(calc, n) {{ field(CALC, "VAL+1") field(SCAN, Event) field(EVNT, 7) }}
            record(swait, w) {{ field(CALC, A) field(OEVT, 7) field(OOPT, "{option}") }}"#
        ));
        let counts = [0, 1, 1, 2, 0].map(|input| {
            ioc.put("w.A", input);
            ioc.get("n") as i32
        });
        assert_eq!(counts, expected, "{option}");
    }
}

#[test]
fn a_busy_record_names_the_states_that_its_file_does_not() {
    let ioc = TestIoc::load("record(busy, idle) {} record(busy, set) { field(VAL, 1) field(ZNAM, Still) }");
    assert_eq!(["idle", "set", "set.ZNAM"].map(|name| ioc.text(name)), ["Done", "Busy", "Still"]);
}

#[test]
fn a_move_to_where_a_motor_is_keeps_dmov_low_for_one_poll() {
    let mut ioc = TestIoc::load("record(motor, m) { field(MRES, 0.01) }");
    ioc.run(3, 30);
    let done = ioc.start_put("m", 0.0);
    ioc.run(1, 40);
    assert!(ioc.get("m.DMOV") == 0.0 && done.try_recv().is_err());
    ioc.run(1, 20);
    assert_eq!((ioc.get("m.DMOV"), done.try_recv()), (1.0, Ok(Ok(()))));
}

#[test]
fn an_sseq_takes_no_word_for_a_number_and_no_huge_number_for_zero() {
    let mut ioc = TestIoc::load("record(sseq, s) {}");
    for (text, number) in [(" 2.5 mm", 2.5), ("Infrared", 0.0), ("nano", 0.0), ("-1e400", f64::NEG_INFINITY)] {
        ioc.put("s.STR1", text);
        assert_eq!(ioc.get("s.DO1"), number, "{text}");
    }
}
