"""The motor record, on the simulated axis."""

import pytest

from conftest import ROOT
from probes import eventually, value

EXAMPLE = {path.name: path.read_text() for path in (ROOT / "examples/motor").iterdir()}
QUICK = "field(MRES, 0.01) field(VELO, 200) field(ACCL, 0.01) field(BACC, 0.01)"


def axis(fields="", link="", name="m"):
    return f'record(motor, {name}) {{ field(DTYP, "Simulated Axis") field(OUT, "@{link}") {QUICK} {fields} }}\n'


class Rig:
    def __init__(self, running):
        self.running = running

    def put(self, **fields):
        self.running.shell("\n".join(f"dbpf m.{field} {text}" for field, text in fields.items()))

    def do(self, **fields):
        self.put(**fields)
        eventually(lambda: self.get("DMOV") == [1])

    def get(self, fields):
        return [value(self.running, f"m.{field}") for field in fields.split()]


@pytest.fixture
def rig(ioc):
    started = []

    def start(database, **more):
        started.append(ioc({"main.db": database, **more.pop("files", {})}, **more))
        eventually(lambda: value(started[-1], "m.MSTA") != 0)
        return Rig(started[-1])

    yield start
    assert started[-1].shell("rtAllocationsShow").startswith("0 ")


def test_ophyd_moves_stops_and_homes_the_example_and_meets_its_limits(ioc):
    code = """import time, ophyd
m = ophyd.EpicsMotor("demo:stage", name="m"); m.wait_for_connection(timeout=20)
print(m.move(5).success, m.position, m.move(5).success, m.egu, m.limits)
m.velocity.put(1, wait=True); status = m.move(-5, wait=False)
while m.position > 4.9: time.sleep(0.01)
m.stop()
while m.moving: time.sleep(0.01)
status.wait(10); print(0 < m.position < 4.9, m.user_setpoint.get(use_monitor=False) == m.position)
m.velocity.put(50, wait=True); m.home("reverse"); print(m.position)
try: m.move(16)
except ophyd.utils.LimitError: print("refused")
try: m.move(-24)
except ophyd.utils.UnknownStatusFailure: print(m.position, m.low_limit_switch.get(use_monitor=False))"""
    expected = ["True 5.0 True mm (-25.0, 15.0)", "True True", "0.0", "refused", "-22.0 1"]
    assert ioc(EXAMPLE).client(code).splitlines() == expected


def test_the_three_coordinates_agree_whichever_is_written(rig):
    m = rig(axis("field(DIR, Neg) field(OFF, 10) field(MRES, -0.01) field(DHLM, 50) field(DLLM, -5) field(TWV, 0.5)"))
    assert m.get("VAL HLM LLM RHLM RLLM") == [10, 15, -40, 500, -5000]
    for field, text, dial in [("VAL", 7, 3), ("DVAL", 4, 4), ("RVAL", 100, -1), ("RLV", -3, 2), ("TWF", 1, 1.5)]:
        m.do(**{field: text})
        assert m.get("VAL RBV DVAL DRBV RVAL RRBV RLV") == [10 - dial] * 2 + [dial] * 2 + [-100 * dial] * 2 + [0]


def test_calibrating_moves_nothing(rig):
    m = rig(axis("field(DHLM, 50) field(DLLM, -5)", "start=100 home=100"))
    m.do(SET="Set", VAL=11)
    assert m.get("OFF RBV DRBV HLM") == [10, 11, 1, 60]
    m.do(DVAL=3)
    assert m.get("OFF VAL RBV RMP") == [8, 11, 11, 300]
    m.do(FOF=1, VAL=9)
    assert m.get("OFF RBV RMP") == [8, 9, 100]
    m.do(SUSE=1, MRES=0.02)
    assert m.get("DVAL DRBV DHLM VELO ATHM") == [2, 2, 100, 400, 1]
    m.put(MRES=0)
    assert m.get("MRES") == [0.02]


def test_a_put_callback_ends_after_the_backlash_leg_and_only_then_is_the_forward_link_followed(rig):
    database = axis('field(BDST, 1) field(BVEL, 5) field(FLNK, done) field(RLNK, "least.A PP")')
    database += 'record(calc, least) { field(CALC, "MIN(A, VAL)") } record(calc, done) { field(INPA, m.RBV) field(CALC, "A#0 && A#-5 || VAL") }'
    m = rig(database)
    code = (
        "import epics; epics.caput('m', -5, wait=True); print(*epics.caget_many(['m.RBV', 'm.DMOV', 'least', 'done']))"
    )
    assert m.running.client(code).split() == ["-5.0", "1", "-6.0", "0.0"]


