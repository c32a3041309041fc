"""Measure an IOC from outside, beside EPICS Base and this machine's floor, in one run.

    compare [--ioc PATH] [--rounds N] [--json] [SCENARIO...]

Each figure is the best of interleaved rounds, since noise only adds, and lower is better for all of them.
On a shared virtual machine, p99 mostly measures the hypervisor.
The IOC runs on CPU 1; the plant and the clients run on CPU 0. Needs root and a quiet machine.
"""

import argparse
import contextlib
import json
import os
import re
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

HERE = Path(__file__).resolve().parent
BIN = Path(subprocess.check_output([HERE / "setup"], text=True).strip()) / "bin"
LOOPBACK = dict(re.findall(r"(EPICS_\w+)=(\S+)", (HERE.parents[1] / "tests/loopback.env").read_text()))
SAMPLES = 2000

Figures = dict[str, float]

OUTPUT = 'record(ao,"out") { field(DTYP,"regDev") field(OUT,"@plant:0x40 T=int32") field(OMSL,"closed_loop") field(DOL,"law") }\n'
LOOP = (
    OUTPUT
    + """
record(ai,"in") { field(DTYP,"regDev") field(INP,"@plant:0 T=int32 V=0") field(SCAN,"I/O Intr") field(PRIO,"HIGH") field(FLNK,"law") }
record(calc,"law") { field(INPA,"in MS") field(CALC,"2*A+1") field(FLNK,"out") }
"""
)
TRACE = """
record(compress,"trace0") { field(INP,"in") field(ALG,"Circular Buffer") field(NSAM,"1000000") }
record(ao,"out") { field(FLNK,"trace0") }
"""
TICK = OUTPUT + 'record(calc,"law") { field(SCAN,"1000 Hz") field(CALC,"VAL+1") field(FLNK,"out") }'
FAST_MENU = """menu(menuScan) { choice(menuScanPassive,"Passive") choice(menuScanEvent,"Event") choice(menuScanI_O_Intr,"I/O Intr")
    choice(menuScan1_second,"1 second") choice(menuScan1000_Hz,"1000 Hz") }"""


def counters(count: int, scan: str) -> str:
    return "".join(
        f'record(calc,"c{i}") {{ field(SCAN,"{scan}") field(CALC,"VAL+1") field(EGU,"V") }}\n' for i in range(count)
    )


def chains(count: int) -> str:
    """count x (ai, calc, ao) with links, alarm limits and a counter that shows the work was done."""
    return "".join(
        f'record(ai,"i{i}") {{ field(SCAN,".1 second") field(INP,"o{i} MS") field(HIGH,"1e9") field(HSV,"MINOR") field(FLNK,"c{i}") }}\n'
        f'record(calc,"c{i}") {{ field(INPA,"i{i}") field(INPB,"1") field(CALC,"A>=0?A+B:0") field(FLNK,"o{i}") }}\n'
        f'record(ao,"o{i}") {{ field(OMSL,"closed_loop") field(DOL,"c{i}") field(DRVH,"1e9") field(DESC,"output {i}") }}\n'
        for i in range(count)
    )


class Process(subprocess.Popen[str]):
    """A child whose name and log can explain its early end."""

    program: str | Path | float
    log: Path


class Rig:
    """A scratch folder, a free port, and the processes of one measurement."""

    def __init__(self, stack: contextlib.ExitStack, command: Path | None, tuning: str) -> None:
        self.stack, self.command, self.tuning = stack, command, tuning
        self.folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        self.log = stack.enter_context(open(self.folder / "log", "w"))
        with socket.create_server(("127.0.0.1", 0)) as probe:
            port = str(probe.getsockname()[1])
        self.env = {**os.environ, **LOOPBACK, "EPICS_CA_SERVER_PORT": port, "EPICS_CA_MAX_ARRAY_BYTES": "20000000"}

    def spawn(self, cpu: str, *command: str | Path | float) -> Process:
        process = Process(
            ["taskset", "-c", cpu, *map(str, command)],
            cwd=self.folder,
            env=self.env,
            text=True,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self.log,
        )
        process.program, process.log = command[0], self.folder / "log"
        self.stack.callback(process.wait)
        self.stack.callback(process.kill)
        return process

    def start(self, database: str, before: str = "", options: Sequence[str] = ()) -> None:
        (self.folder / "main.db").write_text(database)
        (self.folder / "fast.dbd").write_text(FAST_MENU)
        (self.folder / "st.cmd").write_text(
            f'{before}\ndbLoadRecords("main.db")\niocInit\nepicsEnvSet("S","up")\necho "ioc-$(S)"\n'
        )
        assert self.command
        self.started = time.monotonic()
        self.ioc = self.spawn("1", self.command, *options, "st.cmd")

    def client(self, *arguments: str | float) -> Process:
        client = self.spawn("0", BIN / "ca-load", *arguments)
        wait_for(client, "connected")
        return client

    def cpu_ns(self) -> int:
        return time.clock_gettime_ns((~self.ioc.pid << 3) | 2)  # the process's CPU clock

    def value(self, name: str) -> float:
        assert self.ioc.stdin
        self.ioc.stdin.write(f"dbgf {name}\n")
        self.ioc.stdin.flush()
        return float(re.findall(r"DBF_DOUBLE:?\s+(\S+)", wait_for(self.ioc, "DBF_DOUBLE"))[0])


def wait_for(process: Process, text: str) -> str:
    assert process.stdout
    for line in process.stdout:
        if text in line:
            return line
    raise SystemExit(f"{process.program} ended before it printed {text!r}\n{process.log.read_text()[-2000:]}")


