"""Outputs that are held: what they show, what they refuse, and the tags that iocInit refuses."""

import json
import signal
import time

import pytest

from conftest import ROOT, free_port, iocctl
from instruments import Device
from probes import PATIENCE_S, eventually, register, value

LOOP = 'record(bo, head) { field(SCAN, ".1 second") field(FLNK, out) }\n'
GUARDED = "info(safeAfter, 10) info(safeLoop, head)"
# It waits for as long as its A says, and gives 15.
SLOW = """#include <subRecord.h>
#include <registryFunction.h>
#include <epicsExport.h>
#include <unistd.h>
static long slow(subRecord *record) { sleep((unsigned)record->a); record->a = 0; record->val = 15; return 0; }
epicsRegisterFunction(slow);
"""


def trip(running, name="out"):
    running.shell("dbpf head.SCAN Passive")
    eventually(lambda: value(running, f"{name}.STAT") == "DISABLE")


def resume(running):
    running.shell("dbpf head.SCAN '.1 second'")


def test_a_trip_shows_at_once_in_the_record_the_tools_and_the_pvs_and_a_pv_releases_it(ioc, card, run_folder):
    database = LOOP + register(
        "ao", "out", "0", f"field(VAL, 9) field(HIGH, 1) field(HSV, MINOR) info(safeValue, 2) {GUARDED}"
    )
    database += (
        'record(bi, is_held) { field(DTYP, "Safe Output") field(INP, "@o*") field(ONAM, yes) field(SCAN, "I/O Intr") }'
    )
    running = card.start(ioc, database, "rtHealthPrefix box\nrtStatsPrefix box")
    trip(running)
    shown = [value(running, f"out.{field}") for field in ("VAL", "RVAL", "SEVR", "AMSG")]
    assert (card.get(0, "h"), shown) == (2, [2, 2, "INVALID", "Held at its safe value"])
    eventually(
        lambda: [value(running, pv) for pv in ("is_held", "box:SAFE_HELD_CNT", "box:rt:safe:held")] == ["yes", 1, 1]
    )
    assert value(running, "box:SAFE_HELD_CNT.SEVR") == "MAJOR"
    assert "Held at its safe value" in iocctl("alarms").stdout and iocctl("alarms", "--fail").returncode == 1
    assert "out is held at its safe value" in iocctl("top").stdout
    assert 'record="out"} 1' in next(line for line in iocctl("metrics").stdout.splitlines() if "output_held{" in line)
    assert json.loads(iocctl("--json", "top").stdout)["safe_outputs"] == [
        {"record": "out", "held": True, "delivered": True}
    ]
    assert "held at its safe value" in running.shell("dbpf out 7") and value(running, "out") == 2

    resume(running)
    running.shell("dbpf box:SAFE_RELEASE 1")
    eventually(lambda: (value(running, "box:SAFE_HELD_CNT"), value(running, "out.SEVR")) == (0, "MINOR"))
    running.shell("dbpf out 7")
    assert (card.get(0, "h"), value(running, "out.AMSG")) == (7, "")


def test_a_loop_that_wakes_inside_the_output_does_not_overwrite_it_and_no_limit_changes(ioc, card, build):
    fields = (
        f'field(OMSL, closed_loop) field(DOL, "slow PP") field(DRVL, 4) field(DRVH, 9) info(safeValue, 2) {GUARDED}'
    )
    database = LOOP + register("ao", "out", "0", fields) + "record(sub, slow) { field(SNAM, slow) }"
    running = card.start(ioc, database, f"dlload {build('libslow.so', SLOW)}")
    eventually(lambda: card.get(0, "h") == 9)
    running.process.stdin.write(b"dbpf slow.A 3\n")
    running.process.stdin.flush()
    eventually(lambda: card.get(0, "h") == 2)
    seen, deadline = set(), time.monotonic() + 3
    while time.monotonic() < deadline:
        seen.add(card.get(0, "h"))
    assert [value(running, pv) for pv in ("slow.A", "out", "out.DRVH", "out.STAT")] == [0, 2, 9, "DISABLE"]
    assert seen == {2}


def test_a_device_that_is_away_is_doubted_and_gets_the_value_when_it_is_back(ioc):
    database = (
        LOOP
        + f'record(ao, out) {{ field(DTYP, regDev) field(OUT, "@s:0") field(VAL, 9) info(safeValue, 2) {GUARDED} }}'
    )
    database += 'record(ai, back) { field(DTYP, regDev) field(INP, "@s:0") field(SCAN, ".1 second") }'
    running = ioc(
        {"main.db": database}, "simRegDevConfigure s 16\ndbLoadRecords main.db\niocInit\nsimRegDevSetStatus s 0\n"
    )
    trip(running)
    running.wait_for("`out` may not have got its safe value")
    assert "may not" in value(running, "out.AMSG") and "may not" in running.shell("safeOutputsShow")
    running.shell("simRegDevSetStatus s 1")
    eventually(lambda: (value(running, "back"), value(running, "out.AMSG")) == (2, "Held at its safe value"))


