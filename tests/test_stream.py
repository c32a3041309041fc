"""DTYP `stream`, against devices that the tests play on loopback sockets and ptys."""

import contextlib
import re
import socket
import subprocess
import sys
import threading
import time
from pathlib import Path

import pytest

import stream_cases
from conftest import BIN_DIR, ROOT, free_port
from instruments import Device, serve
from probes import eventually, value


def record(kind, name, call, port="L0", **fields):
    link = "OUT" if kind.endswith(("o", "out", "oDirect")) else "INP"
    more = " ".join(f'field({field}, "{text}")' for field, text in fields.items())
    return f'record({kind}, "{name}") {{ field(DTYP, "stream") field({link}, "@p.proto {call} {port}") {more} }}\n'


def start(ioc, port, protocols, *records, before="", **options):
    script = f'drvAsynIPPortConfigure(L0, "127.0.0.1:{port}")\n{before}\ndbLoadRecords(main.db)\niocInit\n'
    return ioc({"p.proto": f"Terminator = LF;\n{protocols}", "main.db": "".join(records)}, script, **options)


def process(running, name, field="PROC", put=1):
    running.shell(f"dbpf {name}.{field} '{put}'")
    eventually(lambda: value(running, f"{name}.PACT") == 0)
    return value(running, f"{name}.STAT")


def shown(running, name):
    return " ".join(re.sub(r"= \S+( '.')?", "", running.shell(f"dbgf {name}").split(":", 1)[1]).split())


def assert_no_allocations(running):
    assert running.shell("rtAllocationsShow").startswith("0 ")


def count(running, name, what):
    return int(re.findall(rf"(\d+) {what}", running.shell(f"streamReportRecord {name}"))[0])


COUNTER = 'record(calc, "n") { field(CALC, "VAL+1") }\n'
STATES = {"ZRVL": 4, "ZRST": "low", "ONVL": 2, "ONST": "high"}
READINGS = [
    ("ai", "%f", {"ASLO": 2, "AOFF": 1}, "1.25", "3.5"),
    ("ai", "%d", {}, "5000000000", "5000000000"),
    ("ai", "%d", {"LINR": "SLOPE", "ESLO": 0.5}, "-8", "-4"),
    ("ai", "%x", {"LINR": "SLOPE", "ESLO": 0.25}, "FFFFFFF8", "-2"),
    ("ao", "%x", {"LINR": "SLOPE", "ESLO": 0.25}, "FFFFFFF8", "-2"),
    ("ai", "%T(%F %T %z)", {}, "1970-01-02 01:00:00 +0100", "86400"),
    ("ao", "%x", {"LINR": "SLOPE", "ESLO": 0.5}, "10", "8"),
    ("bi", "%d", {"MASK": 4, "ZNAM": "off", "ONAM": "on"}, "3", '"off"'),
    ("bi", "%s", {"ZNAM": "off", "ONAM": "on"}, "on", '"on"'),
    ("bo", "%{N|Y}", {"ONAM": "on"}, "Y", '"on"'),
    ("mbbi", "%x", {**STATES, "NOBT": 3, "SHFT": 4}, "af", '"high"'),
    ("mbbi", "%d", {"ZRST": "a", "ONST": "b"}, "1", '"b"'),
    ("mbbo", "%d", STATES, "2", '"high"'),
    ("mbbiDirect", "%b", {"NOBT": 2, "SHFT": 1}, "1101", "2"),
    ("mbboDirect", "%d", {"SHFT": 1}, "10", "5"),
    ("longin", "%x", {}, "FFFFFFFF", "-1"),
    ("longout", "%d", {}, "-7", "-7"),
    ("int64in", "%d", {}, "9007199254740993", "9007199254740993"),
    ("int64out", "%d", {}, "-9007199254740993", "-9007199254740993"),
    ("stringin", r"%.1/<b>(.*)<\/b>/", {}, "a <b>bold one</b>", '"bold one"'),
    ("stringout", "%#/_/ /%#s", {}, "a_b", '"a b"'),
    ("lsi", "%#s", {}, "two words", '"two words"'),
    ("lso", "%s", {}, "word", '"word"'),
    ("waveform", "%f", {"FTVL": "DOUBLE", "NELM": 4}, "1.5,2,-3", "1.5 2 -3"),
    ("aai", "%[^,]", {"FTVL": "STRING", "NELM": 4}, "a,b", '"a" "b"'),
    ("aao", "%d", {"FTVL": "SHORT", "NELM": 2}, "-1,2", "-1 2"),
]


