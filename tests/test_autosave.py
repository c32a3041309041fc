"""Saved settings: what comes back, and what survives which fault."""

import random
import re
import subprocess
import time
from pathlib import Path

import pytest

from conftest import BIN_DIR
from probes import eventually, register, value

SETTINGS = "record(ao, x) { field(VAL, 1) }\nrecord(longout, n) { field(VAL, 1) }\n"
BOTH_PASSES = "set_pass0_restoreFile s.sav\nset_pass1_restoreFile s.sav\n"


def saving(ioc, database=SETTINGS, request="x\nn.VAL\n", before=BOTH_PASSES, after="create_manual_set s.req", **more):
    script = f"on error continue\ndbLoadRecords main.db\n{before}\niocInit\n{after}\n"
    return ioc({"main.db": database, "s.req": request, **more.pop("files", {})}, script, **more)


def saved(running, name="s.sav"):
    path = running.folder / name
    return path.read_text().splitlines()[1:] if path.exists() else []


def crash(running):
    running.kill()
    running.restart()


def test_every_kind_of_value_comes_back_exactly(ioc):
    far = "r" * 60
    link = f"{far}.VAL" + " " * 30 + "NPP MS"
    database = f"""record(ai, {far}) {{}} record(calc, c) {{}} record(ao, sum) {{}} record(ao, tiny) {{}}
        record(lso, empty) {{ field(DOL, {{const: "first"}}) }} record(lso, long) {{ field(SIZV, 400) }}
        record(int64out, big) {{}} record(stringout, text) {{}} record(mbbo, state) {{ field(TWST, two) }}
        record(waveform, reals) {{ field(FTVL, FLOAT) field(NELM, 4) }} record(aao, none) {{ field(NELM, 4) }}
        record(waveform, words) {{ field(FTVL, STRING) field(NELM, 4) }}"""
    names = "c.INPA c.CALC$ c.SCAN sum tiny empty long big text state reals none words".split()
    running = saving(ioc, database, "\n".join(names))
    json_link = '{const: "' + "7" * 89 + '"}'
    puts = {"c.INPA": link, "c.CALC": "A" + "+1" * 35, "c.SCAN": "10 second", "sum": repr(0.1 + 0.2), "tiny": "5e-324"}
    puts |= {"empty": "", "long": "\\" * 3 + "z" * 300, "big": str(2**63 - 1), "text": " two\nlines ", "state": "two"}
    puts |= {"reals": "[0.1, -3e38]", "words": '["a \\"b\\"", "", "}"]', "c.INPB": json_link}
    (running.folder / "s.req").write_text("\n".join([*names, "c.INPB"]))
    running.shell("reload_manual_set s.req")
    for name, text in puts.items():
        subprocess.run([BIN_DIR / "iocctl", "--ioc", str(running.process.pid), "dbpf", name, text], check=True)
    running.shell("manual_save s.req")
    before, shown = saved(running), [running.shell(f"dbgf {name}") for name in puts]
    assert len(json_link) == 100 and f"c.INPB$ {json_link}".replace('"', '\\"') in before
    expected = ["sum.VAL 0.30000000000000004", "big.VAL 9223372036854775807", "empty.VAL ", "text.VAL  two\\nlines "]
    assert [line for line in expected if line not in before] == []
    crash(running)
    assert "warning: autosave" not in running.console
    assert [running.shell(f"dbgf {name}") for name in puts] == shown
    running.shell("manual_save s.req\ndbpf c.PROC 1")
    assert (saved(running), value(running, "c")) == (before, 35)


def test_restoring_processes_nothing_but_comes_before_pini(ioc):
    database = 'record(ao, x) { field(FLNK, count) } record(calc, count) { field(CALC, "VAL+1") }\n'
    database += "record(calc, copy) { field(INPA, x) field(CALC, A) field(PINI, YES) }"
    running = saving(ioc, database, "x", files={"s.sav": "# save/restore V4.9\nx.VAL 7\n<END>\n"})
    assert [value(running, name) for name in ("x", "x.UDF", "count", "copy")] == [7, 0, 0, 7]
    running.shell("dbpf x 8")
    assert "x.VAL: `7` in the file, `8` in the IOC" in running.shell("asVerify s.sav")
    running.shell("fdbrestore s.sav")
    assert [value(running, name) for name in ("x", "count")] == [7, 2]


def test_a_number_that_the_original_has_rounded_out_of_range_is_refused_and_the_rest_restored(ioc):
    file = "# autosave R5.3\nbig 9.2233720368548e+18\nn 1e+09\n<END>\n"
    running = saving(ioc, SETTINGS + "record(int64out, big) {}", "n", files={"s.sav": file})
    assert [value(running, name) for name in ("big", "n")] == [0, 1e9]
    assert "big.VAL (`9.2233720368548e+18` does not suit it)" in running.console