def test_the_end_names_each_output_whose_device_or_server_did_not_take_the_value(ioc):
    mute, far = Device(), ioc({"far.db": "record(ao, locked) { field(DISP, 1) }"})
    routes = {
        "mute": 'field(DTYP, stream) field(OUT, "@p.proto set mute")',
        "down": 'field(DTYP, stream) field(OUT, "@p.proto set down")',
        "nowhere": "field(OUT, absent)",
        "nowhere_pva": 'field(OUT, {pva: "absent"})',
        "refused": "field(OUT, locked)",
        "rewired": 'field(OUT, "one PP")',
    }
    database = "".join(f"record(ao, {name}) {{ {fields} info(safeValue, 2) }}\n" for name, fields in routes.items())
    script = f"drvAsynIPPortConfigure mute 127.0.0.1:{mute.port}\ndrvAsynIPPortConfigure down 127.0.0.1:{free_port()}\n"
    files = {
        "main.db": database + "record(ao, one) {} record(ao, other) {}",
        "p.proto": 'set { out "%d\\n"; in "OK"; }',
    }
    running = ioc(
        files, script + "dbLoadRecords main.db\niocInit\n", env={"EPICS_CA_ADDR_LIST": f"127.0.0.1:{far.port}"}
    )
    eventually(
        lambda: "locked" not in "".join(line for line in running.shell('dbcar "" 2').splitlines() if "not conn" in line)
    )
    running.shell("dbpf rewired.OUT 'other PP'")
    assert running.stop() == 0
    assert [name for name in routes if f"`{name}` may not have got" not in running.console] == []


def test_vme_cards_and_explore_registers_are_held_and_keep_their_neighbours_bits(ioc):
    files = {path.name: path.read_text() for path in (ROOT / "examples/vme").iterdir()}
    tags = "info(safeAfter, 10) info(safeLoop, head) info(safeValue, {})".format
    files["more.db"] = f"""record(bo, head) {{ field(SCAN, ".1 second") }}
        record("*", demand) {{ {tags(10)} }}
        record("*", solenoid) {{ {tags("Locked")} }}
        record(bo, neighbour) {{ field(DTYP, XY220) field(OUT, "#C0 S13 @") }}
        record(longout, word) {{ field(DTYP, "Explore Write16 MSB") field(OUT, "@test offset=2") }}
        record(longout, nibble) {{ field(DTYP, "Explore Write16 MSB") field(OUT, "@test offset=2 mask=0xf0 shift=4") {tags(2)} }}
        record(longin, back) {{ field(DTYP, "Explore Read16 LSB") field(INP, "@test offset=2") field(SCAN, ".1 second") }}"""
    running = ioc({**files, "st.cmd": files["st.cmd"].replace("iocInit", "dbLoadRecords more.db\niocInit")})
    running.shell("dbpf demand 80\ndbpf solenoid 1\ndbpf neighbour 1\ndbpf word 0x1155")
    for name in ("demand", "solenoid", "nibble"):
        trip(running, name)
    levels = running.shell("vmeSimOutput 4 0\nvmeSimOutput 5 12\nvmeSimOutput 5 13").split()
    assert [round(float(level), 1) for level in levels[:2]] == [1, 0] and float(levels[2]) > 0
    eventually(lambda: value(running, "back") == 0x2511)
    assert running.stop() == 0 and "may not have got" not in running.console


def test_a_count_that_was_worked_out_before_a_new_calibration_shows_as_what_it_now_means(ioc, card):
    running = card.start(
        ioc, LOOP + register("ao", "out", "0", f"field(ASLO, 1) field(VAL, 9) info(safeValue, 2) {GUARDED}")
    )
    running.shell("dbpf out.ASLO 0.25")
    trip(running)
    assert (card.get(0, "h"), value(running, "out.RVAL"), value(running, "out")) == (2, 2, 0.5)


def test_a_motor_is_processed_with_its_safe_value(ioc):
    fields = 'field(DTYP, "Simulated Axis") field(OUT, "@") field(MRES, 0.01) field(VELO, 50) field(ACCL, 0.01) info(safeValue, 2)'
    database = f'record(bo, head) {{ field(SCAN, ".1 second") }} record(motor, out) {{ {fields} {GUARDED} }}'
    running = ioc({"main.db": database})
    assert "must be processed" in running.console
    trip(running)
    assert value(running, "out.DVAL") == 2


