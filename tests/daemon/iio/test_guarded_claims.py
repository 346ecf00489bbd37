"""Claims that guard codes: the daemon undoes a program that goes without ending its claim."""

import contextlib
import itertools
import os
import random
import re
import signal
import subprocess
import sys

import pytest

from gammafs import Failure, NotRestored, Rollback, open_board, rollback_of
from gammafs.client import claim as _claim
from gammafs.daemon.drivers.way_back import _rounds_down
from tests.helpers.claims import claim, settled, trial
from tests.helpers.support import REPO, all_codes, gammafs, i2c, patched_board, refused, spi

FALLING = list(range(950, 50, -65))


@pytest.mark.parametrize("label", ["upper", "tv", "cluster", "mirror"])
def test_a_killed_script_is_undone_and_the_log_says_so(shared_board, script, label):
    before = all_codes(shared_board)
    script(shared_board, *trial(label)).kill()
    assert shared_board.read("claims") == "none"
    assert all_codes(shared_board) == before
    assert f"{label}: me went without ending its claim; its codes are back" in shared_board.log
    assert list(shared_board.runtime_dir.glob("*.claim")) == []


@pytest.mark.parametrize(("status", "code"), [(1, 512), (0, 530)])
def test_the_script_on_the_files_page(board, tmp_path, status, code):
    blocks = re.findall(r"(?s)```sh\n(.*?)```", (REPO / "docs/files.md").read_text())
    (text,) = (block for block in blocks if "guard" in block)
    (tmp_path / "check-picture").symlink_to("/bin/false" if status else "/bin/true")
    env = {**os.environ, "GAMMAFS_MOUNT": str(board.mount)}
    assert subprocess.run(["sh", "-ec", text], cwd=tmp_path, env=env).returncode == status
    assert settled(board)["cluster"][14] == code


def test_a_claim_that_guards_nothing_undoes_nothing_and_ends_with_the_daemon(board, script):
    claim_only, _, write = trial("tv")
    script(board, claim_only, write).kill()
    assert settled(board)["tv"][3] == 7
    script(board, claim_only)
    board.restart()
    assert board.read("claims") == "none"


def test_only_guarded_channels_go_back_each_to_its_first_or_given_code(board):
    tv = board.chip("tv")
    with claim(board, "tv upper: me", "guard tv outa 1 VCOM=1000") as say:
        tv.write("gamma_table", [5] * 18)
        board.chip("upper").write("out_voltage0_raw", 5)
        say("guard tv OUTA OUTC")
        tv.write("out_voltage2_raw", 6)
        say("undo")
        assert tv.codes == [1024, 1024, *[5] * 16, 1000]
        assert board.read("claims") == "tv: me\nupper: me"
        tv.write("out_voltage0_raw", 6)
    assert settled(board)["upper"][0] == 5
    assert tv.codes[0] == 1024


def test_a_chip_that_a_claim_lets_go_keeps_its_codes(board):
    with claim(board, "tv upper: me", "guard") as say:
        for label in ("tv", "upper"):
            board.chip(label).write("out_voltage0_raw", 5)
        say("tv: me")
    assert [settled(board)[label][0] for label in ("tv", "upper")] == [1024, 5]


LIMITED = spi(
    ("el5225", "a", "refh = 10.24\nrefl = 0\nlimits = { OUTA = [4, 6] }"), ("el5225", "b")
)


@pytest.mark.gammafs(LIMITED)
def test_a_bad_guard_is_refused_whole(board):
    for text in ("guard", "undo"):
        with refused("EINVAL"):
            board.write("claims", text)
    with claim(board, "a: me") as say:
        for text, why in {
            "guard b": "does not hold 'b'",
            "guard a OUTB=1 OUTZ": "no channel 'OUTZ'",
            "guard a OUTB=1 OUTA=601": "outside OUTA's limits",
            "guard a OUTB=1 OUTC=x": "'x' is not a whole number",
            "undo a": "or guard, undo or none",
        }.items():
            with refused("EINVAL"):
                say(text)
            assert why in board.read("last_error")
    assert settled(board)["a"] == [512] * 10


@pytest.mark.gammafs(LIMITED)
def test_a_code_goes_back_within_limits_that_have_changed(board):
    with claim(board, "a: me", "guard"):
        board.chip("a").write("out_voltage0_raw", 590)
        board.reload(LIMITED.replace("[4, 6]", "[5.5, 6]"))
    assert settled(board)["a"][0] == 550


