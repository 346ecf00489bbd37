"""A person types the readings, and makes a person's mistakes."""

import io
import json
import re
import sys
from pathlib import Path

import pytest

from gammafs import Bench, Failure, open_board
from gammafs.lab.meters import TooDark
from gammafs.lab.meters.manual import ManualMeter
from tests.helpers.benches import GAMMA, new_panel, nudge_vcom, put_panel
from tests.helpers.panels import RIGS, true_rms
from tests.helpers.support import all_codes, gammafs

ISL = next(iter(RIGS))
TAPS = RIGS[ISL][1]
FIVE_GREYS = ["measure", "--steps", "5", "--settle", "0", "--mount", "/nonexistent"]
FIVE_GREYS += ["--show", "command:true"]
# White, black twice, greys 64, 191 and 128, and white.
READINGS = ["200", "0.2", "0.2", "9.7", "106", "44", "200.2"]
TABLE = "grey,luminance (cd/m2)\n0,0.2\n64,9.7\n128,44\n191,106\n255,200.1\n"


@pytest.fixture(autouse=True)
def _own_temporary_folder(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))


def typing(lines, meter="manual", status=0, argv=FIVE_GREYS):
    return gammafs(*argv, "--meter", meter, input="".join(f"{x}\n" for x in lines), status=status)


def test_the_prompt_shows_the_count():
    done = typing(READINGS)
    assert done.stdout == TABLE
    assert "Reading 1 of 7, grey 255." in done.stderr
    assert "Reading 7 of 7, grey 255." in done.stderr


@pytest.mark.parametrize(
    ("at", "typo"), [(3, "97"), (3, "0.97"), (4, "1060"), (5, "4.4"), (6, "20")]
)
def test_an_unlikely_number_is_questioned_at_once(at, typo):
    done = typing([*READINGS[:at], typo, *READINGS[at:]])
    assert done.stdout == TABLE
    assert f"{typo} is unlikely" in done.stderr


def test_enter_keeps_an_unlikely_number():
    done = typing([*READINGS[:3], "1.5", "", *READINGS[4:], "1.5", "200"])
    assert float(done.stdout.split("\n64,")[1].split()[0]) == pytest.approx(1.5, rel=1e-3)


def test_steps_back():
    assert (
        typing(["20", "b", *READINGS[:4], "101", "40", "B", "back", *READINGS[4:]]).stdout == TABLE
    )


def kept_file(done):
    return re.search(r"--meter manual:(\S+)", done.stderr)[1]


@pytest.mark.parametrize(
    "resave",
    [lambda t: t.encode(), lambda t: t.replace(",", ";").replace(".", ",").encode("utf-16")],
)
def test_a_run_that_ends_early_goes_on_from_what_was_typed(resave):
    path = Path(kept_file(typing(READINGS[:4], status=1)))
    path.write_bytes(resave(path.read_text()))
    done = typing(READINGS[4:], f"manual:{path}")
    assert done.stdout == TABLE
    assert "taken over from an earlier run" in done.stderr


def test_the_record_of_a_run_that_ends_early_has_the_readings():
    record = json.loads(typing(READINGS[:3], status=1, argv=[*FIVE_GREYS, "--json"]).stdout)
    assert [entry["luminance"] for entry in record["readings"]] == [200, 0.2, 0.2]


def test_readings_of_other_codes_are_not_taken_over(board):
    argv = [*FIVE_GREYS, "--mount", board.mount]
    path = kept_file(typing(READINGS[:4], status=1, argv=argv))
    board.chip("cluster").write("out_voltage3_raw", 77)
    assert (
        "other starting codes" in typing(READINGS[4:], f"manual:{path}", status=2, argv=argv).stderr
    )


class Person(io.TextIOBase):
    """Reads the fixture's panel aloud. `slips` gives other answers, by their number."""

    name = "the fixture's panel"

    def __init__(self, panel, slips):
        self.panel, self.slips, self.answers, self.questions = panel, slips, 0, []

    def open(self):
        """As a screen, it is there already."""

    def close(self):
        """And stays."""

    def show(self, grey, inversion=""):
        self.panel.show(grey, inversion)

    def write(self, text):
        self.questions.append(text)

    def readline(self):
        self.answers += 1
        self.panel.wait(1)
        asked = next(text for text in reversed(self.questions) if text.startswith("Reading"))
        value = self.panel.flicker() if "Flicker" in asked else self.panel.luminance()
        return self.slips.get(self.answers, lambda value: f"{value:.4g}\n")(value)


def bench_with(board, person, monkeypatch, meter="manual"):
    monkeypatch.setattr(sys, "stdin", person)
    monkeypatch.setattr(sys, "stderr", person)
    return Bench(open_board(board.mount), meter, person, settle_s=0)