@pytest.mark.parametrize("body", ["{}", "@init {{ {} }}"])
def test_each_record_type_reads_by_its_own_rules(ioc, body):
    device = Device({str(n): f"{row[3]}\n".encode() for n, row in enumerate(READINGS)})
    queries = [body.format(f'out "{n}"; in "{row[1]}";') for n, row in enumerate(READINGS)]
    protocols = 'Separator = ",";' + "".join(f"p{n} {{ {query} }}\n" for n, query in enumerate(queries))
    records = [record(row[0], f"r{n}", f"p{n}", **row[2]) for n, row in enumerate(READINGS)]
    running = start(ioc, device.port, protocols, *records)
    for n, row in enumerate(READINGS):
        if "@init" not in body:
            process(running, f"r{n}")
            process(running, f"r{n}")
        assert (shown(running, f"r{n}"), value(running, f"r{n}.STAT")) == (row[4], "NO_ALARM"), row
    assert_no_allocations(running)


def test_each_record_type_writes_by_its_own_rules(ioc):
    rows = [
        ("ao", "%.2f", {"ASLO": 2, "AOFF": 1}, 6, "2.50"),
        ("ao", "%04X", {"LINR": "SLOPE", "ESLO": 0.5}, -1, "FFFE"),
        ("ao", "%T(%s.%3f)", {}, 1.25, "1.250"),
        ("bo", "%d %{a|b} %s", {"MASK": 8, "ONAM": "on"}, 1, "8 b on"),
        ("mbbo", "%d %s", {**STATES, "SHFT": 1}, 1, "4 high"),
        ("mbboDirect", "%b", {"NOBT": 2, "SHFT": 1}, 7, "110"),
        ("longout", "%d%(EGU)s%0<sum>", {"EGU": "V"}, 1, "1V87"),
        ("longout", "%x %u %(VAL)o", {}, -2, "fffffffe 4294967294 37777777776"),
        ("longout", "123456789 %0<negxor> %0<negcrc16r>", {}, 0, "123456789 11 DACF"),
        ("longout", "%#{back=-1|stop}", {}, -1, "back"),
        ("ao", "%.3m", {}, 1005, "101+01"),
        ("int64out", "%d", {}, 2**53 + 1, str(2**53 + 1)),
        ("stringout", "[%5s]", {}, "ab", "[   ab]"),
        ("lso", "%s", {"SIZV": 100}, "x" * 60, "x" * 60),
        ("aao", "%d", {"FTVL": "LONG", "NELM": 5}, "[1,2,3]", "1,2,3"),
        ("calcout", "%(A)g %d", {"CALC": "A+B", "A": 1.5, "B": 2}, 0, "1.5 3"),
    ]
    device = Device()
    protocols = 'Separator = ",";' + "".join(f'p{n} {{ out "{row[1]}"; }}\n' for n, row in enumerate(rows))
    running = start(ioc, device.port, protocols, *(record(r[0], f"r{n}", f"p{n}", **r[2]) for n, r in enumerate(rows)))
    for n, row in enumerate(rows):
        assert process(running, f"r{n}", "PROC" if row[0] == "calcout" else "VAL", row[3]) == "NO_ALARM", row
    eventually(lambda: len(device.heard) == len(rows))
    assert device.heard == [row[4] for row in rows]
    assert process(running, "r1", "LINR", "NO CONVERSION") == "NO_ALARM"
    process(running, "r2", "VAL", "nan")
    assert count(running, "r2", "faults") == 1
    assert_no_allocations(running)