@pytest.mark.gammafs(spi(("el5225", "a")))
def test_another_part_under_the_same_label_is_left_alone(board):
    with claim(board, "a: me", "guard"):
        board.reload(spi(("el5625", "a")))
    assert settled(board)["a"] == [1024] * 19


@pytest.mark.gammafs(i2c(("a", "refin = 14.75\nlimits = { OUT1 = [9, 14] }")))
def test_a_new_chip_goes_back_to_the_codes_outside_its_limits_that_it_had(board):
    with claim(board, "a: me", "guard a OUT1=0"):
        board.chip("a").write("out_voltage0_raw", 900)
    assert settled(board)["a"][0] == 0


@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGKILL])
@pytest.mark.parametrize("label", ["upper", "cluster"])
@pytest.mark.slow
def test_a_restart_moves_nothing_while_the_holder_lives(board, script, label, how):
    before, holder = all_codes(board), script(board, *trial(label))
    moves = board.chip(label).moves
    for _ in range(2):
        board.restart(how)
        assert board.read("claims") == f"{label}: me"
    assert board.chip(label).moves == moves
    for text in (f"{label}: another", "none"):
        with contextlib.suppress(OSError):
            board.write("claims", text)
    assert board.read("claims") == f"{label}: me"
    holder.process.kill()  # Nobody has waited for it yet, so it is a zombie.
    board.wait_until(lambda: all_codes(board) == before)


NO_PIDFD = "import os; del os.pidfd_open"


def test_a_holder_is_watched_on_a_kernel_without_pidfds(tmp_path, script):
    with patched_board(tmp_path, spi(("el5225", "a")), NO_PIDFD) as board:
        holder = script(board, *trial("a"))
        board.restart()
        assert (board.read("claims"), board.chip("a").codes[3]) == ("a: me", 7)
        holder.process.kill()
        board.wait_until(lambda: board.chip("a").codes[3] == 512)


def test_a_holder_that_dies_while_the_daemon_is_down(board, script):
    before, holder = all_codes(board), script(board, *trial("cluster"))
    board.stop(signal.SIGKILL)
    holder.kill()
    board.start()
    board.wait_until(lambda: all_codes(board) == before)


def test_a_later_process_with_the_holders_pid_is_not_waited_for(board, script):
    script(board, *trial("tv"))
    board.stop()
    (file,) = board.runtime_dir.glob("*.claim")
    file.write_text(re.sub(r'("process": \[\d+, )\d+', r"\g<1>1", file.read_text()))
    board.start()
    assert settled(board)["tv"][3] == 1024


@pytest.mark.parametrize(
    ("old", "new"), [('"boot": "', '"boot": "0'), ("[3, 1024]", "[3, 9999]"), ("}}", "")]
)
def test_a_claim_of_another_boot_or_a_damaged_one_moves_nothing(board, script, old, new):
    holder = script(board, *trial("tv"))
    board.stop()
    holder.kill()
    (file,) = board.runtime_dir.glob("*.claim")
    file.write_text(file.read_text().replace(old, new))
    board.start()
    assert (settled(board)["tv"][3], file.exists()) == (7, False)


@pytest.mark.parametrize(
    ("lines", "code"),
    [
        (["echo none > $m/claims"], 7),
        (["exec 9> $m/claims", "echo tv: me >&9", "echo guard >&9", "exec 9>&-"], 1024),
    ],
)
def test_a_holder_takes_its_claim_up_again_after_a_restart(board, script, lines, code):
    holder = script(board, *trial("tv"))
    board.restart()
    holder.run("echo none >&9", status="1")
    holder.run(*lines)
    assert settled(board)["tv"][3] == code


@pytest.mark.root
@pytest.mark.parametrize("own_proc", [["--mount-proc"], []])
def test_a_restart_undoes_a_holder_that_the_daemon_cannot_see(tmp_path, own_proc):
    script = """
        serve() {
            rm -f log; "$0" -m gammafs serve mnt --simulate --state-dir s --runtime-dir r 2> log &
            until grep -qs mounted log; do sleep 0.05; done
        }
        serve; exec 9> mnt/claims
        echo tv: me >&9; echo guard >&9; echo 7 > mnt/by-label/tv/out_voltage3_raw
        kill $!; wait; serve 9>&-
        cat mnt/claims mnt/by-label/tv/out_voltage3_raw; kill $!; wait
    """
    argv = ["unshare", "--pid", "--fork", "--mount", *own_proc, "sh", "-c", script, sys.executable]
    said = subprocess.check_output(argv, cwd=tmp_path, text=True, timeout=120)
    assert said == ("tv: me\n7\n" if own_proc else "none\n1024\n")


