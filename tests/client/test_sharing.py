"""Several programs on one board."""

import contextlib
import json
import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from gammafs import Bench, Failure, NotRestored, Rollback, open_board, rollback_of
from gammafs.client import outputs, tree
from gammafs.client.claim import Claim
from gammafs.lab.meters import OverRange
from gammafs.lab.meters.sim import Simulated
from tests.helpers.benches import new_panel, nudge_vcom
from tests.helpers.panels import RIGS
from tests.helpers.support import all_codes, gammafs, refused
from tests.helpers.terminal import CTRL_C, ENTER, GAMMAFS, RIGHT, Terminal

ISL, EL5625, _ = RIGS
TAPS = RIGS[ISL][1]
TYPED = ["--meter", "manual", "--show", "command:true", "--settle", "0"]
RUNS = {
    "tune": ["tune", "cluster", "--taps", ",".join(map(str, TAPS)), *TYPED],
    "vcom": ["vcom", "cluster", *TYPED],
    "calibrate": ["calibrate", "cluster", "--taps", ",".join(map(str, TAPS)), *TYPED],
    "probe": ["probe", "cluster", "--voltmeter", "manual", "--panel-unplugged"],
}


@pytest.fixture
def board(shared_board):
    """With a picture on `cluster`."""
    new_panel(shared_board, ISL, 0, "tn")
    yield shared_board
    assert shared_board.read("claims") == "none"


def bench_that(board, acts, at, rig=ISL):
    """A bench on which `acts` is called just before a reading, and what it returns just after."""
    panel = new_panel(board, rig, 0, "tn")
    nudge_vcom(board, panel, 0.2)
    meter, count = Simulated(panel), iter(range(1, 1000))

    def disturbed(read):
        def reading():
            undo = acts() if next(count) == at else None
            meter.wait(1)
            value = read()
            if undo:
                undo()
            return value

        return reading

    meter.luminance, meter.flicker = disturbed(meter.luminance), disturbed(meter.flicker)
    return Bench(open_board(board.mount), meter, meter, settle_s=0)


@contextlib.contextmanager
def waiting_for_a_reading(board, argv):
    command = [sys.executable, "-m", "gammafs", *argv, "--mount", board.mount]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        try:
            said = b""
            while not said.rstrip().endswith(b":"):
                said += (more := process.stderr.read1())
                assert more, said
            yield process
        finally:
            process.kill()


def test_a_script_claims_chips_for_as_long_as_it_keeps_the_file_open(board):
    script = """
        exec 9> claims
        echo "upper lower: a script" >&9
        cat claims
        echo "tv upper: another" > claims || cat last_error claims
        echo 5 > by-label/upper/out_voltage3_raw
        echo none >&9
        cat claims
        echo "tv: a script" >&9
    """
    done = subprocess.run(["sh", "-ec", script], cwd=board.mount, capture_output=True, text=True)
    held = ["upper: a script", "lower: a script"]
    assert done.stdout.splitlines() == [
        *held,
        "claims: upper is claimed by a script",
        *held,
        "none",
    ]


@pytest.mark.parametrize("text", ["upper", "upper:", ": me", "nobody: me", f"tv: {'x' * 300}"])
def test_a_bad_claim(board, text):
    with refused("EINVAL"):
        board.write("claims", text)


@pytest.mark.parametrize("kind", ["claim", "code"])
def test_each_of_many_programs_is_told_why_its_own_write_was_refused(board, kind):
    def reasons(label):
        device, said = tree.Tree(board.mount).device("tv" if kind == "code" else label), set()
        for _ in range(50):
            with pytest.raises(Failure) as caught:
                Claim("me", [device]) if kind == "claim" else device.write(
                    "out_voltage0_raw", label
                )
            said.add(str(caught.value))
        return said

    labels = ["upper", "lower", "tv", "cluster"]
    with contextlib.ExitStack() as stack, ThreadPoolExecutor(len(labels)) as pool:
        for label in labels:
            file = stack.enter_context(open(board.mount / "claims", "wb", 0))
            stack.callback(file.write, b"none")
            file.write(f"{label}: {label}.sh".encode())
        words = {
            "claim": "{0} is claimed by {0}.sh; let that end first",
            "code": "tv: out_voltage0_raw: '{0}' is not a whole number",
        }
        assert list(pool.map(reasons, labels)) == [{words[kind].format(one)} for one in labels]