def test_formats_and_record_types_give_the_recorded_answers_of_streamdevice():
    cases, expected = stream_cases.recorded()
    for case, found, wanted in zip(cases, stream_cases.answers(BIN_DIR / "iocd", cases), expected, strict=True):
        assert found == wanted, case


def test_each_failure_has_its_alarm_and_leaves_the_value(ioc):
    device = Device({"half": b"12", "junk": b"12 \x1b[2Jvolts\n", "big": b"5000000000\n", "err": b"E fuse\n"})
    protocols = """ReplyTimeout = 300; LockTimeout = 100;
        ask { out "\\$1"; in "%d"; @replytimeout { out "reset"; } }
        handled { out "err"; in "%d"; @mismatch { in "E %(why)s"; } }
        hog { out "mine"; wait 1500; }"""
    asks = {"none": "TIMEOUT", "half": "READ", "junk": "CALC", "big": "CALC"}
    records = [record("longin", name, f"ask({name})", VAL=7) for name in asks]
    records += [record("longin", "handled", "handled"), record("bo", "hog", "hog"), 'record(stringin, "why")']
    running = start(ioc, device.port, protocols, *records, before="streamSetLogfile log")
    for name, status in asks.items():
        assert (process(running, name), value(running, f"{name}.SEVR"), value(running, name)) == (status, "INVALID", 7)
    assert device.heard[:2] == ["none", "reset"]
    assert (process(running, "handled"), value(running, "why")) == ("CALC", "fuse")
    process(running, "junk")
    running.shell("dbpf hog 1")
    assert (process(running, "big"), value(running, "big.AMSG")) == ("TIMEOUT", "the port stayed busy")
    message = 'junk on L0: the input does not match after 2 bytes: "12 \\x1b[2Jvolts"'
    assert running.console.count(message) == 1 and message in (running.folder / "log").read_text()
    assert_no_allocations(running)


def test_a_device_that_takes_nothing_gives_a_write_alarm(ioc):
    with socket.create_server(("127.0.0.1", 0)) as deaf:
        running = start(ioc, deaf.getsockname()[1], 'p { out "%8000000s"; }', record("stringout", "r", "p"))
        eventually(lambda: process(running, "r", "VAL", "x") == "WRITE")


def test_redirections_are_stored_and_processed_before_the_next_output(ioc):
    device = Device({"get": b"3 1,2 86400000 x\n", "bad": b"9 oops\n"})
    protocols = """Separator = ",";
        p { out "get"; in "%(\\$1)d %(w)d %*d %(DESC)s"; out "%(twice)d %(w)d %(DESC)s %(a.SCAN)s"; }
        bad { out "bad"; in "%(a)d %d"; }"""
    others = """record(longin, a) { field(FLNK, twice) } record(calc, twice) { field(INPA, a) field(CALC, "2*A") }
        record(waveform, w) { field(FTVL, LONG) field(NELM, 4) }"""
    running = start(ioc, device.port, protocols, record("ai", "r", "p(a)"), record("ai", "bad", "bad"), others)
    assert (process(running, "r"), process(running, "bad"), value(running, "a")) == ("NO_ALARM", "CALC", 3)
    assert device.heard[1] == "6 1,2 x Passive"
    assert_no_allocations(running)


def test_what_was_read_is_in_its_fields_for_the_next_command(ioc):
    device = Device({"name": b"pump\n", "code": b"0,\n", "level": b"4\n"})
    protocols = """name { out "name"; in "%s"; out "%(NORD)d"; }
        code { out "code"; in "%d,%(text)s"; out "[%(text)s]"; }
        level { out "level"; in "%d"; exec "dbpf level.HOPR 9"; out "%(HOPR)d"; }"""
    records = [record("waveform", "name", "name", FTVL="CHAR", NELM=9), 'record(stringin, text) { field(VAL, "old") }']
    records += [record("longin", name, name) for name in ("code", "level")]
    running = start(ioc, device.port, protocols, *records)
    assert [process(running, name) for name in device.replies] == ["NO_ALARM"] * 3
    eventually(lambda: device.heard == ["name", "5", "code", "[]", "level", "9"])
    assert_no_allocations(running)


