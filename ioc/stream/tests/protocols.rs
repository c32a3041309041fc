//! Protocols against literal bytes, in both directions. No run may allocate.

use rtioc_stream::{Call, Fault, Machine, ProtocolFile, Request, Room, Routine, Value};
use rtioc_syntax::{Diagnostic, Source};

use Value::{Integer, Real, Text};

fn compile(text: &str, call: &str) -> Result<Machine, Diagnostic> {
    let mut protocol = ProtocolFile::parse(Source::new("p.proto", text))?.compile(&Call::parse(call).unwrap().0)?;
    protocol.slots.iter_mut().for_each(|slot| slot.furnish(Room { elements: 1, text_bytes: 39, accepts: None }));
    Ok(Machine::new(protocol, 64))
}

fn without_allocating<R>(work: impl FnOnce() -> R) -> R {
    let mut result = None;
    assert_eq!(allocation_counter::measure(|| result = Some(work())).count_total, 0);
    result.unwrap()
}

fn print(format: &str, value: Value<'_>) -> Option<Vec<u8>> {
    let mut machine = compile(&format!("p {{ out \"{format}\" }}"), "p").unwrap();
    machine.slots().iter_mut().for_each(|slot| slot.is_full = slot.push(value));
    (without_allocating(|| machine.start(Routine::Main, false)) == Request::Write).then(|| machine.output().clone())
}

/// Whether `input` matches, and gives `expected` if the format has a value.
fn scans(format: &str, input: &[u8], expected: Value<'_>) -> bool {
    let mut machine = compile(&format!("p {{ in \"{format}\" }}"), "p").unwrap();
    machine.start(Routine::Main, false);
    let matches = without_allocating(|| machine.feed(input, true)).1 == Request::Finish(Ok(()));
    assert!(!matches || machine.slots().iter().all(|slot| slot.values().eq([expected])), "{format} gave another value");
    matches
}

