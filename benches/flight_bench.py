"""The flight recorder: what it costs, and whether it explains every missed deadline of a long run.

    flight --ioc PATH cost
    flight --ioc PATH soak [--seconds N]

It uses the rig of peer/compare: the IOC has CPU 1, the clients have CPU 0, and it needs the right to SCHED_FIFO.
"""

import argparse
import contextlib
import json
import re
import statistics
import subprocess
import time
from pathlib import Path
from typing import Any

from compare import FAST_MENU, Rig, chains, counters, wait_for

CHAINS = 33_334
ROUND_S = 10
THREAD = "scan-0.0001"

# The loop drives a first-order lag. Clients watch all of it, read its history and move its setpoint.
LOOP = """
record(calc,"loop0") { field(SCAN,"10000 Hz") field(INPA,"loop2") field(CALC,"VAL+(A-VAL)/50") field(FLNK,"loop1") }
record(epid,"loop1") { field(INP,"loop0") field(STPL,"set0") field(SMSL,"closed_loop") field(OUTL,"loop2 PP")
    field(KP,"1") field(KI,"200") field(DRVL,"-1e9") field(DRVH,"1e9") field(FBON,"On") field(FLNK,"history0") }
record(ao,"loop2") {}
record(ao,"set0") { field(VAL,"1") }
record(compress,"history0") { field(INP,"loop0") field(ALG,"Circular Buffer") field(NSAM,"100000") }
"""
CLIENTS = [("monitor", "loop", 3), ("monitor", "c", 1000), ("get", "history", 1), ("put", "set", 1)]


def ask(rig: Rig, *words: str) -> str:
    assert rig.command
    return subprocess.check_output([rig.command.with_name("iocctl"), "--ioc", str(rig.ioc.pid), *words], text=True)


def of_loop(rows: list[dict[str, Any]]) -> dict[str, Any]:
    return next(row for row in rows if row["name"] == THREAD)


def resident_kib(rig: Rig) -> int:
    return int(re.findall(r"VmRSS:\s+(\d+)", Path(f"/proc/{rig.ioc.pid}/status").read_text())[0])


def cost(rig: Rig) -> None:
    """CPU per processed record, of 100,000 at 10 Hz, with the recorder off and on by turns."""
    rig.start(chains(CHAINS))
    wait_for(rig.ioc, "ioc-up")
    figures: dict[str, list[float]] = {"off": [], "on": []}
    for state in [*figures] * 5:
        ask(rig, "trace", state)
        scans, cpu = rig.value("o0"), rig.cpu_ns()
        time.sleep(2)
        scans, cpu = rig.value("o0") - scans, rig.cpu_ns() - cpu
        figures[state].append(cpu / (scans * 3 * CHAINS))
    off, on = map(statistics.median, figures.values())
    print(f"ns/record: {off:.0f} with the recorder off, {on:.0f} with it on; {on / off:.2f} times")


def soak(rig: Rig, seconds: int) -> None:
    """A 10 kHz PID loop, with new clients in every round."""
    (rig.folder / "faster.dbd").write_text(FAST_MENU.replace("1000", "10000"))
    rig.start(LOOP + counters(1000, "1 second"), options=["-D", "faster.dbd"])
    wait_for(rig.ioc, "ioc-up")
    # The loop stands still whenever its counts are read, so that they are of one moment.
    ask(rig, "iocPause")
    before = of_loop(json.loads(ask(rig, "--json", "latency", "--reset")))["overruns"]
    ask(rig, "trace", "on")
    ask(rig, "iocRun")
    sizes, served = [], [0] * len(CLIENTS)
    for _ in range(max(seconds // ROUND_S, 1)):
        clients = [rig.client(*client, ROUND_S) for client in CLIENTS]
        time.sleep(ROUND_S / 2)
        sizes.append(resident_kib(rig))
        served = [count + int(wait_for(client, " ").split()[0]) for count, client in zip(served, clients)]
    ask(rig, "iocPause")
    latency = of_loop(json.loads(ask(rig, "--json", "latency")))
    causes = of_loop(json.loads(ask(rig, "--json", "trace"))["threads"])["causes"]
    missed, explained = latency["overruns"] - before, sum(tally["deadlines"] for tally in causes)

    print(ask(rig, "trace"), ask(rig, "rtAllocationsShow"), sep="\n", end="")
    print("served:", ", ".join(f"{count} {mode}s of {name}" for count, (mode, name, _) in zip(served, CLIENTS)))
    print(f"resident KiB: {sizes[0]} in the first round, {sizes[-1]} in the last, {max(sizes)} at most")
    print(f"{latency['wake']['count']} scans; {missed} deadlines missed, {explained} explained")
    if explained != missed:
        raise SystemExit("the recorder's account does not match the thread's own count")


def main() -> None:
    parser = argparse.ArgumentParser("flight", description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--ioc", type=Path, required=True)
    parser.add_argument("--seconds", type=int, default=600)
    parser.add_argument("what", choices=["cost", "soak"])
    args = parser.parse_args()
    with contextlib.ExitStack() as stack:
        rig = Rig(stack, args.ioc.resolve(), "")
        if args.what == "cost":
            cost(rig)
        else:
            soak(rig, args.seconds)


if __name__ == "__main__":
    main()
