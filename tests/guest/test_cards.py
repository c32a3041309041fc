"""The real iocd drives QEMU's cards through the VFIO and UIO of a PREEMPT_RT kernel, and its 16550."""

import json
import re
import shlex
import subprocess
from pathlib import Path

import pytest

from conftest import BIN_DIR, ROOT
from instruments import serve

from .machine import IOMMU, boot, eventually

MODULES = ["vfio_iommu_type1", "vfio_pci", "uio_pci_generic"]
DATABASES = {name: (Path(__file__).parent / name).read_text() for name in ["edu.db", "dma.db"]}
IDENTITY = str(0x010000ED)
# Four edu cards: one that can be unplugged, one for UIO, one with no driver, and one in a group with a virtio device.
PLUGGED, UIO, SPARE, CROWDED = "0000:01:00.0", "0000:00:04.0", "0000:00:05.0", "0000:00:06.0"
CARDS = [
    "pcie-root-port,id=rp1,chassis=1,slot=7,addr=3",
    "edu,id=card,bus=rp1",
    "edu,addr=4",
    "edu,addr=5",
    "edu,addr=6.0,multifunction=on",
    "virtio-rng-pci,addr=6.1",
    "ivshmem-doorbell,chardev=plant,vectors=2,addr=7",
]
ACKNOWLEDGE = 'irqAck("edu", 0, 0x64, 0xffffffff, 0x24)'


def double(lines, send):
    """The instrument at the other end of /dev/ttyS1."""
    for line in lines:
        send(b"IS %d\r\n" % (2 * int(line.removeprefix(b"TWICE "))))


@pytest.fixture(scope="module")
def guest(tmp_path_factory):
    socket = tmp_path_factory.mktemp("plant") / "plant.sock"
    command = [BIN_DIR / "iocctl", "plant", "--until-eof", socket]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as plant:
        assert b"listening" in plant.stdout.readline()
        cards = [word for card in CARDS for word in ("-device", card)]
        line = f"socket,id=line,host=127.0.0.1,port={serve(double)}"
        uart = ["-chardev", line, "-device", "isa-serial,chardev=line,index=1"]
        with boot([*IOMMU, "-chardev", f"socket,id=plant,path={socket}", *cards, *uart], MODULES) as guest:
            assert guest.run("cat /sys/kernel/realtime") == "1\n"
            guest.run(f"iocctl bind {PLUGGED} && iocctl bind 1af4:1110 && iocctl bind --uio {UIO}")
            yield guest


def script(*lines):
    return {**DATABASES, "st.cmd": "\n".join(["on error break", *lines, "iocInit", ""])}


def refusal(guest, *lines, user="root"):
    folder = guest.folder({"st.cmd": "\n".join(["on error break", *lines, ""])})
    return guest.run(f"ulimit -l 64; su {user} -c {shlex.quote(f'iocd {folder}/st.cmd')}", status=1)


def check_registers(ioc):
    ioc.put("identity.PROC", 1)
    ioc.put("scratch", 12345)
    assert [ioc.get(pv) for pv in ["identity", "identity.SEVR", "inverted"]] == [IDENTITY, "NO_ALARM", str(~12345)]


def interrupt(ioc, times, start=("raise.PROC", 1)):
    goal = int(ioc.get("count")) + times
    ioc.put("goal", goal)
    ioc.put(*start)
    eventually(lambda: int(ioc.get("count")) >= goal)
    assert int(ioc.get("count")) == goal


def check_no_interrupt_is_lost(ioc):
    for times in [1, 1, 1, 997]:
        interrupt(ioc, times)
    # The first is not timed.
    eventually(lambda: "irq-edu-0: 999 interrupts timed, 0 missed" in ioc.shell("dbior edu"))


def check_dma(ioc, values):
    ioc.put("sent", values)
    for source, target, command in [(0x100000, 0x40000, 5), (0x40000, 0x101000, 7)]:
        ioc.shell(f"dbpf from {source}", f"dbpf to {target}", "dbpf bytes 32")
        interrupt(ioc, 1, start=("command", command))
    assert [float(value) for value in ioc.get("received").split()] == values