def test_a_shell_reads_its_own_refusal(board):
    script = """
        echo 5000 > by-label/tv/out_voltage0_raw
        sh -c 'echo x > by-label/tv/out_voltage0_raw'
        read -r why < own_error; echo "$why"
        busybox cat own_error; true
    """
    done = subprocess.run(["sh", "-c", script], cwd=board.mount, capture_output=True, text=True)
    assert done.stdout == "EINVAL: code 5000 is outside OUTA's range, 0 to 2047\nnone\n"


@pytest.mark.parametrize("first", RUNS)
def test_a_second_run_is_refused_and_told_who_has_the_chip(board, first):
    with waiting_for_a_reading(board, RUNS[first]) as holder:
        moves = board.chip("cluster").moves
        for argv in RUNS.values():
            done = gammafs(*argv, board=board, status=1)
            said = done.stdout + done.stderr
            assert f"cluster is claimed by {first}, process {holder.pid}" in said
        assert board.chip("cluster").moves == moves
        assert gammafs("probe", "tv", "--voltmeter=sim", "--panel-unplugged", board=board)
        board.chip("cluster").write("out_voltage14_raw", 500)


def test_store_and_measure_warn_of_a_run_that_is_under_way(board):
    with waiting_for_a_reading(board, RUNS["vcom"]) as holder:
        warning = f"warning: cluster is claimed by vcom, process {holder.pid}"
        assert warning in gammafs("store", "cluster", board=board).stderr
        assert warning in gammafs("measure", "--meter=sim", "--steps=3", board=board).stderr
        assert "claimed" not in gammafs("store", "tv", board=board).stderr


def test_trim_claims_its_chips_and_is_refused_too(board):
    with Terminal(*GAMMAFS, "trim", "cluster", "--mount", board.mount) as terminal:
        terminal.see("OUT1")
        assert (
            "is claimed by trim, process " in gammafs(*RUNS["vcom"], board=board, status=1).stderr
        )
        assert terminal.finish(ENTER) == 0
    with waiting_for_a_reading(board, RUNS["vcom"]):
        assert "claimed by vcom" in gammafs("trim", "cluster", board=board, status=1).stderr
    assert "needs a terminal" in gammafs("trim", "cluster", board=board, status=2).stderr


def test_trim_leaves_another_programs_channel_as_it_was_set(board):
    chip = board.chip("cluster")
    expected = [*chip.codes[:14], 444]
    with Terminal(*GAMMAFS, "trim", "cluster", "--mount", board.mount) as terminal:
        terminal.see("Enter keep")
        terminal.press(RIGHT, see="+1")
        chip.write("out_voltage14_raw", 444)
        terminal.see("VCOM changed")
        terminal.press(" ", see="OLD codes")
        assert terminal.finish(CTRL_C) == 1
    assert chip.codes == expected


def test_a_run_under_flock_of_the_folder(board):
    argv = [sys.executable, "-m", "gammafs", "vcom", "cluster", "--meter", "sim"]
    subprocess.run(["flock", board.chip("cluster").path, *argv, "--mount", board.mount], check=True)


def test_two_threads_are_two_runs(board):
    def second():
        with ThreadPoolExecutor() as pool:
            error = pool.submit(Bench(open_board(board.mount), "sim").vcom, "cluster").exception()
        assert f"claimed by vcom, process {os.getpid()}" in str(error)

    assert bench_that(board, second, at=3).vcom("cluster")["ok"]


FORKS = """
import gammafs, os, signal, sys
def fork_and_die(line):
    if os.fork():
        os.kill(os.getpid(), signal.SIGKILL)
    print(flush=True)
    sys.stdin.read()
    os._exit(0)
gammafs.Bench(gammafs.open_board(sys.argv[1]), "sim", progress=fork_and_die).vcom("cluster")
"""