def test_a_reply_that_fails_at_a_redirection_raises_the_alarm_of_that_record(ioc):
    device = Device({"get": b"1 2\n"})
    others = "record(longin, a) record(longin, b)"
    running = start(ioc, device.port, 'p { out "get"; in "%(a)d %(b)d"; }', record("bi", "r", "p"), others)
    for reply, status in [(b"1 2", "NO_ALARM"), (b"3 oops", "CALC"), (b"1 2", "NO_ALARM"), (b"3 5000000000", "CALC")]:
        device.replies["get"] = reply + b"\n"
        assert (process(running, "r"), value(running, "b.STAT")) == (status, status)
        assert (value(running, "a"), value(running, "b")) == (1, 2)
    assert_no_allocations(running)


def test_a_time_comes_from_the_device_without_tse_and_goes_to_it_fresh(ioc):
    device = Device({"t": b"1000000000.5\n"})
    protocols = 'get { out "t"; in "%(TIME)f"; } show { out "%(r.TIME).1f"; } now { out "%(TIME).0f"; }'
    records = [record("ai", "r", "get"), record("bi", "show", "show"), record("bi", "now", "now")]
    running = start(ioc, device.port, protocols, *records)
    assert [process(running, name) for name in ("r", "show", "now")] == ["NO_ALARM"] * 3
    eventually(lambda: len(device.heard) == 3)
    assert device.heard[1] == "1000000000.5" and abs(int(device.heard[2]) - time.time()) < 100
    assert_no_allocations(running)


def test_a_time_that_init_reads_stays(ioc):
    device = Device({"t": b"1000000000.5 7\n"})
    protocols = 'set { out "%f"; @init { out "t"; in "%(TIME)f %f"; } } show { out "%(r.TIME).1f"; }'
    running = start(ioc, device.port, protocols, record("ao", "r", "set"), record("bi", "show", "show"))
    assert (value(running, "r"), process(running, "show")) == (7, "NO_ALARM")
    eventually(lambda: device.heard == ["t", "1000000000.5"])


@pytest.mark.parametrize("kind", ["ao", "bo", "mbbo", "mbboDirect", "longout", "int64out", "stringout", "lso", "aao"])
def test_after_a_failed_init_nothing_is_sent_until_the_record_is_given_a_value(ioc, kind):
    device = Device()
    form = "%s" if kind in ("stringout", "lso", "aao") else "%d"
    protocol = f'ReplyTimeout = 50; p {{ out "set {form}"; @init {{ out "get"; in "{form}"; }} }}'
    others = 'record(bo, chain) { field(FLNK, r) } record(longout, source) { field(OUT, "r PP") }'
    running = start(ioc, device.port, protocol, record(kind, "r", "p"), others)
    for name in ("chain", "r", "chain"):
        process(running, name)
        assert (value(running, "r.PACT"), value(running, "r.SEVR")) == (0, "INVALID")
    assert device.heard == ["get"]
    process(running, "source", "VAL", 0)
    eventually(lambda: device.heard == ["get", "set 0"])


def test_what_a_device_says_before_iocinit_reaches_every_listener(ioc):
    def greet(_, send):
        send(b"STATE 2\nSTATE 3\n" if not connections else b"")
        connections.append(1)
        time.sleep(0 if len(connections) == 1 else 60)

    connections = []
    octet = """record(stringin, line) {
        field(DTYP, asynOctetRead) field(INP, "@asyn(L0)") field(SCAN, "I/O Intr") field(FLNK, n) }"""
    records = [record("longin", f"r{n}", "p", SCAN="I/O Intr") for n in range(50)]
    before = 'asynOctetSetInputEos(L0, 0, "\\n")\nepicsThreadSleep 0.5'
    running = start(ioc, serve(greet), 'p { in "STATE %d"; }', *records, octet, COUNTER, before=before)
    eventually(lambda: (value(running, "r0"), value(running, "r49"), value(running, "line")) == (3, 3, "STATE 3"))
    assert value(running, "n") >= 2
    assert_no_allocations(running)


