"""A guest's root file system: busybox, kernel modules, and programs of this machine with their libraries."""

import lzma
import re
import stat
import subprocess
from collections.abc import Iterable, Mapping
from pathlib import Path, PurePosixPath

# The shell is on a virtio port: an emulated UART's input can stall, and tests may want the UARTs.
INIT = """#!/bin/busybox sh
/bin/busybox mkdir -p /proc /sys /dev /tmp /run /share
/bin/busybox --install -s /bin
export PATH=/bin
mount -t proc proc /proc; mount -t sysfs sys /sys; mount -t devtmpfs dev /dev; chmod 1777 /tmp
for module in /modules/*; do insmod $module; done
mount -t 9p -o trans=virtio,version=9p2000.L share /share
ip link set lo up
until [ -e /dev/vport*p1 ]; do sleep 0.1; done
exec <>$(echo /dev/vport*p1) >&0 2>&0
echo guest-ready
exec sh
"""
OWN_MODULES = ("virtio_pci", "virtio_console", "9pnet_virtio", "9p")
USERS = "root:x:0:0::/:/bin/sh\nnobody:x:65534:65534::/tmp:/bin/sh\n"


def build(busybox: Path, kernel: Path, modules: Iterable[str], programs: Iterable[Path], init: str = INIT) -> bytes:
    """An archive in which `init` finds the programs in /bin, and the modules in /modules, sorted in loading order."""
    files = {"init": init.encode(), "etc/passwd": USERS.encode(), "bin/busybox": busybox.read_bytes()}
    for position, (name, code) in enumerate(_with_dependencies(kernel, [*OWN_MODULES, *modules]).items()):
        files[f"modules/{position:02}-{name}.ko"] = code
    for program in programs:
        files[f"bin/{program.name}"] = program.read_bytes()
        libraries = re.findall(r"/\S+(?= \(0x)", subprocess.check_output(["ldd", program], text=True))
        files.update({library[1:]: Path(library).read_bytes() for library in libraries})
    return _cpio(files)


def _with_dependencies(kernel: Path, names: Iterable[str]) -> dict[str, bytes]:
    paths = {path.name.split(".")[0].replace("-", "_"): path for path in kernel.rglob("*.ko*")}
    ordered: dict[str, bytes] = {}

    def add(name: str) -> None:
        # One that has no file is built into this kernel.
        if name in paths and name not in ordered:
            code = paths[name].read_bytes()
            code = lzma.decompress(code) if paths[name].suffix == ".xz" else code
            for needed in b",".join(re.findall(rb"\0depends=([^\0]*)", code)).decode().split(","):
                add(needed.replace("-", "_"))
            ordered[name] = code

    for name in names:
        add(name)
    return ordered


def _cpio(files: Mapping[str, bytes]) -> bytes:
    """The `newc` format, with everything owned by root and open to all."""
    folders = sorted({str(folder) for name in files for folder in PurePosixPath(name).parents})
    entries = [(name, stat.S_IFDIR, b"") for name in folders]
    entries += [(name, stat.S_IFREG, content) for name, content in files.items()]
    archive = bytearray()
    for inode, (name, kind, content) in enumerate([*entries, ("TRAILER!!!", 0, b"")]):
        fields = [inode, kind | 0o755, 0, 0, 1, 0, len(content), 0, 0, 0, 0, len(name.encode()) + 1, 0]
        for part in (("070701" + "".join(f"{field:08x}" for field in fields) + name + "\0").encode(), content):
            archive += part
            archive += bytes(-len(archive) % 4)
    return bytes(archive)
