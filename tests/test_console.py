"""A console that nobody reads holds nothing up, and no client's text can forge a line on it."""

import os
import re
import select
import signal

from conftest import iocctl
from probes import PATIENCE_S, eventually
from test_ca_server import CREATE, PUT, Bare, message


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


HOSTILE = "a\nforged\r\x1b[2J\x9b\u2028"
REPORTS = "casr 2, pvxsr 2, dbcar '' 2, dbjlr, dbpr c 2, dbgf c.DESC, scanpel, aspmem, dblsr '*' 2, dbStateShowAll"


def test_no_clients_text_begins_a_line_or_steers_a_terminal(ioc, run_folder):
    database = """
        record(stringout, s) { field(DTYP, stdio) field(OUT, "@stdout") }
        record(calc, c) { field(SCAN, Event) field(CALC, "A") field(ASG, x) }"""
    rules = "ASG(DEFAULT) { RULE(1, WRITE, TRAPWRITE) }"
    running = ioc({"main.db": database, "a.acf": rules}, options=["-a", "a.acf"])
    names = ["s", "c.DESC", "c.EVNT", "c.ASG", "c.EGU", "c.CALC", "c.INPA", "c.SCAN", "c.AMSG"]
    clients = [Bare(running, name, HOSTILE, "desk (10.0.0.1:1) forged") for name in names]
    for client in clients:
        client.socket.sendall(message(PUT, HOSTILE.encode().ljust(40, b"\0"), 0, 1))
        client.next(PUT)
    clients[0].socket.sendall(message(CREATE, b"c.{" + HOSTILE.encode() + b"\0", second=13))
    running.wait_for("a client asks for")
    commands = [*REPORTS.split(", "), "logs", "top", "alarms", "metrics"]
    shown = [iocctl(command).stdout for command in commands] + [iocctl("graph", "c").stdout]
    for words in ["get", *names], ["monitor", "--count=2", "s", "c.DESC"], ["dbgf", HOSTILE], ["dbpf", "s", HOSTILE]:
        done = iocctl(*words, env=running.env)
        shown.append(done.stdout + done.stderr)
    for text in *shown, running.console:
        assert not re.search("^forged|[\r\x1b\x9b\u2028]", text, re.MULTILINE), text
    assert "a\\nforged\\r\\u{1b}[2J" in running.console and '@"desk (10.0.0.1:1) forged" (127.' in running.console


def test_the_log_of_a_command_can_be_searched_for_a_name(ioc, run_folder):
    name = "ps:sp-1[0]{a};<b>"
    running = ioc({"main.db": f'record(stringout, "{name}") {{}}'})
    for text in "-5", "it's $(A) \\ (x, y) #", "$(A) > b":
        assert iocctl("dbpf", f"{name}.VAL", text).returncode == 0
        assert f": {text}" in running.shell(f"dbpr '{name}'")
    assert iocctl("logs").stdout.count(f"{name}.VAL") == 3
