"""mmapConfigure on plain files, and how `iocctl check` treats the commands that reach hardware."""

import os
import re
import subprocess

import pytest

from conftest import BIN_DIR

BYTES = bytes.fromhex("efcdab8967452301")
RECORD = 'record(int64in, "in") { field(DTYP, "regDev") field(INP, "@card:0") field(PINI, "YES") }'


def start(ioc, space, record=RECORD):
    script = f'mmapConfigure("card", 0x1008, 8, "{space}")\ndbLoadRecords in.db\niocInit\n'
    return ioc({"in.db": record, "memory": bytes(0x1008) + BYTES}, script)


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("", 0x0123456789ABCDEF),
        ("&SwapWords", 0x23016745AB89EFCD),
        ("|swapdwords", 0x67452301EFCDAB89),
        (",SwapQWords dma", 0xEFCDAB8967452301),
        (";SwapDWordPairs", 0x89ABCDEF01234567),
        ("+SwapWordPairs", 0x45670123CDEF89AB),
        (" SwapBytePairs&SwapWordPairs", 0x67452301EFCDAB89),
    ],
)
def test_a_file_is_read_from_its_base_in_the_byte_order_of_its_flags(ioc, flags, expected):
    assert int(start(ioc, "memory" + flags).shell("dbgf in").split()[1]) % 2**64 == expected


@pytest.mark.parametrize(
    ("flags", "kind", "link", "expected"),
    [
        ("SwapDWords", "SHORT", "0", [0x0304, 0x0102, 0x0506]),
        ("SwapWords", "UCHAR", "1", [3, 2, 4]),
        ("SwapDWords", "SHORT", "0 F=2*1", [0x0304, 0x0102, 0x0506]),
        ("SwapDWords", "SHORT", "4 F=-2", [0x0506, 0x0304, 0x0102]),
        ("SwapDWords&block", "SHORT", "2", [0x0102, 0x0708, 0x0506]),
    ],
)
def test_a_swap_runs_through_an_array_or_a_block_and_a_write_undoes_it(ioc, flags, kind, link, expected):
    fields = f"field(DTYP, regDev) field(FTVL, {kind}) field(NELM, 3)"
    database = f"""record(aai, in) {{ {fields} field(INP, "@card:{link}") field(PINI, YES) field(FLNK, out) }}
        record(aao, out) {{ {fields} field(OUT, "@copy:{link}") field(OMSL, closed_loop) field(DOL, in) field(PRIO, HIGH) }}"""
    script = "".join(f'mmapConfigure({name}, 0, 8, "{name}&{flags}")\n' for name in ("card", "copy"))
    memory = bytes(range(1, 9))
    running = ioc({"a.db": database, "card": memory, "copy": bytes(8)}, f"{script}dbLoadRecords a.db\niocInit\n")
    assert [int(digits, 16) for digits in re.findall(r"= 0x(\w+)", running.shell("dbgf in"))] == expected
    written = [(at, byte) for at, byte in enumerate((running.folder / "copy").read_bytes()) if byte]
    assert len(written) == (6 if kind == "SHORT" else 3) and all(memory[at] == byte for at, byte in written)


def test_an_offset_names_a_record_without_quotes_even_if_a_part_of_the_name_is_another(ioc):
    indices = 'record(longin, "row-1") { field(INP, 2) field(PINI, YES) } record(longin, row) { field(INP, 1) }'
    reader = 'record(longin, in) { field(DTYP, regDev) field(INP, "@card/row-1 *2 T = unsign8") }'
    assert "0x67" in start(ioc, "memory", indices + reader).shell("dbpf in.PROC 1\ndbgf in")


def test_in_block_mode_only_a_record_of_high_priority_reaches_the_file(ioc):
    running = start(ioc, "memory&block", RECORD + RECORD.replace('"in"', '"all"').replace('PINI, "YES', 'PRIO, "HIGH'))
    with open(running.folder / "memory", "r+b") as memory:
        memory.write(bytes(0x1008) + b"\x2a" + bytes(7))
    assert "0x123456789abcdef" in running.shell("dbpf in.PROC 1\ndbgf in")
    assert "0x2a" in running.shell("dbpf all.PROC 1\ndbpf in.PROC 1\ndbgf in")


def test_a_file_that_shrinks_gives_an_alarm_and_keeps_the_last_value(ioc):
    running = start(ioc, "memory")
    os.truncate(running.folder / "memory", 0)
    shown = running.shell("dbpf in.PROC 1\ndbgf in\ndbgf in.SEVR\ndbior")
    assert "0x123456789abcdef" in shown and "INVALID" in shown and "disconnected" in shown


def test_each_bad_mapping_is_refused_with_its_cause(ioc):
    running = ioc({"memory": bytes(16)}, "")
    for arguments, cause in [
        ("0, 17, memory", "has 16 bytes, and the window ends at 17"),
        ("0, 8, missing", "cannot open missing"),
        ("0, 0, sim", "above 0"),
        ("0, 0x7fffffffff, sim", "at most"),
        ("-8, 8, memory", "out of range"),
        ("0, 8, memory&map", "`map` is not supported"),
        ("0, 8, memory&quick", "`quick` is no flag"),
        ("0, 8, memory, memory", "not a UIO device"),
        ("0, 8, memory, 0x80, 3", "needs a VME address space"),
    ]:
        assert cause in running.shell(f"mmapConfigure(card, {arguments})")
    running.shell("mmapConfigure(card, 0, 8, sim)")
    assert "needs the IOMMU" in running.shell("dmaConfigure(buffer, card, 0, 8)")


def test_check_reads_the_hardware_commands_and_opens_nothing(tmp_path):
    def check(*lines):
        (tmp_path / "st.cmd").write_text("\n".join([*lines, "dbLoadRecords in.db", "iocInit", ""]))
        return subprocess.run([BIN_DIR / "iocctl", "check", "st.cmd"], cwd=tmp_path, capture_output=True, text=True)

    (tmp_path / "in.db").write_text(RECORD)
    done = check(
        'vfioConfigure(card, "slot=nowhere", 2, msi)',
        "dmaConfigure(buffer, card, 0x1000, 64)",
        "irqAck(card, 0, 0x64, 1)",
        "uioConfigure(other, missing, 0)",
        "mmapConfigure(mapped, 0, 64, missing&block)",
        "devPCIShow 1",
    )
    assert done.returncode == 0 and "Errors: 0. Warnings: 0." in done.stdout, done.stderr
    done = check("vfioConfigure(a, nonsense)", "vfioConfigure(b, slot=nowhere, 6)", "mmapConfigure(c, 0, 8, sim&quick)")
    assert "Errors: 3." in done.stdout
