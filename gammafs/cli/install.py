"""Install the udev rules, the systemd units and the gammafs group, and start the service.

With --root the files are only staged, for an image or a package. --remove keeps the config, the
stored codes and the group. Without systemd, give --init, and an init script is installed instead.

Example:
  sudo /opt/gammafs/bin/gammafs install
  gammafs install --root "$DESTDIR" --program /usr/bin/gammafs --init busybox
"""

import argparse
import os
import re
import shutil
import subprocess
import sys
from collections.abc import Iterable
from pathlib import Path

from gammafs.errors import BadInput, Failure
from gammafs.packaged import packaged
from gammafs.text import one_line

SERVICE = "gammafs.service"
IIOD_SERVICE = "gammafs-iiod.service"
RULES = "99-gammafs.rules"
# busybox's rcS runs every /etc/init.d/S*. This number comes after the log and the device manager.
INIT_SCRIPTS = {"busybox": "etc/init.d/S15gammafs", "sysv": "etc/init.d/gammafs"}

_SYSV_LINKS = [
    *(f"etc/rc{level}.d/S01gammafs" for level in "2345"),
    *(f"etc/rc{level}.d/K90gammafs" for level in "016"),
]
_PACKAGED_PROGRAM = "/usr/bin/gammafs"
# Each file's place in the package, and under PREFIX/lib.
_FILES = {
    f"udev/{RULES}": f"udev/rules.d/{RULES}",
    f"systemd/{SERVICE}": f"systemd/system/{SERVICE}",
    f"systemd/{IIOD_SERVICE}": f"systemd/system/{IIOD_SERVICE}",
    "systemd/gammafs.sysusers": "sysusers.d/gammafs.conf",
}
# A staged image has no `systemctl enable` to make this link.
_ENABLED = f"systemd/system/sysinit.target.wants/{SERVICE}"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--remove", action="store_true", help="stop the service, and remove the files")
    add("--root", type=Path, metavar="DIR", help="stage under DIR, and run nothing")
    add("--init", choices=["systemd", *INIT_SCRIPTS], default="systemd", help="default: systemd")
    add("--prefix", type=Path, metavar="DIR", help="default: /usr/local, or /usr with --root")
    add(
        "--program",
        metavar="PATH",
        help=f"gammafs on the board (default: this one, or {_PACKAGED_PROGRAM} with --root)",
    )
    add("--mount", help=argparse.SUPPRESS)  # Every command takes it.


def _program(args: argparse.Namespace) -> str:
    """The path by which the installed files will run gammafs."""
    if args.program:
        program: str = args.program
    elif args.root:
        program = _PACKAGED_PROGRAM
    elif os.access(os.path.abspath(sys.argv[0]), os.X_OK):
        program = os.path.abspath(sys.argv[0])
    else:
        program = str(Path(sys.executable).with_name("gammafs"))
    # systemd gives meaning to spaces, quotes, % and $.
    if not re.fullmatch(r"/[\w./+@:-]+", program):
        raise BadInput(f"--program: {program} must be a full path without spaces, quotes, % or $")
    return program


def _call(*argv: str) -> None:
    done = subprocess.run(argv, capture_output=True, text=True)
    if done.returncode:
        raise Failure(f"'{' '.join(argv)}' failed: {' '.join(done.stderr.split())}")


def run(args: argparse.Namespace) -> int:
    mask = os.umask(0o022)
    try:
        return _run(args)
    finally:
        os.umask(mask)


