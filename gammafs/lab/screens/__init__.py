"""Ways to put a picture on the panel: `framebuffer`, `command`, `manual` and `sim`.

A meter needs a `Screen`. An eye needs a `PatternScreen`, which draws what `patterns` describes, and
`hold` keeps one up.
"""

from pathlib import Path
from typing import Protocol

from gammafs._inversions import INVERSIONS as INVERSIONS
from gammafs.errors import BadInput
from gammafs.lab.screens.patterns import Pattern
from gammafs.text import quote

FORMS = "fb, fb:DEVICE, command:CMD or manual"
PATTERN_FORMS = "fb, fb:DEVICE, command:CMD, manual or sim"


class Screen(Protocol):
    """Making one does no I/O. Whatever goes wrong later is a Failure that names the cause."""

    name: str

    def open(self) -> None: ...

    def close(self) -> None:
        """Put back what was there. Safe at any time, also after a failed `open`."""

    def show(self, grey: int, inversion: str = "") -> None:
        """A flat grey; or that grey in the flicker pattern for an inversion."""


class PatternScreen(Protocol):
    """A screen for the eye: it has every pattern, and need not have every grey."""

    name: str

    @property
    def warning(self) -> str | None:
        """Once it is open: how it falls short, and what to do about that."""

    def open(self) -> None:
        """It may be opened again after `close`."""

    def close(self) -> None: ...

    def draw(self, pattern: Pattern) -> None:
        """Never reads standard input, which belongs to the caller."""

    def caption(self, pattern: Pattern) -> str:
        """What to tell the user while that pattern is drawn."""


class _ForMeterAndEye(Screen, PatternScreen, Protocol):
    pass


def confirm_shown(screen: Screen | PatternScreen | None) -> None:
    """Raises if another program has taken the display. Only some screens can tell."""
    if confirm := getattr(screen, "confirm_shown", None):
        confirm()


def choose_screen(text: str, bits: int, timeout_s: float) -> Screen:
    return _choose(text, bits, timeout_s, exact=True)


def choose_pattern_screen(
    text: str, bits: int, timeout_s: float, mount: Path, wiring: dict[str, str] | None = None
) -> PatternScreen:
    """`mount` and `wiring` tell a simulated panel what it is connected to."""
    if text.lower() == "sim":
        from gammafs.lab.screens.sim import SimulatedScreen

        return SimulatedScreen(mount, bits, wiring or {})
    return _choose(text, bits, timeout_s, exact=False)


def _choose(text: str, bits: int, timeout_s: float, exact: bool) -> _ForMeterAndEye:
    kind, _, rest = text.partition(":")
    if kind.lower() == "fb":
        from gammafs.lab.screens.framebuffer import Framebuffer

        return Framebuffer(rest or "/dev/fb0", bits, exact)
    if kind.lower() == "command":
        from gammafs.lab.screens.command import CommandScreen

        return CommandScreen(rest, timeout_s)
    if text.lower() == "manual":
        from gammafs.lab.screens.manual import ManualScreen

        return ManualScreen()
    raise BadInput(f"--show: {quote(text)} is unknown; use {FORMS if exact else PATTERN_FORMS}")
