"""asyn's DTYPs, record and commands, on sockets and ptys."""

import json
import os
import subprocess
import termios
from pathlib import Path

import pytest

from conftest import BIN_DIR, free_port
from instruments import Device, serve, serve_on_pty
from probes import eventually, value

TERMINATORS = 'asynOctetSetInputEos(p, 0, "\\n")\nasynOctetSetOutputEos(p, 0, "\\n")\n'


def start(ioc, port, database="", before="", **options):
    script = f"drvAsynIPPortConfigure(p, 127.0.0.1:{port})\n{TERMINATORS}{before}\ndbLoadRecords(a.db)\niocInit\n"
    return ioc({"a.db": database}, script, **options)


def record(kind, name, dtyp, text="", **fields):
    link = "INP" if kind in ("stringin", "lsi", "waveform") else "OUT"
    fields = {"DTYP": f"asynOctet{dtyp}", link: f"@asyn(p,0,5){text}", **fields}
    return f"record({kind}, {name}) {{" + "".join(f' field({key}, "{text}")' for key, text in fields.items()) + " }\n"


def put(running, name, text):
    running.shell(f"dbpf {name} '{text}'")
    eventually(lambda: value(running, name.partition(".")[0] + ".PACT") == 0)


def put_bytes(running, name, numbers):
    running.client(f"import epics; assert epics.caput('{name}', {numbers}, wait=True, timeout=20) == 1")


def test_long_strings_and_waveforms_are_written_and_read(ioc):
    long = "0123456789" * 6
    device = Device({"get": f"{long}\n".encode()})
    chars = {"FTVL": "CHAR", "NELM": 80}
    records = {
        "short": record("stringout", "short", "Write", VAL="one"),
        "long": record("lso", "long", "Write", SIZV=80),
        "format": record("printf", "format", "Write", FMT="set %d", INP0=7),
        "text": record("waveform", "text", "Write", **chars),
        "bytes": record("waveform", "bytes", "WriteBinary", FTVL="UCHAR", NELM=8),
        "line": record("lsi", "line", "CmdResponse", "get", SIZV=80),
        "wave": record("waveform", "wave", "CmdResponse", "get", **chars),
        "cut": record("stringin", "cut", "CmdResponse", "get"),
    }
    running = start(ioc, device.port, "".join(records.values()))
    for name, text in {
        "short.PROC": 1,
        "long.VAL$": long,
        "format.PROC": 1,
        "text": "two",
    }.items():
        put(running, name, text)
    put_bytes(running, "bytes", [1, 0, 255])
    for name in ["line", "wave", "cut"]:
        put(running, f"{name}.PROC", 1)
    assert device.heard == ["one", long, "set 7", "two", "\1\0\xff", "get", "get", "get"]
    assert long in running.shell("dbgf line.VAL$") and long in running.shell("dbgf wave")
    assert (value(running, "line.LEN"), value(running, "wave.NORD"), value(running, "cut")) == (61, 60, long[:39])
    assert [value(running, f"{name}.SEVR") for name in records] == ["NO_ALARM"] * 7 + ["MINOR"]
    assert running.shell("rtAllocationsShow").startswith("0 ")


def test_a_listener_shows_that_its_device_is_absent_and_hears_it_when_it_comes(ioc):
    port = free_port()
    running = start(ioc, port, record("stringin", "news", "Read", SCAN="I/O Intr"))
    eventually(lambda: value(running, "news.STAT") == "COMM")
    Device(port=port).send(b"here\n")
    eventually(lambda: (value(running, "news"), value(running, "news.STAT")) == ("here", "NO_ALARM"))


def test_the_asyn_record_reads_what_came_before_iocinit(ioc):
    port = serve(lambda lines, send: (send(b"hello\n"), lines.read()))
    database = "record(asyn, a) { field(PORT, p) field(TMOD, Read) }"
    running = start(ioc, port, database, before="epicsThreadSleep 0.3")
    put(running, "a.PROC", 1)
    assert value(running, "a.AINP") == "hello"


def test_the_asyn_record_sets_a_line_up_and_sends_binary_messages(ioc):
    def reverse(stream, send):
        while message := stream.read(4):
            send(message[::-1])

    path, tty = serve_on_pty(reverse)
    database = "record(asyn, a) { field(PORT, p) field(TMOT, 5) field(OMAX, 8) field(IMAX, 8) }"
    setup = f"drvAsynSerialPortConfigure(p, {path})\n{TERMINATORS}asynSetOption(p, 0, baud, 4800)\nasynWaitConnect p 20"
    running = ioc({"a.db": database}, f"{setup}\ndbLoadRecords(a.db)\niocInit\n")
    assert [value(running, f"a.{field}") for field in ["BAUD", "LBAUD", "DBIT", "PRTY"]] == ["4800", 4800, "8", "None"]
    for field, text in {
        "LBAUD": 38400,
        "SBIT": "2",
        "IXON": "Yes",
        "OFMT": "Binary",
        "IFMT": "Binary",
        "NRRD": 4,
    }.items():
        put(running, f"a.{field}", text)
    put_bytes(running, "a.BOUT", [1, 0, 10, 4])
    inputs, _, control, _, speed, *_ = termios.tcgetattr(tty)
    assert speed == termios.B38400 and control & termios.CSTOPB and inputs & termios.IXON
    assert [value(running, f"a.{field}") for field in ["BAUD", "NAWT", "NORD", "EOMR"]] == ["38400", 4, 4, "Count"]
    assert value(running, "a.TINP") == r"\\x04\\n\\x00\\x01"
    put(running, "a.PRTY", "Unknown")
    eventually(lambda: "Unknown is no setting" in running.shell("dbgf a.ERRS") and value(running, "a.PRTY") == "None")


