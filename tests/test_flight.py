"""Why was it late? The flight recorders, profiles and early wake-up, on real threads."""

import json
import signal
import time

import pytest

from conftest import iocctl
from probes import eventually, register, value

# Once, it sleeps for A seconds and computes for B.
DAWDLE = """
#include <time.h>
#include <epicsExport.h>
#include <registryFunction.h>
#include <subRecord.h>
static double cpu(void) { return (double)clock() / CLOCKS_PER_SEC; }
static long dawdle(subRecord *record)
{
    if (record->a > 0) nanosleep(&(struct timespec){0, record->a * 1e9}, NULL);
    for (double end = cpu() + record->b; record->b > 0 && cpu() < end;) {}
    record->a = record->b = 0;
    return 0;
}
epicsRegisterFunction(dawdle);
"""
RECORDS = """
record(calc, tick) { field(SCAN, ".1 second") field(CALC, "VAL+1") field(INPA, neighbour) field(FLNK, slow) }
record(sub, slow) { field(SNAM, dawdle) }
record(sub, neighbour) { field(SNAM, dawdle) }
record(sub, answer) { field(SNAM, dawdle) field(FLNK, answers) }
record(calc, answers) { field(CALC, "VAL+1") }
record(ao, sleep) { field(OUT, "slow.A NPP") }
""" + register("longin", "in", "0 V=0", 'field(SCAN, "I/O Intr") field(FLNK, answer)')


@pytest.fixture
def running(ioc, card, build):
    started = card.start(ioc, RECORDS, f"dlload {build('libdawdle.so', DAWDLE)}")
    assert ask(started, "trace", "on").returncode == 0
    eventually(lambda: "scan-0.1" in threads(started, "trace"))
    return started


def ask(running, *words):
    return iocctl("--ioc", str(running.process.pid), *words)


def threads(running, report):
    rows = json.loads(ask(running, "--json", report).stdout)
    return {row["name"]: row for row in (rows["threads"] if report == "trace" else rows)}


def miss(running, thread, **wanted):
    """Waits for such a miss. A busy machine may add others."""

    def found():
        misses = threads(running, "trace").get(thread, {"misses": []})["misses"]
        return [each for each in misses if wanted.items() <= each.items()]

    eventually(found)
    return found()[0]


def interrupt(running, card, count=1):
    before = value(running, "answers")
    card.ring(count)
    eventually(lambda: value(running, "answers") > before)


def test_a_record_that_blocks_is_named_and_no_real_time_thread_allocates(running):
    running.shell("dbpf sleep 0.35")
    assert miss(running, "scan-0.1", cause="off_cpu", record="slow")["off_cpu_ns"] > 300e6
    assert "; slow took " in ask(running, "trace").stdout
    assert running.shell("rtAllocationsShow").split()[0] == "0"


def test_the_owner_of_a_lock_set_is_named(running):
    running.shell("dbpf neighbour.A 0.4")
    assert miss(running, "scan-0.1", cause="lock_set", record="tick", owner="main")["lock_set_ns"] > 200e6
    assert "main had the lock set of tick" in ask(running, "trace").stdout


def test_a_late_wake_up_blames_no_record_and_every_over_run_is_accounted_for(running):
    assert running.shell("iocPause")
    before = threads(running, "latency")["scan-0.1"]["overruns"]
    running.shell("rtTraceOn\niocRun")
    eventually(lambda: "scan-0.1" in threads(running, "trace"))
    running.process.send_signal(signal.SIGSTOP)
    time.sleep(0.5)
    running.process.send_signal(signal.SIGCONT)
    assert miss(running, "scan-0.1", cause="wake_up")["deadlines"] > 0
    assert "the wake-up was" in ask(running, "trace").stdout
    running.shell("iocPause")
    counted = sum(tally["deadlines"] for tally in threads(running, "trace")["scan-0.1"]["causes"])
    assert counted == threads(running, "latency")["scan-0.1"]["overruns"] - before


def test_merged_interrupts_are_blamed_on_the_scan_before_them_or_else_on_the_wake_up(ioc, card, build):
    stalls = 'record(sub, answer) { field(INPA, "delay") } record(ao, delay) {}'
    running = card.start(ioc, RECORDS + stalls, f"dlload {build('libdawdle.so', DAWDLE)}")
    running.shell("rtTraceOn")
    interrupt(running, card)
    time.sleep(0.2)
    interrupt(running, card, 3)
    assert miss(running, "irq-card-0", cause="wake_up")["deadlines"] == 2
    running.shell("dbpf delay 0.9")
    card.ring()
    eventually(lambda: value(running, "answer.PACT") == 1)
    card.ring(5)
    assert miss(running, "irq-card-0", cause="off_cpu", record="answer")["deadlines"] == 4


