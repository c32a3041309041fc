"""A running guest, and the IOCs in it. Everything goes in lock-step, as an emulator's speed means nothing."""

import contextlib
import json
import re
import shlex
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from conftest import BIN_DIR, LOOPBACK

from . import initramfs, packages

PATIENCE_S = 90
IOMMU = ("-device", "intel-iommu,intremap=on")


def eventually(holds: Callable[[], object]) -> None:
    """Waits until `holds` gives something true."""
    deadline = time.monotonic() + PATIENCE_S
    while not holds():
        assert time.monotonic() < deadline, "it did not happen in time"
        time.sleep(0.02)


class Guest:
    """A root shell in the guest, and QEMU's monitor. The folder `share` is the guest's /share."""

    def __init__(self, share: Path, shell: socket.socket, monitor: socket.socket) -> None:
        self.share = share
        self._shell, self._monitor = shell.makefile("rwb"), monitor.makefile("rwb")
        self._read_until(rb"guest-ready\n")
        self.qmp("qmp_capabilities")

    def run(self, command: str, status: int = 0) -> str:
        """Runs a shell command, which must end with `status`, and returns what it printed on either stream."""
        self._shell.write(f'({command}\n) </dev/null; echo "guest-status=$?"\n'.encode())
        self._shell.flush()
        output, ending = self._read_until(rb"guest-status=\d+\n").rsplit("guest-status=", 1)
        assert int(ending) == status, f"`{command}` ended with {ending}{output}"
        return output

    def qmp(self, command: str, **arguments: object) -> Any:
        """Gives QEMU a command, such as `device_del`, and returns its answer."""
        self._monitor.write(json.dumps({"execute": command, "arguments": arguments}).encode() + b"\n")
        self._monitor.flush()
        while not {"return", "error"} & (reply := json.loads(self._monitor.readline())).keys():
            pass
        assert "return" in reply, reply
        return reply["return"]

    def has_device(self, name: str) -> bool:
        """Whether QEMU has a device with this `id`. One goes only once the guest has let go of it."""
        return any(child["name"] == name for child in self.qmp("qom-list", path="/machine/peripheral"))

    def folder(self, files: Mapping[str, str]) -> str:
        """Makes a shared folder that holds `files`, and returns the guest's path to it."""
        folder = Path(tempfile.mkdtemp(dir=self.share))
        folder.chmod(0o755)
        for name, content in files.items():
            (folder / name).write_text(content)
            (folder / name).chmod(0o644)
        return f"/share/{folder.name}"

    @contextlib.contextmanager
    def ioc(self, files: Mapping[str, str]) -> Iterator["Ioc"]:
        """Runs `iocd st.cmd` among `files`. It must still be alive at the end, and stop cleanly."""
        ioc = Ioc(self, self.folder(files))
        try:
            ioc.shell("")
            yield ioc
            assert ioc.stop() == 0
        finally:
            print(ioc.console)  # pytest shows it if the test failed.
            ioc.kill()

    def _read_until(self, ending: bytes) -> str:
        text = b""
        while not re.search(ending, text):
            line = self._shell.readline()
            assert line, f"the guest has stopped, after {text!r}"
            text += line
        return text.decode(errors="replace")


