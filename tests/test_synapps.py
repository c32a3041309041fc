"""sseq and swait, whose puts and inputs go through Channel Access links."""

import pytest

from probes import eventually, value

OTHERS = """
record(busy, x) {} record(busy, y) {}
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
    expect(running, {"out": 5, "r.SEVR": "NO_ALARM"})


@pytest.mark.parametrize("order", ["xy", "yx"])
def test_each_put_of_an_sseq_holds_back_only_the_steps_that_it_names(ioc, order):
    steps = {"DO1": 1, "LNK1": "x CA", "WAIT1": "After3", "DO2": 1, "LNK2": "y CA", "WAIT2": "After1"}
    running = start(ioc, "sseq", **steps, DO3=3, LNK3="p", DO4=4, LNK4="q")
    expect(running, {"r.LNK1V": "Ext PV OK", "r.LNK2V": "Ext PV OK"})
    running.shell("dbpf r 1")
    expect(running, {"x": "Busy", "y": "Busy", "p": 0})
    running.shell(f"dbpf {order[0]} 0")
    waiting = {"xy": {"r.WTG1": 0, "r.WTG2": 1, "p": 0}, "yx": {"r.WTG1": 1, "r.WTG2": 0, "p": 3}}[order]
    expect(running, {**waiting, "q": 0})
    running.shell(f"dbpf {order[1]} 0")
    expect(running, {"p": 3, "q": 4, "r.BUSY": 0})


def test_a_put_that_was_given_up_does_not_end_a_later_wait_on_its_link(ioc):
    running = start_sequence(ioc, "Wait", "NoWait")
    expect(running, {"x": "Busy"})
    running.shell("dbpf r.ABORT 1\ndbpf r.ABORT 1")
    expect(running, {"r.BUSY": 0})
    running.shell("dbpf r 1")
    expect(running, {"r.WTG1": 1})
    running.shell("dbpf x 0")
    expect(running, {"x": "Busy"})
    assert (value(running, "r.WTG1"), value(running, "out")) == (1, 0)
    running.shell("dbpf x 0")
    expect(running, {"out": 5, "r.BUSY": 0})


def test_an_sseq_rewrites_its_own_link_and_is_not_held_by_a_field_that_processes_nothing(ioc):
    steps = {"STR1": "q NPP", "LNK1": "r.LNK3 CA", "WAIT1": "Wait", "STR2": "text", "LNK2": "x.DESC CA"}
    running = start(ioc, "sseq", **steps, WAIT2="Wait", DO3=5, LNK3="p")
    expect(running, {"r.LNK1V": "Ext PV OK", "r.LNK2V": "Ext PV OK"})
    running.shell("dbpf r 1")
    expect(running, {"x.DESC": "text", "p": 0, "q": 5, "n": 1})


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


def test_an_swait_that_writes_twice_at_once_still_hears_that_its_put_is_done(ioc):
    database = 'record(swait, r) { field(CALC, "VAL+1") field(OUTN, out) field(FLNK, after) }'
    database += 'record(fanout, twice) { field(LNK1, r) field(LNK2, r) } record(calc, after) { field(CALC, "VAL+1") }'
    running = ioc({"a.db": OTHERS + database})
    expect(running, {"r.OUTV": "PV OK"})
    running.shell("dbpf twice.PROC 1")
    expect(running, {"out": 2, "after": 1})


@pytest.mark.parametrize("passes", ["0", "1", "01"])
def test_autosave_brings_back_settings_that_work(ioc, passes):
    database = f"""{OTHERS} record(transform, t) {{ field(OUTB, "p PP") }} record(swait, w) {{}}
        record(sseq, s) {{ field(LNK1, q) field(LNK2, "x CA") }}
        record(motor, m) {{ field(DTYP, "Simulated Axis") field(OUT, "@") field(MRES, 0.01) field(VELO, 50) }}"""
    settings = {"t.CMTA": "$in", "t.CLCB": "$in*2", "t.COPT": "Always", "t.A": 4}
    settings |= {"s.DO1": 7, "s.STR2": "Busy", "s.WAIT2": "Wait", "s.DLY1": 0.01}
    settings |= {"w.INAN": "p", "w.CALC": "A+1", "w.OUTN": "out", "w.OOPT": "When Non-zero", "w.SCAN": "I/O Intr"}
    settings |= {"m.DIR": "Neg", "m.OFF": 3, "m.VELO": 40, "m.DHLM": 9, "m.DLLM": -8}
    restore = "".join(f"set_pass{number}_restoreFile s.sav\n" for number in passes)
    script = f"on error continue\ndbLoadRecords a.db\n{restore}iocInit\ncreate_manual_set s.req\n"
    running = ioc({"a.db": database, "s.req": "\n".join(settings)}, script)
    running.shell("".join(f"dbpf {name} '{text}'\n" for name, text in settings.items()) + "manual_save s.req")
    running.restart()
    expect(running, {**settings, "s.STR1": "7", "m.HLM": 11, "m.RBV": 3, "w.OUTV": "PV OK", "s.LNK2V": "Ext PV OK"})
    running.shell("dbpf t.PROC 1\ndbpf s 1\ndbpf m 2")
    expect(running, {"out": 9, "q": 7, "x": "Busy", "s.WTG2": 1, "m.DRBV": 1})
