"""Presets, through the tree, the commands and the library."""

import json
import select
import shutil
import subprocess

import pytest

from gammafs import BadInput, Failure, open_board
from gammafs.client import tree
from tests.helpers.support import (
    HAS_POLL,
    LABELS,
    all_codes,
    gammafs,
    i2c,
    patched_board,
    refused,
    sent,
    spi,
)

BOARD = spi(("el5225", "a"), ("el5625", "b"), name="pair") + i2c(("c", ""))
PAIR = pytest.mark.gammafs(BOARD)


def give_presets(board, labels="abc"):
    """`night` is left on the chips. Returns the codes of each preset, by label."""
    codes = {}
    for name, top in (("day", 950), ("night", 900)):
        for chip in map(board.chip, labels):
            for channel in range(len(chip.codes)):
                chip.write(f"out_voltage{channel}_raw", top - 40 * channel)
            chip.write("preset_store", name)
        codes[name] = all_codes(board)
    return codes


@pytest.mark.parametrize("label", LABELS.values())
def test_each_part_keeps_its_presets_across_a_reboot_and_switches(board, label):
    chip, blank = board.chip(label), board.chip(label).codes
    assert (chip.read("preset"), chip.read("preset_available")) == ("none", "none")
    codes = give_presets(board, [label])
    assert chip.read("preset") == "night"
    board.reboot()
    assert (chip.codes, chip.read("preset_available")) == (blank, "day night")
    chip.write("preset", "\ufeff Day\r")
    assert (all_codes(board), chip.read("preset")) == (codes["day"], "day")
    chip.write(f"out_voltage{len(blank) - 1}_raw", 1)
    assert chip.read("preset") == "none"
    chip.write("preset_store", "NIGHT")
    chip.write("preset_remove", "day")
    board.reboot()
    chip.write("preset", "night")
    assert (chip.read("preset_available"), chip.codes[-1]) == ("night", 1)


@pytest.mark.gammafs(i2c(("c", "")))
def test_a_switch_is_one_burst_that_programs_nothing(board):
    chip = board.chip("c")
    chip.write("out_voltage0_raw", 746)
    chip.write("preset_store", "day")
    chip.bus.clear_trace()
    chip.write("preset", "day")
    assert sent(chip.bus) == ["01 02 EA" + " 00 00" * 13 + " 02 00"]


@PAIR
def test_of_presets_with_the_same_codes_the_last_used_is_shown(board):
    chip = board.chip("a")
    for name in ("x", "z", "y"):
        chip.write("preset_store", name)
    assert chip.read("preset") == "y"
    chip.write("preset", "z")
    assert chip.read("preset") == "z"


@PAIR
def test_bad_names_and_a_preset_too_many_are_refused(board):
    chip = board.chip("a")
    for name in ("", "none", "NONE", "../a", ".x", "a b", "a/b", "größe", "x" * 65, "a\nb"):
        for file in ("preset_store", "preset", "preset_remove"):
            with refused("EINVAL"):
                chip.write(file, name)
    with refused("ECANCELED"):
        chip.write("preset_store", "x\nCODES=" + "1 " * 10)
    assert not (board.state_dir / "a.presets").exists()
    for number in range(32):
        chip.write("preset_store", number)
    with refused("ENOSPC"):
        chip.write("preset_store", "more")
    chip.write("preset_store", 31)
    for name, why in (("more", "a has 32 presets"), ("a b", "is no name for a preset")):
        assert why in gammafs("store", "b", "a", "--preset", name, board=board, status=2).stderr
    assert board.chip("b").read("preset_available") == "none"
    shutil.copy(board.state_dir / "a.presets/0.json", board.state_dir / "a.presets/more.json")
    board.restart()
    assert "more cannot be used as a preset: it is past the limit" in board.read("status")


LIMITED = i2c(("c", 'refin = 10.24\norder = "descending"\nlimits = { VCOM = [3, 6] }'))


@pytest.mark.gammafs(LIMITED)
@pytest.mark.parametrize(
    ("old", "new", "why"), [("[3, 6]", "[3, 3.5]", "VCOM's limits"), ("desc", "asc", "order")]
)
def test_no_preset_breaks_limits_or_order(board, old, new, why):
    chip = board.chip("c")
    chip.write("out_voltage1_raw", 7)
    with refused("EINVAL"):
        chip.write("preset_store", "day")
    assert "no switch could set" in gammafs("store", "--preset", "x", board=board, status=1).stderr
    give_presets(board, "c")
    board.reload(LIMITED.replace(old, new))
    moves = chip.moves
    with refused("EINVAL"):
        chip.write("preset", "day")
    assert why in chip.read("last_error")
    assert (chip.moves, "day" in chip.read("preset_available")) == (moves, False)


