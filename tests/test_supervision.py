"""Safe outputs, the watchdog, thread rules and health PVs."""

import json
import os
import signal
import socket
import time

import pytest

from conftest import iocctl
from probes import PATIENCE_S, eventually, register, value

# It waits for as long as its A says.
STALL = """#include <subRecord.h>
#include <registryFunction.h>
#include <epicsExport.h>
#include <unistd.h>
static long stall(subRecord *record) { sleep((unsigned)record->a); record->a = 0; return 0; }
epicsRegisterFunction(stall);
"""
LOOP = 'record(sub, head) { field(SNAM, stall) field(SCAN, ".1 second") field(FLNK, out) } record(ai, wanted) { field(VAL, 9) }\n'
DRIVEN = "field(OMSL, closed_loop) field(DOL, wanted) field(OROC, 3) field(DRVL, 4) field(DRVH, 20) info(safeValue, -1)"


@pytest.fixture
def loop(ioc, card, build):
    def start(tags="", **options):
        database = LOOP + register("ao", "out", "0", f"{DRIVEN} {tags}")
        database += register("bo", "valve", "2", "field(ZNAM, Open) field(ONAM, Shut) info(safeValue, Shut)")
        running = card.start(ioc, database, f"dlload {build('libstall.so', STALL)}", **options)
        eventually(lambda: card.get(0, "h") == 9)
        return running

    return start


@pytest.mark.parametrize(("ending", "status"), [(None, 0), (signal.SIGTERM, 0), (signal.SIGABRT, 70)])
def test_an_ending_writes_the_safe_values_past_the_loop_its_ramp_and_its_limits(loop, card, ending, status):
    running = loop()
    if ending:
        running.process.send_signal(ending)
        running.process.wait(PATIENCE_S)
    assert (running.stop(), card.get(0, "h"), card.get(2, "h")) == (status, -1, 1)
    assert "may not have got" not in running.console


def test_a_loop_that_stalls_has_its_output_held_safe_until_it_is_released(loop, card):
    running = loop("info(safeAfter, 5)")
    running.shell("dbpf head.A 2")
    eventually(lambda: card.get(0, "h") == -1)
    running.wait_for("`out` is held at its safe value, as `head` has missed 5 deadlines")
    eventually(lambda: value(running, "head.A") == 0 and value(running, "out.STAT") == "DISABLE")
    assert (card.get(0, "h"), card.get(2, "h"), value(running, "out.SEVR"), value(running, "out.DRVL")) == (
        -1,
        0,
        "INVALID",
        4,
    )
    assert "out: held" in running.shell("safeOutputsShow\nsafeOutputsRelease out")
    eventually(lambda: card.get(0, "h") == 9)
    assert running.shell("rtAllocationsShow").startswith("0 ")


def test_the_watchdog_is_fed_only_while_scans_advance_and_its_signal_finds_the_outputs_safe(loop, card, tmp_path):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(str(tmp_path / "n"))
        manager.settimeout(PATIENCE_S)
        running = loop(env={"NOTIFY_SOCKET": str(tmp_path / "n"), "WATCHDOG_USEC": "1000000"})
        while manager.recv(99) != b"READY=1":
            pass
        assert manager.recv(99) == b"WATCHDOG=1"
        running.process.stdin.write(b"dbpf head.A 60\n")
        running.process.stdin.flush()
        running.wait_for("the watchdog is not fed, because of a stall in scan-0.1")
        manager.settimeout(0.6)
        with pytest.raises(TimeoutError):
            for _ in range(20):
                manager.recv(99)
        running.process.send_signal(signal.SIGABRT)
        assert (running.process.wait(PATIENCE_S), card.get(0, "h"), manager.recv(99)) == (70, -1, b"STOPPING=1")


def test_thread_rules_come_from_a_file_and_from_commands_in_their_order(ioc, tmp_path):
    cpu = min(os.sched_getaffinity(0))
    (tmp_path / "rules").write_text(f"# comment\nbroken:x\nall:b:*:{cpu}:^scan-\n")
    script = 'mcoreThreadRuleAdd fast SCHED_IDLE * * "scan-0\\.1"\nmcoreThreadRuleAdd old f 50 * CAS-client\niocInit\n'
    running = ioc({}, script, env={"HOME": str(tmp_path), "EPICS_MCORE_USERCONFIG": "rules"})
    assert "rules:2:1" in running.console and "the thread rule `old` has matched no thread" in running.console
    running.shell(f"mcoreThreadModify cbLow other * {cpu}")
    rows = json.loads(iocctl("--ioc", str(running.process.pid), "--json", "threads").stdout)
    placed = {row["name"]: (row["policy"], row["cpus"]) for row in rows}
    assert [placed[name] for name in ("scan-1", "scan-0.1", "cbLow")] == [
        (p, [cpu]) for p in ("BATCH", "IDLE", "OTHER")
    ]
    assert "is not a list of CPUs" in running.shell("mcoreThreadModify cbLow * * 3-1")
    assert running.shell("mcoreThreadRuleDelete old\nmcoreThreadRulesShow").split() == [
        f"all:BATCH:*:{cpu}:^scan-",
        "fast:IDLE:*:*:scan-0\\.1",
    ]


def test_health_pvs_follow_the_ioc_and_its_clients(ioc):
    running = ioc({}, "rtHealthPrefix box\niocInit\n")
    code = """import epics, time
clients = epics.PV("box:CA_CLNT_CNT")
while clients.get() != 1: time.sleep(0.05)
print(int(epics.caget("box:PROCESS_ID")), epics.caget("box:MEM_USED") > 1e6, epics.caget("box:UPTIME")[:6])"""
    assert running.client(code).split() == [str(running.process.pid), "True", "00:00:"]
    eventually(lambda: value(running, "box:HEARTBEAT") >= 1)
    running.shell("iocPause\nepicsThreadSleep 0.1")
    beats = value(running, "box:HEARTBEAT")
    time.sleep(1.2)
    assert value(running, "box:HEARTBEAT") == beats
