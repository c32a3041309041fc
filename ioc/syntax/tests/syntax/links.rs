//! Links, and the JSON inside them.

use proptest::prelude::*;
use rtioc_syntax::json::{self, Json};
use rtioc_syntax::link::{self, LinkError, LinkText, Maximize, Process, PvLink};

use crate::{jumble, seeded};

#[test]
fn links_are_told_apart_by_their_shape() {
    let pv = |name, process, severity| LinkText::Pv(PvLink { name, process, severity });
    for (text, expected) in [
        (" ", LinkText::Empty),
        (" 0x1f ", LinkText::Constant("0x1f")),
        ("[1, 2]", LinkText::Constant("[1, 2]")),
        ("{const:1}", LinkText::Json("{const:1}")),
        ("1a", pv("1a", Process::Npp, Maximize::Nms)),
        ("CPU:MS.VAL MSI CPP", pv("CPU:MS.VAL", Process::Cpp, Maximize::Msi)),
        ("old\t.PP.MS", pv("old", Process::Pp, Maximize::Ms)),
    ] {
        assert_eq!(link::parse(text), Ok(expected));
    }
}

#[test]
fn each_hardware_address_prints_in_its_standard_form() {
    for (text, kind, shown) in [
        ("@ a b", "INST_IO", "@ a b"),
        ("# C0x10S 2", "VME_IO", "#C16 S2 @"),
        ("#L1 A2 C3 S4 @p", "AB_IO", "#L1 A2 C3 S4 @p"),
        ("#B1 C2 N3 F4", "CAMAC_IO", "#B1 C2 N3 A0 F4 @"),
        ("#L1 A2 @p@q", "GPIB_IO", "#L1 A2 @p@q"),
        ("#L1 N2 P3 S4", "BITBUS_IO", "#L1 N2 P3 S4 @"),
        ("#L1 B2 G3", "BBGPIB_IO", "#L1 B2 G3 @"),
        ("#V1 C2 S3", "VXI_IO", "#V1 C2 S3 @"),
        ("#V1 S3", "VXI_IO", "#V1 S3 @"),
        ("#R1 M2 D3 E4", "RF_IO", "#R1 M2 D3 E4"),
    ] {
        let Ok(LinkText::Hardware(address)) = link::parse(text) else { panic!("{text} is not an address") };
        assert_eq!((address.kind(), address.to_string().as_str()), (kind, shown));
    }
    assert_eq!(link::parse("#C1 S"), Err(LinkError::BadNumber('S')));
    assert_eq!(link::parse("#S1 C2"), Err(LinkError::UnknownForm));
}

#[test]
fn json_may_be_relaxed() {
    let parsed =
        json::parse(r"{a: [+1, -0x1F, .5, 2., -Infinity, null, true,], /* c */ 'b c': '\x41\ud83d\ude00\n',} // d");
    let reals = [0.5, 2.0, f64::NEG_INFINITY].map(Json::Real);
    let items = [&[Json::Integer(1), Json::Integer(-31)][..], &reals, &[Json::Null, Json::Bool(true)]].concat();
    let members = vec![("a".into(), Json::Array(items)), ("b c".into(), Json::String("A😀\n".into()))];
    assert_eq!(parsed, Ok(Json::Object(members)));
}

#[test]
fn bad_json_is_refused_at_its_fault() {
    let deep = "[".repeat(100_000);
    for (text, offset) in [
        ("", 0),
        ("[1 2]", 3),
        ("[010]", 1),
        ("[word]", 1),
        ("{a 1}", 3),
        ("['a]", 1),
        ("1 2", 2),
        ("9223372036854775808", 0),
        (&deep, 64),
    ] {
        assert_eq!(json::parse(text).map_err(|error| error.offset), Err(offset));
    }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn json_values_round_trip(integer: i64, real: f64, bytes: Vec<u8>) {
        let string: String = bytes.iter().map(|byte| format!("\\x{byte:02x}")).collect();
        let expected = Json::Array(vec![Json::Integer(integer), Json::Real(real), Json::String(bytes)]);
        prop_assert_eq!(json::parse(&format!("[{integer},{real:e},'{string}']")), Ok(expected));
    }

    #[test]
    fn json_errors_point_into_the_text(text in jumble("[|['|{a:|]|}|,|'|\\|\\u|\\x|d800|1|é|/*|*/|//")) {
        prop_assert!(json::parse(&text).err().is_none_or(|error| error.offset <= text.len()));
    }

    #[test]
    fn a_printed_address_means_the_same(text in "#( ?[CSLAV] ?-?[0-9x]{0,2}){1,4}(@.{0,5})?") {
        if let Ok(LinkText::Hardware(address)) = link::parse(&text) {
            let shown = address.to_string();
            prop_assert_eq!(link::parse(&shown), Ok(LinkText::Hardware(address)));
        }
    }
}
