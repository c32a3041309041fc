"""iocctl's views of a running IOC, on pipes and on a terminal."""

import contextlib
import fcntl
import getpass
import json
import os
import pty
import struct
import subprocess
import termios

import pyte
import pytest
from prometheus_client.parser import text_string_to_metric_families

from conftest import BIN_DIR, iocctl
from probes import PATIENCE_S, eventually, value

pytestmark = pytest.mark.usefixtures("run_folder")

PLANT = {
    "main.db": """record(calc, tick) { field(SCAN, ".1 second") field(CALC, 60) field(FLNK, heater) field(HIGH, 50) field(HSV, MINOR) }
    record(ao, heater) { field(DOL, tick) field(OMSL, closed_loop) field(OUT, "far:away CA") }
    record(ai, watcher) { field(INP, "heater CP") } record(stringout, note) { field(VAL, x) field(PINI, YES) }"""
}


class Terminal:
    """iocctl on a pty of 80 by 24."""

    def __init__(self, *words, env=None):
        self._master, slave = pty.openpty()
        fcntl.ioctl(slave, termios.TIOCSWINSZ, struct.pack("4H", 24, 80, 0, 0))
        os.set_blocking(self._master, False)
        command, env = ["setsid", "--ctty", BIN_DIR / "iocctl", *words], {**os.environ, "TERM": "xterm", **(env or {})}
        self.process = subprocess.Popen(command, stdin=slave, stdout=slave, stderr=slave, env=env)
        os.close(slave)
        self._screen = pyte.Screen(80, 24)
        self._screen.write_process_input = self.type
        self._stream = pyte.ByteStream(self._screen)

    def type(self, keys):
        os.write(self._master, keys.encode())

    def text(self):
        with contextlib.suppress(OSError):
            self._stream.feed(os.read(self._master, 1 << 16))
        return "\n".join(line.rstrip() for line in self._screen.display).rstrip()

    def wait_for(self, text):
        eventually(lambda: text in self.text())

    def status(self):
        eventually(lambda: (self.text(), self.process.poll())[1] is not None)
        return self.process.returncode

    def hang_up(self):
        os.close(self._master)
        self.process.wait(PATIENCE_S)


def test_shells_complete_remember_and_end_without_the_ioc(ioc, tmp_path):
    running = ioc(PLANT, env={"IOC": "plant"})
    first, second = (Terminal("shell", env={"XDG_STATE_HOME": str(tmp_path)}) for _ in range(2))
    first.wait_for("plant>")
    first.type("dbpf not\t")
    first.wait_for("dbpf note")
    first.type(".DES\t")
    first.wait_for("note.DESC")
    first.type(" hello\r")
    eventually(lambda: first.text().count("plant>") == 2)
    first.type("never\x03")
    first.wait_for("Ctrl-D")
    second.wait_for("plant>")
    second.type("iocPau\t\r")
    second.wait_for("IOC suspended")
    second.hang_up()
    first.type("\x04")
    assert first.status() == 0
    third = Terminal("shell", env={"XDG_STATE_HOME": str(tmp_path)})
    third.wait_for("plant>")
    third.type("\x1b[A\x1b[A")
    third.wait_for("dbpf note.DESC hello")
    third.hang_up()
    assert value(running, "note.DESC") == "hello"


def test_a_shell_on_a_pipe_fails_if_any_command_has(ioc):
    ioc(PLANT)
    assert [iocctl("shell", input=lines).returncode for lines in ("dbl\nexit\nnonsense\n", "nonsense\ndbl\n")] == [0, 1]


def test_top_fits_a_small_terminal_and_prints_once_on_a_pipe(ioc):
    running = ioc(PLANT, env={"IOC": "plant"})
    top = Terminal("top", "--interval", "0.1")
    top.wait_for("scan-0.1         wake")
    assert top.text().startswith(f"plant: running, pid {running.process.pid}")
    top.type("ajjjjjjjjjjjjjjjjjjjj")
    top.wait_for("CAS ")
    top.type("q")
    assert top.status() == 0
    once = iocctl("top").stdout
    assert "THREAD" in once and max(map(len, once.splitlines())) <= 80
    assert json.loads(iocctl("top", "--json").stdout)["records"] == 4


