"""Quirks of this kernel and of its SPI controllers."""

import os
import re
from collections.abc import Iterator
from pathlib import Path

from gammafs.board import kernel
from gammafs.board.nodes import BusNode
from gammafs.checks import Finding


def chip_select(node: BusNode) -> Iterator[Finding]:
    by_gpio = kernel.has_gpio_chip_select(node.device) if node.kind == "spi" else None
    if by_gpio:
        yield Finding("chip select", "ok", f"{node.path} has a line in cs-gpios")
    elif by_gpio is not None:
        yield Finding(
            "chip select",
            "warning",
            f"{node.path} uses its controller's own, which may rise within a frame and scramble "
            "codes unnoticed",
            "give the controller cs-gpios in the device tree",
        )


def _sendfile_trusts_the_size(mount: Path | None) -> bool:
    """Tried on the tree where that is allowed. Truncating changes nothing but the cached size."""
    if mount:
        try:
            with (
                open(os.open(mount / "resync", os.O_RDWR | os.O_TRUNC), "rb", 0) as file,
                open(os.memfd_create("copy"), "wb", 0) as copy,
            ):
                return os.sendfile(copy.fileno(), file.fileno(), 0, 16) == 0
        except OSError:
            pass
    return tuple(map(int, re.findall(r"\d+", os.uname().release)[:2])) >= (6, 5)


def sendfile(mount: Path | None) -> Finding:
    release = os.uname().release
    if not _sendfile_trusts_the_size(mount):
        return Finding("kernel", "ok", f"on {release}, sendfile reads past the page cache")
    return Finding(
        "kernel",
        "warning",
        f"on {release}, busybox cat and shutil.copyfile read through the page cache, and can get "
        "an empty value beside a writer that stalls for 0.25 s after opening the file",
        "where that matters, read with the shell's 'read' or with 'dd'",
    )
