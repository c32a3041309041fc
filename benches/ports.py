#!/usr/bin/env python3
"""Times StreamDevice's queries on ptys: one port beside a bare write and read, and 500 beside a 1 kHz loop.

Usage: benches/ports.py target/release/iocd
The IOC and the bare client have the last CPU; the devices and the plant have the first.
"""

import contextlib
import json
import os
import re
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[1]
LOOPBACK = dict(re.findall(r"(EPICS_\w+)=(\S+)", (ROOT / "tests/loopback.env").read_text()))
FAR, NEAR = (["taskset", "-c", str(choose(os.sched_getaffinity(0)))] for choose in (min, max))
FIFO = ["chrt", "-f", "46"] if subprocess.run(["chrt", "-f", "46", "true"]).returncode == 0 else []
ROUNDS, PORTS = 5, 500
PROTOCOL = 'Terminator = LF; ask { out "12.5"; in "%f"; }'

Control = Callable[..., str]


@contextlib.contextmanager
def running(command: Sequence[str | Path], folder: Path) -> Iterator["subprocess.Popen[str]"]:
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, cwd=folder, env={**os.environ, **LOOPBACK}, **pipes) as process:
        try:
            yield process
        finally:
            process.kill()


def lines(process: "subprocess.Popen[str]") -> Iterator[str]:
    assert process.stdout
    return (line.strip() for line in process.stdout)


@contextlib.contextmanager
def ioc(iocd: Path, folder: Path, ttys: Sequence[str], records: str, more: str = "") -> Iterator[Control]:
    (folder / "main.db").write_text(records)
    ports = "".join(f"drvAsynSerialPortConfigure p{number} {tty}\n" for number, tty in enumerate(ttys))
    (folder / "st.cmd").write_text(f"on error break\n{ports}{more}dbLoadRecords main.db\niocInit\n")
    with running([*NEAR, str(iocd), "st.cmd"], folder) as process:
        assert any("initialization complete" in line for line in lines(process))
        command = [str(iocd.with_name("iocctl")), "--ioc", str(process.pid)]
        yield lambda *words: subprocess.check_output([*FAR, *command, *words], text=True)


def query(number: int, more: str = "") -> str:
    link = f'field(DTYP, stream) field(INP, "@x.proto ask p{number}")'
    return f"record(ai, q{number}) {{ {link} field(SCAN, Event) field(EVNT, go) {more} }}\n"


def percentile_us(distribution: dict[str, Any], share: float) -> float:
    left = share * distribution["count"]
    return float(next(high for _, high, count in distribution["buckets"] if (left := left - count) <= 0)) / 1e3


def one_port(iocd: Path, folder: Path, ttys: Sequence[str]) -> None:
    # Each reply starts the next query, until the count runs out.
    records = query(0, "field(FLNK, left)") + "record(event, again) { field(VAL, go) }\n"
    records += (
        'record(calcout, left) { field(CALC, "A := A - 1; A") field(OOPT, "When Non-zero") field(OUT, "again.PROC") }'
    )
    queries, figures = 30_000, []
    records += 'record(longout, start) { field(OUT, "left.A PP") }'
    with ioc(iocd, folder, ttys[:1], records) as control:

        def stamp(name: str) -> float:
            clock = re.findall(r"TIME: \S+ (\d+):(\d+):([\d.]+)", control("dbpr", name, "1"))[0]
            return sum(float(part) * scale for part, scale in zip(clock, (3600, 60, 1), strict=True))

        for _ in range(ROUNDS):
            bare = float(subprocess.check_output([*NEAR, *FIFO, folder / "peer", "ask", ttys[1], str(queries)])) / 1e3
            control("dbpf", "start", str(queries + 1))
            time.sleep(2 * queries * bare / 1e6)
            while float(control("dbgf", "left").split()[1]) > 0:
                time.sleep(0.3)
            figures.append((bare, (stamp("left") - stamp("start")) % 86_400 / queries * 1e6))
        [port] = json.loads(control("ports", "--json"))
        assert port["round_trip"]["count"] >= ROUNDS * queries - 1 and "12.5" in control("dbgf", "q0")
    bare, record = (statistics.median(each) for each in zip(*figures, strict=True))
    on_port = percentile_us(port["round_trip"], 0.5)
    print(f"Query and reply, in us: bare {bare:.1f}; on the port, p50 {on_port:.1f} ({on_port / bare:.2f} x);", end=" ")
    print(f"from one processing of a record to the next {record:.1f} ({record / bare:.2f} x)")


def many_ports(iocd: Path, folder: Path, ttys: Sequence[str]) -> None:
    records = "".join(map(query, range(PORTS))) + "record(event, tick) { field(VAL, go) }"
    loop = f"ivshmemConfigure plant plant.sock\nirqStamp plant 0 8\ndbLoadRecords {ROOT}/examples/pid/pid.db P=x:\n"
    with running([*FAR, iocd.with_name("iocctl"), "plant", "--until-eof"], folder) as plant:
        next(lines(plant))
        with ioc(iocd, folder, ttys, records, loop) as control:
            p95: dict[str, list[float]] = {"Passive": [], ".1 second": []}
            for scan in list(p95) * ROUNDS:
                control("dbpf", "tick.SCAN", scan)
                control("latency", "--reset")
                time.sleep(2)
                p95[scan].append(percentile_us(json.loads(control("latency", "irq-*", "--json"))[0]["output"], 0.95))
            ports, threads = (json.loads(control(report, "--json")) for report in ("ports", "threads"))
            answered = [port["round_trip"]["count"] for port in ports]
            cpu = next(thread["cpu_seconds"] for thread in threads if thread["name"] == "ports")
    quiet, busy = map(statistics.median, p95.values())
    print(f"{PORTS} ports at 10 Hz: each answered {min(answered)} to {max(answered)} times;", end=" ")
    print(f"the ports thread took {cpu / sum(answered) * 1e6:.1f} us for each")
    print(f"The 1 kHz loop's p95, in us: {quiet:.1f} without them, {busy:.1f} with them ({busy / quiet:.2f} x)")


def main(iocd: Path) -> None:
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        subprocess.run(["cc", "-O2", ROOT / "benches/pty_peer.c", "-o", folder / "peer"], check=True)
        (folder / "x.proto").write_text(PROTOCOL)
        with running([*FAR, folder / "peer", "echo", str(PORTS)], folder) as devices:
            ttys = [tty for _, tty in zip(range(PORTS), lines(devices), strict=False)]
            one_port(iocd, folder, ttys)
            many_ports(iocd, folder, ttys)


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve())