def test_init_runs_before_pini_and_again_whenever_it_should(ioc):
    device = Device({"get": b"1\n"})
    protocol = 'p { out "set %d"; @init { out "get"; in "%d"; } }'
    running = start(ioc, device.port, protocol, record("longout", "r", "p", PINI="YES", FLNK="n"), COUNTER)
    eventually(lambda: device.heard[-1] == "set 1" and value(running, "n") == 1)
    for number, line in enumerate(["streamReinit L0", "streamReload", "iocPause\niocRun", "dbpf r.PROC 2"], 2):
        device.replies["get"] = b"%d\n" % number
        running.shell(line)
        eventually(lambda: value(running, "r") == number)  # noqa: B023
    eventually(lambda: value(running, "n") == 2)
    device.replies["get"] = b"9\n"
    device.connection.shutdown(socket.SHUT_RDWR)
    eventually(lambda: value(running, "r") == 9)
    assert [line for line in device.heard if line != "get"] == ["set 1"]
    assert_no_allocations(running)


def test_pini_sends_no_default_in_place_of_what_init_should_have_read(ioc):
    answer = threading.Event()
    device = Device({"late": lambda device: answer.wait() and device.send(b"7\n"), "bad": b"?\n"})
    protocol = 'ReplyTimeout = 30000; p { out "\\$2 %d"; @init { out "\\$1"; in "%d"; } }'
    running = start(
        ioc,
        device.port,
        protocol,
        record("longout", "empty", "p(bad,empty)", PINI="YES"),
        record("longout", "given", "p(bad,given)", PINI="YES", VAL=3),
        record("longout", "late", "p(late,late)", PINI="YES", VAL=4),
    )
    assert value(running, "empty.STAT") == value(running, "late.STAT") == "UDF"
    answer.set()
    eventually(lambda: value(running, "late") == 7 and value(running, "late.STAT") == "NO_ALARM")
    assert process(running, "empty", "VAL", 5) == "NO_ALARM"
    eventually(lambda: device.heard == ["bad", "bad", "late", "given 3", "empty 5"])


def test_a_reload_takes_a_sound_protocol_and_keeps_the_old_for_a_faulty_one(ioc):
    device = Device()
    running = start(ioc, device.port, 'p { out "old"; }', record("bo", "r", "p"))
    for text, output in [
        ('p { out "%q"; }', "p.proto:1:10: error: there is no format `%q`"),
        ('p { out "new" LF }', ""),
    ]:
        (running.folder / "p.proto").write_text(text)
        assert output in running.shell("streamReload r")
        process(running, "r")
    eventually(lambda: device.heard == ["old", "new"])
    assert_no_allocations(running)


def test_io_intr_takes_every_line_of_a_burst_and_the_replies_of_others(ioc):
    device = Device({"both": b"V 1 2\n"})
    protocols = 'each { in "N %d"; } first { out "both"; in "V %d %*d"; } second { in "V %*d %d"; }'
    records = [record("longin", "each", "each", SCAN="I/O Intr", FLNK="sum"), record("longin", "first", "first")]
    total = 'record(calc, sum) { field(INPA, each) field(CALC, "VAL+A") }'
    running = start(ioc, device.port, protocols, *records, record("longin", "second", "second"), total)
    device.send(b"".join(b"N %d\nnoise\n" % n for n in range(1, 1001)))
    eventually(lambda: value(running, "sum") == 500500)
    running.shell("dbpf second.SCAN 'I/O Intr'")
    process(running, "first")
    eventually(lambda: (value(running, "first"), value(running, "second")) == (1, 2))
    assert_no_allocations(running)


