//! The languages of scalcout and acalcout.

use std::f64::consts::{E, FRAC_PI_2, FRAC_PI_4, PI};

use proptest::prelude::*;
use rtioc_syntax::calc::script::{
    ArrayVariables, Chars, Fault, Language, MAX_LOOPS, Script, StringVariables, Workspace,
};
use rtioc_syntax::calc::{CalcError, Cause, Program};

use crate::calc::Counting;
use crate::{jumble, seeded};

const SIZE: usize = 6;

struct Strings([Chars; 12]);
/// AA to LL, and then AVAL.
struct Arrays([Vec<f64>; 13]);

impl StringVariables for Strings {
    fn string(&self, index: usize) -> Chars {
        self.0[index]
    }

    fn set_string(&mut self, index: usize, value: &[u8]) {
        self.0[index] = Chars::new(value);
    }

    fn sval(&self) -> Chars {
        Chars::new(b"before")
    }
}

impl ArrayVariables for Arrays {
    fn array(&self, index: usize) -> &[f64] {
        &self.0[index]
    }

    fn set_array(&mut self, index: usize, elements: &[f64]) {
        self.0[index] = elements.into();
    }

    fn aval(&self) -> &[f64] {
        &self.0[12]
    }
}

fn numbers() -> Counting {
    Counting(std::array::from_fn(|index| index as f64 + 1.0))
}

fn compile(text: &str, language: Language) -> Result<Script, CalcError> {
    let mut script = Script::with_capacity(language, text.len());
    script.recompile(text.as_bytes()).map(|()| script)
}

fn compiled(text: &str, language: Language) -> Script {
    compile(text, language).unwrap_or_else(|error| panic!("{text}: {error}"))
}

/// The number, and the string at a precision of 2.
fn with_strings(text: &str) -> Result<Option<(f64, String)>, Fault> {
    let given = ["valve", "-2.5 mm", "a,bc,d"];
    let mut strings = Strings(std::array::from_fn(|index| Chars::new(given.get(index).unwrap_or(&"").as_bytes())));
    let answer = compiled(text, Language::Scalcout).run(&mut numbers(), &mut strings)?;
    Ok(answer.map(|answer| (answer.number(), String::from_utf8_lossy(&answer.string(2)).into())))
}

fn with_arrays_of(size: usize, text: &str) -> Result<Option<Vec<f64>>, Fault> {
    let given = [[1.0, 2.0, 3.0, 4.0, 5.0, 6.0], [0.0, 1.0, 8.0, 4.0, -2.0, 0.0]];
    let mut arrays = Arrays(std::array::from_fn(|index| given.get(index).unwrap_or(&[7.0; SIZE]).to_vec()));
    let (script, mut workspace) = (compiled(text, Language::Acalcout), Workspace::new(SIZE));
    Ok(script.run_on_arrays(&mut numbers(), &mut arrays, size, &mut workspace)?.map(Vec::from))
}

fn with_arrays(text: &str) -> Result<Option<Vec<f64>>, Fault> {
    with_arrays_of(SIZE, text)
}

fn assert_close(found: &[f64], expected: &[f64], text: &str) {
    let is_close = |(found, expected): (&f64, &f64)| (found - expected).abs() <= 1e-12 * expected.abs().max(1.0);
    assert!(found.len() == expected.len() && found.iter().zip(expected).all(is_close), "{text} gave {found:?}");
}

fn assert_numbers(cases: &[(&str, f64)]) {
    for &(text, expected) in cases {
        let answer = with_strings(text).unwrap_or_else(|fault| panic!("{text}: {fault:?}"));
        assert_close(&[answer.unwrap().0], &[expected], text);
    }
}

fn assert_strings(cases: &[(&str, &str)]) {
    for &(text, expected) in cases {
        assert_eq!(with_strings(text).map(|answer| answer.unwrap().1), Ok(expected.into()), "{text}");
    }
}

fn assert_arrays(cases: &[(&str, [f64; SIZE])]) {
    for (text, expected) in cases {
        assert_close(&with_arrays(text).unwrap_or_else(|fault| panic!("{text}: {fault:?}")).unwrap(), expected, text);
    }
}

