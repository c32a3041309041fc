"""The package in a Debian guest with systemd and udev, from its installation to its removal."""

import json
import os
import re
import subprocess

import pytest

from conftest import BIN_DIR, ROOT

from . import packages
from .machine import IOMMU, boot, eventually

pytestmark = pytest.mark.skipif(os.geteuid() != 0, reason="only root can make the Debian guest's disk")

MODULES = ["virtio_blk", "crc32c_generic", "ext4", "vfio_iommu_type1", "vfio_pci"]
INIT = """#!/bin/busybox sh
/bin/busybox mkdir -p /proc /dev /root
/bin/busybox --install -s /bin
export PATH=/bin
mount -t proc proc /proc; mount -t devtmpfs dev /dev
for module in /modules/*; do insmod $module; done
until mount /dev/vda /root; do sleep 0.1; done
mkdir /root/share; mount -t 9p -o trans=virtio,version=9p2000.L,msize=262144 share /root/share
until [ -e /dev/vport*p1 ]; do sleep 0.1; done
cat >/root/etc/systemd/system/shell.service <<END
[Service]
ExecStart=/bin/sh -c 'exec <>$(echo /dev/vport*p1) >&0 2>&0; echo guest-ready; exec sh'
END
exec switch_root /root /sbin/init --unit=shell.service
"""
STALL = """#include <subRecord.h>
#include <registryFunction.h>
#include <epicsExport.h>
#include <unistd.h>
static long stall(subRecord *record) { return sleep((unsigned)record->a); }
epicsRegisterFunction(stall);
"""
SITE = """record("*", "demo:pid") { info(autosaveFields, VAL) }
record("*", "demo:heater") { info(safeValue, 7) }
record(sub, stall) { field(SNAM, stall) field(SCAN, ".5 second") }
"""
BEFORE_INIT = """dlload ./libstall.so
dbLoadRecords site.db
set_pass1_restoreFile info_settings.sav
rtCpuLatency 100
drvAsynSerialPortConfigure line /dev/ttyS1
iocInit
makeAutosaveFiles
create_monitor_set info_settings.req 0.5
"""
UNIT, SAVED = "rtioc@heater", "/var/lib/rtioc/heater/info_settings.savB"


@pytest.fixture
def guest(tmp_path):
    socket = tmp_path / "plant.sock"
    command = [BIN_DIR / "iocctl", "plant", "--until-eof", socket]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as plant:
        assert b"listening" in plant.stdout.readline()
        hardware = [*IOMMU, "-drive", f"file={packages.debian()},format=raw,if=virtio,snapshot=on", "-serial", "null"]
        hardware += ["-chardev", f"socket,id=plant,path={socket}", "-device", "ivshmem-doorbell,chardev=plant,addr=7"]
        with boot(hardware, MODULES, INIT, "isolcpus=1") as guest:
            yield guest
            print(guest.run(f"journalctl --no-pager -u {UNIT}"))


def get(guest, pv):
    return float(guest.run(f"iocctl --ioc heater dbgf {pv}").split()[1])


def show(guest, name):
    return guest.run(f"systemctl show --value -p {name} {UNIT}").strip()


def wait_for_restart(guest, count):
    eventually(lambda: show(guest, "NRestarts") == str(count) and show(guest, "SubState") == "running")


def settle(guest, setpoint):
    eventually(lambda: all(abs(get(guest, f"demo:{pv}") - setpoint) < 1 for pv in ("temperature", "heater")))


def heater_register(guest):
    script = r"vfioConfigure plant 1af4:1110 2\nregDevDisplay plant 0x40 4 4\n"
    return int(re.search(r"0040: (\w+)", guest.run(f"printf '{script}' | /share/iocd"))[1], 16)


