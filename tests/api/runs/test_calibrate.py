"""`calibrate` on synthetic units, through a real mount."""

import copy
import csv
import json
import re
import signal
import subprocess
import sys

import numpy as np
import pytest

from gammafs import Bench, Failure, UnitFault, __version__, open_board
from gammafs.lab.meters.sim import Simulated
from gammafs.testing import Board
from tests.helpers import benches
from tests.helpers.benches import GAMMA, new_panel, nudge_vcom, put_panel
from tests.helpers.own_meters import WithoutFlicker, own_bench
from tests.helpers.panels import RIGS, true_rms
from tests.helpers.support import DATA, all_codes, gammafs, i2c, spi

ISL, EL5625, PAIR = RIGS
TAPS = "0,32,64,128,192,224,255"
SEED = 4


@pytest.fixture(scope="module")
def line(tmp_path_factory):
    """A board, and the file of its first unit's record."""
    folder = tmp_path_factory.mktemp("line")
    with Board(folder) as board:
        record = benches.first_unit(board, ISL, SEED, "va")
        (path := folder / "first.json").write_text(json.dumps(record))
        yield board, path


@pytest.fixture
def blank(line):
    """The next unit is on the fixture."""
    board, _ = line
    board.chip("cluster").swap()
    put_panel(board, ISL, SEED, "va", unit=2)
    return board


@pytest.fixture
def first(line):
    return line[1]


def calibrate(board, *argv, meter="sim", status=0):
    done = gammafs("calibrate", *argv, "--meter", meter, "--json", board=board, status=status)
    record = json.loads(done.stdout)
    assert done.stderr.splitlines()[-1].startswith(record["verdict"])
    return record


def like(board, first, *argv, meter="sim", status=0):
    return calibrate(board, "cluster", "--like", first, *argv, meter=meter, status=status)


def assert_untouched(board):
    chip = board.chip("cluster")
    assert chip.codes == [0] * 14 + [512]
    assert chip.get("eeprom_cycles") == "0"


def test_a_first_unit(board):
    panel = new_panel(board, ISL, 0, "tn")
    nudge_vcom(board, panel, 0.2)
    argv = ["cluster", "--taps", TAPS, "--serial", "A 1", "--store"]
    record = calibrate(board, *argv, meter="sim:inversion=column")
    chip = board.chip("cluster")
    assert record["inversion"] == "column"
    assert panel.vcom_volts == pytest.approx(panel.true_vcom(127), abs=0.0144)
    assert record["rms_error"] == pytest.approx(true_rms(panel, GAMMA), abs=0.5)
    assert chip.eeprom == chip.codes == record["codes"]["cluster"]
    assert record["store"]["chips"][0]["verified"]
    expected = {"version": 1, "gammafs": __version__, "serial": "A 1", "simulated": True}
    assert {key: record[key] for key in expected} == expected
    assert 0 < record["waited_seconds"] < record["seconds"]
    stages = list(dict.fromkeys(entry["stage"] for entry in record["readings"]))
    assert stages.index("searching") < stages.index("before")
    assert stages.index("pass 2") < stages.index("verifying VCOM") < stages.index("verifying")


def test_a_later_unit_may_be_blank_and_is_verified_on_other_greys(blank, first):
    record = like(blank, first, "--store")
    panel = put_panel(blank, ISL, SEED, "va", unit=2)
    assert record["method"] == "like"
    assert len(record["readings"]) <= 34
    assert record["rms_error"] == pytest.approx(true_rms(panel, GAMMA), abs=0.4)
    assert panel.vcom_volts == pytest.approx(panel.true_vcom(127), abs=0.02)
    assert blank.chip("cluster").eeprom == record["codes"]["cluster"]
    fitted, verified = (
        {entry["grey"] for entry in record["readings"] if entry["stage"] == stage}
        for stage in ("fitting", "verifying")
    )
    assert fitted & verified == {255}