fn assert_filled(cases: &[(&str, f64)]) {
    cases.iter().for_each(|&(text, expected)| assert_arrays(&[(text, [expected; SIZE])]));
}

#[test]
fn both_languages_have_every_numeric_operator_and_function() {
    let cases = [
        ("A+B*C-D/B", 5.0),
        ("B^C+B**D+K%D", 27.0),
        ("-B^2", 4.0),
        ("ABS(-C)+SQRT(I)+SQR(D)", 8.0),
        ("MIN(C,B,D)*10+MAX(C,E,D)", 25.0),
        ("A+A>?E<?D", 4.0),
        ("CEIL(1.2)*10+FLOOR(1.8)", 21.0),
        ("INT(1.6)*10+NINT(-2.5)", 17.0),
        ("LOG(1000)+LN(EXP(B))+LOGE(1)", 5.0),
        ("SIN(PI/6)+COS(60*D2R)+TAN(PI/4)", 2.0),
        ("ASIN(1)+ACOS(0)", PI),
        ("ATAN(1)", FRAC_PI_4),
        ("ATAN2(0,1)", FRAC_PI_2),
        ("SINH(1)+COSH(1)", E),
        ("TANH(LN(2))", 0.6),
        ("PI*R2D+D2R*R2S+7200*S2R*R2D", 3782.0),
        ("(A<B)+(A<=A)+(B>A)+(A>=B)+(A=A)+(A==B)+(A#B)+(A!=A)", 5.0),
        ("(A&&0)+(0||B)*2+!0*4", 6.0),
        ("(E|B)+(E OR H)+(G&L)+(G AND B)+(G XOR A)", 32.0),
        ("~A+NOT B+(C<<B)+(L>>B)", 10.0),
        ("ISNAN(A,ASIN(B))+FINITE(A,B)*2+ISINF(EXP(999))*4+FINITE(A,LN(0))*8", 7.0),
        ("(A+B)<(C+D)?E:F+L+10", 5.0),
        ("A>B?1:B>C?2:3", 3.0),
        ("VAL+0x10", 116.0),
        ("@0+@(A+B)+@1.6", 8.0),
        ("A:=A+4;A*2", 10.0),
        ("D:=2;@D:=30;C;C:=0", 30.0),
        ("A+(B:=5;C:=6;B*C)+B", 36.0),
        ("until(7)", 7.0),
        ("C:=0;D:=UNTIL(C:=C+J;J:=J-1;J<1);C+D", 56.0),
        ("A:=0;B:=0;L:=UNTIL(C:=0;K:=UNTIL(A:=A+1;C:=C+1;C=3);B:=B+1;B=4);A", 12.0),
        ("B:=UNTIL(A:=A+1;A)>5;A", 6.0),
        ("A:=0;B:=UNTIL(A:=A+1;0);A+B", f64::from(MAX_LOOPS) + 1.0),
        ("A:=0;B:=UNTIL(UNTIL(A:=A+1;0));A<1010", 1.0),
    ];
    assert_numbers(&cases);
    assert_filled(&cases);
}

#[test]
fn a_conditional_that_ends_the_text_needs_no_second_arm() {
    assert_strings(&[("A=0?'x':A=1?'y'", "y")]);
    assert_eq!((with_strings("A=0?'x':A=2?'y'"), with_arrays("A>B?AA")), (Ok(None), Ok(None)));
}

#[test]
fn random_numbers_have_their_distributions() {
    let draws = |text| (0..2000).map(move |_| with_arrays(text).unwrap().unwrap());
    let mean = |text| draws(text).map(|draw| draw[0]).sum::<f64>() / 2000.0;
    assert!(mean("NRNDM").abs() < 0.15 && (mean("NRNDM^2") - 1.0).abs() < 0.2 && (mean("RNDM") - 0.5).abs() < 0.05);
    assert!(draws("ARNDM").all(|draw| draw[0] != draw[5] && draw.iter().all(|x| (0.0..1.0).contains(x))));
}

