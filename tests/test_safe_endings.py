"""Every kind of device and route, crossed with every way of ending."""

import fcntl
import json
import os
import pty
import re
import signal
import struct
import subprocess
import termios

import pytest

from conftest import BIN_DIR, LOOPBACK, free_port, iocctl
from instruments import Bus, Device, serve, serve_on_pty
from probes import PATIENCE_S, eventually, register, value

# The head of the loop, which does what its A says with the loop's lock set.
MISHAPS = """#include <subRecord.h>
#include <registryFunction.h>
#include <epicsExport.h>
#include <stdlib.h>
#include <unistd.h>
static int dive(volatile int depth) { volatile char room[999]; room[0] = 1; return depth ? dive(depth + 1) + room[0] : 0; }
static long mishap(subRecord *record) {
    int *volatile nowhere = 0;
    switch ((int)record->a) {
    case 1: sleep(600); break;
    case 2: return *nowhere;
    case 3: return dive(1);
    case 4: abort();
    case 5: exit(3);
    case 6: __builtin_trap();
    }
    return 0;
}
epicsRegisterFunction(mishap);
"""
PROTOCOL = """Terminator = LF;
set { out "\\$1 %d"; in "OK"; }
tell { out "\\$1 %d"; }
bus { Terminator = ""; out "\\$1 %d"; }
hog { out "HOG"; wait 200; }
"""
REMOTE = "record(ao, far_ca) {}\nrecord(ao, far_pva) {}\n"
LIMITS = "field(OROC, 4) field(DRVL, 8) field(DRVH, 20)"
LOOPED = "field(OMSL, closed_loop) field(DOL, wanted)"
WORKING, SAFE = 9, 2


def stream(port, call):
    return f'field(DTYP, stream) field(OUT, "@p.proto {call} {port}")'


def on(device, address):
    return f'field(DTYP, regDev) field(OUT, "@{device}:{address}")'


# A name, the tagged output's type and fields, and the records behind it.
ROUTES = [
    ("ao", "ao", f"{on('card', '0')} {LOOPED} {LIMITS}", ""),
    ("longout", "longout", f"{on('card', '2')} {LOOPED} field(OOPT, 1)", ""),
    ("int64out", "int64out", f"{on('card', '8')} {LOOPED}", ""),
    ("mbbo", "mbbo", f"{on('card', '16')} {LOOPED} field(NOBT, 4)", ""),
    ("mbboDirect", "mbboDirect", f"{on('card', '16')} {LOOPED} field(NOBT, 4) field(SHFT, 4)", ""),
    ("calcout", "calcout", f"{on('card', '18')} field(CALC, 9) field(ODLY, 0.05)", ""),
    ("stringout", "stringout", f"{on('card', '20 L=4')} field(VAL, 9)", ""),
    ("lso", "lso", f"{on('card', '24 L=4')} field(DOL, {{const: '9'}})", ""),
    (
        "aao",
        "aao",
        f"{on('card', '28')} field(FTVL, SHORT) field(NELM, 2) field(OMSL, closed_loop) field(DOL, [9, 9])",
        "",
    ),
    ("computed", "longout", f"{on('card', '23+wanted')} {LOOPED}", ""),
    ("mmap", "longout", f"{on('file', '0')} {LOOPED}", ""),
    ("block", "longout", f"{on('block', '0')} {LOOPED}", ""),
    ("link", "ao", f'field(OUT, "dac1 PP") {LOOPED}', register("ao", "dac1", "34", LIMITS)),
    ("npp", "ao", f"field(OUT, dac2) field(FLNK, dac2) {LOOPED}", register("longout", "dac2", "36")),
    (
        "raw",
        "ao",
        f'field(DTYP, "Raw Soft Channel") field(ASLO, 0.5) field(OUT, "dac3 PP") {LOOPED}',
        register("ao", "dac3", "38", "field(ASLO, 2)"),
    ),
    (
        "dfanout",
        "ao",
        f'field(OUT, "fan PP") {LOOPED}',
        'record(dfanout, fan) { field(OUTC, "dac4 PP") }' + register("ao", "dac4", "40", LIMITS),
    ),
    ("own_ca", "ao", f'field(OUT, "dac5 CA") {LOOPED}', register("ao", "dac5", "42", LIMITS)),
    (
        "calculation",
        "ao",
        f'field(OUT, "dac6.A PP") {LOOPED}',
        register("calcout", "dac6", "44", "field(CALC, A)"),
    ),
    (
        "simulation",
        "ao",
        f'{on("card", "100")} field(SIMM, YES) field(SIOL, "dac7 PP") {LOOPED}',
        register("ao", "dac7", "46"),
    ),
    ("ca", "ao", f"field(OUT, far_ca) {LOOPED}", ""),
    ("pva", "ao", f"field(OUT, {{pva: 'far_pva'}}) {LOOPED}", ""),
    ("tcp", "ao", f"{stream('tcp', 'set(tcp)')} {LOOPED} {LIMITS}", ""),
    ("serial", "longout", f"{stream('tty', 'tell(serial)')} {LOOPED}", ""),
    (
        "linked_port",
        "ao",
        f'field(OUT, "talker PP") {LOOPED}',
        f"record(ao, talker) {{ {stream('tcp', 'set(linked_port)')} }}",
    ),
    ("busy_port", "longout", f"{stream('busy', 'tell(busy_port)')} field(VAL, 9) field(PINI, YES)", ""),
    ("octet", "stringout", "field(DTYP, asynOctetWrite) field(OUT, '@asyn(octet)') field(VAL, 9)", ""),
    ("prologix", "longout", f"{stream('prologix 5', 'bus(prologix)')} {LOOPED}", ""),
    ("vxi11", "longout", f"{stream('vxi11 6', 'bus(vxi11)')} {LOOPED}", ""),
]
# Together they keep their port for much longer than the end waits, and outrank the output.
HOGS = "".join(
    f"record(bo, hog{n}) {{ {stream('busy', 'hog')} field(PRIO, HIGH) field(SCAN, '.1 second') }}\n" for n in range(40)
)