def test_each_method_saves_when_it_should_and_a_stop_saves_the_last_change(ioc):
    files = {f"{name}.req": "file part.req R=$(P)" for name in ("monitor", "periodic", "trigger", "slow")}
    after = """create_monitor_set monitor.req 0.05 P=x\ncreate_periodic_set periodic.req 0.05 P=x
        create_triggered_set trigger.req n P=x\ncreate_monitor_set slow.req 1000 P=x"""
    running = saving(ioc, before="", after=after, files={**files, "part.req": "# A comment\n$(R).VAL # another\n"})
    running.shell("dbpf x 2")
    eventually(lambda: saved(running, "monitor.savB") == saved(running, "periodic.sav") == ["x.VAL 2", "<END>"])
    written = [(running.folder / name).stat().st_mtime_ns for name in ("monitor.sav", "periodic.sav")]
    eventually(lambda: (running.folder / "periodic.sav").stat().st_mtime_ns > written[1] + 200e6)
    assert ((running.folder / "monitor.sav").stat().st_mtime_ns, saved(running, "trigger.sav")) == (written[0], [])
    running.shell("dbpf n 5")
    eventually(lambda: saved(running, "trigger.sav") == ["x.VAL 2", "<END>"])
    running.shell("dbpf x 3")
    assert running.stop() == 0
    assert [saved(running, name)[0] for name in ("slow.sav", "trigger.sav")] == ["x.VAL 3", "x.VAL 2"]


def test_requests_are_made_from_info_tags_and_from_the_databases_that_are_loaded(ioc):
    database = 'record(ao, "$(P)x") { info(autosaveFields, "PREC EGU") info(autosaveFields_pass0, VAL) }'
    script = """autosaveBuild built.req _settings.req 1\ndbLoadRecords main.db P=a:\ndbLoadRecords main.db P=b:
        iocInit\nmakeAutosaveFiles\ncreate_manual_set built.req\nmanual_save built.req\n"""
    running = ioc({"main.db": database, "main_settings.req": "$(P)x.HOPR"}, script)
    assert (running.folder / "info_settings.req").read_text().split() == ["a:x.PREC", "a:x.EGU", "b:x.PREC", "b:x.EGU"]
    assert (running.folder / "info_positions.req").read_text().split() == ["a:x.VAL", "b:x.VAL"]
    assert saved(running, "built.sav") == ["a:x.HOPR 0", "b:x.HOPR 0", "<END>"]


def test_a_request_that_includes_itself_is_refused(ioc):
    running = saving(ioc, request="x\nfile s.req\nfile s.req\n", after="")
    assert "nested more than 32 deep" in running.shell("create_manual_set s.req")


def test_a_file_that_is_cut_at_any_byte_gives_way_to_its_backup(ioc):
    running = saving(ioc)
    running.shell("dbpf x 1234\ndbpf n 5678\nmanual_save s.req")
    whole = (running.folder / "s.sav").read_bytes()
    for length in range(len(whole)):
        (running.folder / "s.sav").write_bytes(whole[:length])
        running.shell("dbpf x 0\ndbpf n 0\nfdbrestore s.sav")
        assert [value(running, name) for name in "xn"] == [1234, 5678]
    running.shell("save_restoreSet_SeqPeriodInSeconds 0.05\nepicsThreadSleep 0.06\nmanual_save s.req")
    for name in ("s.sav", "s.savB"):
        (running.folder / name).write_bytes(whole[:-9])
    crash(running)
    assert [value(running, name) for name in "xn"] == [1234, 5678]
    assert re.search(r"s\.sav0` is used in place of", running.console)


def test_two_hundred_kills_in_mid_save_lose_nothing(ioc):
    database = SETTINGS + "record(waveform, w) { field(FTVL, LONG) field(NELM, 3000) }"
    numbers = f"w.VAL @array@ {{ {' '.join(f'{n:d}'.join(2 * chr(34)) for n in range(3000))} }}"
    files = {"s.sav": f"#\nx.VAL 0\n{numbers}\n<END>\n", "loop": "manual_save s.req\n" * 1000}
    before = "var dbThreadRealtimeLock 0\nsave_restoreSet_DatedBackupFiles 0\nset_pass1_restoreFile s.sav"
    running = saving(ioc, database, "x\nw\n", before, files=files)
    generator, kills_in_mid_save, expected = random.Random(21), 0, [0]
    while kills_in_mid_save < 200:
        last = value(running, "x")
        assert last in expected and "autosave" not in running.console.replace("autosave R", "")
        running.shell(f"dbpf x {last + 1}\nmanual_save s.req")
        for leftover in running.folder.glob("*.unfinished"):
            leftover.unlink()
        expected = [last + 1, last + 2]
        running.process.stdin.write(f"dbpf x {last + 2}\n< loop\n".encode())
        running.process.stdin.flush()
        time.sleep(generator.uniform(0, 0.002))
        while not list(running.folder.glob("*.unfinished")) and running.process.poll() is None:
            pass
        running.kill()
        kills_in_mid_save += bool(list(running.folder.glob("*.unfinished")))
        assert saved(running)[1:] == [numbers, "<END>"]
        running.restart()


