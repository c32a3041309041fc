"""VME: examples/vme and other databases, in the simulated crate."""

import subprocess
import time

import pytest

from conftest import BIN_DIR, PATIENCE_S, ROOT

EXAMPLE = {path.name: path.read_text() for path in (ROOT / "examples/vme").iterdir()}


@pytest.fixture(params=["tsi148", "universe2"])
def start(request, ioc):
    """Starts the example, with more records and more lines before iocInit."""

    def started(records="", lines=""):
        script = EXAMPLE["st.cmd"].replace("iocInit", f'{lines}\ndbLoadRecords("more.db")\niocInit')
        return ioc({**EXAMPLE, "st.cmd": script, "more.db": records}, env={"BRIDGE": request.param})

    return started


def get(crate, name):
    return crate.shell(f"dbgf {name}").split(":", 1)[1].split(" = ")[0].strip().strip('"')


def read(crate, name):
    crate.shell(f"dbpf {name}.PROC 1")
    return float(get(crate, name))


def alarm(crate, name):
    return get(crate, f"{name}.STAT"), get(crate, f"{name}.SEVR")


def eventually(condition):
    deadline = time.monotonic() + PATIENCE_S
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def test_the_twelve_bit_examples_give_their_pressures(start):
    crate = start()
    cases = [
        # Record, slot, channel, volts, the count, EGUL, EGUF, and the pressure.
        ("matched", 2, 0, 10, 4095, 0, 175, 175),
        ("half", 2, 1, 5, 2048, 0, 350, 175),
        ("bipolar", 3, 0, 0, 2048, -175, 175, 0),
        ("bipolar", 3, 0, 10, 4095, -175, 175, 175),
        ("amplified", 3, 1, 0, 2048, -437.5, 437.5, 0),
        ("amplified", 3, 1, 4, 2866, -437.5, 437.5, 175),
    ]
    for name, slot, channel, volts, count, low, full, pressure in cases:
        crate.shell(f"vmeSimInput {slot} {channel} {volts}")
        value = read(crate, f"pressure:{name}")
        assert int(get(crate, f"pressure:{name}.RVAL")) == count
        assert value == pytest.approx(low + count / 4095 * (full - low))
        assert value == pytest.approx(pressure, abs=(full - low) / 4095)
        assert alarm(crate, f"pressure:{name}") == ("NO_ALARM", "NO_ALARM")


def test_outputs_reach_their_own_channels(start):
    crate = start("""
        record(mbboDirect, across) { field(DTYP, XY220) field(OUT, "#C0 S14") field(NOBT, 4) }
        record(ao, last) { field(DTYP, "VMIC 4100") field(OUT, "#C0 S15 @") }
    """)
    for value, volts in [(20, "2.000"), (120, "10.000"), (-5, "0.000")]:
        crate.shell(f"dbpf demand {value}")
        assert (crate.shell("vmeSimOutput 4 0").strip(), get(crate, "demand.SEVR")) == (volts, "NO_ALARM")
    crate.shell("dbpf last 819\ndbpf last nan")
    assert (crate.shell("vmeSimOutput 4 15").strip(), get(crate, "last.SEVR")) == ("2.000", "INVALID")
    crate.shell("dbpf solenoid 1\ndbpf across 15\ndbpf across 10")
    levels = crate.shell("\n".join(f"vmeSimOutput 5 {signal}" for signal in range(32))).split()
    assert [signal for signal, level in enumerate(levels) if float(level)] == [12, 15, 17]
    assert int(get(crate, "across.RBV")) == 10 << 14


def test_a_pulled_card_is_invalid_until_it_is_back_and_set_up(start):
    crate = start()
    crate.shell("vmeSimPull 2\nvmeSimPull 4\nvmeSimPull 5\nvmeSimPull 6\ndbpf demand 20\ndbpf solenoid 1")
    read(crate, "pressure:matched")
    assert alarm(crate, "pressure:matched") == ("READ", "INVALID")
    assert alarm(crate, "demand") == alarm(crate, "solenoid") == ("WRITE", "INVALID")
    eventually(lambda: alarm(crate, "latched") == ("READ", "INVALID"))
    assert (read(crate, "pressure:bipolar"), get(crate, "pressure:bipolar.SEVR")) == (175, "NO_ALARM")
    assert "XY566 card 0: absent" in crate.shell("vmeShow")

    crate.shell("vmeSimInput 2 0 2\nvmeSimInsert 2\nvmeSimInsert 4\nvmeSimInsert 5\nvmeSimInsert 6")
    eventually(lambda: "absent" not in crate.shell("vmeShow"))
    assert (read(crate, "pressure:matched"), get(crate, "pressure:matched.SEVR")) == (35, "NO_ALARM")
    assert crate.shell("dbpf demand 20\nvmeSimOutput 4 0").endswith("2.000\n")
    crate.shell("vmeSimTrigger 6")
    eventually(lambda: get(crate, "latched.SEVR") == "NO_ALARM")
    assert crate.stop() == 0