def plant_run(
    rig: Rig, mode: str, database: str, before: str = "", options: Sequence[str] = (), reader: bool = False
) -> Figures:
    plant = rig.spawn("0,1", BIN / "plant", "plant.sock", mode, SAMPLES, *([] if rig.command else ["floor"]))
    if rig.command:
        wait_for(plant, "listening")
        rig.start(database, f'ivshmemConfigure("plant","plant.sock")\n{rig.tuning}\n{before}', options)
    wait_for(plant, "running")
    if reader and rig.command:
        client = rig.client("get", "trace", 1, 2.5)
    result = json.loads(wait_for(plant, "p50"))
    if result["lost"]:
        raise SystemExit(f"{rig.command} lost {result['lost']} samples")
    figures = {f"{p} us": result[p] for p in ("p50", "p95", "p99")}
    if reader and rig.command:
        reads, seconds = wait_for(client, " ").split()
        figures["ms/read"] = 1e3 * float(seconds) / int(reads)
    return figures


def irq(rig: Rig) -> Figures:
    """Interrupt to output through ai, calc, ao, sleeping on the eventfd."""
    return plant_run(rig, "irq", LOOP)


def poll(rig: Rig) -> Figures:
    """The same loop, spinning on a register. Untuned Base sleeps: a spinner would starve its callback thread."""
    if rig.command == BIN / "base-ioc" and not rig.tuning:
        return irq(rig)
    return plant_run(rig, "poll", LOOP, 'irqPoll("plant",0,4)')


def busy_irq(rig: Rig) -> Figures:
    """The interrupt loop while a client keeps reading an 8 MB array of the same lock set."""
    return plant_run(rig, "irq", LOOP + TRACE, reader=True)


def period(rig: Rig) -> Figures:
    """How far each interval of a 1000 Hz scan is from 1 ms."""
    return plant_run(rig, "period", TICK, options=["-D", "fast.dbd"])


def scale(rig: Rig, count: int = 33_334) -> Figures:
    """Start-up, resident memory and CPU per processed record, for 100,000 linked records at 10 Hz."""
    rig.start(chains(count))
    wait_for(rig.ioc, "ioc-up")
    start_s = time.monotonic() - rig.started
    time.sleep(0.5)
    last = f"o{count - 1}"
    scans, cpu = rig.value(last), rig.cpu_ns()
    time.sleep(3)
    scans, cpu = rig.value(last) - scans, rig.cpu_ns() - cpu
    kib = int(re.findall(r"VmRSS:\s+(\d+)", Path(f"/proc/{rig.ioc.pid}/status").read_text())[0])
    return {"start s": start_s, "bytes/record": kib * 1024 / (3 * count), "ns/record": cpu / (scans * 3 * count)}


def ca(rig: Rig) -> Figures:
    """The server's CPU per operation, and a put-callback's round trip, over 10,000 records at 10 Hz."""
    rig.start(counters(10_000, ".1 second") + 'record(ao,"set0") {}')
    wait_for(rig.ioc, "ioc-up")
    figures = {}
    for mode, prefix, channels in (
        ("connect", "c", 10_000),
        ("get", "c", 1000),
        ("monitor", "c", 10_000),
        ("put", "set", 1),
    ):
        cpu = rig.cpu_ns()
        client = rig.client(mode, prefix, channels, 1.5)
        cpu = cpu if mode == "connect" else rig.cpu_ns()
        done, seconds = map(float, wait_for(client, " ").split())
        if mode == "put":
            figures["put round trip us"] = 1e6 * seconds / done
        else:
            figures[f"{mode} cpu ns"] = (rig.cpu_ns() - cpu) / done
        client.wait()
        time.sleep(0.2)
    return figures


SCENARIOS: dict[str, Callable[[Rig], Figures]] = {f.__name__: f for f in (irq, poll, busy_irq, period, scale, ca)}


def contenders(scenario: str, ioc: str | None) -> Iterator[tuple[str, Path | None, str]]:
    yield "base", BIN / "base-ioc", ""
    if scenario in ("irq", "poll", "busy_irq"):
        yield "base tuned", BIN / "base-ioc", "irqImmediate"
    if scenario in ("irq", "poll", "busy_irq", "period"):
        yield "floor", None, ""
    if ioc:
        yield "ioc", Path(ioc).resolve(), ""


def measure(scenario: str, ioc: str | None, rounds: int) -> dict[str, Figures]:
    runs: dict[str, dict[str, list[float]]] = {}
    for _ in range(rounds):
        for who, command, tuning in contenders(scenario, ioc):
            with contextlib.ExitStack() as stack:
                for figure, value in SCENARIOS[scenario](Rig(stack, command, tuning)).items():
                    runs.setdefault(f"{scenario} {figure}", {}).setdefault(who, []).append(value)
    return {figure: {who: min(values) for who, values in row.items()} for figure, row in runs.items()}


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="compare",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        epilog="\n".join(f"{name:9} {f.__doc__}" for name, f in SCENARIOS.items()),
    )
    parser.add_argument("--ioc")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--json", action="store_true")
    parser.add_argument("scenarios", nargs="*", default=list(SCENARIOS))
    args = parser.parse_args()
    table = {figure: row for name in args.scenarios for figure, row in measure(name, args.ioc, args.rounds).items()}
    if args.json:
        print(json.dumps(table))
        return
    columns = "floor", "base", "base tuned", "ioc"
    print(f"{'':24}" + "".join(f"{c:>12}" for c in (*columns, "ioc/base")))
    for figure, row in table.items():
        cells = [row.get(c) for c in columns] + [row["ioc"] / row["base"] if "ioc" in row else None]
        print(f"{figure:24}" + "".join(f"{'':12}" if v is None else f"{v:12.2f}" for v in cells))


if __name__ == "__main__":
    main()