def test_writes_are_logged_with_their_user_and_reads_are_not(ioc):
    running = ioc(PLANT)
    iocctl("dbgf", "note")
    iocctl("dbpf note a\x1b[2Jb")
    iocctl("dbl > listing")
    logged = [json.loads(line)["text"] for line in iocctl("logs", "--json").stdout.splitlines() if "iocctl" in line]
    assert [line.split(": ")[2] for line in logged] == ["dbpf note a\\u{1b}[2Jb", "dbl > listing"]
    assert f"iocctl: {getpass.getuser()} (uid {os.getuid()}," in logged[0]
    running.wait_for(logged[0])
    assert iocctl("logs", "-n", "1").stdout.endswith(logged[1] + "\n")


def test_alarms_are_listed_worst_first_and_can_fail_a_script(ioc):
    running = ioc(PLANT)
    eventually(lambda: value(running, "heater.STAT") == "LINK" and value(running, "watcher") == 60)
    alarms = json.loads(iocctl("alarms", "--json").stdout)
    assert [(each["record"], each["severity"]) for each in alarms] == [("heater", "INVALID"), ("tick", "MINOR")]
    assert "tick" not in iocctl("alarms", "--severity", "major").stdout
    assert [iocctl("alarms", "--fail", pattern).returncode for pattern in ("t*", "n*")] == [1, 0]


def test_a_graph_shows_the_lock_set_and_the_links_across_its_edge(ioc):
    running = ioc(PLANT)
    eventually(lambda: value(running, "watcher") == 60)
    assert iocctl("graph", "heater").stdout.splitlines() == [
        "A lock set of 2",
        "heater  (ao, Passive)",
        "    OUT   -> far:away CA  (disconnected)",
        "    DOL   <- tick",
        "tick  (calc, .1 second)",
        "    FLNK  => heater",
        "From other lock sets:",
        "    watcher.INP <- heater CP  (remote)",
    ]
    assert '"tick" -> "heater" [label="DOL", style=solid];' in iocctl("graph", "--dot", "heater").stdout
    missing = iocctl("graph", "heatre")
    assert missing.returncode == 1 and "did you mean `heater`?" in missing.stderr


def test_prometheus_own_parser_reads_the_metrics_whatever_the_ioc_is_called(ioc):
    name = 'a"b\\c\nd'
    running = ioc(PLANT, env={"IOC": name})
    eventually(lambda: value(running, "watcher") == 60)
    families = {family.name: family for family in text_string_to_metric_families(iocctl("metrics").stdout)}
    assert [(sample.labels, sample.value) for sample in families["rtioc_records"].samples] == [({"ioc": name}, 4)]
    wakes = [
        s
        for s in families["rtioc_latency_seconds"].samples
        if s.labels["thread"] == "scan-0.1" and s.labels["figure"] == "wake"
    ]
    *buckets, _sum, count = [sample.value for sample in wakes]
    assert buckets == sorted(buckets) and buckets[-1] == count > 0


def test_the_doctor_gives_a_cure_with_each_fault_and_fails_if_there_is_one():
    done = iocctl("doctor", "--json")
    findings = json.loads(done.stdout)
    assert len(findings) == 11 and all(each["ok"] == (each["cure"] is None) for each in findings)
    assert done.returncode == (not all(each["ok"] for each in findings))


def test_a_new_ioc_checks_clean_runs_and_keeps_its_setpoint(ioc, tmp_path):
    assert [iocctl("new", name, cwd=tmp_path).returncode for name in ("rig", "rig", "../x", 'a"b')] == [0, 1, 1, 1]
    assert "Errors: 0. Warnings: 0." in iocctl("check", "st.cmd", cwd=tmp_path / "rig").stdout
    running = ioc({path.name: path.read_text() for path in (tmp_path / "rig").iterdir()})
    running.shell("dbpf rig:setpoint 2.5")
    running.restart()
    assert value(running, "rig:setpoint") == 2.5
