"""regDev's links, on a card whose registers the test can see."""

import re
import struct

import pytest

from probes import eventually, register, value


def elements(running, name):
    shown = running.shell(f"dbgf {name}").split(":", 1)[1]
    return [float(word) for word in re.sub(r"= \S+( '.')?", "", shown).split()]


def array(ftvl, nelm, more=""):
    return f'field(FTVL, "{ftvl}") field(NELM, "{nelm}") {more}'


LINEAR = 'field(LINR, "LINEAR") field(EGUL, "-10") field(EGUF, "10")'


@pytest.mark.parametrize(
    ("kind", "options", "fields", "form", "raw", "expected"),
    [
        ("ai", "", "", "h", -5, -5),
        ("ai", "", LINEAR, "h", -32767, -10),
        ("ai", "T=uint16 L=0 H=4000", LINEAR, "H", 3000, 5),
        ("ai", "T=uint32", "", "I", 4_000_000_000, 4e9),
        ("ai", "T=uint32", LINEAR, "I", 2**32 - 1, 10),
        ("ai", "T=float", 'field(ASLO, "2") field(AOFF, "1")', "f", 1.25, 3.5),
        ("longin", "T=bcd16", "", "H", 0x1234, 1234),
        ("longin", "T=uint8 M=0x0f I=1", "", "B", 0xF4, 5),
        ("mbbiDirect", "", 'field(NOBT, "4") field(SHFT, "4")', "H", 0xFF5F, 5),
        ("int64in", "", "", "q", -(2**40), -(2**40)),
        ("bi", "B=9", 'field(ONAM, "on")', "H", 0x200, "on"),
        ("bi", "B=9 I=1", 'field(ZNAM, "off")', "H", 0x200, "off"),
        ("mbbi", "I=1", 'field(NOBT, "2") field(SHFT, "4") field(TWVL, "2") field(TWST, "two")', "H", 0xFF3F, "two"),
    ],
)
def test_an_input_decodes_its_register(ioc, card, kind, options, fields, form, raw, expected):
    card.set(8, form, raw)
    running = card.start(ioc, register(kind, "r", f"2*4 {options}", fields + ' field(PINI, "YES")'))
    assert (value(running, "r"), value(running, "r.SEVR")) == (pytest.approx(expected), "NO_ALARM")


@pytest.mark.parametrize(
    ("kind", "options", "fields", "put", "form", "expected"),
    [
        ("ao", "T=uint16 L=0 H=4000", LINEAR, 5, "H", 3000),
        ("ao", "T=uint16 L=0 H=4000", LINEAR, 50, "H", 4000),
        ("ao", "", "", -1e6, "h", -32767),
        ("ao", "T=uint32", "", 4e9, "I", 4_000_000_000),
        ("ao", "T=double", 'field(ASLO, "2") field(AOFF, "1")', 3.5, "d", 1.25),
        ("ao", "", "", "nan", "H", 0xAAAA),
        ("longout", "M=0x00ff", "", 0x1234, "H", 0xAA34),
        ("longout", "T=bcd16", "", 987, "H", 0x987),
        ("longout", "L=0 H=100", "", 500, "H", 100),
        ("int64out", "", "", 2**62 + 1, "q", 2**62 + 1),
        ("bo", "B=0", "", 1, "H", 0xAAAB),
        ("bo", "B=1 I=1", "", 1, "H", 0xAAA8),
        ("mbbo", "", 'field(NOBT, "4") field(SHFT, "4")', 5, "H", 0xAA5A),
        ("mbboDirect", "", 'field(NOBT, "4") field(SHFT, "4")', 5, "H", 0xAA5A),
        ("calcout", "T=int32", 'field(CALC, "A*2")', 21, "i", 42),
    ],
)
def test_an_output_encodes_its_register_and_spares_the_rest(ioc, card, kind, options, fields, put, form, expected):
    card.memory[:24] = b"\xaa" * 24
    running = card.start(ioc, register(kind, "r", f"8 {options}", fields))
    running.shell(f"dbpf {'r.A' if kind == 'calcout' else 'r'} {put}")
    assert card.get(8, form) == expected
    assert set(card.memory[:8] + card.memory[8 + struct.calcsize(form) : 24]) == {0xAA}


