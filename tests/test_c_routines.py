"""Routines in C, compiled against include/ and loaded with dlload."""

import os
import re
import subprocess
import time

import pytest

from conftest import BIN_DIR, PATIENCE_S, ROOT

EXAMPLE = ROOT / "examples/c-routine"
HEADERS = "".join(f"#include <{path.name}>\n" for path in sorted((ROOT / "include").glob("*.h")))


@pytest.fixture
def example(ioc, build):
    library = build("libroutines.so", (EXAMPLE / "routines.c").read_text())
    return ioc({path.name: path.read_bytes() for path in (EXAMPLE / "st.cmd", EXAMPLE / "routines.db", library)})


def get(running, name):
    return " ".join(re.sub(r" = 0x\w+", "", running.shell(f"dbgf {name}")).split()[1:])


def test_a_sub_computes_raises_an_alarm_and_logs(example):
    example.shell("dbpf ratio.PROC 1")
    assert (get(example, "ratio"), get(example, "ratio.SEVR")) == ("1.5", '"NO_ALARM"')
    example.shell("dbpf ratio.B 0")
    example.wait_for("ratio: cannot divide 6 by zero\n")
    assert (get(example, "ratio.STAT"), get(example, "ratio.SEVR")) == ('"CALC"', '"MAJOR"')


def test_a_routine_that_sets_pact_is_called_again_after_its_delay(example):
    example.shell("dbpf settled.A 7")
    deadline = time.monotonic() + PATIENCE_S
    while get(example, "settled") != "7":
        assert time.monotonic() < deadline
    example.shell("dbpf settled.B 1000\ndbpf settled.A 8")
    assert (get(example, "settled"), get(example, "settled.PACT")) == ("7", "1")


def test_an_asub_changes_its_routine_through_subl(example):
    example.shell("dbpf method reverse")
    assert get(example, "shaped") == "4 2 1"
    example.shell("dbpf method accumulate")
    assert get(example, "shaped") == "1 3 7"
    example.shell("dbpf method absent")
    assert get(example, "shaper.STAT") == '"BAD_SUB"'


def test_a_library_that_comes_after_iocinit_runs_on_a_scan_thread_without_allocating(ioc, build):
    source = """
        static void leave(aSubRecord *prec) { errlogPrintf("left %s", prec->name); }
        static long first(aSubRecord *prec) { prec->cadr = leave; errlogPrintf("first runs"); return 0; }
        static long second(aSubRecord *prec) { errlogPrintf("second runs, cadr %d", !!prec->cadr); return 0; }
        static const registryFunctionRef all[] = {{"one", (REGISTRYFUNCTION)first}, {"two", (REGISTRYFUNCTION)second}};
        static void registrar(void) { registryFunctionRefAdd(all, NELEMENTS(all)); }
        epicsExportRegistrar(registrar);
    """
    running = ioc({"main.db": 'record(aSub, "late") { field(SCAN, ".1 second") }'})
    running.shell(f"dlload {build('late.so', HEADERS + source)}\ndbpf late.SNAM one")
    running.wait_for("first runs\n")
    running.shell("dbpf late.SNAM two")
    running.wait_for("second runs, cadr 0\n")
    assert running.console.count("left late\n") == 1
    assert re.findall(r"\d+", running.shell("rtAllocationsShow")) == ["0"]


@pytest.mark.parametrize("language", ["c", "c++"])
def test_the_last_members_and_every_kind_of_change_reach_the_record(ioc, build, language):
    source = """
        #include <string.h>
        static epicsInt16 own[2] = {5, 6};
        int level;
        static long arrays(aSubRecord *prec) {
            memset(prec->valu, 'x', 2 * MAX_STRING_SIZE);
            strcpy((char *)prec->valu + MAX_STRING_SIZE, (char *)prec->u);
            prec->valt = own;
            prec->nevt = 1000;
            prec->vala = prec->a;
            ++*(double *)prec->a;
            prec->brsv = MINOR_ALARM;
            return -(long)(1000 * prec->ftvt + 100 * prec->nou + 10 * prec->neu + prec->novu);
        }
        static long numbers(subRecord *prec) { prec->val = prec->u++; prec->time.secPastEpoch = 400000000; return 0; }
        epicsRegisterFunction(arrays);
        epicsRegisterFunction(numbers);
        epicsExportAddress(int, level);
    """
    database = """
        record(aSub, "a") { field(SNAM, arrays) field(FTU, STRING) field(NOU, 4) field(INPU, ["word"])
            field(FTVU, STRING) field(NOVU, 2) field(FTVT, SHORT) field(NOVT, 2) }
        record(sub, "s") { field(SNAM, numbers) field(INPU, 3) field(TSE, -2) field(FLNK, "year") }
        record(stringin, "year") { field(DTYP, "Soft Timestamp") field(INP, "@%Y") field(TSEL, "s.TIME") }
    """
    script = f"dlload {build('all.so', HEADERS + source, language)}\ndbLoadRecords main.db\niocInit\n"
    running = ioc({"main.db": database}, script)
    running.shell("dbpf a.PROC 1\ndbpf a.PROC 1\ndbpf s.PROC 1")
    expected = {"a": "-3412", "a.SEVR": '"MINOR"', "a.A": "2", "a.NEVT": "2", "s": "3", "s.U": "4", "year": '"2002"'}
    assert {name: get(running, name) for name in expected} == expected
    assert get(running, "a.VALU") == f'"{"x" * 39}" "word"'
    assert (get(running, "a.VALT"), get(running, "a.VALA")) == ("5 6", "2")
    running.shell("dbpf a.A 10\ndbpf a.PROC 1")
    assert get(running, "a.VALA") == "11"


def test_a_library_that_cannot_work_is_refused_with_the_reason(example, build):
    assert "No such file" in example.shell("dlload ./absent.so")
    assert "this IOC's headers" in example.shell(f"dlload {build('plain.so', 'int plain;')}")
    needy = build("needy.so", "void dbGetLink(void); void routine(void) { dbGetLink(); }")
    assert "undefined symbol: dbGetLink" in example.shell(f"dlload {needy}")
    (example.folder / "half.so").write_bytes(needy.read_bytes()[:3000])
    assert "cut short" in example.shell("dlload ./half.so")
    os.mkfifo(example.folder / "pipe.so")
    assert "not a file" in example.shell("dlload ./pipe.so")
    assert "loaded already" in example.shell("dlload ./libroutines.so")


def test_check_opens_no_library_and_takes_its_routines_on_trust():
    def check(file):
        return subprocess.run([BIN_DIR / "iocctl", "check", file], cwd=EXAMPLE, timeout=PATIENCE_S).returncode

    assert (check("st.cmd"), check("routines.db")) == (0, 1)