def test_without_json_the_last_line_is_the_verdict(blank, first):
    argv = ["calibrate", "cluster", "--like", first, "--serial", "SN7", "--meter"]
    passed = gammafs(*argv, "sim", board=blank)
    assert passed.stdout.startswith("PASS SN7 (simulated): ")
    assert passed.stdout.endswith("readings, not stored\n")
    assert re.search(r"at VCOM \d+ and [\d.]+% at grey 32, ", passed.stdout)
    assert "setting VCOM with cluster" in passed.stderr
    assert blank.chip("cluster").get("eeprom_cycles") == "0"
    failed = gammafs(*argv, "sim:clip=300", board=blank, status=1)
    assert failed.stdout.startswith("FAIL SN7 (simulated): bench: ")


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["tn", "va", "ips"])
@pytest.mark.parametrize("rig", [ISL, EL5625, PAIR])
def test_later_units_come_near_a_full_tune(shared_board, rig, kind):
    board, (labels, taps) = shared_board, RIGS[rig]
    record, worse = benches.first_unit(board, rig, 1, kind), []
    for unit in (2, 3):
        result = benches.later_unit(board, rig, 1, kind, record, unit)
        assert result.passed
        assert not result.is_wrong_pass
        panel = put_panel(board, rig, 1, kind, unit=unit)
        worse.append(
            result.rms_error - benches.run(board, panel, "tune", *labels, taps=taps).rms_error
        )
    assert np.max(worse) < 0.3


@pytest.mark.parametrize("other", ["threshold=-0.45", "seed=9", "kind=ips"])
def test_a_unit_that_is_too_different_gets_the_full_search(blank, first, other):
    record = like(blank, first, "--contrast", "200", meter=f"sim:{other}")
    assert record["method"] == "like, then full"
    assert "so it got the full search" in record["warnings"][0]
    options = {"seed": SEED, "kind": "va", **dict([other.split("=")])}
    panel = put_panel(blank, ISL, options.pop("seed"), options.pop("kind"), unit=2, **options)
    assert record["rms_error"] == pytest.approx(true_rms(panel, GAMMA), abs=0.7)


@pytest.mark.parametrize(
    ("faults", "argv", "fault", "why"),
    [
        ("stuck=4,stuck_volts=0.4", [], "unit", "tap 128 does not follow its code"),
        ("stuck=1,stuck_volts=-1.5", [], "unit", "tap 255 does not follow its code"),
        ("stuck=8,stuck_volts=-1.5", [], "unit", "tap 0 does not follow its code"),
        ("stuck=15,stuck_volts=0.3", [], "unit", "VCOM does not follow"),
        ("unit=5,spread=5", ["--reach", "60mV"], "bench", "no minimum within reach"),
        ("", ["--tolerance", "0.5"], "unit", "over the tolerance"),
        ("clip=400", [], "bench", "the meter clips"),
        ("lag_from=14", [], "bench", "lag"),
        ("inversion=row", [], "bench", "give --inversion row"),
        ("dim=0.4,dim_at=18", [], "bench", "the backlight changed"),
        ("flicker_db=1", [], "bench", "dB"),
    ],
)
@pytest.mark.slow
def test_a_failure_is_blamed_rightly_and_stores_nothing(blank, first, faults, argv, fault, why):
    record = like(blank, first, "--store", *argv, meter=f"sim:{faults}", status=1)
    assert why in record["error"]
    assert record["fault"] == fault
    assert record["stored"] is False
    assert_untouched(blank)


def test_a_store_that_fails_is_no_pass(blank, first):
    bus = blank.chip("cluster").bus
    bus.set("fail_stores", 1)
    record = like(blank, first, "--store", status=1)
    bus.set("fail_stores", 0)
    assert "the store failed" in record["error"]
    assert record["stored"] is False
    assert blank.chip("cluster").codes == [0] * 14 + [512]


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_an_interruption_stores_nothing_and_is_logged(blank, first, tmp_path, stop):
    argv = [sys.executable, "-m", "gammafs", "calibrate", "cluster", "--like", first, "--store"]
    argv += ["--meter", "manual", "--show", "command:true", "--mount", blank.mount]
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen([*argv, "--log", tmp_path / "log.csv"], **pipes) as process:
        said = b""
        while b"Flicker" not in said:
            said += (more := process.stderr.read1())
            assert more, said
        assert any(blank.chip("cluster").codes[:14])
        process.send_signal(stop)
        assert process.wait() == 1
        assert b": interrupted: " in process.stdout.read()
    assert_untouched(blank)
    assert ",FAIL,interrupted," in (tmp_path / "log.csv").read_text()


