"""Safe outputs on a card that VFIO resets: an ivshmem card behind a bridge, whose reset clears its first register."""

import json
import re

import pytest

from .machine import IOMMU, boot, eventually

MODULES = ["vfio_iommu_type1", "vfio_pci"]
CARD, EDU = "0000:01:00.0", "0000:02:00.0"
HARDWARE = [
    *("-object", "memory-backend-ram,id=memory,size=1M"),
    *("-device", "pcie-root-port,id=rp1,chassis=1,slot=1,addr=3", "-device", "ivshmem-plain,memdev=memory,bus=rp1"),
    *("-device", "pcie-root-port,id=rp2,chassis=1,slot=2,addr=4", "-device", "edu,id=edu,bus=rp2"),
]
REGDEV = 'field(DTYP, regDev) field(OUT, "@card:0: T=uint32")'
EXPLORE = f'field(DTYP, "Explore Write32 LSB") field(OUT, "@{CARD} offset=0")'
EDU_RECORDS = """
record(longout, raise) { field(DTYP, regDev) field(OUT, "@edu:0x60 T=uint32") info(safeValue, 0) }
record(longin, status) { field(DTYP, regDev) field(INP, "@edu:0x24 T=uint32 V=0") field(SCAN, "I/O Intr") field(FLNK, count) }
record(calc, count) { field(CALC, "VAL+1") }
"""


@pytest.fixture(scope="module")
def guest():
    with boot([*IOMMU, *HARDWARE], MODULES) as guest:
        guest.run(f"iocctl bind {CARD} && iocctl bind {EDU}")
        yield guest


@pytest.fixture
def keeper(guest):
    pid = start_keeper(guest)
    yield
    guest.run(f"kill {pid}")


def start_keeper(guest):
    pid = guest.run("iocctl keep >/dev/null 2>&1 & echo $!").strip()
    eventually(lambda: verdict(guest)["ok"])
    return pid


def verdict(guest):
    return next(each for each in json.loads(guest.run("iocctl doctor --json", 1)) if each["check"] == "card resets")


def files(fields):
    script = f"vfioConfigure card {CARD} 0\ndbLoadRecords main.db\niocInit\n"
    return {"main.db": f"record(longout, out) {{ {fields} }}", "st.cmd": script}


def register(guest):
    script = rf"vfioConfigure card {CARD} 0\nregDevDisplay card 0 4 4\n"
    return int(re.search(r"0000: (\w+)", guest.run(f"printf '{script}' | iocd"))[1], 16)


def test_without_the_keeper_the_reset_undoes_the_safe_value_and_both_ioc_and_doctor_warn(guest):
    assert not verdict(guest)["ok"] and CARD in verdict(guest)["finding"]
    with guest.ioc(files(f"{REGDEV} info(safeValue, 7)")) as ioc:
        assert f"{CARD} will be reset when this IOC ends" in ioc.console
    assert register(guest) == 0


@pytest.mark.parametrize("device", [REGDEV, EXPLORE], ids=["regDev", "Explore"])
def test_with_the_keeper_it_holds_through_a_stop_and_a_restart(guest, keeper, device):
    with guest.ioc(files(f"{device} info(safeValue, 7)")) as ioc:
        ioc.put("out", 9)
        assert "will be reset" not in ioc.console
        assert "another process has" in guest.run(f"echo vfioConfigure card {CARD} 0 | iocd; true")
    assert register(guest) == 7
    with guest.ioc(files(f"{device} info(safeValue, 5)")) as ioc:
        assert ioc.get("out") == "7"
    assert register(guest) == 5
    # A card with no safe output is reset, as it always was.
    with guest.ioc(files(device)) as ioc:
        ioc.put("out", 9)
    assert register(guest) == 0


def test_a_keeper_that_starts_late_gets_the_card(guest):
    with guest.ioc(files(f"{REGDEV} info(safeValue, 7)")):
        pid = start_keeper(guest)
        eventually(lambda: "vfio-device" in guest.run(f"ls -l /proc/{pid}/fd"))
    assert register(guest) == 7
    guest.run(f"kill {pid}")


def test_a_kept_card_gives_the_next_ioc_its_interrupts_and_dma_addresses_and_can_be_unplugged(guest, keeper):
    for kind in ("msi", "intx", "msi"):
        script = f"""on error break
            vfioConfigure edu {EDU} 0 {kind}
            dmaConfigure buffer edu 0x100000 0x1000
            irqAck edu 0 0x64 0xffffffff 0x24
            dbLoadRecords main.db
            iocInit
            """
        with guest.ioc({"main.db": EDU_RECORDS, "st.cmd": script}) as ioc:
            ioc.put("raise", 1)
            eventually(lambda: ioc.get("count") == "1")
    guest.qmp("device_del", id="edu")
    eventually(lambda: not guest.has_device("edu"))
