"""The commands that look at and change a running database."""

import pytest

from conftest import PATIENCE_S

FILES = {
    "main.db": """
record(ai, "level") { field(VAL, "3.5") field(EGU, "m") field(SCAN, "10 second") alias("depth") info(owner, "vac") }
record(longin, "count") { field(VAL, "-3") field(SDIS, "level.PREC MS") }
record(int64in, "wide") { field(VAL, "-3") }
record(bo, "valve") { field(ONAM, "open") field(VAL, "1") }
record(calc, "ticks") { field(SCAN, "Event") field(EVNT, "tick") field(CALC, "VAL+A") field(INPA, {const: 1}) }
record(waveform, "reals") { field(FTVL, "DOUBLE") field(NELM, "20") }
record(waveform, "single") { field(FTVL, "FLOAT") field(NELM, "1") }
record(waveform, "chars") { field(FTVL, "CHAR") field(NELM, "20") }
record(waveform, "words") { field(FTVL, "STRING") field(NELM, "3") }
"""
}


def test_values_and_listings_print_exactly_as_in_base(ioc):
    ours, base = ioc(FILES), ioc(FILES, base=True)
    names = "level count wide valve valve.MASK level.UDF level.PREC level.SCAN level.NAME$ count.SDIS reals"
    for line in [
        *(f"dbgf {name}" for name in names.split()),
        'dbpf reals "[1,2,3,4,5,6,7,8,9,10.123456789012345]"',
        "dbpf single 0.1",
        "dbpf chars 'a \"b\"'",
        'dbpf words \'["a", "b c"]\'',
        "dbpf valve 0",
        "dbpf count 0x20",
        'dbl ai "VAL EGU"',
        "dbgrep *e?e*",
        "dbla",
        "dbli",
        "dbnr",
    ]:
        assert ours.shell(line) == base.shell(line), line


def test_dbpr_shows_more_at_each_level(ioc):
    shell = ioc(FILES).shell
    brief, usual, whole = (shell(f"dbpr depth {level}") for level in range(3))
    assert "VAL : 3.5" in brief and "EGU" not in brief
    assert "EGU : m" in usual and "HIHI" not in usual
    assert "HIHI: 0" in whole


def test_dbpf_refuses_an_array_that_does_not_fit(ioc):
    shell = ioc(FILES).shell
    assert "room for 3 elements" in shell('dbpf words \'["a", "b", "c", "d"]\'')
    assert "(empty)" in shell("dbgf words")


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("scanppl 10", "Records with SCAN = '10 second' (0 over-runs): level"),
        ("scanppl 1", ""),
        ("scanpel t*", 'Event "tick": Priority LOW ticks'),
        ("dblsr count 2", "Lock Set 0 2 members level count SDIS level.PREC NPP MS"),
        ("dbjlr", "ticks.INPA {const:1}"),
        ("dbStateCreate s\ndbStateSet s\ndbStateShow s\ndbStateClear s\ndbStateShowAll", "TRUE 's' : FALSE"),
    ],
)
def test_a_report_says_what_was_loaded(ioc, line, expected):
    assert ioc(FILES).shell(line).split() == expected.split()


def test_an_event_is_processed_unless_the_ioc_is_paused(ioc):
    running = ioc(FILES)
    running.shell("dbpf ticks.TPRO 1\niocPause\npostEvent tick\niocRun\npostEvent tick")
    running.wait_for("dbProcess of 'ticks'")
    # The put waits for the lock set, and so for the processing to end.
    assert running.shell("dbpf ticks.TPRO 0\ndbgf ticks").split()[-1] == "1"


def test_db_records_once_only_refuses_a_repeated_record(ioc):
    failed = ioc(FILES, "var dbRecordsOnceOnly 1\ndbLoadRecords main.db\ndbLoadRecords main.db\niocInit", wait=False)
    assert failed.stop() == 1 and "`level` exists already" in failed.console


def test_the_latency_pvs_and_the_exit_record_exist_only_with_a_prefix(ioc):
    assert ioc(FILES).shell("dbgrep *:*") == ""
    running = ioc(FILES, options=["-x", "T"])
    assert running.shell("dbgrep T:rt:scan-0_1:wake:*").split() == [
        f"T:rt:scan-0_1:wake:{figure}" for figure in ("p50", "p99", "max", "hist")
    ]
    running.process.stdin.write(b"dbpf T:exit 1\n")
    running.process.stdin.flush()
    assert running.process.wait(PATIENCE_S) == 0
