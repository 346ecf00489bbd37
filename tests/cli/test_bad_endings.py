"""Commands that run out of memory or disk, or whose signal comes at a bad moment."""

import json
import os
import resource
import signal
import subprocess
import sys

import pytest

from gammafs import Bench, Failure, Interrupted, open_board
from gammafs.client.signals import Signals
from tests.helpers.benches import new_panel
from tests.helpers.panels import RIGS
from tests.helpers.support import REPO, gammafs

ISL = next(iter(RIGS))
SPEC = ["--spec", REPO / "docs/panel.toml"]
# Python discards an exception in a finaliser, as it does one in importlib's callbacks.
SIGNAL_IN_IMPORT = """
import signal, sys

class Finalised:
    def __del__(self):
        signal.raise_signal({number})

class Finder:
    def find_spec(self, name, *_):
        if name == "{module}":
            Finalised()

sys.meta_path.insert(0, Finder())
"""


class Finalised:
    def __del__(self):
        signal.raise_signal(signal.SIGTERM)


@pytest.fixture
def board(shared_board):
    new_panel(shared_board, ISL, 0, "tn")
    return shared_board


def with_signal_in_import(folder, module, number):
    text = SIGNAL_IN_IMPORT.format(module=module, number=int(number))
    (folder / "sitecustomize.py").write_text(text)
    return {"env": {**os.environ, "PYTHONPATH": str(folder)}, "timeout": 60}


@pytest.mark.parametrize("module", ["trio", "gammafs.daemon.sim.board"])
def test_serve_stops_at_a_signal_that_lands_in_an_import(tmp_path, module):
    options = with_signal_in_import(tmp_path, module, signal.SIGTERM)
    options["env"]["TMPDIR"] = str(tmp_path)
    assert gammafs("serve", tmp_path / "mnt", "--simulate", **options).stderr == ""
    assert not os.path.ismount(tmp_path / "mnt")


@pytest.mark.parametrize(
    ("module", "number", "status"),
    [("numpy", signal.SIGINT, 130), ("gammafs.lab.meters.sim", signal.SIGTERM, 1)],
)
def test_calibrate_stops_at_one_and_stores_nothing(board, tmp_path, module, number, status):
    chip, options = board.chip("cluster"), with_signal_in_import(tmp_path, module, number)
    before = chip.codes, chip.eeprom
    done = gammafs("calibrate", *SPEC, "--store", "--json", board=board, status=status, **options)
    assert (chip.codes, chip.eeprom) == before
    if status == 1:
        record = json.loads(done.stdout)
        assert (record["fault"], record["readings"]) == ("interrupted", [])


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
def test_a_signal_that_is_discarded_just_before_a_store_still_stops_it(board):
    bench = Bench(open_board(board.mount), "sim", progress=lambda s: s == "storing" and Finalised())
    before = board.chip("cluster").codes, board.chip("cluster").eeprom
    with pytest.raises(Interrupted):
        bench.calibrate("cluster", taps=RIGS[ISL][1], store=True)
    assert (board.chip("cluster").codes, board.chip("cluster").eeprom) == before


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
def test_a_signal_after_one_that_was_discarded_is_not_ignored():
    with Signals():
        Finalised()
        with pytest.raises(Interrupted, match="SIGHUP"):
            signal.raise_signal(signal.SIGHUP)


def limited(board, mebibytes, *argv):
    def limit():
        resource.setrlimit(resource.RLIMIT_AS, (mebibytes << 20,) * 2)

    argv = [sys.executable, "-m", "gammafs", *argv, *SPEC, "--mount", board.mount]
    env = {key: value for key, value in os.environ.items() if key != "OPENBLAS_NUM_THREADS"}
    options = {"capture_output": True, "text": True, "timeout": 120, "env": env}
    return subprocess.run(argv, preexec_fn=limit, **options)


SLOWLY = [pytest.param("calibrate", n, marks=pytest.mark.slow) for n in (130, 224, 288, 320, 352)]


@pytest.mark.parametrize(("command", "mebibytes"), [("calibrate", 256), ("tune", 96), *SLOWLY])
def test_a_run_with_too_little_memory_is_refused_before_anything_moves(board, command, mebibytes):
    moves = board.chip("cluster").moves
    done = limited(board, mebibytes, command)
    if done.returncode or mebibytes < 100:
        assert f"gammafs: too little memory: this process may take {mebibytes} MiB" in done.stderr
        assert (done.returncode, board.chip("cluster").moves) == (1, moves)


