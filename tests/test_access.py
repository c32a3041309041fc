"""An IOC whose script asks for access rules never runs without them."""

import pytest

from conftest import iocctl
from test_ca_server import Bare

FILES = {
    "main.db": "record(ao, valve) {}",
    "a.acf": "ASG(DEFAULT) { RULE(1, READ) }",
    "bad.acf": "ASG(DEFAULT) { RULE(1, RAED) }",
    "breaks.cmd": "on error break\ncd nowhere\nasSetFilename a.acf",
}


@pytest.mark.parametrize(
    "lines",
    [
        'asSetFilename("$(NO_SUCH_TOP)/a.acf")\niocInit',
        'asSetFilename("a.acf)\niocInit',
        'asSetFilename("$(NO_SUCH_FILE=)")\niocInit',
        "asSetFilename\niocInit",
        "asSetFileName a.acf\niocInit",
        "asSetFile a.acf\niocInit",
        "$(NO_SUCH_SWITCH)asSetFilename a.acf\niocInit",
        "on error continue\niocshCmd 'asSetFilename $(NO_SUCH_FILE)'\niocInit",
        "asSetFilename a.acf\nasSetSubstitutions WHO=$(NO_SUCH_USER)\niocInit",
        "iocInit\nasSetFilename a.acf",
        "iocInit\nasSetFilename $(NO_SUCH_FILE)\nasInit",
        "iocInit\nasSetFilename bad.acf\nasInit",
        "on error halt\niocInit\nasSetFilename bad.acf\nasInit",
    ],
)
def test_a_failed_attempt_to_set_rules_ends_the_ioc_and_fails_the_check(ioc, lines):
    refused = ioc(FILES, f"dbLoadRecords main.db\n{lines}\n", options=["-S"], wait=False)
    assert refused.stop() == 1 and "must not run without its access rules" in refused.console
    checked = iocctl("check", "st.cmd", cwd=refused.folder)
    assert checked.returncode == 1 and "must not run without its access rules" in checked.stderr


@pytest.mark.parametrize("line", ["< breaks.cmd", "iocshLoad missing.cmd", "iocshLoad $(NO_SUCH_TOP)/access.cmd"])
def test_a_script_that_may_have_set_the_rules_and_did_not_run_starts_no_ioc(ioc, line):
    refused = ioc(FILES, f"dbLoadRecords main.db\n{line}\niocInit\n", options=["-S"], wait=False)
    assert refused.stop() == 1 and "initialization complete" not in refused.console


@pytest.mark.parametrize(
    "lines", ["asSetFilename $(NO_SUCH_FILE)\nasSetFilename a.acf\niocInit", "iocInit\nasSetFilename a.acf\nasInit"]
)
def test_rules_that_do_come_into_force_let_the_ioc_run(ioc, lines):
    assert Bare(ioc(FILES, f"dbLoadRecords main.db\n{lines}\n"), "valve").rights == 1


def test_a_lone_cr_ends_a_comment_in_every_kind_of_file(ioc):
    files = {
        "a.dbd": "breaktable(typeTdegC) { 0 0 10 20 }",
        "a.db": "record(ao, valve) { field(ASG, ops) field(LINR, typeTdegC) }",
        "b.db": 'record(bo, "$(N)") { field(DTYP, stream) field(OUT, "@a.proto p P") }',
        "a.substitutions": "file b.db { {N=pump} }",
        "a.proto": 'p { out "x"; }',
        "a.acf": "ASG(ops) { RULE(1, READ) }",
        "a.req": "valve",
        "a.cmd": "dbLoadDatabase a.dbd\ndbLoadRecords a.db\ndbLoadTemplate a.substitutions\nasSetFilename a.acf",
    }
    script = "drvAsynIPPortConfigure P 127.0.0.1:9 0 1\n< a.cmd\niocInit\ncreate_manual_set a.req\n"
    running = ioc({name: f"\n# pasted\r{text}\r" for name, text in files.items()}, script)
    assert Bare(running, "valve").rights == 1 and "pump" in running.shell("# typed\rdbl")
    running.shell("manual_save a.req")
    assert "valve" in (running.folder / "a.sav").read_text() and "error" not in running.console
