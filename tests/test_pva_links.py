"""`{pva: ...}` links, to and from Base with PVXS."""

import re
import time

import pytest
from p4p.nt import NTScalar
from p4p.server import Server
from p4p.server.thread import SharedPV

from conftest import LOOPBACK, free_port
from probes import eventually, value
from pva_clients import pva_fixture  # noqa: F401

TARGETS = """
record(ao, level) { field(VAL, 4) field(PINI, YES) field(HIGH, 50) field(HSV, MINOR) field(EGU, V) field(FLNK, count)
    info(Q:group, {g: {level: {+channel: "VAL", +putorder: 1, +trigger: "*"}}}) }
record(calc, count) { field(CALC, "VAL+1") }
record(mbbo, mode) { field(ZRST, off) field(ONST, on) field(PINI, YES) field(VAL, 0) }
record(aao, wave) { field(FTVL, LONG) field(NELM, 4) }
record(ao, extra) { info(Q:group, {g: {extra: {+type: "plain", +channel: "VAL", +putorder: 0}}}) }
record(calcout, slow) { field(CALC, A) field(ODLY, 0.3) field(OUT, "extra PP") }
"""


def link(kind, name, settings, more=""):
    field = {"ao": "OUT", "aao": "OUT", "stringout": "OUT", "fanout": "LNK1"}.get(kind, "INP")
    return f"record({kind}, {name}) {{ field({field}, {{pva: {settings}}}) {more} }}\n"


def linked(pva, database, *, base=False, target_is_base=True, env=None):
    target = pva(TARGETS, base=target_is_base)
    own = pva(database, base=base, env={"EPICS_PVA_ADDR_LIST": f"127.0.0.1:{target.udp}", **(env or {})})
    return own, target


def connected(own):
    eventually(lambda: " 0 not connected" in own.shell("dbpvar"))


def shows(server, name, wanted):
    eventually(lambda: value(server, name) == wanted)


@pytest.mark.parametrize("base", [False, True], ids=["to_base", "from_base"])
def test_links_read_and_write_across_restarts(pva, base):
    database = link("ai", "in", '{pv: "level", proc: "CP"}') + link("ao", "out", '"level"')
    own, target = linked(pva, database, base=base, target_is_base=not base)

    def write(new):
        own.shell(f"dbpf out {new}")
        return value(own, "in") == new

    for new in (7, 8):
        eventually(lambda: (value(own, "in"), value(own, "in.SEVR")) == (4, "NO_ALARM"))
        eventually(lambda new=new: write(new))
        target.kill()
        shows(own, "in.SEVR", "INVALID")
        if new == 7:
            target.restart()


def test_states_arrays_and_metadata_cross_a_link_and_no_scan_thread_allocates(pva):
    scanned = 'field(SCAN, ".1 second")'
    own, target = linked(
        pva,
        link("stringin", "name", '{pv: "mode", proc: "CP"}')
        + link("stringout", "choose", '"mode"', f"field(VAL, on) {scanned}")
        + link("aao", "send", '"wave"', f"field(FTVL, DOUBLE) field(NELM, 3) {scanned}")
        + link("waveform", "copy", '"wave"', f"field(FTVL, SHORT) field(NELM, 4) {scanned}")
        + 'record(calc, c) { field(INPA, {pva: "level"}) }'
        + f'record(ai, twice) {{ field(INP, {{calc: {{expr: "2*A", args: [{{pva: "level"}}]}}}}) {scanned} }}',
    )
    own.pva.put("send", [1, 2, 3])
    shows(own, "name", "on")
    shows(own, "twice", 8)
    eventually(lambda: list(own.pva.get("copy").value if value(own, "copy.NORD") else []) == [1, 2, 3])
    assert own.pva.get("c.A").display.units == "V"
    assert re.findall(r"\d+", own.shell("rtAllocationsShow")) == ["0"]
    assert f"127.0.0.1:{target.tcp}" in own.shell("dbpvar name 2")


def test_field_selects_a_part_and_a_missing_one_is_an_alarm(pva):
    fields = {"whole": "level", "part": "level.valueAlarm.highWarningLimit", "none": "typo"}
    own, _ = linked(pva, "".join(link("ai", n, f'{{pv: "g", field: "{f}", proc: "CP"}}') for n, f in fields.items()))
    shows(own, "whole", 4)
    shows(own, "part", 50)
    shows(own, "none.STAT", "LINK")
    own.wait_for("no numbers or strings in that field")


