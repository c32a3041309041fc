"""The Channel Access server, through real clients and through a bare socket."""

import os
import re
import socket
import struct
import subprocess
import time
from pathlib import Path

import pytest

from conftest import BIN_DIR, PATIENCE_S, free_port

DATABASE = {
    "main.db": """
        record(ao, level) { field(VAL, 1.5) field(EGU, V) field(PINI, YES) field(HIGH, 9) field(HSV, MINOR) }
        record(bo, valve) { field(ZNAM, shut) field(ONAM, open) field(VAL, 0) field(PINI, YES) }
        record(waveform, wave) { field(FTVL, DOUBLE) field(NELM, 1250000) }"""
}
SUBSCRIBE, WRITE, SEARCH, ERROR, BEACON, GET, CREATE, PUT, USER, HOST, RIGHTS = 1, 4, 6, 11, 13, 15, 18, 19, 20, 21, 22
DOUBLE, TIME_DOUBLE, NORMAL = 6, 20, 1


def message(command, payload=b"", data_type=0, count=0, first=0, second=0):
    payload += bytes(-len(payload) % 8)
    return struct.pack(">HHHHIIII", command, 0xFFFF, data_type, 0, first, second, len(payload), count) + payload


class Bare:
    """A client that does only what it is told. Its one channel has the number 0."""

    def __init__(self, server, name, user="someone", host="somewhere"):
        self.socket = socket.create_connection(("127.0.0.1", server.port), PATIENCE_S)
        self.stream = self.socket.makefile("rb")
        names = message(USER, user.encode() + b"\0") + message(HOST, host.encode() + b"\0")
        self.socket.sendall(names + message(CREATE, name.encode() + b"\0", second=13))
        self.rights = self.next(RIGHTS)[1]
        self.next(CREATE)

    def next(self, wanted):
        """The two parameters and the payload of the next message with this command."""
        while True:
            command, size, _, _, first, second = struct.unpack(">HHHHII", self.stream.read(16))
            if size == 0xFFFF:
                size, _ = struct.unpack(">II", self.stream.read(8))
            payload = self.stream.read(size)
            if command == wanted:
                return first, second, payload

    def get(self):
        self.socket.sendall(message(GET, b"", DOUBLE, 1))
        return struct.unpack(">d", self.next(GET)[2])[0]

    def put(self, value, count=1):
        self.socket.sendall(message(PUT, struct.pack(">d", value) * count, DOUBLE, count))
        return self.next(PUT)[0]

    def subscribe(self, data_type=DOUBLE):
        self.socket.sendall(message(SUBSCRIBE, bytes(12) + b"\0\1", data_type))

    def close(self):
        self.stream.close()
        self.socket.close()


def kibibytes(server, what):
    return int(re.search(rf"{what}:\s+(\d+)", Path(f"/proc/{server.process.pid}/status").read_text())[1])


def iocctl(server, *words, **env):
    command = [BIN_DIR / "iocctl", *words]
    return subprocess.run(command, env={**server.env, **env}, capture_output=True, text=True, timeout=PATIENCE_S)


def test_pyepics_reads_writes_and_follows(ioc):
    ioc(DATABASE).client("""
import epics, queue
seen = queue.Queue()
level = epics.PV('level', callback=lambda value, severity, **_: seen.put((value, severity)))
assert seen.get(timeout=20) == (1.5, 0) and level.get_ctrlvars()['units'] == 'V'
level.put(10, wait=True)
assert seen.get(timeout=20) == (10, 1)
assert epics.caput('valve', 'open', wait=True) == 1 and epics.caget('valve', as_string=True) == 'open'
assert epics.caput('wave', range(100000), wait=True) == 1 and list(epics.caget('wave')) == list(range(100000))
""")


def test_a_count_above_the_capacity_is_padded_up_to_a_limit(ioc):
    client = Bare(
        ioc({"main.db": "record(waveform, w) { field(FTVL, DOUBLE) field(NELM, 2) field(INP, [1, 2]) }"}), "w"
    )
    for command, mask in (GET, b""), (SUBSCRIBE, bytes(12) + b"\0\1"):
        client.socket.sendall(message(command, mask, DOUBLE, 4))
        assert struct.unpack(">4d", client.next(command)[2]) == (1, 2, 0, 0)
    client.socket.sendall(message(GET, b"", DOUBLE, (2 << 20) + 1))
    assert b"count is not valid" in client.next(ERROR)[2]
    assert client.get() == 1


def test_caproto_reads_and_writes(ioc):
    ioc(DATABASE).client("""
from caproto.sync.client import read, write
write('wave', [1, 2, 3], notify=True, repeater=False)
assert list(read('wave.[1:2]', repeater=False).data) == [2, 3]
assert read('valve', data_type='control', force_int_enums=True, repeater=False).metadata.enum_strings == (b'shut', b'open')
""")


