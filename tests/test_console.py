"""A console that nobody reads holds nothing up, and no client's text can forge a line on it."""

import os
import re
import select
import signal

from conftest import iocctl
from probes import PATIENCE_S, eventually


def test_a_console_that_nobody_reads_blocks_neither_commands_nor_the_end(ioc, run_folder, tmp_path):
    os.mkfifo(tmp_path / "console")
    console = os.open(tmp_path / "console", os.O_RDONLY | os.O_NONBLOCK)
    traced = "".join(f'record(ai, "{n:060}") {{ field(SCAN, ".1 second") field(TPRO, 1) }}\n' for n in range(1000))
    redirected = ["sh", "-c", f'exec "$@" > {tmp_path}/console 2>&1', "sh"]
    running = ioc({"main.db": traced + "record(ao, set) {}"}, wrapper=redirected, wait=False)

    def overflow_the_queue():
        before = lines_logged()
        eventually(lambda: lines_logged() > before + 15_000)

    def lines_logged():
        return int((re.findall(r'"number":(\d+)', iocctl("logs", "--json", "-n", "1").stdout) or [0])[0])

    overflow_the_queue()
    assert "9" in iocctl("dbpf", "set", "9").stdout
    text = b""
    while not re.search(rb"\nwarning: the console was not read, and \d+ lines were dropped\n", text[-100_000:]):
        assert select.select([console], [], [], PATIENCE_S)[0] and len(text) < 5_000_000
        text += os.read(console, 65536)
    overflow_the_queue()
    running.process.send_signal(signal.SIGTERM)
    assert running.process.wait(PATIENCE_S) == 0
    os.close(console)


def test_errors_keep_their_place_among_results(ioc):
    running = ioc()
    said = running.shell("\n".join(f"echo out{n}\nbad{n}" for n in range(200)))
    assert re.findall(r"(?:out|bad)\d+", said) == [f"{kind}{n}" for n in range(200) for kind in ("out", "bad")]
