"""What this system's versions of the libraries cannot do."""

from collections.abc import Iterator

from gammafs.cli.doctor.observation import Observation
from gammafs.client.tree import Tree
from gammafs.daemon.bus.gpio import GET_GPIOD_2, HAS_GPIOD_2
from gammafs.libraries import missing_module


def library_versions(tree: Tree | None) -> Iterator[Observation]:
    """What the installed pyfuse3 and gpiod can do. A running daemon answers for its own poll."""
    try:
        import pyfuse3

        from gammafs.daemon.fs.relay import hook_fits, pyfuse3_version
    except ImportError as error:
        yield Observation("libraries", "failed", missing_module(error), "install it")
    else:
        if not hook_fits():
            detail = f"{pyfuse3_version()} is new to gammafs, so each write takes longer"
            yield Observation("pyfuse3", "warning", detail, "upgrade gammafs")
        can_poll = tree.signals_changes if tree else hasattr(pyfuse3, "PollHandle")
        if can_poll:
            yield Observation("poll", "ok", "changes are signalled")
        else:
            detail = "changes are not signalled, so 'show --watch' uses a timer"
            yield Observation("poll", "warning", detail, "if you need poll, install pyfuse3 3.5")
    if HAS_GPIOD_2:
        yield Observation("gpiod", "ok", "pins can be driven")
    else:
        detail = "version 2 is missing, so a chip with a described pin cannot be attached"
        yield Observation("gpiod", "warning", detail, f"if you describe pins, {GET_GPIOD_2}")
