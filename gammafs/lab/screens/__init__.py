"""Ways to put a picture on the panel: `framebuffer`, `command`, `pipe`, `manual` and `sim`.

A meter needs a `Screen`. An eye needs a `PatternScreen`, which draws what `patterns` describes, and
`hold` keeps one up.
"""

from pathlib import Path
from typing import Protocol

from gammafs.errors import BadInput
from gammafs.lab.screens.protocol import PatternScreen as PatternScreen
from gammafs.lab.screens.protocol import Screen as Screen
from gammafs.lab.screens.protocol import confirm_shown as confirm_shown
from gammafs.text import quote

FORMS = "fb, fb:DEVICE, command:CMD, pipe:CMD or manual"
PATTERN_FORMS = "fb, fb:DEVICE, command:CMD, pipe:CMD, manual or sim"


class _ForMeterAndEye(Screen, PatternScreen, Protocol):
    """What every screen but the simulated one is."""


def choose_screen(text: str, bits: int, timeout_s: float) -> Screen:
    """Make the screen that a `--show` text names, for a meter. It must have every grey."""
    return _choose(text, bits, timeout_s, exact=True)


def choose_pattern_screen(
    text: str, bits: int, timeout_s: float, mount: Path, wiring: dict[str, str] | None = None
) -> PatternScreen:
    """Make the screen that a `--show` text names, for an eye. It may lack some greys.

    `mount` and `wiring` tell a simulated panel what it is connected to.
    """
    if text.lower() == "sim":
        from gammafs.lab.screens.sim import SimulatedScreen

        return SimulatedScreen(mount, bits, wiring or {})
    return _choose(text, bits, timeout_s, exact=False)


def choose_far_screen(text: str, bits: int, timeout_s: float, exact: bool) -> PatternScreen:
    """Make the screen of `pattern --stdin`, which may answer only once a picture is really up."""
    if text.lower() in ("manual", "sim"):
        raise BadInput(f"--show {text} cannot answer for a picture; use fb or command:CMD")
    return _choose(text, bits, timeout_s, exact)


def _choose(text: str, bits: int, timeout_s: float, exact: bool) -> _ForMeterAndEye:
    kind, _, argument = text.partition(":")
    if kind.lower() == "fb":
        from gammafs.lab.screens.framebuffer import Framebuffer

        return Framebuffer(argument or "/dev/fb0", bits, exact)
    if kind.lower() == "command":
        from gammafs.lab.screens.command import CommandScreen

        return CommandScreen(argument, timeout_s)
    if kind.lower() == "pipe":
        from gammafs.lab.screens.pipe import PipeScreen

        return PipeScreen(argument, bits, timeout_s, exact)
    if text.lower() == "manual":
        from gammafs.lab.screens.manual import ManualScreen

        return ManualScreen()
    if text.lower() == "sim":
        raise BadInput(f"--show: sim goes only with --meter sim; with this meter, use {FORMS}")
    raise BadInput(f"--show: {quote(text)} is unknown; use {FORMS if exact else PATTERN_FORMS}")
