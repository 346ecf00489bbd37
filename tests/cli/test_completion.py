"""Tab in a real bash. test_distributions.py shows that the .deb ships this same file."""

import re
import signal
import subprocess

import pytest

from gammafs.cli import COMMANDS
from gammafs.lab import meters, screens
from gammafs.lab.maths import targets
from tests.helpers.bash import Bash
from tests.helpers.support import LABELS, gammafs
from tools import completion, manuals

LEFT = "\x02"


@pytest.fixture(scope="module")
def script(tmp_path_factory):
    share = tmp_path_factory.mktemp("share")
    manuals.main(share)
    return f"set -u; . {share}/bash-completion/completions/gammafs"


@pytest.fixture(scope="module")
def bash(tmp_path_factory, script, _module_board):
    home = tmp_path_factory.mktemp("home")
    (home / "my panel.csv").touch()
    (home / "mine").mkdir()
    (home / "the tree").symlink_to(_module_board.mount)
    with Bash(home, script, GAMMAFS_MOUNT=str(_module_board.mount)) as bash:
        yield bash


@pytest.mark.parametrize(
    ("typed", "added"),
    [
        ("", ""),
        ("tu", "ne "),
        ("--v", "ersion "),
        ("nonsense --m", ""),
        ("apply --dr", "y-run "),
        ("list --j", "son "),
        ("export --m", ""),
        ("export --format u", "-boot "),
        ("export --format=u", "-boot "),
        ("export --format m", ""),
        ("show up", "per "),
        ("show 'up", "per' "),
        ("show --json upper lo", "wer "),
        ("show mo", "nitor "),
        ("apply x.csv --device=c", "luster "),
        ("vcom --settle 1 t", "v "),
        ("vcom upper lo", "wer "),
        ("vcom tv --meter ca410:/dev/x --inversion co", "lumn "),
        ("curve --swing 1 5 my", r"\ panel.csv "),
        ("curve --swing 1 5 x.csv up", "per "),
        ("measure --meter ca4", "10:"),
        ("measure --meter=ar", "gyll "),
        ("measure --meter ca410:/dev/nul", "l "),
        ("measure --show co", "mmand:"),
        ("apply my", r"\ panel.csv "),
        ("save -o my", r"\ panel.csv "),
        ("save --output=my", r"\ panel.csv "),
        ("show > my", r"\ panel.csv "),
        ("export --state-dir m", "ine/"),
        ("exec -- sha256s", "um "),
        ("exec cat --m", ""),
        ("exec -- cat my", r"\ panel.csv "),
        ("vcd clu", "ster "),
        ("set clu", "ster "),
        ("set cluster V", "COM="),
        ("set 'tv' OUTA=1 --json V", "COM="),
        ("set upper V", ""),
        ("set cluster VCOM=", ""),
        ("set nobody V", ""),
        ("probe --voltmeter ma", "nual "),
        ("pattern sta", "ircase "),
        ("trim upper lo", "wer "),
        ("calibrate --like my", r"\ panel.csv "),
        ("diff x.csv my", r"\ panel.csv "),
    ],
)
def test_one_tab(bash, typed, added):
    assert bash.line(f"gammafs {typed}\t") == f"gammafs {typed}{added}"


def test_a_tab_in_the_middle_of_the_line(bash):
    assert bash.line(f"gammafs show up --json{LEFT * 7}\t") == "gammafs show upper --json"
    assert bash.line(f"gammafs show upé{LEFT}\t").startswith("gammafs show upper")
    assert bash.listed(f"gammafs export --format  -o é{LEFT * 5}") == ["c", "u-boot"]


def test_after_sudo(script, shared_board, tmp_path):
    script = f". /usr/share/bash-completion/bash_completion; {script}; set +u"
    with Bash(tmp_path, script, GAMMAFS_MOUNT=str(shared_board.mount)) as bash:
        assert bash.line("sudo gammafs st\tup\t") == "sudo gammafs store upper "
        assert bash.listed("sudo gammafs export --format ") == ["c", "u-boot"]
        assert bash.listed("sudo gammafs export --format=") == ["c", "u-boot"]
        assert bash.line("sudo gammafs set tv V\t") == "sudo gammafs set tv VCOM="


def test_the_commands_are_listed(bash):
    assert bash.listed("gammafs ") == sorted(COMMANDS)


@pytest.mark.parametrize("command", COMMANDS)
def test_a_commands_options_are_those_of_its_help(bash, command):
    heads = re.findall(r"(?m)^  (-\S.*?)(?:  |$)", gammafs(command, "--help").stdout)
    assert bash.listed(f"gammafs {command} --") == sorted(re.findall(r"--[\w-]+", " ".join(heads)))


@pytest.mark.parametrize(("option", "forms"), [("meter", meters.FORMS), ("show", screens.FORMS)])
def test_every_form_of_meter_and_screen_is_listed(bash, option, forms):
    expected = set(re.findall(r"[a-z][a-z0-9]*:?", forms)) - {"or"}
    assert bash.listed(f"gammafs measure --{option} ") == sorted(expected)


def test_the_named_targets_are_listed(bash):
    assert bash.listed("gammafs measure --gamma ") == sorted(targets.NAMES)


def test_the_labels_are_listed(bash):
    assert bash.listed("gammafs show ") == sorted([*LABELS.values(), "mirror"])


@pytest.mark.parametrize(
    "mount", [" 'the tree'", r"=the\ tree", r" ~/the\ tree", ' "$HOME/the tree"', " ${OTHER}"]
)
def test_the_mount_option_comes_before_the_environment(script, shared_board, tmp_path, mount):
    (tmp_path / "the tree").symlink_to(shared_board.mount)
    with Bash(tmp_path, script, GAMMAFS_MOUNT="/", OTHER=str(shared_board.mount)) as bash:
        assert bash.line(f"gammafs show --mount{mount} up\t").endswith(" upper ")
        behind = f" --mount{mount}"
        assert " upper " in bash.line(f"gammafs show up{behind}{LEFT * len(behind)}\t")


def test_a_tab_runs_nothing_that_was_typed(script, tmp_path):
    with Bash(tmp_path, script) as bash:
        for word in ("$(touch ran)", "`touch ran`", "a[$(touch ran)]", "${a[$(touch ran)]}"):
            bash.line(f"gammafs '{word}' \t")
            bash.line(f"gammafs show --mount \"{word}\" '--{word}' \t")
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("daemon", ["stopped", "killed", "absent"])
def test_without_a_daemon_that_answers_nothing_is_offered_or_printed(script, board, daemon):
    process = board.process
    with Bash(board.folder, script, GAMMAFS_MOUNT=str(board.mount)) as bash:
        if daemon == "stopped":
            process.send_signal(signal.SIGSTOP)
        else:
            board.stop(signal.SIGKILL if daemon == "killed" else signal.SIGTERM)
        try:
            assert bash.line("gammafs show up\t") == "gammafs show up"
        finally:
            process.send_signal(signal.SIGCONT)
    if daemon != "stopped":
        board.start()


def test_shellcheck_finds_nothing():
    subprocess.run(["shellcheck", "--shell=bash", completion.SCRIPT], check=True)
