"""Quirks of this kernel and of its SPI controllers."""

import os
from collections.abc import Iterator
from pathlib import Path

from gammafs.board import kernel
from gammafs.board.nodes import BusNode
from gammafs.cli.doctor.finding import Observation
from gammafs.client.tree import read
from gammafs.errors import cause
from gammafs.notices import SENDFILE_IS_WHOLE


def chip_select(node: BusNode) -> Iterator[Observation]:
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
