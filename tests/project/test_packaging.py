"""The package as users get it: installed outside the checkout, with no extras."""

import importlib
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import is_typeddict

import numpy
import pytest

from tests.helpers.released import released
from tests.helpers.support import REPO

pytestmark = pytest.mark.slow

NOBODY = ["setpriv", "--reuid=65534", "--regid=65534", "--clear-groups"]
SERVE = """
    gammafs serve "$0/mnt" --simulate & daemon=$!
    until [ -e "$0/mnt/status" ]; do kill -0 $daemon; sleep 0.05; done
    kill -9 $daemon; wait $daemon || true
    gammafs serve "$0/mnt" --simulate & daemon=$!
    trap 'kill $daemon; wait $daemon' EXIT
    until cat "$0/mnt/status" >/dev/null 2>&1; do kill -0 $daemon; sleep 0.05; done
    echo 700 > "$0/mnt/by-label/upper/out_voltage0_raw"
    gammafs exec --mount "$0/mnt" -- iio_attr -q -c upper voltage1 raw 701 >/dev/null
    cut -d ' ' -f 1,2 "$0/mnt/sim/upper/codes"
"""
USERS_TESTS = """
import sys
import pytest

def test_unused_it_costs_nothing():
    loaded = [name for name in sys.modules if name.startswith(("gammafs.", "trio", "pyfuse3"))]
    assert loaded == ["gammafs.pytest_plugin"]

@pytest.mark.gammafs("board.toml")
def test_own_board(gammafs_board):
    chip = gammafs_board.chip("own")
    chip.write("out_voltage0_raw", 512)
    assert chip.millivolts[0] == 5000
    assert chip.bus.trace[-1].sent == bytes([2, 0])
"""


def run(*argv, status=0, **options):
    done = subprocess.run(list(map(str, argv)), capture_output=True, text=True, **options)
    assert done.returncode == status, done.stdout + done.stderr
    return done


@pytest.fixture(scope="module")
def public():
    """A folder that every user can reach, which pytest's own are not."""
    with tempfile.TemporaryDirectory() as folder:
        os.chmod(folder, 0o755)
        yield Path(folder)


def install(venv, *requirements):
    run(sys.executable, "-m", "venv", venv)
    run(venv / "bin/pip", "install", *requirements)
    return venv / "bin"


@pytest.fixture(scope="module")
def from_wheel(public):
    run(sys.executable, "-m", "pip", "wheel", "--no-deps", "--wheel-dir", public, REPO)
    return install(public / "wheel", *public.glob("gammafs-*.whl"), "pytest")