def check_priorities(guest, thread, handler):
    """Asks the kernel about our thread, and about its own for the interrupt of `handler`."""
    irq = int(guest.run(f"grep -F '{handler}' /proc/interrupts").split(":")[0])

    def scheduling(name):
        task = Path(guest.run(f"grep -l '^{name}' /proc/[0-9]*/task/*/comm 2>/dev/null | head -1").strip()).parent
        priority, policy = guest.run(f"cat {task}/stat").rpartition(") ")[2].split()[37:39]
        assert policy == "1", f"{name} is not SCHED_FIFO"
        return int(priority), guest.run(f"grep Cpus_allowed_list {task}/status").split()[1]

    priority, cpu = scheduling(thread)
    assert priority > scheduling("cbHigh")[0] > 50 and cpu.isdigit()
    assert scheduling(f"irq/{irq}-") == (priority + 1, cpu)
    assert guest.run(f"cat /proc/irq/{irq}/smp_affinity_list").strip() == cpu


@pytest.mark.parametrize(("kind", "handler"), [("intx", "vfio-intx"), ("msi", "vfio-msi[0]")])
def test_a_vfio_card_works_and_works_again_after_it_was_unplugged(guest, kind, handler):
    configure = [f'vfioConfigure("edu", "{PLUGGED}", 0, {kind})', 'dmaConfigure("buffer", "edu", 0x100000, 0x1020)']
    with guest.ioc(script(*configure, ACKNOWLEDGE, "dbLoadRecords edu.db", "dbLoadRecords dma.db")) as ioc:
        assert "warning" not in ioc.console
        check_registers(ioc)
        check_no_interrupt_is_lost(ioc)
        check_dma(ioc, [1.5, -2, 3e9, 4])
        check_priorities(guest, "irq-edu-0", handler)

        guest.qmp("device_del", id="card")
        eventually(lambda: PLUGGED not in guest.run("ls /sys/bus/pci/devices"))
        eventually(lambda: ioc.get("interrupt.SEVR") == "INVALID")
        ioc.shell("dbpf identity.PROC 1", "dbpf scratch 1", "dbpf connected.PROC 1")
        assert [ioc.get(f"{name}.SEVR") for name in ["identity", "scratch", "received"]] == ["INVALID"] * 3
        assert (ioc.get("identity"), ioc.get("connected")) == (IDENTITY, "no")

        eventually(lambda: not guest.has_device("card"))
        guest.qmp("device_add", driver="edu", id="card", bus="rp1")
        eventually(lambda: f"run `iocctl bind {PLUGGED}`" in ioc.shell("dbior edu"))
        guest.run(f"iocctl bind {PLUGGED}")
        eventually(lambda: "bytes, connected" in ioc.shell("dbior edu"))
        assert ioc.get("received.SEVR") == "INVALID", "the card has delivered nothing yet"
        check_registers(ioc)
        interrupt(ioc, 100)
        check_dma(ioc, [5, 6, 7, 8.25])
        assert [ioc.get(f"{name}.SEVR") for name in ["interrupt", "received"]] == ["NO_ALARM"] * 2
        check_priorities(guest, "irq-edu-0", handler)


def test_the_pid_example_holds_the_hosts_plant_with_only_its_configure_line_changed(guest):
    files = {name: (ROOT / "examples/pid" / name).read_text() for name in ["st.cmd", "pid.db"]}
    files["st.cmd"], changes = re.subn(r"ivshmemConfigure.*", 'vfioConfigure("plant", "1af4:1110", 2)', files["st.cmd"])
    assert changes == 1
    with guest.ioc(files) as ioc:
        for setpoint in [60, 30]:
            ioc.put("demo:pid", setpoint)
            # The plant's gain is 1, so both agree with the setpoint only once the loop has settled.
            eventually(
                lambda: all(abs(float(ioc.get(f"demo:{pv}")) - setpoint) < 1 for pv in ["temperature", "heater"])
            )
        check_priorities(guest, "irq-plant-0", "vfio-msix[0]")


def test_two_bars_of_one_card_have_two_names_and_share_its_vectors(guest):
    records = """
        record(longin, "peer") { field(DTYP, "regDev") field(INP, "@control:8 T=int32 V=0") field(SCAN, "I/O Intr") }
        record(longin, "samples") { field(DTYP, "regDev") field(INP, "@memory:4 T=int32 V=0") field(SCAN, "I/O Intr") }
        record(longin, "silent") { field(DTYP, "regDev") field(INP, "@memory:4 T=int32 V=1") field(SCAN, "I/O Intr") }
    """
    bars = ['vfioConfigure("control", "0:7", 0)', 'vfioConfigure("memory", "1af4:1110 inst=1", 2)']
    with guest.ioc({**script(*bars, "dbLoadRecords bars.db"), "bars.db": records}) as ioc:
        eventually(lambda: ioc.get("peer") == "1" and int(ioc.get("samples")) > 1)
        assert re.findall(r"irq-\S+:", ioc.shell("dbior")) == ["irq-control-0:", "irq-control-1:"]
        assert "vfio-msix[1]" in guest.run("cat /proc/interrupts") and ioc.get("silent.UDF") == "1"


