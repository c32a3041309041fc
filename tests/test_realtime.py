"""Real-time threads, interrupts and the control loop, from outside the process."""

import json
import os
import re
import signal
import subprocess
import time
from xml.etree import ElementTree

import pytest

from conftest import BIN_DIR, PATIENCE_S, ROOT, free_port
from probes import eventually, register, value

EXAMPLE = {name: (ROOT / "examples/pid" / name).read_text() for name in ("st.cmd", "pid.db")}
ONE_CPU = ["taskset", "-c", str(min(os.sched_getaffinity(0)))]
PERIODS = ["10 second", "1 second", ".1 second"]
SCANS = {"main.db": "".join(f'record(calc, "c{i}") {{ field(SCAN, "{scan}") }}\n' for i, scan in enumerate(PERIODS))}
MAY_USE_FIFO = subprocess.run(["chrt", "-f", "99", "true"], capture_output=True).returncode == 0
# Root keeps its rights whatever the limits say.
UNPRIVILEGED = ["prlimit", "--rtprio=0", "--memlock=0"] + (
    ["setpriv", "--bounding-set=-sys_nice,-ipc_lock"] if os.geteuid() == 0 else []
)


@pytest.fixture
def loop(ioc, tmp_path):
    """examples/pid, running against the plant."""
    path = tmp_path / "p"
    command = [BIN_DIR / "iocctl", "plant", "--until-eof", path]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as plant:
        assert b"listening" in plant.stdout.readline()
        yield ioc({**EXAMPLE, "st.cmd": EXAMPLE["st.cmd"].replace("plant.sock", str(path))})


def report(running, name):
    command = [BIN_DIR / "iocctl", "--ioc", str(running.process.pid), "--json", name]
    return {row["name"]: row for row in json.loads(subprocess.check_output(command))}


def test_pyepics_steps_the_setpoint_and_sees_the_loop_settle(loop):
    seen = loop.client("""
import epics, time
assert epics.caget("demo:temperature") < 40
epics.caput("demo:pid", 70, wait=True)
deadline, steady = time.monotonic() + 20, 0
while steady < 25 and time.monotonic() < deadline:
    steady = steady + 1 if abs(epics.caget("demo:temperature", use_monitor=False) - 70) < 0.5 else 0
    time.sleep(0.02)
print(steady, epics.caget("demo:heater"), epics.caget("demo:rt:irq-plant-0:output:p99"))
""")
    steady, heater, p99 = map(float, seen.split())
    assert steady == 25 and heater == pytest.approx(70, abs=3) and p99 > 0


def test_the_plant_keeps_the_safe_value_after_a_hang_up(loop):
    eventually(lambda: value(loop, "demo:heater") > 10)
    loop.process.send_signal(signal.SIGHUP)
    assert loop.process.wait(PATIENCE_S) == 0
    (loop.folder / "st.cmd").write_text(
        (loop.folder / "st.cmd").read_text().replace("iocInit", "regDevDisplay plant 0x40 4 4")
    )
    loop.restart()
    assert "0040: 00000000" in loop.console


def test_every_pv_of_the_screen_is_in_the_example(loop):
    screen = ElementTree.parse(ROOT / "examples/pid/pid.bob")
    names = {each.text.replace("$(P)", "demo:") for each in screen.iter() if each.tag in ("pv_name", "x_pv", "y_pv")}
    assert len(names) > 10 and [name for name in names if "DBF_" not in loop.shell(f"dbgf {name}")] == []


def test_real_time_threads_do_not_allocate_under_puts_and_monitors(loop):
    loop.client("""
import epics, time
seen = []
names = ["temperature", "heater", "pid", "pid.OVAL", "pid.SEVR", "connected"]
watched = [epics.PV("demo:" + name, callback=lambda **_: seen.append(1)) for name in names]
for step in range(60):
    epics.caput("demo:pid", 20 + step, wait=True)
    epics.caput("demo:pid.KP", 1 + step / 60)
    epics.caput("demo:connected.SCAN", [".1 second", "1 second"][step % 2])
    epics.caput("demo:pid.INP", ["demo:temperature", "demo:temperature MS"][step % 2])
    time.sleep(0.01)
assert len(seen) > 100
""")
    assert report(loop, "latency")["irq-plant-0"]["output"]["count"] > 100
    assert loop.shell("rtAllocationsShow").split()[0] == "0"