def test_aqr_cancels_a_request_that_waits_for_the_port(ioc):
    device = Device({"next": b"fine\n"})
    database = "".join(f"record(asyn, {name}) {{ field(PORT, p) field(TMOT, 30) }}" for name in "ab")
    running = start(ioc, device.port, database)
    running.shell("dbpf a.AOUT slow")
    eventually(lambda: device.heard)
    running.shell("dbpf b.AOUT never")
    running.shell("dbpf a.AQR 1")
    put(running, "b.AQR", 1)
    assert value(running, "b.STAT") == "STATE" and "cancelled" in running.shell("dbgf b.ERRS")
    device.send(b"late\n")
    put(running, "b.AOUT", "next")
    assert (value(running, "a.AINP"), value(running, "b.AINP"), device.heard) == ("late", "fine", ["slow", "next"])


def test_the_shell_talks_to_a_device_before_and_after_ioc_init(ioc):
    device = Device({"id\t": b"meter\x01\n", "list": b"abcdef\nrest\n"})
    running = start(ioc, device.port, before='asynOctetConnect(m, p, 0, 9)\nasynOctetWriteRead(m, "id\\t")')
    assert "eomReason 0x2\nmeter\\x01\n" in running.console
    assert running.shell("asynOctetWrite m list\nasynOctetRead m 2") == "eomReason 0x1\nab\n"
    assert running.shell("asynOctetRead m") == "eomReason 0x2\ncdef\n"
    assert running.shell("asynOctetFlush m\nasynOctetConnect(hasty, p, 0, 0.05)") == ""
    assert "port p: timeout" in running.shell("asynOctetRead hasty")
    assert "connected already" in running.shell("asynOctetConnect m p")
    assert "has not named `m`" in running.shell("asynOctetDisconnect m\nasynOctetRead m")
    assert device.heard == ["id\t", "list"] and running.shell("rtAllocationsShow").startswith("0 ")


def test_traffic_shows_in_a_trace_file_and_in_iocctl_ports(ioc):
    device = Device({"id": b"meter\n"})
    trace = "asynSetTraceFile(p, 0, trace)\nasynSetTraceMask(p, 0, driver)\nasynSetTraceIOMask(p, 0, escape)"
    running = start(ioc, device.port, record("stringin", "q", "CmdResponse", "id"), trace)
    put(running, "q.PROC", 1)
    eventually(lambda: "p read 6\nmeter\\n\n" in (running.folder / "trace").read_text())
    assert "p read" not in running.console

    def ports(*options):
        return subprocess.check_output(
            [BIN_DIR / "iocctl", "--ioc", str(running.process.pid), "ports", *options], env=running.env, text=True
        )

    [row] = json.loads(ports("--json"))
    assert (row["name"], row["connected"], row["counters"]["bytes_in"], row["round_trip"]["count"]) == ("p", True, 6, 1)
    assert f"127.0.0.1:{device.port}): connected" in ports()


@pytest.mark.parametrize(
    ("line", "error"),
    [
        ("asynSetTraceFile(p, 0, trace)\nasynWaitConnect(p, 60)\nasynOctetConnect(m, p)\nasynOctetWrite(m, hi)", ""),
        ("asynSetOption(tty, 0, parity, evn)", "parity must be one of"),
        ("asynOctetSetInputEos(tyt, 0, x)", "there is no port `tyt`"),
        ("asynInterposeEcho(tty, 0)", "asynInterposeEcho is not supported: "),
        ("drvAsynIPServerPortConfigure(s, 127.0.0.1:1, 1)", "accept none"),
    ],
)
def test_check_judges_port_commands_and_touches_nothing(tmp_path, line, error):
    device = Device()
    place = f"127.0.0.1:{device.port}"
    (tmp_path / "a.db").write_text(record("stringin", "q", "Read") + "record(asyn, a) { field(PORT, p) }")
    (tmp_path / "st.cmd").write_text(
        f"drvAsynIPPortConfigure(p, {place})\ndrvAsynSerialPortConfigure(tty, {tmp_path}/tty)\n"
        f"prologixGPIBConfigure(L0, {place})\nvxi11Configure(L1, {place}, 0, 1, gpib0)\n"
        f"{TERMINATORS}asynSetOption(tty, 0, baud, 300)\n{line}\ndbLoadRecords(a.db)\niocInit\n"
    )
    done = subprocess.run([BIN_DIR / "iocctl", "check", "st.cmd"], cwd=tmp_path, capture_output=True, text=True)
    assert error in done.stdout + done.stderr and bool(done.returncode) == bool(error), done
    assert device.connection is None and not (tmp_path / "trace").exists()


@pytest.mark.parametrize("order", [1, -1])
def test_a_script_can_forbid_the_port_threads_priority_before_or_after_it_starts(ioc, order):
    lines = [
        "epicsEnvSet EPICS_ALLOW_POSIX_THREAD_PRIORITY_SCHEDULING NO",
        f"drvAsynIPPortConfigure p 127.0.0.1:{Device().port}",
    ]
    running = ioc({}, "\n".join([*lines[::order], "iocInit\n"]))
    tasks = Path(f"/proc/{running.process.pid}/task").iterdir()
    policies = {(task / "comm").read_text().strip(): os.sched_getscheduler(int(task.name)) for task in tasks}
    assert policies["ports"] == os.SCHED_OTHER
