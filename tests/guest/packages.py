"""Debian packages, unpacked into the user's cache. Nothing is installed, and nothing needs root."""

import fcntl
import hashlib
import lzma
import os
import platform
import re
import shutil
import subprocess
from collections.abc import Callable
from pathlib import Path

CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "rtioc-guest"
KERNEL_PACKAGE = "linux-image-rt-amd64"


class Unavailable(Exception):
    """This machine cannot fetch what a guest needs."""


def unpack(*names: str) -> Path:
    """A tree that holds these packages, and those of their dependencies that this machine lacks."""

    def fill(tree: Path) -> None:
        plan = _apt("apt-get", "install", "--dry-run", "--no-install-recommends", *names)
        _extract(tree, {*names, *re.findall(r"^Inst (\S+)", plan, re.MULTILINE)})

    return _cached(names, fill)


def kernel() -> Path:
    """A tree that holds Debian's PREEMPT_RT kernel as `vmlinux`, and its modules."""

    def fill(tree: Path) -> None:
        image = re.search(r"Depends: (linux-image-\S+)", _apt("apt-cache", "depends", KERNEL_PACKAGE))
        if not image:
            raise Unavailable(f"apt offers no {KERNEL_PACKAGE}")
        _extract(tree, {image[1]})
        # The emulator would take longer to decompress it than to boot it.
        packed = next(tree.glob("boot/vmlinuz-*")).read_bytes()
        (tree / "vmlinux").write_bytes(lzma.LZMADecompressor().decompress(packed[packed.index(b"\xfd7zXZ\0") :]))

    return _cached((KERNEL_PACKAGE,), fill)


def debian() -> Path:
    """A disk that holds this machine's release of Debian, with systemd and udev. Only root can make one."""
    tools = unpack("mmdebstrap", "e2fsprogs")

    def fill(tree: Path) -> None:
        release = platform.freedesktop_os_release()["VERSION_CODENAME"]
        targets = _apt("apt-get", "indextargets", "--format", "deb $(REPO_URI) $(RELEASE) $(COMPONENT)")
        sources = sorted({line for line in targets.splitlines() if line.endswith(f" {release} main")})
        options = ["--variant=apt", "--include=systemd,systemd-sysv,udev,kmod,dbus", "--mode=root"]
        options += [f"--dpkgopt=path-exclude=/usr/share/{folder}/*" for folder in ("doc", "locale", "man")]
        options += [f"--aptopt={file}" for file in Path("/etc/apt/apt.conf.d").glob("*prox*")]
        env = {**environment(tools), "PATH": f"{tools}/usr/bin:{tools}/sbin:{os.environ['PATH']}:/sbin"}
        for command in (
            ["mmdebstrap", "--quiet", *options, release, f"{tree}/root", *sources],
            ["mke2fs", "-q", "-t", "ext4", "-d", f"{tree}/root", f"{tree}/disk", "900M"],
        ):
            subprocess.run(command, env=env, stdin=subprocess.DEVNULL, check=True)
        shutil.rmtree(tree / "root")

    return _cached(("debian",), fill) / "disk"


def environment(tree: Path) -> dict[str, str]:
    """The environment in which the programs of an unpacked tree run."""
    libraries = f"{tree}/usr/lib/x86_64-linux-gnu:{tree}/lib/x86_64-linux-gnu"
    return {**os.environ, "LD_LIBRARY_PATH": libraries, "PATH": f"{tree}/usr/bin:{os.environ['PATH']}"}


def _cached(names: tuple[str, ...], fill: Callable[[Path], None]) -> Path:
    if platform.machine() != "x86_64" or not shutil.which("apt-get"):
        raise Unavailable(f"only an x86-64 Debian machine can fetch {', '.join(names)}")
    # What was unpacked depends on what is installed, and so on the release.
    key = hashlib.sha256(" ".join(names).encode() + Path("/etc/os-release").read_bytes()).hexdigest()[:12]
    tree, unfinished = CACHE / f"{names[0]}-{key}", CACHE / "unfinished"
    (CACHE / "lists/partial").mkdir(parents=True, exist_ok=True)
    with open(CACHE / "lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not tree.exists():
            shutil.rmtree(unfinished, ignore_errors=True)
            unfinished.mkdir()
            _apt("apt-get", "update")
            fill(unfinished)
            unfinished.rename(tree)
    return tree


def _extract(tree: Path, names: set[str]) -> None:
    _apt("apt-get", "download", *sorted(names), folder=tree)
    for package in list(tree.glob("*.deb")):
        subprocess.run(["dpkg", "-x", package, tree], check=True)
        package.unlink()


def _apt(program: str, *arguments: str, folder: Path = CACHE) -> str:
    """Runs apt on lists of its own, so that the machine's stay as they are."""
    settings = [f"Dir::State::Lists={CACHE}/lists", f"Dir::Cache={CACHE}", "Acquire::Retries=3"]
    command = [program, *(f"-o{setting}" for setting in settings), *arguments]
    done = subprocess.run(command, cwd=folder, env={**os.environ, "LC_ALL": "C"}, capture_output=True, text=True)
    if done.returncode != 0:
        raise Unavailable(f"`{program} {' '.join(arguments)}` failed:\n{done.stderr}")
    return done.stdout