def test_a_target_beyond_a_limit_or_with_its_backlash_there_or_that_is_no_number_is_refused(rig):
    m = rig(axis("field(DHLM, 5) field(DLLM, -5) field(BDST, 1)"))
    for target in (5.5, -4.5):
        m.do(VAL=target)
        assert m.get("VAL RBV LVIO") == [0, 0, 1]
    m.do(VAL="nan")
    assert m.get("VAL SEVR") == [0, "INVALID"]
    m.do(VAL=5, DHLM=2)
    m.do(VAL=4)
    assert m.get("RBV LVIO") == [4, 0]


def test_pause_keeps_the_target_stop_drops_it_and_move_allows_one_motion(rig):
    m = rig(axis("field(VELO, 2)"))
    m.put(VAL=50, SPMG="Pause")
    eventually(lambda: m.get("MOVN MIP") == [0, 0x200])
    assert m.get("VAL DMOV") == [50, 0]
    m.do(VELO=500, SPMG="Move")
    assert m.get("RBV SPMG") == [50, "Pause"]
    m.do(VAL=60, SPMG="Stop")
    m.do(SPMG="Go")
    assert m.get("VAL RBV") == [50, 50]


def test_a_new_target_behind_the_axis_turns_it_round(rig):
    m = rig(axis("field(VELO, 20)"))
    m.put(VAL=100_000)
    eventually(lambda: m.get("RBV")[0] > 1)
    m.do(VELO=500, VAL=-1)
    assert m.get("VAL RBV") == [-1, -1]


def test_a_jog_lasts_while_its_button_is_held_and_ends_short_of_a_soft_limit(rig):
    m = rig(axis("field(JVEL, 10) field(DLLM, -12) field(DHLM, 100000)"))
    m.put(JOGF=1)
    eventually(lambda: m.get("RBV")[0] > 0.5)
    m.do(JOGF=0)
    assert m.get("VAL") == m.get("RBV")
    m.do(JOGR=1)
    assert m.get("JOGR LVIO") == [0, 1] and -12 < m.get("VAL")[0] < -2


@pytest.mark.parametrize(("retries", "expected"), [(10, [10, 3, 0]), (1, [9.6, 1, 1]), (0, [8, 0, 0])])
def test_retries_make_up_for_lost_steps_that_the_encoder_shows(rig, retries, expected):
    m = rig(axis(f"field(UEIP, Yes) field(RDBD, 0.05) field(RTRY, {retries}) field(DLY, 0.01)", "slip=0.2"))
    m.do(VAL=10)
    assert m.get("RBV RCNT MISS") == pytest.approx(expected, abs=0.05)


def test_a_soft_axis_drives_another_and_follows_it(rig):
    soft = """record(motor, m) { field(MRES, 0.01) field(OUT, "half.A PP") field(DINP, real.DMOV) field(STOO, "real.STOP PP")
        field(URIP, Yes) field(RDBL, real.RBV) field(RRES, 2) }
        record(calcout, half) { field(CALC, "A/2") field(OUT, "real PP") }"""
    m = rig(soft + axis("field(VELO, 10)", name="real"))
    m.do(VAL=4)
    assert m.get("RBV") + [value(m.running, "real.RBV")] == [4, 2]
    m.running.shell("dbpf real -3")
    eventually(lambda: m.get("VAL RBV DMOV") == [-6, -6, 1])


def test_a_saved_position_goes_into_a_controller_that_has_lost_its_own_and_moves_nothing(rig):
    script = "dbLoadRecords main.db\nset_pass0_restoreFile s.sav\nset_pass1_restoreFile s.sav\niocInit\n"
    files = {"s.sav": "#\nm.DVAL 7\nm.OFF 1\nm.VELO 3\nkept.DVAL 7\n<END>\n"}
    m = rig(axis() + axis(link="start=200", name="kept"), script=script, files=files)
    eventually(lambda: m.get("VAL RBV VELO DMOV ATHM") == [8, 8, 3, 1, 1] and value(m.running, "kept") == 2)
