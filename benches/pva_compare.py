"""Measure an IOC's pvAccess server beside PVXS, in one run.

Each figure is the best of interleaved rounds, and lower is better. CPU is the whole process's, less what it uses
with no client. The IOC runs on CPU 1, and the client on CPU 0. Needs root and a quiet machine.
"""

import argparse
import contextlib
import sys
import time
from collections.abc import Sequence
from pathlib import Path

from compare import BIN, LOOP, Figures, Process, Rig, counters, plant_run, wait_for

BASE = BIN / "base-ioc"
SECONDS = 1.5
ARRAY = 'record(waveform,"trace0") { field(FTVL,"DOUBLE") field(NELM,"1000000") }\n'
# The link puts the array in the loop's lock set.
JOINED = ARRAY + 'record(waveform,"trace0") { field(SDIS,"in") field(DISV,"-12345") }\n'
GOALS = {"get cpu ns": 0.5, "monitor cpu ns": 0.5, "8 MB get ms": 1.0}


class PvaRig(Rig):
    """The same rig, with a pvAccess server and client."""

    def start(self, database: str, before: str = "", options: Sequence[str] = ()) -> None:
        self.port = self.env["EPICS_CA_SERVER_PORT"]
        # Channel Access has the same port, at another address of the loopback.
        self.env |= {
            "EPICS_PVAS_SERVER_PORT": self.port,
            "EPICS_PVAS_BROADCAST_PORT": self.port,
            "EPICS_CAS_INTF_ADDR_LIST": "127.0.0.2",
        }
        super().start(database, before, ["-p", *options] if self.command == BASE else options)

    def client(self, *arguments: str | float) -> Process:
        client = self.spawn("0", sys.executable, Path(__file__).with_name("pva_client.py"), self.port, *arguments)
        wait_for(client, "connected")
        return client


def server(rig: Rig) -> Figures:
    """Gets and updates of 5,000 records at 10 Hz, and gets of one large array."""
    rig.start(counters(5000, ".1 second") + ARRAY)
    wait_for(rig.ioc, "ioc-up")
    time.sleep(0.7)
    cpu, began = rig.cpu_ns(), time.monotonic()
    time.sleep(1)
    idle = (rig.cpu_ns() - cpu) / (time.monotonic() - began)
    figures = {}
    for mode, prefix, channels in (("get", "c", 1000), ("monitor", "c", 5000), ("get", "trace", 1)):
        client = rig.client(mode, prefix, channels, SECONDS)
        cpu = rig.cpu_ns()
        done, seconds = map(float, wait_for(client, " ").split())
        if prefix == "trace":
            figures["8 MB get ms"] = 1e3 * seconds / done
        else:
            figures[f"{mode} cpu ns"] = (rig.cpu_ns() - cpu - idle * seconds) / done
        client.kill()
        time.sleep(0.3)
    return figures


def quiet_loop(rig: Rig) -> Figures:
    return {"quiet loop p95 us": plant_run(rig, "irq", LOOP + JOINED)["p95 us"]}


def busy_loop(rig: Rig) -> Figures:
    return {"busy loop p95 us": plant_run(rig, "irq", LOOP + JOINED, reader=True)["p95 us"]}


def main() -> None:
    parser = argparse.ArgumentParser(prog="pva", description=__doc__)
    parser.add_argument("--ioc", type=Path, required=True)
    parser.add_argument("--rounds", type=int, default=2)
    args = parser.parse_args()
    ours: Figures = {}
    theirs: Figures = {}
    for _ in range(args.rounds):
        for scenario in (server, quiet_loop, busy_loop):
            for best, command in ((theirs, BASE), (ours, args.ioc.resolve())):
                with contextlib.ExitStack() as stack:
                    for figure, value in scenario(PvaRig(stack, command, "")).items():
                        best[figure] = min(value, best.get(figure, value))
    print(f"{'':20}{'pvxs':>12}{'ioc':>12}{'ioc/pvxs':>12}{'goal':>8}")
    for figure, own in ours.items():
        print(f"{figure:20}{theirs[figure]:12.2f}{own:12.2f}{own / theirs[figure]:12.2f}{GOALS.get(figure, ''):>8}")
    slowing = (best["busy loop p95 us"] / best["quiet loop p95 us"] for best in (theirs, ours))
    print(f"{'busy/quiet p95':20}{next(slowing):12.2f}{next(slowing):12.2f}{'':12}{1.25:>8}")


if __name__ == "__main__":
    main()
