"""The pvAccess server, seen through p4p."""

import re
import socket
import struct
import subprocess
from pathlib import Path

import numpy
import pytest
from p4p import Type, Value
from p4p.client.thread import RemoteError

from conftest import BIN_DIR
from probes import eventually, value
from pva_clients import Bare, Updates, differences, plain, pva_fixture, text  # noqa: F401

ANALOG = (
    "field(EGU, V) field(HOPR, 90) field(LOPR, 1) field(HIGH, 2) field(HSV, MINOR) field(LOLO, -4) field(LLSV, MAJOR)"
)
WHOLE = f"{ANALOG} field(HIHI, 9) field(HHSV, MAJOR) field(LOW, -1) field(LSV, MINOR)"
STATES = "field(ZRST, off) field(ONST, on) field(TWST, odd) field(ONSV, MINOR)"
LONG = "a string that is a good deal longer than forty bytes"
# Each of Base's record types: its fields, the field to write, and two values to write there.
TYPES = {
    "aSub": ("", "A", [1, 3]),
    "aai": ("field(FTVL, SHORT) field(NELM, 4)", "VAL", [[1, -2], [3]]),
    "aao": ("field(FTVL, STRING) field(NELM, 4)", "VAL", [["a", "b"], ["c"]]),
    "ai": (f"{ANALOG} field(PREC, 3) info(Q:form, Engineering)", "VAL", [1.5, 3]),
    "ao": (f"{ANALOG} field(DRVH, 50) field(DRVL, -50)", "VAL", [1.5, 70]),
    "bi": ("field(ZNAM, no) field(ONAM, yes) field(OSV, MAJOR)", "VAL", [1, 0]),
    "bo": ("field(ZNAM, no) field(ONAM, yes)", "VAL", [1, 0]),
    "calc": (f'{ANALOG} field(CALC, "A*2")', "A", [0.5, 3]),
    "calcout": (f"{ANALOG} field(CALC, A+1)", "A", [0.5, 3]),
    "compress": ('field(NSAM, 3) field(ALG, "Circular Buffer") field(INP, source)', "PROC", [1, 1]),
    "dfanout": (ANALOG, "VAL", [1, 3]),
    "event": ("", "VAL", ["one", "two"]),
    "fanout": ("", "SELN", [0, 2]),
    "histogram": ("field(NELM, 4) field(ULIM, 4) field(SVL, source)", "PROC", [1, 1]),
    "int64in": (WHOLE, "VAL", [2**62 + 1, -(2**63)]),
    "int64out": (WHOLE, "VAL", [2**63 - 1, 0]),
    "longin": (f"{ANALOG} info(Q:form, Hex)", "VAL", [1, 3]),
    "longout": (ANALOG, "VAL", [1, -5]),
    "lsi": ("field(SIZV, 100)", "VAL", [LONG, "short"]),
    "lso": ("field(SIZV, 100)", "VAL", [LONG, ""]),
    "mbbi": (STATES, "VAL", [1, 2]),
    "mbbiDirect": ("", "VAL", [5, 9]),
    "mbbo": (STATES, "VAL", [1, 2]),
    "mbboDirect": ("", "VAL", [5, 9]),
    "permissive": ("", "VAL", [1, 0]),
    "printf": ('field(SIZV, 100) field(FMT, "%d") field(INP0, source)', "FMT", ["a%d", "b%d"]),
    "sel": (f'{ANALOG} field(SELM, "High Signal")', "A", [1, 3]),
    "seq": ("", "DO0", [1, 2]),
    "state": ("", "VAL", ["one", "two"]),
    "stringin": ("", "VAL", ["one", "two"]),
    "stringout": ("", "VAL", ["one", "two"]),
    "sub": (ANALOG, "A", [1, 3]),
    "subArray": ("field(FTVL, DOUBLE) field(MALM, 4) field(NELM, 2) field(INP, four)", "INDX", [1, 2]),
    "waveform": ("field(FTVL, UINT64) field(NELM, 4)", "VAL", [[2**64 - 1, 2], [7]]),
}
EVERY_TYPE = "".join(f'record({kind}, {kind}) {{ field(DESC, "a {kind}") {TYPES[kind][0]} }}\n' for kind in TYPES)
EVERY_TYPE += """record(ao, marker) {} record(ai, source) { field(VAL, 2) field(PINI, YES) }
    record(waveform, four) { field(FTVL, DOUBLE) field(NELM, 4) field(INP, [1, 2, 3, 4]) }
    record(waveform, words) { field(FTVL, CHAR) field(NELM, 90) field(INP, {const: "text"}) info(Q:form, String) }"""
