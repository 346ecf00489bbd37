"""`--vcom command:CMD`, or an object, drives a part of the board's own."""

import csv
import json
import re
import signal
import subprocess
import sys
import time
from dataclasses import replace

import numpy as np
import pytest

from gammafs import Bench, Interrupted, NotRestored, Rollback, open_board, rollback_of
from gammafs.lab.bench.reader import Reader
from gammafs.lab.ladder import Ladder
from gammafs.lab.meters.protocol import StepBack
from gammafs.lab.meters.sim import Simulated
from gammafs.lab.vcom.calibrator import Calibrator
from gammafs.lab.vcom.search import VcomSearch
from gammafs.testing import Board
from tests.helpers.boards_vcom import ISL, PAIR, SINGLE, config, unit
from tests.helpers.calibrator_program import Part
from tests.helpers.own_meters import WithoutFlicker
from tests.helpers.support import all_codes, gammafs

SET_ONCE = '[ "$(grep -c set calls)" != 5 ] ||'


@pytest.fixture(scope="module")
def rigs(tmp_path_factory):
    with Board(tmp_path_factory.mktemp("rigs"), config()) as board:
        yield board


@pytest.fixture
def part(rigs, tmp_path):
    return Part(tmp_path, unit(rigs, PAIR, 0.3))


@pytest.fixture(scope="module")
def first(rigs):
    one = unit(rigs, PAIR, -0.4)
    assert one.run(vcom=one.calibrator()).record["error"] is None
    return one.record


def test_vcom_ends_within_a_step_and_moves_no_chip(rigs, part):
    before = all_codes(rigs)
    said = gammafs(*part.argv("vcom"), board=rigs).stdout
    assert part.unit.dc_mv < 17
    assert f"after: VCOM {part['code']}, flicker" in said
    assert f"to store it, run: '{part.path}' store" in said
    assert int(part["code"]) > 64
    assert all_codes(rigs) == before
    sets = [call for call in part["calls"].splitlines() if call.startswith("set")]
    assert all(one != other for one, other in zip(sets, sets[1:], strict=False))  # noqa: RUF007
    assert "store" not in part["calls"]


def test_a_later_unit_is_stored_and_logged(rigs, part, first, tmp_path):
    (path := tmp_path / "first.json").write_text(json.dumps(first))
    more = "--like", path, "--store", "--preset", "day", "--log", tmp_path / "log.csv"
    record = part.run("calibrate", *more)
    assert (record["stored"], record["method"]) == (True, "like")
    assert part.unit.dc_mv < 17
    assert (record["vcom_by"], record["vcom_step_volts"]) == ("command", -0.017)
    assert record["vcom_command"] == f"'{part.path}'"
    assert "a preset does not hold the code of" in record["warnings"][-2]
    assert "was not verified" in record["warnings"][-1]
    (row,) = csv.DictReader((tmp_path / "log.csv").read_text().splitlines())
    assert (row["vcom_by"], row["vcom"]) == ("command", part["stored"])


def test_the_last_line_does_not_call_a_calibrators_store_verified(rigs, part, first, tmp_path):
    (path := tmp_path / "first.json").write_text(json.dumps(first))
    said = gammafs(*part.argv("calibrate"), "--like", path, "--store", board=rigs).stdout
    assert said.endswith(", stored, but the calibrator's store was not verified\n")


def test_a_records_command_is_never_run(rigs, part, first):
    like = first | {"vcom_command": f"'{part.path}'"}
    record = part.unit.run(like=like).record
    assert (record["fault"], "give --vcom command:CMD" in record["error"]) == ("input", True)
    assert "set by a command" in part.unit.run(like=like, vcom="taps").record["error"]
    part.unit.run("verify", like=like)
    assert not (part.folder / "calls").exists()


def test_verify_allows_for_the_step_that_the_record_gives(rigs, first):
    one = unit(rigs, PAIR, 0)
    limits = [
        one.run("verify", like=first | {"vcom_step_volts": step}).record["flickers"][2]["limit"]
        for step in (-0.001, -0.05)
    ]
    assert limits[1] > limits[0] + 3


