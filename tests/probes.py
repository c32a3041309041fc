"""What tests of devices share: a card that the test drives, and ways to watch an IOC."""

import mmap
import os
import re
import socket
import struct
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

PATIENCE_S = 30


class Card:
    """An ivshmem card with one vector, whose registers and interrupt the test drives."""

    def __init__(self, path: Path) -> None:
        self.configure = f'ivshmemConfigure("card", "{path}")\n'
        self._memory_fd, self._vector = os.memfd_create("card"), os.eventfd(0)
        os.ftruncate(self._memory_fd, 4096)
        self.memory = mmap.mmap(self._memory_fd, 4096)
        self._listener = socket.create_server(str(path), family=socket.AF_UNIX)
        threading.Thread(target=self._greet, daemon=True).start()

    def _greet(self) -> None:
        self.connection, _ = self._listener.accept()
        for value, files in [(0, []), (1, []), (-1, [self._memory_fd]), (1, [self._vector])]:
            socket.send_fds(self.connection, [struct.pack("<q", value)], files)

    def set(self, offset: int, form: str, value: float) -> None:
        struct.pack_into("<" + form, self.memory, offset, value)

    def get(self, offset: int, form: str) -> Any:
        return struct.unpack_from("<" + form, self.memory, offset)[0]

    def ring(self, count: int = 1) -> None:
        os.eventfd_write(self._vector, count)

    def start(self, ioc: Callable[..., Any], database: str, before: str = "", **options: Any) -> Any:
        return ioc({"main.db": database}, f"{self.configure}{before}\ndbLoadRecords(main.db)\niocInit\n", **options)


def register(kind: str, name: str, address: str, fields: str = "") -> str:
    """A record on the card named `card`."""
    link = "OUT" if kind.endswith(("o", "out", "oDirect")) else "INP"
    return f'record({kind}, "{name}") {{ field(DTYP, "regDev") field({link}, "@card:{address}") {fields} }}\n'


def value(running: Any, name: str) -> str | float:
    """A field, as `dbgf` shows it."""
    text: str = re.findall(r"DBF_\w+:(.*)", running.shell(f"dbgf {name}"))[0].split(" = ")[0].strip()
    return text.strip('"') if text.startswith('"') else float(text)


def eventually(condition: Callable[[], object]) -> None:
    """Waits until `condition` holds."""
    deadline = time.monotonic() + PATIENCE_S
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)
