"""What the pvAccess tests share. p4p is the client, and Base with PVXS is the judge."""

import queue
import socket
import struct
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy
import pytest
from p4p import Value
from p4p.client.thread import Context
from p4p.util import ThreadedWorkQueue

from conftest import Ioc, free_port
from probes import PATIENCE_S


@pytest.fixture(name="pva")
def pva_fixture(ioc: Callable[..., Ioc]) -> Iterator[Callable[..., Ioc]]:
    """Starts IOCs on pvAccess ports of their own. Each has `pva`, a p4p client, and `tcp` and `udp`, its ports."""
    clients: list[Context] = []
    in_order = ThreadedWorkQueue(maxsize=0, daemon=True).start()

    def start(
        database: str,
        script: str | None = None,
        *,
        base: bool = False,
        options: Sequence[str] = (),
        env: Mapping[str, str] | None = None,
        files: Mapping[str, str] | None = None,
        udp: int | None = None,
    ) -> Ioc:
        tcp, udp = free_port(), udp or free_port()
        env = {"EPICS_PVAS_SERVER_PORT": str(tcp), "EPICS_PVA_BROADCAST_PORT": str(udp), **(env or {})}
        options = ["-p", *options] if base else options
        running = ioc({"main.db": database, **(files or {})}, script, env=env, base=base, options=options)
        running.tcp, running.udp, running.connect = tcp, udp, connect
        running.pva = connect(EPICS_PVA_ADDR_LIST=f"127.0.0.1:{udp}")
        return running

    def connect(**settings: str) -> Context:
        confined = {"EPICS_PVA_AUTO_ADDR_LIST": "NO", "EPICS_PVA_BROADCAST_PORT": str(free_port())}
        clients.append(Context("pva", conf={**confined, **settings}, useenv=False, nt=False))
        clients[-1].in_order = in_order
        return clients[-1]

    yield start
    for client in clients:
        client.close()
    in_order.stop()


def plain(value: Any) -> Any:
    """A value as dictionaries and lists that compare equal, with a time stamp reduced to whether it is set."""
    if isinstance(value, Value):
        return plain(value.todict())
    if isinstance(value, dict):
        if "secondsPastEpoch" in value:
            return {"is_set": value["secondsPastEpoch"] > 631152000, "userTag": value["userTag"]}
        return {name: plain(part) for name, part in value.items()}
    if isinstance(value, (list, numpy.ndarray)):
        return [plain(part) for part in value]
    return "NaN" if value != value else value


def differences(ours: object, theirs: object, path: str = "") -> list[str]:
    """Each place where two nestings of dictionaries and lists differ."""
    if isinstance(ours, dict) and isinstance(theirs, dict) and list(ours) == list(theirs):
        return [line for key in ours for line in differences(ours[key], theirs[key], f"{path}/{key}")]
    if isinstance(ours, (list, tuple)) and isinstance(theirs, (list, tuple)) and len(ours) == len(theirs):
        return differences(dict(enumerate(ours)), dict(enumerate(theirs)), path)
    return [] if ours == theirs else [f"{path}: {ours!r:.100} is not {theirs!r:.100}"]


class Updates:
    """A monitor's updates, one at a time."""

    def __init__(self, client: Context, name: str, request: str | None = None) -> None:
        self.queue: queue.Queue[Value] = queue.Queue()
        self.subscription = client.monitor(name, self.queue.put, request=request, queue=client.in_order)

    def next(self) -> Value:
        return self.queue.get(timeout=PATIENCE_S)


def text(words: str) -> bytes:
    return bytes([len(words)]) + words.encode()


class Bare:
    """A big-endian client with one channel, which reads only when it is told to."""

    def __init__(self, server: Ioc, name: str) -> None:
        self.socket = socket.create_connection(("127.0.0.1", server.tcp), PATIENCE_S)
        self.stream = self.socket.makefile("rb")
        self.send(1, bytes(8) + text("anonymous") + b"\xff")
        self.send(7, struct.pack(">HI", 1, 1) + text(name))
        self.sid = self.next(7)[4:8][::-1]

    def send(self, command: int, payload: bytes, flags: int = 0) -> None:
        self.socket.sendall(struct.pack(">BBBBI", 0xCA, 2, 0x80 | flags, command, len(payload)) + payload)

    def subscribe(self) -> None:
        self.send(13, self.sid + bytes(4) + b"\x08\xff")
        self.send(13, self.sid + bytes(4) + b"\x44")
        self.next(13)

    def next(self, wanted: int) -> bytes:
        while True:
            _, _, flags, command, size = struct.unpack("<BBBBI", self.stream.read(8))
            payload = b"" if flags & 1 else self.stream.read(size)
            if command == wanted and not flags & 1:
                return payload
