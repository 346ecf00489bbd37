"""`measure`, `tune`, `vcom` and `curve` on synthetic panels, through a real mount."""

import json
import shlex
import signal
import subprocess
import sys

import numpy as np
import pytest

from gammafs.client.outputs import Outputs
from gammafs.client.tree import Tree
from gammafs.lab.ladder import Ladder
from gammafs.lab.maths.panel_model import Reading, Scale, seems_normally_white
from gammafs.lab.maths.targets import Target
from tests.helpers.mock_meters import Minolta
from tests.helpers.panels import RIGS, light_up, trim_vcom, true_rms, tune
from tests.helpers.support import DATA, all_codes, gammafs, i2c, spi

ISL, EL5625, PAIR = RIGS
GAMMA = Target(2.2, 255)


def taps_of(rig):
    labels, taps = RIGS[rig]
    return [*labels, "--taps", ",".join(map(str, taps))]


def record(board, *argv, meter="sim", status=0):
    return json.loads(gammafs(*argv, "--meter", meter, "--json", board=board, status=status).stdout)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["tn", "va"])
@pytest.mark.parametrize("rig", RIGS)
def test_tune_against_taps_set_by_the_true_model(shared_board, rig, kind):
    targets = [2.2, "srgb", "bt1886", "dicom"] * 3
    runs = [tune(shared_board, rig, seed, target, kind=kind) for seed, target in enumerate(targets)]
    _, after, exact, readings, _ = np.array(runs).T
    assert (after <= 1.1 * exact + 0.3).all()
    assert np.median(after / exact) < 1
    assert readings.max() <= 12


def test_a_panel_with_flat_steps_and_reversals(shared_board, tmp_path):
    """Its response comes from a table of greys, as a measured monitor's would."""
    steps = np.random.default_rng(1).choice([-0.2, 0, 1, 1, 1, 2], 256).cumsum()
    levels = 0.3 + 200 * (np.abs(steps) / steps[-1]) ** 2.6
    (tmp_path / "t.csv").write_text(
        "grey,Lv\n" + "".join(f"{n},{v:.4f}\n" for n, v in enumerate(levels))
    )
    for seed in range(4):
        _, after, exact, _, _ = tune(shared_board, ISL, seed, table=tmp_path / "t.csv")
        assert after <= 1.1 * exact + 0.3


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["tn", "va"])
@pytest.mark.parametrize("rig", [ISL, EL5625])
def test_vcom_against_the_true_minimum(shared_board, rig, kind):
    off, readings = np.array([trim_vcom(shared_board, rig, s, kind=kind) for s in range(20)]).T
    assert off.max() <= 1.5
    assert readings.max() <= 24


LIMITED = spi(
    (
        "el5525",
        "upper",
        'refh = 13\nrefl = 7.5\norder = "descending"\nlimits = { OUTF = [9.0, 9.8] }',
    ),
    ("el5325a", "lower", "refh = 7.5\nrefl = 2"),
)


@pytest.mark.gammafs(LIMITED)
@pytest.mark.parametrize("kind", ["tn", "va"])
def test_what_tune_keeps_at_every_frame(board, kind):
    upper, lower = board.chip("upper"), board.chip("lower")
    swings = [860, 700, 600, 520, 470, 420, 380, 340, 300, 260, 200, 100]
    upper.write("gamma_table", swings + [0] * 6)
    lower.write("gamma_table", [1020 - code - n for n, code in enumerate(reversed(swings))])
    codes, start = [upper.codes, lower.codes], all_codes(board)
    upper.bus.clear_trace()
    argv = ["tune", *taps_of(PAIR), "--tolerance", "99"]
    assert record(board, *argv, meter=f"sim:{kind}")["kept"] == "new"
    for transfer in upper.bus.trace:
        for table, word in zip(codes, (transfer.sent[2:], transfer.sent[:2]), strict=True):
            table[word[0] >> 2] = int.from_bytes(word) & 1023
        assert all(table == sorted(table, reverse=True) for table in codes)
        assert 280 <= codes[0][5] <= 428
        for label, table in zip(start, codes, strict=True):
            assert (table[0], table[11:]) == (start[label][0], start[label][11:])
    sums = [np.add(tables[0][:12], tables[1][::-1]) for tables in (codes, list(start.values()))]
    assert np.abs(sums[0] - sums[1]).max() <= 1, "each middle moved by half a code at most"
    assert codes != list(start.values())


