"""iocctl and the control socket."""

import json
import os
import socket
import stat

import pytest

from conftest import iocctl
from probes import value

TEXT = {"main.db": 'record(stringout, "text") {}\nrecord(calc, "tick") { field(SCAN, ".1 second") field(CALC, "1") }'}


pytestmark = pytest.mark.usefixtures("run_folder")


def test_a_command_runs_in_the_ioc_and_its_result_is_the_exit_status(ioc):
    assert iocctl("dbl").returncode == 3
    running = ioc(TEXT)
    assert iocctl("dbpf", "text", "a, (b) > $(c) 'd").returncode == 0
    assert "a, (b) > $(c) \\'d" in running.shell("dbgf text")
    assert iocctl('dbl("calc")').stdout == "tick\n"
    missing = iocctl("dbgf", "txet")
    assert (missing.returncode, missing.stdout) == (1, "")
    assert "did you mean `text`?" in missing.stderr


def test_exit_from_iocctl_leaves_the_ioc_running(ioc):
    running = ioc(TEXT)
    assert iocctl("exit").returncode == 0
    assert running.shell("echo alive") == "alive\n"


def test_several_iocs_are_listed_and_chosen_by_name_or_pid(ioc):
    first, _ = (ioc(script=f"epicsEnvSet IOC {name}") for name in ("first", "second"))
    assert sorted(row["name"] for row in json.loads(iocctl("list", "--json").stdout)) == ["first", "second"]
    undecided = iocctl("dbl")
    assert undecided.returncode == 3 and "--ioc" in undecided.stderr and "second" in undecided.stderr
    assert iocctl("--ioc", "second", "echo $(IOC)").stdout == "second\n"
    assert iocctl("--ioc", str(first.process.pid), "echo $(IOC)").stdout == "first\n"


def test_the_socket_is_for_owner_and_group_and_a_crashed_iocs_is_cleared_away(ioc, run_folder):
    ioc(TEXT, wrapper=["sh", "-c", 'umask 0; exec "$@"', "sh"]).kill()
    [stale] = run_folder.iterdir()
    assert stat.S_IMODE(stale.stat().st_mode) == 0o660
    ioc(TEXT)
    [fresh] = run_folder.iterdir()
    assert fresh != stale


def test_a_run_folder_that_anyone_can_write_is_not_used(ioc, run_folder):
    run_folder.chmod(0o777)
    assert "anyone can write in it" in ioc(TEXT).console
    assert not list(run_folder.iterdir())


def test_clients_that_are_silent_garbled_or_not_reading_delay_nobody(ioc, run_folder):
    running = ioc({"main.db": "".join(f'record(ai, "a-rather-long-name-{i}") {{}}\n' for i in range(20_000))})
    [path] = run_folder.iterdir()
    stuck = [socket.socket(socket.AF_UNIX) for _ in range(3)]
    for client, request in zip(stuck, [b"", b"\xff{\n", b'{"shell": "dbl"}\n']):
        client.connect(str(path))
        client.sendall(request)
    assert b"malformed" in stuck[1].recv(4096)
    assert stuck[2].recv(1)
    assert iocctl("dbl").stdout.count("\n") == 20_000
    assert "DBF_DOUBLE" in running.shell("dbpf a-rather-long-name-7 1")
    assert running.stop() == 0


def test_latency_is_drawn_and_given_as_json(ioc):
    ioc(TEXT).shell("epicsThreadSleep 0.5")
    [scan] = json.loads(iocctl("latency", "scan-0.1", "--json").stdout)
    wake = scan["wake"]
    assert 0 < wake["p50_ns"] <= wake["p99_ns"] <= wake["max_ns"]
    assert sum(count for _, _, count in wake["buckets"]) == wake["count"]
    drawn = iocctl("latency").stdout
    assert "scan-0.1" in drawn and "p99" in drawn and "█" in drawn


def test_check_runs_no_system_line_writes_no_file_and_opens_no_device(tmp_path):
    (tmp_path / "card.db").write_text('record(ai, "a") { field(DTYP, "regDev") field(INP, "@card:0 V=0") }')
    (tmp_path / "st.cmd").write_text(
        'system "touch ran"\ndbl > list\nivshmemConfigure(card, absent.sock)\nepicsThreadSleep 1000\n'
        "dbLoadRecords(card.db)\niocInit\n"
    )
    done = iocctl("check", "st.cmd", cwd=tmp_path)
    assert (done.returncode, done.stderr) == (0, "")
    assert sorted(os.listdir(tmp_path)) == ["card.db", "st.cmd"]


def test_check_fails_on_errors_and_no_devices_skips_those_of_devices(tmp_path):
    (tmp_path / "a.db").write_text(
        'record(ai, "$(P)a") { field(DTYP, "asynFloat64") field(INP, "@asyn(L0)") }\n'
        'record(ai, "b") { field(DTYP, "regDev") field(INP, "@card:0 T=itn16") }'
    )
    strict = iocctl("check", "-m", "P=x", "a.db", cwd=tmp_path)
    assert strict.returncode == 1 and "asynFloat64" in strict.stderr
    assert iocctl("check", "--no-devices", "-m", "P=x", "a.db", cwd=tmp_path).returncode == 0
    assert iocctl("check", "--no-devices", "a.db", cwd=tmp_path).returncode == 1


def test_check_knows_substitutions_that_are_named_as_a_template(tmp_path):
    (tmp_path / "one.template").write_text('record(ai, "a$(N)") {}')
    (tmp_path / "all.template").write_text("file one.template { {N=1} {N=2} }")
    done = iocctl("check", "-m", "N=0", "one.template", "all.template", cwd=tmp_path)
    assert done.returncode == 0 and "Records: 3." in done.stdout