def test_a_claim_does_not_live_on_in_a_forked_child(board):
    pipes = dict.fromkeys(("stdin", "stdout"), subprocess.PIPE)
    with subprocess.Popen([sys.executable, "-c", FORKS, board.mount], **pipes) as parent:
        parent.stdout.readline()
        assert parent.wait() == -signal.SIGKILL
        assert board.read("claims") == "none"


def test_a_claim_ends_although_a_child_has_its_descriptor(board):
    def start_child():
        descriptors = [
            int(n) for n in os.listdir("/proc/self/fd") if os.path.exists(f"/proc/self/fd/{n}")
        ]
        children.append(subprocess.Popen(["cat"], stdin=subprocess.PIPE, pass_fds=descriptors))

    children = []
    bench_that(board, start_child, at=1).vcom("cluster")
    with children[0]:
        assert board.read("claims") == "none"


def test_a_run_claims_its_chip_again_after_a_restart(gammafs_board):
    seen = []
    bench = bench_that(gammafs_board, gammafs_board.restart, at=3)
    bench = Bench(
        open_board(gammafs_board.mount),
        *[bench._setup.meter] * 2,
        settle_s=0,
        progress=lambda _: seen.append(gammafs_board.read("claims")),
    )
    assert bench.vcom("cluster")["ok"]
    assert set(seen) == {f"cluster: vcom, process {os.getpid()}"}


def test_the_daemon_counts_the_writes_that_change_an_output(gammafs_board):
    for label in ("tv", "cluster"):
        chip = gammafs_board.chip(label)
        chip.write("eeprom_store", 1)
        for code in (5, 5, 6):
            chip.write("out_voltage1_raw", code)
        chip.write("eeprom_recall", 1)
        chip.upset([9] * len(chip.codes))
        chip.read("gamma_table")
        assert chip.read("writes").split()[:3] == ["0", "3", "0"]
    for label in ("lower", "mirror"):
        gammafs_board.chip(label).write("powerdown", 1)
        assert set(gammafs_board.chip(label).read("writes").split()) == {"1"}


def meddler(chip, name, value, undone):
    def meddle():
        before = chip.read(name)
        chip.write(name, value)
        return (lambda: chip.write(name, before)) if undone else None

    return meddle


@pytest.mark.parametrize("undone", [False, True])
@pytest.mark.parametrize("at", [4, 30])
@pytest.mark.parametrize(
    ("name", "value"), [("out_voltage14_raw", 440), ("out_voltage3_raw", 700), ("powerdown", 1)]
)
def test_another_programs_write_is_a_fault_of_the_bench(board, name, value, at, undone):
    chip = board.chip("cluster")
    bench = bench_that(board, meddler(chip, name, value, undone), at)
    before, cycles = chip.codes, chip.get("eeprom_cycles")
    try:
        with pytest.raises(Failure, match="another program"):
            bench.calibrate("cluster", taps=TAPS, store=True)
    finally:
        chip.write("powerdown", 0)
    assert bench.record["fault"] == "bench"
    assert (chip.codes, chip.get("eeprom_cycles")) == (before, cycles)


@pytest.mark.parametrize("undone", [False, True])
def test_measure_tells_of_a_change_and_leaves_it(board, undone):
    chip = board.chip("cluster")
    assert bench_that(board, None, at=0).measure(steps=5)["warnings"] == []
    bench = bench_that(board, meddler(chip, "out_voltage14_raw", 440, undone), at=3)
    record = bench.measure(steps=5)
    assert "cluster changed during the measurement" in " ".join(record["warnings"])
    assert record["codes_after"]["cluster"] == chip.codes
    assert (chip.codes[14] == 440) != undone


def test_a_write_that_changes_nothing_disturbs_no_run(board):
    chip = board.chip("cluster")
    bench = bench_that(board, lambda: chip.write("gamma_table", chip.codes[:14]), at=3)
    assert bench.vcom("cluster")["ok"]