class Rig:
    """An IOC whose one loop drives an output on each route, and the far ends of those."""

    def __init__(self, ioc, card, library, tags=""):
        self.card, self.lines, self.bus = card, [], Bus()
        self.tcp, self.octet, self.busy = Device(), Device(), Device()
        self.tcp.replies = {f"{name} {n}": b"OK\n" for name in ("tcp", "linked_port") for n in range(10)}
        tty, _ = serve_on_pty(lambda lines, _: [self.lines.append(line.decode().strip()) for line in lines])
        broadcast = free_port()
        self.far = ioc(
            {"far.db": REMOTE}, env={"EPICS_PVA_BROADCAST_PORT": str(broadcast), "EPICS_PVAS_SERVER_PORT": "0"}
        )
        self.env = {"EPICS_CA_ADDR_LIST": f"127.0.0.1:{self.far.port}", "EPICS_PVA_ADDR_LIST": f"127.0.0.1:{broadcast}"}
        database = "record(sub, head) { field(SNAM, mishap) field(SCAN, '.1 second') field(FLNK, step0) }\n"
        database += f"record(ai, wanted) {{ field(VAL, {WORKING}) field(PINI, YES) }}\n{HOGS}"
        for index, (name, kind, fields, behind) in enumerate(ROUTES):
            database += f"record({kind}, {name}) {{ {fields} info(safeValue, {SAFE}) {tags} }}\n{behind}\n"
            database += f"record(fanout, step{index}) {{ field(LNK1, {name}) field(FLNK, step{index + 1}) }}\n"
        database += f"record(longout, step{len(ROUTES)}) {{ {on('block', '8')} field(PRIO, HIGH) }}\n"
        self.files = {
            "main.db": database,
            "p.proto": PROTOCOL,
            "file": bytes(64),
            "block": bytes(64),
            "a.req": "ao\nlso\naao",
        }
        self.script = f"""on error break
            {card.configure}
            mmapConfigure file 0 64 ./file
            mmapConfigure("block", 0, 64, "./block&block")
            drvAsynIPPortConfigure tcp 127.0.0.1:{self.tcp.port}
            drvAsynIPPortConfigure busy 127.0.0.1:{self.busy.port}
            drvAsynIPPortConfigure octet 127.0.0.1:{self.octet.port}
            asynOctetSetOutputEos octet 0 "\\n"
            drvAsynSerialPortConfigure tty {tty}
            prologixGPIBConfigure prologix 127.0.0.1:{serve(self.bus.prologix)}
            vxi11Configure vxi11 127.0.0.1:{serve(self.bus.vxi11)} 0 0.0 gpib0
            dlload {library}
            dbLoadRecords main.db
            iocInit
            create_monitor_set a.req 600
            """

    def outputs(self, folder):
        """What each route's far end has."""
        heard = [*self.tcp.heard, *self.busy.heard, *self.lines, *(said.decode() for said in self.bus.said.values())]
        found = {line.split()[0]: int(line.split()[1]) for line in heard if " " in line}
        found |= {"octet": int(line) for line in self.octet.heard}
        found |= {name: value(self.far, f"far_{name}") for name in ("ca", "pva")}
        found |= {name: struct.unpack_from("<h", (folder / file).read_bytes())[0] for name, file in FILES.items()}
        found |= {name: self.card.get(offset, "h") for name, offset in REGISTERS.items()}
        found |= {name: self.card.get(offset, "B") - ord("0") for name, offset in (("stringout", 20), ("lso", 24))}
        return found | {"mbbo": self.card.get(16, "B") & 15, "mbboDirect": self.card.get(16, "B") >> 4}

    def others_than(self, folder, wanted):
        outputs = self.outputs(folder)
        return {name: outputs.get(name) for name, *_ in ROUTES if outputs.get(name) != wanted}

    def expect(self, folder, wanted):
        try:
            eventually(lambda: self.others_than(folder, wanted) == {})
        finally:
            print("these differ:", self.others_than(folder, wanted))

    def expect_end(self, folder, console):
        self.expect(folder, SAFE)
        assert self.card.get(100, "h") == 0, "a simulated output has reached its hardware"
        assert re.findall(r"`(\w+)` may not have got", console) == ["calculation"]
        saved = (folder / "a.sav").read_text().splitlines()[1:4]
        assert saved == ["ao.VAL 9", "lso.VAL 9", 'aao.VAL @array@ { "9" "9" }'], "a safe value is no setting"