#[test]
fn an_operator_works_on_strings_only_if_both_operands_are_strings() {
    assert_strings(&[
        ("AA+\" it's \"+'\"on\"'", "valve it's \"on\""),
        ("AA-'v'", "alve"),
        ("AA-|'v'", "alve"),
        ("AA|-'v'", "vale"),
        ("AA|-'va'", "lve"),
        ("AA-'x'-''", "valve"),
        ("MAX('b','c','B')+MIN('b','c','B')", "cB"),
        ("(AA>?'w')+(AA<?'w')", "wvalve"),
        ("AA>>2", "  valve"),
        ("AA<<2", "lve"),
        ("AA<<99", ""),
        ("SVAL+@@1+@@12", "before-2.5 mm"),
        ("A=1?'yes':'no'", "yes"),
        ("'open", "open"),
    ]);
    assert_numbers(&[
        ("('b'>'a')+('b'>='b')+('10'<'9')+('b'<='a')+(AA='valve')+(AA!='Valve')", 5.0),
        ("'10'<9", 0.0),
        ("MAX('10','9',1)", 10.0),
        ("A+BB", -1.5),
        ("A+'x1.5'", 1.0),
        ("'3'*'4'", 12.0),
        ("BB|-1", -3.5),
        ("AA?1:2", 2.0),
        ("'Infrared'", 0.0),
        ("0.1+0.2=0.3", 1.0),
        ("1<<40|5e9%7", 1_099_511_627_778.0),
    ]);
}

#[test]
fn strings_and_numbers_convert() {
    assert_numbers(&[
        ("DBL('T=-.5e1 K')", -5.0),
        ("DBL(AA)", 0.0),
        ("INT('x1.9')+NINT('y-3.2')", -1.0),
        ("BYTE('a')+BYTE('')+BYTE(3)", 100.0),
        ("LEN(AA)+LEN(1)", 15.0),
        ("C:='4.5 V';C", 4.5),
    ]);
    assert_strings(&[
        ("A/C", "0.33"),
        ("A/C+LEN('')", "0.33333333"),
        ("STR(B)+STR(AA)", "2.00000000valve"),
        ("@@3:=C;DD", "3.00000000"),
        ("'1E400'", "1E400"),
        ("$P('%.0f',INT(-0.2))", "0"),
    ]);
}

#[test]
fn a_string_stops_at_39_bytes() {
    let full = "x".repeat(39);
    for text in [format!("'{full}y'"), format!("'{full}'+AA"), format!("'a'{{'a','{full}'}}+'b'")] {
        assert_strings(&[(&text, &full)]);
    }
    assert_strings(&[("AA>>1e30", &" ".repeat(39)), ("$P('%099999999999999999999d',1)", &"0".repeat(39))]);
}

#[test]
fn parts_of_a_string_are_selected_and_replaced() {
    assert_strings(&[
        ("AA[1,3]", "alv"),
        ("AA[-2,-1]", "ve"),
        ("AA[-99,99]", "valve"),
        ("AA[3,1]+AA[9,12]", ""),
        ("AA[1,-2][1,-2]", "l"),
        ("CC['a,',',d']", "bc"),
        ("CC['?','?']", "a,bc,d"),
        ("CC[',','']", "bc,d"),
        ("CC[0,'a']", ""),
        ("AA{'v','VV'}", "VValve"),
        ("AA{'?','!'}", "valve"),
        ("STR(L)[0,0]", "1"),
        ("$P('<%s>',AA)[0,1]", "<va>"),
        ("($P('<%s>',AA))[0,1]", "<v"),
        ("B:=4;DD:='';C:=UNTIL(DD:=DD+AA[B,B];B:=B-1;B<0);DD", "evlav"),
        ("B:=0;A:=UNTIL(DD:=DD+(CC[B,B]==','?'':CC[B,B]);B:=B+1;B>LEN(CC));DD", "abcd"),
        ("B:=1;AA:='';C:=UNTIL(AA:=AA+(@@B)[0,1];B:=B+1;B>12);AA", "-2a,"),
    ]);
}

