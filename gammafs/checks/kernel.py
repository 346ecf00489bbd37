"""Quirks of this kernel's SPI controllers."""

from collections.abc import Iterator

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