@pytest.mark.parametrize("restarts", [False, True])
@pytest.mark.parametrize("store", ["echo 1 > {}", 'sh -c "echo 1 > {}"'])
def test_what_the_holder_stores_is_not_undone_on_either_chip_of_a_pair(
    board, script, store, restarts
):
    writes = [f"echo 7 > $m/by-label/{label}/out_voltage3_raw" for label in ("upper", "lower")]
    holder = script(board, "echo upper lower: me >&9", "echo guard >&9", *writes)
    holder.run(store.format("$m/by-label/upper/eeprom_store"), writes[0].replace("7", "8", 1))
    if restarts:
        board.restart(signal.SIGKILL)
    holder.kill()
    assert [settled(board)[label][3] for label in ("upper", "lower")] == [7, 7]


def test_another_programs_store_is_warned_of_and_keeps_no_trial_on_the_panel(board, script):
    holder = script(board, *trial("cluster"))
    assert "warning: cluster is claimed by me" in gammafs("store", "cluster", board=board).stderr
    holder.kill()
    assert settled(board)["cluster"][3] == 0


@pytest.mark.parametrize("label", ["tv", "cluster"])
@pytest.mark.parametrize("fault", ["fails", "is unplugged", "fails over a restart"])
@pytest.mark.slow
def test_the_daemon_keeps_trying_and_lets_nobody_store_meanwhile(board, label, fault):
    before, chip = all_codes(board), board.chip(label)
    with claim(board, f"{label} upper: me", "guard"):
        for claimed in (chip, board.chip("upper")):
            claimed.write("out_voltage3_raw", 7)
        chip.bus.plug(False) if fault == "is unplugged" else chip.bus.fail(-1)
    assert board.read("claims").startswith(f"{label}: me, which has gone; its codes are not back")
    assert board.chip("upper").codes == before["upper"]
    with refused("EBUSY"):
        board.write("claims", f"{label}: next")
    if fault == "fails":
        with refused("EBUSY"):
            chip.write("eeprom_store", 1)
        assert "claimed by me, which has gone" in board.read("status")
    board.restart() if "restart" in fault else chip.bus.heal()
    chip.bus.plug()
    board.wait_until(lambda: chip.codes == before[label])
    assert settled(board) == before
    assert "claimed" not in board.read("status")


def test_a_store_just_after_a_kill_waits_for_the_codes(board):
    chip = board.chip("cluster")
    chip.write("gamma_table", FALLING)
    with claim(board, "cluster: me", "guard"):
        chip.write("gamma_table", [code + 9 for code in FALLING])
        chip.bus.set("delay_ms", 5)
    chip.write("eeprom_store", 1)
    assert chip.eeprom[:14] == FALLING


def test_a_panel_that_was_changed_meanwhile_does_not_get_the_old_ones_codes(board):
    chip = board.chip("cluster")
    chip.write("gamma_table", FALLING)
    with claim(board, "cluster: me", "guard"):
        chip.write("out_voltage3_raw", 7)
        chip.set("present", 0)
    assert "has gone" in board.read("claims")
    chip.swap()
    chip.set("present", 1)
    assert settled(board)["cluster"] == [0] * 14 + [512]
    assert "me went without ending its claim; its trial codes are gone" in board.log


@pytest.mark.parametrize("label", ["tv", "cluster"])
def test_no_trial_code_returns_after_a_loss_of_power(board, label):
    before, chip = all_codes(board), board.chip(label)
    with claim(board, f"{label}: me", f"guard {label} 3"):
        chip.write("out_voltage3_raw", 7)
        chip.power_cycle()
    assert settled(board) == before
    chip.write("resync", 1)
    assert all_codes(board) == before


def test_a_claim_works_without_room_for_its_file(tmp_path):
    full = "import pathlib\ndef no(*_): raise OSError(28, 'No space')\npathlib.Path.write_text = no"
    with patched_board(tmp_path, spi(("el5225", "a")), full) as board:
        with claim(board, "a: me", "guard"):
            board.chip("a").write("out_voltage3_raw", 7)
        assert settled(board)["a"][3] == 512
        assert "cannot record a claim" in board.log