#[test]
fn printf_formats_one_value() {
    assert_strings(&[
        ("PRINTF('v%6.2f;',PI)", "v  3.14;"),
        ("$P('%e',1500)+$P(' %G',1e-7)", "1.500000e+03 1E-07"),
        ("$P('%+03d',1.5)+$P(' %i',BB)+$P(' %o',8)", "+02 -3 10"),
        ("$P('%X',-1)+$P(' %hx',-1)+$P(' %lx',-1)", "FFFFFFFF ffff ffffffffffffffff"),
        ("$P('%u',5e9)", "5000000000"),
        ("$P('%-7.3s|',AA)+$P('%3c',65)+$P('%s',1)", "val    |  A1.00000000"),
        ("$P('%%%d%%',5)", "%5%"),
        ("$P('plain',0)", "plain"),
    ]);
}

#[test]
fn sscanf_gives_the_one_value_that_it_does_not_skip() {
    assert_numbers(&[
        ("SSCANF('T=0.1','%*2c%lf')", 0.1),
        ("$S('T=0.1','T=%f')", f64::from(0.1f32)),
        ("$S(' 1, -22,3','%*d ,%d,%*d')", -22.0),
        ("$S('12345','%*2d%2d')", 34.0),
        ("$S('0x1f','%i')+$S('017','%i')+$S('17','%o')+$S('1F','%X')", 92.0),
        ("$S('ffff','%hx')+$S('65535','%hd')", 65534.0),
        ("$S('5% 6','%*d%% %u')", 6.0),
        ("$S('7','%d mm')", 7.0),
    ]);
    assert_strings(&[
        ("$S(BB,'%*f%s')", "mm"),
        ("$S(BB,'%*f%2c')", " m"),
        ("$S(CC,'%*[^,],%[a-c]')", "bc"),
        ("$S(']-x','%[]-]')", "]-"),
    ]);
}

#[test]
fn binary_values_are_read_and_written_with_escapes() {
    let short = if cfg!(target_endian = "little") { r"\xe8\x03" } else { r"\x03\xe8" };
    assert_strings(&[
        ("WRITE('%hd',1000)", short),
        ("$W('%c',65)+$W('%c',0)+$W('%c',10)", r"A\0\n"),
        (r"TR_ESC('a\x42\tc')", "aB\tc"),
        (r"$T('a\0b')", "a"),
        (r"ESC($T('a\x0d\x80'))+$E('\')", r"a\r\x80\\"),
    ]);
    assert_numbers(&[
        (&format!("READ('{short}','%hu')"), 1000.0),
        (&format!("$R('abcd{short}','%*2hd%hd')+$R('abc{short}','%*3%hx')"), 2000.0),
        (r"$R('\xff','%c')+$R('\xff\xff','%hd')+$R('\xff\xff\xff\xff','%d')", -3.0),
        (r"$R('\xff\xff\xff\xff','%u')", 4_294_967_295.0),
        ("$R($W('%f',0.1),'%e')", f64::from(0.1f32)),
        ("$R($W('%lf',0.1),'%lg')", 0.1),
        ("$R($W('%ld',-70000),'%li')", -70_000.0),
    ]);
}

#[test]
fn checksums_are_those_of_their_protocols() {
    assert_strings(&[
        ("CRC16('123456789')", r"\x37\x4b"),
        (r"MODBUS('\x01\x83\x02')", r"\x01\x83\x02\xc0\xf1"),
        ("LRC('0106000A00FF')", "F0"),
        ("AMODBUS('0106')", ":0106F9"),
        (r"XOR8('A\x03')", r"\x42"),
        ("ADD_XOR8('AB')", r"AB\x03"),
        ("CRC16('')+LRC('')+XOR8('')", ""),
    ]);
}

