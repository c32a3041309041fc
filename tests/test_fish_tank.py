"""The fish tank of examples/. The tests take the steps of its scan themselves, so that none waits for a clock."""

import re

from conftest import ROOT

STEP = "dbpf tank:water.PROC 1\ndbpf tank:temperature.PROC 1\ndbgf tank:water\n"


def start(ioc):
    return ioc({path.name: path.read_text() for path in (ROOT / "examples/fish-tank").iterdir()})


def water(tank, steps):
    return [float(value) for value in re.findall(r"DBF_DOUBLE:\s+(\S+)", tank.shell(STEP * steps))]


def test_the_water_settles_at_each_setpoint(ioc):
    tank = start(ioc)
    for setpoint in (24, 27, 21):
        tank.shell(f"dbpf tank:setpoint {setpoint}")
        settled = water(tank, 300)[200:]
        assert len(settled) == 100 and setpoint - 0.5 < min(settled) < setpoint < max(settled) < setpoint + 0.5


def test_a_broken_thermometer_turns_the_heater_off(ioc):
    tank = start(ioc)
    tank.shell("dbpf tank:room -100")
    water(tank, 2)
    assert '"On"' in tank.shell("dbgf tank:heater")
    tank.shell("dbpf tank:temperature.INP unplugged")
    water(tank, 2)
    assert '"Off"' in tank.shell("dbgf tank:heater")
