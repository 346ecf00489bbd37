"""The records' types tell the truth, and tools outside the checkout can use them."""

import contextlib
import pydoc
import subprocess
import sys
import types
import typing
from pathlib import Path

import pytest

import gammafs
from tests.helpers.benches import new_panel
from tests.helpers.panels import RIGS
from tests.helpers.support import REPO

ISL = next(iter(RIGS))
KINDS = {
    "measure": gammafs.MeasureRecord,
    "tune": gammafs.TuneRecord,
    "vcom": gammafs.VcomRecord,
    "calibrate": gammafs.CalibrationRecord,
}


def fits(value, kind):
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if typing.is_typeddict(kind) and type(value) is dict:
        hints = typing.get_type_hints(kind)
        assert kind.__required_keys__ <= value.keys() <= hints.keys()
        assert [key for key in value if not fits(value[key], hints[key])] == []
        return True
    if origin in (types.UnionType, typing.Union):
        return any(fits(value, own) for own in arguments)
    if origin is typing.Literal:
        return value in arguments
    if origin in (list, dict) and type(value) is origin:
        return all(
            fits(own, arguments[-1]) for own in (value if origin is list else value.values())
        )
    return not (origin or typing.is_typeddict(kind)) and isinstance(
        value, (int, float) if kind is float else kind
    )


def test_every_record_has_the_keys_and_the_values_of_its_type(shared_board):
    new_panel(shared_board, ISL, 0, "tn")
    board = gammafs.open_board(shared_board.mount, spec=REPO / "docs/panel.toml")
    bench = gammafs.Bench(board)
    for command, kind in KINDS.items():
        assert fits(first := getattr(bench, command)(), kind)
    assert fits(bench.calibrate(like=first, store=True), gammafs.CalibrationRecord)
    assert fits(bench.measure(gamma="dicom", steps=5), gammafs.MeasureRecord)
    assert fits(board.store("tv", verify=True), gammafs.StoreRecord)
    assert fits(board.snapshot(), list[gammafs.ChipSnapshot])
    shared_board.chip("tv").set("deaf", 1)
    with pytest.raises(gammafs.ProbeFailed) as caught:
        board.probe("tv", "cluster", voltmeter="sim", panel_unplugged=True)
    assert caught.value.record["findings"]
    assert fits(caught.value.record, gammafs.ProbeRecord)


@pytest.mark.parametrize("command", KINDS)
def test_a_failed_runs_record_has_every_key(shared_board, command):
    bench = gammafs.Bench(gammafs.open_board(shared_board.mount), "nonsense")
    with contextlib.suppress(gammafs.BadInput):
        getattr(bench, command)()
    assert bench.record["ok"] is False
    assert bench.record.keys() == KINDS[command].__required_keys__


def test_the_benchs_record_has_every_commands_keys():
    keys = {key for kind in KINDS.values() for key in kind.__annotations__}
    assert gammafs.BenchRecord.__annotations__.keys() == keys


def test_help_lists_the_library():
    text = pydoc.render_doc(gammafs, renderer=pydoc.plaintext)
    assert "open_board(mount" in text
    assert all(f"class {name}(" in text for name in ("Board", "Bench", "UnitFault", "TuneRecord"))
    assert set(gammafs._LIBRARY) <= set(gammafs.__all__) <= set(dir(gammafs))


SCRIPT = """import gammafs

board = gammafs.open_board(spec="panel.toml")
bench = gammafs.Bench(board)
first: gammafs.CalibrationRecord = bench.calibrate()
print(bench.calibrate(like=first)["gamma"]["white"] + first["rms_error"], bench.record["fault"])
print(first["rms_eror"])
print(bench.tune()["after"]["contrst"])
print(board.store()["chips"][0]["verifed"])
print(bench.record["serail"])
"""


@pytest.mark.slow
def test_mypy_finds_a_mistyped_key_in_a_users_script(tmp_path):
    (tmp_path / "station.py").write_text(SCRIPT)
    argv = [sys.executable, "-m", "mypy", "--strict", "station.py"]
    said = subprocess.run(argv, cwd=tmp_path, capture_output=True, text=True).stdout
    errors = [line for line in said.splitlines() if ": error: " in line]
    assert [error.split(":")[1] for error in errors] == ["7", "8", "9", "10"], said
    assert all("has no key" in error for error in errors)
    assert Path(gammafs.__file__).with_name("py.typed").exists()


WRITER = """from gammafs.api.runs.base import Run, Setup
from gammafs.api.runs.steps import target_of, tolerance_of
from gammafs.records import MeasureRecord


def write(setup: Setup) -> None:
    run = Run[MeasureRecord]("measure", setup)
    target_of(run)
    run.record["in_candelas"] = True
    run.record["in_candela"] = True
    run.record["in_candelas"] = "yes"
    run.record["greys"] = [{"grey": 0, "luminance": None}]
    tolerance_of(run)
"""


@pytest.mark.slow
def test_mypy_holds_a_runs_writers_to_the_type_of_its_record(tmp_path):
    (tmp_path / "writer.py").write_text(WRITER)
    argv = [sys.executable, "-m", "mypy", "--strict", "writer.py"]
    output = subprocess.run(argv, cwd=tmp_path, capture_output=True, text=True).stdout
    lines = [line.split(":")[1] for line in output.splitlines() if ": error: " in line]
    assert lines == ["10", "11", "12", "13"], output