#[test]
fn a_run_that_has_no_sound_result_says_why() {
    let faults: [(Fault, &[&str]); 7] = [
        (Fault::DivisionByZero, &["1/0>1", "A%0.5", "A/AA"]),
        (Fault::Negative, &["SQRT(-1)", "LN(BB)", "LOG(-1)", "AA<<-1"]),
        (Fault::NotFinite, &["LN(0)", "NAN", "STR(NAN)", "$P('%d',INF)", "$W('%d',NAN)"]),
        (Fault::NoSuchVariable, &["@12", "@-1", "@NAN", "@12:=1;2", "@@12:=1;2"]),
        (
            Fault::BadFormat,
            &[
                "$P(1,1)",
                "$P('%d%d',1)",
                "$P('%*d',1)",
                "$P('%n',1)",
                "$S(1,'%d')",
                "$S('1 2','%d%d')",
                "$S('1','%*d')",
            ],
        ),
        (Fault::Mismatch, &["$S(AA,'%d')", "$S('x=1','y=%d')", "$S('','%s')", "$R('a','%hd')", "$R('ab','%*2c%c')"]),
        (Fault::Malformed, &["A|-1"]),
    ];
    for (fault, texts) in faults {
        texts.iter().for_each(|text| assert_eq!(with_strings(text), Err(fault), "{text}"));
    }
    for text in ["$S(AA,'%[a')", "$W('%s',1)", "$W('',1)", "$R(AA,'%s')", "$R(AA,'%*c%*c%c')"] {
        assert_eq!(with_strings(text), Err(Fault::BadFormat), "{text}");
    }
    for (text, fault) in [
        ("SQRT(BB)", Fault::Negative),
        ("@@12", Fault::NoSuchVariable),
        ("DERIV(AA[0,1])", Fault::TooFewPoints),
        ("NDERIV(AA,0)", Fault::TooFewPoints),
        ("FITMQ(AA,AA>4)", Fault::TooFewPoints),
        ("NSMOO(AA,1e30)", Fault::TooMuchWork),
    ] {
        assert_eq!(with_arrays(text), Err(fault), "{text}");
    }
}

#[test]
fn a_malformed_script_is_refused_at_its_fault() {
    use Language::{Acalcout, Scalcout, Transform};
    for (language, text, cause, offset) in [
        (Scalcout, " ", Cause::Empty, 1),
        (Scalcout, "A:=1", Cause::NoResult, 4),
        (Scalcout, "1+(A:=1)", Cause::NoResult, 7),
        (Scalcout, "1;2", Cause::TooManyResults, 2),
        (Scalcout, "A+B:=1;2", Cause::BadAssignment, 3),
        (Scalcout, "A?B:C:=1;2", Cause::BadAssignment, 5),
        (Scalcout, "AA[1]", Cause::BadArguments, 4),
        (Scalcout, "AA[1,2", Cause::UnbalancedParenthesis, 6),
        (Scalcout, "1)", Cause::UnbalancedParenthesis, 1),
        (Scalcout, "(A?1)", Cause::UnbalancedConditional, 4),
        (Scalcout, "$P('%d',1,2)", Cause::BadArguments, 9),
        (Scalcout, "AANDB", Cause::ExpectedOperator, 2),
        (Scalcout, "A+M", Cause::NoSuchVariable, 2),
        (Scalcout, "SUM(AA)", Cause::NoSuchVariable, 0),
        (Transform, "P+AA", Cause::NoSuchVariable, 2),
        (Acalcout, "'a'", Cause::ExpectedOperand, 0),
        (Acalcout, "LEN(AA)", Cause::ExpectedOperator, 1),
        (Acalcout, "FITMQ(AA)", Cause::BadArguments, 8),
        (Acalcout, "FITQ(AA,A,B,C,D)", Cause::BadArguments, 13),
    ] {
        assert_eq!(compile(text, language).err(), Some(CalcError { cause, offset }), "{text}");
    }
    let waiting = |count: usize| format!("MAX({}AA)", "AA,".repeat(count - 1));
    assert!(with_strings(&waiting(32)).is_ok() && with_arrays(&waiting(20)).is_ok());
    for (language, text) in [(Scalcout, waiting(33)), (Acalcout, waiting(21)), (Scalcout, "@(".repeat(100_000))] {
        assert_eq!(compile(&text, language).unwrap_err().cause, Cause::TooDeep);
    }
}

