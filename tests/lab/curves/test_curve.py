"""`gammafs curve` and `gammafs plot`, on synthetic panels whose inverse has a closed form."""

import json
import math
import random
from xml.etree import ElementTree

import pytest
from gammafs.lab.panel import read_panel

from gammafs.errors import BadInput
from tests.helpers.support import gammafs, spi

TAPS = [0, 16, 32, 64, 128, 192, 224, 248, 255]
LOW, HIGH = 0.5, 5.0
# Each shape rises with the voltage, and comes with its inverse.
SYNTHETIC = {
    "logistic": (
        lambda v: 1 / (1 + math.exp((2.4 - v) / 0.5)),
        lambda t: 2.4 - 0.5 * math.log(1 / t - 1),
    ),
    "sine squared": (
        lambda v: math.sin(math.pi / 2 * (v - LOW) / (HIGH - LOW)) ** 2,
        lambda t: LOW + (HIGH - LOW) * math.asin(math.sqrt(min(1, t))) * 2 / math.pi,
    ),
}
TARGETS = {
    "2.2": lambda x: x**2.2,
    "srgb": lambda x: x / 12.92 if x <= 0.04045 else ((x + 0.055) / 1.055) ** 2.4,
}


def readings(shape="logistic", white=True, noise=0.0, seed=0):
    rise, chance = SYNTHETIC[shape][0], random.Random(seed)
    volts = [LOW + (HIGH - LOW) * n / 90 for n in range(91)]
    levels = [0.3 + 400 * (1 - rise(v) if white else rise(v)) for v in volts]
    return [
        (v, level * (1 + chance.gauss(0, noise))) for v, level in zip(volts, levels, strict=True)
    ]


def table(folder, rows):
    text = "# synthetic\nvolts,transmission\n" + "".join(f"{v:.2f},{t:.9f}\n" for v, t in rows)
    (folder / "panel.csv").write_text(text)
    return folder / "panel.csv"


def exact_swing(shape, white, wanted):
    rise, inverse = SYNTHETIC[shape]
    return inverse(rise(LOW) + (1 - wanted if white else wanted) * (rise(HIGH) - rise(LOW)))


def curve(board, panel, *argv, taps=TAPS, status=0):
    argv = [panel, *argv, "--taps", ",".join(map(str, taps)), "--json"]
    done = gammafs("curve", "--centre", 7.5, *argv, board=board, status=status)
    return json.loads(done.stdout) if done.stdout else done.stderr


@pytest.mark.parametrize("white", [True, False])
@pytest.mark.parametrize(
    ("shape", "target", "labels"),
    [
        ("logistic", "2.2", ["upper", "lower"]),
        ("logistic", "srgb", ["tv"]),
        ("sine squared", "2.2", ["tv"]),
        ("sine squared", "srgb", ["upper", "lower"]),
    ],
)
def test_within_one_code_of_the_closed_form(shared_board, tmp_path, shape, white, target, labels):
    result = curve(
        shared_board, table(tmp_path, readings(shape, white)), *labels, "--gamma", target
    )
    assert result["panel"] == ("normally white" if white else "normally black")
    references = {"upper": 7.5, "lower": 2, "tv": 2}
    for grey, tap in zip(TAPS, result["taps"], strict=True):
        swing = exact_swing(shape, white, TARGETS[target](grey / 255))
        for side, volts in ((tap["positive"], 7.5 + swing), (tap["negative"], 7.5 - swing)):
            # 5.5 V in 1024 steps, or 11 V in 2048.
            assert abs(side["code"] - (volts - references[side["device"]]) * 1024 / 5.5) <= 1
    volts = [row["volts"] for row in result["profile"]]
    assert volts == sorted(volts, reverse=True)
    assert 0 < result["worst_grey_error"] < 2
    assert result["worst_grey_error_between_taps"] > result["worst_grey_error"]


@pytest.mark.parametrize("white", [True, False])
@pytest.mark.parametrize("seed", range(5))
def test_one_percent_of_noise(tmp_path, white, seed):
    panel = read_panel(str(table(tmp_path, readings(white=white, noise=0.01, seed=seed))))
    assert panel.normally_white == white
    for grey in (16, 32, 64, 128, 192):
        wanted = (grey / 255) ** 2.2
        assert panel.volts_for(wanted) == pytest.approx(
            exact_swing("logistic", white, wanted), abs=0.02
        )


def test_a_curve_that_turns_back_is_used_up_to_its_peak(tmp_path):
    rows = [(n / 10, math.sin(n / 40 * math.pi / 2) ** 2) for n in range(51)]
    panel = read_panel(str(table(tmp_path, rows)))
    assert list(panel.volts_for([0.5, 1])) == pytest.approx([2, 4], abs=0.005)


