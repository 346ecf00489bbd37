"""An undo writes only to the chip that the run moved, within limits, and takes back no store."""

import os
import signal
import threading

import pytest

from gammafs import Failure, open_board
from tests.helpers.claims import claim, settled, trial
from tests.helpers.kills import Unit
from tests.helpers.memory import BOARD, FACTORY, calibrate, fit, set_picture
from tests.helpers.support import i2c, patched_board

pytestmark = pytest.mark.gammafs(BOARD)
CALIBRATED = [*range(950, 390, -40), 480]


@pytest.mark.parametrize("is_restarted", [False, True])
def test_a_calibrated_panel_that_takes_a_blank_ones_place_is_left_alone(
    board, script, is_restarted
):
    holder = script(board, *trial("isl", code=CALIBRATED[3]))
    fit(board, CALIBRATED)
    if is_restarted:
        board.restart()
    holder.kill()
    assert settled(board)["isl"] == CALIBRATED


@pytest.mark.parametrize("block", ["claim", "restoring"])
def test_the_librarys_blocks_leave_another_panel_alone(board, block):
    def run():
        with getattr(open_board(board.mount), block)("isl"):
            set_picture(board.chip("isl"))
            fit(board, CALIBRATED)
            raise Failure("the meter is gone")

    with pytest.raises(Failure):
        run()
    assert settled(board)["isl"] == CALIBRATED


@pytest.mark.gammafs
@pytest.mark.slow
def test_a_commands_own_rollback_leaves_another_panel_alone(board):
    unit = Unit(board, "ISL76534, 7 taps", is_later=False)
    record = unit.run(5, lambda: fit(board, CALIBRATED, "cluster"))
    assert "may be another panel's by now" in record["error"]
    # The search has tried a code for VCOM on the new panel before it looks at the chip again.
    assert settled(board)["cluster"][:14] == CALIBRATED[:14]


def test_a_trial_is_undone_after_an_upset_once_the_eeprom_is_seen(board):
    chip = calibrate(board, "isl")
    stored = chip.codes
    with claim(board, "isl: me", "guard"):
        chip.write("out_voltage3_raw", 7)
        chip.upset([1, *chip.codes[1:]])
    assert settled(board)["isl"] == stored


def test_a_store_by_a_child_that_outlives_the_holder_is_kept(board, script, tmp_path):
    os.mkfifo(go := tmp_path / "go")
    holder = script(board, *trial("isl"))
    holder.run(f"(read -r _ < {go}; echo 1 > $m/by-label/isl/eeprom_store) > /dev/null &")
    holder.kill()
    go.write_text("\n")
    assert settled(board)["isl"][3] == board.chip("isl").eeprom[3] == 7


def test_a_holder_that_is_killed_while_its_child_stores(board, script):
    chip, holder = board.chip("isl"), script(board, *trial("isl"))
    chip.bus.set("delay_ms", 50)
    holder.run("(echo 1 > $m/by-label/isl/eeprom_store) 9>&- > /dev/null &")
    board.wait_until(lambda: chip.get("eeprom_cycles") == "1")
    holder.kill()
    assert settled(board)["isl"][3] == chip.eeprom[3] == 7


# With hidepid, /proc has no folder for another user's process.
HIDDEN_PROCESSES = """
from gammafs.daemon.fs.callers import Process
Process.of = classmethod(lambda cls, thread: None)
"""


@pytest.mark.parametrize(("is_holder", "code"), [(True, 7), (False, 0)])
def test_a_strangers_store_is_not_the_holders_where_proc_hides_both(
    tmp_path, script, is_holder, code
):
    with patched_board(tmp_path, BOARD, HIDDEN_PROCESSES) as board:
        holder = script(board, *trial("isl"))
        if is_holder:
            holder.run("echo 1 > $m/by-label/isl/eeprom_store")
        else:
            board.chip("isl").write("eeprom_store", 1)
        holder.kill()
        assert settled(board)["isl"][3] == code


LIMITED = i2c(("isl", "refin = 10.24\nlimits = { VCOM = [4, 6] }"))


@pytest.mark.gammafs(LIMITED)
def test_an_undo_keeps_the_limits_that_a_reload_has_brought(board):
    chip = calibrate(board, "isl")
    with claim(board, "isl: me", "guard"):
        chip.write("out_voltage14_raw", 590)
        board.reload(LIMITED.replace("[4, 6]", "[5.5, 6]"))
    assert settled(board)["isl"][14] == 550


def test_an_undo_follows_a_chip_whose_label_a_reload_has_changed(kernel):
    """A simulated chip would be replaced along with its label."""
    config = i2c(("isl", ""), device=kernel.node())
    with kernel.serve(config) as unit:
        unit.write("by-label/isl/out_voltage14_raw", 500)
        with claim(unit, "isl: me", "guard"):
            unit.write("by-label/isl/out_voltage14_raw", 590)
            unit.reload(config.replace('"isl"', '"renamed"'))
            assert unit.read("by-label/renamed/out_voltage14_raw") == "590"
        unit.wait_until(lambda: unit.read("claims") == "none")
        assert unit.read("by-label/renamed/out_voltage14_raw") == "500"


@pytest.mark.parametrize("label", ["tv", "isl"])
def test_an_undo_mixes_no_old_vcom_with_another_programs_preset(board, script, label):
    chip = calibrate(board, label, top=900)
    vcom = f"out_voltage{len(chip.codes) - 1}_raw"
    chip.write(vcom, 470)
    chip.write("preset_store", "night")
    chip.write("eeprom_recall", 1)
    holder = script(board, f"echo '{label}: me' >&9", f"echo guard {label} VCOM >&9")
    holder.run(f"echo 530 > $m/by-label/{label}/{vcom}")
    chip.write("preset", "night")
    holder.kill()
    settled(board)
    assert chip.read("preset") == "night"


def test_no_reader_takes_the_bus_while_codes_go_back(board, script):
    """`tools/bench --only undo` has the times."""
    chip, is_over = board.chip("isl"), threading.Event()
    holder = script(board, "echo 'isl: me' >&9", "echo guard >&9")
    set_picture(chip)

    def read():
        while not is_over.is_set():
            chip.read("out_voltage14_raw")

    readers = [threading.Thread(target=read) for _ in range(8)]
    chip.bus.set("delay_ms", 1)
    chip.bus.clear_trace()
    for reader in readers:
        reader.start()
    holder.process.send_signal(signal.SIGKILL)
    board.wait_until(lambda: board.read("claims") == "none")
    is_over.set()
    for reader in readers:
        reader.join()
    # The readers ask for register 15, VCOM, which the undo has no cause to write.
    trace = chip.bus.trace
    writes = [n for n, transfer in enumerate(trace) if not transfer.received]
    assert len(writes) > 14
    assert [t for t in trace[writes[0] : writes[-1]] if t.sent == b"\x0f"] == []
    assert chip.codes == FACTORY


def test_a_trial_that_a_resync_has_sent_to_another_panel_does_not_stay_there(board, script):
    chip, holder = calibrate(board, "isl", top=900), script(board, *trial("isl"))
    fit(board, CALIBRATED)
    chip.write("resync", 1)
    assert chip.codes[3] == 7
    holder.kill()
    assert settled(board)["isl"] == CALIBRATED
    chip.write("resync", 1)
    assert chip.codes == CALIBRATED