@pytest.mark.parametrize("rig", [ISL, PAIR])
def test_the_record_the_profile_and_the_report(board, tmp_path, rig):
    panel, labels = light_up(board, rig, kind="va"), RIGS[rig][0]
    before = all_codes(board)
    measured = record(board, "measure", "-o", tmp_path / "g.csv", "--report", tmp_path / "m.png")
    assert (all_codes(board), measured["codes_after"]) == (before, before)
    assert measured["rms_error"] == pytest.approx(true_rms(panel, GAMMA), rel=0.05)

    argv = ["tune", *taps_of(rig), "-o", tmp_path / "p.csv", "--report", tmp_path / "r.svg"]
    tuned = record(board, *argv)
    assert tuned["ok"] is True
    assert tuned["simulated"] is True
    assert tuned["panel"] == "normally black"
    assert tuned["codes_before"] == {label: before[label] for label in labels}
    assert tuned["codes_after"] == {label: board.chip(label).codes for label in labels}
    assert tuned["after"]["rms_error"] == pytest.approx(true_rms(panel, GAMMA), abs=0.5)
    assert len(tuned["readings"]) <= 12 * len(RIGS[rig][1])
    picture = (tmp_path / "r.svg").read_text()
    assert all(
        word in picture for word in ("before", "after", "target", "Local gamma", "Simulated")
    )
    assert [board.chip(label).read("stores") for label in labels] == ["0"] * len(labels)
    gammafs("store", *labels, "--profile", tmp_path / "p.csv", board=board)


def test_outside_the_tolerance_the_better_codes_are_left(board):
    panel, argv = light_up(board, ISL), ["tune", *taps_of(ISL), "--tolerance", "0.1"]
    start = true_rms(panel, GAMMA)
    assert record(board, *argv, status=1)["kept"] == "new"
    assert true_rms(panel, GAMMA) < start / 3
    # A poor meter cannot improve on that every time.
    before = all_codes(board)
    kept = []
    for seed in range(4):
        kept.append(record(board, *argv, meter="sim:noise=0.02", status=1).get("kept", "old"))
        assert (all_codes(board) == before) == (kept[-1] == "old"), seed
        before = all_codes(board)
    assert "old" in kept


@pytest.mark.parametrize(("kind", "name"), [("tn", "g.xlsx"), ("va", "g.json")])
def test_curve_makes_one_step_from_a_table_of_greys(board, tmp_path, kind, name):
    panel = light_up(board, ISL, kind=kind)
    start, before = true_rms(panel, GAMMA), all_codes(board)
    gammafs("measure", "--meter", "sim", "-o", tmp_path / name, board=board)
    argv = ["curve", tmp_path / name, *taps_of(ISL), "-o", tmp_path / "p.csv"]
    assert "give --normally" in gammafs(*argv, board=board, status=2).stderr
    gammafs(*argv, "--normally", "white" if kind == "tn" else "black", board=board)
    assert all_codes(board) == before
    gammafs("apply", tmp_path / "p.csv", board=board)
    assert true_rms(panel, GAMMA) < start / 3


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["tn", "va"])
def test_one_table_is_never_taken_the_wrong_way_round(board, kind):
    tree, greys = Tree(board.mount), [*range(0, 255, 8), 255]
    for rig, (labels, taps) in RIGS.items():
        for seed in range(6):
            panel = light_up(board, rig, seed, kind=kind)
            ladder, sweep = Ladder(Outputs(tree.devices(labels)), len(taps), []), []
            for grey in greys:
                panel.show(grey)
                panel.wait(1)
                sweep.append(Reading(grey, panel.luminance()))
            swings = ladder.swings(ladder.outputs.start)
            found = seems_normally_white(taps, swings, sweep, Scale(GAMMA, sweep))
            assert found in (None, kind == "tn"), (rig, seed)


@pytest.mark.parametrize("way", ["white", "black"])
def test_a_table_from_an_even_string_shows_which_end_is_black(board, way):
    codes, taps = [960, 850, 790, 720, 660, 630, 560], [0, 32, 64, 128, 192, 224, 255]
    board.chip("cluster").write("gamma_table", codes + [1023 - code for code in codes[::-1]])
    greys = [*range(0, 255, 8), 255]
    lit = (np.interp(greys, taps, codes[:: 1 if way == "white" else -1]) - 560) / 400
    lit = 1 - lit if way == "white" else lit
    table = "grey,Lv\n" + "".join(
        f"{grey},{0.3 + 300 * share**2:.3f}\n" for grey, share in zip(greys, lit, strict=True)
    )
    done = gammafs("curve", "-", *taps_of(ISL), "--json", board=board, input=table)
    assert json.loads(done.stdout)["panel"] == f"normally {way}"