def test_the_service_from_installation_to_removal(guest, build):
    package = os.path.basename(
        subprocess.check_output([ROOT / "packaging/deb", BIN_DIR, guest.share], text=True).strip()
    )
    script = re.sub(
        r"ivshmemConfigure.*", 'vfioConfigure("plant", "1af4:1110", 2)', (ROOT / "examples/pid/st.cmd").read_text()
    )
    files = guest.folder({"st.cmd": script.replace("iocInit\n", BEFORE_INIT), "site.db": SITE})
    (guest.share / "libstall.so").write_bytes(build("libstall.so", STALL).read_bytes())

    guest.run(f"mkdir /etc/rtioc && echo 1af4:1110 >/etc/rtioc/cards && dpkg -i /share/{package}")
    guest.run("cp /usr/bin/iocd /share; udevadm settle; iocctl devices | grep '1af4:1110.*vfio-pci'")
    guest.run(
        f"iocctl new --service heater && cp {files}/* /share/libstall.so /usr/share/rtioc/examples/pid/pid.db /etc/rtioc/heater"
    )
    guest.run(f"systemctl enable --now {UNIT} || (journalctl --no-pager -u {UNIT}; false)")

    # It is unprivileged, and yet real-time on the isolated CPU, with the kernel's interrupt thread above its own.
    status = guest.run(f"cat /proc/{show(guest, 'MainPID')}/status; id -u rtioc")
    assert f"Uid:\t{status.split()[-1]}\t" in status and "CapEff:\t0000000000000000" in status
    assert re.findall(r"warning: (\w+)", guest.run("iocctl logs")) == ["autosave"]  # It has no file yet.
    assert json.loads(guest.run("iocctl ports --json"))[0]["connected"]
    threads = {row["name"]: row for row in json.loads(guest.run("iocctl threads --json"))}
    ours = threads["irq-plant-0"]
    assert (ours["policy"], ours["priority"], ours["cpus"], threads["CAS"]["cpus"]) == (
        "FIFO",
        ours["wanted_priority"],
        [1],
        [0],
    )
    kernels = guest.run("chrt -p $(grep -l 'irq/.*vfio' /proc/[0-9]*/comm | cut -d/ -f3)")
    assert kernels.endswith(f"priority: {ours['priority'] + 1}\n")
    doctor = {each["check"]: each["ok"] for each in json.loads(guest.run("iocctl doctor --json", status=1))}
    assert [doctor[check] for check in ("kernel", "isolation", "IOMMU", "io_uring", "throttling")] == [True] * 4 + [
        False
    ]

    guest.run("useradd -G rtioc member && useradd stranger && runuser -u member -- iocctl dbpf demo:pid 45")
    assert "only root and the group rtioc" in guest.run("runuser -u stranger -- iocctl dbpf demo:pid 99", status=3)
    eventually(lambda: re.search(r"iocctl: member \(uid.*45", guest.run(f"journalctl --no-pager -u {UNIT}")))
    settle(guest, 45)

    eventually(lambda: "demo:pid.VAL 45" in guest.run(f"cat {SAVED}"))
    guest.run(f"systemctl kill -s KILL {UNIT}")
    wait_for_restart(guest, 1)
    assert get(guest, "demo:pid") == 45
    settle(guest, 45)

    guest.run("iocctl dbpf stall.A 1000")
    wait_for_restart(guest, 2)
    journal = guest.run(f"journalctl --no-pager -u {UNIT}")
    assert "a stall in scan-0.5" in journal and "Watchdog timeout" in journal and "status=70" in journal

    before = show(guest, "MainPID")
    guest.run(f"dpkg -i /share/{package}")
    assert show(guest, "MainPID") == before
    settle(guest, 45)
    guest.run("dpkg --purge rtioc && ! test -e /usr/bin/iocd")
    assert (show(guest, "ActiveState"), heater_register(guest)) == ("inactive", 700)
    guest.run(f"grep 'pid.VAL 45' {SAVED} && ls /etc/rtioc/cards /etc/rtioc/heater/st.cmd")