@pytest.fixture(scope="module")
def from_git(public):
    # A repository of the working tree, so that changes are tested before they are committed.
    source = public / "source"
    shutil.copytree(REPO, source, ignore=shutil.ignore_patterns(".*", "__pycache__"))
    git = ["git", "-C", source, "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for argv in (["init"], ["add", "."], ["commit", "-m", "test"]):
        run(*git, *argv)
    return install(public / "git", f"git+file://{source}")


def with_fuse_device(make, *argv):
    """Runs a command where /dev holds only null and what `make` puts in "$dev"."""
    script = f"""
        dev=$(mktemp -d); mount -t tmpfs -o mode=755 dev "$dev"
        mknod -m 666 "$dev/null" c 1 3; {make}
        mount --move "$dev" /dev; rmdir "$dev"; exec "$@"
    """
    return ["unshare", "--mount", "sh", "-ec", script, "sh", *argv]


@pytest.mark.root
@pytest.mark.parametrize("user", [[], NOBODY], ids=["root", "ordinary user"])
@pytest.mark.parametrize("source", ["from_wheel", "from_git"])
def test_serve_outside_the_checkout(request, public, source, user):
    home = tempfile.mkdtemp(dir=public)
    os.chmod(home, 0o777)
    env = {"PATH": f"{request.getfixturevalue(source)}:/usr/bin:/bin", "TMPDIR": home}
    argv = with_fuse_device('mknod -m 666 "$dev/fuse" c 10 229', *user, "sh", "-ec", SERVE, home)
    assert run(*argv, env=env, cwd=home).stdout == "700 701\n"


@pytest.mark.root
@pytest.mark.parametrize("source", ["from_wheel", "from_git"])
def test_an_ordinary_user_runs_the_readme_through_simulate(request, public, source):
    home = tempfile.mkdtemp(dir=public)
    os.chmod(home, 0o777)
    programs = request.getfixturevalue(source)
    script = "".join(re.findall(r"(?s)```sh\n(.*?)```", (REPO / "README.md").read_text())[1:])
    # The installation has no extras, so it borrows the lab's libraries.
    libraries = Path(home, "libraries")
    libraries.mkdir()
    for library in ("numpy", "scipy"):
        for folder in Path(numpy.__file__).parents[1].glob(f"{library}*"):
            shutil.copytree(folder, libraries / folder.name)
    (scratch := Path(home, "tmp")).mkdir()
    scratch.chmod(0o777)
    env = {"PATH": "/usr/bin:/bin", "TMPDIR": str(scratch), "PYTHONPATH": str(libraries)}
    simulate = [*NOBODY, programs / "gammafs", "simulate", "--", "bash", "-euc", script]
    argv = with_fuse_device('mknod -m 666 "$dev/fuse" c 10 229', *simulate)
    said = run(*argv, env=env, cwd=home).stdout
    assert said.startswith("11259.765625\nday\nstored\n")
    assert ",SN0001,PASS," in said
    assert list(scratch.glob("gammafs-*")) == []


def test_the_wheel_has_every_example_that_the_manual_uses(from_wheel):
    pages = [REPO / "README.md", *REPO.glob("docs/*.md"), REPO / "gammafs/cli/simulate.py"]
    text = "".join(page.read_text() for page in pages)
    names = set(re.findall(r"GAMMAFS_DOCS(?:'\]\})?/([\w-]+\.\w+)", text))
    listed = run(from_wheel / "gammafs", "simulate", "--", "sh", "-c", 'ls "$GAMMAFS_DOCS"').stdout
    assert sorted(names) == sorted(listed.split())


@pytest.mark.root
@pytest.mark.parametrize(
    ("make", "why"),
    [("true", "modprobe fuse"), ('mknod -m 600 "$dev/fuse" c 10 229', "permission")],
)
def test_a_missing_or_forbidden_fuse_device_gets_one_line(from_wheel, public, make, why):
    serve = [*NOBODY, from_wheel / "gammafs", "serve", public / "mnt", "--simulate"]
    (line,) = run(*with_fuse_device(make, *serve), status=1, cwd=public).stderr.splitlines()
    assert line.startswith("gammafs: /dev/fuse: ")
    assert why in line


def test_the_fixture_in_a_separate_project(from_wheel, tmp_path):
    (tmp_path / "test_app.py").write_text(USERS_TESTS)
    (tmp_path / "board.toml").write_text(
        '[[spi]]\ndevice = "/dev/x"\n'
        'chip = [{ part = "el5225", label = "own", refh = 10, refl = 0 }]'
    )
    assert "2 passed" in run(from_wheel / "pytest", "--strict-markers", cwd=tmp_path).stdout


def test_a_users_mypy_knows_every_released_name(from_wheel, tmp_path):
    lines = []
    for number, (path, entries) in enumerate(released().items()):
        lines.append(f"import {path}")
        for name, member in {name.partition(".")[::2] for name, _ in entries}:
            if member:
                is_record = is_typeddict(getattr(importlib.import_module(path), name))
                use = f"one[{member!r}]" if is_record else f"one.{member}"
                lines.append(f"def use_{len(lines)}(one: {path}.{name}) -> None: {use}")
            else:
                lines.append(f"from {path} import {name} as {name}_{number}")
    lines += [
        "from gammafs.lab.station import Station",
        "def mistyped(station: Station) -> str: return station.waited_s",
    ]
    (tmp_path / "station.py").write_text("\n".join(lines))
    python = ["--python-executable", from_wheel / "python"]
    mypy = [sys.executable, "-m", "mypy", "--strict", *python, "station.py"]
    said = run(*mypy, status=1, cwd=tmp_path).stdout
    errors = re.findall(r"(?m)^station.py:(\d+): error: (\w+ \w+)", said)
    assert (errors, said.count(": error: ")) == ([(str(len(lines)), "Incompatible return")], 1), (
        said
    )


def test_the_wheel_serves_old_paths_beside_their_stubs(from_wheel, tmp_path):
    script = "import gammafs.fs.tree as old, gammafs.daemon.fs.tree as new; assert old is new"
    run(from_wheel / "python", "-c", script, cwd=tmp_path)


@pytest.mark.parametrize(
    "argv",
    [
        ["vcd", "x"],
        ["measure", "--meter", "manual"],
        ["plot", "-o", "x.png"],
        ["curve", "x", "y", "--taps", "0,1", "--centre", "1"],
    ],
)
def test_a_missing_lab_extra_is_named(from_wheel, argv):
    (line,) = run(from_wheel / "gammafs", *argv, status=1).stderr.splitlines()
    assert "from the lab extra" in line


def test_staging_and_removing_the_system_files(from_wheel, tmp_path):
    def staged():
        return sorted(str(p.relative_to(tmp_path)) for p in tmp_path.rglob("*") if not p.is_dir())

    run(from_wheel / "gammafs", "install", "--root", tmp_path, "--program", "/opt/g/bin/gammafs")
    assert staged() == [
        "usr/lib/systemd/system/gammafs-iiod.service",
        "usr/lib/systemd/system/gammafs.service",
        "usr/lib/systemd/system/sysinit.target.wants/gammafs.service",
        "usr/lib/sysusers.d/gammafs.conf",
        "usr/lib/udev/rules.d/99-gammafs.rules",
    ]
    assert "ExecStart=/opt/g/bin/gammafs serve" in (tmp_path / staged()[2]).read_text()
    run(from_wheel / "gammafs", "install", "--root", tmp_path, "--program", "/a b", status=2)
    run(from_wheel / "gammafs", "install", "--root", tmp_path, "--remove")
    assert staged() == []


@pytest.mark.parametrize(
    ("init", "script", "links"), [("busybox", "S15gammafs", 0), ("sysv", "gammafs", 7)]
)
def test_staging_and_removing_an_init_script(from_wheel, tmp_path, init, script, links):
    install = [from_wheel / "gammafs", "install", "--root", tmp_path, "--init", init]
    run(*install, "--program", "/opt/g/bin/gammafs")
    script = tmp_path / "etc/init.d" / script
    assert "PROGRAM=/opt/g/bin/gammafs\n" in script.read_text()
    assert os.access(script, os.X_OK)
    assert [link.resolve() for link in tmp_path.glob("etc/rc?.d/*")] == [script] * links
    assert list(tmp_path.rglob("*.service")) == []
    run(*install, "--remove")
    assert [path for path in tmp_path.rglob("*") if not path.is_dir()] == []


def test_staging_stays_within_its_root(from_wheel, tmp_path):
    install = [from_wheel / "gammafs", "install", "--root", tmp_path / "root"]
    run(*install, "--prefix", "/../x")
    assert (tmp_path / "root/x/lib/udev").is_dir()
    (tmp_path / "root/usr").symlink_to(tmp_path)
    assert "leads out of" in run(*install, status=2).stderr
    assert os.listdir(tmp_path) == ["root"]