def test_local_needs_no_server_is_ready_for_pini_and_never_looks_elsewhere(pva):
    database = link("ai", "near", '{pv: "own", local: true}', "field(PINI, YES)") + "record(ai, own) { field(VAL, 3) }"
    database += link("ai", "far", '{pv: "level", local: true}') + link("ao", "free", '"level"')
    own, _ = linked(pva, database + link("ao", "set", '"own"'), env={"PVXS_QSRV_ENABLE": "NO"})
    assert value(own, "near") == 3 and "says `local`" in own.console
    eventually(lambda: "3 connected, 1 not connected" in own.shell("dbpvar"))
    assert "far.INP" in own.shell('dbpvar "" 1')
    own.shell("dbpf set 6")
    shows(own, "own", 6)


@pytest.mark.parametrize("target_is_base", [True, False])
def test_a_pipelined_link_with_a_short_queue_keeps_up(pva, target_is_base):
    database = link("ai", "in", '{pv: "level", proc: "CP", Q: 2, pipeline: true}')
    own, target = linked(pva, database, target_is_base=target_is_base)
    for new in range(10, 20):
        target.pva.put("level", new)
        shows(own, "in", new)
    assert "Q=2 pipeline=true" in own.shell("dbpvar in 2")


def test_proc_decides_what_processes(pva):
    own, target = linked(
        pva,
        link("ao", "quiet", '{pv: "level", proc: "NPP"}')
        + link("ao", "forced", '{pv: "level.LOPR", proc: "PP"}')
        + link("ai", "passive", '{pv: "level", proc: "CPP"}')
        + link("ai", "scanned", '{pv: "level", proc: "CPP"}', 'field(SCAN, "Event")')
        + 'record(ai, kick) { field(FLNK, {pva: "count"}) }',
    )
    connected(own)
    own.shell("dbpf quiet 9")
    shows(target, "level", 9)
    assert value(target, "count") == 1
    own.shell("dbpf forced 1")
    shows(own, "passive", 9)
    assert (value(target, "count"), value(own, "scanned")) == (2, 0)
    own.shell("dbpf kick.PROC 1")
    shows(target, "count", 3)


def test_sevr_and_time_bring_the_alarm_and_the_stamp(pva):
    database = "".join(
        link("ai", sevr, f'{{pv: "level", proc: "CP", sevr: "{sevr}"}}') for sevr in ("NMS", "MS", "MSI")
    )
    database += link("ai", "undefined", '{pv: "extra", proc: "CP", sevr: "MSI"}')
    database += 'record(calc, timed) { field(INPA, {pva: {pv: "level", proc: "CP", time: true}}) field(CALC, A) field(TSE, -2) }'
    own, target = linked(pva, database)
    target.pva.put("level", 60)
    for name, severity in {"NMS": "NO_ALARM", "MS": "MINOR", "MSI": "NO_ALARM", "timed": "NO_ALARM"}.items():
        shows(own, name, 60)
        assert value(own, f"{name}.SEVR") == severity
    shows(own, "undefined.UDF", 0)
    assert value(own, "undefined.SEVR") == "INVALID"
    assert own.pva.get("timed").timeStamp.todict() == target.pva.get("level").timeStamp.todict()


@pytest.mark.parametrize("base", [False, True], ids=["ours", "base"])
def test_the_message_and_the_tag_cross_and_a_lost_link_gives_the_present_time(pva, base):
    stamp = {"secondsPastEpoch": 1_500_000_000, "userTag": 77}
    alarm = {"severity": 1, "message": "too warm"}
    served = {
        "remote": SharedPV(nt=NTScalar("d"), initial={"value": 1.5, "timeStamp": stamp, "alarm": alarm}),
        "flag": SharedPV(nt=NTScalar("?"), initial=True),
    }
    database = link(
        "ai", "copy", '{pv: "remote", proc: "CP", sevr: "MS", time: true}', "field(TSE, -2) field(FLNK, next)"
    )
    database += link("stringin", "truth", '{pv: "flag", proc: "CP"}') + "record(ai, next) { field(TSEL, copy.TIME) }"
    udp = free_port()
    ports = {"EPICS_PVAS_SERVER_PORT": str(free_port()), "EPICS_PVAS_BROADCAST_PORT": str(udp)}
    with Server([served], conf={**LOOPBACK, **ports}, useenv=False):
        own = pva(database, base=base, env={"EPICS_PVA_ADDR_LIST": f"127.0.0.1:{udp}"})
        shows(own, "copy.AMSG", "too warm")
        shows(own, "truth", "true")
        for name in "copy", "next":
            eventually(lambda name=name: stamp.items() <= own.pva.get(name).timeStamp.todict().items())
    shows(own, "copy.SEVR", "INVALID")
    assert own.pva.get("copy").timeStamp.secondsPastEpoch == pytest.approx(time.time(), abs=60)


