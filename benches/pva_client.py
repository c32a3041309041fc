"""A bare pvAccess client that loads a server: pva_client.py PORT get|monitor PREFIX CHANNELS SECONDS.

It decodes no values, so that the server sets the pace. A get is what PVXS's client sends for one: an operation is
made, run and destroyed. It prints `connected`, and later how many gets or updates it had in how many seconds.
"""

import socket
import struct
import sys
import time
from collections.abc import Iterable

VALIDATION, CREATE_CHANNEL, VALIDATED, GET, PUT, MONITOR, DESTROY_REQUEST = 1, 7, 9, 10, 11, 13, 15
HEADER = struct.Struct("<BBBBI")
INIT = b"\x08\x80\x00\x01\x05field\x80\x00\x00"
ELEMENTS = 1_000_000


class Client:
    def __init__(self, port: int) -> None:
        deadline = time.monotonic() + 5
        while (connection := socket.socket()).connect_ex(("127.0.0.1", port)):
            connection.close()
            assert time.monotonic() < deadline, "there is no server"
            time.sleep(0.02)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.socket, self.stream, self.room = connection, connection.makefile("rb", 1 << 16), bytearray(9 * ELEMENTS)

    def send(self, command: int, payloads: Iterable[bytes]) -> None:
        self.socket.sendall(b"".join(HEADER.pack(0xCA, 2, 0, command, len(each)) + each for each in payloads))

    def receive(self, wanted: int) -> memoryview:
        while True:
            _, _, flags, command, size = HEADER.unpack(self.stream.read(8))
            payload = memoryview(self.room)[: 0 if flags & 1 else size]
            self.stream.readinto(payload)
            if command == wanted and not flags & 1:
                return payload

    def step(self, command: int, operations: list[bytes], tail: bytes, least_bytes: int = 0) -> None:
        self.send(command, (operation + tail for operation in operations))
        for _ in operations:
            reply = self.receive(command)
            assert reply[5] == 0xFF and len(reply) >= least_bytes, bytes(reply[:200])


def main(port: str, mode: str, prefix: str, channels: str, seconds: str) -> None:
    client = Client(int(port))
    client.receive(VALIDATION)
    client.send(VALIDATION, [bytes(8) + b"\x09anonymous\xff"])
    client.receive(VALIDATED)
    names = [f"{prefix}{index}".encode() for index in range(int(channels))]
    client.send(CREATE_CHANNEL, (struct.pack("<HIB", 1, cid, len(name)) + name for cid, name in enumerate(names)))
    operations = [bytes(reply[4:8]) + bytes(reply[:4]) for reply in (client.receive(CREATE_CHANNEL) for _ in names)]
    least_bytes = 8 * ELEMENTS if prefix == "trace" else 0
    if least_bytes:
        client.step(PUT, operations, INIT)
        client.step(PUT, operations, struct.pack("<BBBBI", 0, 1, 2, 0xFE, ELEMENTS) + b"\x3f" * least_bytes)
        client.send(DESTROY_REQUEST, operations)
    if mode == "monitor":
        client.step(MONITOR, operations, INIT)
        client.send(MONITOR, (operation + b"\x44" for operation in operations))
        for _ in 3 * operations:
            client.receive(MONITOR)
    print("connected", flush=True)
    done, began = 0, time.monotonic()
    while time.monotonic() - began < float(seconds):
        if mode == "monitor":
            for _ in operations:
                client.receive(MONITOR)
        else:
            client.step(GET, operations, INIT)
            client.step(GET, operations, b"\x00", least_bytes)
            client.send(DESTROY_REQUEST, operations)
        done += len(operations)
    print(done, time.monotonic() - began, flush=True)
    sys.stdin.read()  # Leaving would cost the server CPU while it is being measured.


if __name__ == "__main__":
    main(*sys.argv[1:])
