//! Numbers to and from text.

use proptest::prelude::*;
use rtioc_syntax::number::{self, NumberError, Radix};
use rtioc_syntax::printf::Spec;

use crate::{jumble, seeded};

fn written(write: impl FnOnce(&mut String) -> std::fmt::Result) -> String {
    let mut text = String::new();
    write(&mut text).unwrap();
    text
}

fn spec(flags: &str, width: usize, precision: Option<usize>, conversion: u8) -> Spec {
    let [left, plus, space, alternate, zero] = ['-', '+', ' ', '#', '0'].map(|flag| flags.contains(flag));
    Spec { left, plus, space, alternate, zero, width, precision, conversion }
}

#[test]
fn reals_take_every_form_that_c_does() {
    for (text, expected) in [
        (" -.5e1\t", Ok(-5.0)),
        ("010", Ok(10.0)),
        ("0x1.8p1", Ok(3.0)),
        ("0x1.00000000000008p0", Ok(1.0)),
        ("0x1.000000000000080001p0", Ok(1.0 + f64::EPSILON)),
        ("0x1p-1074", Ok(5e-324)),
        ("-INFINITY", Ok(f64::NEG_INFINITY)),
        ("", Err(NumberError::NoDigits)),
        ("1e", Err(NumberError::Extraneous)),
        ("1e999", Err(NumberError::Overflow)),
        ("0x1p-1075", Err(NumberError::Underflow)),
    ] {
        assert_eq!(number::parse_f64(text.as_bytes()), expected, "{text}");
    }
    assert!(number::parse_f64(b"nan(7)").unwrap().is_nan());
}

#[test]
fn integers_follow_their_radix_and_range() {
    assert_eq!(number::parse_i64(b"-0x10", Radix::Auto), Ok(-16));
    assert_eq!(number::parse_i64(b"017", Radix::Auto), Ok(15));
    assert_eq!(number::parse_i64(b"017", Radix::Decimal), Ok(17));
    assert_eq!(number::parse_i64(b"08", Radix::Auto), Err(NumberError::Extraneous));
    assert_eq!(number::parse_i64(b"9223372036854775808", Radix::Auto), Err(NumberError::Overflow));
    assert_eq!(number::parse_u64(b"-1", Radix::Auto), Ok(u64::MAX));
    assert_eq!(number::parse_i64_prefix(b"12 mm", Radix::Auto), Ok((12, &b"mm"[..])));
}

#[test]
fn fields_are_written_with_the_rounding_and_widths_of_base() {
    for (value, precision, expected) in [
        (2.5, 0, "3"),
        (-0.001, 2, "-0.00"),
        (9.9996, 3, "10.000"),
        (2e7, 6, "20000000.000"),
        (2e17, 2, " 2.00e+17"),
        (1.0, 9, " 1.000000000e+00"),
        (f64::NAN, 2, "nan"),
        (f64::INFINITY, 0, "    inf"),
    ] {
        assert_eq!(written(|out| number::write_f64(value, precision, out)), expected);
    }
    assert_eq!(written(|out| number::write_f32(2e8, 1, out)), "2.0e+08");
}

#[test]
fn conversions_honour_flags_width_and_precision() {
    for (spec, value, expected) in [
        (spec("+0", 8, Some(2), b'f'), 1.125, "+0001.12"),
        (spec("-", 9, Some(1), b'E'), 1234.0, "1.2E+03  "),
        (spec("", 0, None, b'g'), 100_000.0, "100000"),
        (spec("", 0, None, b'g'), 999_999.5, "1e+06"),
        (spec("#", 0, Some(3), b'g'), 0.0001, "0.000100"),
        (spec("0", 5, None, b'F'), f64::NEG_INFINITY, " -INF"),
    ] {
        assert_eq!(written(|out| spec.write_f64(value, out)), expected);
    }
    for (spec, value, expected) in [
        (spec("#0", 6, None, b'x'), 255, "0x00ff"),
        (spec("#", 0, None, b'o'), 8, "010"),
        (spec("0", 6, Some(3), b'd'), -7, "  -007"),
        (spec("", 0, Some(0), b'd'), 0, ""),
    ] {
        assert_eq!(written(|out| spec.write_i64(value, out)), expected);
    }
}

#[test]
fn a_precision_beyond_any_double_is_filled_with_zeros() {
    assert_eq!(written(|out| spec("", 0, Some(70_000), b'f').write_f64(f64::MAX, out)).len(), 309 + 1 + 70_000);
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn seventeen_digits_bring_any_double_back(value: f64) {
        let text = written(|out| spec("", 0, Some(17), b'g').write_f64(value, out));
        prop_assert_eq!(number::parse_f64(text.as_bytes()).map(f64::to_bits), Ok(value.to_bits()));
    }

    #[test]
    fn integers_round_trip_in_each_radix(value: u64, conversion in prop::sample::select(&b"ouxX"[..])) {
        let text = written(|out| spec("#", 30, None, conversion).write_u64(value, out));
        prop_assert_eq!(number::parse_u64(text.as_bytes(), Radix::Auto), Ok(value));
    }

    #[test]
    fn a_prefix_is_a_number_by_itself(text in jumble("0x|0x1|1|9|f|.|e|p|-|0000000|1074|inf|nan|(|)")) {
        if let Ok((value, rest)) = number::parse_f64_prefix(text.as_bytes()) {
            let prefix = &text.as_bytes()[..text.len() - rest.len()];
            prop_assert_eq!(number::parse_f64(prefix).map(f64::to_bits), Ok(value.to_bits()));
        }
    }
}