#[test]
fn operators_work_element_by_element_and_repeat_a_number() {
    let huge = f64::from(1e35f32);
    assert_arrays(&[
        ("AA+BB", [1.0, 3.0, 11.0, 8.0, 3.0, 6.0]),
        ("J-AA*B", [8.0, 6.0, 4.0, 2.0, 0.0, -2.0]),
        ("AA/BB", [huge, 2.0, 0.375, 1.0, -2.5, huge]),
        ("AA%BB", [huge, 0.0, 3.0, 0.0, 1.0, huge]),
        ("AA^(AA+1)", [1.0, 4.0, 9.0, 16.0, 25.0, 36.0]),
        ("(AA>BB)+(AA=BB)*2", [1.0, 1.0, 0.0, 2.0, 1.0, 1.0]),
        ("AA&3|!BB*8", [9.0, 2.0, 3.0, 0.0, 1.0, 10.0]),
        ("MAX(2,BB,AA-2)", [2.0, 2.0, 8.0, 4.0, 3.0, 4.0]),
        ("AA<?BB", [0.0, 1.0, 3.0, 4.0, -2.0, 0.0]),
        ("ANEG(BB)", [0.0, 1.0, 8.0, 4.0, 0.0, 0.0]),
        ("APOS(BB)", [0.0, 0.0, 0.0, 0.0, -2.0, 0.0]),
        ("BB?AA:IX", [0.0, 1.0, 2.0, 3.0, 4.0, 5.0]),
        ("CUM(AA)", [1.0, 3.0, 6.0, 10.0, 15.0, 21.0]),
        ("CUM(ARR(2))+CUM(1)", [3.0, 5.0, 7.0, 9.0, 11.0, 13.0]),
        ("@@2:=-@@0;DD:=1;CC+DD+AVAL", [7.0, 6.0, 5.0, 4.0, 3.0, 2.0]),
        ("CC:=1;DD:=1;B:=1;A:=UNTIL(DD:=DD+(CC>>B);B:=B+1;B>5);DD", [1.0, 2.0, 3.0, 4.0, 5.0, 6.0]),
    ]);
    assert_filled(&[
        ("B+DBL(AA)", 3.0),
        ("1e-12=0", 0.0),
        ("C:=AA+4;C", 5.0),
        ("ISNAN(1,ASIN(AA))+FINITE(LN(IX))*2+FINITE(AA,BB)*4", 5.0),
        ("L:=0;K:=UNTIL(@L:=BB[L,L];L:=L+1;L>3);C*10+D", 84.0),
    ]);
}

#[test]
fn elements_are_selected_joined_and_shifted() {
    assert_arrays(&[
        ("AA[2,4]", [3.0, 4.0, 5.0, 0.0, 0.0, 0.0]),
        ("AA[-2,99]", [5.0, 6.0, 0.0, 0.0, 0.0, 0.0]),
        ("AA[4,1]", [0.0; SIZE]),
        ("AA{2,-2}", [0.0, 0.0, 3.0, 4.0, 5.0, 0.0]),
        ("CAT(CAT(AA[0,1],9),BB[2,5])", [1.0, 2.0, 9.0, 8.0, 4.0, -2.0]),
        ("CAT(AA,9)", [1.0, 2.0, 3.0, 4.0, 5.0, 6.0]),
        ("AA:=0;L:=0;K:=UNTIL(AA:=CAT(AA[0,L],@L);L:=L+1;L>3);AA", [0.0, 1.0, 2.0, 3.0, 4.0, 0.0]),
        ("AA>>2", [0.0, 0.0, 1.0, 2.0, 3.0, 4.0]),
        ("AA<<2", [3.0, 4.0, 5.0, 6.0, 0.0, 0.0]),
        ("AA>>-1e30", [0.0; SIZE]),
        ("BB<<0.25", [0.25, 2.75, 7.0, 2.5, -1.5, 0.375]),
        ("BB>>1.25", [0.0, 0.0, 0.75, 6.25, 5.0, -0.5]),
    ]);
}

