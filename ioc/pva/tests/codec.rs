//! The codec against literal bytes, its limits, and generated input.

use proptest::prelude::*;
use proptest::test_runner::{RngSeed, TestRunner};
use rtioc_db::{FieldType, OwnedValues, Values};
use rtioc_pva::codec::{
    BitSet, Decoded, Found, Inbox, MAX_DEPTH, Message, Order, Reader, Scalar, Search, Sender, Type, TypeCache, Value,
    Writer,
};

const SHORTS: Type = Type::Array(Scalar::Of(FieldType::Short));

#[test]
fn a_typed_value_is_read_in_either_byte_order() {
    let of = Type::structure("id", [("a", SHORTS), ("b", Type::TEXT)]);
    let value =
        Value::Parts(vec![Value::Numbers(OwnedValues::Short(vec![258]).into()), Value::Texts(vec!["hi".into()])]);
    let description = b"\x80\x02id\x02\x01a\x29\x01b\x60";
    for (order, data) in [(Order::Big, b"\x01\x01\x02\x02hi"), (Order::Little, b"\x01\x02\x01\x02hi")] {
        let bytes = [&description[..], data].concat();
        assert_eq!(typed(&bytes, order), Ok((of.clone(), value.clone())));
        let ours = written(order, |writer| {
            of.encode(writer);
            writer.size(1).elements(Values::Short(&[258])).text("hi");
        });
        assert_eq!(ours, bytes);
    }
}

#[test]
fn a_bit_set_has_whole_words_in_the_byte_order_and_then_bytes() {
    let set: BitSet = [0, 9, 64, 79].into_iter().collect();
    assert_eq!(written(Order::Big, |writer| set.encode(writer)), [10, 0, 0, 0, 0, 0, 0, 2, 1, 1, 128]);
    assert_eq!(written(Order::Little, |writer| set.encode(writer)), [10, 1, 2, 0, 0, 0, 0, 0, 0, 1, 128]);
}

#[test]
fn a_cached_type_stands_for_its_definition() {
    let (of, _) = typed(b"\x80\x00\x02\x01a\xfd\x00\x07\x29\x01b\xfe\x00\x07\x00\x00", Order::Big).unwrap();
    assert_eq!(of, Type::structure("", [("a", SHORTS), ("b", SHORTS)]));
    assert_eq!(problem(b"\xfe\x00\x07"), "the type is not in the cache");
}

#[test]
fn an_update_replaces_only_its_fields() {
    let of = Type::structure("", [("a", Type::TEXT), ("s", Type::structure("", [("b", Type::TEXT)]))]);
    let mut value = Value::Absent;
    for update in [&b"\x01\x01\x01x\x01y"[..], b"\x01\x08\x01z"] {
        value.merge(&of, &mut Reader::new(update, Order::Big), &mut TypeCache::default()).unwrap();
    }
    assert_eq!(["a", "s.b"].map(|path| value.at(&of, path).unwrap().1.text().unwrap()), [b"x", b"z"]);
}

#[test]
fn segments_are_joined_around_a_control_message_and_within_the_limit() {
    let stream =
        b"\xca\x02\x10\x0b\x01\0\0\0a\xca\x02\x01\x03\x09\0\0\0\xca\x02\x30\x0b\x01\0\0\0b\xca\x02\x20\x0b\x01\0\0\0c";
    assert_eq!(messages([&stream[..]], 3), Ok(vec![(3, vec![]), (11, b"abc".into())]));
    assert_eq!(messages([&stream[..]], 2).unwrap_err().problem, "the message is too large");
    assert_eq!(messages([&stream[17..]], 3).unwrap_err().problem, "a segment is out of place");
}

#[test]
fn nesting_and_size_are_limited() {
    let nested = |depth| [b"\x80\x00\x01\x01a".repeat(depth), b"\x60\x00".into()].concat();
    assert!(typed(&nested(MAX_DEPTH), Order::Big).is_ok());
    assert_eq!(problem(&nested(MAX_DEPTH + 1)), "the type is nested too deeply");
    assert_eq!(problem(&[0x82; 1000]), "the value is nested too deeply");
    assert_eq!(problem(b"\x4b\xfe\x7f\xff\xff\xff"), "the message ends too soon");
    assert_eq!(problem(b"\x88\x80\x00\x00\xfe\x7f\xff\xff\xff"), "the message has too many items");
    // Each level names the one below twice, so a few hundred bytes describe millions of fields.
    let double =
        |inner: Vec<u8>, key| [b"\x80\x00\x02\x01a\xfd\x00", &[key][..], &inner, b"\x01b\xfe\x00", &[key]].concat();
    assert_eq!(problem(&(0..25).fold(vec![0x60], double)), "the type is too large");
}