def test_a_flood_is_counted_and_no_fragment_passes_for_a_value(ioc):
    device = Device()
    wrong = 'record(calc, wrong) { field(INPA, r) field(CALC, "VAL+(A#123456)") }'
    running = start(
        ioc, device.port, 'p { in "%d"; }', record("longin", "r", "p", SCAN="I/O Intr", FLNK="wrong"), wrong
    )
    device.send(b"123456\n" * 100_000)
    running.wait_for("some is lost")
    eventually(lambda: "Listening" in running.shell("streamReportRecord"))
    assert count(running, "r", "bytes lost") > 0 and (value(running, "r"), value(running, "wrong")) == (123456, 0)


def test_input_without_end_or_byte_by_byte_costs_no_memory(ioc):
    def trickle(device):
        for byte in b"42.5\n":
            device.send(bytes([byte]))
            time.sleep(0.01)

    device = Device({"slow": trickle, "endless": b"1" * 5_000_000 + b"\nN 5\n"})
    records = [record("ai", name, f"p({name})") for name in device.replies]
    protocols = 'ReadTimeout = 5000; p { out "\\$1"; in "%f"; } n { in "N %f"; }'
    running = start(ioc, device.port, protocols, *records, record("ai", "n", "n", SCAN="I/O Intr"))
    assert (process(running, "slow"), value(running, "slow")) == ("NO_ALARM", 42.5)
    assert process(running, "endless") == "READ"
    eventually(lambda: value(running, "n") == 5)
    assert_no_allocations(running)


def test_exec_runs_a_line_in_which_a_value_stays_text(ioc):
    protocol = "p { exec 'dbpf copy \"%s\"'; }"
    running = start(ioc, Device().port, protocol, record("stringout", "r", "p"), "record(stringin, copy)")
    assert (process(running, "r", "VAL", "a b"), value(running, "copy")) == ("NO_ALARM", "a b")
    assert process(running, "r", "VAL", 'x" >file "') == "CALC"


WORDS = ["a b", "on; touch ran", "A & touch ran", "A | touch ran", "(a, b) #", "~ *", ""]


@pytest.mark.parametrize(
    "line",
    [
        "system 'printf [%%s] %s >got'",
        'system "printf [%%s] %s >got"',
        "system \"printf [%%s] '%s' >got\"",
        "system printf' [%%s] '%s' >got'",
    ],
)
def test_a_value_is_one_word_for_the_system_shell_however_the_protocol_quotes_it(ioc, line):
    protocol = 'p { exec "' + line.replace('"', '\\"') + '"; }'
    running = start(ioc, Device().port, protocol, record("stringout", "r", "p"))
    for text in WORDS:
        assert process(running, "r", "VAL", text) == "NO_ALARM"
        assert (running.folder / "got").read_text() == f"[{text}]"
    assert process(running, "r", "VAL", "`touch ran`") == "CALC" and not (running.folder / "ran").exists()


def test_a_value_adds_no_argument_to_a_command(ioc):
    protocols = """bare { exec "dbpf copy %s"; } name { exec "dbpf %s 0"; } again { exec "iocshCmd 'dbpf copy %s'"; }
        character { exec "dbpf copy a%cb"; } whole { exec "%s"; }"""
    records = [record("stringout", name, name) for name in ("bare", "name", "again", "whole")]
    running = start(
        ioc, Device().port, protocols, *records, record("longout", "c", "character"), "record(stringin, copy)"
    )
    for text in WORDS:
        assert (process(running, "bare", "VAL", text), value(running, "copy")) == ("NO_ALARM", text)
    assert (process(running, "c", "VAL", ord(",")), value(running, "copy")) == ("NO_ALARM", "a,b")
    assert (process(running, "again", "VAL", "plain"), value(running, "copy")) == ("NO_ALARM", "plain")
    refused = [("name", "copy 99"), ("again", "a b"), ("whole", "dbpf copy 99"), ("c", ord(">"))]
    assert [process(running, name, "VAL", text) for name, text in refused] == ["UDF", "CALC", "CALC", "CALC"]
    assert value(running, "copy") == "plain"