DATABASE = """
    record(ao, level) { field(EGU, V) field(HIGH, 50) field(HSV, MINOR) field(FLNK, count) field(ADEL, 10) }
    record(calc, count) { field(CALC, "VAL+1") }
    record(calcout, slow) { field(CALC, A) field(ODLY, 0.3) field(OUT, "level PP") }
    record(waveform, wave) { field(FTVL, DOUBLE) field(NELM, 1250000) }
    record(ai, tagged) { field(PINI, YES) info(Q:time:tag, "nsec:lsb:20") alias(other) }"""


def described(read):
    return read.type().aspy(), plain(read)


def put(server, name, new, request=None):
    is_enum = server.pva.get(name).getID() == "epics:nt/NTEnum:1.0"
    server.pva.put(name, {"value.index" if is_enum else "value": new}, request=request)


def test_every_record_type_has_the_structure_the_values_and_the_updates_that_pvxs_gives(pva):
    def story(server):
        told = {kind: [described(server.pva.get(kind))] for kind in TYPES}
        monitors = {kind: Updates(server.pva, kind) for kind in TYPES}
        marker = Updates(server.pva, "marker")
        marker.next()
        for kind, (_, field, values) in TYPES.items():
            told[kind].append(plain(monitors[kind].next()))
            for new in values:
                put(server, f"{kind}.{field}", new)
                told[kind].append(plain(server.pva.get(kind)))
                # A connection's updates keep their order, so this one follows whatever the put caused.
                server.pva.put("marker", len(told[kind]) + 10 * list(TYPES).index(kind))
                marker.next()
                # The client may hand the marker over ahead of an update that came before it.
                server.pva.in_order.sync()
                while not monitors[kind].queue.empty():
                    told[kind].append(plain(monitors[kind].next()))
        return told

    ours, theirs = story(pva(EVERY_TYPE)), story(pva(EVERY_TYPE, base=True))
    assert differences(ours, theirs) == []


def test_other_fields_and_filters_appear_as_in_pvxs(pva):
    names = "ai.SCAN ai.DESC ai.NAME ai.INP ai.RVAL ai.UDF ai.EGU$ ai.HIGH calc.CALC subArray.INP mbbi.ZRVL words"
    names = [*names.split(), "subArray.INP$", "four.[1:2]", "four.[2]", "four.{arr:{s:0,i:2}}"]
    ours, theirs = pva(EVERY_TYPE), pva(EVERY_TYPE, base=True)
    assert differences(*({name: described(each.pva.get(name)) for name in names} for each in (ours, theirs))) == []


def test_a_record_sends_only_the_limits_that_it_has(pva):
    def sent(server, name):
        marked = server.pva.get(name).changedSet(expand=True)
        return sorted(field for field in marked if "limit" in field.lower() or field == "display.units")

    names = [*TYPES, "ai.PHAS", "bi.RVAL", "waveform.NELM", "seq.DO0", "aSub.NOA"]
    ours, theirs = pva(EVERY_TYPE), pva(EVERY_TYPE, base=True)
    assert differences(*({name: sent(each, name) for name in names} for each in (ours, theirs))) == []


def test_a_link_named_with_a_dollar_takes_a_string(pva):
    server = pva("record(ao, a) {} record(ao, b) {}")
    server.pva.put("a.OUT$", "b PP")
    assert value(server, "a.OUT") == "b PP NMS"


def test_an_update_marks_the_fields_that_pvxs_marks(pva):
    def story(server):
        updates, told = Updates(server.pva, "level"), []
        updates.next()
        for new in (1, 2, 60):
            server.pva.put("level", new)
            update = updates.next()
            told.append((update.value, update.changedSet(expand=True)))
        return told

    assert story(pva(DATABASE)) == story(pva(DATABASE, base=True))