@PAIR
def test_codes_that_a_brown_out_has_lost_become_no_preset(board):
    chip = board.chip("c")
    chip.write("out_voltage0_raw", 900)
    chip.power_cycle()
    with refused("EIO"):
        chip.write("preset_store", "day")


@PAIR
@pytest.mark.parametrize("path", ["by-label/b", "by-label/c", "chains/pair"])
def test_a_switch_that_fails_half_way_is_undone(board, path):
    codes = give_presets(board)
    board.bus("wire" if path.endswith("c") else "pair").fail(1, after=5)
    with refused("EIO"):
        board.write(f"{path}/preset", "day")
    assert (all_codes(board), board.read(f"{path}/preset")) == (codes["night"], "night")


@PAIR
def test_a_chain_switches_all_its_chips_or_none(board):
    codes = give_presets(board, "ab")
    board.write("chains/pair/preset", "day")
    assert (all_codes(board), board.read("chains/pair/preset")) == (codes["day"], "day")
    assert "a, b: switched to preset day, asked by" in board.log
    board.chip("b").write("preset_remove", "night")
    assert board.read("chains/pair/preset_available") == "day"
    with refused("EINVAL"):
        board.write("chains/pair/preset", "night")
    assert "b: no preset is called 'night'" in board.read("chains/pair/last_error")
    assert all_codes(board) == codes["day"]
    board.chip("a").write("preset", "night")
    assert board.read("chains/pair/preset") == "none"


@PAIR
@pytest.mark.skipif(not HAS_POLL, reason="this pyfuse3 has no poll")
def test_a_switch_wakes_poll(board):
    give_presets(board)
    for path, file, value in [
        ("by-label/c/preset", "by-label/c/preset", "day"),
        ("by-label/b/out_voltage18_raw", "chains/pair/preset", "day"),
        ("chains/pair/preset", "by-label/b/out_voltage18_raw", 5),
        ("by-label/b/preset", "by-label/b/preset", "day"),
        ("by-label/a/preset_available", "by-label/a/preset_store", "new"),
        ("chains/pair/preset_available", "by-label/a/preset_remove", "day"),
    ]:
        with open(board.mount / path, "rb", 0) as opened:
            opened.read()
            (changes := select.poll()).register(opened, select.POLLPRI)
            assert not changes.poll(0)
            board.write(file, value)
            assert changes.poll(0), path


HANGING_DISK = """
import os, time
def fsync(_, real=os.fsync):
    while os.path.exists("{0}"):
        open("{0}.met", "w").close()
        time.sleep(0.01)
os.fsync = fsync
"""


def test_a_switch_waits_for_no_disk(tmp_path):
    with patched_board(tmp_path, BOARD, HANGING_DISK.format(hang := tmp_path / "hang")) as board:
        codes = give_presets(board)
        hang.touch()
        with subprocess.Popen(["sh", "-c", "echo x > preset_store"], cwd=board.chip("a").path):
            try:
                board.wait_until(hang.with_suffix(".met").exists)
                gammafs("preset", "day", board=board)
            finally:
                hang.unlink()
        assert all_codes(board) == codes["day"]


@PAIR
@pytest.mark.parametrize(
    "damage",
    [lambda good: good[:30], lambda good: good.replace("950", "951"), lambda good: "[" * 9999],
)
def test_a_damaged_preset_is_reported_kept_and_costs_no_other(board, damage):
    codes, file = give_presets(board), board.state_dir / "b.presets/day.json"
    file.write_text(bad := damage(file.read_text()))
    board.reboot()
    chip = board.chip("b")
    assert f"day cannot be used as a preset: stored file {file} is damaged" in board.read("status")
    assert "gammafs preset NAME --remove" in gammafs("doctor", board=board).stdout
    with refused("EIO"):
        chip.write("preset", "day")
    assert "b has no preset 'day'" in gammafs("preset", "day", board=board, status=2).stderr
    gammafs("preset", "night", board=board)
    assert all_codes(board) == codes["night"]
    chip.write("preset_store", "day")
    assert file.with_name("day.json.kept-1").read_text() == bad
    assert "cannot be used" not in board.read("status")


@PAIR
def test_a_chip_whose_only_preset_is_damaged_keeps_the_others_from_switching(board):
    give_presets(board, "ac")
    gammafs("preset", "night", "--remove", board=board)
    (board.state_dir / "c.presets/day.json").write_text("")
    board.restart()
    assert "c has no preset" in gammafs("preset", "day", board=board, status=2).stderr
    assert gammafs("preset", "day", "--remove", board=board).stdout == "There are no presets.\n"
    assert list(board.state_dir.glob("*.presets/*")) == []