@pytest.mark.parametrize("rig", [ISL, EL5625])
@pytest.mark.parametrize("command", ["vcom", "tune"])
def test_a_failed_run_leaves_the_channels_that_are_not_its_own(board, rig, command):
    (label,), taps = RIGS[rig]
    chip = board.chip(label)
    channel = 2 if command == "vcom" else len(chip.codes) - 1

    def nudge():
        chip.write(f"out_voltage{channel}_raw", chip.codes[channel] + 3)

    bench = bench_that(board, nudge, at=5 if command == "vcom" else 40, rig=rig)
    expected = chip.codes
    expected[channel] += 3
    with pytest.raises(Failure, match="another program"):
        bench.vcom(label) if command == "vcom" else bench.tune(label, taps=taps)
    assert bench.record["error"].endswith("are back, but for those that another program set")
    assert chip.codes == expected == bench.record["codes_after"][label]


@pytest.mark.parametrize(("command", "channel"), [("tune", 0), ("vcom", 14)])
def test_a_channel_that_the_run_has_not_yet_moved_is_its_own(board, command, channel):
    chip = board.chip("cluster")
    bench = bench_that(board, lambda: chip.write(f"out_voltage{channel}_raw", 900), at=1)
    before = chip.codes
    with pytest.raises(Failure, match="codes are back"):
        bench.vcom("cluster") if command == "vcom" else bench.tune("cluster", taps=TAPS)
    assert chip.codes == before


def test_a_reading_over_the_meters_range_is_checked_too(board):
    def meddle():
        board.chip("cluster").write("out_voltage14_raw", 900)
        raise OverRange("over")

    bench = bench_that(board, meddle, at=1)
    with pytest.raises(Failure, match="another program"):
        bench.vcom("cluster")
    assert bench.record["readings"] == []


@pytest.mark.parametrize("after_a_write", [False, True])
def test_a_brown_out_is_undone_in_full(gammafs_board, after_a_write):
    def brown_out():
        if after_a_write:
            chip.write("out_voltage2_raw", chip.codes[2] + 3)
        chip.power_cycle()

    chip = gammafs_board.chip("cluster")
    bench = bench_that(gammafs_board, brown_out, at=5)
    before = chip.codes
    with pytest.raises(Failure, match="codes are back"):
        bench.vcom("cluster")
    assert chip.codes == before


def test_no_unit_is_blamed_after_a_brown_out(board):
    def brown_out(line):
        if line.startswith("reading 2 "):
            chip.upset([code + 1 for code in chip.codes])

    chip = board.chip("cluster")
    bench = Bench(open_board(board.mount), "sim:stuck=15,stuck_volts=0.3", progress=brown_out)
    with pytest.raises(Failure, match="brown-out"):
        bench.calibrate("cluster", taps=TAPS)
    assert bench.record["fault"] == "bench"


@pytest.mark.parametrize("label", ["tv", "cluster"])
def test_a_failed_apply_leaves_another_programs_vcom(board, monkeypatch, tmp_path, label):
    def write_then_fail(path, value, write=tree.write):
        monkeypatch.undo()
        write(path, value)
        write(path.with_name(f"out_voltage{len(before) - 1}_raw"), before[-1] + 1)
        raise KeyboardInterrupt

    before = board.chip(label).codes
    (profile := tmp_path / "p.csv").write_text(f"device,channel,code\n{label},V1,1001\n")
    monkeypatch.setattr(tree, "write", write_then_fail)
    with pytest.raises(KeyboardInterrupt, match="the earlier codes are back"):
        open_board(board.mount).apply(profile)
    assert board.chip(label).codes == [*before[:-1], before[-1] + 1]


def test_probe_blames_no_chip_for_a_write_that_was_taken_back(board):
    def voltmeter(label, channel):
        number = opened.chip(label).channels.index(channel)
        undo = meddler(chip, f"out_voltage{number}_raw", 3, undone=True)()
        volts = chip.millivolts[number] / 1000
        undo()
        return volts

    opened, chip = open_board(board.mount), board.chip("cluster")
    with pytest.raises(Failure, match="another program"):
        opened.probe("cluster", voltmeter=voltmeter, panel_unplugged=True, settle_s=0)


