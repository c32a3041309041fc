"""asynOctet records through test servers: a Prologix adapter, a VXI-11 gateway, a terminal server and a socket."""

import contextlib
import re
import socket
import struct
import threading
import time

import pytest
from pyvisa_py.protocols import rpc, vxi11

from probes import eventually, value

VERSION = b"Test GPIB adapter\r\n"


def serve(talk):
    listener = socket.create_server(("127.0.0.1", 0))

    def accept():
        while True:
            with contextlib.suppress(OSError, struct.error), listener.accept()[0] as peer:
                peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                talk(peer.makefile("rb"), peer.sendall)

    threading.Thread(target=accept, daemon=True).start()
    return listener.getsockname()[1]


class Bus:
    """Devices that answer with their address and the question. The one at 7 is too slow."""

    def __init__(self):
        self.said, self.asking = {}, set()

    def read(self, address):
        time.sleep(0.4 if address == "7" else 0)
        return address.encode() + b":" + self.said.pop(address, b"news")

    def poll(self, address):
        status = 0x40 if address in self.asking else 0
        self.asking.discard(address)
        return status

    def prologix(self, lines, send):
        address = ""
        for line in lines:
            command, *words = line.decode().split()
            place = ",".join(str(int(word) % 96) for word in words if word.isdigit())
            if command == "++addr":
                address = place
            elif command == "++read":
                send(self.read(address) + b"\xef")
            elif command == "++spoll":
                send(b"%d\r\n" % self.poll(place))
            elif command in ("++srq", "++ver"):
                send(VERSION if command == "++ver" else b"%d\r\n" % bool(self.asking))
            elif not command.startswith("++"):
                self.said[address] = re.sub(rb"\x1b(.)", rb"\1", line[:-1])

    def vxi11(self, stream, send):
        links = []
        while True:
            call = stream.read(struct.unpack(">I", stream.read(4))[0] & 0x7FFFFFFF)
            words = struct.unpack(f">{len(call) // 4}I", call)
            procedure, arguments, data = words[5], words[10:], None
            if procedure == 3:
                results = [serve(self.vxi11)]
            elif procedure == 10:
                links.append(call[56 : 56 + arguments[3]].decode().partition(",")[2])
                results = [0, len(links) - 1, 0, 1024]
            elif procedure == 11:
                self.said[links[arguments[0]]] = call[60 : 60 + arguments[4]]
                results = [0, arguments[4]]
            elif procedure == 12:
                results, data = [0, 4], self.read(links[arguments[0]])
            elif procedure == 13:
                results = [0, self.poll(links[arguments[0]])]
            else:
                results, data = [0], bytes([0, bool(self.asking)])
            results += [] if data is None else [len(data)]
            reply = struct.pack(f">{6 + len(results)}I", words[0], 1, 0, 0, 0, 0, *results) + (data or b"")
            reply += bytes(-len(reply) % 4)
            send(struct.pack(">I", 0x80000000 | len(reply)) + reply)


def record(name, dtyp, link, fields=""):
    return f'record(stringin, {name}) {{ field(DTYP, asynOctet{dtyp}) field(INP, "{link}") {fields} }}\n'


def start(ioc, setup, *records):
    return ioc({"a.db": "".join(records)}, f"{setup}\ndbLoadRecords(a.db)\niocInit\n")


def ask(running, name, answer):
    running.shell(f"dbpf {name}.PROC 1")
    eventually(lambda: value(running, name) == answer)


def test_an_independent_client_understands_the_vxi11_server(monkeypatch):
    bus = Bus()
    monkeypatch.setattr(rpc, "PMAP_PORT", serve(bus.vxi11))
    client = vxi11.CoreClient("127.0.0.1")
    link = client.create_link(1, 0, 0, "gpib0,9,5")[1]
    assert client.device_write(link, 1000, 0, vxi11.OP_FLAG_END, b"*IDN?") == (0, 5)
    assert client.device_read(link, 99, 1000, 0, 0, 0) == (0, vxi11.RX_END, b"9,5:*IDN?")
    bus.asking.add("9,5")
    assert client.device_read_stb(link, 0, 0, 1000) == (0, 0x40)


