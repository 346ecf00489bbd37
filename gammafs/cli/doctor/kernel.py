"""Whether this kernel's FUSE can be used, and the quirks of its sendfile and SPI controllers."""

import os
import shutil
from collections.abc import Iterator
from pathlib import Path

from gammafs.board import kernel
from gammafs.board.nodes import BusNode
from gammafs.cli.doctor.observation import Observation
from gammafs.client.tree import read
from gammafs.daemon.fs.mountpoint import fuse_problem
from gammafs.errors import cause
from gammafs.notices import SENDFILE_IS_WHOLE


def fuse(serving: bool) -> Observation:
    """Whether this user could mount a tree. If a daemon is `serving`, a lack is only a warning."""
    severity = "warning" if serving else "failed"
    if problem := fuse_problem():
        return Observation("fuse", severity, *problem.split("; ", 1))
    if os.geteuid() != 0 and not shutil.which("fusermount3"):
        return Observation("fuse", severity, "fusermount3 is missing", "install the fuse3 package")
    return Observation("fuse", "ok", "/dev/fuse can be opened")


def chip_select(node: BusNode) -> Iterator[Observation]:
    """Whether an SPI node's chip select is a GPIO line. Yields nothing if that is not known."""
    by_gpio = kernel.has_gpio_chip_select(node.device) if node.kind == "spi" else None
    if by_gpio:
        yield Observation("chip select", "ok", f"{node.path} has a line in cs-gpios")
    elif by_gpio is not None:
        yield Observation(
            "chip select",
            "warning",
            f"{node.path} uses its controller's own, which may rise within a frame and scramble "
            "codes unnoticed",
            "give the controller cs-gpios in the device tree",
        )


def sendfile(mount: Path | None) -> Observation:
    """How the daemon at `mount` serves reads, and why. Only a mounted tree can be tried."""
    release = os.uname().release
    if mount is None:
        return Observation(
            "kernel", "ok", f"on {release}, the daemon tries sendfile when it starts"
        )
    try:
        reads = read(mount / "reads")
    except OSError as error:
        detail = f"on {release}, the daemon does not say how it serves reads: {cause(error)}"
        return Observation(
            "kernel", "warning", detail, "if gammafs was upgraded, restart the daemon"
        )
    detail = f"on {release}, reads are {reads}"
    if reads.startswith("private") or reads.endswith(SENDFILE_IS_WHOLE):
        return Observation("kernel", "ok", detail)
    return Observation(
        "kernel",
        "warning",
        f"{detail}, so busybox cat and shutil.copyfile may get a cut or an empty value",
        "start the daemon without --reads shared",
    )