def test_a_screen_that_cannot_be_put_back_fails_before_the_store(blank, first):
    def refuse():
        raise Failure("the console could not be put back")

    meter = Simulated(put_panel(blank, ISL, SEED, "va", unit=2))
    meter.close = refuse
    with pytest.raises(Failure, match="console"):
        own_bench(blank, meter).calibrate("cluster", like=first, store=True)
    assert_untouched(blank)


@pytest.mark.parametrize("is_blank", [True, False])
def test_a_meter_without_flicker_gets_the_gamma_alone(blank, first, is_blank):
    """A VCOM that was trimmed by other means stays."""
    codes = json.loads(first.read_text())["codes"]["cluster"]
    if not is_blank:
        codes[-1] += 2
        benches.set_codes(blank, {"cluster": codes})
    meter = WithoutFlicker(put_panel(blank, ISL, SEED, "va", unit=2))
    record = own_bench(blank, meter).calibrate("cluster", like=first)
    assert record["gamma_alone"] == "the meter cannot read flicker"
    assert record["vcom"] is None
    assert blank.chip("cluster").codes[-1] == codes[-1]


def test_a_board_without_vcom_gets_the_gamma_alone(board):
    new_panel(board, PAIR, 0, "tn")
    record = calibrate(board, "upper", "lower", "--taps", ",".join(map(str, RIGS[PAIR][1])))
    assert record["gamma_alone"] == "no chip makes the panel's VCOM"
    assert "only the gamma" in record["warnings"][0]


def test_a_vcom_output_that_is_not_wired(board):
    new_panel(board, ISL, 0, "tn")
    argv = ["cluster", "--taps", TAPS]
    assert (
        "is wired to cluster" in calibrate(board, *argv, meter="sim:vcom=none", status=1)["error"]
    )
    record = calibrate(board, *argv, "--vcom", "none", meter="sim:vcom=none")
    assert Bench(open_board(board.mount), "sim:vcom=none").calibrate("cluster", like=record)["ok"]


@pytest.mark.gammafs(
    spi(("el5625", "upper", "refh = 13\nrefl = 6.5"), ("el5625", "lower", "refh = 8.5\nrefl = 2"))
)
@pytest.mark.parametrize(("wired", "other"), [("upper", "lower"), ("lower", "upper")])
def test_a_pairs_vcom_may_be_on_either_chip(board, wired, other):
    argv = ["apply", DATA.parent.parent / "docs/datasheet-table-pair.csv", "--device", "upper"]
    gammafs(*argv, "--device", "lower", board=board)
    for label in ("upper", "lower"):
        gammafs("set", label, "VCOM=7.2V", board=board)
    panel = board.panel("upper", "lower", vcom=wired)
    unused = board.chip(other).codes[-1]
    record = calibrate(board, "upper", "lower", "--taps", TAPS)
    assert record["wiring"]["vcom"] == [wired]
    assert panel.vcom_volts == pytest.approx(panel.true_vcom(127), abs=0.01)
    assert board.chip(other).codes[-1] == unused


OTHER_BOARD = i2c(
    ("cluster", "refin = 15.5"),
    ("tight", "address = 0x75\nrefin = 14.75\nlimits = { OUT1 = [5.0, 10.0] }"),
) + spi(("el5625", "tv", "refh = 14.75\nrefl = 0"))


@pytest.mark.gammafs(OTHER_BOARD)
def test_a_record_for_another_board_is_refused_before_anything_moves(board, first):
    for argv, why in [
        (["cluster"], "other references: 0 to 14.75 V, and cluster has 0 to 15.5 V"),
        (["tv"], "another part"),
        (["tv", "cluster"], "other wiring"),
        (["tight"], "cannot take its codes"),
        (["tight", "--taps", "0,128,255"], f"made with --taps {TAPS}"),
        (["tight", "--gamma", "2.4"], "made with --gamma 2.2"),
        (["tight", "--channels", ",".join(f"V{n}" for n in range(14, 0, -1))], "other wiring"),
    ]:
        before = {label: board.chip(label).moves for label in all_codes(board)}
        record = calibrate(board, *argv, "--like", first, status=2)
        assert why in record["error"]
        assert record["fault"] == "input"
        assert {label: board.chip(label).moves for label in before} == before