@pytest.mark.parametrize(
    ("kind", "setup"), [("prologix", "prologixGPIBConfigure(L0, {})"), ("vxi11", "vxi11Configure(L0, {}, 0, 1, gpib0)")]
)
def test_each_address_gets_its_own_replies_terminator_and_service_requests(ioc, kind, setup):
    bus = Bus()
    running = start(
        ioc,
        setup.format(f"127.0.0.1:{serve(getattr(bus, kind))}") + '\nasynOctetSetOutputEos(L0, 3, ";")',
        record("slow", "CmdResponse", "@asyn(L0,7,0.05)late"),
        record("three", "CmdResponse", "#L0 A3 @++rst"),
        record("second", "CmdResponse", "@asyn(L0,905,5)id?"),
        record("srq", "Read", "@asyn(L0,4,5)", 'field(SCAN, "I/O Intr")'),
    )
    running.shell("dbpf slow.PROC 1")
    ask(running, "three", "3:++rst;")
    ask(running, "second", "9,5:id?")
    assert value(running, "srq") == ""
    bus.asking.add("4")
    eventually(lambda: value(running, "srq") == "4:news")
    assert "service_requests 1" in running.shell("asynReport 1")
    assert re.findall(r"\d+", running.shell("rtAllocationsShow")) == ["0"]


def test_com_sends_its_options_and_escapes_data(ioc):
    heard = []

    def talk(lines, send):
        heard.append(lines.readline())
        send(b"o\xff\xf1k\n")
        lines.read()

    setup = f'drvAsynIPPortConfigure(p, "127.0.0.1:{serve(talk)} COM")\nasynSetOption(p, 0, baud, 19200)\n'
    query = record("q", "CmdResponse", r"@asyn(p,0,5)\\xff\\n")
    ask(start(ioc, setup + r'asynOctetSetInputEos(p, 0, "\n")', query), "q", "ok")
    assert b"\xff\xfa\x2c\x01\x00\x00\x4b\x00\xff\xf0" in heard[0]
    assert heard[0].endswith(b"\xff\xf0\xff\xff\n")


def test_replies_are_traced_and_overheard_until_the_device_goes(ioc):
    def talk(lines, send):
        send(lines.readline().upper())
        lines.readline()

    running = start(
        ioc,
        f'drvAsynIPPortConfigure(p, 127.0.0.1:{serve(talk)})\nasynOctetSetInputEos(p, 0, "\\n")\n'
        'asynOctetSetOutputEos(p, 0, "\\n")\nasynSetTraceMask(p, 0, TRACEIO_DRIVER)\n'
        "asynSetTraceIOMask(p, 0, escape+hex)",
        'record(stringout, command) { field(VAL, "hi") }\n',
        record("q", "WriteRead", "@asyn(p,0,5)command"),
        record("all", "Read", "@asyn(p)", 'field(SCAN, "I/O Intr")'),
    )
    ask(running, "q", "HI")
    eventually(lambda: value(running, "all") == "HI")
    running.wait_for("p read 3\nHI\\n\n48 49 0a\n")
    running.shell("asynAutoConnect(p, 0, 0)\ndbpf q.PROC 1")
    eventually(lambda: value(running, "q.STAT") == value(running, "all.STAT") == "COMM")
    assert re.findall(r"\d+", running.shell("rtAllocationsShow")) == ["0"]


def test_the_asyn_record_follows_its_port_and_address_and_sets_them_up(ioc):
    bus = Bus()
    setup = f"rtStatsPrefix S\nprologixGPIBConfigure(L0, 127.0.0.1:{serve(bus.prologix)})"
    running = start(ioc, setup, "record(asyn, a) { field(DTYP, asynRecordDevice) field(PORT, none) field(TMOT, 5) }")
    running.shell("dbpf a.AOUT lost")
    eventually(lambda: value(running, "a.STAT") == "STATE")
    running.shell("dbpf a.PORT L0\ndbpf a.ADDR 12")
    eventually(lambda: value(running, "a.GPIBIV") == 1)
    running.shell("dbpf a.OEOS !\ndbpf a.TIB2 On\ndbpf a.AOUT id")
    eventually(lambda: value(running, "a.AINP") == "12:id!")
    assert [value(running, f"a.{field}") for field in ["EOMR", "NORD", "NAWT", "TIOM"]] == ["End", 6, 2, 4]
    running.shell('dbpf a.ACMD "Serial Poll"')
    eventually(lambda: value(running, "a.ACMD") == "None" and value(running, "a.PACT") == 0)
    assert value(running, "a.SEVR") == "NO_ALARM"
    eventually(lambda: value(running, "S:rt:port:L0:trip:max") > 0)
    assert re.findall(r"\d+", running.shell("rtAllocationsShow")) == ["0"]
