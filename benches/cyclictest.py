#!/usr/bin/env python3
"""Checks the timer figures of `iocctl bench` against cyclictest, by turns, on the same CPU and at the same priority.

Usage: benches/cyclictest.py target/release/iocctl [ROUNDS]
It needs cyclictest, from rt-tests, and the right to SCHED_FIFO. A round takes each of the three for two seconds.
"""

import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections import Counter
from itertools import accumulate

RATE_HZ, SECONDS = 1000, 2
# That of an IOC's slowest periodic scan, which is the bench's only one.
PRIORITY = 51


def bench(iocctl: str, floor: Counter[int], ioc: Counter[int]) -> str:
    """Adds a round's nanoseconds to the counters, and returns the CPU that it used."""
    with tempfile.TemporaryDirectory() as folder:
        command = [iocctl, "bench", "--scenario=timer", f"--duration={SECONDS}s", f"--rate={RATE_HZ}"]
        run = json.loads(subprocess.check_output([*command, f"--out={folder}/run", "--json"]))
    for side, counts in ("floor", floor), ("ioc", ioc):
        counts.update({high: count for _, high, count in run["scenarios"][0][side]["latency"]["buckets"]})
    return str(re.findall(r"ran on CPU (\d+)", run["notes"][0])[0])


def cyclictest(cpu: str) -> list[int]:
    """Every wake-up's nanoseconds. Like the bench, it leaves the idle states alone."""
    command = ["cyclictest", "--default-system", "--mlockall", "--nsecs", "--verbose", f"--priority={PRIORITY}"]
    command += [
        f"--affinity={cpu}",
        "--threads=1",
        f"--interval={1_000_000 // RATE_HZ}",
        f"--loops={RATE_HZ * SECONDS}",
    ]
    command.append(f"--mainaffinity={min(os.sched_getaffinity(0))}")
    output = subprocess.check_output(command, text=True)
    return [int(ns) for ns in re.findall(r"^\s*0:\s*\d+:\s*(\d+)$", output, re.MULTILINE)]


def percentile(counts: Counter[int], percent: int) -> int:
    values, rank = sorted(counts), counts.total() * percent / 100
    return next(ns for ns, seen in zip(values, accumulate(counts[ns] for ns in values)) if seen >= rank)


def main(iocctl: str, rounds: str = "5") -> None:
    if not shutil.which("cyclictest"):
        sys.exit("cyclictest is not installed: apt install rt-tests")
    reference, floor, ioc = Counter[int](), Counter[int](), Counter[int]()
    for _ in range(int(rounds)):
        reference.update(cyclictest(bench(iocctl, floor, ioc)))
    print(f"{'':12}{'samples':>8}" + "".join(f"{f'p{percent} us':>10}{'ratio':>7}" for percent in (50, 95, 99)))
    for name, counts in ("cyclictest", reference), ("floor", floor), ("IOC", ioc):
        pairs = [(percentile(counts, percent), percentile(reference, percent)) for percent in (50, 95, 99)]
        print(f"{name:12}{counts.total():8}" + "".join(f"{ns / 1e3:10.1f}{ns / base:7.2f}" for ns, base in pairs))


if __name__ == "__main__":
    main(*sys.argv[1:3]) if len(sys.argv) > 1 else sys.exit(__doc__)
