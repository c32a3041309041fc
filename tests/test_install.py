"""What `make install` lays out."""

import subprocess

from conftest import BIN_DIR, ROOT


def test_an_installation_honours_its_prefix_and_runs_outside_the_checkout(tmp_path):
    subprocess.run([ROOT / "packaging/install", BIN_DIR, "/opt/x", tmp_path], check=True)
    root = tmp_path / "opt/x"
    assert "ExecStart=/opt/x/bin/iocd " in (root / "lib/systemd/system/rtioc@.service").read_text()
    expected = ["include/rtioc/aSubRecord.h", "share/man/man1/iocctl-top.1", "share/rtioc/dbd/common.dbd"]
    assert [path for path in expected if not (root / path).exists()] == []
    complete = "COMP_WORDS=(iocctl doc); COMP_CWORD=1; _iocctl iocctl doc iocctl; echo $COMPREPLY"
    script = f"source {root}/share/bash-completion/completions/iocctl; {complete}"
    assert subprocess.check_output(["bash", "-c", script], text=True) == "doctor\n"
    example = root / "share/rtioc/examples/pid"
    assert "Errors: 0" in subprocess.check_output([root / "bin/iocctl", "check", "st.cmd"], cwd=example, text=True)
