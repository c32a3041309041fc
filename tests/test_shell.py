"""The shell and iocd's command line, as a script's author meets them."""

import os
import pty
import re
import select
import signal
import subprocess
import termios

import pytest

from conftest import BIN_DIR, PATIENCE_S

ITEM = {"item.db": 'record(ai, "$(P=)a") { field(VAL, "3.5") field(PREC, "$(PREC=3)") }'}


def test_an_unknown_command_is_named_with_its_line_and_a_suggestion(ioc):
    console = ioc(script='echo one\nepicsEnvSte("A", 1)\necho "went on"\n').console
    assert "st.cmd:2:1: error: there is no command `epicsEnvSte`" in console
    assert "did you mean `epicsEnvSet`?" in console
    assert "\nwent on\n" in console


def test_arguments_are_checked_against_the_declaration_that_help_shows(ioc):
    shell = ioc(script="").shell
    assert "SECONDS must be a number, not `soon`" in shell("epicsThreadSleep soon")
    assert "`cd` needs DIRECTORY" in shell("cd")
    assert "`epicsEnvSet` ignores `c`" in shell("epicsEnvSet A b,c")
    assert re.match(r"epicsThreadSleep SECONDS\n.*\n +SECONDS +real +how long", shell("help epicsThreadSleep"))


def test_var_shows_and_sets_known_variables_and_refuses_others_by_name(ioc):
    shell = ioc(script="var dbRecordsOnceOnly 0x10").shell
    assert shell("var dbRec*") == "int dbRecordsAbcSorted = 0\nint dbRecordsOnceOnly = 16\n"
    assert "no variable `motorDebug`" in shell("var motorDebug 1")


def test_output_and_errors_can_each_go_to_a_file(ioc):
    running = ioc({"inner.cmd": "#- quiet\necho three\n"}, "")
    assert running.shell("echo one > out\necho two >> out\n< inner.cmd >> out\nnonsense 2> err") == ""
    assert (running.folder / "out").read_text() == "one\ntwo\necho three\nthree\n"
    assert "no command `nonsense`" in (running.folder / "err").read_text()


def test_system_sees_the_environment_reports_failure_and_does_not_wait_for_background_jobs(ioc):
    running = ioc(script='epicsEnvSet(WHO, "the IOC")')
    assert running.shell("system 'echo $WHO'") == "the IOC\n"
    assert "exit status: 3" in running.shell("system 'exit 3'")
    os.mkfifo(running.folder / "gate")
    assert running.shell("system 'cat gate &'") == ""
    (running.folder / "gate").write_text("late\n")
    running.wait_for("late\n")


def test_date_takes_the_fractions_of_base(ioc):
    shell = ioc(script="").shell
    assert re.fullmatch(r"\d{4}/\d\d/\d\d \d\d:\d\d:\d\d\.\d{6}\n", shell("date"))
    assert re.fullmatch(r"\d\d\.\d{3}\n", shell("date %S.%03f"))


def test_a_script_that_runs_itself_twice_is_stopped_at_once(ioc):
    failed = ioc(script="< st.cmd\n< st.cmd\n", wait=False)
    assert failed.stop() == 1
    assert failed.console.count("nested more than 32 deep") == 1


def test_on_error_halt_ends_every_script_and_leaves_the_prompt(ioc):
    halted = ioc({"inner.cmd": "on error halt\ncd nowhere\n"}, "< inner.cmd\nepicsEnvSet AFTER yes\n")
    assert halted.shell("echo $(AFTER=no)") == "no\n"


@pytest.mark.parametrize(
    "load",
    [
        "dbLoadRecords(absent.db)",
        "dbLoadRecords($(TOP)/item.db)",
        "dbLoadRecord(item.db)",
        "< absent.cmd",
        "< $(TOP)/a.cmd",
    ],
)
def test_a_failed_load_starts_no_ioc_unless_the_script_asks(ioc, load):
    script = f"{load}\ndbLoadRecords(item.db)\niocInit\nepicsEnvSet AFTER yes\n"
    refused = ioc(ITEM, script, wait=False)
    assert refused.stop() == 1
    assert "the load at st.cmd:1 failed" in refused.console and "AFTER" not in refused.console
    assert ioc(ITEM, "on error continue\n" + script).shell("dbgf a").split() == ["DBF_DOUBLE:", "3.5"]


