"""The Python API, as a station's script uses it."""

import json
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

import gammafs
from gammafs.client import tree
from tests.helpers import support
from tests.helpers.support import all_codes


@pytest.fixture
def opened(shared_board):
    return gammafs.open_board(shared_board.mount)


def test_importing_is_light_and_the_library_needs_no_extra():
    script = "import sys, gammafs; print(*sys.modules); gammafs.open_board; print(*sys.modules)"
    output = subprocess.check_output([sys.executable, "-c", script], text=True)
    at_first, later = map(str.split, output.splitlines())
    assert [name for name in at_first if name.startswith("gammafs")] == ["gammafs"]
    assert not {"numpy", "trio", "pyfuse3", "gammafs.client.profiles.profile", "gammafs.lab"} & set(
        later
    )


def test_the_mount_comes_from_the_environment(shared_board, monkeypatch, tmp_path):
    monkeypatch.setenv("GAMMAFS_MOUNT", str(shared_board.mount))
    assert {chip.label for chip in gammafs.open_board().chips()} == set(all_codes(shared_board))
    with pytest.raises(gammafs.Failure, match="not mounted there"):
        gammafs.open_board(str(tmp_path))


def test_codes_and_volts_reach_the_pins(opened, shared_board):
    chip, pins = opened.chip("cluster"), shared_board.chip("cluster")
    assert chip.set_volts("VCOM", 7.2) == pytest.approx(14.75 * 500 / 1024)
    assert pins.millivolts[14] == pytest.approx(1000 * chip.volts("vcom"), abs=0.001)
    chip.set_code(2, 700)
    assert chip.code("V3") == 700
    assert chip.codes() == pins.codes


@pytest.mark.parametrize(
    "call",
    [
        lambda chip: chip.set_code("VCOM", 7.2),
        lambda chip: chip.set_code("VCOM", "+1"),
        lambda chip: chip.set({"OUT1": 1, "VCOM": 7.0}),
        lambda chip: chip.set_code("VCOM", True),
        lambda chip: chip.set_code(-1, 5),
        lambda chip: chip.set_code(0, 1024),
        lambda chip: chip.set_volts(0, 7200),
        lambda chip: chip.set_volts(0, float("nan")),
    ],
)
def test_a_slip_moves_nothing(opened, shared_board, call):
    moves = shared_board.chip("cluster").moves
    with pytest.raises(gammafs.BadInput):
        call(opened.chip("cluster"))
    assert shared_board.chip("cluster").moves == moves


def test_save_diff_and_apply(opened, shared_board, tmp_path, caplog):
    path, before = tmp_path / "p.json", all_codes(shared_board)
    opened.save(path, "tv")
    (change,) = opened.chip("tv").set({"OUTB": "+3"})
    assert opened.diff(path).differences == [change]
    assert [undone.code for undone in opened.apply(path).changes] == [change.old_code]
    assert "skipped VCOM of tv" in caplog.text
    assert opened.diff(path).same
    assert all_codes(shared_board) == before


def test_restoring_undoes_any_writer_on_any_chip(opened, shared_board):
    def script():
        with opened.restoring():
            opened.chip("tv").set({"VCOM": "+9"})
            shared_board.chip("mirror").write("out_voltage3_raw", 77)
            support.gammafs("apply", "-", board=shared_board, input="chip,tap,code\nlower,V1,3\n")
            raise ZeroDivisionError

    before = all_codes(shared_board)
    with pytest.raises(ZeroDivisionError, match="the earlier codes are back"):
        script()
    assert all_codes(shared_board) == before


def test_restoring_claims_no_rollback_that_was_not_needed(opened):
    with pytest.raises(gammafs.BadInput, match=r"; the codes are unchanged$"), opened.restoring():
        opened.chip("nobody")


def test_store_returns_the_commands_record_on_any_thread(opened, shared_board):
    with ThreadPoolExecutor() as pool:
        record = pool.submit(opened.store, "tv", verify=True).result()
    printed = support.gammafs("store", "tv", "--verify", "--json", board=shared_board).stdout
    assert record == json.loads(printed) | {"time": record["time"]}
    assert record["ok"]


def test_store_takes_only_the_expected_codes(opened, shared_board):
    codes, stores = opened.chip("tv").codes(), int(shared_board.chip("tv").read("stores"))
    opened.chip("tv").set({"VCOM": "+1"})
    with pytest.raises(gammafs.NotStored, match=r"VCOM is \d+, but \d+ is expected") as caught:
        opened.store(expect={"tv": codes})
    assert [chip["programmed"] for chip in caught.value.record["chips"]] == [False]
    assert int(shared_board.chip("tv").read("stores")) == stores
    assert opened.store(expect={"tv": opened.chip("tv").codes()})["ok"]


def test_a_store_that_one_chip_refuses_raises_with_its_record(board):
    board.chip("mirror").write_protect()
    with pytest.raises(gammafs.NotStored, match="mirror") as caught:
        gammafs.open_board(board.mount).store("mirror", "tv")
    assert [chip["programmed"] for chip in caught.value.record["chips"]] == [False, False]


@pytest.mark.parametrize("labels", [["tv"], ["tv", "upper"]])
def test_a_signal_lets_the_store_finish_and_still_stops_the_script(opened, monkeypatch, labels):
    def signalled(store):
        return lambda *given: (signal.raise_signal(signal.SIGTERM), store(*given))[1]

    monkeypatch.setattr(tree.Device, "store_if", signalled(tree.Device.store_if))
    monkeypatch.setattr(tree.Root, "store_together", signalled(tree.Root.store_together))
    with pytest.raises(gammafs.StoreInterrupted) as caught:
        opened.store(*labels)
    record = caught.value.record
    assert [chip["programmed"] for chip in record["chips"]] == [True] * len(labels)
    assert record["ok"]


@pytest.mark.gammafs(support.spi(("el5225", "a"), ("el5225", "b")))
def test_a_script_keeps_its_chip_when_a_restart_renumbers_them(board):
    chip = gammafs.open_board(board.mount).chip("a")
    chip.set_code(0, 1)
    board.stop()
    board.config.write_text(support.spi(("el5225", "new"), name="first") + board.config.read_text())
    board.start()
    chip.set_code(0, 2)
    assert board.chip("a").codes[0] == 2
    assert board.chip("new").codes[0] == 512


def test_probe_takes_a_scripts_own_voltmeter(opened, shared_board):
    def voltmeter(label, channel):
        return (
            shared_board.chip(label).millivolts[opened.chip(label).channels.index(channel)] / 1000
        )

    with pytest.raises(gammafs.BadInput, match="unplug"):
        opened.probe("cluster", voltmeter=voltmeter)
    assert opened.probe("cluster", voltmeter=voltmeter, panel_unplugged=True, settle_s=0)["ok"]
    with pytest.raises(gammafs.ProbeFailed):
        opened.probe("cluster", voltmeter=lambda *_: 3.0, panel_unplugged=True, settle_s=0)
