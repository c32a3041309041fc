"""A restart gives back exactly what was saved, whatever was put, to whichever type of record."""

import random
import re

import pytest

from conftest import ROOT
from probes import eventually, value

REFERENCE = ROOT / "docs/records"
KINDS = sorted({page.stem for page in REFERENCE.glob("*.md")} - {"README", "common", "menus"})
# These make a record process after the restart, and so change what was restored.
RESTLESS = {"PINI", "PROC", "TPRO", "DTYP"}
# A motor's first poll obeys its commands, and takes its position from the controller.
MOTOR_STATE = "VAL DVAL RVAL RLV TWF TWR JOGF JOGR HOMF HOMR STOP SPMG SYNC STUP UDF OMSL UEIP URIP OUT SDIS TSEL"
LEFT_OUT = {"motor": MOTOR_STATE.split(), "swait": ["INPA", "INPB", "INPL", "DOL", "OUT"]}  # It makes its own links.
# As in Base, a record's start works these out, so only pass 1 restores them.
SET_AT_THE_START = (
    r".*\.(UDF|RVAL|OVAL|PVAL|POVL|OLDN|MAP|OCLV)|(lsi|lso|printf)\.VAL|sel\..|busy\..NAM|mbb.Direct\.B.*"
)
AXIS = 'field(DTYP, "Simulated Axis") field(OUT, "@")'
# Each file gives the twins of fields that are then changed.
GIVEN = {
    "motor": f"{AXIS} field(UREV, 2) field(S, 25) field(SMAX, 40) field(SBAS, 1) field(SBAK, 3) field(ACCS, 90)",
    "sseq": "field(STR1, 4.5) field(DO2, 3) field(PREC, 2)",
    "mbboDirect": "field(VAL, 5)",
    "ai": "field(EGUL, 3)",
    "ao": "field(EGUL, 3)",
    "histogram": "field(NELM, 3) field(ULIM, 9)",
    "compress": "field(NSAM, 3)",
    "subArray": "field(MALM, 3) field(FTVL, DOUBLE)",
    "acalcout": "field(NELM, 3)",
    "waveform": "field(NELM, 3) field(FTVL, FLOAT)",
    "aai": "field(NELM, 1) field(FTVL, STRING)",
    "aao": "field(NELM, 3) field(FTVL, UCHAR)",
}
# The values that must be valid, or that must not start anything.
CHOICES = {
    "SCAN": ["Passive", "Event"],
    "SSCN": ["Passive", "Event"],
    "LINR": ["0", "1", "2"],
    "SNAM": [""],
    "BALG": ["FIFO Buffer"],
}


def settings(kind, passes):
    """The name and type of each field that a client can put and these passes restore, from the reference pages."""
    rows = (line.split("|")[1:-1] for page in ("common", kind) for line in (REFERENCE / f"{page}.md").open())
    rows = (row for row in rows if len(row) >= 5 and "read-only" not in row[-1] and row[0].strip() != "Field")
    fields = {name: row[1].strip() for row in rows for name in re.findall(r"\w+", row[0])}

    def is_restored(name, form):
        needs_pass_1 = form.startswith(("ARRAY", "HISTORY")) or re.fullmatch(SET_AT_THE_START, f"{kind}.{name}")
        # Only pass 0 restores a link, and only pass 1 a value that a constant link then replaces.
        return passes == "01" if form.endswith("LINK") else "1" in passes or not needs_pass_1

    left_out = {*RESTLESS, *LEFT_OUT.get(kind, [])}
    return {name: form for name, form in fields.items() if name not in left_out and is_restored(name, form)}


def random_text(generator, name, form):
    if name in CHOICES:
        choices = CHOICES[name]
    elif re.fullmatch("CALC|OCAL|CLC.", name):
        choices = ["A+1", "B*2", "0.5"]
    elif form.endswith("LINK"):
        choices = ["", "other", "other.DESC MS"] + ["4"] * (form == "INLINK")
    elif form.startswith(("STRING", "TEXT")):
        choices = ["", "7 mm", "other", "0.125"]
    elif form.startswith(("ARRAY", "HISTORY")):
        choices = ["[1, 2, 3]", "[7]", "[0, 9]"]
    elif form == "DOUBLE":
        choices = [0, 1, -0.1, generator.uniform(-3, 3), generator.uniform(0, 300), generator.uniform(0, 300)]
    else:
        choices = range(2 if form == "UCHAR" else 3)
    return generator.choice(choices)


def saved(running):
    running.shell("manual_save s.req")
    return (running.folder / "s.sav").read_text().splitlines()[1:]


@pytest.mark.parametrize("passes", ["01", "1", "0"])
@pytest.mark.parametrize("seed", range(4))
def test_random_puts_to_every_record_type_come_back(ioc, seed, passes):
    generator = random.Random(seed)
    database, request, puts = ["record(ao, other) {}"], [], []
    for kind in KINDS:
        fields = settings(kind, passes)
        for number in range(12):
            database.append(f"record({kind}, {kind}:{number}) {{ {GIVEN.get(kind, '')} }}")
            # All in the order of the manual, all in any order, or only some.
            count = len(fields) if number % 3 else len(fields) // 2
            names = list(fields) if number % 3 == 1 else generator.sample(list(fields), count)
            if kind == "motor":  # The other speeds and the ramp must agree with these.
                names += [name for name in ("VBAS", "VELO", "VMAX") if name not in names]
            request += [f"{kind}:{number}.{name}" for name in names]
            for name in generator.choices(names, k=len(names)):
                puts.append(f"dbpf {kind}:{number}.{name} '{random_text(generator, name, fields[name])}'")
    restores = "".join(f"set_pass{number}_restoreFile s.sav\n" for number in passes)
    files = {"a.db": "\n".join(database), "s.req": "\n".join(request), "puts": "\n".join(["on error continue", *puts])}
    running = ioc(files, f"dbLoadRecords a.db\n{restores}iocInit\ncreate_manual_set s.req\n")
    running.shell("< puts")
    before = saved(running)
    running.restart()
    changes = [f"{old} -> {new}" for old, new in zip(before, saved(running), strict=True) if old != new]
    assert not changes, "\n".join(changes)
    assert "warning: autosave" not in running.console