#[test]
fn types_and_bit_sets_survive_a_round_trip() {
    let leaf = prop::sample::select(vec![Type::TEXT, Type::TEXTS, SHORTS, Type::Any, Type::Scalar(Scalar::Bool)]);
    let types = leaf.prop_recursive(4, 40, 5, |inner| {
        (prop::collection::vec(("[a-z]{1,4}", inner), 0..5), any::<bool>()).prop_map(|(members, is_list)| {
            let structure = Type::structure("id", members);
            if is_list { Type::List(structure.into()) } else { structure }
        })
    });
    let cases =
        (types, prop::collection::vec(0..3000usize, 0..9), prop::sample::select(vec![Order::Big, Order::Little]));
    let outcome = runner().run(&cases, |(of, bits, order)| {
        let set: BitSet = bits.into_iter().collect();
        let bytes = [written(order, |writer| of.encode(writer)), written(order, |writer| set.encode(writer))].concat();
        let mut reader = Reader::new(&bytes, order);
        prop_assert_eq!(Type::decode(&mut reader, &mut TypeCache::default()), Ok(Some(of)));
        prop_assert_eq!(BitSet::decode(&mut reader), Ok(set));
        prop_assert!(reader.rest().is_empty());
        Ok(())
    });
    outcome.unwrap();
}

#[test]
fn no_input_panics_and_the_cutting_of_a_stream_changes_nothing() {
    let likely = vec![0, 1, 2, 3, 0x22, 0x2a, 0x43, 0x60, 0x68, 0x80, 0x81, 0x82, 0x88, 0x89, 0x8a, 0xfd, 0xfe, 0xff];
    let bytes = prop::collection::vec(prop_oneof![6 => prop::sample::select(likely), 1 => any::<u8>()], 0..120);
    let outcome = runner().run(&(bytes, 1..40usize), |(bytes, piece)| {
        for order in [Order::Big, Order::Little] {
            let (reader, cache) = (|| Reader::new(&bytes, order), &mut TypeCache::default());
            let (_, _, _) = (Search::decode(&mut reader()), Found::decode(&mut reader()), Message::split(&bytes));
            let mut rest = reader();
            if let Ok(Some(of)) = Type::decode(&mut rest, cache) {
                let again = written(order, |writer| of.encode(writer));
                prop_assert_eq!(Type::decode(&mut Reader::new(&again, order), cache), Ok(Some(of.clone())));
                let (_, _) = (Value::decode(&of, &mut rest.clone(), cache), Value::Absent.merge(&of, &mut rest, cache));
            }
        }
        let mut stream = Vec::new();
        Sender::CLIENT.send(&mut stream, 10, |writer| _ = writer.bytes(&bytes));
        stream.extend([0xca, 2].iter().chain(&bytes));
        prop_assert_eq!(messages(stream.chunks(piece), 200), messages([&stream[..]], 200));
        Ok(())
    });
    outcome.unwrap();
}

/// `PROPTEST_CASES` makes a long run of it.
fn runner() -> TestRunner {
    TestRunner::new(ProptestConfig { rng_seed: RngSeed::Fixed(5075), failure_persistence: None, ..Default::default() })
}

fn written(order: Order, write: impl FnOnce(&mut Writer<'_>)) -> Vec<u8> {
    let mut bytes = Vec::new();
    write(&mut Writer::new(&mut bytes, order));
    bytes
}

fn typed(bytes: &[u8], order: Order) -> Decoded<(Type, Value)> {
    Value::decode_typed(&mut Reader::new(bytes, order), &mut TypeCache::default())
}

fn problem(bytes: &[u8]) -> &'static str {
    typed(bytes, Order::Big).unwrap_err().problem
}

fn messages<'a>(pieces: impl IntoIterator<Item = &'a [u8]>, limit: usize) -> Decoded<Vec<(u8, Vec<u8>)>> {
    let (mut inbox, mut all) = (Inbox::default(), Vec::new());
    for piece in pieces {
        inbox.push(piece);
        while let Some(message) = inbox.take(limit)? {
            all.push((message.command, message.body.rest().to_vec()));
        }
    }
    Ok(all)
}
