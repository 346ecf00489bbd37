"""The .deb and the Yocto recipe as files. tests/vm and tests/arm install and boot the .deb."""

import subprocess
import sys
from pathlib import Path

import pytest

from gammafs import __version__
from gammafs.cli import COMMANDS
from tests.support import REPO

pytestmark = pytest.mark.slow


def output(*argv, **options):
    done = subprocess.run(list(map(str, argv)), capture_output=True, text=True, **options)
    return done.stdout + done.stderr


def test_the_debian_package(tmp_path):
    deb = subprocess.check_output([REPO / "tools/build-deb", tmp_path], text=True).strip()
    assert deb.endswith(f"gammafs_{__version__}_all.deb")
    tags = [line for line in output("lintian", deb).splitlines() if line[:2] in ("E:", "W:")]
    assert tags == ["E: gammafs: no-copyright-file"], "the licence is the owner's to choose"

    subprocess.run(["dpkg-deb", "-x", deb, tmp_path], check=True)
    share = tmp_path / "usr/share"
    assert len(list(share.glob("man/man1/*"))) == len(COMMANDS) + 1
    assert "--dry-run" in output("man", "-l", share / "man/man1/gammafs-apply.1.gz")
    script = """
        . "$0"; COMP_WORDS=(gammafs apply --dr); COMP_CWORD=2
        $(complete -p gammafs | sed 's/.*-F //; s/ .*//'); echo "${COMPREPLY[@]}"
    """
    completion = share / "bash-completion/completions/gammafs"
    assert output("bash", "-c", script, completion) == "--dry-run\n"


def test_the_yocto_recipe_is_clean():
    recipe = REPO / f"packaging/yocto/gammafs_{__version__}.bb"
    linter = Path(sys.executable).with_name("oelint-adv")
    # That rule would go to the network.
    argv = [linter, "--quiet", "--suppress", "oelint.vars.homepageping", recipe]
    done = subprocess.run(argv, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
