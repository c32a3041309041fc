"""Links between this IOC and EPICS Base, in both directions."""

import signal
import time

import pytest

from conftest import PATIENCE_S, free_port

MANY = 3000
SOURCES = """
    record(ao, level) { field(VAL, 4) field(PINI, YES) field(HIGH, 9) field(HSV, MINOR) field(EGU, V) }
    record(bo, valve) { field(ZNAM, shut) field(ONAM, open) field(PINI, YES) }
    record(waveform, wave) { field(FTVL, LONG) field(NELM, 5) }
    record(calcout, slow) { field(CALC, A) field(ODLY, 1000) }
    record(calcout, brief) { field(CALC, A) field(ODLY, 0.2) }
    record(calc, runs) { field(CALC, "VAL+1") }
    record(ai, idle) {}"""
LINKS = """
    record(ai, follower) { field(INP, "level CP MS") }
    record(stringin, name) { field(INP, "valve CP") }
    record(stringin, cause) { field(INP, "idle.STAT CP") }
    record(ao, setter) { field(OUT, level) field(FLNK, "runs.PROC CA") }
    record(stringout, opener) { field(OUT, valve) }
    record(aao, sender) { field(FTVL, DOUBLE) field(NELM, 5) field(OUT, wave) }
    record(waveform, copy) { field(FTVL, LONG) field(NELM, 5) field(INP, "wave CP") }
    record(ao, waiter) { field(DTYP, "Async Soft Channel") field(OUT, "slow.A CA") }
    record(ao, patient) { field(DTYP, "Async Soft Channel") field(OUT, "brief.A CA") field(FLNK, ends) }
    record(calc, ends) { field(CALC, "VAL+1") }"""


def until(server, command, ending):
    deadline = time.monotonic() + PATIENCE_S
    while not (answer := " ".join(server.shell(command).split())).endswith(ending):
        assert time.monotonic() < deadline, f"{command} gives {answer!r}, not {ending!r}"
        time.sleep(0.02)


def linked_to(server, **env):
    return {"EPICS_CA_ADDR_LIST": f"127.0.0.1:{server.port}", **env}


def test_our_links_read_write_and_wait_for_base_and_outlive_its_restart(ioc):
    base = ioc({"main.db": SOURCES}, base=True)
    ours = ioc({"main.db": LINKS}, env=linked_to(base))
    for life in range(2):
        until(ours, "dbcar", "10 connected, 0 not connected.")
        until(ours, "dbgf follower", " 4")
        until(ours, "dbgf cause", '"UDF"')
        ours.shell('dbpf setter 12\ndbpf opener open\ndbpf sender "[1,2,3]"\ndbpf patient 1\ndbpf waiter 1')
        until(ours, "dbgf follower.SEVR", '"MINOR"')
        until(ours, "dbgf name", '"open"')
        until(ours, "dbgf copy.NORD", "3 = 0x3")
        until(ours, "dbgf ends", f" {life + 1}")
        until(base, "dbgf runs", " 1")
        until(ours, "dbgf waiter.PACT", "1 = 0x1")
        base.kill()
        until(ours, "dbgf follower.STAT", '"LINK"')
        until(ours, "dbgf follower.SEVR", '"INVALID"')
        until(ours, "dbgf waiter.PACT", "0 = 0x0")
        assert "follower.INP <== level" in ours.shell('dbcar "" 1')
        base.restart()
    assert ours.shell("rtAllocationsShow").startswith("0 ")


@pytest.mark.parametrize("base_serves", [True, False])
def test_thousands_of_links_follow_across_restarts_of_either_side(ioc, base_serves):
    sources = "".join(f"record(ao, s{i}) {{ field(VAL, 1) field(PINI, YES) }}\n" for i in range(MANY))
    followers = "".join(f'record(ao, f{i}) {{ field(OMSL, closed_loop) field(DOL, "s{i} CP") }}\n' for i in range(MANY))
    server = ioc({"main.db": sources}, base=base_serves)
    follower = ioc({"main.db": followers}, base=not base_serves, env=linked_to(server))
    for value, restarted in (2, None), (3, server), (4, follower):
        if restarted:
            restarted.restart()
        server.shell("\n".join(f"dbpf s{i} {value}" for i in range(MANY)))
        deadline = time.monotonic() + PATIENCE_S
        while follower.shell("\n".join(f"dbgf f{i}" for i in range(MANY))).split().count(str(value)) != MANY:
            assert time.monotonic() < deadline
            time.sleep(0.1)