def changed(record, *path, to):
    record = inner = copy.deepcopy(record)
    for key in path[:-1]:
        inner = inner[key]
    inner[path[-1]] = to
    return json.dumps(record)


@pytest.mark.parametrize(
    ("damage", "why"),
    [
        (lambda r: "", "the file is empty"),
        (lambda r: json.dumps(r)[:5000], "not JSON"),
        (lambda r: "[" * 100_000, "not JSON"),
        (lambda r: "gammafs: VCOM\n" + json.dumps(r), "line 1 is no part of the record: 'gammafs:"),
        (lambda r: "\n[1] 42\n" + json.dumps(r), "line 2 is no part of the record: '[1] 42'"),
        (lambda r: json.dumps(r) + "\nPASS\n", "line 2 is no part of the record: 'PASS'"),
        (lambda r: json.dumps(r, indent=2).replace(",", ",\nPASS", 1), "line 3 is no part"),
        (lambda r: json.dumps(r, indent=2)[:5000], "not JSON"),
        (lambda r: json.dumps(r, indent=2).replace("null", "nul", 1), "not JSON"),
        (lambda r: "time,serial\n", "not JSON"),
        (lambda r: " " * (5 << 20), "over 4 MiB"),
        (lambda r: changed(r, "command", to="tune"), "not a record of"),
        (lambda r: changed(r, "version", to=2), "its version is 2"),
        (lambda r: changed(r, "verdict", to="FAIL"), "did not pass"),
        (lambda r: changed(r, "like", to={"serial": "1"}), "itself calibrated with --like"),
        (lambda r: changed(r, "codes", to={}), "damaged"),
        (lambda r: changed(r, "codes", "cluster", 3, to=5000), "cannot take its codes"),
        (lambda r: changed(r, "codes", "cluster", to=[512] * 15), "no picture"),
        (lambda r: changed(r, "sweeps", to=[]), "damaged"),
        (lambda r: changed(r, "sweeps", to=r["sweeps"][:2]), "lack a tap's grey"),
        (lambda r: changed(r, "flickers", 3, "grey", to=10**400), "in its flickers"),
        (lambda r: changed(r, "flickers", 3, "grey", to=-5), "in its flickers"),
        (lambda r: changed(r, "flickers", 0, "slope", to=1e308), "in its flickers"),
        (lambda r: changed(r, "flickers", 0, "dc_volts", to=99), "in its flickers"),
        (lambda r: changed(r, "flickers", 2, "least", to=-1), "in its flickers"),
        (lambda r: changed(r, "flickers", to=[]), "in its flickers"),
        (lambda r: changed(r, "settings", to=None), "None is no dict, in its settings"),
        (lambda r: changed(r, "settings", "grey", to=10**400), "grey"),
        (lambda r: changed(r, "wiring", "taps", 6, to=10**400), "in its wiring.taps"),
        (lambda r: changed(r, "wiring", "taps", 1, to=32.5), "32.5 is no int, in its wiring"),
        (lambda r: changed(r, "wiring", "bits", to=10**400), "in its wiring"),
        (lambda r: changed(r, "sweeps", 1, "greys", 2, to=10**400), "in its sweeps"),
        (lambda r: changed(r, "serial", to=[[[["x"]]]] * 9), "is no str, in its serial"),
        (lambda r: changed(r, "time", to=[[[["x"]]]] * 9), "is no str, in its time"),
        (lambda r: changed(r, "meter", to=[[[["x"]]]] * 9), "is no str, in its meter"),
        (lambda r: changed(r, "balanced", to=None), "None is no bool, in its balanced"),
        (lambda r: changed(r, "in_candelas", to="no"), "in its in_candelas"),
        (lambda r: changed(r, "sweeps", 1, "luminance", 2, to=float("nan")), "damaged"),
        (lambda r: changed(r, "sweeps", 1, "swings", to=[1, 2]), "damaged"),
        (
            lambda r: changed(r, "wiring", "taps", to="0,255"),
            "damaged: '0,255' is no list, in its wiring",
        ),
        (lambda r: changed(r, "wiring", "chips", 0, "references", to=[]), "damaged"),
    ],
)
def test_a_bad_record_is_refused(blank, first, tmp_path, damage, why):
    (path := tmp_path / "bad.json").write_text(damage(json.loads(first.read_text())))
    moves = blank.chip("cluster").moves
    assert why in like(blank, path, status=2)["error"]
    assert blank.chip("cluster").moves == moves