FILES = {"mmap": "file", "block": "block"}
REGISTERS = {"ao": 0, "longout": 2, "int64out": 8, "calcout": 18, "aao": 30, "computed": 32, "link": 34, "npp": 36}
REGISTERS |= {"raw": 38, "dfanout": 40, "own_ca": 42, "calculation": 44, "simulation": 46}


@pytest.fixture
def make_rig(ioc, card, build):
    return lambda tags="": Rig(ioc, card, build("libmishap.so", MISHAPS), tags)


@pytest.fixture
def start(ioc, make_rig):
    def started(tags=""):
        rig = make_rig(tags)
        running = ioc(rig.files, rig.script, env=rig.env, wrapper=["prlimit", "--core=0"])
        rig.expect(running.folder, WORKING)
        return rig, running

    return started


def tell(running, line):
    running.process.stdin.write(f"{line}\n".encode())
    running.process.stdin.flush()


def report(running, name):
    return json.loads(iocctl("--ioc", str(running.process.pid), "--json", name).stdout)


def alarms(running):
    return {alarm["record"]: alarm for alarm in report(running, "alarms")}


REQUESTS = [signal.SIGINT, signal.SIGTERM, signal.SIGHUP]
HARMLESS = {signal.SIGKILL, signal.SIGSTOP, signal.SIGCHLD, signal.SIGCONT, signal.SIGURG, signal.SIGWINCH}
HARMLESS |= {signal.SIGPIPE, signal.SIGTSTP, signal.SIGTTIN, signal.SIGTTOU}
FATAL = [each for each in signal.Signals if each not in HARMLESS and each not in REQUESTS]