def test_a_line_that_nobody_acknowledges_is_slowed_and_named(guest):
    files = script(f'vfioConfigure("edu", "{PLUGGED}", 0, intx)', "dbLoadRecords edu.db")
    with guest.ioc(files) as ioc:
        ioc.put("raise", 1)
        eventually(lambda: "irq-edu-0 is slowed" in ioc.console)
        ioc.shell("regDevPut edu 0x64 4 1")


def test_explore_records_reach_a_card_through_vfio_uio_or_sysfs(guest):
    records = """
        record(longin, "$(CARD):id") { field(DTYP, "Explore Read32 LSB") field(INP, "@$(AT) bar=0") field(PINI, "YES") }
    """
    interrupts = f"""
        record(longin, "count") {{ field(DTYP, "Explore IRQ Count") field(INP, "@{PLUGGED}") field(SCAN, "I/O Intr") }}
        record(longout, "raise") {{ field(DTYP, "Explore Write32 LSB") field(OUT, "@{PLUGGED} offset=0x60") }}
    """
    cards = {"vfio": PLUGGED, "uio": UIO, "sysfs": SPARE}
    loads = [f'dbLoadRecords("id.db", "CARD={name},AT={address}")' for name, address in cards.items()]
    with guest.ioc({**script(*loads, "dbLoadRecords irq.db"), "id.db": records, "irq.db": interrupts}) as ioc:
        assert [ioc.get(f"{name}:id") for name in cards] == [IDENTITY] * 3
        ioc.put("raise", 1)
        eventually(lambda: ioc.get("count") == "1")


@pytest.mark.parametrize(
    "configure",
    [
        'uioConfigure("edu", "/dev/uio0", 0)',
        f'mmapConfigure("edu", 0, 4096, "/sys/bus/pci/devices/{UIO}/resource0", "/dev/uio0")',
    ],
    ids=["uio", "mmap"],
)
def test_a_uio_card_works_until_the_kernel_takes_it_away(guest, configure):
    with guest.ioc(script(configure, ACKNOWLEDGE, "dbLoadRecords edu.db")) as ioc:
        check_registers(ioc)
        check_no_interrupt_is_lost(ioc)
        check_priorities(guest, "irq-edu-0", "uio_pci_generic")
        guest.run(f"echo {UIO} >/sys/bus/pci/devices/{UIO}/driver/unbind")
        eventually(lambda: ioc.get("interrupt.SEVR") == "INVALID")
    guest.run(f"iocctl bind --uio {UIO}")


def test_mmap_reaches_physical_memory_by_default(guest):
    base = guest.run(f"head -1 /sys/bus/pci/devices/{SPARE}/resource").split()[0]
    record = 'record(longin, "id") { field(DTYP, "regDev") field(INP, "@edu:0 T=uint32") field(PINI, "YES") }'
    with guest.ioc({**script(f'mmapConfigure("edu", {base}, 256)', "dbLoadRecords id.db"), "id.db": record}) as ioc:
        assert ioc.get("id") == IDENTITY


def test_the_listings_show_drivers_groups_and_bars(guest):
    cards = {card["address"]: card for card in json.loads(guest.run("iocctl --json devices"))}
    assert [cards[address]["driver"] for address in [PLUGGED, UIO, SPARE]] == ["vfio-pci", "uio_pci_generic", None]
    assert cards[CROWDED]["iommu_group"] == cards["0000:00:06.1"]["iommu_group"] != cards[SPARE]["iommu_group"]
    assert re.search(rf"{PLUGGED} +1234:11e8 +00ff00 +\S+ +\d+ +vfio-pci\n", guest.run("iocctl devices"))
    shown = guest.run("echo 'devPCIShow 2 0x1af4 0x1110' | iocd")
    assert shown.count("PCI 0000:") == 1 and "driver vfio-pci" in shown and "BAR 2: 4096 bytes" in shown