@pytest.mark.slow
def test_the_memory_that_the_docs_name_is_enough(board, tmp_path):
    assert "512 MiB" in (REPO / "docs/performance.md").read_text()
    done = limited(board, 512, "calibrate", "--report", tmp_path / "unit.png")
    assert done.returncode == 0, done.stderr


def test_a_command_starts_no_blas_threads(board, tmp_path):
    (script := tmp_path / "threads").write_text("#!/bin/sh\nls /proc/$PPID/task > $0.out; exit 1")
    script.chmod(0o755)
    env = {key: value for key, value in os.environ.items() if key != "OPENBLAS_NUM_THREADS"}
    argv = "--meter", f"command:{script}", "--show", "command:true"
    gammafs("measure", *argv, board=board, status=1, process=True, env=env)
    assert len(script.with_suffix(".out").read_text().split()) == 1


@pytest.mark.parametrize(
    "argv",
    [
        ["calibrate", *SPEC, "--serial", " "],
        ["calibrate", *SPEC, "--log", "/"],
        ["calibrate", "--spec", "missing.toml"],
        ["calibrate", "cluster"],
        ["tune", *SPEC, "--meter", "unknown"],
        ["measure", "--spec", "missing.toml"],
    ],
    ids=lambda argv: " ".join(map(str, argv[:1] + argv[-2:])),
)
def test_a_run_that_fails_early_leaves_no_earlier_units_report(board, tmp_path, argv):
    (report := tmp_path / "unit.svg").write_text("<svg>PASS SN0001</svg>")
    gammafs(*argv, "--report", report, board=board, status=2)
    assert not report.exists()


def test_the_earlier_report_is_gone_before_a_run_can_be_killed(board, tmp_path):
    def progress(_):
        raise Failure(f"exists: {report.exists()}")

    (report := tmp_path / "unit.svg").write_text("<svg>PASS SN0001</svg>")
    bench = Bench(open_board(board.mount), "sim", progress=progress)
    with pytest.raises(Failure, match="exists: False"):
        bench.calibrate("cluster", taps=RIGS[ISL][1], report=report)


def test_a_file_that_is_no_picture_is_not_taken_for_a_report(board, tmp_path):
    (path := tmp_path / "line.csv").write_text("kept")
    log = tmp_path / "log.csv"
    gammafs("calibrate", *SPEC, "--report", path, "--log", log, board=board, status=2)
    assert (path.read_text(), ",FAIL,input," in log.read_text()) == ("kept", True)


@pytest.mark.parametrize(
    ("argv", "said"),
    [
        (["calibrate", *SPEC, "--store", "--json"], ["PASS (simulated): ", "stored and verified"]),
        (["calibrate", *SPEC, "--like", "none.json"], ["FAIL (simulated): input: none.json"]),
        (["store", "cluster", "--json"], ["gammafs: cluster is stored"]),
        (["vcom", *SPEC, "--json"], ["gammafs: vcom passed"]),
    ],
    ids=["a pass", "a failure", "store", "vcom"],
)
@pytest.mark.slow
def test_the_outcome_is_told_although_standard_output_is_full(board, argv, said):
    argv = [sys.executable, "-m", "gammafs", *argv, "--mount", board.mount]
    with open("/dev/full", "w") as full:
        done = subprocess.run(argv, stdout=full, stderr=subprocess.PIPE, text=True)
    assert done.returncode == (2 if "none.json" in argv else 1)
    for words in (*said, "NOT PRINTED: standard output: No space left on device"):
        assert words in done.stderr.splitlines()[-1]


OUT_OF_ROOM = """
import gammafs, gammafs.api.runs.calibrate, re, resource, signal, sys
bench = gammafs.Bench(gammafs.open_board(sys.argv[1], spec=sys.argv[2]))
taken = int(re.search(r"VmSize:\\s+(\\d+)", open("/proc/self/status").read())[1]) << 10
resource.setrlimit(resource.RLIMIT_AS, (taken + (16 << 20),) * 2)
signal.alarm(10)
bench.calibrate()
"""


@pytest.mark.slow
def test_a_script_whose_blas_finds_no_memory_has_moved_nothing(board):
    moves = board.chip("cluster").moves
    done = subprocess.run([sys.executable, "-c", OUT_OF_ROOM, board.mount, SPEC[1]])
    assert done.returncode == 0 or board.chip("cluster").moves == moves