def test_a_protocol_can_disconnect_and_connect_and_wait_for_an_event(ioc):
    device = Device()
    protocols = 'p { out "a"; disconnect; connect 5000; out "b"; } e { event 50; }'
    running = start(ioc, device.port, protocols, record("bo", "r", "p"), record("bi", "e", "e"))
    eventually(lambda: device.connection)
    first = device.connection
    assert (process(running, "r", "VAL"), process(running, "e")) == ("NO_ALARM", "TIMEOUT")
    eventually(lambda: device.heard == ["a", "b"] and device.connection is not first)


def test_a_gpib_link_names_its_port_by_number_and_takes_the_ports_terminators(ioc):
    device = Device({"q\r": b"5;"})
    database = 'record(ai, r) { field(DTYP, stream) field(INP, "#L0 A3 @q.proto p(q)") }'
    script = f"""drvAsynIPPortConfigure(L0, "127.0.0.1:{device.port}")
        asynOctetSetInputEos(L0, 0, ";")\nasynOctetSetOutputEos(L0, 0, "\\r\\n")
        epicsEnvSet(STREAM_PROTOCOL_PATH, "none:protocols")\ndbLoadRecords(main.db)\niocInit\n"""
    running = ioc({"protocols/q.proto": 'p { out "\\$1"; in "%f"; }', "main.db": database}, script)
    assert (process(running, "r"), value(running, "r")) == ("NO_ALARM", 5)


def test_a_device_that_is_absent_or_vanishes_gives_comm_and_recovers_alone(ioc):
    def cpu_ticks():
        return sum(map(int, Path(f"/proc/{running.process.pid}/stat").read_text().split()[13:15]))

    port = free_port()
    records = [record("longin", f"r{n}", "p", SCAN="I/O Intr") for n in range(20)]
    running = start(ioc, port, 'p { in "%d"; }', *records)
    for number in (1, 2):
        eventually(lambda: value(running, "r19.STAT") == "COMM")
        before = cpu_ticks()
        time.sleep(1)
        assert cpu_ticks() - before < 20
        device = Device(port=port)
        device.send(b"%d\n" % number)
        eventually(lambda: (value(running, "r19"), value(running, "r19.STAT")) == (number, "NO_ALARM"))  # noqa: B023
        device.vanish()
    assert running.console.count("L0") < 10
    assert_no_allocations(running)


def test_fifty_silent_ports_do_not_hold_up_the_start_or_the_end(ioc):
    with socket.create_server(("127.0.0.1", 0), backlog=1) as silent:
        port = silent.getsockname()[1]
        ports = "".join(f'drvAsynIPPortConfigure(P{n}, "127.0.0.1:{port}")\n' for n in range(50))
        records = [record("ao", f"r{n}", "p", f"P{n % 50}") for n in range(2000)]
        # One after another, these handlers would take half an hour.
        running = start(ioc, port, 'p { out "%f"; @init { out "?"; in "%f"; } }', *records, before=ports)
        assert (value(running, "r0.STAT"), value(running, "r0.SEVR")) == ("UDF", "INVALID")
        assert running.stop() == 0


def test_a_late_reply_is_not_taken_for_the_next(ioc):
    device = Device({"b": b"2\n"})
    protocol = 'ReplyTimeout = $2; p { out "\\$1"; in "%d"; }'
    running = start(ioc, device.port, protocol, record("ai", "a", "p(a,20)"), record("ai", "b", "p(b,5000)"))
    assert process(running, "a") == "TIMEOUT"
    device.send(b"1\n")
    assert (process(running, "b"), value(running, "b")) == ("NO_ALARM", 2)


