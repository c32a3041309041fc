"""scalcout and acalcout on real threads, with clients, saved settings and a serial port."""

import pytest

from instruments import serve_on_pty
from probes import eventually, value


def expect(running, expected):
    eventually(lambda: {name: value(running, name) for name in expected} == expected)


def elements(running, name):
    return [float(word) for word in running.shell(f"dbgf {name}").split(":", 1)[1].split()]


@pytest.mark.parametrize("kind", ["scalcout", "acalcout"])
def test_wait_holds_the_forward_link_until_the_put_is_done(ioc, kind):
    database = f"""record(busy, x) {{ field(ZNAM, 0) field(ONAM, 1) }} record(calc, n) {{ field(CALC, "VAL+1") }}
        record({kind}, r) {{ field(CALC, A) field(OUT, "x CA") field(WAIT, Wait) field(FLNK, n) }}"""
    running = ioc({"a.db": database})
    expect(running, {"r.OUTV": "Ext PV OK"})
    running.shell("dbpf r.A 1")
    expect(running, {"x.RVAL": 1, "r.PACT": 1, "n": 0})
    running.shell("dbpf x 0")
    expect(running, {"x.RVAL": 0, "r.PACT": 0, "n": 1, "r.SEVR": "NO_ALARM"})
    running.shell("dbpf r.WAIT NoWait\ndbpf r.A 1")
    expect(running, {"x.RVAL": 1, "r.PACT": 0, "n": 2})


def test_a_scan_thread_compiles_and_runs_them_without_allocating(ioc):
    database = """record(stringout, word) { field(VAL, "v=2.5") }
        record(waveform, wave) { field(FTVL, LONG) field(NELM, 5) field(INP, [0, 1, 4, 9, 16]) }
        record(scalcout, author) { field(SCAN, ".1 second") field(CALC, "'BB:=DERIV(AA);AMAX(BB)'") field(OUT, a.CALC) }
        record(scalcout, editor) { field(SCAN, ".1 second") field(CALC, "'KK:=AA;$P(CC,DBL(KK)*A)'") field(OUT, s.CALC) }
        record(acalcout, a) { field(SCAN, ".1 second") field(NELM, 5) field(INAA, wave) }
        record(scalcout, s) { field(SCAN, ".1 second") field(INAA, word) field(INPA, a) field(CC, "%.1f V") }
        record(transform, t) { field(SCAN, ".1 second") field(INPA, s) field(CLCB, "DBL(STR(A)[0,0])") }"""
    running = ioc({"a.db": database})
    expect(running, {"s.SVAL": "20.0 V", "s.KK": "v=2.5", "t.B": 2})
    assert running.shell("rtAllocationsShow").startswith("0 ")


MONITORS = """
import epics, time
seen = {name: [] for name in ("s.SVAL", "s.BB", "a.AVAL", "a.BB")}
def note(pvname, value, **_):
    seen[pvname].append(value if isinstance(value, str) else list(value))
def await_(condition):
    deadline = time.monotonic() + 20
    while not condition():
        assert time.monotonic() < deadline, seen
        time.sleep(0.01)
def step(name, put, last):
    epics.caput(name, put, wait=True)
    await_(lambda: all(seen[name][-1] == value for name, value in last.items()))
pvs = [epics.PV(name, callback=note, auto_monitor=True) for name in seen]
await_(lambda: all(seen.values()))
step("s.AA", "x", {"s.SVAL": "x!", "s.BB": "x"})
step("s.AA", "x", {})
step("s.AA", "y", {"s.SVAL": "y!", "s.BB": "y"})
step("a.AA", [0, 3], {"a.AVAL": [0, 3], "a.BB": [0, -3]})
step("a.AA", [0, 3.5], {"a.BB": [0, -3.5]})
step("a.AA", [0, 4.5], {"a.AVAL": [0, 4.5]})
assert (seen["s.SVAL"], seen["a.AVAL"]) == (["", "x!", "y!"], [[0, 0], [0, 3], [0, 4.5]]), seen
"""


def test_strings_and_arrays_are_posted_when_they_change(ioc):
    database = """record(scalcout, s) { field(CALC, "BB:=AA;AA+'!'") }
        record(acalcout, a) { field(NELM, 2) field(CALC, "BB:=-AA;AA") field(MDEL, 1) field(ADEL, 1) }"""
    ioc({"a.db": database}).client(MONITORS)


@pytest.mark.parametrize("passes", ["01", "1"])
def test_autosave_brings_back_expressions_strings_and_arrays(ioc, passes):
    database = "record(scalcout, s) {} record(acalcout, a) { field(NELM, 4) field(NUSE, 1) }"
    puts = {"s.CALC": "AA+PRINTF('%.1f',B)+'" + "." * 30 + "'[0,0]", "s.AA": "is ", "s.B": 2, "s.OOPT": "Never"}
    puts |= {"a.NUSE": 3, "a.LL": "[1, 2.5, 3]", "a.OCAL": "LL*2", "a.DOPT": "Use OCAL", "a.CALC": "SUM(LL)"}
    restores = "".join(f"set_pass{number}_restoreFile s.sav\n" for number in passes)
    script = f"on error continue\ndbLoadRecords main.db\n{restores}iocInit\ncreate_manual_set s.req\n"
    running = ioc({"main.db": database, "s.req": "\n".join(sorted(puts))}, script)
    running.shell("".join(f'dbpf {name} "{put}"\n' for name, put in puts.items()) + "manual_save s.req")
    running.kill()
    running.restart()
    running.shell("dbpf s.PROC 1\ndbpf a.PROC 1")
    assert [value(running, name) for name in ("s.SVAL", "s.OOPT", "a")] == ["is 2.0.", "Never", 6.5]
    assert (elements(running, "a.LL"), elements(running, "a.OAV")) == ([1, 2.5, 3], [2, 5, 6])


