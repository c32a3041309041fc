"""Records through test servers: a Prologix adapter, a VXI-11 gateway, a terminal server and a socket."""

import re

import pytest
from pyvisa_py.protocols import rpc, vxi11

from instruments import Bus, serve, serve_on_pty
from probes import eventually, value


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


@pytest.fixture(params=["prologix", "prologix-usb", "vxi11"])
def gateway(request):
    """A bus, and the line that makes it port L0."""
    bus = Bus()
    if request.param == "vxi11":
        return bus, f"vxi11Configure(L0, 127.0.0.1:{serve(bus.vxi11)}, 0, 1, gpib0)\n"
    place = f"127.0.0.1:{serve(bus.prologix)}" if request.param == "prologix" else serve_on_pty(bus.prologix)[0]
    return bus, f"prologixGPIBConfigure(L0, {place})\n"


def test_each_address_gets_its_own_replies_terminator_and_service_requests(ioc, gateway):
    bus, setup = gateway
    running = start(
        ioc,
        setup + 'asynOctetSetOutputEos(L0, 3, ";")',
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


def test_a_request_for_service_before_the_ioc_runs_is_served_then(ioc, gateway):
    bus, setup = gateway
    bus.asking.add("4")
    database = record("srq", "Read", "@asyn(L0,4,5)", 'field(SCAN, "I/O Intr")')
    running = ioc({"a.db": database}, f"{setup}dbLoadRecords(a.db)\niocBuild\n")
    eventually(lambda: not bus.asking)
    running.shell("iocRun")
    eventually(lambda: value(running, "srq") == "4:news")


def test_protocols_end_at_eoi_poll_for_input_and_wait_for_service_requests(ioc, gateway):
    bus, setup = gateway
    protocols = """
        ReplyTimeout = 5000; ReadTimeout = 60000;
        ask { out "id"; in "%s"; }
        lost { ReplyTimeout = 50; out "id"; in "%s"; }
        watch { PollPeriod = 20; in "%*d:level %s"; }
        measure { out "go"; event(0x40) 20000; in "%s"; }
        alert { event; out "why"; in "%s"; }
    """
    links = {"three": "#L0 A3 @p ask", "second": "@p ask L0 905", "lost": "@p lost L0 8", "measure": "@p measure L0 6"}
    listeners = {"four": "@p watch L0 4", "five": "@p watch L0 5", "alert": "@p alert L0 2"}
    database = "".join(
        f'record(stringin, {name}) {{ field(DTYP, stream) field(INP, "{link}") field(SCAN, "{scan}") }}\n'
        for group, scan in [(links, "Passive"), (listeners, "I/O Intr")]
        for name, link in group.items()
    )
    setup += 'asynOctetSetOutputEos(L0, 3, "!;")\nasynOctetSetInputEos(L0, 3, ";")\n'
    running = ioc({"p": protocols, "a.db": database}, setup + "dbLoadRecords(a.db)\niocInit\n")
    running.shell("dbpf lost.PROC 1")
    ask(running, "three", "3:id!")
    ask(running, "second", "9,5:id")
    assert value(running, "lost.STAT") == "TIMEOUT"
    for level in ["low", "high"]:
        bus.said["4"] = f"level {level}".encode()
        eventually(lambda: value(running, "four") == level)  # noqa: B023
    assert value(running, "five") == value(running, "alert") == ""

    running.shell("dbpf measure.PROC 1")
    eventually(lambda: "AwaitingEvent" in running.shell("streamReportRecord measure"))
    for name, address, answer in [("measure", "6", "6:go"), ("alert", "2", "2:why")]:
        bus.asking.add(address)
        eventually(lambda: value(running, name) == answer)  # noqa: B023
    assert re.findall(r"\d+", running.shell("rtAllocationsShow")) == ["0"]


def test_bus_commands_and_long_messages_pass_a_gateway(ioc, gateway):
    bus, setup = gateway
    running = start(ioc, setup, "record(asyn, a) { field(PORT, L0) field(ADDR, 5) field(TMOT, 5) }")

    def command(field, choice):
        bus.log.clear()
        running.shell(f"dbpf a.{field} {choice}")
        eventually(lambda: value(running, f"a.{field}") == "None" and value(running, "a.PACT") == 0)
        return [entry for entry in bus.log if entry[0] != "link"], value(running, "a.STAT")

    for choice, word in enumerate(["trg", "loc", "clr"], 1):
        assert command("ACMD", choice) == ([(word, "5")], "NO_ALARM")
    for choice, byte in enumerate(["14", "11", "19", "18", "3f", "5f"], 1):
        adapters = ([("llo", "5")], "NO_ALARM") if byte == "11" else ([], "COMM")
        assert command("UCMD", choice) == (([("send", byte)], "NO_ALARM") if "vxi11" in setup else adapters)

    long = "".join(f"{number}+" for number in range(2500))
    assert running.shell(f"asynOctetConnect(m, L0, 3, 5)\nasynOctetWrite(m, {long})") == ""
    assert bus.said["3"] == long.encode()


def test_vxi11_flags_lock_devices_recover_with_ifc_and_leave_srq_alone(ioc):
    bus = Bus()
    bus.asking.add("3")
    setup = f"vxi11Configure(L0, 127.0.0.1:{serve(bus.vxi11)}, 7, 1, gpib0)"
    running = start(ioc, setup, record("lost", "Read", "#L0 A8 @"), record("q", "CmdResponse", "#L0 A3 @id"))
    running.shell("dbpf lost.PROC 1")
    ask(running, "q", "3:id")
    assert bus.log == [("lock", "gpib0,8"), ("link", "gpib0"), ("ifc", ""), ("lock", "gpib0,3")]
    assert bus.asking and value(running, "lost.STAT") == "TIMEOUT"


def test_a_gateway_that_overstays_rpctimeout_is_dropped(ioc):
    setup = f"vxi11Configure(L0, 127.0.0.1:{serve(Bus().vxi11)}, 4, 1, gpib0)\nasynSetOption(L0, -1, rpctimeout, 0.05)"
    running = start(ioc, setup, record("slow", "CmdResponse", "@asyn(L0,7,0.05)late"))
    assert running.shell("asynShowOption(L0, -1, rpctimeout)") == "rpctimeout=0.05\n"
    running.shell("dbpf slow.PROC 1")
    eventually(lambda: value(running, "slow.STAT") == "COMM")
    running.wait_for("the server does not answer")


def test_an_instrument_of_its_own_has_no_addresses_and_its_status_byte_is_read(ioc):
    bus = Bus()
    running = start(
        ioc,
        f"vxi11Configure(L0, 127.0.0.1:{serve(bus.vxi11)}, 0, 1, inst0)",
        record("q", "CmdResponse", "@asyn(L0,99,5)id"),
        record("srq", "Read", "@asyn(L0,0,5)", 'field(SCAN, "I/O Intr")'),
    )
    ask(running, "q", ":id")
    bus.asking.add("")
    eventually(lambda: value(running, "srq") == ":news")
    assert bus.log == [("link", "inst0")]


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
