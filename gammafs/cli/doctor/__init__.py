"""Check FUSE, the config, bus nodes, rights, udev rules and the service, and say how to mend each.

No bus is opened. The exit status is 1 if a check fails; a warning alone leaves it 0.

Example:
  gammafs doctor
"""

import argparse
import contextlib
import os
import re
import shutil
import subprocess
import sys
from collections.abc import Iterator
from dataclasses import asdict
from functools import cache
from pathlib import Path

import gammafs
from gammafs.board import sysfs
from gammafs.board.config import files_in
from gammafs.board.discovery import survey
from gammafs.board.nodes import Udev, udevd_runs
from gammafs.cli.doctor import band_gap
from gammafs.cli.doctor.finding import Observation
from gammafs.cli.doctor.kernel import chip_select, sendfile
from gammafs.cli.doctor.libraries import library_versions
from gammafs.cli.doctor.service import program_files, reach
from gammafs.cli.install import INIT_SCRIPTS, RULES, SERVICE
from gammafs.cli.shared import options
from gammafs.client.tree import StatusLine, Tree
from gammafs.daemon.fs.mountpoint import fuse_problem
from gammafs.errors import Failure
from gammafs.notices import (
    BLANK,
    DEFAULT_LABEL,
    NO_COPY,
    ORPHAN,
    OTHER_PANEL,
    OTHER_REFERENCES,
    OTHER_UNIT,
    UNUSABLE_PRESET,
)
from gammafs.text import one_line

