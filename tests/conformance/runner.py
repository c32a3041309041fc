"""Plays .case files against an IOC through the real client library and compares with EPICS Base's answers.

    run --ioc PATH [FILE|FOLDER...]     compare; prints a diff for each case that differs
    run --record FILE|FOLDER...         rewrite the expected lines from EPICS Base

README.md beside this file describes the format.
"""

import argparse
import ctypes
import difflib
import fcntl
import functools
import itertools
import json
import os
import re
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import libca
from libca import lib

HERE = Path(__file__).resolve().parent
BASE = Path(sys.executable).parent / "base-ioc"
LOOPBACK = dict(re.findall(r"(EPICS_\w+)=(\S+)", (HERE.parent / "loopback.env").read_text()))
QUIET_S = float(os.environ.get("QUIET_S", "0.04"))
PATIENCE_S = 5
# How many ports Channel Access may use. As many below them are for pvAccess.
PORTS = 1000
BROKEN = re.compile(r"!\((the IOC|the shell|no answer|no completion)")
EMPTY = {"0", '""'}

Channel = ctypes.c_void_p
Handler = Callable[[libca.Event], None]


@functools.cache
def fields_of(record_type: str) -> list[str]:
    """The fields that Base declares and a client can read, less addresses, times and alarm messages."""
    folder = libca.BASE_FOLDER / "dbd"
    text = (folder / "dbCommon.dbd").read_text() + (folder / f"{record_type}Record.dbd").read_text()
    declared = dict(re.findall(r"field\((\w+),\s*(\w+)\)", text))
    return [
        name
        for name, kind in declared.items()
        if name == "VAL" or kind != "DBF_NOACCESS" and name not in ("NAME", "TIME", "AMSG", "NAMSG")
    ]


