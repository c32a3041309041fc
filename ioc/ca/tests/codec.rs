//! Messages and values against literal bytes, and against seeded random input.

use std::net::Ipv4Addr;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use rtioc_ca::codec::{Access, EventMask, Frame, Header, Reply, Request, Status, Version, command};
use rtioc_ca::dbr::{self, Acknowledgement, Alarm, DbrType, Family, Kind, Limits, Properties, Stamp, States, Value};

const LIMIT: usize = 1 << 20;
const DOUBLE: DbrType = DbrType::new(Family::Plain, Kind::Double);
const ONE_AND_A_HALF: Value = Value { dbr_type: DOUBLE, count: 1, bytes: &1.5f64.to_be_bytes() };

#[test]
fn each_request_is_these_bytes() {
    use Request::*;
    let (sid, cid, id, dbr_type, count, value) = (0xa, 0xb, 0xc, DOUBLE, 2, ONE_AND_A_HALF);
    let mask = EventMask::VALUE | EventMask::ALARM;
    let version = self::Version { minor: 13, priority: 1, sequence: 9 };
    let short_string = Value { dbr_type: DbrType::STRING, count: 1, bytes: b"on\0\0\0\0\0\0" };
    #[rustfmt::skip]
    let table = [
        ("0000 0000 0001 000d 00000009 00000000", Request::Version(version)),
        ("0006 0008 0005 000d 0000000b 0000000b 7076000000000000", Search { name: b"pv", cid, minor: 13, reply_if_missing: false }),
        ("0014 0008 0000 0000 00000000 00000000 6f70000000000000", ClientName(b"op")),
        ("0015 0010 0000 0000 00000000 00000000 3132333435363738 0000000000000000", HostName(b"12345678")),
        ("0012 0008 0000 0000 0000000b 0000000d 7076000000000000", CreateChannel { name: b"pv", cid, minor: 13 }),
        ("000c 0000 0000 0000 0000000a 0000000b", ClearChannel { sid, cid }),
        ("0003 0000 0006 0002 0000000a 0000000c", Read { sid, id, dbr_type, count }),
        ("000f 0000 0006 fffe 0000000a 0000000c", ReadNotify { sid, id, dbr_type, count: 0xfffe }),
        ("000f ffff 0006 0000 0000000a 0000000c 00000000 0000ffff", ReadNotify { sid, id, dbr_type, count: 0xffff }),
        ("0004 0008 0000 0001 0000000a 0000000c 6f6e000000000000", Write { sid, id, value: short_string }),
        ("0013 0008 0006 0001 0000000a 0000000c 3ff8000000000000", WriteNotify { sid, id, value }),
        ("0001 0010 0006 0002 0000000a 0000000c 000000000000000000000000 0005 0000", Subscribe { sid, id, dbr_type, count, mask }),
        ("0002 0000 0006 0002 0000000a 0000000c", Unsubscribe { sid, id, dbr_type, count }),
        ("0008 0000 0000 0000 00000000 00000000", EventsOff),
        ("0009 0000 0000 0000 00000000 00000000", EventsOn),
        ("000a 0000 0000 0000 00000000 00000000", ReadSync),
        ("0017 0000 0000 0000 00000000 00000000", Echo),
        ("0018 0000 0000 0000 00000000 7f000001", RepeaterRegister { client: Ipv4Addr::LOCALHOST }),
    ];
    for (text, request) in table {
        let bytes = hex(text);
        assert_eq!(written(|out| request.encode(out)), bytes, "{request:?}");
        assert_eq!(Request::decode(&bytes, LIMIT), Ok(Some((request, &[][..]))));
        assert!((0..bytes.len()).all(|end| Request::decode(&bytes[..end], LIMIT) == Ok(None)), "{request:?}");
    }
}