@pytest.mark.parametrize(
    "form",
    [
        lambda rows: (
            "Meter 7\n\nLv [cd/m²];Vrms\n"
            + "".join(f"{t:.4f};{v:.2f}\n" for v, t in rows).replace(".", ",")
        ),
        lambda rows: (
            "Voltage (mV)\tT (%)\n"
            + "".join(f"{v * 1000:,.0f}\t{t / 4:.4f}%\n" for v, t in rows[::-1])
        ),
        lambda rows: (
            "V,Luminance\n"
            + "".join(f'{-v:.2f},"{t * 100:,.2f}"\n{v:.2f},"{t * 100:,.2f}"\n' for v, t in rows)
        ),
        lambda rows: "# volts  transmission\n" + "".join(f"  {v:.6e}   {t:.9e}\n" for v, t in rows),
    ],
)
def test_a_table_as_instruments_save_it(tmp_path, form):
    clean = read_panel(str(table(tmp_path, readings())))
    (tmp_path / "saved.txt").write_bytes(form(readings()).encode("cp1252"))
    saved = read_panel(str(tmp_path / "saved.txt"))
    assert list(saved.volts_for([0.01, 0.5])) == pytest.approx(
        clean.volts_for([0.01, 0.5]), abs=1e-4
    )


@pytest.mark.parametrize(
    ("rows", "why"),
    [
        (readings()[:4], "at least 5"),
        ([(v, 1) for v, _ in readings()], "never changes"),
        ([(1000 * v, t) for v, t in readings()], r"line 3: 500 V is too high"),
        (
            [(v, 9 * t if n == 40 else t) for n, (v, t) in enumerate(readings())],
            "line 43: .* far off",
        ),
        (
            [(v, 10 * t if n == 0 else t) for n, (v, t) in enumerate(readings())],
            "line 3: .* far off",
        ),
        (
            [(v, 10 * t if n == 85 else t) for n, (v, t) in enumerate(readings())],
            "line 88: .* far off",
        ),
        ([(v, n % 7) for n, (v, _) in enumerate(readings())], "far off"),
    ],
)
def test_a_wrong_table_is_refused(tmp_path, rows, why):
    with pytest.raises(BadInput, match=why):
        read_panel(str(table(tmp_path, rows)))


@pytest.mark.gammafs(
    spi(("el5525", "a", 'refh = 13\nrefl = 2\norder = "ascending"\nlimits = { OUTH = [8, 11] }'))
)
def test_limits_and_order_are_respected(board, tmp_path):
    panel, taps = table(tmp_path, readings()), [0, 32, 128, 255]
    result = curve(board, panel, "a", "-o", tmp_path / "p.csv", taps=taps, status=1)
    assert [tap["in_reach"] for tap in result["taps"]] == [False, False, True, True]
    assert all(abs(tap["offset_volts"]) < 0.006 for tap in result["taps"]), "still mirrored"
    gammafs("apply", tmp_path / "p.csv", board=board)
    pins = board.chip("a").millivolts
    assert pins == sorted(pins)
    assert 10_989 < max(pins) <= 11_000
    curve(board, panel, "a", "--swing", 0.5, 3.4, taps=taps)


def test_channels_give_the_wiring(shared_board, tmp_path):
    argv = ["monitor", "--channels", "OUTJ,OUTA,2,1"]
    black, white = curve(shared_board, table(tmp_path, readings()), *argv, taps=[0, 255])["taps"]
    wired = [black["positive"], white["positive"], white["negative"], black["negative"]]
    assert [output["channel"] for output in wired] == ["OUTJ", "OUTA", "OUTC", "OUTB"]


@pytest.mark.parametrize(
    ("argv", "why"),
    [
        (["lower", "upper"], "upper chip is named first"),
        (["upper"], "check --centre"),
        (["upper", "upper"], "an upper and a lower"),
        (["monitor"], "need 18 channels of monitor, which has 10"),
        (["tv", "--bits", 6], "above 6-bit white"),
        (["tv", "--swing", 0, 9], "within the measured"),
        (["tv", "--centre", 7500], "give volts"),
    ],
)
def test_what_cannot_work_is_refused(shared_board, tmp_path, argv, why):
    assert why in curve(shared_board, table(tmp_path, readings()), *argv, status=2)


def test_plots(shared_board, tmp_path):
    gammafs("plot", "-o", tmp_path / "all.PNG", board=shared_board)
    assert (tmp_path / "all.PNG").read_bytes().startswith(b"\x89PNG")
    panel = table(tmp_path, readings())
    curve(shared_board, panel, "tv", "-o", tmp_path / "p.csv")
    argv = ["--profile", tmp_path / "p.csv", "--panel", panel, "--taps", " ".join(map(str, TAPS))]
    gammafs("plot", *argv, "--centre", 7.5, "-o", tmp_path / "p.svg", board=shared_board)
    assert ElementTree.parse(tmp_path / "p.svg").getroot().tag.endswith("svg")
    assert "target, gamma 2.2" in (tmp_path / "p.svg").read_text()
    gammafs("plot", "-o", tmp_path / "p.gif", board=shared_board, status=2)


def test_the_measurements_are_never_overwritten(shared_board, tmp_path):
    panel = table(tmp_path, readings())
    assert "another file" in curve(shared_board, panel, "tv", "-o", panel, status=2)