def test_an_output_starts_from_its_readback_only_if_asked(ioc, card):
    card.set(0, "h", 12)
    card.set(2, "h", 34)
    links = {"plain": "0", "same": "0:", "other": "0:2"}
    running = card.start(ioc, "".join(register("ao", name, link) for name, link in links.items()))
    assert [value(running, name) for name in links] == [0, 12, 34]


def test_every_faulty_address_is_refused_in_one_run(ioc, card):
    faults = {
        register("ai", "a", "4096"): "main.db:1:",
        register("ai", "b", "0 U=100"): "a readback is for an output",
        register("waveform", "h", "4092", array("SHORT", 3)): "the last element is out of reach",
        register("waveform", "i", "2 F=-2", array("SHORT", 3)): "before the device's start",
        register("aai", "j", "0 T=int8", array("LONG", 2)): "differ in size",
        register("aai", "k", "0 P=2", array("SHORT", 3)): "whole number of accesses",
        register("stringin", "l", "0 T=int16"): "only `T=string`",
        register("longin", "m", "nobody*2"): "`nobody` is no number, and no record",
        register("lsi", "n", "4090 L=8"): "0x1001",
        register("bi", "c", "0 B=16"): "no bit 16",
        register("longin", "d", "0 T=float"): "whole numbers",
        register("ai", "f", "0 V=9", 'field(SCAN, "I/O Intr")'): "no interrupt vector 9",
        register("ai", "g", "0").replace("@card", "@crad"): "did you mean `card`?",
    }
    failed = card.start(ioc, "".join(faults), wait=False)
    assert failed.stop() == 1
    assert [expected for expected in faults.values() if expected not in failed.console] == []


@pytest.mark.parametrize(
    ("link", "fields", "form", "raw", "expected"),
    [
        ("8", array("SHORT", 3), "3h", [1, -2, 3], [1, -2, 3]),
        ("8", array("DOUBLE", 2), "2d", [0.5, -1e9], [0.5, -1e9]),
        ("8 F=4", array("SHORT", 2), "4h", [1, 2, 3, 4], [1, 3]),
        ("12 F=-2", array("SHORT", 3), "3h", [1, 2, 3], [3, 2, 1]),
        ("8 P=2", array("SHORT", 4), "4h", [1, 2, 3, 4], [1, 2, 1, 2]),
        ("8 T=bcd16", array("USHORT", 2), "2H", [0x12, 0x9999], [12, 9999]),
        ("8 T=uint32", array("USHORT", 2), "I", [0x0002_0001], [1, 2]),
        ("8 M=0xff I=1", array("USHORT", 2), "2H", [0x1234, 0xFF01], [0x35, 0]),
        ("8 T=uint16 L=0 H=4000", array("FLOAT", 2, "field(LOPR, -10) field(HOPR, 10)"), "2H", [0, 3000], [-10, 5]),
        ("8 T=int16", array("DOUBLE", 2), "2h", [-7, 7], [-7, 7]),
    ],
)
def test_an_array_is_read_as_its_link_lays_it_out(ioc, card, link, fields, form, raw, expected):
    struct.pack_into("<" + form, card.memory, 8, *raw)
    kinds = ("waveform", "aai")
    running = card.start(ioc, "".join(register(kind, kind, link, fields + " field(PINI, YES)") for kind in kinds))
    assert [elements(running, kind) for kind in kinds] == [expected, expected]