@pytest.mark.parametrize(
    ("word", "text", "said"),
    [
        ("set", f"{SET_ONCE} {{ echo no answer >&2; exit 3; }}", "failed with status 3: no answer"),
        ("set", f"{SET_ONCE} sleep 60", "timed out after 1 s"),
        ("set", "exit 1", "failed with status 1"),
        ("get", '[ "$(cat code)" = 64 ] || { echo Error; exit; }', "get' printed 'Error'"),
        ("set", '[ "$2" -le 83 ] || [ "$(grep -c set calls)" -gt 3 ] || exit 9', "status 9"),
        ("store", "exit 1", "the store failed: "),
    ],
)
def test_a_program_that_fails_is_named_and_every_code_goes_back(
    rigs, part, first, tmp_path, word, text, said
):
    (path := tmp_path / "first.json").write_text(json.dumps(first))
    part[word], before, stored = text, all_codes(rigs), rigs.chip("high").read("eeprom_info")
    record = part.run("calibrate", "--like", path, "--store", "--timeout", 1, status=1)
    assert said in record["error"]
    assert str(part.path) in record["error"]
    assert record["error"].endswith("the starting codes are back")
    assert (record["stored"], record["fault"], record["proved"]) == (False, "bench", False)
    assert (all_codes(rigs), part["code"]) == (before, "64")
    assert rigs.chip("high").read("eeprom_info") == stored


@pytest.mark.parametrize(
    ("word", "text", "said"),
    [
        ("range", "0 127", "printed '0 127', and not the lowest code"),
        ("range", "0 127 nan", "and not the lowest code"),
        ("range", "0 12.7 0.017", "and not the lowest code"),
        ("range", "127 0 0.017", "and not as the lowest code, a higher one"),
        ("range", "0 127 -17", "17 mV is 0.017"),
        ("range", "0 127 0", "a step of 0 V"),
        ("range", "62 66 0.017", "at least 9 codes"),
        ("get", "", "printed '', and not one code"),
        ("get", "128", "gives its code as 128, which is not from 0 to 127"),
    ],
)
def test_nonsense_is_refused_before_anything_moves(part, word, text, said):
    part[word] = f"echo {text}; exit"
    assert said in part.run("vcom", status=2 if "at least" in said else 1)["error"]
    assert "set" not in part["calls"]


@pytest.mark.parametrize("text", ["0x0 0x7F -0,017", "0, 127, −0.017", r"0\r\n127\r\n-1.7e-2\r\n"])
def test_answers_as_tools_print_them(part, text):
    part["range"], part["get"] = f"printf '{text}'; exit", 'printf "0x%02x" "$(cat code)"; exit'
    assert part.run("vcom")["vcom_step_volts"] == -0.017


def test_a_code_that_does_not_go_back_is_said(part):
    part["set"] = '[ "$(grep -c set calls)" -lt 5 ] || exit 1'
    error = part.run("vcom", status=1)["error"]
    assert "NOT RESTORED: set " in error
    assert " to 64 yourself" in error
    assert "codes are back" not in error


def test_a_part_that_clamps_in_silence_does_not_pass(rigs):
    one = unit(rigs, PAIR, 0.3)
    part = one.calibrator()
    part.get = lambda: min(part.code, 70)
    assert "and gives its code as 70" in one.run("vcom", vcom=part).record["error"]
    assert part.code == 64


@pytest.mark.parametrize(("store", "sound_answers"), [(False, 3), (True, 4)])
def test_a_part_that_changes_after_the_proof_does_not_pass(rigs, first, store, sound_answers):
    one = unit(rigs, PAIR, 0.1)
    part, answers = one.calibrator(), iter([*[0] * sound_answers, 1])
    part.get = lambda: part.code + next(answers, 0)
    assert "and gives its code as" in one.run(like=first, vcom=part, store=store).record["error"]
    assert part.stored is None


@pytest.mark.parametrize("what", ["the part", "a chip"])
def test_vcom_looks_at_every_code_after_its_last_reading(rigs, what):
    one = unit(rigs, ISL, 0.1, vcom="none")
    part, chip, answers = one.calibrator(), rigs.chip("cluster"), iter([0, 0, 0, 1])

    def get():
        if next(answers, 0) and what == "the part":
            return part.code + 1
        if what == "a chip" and part.sets:
            chip.upset([chip.codes[0] - 1, *chip.codes[1:]])
        return part.code

    part.get = get
    said = "and gives its code as" if what == "the part" else "a brown-out"
    assert said in one.run("vcom", vcom=part).record["error"]