#[test]
fn each_reply_is_these_bytes() {
    use Reply::*;
    let (sid, cid, id, dbr_type, count, value, status) = (0xa, 0xb, 0xc, DOUBLE, 2, ONE_AND_A_HALF, Status::NORMAL);
    let request = Header { command: 4, payload_bytes: 8, data_type: 6, count: 1, parameter1: sid, parameter2: id };
    let (local, nothing) = (Ipv4Addr::LOCALHOST, Value { bytes: &[], ..value });
    #[rustfmt::skip]
    let table = [
        ("0000 0000 0000 000d 00000000 00000000", Reply::Version(self::Version { minor: 13, priority: 0, sequence: 0 })),
        ("0006 0008 13c8 0000 ffffffff 0000000b 000d000000000000", Found { cid, server: None, port: 5064, minor: Some(13) }),
        ("0006 0000 13c8 0000 7f000001 0000000b", Found { cid, server: Some(local), port: 5064, minor: None }),
        ("000e 0000 000a 000d 0000000b 0000000b", NotFound { cid, minor: 13 }),
        ("000d 0000 000d 13c8 00000007 00000000", Beacon { server: None, port: 5064, minor: 13, sequence: 7 }),
        ("0016 0000 0000 0000 0000000b 00000001", AccessRights { cid, access: Access { read: true, write: false } }),
        ("0012 0000 0006 0002 0000000b 0000000a", ChannelCreated { cid, sid, dbr_type, count }),
        ("001a 0000 0000 0000 0000000b 00000000", ChannelRefused { cid }),
        ("000c 0000 0000 0000 0000000a 0000000b", ChannelCleared { sid, cid }),
        ("001b 0000 0000 0000 0000000b 00000000", ChannelLost { cid }),
        ("0003 0008 0006 0001 0000000b 0000000c 3ff8000000000000", Read { cid, id, value }),
        ("000f 0008 0006 0001 00000001 0000000c 3ff8000000000000", ReadNotify { id, status, value }),
        ("000f 0000 0006 0001 00000098 0000000c", ReadNotify { id, status: Status::GET_FAILED, value: nothing }),
        ("0013 0000 0006 0002 000000a0 0000000c", WriteNotify { id, status: Status::PUT_FAILED, dbr_type, count }),
        ("0001 0008 0006 0001 00000001 0000000c 3ff8000000000000", Event { id, status, value }),
        ("0001 0000 0006 0002 0000000a 0000000c", Unsubscribed { sid, id, dbr_type, count }),
        ("000b 0018 0000 0000 0000000b 00000178 0004 0008 0006 0001 0000000a 0000000c 7076000000000000",
            Error { cid, status: Status::NO_WRITE_ACCESS, request, text: b"pv" }),
        ("000a 0000 0000 0000 00000000 00000000", ReadSync),
        ("0017 0000 0000 0000 00000000 00000000", Echo),
        ("0011 0000 0000 0000 00000000 7f000001", RepeaterConfirm { client: local }),
    ];
    for (text, reply) in table {
        let bytes = hex(text);
        assert_eq!(written(|out| reply.encode(out)), bytes, "{reply:?}");
        assert_eq!(Reply::decode(&bytes, LIMIT), Ok(Some((reply, &[][..]))));
    }
}

#[test]
fn a_bad_request_is_refused_with_its_field_and_offset() {
    #[rustfmt::skip]
    let table = [
        ("0004 ffff 0006 0000 00000000 00000000 00100008 00020001", "4: the payload size at byte 16 is 1048584, above the limit of 1048576"),
        ("0012 4008 0000 0000 00000000 00000000", "18: the payload size at byte 2 is 16392, above the limit of 16384"),
        ("0004 0004 0005 0001 00000000 00000000", "4: the payload size at byte 2 is 4, which is no multiple of 8"),
        ("0004 0008 0006 0002 00000000 00000000 0000000000000000", "4: the payload size at byte 2 is 8, where 16 bytes are needed"),
        ("0004 0008 0000 0001 00000000 00000000 3132333435363738", "4: the payload size at byte 2 is 8, where 40 bytes are needed"),
        ("0001 0000 0006 0001 00000000 00000000", "1: the payload size at byte 2 is 0, where 14 bytes are needed"),
        ("000f 0000 0027 0001 00000000 00000000", "15: the data type at byte 4 is 39, and DBR types end at 38"),
        ("0012 0008 0000 0000 00000000 00000000 3132333435363738", "18: the name at byte 16 does not end in NUL"),
        ("0005 0000 0000 0000 00000000 00000000", "5: the command at byte 0 is unknown, obsolete or meant for the other direction"),
    ];
    for (text, message) in table {
        let error = Request::decode(&hex(text), LIMIT).unwrap_err();
        assert_eq!(error.to_string(), format!("message with command {message}"));
    }
    let too_large = Frame::split(&hex(table[0].0), LIMIT).unwrap_err();
    assert_eq!((too_large.message_bytes, too_large.problem.status()), (24 + 1_048_584, Status(72)));
}