#[test]
fn converters_write_and_read_the_same_bytes() {
    let cases: &[(&str, &str, Value<'_>, &[u8])] = &[
        ("%+08.2f", "%f", Real(1.5), b"+0001.50"),
        ("%.1E", "%g", Real(-1500.0), b"-1.5E+03"),
        ("%5d", "%d", Integer(-42), b"  -42"),
        ("%#x", "%i", Integer(255), b"0xff"),
        ("%#o", "%i", Integer(8), b"010"),
        ("%u", "%u", Integer(-1), b"18446744073709551615"),
        ("%-4s|", "%s  |", Text(b"ab"), b"ab  |"),
        ("%{A|B\\|C}", "%{A|B\\|C}", Integer(1), b"B|C"),
        ("%#{n=-1|z|f=10}", "%#{n=-1|z|f=10}", Integer(0), b"z"),
        ("%08b", "%b", Integer(5), b"00000101"),
        ("%#.4B.!", "%#B.!", Integer(3), b"!!.."),
        ("%.2r", "%2r", Integer(-2), b"\xff\xfe"),
        ("%#04.2r", "%#04r", Integer(0xfffe), b"\xfe\xff\0\0"),
        ("%3r", "%3r", Integer(-128), b"\xff\xff\x80"),
        ("%R", "%R", Real(1.0), b"\x3f\x80\0\0"),
        ("%#8R", "%#8R", Real(-2.0), b"\0\0\0\0\0\0\0\xc0"),
        ("%.4D", "%2D", Integer(1234), b"\x12\x34"),
        ("%#+.3D", "%#+2D", Integer(-123), b"\x23\xf1"),
        ("%+.3m", "%m", Real(0.0123), b"+123-04"),
        ("%T(%.2s)", "%T(%.2s)", Real(1e9 + 0.25), b"1000000000.25"),
    ];
    for &(output, input, value, bytes) in cases {
        assert_eq!(print(output, value).as_deref(), Some(bytes), "{output}");
        assert!(scans(input, bytes, value), "{input}");
    }
}

#[test]
fn output_follows_its_flags() {
    let cases: &[(&str, Value<'_>, Option<&[u8]>)] = &[
        ("%2X", Integer(0x1ab), Some(b"AB")),
        ("%c", Integer(65), Some(b"A")),
        ("%04.2s", Text(b"abc"), Some(b"\0\0ab")),
        ("%#{a|other=?}", Integer(9), Some(b"other")),
        ("%{a|b}", Integer(2), None),
        ("\\x02\\065\\65%%\\_\\?", Integer(0), Some(b"\x025A% ")),
        ("%T(%.1s)", Real(1.99), Some(b"2.0")),
        ("%T", Real(f64::NAN), None),
        ("abcabcabcabc%#+-10.2/ab/X/", Integer(0), Some(b"abcXcXcabc")),
        ("aaa%#.2/a/<&>/", Integer(0), Some(b"a<a>a")),
        ("0a1b2c%#/..\\B/&:/", Integer(0), Some(b"0a:1b:2c")),
        ("on off%#/(\\w+) (\\w+)/\\U2 \\u1/", Integer(0), Some(b"OFF On")),
    ];
    for &(format, value, bytes) in cases {
        assert_eq!(print(format, value).as_deref(), bytes, "{format}");
    }
}

#[test]
fn input_follows_its_flags() {
    let cases: &[(&str, &[u8], Value<'_>)] = &[
        ("%*f%f", b"1 2", Real(2.0)),
        ("%?dx", b"x", Integer(0)),
        ("%2d%*d", b" 1234", Integer(12)),
        ("% 2d%*d", b" 1234", Integer(1)),
        ("%#f", b"- 1.5", Real(-1.5)),
        ("%f V", b"1e3 V", Real(1000.0)),
        ("%-x", b"-1F", Integer(-31)),
        ("%3c\\?", b" a b", Text(b" a ")),
        ("%[]a-c]%*[^x]", b"]cab9", Text(b"]cab")),
        ("%.2/(a+?)(a*b|c)/!", b"xaaab!", Text(b"aab")),
        ("%#/([^-]*)-/-\\1/%f", b"1.5-", Real(-1.5)),
        ("%/{a{2}[[&&][[:digit:]]+}/", b"{aa&12}", Text(b"{aa&12}")),
        ("%#/,//%d%<xor>", b"1,0-", Integer(10)),
        ("%T(%d %b %Y %r %+0100)", b"2 OCT 1970 01:00:01 PM", Real(274.0 * 86400.0 + 43201.0)),
        ("%T(%Y%m%d%H%M%.3S%z)", b"19700101000000.050-01:30", Real(5400.05)),
    ];
    for &(format, input, value) in cases {
        assert!(scans(format, input, value), "{format}");
    }
    let mismatches: &[(&str, &[u8])] = &[
        ("%d", b"1x"),
        ("%d", b"9223372036854775808"),
        ("%u", b"-1"),
        ("%x", b"-1"),
        ("%f", b"- 1"),
        ("%f", b"--1"),
        ("%!3d", b"12"),
        ("%4r", b"abc"),
        ("%D", b"\x1a"),
        ("%/^b/", b"ab"),
        ("a%<sum>", b"ab"),
        ("%?4D%*s", b"U"),
        ("%?2r%*s", b"U"),
        ("%T(%F)", b"2023-02-29"),
    ];
    for &(format, input) in mismatches {
        assert!(!scans(format, input, Integer(0)), "{format}");
    }
}

/// The CRCs' are those of the catalogue of parametrised CRC algorithms; the others are StreamDevice's.
#[test]
fn checksums_have_their_published_check_values() {
    let published = "sum=DD sum8=DD sum16=01DD sum32=000001DD negsum=23 nsum8=23 -sum16=FE23 nsum32=FFFFFE23 notsum=22 \
        ~sum=22 xor=31 xor8=31 xor8ff=CE xor7=31 crc8=F4 ccitt8=A1 crc16=FEE8 crc16r=BB3D modbus=4B37 ccitt16=29B1 \
        ccitt16a=E5CC ccitt16x=31C3 crc16c=31C3 xmodem=31C3 crc32=FC891918 crc32r=CBF43926 jamcrc=340BC6D9 \
        adler32=091E01DE hexsum8=2D CPI=7E leybold=22 brksCryo=4A lrc=23 hexlrc=A7 bitsum=21 bitsum8=21 bitsum16=0021 \
        bitsum32=00000021 hv_mps=63";
    let plain =
        published.split(' ').map(|pair| pair.split_once('=').unwrap()).map(|(name, sum)| (format!("0<{name}>"), sum));
    let flagged = [("#<modbus>", "7K"), ("-<sum>", "=="), ("+<sum16>", "00477"), ("02.6<xor>", "33")];
    for (format, sum) in plain.chain(flagged.map(|(format, sum)| (format.to_owned(), sum))) {
        let (format, message) = (format!("123456789%{format}"), format!("123456789{sum}"));
        assert_eq!(print(&format, Integer(0)).unwrap(), message.as_bytes(), "{format}");
        assert!(scans(&format, message.to_lowercase().replace('k', "K").as_bytes(), Integer(0)), "{format}");
    }
}

#[test]
fn variables_arguments_and_earlier_protocols_are_inserted() {
    let text = r#"terminator = CR; head = STX "\$1:"; n = 7;
        inner { Terminator = LF; out $head, '\${n}\$0' $2 -1; }  # a comment
        OUTER { n = 8; inner }"#;
    let mut machine = compile(text, r"Outer( f(a,b)\, , 0x41 )").unwrap();
    assert_eq!(machine.start(Routine::Main, false), Request::Write);
    assert_eq!(machine.output(), b"\x02f(a,b),:8outerA\xff\r");
}

#[test]
fn errors_point_at_their_line_and_column() {
    let doubling = format!("a = 1; {}", "a = $a $a;".repeat(40));
    let cases = [
        ("p {\n  out \"a;\n}", (2, 7), "does not end"),
        ("p { out \"a\"\n in \"b\"; }", (2, 2), "`;` missing"),
        ("p { out \"ab%<ccitt1>\"; }", (1, 12), "could mean ccitt16, ccitt16a, ccitt16x"),
        ("p { out \"ab%<crc61>\"; }", (1, 12), "`crc16`"),
        ("p { in \"%/(?=a)/\"; }", (1, 9), "look-around"),
        ("p { out $2; }", (1, 9), "no argument 2"),
        ("p { @oops { } }", (1, 5), "no handler"),
        ("p { wait 1.5; }", (1, 10), "whole number"),
        ("p { out;", (1, 1), "no closing"),
    ];
    for (text, position, cause) in cases {
        let error = compile(text, "p(1)").err().unwrap();
        assert!(error.message().contains(cause), "{error}");
        assert_eq!(error.position(), Some(position), "{error}");
    }
    assert!(compile(&doubling, "p").err().unwrap().message().contains("too large"));
}

#[test]
fn a_message_ends_at_its_terminator_its_size_or_a_silence() {
    let ending = |settings: &str, input: &[u8]| {
        let mut machine = compile(&format!("{settings} p {{ in \"%d\" }}"), "p").unwrap();
        machine.start(Routine::Main, false);
        match machine.feed(input, false) {
            (used, Request::Read(_)) => (used, machine.silence()),
            ended => ended,
        }
    };
    assert_eq!(ending("Terminator = CR LF;", b"1\r\n2"), (3, Request::Finish(Ok(()))));
    assert_eq!(ending("Terminator = CR LF;", b"1\r"), (2, Request::Finish(Err(Fault::ReadTimeout))));
    assert_eq!(ending("MaxInput = 2;", b"123"), (2, Request::Finish(Ok(()))));
    assert_eq!(ending("", b"123"), (3, Request::Finish(Ok(()))));
    assert_eq!(ending("", b""), (0, Request::Finish(Err(Fault::ReplyTimeout))));
    assert_eq!(ending("", &[b'1'; 9999]).1, Request::Finish(Err(Fault::Overflow)));
}

#[test]
fn a_comparison_asks_for_the_present_value() {
    let mut machine = compile("p { in \"%=.1f\" }", "p").unwrap();
    for (input, outcome) in [(b"2.5", Ok(())), (b"2.6", Err(Fault::Mismatch(0)))] {
        assert_eq!(machine.start(Routine::Main, false), Request::Exchange(0..1));
        let slot = &mut machine.slots()[0];
        slot.clear();
        slot.is_full = slot.push(Real(2.5));
        machine.proceed();
        assert_eq!(machine.feed(input, true).1, Request::Finish(outcome));
    }
}

#[test]
fn any_integer_survives_each_integer_format() {
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..300 {
        let value = Integer(random.i64(..) >> random.u32(..64));
        for (output, input) in
            [("%d", "%d"), ("%x", "%x"), ("%o", "%o"), ("%#b", "%#b"), ("%.8r", "%8r"), ("%+.19D", "%+10D")]
        {
            assert!(scans(input, &print(output, value).unwrap(), value), "{output} {value:?}");
        }
    }
}

#[test]
fn no_protocol_or_input_panics_or_allocates_in_a_run() {
    const PARTS: &str = "%d %3s %#f %?x %*2r %+2D %#B01 %m %T %T(%y%b%e%p%3f%z) %T(%c%j%U%C%Z%s) %[a-] %{a|} %/a*|(b)/ %#/1?/&&/ \
        %-2<crc8> %8R %=d %!2c %(x)s \\? \\_ \\x a 1 , % . $ \\$1 \\ \" ; } { ° \n";
    let (mut random, parts) = (fastrand::Rng::with_seed(2), PARTS.split(' ').collect::<Vec<_>>());
    let mut compiled = 0;
    for _ in 0..5000 {
        let mut string = || (0..random.usize(..4)).map(|_| parts[random.usize(..parts.len())]).collect::<String>();
        let text = format!(
            "Terminator = 1 LF; p {{ in \"{}\"; out \"{}\"; @mismatch {{ in \"{}\" }} }}",
            string(),
            string(),
            string()
        );
        let Ok(mut machine) = compile(&text, "p(é)") else { continue };
        compiled += 1;
        let input: Vec<u8> =
            (0..random.usize(..30)).map(|_| *random.choice(b"011-+ .:abx\x01\n\xff\0").unwrap()).collect();
        without_allocating(|| {
            let mut request = machine.start(Routine::Main, random.bool());
            for _ in 0..8 {
                request = match request {
                    Request::Read(_) | Request::Listen if random.u8(..4) == 0 => machine.silence(),
                    Request::Read(_) | Request::Listen => {
                        machine.feed(&input[random.usize(..=input.len())..], random.bool()).1
                    }
                    Request::Exchange(_) => {
                        for slot in machine.slots() {
                            slot.clear();
                            let values = [Integer(random.i64(..)), Real(random.f64() * 5e11 - 1e11), Text(&input)];
                            slot.is_full = !slot.is_input && values.into_iter().any(|value| slot.push(value));
                        }
                        machine.proceed()
                    }
                    Request::Finish(_) => break,
                    _ => machine.proceed(),
                };
            }
        });
    }
    assert!(compiled > 500, "only {compiled} protocols compiled");
}