@pytest.mark.parametrize("stated", [0.017, -0.0017, -0.034])
def test_a_first_unit_measures_the_step_that_the_part_states(rigs, stated):
    """With the wrong sign, balancing would add DC. With too small a step, `dc` would pass."""
    one = unit(rigs, PAIR, 0.1)
    part = one.calibrator()
    part.range = lambda: (0, 127, stated)
    record = one.run(vcom=part, balance=True).record
    said = re.search(r"but on this panel it seems to be (\S+) V", record["error"] or "")
    assert 0.5 < float(said[1]) / -0.017 < 2
    assert (record["proved"], part.code) == (False, 64)


def test_a_step_that_cannot_be_measured_is_a_warning(rigs, monkeypatch):
    monkeypatch.setattr(Ladder, "recentre_inner", lambda *_: None)
    one = unit(rigs, PAIR, 0.1)
    assert "could not be measured" in " ".join(one.run(vcom=one.calibrator()).record["warnings"])


@pytest.mark.parametrize("stated", [0.017, -0.0017])
def test_a_later_units_step_must_be_the_first_ones(rigs, first, stated):
    one = unit(rigs, PAIR, 0.1)
    record = one.run(like=first, vcom=one.calibrator(step=stated)).record
    assert (record["fault"], "its VCOM had a step of -0.017 V" in record["error"]) == (
        "input",
        True,
    )


def test_a_set_that_does_nothing_is_noticed_at_once(part):
    part["set"] = "exit 0"
    record = part.run("vcom", status=1)
    assert "and gives its code as 64" in record["error"]
    assert len(record["readings"]) == 1


def test_the_end_of_its_range_is_named(rigs):
    one = unit(rigs, SINGLE, 0.3)
    error = one.run("vcom", vcom=one.calibrator(codes=20)).record["error"]
    assert "19 is the last code of 'mock calibrator'" in error


def test_a_program_that_moves_nothing_does_not_blame_the_unit(part):
    part["set"] = 'echo "$2" > code; exit'
    record = part.run("calibrate", status=1)
    assert "VCOM does not follow the codes of" in record["error"]
    assert (record["fault"], record["proved"]) == ("bench", False)


def test_a_failed_store_of_the_chips_says_that_the_part_has_stored(rigs, first, monkeypatch):
    one = unit(rigs, PAIR, 0.1)
    part = one.calibrator()
    part.store = lambda: rigs.chip("low").write("out_voltage9_raw", 77)
    error = one.run(like=first, vcom=part, store=True).record["error"]
    assert "'mock calibrator' has stored its code" in error
    assert (part.code, one.record["stored"]) == (64, False)


def test_a_part_that_was_not_set_is_not_stored(rigs, first):
    one = unit(rigs, PAIR, 0)
    part, meter = one.calibrator(), WithoutFlicker(one.panel)
    bench = Bench(open_board(rigs.mount, notify=lambda _: None), meter, meter, settle_s=0)
    record = bench.calibrate("high", "low", like=first, vcom=part, store=True)
    assert (record["vcom_by"], part.stored) == (None, None)


def test_a_scripts_own_exception_puts_it_back_too(rigs):
    one = unit(rigs, PAIR, 0.3)
    part, meter = one.calibrator(), Simulated(one.panel)
    meter.flicker = lambda: one.panel.flicker() / (len(part.sets) < 3)
    bench = Bench(open_board(rigs.mount), meter, meter, settle_s=0)
    with pytest.raises(ZeroDivisionError) as caught:
        bench.vcom(vcom=part)
    assert (rollback_of(caught.value), part.code) == (Rollback.DONE, 64)
    part.sets.clear()
    meter.flicker = one.panel.flicker
    part.set = lambda code: 1 / 0 if code == 64 else setattr(part, "code", code)
    with pytest.raises(NotRestored, match="ZeroDivisionError"):
        bench.vcom(vcom=part)