def test_a_heartbeat_and_unsolicited_input_share_a_port_without_loss(ioc):
    device = Device()
    records = [record("bo", "beat", "beat", VAL=1, SCAN=".1 second"), COUNTER]
    records += [record("ai", "r", "p", SCAN="I/O Intr", FLNK="n")]
    running = start(ioc, device.port, 'beat { out "beat"; } p { in "%d"; }', *records)
    sent = 0
    while len(device.heard) < 15:
        device.send(b"%d\n" % sent)
        sent += 1
        time.sleep(0.002)
    eventually(lambda: value(running, "n") == sent)
    assert count(running, "beat", "faults") == 0
    assert_no_allocations(running)


def test_check_reads_protocols_alone_and_through_a_script(tmp_path):
    def check(name):
        return subprocess.run([BIN_DIR / "iocctl", "check", name], cwd=tmp_path, capture_output=True, text=True)

    (tmp_path / "p.proto").write_text('p { in "%(nobody)f"; }\nq { wait $1; out CR FL; }')
    (tmp_path / "main.db").write_text(record("ai", "r", "p"))
    (tmp_path / "st.cmd").write_text('drvAsynIPPortConfigure(L0, "127.0.0.1:1")\ndbLoadRecords(main.db)\niocInit\n')
    for name, message in [("p.proto", "p.proto:2:21: error: `fl`"), ("st.cmd", "p.proto:1:9: error: `nobody`")]:
        assert check(name).returncode == 1 and message in check(name).stderr


def test_latin_1_strings_keep_their_bytes(ioc):
    device = Device()
    script = f'drvAsynIPPortConfigure(L0, "127.0.0.1:{device.port}")\ndbLoadRecords(main.db)\niocInit\n'
    process(ioc({"p.proto": b'p {\r\nout "\xb0C" LF }', "main.db": record("bo", "r", "p")}, script), "r")
    eventually(lambda: device.heard == ["°C"])


@contextlib.contextmanager
def background(*command, **options):
    with subprocess.Popen(command, stderr=subprocess.DEVNULL, **options) as child:
        try:
            yield
        finally:
            child.kill()


def test_the_julabo_of_lewis_takes_a_set_point_and_reports_it(ioc):
    port = free_port()
    adapter = f"julabo-version-1: {{bind_address: 127.0.0.1, port: {port}}}"
    protocols = """OutTerminator = CR; InTerminator = CR LF;
        version { @init { out "VERSION"; in "%39c"; } }
        get { out "IN_SP_00"; in "%f"; }
        set { out "OUT_SP_00 %.1f"; in ""; @init { get; } }"""
    records = [record("stringin", "version", "version"), record("ai", "get", "get"), record("ao", "set", "set")]
    with background(sys.executable, "-m", "lewis", "julabo", "-p", adapter):
        running = start(ioc, port, protocols, *records)
        eventually(lambda: value(running, "set") == 24 and "JULABO" in value(running, "version"))
        assert (process(running, "set", "VAL", 30.5), process(running, "get")) == ("NO_ALARM", "NO_ALARM")
        assert value(running, "get") == 30.5


def test_the_example_supply_is_read_set_and_tripped(ioc, tmp_path):
    example = ROOT / "examples/instrument"
    files = {name: (example / name).read_text() for name in ("st.cmd", "supply.db", "supply.proto")}
    files["st.cmd"] = files["st.cmd"].replace("./supply.tty", str(tmp_path / "supply.tty"))
    with background(sys.executable, example / "supply.py", cwd=tmp_path):
        eventually((tmp_path / "supply.tty").exists)
        running = ioc(files)
        assert value(running, "supply:setpoint") == 5
        running.shell("dbpf supply:output On")
        eventually(lambda: (value(running, "supply:volts"), value(running, "supply:amps")) == (5, 0.5))
        assert value(running, "supply:identity") == "rtioc,bench supply,1"
        running.shell("dbpf supply:setpoint 25")
        eventually(lambda: (value(running, "supply:trip"), value(running, "supply:output")) == (2.5, "Off"))
        assert_no_allocations(running)
