"""What a datasheet prints around its taps: notes, their marks, and its own names for the taps."""

import json

import pytest

from tests.support import DATA, gammafs

POTENTIOMETER = (DATA / "inputs/pair-with-potentiometer.csv").read_text().partition("Note 1:")[0]


@pytest.fixture
def apply(shared_board, tmp_path):
    def apply(table, *options, chips=("cluster",), status=0):
        """Returns the codes that the table gives, and what was said of it."""
        (path := tmp_path / "table").write_bytes(table.encode() if type(table) is str else table)
        argv = [path, *options, *(f"--device={chip}" for chip in chips), "--dry-run", "--json"]
        done = gammafs("apply", *argv, board=shared_board, status=status)
        return status or json.loads(done.stdout)["changes"], done.stderr

    return apply


@pytest.mark.parametrize(("options", "status"), [([], 0), (["--vcom"], 2)])
@pytest.mark.parametrize("chips", [("upper", "lower"), ("monitor",)])
def test_a_vcom_that_no_chip_has_is_left_to_the_board(apply, chips, options, status):
    table = POTENTIOMETER.replace("9.50", "12.5").replace("7.70", "12").replace("7.10", "11")
    table = table.replace("6.60", "10").replace("5.60", "9").replace("0.50", "2.1")
    _, said = apply(table, *options, chips=chips, status=status)
    assert f"no VCOM on {' or '.join(chips)}, so the board must make the table's VCOM" in said
    assert "give --vcom" not in said