class Ioc:
    """An IOC in the guest, whose shell reads a named pipe and writes to the shared folder."""

    def __init__(self, guest: Guest, folder: str) -> None:
        self._guest, self._syncs = guest, 0
        self._folder, self._input = guest.share / Path(folder).name, f"/tmp/{Path(folder).name}"
        (self._folder / "console").touch()
        settings = " ".join(f"{name}={value}" for name, value in LOOPBACK.items())
        iocd = f"{settings} iocd st.cmd <&3 & echo $! >pid; wait $!; echo $? >status"
        guest.run(f"cd {folder}; mkfifo {self._input}; exec 3<>{self._input}; ({iocd}) >>console 2>&1 &")

    @property
    def console(self) -> str:
        """All that it has printed, on either stream."""
        return (self._folder / "console").read_text(errors="replace")

    def shell(self, *lines: str) -> str:
        """Runs shell commands to their end, and returns what was printed meanwhile."""
        self._syncs += 1
        start, mark = len(self.console), f"sync-{self._syncs}."
        self._send(*lines, f"echo {mark}")
        eventually(lambda: mark in self.console[start:] or self._read("status"))
        assert not self._read("status"), "the IOC has ended"
        return self.console[start:].partition(mark)[0]

    def get(self, pv: str) -> str:
        """A field's value as `dbgf` prints it, without its type, its quotes or its hexadecimal form."""
        value = re.search(r"DBF_\S+:\s+(.*?)(?: = 0x\w+)?\s*$", self.shell(f"dbgf {pv}"), re.MULTILINE)
        assert value, f"cannot read {pv}"
        return value[1].strip('"')

    def put(self, pv: str, value: object) -> None:
        """Writes a field, which processes its record as `dbpf` does."""
        assert "DBF_" in self.shell(f'dbpf {pv} "{value}"')

    def stop(self) -> int:
        """Ends the IOC, and returns its exit status."""
        self._send("exit")
        eventually(lambda: self._read("status"))
        return int(self._read("status"))

    def kill(self) -> None:
        """Ends the IOC at once, if it still runs."""
        if not self._read("status"):
            self._guest.run(f"kill -9 {self._read('pid')}")
            eventually(lambda: self._read("status"))

    def _send(self, *lines: str) -> None:
        # Opened both ways, the pipe does not wait for a reader that has died.
        self._guest.run(f"printf '%s\\n' {shlex.join(lines)} 1<>{self._input}")

    def _read(self, name: str) -> str:
        file = self._folder / name
        return file.read_text().strip() if file.exists() else ""


@contextlib.contextmanager
def boot(
    hardware: Sequence[str] = (), modules: Sequence[str] = (), init: str = initramfs.INIT, kernel_options: str = ""
) -> Iterator[Guest]:
    """Boots a guest that has iocd and iocctl, and no network. `hardware` is more arguments for QEMU."""
    tools = packages.unpack("qemu-system-x86", "qemu-system-common", "qemu-system-data", "seabios", "busybox-static")
    kernel, programs = packages.kernel(), [BIN_DIR / "iocd", BIN_DIR / "iocctl"]
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="guest")))
        (folder / "share").mkdir()
        (folder / "share").chmod(0o755)
        busybox = next(tools.glob("**/bin/busybox"))
        (folder / "initramfs").write_bytes(initramfs.build(busybox, kernel, modules, programs, init))
        (shell, far_shell), (monitor, far_monitor) = socket.socketpair(), socket.socketpair()
        for end in shell, monitor:
            stack.enter_context(end).settimeout(PATIENCE_S)
        command = [
            *(
                f"{tools}/usr/bin/qemu-system-x86_64",
                "-L",
                f"{tools}/usr/share/qemu",
                "-L",
                f"{tools}/usr/share/seabios",
            ),
            *"-machine q35 -accel tcg,thread=multi -cpu max -smp 2 -m 512".split(),
            *"-nodefaults -display none -nic none -no-reboot -serial stdio".split(),
            *("-kernel", f"{kernel}/vmlinux", "-initrd", "initramfs"),
            # Without the last two, a busy host makes the kernel distrust its clocks.
            *("-append", f"{kernel_options} console=ttyS0 intel_iommu=on panic=-1 quiet tsc=reliable no_timer_check"),
            *hardware,
            *("-fsdev", "local,id=share,path=share,security_model=none"),
            *("-device", "virtio-9p-pci,fsdev=share,mount_tag=share,addr=1e"),
            *("-chardev", f"socket,id=shell,fd={far_shell.fileno()}", "-device", "virtio-serial-pci,addr=1d"),
            *("-device", "virtserialport,chardev=shell,nr=1"),
            *("-chardev", f"socket,id=qmp,fd={far_monitor.fileno()}", "-mon", "qmp,mode=control"),
        ]
        with far_shell, far_monitor, open(folder / "log", "w") as log:
            qemu = subprocess.Popen(
                command,
                cwd=folder,
                env=packages.environment(tools),
                pass_fds=[far_shell.fileno(), far_monitor.fileno()],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )
        try:
            yield Guest(folder / "share", shell, monitor)
        finally:
            qemu.kill()
            qemu.wait()
            print((folder / "log").read_text(errors="replace"))
