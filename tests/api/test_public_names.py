"""The public names are those that the docs offer. A new name is public only if it is listed here.

Whatever is listed is promised for good. tests/released has what earlier releases promised besides.
"""

import ast
import importlib
import re

import pytest

import gammafs
from tests.helpers.support import REPO

MODULES = {
    "gammafs": """
        open_board Board Chip Bench VcomCalibrator Applied Compared Difference Rollback rollback_of
        Failure BadInput NotRestored NotStored ProbeFailed BenchFault UnitFault
        Interrupted StoreInterrupted
        MeasureRecord TuneRecord VcomRecord CalibrationRecord StoreRecord ProbeRecord BenchRecord
        ChipSnapshot ChipPresets HealthRecord
        DEFAULT_CONFIG DEFAULT_MOUNT DEFAULT_RUNTIME_DIR DEFAULT_STATE_DIR
    """,
    "gammafs.lab.meters": "Meter OverRange TooDark NoFlicker",
    "gammafs.lab.screens": "Screen",
}
# The members of the library's objects, from docs/library.md.
LIBRARY = {
    "board": """
        chip chips simulated status snapshot watch apply diff store presets probe preset
        remove_preset save resync restoring claim health
    """,
    "chip": """
        label part channels powered_down eeprom_state eeprom_info notices codes code volts set_code
        set_volts set recall adopt bias set_bias locked lock preset_codes health
    """,
    "bench": "measure tune vcom calibrate verify record",
}
# The members of the fixture's handles, from docs/testing.md.
FIXTURE = {
    "board": """
        mount chip bus read write state wait_until restart reload suspend reboot mend violations log
        panel
    """,
    "chip": """
        read write codes millivolts leads pins moves eeprom bus power_cycle upset write_protect swap
        get set
    """,
    "bus": "trace clear_trace fail heal hung plug get set",
}


def code_in(page):
    """The words that a page of the docs sets as code."""
    text = (REPO / "docs" / page).read_text()
    return set(re.findall(r"\w+", " ".join(re.findall(r"(?s)```.*?```|`[^`]+`", text))))


def test_the_package_declares_exactly_these_names():
    assert sorted(gammafs.__all__) == sorted(MODULES["gammafs"].split())
    assert set(gammafs.__all__) <= set(dir(gammafs))
    assert not hasattr(gammafs, "open_bored")


@pytest.mark.parametrize("path", MODULES)
def test_each_name_is_there_and_in_the_docs(path):
    names = MODULES[path].split()
    assert [name for name in names if not hasattr(importlib.import_module(path), name)] == []
    assert set(names) - code_in("library.md") == set()


def test_each_member_is_there_and_in_the_docs(board):
    opened = gammafs.open_board(board.mount)
    library = {"board": opened, "chip": opened.chip("cluster"), "bench": gammafs.Bench(opened)}
    fixture = {"board": board, "chip": board.chip("cluster"), "bus": board.chip("cluster").bus}
    for page, listed, objects in (
        ("library.md", LIBRARY, library),
        ("testing.md", FIXTURE, fixture),
    ):
        for kind, names in listed.items():
            assert set(names.split()) - set(dir(objects[kind])) == set()
            assert set(names.split()) - code_in(page) == set()


def test_the_docs_offer_no_other_path():
    listed = {f"{path}.{name}" for path, names in MODULES.items() for name in names.split()}
    text = "".join(page.read_text() for page in [REPO / "README.md", *REPO.glob("docs/*.md")])
    # Files are called gammafs.SOMETHING too.
    paths = set(re.findall(r"(?<![\w/-])gammafs(?:\.[A-Za-z]\w+)+", text))
    assert paths - listed - MODULES.keys() <= {"gammafs.service", "gammafs.dtbo", "gammafs.conf"}


def test_type_checkers_see_the_objects_that_load():
    source = ast.parse((REPO / "gammafs/__init__.py").read_text())
    (block,) = (node for node in source.body if isinstance(node, ast.If))
    typed = {
        alias.name: getattr(importlib.import_module(node.module), alias.name)
        for node in block.body
        for alias in node.names
    }
    lazy = [name for name in gammafs.__all__ if not name.startswith("DEFAULT_")]
    assert typed == {name: getattr(gammafs, name) for name in lazy}