def test_text_that_the_target_cannot_take_raises_an_alarm(pva):
    own, target = linked(pva, link("stringout", "typed", '"level"') + link("stringout", "chosen", '"mode"'))
    connected(own)
    for name, text, severity in (
        ("typed", "high", "INVALID"),
        ("chosen", "odd", "INVALID"),
        ("chosen", "on", "NO_ALARM"),
    ):
        own.shell(f"dbpf {name} {text}")
        assert value(own, f"{name}.SEVR") == severity
    shows(target, "mode", "on")
    assert value(target, "level") == 4


@pytest.mark.parametrize("more", ["always: true", "always: false", "atomic: true"])
def test_monorder_orders_the_records_of_each_update(pva, more):
    def follower(name, order):
        follow = f'{{pva: {{pv: "g", field: "extra", proc: "CP", monorder: {order}, {more}}}}}'
        return f'record(calc, {name}) {{ field(INPA, {follow}) field(INPB, "turns PP") field(CALC, B) }}\n'

    own, target = linked(
        pva, follower("b", 5) + follower("c", 9) + follower("a", -1) + TARGETS.split("\n")[3].replace("count", "turns")
    )
    shows(own, "turns", 3)
    target.pva.put("level", 5)
    shows(own, "turns", 6)
    assert [value(own, name) for name in "abc"] == [4, 5, 6]


def test_retry_keeps_a_put_until_there_is_a_server(pva):
    port = free_port()
    database = link("ao", "keeps", '{pv: "level", retry: true}') + link("ao", "drops", '"extra"')
    own = pva(database, env={"EPICS_PVA_ADDR_LIST": f"127.0.0.1:{port}"})
    own.shell("dbpf keeps 11\ndbpf drops 12")
    assert (value(own, "keeps.SEVR"), value(own, "drops.SEVR")) == ("NO_ALARM", "INVALID")
    target = pva(TARGETS, base=True, udp=port)
    shows(target, "level", 11)
    assert value(target, "extra") == 0


def test_defer_holds_a_field_for_the_next_put(pva):
    database = link("ao", "first", '{pv: "g", field: "extra", defer: true}') + link("ao", "mark", '"mode"')
    own, target = linked(pva, database + link("ao", "second", '{pv: "g", field: "level"}'))
    connected(own)
    own.shell("dbpf first 1\ndbpf mark 1")
    shows(target, "mode", "on")
    assert value(target, "extra") == 0
    own.shell("dbpf second 2")
    shows(target, "level", 2)
    assert value(target, "extra") == 1


def test_an_asynchronous_output_waits_for_the_target(pva):
    own, target = linked(pva, link("ao", "out", '"slow.A"', 'field(DTYP, "Async Soft Channel")'))
    connected(own)
    own.pva.put("out", 5, wait=True)
    assert value(target, "extra") == 5


def test_a_link_made_while_running_connects_through_a_name_server_and_can_be_replaced(pva):
    target = pva(TARGETS)
    own = pva("record(ai, in) {}", env={"EPICS_PVA_NAME_SERVERS": f"127.0.0.1:{target.tcp}"})
    for name, wanted in (("level", 4), ("count", 1)):
        own.pva.put("in.INP", {"value": f'{{pva: {{pv: "{name}", proc: "CP"}}}}'})
        shows(own, "in", wanted)
    eventually(lambda: "1 clients, 1 channels" in target.shell("pvxsr"))
    assert "cannot have this `prok`" in own.shell("dbpf in.INP '{pva: {pv: \"x\", prok: true}}'")


def test_an_sseq_tells_apart_the_puts_that_it_waits_for(pva):
    target = pva("record(busy, x) {} record(busy, y) {}", base=False)
    steps = "".join(
        f'field(DO{n}, 1) field(LNK{n}, {{pva: "{pv}"}}) field(WAIT{n}, After2)' for n, pv in ((1, "x"), (2, "y"))
    )
    own = pva(f"record(sseq, s) {{ {steps} }}", base=False, env={"EPICS_PVA_ADDR_LIST": f"127.0.0.1:{target.udp}"})
    eventually(lambda: [value(own, "s.LNK1V"), value(own, "s.LNK2V")] == ["Ext PV OK"] * 2)
    own.shell("dbpf s 1")
    eventually(lambda: [value(target, "x"), value(target, "y")] == ["Busy"] * 2)
    target.shell("dbpf y 0")
    eventually(lambda: [value(own, f"s.{field}") for field in ("WTG1", "WTG2", "BUSY")] == [1, 0, 1])
    target.shell("dbpf x 0")
    eventually(lambda: value(own, "s.BUSY") == 0)
