"""Install the udev rules, the systemd units and the gammafs group, and start the service.

With --root the files are only staged, for an image or a package. --remove keeps the config, the
stored codes and the group.

Example:
  sudo /opt/gammafs/bin/gammafs install
  gammafs install --root "$DESTDIR" --program /usr/bin/gammafs
"""

import argparse
import os
import re
import subprocess
import sys
from pathlib import Path

from gammafs.errors import BadInput, Failure

SERVICE = "gammafs.service"
IIOD_SERVICE = "gammafs-iiod.service"
RULES = "99-gammafs.rules"

_PACKAGED_PROGRAM = "/usr/bin/gammafs"
# Each file's place in the package, and under PREFIX/lib.
_FILES = {
    f"udev/{RULES}": f"udev/rules.d/{RULES}",
    f"systemd/{SERVICE}": f"systemd/system/{SERVICE}",
    f"systemd/{IIOD_SERVICE}": f"systemd/system/{IIOD_SERVICE}",
    "systemd/gammafs.sysusers": "sysusers.d/gammafs.conf",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--remove", action="store_true", help="stop the service, and remove the files")
    add("--root", type=Path, metavar="DIR", help="stage under DIR, and run nothing")
    add("--prefix", type=Path, metavar="DIR", help="default: /usr/local, or /usr with --root")
    add(
        "--program",
        metavar="PATH",
        help=f"gammafs on the board (default: this one, or {_PACKAGED_PROGRAM} with --root)",
    )
    add("--mount", help=argparse.SUPPRESS)  # Every command takes it.


def _packaged(name: str) -> str:
    package = Path(__file__).parent.parent
    # A wheel carries the files. An editable install finds them in its checkout.
    return (
        (package / "data" if (package / "data").is_dir() else package.parent) / name
    ).read_text()


def _program(args: argparse.Namespace) -> str:
    program: str = args.program or (
        _PACKAGED_PROGRAM if args.root else os.path.abspath(sys.argv[0])
    )
    if not args.program and not args.root and not os.access(program, os.X_OK):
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
    live = args.root is None
    prefix = args.prefix or Path("/usr/local" if live else "/usr")
    if not prefix.is_absolute():
        raise BadInput(f"--prefix: {prefix} is not a full path")
    if live and os.geteuid() != 0:
        raise Failure("installing needs root; use sudo, or stage with --root")
    if live and not os.path.isdir("/run/systemd/system"):
        raise Failure("systemd is not running here; stage the files with --root")
    lib = (args.root or Path("/")) / prefix.relative_to("/") / "lib"
    # A staged image has no `systemctl enable` to make this link.
    enabled = lib / "systemd/system/sysinit.target.wants" / SERVICE
    if args.remove:
        _remove(lib, enabled, live)
    else:
        _install(lib, enabled, live, _program(args))
    return 0


def _install(lib: Path, enabled: Path, live: bool, program: str) -> None:
    mask = os.umask(0o022)
    try:
        for source, target in _FILES.items():
            (lib / target).parent.mkdir(parents=True, exist_ok=True)
            (lib / target).write_text(_packaged(source).replace(_PACKAGED_PROGRAM, program))
            print(f"installed {lib / target}")
        if not live:
            enabled.parent.mkdir(exist_ok=True)
            enabled.unlink(missing_ok=True)
            enabled.symlink_to(f"../{SERVICE}")
            return
    finally:
        os.umask(mask)
    _call("systemd-sysusers", str(lib / _FILES["systemd/gammafs.sysusers"]))
    _call("systemctl", "daemon-reload")
    _call("systemctl", "enable", SERVICE)
    _call("udevadm", "control", "--reload")
    subsystems = [f"--subsystem-match={name}" for name in ("spi", "spidev", "i2c", "i2c-dev")]
    _call("udevadm", "trigger", "--settle", "--action=change", *subsystems)
    _call("systemctl", "restart", SERVICE)
    print(f"started {SERVICE}")


def _remove(lib: Path, enabled: Path, live: bool) -> None:
    for unit in (IIOD_SERVICE, SERVICE):
        if live and (lib / "systemd/system" / unit).exists():
            _call("systemctl", "disable", "--now", unit)
    for path in (enabled, *(lib / target for target in _FILES.values())):
        if os.path.lexists(path):
            path.unlink()
            print(f"removed {path}")
    if live:
        _call("systemctl", "daemon-reload")
        _call("udevadm", "control", "--reload")