@pytest.mark.parametrize("number", REQUESTS + FATAL, ids=lambda number: number.name)
def test_each_signal(start, number):
    rig, running = start()
    running.process.send_signal(number)
    assert running.process.wait(PATIENCE_S) == (0 if number in REQUESTS else 70)
    running.kill()
    rig.expect_end(running.folder, running.console)


@pytest.mark.parametrize(
    ("line", "status"),
    [
        ("exit", 0),
        ("dbpf head.A 2", -signal.SIGSEGV),
        ("dbpf head.A 3", -signal.SIGSEGV),
        ("dbpf head.A 4", 70),
        ("dbpf head.A 5", 3),
        ("dbpf head.A 6", -signal.SIGILL if os.uname().machine == "x86_64" else -signal.SIGTRAP),
    ],
    ids=["exit", "null", "stack", "abort", "c_exit", "trap"],
)
def test_each_end_from_within(start, line, status):
    rig, running = start()
    tell(running, line)
    assert running.process.wait(PATIENCE_S) == status
    running.kill()
    rig.expect_end(running.folder, running.console)


def test_an_end_while_the_loop_has_stalled_with_its_lock_set(start):
    rig, running = start()
    tell(running, "dbpf head.A 1")
    eventually(lambda: "scan-0.1" in report(running, "top")["health"]["stalled_threads"])
    running.process.send_signal(signal.SIGABRT)
    assert running.process.wait(PATIENCE_S) == 70
    running.kill()
    rig.expect_end(running.folder, running.console)


@pytest.mark.parametrize("console", ["closed", "unread"])
def test_a_terminal_that_closes_or_that_nobody_reads(make_rig, tmp_path, console):
    rig, (master, terminal) = make_rig(), pty.openpty()
    for name, content in {**rig.files, "st.cmd": rig.script}.items():
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
    with subprocess.Popen(
        [BIN_DIR / "iocd", "st.cmd"],
        cwd=tmp_path,
        env={**os.environ, **LOOPBACK, **rig.env, "EPICS_CA_SERVER_PORT": str(free_port())},
        stdin=terminal,
        stdout=terminal,
        stderr=terminal,
        start_new_session=True,
        preexec_fn=lambda: fcntl.ioctl(0, termios.TIOCSCTTY, 0),
    ) as process:
        try:
            rig.expect(tmp_path, WORKING)
            if console == "closed":
                os.close(master)
            else:
                termios.tcflow(terminal, termios.TCOOFF)
                process.send_signal(signal.SIGTSTP)
                process.terminate()
            assert process.wait(PATIENCE_S) == 0
        finally:
            process.kill()
    rig.expect(tmp_path, SAFE)
    assert "ao.VAL 9" in (tmp_path / "a.sav").read_text()


@pytest.mark.parametrize("line", ["dbpf head.A 1", "dbpf head.SCAN Passive"], ids=["stalls", "stops"])
def test_a_loop_that_stalls_or_stops(start, line):
    rig, running = start("info(safeAfter, 20) info(safeLoop, head)")
    tell(running, line)
    rig.expect(running.folder, SAFE)

    def doubted():
        messages = {name: alarm["message"] for name, alarm in alarms(running).items()}
        return [name for name, *_ in ROUTES if messages.get(name) != "Held at its safe value"]

    eventually(lambda: doubted() == ["calculation"])
    if "SCAN" in line:
        assert {value(running, f"{name}.SEVR") for name, *_ in ROUTES} == {"INVALID"}
        running.shell("dbpf head.SCAN '.1 second'\nepicsThreadSleep 0.5")
        rig.expect(running.folder, SAFE)
        running.shell(
            "safeOutputsRelease\nepicsThreadSleep 0.1\ndbpf stringout 9\ndbpf lso 9\ndbpf octet 9\ndbpf aao '[9,9]'"
        )
        running.shell(
            "dbpf busy_port.PRIO HIGH\ndbpf busy_port 9" + "".join(f"\ndbpf hog{n}.SCAN Passive" for n in range(40))
        )
        rig.expect(running.folder, WORKING)
        assert running.shell("rtAllocationsShow").startswith("0 ")