#[test]
fn an_empty_array_is_still_an_event_and_an_impossible_one_writes_nothing() {
    let mut out = Vec::new();
    let event = Header::new(command::EVENT_ADD, Status::NORMAL.0, 1);
    assert!(event.begin(&mut out, DOUBLE, u32::MAX).is_none());
    event.begin(&mut out, DOUBLE, 0).unwrap();
    assert_eq!(out, hex("0001 0008 0006 0000 00000001 00000001 0000000000000000"));
}

#[test]
fn every_type_has_the_size_that_libca_gives_it() {
    let sizes: Vec<_> = (0..100).filter_map(DbrType::from_code).map(|dbr_type| dbr_type.size(1)).collect();
    #[rustfmt::skip]
    assert_eq!(sizes, [
        40, 2, 4, 2, 1, 4, 8,  44, 6, 8, 6, 6, 8, 16,  52, 16, 16, 16, 16, 16, 24,
        44, 26, 44, 424, 20, 40, 72,  44, 30, 52, 424, 22, 48, 88,  2, 2, 48, 40,
    ]);
}

#[test]
fn metadata_is_these_bytes() {
    #[rustfmt::skip]
    let table = [
        (Family::Status, Kind::Char, "0003 0002 00"),
        (Family::Time, Kind::Short, "0003 0002 80000001 00000005 0000"),
        (Family::Control, Kind::String, "0003 0002"),
        (Family::Graphic, Kind::Char, "0003 0002 6d6d000000000000 08 01 07 06 03 02 00"),
        (Family::Control, Kind::Short, "0003 0002 6d6d000000000000 0008 0001 0007 0006 0003 0002 0005 0004"),
        (Family::Graphic, Kind::Float, "0003 0002 0004 0000 6d6d000000000000 41000000 3f800000 40e00000 40c00000 40400000 40000000"),
    ];
    for (family, kind, text) in table {
        assert_eq!(metadata(DbrType::new(family, kind)), hex(text), "{family:?} {kind:?}");
    }
    assert_eq!(metadata(DbrType::STSACK_STRING), hex("0003 0002 0001 0002"));
    let states = metadata(DbrType::new(Family::Control, Kind::Enum));
    assert_eq!((&states[4..10], &states[32..35]), (&b"\0\x02Off\0"[..], &b"On\0"[..]));
}

#[test]
fn every_type_gives_back_exactly_the_metadata_that_it_carries() {
    for code in 0..39 {
        let dbr_type = DbrType::from_code(code).unwrap();
        let value = Value { dbr_type, count: 0, bytes: &metadata(dbr_type) };
        assert_eq!(Alarm::decode(value), matches!(code, 7..=34 | 37).then_some(ALARM), "{code}");
        assert_eq!(Stamp::decode(value), matches!(code, 14..=20).then_some(STAMP), "{code}");
        assert_eq!(Acknowledgement::decode(value), (code == 37).then_some(ACKNOWLEDGEMENT), "{code}");
        assert_eq!(States::decode(value).map(Vec::from_iter), matches!(code, 24 | 31).then(|| STATES.to_vec()));
        let carried = Properties {
            precision: if matches!(code, 23 | 27 | 30 | 34) { 4 } else { 0 },
            control: if code >= 28 { PROPERTIES.control } else { Limits::default() },
            ..PROPERTIES
        };
        let is_number = matches!(code, 22 | 23 | 25..=27 | 29 | 30 | 32..=34);
        assert_eq!(Properties::decode(value), is_number.then_some(carried), "{code}");
    }
}

