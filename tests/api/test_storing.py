"""A store takes only the codes that were checked, and says no more than it knows."""

import contextlib
import json
import signal
import subprocess
import sys

import pytest

import gammafs
import gammafs.api.storing
from gammafs.client import tree
from tests.helpers.support import refused, sent

CHIPS = ["tv", "cluster"]


@pytest.fixture
def opened(shared_board):
    return gammafs.open_board(shared_board.mount)


def stored(board, label):
    if label == "cluster":
        return board.chip(label).eeprom
    return json.loads((board.state_dir / f"{label}.json").read_text())["codes"]


def at_the_write_of(monkeypatch, name, before=None, after=None):
    def hooked(path, value, write=tree.write):
        if path.name != name:
            return write(path, value)
        monkeypatch.setattr(tree, "write", write)
        if before:
            before()
        write(path, value)
        return after and after()

    monkeypatch.setattr(tree, "write", hooked)


def flip_vcom(chip):
    chip.write(f"out_voltage{len(chip.codes) - 1}_raw", chip.codes[-1] ^ 1)


@pytest.mark.parametrize("label", CHIPS)
def test_the_tree_stores_only_the_codes_that_are_named(shared_board, label):
    chip = shared_board.chip(label)
    flip_vcom(chip)
    codes, stores = chip.codes, int(chip.read("stores"))
    chip.bus.clear_trace()
    with refused("ECANCELED"):
        chip.write("eeprom_store_if", [*codes[:-1], 7])
    assert chip.read("last_error") == f"eeprom_store_if: VCOM is {codes[-1]}, but 7 is expected"
    for wrong in (codes[:-1], [*codes, 1], 1, ""):
        with refused("EINVAL"):
            chip.write("eeprom_store_if", wrong)
    assert (int(chip.read("stores")), sent(chip.bus)) == (stores, [])
    chip.write("eeprom_store_if", codes)
    assert stored(shared_board, label) == codes


def test_an_isl76534_is_asked_for_its_codes(board):
    chip = board.chip("cluster")
    codes = chip.codes
    chip.upset([9, *codes[1:]])
    with refused("ECANCELED"):
        chip.write("eeprom_store_if", codes)
    assert chip.get("eeprom_cycles") == "0"


@pytest.mark.parametrize("label", CHIPS)
@pytest.mark.parametrize("expects", [False, True])
def test_a_write_just_before_the_store_stops_it(shared_board, opened, monkeypatch, label, expects):
    chip = shared_board.chip(label)
    stores = chip.read("stores")
    at_the_write_of(monkeypatch, "eeprom_store_if", before=lambda: flip_vcom(chip))
    with pytest.raises(gammafs.NotStored, match="changed after they were checked") as caught:
        opened.store(label, expect={label: chip.codes} if expects else None)
    assert caught.value.record["chips"][0]["programmed"] is False
    assert chip.read("stores") == stores


@pytest.mark.parametrize("verify", [False, True])
def test_a_write_just_after_the_store_is_not_undone(shared_board, opened, monkeypatch, verify):
    chip = shared_board.chip("tv")
    codes = chip.codes
    at_the_write_of(monkeypatch, "eeprom_store_if", after=lambda: flip_vcom(chip))
    try:
        record = opened.store("tv", verify=verify)
    except gammafs.NotStored as error:
        record = error.record
        assert "stored, but not verified" in str(error)
    assert (record["ok"], record["chips"][0]["programmed"]) == (not verify, True)
    assert stored(shared_board, "tv") == codes != chip.codes


FLIPPER = """
import itertools, os, sys, time
file, gap_s = os.open(sys.argv[1], os.O_WRONLY), float(sys.argv[2])
for code in itertools.cycle([b"500", b"501"]):
    os.pwrite(file, code, 0)
    time.sleep(gap_s)
"""