class Session:
    """One IOC and one client. Each public method is a step of the case format."""

    def __init__(self, command: Sequence[str | Path], folder: str) -> None:
        self.channels: dict[str, Channel] = {}
        self.dumps: dict[str, dict[str, str]] = {}
        self.monitors: dict[str, ctypes.c_void_p] = {}
        self.callbacks: list[object] = []
        self.events: list[tuple[str, str]] = []
        self.shell_answered = threading.Semaphore(0)
        self.ioc = subprocess.Popen(
            command, cwd=folder, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.STDOUT
        )
        threading.Thread(target=self._read_console, daemon=True).start()

    def _read_console(self) -> None:
        assert self.ioc.stdout
        for line in self.ioc.stdout:
            sys.stderr.write(line.decode(errors="replace"))
            if b"sync-done" in line:
                self.shell_answered.release()
        self.shell_answered.release()

    def _callback(self, function: Handler) -> object:
        self.callbacks.append(libca.Callback(function))
        return self.callbacks[-1]

    def _connect(self, names: Sequence[str], seconds: float = 2) -> list[Channel | None]:
        for name in names:
            if name not in self.channels:
                self.channels[name] = ctypes.c_void_p()
                lib.ca_create_channel(name.encode(), None, None, 0, ctypes.byref(self.channels[name]))
        lib.ca_flush_io()
        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline and any(lib.ca_state(self.channels[n]) != 2 for n in names):
            time.sleep(0.002)
        return [self.channels[n] if lib.ca_state(self.channels[n]) == 2 else None for n in names]

    def _read(self, names: Sequence[str], option: str) -> list[str]:
        parsed = re.fullmatch(r"(\w*)(?:\[(\d+)\])?", option)
        assert parsed, f"{option} is neither TYPE nor TYPE[COUNT]"
        type_name, count = parsed.groups()
        answers: dict[int, str] = {}
        arrived, asked = threading.Semaphore(0), 0

        def on_reply(event: libca.Event) -> None:
            answers[event.user or 0] = libca.describe(event)
            arrived.release()

        reply = self._callback(on_reply)
        for i, channel in enumerate(self._connect(names)):
            if not channel:
                answers[i] = "!(not found)"
                continue
            status = lib.ca_array_get_callback(self._type(channel, type_name), int(count or 0), channel, reply, i)
            if status == libca.NORMAL:
                asked += 1
            else:
                answers[i] = libca.failure(status)
        lib.ca_flush_io()
        all(arrived.acquire(timeout=PATIENCE_S) for _ in range(asked))
        return [answers.get(i, "!(no answer)") for i in range(len(names))]

    @staticmethod
    def _type(channel: Channel, name: str) -> int:
        """A full DBR name, or a family alone with the native type. Unless a type is named, enums come as text."""
        if name in libca.TYPES:
            return libca.TYPES.index(name)
        native = libca.PLAIN[lib.ca_field_type(channel)]
        native = "string" if native == "enum" and name not in ("gr", "ctrl") else native
        return libca.TYPES.index(f"{name}_{native}".lstrip("_"))

    def _write(self, text: str, option: str, on_done: Handler | None) -> list[str]:
        name, _, rest = text.partition(" ")
        value = json.loads(rest)
        values = value if isinstance(value, list) else [value]
        if option == "char" and isinstance(value, str):
            values = list(value.encode() + b"\0")
        type_name = option or ("string" if values and isinstance(values[0], str) else "double")
        (channel,) = self._connect([name])
        if not channel:
            return ["!(not found)"]
        request = libca.TYPES.index(type_name), len(values), channel, libca.encode(type_name, values)
        status = (
            lib.ca_array_put_callback(*request, self._callback(on_done), None)
            if on_done
            else lib.ca_array_put(*request)
        )
        lib.ca_flush_io()
        return [] if status == libca.NORMAL else [libca.failure(status)]

    def get(self, text: str, option: str) -> list[str]:
        return [f"{name} = {value}" for name, value in zip(text.split(), self._read(text.split(), option))]

    def info(self, text: str, _: str) -> list[str]:
        return [
            f"{name} !(not found)"
            if not channel
            else f"{name} {libca.PLAIN[lib.ca_field_type(channel)]}[{lib.ca_element_count(channel)}] "
            f"{'r' * lib.ca_read_access(channel)}{'w' * lib.ca_write_access(channel)}".rstrip()
            for name, channel in zip(text.split(), self._connect(text.split()))
        ]

    def dump(self, text: str, _: str) -> list[str]:
        lines = []
        for record in text.split():
            record_type = self._read([record + ".RTYP"], "")[0].strip('"')
            if record_type.startswith("!"):
                lines.append(f"{record} {record_type}")
                continue
            fields = fields_of(record_type)
            channels = self._connect([f"{record}.{f}" for f in fields])
            menus = {f for f, channel in zip(fields, channels) if channel and lib.ca_field_type(channel) == 3}
            now = dict(zip(fields, self._read([f"{record}.{f}" for f in fields], "")))
            before = self.dumps.get(record)
            if before is None:  # the first dump leaves out zeros, empty strings and each menu's first choice
                zero = dict(zip(menus, self._read([f"{record}.{f}" for f in menus], "enum")))
                changed = [f for f in fields if zero.get(f, now[f]) not in EMPTY]
            else:
                changed = [f for f in fields if now[f] != before[f]]
            self.dumps[record] = now
            lines += [f"{record}: " + " ".join(f"{f}={now[f]}" for f in changed)] if changed else []
        return lines

    def put(self, text: str, option: str) -> list[str]:
        done = threading.Event()
        result: list[int] = []

        def on_done(event: libca.Event) -> None:
            result.append(event.status)
            done.set()

        refused = self._write(text, option, on_done)
        if refused or not done.wait(PATIENCE_S):
            return refused or ["!(no completion)"]
        return [] if result[0] == libca.NORMAL else [libca.failure(result[0])]

    def write(self, text: str, option: str) -> list[str]:
        return self._write(text, option, None)

    def start(self, text: str, option: str) -> list[str]:
        label = f"completed {text.split()[0]}"
        return self._write(
            text,
            option,
            lambda e: self.events.append((label, "ok" if e.status == libca.NORMAL else libca.failure(e.status))),
        )

    def monitor(self, text: str, option: str) -> list[str]:
        name, *masks = text.split()
        (channel,) = self._connect([name])
        if not channel:
            return ["!(not found)"]
        self.monitors[text] = ctypes.c_void_p()
        mask = sum(libca.MASKS[m] for m in masks or ("value", "alarm"))
        event = self._callback(lambda e: self.events.append((f"event {text}", libca.describe(e))))
        lib.ca_create_subscription(
            self._type(channel, option or "sts"), 0, channel, mask, event, None, ctypes.byref(self.monitors[text])
        )
        lib.ca_flush_io()
        return []

    def cancel(self, text: str, _: str) -> list[str]:
        lib.ca_clear_subscription(self.monitors.pop(text))
        return []

    def sleep(self, text: str, _: str) -> list[str]:
        time.sleep(float(text))
        return []

    def shell(self, text: str, _: str = "", seconds: float = PATIENCE_S) -> list[str]:
        assert self.ioc.stdin
        try:
            self.ioc.stdin.write(f'{text}\nepicsEnvSet("SYNC","done")\necho "sync-$(SYNC)"\n'.encode())
            self.ioc.stdin.flush()
        except BrokenPipeError:
            pass
        answered = self.shell_answered.acquire(timeout=seconds)
        return [] if answered and self.ioc.poll() is None else ["!(the shell does not answer)"]

    def _settled_events(self) -> list[str]:
        seen = -1
        for _ in range(50):
            if seen == len(self.events):
                break
            seen = len(self.events)
            time.sleep(QUIET_S)
        events, self.events[:seen] = self.events[:seen], []
        grouped = itertools.groupby(sorted(events, key=lambda e: e[0]), key=lambda e: e[0])
        return [f"{label}: " + " | ".join(text for _, text in group) for label, group in grouped]

    def _step(self, line: str) -> list[str]:
        verb, _, text = line.partition(" ")
        verb, _, option = verb.partition(":")
        lines: list[str] = getattr(self, verb)(text.strip(), option)
        return lines if verb in ("get", "info", "dump") else lines + self._settled_events()


