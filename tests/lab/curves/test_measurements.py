"""Meters' exports, and how far the fit can be trusted."""

import json

import numpy as np
import pytest
from gammafs.lab.panel import read_panel

from gammafs.client.sheets.sheet import Picks
from gammafs.errors import BadInput
from gammafs.lab.curves.measurements import read_measurements
from tests.helpers.support import DATA, gammafs
from tests.helpers.sweeps import SHAPES, TAPS, errors, true_grey

SEVEN = "0,32,64,128,192,224,255"
TWELVE = ",".join(map(str, TAPS))


def curve(board, name, *argv, taps=SEVEN, status=0):
    argv = [DATA / "inputs" / name, "upper", "lower", "--centre", "7.5V", "--taps", taps, *argv]
    done = gammafs("curve", *argv, "--json", board=board, status=status)
    return json.loads(done.stdout or "null"), done.stderr


@pytest.mark.parametrize(
    ("name", "volts", "luminance"),
    [
        ("colour-temperature-column.csv", "Voltage (V)", "L (cd/m2)"),
        ("time-column.csv", "V", "L (cd/m2)"),
        ("colour-analyser.csv", "Voltage", "Lv"),
        ("abbreviated-titles.csv", "Volt[V]", "Trans.[%]"),
    ],
)
def test_the_luminance_is_found(shared_board, name, volts, luminance):
    result, _ = curve(shared_board, name)
    assert result["columns"] == {"volts": volts, "luminance": luminance}
    assert result["panel"] == "normally white"
    assert 2 < result["taps"][4]["swing"] < 3, "grey 192 is 54%, between 70 at 2 V and 18 at 3 V"


@pytest.mark.parametrize(
    ("header", "used"),
    [
        ("Gray,Lv,u',v'", {"grey": "Gray", "luminance": "Lv"}),
        ("GRAY,LV,U,V", {"grey": "GRAY", "luminance": "LV"}),
        ("V,x,y,Y", {"volts": "V", "luminance": "Y"}),
        ("V,X,Y,Z", {"volts": "V", "luminance": "Y"}),
        ("V,u,v,L", {"volts": "V", "luminance": "L"}),
        (
            "Gray,Bias (V),T (°C),Leuchtdichte [cd/m²]",
            {"volts": "Bias (V)", "luminance": "Leuchtdichte [cd/m2]"},
        ),
        ("v,T (K),T (%),t", {"volts": "v", "luminance": "T (%)"}),
        ("V,T,a,b", {"volts": "V", "luminance": "T"}),
    ],
)
def test_columns_are_chosen_by_title_and_unit(tmp_path, header, used):
    (tmp_path / "m.csv").write_text(f"{header}\n1,1,1,1\n2,9,9,9\n3,10,10,10\n")
    assert read_measurements(str(tmp_path / "m.csv")).sheet.titles == used


@pytest.mark.parametrize(
    ("text", "why"),
    [
        ("V,Lv,Luminance\n1,1,1\n", "'Lv' and 'Luminance'; choose one with --column luminance=2"),
        (
            "Log\nV,T (K),x\n1,1,1\n",
            r"line 2 has 'V', 'T \(K\)', 'x', and lacks luminance .*--column",
        ),
        ("V,T\n0,6500\n1,6510\n2,8200\n", "looks like a temperature or a time"),
        ("V,T\nV,K\n0,1\n1,99\n2,100\n", "looks like a temperature or a time"),
        ("t,V\n0,0\n2,1\n4,2\n6,3\n", "looks like a temperature or a time"),
        ("Lv,u',v'\n1,.2,.4\n", "lacks volts or grey"),
    ],
)
def test_a_real_tie_or_a_missing_column_is_refused(tmp_path, text, why):
    (tmp_path / "m.csv").write_text(text)
    with pytest.raises(BadInput, match=why):
        read_measurements(str(tmp_path / "m.csv"))


def test_a_named_column_wins(tmp_path):
    (tmp_path / "m.csv").write_text("A,Lv,Luminance\n1,5,7\n")
    table = read_measurements(str(tmp_path / "m.csv"), Picks({"volts": "a", "luminance": "3"}))
    assert list(table.drive) == [1]
    assert list(table.levels) == [7]


def test_pin_voltages_are_suspected_and_can_be_given(shared_board):
    for argv in ([], ["--swing", "2.5", "5.5"]):
        assert "--volts-from ground" in curve(shared_board, "pin-volts.csv", *argv, status=2)[1]
    result, _ = curve(
        shared_board, "pin-volts.csv", "--volts-from", "ground", "--swing", ".5", "5000mV"
    )
    assert result["panel"] == "normally white"
    assert [tap["swing"] for tap in result["taps"][::6]] == pytest.approx([5, 0.5], abs=0.005)


@pytest.mark.parametrize(
    ("name", "taps", "within"), [("va-flat-black.csv", SEVEN, 2), ("va-noisy.csv", TWELVE, 2)]
)
def test_va_panels(shared_board, name, taps, within):
    result, _ = curve(shared_board, name, taps=taps)
    shown = true_grey("VA", [tap["swing"] for tap in result["taps"]])
    worst = np.abs(shown - [tap["grey"] for tap in result["taps"]]).max()
    assert worst <= min(within, result["worst_grey_error"])


def test_a_coarse_table_says_where_to_measure(shared_board):
    result, said = curve(shared_board, "va-sparse.csv", taps=TWELVE, status=1)
    assert "too coarse there; measure more points between 1.875 and 2.5 V" in said
    shown = true_grey("VA", [tap["swing"] for tap in result["taps"]])
    assert np.abs(shown - TAPS).max() <= result["worst_grey_error"]


@pytest.mark.slow
@pytest.mark.parametrize("shape", SHAPES)
def test_the_fit_against_the_true_response(shape):
    true, doubt = errors(shape, 51, 0.005, seeds=40)
    assert np.median(true) <= 1.5
    assert true.max() <= 3
    assert np.mean(true <= doubt) >= 0.8, "two standard deviations, for the worst of 12 taps"


@pytest.mark.slow
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("points", [9, 17, 21, 51])
def test_no_good_sweep_is_refused(tmp_path, shape, points):
    volts = np.linspace(0, 5, points)
    for seed in range(60):
        chance = np.random.default_rng(seed)
        share, floor = (0.002, 0.01)[seed % 2], (0, 0.002, 0.02)[seed % 3]
        levels = chance.normal(SHAPES[shape](volts) * chance.normal(1, share, points), floor)
        rows = "".join(f"{v:.4f},{level:.4f}\n" for v, level in zip(volts, levels, strict=True))
        (tmp_path / "m.csv").write_text("V,Lv\n" + rows)
        assert read_panel(str(tmp_path / "m.csv")).normally_white == (shape == "TN")