def test_a_request_selects_fields_and_events(pva):
    server = pva(DATABASE)
    assert server.pva.get("level", "field(value,display.units)").changedSet(expand=True) == {"value", "display.units"}
    with pytest.raises(RemoteError, match="selects no field"):
        server.pva.get("level", "field(nothing)")
    archived, wide = Updates(server.pva, "level", "record[DBE=ARCHIVE]"), Updates(server.pva, "level.{dbnd:{abs:4}}")
    seen = [archived.next().value, wide.next().value]
    for new in (1, 2, 6, 20):
        server.pva.put("level", new)
    assert [*seen, archived.next().value, wide.next().value, wide.next().value, wide.next().value] == [
        0,
        0,
        20,
        1,
        6,
        20,
    ]
    assert Updates(server.pva, "count.{rate:{min:50}}").next().value == 4
    stamp = server.pva.get("tagged").timeStamp
    assert stamp.nanoseconds % 2**20 == 0 and stamp.userTag < 2**20


def test_a_put_processes_and_blocks_as_it_is_asked_to(pva):
    server = pva(DATABASE)
    server.pva.put("level", 5, process="false")
    assert (value(server, "level"), value(server, "count")) == (5, 0)
    server.pva.put("level.EGU", "A", process="true")
    assert value(server, "count") == 1
    server.pva.put("slow.A", 7, wait=True)
    assert server.pva.get("level").value == 7
    with pytest.raises(RemoteError, match="read-only"):
        server.pva.put("level.NAME", "x")
    with pytest.raises(RemoteError, match="only the value"):
        server.pva.put("level", {"display.units": "x"})
    assert value(server, "level") == 7


def test_the_access_rules_bind_pvaccess_and_a_lost_right_ends_a_monitor(pva):
    rules = 'ASG(DEFAULT) { INPA("gate") RULE(1, READ) { CALC("A=0") } } ASG(open) { RULE(1, WRITE, TRAPWRITE) }'
    database = "record(ao, x) {} record(ao, gate) { field(ASG, open) field(VAL, 0) field(PINI, YES) }"
    server = pva(database, options=["-a", "a.acf"], files={"a.acf": rules})
    with pytest.raises(RemoteError, match="may not write"):
        server.pva.put("x", 1)
    client = Bare(server, "x")
    client.subscribe()
    client.next(13)
    server.pva.put("gate", 1)
    assert b"may not read" in client.next(13)
    with pytest.raises(RemoteError, match="may not read"):
        server.pva.get("x")
    server.wait_for("gate.VAL old=0.0 new=1.0")


def test_a_name_server_finds_channels_and_the_server_lists_them(pva):
    server = pva(DATABASE)
    assert server.connect(EPICS_PVA_NAME_SERVERS=f"127.0.0.1:{server.tcp}").get("other").value == 0
    client = Bare(server, "server")
    client.send(20, client.sid + bytes(4) + b"\x00\x80\x00\x01" + text("op") + b"\x60" + text("channels"))
    assert client.next(20).endswith(b"".join(map(text, ["count", "level", "other", "slow", "tagged", "wave"])))
    with pytest.raises(RemoteError, match="takes no calls"):
        server.pva.rpc("level", Value(Type([])))
    assert "rw level.VAL" in server.shell("pvxsr 2")


def test_iocs_that_share_a_port_with_pvxs_are_all_found_at_the_hosts_address(pva):
    theirs = pva("record(ai, a) { field(VAL, 1) }", base=True)
    pva("record(ai, b) { field(VAL, 2) }", udp=theirs.udp, env={"EPICS_PVAS_SERVER_PORT": str(theirs.tcp)})
    pva("record(ai, c) { field(VAL, 3) }", udp=theirs.udp)
    assert [read.value for read in theirs.pva.get(["a", "b", "c"])] == [1, 2, 3]
    last = pva("record(ai, d) {}", udp=theirs.udp, base=True)
    assert [read.value for read in last.pva.get(["b", "c"])] == [2, 3]


