"""Who may write a save file, and what is kept of the one that it replaces."""

import pytest

from probes import eventually, value
from test_autosave import BOTH_PASSES, SETTINGS, saved, saving

STORED = "# autosave R5.3\nx.VAL 1234\n<END>\n"
NAMED = SETTINGS + "record(stringout, name) {} record(waveform, path) { field(FTVL, CHAR) field(NELM, 400) }"
NAMED_SET = 'create_manual_set s.req "SAVENAMEPV=name,SAVEPATHPV=path"'


def dated(running, name="s.sav"):
    return [saved(running, path.name)[0] for path in sorted(running.folder.glob(f"{name}_[0-9]*"))]


@pytest.mark.parametrize("before", ["", "save_restoreSet_DatedBackupFiles 0"])
def test_a_file_that_was_not_restored_is_kept_under_the_date(ioc, before):
    running = saving(ioc, before=before, files={"s.sav": STORED, "s.savB": STORED})
    running.shell("manual_save s.req\ndbpf x 2\nmanual_save s.req")
    assert (dated(running), saved(running)[0]) == (["x.VAL 1234"], "x.VAL 2")
    (running.folder / "s.sav").write_text(STORED.replace("1234", "5678"))  # As a late mount would.
    running.shell("manual_save s.req")
    assert dated(running) == ["x.VAL 1234", "x.VAL 2", "x.VAL 5678"]


def test_a_file_that_was_restored_gets_no_dated_copy_if_none_is_wanted(ioc):
    running = saving(ioc, before=BOTH_PASSES + "save_restoreSet_DatedBackupFiles 0", files={"s.sav": STORED})
    running.shell("manual_save s.req")
    assert (dated(running), saved(running, "s.sav.bu")[0]) == ([], "x.VAL 1234")


def test_a_second_set_of_one_request_adds_to_the_first_and_a_reload_replaces_it(ioc):
    after = "create_manual_set s.req R=x\ncreate_monitor_set s.req 100 R=n\nmanual_save s.req"
    running = saving(ioc, request="$(R)", after=after)
    assert saved(running) == ["x.VAL 1", "n.VAL 1", "<END>"]
    running.shell("reload_manual_set s.req R=n\nmanual_save s.req")
    assert saved(running) == ["n.VAL 1", "<END>"]


def test_two_sets_cannot_share_a_file(ioc):
    running = saving(ioc, files={"other/s.req": "n"})
    assert "another set or IOC saves to it" in running.shell("create_manual_set other/s.req")
    assert "another set or IOC saves to it" in running.shell("manual_save s.req\nmanual_save other/s.req")
    running.shell("set_savefile_name other/s.req t.sav\nmanual_save other/s.req")
    assert (saved(running), saved(running, "t.sav")) == (["x.VAL 1", "n.VAL 1", "<END>"], ["n.VAL 1", "<END>"])


def test_a_second_ioc_is_refused_the_file_until_the_first_has_ended_and_then_keeps_its_values(ioc):
    first = saving(ioc, after="create_monitor_set s.req 100")
    before = f"set_savefile_path {first.folder}\nsave_restoreSet_status_prefix p:"
    second = saving(ioc, "record(ao, y) {}", "y", before, "create_monitor_set s.req 0.05")
    eventually(lambda: value(second, "p:SR_status") == "Failure")
    assert "another set or IOC saves to it" in second.console
    first.shell("dbpf x 11")
    first.stop()
    eventually(lambda: saved(first) == ["y.VAL 0", "x.VAL 11", "n.VAL 1", "<END>"])
    second.stop()
    assert list(first.folder.glob("*.lock")) == []


def test_pvs_name_the_file_and_it_has_no_backups(ioc):
    running = saving(ioc, NAMED, before="set_savefile_path top", after=NAMED_SET, files={"top/runs/note": ""})
    running.shell("manual_save s.req\ndbpf path runs\nmanual_save s.req")  # Nothing, while a PV is empty.
    running.shell("dbpf name one.sav\nmanual_save s.req\ndbpf x 2\ndbpf name st.cmd\nmanual_save s.req")
    running.shell(f"dbpf path {running.folder}/top\nmanual_save s.req")
    running.stop()
    files = {str(path.relative_to(running.folder)) for path in running.folder.glob("**/*.sav*")}
    assert files == {"top/runs/one.sav", "top/runs/st.cmd.sav", "top/st.cmd.sav"}
    assert [saved(running, name)[0] for name in sorted(files)] == ["x.VAL 1", "x.VAL 2", "x.VAL 2"]


def test_a_clients_text_cannot_lead_out_of_the_save_folder_or_to_another_sets_file(ioc):
    after = NAMED_SET + "\ncreate_manual_set own.req"
    running = saving(ioc, NAMED, before="set_savefile_path top", after=after, files={"top/note": "", "own.req": "n"})
    for path, name, why in [
        ("..", "a", "not within the save folder"),
        (running.folder, "a", "not within the save folder"),
        (f"{running.folder}/top/..", "a", "not within the save folder"),
        (f"{running.folder}/topmost", "a", "not within the save folder"),
        (".", "../a", "no plain file name"),
        (".", ".hidden", "no plain file name"),
        ("new", "a", "No such file"),
        (".", "own", "another set or IOC"),
    ]:
        assert why in running.shell(f"dbpf path {path}\ndbpf name {name}\nmanual_save s.req")
    for number in range(10_000):
        (running.folder / f"top/{number}").touch()
    assert "has 10000 files already" in running.shell("dbpf name a\nmanual_save s.req")
    assert list(running.folder.glob("**/*.sav")) == []
    assert "no text in this IOC" in running.shell("create_manual_set own.req SAVENAMEPV=x")
