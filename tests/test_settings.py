"""Base's variables and environment: each is honoured, or named as having no effect."""

import re
import socket

from conftest import ROOT, free_port
from probes import eventually, value

MANUAL = (ROOT / "docs/settings.md").read_text()


def test_every_var_of_base_is_known_with_its_default_and_is_in_the_manual(ioc):
    def variables(running):
        return dict(re.findall(r"^(\w+ \w+) = (\S+)$", running.shell("var"), re.MULTILINE))

    theirs, ours = variables(ioc(base=True, options=["-p"], script="")), variables(ioc(script=""))
    # Base takes that one from the number of CPUs.
    theirs["int callbackParallelThreadsDefault"] = "1"
    assert len(theirs) > 20 and {name: ours.get(name) for name in theirs} == theirs
    assert [name for name in theirs if f"`{name.split()[1]}`" not in MANUAL] == []


def test_every_environment_variable_of_base_is_in_the_manual(ioc):
    names = re.findall(
        r"^([A-Z_]+)(?::| is undefined)", ioc(base=True, script="").shell("epicsPrtEnvParams"), re.MULTILINE
    )
    network = (ROOT / "docs/channel-access.md").read_text()
    missing = [name for name in names if f"`{name}`" not in MANUAL]
    assert len(names) > 25 and [name for name in missing if re.sub("EPICS_CAS?_", "", name) + "`" not in network] == []


def test_what_has_no_effect_says_so_and_nothing_else_does(ioc):
    script = "var seqDLYlimit 2.5e3\nvar CASDEBUG 0\nvar dbRecordsOnceOnly 1\nepicsEnvSet EPICS_IOC_LOG_INET 127.0.0.1\niocInit\n"
    running = ioc(script=script, env={"EPICS_CAS_INTF_ADDR_LST": "127.0.0.1", "PVXS_LOG": "", "EPICS_CASE": "1"})
    running.shell("epicsEnvSet EPICS_CA_ADDR_LIST 127.0.0.2")
    named = re.findall(r"warning: `?(\w+)`? has no effect", running.console)
    assert named == ["seqDLYlimit", "EPICS_CAS_INTF_ADDR_LST", "EPICS_IOC_LOG_INET", "EPICS_CA_ADDR_LIST"]
    assert "did you mean `EPICS_CAS_INTF_ADDR_LIST`" in running.console
    assert "whole number" in running.shell("var dbRecordsOnceOnly 0.5")


def test_the_channel_access_server_can_be_switched_off_and_links_still_work(ioc):
    far = ioc({"far.db": "record(ao, far) {}"})
    env = {"EPICS_IOC_IGNORE_SERVERS": "rsrv", "EPICS_CA_ADDR_LIST": f"127.0.0.1:{far.port}"}
    running = ioc(
        {"main.db": "record(ao, near) { field(OUT, far) }"}, env={**env, "EPICS_PVAS_SERVER_PORT": str(free_port())}
    )
    with socket.create_server(("127.0.0.1", running.port)):
        assert "is not running" in running.shell("casr")
    eventually(lambda: running.shell("dbpf near 5") and value(far, "far") == 5)


def test_decimal_only_takes_a_leading_zero_as_base_does(ioc):
    database = 'record(longout, a) { field(VAL, "010") } record(longout, b) { field(DOL, "010") } record(longout, c) {}'
    database += "record(mbbo, d) {}"

    def seen(setting, base):
        running = ioc({"main.db": database}, env={"EPICS_DB_CONVERT_DECIMAL_ONLY": setting}, base=base)
        running.shell("dbpf c 010\ndbpf d 010")
        return [value(running, name) for name in "abcd"]

    assert seen("YES", False) == seen("YES", True) == [8, 8, 10, 10]
    assert seen("NO", False) == seen("NO", True) == [8, 8, 8, 8]
