"""sseq and swait, whose puts and inputs go through Channel Access links."""

import pytest

from probes import eventually, value

OTHERS = """
record(busy, x) { field(ZNAM, Done) field(ONAM, Busy) } record(busy, y) { field(ZNAM, Done) field(ONAM, Busy) }
record(ao, out) {} record(ao, p) {} record(ao, q) {}
record(calc, n) { field(CALC, "VAL+1") } record(calc, events) { field(CALC, "VAL+1") field(SCAN, Event) field(EVNT, 7) }
"""


def start(ioc, kind, **fields):
    text = "".join(f' field({name}, "{text}")' for name, text in fields.items())
    return ioc({"a.db": f"{OTHERS}record({kind}, r) {{ field(FLNK, n){text} }}"})


def expect(running, expected):
    eventually(lambda: {name: value(running, name) for name in expected} == expected)


def start_sequence(ioc, first, second):
    steps = {"DO1": 1, "LNK1": "x CA", "WAIT1": first, "DO2": 1, "LNK2": "y CA", "WAIT2": second}
    running = start(ioc, "sseq", **steps, DO3=5, LNK3="out PP")
    expect(running, {"r.LNK1V": "Ext PV OK", "r.LNK2V": "Ext PV OK"})
    running.shell("dbpf r 1")
    return running


@pytest.mark.parametrize(("first", "second", "y"), [("Wait", "Wait", "Done"), ("After2", "Wait", "Busy")])
def test_an_sseq_waits_for_its_puts_in_turn_or_together(ioc, first, second, y):
    running = start_sequence(ioc, first, second)
    expect(running, {"x": "Busy", "y": y, "r.WTG1": 1, "r.BUSY": 1})
    running.shell("dbpf x 0")
    expect(running, {"y": "Busy", "r.WTG2": 1, "out": 0})
    running.shell("dbpf y 0")
    expect(running, {"out": 5, "n": 1, "r.BUSY": 0, "r.WTG2": 0, "r.SEVR": "NO_ALARM"})
    assert running.shell("rtAllocationsShow").startswith("0 ")


@pytest.mark.parametrize("ending", ["dbpf x 0", "dbpf r.ABORT 1"])
def test_an_abort_waits_for_the_puts_unless_it_is_repeated(ioc, ending):
    running = start_sequence(ioc, "Wait", "Wait")
    expect(running, {"x": "Busy"})
    running.shell("dbpf r.ABORT 1")
    expect(running, {"r.ABORTING": 1, "r.BUSY": 1})
    running.shell(ending)
    expect(running, {"r.ABORTING": 0, "r.BUSY": 0, "r.WTG1": 0, "y": "Done", "out": 0})
    running.shell("dbpf r.SELM Mask\ndbpf r.SELN 6\ndbpf r 1")
    expect(running, {"y": "Busy"})
    running.shell("dbpf y 0")
    expect(running, {"out": 5, "r.SEVR": "MINOR" if "ABORT" in ending else "NO_ALARM"})


def test_an_sseq_stops_at_a_put_that_it_cannot_wait_for(ioc):
    running = start(ioc, "sseq", LNK1="gone", WAIT1="Wait", DO2=5, LNK2="out", PINI="YES")
    expect(running, {"n": 1, "out": 0, "r.STAT": "LINK"})


def test_an_swait_follows_the_inputs_that_may_process_it_and_takes_new_names(ioc):
    running = start(ioc, "swait", INAN="p", INBN="q", INBP="No", CALC="A+B", OUTN="out", SCAN="I/O Intr", DISP=1)
    expect(running, {"r.INAV": "PV OK", "r.INCV": "No PV", "r.OUTV": "PV OK", "r.SCAN": "I/O Intr"})
    running.shell("dbpf q 10\ndbpf p 1")
    expect(running, {"out": 11})
    running.shell("dbpf r.DISP 0\ndbpf q 20\ndbpf r.OUTN ''\ndbpf r.CALC A*B")
    assert (value(running, "r"), value(running, "r.OUTV")) == (11, "No PV")
    running.shell("dbpf r.INBP Yes")
    expect(running, {"r": 20})
    running.shell("dbpf r.SCAN Passive\ndbpf p 2\ndbpf r.INBN gone\ndbpf r.PROC 1")
    expect(running, {"r": 20, "r.INBV": "PV BAD", "r.STAT": "READ"})
    running.shell("dbpf r.INBN p\ndbpf r.PROC 1")
    expect(running, {"r": 4, "r.STAT": "NO_ALARM", "out": 11})
    running.shell("dbpf r.CALC M\ndbpf r.PROC 1")
    expect(running, {"r.CLCV": -1, "r.STAT": "CALC"})
    assert running.shell("rtAllocationsShow").startswith("0 ")


@pytest.mark.parametrize("delay", [0, 0.05])
def test_an_swait_is_free_while_its_forward_link_waits_for_its_put(ioc, delay):
    running = start(ioc, "swait", CALC="A", OUTN="x", ODLY=delay, OEVT=7)
    expect(running, {"r.OUTV": "PV OK"})
    running.shell("dbpf r.A 1")
    expect(running, {"x": "Busy", "r.PACT": 0, "events": 1, "n": 0})
    running.shell("dbpf r.A 0")
    expect(running, {"x": "Done", "events": 2, "n": 1})
    running.client("import epics; assert epics.caput('r.A', 0, wait=True, timeout=20) == 1")
    assert value(running, "n") == 2 and running.shell("rtAllocationsShow").startswith("0 ")


def test_an_swait_writes_by_its_options_and_can_be_simulated(ioc):
    options = {"OOPT": "Transition To Zero", "DOPT": "Use DOL", "DOLN": "p", "OUTN": "out"}
    running = start(ioc, "swait", DTYP="Soft Channel", CALC="A", SVAL=8, SIMS="MINOR", **options)
    expect(running, {"r.OUTV": "PV OK"})
    running.shell("dbpf p 3\ndbpf r.A 1")
    expect(running, {"n": 1, "out": 0})
    running.shell("dbpf r.A 0")
    expect(running, {"n": 2, "out": 3, "r.DOLD": 3})
    running.shell("dbpf p 4\ndbpf r.OOPT Never\ndbpf r.SIMM YES\ndbpf r.PROC 1")
    expect(running, {"n": 3, "out": 3, "r": 8, "r.STAT": "SIMM"})