#[test]
fn long_text_is_cut_before_its_nul_and_spare_states_are_dropped() {
    let dbr_type = DbrType::new(Family::Graphic, Kind::Enum);
    let mut bytes = [0; 424];
    States::encode([&[b'x'; 30][..]; 20], dbr_type, &mut bytes);
    let value = Value { dbr_type, count: 1, bytes: &bytes };
    assert_eq!(Vec::from_iter(States::decode(value).unwrap()), [&[b'x'; 25]; 16]);
    assert_eq!((bytes[5], Vec::from_iter(value.numbers::<u16>().unwrap())), (16, vec![0]));
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, cases: 1000, ..Default::default() })]

    #[test]
    fn any_message_is_refused_or_survives_encoding_again(
        command in 0..30u16, data_type in 0..41u16, count in prop_oneof![4 => 0..4u32, 1 => any::<u32>()],
        parameter1 in prop_oneof![Just(1), any::<u32>()], parameter2: u32,
        words in prop::collection::vec(any::<[u8; 8]>(), 0..60),
    ) {
        let header = Header { command, payload_bytes: 8 * words.len() as u32, data_type, count, parameter1, parameter2 };
        let bytes = [&written(|out| header.encode(out)), words.as_flattened()].concat();
        if let Ok(decoded) = Request::decode(&bytes, LIMIT) {
            let again = written(|out| decoded.unwrap().0.encode(out));
            prop_assert_eq!(Request::decode(&again, LIMIT), Ok(decoded));
        }
        if let Ok(decoded) = Reply::decode(&bytes, LIMIT) {
            let again = written(|out| decoded.unwrap().0.encode(out));
            prop_assert_eq!(Reply::decode(&again, LIMIT), Ok(decoded));
        }
    }

    #[test]
    fn no_payload_is_read_past_its_end(code in 0..39u16, count: u32, bytes in prop::collection::vec(any::<u8>(), 0..450)) {
        let value = Value { dbr_type: DbrType::from_code(code).unwrap(), count, bytes: &bytes };
        let _ = (Alarm::decode(value), Stamp::decode(value), Acknowledgement::decode(value), Properties::decode(value));
        prop_assert!(States::decode(value).is_none_or(|states| states.count() <= 16));
        prop_assert!(value.elements().len() <= bytes.len().saturating_sub(value.dbr_type.value_offset()));
    }

    #[test]
    fn an_array_filled_in_place_arrives_whole(seed: i32, count in prop_oneof![9 => 0..40u32, 1 => 16370..16390u32]) {
        let numbers: Vec<_> = (0..count).map(|index| seed.wrapping_mul(index as i32 + 1)).collect();
        let dbr_type = DbrType::new(Family::Time, Kind::Long);
        let mut out = Vec::new();
        let payload = Header::new(command::READ_NOTIFY, Status::NORMAL.0, 7).begin(&mut out, dbr_type, count).unwrap();
        dbr::encode_array(numbers.iter().copied(), &mut payload[dbr_type.value_offset()..]);
        let Ok(Some((Reply::ReadNotify { id: 7, value, .. }, []))) = Reply::decode(&out, LIMIT) else { panic!() };
        prop_assert!(count == 0 || value.elements().starts_with(&seed.to_be_bytes()));
        prop_assert!(value.numbers::<f32>().is_none() && value.strings().is_none());
        prop_assert_eq!(Vec::from_iter(value.numbers::<i32>().unwrap()), numbers);
    }
}

const ALARM: Alarm = Alarm { status: 3, severity: 2 };
const STAMP: Stamp = Stamp { seconds: 0x8000_0001, nanoseconds: 5 };
const ACKNOWLEDGEMENT: Acknowledgement = Acknowledgement { transient: 1, severity: 2 };
const STATES: [&[u8]; 2] = [b"Off", b"On"];
const PROPERTIES: Properties = Properties {
    units: b"mm",
    precision: 4,
    display: Limits { low: 1.0, high: 8.0 },
    alarm: Limits { low: 2.0, high: 7.0 },
    warning: Limits { low: 3.0, high: 6.0 },
    control: Limits { low: 4.0, high: 5.0 },
};

/// Offers the type every part, with no room to spill into the elements.
fn metadata(dbr_type: DbrType) -> Vec<u8> {
    let mut payload = vec![0; dbr_type.value_offset()];
    ALARM.encode(dbr_type, &mut payload);
    STAMP.encode(dbr_type, &mut payload);
    ACKNOWLEDGEMENT.encode(dbr_type, &mut payload);
    PROPERTIES.encode(dbr_type, &mut payload);
    States::encode(STATES, dbr_type, &mut payload);
    payload
}

fn written(encode: impl FnOnce(&mut Vec<u8>)) -> Vec<u8> {
    let mut out = Vec::new();
    encode(&mut out);
    out
}

fn hex(text: &str) -> Vec<u8> {
    let digits = text.replace(' ', "");
    (0..digits.len()).step_by(2).map(|at| u8::from_str_radix(&digits[at..at + 2], 16).unwrap()).collect()
}