def test_a_server_that_hangs_is_given_up_and_found_again(ioc):
    base = ioc({"main.db": SOURCES}, base=True)
    ours = ioc({"main.db": LINKS}, env=linked_to(base, EPICS_CA_CONN_TMO="0.2"))
    until(ours, "dbgf follower", " 4")
    base.process.send_signal(signal.SIGSTOP)
    until(ours, "dbgf follower.SEVR", '"INVALID"')
    base.process.send_signal(signal.SIGCONT)
    until(ours, "dbgf follower.SEVR", '"NO_ALARM"')


def test_a_server_that_starts_long_after_its_links_is_found(ioc):
    port = str(free_port())
    ours = ioc({"main.db": LINKS}, env={"EPICS_CA_ADDR_LIST": f"127.0.0.1:{port}"})
    time.sleep(2.5)  # The eager searches end.
    ioc({"main.db": SOURCES}, env={"EPICS_CAS_SERVER_PORT": port})
    until(ours, "dbcar", "10 connected, 0 not connected.")


def test_a_cp_update_during_start_up_is_processed_once_the_ioc_runs(ioc):
    base = ioc({"main.db": SOURCES}, base=True)
    local = 'record(ao, here) { field(VAL, 6) field(PINI, YES) } record(ai, near) { field(INP, "here CP") }'
    ours = ioc({"main.db": LINKS + local}, "dbLoadRecords(main.db)\niocBuild\n", env=linked_to(base))
    until(ours, "dbcar", "11 connected, 0 not connected.")
    until(ours, "dbgf follower.UDF", "1 = 0x1")
    ours.shell("iocRun")
    until(ours, "dbgf follower", " 4")
    until(ours, "dbgf near", " 6")


def test_links_that_scan_threads_use_never_allocate(ioc):
    base = ioc({"main.db": SOURCES}, base=True)
    scanned = """
        record(calcout, ramp) { field(SCAN, ".1 second") field(INPA, level) field(CALC, "A+1") field(OUT, level) }
        record(stringin, text) { field(SCAN, ".1 second") field(INP, level) }
        record(aao, sender) { field(SCAN, ".1 second") field(FTVL, DOUBLE) field(NELM, 19) field(OUT, wave) }
        record(waveform, part) { field(SCAN, ".1 second") field(FTVL, LONG) field(NELM, 2) field(INP, "sender.[1:2]") }
        record(waveform, odd) { field(SCAN, ".1 second") field(FTVL, LONG) field(NELM, 9) field(INP, "sender.[-7:2:6]") }"""
    ours = ioc({"main.db": scanned}, env=linked_to(base))
    ours.shell('dbpf sender "[1,2,3,4,5,6,7]"')
    until(base, "dbgf level.SEVR", '"MINOR"')
    until(base, "dbgf wave.NORD", "5 = 0x5")
    until(ours, "dbgf part.NORD", "2 = 0x2")
    until(ours, "dbgf odd.NORD", "4 = 0x4")
    assert ours.shell("rtAllocationsShow").startswith("0 ")


def test_text_that_is_no_number_raises_an_alarm_and_writes_nothing(ioc):
    base = ioc({"main.db": SOURCES}, base=True)
    ours = ioc({"main.db": "record(stringout, typed) { field(OUT, level) }"}, env=linked_to(base))
    until(ours, "dbcar", " 0 not connected.")
    ours.shell("dbpf typed high")
    until(ours, "dbgf typed.SEVR", '"INVALID"')
    until(base, "dbgf level", " 4")
    ours.shell("dbpf typed 2.5")
    until(ours, "dbgf typed.SEVR", '"NO_ALARM"')
    until(base, "dbgf level", " 2.5")


def test_a_link_within_the_ioc_keeps_all_64_bits(ioc):
    ours = ioc({"main.db": 'record(int64out, wide) {} record(stringin, copy) { field(INP, "wide CP") }'})
    ours.shell(f"dbpf wide {2**62 + 1}")
    until(ours, "dbgf copy", f'"{2**62 + 1}"')