#[test]
fn a_summary_covers_the_extent_of_a_range() {
    assert_filled(&[
        ("AMAX(BB)*10+AMIN(BB)", 78.0),
        ("IXMAX(BB)*10+IXMIN(BB)", 24.0),
        ("AMIN(AA[2,3])", 3.0),
        ("SUM(AA)+SUM(AA[0,1]+100)", 224.0),
        ("AVG(AA)*10+AVG(AA[3,5])", 40.0),
        ("AVG(AA{2,3})", 1.75),
        ("STD(AA)^2+STD(AA[1,1])", 3.5),
        ("IXZ(AA-2.25)", 1.25),
        ("IXZ(AA)+IXNZ(AA*1e-10)", -2.0),
        ("IXNZ(BB)", 1.0),
        ("FWHM(BB)", (3.0 + 1.0 / 6.0) - (1.0 + 2.0 / 7.0)),
        ("FWHM(AA)", 2.5),
        ("AMAX(C)+AVG(C)+SUM(C)+STD(C)+FWHM(C)+IXMAX(C)+IXZ(0)+DERIV(C)+FITPOLY(C)", 9.0),
    ]);
}

#[test]
fn arrays_are_smoothed_differentiated_and_fitted() {
    assert_arrays(&[
        ("SMOO(BB)", [0.0, 1.0, 4.125, 3.0625, -2.0, 0.0]),
        ("NSMOO(BB,1)[0,4]", [0.0, 1.0, 4.125, 4.0, -2.0, 0.0]),
        ("NSMOO(BB,3)-SMOO(SMOO(SMOO(BB)))", [0.0; SIZE]),
        ("DERIV(IX^2+IX)", [1.0, 3.0, 5.0, 7.0, 9.0, 11.0]),
        ("NDERIV(BB,1)", [-2.0, 4.0, 1.5, -5.0, -2.0, 6.0]),
        ("NDERIV(AA[0,3],50)", [1.0, 1.0, 1.0, 1.0, 0.0, 0.0]),
        ("FITPOLY(IX^3)", [3.0, -3.2, 5.6, 29.4, 68.2, 122.0]),
        ("FITQ(AA[1,4])", [2.0, 3.0, 4.0, 5.0, 0.0, 0.0]),
        ("FITMPOLY(IX^2+(IX=1)*50,IX#1)", [0.0, 1.0, 4.0, 9.0, 16.0, 25.0]),
    ]);
    assert_filled(&[
        ("FITQ(B)", 2.0),
        ("CC:=FITQ(3-IX*2+IX^2*5,J,K,L);J*100+K*10+L", 285.0),
        ("CC:=FITMQ(IX*4+(IX=4),IX#4,AA,@0);A*100+J", 410.0),
    ]);
}

/// Well-formed text with every kind of operand in every place. `_` in a form stands for an operand.
fn script(leaves: &'static str, forms: &'static str) -> impl Strategy<Value = String> {
    let pick = |words: &'static str| prop::sample::select(words.split(' ').collect::<Vec<_>>());
    pick(leaves).prop_map(String::from).prop_recursive(4, 20, 3, move |inner| {
        (pick(forms), prop::collection::vec(inner, 4)).prop_map(|(form, operands)| {
            let mut pieces = form.split('_');
            let first = pieces.next().map(String::from).unwrap();
            pieces.zip(operands).fold(first, |text, (piece, operand)| format!("{text}({operand}){piece}"))
        })
    })
}

#[test]
fn an_integer_that_is_scanned_keeps_all_its_digits_or_does_not_match() {
    assert_numbers(&[
        ("$S('5000000000','%d')", 5e9),
        ("$S('-3000000000','%i')", -3e9),
        ("$S('100000001','%x')", 4294967297.0),
    ]);
    for text in ["$S('18446744073709551615','%d')", "$S('-18446744073709551615','%ld')"] {
        assert_eq!(with_strings(text), Err(Fault::Mismatch), "{text}");
    }
}

