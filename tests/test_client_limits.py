"""What clients hold dies with them, and is bounded for all of them together."""

import contextlib
import re
import socket
import struct

import pytest

import pva_clients
from conftest import free_port, iocctl
from probes import eventually, value
from test_ca_server import DOUBLE, NORMAL, PUT, Bare, message

CLEAR_CHANNEL, PVA_ECHO, PVA_PUT, PVA_DESTROY_REQUEST = 12, 2, 11, 15
WAVE = "record(waveform, wave) { field(FTVL, DOUBLE) field(NELM, 2500000) }"


def start(ioc, database, script=None, env=None, **options):
    tcp = free_port()
    running = ioc({"main.db": database}, script, env={"EPICS_PVAS_SERVER_PORT": str(tcp), **(env or {})}, **options)
    running.tcp = tcp
    return running


def ca_put(server, name, number):
    """Leaves a put-callback waiting. Returns the client, and what ends the request but not the connection."""
    client = Bare(server, name)
    client.socket.sendall(message(PUT, struct.pack(">d", number), DOUBLE, 1))
    client.get()
    return client, lambda: (client.socket.sendall(message(CLEAR_CHANNEL)), client.next(CLEAR_CHANNEL))


def pva_put(server, name, number):
    """Likewise."""
    client, text = pva_clients.Bare(server, name), pva_clients.text
    request = b"".join(b"\x80\0\1" + text(field) for field in ("record", "_options", "block")) + b"\x60" + text("true")
    client.send(PVA_PUT, client.sid + bytes(4) + b"\x08" + request)

    def send_and_wait(command, payload):
        client.send(command, payload)
        client.send(PVA_ECHO, b"")
        client.next(PVA_ECHO)

    send_and_wait(PVA_PUT, client.sid + bytes(4) + b"\0\1\2" + struct.pack(">h", number))
    return client, lambda: send_and_wait(PVA_DESTROY_REQUEST, client.sid + bytes(4))


@pytest.mark.parametrize("put", [ca_put, pva_put])
@pytest.mark.parametrize("ending", ["stays", "leaves", "withdraws"])
def test_a_put_callback_that_waits_its_turn_dies_with_its_client_or_channel(ioc, put, ending):
    server = start(ioc, "record(busy, gate) {} record(ao, other) {}")
    first, _ = ca_put(server, "gate", 1)
    second, withdraw = put(server, "gate.DISV", 99)
    if ending == "leaves":
        second.socket.shutdown(socket.SHUT_WR)
        second.stream.read()
    elif ending == "withdraws":
        withdraw()
    assert Bare(server, "other").put(0) == NORMAL  # The worker has now seen all that came before.
    server.shell("dbpf gate 0")
    first.next(PUT)
    assert Bare(server, "gate.DESC").put(0) == NORMAL
    assert value(server, "gate.DISV") == (99 if ending == "stays" else 1)


def test_one_clients_waiting_puts_do_not_fail_anothers(ioc):
    slow = WAVE.replace("}", "field(SIMM, YES) field(SDLY, 600) }")
    server = start(ioc, slow + "record(ao, other) {}", env={"RTIOC_CLIENT_MEMORY_MIB": "1000"})
    greedy = Bare(server, "wave")
    for _ in range(15):
        greedy.socket.sendall(message(PUT, bytes(20_000_000), DOUBLE, 2_500_000))
    assert greedy.next(PUT)[0] != NORMAL
    assert Bare(server, "other").put(1) == NORMAL
    greedy.close()
    eventually(lambda: "hold 0 of their 1000 MiB" in server.shell("casr"))


def test_past_the_limit_on_memory_stalled_clients_of_both_servers_go_and_a_reader_stays(ioc):
    server = start(ioc, WAVE, wrapper=["prlimit", "--as=1200000000"])
    limit_mib = int(re.search(r"of their (\d+) MiB", server.shell("casr"))[1])
    assert limit_mib < 300
    stalled = [kind(server, "wave") for kind in (Bare, pva_clients.Bare) for _ in range(40)]
    for client in stalled:
        client.subscribe()
    reader = Bare(server, "wave")
    assert reader.put(2.5, 2_500_000) == NORMAL  # One event, of which 80 copies would not fit.
    server.wait_for("it was furthest behind")
    eventually(lambda: sum(map(int, re.findall(r"(\d+) clients,", server.shell("casr\npvxsr")))) <= limit_mib / 19 + 1)
    assert reader.get() == 2.5 and server.stop() == 0


def test_no_crowd_takes_the_descriptors_of_ports_and_autosave(ioc, run_folder):
    device = socket.create_server(("127.0.0.1", 0), backlog=200)
    address = f"127.0.0.1:{device.getsockname()[1]}"
    ports = "".join(f"drvAsynIPPortConfigure P{n} {address} 0 1\n" for n in range(60))
    script = f"{ports}dbLoadRecords main.db\niocInit\ncreate_manual_set a.req\n"
    server = ioc(
        {"main.db": "record(ao, a) { field(VAL, 7) }", "a.req": "a"}, script, wrapper=["prlimit", "--nofile=256"]
    )
    with contextlib.ExitStack() as crowd:
        for _ in range(250):
            crowd.enter_context(socket.create_connection(("127.0.0.1", server.port)))
        server.wait_for("turned away")
        assert "7" in iocctl("dbgf", "a").stdout
        for _ in range(64):
            crowd.enter_context(socket.socket(socket.AF_UNIX)).connect(str(next(run_folder.glob("*.sock"))))
        eventually(lambda: "no descriptor to spare" in iocctl("dbgf", "a").stderr)
        server.shell("".join(f"asynAutoConnect P{n} 0 1\n" for n in range(60)))
        device.settimeout(30)
        for _ in range(60):
            crowd.enter_context(device.accept()[0])
        server.shell("manual_save a.req")
        assert "a.VAL 7" in (server.folder / "a.sav").read_text()