def test_the_export_nests_records_in_their_scans(running, tmp_path):
    assert ask(running, "trace", "on", "--limit", "1ns").returncode == 0
    miss(running, "scan-0.1", deadlines=0)
    assert ask(running, "trace", "--perfetto", tmp_path / "t.json").returncode == 0
    events = json.loads((tmp_path / "t.json").read_text())["traceEvents"]
    track = next(event["tid"] for event in events if event["args"].get("name") == "scan-0.1")
    scan, *records = [event for event in events if event["tid"] == track and event["ph"] == "X"]
    assert [event["name"] for event in (scan, *records)] == ["scan", "tick", "slow"]
    assert scan["ts"] <= records[0]["ts"] and records[1]["ts"] + records[1]["dur"] <= scan["ts"] + scan["dur"] + 0.01
    assert "cannot write" in ask(running, "trace", "--perfetto", tmp_path).stderr


def test_a_profile_puts_the_costliest_record_first(ioc, card, build):
    busy = 'record(sub, slow) { field(INPB, "load") } record(ao, load) { field(VAL, 0.02) }'
    running = card.start(ioc, RECORDS + busy, f"dlload {build('libdawdle.so', DAWDLE)}")
    profile = json.loads(ask(running, "--json", "profile", "--duration", "1s").stdout)
    assert [(row["record"], row["type"]) for row in profile["records"]] == [("slow", "sub"), ("tick", "calc")]
    assert ask(running, "profile", "-d", "500ms", "-n", "1").stdout.splitlines()[2:][-1].endswith(" slow")
    assert "at most 600 seconds" in ask(running, "profile", "-d", "1h").stderr
    assert ask(running, "profile", "-d", "0s").returncode == 2


def test_threads_that_wake_early_spin_and_still_do_their_work(running, card):
    assert running.shell("rtEarlyWake scan-0.1 30000\nrtEarlyWake irq-* 10000") == ""
    ticks = value(running, "tick")

    def both_have_spun():
        time.sleep(0.04)
        card.ring()
        rows = threads(running, "threads")
        return min(rows[name]["cpu_seconds"] for name in ("scan-0.1", "irq-card-0")) > 0.15

    eventually(both_have_spun)
    interrupt(running, card)
    assert value(running, "tick") > ticks and running.shell("rtAllocationsShow").split()[0] == "0"


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("rtEarlyWake scan-* 50001", "scan-0.1 may be at most half its period"),
        ("rtEarlyWake cbHigh 10", "no scan or irq thread matches"),
        ("rtEarlyWake scan-1 -1", "not between 0 and a minute"),
        ("rtTraceOn 1e30", "not between 0 and a minute"),
    ],
)
def test_a_lead_or_a_limit_that_cannot_work_is_refused(ioc, line, said):
    assert said in ioc().shell(line)


@pytest.mark.parametrize(
    "kind",
    [
        'calc, c#) { field(INPA, "c@ PP")',
        'calcout, c#) { field(OUT, "c@ PP")',
        'ao, c#) { field(OUT, "c@ PP")',
        'stringout, c#) { field(OUT, "c@ PP")',
        'waveform, c#) { field(INP, "c@ PP")',
        'lsi, c#) { field(INP, "c@ PP")',
        'lso, c#) { field(OUT, "c@ PP")',
        'printf, c#) { field(FMT, "%s") field(INP0, "c@ PP")',
        'compress, c#) { field(INP, "c@ PP")',
        'aSub, c#) { field(INPA, "c@ PP")',
        'dfanout, c#) { field(OUTA, "c@ PP")',
        'epid, c#) { field(VAL, 1) field(INP, "c@ PP")',
        'swait, c#) { field(FLNK, "f#") } record(fanout, f#) { field(LNK0, "c@")',
        'transform, c#) { field(OUTA, "c@.A PP")',
        'scalcout, c#) { field(INAA, "c@.SVAL PP") field(CALC, AA)',
        'acalcout, c#) { field(OUT, "c@.AA PP") field(CALC, AA)',
    ],
)
def test_the_deepest_nesting_fits_a_scan_threads_stack_while_it_is_recorded(ioc, kind):
    chain = "".join(f"record({kind} }}\n".replace("#", str(i)).replace("@", str(i + 1)) for i in range(500))
    running = ioc({"main.db": chain})
    running.shell('rtTraceOn\ndbpf c0.SCAN ".1 second"')
    running.wait_for("nest more than")
    assert running.stop() == 0