@pytest.mark.parametrize(
    ("rows", "place"), [('file "a.template" {}', "main.substitutions:1:"), ("file bad.db { {} }", "bad.db:2:")]
)
def test_a_faulty_template_gives_its_file_and_line_and_a_failing_status(ioc, rows, place):
    files = {"main.substitutions": rows, "bad.db": 'record(ai, "a") {\n field(HYTS, "1") }'}
    failed = ioc(files, "on error break\ndbLoadTemplate(main.substitutions)\niocInit\n", wait=False)
    assert failed.stop() == 1
    assert place in failed.console


def test_the_habits_of_sites_scripts_all_work(ioc):
    script = """on error break
        dbLoadDatabase("x.dbd",0,0)
        site_registerRecordDeviceDriver pdbbase
        callbackSetQueueSize(5000)
        scanOnceSetQueueSize 5000
        dbLoadRecords("item.db")
        dbLoadRecords ("item.db", "P=x")
        iocInit()"""
    running = ioc({**ITEM, "x.dbd": 'include "base.dbd"\n'}, script)
    assert running.shell("dbgf a.PREC\ndbgf xa.PREC").split() == ["DBF_SHORT:", "3", "=", "0x3"] * 2


def test_three_faults_of_one_file_are_named_in_one_run(ioc):
    database = 'record(ai, "a") { field(DTYP, "regDve") }\nrecord(ai, "b") { field(DYTP, "x") }\nrecord("", "c") {}'
    failed = ioc({"main.db": database}, wait=False)
    assert failed.stop() == 1
    for expected in ("main.db:1:", "`regDev`", "main.db:2:", "`DTYP`", "main.db:3:"):
        assert expected in failed.console


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: text.replace("\n", "\r\n").encode(),
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: text.encode("latin-1"),
        lambda text: text.replace(" ", "\t").rstrip().encode(),
    ],
    ids=["crlf", "bom", "utf-16", "latin-1", "tabs"],
)
def test_files_load_alike_however_they_were_saved(ioc, saved):
    files = {
        "st.cmd": 'dbLoadTemplate "main.substitutions" U=°C\niocInit\n',
        "main.substitutions": 'file a.db {\n { D="°F" }\n}\n',
        "a.db": 'record(ai, "a") {\n field(EGU, "°C")\n field(DESC, "$(U)$(D)")\n}\n',
    }
    question = "dbgf a.EGU\ndbgf a.DESC"
    clean = ioc(files).shell(question)
    assert clean.count("\\xc2\\xb0") == 3
    assert ioc({name: saved(text) for name, text in files.items()}).shell(question) == clean


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_stops_the_ioc_cleanly(ioc, tmp_path, number):
    running = ioc(ITEM, "echo ready", options=["-S", "-d", "item.db"], env={"RTIOC_RUN_DIR": str(tmp_path)}, wait=False)
    running.wait_for("iocRun")
    assert list(tmp_path.glob("*.sock"))
    running.process.send_signal(number)
    assert running.process.wait(PATIENCE_S) == 0
    assert not list(tmp_path.glob("*.sock"))


def test_a_terminal_has_history_and_type_ahead_and_is_put_back_as_it_was():
    keyboard, terminal = pty.openpty()
    before = termios.tcgetattr(terminal)

    def expect(text):
        seen = b""
        while not re.search(text, seen, re.DOTALL):
            assert select.select([keyboard], [], [], PATIENCE_S)[0], seen
            seen += os.read(keyboard, 4096)

    process = subprocess.Popen(BIN_DIR / "iocd", stdin=terminal, stdout=terminal, env={**os.environ, "TERM": "xterm"})
    try:
        expect(b"epics> ")
        for keys in (b'echo an"sw"er\r', b"\x1b[A\r"):
            os.write(keyboard, keys)
            expect(b"answer.*epics> ")
        os.write(keyboard, b'echo ty"p"ed\recho a"h"ead\r')
        expect(b"typed.*ahead.*epics> ")
        process.terminate()
        assert process.wait(PATIENCE_S) == 0
        assert termios.tcgetattr(terminal) == before
    finally:
        process.kill()