def test_no_output_passes_another_or_leaves_it_behind_on_any_way_down():
    chance = random.Random(1)
    for _ in range(300):
        top = chance.choice([3, 100, 1023])
        ends = [[chance.randint(0, top) for _ in range(8)] for _ in range(2)]
        now, goal = list(map(max, *ends)), list(map(min, *ends))
        held = list(now)
        rounds = itertools.islice(_rounds_down(now, goal, range(8), 64), 200)
        for channel, height in itertools.chain(*rounds):
            held[channel] = height
            for a, b in itertools.permutations(range(8), 2):
                gaps = now[a] - now[b], goal[a] - goal[b]
                assert held[a] - held[b] <= max(*gaps, 64)
                assert held[a] >= held[b] or min(gaps) < 0 or (gaps == (0, 0) and a < b)
        assert held == goal


SAME_SPAN = "refh = 13\nrefl = 2"


@pytest.mark.gammafs(spi(("el5225", "a", SAME_SPAN)))
@pytest.mark.parametrize(("start", "end"), [(512, 1000), (512, 9), (FALLING[:10], 30)])
def test_the_words_of_the_way_back_keep_the_order_and_the_gaps(board, start, end):
    chip, table = board.chip("a"), start if isinstance(start, list) else [start] * 10
    chip.write("gamma_table", table)
    with claim(board, "a: me", "guard"):
        chip.write("gamma_table", held := [end] * 10)
        chip.bus.clear_trace()
    assert settled(board)["a"] == table
    for transfer in chip.bus.trace:
        word = int.from_bytes(transfer.sent)
        held[word >> 10] = word & 1023  # Table 1 of the EL5225's datasheet.
        assert held == sorted(held, reverse=True)
        assert held[0] - held[-1] <= max(64, table[0] - table[-1])


def test_the_librarys_block(board):
    def fail():
        with opened.claim("cluster", channels=["VCOM", "V1"], name="mine"):
            assert board.read("claims") == f"cluster: mine, process {os.getpid()}"
            chip.set({"VCOM": 500})
            opened.store("cluster")
            chip.set({"OUT1": 9, "OUT2": 9, "VCOM": 9})
            board.restart()
            raise ValueError

    opened = open_board(board.mount)
    chip = opened.chip("cluster")
    with pytest.raises(ValueError, match="the earlier codes are back") as caught:
        fail()
    assert rollback_of(caught.value) is Rollback.DONE
    assert chip.codes() == [0, 9, *[0] * 12, 500]
    with opened.claim("cluster"):
        chip.set({"VCOM": 400})
        board.restart()
    assert settled(board)["cluster"][14] == 400


def test_the_librarys_block_leaves_a_dead_bus_to_the_daemon(board):
    def fail():
        with opened.claim("tv"):
            opened.chip("tv").set({"VCOM": 9})
            board.restart()
            board.chip("tv").bus.fail(-1)
            raise Failure("no")

    opened = open_board(board.mount)
    with pytest.raises(NotRestored, match=r"^no; NOT RESTORED"):
        fail()
    board.chip("tv").bus.heal()
    assert settled(board)["tv"][18] == 1024


def test_a_block_that_cannot_keep_its_codes_says_so_and_the_next_starts_clean(board, monkeypatch):
    def outlast_the_daemon():
        with opened.claim("tv"):
            opened.chip("tv").set({"VCOM": 9})
            board.stop()

    opened = open_board(board.mount)
    monkeypatch.setattr(_claim, "_END_GAP_S", 0)
    with pytest.raises(NotRestored, match="could not be told to keep the codes"):
        outlast_the_daemon()
    board.start()
    with opened.claim("tv"):
        assert opened.chip("tv").code("VCOM") == 1024