def test_sweeps_of_several_colours_are_not_averaged(shared_board):
    table = "Color,Gray,Lv\nW,L0,0.4\nW,L128,88\nW,L255,400\nR,L0,0.4\nR,L128,19\nR,L255,85\n"
    done = gammafs("curve", "-", *taps_of(ISL), board=shared_board, input=table, status=2)
    assert "keep one sweep" in done.stderr


def test_a_panel_that_has_not_settled_fails(board):
    light_up(board, ISL)
    failed = record(board, "tune", *taps_of(ISL), meter="sim:settling_s=0.08", status=1)
    assert "--settle is too short" in failed["error"]


def test_a_table_with_chromaticity_is_one_of_greys(board):
    argv = [
        "curve",
        DATA / "inputs/grey-with-chromaticity.csv",
        "upper",
        "lower",
        "--centre",
        "7.5",
    ]
    argv += ["--taps", "0,32,64,128,192,224,255", "--normally", "black", "--json"]
    done = gammafs(*argv, board=board, status=1)
    assert "grey against luminance" in done.stderr
    assert "no picture" in done.stderr
    board.chip("upper").write("gamma_table", [900, 700, 620, 500, 400, 350, 200] + [0] * 11)
    board.chip("lower").write("gamma_table", [824, 674, 624, 524, 404, 324, 124] + [0] * 5)
    result = json.loads(gammafs(*argv, board=board, status=1).stdout)
    assert result["columns"] == {"grey": "Gray", "luminance": "Lv"}
    assert result["advice"] == [
        "no grey near tap 224 was measured, so it is a guess; measure grey 224 too"
    ]


@pytest.mark.parametrize("inversion", ["dot", "1+2-dot"])
def test_vcom_sets_the_minimum_and_proves_it(board, inversion):
    panel, chip = light_up(board, ISL, inversion=inversion), board.chip("cluster")
    chip.write("out_voltage14_raw", chip.codes[14] + 40)
    gamma = chip.codes[:14]
    found = record(board, "vcom", "cluster", "--inversion", inversion)
    assert chip.millivolts[14] / 1000 == pytest.approx(panel.true_vcom(127), abs=1.5 * 0.0144)
    assert (chip.codes, chip.get("eeprom_cycles")) == ([*gamma, found["after"]["code"]], "0")
    assert found["below"]["flicker"] > 2 * found["after"]["flicker"] < found["above"]["flicker"]


@pytest.mark.gammafs(i2c(("cluster", "refin = 14.75\nlimits = { VCOM = [7.0, 8.5] }")))
@pytest.mark.parametrize(
    ("offset", "argv", "why"),
    [(0, ["--inversion", "row"], "stays between"), (40, ["--reach", "300mV"], "no minimum within")],
)
def test_flat_flicker_or_no_minimum_in_reach_fails(board, offset, argv, why):
    light_up(board, ISL)
    chip = board.chip("cluster")
    chip.write("out_voltage14_raw", chip.codes[14] + offset)
    before = all_codes(board)
    failed = record(board, "vcom", "cluster", *argv, status=1)
    assert why in failed["error"]
    assert failed["ok"] is False
    assert all_codes(board) == before
    assert min(reading["code"] for reading in failed["readings"]) >= 486, "7.0 V"


@pytest.mark.parametrize(
    ("argv", "status", "why"),
    [
        (["tune", *taps_of(PAIR)], 1, "gives no picture; apply"),
        (["tune", *taps_of(EL5625)], 1, "gives no picture; apply"),
        (["vcom", "tv"], 1, "gives no picture; apply"),
        (["vcom", "upper"], 2, "no VCOM output"),
        (["tune", "cluster", "--taps", "0,128,255"], 1, "do not mirror"),
        (["tune", "cluster", "--taps", "8,128,255"], 2, "must have black"),
        (
            [
                "tune",
                *taps_of(ISL),
                "--channels",
                "OUT2,OUT1," + ",".join(f"V{n}" for n in range(3, 15)),
            ],
            1,
            "out of order",
        ),
        (["tune", *taps_of(ISL), "-o", "/nonexistent/p.csv"], 2, "cannot be written"),
        (["tune", *taps_of(ISL), "--report", "r.gif"], 2, ".png or .svg"),
    ],
)
def test_what_cannot_be_tuned_is_refused_before_any_change(board, argv, status, why):
    light_up(board, ISL)
    moves = board.chip("cluster").moves
    assert why in record(board, *argv, status=status)["error"]
    assert board.chip("cluster").moves == moves