def test_a_step_back_reaches_into_the_pass_before(board, monkeypatch):
    panel = new_panel(board, ISL, 0, "tn")
    # The first answer after the taps have moved goes back to the white before that.
    slips = {35: lambda value: f"{value * 1.05}\n", 36: lambda _: "b\n"}
    record = bench_with(board, Person(panel, slips), monkeypatch).tune("cluster", taps=TAPS)
    assert len(record["readings"]) <= 84
    assert true_rms(panel, GAMMA) < 3


def test_tune_goes_on_after_an_early_end(board, monkeypatch):
    panel = new_panel(board, ISL, 0, "tn")
    before, bench = (
        all_codes(board),
        bench_with(board, Person(panel, {61: lambda _: ""}), monkeypatch),
    )
    with pytest.raises(Failure, match="standard input ended"):
        bench.tune("cluster", taps=TAPS)
    assert all_codes(board) == before
    person = Person(panel, {})
    again = bench_with(board, person, monkeypatch, f"manual:{bench.record['typed']}")
    record = again.tune("cluster", taps=TAPS)
    assert [text for text in person.questions if "is unlikely" in text] == []
    assert len(record["readings"]) == 60 + person.answers
    assert true_rms(panel, GAMMA) < 3


def test_no_true_reading_of_calibrate_is_questioned(board, monkeypatch):
    new_panel(board, ISL, 0, "tn")
    person = Person(put_panel(board, ISL, 0, "tn", kick=0.3), {})
    bench_with(board, person, monkeypatch).calibrate("cluster", taps=TAPS, balance=True)
    assert [text for text in person.questions if "is unlikely" in text] == []


def test_flicker_that_is_over_the_range_and_a_step_back(board, monkeypatch):
    panel = new_panel(board, ISL, 0, "tn")
    nudge_vcom(board, panel, 0.3)
    slips = {2: lambda _: "over\n", 5: lambda _: "0.1\n", 6: lambda _: "b\n"}
    bench_with(board, Person(panel, slips), monkeypatch).vcom("cluster")
    assert panel.vcom_volts == pytest.approx(panel.true_vcom(127), abs=0.0144)


@pytest.fixture
def unfinished(shared_board):
    """Arguments of `calibrate`, and the file of two readings that were typed for the unit 007."""
    new_panel(shared_board, ISL, 0, "tn")
    argv = ["calibrate", "cluster", "--taps", ",".join(map(str, TAPS)), "--inversion", "dot"]
    argv += ["--settle", "0", "--show", "command:true", "--mount", shared_board.mount]
    return argv, Path(kept_file(typing([30, 20], status=1, argv=[*argv, "--serial", "007"])))


@pytest.mark.parametrize("other", [["--serial", "7"], ["--serial", "008"], []])
def test_readings_of_another_unit_are_not_taken_over(shared_board, unfinished, other):
    (argv, path), moves = unfinished, shared_board.chip("cluster").moves
    done = typing([], f"manual:{path}", status=2, argv=[*argv, *other])
    assert "its readings are of another unit (serial '007')" in done.stdout
    assert shared_board.chip("cluster").moves == moves


@pytest.mark.parametrize("from_0_2_0", [False, True])
def test_readings_of_this_unit_or_of_an_unnamed_one_are(unfinished, from_0_2_0):
    argv, path = unfinished
    if from_0_2_0:
        path.write_text(re.sub(r"(?m),[^,]*$", "", path.read_text().strip()))
        assert path.read_text().startswith("run,stage,grey,code,inversion,reading\n")
    done = typing([], f"manual:{path}", status=1, argv=[*argv, "--serial", "007"])
    assert "Reading 3 of" in done.stderr
    assert ("does not say which unit" in done.stderr) == from_0_2_0


def test_a_reading_that_another_program_disturbed_is_not_kept(board, monkeypatch):
    def meddle(value):
        board.chip("cluster").write("out_voltage14_raw", 400)
        return f"{value}\n"

    bench = bench_with(board, Person(new_panel(board, ISL, 0, "tn"), {3: meddle}), monkeypatch)
    with pytest.raises(Failure, match="another program"):
        bench.tune("cluster", taps=TAPS)
    assert len(Path(bench.record["typed"]).read_text().splitlines()) == 1 + 2


def test_a_grey_that_was_too_dark_is_not_asked_for_again(monkeypatch):
    monkeypatch.setattr("sys.stdin", io.StringIO("Dark\n"))
    meter, coming = ManualMeter(), {"stage": "searching", "grey": 32, "code": 1, "inversion": "dot"}
    meter.announce("1", coming, [])
    with pytest.raises(TooDark):
        meter.flicker()
    again = ManualMeter(meter.typed.save())
    again.open()
    with pytest.raises(TooDark):
        again.recall(coming)


def test_the_class_has_its_name():
    assert ManualMeter.name == "manual"