@pytest.mark.parametrize(
    ("path", "value"),
    [
        ("by-label/cluster/out_voltage3_raw", 9),
        ("by-label/cluster/out_voltage3_input", 130),
        ("by-label/cluster/gamma_table", "9 " * 14),
        ("by-label/cluster/preset", "nine"),
        ("by-label/cluster/eeprom_recall", 1),
        ("chains/panel/gamma_table", "9 " * 30),
        ("chains/panel/preset", "nine"),
        ("claims", "cluster: next"),
    ],
    ids=lambda given: given if "/" in str(given) else "",
)
def test_a_write_just_after_a_program_has_gone_is_not_undone_with_it(board, path, value):
    chips = [
        board.chip(label) for label in (["upper", "lower"] if "chains" in path else ["cluster"])
    ]
    for chip in chips:
        chip.write("out_voltage3_raw", 9)
        chip.write("preset_store", "nine")
        if "recall" in path:
            chip.write("eeprom_store", 1)
        chip.write("out_voltage3_raw", 500)
    with claim(board, f"{chip.label}: me", "guard"):
        chip.write("out_voltage3_raw", 800)
        chip.bus.set("delay_ms", 2)
    board.write(path, value)
    assert settled(board)[chip.label][3] == (500 if path == "claims" else 9)


def test_a_write_is_refused_while_a_later_try_could_undo_it_but_a_powerdown_is_not(board):
    chip = board.chip("tv")
    with claim(board, "tv: me", "guard"):
        chip.write("out_voltage3_raw", 7)
        chip.bus.fail(-1)
    with refused("EBUSY"):
        chip.write("out_voltage3_raw", 9)
    board.chip("monitor").write("out_voltage3_raw", 9)
    chip.write("powerdown", 1)


def test_a_claim_and_its_guards_may_come_in_one_write(board):
    with claim(board, "tv: me\r\nguard tv 3\r\n GUARD tv VCOM\n"):
        assert board.read("claims") == "tv: me"
        board.chip("tv").write("out_voltage18_raw", 7)
    assert settled(board)["tv"][18] == 1024


@pytest.mark.parametrize(("event", "code"), [("power_cycle", 900), ("swap", 0)])
def test_codes_go_back_after_a_brown_out_but_not_onto_another_panel(board, event, code):
    chip = board.chip("cluster")
    chip.write("gamma_table", FALLING)
    chip.write("eeprom_store", 1)
    chip.write("out_voltage0_raw", 900)
    with claim(board, "cluster: me", "guard"):
        chip.write("out_voltage3_raw", 7)
        chip.set(event, 1)
    assert settled(board)["cluster"][0] == code


@pytest.mark.gammafs(spi(("el5225", "a", "refh = 13\nrefl = 3"), ("el5225", "b", SAME_SPAN)))
@pytest.mark.parametrize("end", [100, 900])
def test_the_two_chips_of_a_pair_do_not_cross_on_the_way_back(board, end):
    with claim(board, "a b: me", "guard"):
        board.write("chains/bus/gamma_table", f"{end} " * 20)
        board.bus("bus").clear_trace()
    settled(board)
    held = {"b": [end] * 10, "a": [end] * 10}
    for transfer in board.bus("bus").trace:
        for codes, at in zip(held.values(), (0, 2), strict=True):  # The far chip's word is first.
            word = int.from_bytes(transfer.sent[at : at + 2])
            codes[word >> 10] = word & 1023
        assert min(held["a"]) >= max(held["b"])
    assert held["a"] == held["b"] == [512] * 10


def test_a_stop_in_the_middle_of_the_way_back(board):
    before, chip = all_codes(board), board.chip("mirror")
    with claim(board, "mirror: me", "guard"):
        chip.write("gamma_table", FALLING)
        chip.bus.set("delay_ms", 20)
    board.wait_until(lambda: chip.codes[:14] != FALLING)
    assert board.stop() == 0
    board.start()
    assert settled(board) == before


def test_a_claim_that_was_taken_up_lasts_as_long_as_its_file_is_open(board, script):
    holder = script(board, *trial("tv"))
    board.restart()
    holder.run("exec 9> $m/claims", "echo tv: me >&9", "exec 8<&0", "cat <&8 > /dev/null &\t:")
    holder.process.kill()
    holder.process.wait()
    assert [board.read("claims") for _ in range(20)] == ["tv: me"] * 20
    holder.process.communicate()
    assert settled(board)["tv"][3] == 1024


def test_a_block_gives_its_codes_again_to_a_daemon_that_has_lost_them(board):
    def fail():
        with opened.claim("tv"):
            opened.chip("tv").set({"VCOM": 9})
            board.stop()
            next(board.runtime_dir.glob("*.claim")).unlink()
            board.start()
            raise Failure("no")

    opened = open_board(board.mount)
    with pytest.raises(Failure, match="the earlier codes are back"):
        fail()
    assert board.chip("tv").codes[18] == 1024