def test_an_scalcout_talks_to_a_serial_device(ioc):
    heard = []

    def talk(lines, send):
        for line in lines:
            heard.append(line)
            send(b"a-reply-of-some-length 6.5\n")

    path, _tty = serve_on_pty(talk)
    protocol = 'Terminator = LF; p { out "%s %.2f %d"; in "%s %f"; }'
    database = """record(scalcout, s) {
        field(DTYP, stream) field(OUT, "@p.proto p S0") field(CALC, A) field(DOPT, "Use OCAL") field(OCAL, "STR(A)[0,2]+AA")
        field(AA, V)
    }"""
    script = f"drvAsynSerialPortConfigure(S0, {path})\ndbLoadRecords(main.db)\niocInit\n"
    running = ioc({"p.proto": protocol, "main.db": database}, script)
    running.shell("dbpf s.A 2.75")
    expect(running, {"s.SVAL": "a-reply-of-some-length", "s": 6.5, "s.PACT": 0, "s.SEVR": "NO_ALARM"})
    assert heard == [b"2.7V 2.70 2\n"]
    assert running.shell("rtAllocationsShow").startswith("0 ")


@pytest.mark.parametrize(
    ("kind", "field", "text"),
    [("scalcout", "CALC", "A+"), ("acalcout", "OCAL", "A+"), ("transform", "CLCA", "A+"), ("swait", "CALC", "A+M")],
)
def test_a_malformed_expression_that_was_saved_does_not_keep_the_ioc_from_starting(ioc, kind, field, text):
    files = {"a.db": f'record({kind}, r) {{ field({field}, "A+1") }}', "s.sav": f"# V4.9\nr.{field} {text}\n<END>\n"}
    running = ioc(files, "dbLoadRecords a.db\nset_pass0_restoreFile s.sav\niocInit\n")
    assert value(running, f"r.{field}") == "A+1" and f"r.{field} (bad expression" in running.console


@pytest.mark.parametrize("saved", ["t.CLCB $in+", "t.CLCB $out", "t.CMTA $renamed"])
def test_a_transform_that_was_saved_with_a_faulty_synonym_starts_with_its_alarm(ioc, saved):
    database = 'record(transform, t) { field(CMTA, "$in") field(CLCB, "$in*2") }'
    files = {"a.db": database, "s.sav": f"# V4.9\n{saved}\n<END>\n"}
    running = ioc(files, "dbLoadRecords a.db\nset_pass0_restoreFile s.sav\niocInit\n")
    running.wait_for("warning: t.CLCB is malformed as restored")
    running.shell("dbpf t.A 4")
    expect(running, {"t.CBV": -1, "t.STAT": "CALC", "t.B": 0})
    running.shell("dbpf t.CLCB A*3\ndbpf t.A 5")
    expect(running, {"t.CBV": 0, "t.SEVR": "NO_ALARM", "t.B": 15})


DRIFT = """
import epics, time
seen = []
pv = epics.PV("a.AVAL", callback=lambda value, **_: seen.append(value[1]), auto_monitor=epics.dbr.DBE_VALUE)
def await_(value):
    deadline = time.monotonic() + 20
    while value not in seen:
        assert time.monotonic() < deadline, seen
        time.sleep(0.01)
await_(0)
for step in range(1, 7):
    epics.caput("a.A", step, wait=True)
    if step % 3 == 0:
        await_(step)
print(*seen)
"""


def test_an_array_that_drifts_slowly_is_posted_when_it_has_left_its_deadband(ioc):
    running = ioc({"a.db": 'record(acalcout, a) { field(NELM, 2) field(CALC, "A*IX") field(MDEL, 2.5) }'})
    assert running.client(DRIFT).split() == ["0.0", "3.0", "6.0"]


def test_the_calc_modules_variables_are_honoured_within_their_bounds(ioc):
    loop = 'field(CALC, "B:=0;UNTIL(B:=B+1;0)")'
    database = f"""record(scalcout, s) {{ {loop} }} record(acalcout, a) {{ {loop} field(NELM, 3) }}
        record(fanout, f) {{ field(LNK1, a) field(LNK2, seen) }} record(longin, seen) {{ field(INP, a.CACT) }}"""
    running = ioc({"a.db": database}, "var sCalcLoopMax 5000\nvar aCalcLoopMax 7\ndbLoadRecords a.db\niocInit\n")
    assert "sCalcLoopMax must be from 0 to 100000" in running.shell("var sCalcLoopMax 100001")
    running.shell("dbpf s.PROC 1\ndbpf f.PROC 1")
    expect(running, {"s.B": 5001, "a.B": 8, "seen": 0})
    running.shell("var aCalcAsyncThreshold 2\ndbpf f.PROC 1")
    expect(running, {"seen": 1, "a.CACT": 0})