def test_the_kernel_reports_priorities_in_the_documented_order(ioc, card):
    fast = register("ai", "in", "0 V=0", 'field(SCAN, "I/O Intr") field(PRIO, "HIGH")')
    running = card.start(ioc, SCANS["main.db"] + fast)
    threads = report(running, "threads")
    order = [threads[name] for name in ("cbLow", "scan-10", "scan-1", "scan-0.1", "cbHigh", "irq-card-0")]
    wanted = [row["wanted_priority"] for row in order]
    assert wanted == sorted(set(wanted))
    granted = [os.sched_getparam(row["tid"]).sched_priority for row in order]
    assert granted == [row["priority"] for row in order]
    assert granted == wanted if MAY_USE_FIFO else "SCHED_FIFO" in running.console
    assert all(len(os.sched_getaffinity(row["tid"])) == 1 for row in order)
    assert os.sched_getscheduler(threads["main"]["tid"]) == os.SCHED_OTHER


@pytest.mark.parametrize(
    ("how", "said"),
    [
        ({"wrapper": UNPRIVILEGED}, ["SCHED_FIFO was refused", "memory is not locked"]),
        ({"env": {"EPICS_ALLOW_POSIX_THREAD_PRIORITY_SCHEDULING": "NO"}}, ["SCHEDULING is NO"]),
        ({"script": "epicsEnvSet EPICS_ALLOW_POSIX_THREAD_PRIORITY_SCHEDULING NO\niocInit"}, ["SCHEDULING is NO"]),
        ({"script": "var dbThreadRealtimeLock 0\niocInit"}, ["dbThreadRealtimeLock is 0"]),
    ],
)
def test_without_a_privilege_it_runs_and_says_so_once_unless_that_is_required(ioc, how, said):
    running = ioc(SCANS, **how)
    assert "iocRun" in running.console
    assert [running.console.count(words) for words in said] == [1] * len(said)
    strict = ioc(SCANS, options=["--require-rt"], wait=False, **how)
    assert strict.stop() == 1 and "iocRun" not in strict.console


def test_twenty_thousand_records_all_end_on_the_last_value_of_a_burst(ioc, card):
    fields = 'field(SCAN, "I/O Intr") field(PRIO, "{}")'.format
    database = "".join(register("longin", f"r{i}", "0 V=0", fields(["LOW", "HIGH"][i % 2])) for i in range(20_000))
    running = card.start(ioc, database, "callbackSetQueueSize(10)")
    for sample in range(1, 11):
        card.set(0, "h", sample)
        card.ring()
    eventually(lambda: running.shell("dbl longin VAL").count('"10"') == 20_000)


def test_a_scan_that_overruns_on_one_cpu_is_counted_and_leaves_the_ioc_answering(ioc):
    menu = 'menu(menuScan) { choice(a, "Passive") choice(b, "Event") choice(c, "I/O Intr") choice(d, "2000 Hz") }'
    heavy = 'record(calc, "c{}") {{ field(SCAN, "2000 Hz") field(CALC, "SIN(VAL+1)+EXP(COS(VAL))") }}\n'.format
    files = {"menu.dbd": menu, "main.db": "".join(map(heavy, range(20_000)))}
    started = time.monotonic()
    running = ioc(files, options=["-D", "menu.dbd", "-x", "T"], wrapper=["timeout", "-s", "KILL", "60", *ONE_CPU])
    try:
        eventually(lambda: value(running, "T:rt:scan-0_0005:overruns") > 100)
        assert float(running.client("import epics; print(epics.caget('T:rt:scan-0_0005:overruns'))")) > 100
        assert 1 <= running.console.count("over-run") <= 2 + time.monotonic() - started
    finally:
        running.stop()


