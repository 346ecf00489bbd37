"""The examples in docs/library.md and docs/outputs.md."""

import os
import re
import shlex
import signal
import subprocess
import sys

import pytest

from tests.helpers.pages import blocks
from tests.helpers.support import REPO, gammafs

EXAMPLES = blocks("library.md", "python")
(THERMAL,) = (example for example in EXAMPLES if "temperature_file" in example)


@pytest.fixture
def demo(board, monkeypatch, tmp_path):
    monkeypatch.setenv("GAMMAFS_MOUNT", str(board.mount))
    monkeypatch.setenv("GAMMAFS_DOCS", str(REPO / "docs"))
    (tmp_path / "work").mkdir()
    monkeypatch.chdir(tmp_path / "work")
    return board


def test_each_example_prints_what_its_comments_say(demo, capsys):
    for example in EXAMPLES:
        if said := re.findall(r"(?m)^ *print\(.*\)  # (.*)", example):
            exec(example, {})
            assert capsys.readouterr().out.splitlines() == said
    assert demo.chip("cluster").eeprom[0] == 944


def test_the_commands_print_what_the_page_shows(demo):
    printed = ""
    for line in "".join(blocks("outputs.md", "sh")).splitlines()[1:]:
        command, _, fallback = os.path.expandvars(line).partition(" || ")
        printed += gammafs(*shlex.split(command)[1:], status=1 if fallback else 0).stdout
        printed += "exit status 1\n" if fallback else ""
    (shown,) = blocks("outputs.md", "text")
    assert shown in printed
    assert os.path.getsize("both.png") > 10_000


def test_vcom_follows_the_temperature_and_never_creeps(demo, tmp_path):
    def set_temperature(text):
        (tmp_path / "draft").write_text(text)
        (tmp_path / "draft").replace(tmp_path / "temp")

    def wait_for(code):
        demo.wait_until(lambda: chip.codes[14] == code)

    chip = demo.chip("cluster")
    gammafs("set", "cluster", "VCOM=500")
    gammafs("store", "cluster")
    argv = [sys.executable, "-c", THERMAL.replace("PERIOD_S = 5", "PERIOD_S = 0.02"), tmp_path]
    # One code is 14.4 mV. So 80 mV is 6 codes, and the most, 200 mV, is 14.
    chip.write("out_voltage0_raw", 900)
    for ending, status in [("kill", -9), ("stop", -15), ("sensor", 1)]:
        set_temperature("45000\n")
        with subprocess.Popen(argv, stderr=subprocess.DEVNULL) as script:
            try:
                wait_for(494)
                set_temperature("-273000\n")
                wait_for(514)
                refused = gammafs("vcom", "cluster", "--meter", "sim", status=1)
                assert "claimed by the temperature script" in refused.stderr
                if ending == "sensor":
                    set_temperature("")
                else:
                    script.send_signal(signal.SIGKILL if ending == "kill" else signal.SIGTERM)
                assert script.wait(30) == status
            finally:
                script.kill()
        assert demo.read("claims") == "none"
        assert chip.codes == [900, *[0] * 13, 500]
    assert chip.get("eeprom_cycles") == "1"
    assert chip.eeprom[14] == 500
