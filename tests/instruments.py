"""What tests of ports talk to: a device that answers lines, and a GPIB bus behind either kind of gateway."""

import contextlib
import os
import re
import socket
import struct
import threading
import time
from collections.abc import Callable
from typing import Any, BinaryIO

from probes import eventually

Send = Callable[[bytes], object]
Talk = Callable[[BinaryIO, Send], None]

VERSION = b"Test GPIB adapter\r\n"


# What the current test has opened, and conftest closes.
OPENED = contextlib.ExitStack()


def listen(port: int) -> socket.socket:
    listener = socket.create_server(("127.0.0.1", port))

    @OPENED.callback
    def close() -> None:
        with contextlib.suppress(OSError), listener:
            listener.shutdown(socket.SHUT_RDWR)

    return listener


def serve(talk: Talk) -> int:
    """Returns the loopback port."""
    listener = listen(0)

    def accept() -> None:
        while listener.fileno() >= 0:
            with contextlib.suppress(OSError, struct.error), listener.accept()[0] as peer:
                peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                talk(peer.makefile("rb"), peer.sendall)

    threading.Thread(target=accept, daemon=True).start()
    return int(listener.getsockname()[1])


def serve_on_pty(talk: Talk) -> tuple[str, int]:
    """Returns the tty's path and a descriptor of it."""
    master, tty = os.openpty()
    OPENED.callback(os.close, tty)

    def run() -> None:
        with contextlib.suppress(OSError), open(master, "rb") as lines:
            talk(lines, lambda data: os.write(master, data))

    threading.Thread(target=run, daemon=True).start()
    return os.ttyname(tty), tty


class Bus:
    """Devices that answer with their address and the question. The one at 7 is too slow, and 8 never answers.

    `log` has each link that was made and each command that was given, with its address.
    """

    def __init__(self) -> None:
        self.said: dict[str, bytes] = {}
        self.asking: set[str] = set()
        self.log: list[tuple[str, str]] = []

    def read(self, address: str) -> bytes:
        time.sleep(0.4 if address == "7" else 0)
        return address.encode() + b":" + self.said.pop(address, b"news")

    def poll(self, address: str) -> int:
        status = 0x40 if address in self.asking else 0
        self.asking.discard(address)
        return status

    def prologix(self, lines: BinaryIO, send: Send) -> None:
        address = ""
        for line in lines:
            command, *words = line.decode().split()
            place = ",".join(str(int(word) % 96) for word in words if word.isdigit())
            if command == "++addr":
                address = place
            elif command == "++read":
                send(b"" if address == "8" else self.read(address) + b"\xef")
            elif command == "++spoll":
                send(b"%d\r\n" % self.poll(place))
            elif command in ("++srq", "++ver"):
                send(VERSION if command == "++ver" else b"%d\r\n" % bool(self.asking))
            elif command in ("++clr", "++trg", "++loc", "++llo"):
                self.log.append((command[2:], address))
            elif not command.startswith("++"):
                self.said[address] = re.sub(rb"\x1b(.)", rb"\1", line[:-1])

    def vxi11(self, stream: BinaryIO, send: Send) -> None:
        links, message = [], b""
        while True:
            call = stream.read(struct.unpack(">I", stream.read(4))[0] & 0x7FFFFFFF)
            words = struct.unpack(f">{len(call) // 4}I", call)
            procedure, arguments, data = words[5], words[10:], None
            if procedure == 3:
                results = [serve(self.vxi11)]
            elif procedure == 10:
                name = call[56 : 56 + arguments[3]].decode()
                self.log.append(("lock" if arguments[1] else "link", name))
                links.append(name.partition(",")[2])
                results = [0, len(links) - 1, 0, 1024]
            elif procedure == 11:
                message += call[60 : 60 + arguments[4]]
                if arguments[3] & 8:
                    self.said[links[arguments[0]]], message = message, b""
                results = [0, arguments[4]]
            elif procedure == 12 and links[arguments[0]] == "8":
                results, data = [15, 0], b""
            elif procedure == 12:
                results, data = [0, 4], self.read(links[arguments[0]])
            elif procedure == 13:
                results = [0, self.poll(links[arguments[0]])]
            elif procedure in (14, 15, 17):
                self.log.append(({14: "trg", 15: "clr", 17: "loc"}[procedure], links[arguments[0]]))
                results = [0]
            elif arguments[4] == 0x20001:
                results, data = [0], bytes([0, bool(self.asking)])
            else:
                self.log.append(({0x20000: "send", 0x20010: "ifc"}[arguments[4]], call[72 : 72 + arguments[7]].hex()))
                results, data = [0], b""
            results += [] if data is None else [len(data)]
            reply = struct.pack(f">{6 + len(results)}I", words[0], 1, 0, 0, 0, 0, *results) + (data or b"")
            reply += bytes(-len(reply) % 4)
            send(struct.pack(">I", 0x80000000 | len(reply)) + reply)


class Device:
    """Answers lines from `replies`: bytes, or a function of the device. `heard` is every line so far."""

    def __init__(self, replies: dict[str, Any] | None = None, port: int = 0) -> None:
        self.replies = replies or {}
        self.heard: list[str] = []
        self.connection: Any = None
        self.listener = listen(port)
        self.port = self.listener.getsockname()[1]
        threading.Thread(target=self.serve, daemon=True).start()

    def serve(self) -> None:
        with contextlib.suppress(OSError):
            while True:
                self.connection, _ = self.listener.accept()
                self.connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                for line in self.connection.makefile("rb"):
                    self.heard.append(line[:-1].decode("latin-1"))
                    reply = self.replies.get(self.heard[-1], b"")
                    reply(self) if callable(reply) else self.send(reply)

    def send(self, data: bytes) -> None:
        eventually(lambda: self.connection)
        self.connection.sendall(data)

    def vanish(self) -> None:
        for each in (self.listener, self.connection):
            each.shutdown(socket.SHUT_RDWR)
            each.close()
