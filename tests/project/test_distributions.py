"""The .deb and the Yocto recipe as files. tests/vm and tests/arm install and boot the .deb."""

import subprocess
import sys
from pathlib import Path

import pytest

from gammafs import __version__
from gammafs.cli import COMMANDS
from tests.helpers.bash import Bash
from tests.helpers.support import REPO
from tests.helpers.terminal import ENTER, RIGHT, Terminal
from tools import manuals

pytestmark = pytest.mark.slow

COMPLETION = "bash-completion/completions/gammafs"


def output(*argv, **options):
    done = subprocess.run(list(map(str, argv)), capture_output=True, text=True, **options)
    return done.stdout + done.stderr


@pytest.fixture(scope="module")
def deb(tmp_path_factory):
    argv = [REPO / "tools/build-deb", tmp_path_factory.mktemp("deb")]
    return Path(subprocess.check_output(argv, text=True).strip())


@pytest.fixture(scope="module")
def usr(deb):
    subprocess.run(["dpkg-deb", "-x", deb, deb.parent], check=True)
    return deb.with_name("usr")


@pytest.fixture
def bare_program(usr):
    """The package's program on Debian's Python, with no library but the standard one."""
    path = f"PYTHONPATH={usr}/lib/python3/dist-packages"
    return ["env", path, "/usr/bin/python3", "-S", usr / "bin/gammafs"]


@pytest.fixture
def bare_gammafs(bare_program):
    def run(*argv, status=0, **options):
        done = subprocess.run([*bare_program, *argv], capture_output=True, text=True, **options)
        assert done.returncode == status, done.stdout + done.stderr
        return done

    return run


def test_the_package_has_the_version(deb):
    assert deb.name == f"gammafs_{__version__}_all.deb"


def test_lintian_finds_nothing(deb):
    tags = [line for line in output("lintian", deb).splitlines() if line[:2] in ("E:", "W:")]
    assert tags == ["E: gammafs: no-copyright-file"], "the licence is the owner's to choose"


def test_every_command_has_a_man_page(usr):
    pages = {path.name for path in usr.glob("share/man/man1/*")}
    assert pages == {"gammafs.1.gz", *(f"gammafs-{command}.1.gz" for command in COMMANDS)}
    assert "--dry-run" in output("man", "-l", usr / "share/man/man1/gammafs-apply.1.gz")


@pytest.mark.parametrize(
    "text", ["\nDESCRIPTION\n", "\nENVIRONMENT\n", "GAMMAFS_MOUNT", "\nFILES\n", "/var/lib/gammafs"]
)
def test_the_main_man_page(usr, text):
    assert text in output("man", "-l", usr / "share/man/man1/gammafs.1.gz")


def test_the_completion_is_the_one_that_is_tested(usr, tmp_path):
    manuals.main(tmp_path)
    assert (usr / "share" / COMPLETION).read_text() == (tmp_path / COMPLETION).read_text()


def test_debians_bash_loads_the_completion_at_the_first_tab(usr, shared_board, tmp_path):
    env = {"XDG_DATA_DIRS": str(usr / "share"), "GAMMAFS_MOUNT": str(shared_board.mount)}
    with Bash(tmp_path, ". /usr/share/bash-completion/bash_completion", **env) as bash:
        assert bash.line("gammafs tu\tup\t--meter=si\t") == "gammafs tune upper --meter=sim "
        assert bash.listed("gammafs ") == sorted(COMMANDS)


@pytest.mark.parametrize("command", COMMANDS)
def test_help_needs_no_library(bare_gammafs, command):
    assert bare_gammafs(command, "--help").stdout.startswith(f"usage: gammafs {command} ")


def test_outputs_are_set_and_stored_without_the_suggested_packages(bare_gammafs, shared_board):
    mount = ["--mount", shared_board.mount]
    bare_gammafs("apply", "-", *mount, input="device,channel,code\nupper,OUTA,700\n")
    assert " 700 " in bare_gammafs("show", "upper", *mount).stdout
    bare_gammafs("set", "upper", "OUTA=+1", *mount)
    bare_gammafs("diff", "-", *mount, input="device,channel,code\nupper,OUTA,701\n")
    assert "stored: 701 " in bare_gammafs("store", "upper", *mount).stdout


@pytest.mark.parametrize(
    "argv",
    [
        ["probe", "--voltmeter", "sim", "--panel-unplugged"],
        ["pattern", "grey", "--show", "command:true", "--seconds", "0"],
    ],
)
def test_a_board_is_brought_up_without_them(bare_gammafs, shared_board, argv):
    bare_gammafs(*argv, "--mount", shared_board.mount)


def test_outputs_are_trimmed_without_them(bare_program, shared_board):
    with Terminal(*bare_program, "trim", "lower", "--mount", shared_board.mount) as terminal:
        terminal.see("Enter keep")
        terminal.press(RIGHT, see="+1")
        assert terminal.finish(ENTER) == 0


@pytest.mark.parametrize("command", ["tune", "calibrate"])
def test_tuning_names_the_packages_that_it_lacks(bare_gammafs, shared_board, command):
    argv = [command, "cluster", "--taps", "0,32,64,128,192,224,255", "--meter", "sim"]
    (line,) = bare_gammafs(*argv, "--mount", shared_board.mount, status=1).stderr.splitlines()
    assert "apt install python3-numpy python3-scipy" in line


def test_the_yocto_recipe_is_clean():
    recipe = REPO / f"packaging/yocto/gammafs_{__version__}.bb"
    linter = Path(sys.executable).with_name("oelint-adv")
    # That rule would go to the network.
    argv = [linter, "--quiet", "--suppress", "oelint.vars.homepageping", recipe]
    done = subprocess.run(argv, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