def _run(args: argparse.Namespace) -> int:
    live = args.root is None  # Otherwise the files are only staged, and nothing is run.
    prefix = args.prefix or Path("/usr/local" if live else "/usr")
    if not prefix.is_absolute():
        raise BadInput(f"--prefix: {prefix} is not a full path")
    if live and os.geteuid() != 0:
        raise Failure("installing needs root; use sudo, or stage with --root")
    root = args.root or Path("/")
    # As in the image itself, ".." at the top stays at the top.
    lib = root / os.path.normpath(prefix).lstrip("/") / "lib"
    if not live:
        in_lib = [lib / target for target in (*_FILES.values(), _ENABLED)]
        in_etc = [root / target for target in (*INIT_SCRIPTS.values(), *_SYSV_LINKS)]
        _stay_within(root, in_lib if args.init == "systemd" else in_lib + in_etc)
    if args.init != "systemd":
        if args.remove:
            _remove_script(root, lib, args.init, live)
        else:
            _install_script(root, lib, args.init, live, _program(args))
        return 0
    if live and not os.path.isdir("/run/systemd/system"):
        raise Failure("systemd is not running here; give --init, or stage the files with --root")
    if args.remove:
        _remove_units(lib, lib / _ENABLED, live)
    else:
        _install_units(lib, lib / _ENABLED, live, _program(args))
    return 0


def _stay_within(root: Path, paths: Iterable[Path]) -> None:
    """Refuse paths that a link takes out of `root`.

    An image's absolute links lead to this machine's own folders while it is staged.
    """
    for path in paths:
        if not path.parent.resolve().is_relative_to(root.resolve()):
            raise BadInput(f"{path.parent} leads out of {root} through a link; nothing was changed")


def _put(path: Path, source: str, program: str, mode: int = 0o644) -> None:
    """Install the packaged file `source` at `path`, with `program` as the gammafs that it runs."""
    path.parent.mkdir(parents=True, exist_ok=True)
    path.unlink(missing_ok=True)
    path.write_text(packaged(source).read_text().replace(_PACKAGED_PROGRAM, program))
    path.chmod(mode)
    print(f"installed {one_line(str(path))}")


def _link(path: Path, target: str) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.unlink(missing_ok=True)
    path.symlink_to(target)


def _delete(paths: Iterable[Path]) -> None:
    for path in paths:
        if os.path.lexists(path):
            path.unlink()
            print(f"removed {one_line(str(path))}")


def _install_script(root: Path, lib: Path, init: str, live: bool, program: str) -> None:
    script = root / INIT_SCRIPTS[init]
    _put(lib / _FILES[f"udev/{RULES}"], f"udev/{RULES}", program)
    _put(script, "init/gammafs", program, 0o755)
    if init == "sysv" and live and shutil.which("update-rc.d"):
        _call("update-rc.d", "gammafs", "defaults")
    elif init == "sysv":
        for link in _SYSV_LINKS:
            _link(root / link, "../init.d/gammafs")
    if live:
        _call(str(script), "restart")
        print("started gammafs")


def _remove_script(root: Path, lib: Path, init: str, live: bool) -> None:
    script = root / INIT_SCRIPTS[init]
    if live and script.exists():
        _call(str(script), "stop")
    links = root.glob("etc/rc[0-6].d/[SK][0-9][0-9]gammafs")
    _delete([*links, script, lib / _FILES[f"udev/{RULES}"]])


def _install_units(lib: Path, enabled: Path, live: bool, program: str) -> None:
    for source, target in _FILES.items():
        _put(lib / target, source, program)
    if not live:
        _link(enabled, f"../{SERVICE}")
        return
    _call("systemd-sysusers", str(lib / _FILES["systemd/gammafs.sysusers"]))
    _call("systemctl", "daemon-reload")
    _call("systemctl", "enable", SERVICE)
    _call("udevadm", "control", "--reload")
    subsystems = [f"--subsystem-match={name}" for name in ("spi", "spidev", "i2c", "i2c-dev")]
    _call("udevadm", "trigger", "--settle", "--action=change", *subsystems)
    _call("systemctl", "restart", SERVICE)
    print(f"started {SERVICE}")


def _remove_units(lib: Path, enabled: Path, live: bool) -> None:
    for unit in (IIOD_SERVICE, SERVICE):
        if live and (lib / "systemd/system" / unit).exists():
            _call("systemctl", "disable", "--now", unit)
    _delete([enabled, *(lib / target for target in _FILES.values())])
    if live:
        _call("systemctl", "daemon-reload")
        _call("udevadm", "control", "--reload")
