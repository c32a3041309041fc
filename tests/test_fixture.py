"""The `ioc` fixture itself, tried on EPICS Base so that a fault in it cannot pass for one of ours."""

import pytest

DATABASE = {"main.db": 'record(ao, "level") { field(VAL, "1.5") }'}


def test_the_shell_and_both_clients_reach_the_same_ioc_and_a_restart_begins_afresh(ioc):
    base = ioc(DATABASE, base=True)
    base.client("import epics; assert epics.caput('level', 4, wait=True) == 1")
    assert base.shell("dbgf level").split() == ["DBF_DOUBLE:", "4"]
    base.restart()
    assert base.client("from caproto.sync.client import read; print(read('level', repeater=False).data[0])") == "1.5\n"
    assert base.stop() == 0


def test_an_ioc_that_ends_early_fails_the_test_with_its_console(ioc):
    with pytest.raises(AssertionError, match="absent.db"):
        ioc(options=["-d", "absent.db"], base=True)