MISHAPS = {
    "meter error": "over its range",
    "capped probe": "probe",
    "saturated meter": "over its range",
    "timeout": "timed out",
    "screen error": "failed with status",
    "bus error": "out_voltage",
    "brown-out": "brown-out",
    "SIGINT": "SIGINT",
    "SIGTERM": "SIGTERM",
}


@pytest.mark.parametrize(
    ("command", "mishap"),
    [("tune", mishap) for mishap in (None, *MISHAPS)]
    # vcom shows its one picture before any code changes, and reads no luminance.
    + [("vcom", m) for m in (None, *MISHAPS) if m not in ("screen error", "saturated meter")],
)
@pytest.mark.slow
def test_a_station_with_a_mishap_puts_the_codes_back(board, tmp_path, command, mishap):
    """A Minolta on a pseudo-terminal looks at the fixture's panel, as a user's own test would."""
    panel, chip, shown = light_up(board, ISL), board.chip("cluster"), tmp_path / "shown"
    chip.write("out_voltage14_raw", chip.codes[14] + 5)
    before, when = all_codes(board), {"tune": 30, "vcom": 4}[command]

    def read(what):
        _, grey, *inversion = shown.read_text().split()
        panel.show(int(grey), *inversion)
        panel.wait(1)
        value = getattr(panel, what)()
        if panel.readings == when:
            assert all_codes(board) != before
            if mishap == "bus error":
                chip.bus.fail(3, skip=2)
            elif mishap == "brown-out":
                chip.upset([0, *chip.codes[1:]] if command == "vcom" else [*chip.codes[:14], 500])
            elif mishap == "screen error":
                shown.unlink()
                shown.mkdir()
            elif mishap in ("SIGINT", "SIGTERM"):
                processes[0].send_signal(getattr(signal, mishap))
        if mishap == "saturated meter":
            return min(value, round(0.75 * panel.true_luminance([255])[0]))
        dark = {"luminance": 0.001, "flicker": "ER52"}[what]
        lasting = {"meter error": "ER22", "capped probe": dark, "timeout": ""}
        return lasting.get(mishap, value) if panel.readings >= when else value

    show = shlex.join(["sh", "-c", 'echo $1 $2 $GAMMAFS_INVERSION > "$0"', str(shown)])
    argv = [command, *taps_of(ISL)[: 3 if command == "tune" else 1], "--mount", str(board.mount)]
    argv += ["--show", f"command:{show}", "--settle", "0", "--json"]
    argv += ["--timeout", "3" if mishap == "timeout" else "60"]
    processes = []
    with Minolta(read, "ca310") as meter:
        argv += ["--meter", f"ca310:{meter.port}"]
        if mishap in ("SIGINT", "SIGTERM"):
            pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
            processes.append(subprocess.Popen([sys.executable, "-m", "gammafs", *argv], **pipes))
            out, said = processes[0].communicate()
            assert processes[0].returncode == 1, said
        else:
            done = gammafs(*argv, status=int(bool(mishap)))
            out, said = done.stdout, done.stderr
    result = json.loads(out)
    assert result["ok"] == (not mishap)
    assert (all_codes(board) == before) == bool(mishap)
    assert meter.heard[-1] == "COM,0"
    assert result["simulated_chips"] is True
    assert result["simulated_meter"] is False
    if mishap:
        assert MISHAPS[mishap] in said or "too dark" in said
        assert (
            result["error"].endswith("the starting codes are back") or mishap == "saturated meter"
        )
        assert result["codes_after"] == result["codes_before"]


def test_codes_that_cannot_be_put_back_are_not_said_to_be(board):
    light_up(board, ISL)
    board.chip("cluster").bus.fail(-1, skip=12)
    failed = record(board, "tune", *taps_of(ISL), status=1)
    assert "NOT RESTORED" in failed["error"]
    assert failed["codes_after"] is None


def test_the_synthetic_panel_settles_and_sees_only_pins(board):
    panel, chip = light_up(board, ISL, noise=0, settling_s=1), board.chip("cluster")
    black, white = panel.true_luminance([0, 255])
    assert panel.luminance() == pytest.approx(white)
    panel.show(0)
    assert panel.luminance() > white / 100
    panel.wait(30)
    assert panel.luminance() == pytest.approx(black)
    chip.upset([512] * 15)
    assert panel.true_luminance([0])[0] > 0.9 * white


def test_the_synthetic_panel_shares_no_model_with_the_tuner():
    script = "import gammafs.lab.simulation.panel, sys; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert {name for name in modules if name.startswith("gammafs.lab.")} == {
        "gammafs.lab.simulation",
        "gammafs.lab.simulation.bench_faults",
        "gammafs.lab.simulation.panel",
    }