@pytest.mark.parametrize(
    ("link", "fields", "put", "form", "expected"),
    [
        ("8", array("SHORT", 4), "[1,-32768,3]", "4h", (1, -32768, 3, -21846)),
        ("8 F=4", array("USHORT", 2), "[1,2]", "3H", (1, 0xAAAA, 2)),
        ("8 P=2", array("USHORT", 4), "[1,2,3,4]", "3H", (3, 4, 0xAAAA)),
        ("8 M=0xff", array("USHORT", 2), "[1,258]", "2H", (0xAA01, 0xAA02)),
        ("8 T=uint16 H=4000", array("DOUBLE", 2, "field(LOPR, -10) field(HOPR, 10)"), "[5,99]", "2H", (3000, 4000)),
        ("8 T=int16", array("DOUBLE", 2), "[5,NaN]", "2H", (0xAAAA, 0xAAAA)),
        ("8 L=3", array("STRING", 2), """'["a","bcde"]'""", "7s", (b"a\0\0bcd\xaa",)),
    ],
)
def test_an_array_is_written_as_its_link_lays_it_out(ioc, card, link, fields, put, form, expected):
    card.memory[:24] = b"\xaa" * 24
    running = card.start(ioc, register("aao", "r", link, fields))
    running.shell(f"dbpf r {put}" if put.startswith("'") else f'dbpf r "{put}"')
    assert struct.unpack_from("<" + form, card.memory, 8) == expected
    assert (value(running, "r.SEVR") == "INVALID") == ("NaN" in put)


def test_strings_are_cut_and_padded_to_their_length(ioc, card):
    card.memory[:16] = b"abcdefgh\0junk..."
    database = register("stringin", "short", "0 L=3", "field(PINI, YES)") + register("stringout", "out", "0x20 L=4")
    database += register("lsi", "long", "0", "field(PINI, YES)") + register("lso", "back", "0:")
    database += register("aai", "pair", "0 L=4", array("STRING", 2, "field(PINI, YES)"))
    running = card.start(ioc, database)
    assert [value(running, name) for name in ("short", "long", "long.LEN", "back")] == [
        "abc",
        "abcdefgh",
        9,
        "abcdefgh",
    ]
    assert re.findall(r'"(.*?)"', running.shell("dbgf pair")) == ["abcd", "efgh"]
    for text, expected in [("uvwxyz", b"uvwx\0"), ("q", b"q\0\0\0\0")]:
        running.shell(f"dbpf out {text}")
        assert card.memory[0x20:0x25] == expected


def test_an_offset_follows_its_record_and_a_bad_one_is_an_alarm(ioc, card):
    struct.pack_into("<3h", card.memory, 0x100, 10, 20, 30)
    database = 'record(longout, "row:n") { field(FLNK, r) }\n' + register("longin", "r", "('row:n'-1)*2+0x100")
    running = card.start(ioc, database)
    running.shell("dbpf r.PROC 1")
    assert value(running, "r.STAT") == "LINK"
    for index, expected in [(3, (30, "NO_ALARM")), (9999, (30, "READ")), (-9999, (30, "READ")), (1, (10, "NO_ALARM"))]:
        running.shell(f"dbpf row:n {index}")
        assert (value(running, "r"), value(running, "r.STAT")) == expected


def test_outputs_follow_their_registers_without_processing(ioc, card):
    kinds = {"ao": "", "longout": "", "int64out": "T=int16", "mbbo": "", "mbboDirect": "", "bo": "B=1"}
    database = "".join(register(kind, kind, f"0 U=20 {more}", "field(FLNK, count)") for kind, more in kinds.items())
    database += register("aao", "aao", "0 U=20", array("SHORT", 2)) + register("longout", "asked", "8:0 U=T")
    database += 'record(calc, count) { field(CALC, "VAL+1") }\n'
    database += 'record(bo, ask) { field(DTYP, "regDev updater") field(OUT, "@card") }\n'
    running = card.start(ioc, database)
    card.set(0, "h", 6)
    numbers = ("ao", "ao.OVAL", "longout", "int64out", "mbbo", "mbboDirect")
    eventually(lambda: [value(running, name) for name in numbers] == [6] * 6 and value(running, "bo.RVAL") == 2)
    eventually(lambda: elements(running, "aao") == [6, 0])
    assert [value(running, name) for name in ("count", "asked", "ao.SEVR")] == [0, 0, "NO_ALARM"]
    assert running.client("import epics; epics.caput('ask', 1, wait=True); print(epics.caget('asked'))") == "6\n"
    card.connection.close()
    eventually(lambda: value(running, "ao.SEVR") == "INVALID")


