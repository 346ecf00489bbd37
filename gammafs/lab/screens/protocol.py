"""What a screen must offer."""

from typing import Protocol

from gammafs.lab.screens.patterns import Pattern


class Screen(Protocol):
    """What puts the pictures on the panel for a meter.

    Making one does no I/O. Whatever goes wrong later is a Failure that names the cause.
    """

    name: str

    def open(self) -> None: ...

    def close(self) -> None:
        """Put back what was there. Safe at any time, also after a failed `open`."""

    def show(self, grey: int, inversion: str = "") -> None:
        """Show a flat grey; or, with an `inversion`, that grey in its flicker pattern."""


class PatternScreen(Protocol):
    """A screen for the eye: it has every pattern, and need not have every grey."""

    name: str

    @property
    def warning(self) -> str | None:
        """How the open screen falls short, if it does, and what to do about that."""

    def open(self) -> None:
        """Take the display over. This may be called again after `close`."""

    def close(self) -> None: ...

    def draw(self, pattern: Pattern) -> None:
        """Put a pattern up, without reading standard input, which belongs to the caller."""

    def caption(self, pattern: Pattern) -> str:
        """What to tell the user while that pattern is drawn."""


def confirm_shown(screen: Screen | PatternScreen | None) -> None:
    """Raise a Failure if another program has taken the display. Only some screens can tell."""
    if confirm := getattr(screen, "confirm_shown", None):
        confirm()