@PAIR
def test_the_command_lists_and_switches_the_panels_chips(board, tmp_path):
    assert "no chip has a preset" in gammafs("preset", "day", board=board, status=2).stderr
    codes = give_presets(board, "ac")
    assert (
        gammafs("preset", board=board).stdout == "a     day\na  *  night\nc     day\nc  *  night\n"
    )
    (spec := tmp_path / "p.toml").write_text('[panel]\nchips = ["c"]')
    listed = json.loads(gammafs("preset", "day", "--spec", spec, "--json", board=board).stdout)
    assert listed == [{"label": "c", "presets": ["day", "night"], "present": "day"}]
    assert board.chip("a").read("preset") == "night"
    gammafs("preset", "day", "--device", "a", board=board)
    assert all_codes(board) == codes["day"]
    for argv in (["dusk"], ["--remove"], ["dusk", "--remove"], ["day", "--device", "b"]):
        gammafs("preset", *argv, board=board, status=2)


@PAIR
def test_the_library_switches_a_chain_at_once_and_other_buses_all_or_none(board, monkeypatch):
    def write(path, value, write=tree.write):
        if path.name == "preset":
            board.bus("wire").fail(1)
        write(path, value)

    codes, opened = give_presets(board), open_board(board.mount)
    monkeypatch.setattr(tree, "write", write)
    with pytest.raises(Failure, match=r"^c: preset: .*; the earlier codes are back"):
        opened.preset("day")
    assert all_codes(board) == codes["night"]
    assert "a, b: switched to preset day" in board.log
    monkeypatch.undo()
    opened.preset("day")
    assert [chip["present"] for chip in opened.presets()] == ["day"] * 3
    opened.remove_preset("night", "c")
    with pytest.raises(BadInput, match="c has no preset 'night'; it has: day; if that chip"):
        opened.preset("night")


@PAIR
def test_store_keeps_a_preset_and_leaves_the_power_on_codes(board):
    give_presets(board)
    board.chip("c").bus.clear_trace()
    record = json.loads(
        gammafs("store", "--preset", "dusk", "--verify", "--json", board=board).stdout
    )
    assert (record["preset"], [chip["verified"] for chip in record["chips"]]) == (
        "dusk",
        [True] * 3,
    )
    assert sent(board.chip("c").bus) == []
    assert [board.chip(label).read("eeprom_state") for label in "abc"] == ["blank"] * 3
    assert [board.chip(label).read("preset") for label in "abc"] == ["dusk"] * 3


@PAIR
def test_presets_of_an_earlier_unit_on_an_spi_part_are_pointed_out(board):
    gammafs("store", "a", "--preset", "day", "--serial", "SN1", board=board)
    done = gammafs("store", "a", "--serial", "SN2", board=board)
    assert "warning: a: presets kept for another unit than SN2: day" in done.stderr
    assert "presets kept for another unit than SN2: day" in board.read("status")
    board.chip("a").write("preset_store", "day")
    assert "another unit" not in board.read("status")


@PAIR
def test_a_dead_programs_trial_becomes_no_preset(board):
    with open(board.mount / "claims", "wb", 0) as claim:
        for line in (b"a: me", b"guard"):
            claim.write(line)
        board.chip("a").write("out_voltage0_raw", 7)
        board.bus("pair").fail(-1)
    with refused("EBUSY"):
        board.chip("a").write("preset_store", "day")


@PAIR
def test_a_preset_that_one_chip_of_a_pair_cannot_take_costs_neither_its_earlier_one(board):
    codes = give_presets(board, "ab")
    (board.state_dir / "b.presets/.day.draft").mkdir()
    done = gammafs("store", "a", "b", "--preset", "day", board=board, status=1)
    assert done.stderr.count("cannot store in") == 1
    board.reboot()
    board.write("chains/pair/preset", "day")
    assert all_codes(board) == codes["day"]


@PAIR
def test_a_preset_is_kept_on_the_specs_chips_alone(board, tmp_path):
    (spec := tmp_path / "p.toml").write_text('[panel]\nchips = ["c"]')
    gammafs("store", "--preset", "day", "--spec", spec, board=board)
    assert [board.chip(label).read("preset") for label in "abc"] == ["none", "none", "day"]


@pytest.mark.gammafs(spi(*(("el5225", label) for label in "abc")))
def test_a_switch_leaves_a_third_chip_on_the_chain_alone(board):
    give_presets(board)
    open_board(board.mount).preset("day", "a", "b")
    assert [board.chip(label).read("preset") for label in "abc"] == ["day", "day", "night"]


@PAIR
def test_a_preset_is_not_verified_by_codes_that_have_changed(board, monkeypatch):
    def write(path, value, write=tree.write):
        write(path, value)
        write(path.with_name("out_voltage0_raw"), 7)

    monkeypatch.setattr(tree, "write", write)
    with pytest.raises(Failure, match="kept, but not verified"):
        open_board(board.mount).store("a", preset="day", verify=True)
