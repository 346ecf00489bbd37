"""`gammafs diff`, and `gammafs plot` with several profiles."""

import json
from xml.etree import ElementTree

import pytest

from tests.helpers.support import REPO, gammafs

TABLE, PAIR = REPO / "docs/datasheet-table.csv", REPO / "docs/datasheet-table-pair.csv"


def diff(board, *argv, status, **options):
    return json.loads(
        gammafs("diff", *argv, "--json", board=board, status=status, **options).stdout
    )


def test_a_saved_profile_differs_once_an_output_moves(shared_board, tmp_path):
    shared_board.chip("tv").write("out_voltage18_raw", 1024)
    gammafs("save", saved := tmp_path / "p.csv", board=shared_board)
    assert "0 of 89 channels differ" in gammafs("diff", saved, board=shared_board).stdout
    shared_board.chip("tv").write("out_voltage18_raw", 1025)
    done = gammafs("diff", saved, board=shared_board, status=1)
    assert "tv  VCOM  1024 (7.500 V)  ->  1025 (7.505 V)\n1 of 89 channels" in done.stdout
    assert diff(shared_board, saved, "--no-vcom", status=0)["same"] is True


def test_only_a_partial_profiles_channels_are_compared_with_the_chips(shared_board):
    shared_board.chip("mirror").write("out_voltage1_raw", 7)
    found = diff(shared_board, "-", input="device,channel,code\nmirror,OUT2,7\n", status=0)
    assert found["channels"] == 1


def test_a_channel_that_one_profile_lacks_is_a_difference(shared_board, tmp_path):
    (one := tmp_path / "a.csv").write_text("device,channel,code\nupper,0,512\nupper,1,5\n")
    (two := tmp_path / "b.csv").write_text("chip;tap;volts (mV)\nupper;V3;7500\nupper;V1;10251\n")
    found = diff(shared_board, one, two, status=1)["differences"]
    assert [(row["channel"], row["old_code"], row["code"]) for row in found] == [
        ("OUTB", 5, None),
        ("OUTC", None, 0),
    ]


def test_a_datasheets_table_against_the_chip_and_against_a_saved_profile(shared_board, tmp_path):
    device = ["--device", "cluster"]
    gammafs("apply", TABLE, *device, "--vcom", board=shared_board)
    assert diff(shared_board, TABLE, *device, status=0)["channels"] == 15
    shared_board.chip("cluster").write("out_voltage2_raw", 760)
    gammafs("save", saved := tmp_path / "p.csv", board=shared_board)
    (row,) = diff(shared_board, TABLE, saved, *device, status=1)["differences"]
    assert (row["channel"], row["old_code"], row["code"]) == ("OUT3", 757, 760)
    piped = diff(shared_board, TABLE, "-", *device, input=saved.read_text(), status=1)
    assert piped["differences"] == [row]
    assert diff(shared_board, saved, *device, status=0)["channels"] == 15


def test_a_vcom_row_is_ignored_for_chips_that_have_none(shared_board):
    table, pair = PAIR.read_text() + "VCOM,7.2,V\n", ["--device", "upper", "--device", "lower"]
    gammafs("apply", "-", *pair, board=shared_board, input=table)
    assert diff(shared_board, "-", *pair, input=table, status=0)["channels"] == 14


@pytest.mark.parametrize(
    ("argv", "why"),
    [
        (["-", "-"], "only one profile"),
        (["-", "--no-vcom"], "nothing to compare"),
        (["-", "missing.csv"], "missing.csv: No such file"),
    ],
)
def test_bad_input_is_not_called_a_difference(shared_board, argv, why):
    profile = "device,channel,code\ntv,VCOM,1\n"
    assert why in gammafs("diff", *argv, board=shared_board, input=profile, status=2).stderr


@pytest.mark.parametrize("with_panel", [False, True])
def test_plot_draws_and_names_every_profile(shared_board, tmp_path, with_panel):
    import matplotlib

    names, argv = ["_a.csv", "$b^$.csv", "c.csv"], ["--device", "upper", "--device", "lower"]
    for number, name in enumerate(names):
        (tmp_path / name).write_text(PAIR.read_text().replace("10.13", f"10.{number}3"))
        argv += ["--profile", name]
    if with_panel:
        argv += ["--panel", REPO / "docs/synthetic-panel.csv", "--centre", 7.5]
        argv += ["--taps", "0,32,64,128,192,224,255"]
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        gammafs("plot", *argv, "-o", "p.svg", board=shared_board, cwd=tmp_path)
    picture = ElementTree.parse(tmp_path / "p.svg")
    texts = {text.text.strip() for text in picture.iterfind(".//{*}text") if text.text}
    assert {name if with_panel else f"{name}: lower" for name in names} <= texts
    lines = [path for path in picture.iterfind(".//{*}path") if path.get("clip-path")]
    shapes = [
        {line.get("d") for line in lines if f"stroke: {colour}" in line.get("style", "")}
        for colour in ("#1f77b4", "#ff7f0e", "#2ca02c")
    ]
    assert shapes[1] - shapes[0]
    assert shapes[2] - shapes[1] - shapes[0]
