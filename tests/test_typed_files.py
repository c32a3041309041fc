"""Files as editors, word processors and Windows leave them."""

import re

import pytest

from conftest import iocctl
from instruments import Device
from probes import eventually, value

TEXT = "Pump \u2013 \u201cmain\u201d \u20ac"


def test_windows_1252_gives_its_own_characters_and_a_protocol_keeps_its_bytes(ioc):
    device = Device()
    files = {
        "main.db": f'record(bo, a) {{ field(DESC, "{TEXT}") field(DTYP, stream) field(OUT, "@p.proto say P") }}',
        "p.proto": f'say {{ out "{TEXT}\\n"; }}\0\0',
    }
    script = f"drvAsynIPPortConfigure P 127.0.0.1:{device.port}\ndbLoadRecords main.db\niocInit\ndbpf a 1\n"
    running = ioc({name: text.encode("cp1252") for name, text in files.items()}, script)
    assert running.client("import epics; print(epics.caget('a.DESC'))").strip() == TEXT
    eventually(lambda: device.heard == [TEXT.encode("cp1252").decode("latin-1")])


@pytest.mark.parametrize("padding", ["\x1a", "\x1a\r\n", "\0" * 600])
def test_an_end_mark_or_padding_is_ignored_in_every_kind_of_file(ioc, padding):
    files = {
        "a.template": "record(ao, $(N)) {}\n",
        "a.substitutions": "file a.template { {N=a} }\n",
        "a.dbd": "registrar(x)\n",
        "a.acf": "ASG(DEFAULT) { RULE(1, WRITE) }\n",
        "a.req": "a\n",
        "b.sav": "# by hand\na 4\n<END>\n",
        "st.cmd": "on error break\ndbLoadDatabase a.dbd\ndbLoadTemplate a.substitutions\nasSetFilename a.acf\n"
        "set_pass1_restoreFile b.sav\niocInit\ncreate_manual_set a.req\nmanual_save a.req\n",
    }
    running = ioc({name: text + padding for name, text in files.items()})
    assert (
        value(running, "a") == 4 and re.findall(r"(?:error|warning): .*(?:a\.|b\.sav|command).*", running.console) == []
    )
    assert (running.folder / "a.sav").read_text().splitlines()[1:] == ["a.VAL 4", "<END>"]


def test_typography_in_a_script_a_name_or_a_link_is_pointed_at(ioc):
    database = (
        'record(ao, "$(P)a") {}\nrecord(ao, b) { field(OUT, "c\u00a0PP") field(DESC, "1\u20132 V")\nalias("b\u200b") }'
    )
    script = 'epicsEnvSet(P, \u201ct:\u201d)\necho "\u201cfine\u201d"\ndbLoadRecords main.db P=$(P)\ndbpf\u00a0b 1\niocInit\n'
    running = ioc({"main.db": database}, script)
    found = re.findall(r"^(\S+:\d+):\d+: warning: (.*) \(U\+", running.console, re.MULTILINE)
    assert found == [
        ("st.cmd:1", "a typographic quote"),
        ("st.cmd:3", "a typographic quote"),
        ("main.db:1", "a typographic quote"),
        ("main.db:2", "a special space"),
        ("main.db:2", "an invisible character"),
        ("st.cmd:4", "a special space"),
    ]


def test_a_choice_in_another_case_is_taken_with_one_warning(ioc):
    files = {
        "a.template": 'record(ai, $(N)) { field(PINI, yes) field(DTYP, "raw soft channel") field(HHSV, Major) }',
        "a.substitutions": "file a.template { {N=a} {N=b} }",
    }
    running = ioc(files, "dbLoadTemplate a.substitutions\niocInit\n")
    assert [value(running, f"b.{field}") for field in ("PINI", "DTYP", "HHSV")] == ["YES", "Raw Soft Channel", "MAJOR"]
    assert re.findall(r"a.template:1:\d+: warning: `(.*)` is taken for", running.console) == [
        "yes",
        "raw soft channel",
        "Major",
    ]
    checked = iocctl("check", "a.substitutions", cwd=running.folder)
    assert checked.returncode == 0 and "Warnings: 3" in checked.stdout


def test_deleting_a_record_that_is_not_there_draws_a_warning(ioc):
    running = ioc({"main.db": 'record(ai, a) {}\nrecord("#", b) { field(EGU, V) info(x, y) alias(c) }'})
    assert "main.db:2:13: warning: there is no record `b` to delete" in running.console
    assert running.shell("dbl").split() == ["a"]