@pytest.mark.parametrize("base", [False, True])
def test_iocctl_gets_puts_and_monitors(ioc, base):
    server = ioc(DATABASE, base=base)
    assert iocctl(server, "put", "level", "12").stdout == "level 12.0 HIGH MINOR\n"
    assert iocctl(server, "put", "wave", "1", "-2.5").stdout == "wave [1.0, -2.5]\n"
    assert iocctl(server, "put", "valve.DESC$", "x" * 40).stdout == f'valve.DESC$ "{"x" * 40}"\n'
    assert iocctl(server, "info", "wave").stdout == f"wave double[1250000] read-write at 127.0.0.1:{server.port}\n"
    assert re.fullmatch(r'valve 2\S+Z "shut"\n', iocctl(server, "monitor", "--count=1", "valve").stdout)
    partly = iocctl(server, "get", "--timeout=1", "valve", "absent")
    assert (partly.returncode, partly.stdout) == (1, 'valve "shut"\n') and "absent: not found" in partly.stderr
    assert "the write failed" in iocctl(server, "put", "level", "much").stderr


def test_clients_that_stop_reading_a_large_array_cost_no_more_memory_and_resume_on_the_newest(ioc):
    server = ioc(DATABASE)
    writer, stopped = Bare(server, "wave"), [Bare(server, "wave") for _ in range(3)]
    for client in stopped:
        client.subscribe()
    resident = []
    for value in range(1, 31):
        assert writer.put(value, 1_250_000) == NORMAL
        resident.append(kibibytes(server, "VmRSS"))
    assert min(resident[-5:]) < max(resident[3:8]) + 12_000
    for client in stopped:
        seen = [0]
        while seen[-1] != 30:
            payload = client.next(SUBSCRIBE)[2]
            assert payload == payload[:8] * (len(payload) // 8)
            seen.append(struct.unpack(">d", payload[:8])[0])
        assert len(seen) < 10


def test_no_reader_gets_a_torn_array_or_time_stamp(ioc):
    server = ioc({"main.db": """
        record(waveform, source) { field(FTVL, DOUBLE) field(NELM, 20000) field(FLNK, copy) }
        record(waveform, copy) { field(FTVL, DOUBLE) field(NELM, 20000) field(INP, source) }"""})  # fmt: skip
    writer, reader, stamps = Bare(server, "source"), Bare(server, "copy"), {}
    writer.put(0, 20000)
    for value in range(1, 400):
        writer.socket.sendall(message(WRITE, struct.pack(">d", value) * 20000, DOUBLE, 20000))
        reader.socket.sendall(message(GET, b"", TIME_DOUBLE) * 3)
        for _ in range(3):
            payload = reader.next(GET)[2]
            assert payload[16:] == payload[16:24] * 20000
            assert stamps.setdefault(payload[16:24], payload[4:12]) == payload[4:12]
    assert len(stamps) > 1


def test_crowds_that_come_and_go_leave_no_memory_or_descriptor_behind(ioc):
    server = ioc(DATABASE)
    descriptors, locked, resident = os.listdir(f"/proc/{server.process.pid}/fd"), kibibytes(server, "VmLck"), []
    for _ in range(20):
        crowd = [Bare(server, "level") for _ in range(500)]
        for client in crowd:
            client.subscribe()
            client.close()
        while "\n0 clients, 0 channels, 0 subscriptions" not in server.shell("casr"):
            time.sleep(0.01)
        resident.append(kibibytes(server, "VmRSS"))
    assert os.listdir(f"/proc/{server.process.pid}/fd") == descriptors
    assert kibibytes(server, "VmLck") <= locked and resident[-1] < resident[2] + 1000


def test_two_iocs_share_a_port_setting_and_both_are_found(ioc):
    port = str(free_port())
    settings = {"EPICS_CAS_SERVER_PORT": port, "EPICS_CA_ADDR_LIST": f"127.255.255.255:{port}"}
    first, second = (ioc({"main.db": f"record(ao, {name}) {{ field(VAL, 7) }}"}, env=settings) for name in "ab")
    fallback = re.search(r"uses TCP port (\d+)", second.console)[1]
    assert f"TCP 127.0.0.1:{port}" in first.shell("casr") and f"TCP 127.0.0.1:{fallback}" in second.shell("casr")
    both = "import epics; assert epics.caget_many(['a', 'b'], connection_timeout=20) == [7, 7]"
    first.client(both)
    first.env.update(EPICS_CA_ADDR_LIST="", EPICS_CA_NAME_SERVERS=f"127.0.0.1:{port} 127.0.0.1:{fallback}")
    first.client(both)
    assert iocctl(first, "get", "a", "b").returncode == 0


def test_each_listed_interface_answers_and_an_ignored_host_gets_nothing(ioc):
    server = ioc(
        DATABASE, env={"EPICS_CAS_INTF_ADDR_LIST": "127.0.0.1 127.0.0.2", "EPICS_CAS_IGNORE_ADDR_LIST": "127.0.0.3"}
    )
    assert "at 127.0.0.2:" in iocctl(server, "info", "level", EPICS_CA_ADDR_LIST="127.0.0.2").stdout
    with socket.socket(type=socket.SOCK_DGRAM) as ignored, socket.socket(type=socket.SOCK_DGRAM) as heard:
        ignored.bind(("127.0.0.3", 0))
        for asker in ignored, heard:
            asker.sendto(message(SEARCH, b"level\0", 5, 13) * 2, ("127.0.0.1", server.port))
        heard.settimeout(PATIENCE_S)
        assert len(heard.recv(2000)) == 16 + 2 * 24
        with pytest.raises(BlockingIOError):
            ignored.recv(2000, socket.MSG_DONTWAIT)


def test_beacons_count_up_and_name_the_port(ioc):
    with socket.socket(type=socket.SOCK_DGRAM) as repeater:
        repeater.bind(("127.0.0.1", 0))
        repeater.settimeout(PATIENCE_S)
        server = ioc(DATABASE, env={"EPICS_CAS_BEACON_PORT": str(repeater.getsockname()[1])})
        for number in range(4):
            assert struct.unpack(">HHHHII", repeater.recv(99)) == (BEACON, 0, 13, server.port, number, 0x7F000001)


def test_nonsense_costs_its_sender_alone_and_is_logged_at_a_bounded_rate(ioc):
    server = ioc(DATABASE)
    bystander = Bare(server, "level")
    too_large = struct.pack(">HHHHIIII", WRITE, 0xFFFF, DOUBLE, 0, 0, 0, 1 << 28, 1)
    for nonsense in [message(99), message(GET, b"", DOUBLE, 1, 77), too_large] * 10:
        client = Bare(server, "level")
        client.socket.sendall(nonsense)
        assert b"drops this client" in client.next(ERROR)[2] and client.stream.read() == b""
    assert bystander.get() == 1.5
    server.wait_for("above the limit of")
    assert server.console.count("is dropped") <= 20


@pytest.mark.parametrize("lowered_later", [False, True])
def test_running_out_of_descriptors_is_survived(ioc, lowered_later):
    server = ioc(DATABASE, wrapper=[] if lowered_later else ["prlimit", "--nofile=80"])
    if lowered_later:
        subprocess.run(["prlimit", f"--pid={server.process.pid}", "--nofile=40"], check=True)
    early = Bare(server, "level")
    crowd = [socket.create_connection(("127.0.0.1", server.port)) for _ in range(100)]
    server.wait_for("clients must wait" if lowered_later else "turned away")
    assert early.get() == 1.5
    for client in crowd:
        client.close()
    assert iocctl(server, "get", "--timeout=20", "level").stdout == "level 1.5\n"


RULES = """
UAG(operators) { $(WHO) }
HAG(consoles) { Desk }
HAG(here) { 127.0.0.1 }
HAG(elsewhere) { 127.0.0.9 }
ASG(DEFAULT) {
    RULE(1, READ) { HAG(here) }
    RULE(1, WRITE, TRAPWRITE) { UAG(operators) HAG(consoles, elsewhere) }
}"""


def test_rights_follow_user_and_host_and_trapped_puts_are_logged(ioc):
    server = ioc({**DATABASE, "site.acf": RULES}, options=["-m", "WHO=op", "-a", "site.acf"])
    claims = [("op", "DESK"), ("guest", "desk"), ("op", "attic"), ("op", "127.0.0.9")]
    operator, *others = (Bare(server, "level", *claim) for claim in claims)
    assert [client.rights for client in (operator, *others)] == [3, 1, 1, 1]
    assert others[0].put(3) != NORMAL and operator.put(2.25) == NORMAL
    server.wait_for("level.VAL old=1.5 new=2.25")
    assert "put: op@desk (127.0.0.1:" in server.console and "new=3" not in server.console
    assert 'UAG("operators") {"op"}' in server.shell("asdbdump")


def test_a_bad_access_file_never_opens_access(ioc):
    refused = ioc({**DATABASE, "site.acf": "ASG(DEFAULT) { RULE(1, WRIT) }"}, options=["-a", "site.acf"], wait=False)
    refused.wait_for("site.acf:1:")
    assert refused.stop() == 1
    server = ioc({**DATABASE, "site.acf": "ASG(DEFAULT) { RULE(1, READ) }"}, options=["-a", "site.acf"])
    (server.folder / "site.acf").write_text("ASG(DEFAULT) { RULE(1, WRITE)")
    assert "error" in server.shell("asInit")
    client = Bare(server, "level")
    assert client.rights == 1
    (server.folder / "site.acf").write_text("ASG(DEFAULT) { RULE(1, WRITE) }")
    server.shell("asInit")
    assert client.next(RIGHTS)[1] == 3
