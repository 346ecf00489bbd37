"""The examples in docs/library.md and docs/outputs.md."""

import os
import re
import shlex

import pytest

from tests.helpers.pages import blocks
from tests.helpers.support import REPO, gammafs

EXAMPLES = blocks("library.md", "python")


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
