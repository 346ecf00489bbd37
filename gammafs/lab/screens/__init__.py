"""Ways to put a grey on the panel. Each module has one, behind the one protocol."""

from collections.abc import Callable
from typing import Protocol

from gammafs.errors import BadInput
from gammafs.text import quote

FORMS = "fb, fb:DEVICE, command:CMD or manual"
# For each inversion, the polarity of the subpixel in column x of row y. A flicker pattern lights
# those that give 0.
INVERSIONS: dict[str, Callable[[int, int], int]] = {
    "dot": lambda x, y: (x + y) % 2,
    "2-dot": lambda x, y: (x + y // 2) % 2,
    "1+2-dot": lambda x, y: (x + (y + 1) // 2) % 2,
    "column": lambda x, y: x % 2,
    "row": lambda x, y: y % 2,
}


class Screen(Protocol):
    """Making one does no I/O. Whatever goes wrong later is a Failure that names the cause."""

    name: str

    def open(self) -> None: ...

    def close(self) -> None:
        """Put back what was there. Safe at any time, also after a failed `open`."""

    def show(self, grey: int, inversion: str = "") -> None:
        """A flat grey; or that grey in the flicker pattern for an inversion."""


def choose_screen(text: str, bits: int, timeout_s: float) -> Screen:
    kind, _, rest = text.partition(":")
    if kind.lower() == "fb":
        from gammafs.lab.screens.framebuffer import Framebuffer

        return Framebuffer(rest or "/dev/fb0", bits)
    if kind.lower() == "command":
        from gammafs.lab.screens.command import CommandScreen

        return CommandScreen(rest, timeout_s)
    if text.lower() == "manual":
        from gammafs.lab.screens.manual import ManualScreen

        return ManualScreen()
    raise BadInput(f"--show: {quote(text)} is unknown; use {FORMS}")
