#!/usr/bin/env python3
"""Shows that start-up time and memory grow linearly: loads 10,000 to a million linked records.

benches/load_scaling.py target/release/iocd
"""

import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

LOOPBACK = dict(re.findall(r"(EPICS_\w+)=(\S+)", (Path(__file__).parent.parent / "tests/loopback.env").read_text()))
SCRIPT = 'dbLoadRecords("main.db")\niocInit\nepicsEnvSet("S","up")\necho "ioc-$(S)"\n'


def measure(iocd: Path, count: int) -> tuple[float, int]:
    """Seconds until the IOC runs, and its resident bytes. The records form one chain, and so one lock set."""
    with tempfile.TemporaryDirectory() as folder:
        records = (f'record(ai,"r{i}") {{ field(EGU,"V") field(FLNK,"r{(i + 1) % count}") }}\n' for i in range(count))
        Path(folder, "main.db").write_text("".join(records))
        Path(folder, "st.cmd").write_text(SCRIPT)
        started, pipe = time.monotonic(), subprocess.PIPE
        with subprocess.Popen([iocd, "st.cmd"], cwd=folder, env=os.environ | LOOPBACK, stdin=pipe, stdout=pipe) as ioc:
            if not any(b"ioc-up" in line for line in ioc.stdout or []):
                raise SystemExit("the IOC did not start")
            seconds = time.monotonic() - started
            pages = int(Path(f"/proc/{ioc.pid}/statm").read_text().split()[1])
            ioc.communicate()
        return seconds, pages * os.sysconf("SC_PAGE_SIZE")


if __name__ == "__main__":
    print(f"{'records':>10}{'seconds':>10}{'MiB':>8}{'us/record':>12}{'bytes/record':>14}")
    for count in 10_000, 100_000, 1_000_000:
        seconds, size = measure(Path(sys.argv[1]).resolve(), count)
        print(f"{count:10}{seconds:10.2f}{size >> 20:8}{seconds / count * 1e6:12.2f}{size // count:14}")
