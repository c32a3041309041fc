"""`iocctl bench` measures a real iocd and the floor. Nothing here asserts a speed, only what a deliberate stall proves."""

import contextlib
import json
import os
import pty
import re
import signal
import subprocess
import time
from collections import Counter
from html.parser import HTMLParser
from pathlib import Path

import pytest
from hdrh.histogram import HdrHistogram
from hdrh.log import HistogramLogReader

from conftest import BIN_DIR, ROOT, iocctl
from probes import PATIENCE_S, eventually
from test_realtime import ONE_CPU, UNPRIVILEGED

SAMPLE = ROOT / "tests/bench_v1.json"
CARD = 'mmapConfigure("card", 0, 4096, "card.bin")'
ALL_LOAD = ["--load-cpu=1", "--load-memory=1", "--load-disk=1", "--load-ca=2"]
HAS_TWO_CPUS = len(os.sched_getaffinity(0)) > 1


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, run_folder):
    """The results go to the working directory, and the bench's own files to `run_folder`."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("TMPDIR", str(run_folder))
    (tmp_path / "card.bin").write_bytes(bytes(4096))


@contextlib.contextmanager
def running(*words, wrapper=(), **options):
    command = [*wrapper, BIN_DIR / "iocctl", "bench", "--out=run", *words]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, **options) as process:
        try:
            yield process
        finally:
            process.kill()


def bench(*words, status=0, wrapper=()):
    with running("--duration=100ms", *words, wrapper=wrapper) as process:
        summary = process.communicate(timeout=PATIENCE_S)[0]
        assert process.returncode == status, summary
    return summary


def scenarios():
    return {each["scenario"]: each for each in json.loads(Path("run.json").read_text())["scenarios"]}


def children(process):
    """The folders in /proc of those that have not ended."""
    return [task for task in Path("/proc").glob("[0-9]*") if parent(task) == process.pid]


def parent(task):
    with contextlib.suppress(OSError):
        state, pid = (task / "stat").read_text().rpartition(") ")[2].split()[:2]
        return None if state == "Z" else int(pid)


def threads(task):
    with contextlib.suppress(OSError):
        return [(thread / "comm").read_text().strip() for thread in (task / "task").iterdir()]
    return []


def child_with(process, thread):
    """Waits for a child that has a thread whose name begins so."""
    found = []

    def look():
        found.extend(task for task in children(process) if any(name.startswith(thread) for name in threads(task)))
        return found

    eventually(look)
    return found[0]


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.attributes, self.text = Counter(), set(), ""
        self.feed(Path(path).read_text())

    def handle_starttag(self, tag, attrs):
        self.tags[tag] += 1
        self.attributes.update(name for name, _ in attrs)

    def handle_data(self, data):
        self.text += data + "\n"


def test_a_run_measures_every_scenario_and_its_four_outputs_agree(run_folder):
    summary = bench("--card", CARD, "--write=0x10", "--trace", "--early=100us", *ALL_LOAD)
    measured, page = scenarios(), Page("run.html")
    assert list(measured) == ["timer", "irq", "spin", "put", "loopback"]
    if not HAS_TWO_CPUS:
        assert "CPU of its own" in measured.pop("spin")["problem"]

    reader, logged = HistogramLogReader("run.hlog", HdrHistogram(1, 1 << 42, 2)), {}
    while histogram := reader.get_next_interval_histogram():
        logged[histogram.get_tag()] = histogram
    for name, scenario in measured.items():
        assert scenario["problem"] is None and f"({name})" in summary
        assert (scenario["causes"] is None) == (name == "put")
        for side in "ioc", "floor":
            latency, log = scenario[side]["latency"], logged.pop(f"{name}.{side}")
            assert latency["count"] >= 100 if name == "timer" else latency["count"] == 100
            assert (log.get_total_count(), log.get_max_value()) == (latency["count"], latency["max_ns"])
            assert [[at.value_iterated_to, at.count_at_value_iterated_to] for at in log.get_recorded_iterator()] == [
                bucket[1:] for bucket in latency["buckets"]
            ]
            assert scenario[side]["cpu_share"] > 0
    assert not logged

    rows = re.findall(r"^  (?:IOC|floor)   +(.*)", summary, re.MULTILINE)
    assert len(rows) == 2 * len(measured) and all(re.sub("  +", "\n", row) in page.text for row in rows)
    assert page.tags["svg"] == 2 * len(measured) and "PREEMPT_RT" in page.text
    assert not page.tags["script"] and not page.attributes & {"src", "href"}
    assert iocctl("bench", "compare", "run.json", SAMPLE).returncode == 0
    assert sorted(os.listdir()) == ["card.bin", "run.hlog", "run.html", "run.json"] and not os.listdir(run_folder)


@pytest.mark.parametrize("scenario", ["timer", "irq", "put"])
def test_a_stall_counts_against_every_sample_that_was_due_during_it(scenario):
    with running(
        f"--scenario={scenario}", "--duration=800ms", "--trace" if scenario == "timer" else "--json"
    ) as process:
        while process.poll() is None:
            stalled = children(process)
            for order, seconds in (signal.SIGSTOP, 0.15), (signal.SIGCONT, 0.1):
                for task in stalled:
                    with contextlib.suppress(ProcessLookupError):
                        os.kill(int(task.name), order)
                time.sleep(seconds)
        assert process.returncode == 0
    measured = scenarios()[scenario]
    for side in "ioc", "floor":
        # Were only the sample that met each stall counted, there would be a handful.
        assert sum(count for _, high, count in measured[side]["latency"]["buckets"] if high >= 40e6) >= 100
    if scenario == "timer":
        assert sum(cause["deadlines"] for cause in measured["causes"]) >= 100


@pytest.mark.parametrize(("limit", "status", "word"), [("1m", 0, "PASS"), ("1ns", 1, "FAIL")])
def test_the_limit_decides_the_exit_status(limit, status, word):
    assert bench("--scenario=irq", f"--max-p99={limit}", status=status).splitlines()[-1].startswith(word)
    assert json.loads(Path("run.json").read_text())["verdict"]["passed"] == (word == "PASS")
    assert word in Page("run.html").text


def test_on_one_cpu_without_rights_it_says_what_it_lacks_and_a_limit_is_not_passed():
    summary = bench("--max-p99=1m", status=1, wrapper=[*ONE_CPU, *UNPRIVILEGED])
    assert "Left out: a spinning thread needs a CPU of its own" in summary and "SCHED_FIFO was refused" in summary
    assert summary.endswith("but spin was not measured in full.\n")
    assert [name for name, scenario in scenarios().items() if scenario["ioc"]] == ["timer", "irq", "put"]


def test_the_floor_takes_turns_with_the_ioc_on_its_cpu_and_at_its_priority():
    def placement(process, name):
        task = child_with(process, name)
        eventually(lambda: "observer" in threads(Path(f"/proc/{process.pid}")))
        tid = next(int(each.name) for each in (task / "task").iterdir() if (each / "comm").read_text().startswith(name))
        return os.sched_getaffinity(tid), os.sched_getscheduler(tid), os.sched_getparam(tid)

    with running("--scenario=irq", "--duration=10s") as process:
        assert placement(process, "irq-") == placement(process, "floor") == placement(process, "irq-")


def test_the_loop_writes_its_register_alone():
    bench("--scenario=loopback", "--card", CARD, "--write=0x22", "--width=16")
    assert [offset for offset, byte in enumerate(Path("card.bin").read_bytes()) if byte] == [0x22]


@pytest.mark.parametrize(
    ("words", "problem"),
    [
        (["--card", CARD, "--write=4096"], "does not fit in the device"),
        (["--card", CARD.replace("card.bin", "absent"), "--write=0"], "absent"),
        (["--card", CARD, "--write=0", "--inverted", "--width=8"], "the answer is still 254"),
    ],
)
def test_a_loop_that_does_not_close_has_no_figures(words, problem):
    assert problem in bench("--scenario=loopback", *words, status=1)
    assert scenarios()["loopback"]["ioc"] is None


@pytest.mark.parametrize(
    ("words", "problem"),
    [
        (["--rate=10001"], "10..=10000"),
        (["--duration=25h"], "from 100ms to 24h"),
        (["--load-memory=17"], "0..=16"),
        (["--early=501us"], "at most half the period"),
        (["--early=1us", "--scenario=put,spin"], "whose real-time thread sleeps"),
        (["--scenario=loopback"], "needs --card"),
        (["--card", CARD], "--write"),
        (["--card", CARD, "--write=010"], "as 64 or 0x40"),
        (["--card", CARD, "--write=0", "--scenario=irq"], "leaves out"),
        (["--card", "dbl a b", "--write=0"], "expected one of vfioConfigure"),
        (["--card", f"{CARD}\ndbl", "--write=0"], "one line"),
        (["--card", f"{CARD} > out", "--write=0"], "and no more"),
        (["--card", CARD.replace(".bin", ".bin&block"), "--write=0"], "block mode"),
        (["--out=absent/run"], "cannot make `absent/run.hlog`"),
        (["--out=kept"], "`kept.html` is there already"),
    ],
)
def test_what_cannot_be_done_is_refused_and_nothing_is_written(words, problem):
    Path("kept.html").write_text("mine")
    done = iocctl("bench", *words)
    assert done.returncode in (1, 2) and problem in done.stderr
    assert sorted(os.listdir()) == ["card.bin", "kept.html"] and Path("kept.html").read_text() == "mine"


@pytest.mark.parametrize(
    ("ending", "thread"), [(signal.SIGINT, "floor"), (signal.SIGKILL, "floor"), (signal.SIGKILL, "irq-")]
)
def test_however_it_ends_no_process_and_no_load_file_is_left(ending, thread, run_folder):
    scenario = "spin" if HAS_TWO_CPUS else "irq"
    with running(f"--scenario={scenario},put", "--duration=10s", "--max-p99=1m", *ALL_LOAD) as process:
        child = child_with(process, thread)
        assert re.search(r"realtime timeout +\d+ +\d+", (child / "limits").read_text())
        eventually(
            lambda: {"load-cpu", "load-memory", "load-disk", "load-ca"} <= set(threads(Path(f"/proc/{process.pid}")))
        )
        left = children(process)
        process.send_signal(ending)
        summary = process.communicate(timeout=PATIENCE_S)[0]
    eventually(lambda: all(parent(task) is None for task in left))
    assert all(name.startswith(("run.", "card.")) for name in os.listdir())
    if ending == signal.SIGINT:
        assert process.returncode == 1 and "Cut short: the run was interrupted" in summary and "FAIL" in summary
        assert scenarios()[scenario]["ioc"]["latency"]["count"] >= 1000 and not os.listdir(run_folder)


def test_an_ioc_that_dies_fails_its_scenario_and_the_run_goes_on():
    with running("--scenario=irq,put", "--duration=800ms") as process:
        os.kill(int(child_with(process, "irq-").name), signal.SIGKILL)
        assert process.wait(PATIENCE_S) == 1
    assert scenarios()["irq"]["problem"] and scenarios()["put"]["problem"] is None


def test_progress_is_shown_on_a_terminal(monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    screen, terminal = pty.openpty()
    with running("--scenario=timer", "--duration=200ms", stderr=terminal) as process:
        assert process.wait(PATIENCE_S) == 0
    assert re.search(rb"50%.*timer: floor", os.read(screen, 1 << 16))


def edited(change):
    run = json.loads(SAMPLE.read_text())
    change(run)
    Path("edited.json").write_text(json.dumps(run, indent=1))
    return "edited.json"


def test_compare_sets_two_runs_side_by_side():
    def slower(run):
        latency = run["scenarios"][0]["ioc"]["latency"]
        latency.update({figure: 2 * latency[figure] for figure in ["p50_ns", "p99_ns", "max_ns"]})
        latency["buckets"] = [[2 * low, 2 * high, count] for low, high, count in latency["buckets"]]
        run["settings"]["rate_hz"], run["a_field_of_a_later_release"] = 500, 1
        del run["scenarios"][1]

    text = re.sub(" +", " ", iocctl("bench", "compare", SAMPLE, edited(slower)).stdout)
    assert "B / A IOC 2.00 2.00 2.00 2.00\n B / A floor 1.00 1.00 1.00 1.00" in text
    assert "The runs' settings differ." in text and "B: Not part of this run." in text


def test_text_from_a_file_stays_text():
    markup = '</p><script src="x">&amp;\x1b[2J'

    def mark(run):
        run["rtioc"] = run["started"] = run["host"]["name"] = run["scenarios"][0]["problem"] = markup
        run["host"]["tuning"][0].update(check=markup, finding=markup, cure=markup)
        run["notes"], run["verdict"]["failures"], run["verdict"]["passed"] = [markup], [markup], False

    done = iocctl("bench", "compare", SAMPLE, edited(mark), "--html=both.html")
    page = Page("both.html")
    assert page.text.count(markup) == 9 and not page.tags["script"]
    assert done.returncode == 0 and "\x1b" not in done.stdout


@pytest.mark.parametrize(
    ("change", "problem"),
    [
        (lambda run: run.update(version=2, scenarios=None), "has version 2, and this iocctl reads version 1"),
        (lambda run: run.pop("version"), "has no version"),
        (lambda run: run.pop("format"), "is no result of `iocctl bench`"),
        (lambda run: run.update(notes=["x" * (4 << 20)]), "over 4 MiB"),
        (lambda run: run.update(rtioc=1), "edited.json:4:"),
        (lambda run: run["scenarios"].append(run["scenarios"][0]), "timer twice"),
        (lambda run: run["scenarios"][0].pop("floor"), "figures of timer are missing"),
        (lambda run: run["scenarios"][0]["ioc"]["latency"].update(p99_ns=1), "do not fit"),
        (lambda run: run["scenarios"][0]["ioc"]["latency"]["buckets"].append([2**64 - 1] * 3), "do not fit"),
    ],
)
def test_a_bad_or_newer_file_is_refused(change, problem):
    done = iocctl("bench", "compare", SAMPLE, edited(change))
    assert (done.returncode, done.stdout) == (1, "") and problem in done.stderr