@pytest.mark.parametrize("encoding", ["utf-16", "utf-8-sig"])
def test_a_record_as_windows_saves_it(blank, first, tmp_path, encoding):
    text = json.dumps(json.loads(first.read_text()), indent=2).replace("\n", "\r\n")
    (path := tmp_path / "first.json").write_bytes(text.encode(encoding))
    assert like(blank, path)["method"] == "like"


def test_a_record_whose_whole_numbers_have_a_decimal_point(blank, first, tmp_path):
    (path := tmp_path / "first.json").write_text(
        json.dumps(json.loads(first.read_text(), parse_int=float))
    )
    assert like(blank, path)["method"] == "like"


def test_a_record_of_version_1(blank):
    assert like(blank, DATA / "calibration-v1.json")["method"] == "like"


@pytest.mark.parametrize(
    ("argv", "why"),
    [
        ([], "give --taps for a first unit, or --like"),
        (["--taps", TAPS, "--serial", "a\nb"], "--serial"),
        (
            ["--taps", TAPS, "--vcom", "mirror"],
            "VCOM output; give cluster, taps, command:CMD, or none",
        ),
        (["--taps", TAPS, "--log", "/nonexistent/log.csv"], "--log"),
        (["--taps", TAPS, "--log", "line.xlsx"], "the log is CSV"),
        (["--like", "/nonexistent"], "No such file"),
    ],
)
def test_bad_arguments(blank, argv, why):
    record = calibrate(blank, "cluster", *argv, status=2)
    assert why in record["error"]
    assert record["simulated_chips"] is True


def test_the_library_raises_for_a_faulty_unit(blank, first):
    bench = Bench(open_board(blank.mount), "sim:stuck=3,stuck_volts=-0.5")
    with pytest.raises(UnitFault, match="OUT3"):
        bench.calibrate("cluster", like=first, store=True)
    assert bench.record["fault"] == "unit"
    assert_untouched(blank)


def test_a_scripts_own_exception_puts_the_codes_back(blank, first):
    def progress(line):
        if "verifying" in line:
            raise ZeroDivisionError

    bench = Bench(open_board(blank.mount), "sim", progress=progress)
    with pytest.raises(ZeroDivisionError):
        bench.calibrate("cluster", like=first, store=True)
    assert bench.record["verdict"] == "FAIL"
    assert_untouched(blank)


def test_the_log_has_a_row_for_each_unit(blank, first, tmp_path):
    log = tmp_path / "line.csv"
    passed = like(blank, first, "--log", log, "--serial", "007", "--store")
    like(blank, first, "--log", log, "--serial", "SN-8", meter="sim:clip=300", status=1)
    header, one, other = csv.reader(log.read_text().splitlines())
    row = dict(zip(header, one, strict=True))
    assert row["serial"] == "'007"
    assert row["verdict"] == "PASS"
    assert float(row["rms_error"]) == pytest.approx(passed["rms_error"], abs=0.01)
    assert float(row["flicker"]) == pytest.approx(passed["flicker"], abs=0.01)
    assert row["codes"] == "cluster: " + " ".join(map(str, blank.chip("cluster").eeprom))
    assert other[1:4] == ["SN-8", "FAIL", "bench"]


def test_a_log_that_is_lost_during_the_run_is_not_silent(blank, first, tmp_path):
    log = tmp_path / "line.csv"
    bench = Bench(open_board(blank.mount), "sim", progress=lambda _: log.write_text("other\n"))
    with pytest.raises(Failure, match="NOT LOGGED"):
        bench.calibrate("cluster", like=first, log=log)
    assert bench.record["verdict"] == "PASS"
    assert bench.record["ok"] is False


def test_a_script_sees_each_reading_counted(board):
    new_panel(board, ISL, 0, "tn")
    lines = []
    bench = Bench(open_board(board.mount), "sim", progress=lines.append)
    record = bench.calibrate("cluster", taps=RIGS[ISL][1])
    counted = [line for line in lines if line.startswith("reading ")]
    assert len(counted) == len(record["readings"])
    assert counted[0].startswith("reading 1 of 1")
    assert "" not in lines