def test_a_disk_that_takes_nothing_leaves_the_last_values_and_raises_the_status(ioc):
    before = BOTH_PASSES + "save_restoreSet_status_prefix p:"
    running = saving(ioc, before=before, after="create_monitor_set s.req 0.05")
    running.shell("dbpf x 2")
    eventually(lambda: value(running, "p:SR_status") == "Ok" and saved(running, "s.savB")[:1] == ["x.VAL 2"])
    running.shell("dbpf p:SR_disable 1\nepicsThreadSleep 0.2\ndbpf x 3")
    (running.folder / "s.sav.unfinished").symlink_to("/dev/full")
    assert "No space left on device" in running.shell("manual_save s.req")
    eventually(lambda: value(running, "p:SR_0_Status") == "Failure")
    assert (value(running, "p:SR_status.SEVR"), value(running, "p:SR_0_Name")) == ("MAJOR", "s.req")
    crash(running)
    assert (value(running, "x"), value(running, "p:SR_rebootStatus")) == (2, "Ok")


@pytest.mark.parametrize("request_meanwhile", ["x\nn\n", ""])
def test_one_start_without_the_database_loses_nothing(ioc, request_meanwhile):
    running = saving(ioc)
    running.shell("dbpf x 2\ndbpf n 3\nmanual_save s.req")
    for database, request in [("record(ai, other) {}", request_meanwhile), (SETTINGS, "x\nn\n")]:
        (running.folder / "main.db").write_text(database)
        (running.folder / "s.req").write_text(request)
        running.restart()
        running.shell("manual_save s.req")
    assert [value(running, name) for name in "xn"] == [2, 3]
    assert len(list(running.folder.glob("s.sav_*"))) == 1


def test_a_first_start_says_once_that_nothing_is_saved_yet(ioc):
    script = "dbLoadRecords a.db\nset_pass0_restoreFile a.sav\nset_pass1_restoreFile a.sav\n"
    running = ioc({"a.db": "record(ao, r) {}"}, script + "set_pass1_restoreFile b.sav\niocInit\n")
    assert [running.console.count(f"there is no `{name}` yet") for name in ("a.sav", "b.sav")] == [1, 1]


GUARDED = 'record(calc, r) { field(SCAN, "1 second") field(FLNK, o) }'
GUARDED += "record(ao, o) { info(safeValue, 0) info(safeAfter, 500) }"


@pytest.mark.parametrize(
    ("database", "line", "kept", "passes"),
    [
        (GUARDED, "r.SCAN 0", "1 second", "0 1 01"),
        (GUARDED, "r.FLNK ", "o", "0"),
        ("record(bo, r) { field(ZNAM, Off) info(safeValue, Off) }", "r.ZNAM Closed", "Off", "0 1 01"),
        ("record(ai, r) {}", "r.LINR 7", "NO CONVERSION", "0 01"),
        ("record(aSub, r) {}", "r.SNAM typo", "", "0 1 01"),
        ("record(aSub, r) { field(FTC, LONG) }", 'r.INPC ["a"]', "", "0"),
        ("record(calc, r) { field(CALC, A) }", "r.CALC A+", "A", "0 1 01"),
        ("record(calc, r) { field(CALC, A) }", "r.CALC " + "A+" * 80 + "1", "A", "0 1"),
        ("record(calc, r) { field(INPA, 5) }", "r.INPA @hardware", "5", "0"),
        ("record(calc, r) { field(INPA, 5) }", "r.INPA {nothing: 1}", "5", "0"),
        ("record(swait, r) {}", "r.OUT x", "", "0"),
        ("record(waveform, r) { field(NELM, 4) }", "r.NELM 4000000000", 4, "0 1"),
        ("record(ao, r) {}", "r.PACT 1", 0, "0"),
        (register("ao", "r", "0 T=int32"), "r.OUT @nowhere:0", "@card:0 T=int32", "0"),
        (register("ao", "r", "0 T=int32"), "r.OUT @card:8 T=int32", "@card:0 T=int32", "0"),
    ],
)
def test_a_saved_value_that_does_harm_is_skipped_with_its_line_and_the_rest_restored(ioc, database, line, kept, passes):
    for numbers in passes.split():
        script = "mmapConfigure card 0 4096 memory\ndbLoadRecords a.db\n"
        script += "".join(f"set_pass{number}_restoreFile s.sav\n" for number in numbers) + "iocInit\n"
        files = {"a.db": database, "s.sav": f"#\nr.DESC before\n{line}\nr.PHAS 3\n<END>\n", "memory": bytes(4096)}
        running, name = ioc(files, script), line.split()[0]
        assert running.console.count(f"s.sav:3:1: warning: autosave cannot restore {name} (") == 1
        assert [value(running, field) for field in (name, "r.DESC", "r.PHAS")] == [kept, "before", 3]