def simulated(ioc, database, arguments="64"):
    return ioc({"main.db": database}, f"simRegDevConfigure card {arguments}\ndbLoadRecords main.db\niocInit\n")


INTERRUPT = 'field(SCAN, "I/O Intr")'


def test_a_simulated_device_interrupts_at_each_write_and_can_be_disconnected(ioc):
    database = register("longin", "in", "4 T=int32", INTERRUPT) + register(
        "event", "ev", "0", INTERRUPT + " field(VAL, e)"
    )
    database += f'record(bi, up) {{ field(DTYP, "regDev stat") field(INP, "@card") {INTERRUPT} }}\n'
    database += 'record(calc, events) { field(SCAN, Event) field(EVNT, e) field(CALC, "1") }\n'
    running = simulated(ioc, database, "64 1")
    running.shell("regDevPut card 4 4 0x41424344")
    eventually(lambda: [value(running, name) for name in ("in", "up.RVAL", "events")] == [0x41424344, 1, 1])
    assert running.shell("regDevDisplay card 4 1 4").split() == ["0004:", "41", "42", "43", "44", "|", "ABCD"]
    assert "does not fit in 8 bits" in running.shell("regDevPut card 0 1 256")
    running.shell("simRegDevSetStatus card 0")
    eventually(lambda: [value(running, name) for name in ("in.STAT", "ev.STAT", "up.RVAL")] == ["READ", "READ", 0])


def test_in_block_mode_only_high_priority_records_reach_the_device(ioc):
    high = "field(PRIO, HIGH)"
    database = register("longin", "fetch", "0", high) + register("longin", "copy", "2", INTERRUPT)
    database += register("longout", "send", "4", high) + register("longout", "staged", "6")
    running = simulated(ioc, database, "8 1 1")
    running.shell("regDevPut card 2 2 7\ndbpf copy.PROC 1")
    assert value(running, "copy") == 0
    running.shell("dbpf fetch.PROC 1")
    eventually(lambda: value(running, "copy") == 7)
    running.shell("dbpf staged 9")
    assert running.shell("regDevDisplay card").split()[1:5] == ["0000", "0007", "0000", "0000"]
    running.shell("dbpf send 8")
    assert running.shell("regDevDisplay card").split()[1:5] == ["0000", "0007", "0008", "0009"]


def test_records_on_different_threads_keep_each_others_bits(ioc, card):
    periods = [".1 second", ".2 second", ".5 second"]
    database = "".join(
        register("bo", f"b{bit}", f"0 B={bit}", f'field(SCAN, "{periods[bit % 3]}") field(DOL, 1)') for bit in range(8)
    )
    running = card.start(ioc, database + register("longout", "byte", "1 T=uint8"))
    running.shell("dbpf byte 0x5a")
    eventually(lambda: card.get(0, "H") == 0x5AFF)


def test_a_write_to_a_simulated_device_before_iocinit_reaches_its_inputs(ioc):
    database = 'record(longin, in) { field(DTYP, regDev) field(INP, "@sim:0 T=byte") field(SCAN, "I/O Intr") }'
    script = "simRegDevConfigure(sim, 8, 0, 0)\nsimRegDevSetData(sim, 0, 7)\ndbLoadRecords(a.db)\niocInit\n"
    running = ioc({"a.db": database}, script)
    eventually(lambda: value(running, "in") == 7)