def claim_port() -> int:
    """A port that no other run of this script holds; the lock lasts as long as this process."""
    for port in range(21000, 21000 + PORTS):
        lock = os.open(f"{tempfile.gettempdir()}/conformance-{os.getuid()}-{port}.lock", os.O_CREAT | os.O_RDWR)
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return port
        except BlockingIOError:
            os.close(lock)
    raise SystemExit("no free port")


def play(case: Path, ioc: Path) -> str:
    """The case's text with the answers of this IOC in place of the expected ones."""
    head, steps = case.read_text().split("--- steps\n")
    files = dict(re.findall(r"^--- (\S+)\n(.*?)(?=^--- |\Z)", head, re.S | re.M))
    options = files.pop("options", "").split()
    files.setdefault("st.cmd", 'dbLoadRecords("main.db")\niocInit\n')
    if ioc == BASE and re.search(r"\{\s*\"?pva\b", head):
        options.insert(0, "-p")
    port = claim_port()
    os.environ.update(LOOPBACK, EPICS_CA_SERVER_PORT=str(port), EPICS_CA_MAX_ARRAY_BYTES="1000000")
    os.environ.update(EPICS_PVA_SERVER_PORT=str(port - PORTS), EPICS_PVA_BROADCAST_PORT=str(port - PORTS))
    with tempfile.TemporaryDirectory() as folder:
        for name, text in files.items():
            Path(folder, name).parent.mkdir(parents=True, exist_ok=True)
            Path(folder, name).write_text(text)
        session = Session([ioc, *options, "st.cmd"], folder)
        try:
            if session.shell("", seconds=20):
                return head + "--- steps\n> !(the IOC did not start)\n"
            lib.ca_context_create(1)
            time.sleep(0.1)
            lines = []
            for line in steps.splitlines():
                if line.startswith(">"):
                    continue
                lines.append(line)
                if line.strip() and not line.startswith("#"):
                    lines += ["> " + answer for answer in session._step(line)]
                if session.ioc.poll() is not None:
                    lines.append("> !(the IOC died)")
                    break
                if ioc == BASE and BROKEN.search("".join(lines)):  # each further step would wait as long
                    break
            return head + "--- steps\n" + "".join(line + "\n" for line in lines)
        finally:
            session.ioc.kill()
            session.ioc.wait()


def play_apart(case: Path, ioc: Path, quiet: float = QUIET_S) -> tuple[str, str]:
    """libca reads its settings once, so each play gets a process."""
    done = subprocess.run(
        [sys.executable, "-B", __file__, "--play", "--ioc", ioc, case],
        capture_output=True,
        text=True,
        errors="replace",
        env={**os.environ, "QUIET_S": str(quiet)},
    )
    return done.stdout, done.stderr


def record(case: Path) -> str:
    (first, console), (second, _) = play_apart(case, BASE), play_apart(case, BASE, 3 * QUIET_S)
    if not first or BROKEN.search(first):
        return f"{case}: the case is malformed, or Base cannot run it\n{console[-1500:]}"
    if first != second:
        return f"{case}: Base answers differently on two runs\n{diff(first, second)}"
    case.write_text(first)
    return ""


def check(case: Path, ioc: Path) -> str:
    expected = case.read_text()
    for quiet in QUIET_S, 3 * QUIET_S:  # a busy machine can deliver an event one step late
        actual, console = play_apart(case, ioc, quiet)
        if actual == expected:
            return ""
    return f"FAIL {case}\n{diff(expected, actual)}\n{console[-600:] if '!(the ' in actual or not actual else ''}"


def diff(expected: str, actual: str) -> str:
    lines = list(
        difflib.unified_diff(expected.splitlines(), actual.splitlines(), "expected", "actual", lineterm="", n=2)
    )
    return "\n".join(lines[:24])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--ioc", default=BASE, type=lambda p: Path(p).resolve())
    parser.add_argument("--record", action="store_true")
    parser.add_argument("--jobs", type=int, default=4)
    parser.add_argument(
        "--play", action="store_true", help="print one case's transcript, and the IOC's console on stderr"
    )
    parser.add_argument("paths", nargs="*", type=Path, default=[HERE / "cases"])
    args = parser.parse_args()
    if args.play:
        print(play(args.paths[0], args.ioc), end="", flush=True)
        os._exit(0)
    cases = [case for p in args.paths for case in (sorted(p.rglob("*.case")) if p.is_dir() else [p])]
    failed = 0
    with ThreadPoolExecutor(args.jobs) as pool:
        for report in pool.map(record if args.record else functools.partial(check, ioc=args.ioc), cases):
            failed += bool(report)
            print(report, end="\n" if report else "", flush=True)
    print(f"{len(cases) - failed} passed, {failed} failed")
    sys.exit(1 if failed or not cases else 0)


if __name__ == "__main__":
    main()