def test_each_trigger_of_a_latched_card_processes_its_records_without_allocating(start):
    crate = start(
        'record(ai, second) { field(DTYP, "XYCOM-566 Dif Latched") field(INP, "#C1 S0") field(SCAN, "I/O Intr") }',
        "vmeSimCard(8, xy566-bipolar, 0xe400, 0x0d0000)",
    )
    for volts, count in [(-10, "0"), (10, "4095"), (-6, "819")]:
        crate.shell(f"vmeSimInput 6 15 {volts}\nvmeSimTrigger 6")
        eventually(lambda count=count: (get(crate, "latched.RVAL"), get(crate, "latched.UDF")) == (count, "0"))
    assert get(crate, "second.UDF") == "1"
    crate.shell("vmeSimTrigger 8")
    eventually(lambda: get(crate, "second.RVAL") == "2048")
    assert crate.shell("rtAllocationsShow").split()[0] == "0"


def test_a_card_file_adds_a_card(start):
    crate = start("""
        record(ao, signed) { field(DTYP, "XYZ DAC") field(OUT, "#C1 S1") field(LINR, LINEAR) field(EGUL, -10) field(EGUF, 10) }
        record(mbbi, field) { field(DTYP, "XYZ DAC") field(INP, "#C1 S7") field(NOBT, 2) }
        record(bi, bit) { field(DTYP, "XYZ DAC") field(INP, "#C1 S8") }
        record(bi, missing) { field(DTYP, "XYZ DAC") field(INP, "#C0 S8") }
    """)
    crate.shell("vmewrite 0x2118 16 16 4095\nvmewrite 0x2130 16 16 0x7f01\ndbpf heater 1\ndbpf signed -10")
    assert read(crate, "tank") == pytest.approx(700, abs=1)
    crate.shell("dbpf field.PROC 1\ndbpf bit.PROC 1\ndbpf missing.PROC 1")
    assert (get(crate, "field.RVAL"), get(crate, "bit.RVAL")) == ("256", "256")
    assert alarm(crate, "missing") == ("READ", "INVALID")
    shown = crate.shell("vmeread 0x2102 16 16\nvmeread 0x2122 16 16\nvmeread 0x2132 16 8")
    assert shown == "0x00002102 0001\n0x00002122 8000\n0x00002132 08\n"


def test_regdev_links_reach_vme_and_its_interrupts(start):
    crate = start(
        """
        record(longout, out) { field(DTYP, regDev) field(OUT, "@ram:8 T=int32") }
        record(longin, wired) { field(DTYP, regDev) field(INP, "@ram:8 T=uint16") field(SCAN, "I/O Intr") }
        record(longin, named) { field(DTYP, regDev) field(INP, "@ram:10 T=uint16 V=0x5c1") field(SCAN, "I/O Intr") }
        """,
        "vmeSimCard(9, a32, 0x90000000, 0x100)\nmmapConfigure(ram, 0x90000000, 0x100, 32, 0xc0, 3)",
    )
    assert crate.shell("dbpf out 0x01020304\nvmeread 0x90000008 32 8 4").endswith("0x90000008 01 02 03 04\n")
    crate.shell("vmeSimTrigger 9 3 0xc0")
    eventually(lambda: get(crate, "wired") == "258")
    assert get(crate, "named") == "0"
    crate.shell("vmeSimTrigger 9 5 0xc1")
    eventually(lambda: get(crate, "named") == "772")
    crate.shell("vmeSimTrigger 9 3 0x77")
    eventually(lambda: "2 delivered, 1 with an unused vector" in crate.shell("vmeShow"))
    crate.shell("vmeSimPull 9\ndbpf out 1")
    assert alarm(crate, "out") == ("WRITE", "INVALID")


def test_an_interrupt_before_iocinit_reaches_its_record(start):
    crate = start(
        'record(longin, early) { field(DTYP, regDev) field(INP, "@ram:8") field(SCAN, "I/O Intr") }',
        """vmeSimCard(9, a32, 0x90000000, 0x100)\nmmapConfigure(ram, 0x90000000, 0x100, 0x20, 0xc0, 3)
        regDevPut(ram, 8, 2, 7)\nvmeSimTrigger 9 3 0xc0""",
    )
    eventually(lambda: get(crate, "early") == "7")


