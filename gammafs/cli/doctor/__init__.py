"""Check FUSE, the config, bus nodes, rights, udev rules and the service, and say how to mend each.

No bus is opened. The exit status is 1 if a check fails; a warning alone leaves it 0.

Example:
  gammafs doctor
"""

import argparse
from dataclasses import asdict
from pathlib import Path

from gammafs import DEFAULT_CONFIG
from gammafs.cli.doctor import band_gap
from gammafs.cli.doctor.buses import config_and_nodes, udev_rules
from gammafs.cli.doctor.chips import chip_states
from gammafs.cli.doctor.kernel import fuse, sendfile
from gammafs.cli.doctor.libraries import library_versions
from gammafs.cli.doctor.observation import Observation
from gammafs.cli.doctor.service import service_access, service_state
from gammafs.cli.shared import options
from gammafs.client.tree import Tree
from gammafs.errors import Failure
from gammafs.text import one_line

# Define no `kernel`, `libraries` or `unit` here. This package is also the released
# `gammafs.checks`, and importing a module by that path sets those attributes.


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_config(parser)
    options.add_mount(parser)
    options.add_json(parser)


def run(args: argparse.Namespace) -> int:
    observations = _observe(args.mount, args.config)
    if args.json:
        options.print_json([asdict(observation) for observation in observations])
    else:
        for observation in observations:
            print(one_line(f"{observation.result:8}{observation.check}: {observation.detail}"))
            if observation.mend:
                print(one_line(f"{'':8}mend: {observation.mend}"))
    return 1 if any(observation.result == "failed" for observation in observations) else 0


def _observe(mount: Path, config: Path | None) -> list[Observation]:
    """Take every look at the system, and return what was seen in the order that it is printed."""
    tree = None
    try:
        tree = Tree(mount)
        of_tree = [
            Observation("mount", "ok", str(mount)),
            *chip_states(tree),
            *band_gap.running(tree),
        ]
    except Failure as failure:
        detail, _, mend = str(failure).rpartition("; ")
        of_tree = [Observation("mount", "failed", detail, mend)]
    # With a daemon running, it is the one that needs FUSE and the nodes.
    serving = tree is not None
    observations = [fuse(serving), sendfile(tree.mount if tree else None), *library_versions(tree)]
    if not (tree and tree.simulated):
        observations += [*config_and_nodes(config, serving), udev_rules(), service_state()]
        observations += service_access(config or Path(DEFAULT_CONFIG))
    # A chip that runs as it is described would get the same warning twice.
    return observations + [seen for seen in of_tree if seen not in observations]