@pytest.mark.parametrize(
    ("label", "count"),
    [
        ("tv", 200),
        pytest.param("tv", 5000, marks=pytest.mark.slow),
        pytest.param("cluster", 300, marks=pytest.mark.slow),
    ],
)
def test_stores_beside_a_racing_writer(board, label, count):
    chip, opened = board.chip(label), gammafs.open_board(board.mount, notify=lambda _: None)
    vcom = chip.path / f"out_voltage{len(chip.codes) - 1}_raw"
    vcom.write_text("500")
    codes, calls, passed = chip.codes, 0, 0
    opened.store(label)
    with subprocess.Popen([sys.executable, "-c", FLIPPER, vcom, "0.0002"]) as writer:
        try:
            board.wait_until(lambda: chip.codes != codes)
            while calls < count or not 0 < passed < calls:
                with contextlib.suppress(gammafs.NotStored):
                    passed += opened.store(expect={label: codes})["ok"]
                calls += 1
                assert stored(board, label) == codes
        finally:
            writer.kill()
    print(f"{label}: {passed} of {calls} stores passed, and none stored other codes")


def test_a_daemon_from_before_the_conditional_store(shared_board, opened, monkeypatch):
    at_the_write_of(monkeypatch, "eeprom_store_if", before=lambda: open("/nonexistent"))  # noqa: SIM115
    with pytest.raises(gammafs.NotStored, match="restart the daemon"):
        opened.store("tv")


def test_a_signal_while_a_store_is_refused_stops_the_script(opened, monkeypatch):
    def signalled(error, record, refusal=gammafs.api.storing.refusal):
        signal.raise_signal(signal.SIGTERM)
        return refusal(error, record)

    monkeypatch.setattr(gammafs.api.storing, "refusal", signalled)
    with pytest.raises(gammafs.StoreInterrupted) as caught:
        opened.store(expect={"tv": [1] * 19})
    assert "is expected" in caught.value.record["error"]


def test_a_chip_with_a_failed_write_pending_is_not_stored(board):
    chip = board.chip("tv")
    chip.bus.fail(-1)
    with refused("EIO"):
        chip.write("out_voltage0_raw", 1)
    with pytest.raises(gammafs.NotStored, match="tv is failing"):
        gammafs.open_board(board.mount).store("upper", "tv")
    assert list(board.state_dir.glob("*.json")) == []


def test_expect_must_have_every_code(opened):
    with pytest.raises(gammafs.NotStored, match="18 codes are expected of tv, which has 19"):
        opened.store(expect={"tv": opened.chip("tv").codes()[:-1]})


def test_a_chip_that_could_not_be_verified_is_not_stored(board):
    board.chip("cluster").write("powerdown", 1)
    with pytest.raises(gammafs.NotStored, match="cannot recall; nothing was stored"):
        gammafs.open_board(board.mount).store("cluster", verify=True)
    assert board.chip("cluster").get("eeprom_cycles") == "0"


def test_a_recall_that_gives_other_codes_fails_and_is_undone(shared_board, opened, monkeypatch):
    chip = shared_board.chip("cluster")
    codes = chip.codes
    at_the_write_of(monkeypatch, "eeprom_recall", after=lambda: chip.upset([77, *codes[1:]]))
    with pytest.raises(gammafs.NotStored, match="OUT1 recalled 77") as caught:
        opened.store("cluster", verify=True)
    assert (caught.value.record["chips"][0]["verified"], chip.codes) == (False, codes)


@pytest.mark.gammafs(
    '[[spi]]\ndevice = "/dev/a"\nchip = [{ part = "el5225", order = "descending" }]'
)
def test_what_is_doubtful_is_stored_with_a_note(board, tmp_path):
    notes = []
    opened = gammafs.open_board(board.mount, notify=notes.append)
    (chip,) = opened.chips()
    board.chip(chip.label).write("out_voltage9_raw", 600)
    (profile := tmp_path / "p.csv").write_text(
        f"device,channel,code\n{chip.label},9,600\nA note.\n"
    )
    assert opened.store(profile=profile)["ok"]
    for words in ("left out the text", "descending", "default label"):
        assert words in " ".join(notes)