def test_the_shell_finds_cards_and_reports_bus_errors(start):
    crate = start()
    found = [line.split()[1] for line in crate.shell("vmeProbe 0 16 16 16 0x1000").splitlines()]
    assert found == ["0x6000", "0x7000", "0xe000", "of"]
    for line, cause in [
        ("vmeread 0x21fe 16 16 2", "0x000021fe 0000 ----\n"),
        ("vmewrite 0x100 24 32 1", "bus error"),
        ("vmewrite 0x2100 16 8 256", "does not fit in 8 bits"),
        ("vmeread 0x2101 16 16", "not aligned"),
        ("vmeread 0xffff 16 16", "not a part of A16"),
        ("vmeSimCard 2 xy220 0", "has a card already"),
    ]:
        assert cause in crate.shell(line)


def check(folder, files, *names):
    for name, text in files.items():
        (folder / name).write_text(text)
    done = subprocess.run([BIN_DIR / "iocctl", "check", *names], cwd=folder, capture_output=True, text=True)
    return done.returncode, done.stdout + done.stderr


def test_check_reads_card_files_and_addresses_but_opens_no_bridge(tmp_path):
    real = 'vmeUserConfigure("nowhere")\nmmapConfigure(ram, 0, 16, 24, 0xc0, 3)\n' + EXAMPLE["st.cmd"]
    assert check(tmp_path, {**EXAMPLE, "st.cmd": real}, "st.cmd") == (0, "Records: 9. Errors: 0. Warnings: 0.\n")
    faulty = """record(ai, a) { field(DTYP, XY566) field(INP, "#C0 S32") }
        record(ai, b) { field(DTYP, XY566) field(INP, "#C4 S0") }
        record(ai, c) { field(DTYP, XY566) field(INP, "#C0 S0") field(SCAN, "I/O Intr") }"""
    status, said = check(tmp_path, {"x.db": faulty}, "x.db")
    assert status == 1 and all(cause in said for cause in ("no signal 32", "no card 4", "does not interrupt"))
    status, said = check(tmp_path, {"site.cards": "card X\n  registers A17 0 4\n"}, "st.cmd")
    assert status == 1 and "site.cards:2:13: error: expected A16" in said


def test_a_card_file_moves_a_built_in_card_under_all_its_names(ioc):
    crate = ioc(
        {
            "moved.cards": "card XY220\nlike XY220\nregisters A24 0x500000 0x400\n",
            "x.db": 'record(bo, x) { field(DTYP, "XVME-220") field(OUT, "#C1 S16") }',
        },
        "vmeSimConfigure tsi148\nvmeSimCard 2 a24 0x500400 0x400\nvmeLoadCards moved.cards\ndbLoadRecords x.db\niocInit",
    )
    assert crate.shell("dbpf x 1\nvmeread 0x500480 24 16 3").endswith("0x00500480 0003 0000 0001\n")


# Stands for the kernel's side of VME_SET_MASTER, on ordinary files.
SET_MASTER = r"""
#define _GNU_SOURCE
#include <stdint.h>
#include <stdio.h>
#include <sys/syscall.h>
#include <unistd.h>
struct __attribute__((packed)) master { uint32_t on; uint64_t address, size; uint32_t space, cycle, width; };
int ioctl(int file, unsigned long request, struct master *m) {
    if ((uint32_t)request != 0x4020ae04) return syscall(SYS_ioctl, file, request, m);
    dprintf(2, "master %x %lx %lx %x %x %x\n", m->on, m->address, m->size, m->space, m->cycle, m->width);
    return 0;
}
"""


def test_vme_user_is_asked_for_a_window_and_a_short_read_is_a_bus_error(ioc, tmp_path):
    subprocess.run(
        ["cc", "-shared", "-fPIC", "-xc", "-", "-o", tmp_path / "k.so"], input=SET_MASTER, text=True, check=True
    )
    masters = {f"m{number}": b"\0\0\0\0\x12\x34" for number in range(4)}
    crate = ioc(masters, 'vmeUserConfigure(".")', env={"LD_PRELOAD": str(tmp_path / "k.so")})
    shown = crate.shell("vmeread 0x300004 24 16 2")
    assert "master 1 300000 100000 2 9001 4\n" in shown and "1234 ----" in shown and "bus error" in shown
    crate.shell("vmewrite 0x300000 24 32 0x01020304")
    assert (crate.folder / "m0").read_bytes() == b"\1\2\3\4\x12\x34"