@pytest.mark.parametrize(
    ("outl", "between"),
    [
        ('"out PP"', ""),
        ('"scale.A PP"', 'record(calcout, scale) { field(CALC, A) field(OUT, "out PP") }'),
        (
            '""',
            'record("*", out) { field(OMSL, closed_loop) field(DOL, pid.OVAL) } record("*", pid) { field(FLNK, out) }',
        ),
    ],
    ids=["direct", "calculated", "pulled"],
)
def test_an_epid_does_not_wind_up_behind_a_held_output(ioc, card, outl, between):
    database = LOOP.replace("FLNK, out", "FLNK, pid") + "record(ai, in) { field(VAL, 19) field(PINI, YES) }"
    database += f"""record(epid, pid) {{ field(VAL, 19) field(INP, in) field(OUTL, {outl}) field(KP, 1) field(KI, 5)
        field(DRVH, 1000) field(FBON, On) }}"""
    running = card.start(ioc, database + register("ao", "out", "0", f"info(safeValue, 2) {GUARDED}") + between)
    trip(running)
    before = value(running, "pid.I")
    running.shell("dbpf in 0")
    resume(running)
    eventually(lambda: value(running, "pid.SEVR") in ("MAJOR", "INVALID"))
    time.sleep(1)
    assert (value(running, "pid.I"), card.get(0, "h")) == (before, 2)
    running.shell("dbpf in 19\nepicsThreadSleep 0.3\nsafeOutputsRelease")
    eventually(lambda: value(running, "pid.SEVR") == "NO_ALARM")
    assert value(running, "pid.I") == (2 if not between else before)


def test_an_ioc_that_never_started_writes_nothing(ioc, card):
    card.set(0, "h", 9)
    failed = card.start(ioc, register("ao", "out", "0", "info(safeValue, 2)"), "asSetFilename absent.acf", wait=False)
    assert (failed.stop(), card.get(0, "h")) == (1, 9)


def test_a_hang_up_is_left_to_nohup(ioc, card):
    running = card.start(ioc, register("ao", "out", "0", "info(safeValue, 2)"), wrapper=["nohup"])
    running.process.send_signal(signal.SIGHUP)
    running.shell("epicsThreadSleep 0.3\ndbpf out 9")
    assert card.get(0, "h") == 9
    running.process.terminate()
    assert (running.process.wait(PATIENCE_S), card.get(0, "h")) == (0, 2)


def test_what_cannot_be_made_safe_stops_the_start(ioc):
    def dac(name):
        return f'record(ao, {name}) {{ field(DTYP, regDev) field(OUT, "@s:0") }}'

    chain = "".join(f"record(ao, n{n}) {{ field(OUT, n{n + 1}) }}" for n in range(40))
    faults = {
        "record(ao, a) { info(safeValue, nan) }": "`nan` is no value",
        "record(bo, b) { info(safeValue, Ajar) }": "`Ajar` is no value",
        "record(ai, c) { info(safeValue, 0) }": "no output",
        "record(ao, d) { info(safeAfter, 3) }": "`safeAfter` needs `safeValue`",
        "record(ao, e) { info(safeValue, 0) info(safeAfter, 3) }": "name its loop's with `safeLoop`",
        "record(ao, f) { info(safeValue, 0) info(safeAfter, 3) info(safeLoop, c) }": "`safePeriod` must say",
        'record(aao, g) { field(FTVL, LONG) field(NELM, 2) info(safeValue, "[1, 2, 3]") }': "`[1, 2, 3]` is no value",
        'record(ao, h) { field(DTYP, regDev) field(OUT, "@s:0 L=0 H=99") info(safeValue, -1) }': "register's 0 to 99",
        'record(ao, i) { field(DTYP, regDev) field(OUT, "@b:c") info(safeValue, 0) }': "stay in the block's copy",
        "record(ao, j) { field(OUT, j2.A) info(safeValue, 0) } record(calcout, j2) { field(CALC, A) field(OUT, j3) }"
        + dac("j3"): "`j2.A` processes nothing, so the value would not reach `j3`",
        'record(ao, k) { info(safeValue, 0) } record(ao, k2) { field(DTYP, regDev) field(OUT, "@s:0") field(DOL, k) }': (
            "`k` writes nowhere, so the value would not reach `k2`"
        ),
        "record(ao, l) { field(OUT, l3) info(safeValue, 0) } record(ao, l2) { field(OUT, l3) info(safeValue, 1) }"
        + dac("l3"): "`l3` has another safe value",
        "record(stringout, m) { field(OUT, m2) info(safeValue, off) }" + dac("m2"): "`m2.VAL` does not take the value",
        'record("*", n0) { info(safeValue, 0) }': "more than 32 outputs",
    }
    script = 'simRegDevConfigure s 16\nmmapConfigure("b", 0, 16, "./file&block")\ndbLoadRecords main.db\niocInit\n'
    failed = ioc({"main.db": chain + "\n".join(faults), "file": bytes(16)}, script, wait=False)
    assert failed.stop() == 1
    assert [expected for expected in faults.values() if expected not in failed.console] == []


def test_a_protocol_that_cannot_carry_the_value_stops_the_start(ioc):
    database = "".join(
        f'record(ao, {name}) {{ field(DTYP, stream) field(OUT, "@p.proto {name} P") info(safeValue, 1e30) }}'
        for name in ("hear", "count")
    )
    script = f"drvAsynIPPortConfigure P 127.0.0.1:{free_port()}\ndbLoadRecords main.db\niocInit\n"
    failed = ioc({"main.db": database, "p.proto": 'hear { in "%f"; } count { out "%d"; }'}, script, wait=False)
    assert failed.stop() == 1
    assert "`hear` sends nothing" in failed.console and "`count` cannot spell the value" in failed.console