def test_an_interrupt_during_start_up_is_processed_once_the_ioc_runs(ioc, card):
    card.set(0, "h", 42)
    card.ring()
    database = register("longin", "in", "0 V=0", 'field(SCAN, "I/O Intr")')
    running = ioc({"main.db": database}, card.configure + "dbLoadRecords(main.db)\niocBuild\n")
    assert value(running, "in.UDF") == 1
    running.shell("iocRun")
    eventually(lambda: value(running, "in") == 42)
    assert [value(running, f"in.{field}") for field in ("UDF", "PACT", "SEVR")] == [0, 0, "NO_ALARM"]


def test_interrupts_that_come_together_are_counted_as_missed(ioc, card):
    running = card.start(ioc, register("longin", "in", "0 V=0", 'field(SCAN, "I/O Intr")'), "rtStatsPrefix T")
    card.set(0, "h", 1)
    card.ring()
    eventually(lambda: value(running, "in") == 1)
    card.ring(5)
    eventually(lambda: value(running, "T:rt:irq-card-0:missed") == 4)


def test_an_interrupt_during_a_pause_is_processed_when_the_ioc_runs_again(ioc, card):
    running = card.start(ioc, register("longin", "in", "0 V=0", 'field(SCAN, "I/O Intr")'))
    running.shell("iocPause")
    card.set(0, "h", 7)
    card.ring()
    running.shell("epicsThreadSleep 0.1")
    assert value(running, "in") == 0
    running.shell("iocRun")
    eventually(lambda: value(running, "in") == 7)


def test_reports_name_the_card_its_vector_and_its_records(ioc, card):
    shell = card.start(ioc, register("longin", "in", "0 V=0", 'field(SCAN, "I/O Intr")')).shell
    assert shell("scanpiol") == "IO Event irq-card-0: Priority LOW\n    in\n"
    assert shell("dbhcr").split() == ["@card:0", "V=0", "regDev", "in"]
    assert "Device card: 4096 bytes, connected\n    irq-card-0" in shell("dbior")


def test_a_polled_vector_fires_when_its_counter_changes(ioc, card):
    database = register("longin", "in", "0 V=3", 'field(SCAN, "I/O Intr") field(FLNK, "out")')
    database += register("longout", "out", "0x40", 'field(OMSL, "closed_loop") field(DOL, "in")')
    card.start(ioc, database, "irqPoll(card, 3, 4)", env={"EPICS_ALLOW_POSIX_THREAD_PRIORITY_SCHEDULING": "NO"})
    card.set(0, "h", -7)
    card.set(4, "I", 1)
    eventually(lambda: card.get(0x40, "h") == -7)


def test_records_go_invalid_when_the_card_goes_away(ioc, card):
    status = 'record(bi, "up") { field(DTYP, "regDev stat") field(INP, "@card") field(PINI, "YES") }\n'
    database = register("ai", "in", "0", 'field(SCAN, "I/O Intr")') + register("ao", "out", "8") + status
    running = card.start(ioc, database)
    assert value(running, "up.RVAL") == 1
    card.connection.close()
    eventually(lambda: value(running, "in.STAT") == "READ")
    running.shell("dbpf out 1\ndbpf up.PROC 1")
    assert [value(running, name) for name in ("in.SEVR", "out.STAT", "up.RVAL")] == ["INVALID", "WRITE", 0]


def test_the_demo_shows_the_loop_takes_commands_and_leaves_nothing_behind(tmp_path):
    env = {**os.environ, "TMPDIR": str(tmp_path), "EPICS_CA_SERVER_PORT": str(free_port())}
    done = subprocess.run(
        [BIN_DIR / "iocctl", "demo"],
        input="dbgf demo:pid\n",
        cwd=tmp_path,
        env=env,
        capture_output=True,
        text=True,
        timeout=2 * PATIENCE_S,
    )
    assert done.returncode == 0, done.stderr
    assert float(re.search(r"ends at (\d+\.\d)", done.stdout)[1]) == pytest.approx(60, abs=3)
    assert re.search(r"interrupt to output: p50 .*, p99 .*, max ", done.stdout)
    assert "caget demo:temperature" in done.stdout
    assert done.stdout.split()[-2:] == ["DBF_DOUBLE:", "60"]
    assert not list(tmp_path.iterdir())