def test_probe_does_not_take_another_programs_write_for_write_protection(board, monkeypatch):
    def write_and_meddle(path, value, write=tree.write):
        monkeypatch.undo()
        write(path, value)
        write(path.with_name("out_voltage0_raw"), 3)

    monkeypatch.setattr(tree, "write", write_and_meddle)
    with pytest.raises(Failure, match="another program"):
        open_board(board.mount).probe("cluster", voltmeter="sim", panel_unplugged=True)


def fail():
    raise Failure("the meter is gone")


@pytest.mark.parametrize("moment", ["the rollback", "closing the meter"])
@pytest.mark.parametrize("call", ["vcom", "calibrate"])
def test_a_signal_while_a_failed_run_cleans_up_stops_the_script(board, monkeypatch, call, moment):
    def signalled(path, value, write=tree.write):
        signal.raise_signal(signal.SIGTERM)
        write(path, value)

    def mishap():
        if moment == "the rollback":
            monkeypatch.setattr(tree, "write", signalled)
        fail()

    bench = bench_that(board, mishap, at=12)
    if moment == "closing the meter":
        bench._setup.meter.close = lambda: signal.raise_signal(signal.SIGTERM)
    before = all_codes(board)
    with pytest.raises(KeyboardInterrupt, match="SIGTERM") as caught:
        bench.vcom("cluster") if call == "vcom" else bench.calibrate("cluster", taps=TAPS)
    assert rollback_of(caught.value) is Rollback.DONE
    assert bench.record["error"] == "the meter is gone; the starting codes are back"
    assert all_codes(board) == before


def test_a_signal_is_not_lost_when_the_codes_do_not_go_back(board, monkeypatch):
    def signalled(path, value):
        signal.raise_signal(signal.SIGTERM)
        raise OSError(5, "Input/output error")

    def script():
        with opened.restoring("tv"):
            opened.chip("tv").set({"VCOM": "+1"})
            monkeypatch.setattr(tree, "write", signalled)
            fail()

    opened = open_board(board.mount)
    monkeypatch.setattr(outputs, "_RESTORE_GAP_S", 0)
    with pytest.raises(KeyboardInterrupt, match="NOT RESTORED") as caught:
        script()
    assert rollback_of(caught.value) is Rollback.FAILED
    assert isinstance(caught.value.__context__, NotRestored)


def test_a_command_that_gets_such_a_signal_says_which_chip_failed(board, monkeypatch):
    def second_fails(path, value, write=tree.write):
        writes.append(value)
        if len(writes) > 2:
            signal.raise_signal(signal.SIGTERM)
        if len(writes) > 1:
            raise OSError(5, "Input/output error")
        write(path, value)

    writes = []
    monkeypatch.setattr(outputs, "_RESTORE_GAP_S", 0)
    monkeypatch.setattr(tree, "write", second_fails)
    done = gammafs("set", "tv", "OUTA=+1", "OUTB=+1", board=board, status=1)
    assert "NOT RESTORED: tv: " in done.stderr


def test_a_scripts_own_signal_does_not_hide_a_later_sigterm(board):
    def two_signals():
        for number in (signal.SIGHUP, signal.SIGTERM):
            signal.raise_signal(number)

    bench, seen = bench_that(board, fail, at=2), []
    bench._setup.meter.close = two_signals
    earlier = signal.signal(signal.SIGHUP, lambda number, _: seen.append(number))
    try:
        with pytest.raises(KeyboardInterrupt, match="SIGTERM"):
            bench.vcom("cluster")
    finally:
        signal.signal(signal.SIGHUP, earlier)
    assert seen == [signal.SIGHUP]


def test_two_threads_save_into_one_folder(board, tmp_path, monkeypatch):
    both_have_a_draft, opened = threading.Barrier(2, timeout=20), open_board(board.mount)
    monkeypatch.setattr(os, "fsync", lambda _: both_have_a_draft.wait())
    with ThreadPoolExecutor() as pool:
        list(
            pool.map(lambda label: opened.save(tmp_path / f"{label}.json", label), ["tv", "upper"])
        )
    assert sorted(os.listdir(tmp_path)) == ["tv.json", "upper.json"]
    assert "upper" not in json.dumps(json.loads((tmp_path / "tv.json").read_text()))