#[test]
fn a_complement_has_32_bits_among_arrays_and_64_among_strings() {
    assert_arrays(&[("~0xFFFFFF00&0xFF", [255.0; SIZE]), ("NOT 0xFFFFFFFF", [0.0; SIZE])]);
    assert_numbers(&[("~0xFFFFFF00&0xFF", 255.0), ("NOT 0xFFFFFFFF", -4294967296.0)]);
}

#[test]
fn an_array_cannot_be_shifted_by_nan() {
    assert_eq!(with_arrays("AA>>NAN"), Err(Fault::NotFinite));
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn numbers_come_out_as_on_the_accumulator_machine(
        text in script("A C 0 2.5 -7 VAL", "_+_ _-_*_ _<=_ _#_ MAX(_,_) _&_ _<<(_&3) ~_ -_ NINT_ MIN(_,_,_) _?_:_ _&&_||_"),
    ) {
        let program = Program::new(text.as_bytes()).unwrap();
        prop_assert_eq!(with_strings(&text).unwrap().unwrap().0, program.run(&mut numbers()).unwrap());
    }

    #[test]
    fn no_string_script_panics_or_outgrows_a_string(text in script(
        r"AA BB '' '\x' 'é' 0 1 -3 40 1e30 -1e30 NAN SVAL",
        "_+_ _-_ _|-_ _<<_ _>>_ _%_ _[_,_] _{_,_} MAX(_,_,_) DBL_ ESC_ $T_ MODBUS_ AMODBUS_ @@_ @@_:=_;_ _?_:_ STR_",
    )) {
        if let Ok(Some((_, string))) = with_strings(&format!("({text})")) {
            prop_assert!(string.chars().count() < 40);
        }
    }

    #[test]
    fn no_format_panics(format in jumble("%|%|%|*|0|9|.|-|#|h|l|d|i|x|f|g|c|s|[|^|]|,| "), input in jumble("1|-|0x|f|.|e|,| |\\|%")) {
        let (format, input) = (format.replace('\'', ""), input.replace('\'', ""));
        for call in [format!("$P('{format}','{input}')"), format!("$W('{format}',-3)"), format!("$S('{input}','{format}')"), format!("$R('{input}','{format}')")] {
            prop_assert!(matches!(with_strings(&call), Ok(Some(_)) | Err(Fault::BadFormat | Fault::Mismatch | Fault::NotFinite)));
        }
    }

    #[test]
    fn no_array_script_panics_or_changes_the_size(size in 1..=SIZE, text in script(
        "AA BB IX A 0 1 3 -2 0.5 1e30 -1e30 NAN",
        "_+_ _%_ _^_ _>>_ _[_,_] _{_,_} CAT(_,_) MIN(_,_,_) ISNAN(_,_) SMOO_ NSMOO(_,_<?9) DERIV_ NDERIV(_,_) FWHM_ IXZ_ \
         STD_ AMAX_ CUM_ FITQ(_,_) FITMQ(_,_,_) @@_:=_;_ _?_:_",
    )) {
        if let Ok(result) = with_arrays_of(size, &text) {
            prop_assert_eq!(result.map(|elements| elements.len()), Some(size));
        }
    }

    #[test]
    fn any_text_runs_or_is_refused_at_one_of_its_bytes(
        text in jumble("A|AA|1|1|@|'|+|-|(|)|[|]|{|}|?|:|:=|;|,|MAX|UNTIL|$P|FITQ| ").prop_map(|text| text.chars().take(9).collect::<String>()),
    ) {
        for language in [Language::Scalcout, Language::Acalcout] {
            match compile(&text, language) {
                Err(error) => prop_assert!(error.offset <= text.len()),
                Ok(_) if language == Language::Scalcout => prop_assert_ne!(with_strings(&text).err(), Some(Fault::Malformed)),
                Ok(_) => prop_assert_ne!(with_arrays(&text).err(), Some(Fault::Malformed)),
            }
        }
    }
}