_INSTALL = "run 'sudo gammafs install'"
_RULE_FOLDERS = ("/etc", "/run", "/usr/local/lib", "/usr/lib", "/lib")
# What to do about each notice in `status`.
_MENDS = {
    BLANK: "calibrate the unit, or restore it with 'gammafs apply RECORD --vcom', and store it",
    OTHER_PANEL: (
        "write 1 to its eeprom_recall, which clears this if it is the same panel; "
        "if the panel is new, store it with its own --serial"
    ),
    OTHER_REFERENCES: (
        "if the board has changed, calibrate it again; if only the config was corrected, "
        "store the same codes again"
    ),
    OTHER_UNIT: "calibrate those presets for this panel, or remove them",
    UNUSABLE_PRESET: "store that preset again, or remove it with 'gammafs preset NAME --remove'",
    NO_COPY: "make the daemon's state folder writable, and store again",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_config(parser)
    options.add_mount(parser)
    options.add_json(parser)


def run(args: argparse.Namespace) -> int:
    tree = None
    try:
        tree = Tree(args.mount)
        mount = [
            Observation("mount", "ok", str(args.mount)),
            *_chips(tree),
            *band_gap.running(tree),
        ]
    except Failure as failure:
        detail, _, mend = str(failure).rpartition("; ")
        mount = [Observation("mount", "failed", detail, mend)]
    # With a daemon running, it is the one that needs FUSE and the nodes.
    findings = [*_fuse(serving=tree is not None), sendfile(tree.mount if tree else None)]
    findings += library_versions(tree)
    if not (tree and tree.simulated):
        findings += [*_buses(args.config, serving=tree is not None), _rules(), _service()]
        findings += _reach(args.config or Path(gammafs.DEFAULT_CONFIG))
    # A chip that runs as it is described would get the same warning twice.
    findings += [finding for finding in mount if finding not in findings]
    if args.json:
        options.print_json([asdict(finding) for finding in findings])
    else:
        for finding in findings:
            print(one_line(f"{finding.result:8}{finding.check}: {finding.detail}"))
            if finding.mend:
                print(one_line(f"{'':8}mend: {finding.mend}"))
    return int(any(finding.result == "failed" for finding in findings))


def _fuse(serving: bool) -> Iterator[Observation]:
    severity = "warning" if serving else "failed"
    if problem := fuse_problem():
        yield Observation("fuse", severity, *problem.split("; ", 1))
    elif os.geteuid() != 0 and not shutil.which("fusermount3"):
        yield Observation("fuse", severity, "fusermount3 is missing", "install the fuse3 package")
    else:
        yield Observation("fuse", "ok", "/dev/fuse can be opened")


def _buses(path: Path | None, serving: bool) -> Iterator[Observation]:
    try:
        config = options.load_config(path)
        yield Observation("config", "ok", f"{len(config)} buses")
    except Failure as failure:
        config = []
        yield Observation("config", "failed", str(failure), "correct it, and run 'gammafs check'")
    try:
        nodes = Udev().scan()
    except ImportError:
        nodes = sysfs.scan()
        mend = "if you describe the board in udev rules, install libudev1"
        yield Observation("libudev", "warning", "missing, so udev properties are not read", mend)
    found = survey(config, nodes)
    for problem in found.problems:
        yield Observation("description", "failed", problem, "correct the udev rule or the overlay")
    yield from band_gap.described(found.placements)
    for missing in sysfs.without_nodes():
        detail = f"the kernel knows a chip on {missing.device.name}, which has no {missing.path}"
        mend = f"'modprobe {sysfs.MODULES[missing.kind]}', and {_INSTALL}"
        yield Observation("node", "failed", detail, mend)
    if not found.placements:
        mend = "describe the board in /etc/gammafs, in udev properties or in the device tree"
        yield Observation("node", "failed", "no bus is described or discovered", mend)
    for placement in found.placements:
        node, module = placement.node, sysfs.MODULES[placement.spec.kind]
        if node is None:
            yield Observation(
                "node", "failed", placement.why, "compare match with 'udevadm info -a'"
            )
        elif not os.path.exists(node):
            mend = f"enable the bus in the device tree, and 'modprobe {module}'"
            yield Observation("node", "failed", f"{node} does not exist", mend)
        elif not serving and not os.access(node, os.R_OK | os.W_OK):
            mend = "run the daemon as root, or join the node's group"
            yield Observation("rights", "failed", f"you may not open {node}", mend)
        else:
            yield Observation("node", "ok", node)
        for known in nodes:
            if node and known.path == os.path.realpath(node):
                yield from chip_select(known)


def _rules() -> Observation:
    if not udevd_runs():
        return Observation(
            "udev rules", "ok", "not needed: without udevd, the daemon makes the nodes"
        )
    for folder in _RULE_FOLDERS:
        if (path := Path(folder, "udev/rules.d", RULES)).exists():
            return Observation("udev rules", "ok", str(path))
    return Observation("udev rules", "warning", "not installed", _INSTALL)


@cache
def _unit() -> dict[str, str] | None:
    if not os.path.isdir("/run/systemd/system"):
        return None
    shown = subprocess.run(["systemctl", "show", SERVICE], capture_output=True, text=True).stdout
    return dict(line.partition("=")[::2] for line in shown.splitlines())


def _reach(config: Path) -> Iterator[Observation]:
    started = re.search(r"path=(\S+)", (_unit() or {}).get("ExecStart", ""))
    program = Path(started[1] if started else sys.argv[0])
    files = program_files(program)
    if not started or program.resolve() == Path(sys.argv[0]).resolve():
        files.append(Path(gammafs.__file__))
    yield from reach("program", files, installed=bool(started))
    files = [config]
    with contextlib.suppress(Failure):
        files += files_in(config)
    yield from reach("config", files, installed=bool(started))


def _service() -> Observation:
    if (unit := _unit()) is None:
        for script in INIT_SCRIPTS.values():
            if Path("/", script).exists():
                return Observation("service", "ok", f"/{script}")
        mend = "run 'gammafs install --init busybox', or '--init sysv'"
        return Observation("service", "warning", "systemd is not running", mend)
    if unit.get("LoadState") != "loaded":
        return Observation("service", "warning", "not installed", _INSTALL)
    if unit.get("ActiveState") != "active":
        mend = "see 'journalctl -u gammafs', then run 'sudo systemctl restart gammafs'"
        return Observation("service", "failed", unit.get("ActiveState", "unknown"), mend)
    return Observation("service", "ok", "active")


def _mend(line: StatusLine, notices: str) -> str:
    if ORPHAN in notices:
        return (
            f"if that file is this chip's, rename it to {line.label}.json, reload the daemon, "
            "and write 1 to the chip's eeprom_recall"
        )
    if DEFAULT_LABEL in notices:
        return f"give it a label in its description; '{line.label}' keeps its stored codes"
    mends = [mend for notice, mend in _MENDS.items() if notice in notices]
    return "; also, ".join(mends) or "check its codes with 'gammafs show', correct them, and store"


def _chips(tree: Tree) -> Iterator[Observation]:
    status = tree.status()
    for line in status:
        if line.state == "attached":
            if notices := line.detail.partition("; ")[2]:
                yield Observation(
                    f"chip {line.label}", "warning", line.detail, _mend(line, notices)
                )
            else:
                yield Observation(f"chip {line.label}", "ok", line.detail)
        elif line.state == "refused":
            yield Observation(
                "description", "failed", line.detail, "correct it, and reload the daemon"
            )
        else:
            mend = "check its supply, wiring and description; the daemon keeps trying"
            yield Observation(f"chip {line.label}", "failed", line.detail, mend)
    for line in [line for line in status if line.in_tree][:1]:
        if os.access(tree.device(line.label).path / "gamma_table", os.W_OK):
            yield Observation("rights", "ok", "you may set outputs")
        else:
            mend = "run 'sudo usermod -aG gammafs $USER', and log in again"
            yield Observation("rights", "warning", "you may only read", mend)