def test_beacons_name_the_port(pva):
    with socket.socket(type=socket.SOCK_DGRAM) as listener:
        listener.bind(("127.0.0.1", 0))
        listener.settimeout(10)
        server = pva("", env={"EPICS_PVAS_BEACON_ADDR_LIST": f"127.0.0.1:{listener.getsockname()[1]}"})
        assert listener.recv(100).endswith(struct.pack("<H", server.tcp) + b"\x03tcp\xff")


def test_a_script_that_confines_only_channel_access_is_confined(pva):
    unset = ["PVAS_INTF_ADDR_LIST", "PVAS_BEACON_ADDR_LIST", "PVA_ADDR_LIST"]
    server = pva("", env={f"EPICS_{name}": "" for name in unset} | {"EPICS_CAS_INTF_ADDR_LIST": "127.0.0.2"})
    assert f"Circuits at TCP 127.0.0.2:{server.tcp}\n" in server.shell("pvxsr")


@pytest.mark.parametrize("env", [{"EPICS_IOC_IGNORE_SERVERS": "qsrv2"}, {"PVXS_QSRV_ENABLE": "NO"}])
def test_the_server_can_be_switched_off(pva, env):
    assert "not running" in pva("", env=env).shell("pvxsr")


def test_a_port_that_cannot_be_had_leaves_the_ioc_running(pva):
    with socket.socket(type=socket.SOCK_DGRAM) as taken:
        taken.bind(("127.0.0.1", 0))
        server = pva(DATABASE, udp=taken.getsockname()[1])
    assert "there is no pvAccess server: cannot listen at UDP" in server.console
    assert value(server, "tagged.UDF") == 0


def test_a_client_that_breaks_the_protocol_is_dropped_and_others_go_on(pva):
    server = pva(DATABASE)
    nested, huge = Bare(server, "level"), Bare(server, "level")
    nested.send(10, nested.sid + bytes(4) + b"\x08" + b"\x80\x00\x01\x01a" * 5000)
    huge.socket.sendall(b"\xca\x02\x80\x0b\x7f\xff\xff\xff")
    server.wait_for("the type is nested too deeply")
    server.wait_for("the message is too large")
    assert server.pva.get("level").value == 0


def test_clients_that_stop_reading_a_large_array_cost_no_more_memory_and_resume_on_the_newest(pva):
    server = pva(DATABASE)
    stopped, resident = [Bare(server, "wave") for _ in range(3)], []
    for client in stopped:
        client.subscribe()
    for new in range(1, 21):
        server.pva.put("wave", numpy.full(1_250_000, float(new)), get=False)
        resident.append(int(re.findall(r"VmRSS:\s+(\d+)", Path(f"/proc/{server.process.pid}/status").read_text())[0]))
    assert min(resident[-5:]) < max(resident[3:8]) + 12_000
    for client in stopped:
        seen = [0]
        client.next(13)
        while seen[-1] != 20:
            payload = client.next(13)
            elements = numpy.frombuffer(payload, "<f8", 1_250_000, 6 + payload[5] + 5)
            assert elements.min() == elements.max()
            seen.append(elements[0])
        assert len(seen) < 10


def test_the_latency_histograms_are_a_table(pva):
    server = pva('record(ai, x) { field(SCAN, ".1 second") }', options=["-x", "T"])
    table = Updates(server.pva, "T:rt:table")
    first = table.next()
    assert first.getID() == "epics:nt/NTTable:1.0" and first.labels[0] == "edges"
    columns = dict(zip(first.labels, first.value.keys(), strict=True))
    assert list(first.value[columns["edges"]]) == list(server.pva.get("T:rt:edges").value)
    eventually(lambda: table.next().value[columns["scan-0_1:wake"]].sum() > 0)


def test_a_check_reads_groups_and_links(tmp_path):
    (tmp_path / "a.db").write_text("""record(ai, x) { field(INP, {pva: {pv: "y", local: true}})
        info(Q:group, {g: {a: {+channel: "NONE"}}}) }""")
    done = subprocess.run([BIN_DIR / "iocctl", "check", "a.db"], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 1
    assert "there is no `x.NONE`" in done.stdout + done.stderr and "says `local`" in done.stdout + done.stderr
