"""The `ioc` fixture: real IOC processes, each in its own folder and on its own loopback port."""

import contextlib
import functools
import os
import re
import socket
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import pytest

from instruments import OPENED
from probes import PATIENCE_S, Card

ROOT = Path(__file__).resolve().parents[1]
BIN_DIR = Path(os.environ.get("RTIOC_BIN_DIR", ROOT / "target/release")).resolve()
LOOPBACK = dict(re.findall(r"(EPICS_\w+)=(\S+)", (ROOT / "tests/loopback.env").read_text()))
# Our own marks, prompts and colours.
SHELL_NOISE = re.compile(r"^.*RTIOC_SYNC.*\n|rtioc-sync-\d+\.\n|epics> |\x1b\[[\d;]*m", re.MULTILINE)

# A client that a test makes in this process must not broadcast either.
os.environ.update(LOOPBACK)


class Ioc:
    """One IOC with its shell on a pipe. `env` is the environment in which a client finds it."""

    # The `pva` fixture sets these.
    tcp: int
    udp: int
    pva: Any
    connect: Callable[..., Any]

    def __init__(self, command: Sequence[str | Path], folder: Path, env: Mapping[str, str]) -> None:
        self.command, self.folder, self.port = command, folder, free_port()
        inherited = {name: value for name, value in os.environ.items() if not name.startswith("EPICS_")}
        self.env = {**inherited, **LOOPBACK, "EPICS_CA_SERVER_PORT": str(self.port), **env}
        self._changed = threading.Condition()
        self._syncs = 0
        self._launch()

    @property
    def console(self) -> str:
        """All that the present process has printed, on either stream."""
        return SHELL_NOISE.sub("", self._output)

    def shell(self, line: str) -> str:
        """Runs a shell command to its end, and returns what was printed meanwhile."""
        assert self.process.stdin
        self._syncs += 1
        start = len(self._output)
        # Only running the `echo` joins the two halves, so a shell that repeats its input cannot end the wait.
        sync = f'epicsEnvSet("RTIOC_SYNC","{self._syncs}")\necho "rtioc-sync-$(RTIOC_SYNC)."'
        with contextlib.suppress(BrokenPipeError):  # The wait then fails, and shows the console.
            self.process.stdin.write(f"{line}\n{sync}\n".encode())
            self.process.stdin.flush()
        self.wait_for(f"rtioc-sync-{self._syncs}.\n")
        return SHELL_NOISE.sub("", self._output[start:])

    def wait_for(self, text: str) -> None:
        """Waits until the console holds `text`."""
        with self._changed:
            self._changed.wait_for(lambda: text in self._output or self._ended, PATIENCE_S)
            assert text in self._output, f"the IOC did not print {text!r}:\n{self.console}"

    def client(self, code: str) -> str:
        """Runs Python code against this IOC and returns its output. libca reads its settings once a process."""
        done = subprocess.run(
            [sys.executable, "-c", code], env=self.env, capture_output=True, text=True, timeout=2 * PATIENCE_S
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    def stop(self) -> int:
        """Ends the shell's input and returns the exit status. An IOC that lingers is killed, and fails the test."""
        assert self.process.stdin
        with contextlib.suppress(BrokenPipeError):
            self.process.stdin.close()
        try:
            return self.process.wait(PATIENCE_S)
        finally:
            self.kill()

    def kill(self) -> None:
        """Ends the process at once, as a crash would."""
        self.process.kill()
        self.process.wait()
        self._reader.join(PATIENCE_S)

    def restart(self) -> None:
        """Stops the IOC if it runs, and starts it again in the same folder and on the same port."""
        self.stop()
        self._launch()
        self.shell("")

    def _launch(self) -> None:
        self._output, self._ended = "", False
        self.process = subprocess.Popen(
            self.command,
            cwd=self.folder,
            env=self.env,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
        )
        self._reader = threading.Thread(target=self._read_console, daemon=True)
        self._reader.start()

    def _read_console(self) -> None:
        assert self.process.stdout
        for line in self.process.stdout:
            with self._changed:
                self._output += line.decode(errors="replace")
                self._changed.notify_all()
        with self._changed:
            self._ended = True
            self._changed.notify_all()


@pytest.fixture
def ioc(tmp_path: Path) -> Iterator[Callable[..., Ioc]]:
    """Starts IOCs, and ends them after the test.

    `files` maps names to contents. Without `script`, st.cmd loads each .db file and calls iocInit.
    `wrapper` is a command to run the IOC under, such as taskset. `base` starts EPICS Base instead.
    With `wait=False` the shell need not answer, as when the start is meant to fail or `-S` is given.
    """
    started: list[Ioc] = []

    def start(
        files: Mapping[str, str | bytes] | None = None,
        script: str | None = None,
        *,
        options: Sequence[str] = (),
        env: Mapping[str, str] | None = None,
        wrapper: Sequence[str] = (),
        base: bool = False,
        wait: bool = True,
    ) -> Ioc:
        files = files or {}
        if script is None:
            script = "".join(f'dbLoadRecords("{name}")\n' for name in files if name.endswith(".db")) + "iocInit\n"
        folder = Path(tempfile.mkdtemp(prefix="", dir=tmp_path))
        for name, content in {"st.cmd": script, **files}.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
        program = peer_bin() / "base-ioc" if base else BIN_DIR / "iocd"
        started.append(Ioc([*wrapper, program, *options, "st.cmd"], folder, env or {}))
        if wait:
            started[-1].shell("")
        return started[-1]

    yield start
    for each in started:
        each.kill()
        print(each.console)  # pytest shows it if the test failed.


@pytest.fixture
def card(tmp_path: Path) -> Card:
    """A simulated card named `card`."""
    return Card(tmp_path / "c")


@pytest.fixture
def build(tmp_path: Path) -> Callable[..., Path]:
    """Compiles routines against include/."""

    def build(name: str, source: str, language: str = "c") -> Path:
        flags = ["-O2", "-Wall", "-Wextra", "-pedantic", "-Werror", "-shared", "-fPIC", f"-I{ROOT}/include"]
        subprocess.run(["cc", *flags, "-x", language, "-", "-o", tmp_path / name], input=source.encode(), check=True)
        return tmp_path / name

    return build


@pytest.fixture(autouse=True)
def close_instruments() -> Iterator[None]:
    """Or a long run would use up its descriptors."""
    with OPENED:
        yield


@pytest.fixture
def run_folder(monkeypatch: pytest.MonkeyPatch) -> Iterator[Path]:
    """A folder for control sockets, in which iocctl finds only this test's IOCs."""
    with tempfile.TemporaryDirectory() as folder:
        monkeypatch.setenv("RTIOC_RUN_DIR", folder)
        yield Path(folder)


def iocctl(*words: str | Path, **options: Any) -> subprocess.CompletedProcess[str]:
    """Runs iocctl to its end."""
    return subprocess.run([BIN_DIR / "iocctl", *words], capture_output=True, text=True, timeout=PATIENCE_S, **options)


@functools.cache
def peer_bin() -> Path:
    """The folder of base-ioc and plant, which are built on first use."""
    return Path(subprocess.check_output([ROOT / "benches/peer/setup"], text=True).strip()) / "bin"


def free_port() -> int:
    """A loopback port that is free for both TCP and UDP."""
    while True:
        with socket.create_server(("127.0.0.1", 0)) as tcp, socket.socket(type=socket.SOCK_DGRAM) as udp:
            port: int = tcp.getsockname()[1]
            with contextlib.suppress(OSError):
                udp.bind(("127.0.0.1", port))
                return port