def test_a_saved_scan_that_the_device_cannot_serve_is_skipped(ioc):
    files = {"memory": bytes(4096), "s.sav": "r.SCAN 2\nr.DESC saved"}
    before = "mmapConfigure card 0 4096 memory\nset_pass0_restoreFile s.sav"
    running = saving(ioc, register("ai", "r", "0 T=int32"), "r", before, files=files)
    assert "s.sav:1:1: warning: autosave cannot restore r.SCAN" in running.console
    assert [value(running, name) for name in ("r.SCAN", "r.DESC")] == ["Passive", "saved"]


def test_a_loop_whose_saved_scan_is_skipped_runs(ioc):
    database = GUARDED.replace("1 second", ".1 second") + 'record(calc, r) { field(CALC, "VAL+1") }'
    running = saving(ioc, database, "r", files={"s.sav": "r.SCAN 0"})
    eventually(lambda: value(running, "r") > 2)


def test_a_fault_of_the_database_itself_still_stops_the_start(ioc):
    for database in ["record(sub, r) { field(SNAM, typo) }", "record(bo, r) { info(safeValue, Typo) }"]:
        files = {"a.db": database, "s.sav": "r.DESC saved"}
        running = ioc(files, f"dbLoadRecords a.db\n{BOTH_PASSES}iocInit\n", wait=False)
        assert running.stop() != 0 and "ypo`" in running.console


def test_what_the_original_accepts_is_restored(ioc):
    database = """record(ao, x) { field(DTYP, "Raw Soft Channel") } record(calcout, c) { field(OCAL, A) }
        record(waveform, w) { field(FTVL, LONG) field(NELM, 2) } record(waveform, t) { field(FTVL, CHAR) field(NELM, 9) }"""
    file = 'x.DTYP 0\nx 9\nx.ACKT 0\nc.OCAL \nw @array@ { "7" "8" "9" }\nt.VAL$ 12\n'
    running = saving(ioc, database, "w\nt", files={"s.sav": file})
    assert [value(running, name) for name in ("x.DTYP", "x", "x.ACKT", "c.OCAL")] == ["Raw Soft Channel", 9, "NO", "0"]
    assert re.findall(r"cannot restore (.*)", running.console) == [
        "w.VAL (it takes only the first 2 of the 3 elements)"
    ]
    running.shell("manual_save s.req")
    assert saved(running)[:2] == ['w.VAL @array@ { "7" "8" }', 't.VAL @array@ { "49" "50" "0" }']


@pytest.mark.parametrize("is_tagged", [False, True])
def test_every_legal_name_survives(ioc, is_tagged):
    names = ["rf:#gain", "#first", "!bang", "<END>", "a,b", "a\\b", "file", "X{Dev:1}y", "@array@", "\xa0é", "(a)=[b]"]
    database = "".join(f'record(ao, "{name}") {{ info(autosaveFields, VAL) }}\n' for name in names)
    request = "# A comment\r" + "".join(f'"{name}" # another\n' for name in names) + "$(OFF=#)x\n"
    after = "makeAutosaveFileFromDbInfo s.req autosaveFields\n" * is_tagged + "create_monitor_set s.req 100"
    running = saving(ioc, database, request, after=after)
    for number, name in enumerate(names):
        subprocess.run([BIN_DIR / "iocctl", "--ioc", str(running.process.pid), "dbpf", name, f"{number}1"], check=True)
    running.restart()
    running.shell("manual_save s.req")
    assert [line.split(" ")[1] for line in saved(running)[:-1]] == [f"{10 * n + 1}" for n in range(len(names))]
    assert "autosave" not in running.console.replace("autosaveF", "")


def test_saving_an_array_takes_a_few_times_its_size(ioc):
    size = 5_000_000
    running = saving(ioc, f"record(aSub, w) {{ field(FTA, UCHAR) field(NOA, {size}) }}", "w.A", before="")
    status = Path(f"/proc/{running.process.pid}/status")
    peak = [int(re.findall(r"VmHWM:\s*(\d+)", status.read_text())[0])]
    running.shell("manual_save s.req\nmanual_save s.req")
    peak += [int(re.findall(r"VmHWM:\s*(\d+)", status.read_text())[0])]
    assert (running.folder / "s.savB").stat().st_size > 4 * size > 1024 * (peak[1] - peak[0])
