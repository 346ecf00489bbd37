"""The pages on tuning and production, as they stand."""

import json
import os
import re
import subprocess

import pytest

from gammafs.api.records.unit_log import COLUMNS
from gammafs.lab.meters.sim import _FAULTS, _TRAITS
from tests.helpers.pages import blocks, page
from tests.helpers.support import DATA, REPO, gammafs


def test_the_tuning_guide_on_the_config_pages_example(gammafs_factory, tmp_path, monkeypatch):
    board = gammafs_factory(blocks("config.md", "toml")[0])
    script = "".join(blocks("tuning.md", "sh")).replace("$GAMMAFS_DOCS", str(REPO / "docs"))
    monkeypatch.setenv("GAMMAFS_SPEC", re.search(r'export GAMMAFS_SPEC="(.*)"', script)[1])
    commands = re.findall(r"(?m)^gammafs (.*)", script.replace('"', ""))
    assert [command.split()[0] for command in commands[1:4]] == ["vcom", "tune", "measure"]
    for command in commands:
        gammafs(*command.split(), board=board, cwd=tmp_path)
    assert [board.chip(label).read("stores") for label in ("cluster", "upper")] == ["1", "1"]


@pytest.mark.slow
def test_the_production_page_in_the_demo(tmp_path):
    argv = [REPO / "tools/demo", "bash", "-euc", "".join(blocks("production.md", "sh"))]
    env = {**os.environ, "TMPDIR": str(tmp_path)}
    done = subprocess.run(argv, capture_output=True, text=True, env=env)
    assert done.returncode == 0, done.stderr
    assert done.stdout.splitlines()[-7:] == [
        "serial,verdict,fault",
        *(f"SN000{number},PASS," for number in range(1, 5)),
        "SN0005,FAIL,unit",
        "SN0006,FAIL,bench",
    ]


def test_the_formats_page_has_every_key_and_column():
    record = json.loads((DATA / "calibration-v1.json").read_text())
    named = set(re.findall(r"`(\w+)`", page("formats.md")))
    assert {*record, *COLUMNS} - named == set()


def test_the_synthetic_panels_page_has_every_option():
    named = set(re.findall(r"`(\w+)[`=]", page("simulator.md")))
    assert {*_TRAITS, *_FAULTS} - named == set()