# The motor module's request files have this order.
MOTOR_SETTINGS = "DIR DHLM DLLM TWV SREV MRES ERES RRES VBAS VELO ACCL BDST BVEL BACC RDBD OFF FOFF VMAX".split()
TWINS = "RBV DRBV RVAL UREV S SBAS SMAX SBAK ACCS HLM LLM RHLM"


@pytest.mark.parametrize("passes", ["01", "0", "1"])
@pytest.mark.parametrize(
    "puts",
    ["MRES 0.1", "MRES -0.01", "UREV 7", "SREV 400", "VMAX 500,VELO 300", "SBAS 0,SBAK 9", "DIR Neg,OFF 3,HLM 30"],
)
def test_a_motor_comes_back_where_it_was_whichever_twins_its_database_gives(ioc, passes, puts):
    database = f"record(motor, m) {{ {GIVEN['motor']} field(DHLM, 20) field(DLLM, -20) }}"
    restores = "".join(f"set_pass{number}_restoreFile s.sav\n" for number in passes)
    script = f"dbLoadRecords a.db\nset_pass0_restoreFile p.sav\n{restores}iocInit\n"
    script += "create_monitor_set p.req 5\ncreate_monitor_set s.req 30\n"
    running = ioc({"a.db": database, "p.req": "m.DVAL", "s.req": "\n".join(f"m.{f}" for f in MOTOR_SETTINGS)}, script)

    def at_rest():
        eventually(lambda: value(running, "m.MSTA") != 0 and value(running, "m.DMOV") == 1)
        return {name: value(running, f"m.{name}") for name in MOTOR_SETTINGS + TWINS.split()}

    for put in [*puts.split(","), "ACCL 0.01", "DVAL 7"]:
        at_rest()
        running.shell(f"dbpf m.{put}")
    before = at_rest()
    for _ in range(2):
        running.restart()
        assert at_rest() == before and before["DRBV"] == 7


@pytest.mark.parametrize(
    ("record", "lines", "expected"),
    [
        ("sseq, r) { field(STR1, 4.5)", "r.DO1 7", {"DO1": 7, "STR1": "7"}),
        ("sseq, r) { field(DO1, 4.5)", "r.DO1 1.25\nr.STR1 1", {"DO1": 1.25, "STR1": "1"}),
        ("mbboDirect, r) { field(VAL, 5)", "r.B0 0\nr.B1 1", {"VAL": 6}),
        ("ai, r) { field(EGUL, 5)", "r.EOFF 0", {"EOFF": 0}),
        (f"motor, r) {{ {AXIS} field(DHLM, 5) field(OFF, 1)", "r.HLM 9", {"HLM": 9, "DHLM": 8}),
        (f"motor, r) {{ {AXIS} field(VELO, 4) field(ACCS, 80)", "r.ACCL 2", {"ACCL": 2, "ACCS": 2}),
    ],
)
@pytest.mark.parametrize("number", "01")
def test_a_saved_value_counts_for_more_than_the_twin_in_the_database(ioc, number, record, lines, expected):
    script = f"dbLoadRecords a.db\nset_pass{number}_restoreFile s.sav\niocInit\n"
    running = ioc({"a.db": f"record({record} }}", "s.sav": lines}, script)
    assert {name: value(running, f"r.{name}") for name in expected} == expected


@pytest.mark.parametrize("passes", ["01", "1"])
def test_no_value_in_any_field_stops_the_start(ioc, passes):
    generator = random.Random(5)
    texts = [
        "",
        "-1",
        "0",
        "1",
        "91",
        "65535",
        "4294967295",
        "nan",
        "-inf",
        "1e308",
        "5e-324",
        "@x",
        "{",
        "[1,",
        "x" * 200,
    ]
    texts += ['@array@ { "1" "a" }', "@array@ { }", "{calc: {}}", '["a"]', "#C0 S0", "other CP"]
    database, lines = ["record(ao, other) {}"], []
    for kind in KINDS:
        for number in range(20):
            database.append(f"record({kind}, {kind}:{number}) {{ {GIVEN.get(kind, '')} }}")
            names = [*settings(kind, "01"), *LEFT_OUT.get(kind, []), "PINI"]
            lines += [f"{kind}:{number}.{name} {generator.choice(texts)}" for name in names]
    restores = "".join(f"set_pass{number}_restoreFile s.sav\n" for number in passes)
    files = {"a.db": "\n".join(database), "s.sav": "\n".join(lines)}
    running = ioc(files, f"dbLoadRecords a.db\n{restores}iocInit\nepicsThreadSleep 0.2\n")
    assert (value(running, "other.RTYP"), running.stop()) == ("ao", 0)