def test_check_reports_what_keeps_an_ioc_from_moving_over_with_every_use_counted(tmp_path):
    (tmp_path / "one.db").write_text(
        'record(sscan, "scan$(N)") { field(NPTS, 5) info(a, b) alias("sweep$(N)") }\n'
        'record(ai, "far$(N)") { field(DTYP, "asynFloat64") field(INP, "@asyn(L0)") }\n'
        'record(ai, "near$(N)") { field(DTYP, "Soft Channel") }\n'
        'record(bo, "odd$(N)") { field(DTYP, "Site Relay") field(OUT, "#C0 S1 @") }'
    )
    (tmp_path / "all.subs").write_text("file one.db {" + "".join(f"{{N={n}}}" for n in range(300)) + "}")
    (tmp_path / "site.dbd").write_text("registrar(siteRegister)\ndevice(ai, INST_IO, devFar, asynFloat64)")
    (tmp_path / "envPaths").write_text("epicsEnvSet(TOP, .)")
    (tmp_path / "st.cmd").write_text(
        "< envPaths\ndbLoadDatabase $(TOP)/site.dbd\ncallbackSetQueueSize 9000\nasynInterposeEcho L0\n"
        'dbLoadTemplate all.subs\niocInit\nseq &ramp, "P=x"\nsiteInit\nsiteInit\n'
    )
    done = iocctl("check", "st.cmd", cwd=tmp_path)
    assert done.returncode == 1
    assert " ".join(done.stdout.split()).replace("./", "") == (
        "Will run as it is: 300 ai Will not run: "
        "record type `sscan` 300 uses: one.db:1 DTYP `Site Relay` of bo 300 uses: one.db:4 "
        "DTYP `asynFloat64` of ai 300 uses: one.db:2 "
        "command `asynInterposeEcho` 1 use: st.cmd:4 command `siteInit` 2 uses: st.cmd:8, st.cmd:9 "
        "state program `ramp` 1 use: st.cmd:7 Has no effect: command `callbackSetQueueSize`. "
        "Is accepted and not needed: a queue has room for every record. 1 use: st.cmd:3 "
        "Records: 900. Errors: 7. Warnings: 0."
    )


def test_check_warns_of_dangling_links_and_of_a_fast_scan_locked_with_a_slow_one(tmp_path):
    (tmp_path / "a.db").write_text(
        'record(ai, "fast") { field(SCAN, ".1 second") field(INP, "slow") }\n'
        'record(ai, "slow") { field(SCAN, "10 second") field(INP, "fsat") }'
    )
    done = iocctl("check", "a.db", cwd=tmp_path)
    assert done.returncode == 0
    assert "`slow.INP`" in done.stderr and "did you mean `fast`?" in done.stderr
    assert "`fast` (.1 second) shares a lock set with `slow` (10 second)" in done.stderr


@pytest.mark.parametrize(
    ("scan", "link", "warns"),
    [
        (".01 second", "far CA", True),
        (".01 second", "near CA", True),
        (".01 second", "near", False),
        ("1 second", "far CA", False),
    ],
)
def test_check_warns_that_a_fast_scan_cannot_be_real_time_through_channel_access(tmp_path, scan, link, warns):
    choices = ["Passive", "Event", "I/O Intr", "1 second", ".01 second"]
    menu = "".join(f'choice(c{i}, "{choice}")\n' for i, choice in enumerate(choices))
    (tmp_path / "a.db").write_text(
        f"menu(menuScan) {{ {menu} }}\n"
        f'record(ai, "loop") {{ field(SCAN, "{scan}") field(FLNK, "out") }}\n'
        f'record(ao, "out") {{ field(OUT, "{link}") }}\nrecord(ao, "near") {{}}'
    )
    done = iocctl("check", "a.db", cwd=tmp_path)
    assert done.returncode == 0 and f"Warnings: {int(warns)}." in done.stdout
    assert (f"`loop` ({scan}) cannot be real-time as far as `out.OUT`" in done.stderr) == warns


def test_makebpt_writes_a_table_that_loads(tmp_path):
    (tmp_path / "bent.data").write_text('!header\n"bent" 0 0 40 600 .1 0 40 10\n!data\n0 1 2 4 6\n')
    assert iocctl("makebpt", "bent.data", cwd=tmp_path).returncode == 0
    assert "200.000000 20.000000" in (tmp_path / "bent.dbd").read_text()
    assert iocctl("check", "bent.dbd", cwd=tmp_path).returncode == 0


def test_a_put_with_the_ioc_option_writes_that_ioc_or_fails(ioc, run_folder):
    live = ioc({"main.db": "record(ao, sp) { field(VAL, 1) } record(ao, only) {}"}, env={"IOC": "live"})
    trial = ioc({"main.db": "record(ao, sp) {}"}, env={"IOC": "trial", "EPICS_CA_SERVER_PORT": str(live.port)})
    assert iocctl("put", "sp", "99", "--ioc", "trial", env=live.env).stdout == "sp 99.0\n"
    assert iocctl("--ioc", "trial", "put", "--timeout=0.5", "only", "5", env=live.env).returncode == 1
    assert iocctl("--ioc", "nobody", "put", "sp", "5", env=live.env).returncode == 3
    assert "live" not in iocctl("--ioc", "trial", "list").stdout
    trial.stop()
    assert iocctl("dbpf", "sp", "5", "--ioc", "trial").returncode == 2
    assert (value(live, "sp"), value(live, "only")) == (1, 0)