def test_each_failure_to_set_a_card_up_names_its_cure(guest):
    def configure(card, rest="0"):
        return f'vfioConfigure("edu", "{card}", {rest})'

    assert "add `instance=1`" in refusal(guest, configure("1234:11e8"))
    assert f"run `iocctl bind {SPARE}`" in refusal(guest, configure(SPARE))
    assert "has the driver uio_pci_generic" in refusal(guest, configure(UIO))
    assert "add --force" in guest.run(f"iocctl bind {UIO}", status=1)
    assert "virtio-pci drives 0000:00:06.1" in guest.run(f"iocctl bind {CROWDED}")
    assert "not viable, as the kernel drives 0000:00:06.1 (virtio-pci)" in refusal(guest, configure(CROWDED))
    guest.run("iocctl bind --force 0:6.1")
    with guest.ioc(script(configure(CROWDED), 'vfioConfigure("neighbour", "0:6.1", 4)')):
        assert "another process has /dev/vfio/" in refusal(guest, configure(CROWDED))
    assert "its memory BARs are [0]" in refusal(guest, configure(PLUGGED, "3"))
    assert "it offers [msi, intx]" in refusal(guest, configure(PLUGGED, "0, msix"))

    buffer = 'dmaConfigure("buffer", "edu", 0, 0x100000)'
    assert "overlaps" in refusal(guest, configure(PLUGGED), buffer, 'dmaConfigure("more", "edu", 0x1000, 8)')
    assert "chown or a udev rule" in refusal(guest, configure(PLUGGED), user="nobody")
    guest.run("chown nobody /dev/vfio/[0-9]*")
    assert "is 64 KiB; lift it with `ulimit -l" in refusal(guest, configure(PLUGGED), buffer, user="nobody")


def test_a_protocol_runs_on_a_16550_that_has_taken_its_options(guest):
    options = {"baud": "19200", "bits": "7", "parity": "even", "stop": "2"}
    setup = [f"asynSetOption(tty, 0, {key}, {value})" for key, value in options.items()]
    files = {
        **script("drvAsynSerialPortConfigure(tty, /dev/ttyS1)", *setup, "dbLoadRecords uart.db"),
        "uart.db": 'record(longout, n) { field(DTYP, stream) field(OUT, "@uart.proto twice tty") }',
        "uart.proto": "Terminator = CR LF; ReplyTimeout = 60000; ReadTimeout = 60000; WriteTimeout = 60000;"
        'twice { out "TWICE %d"; in "IS %d"; }',
    }

    def settings():
        return set(guest.run("stty -a -F /dev/ttyS1").replace(";", " ").split())

    with guest.ioc(files) as ioc:
        ioc.put("n", 21)
        eventually(lambda: ioc.get("n") == "42")
        assert {"19200", "cs7", "parenb", "-parodd", "cstopb"} <= settings()
        ioc.shell("asynSetOption(tty, 0, baud, 115200)", "asynSetOption(tty, 0, bits, 8)")
        assert {"115200", "cs8"} <= settings()
        assert "parity=even" in ioc.shell("asynShowOption(tty, 0, parity)")
        ioc.put("n", 500)
        eventually(lambda: ioc.get("n") == "1000")
        assert ioc.get("n.SEVR") == "NO_ALARM"


def test_without_an_iommu_vfio_names_the_cure_and_uio_works():
    with boot(["-device", "edu,addr=4"], MODULES) as guest:
        assert "intel_iommu=on" in refusal(guest, 'vfioConfigure("edu", "1234:11e8", 0)')
        assert "intel_iommu=on" in guest.run("iocctl bind 1234:11e8", status=1)
        guest.run("iocctl bind --uio 1234:11e8")
        with guest.ioc(script('uioConfigure("edu", "/dev/uio0")', "dbLoadRecords edu.db")) as ioc:
            check_registers(ioc)


def test_the_bench_loops_through_the_inverting_register_of_a_vfio_card(guest):
    card = shlex.quote(f'vfioConfigure("edu", "{PLUGGED}", 0)')
    bench = f"cd {guest.folder({})}; iocctl bench --scenario loopback --duration 1s --rate 20 --card {card} --write 4"
    (loop,) = json.loads(guest.run(f"{bench} --inverted --json --out flipped 2>/dev/null"))["scenarios"]
    assert (loop["problem"], loop["ioc"]["latency"]["count"], loop["floor"]["latency"]["count"]) == (None, 20, 20)
    assert f"the answer is still {0xFFFFFFFE}" in guest.run(f"{bench} --out plain", status=1)