def test_a_step_back_begins_from_the_starting_code(rigs):
    one = unit(rigs, PAIR, 0.3)
    part, meter, steps = one.calibrator(), Simulated(one.panel), [StepBack()]

    def flicker():
        if steps and len(part.sets) == 3:
            raise steps.pop()
        return one.panel.flicker()

    meter.flicker = flicker
    record = Bench(open_board(rigs.mount), meter, meter, settle_s=0).vcom(vcom=part)
    assert (steps, record["before"]["code"]) == ([], 64)


def test_a_signal_puts_it_back(rigs, part):
    part["set"] = f"{SET_ONCE} {{ touch waiting; sleep 60; }}"
    argv = [sys.executable, "-m", "gammafs", *part.argv("vcom", "--mount", rigs.mount)]
    with subprocess.Popen(argv, stderr=subprocess.PIPE, text=True) as process:
        while not (part.folder / "waiting").exists():
            assert process.poll() is None
            time.sleep(0.01)
        process.send_signal(signal.SIGTERM)
        assert "SIGTERM; the starting codes are back" in process.communicate()[1]
    assert part["code"] == "64"


@pytest.mark.parametrize("goes_back", [True, False])
def test_a_signal_on_the_way_back_stops_the_script_afterwards(rigs, goes_back):
    one = unit(rigs, PAIR, 0.3)
    part, meter = one.calibrator(), Simulated(one.panel)
    meter.flicker = lambda: one.panel.flicker() / (len(part.sets) < 3)
    plain_set = part.set

    def set_and_signal(code):
        is_way_back = len(part.sets) >= 3
        if is_way_back:
            signal.raise_signal(signal.SIGTERM)
        if goes_back or not is_way_back:
            plain_set(code)

    part.set = set_and_signal
    with pytest.raises(Interrupted, match="SIGTERM") as caught:
        Bench(open_board(rigs.mount), meter, meter, settle_s=0).vcom(vcom=part)
    assert (part.code == 64) is goes_back
    assert rollback_of(caught.value) is (Rollback.DONE if goes_back else Rollback.FAILED)


def test_a_spec_may_name_it_and_check_does_not_run_it(rigs, part, tmp_path):
    (spec := tmp_path / "panel.toml").write_text(
        f'[panel]\nchips = ["high", "low"]\nvcom = "{part.option}"'
    )
    assert "set by the command" in gammafs("check", "--spec", spec, board=rigs).stdout
    assert not (part.folder / "calls").exists()
    gammafs("vcom", "--spec", spec, "--meter", "sim", board=rigs)
    assert part.unit.dc_mv < 17
    spec.write_text('[panel]\nvcom = "command:"')
    assert "give a program" in gammafs("check", "--spec", spec, board=rigs, status=2).stderr


@pytest.mark.parametrize("step", [-0.017, 0.003, 0.04, -0.08])
@pytest.mark.slow
def test_a_pass_is_within_a_step_or_30_mv_of_the_best_code(rigs, step):
    """The meter is noisy and the valley shallow, so that the proof has to turn some codes down."""
    passes = 0
    for design, off_volts in enumerate(np.linspace(-0.3, 0.3, 12)):
        one = unit(rigs, SINGLE, off_volts, design=design, flicker_noise=0.05, least_flicker=6)
        if one.run("vcom", vcom=one.calibrator(step=step, codes=512)).record["ok"]:
            passes += 1
            assert one.dc_mv <= max(1500 * abs(step), 30)
    assert passes > 9


@pytest.mark.parametrize("step", [-0.017, 0.06])
def test_the_proof_turns_down_a_coarse_code_that_is_two_from_the_best(rigs, step):
    one = unit(rigs, SINGLE, 0, flicker_noise=0.002)
    meter = Simulated(one.panel)
    part = Calibrator(one.calibrator(step=step), 1, 1)
    search = VcomSearch(Reader(meter, meter, 0), part, 127, "dot", noise=0.015)
    search.search()
    search.expect_move(1.9 * step)  # It has not moved.
    one.panel.traits = replace(one.panel.traits, trapped=0.3 * step, trapped_s=1e4)
    search.prove()
    assert abs(part.code - 64) <= 1


@pytest.mark.slow
def test_codes_that_run_backwards_balance_the_right_way(rigs):
    one = unit(rigs, PAIR, 0.2)
    assert one.run(vcom=one.calibrator(), balance=True).record["warnings"] == []
    assert one.worst_dc_mv < 15
