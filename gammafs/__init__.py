"""Intersil TFT-LCD gamma chips as an IIO-style filesystem.

For scripts, `open_board` is the way in. The daemon imports this package too, so the library is
loaded only when one of its names is first used.
"""

import importlib
from typing import TYPE_CHECKING

__version__ = "0.3.0"

DEFAULT_MOUNT = "/run/gammafs"
DEFAULT_CONFIG = "/etc/gammafs"
DEFAULT_STATE_DIR = "/var/lib/gammafs"
DEFAULT_RUNTIME_DIR = "/run/gammafs-live"

# Each name of the library, and its module. Type checkers read the same from the imports below.
_LIBRARY = {
    "Board": "api.board",
    "open_board": "api.board",
    "Bench": "api.bench",
    "UnitFault": "lab.station",
    "Chip": "api.chip",
    "Difference": "api.chip",
    "ProbeFailed": "api.probe",
    "Applied": "api.profiles",
    "Compared": "api.profiles",
    "NotStored": "api.storing",
    "StoreInterrupted": "api.storing",
    "NotRestored": "client.outputs",
    "Rollback": "client.outputs",
    "rollback_of": "client.outputs",
    "Interrupted": "client.signals",
    "BadInput": "errors",
    "Failure": "errors",
}

if TYPE_CHECKING:
    from gammafs.api.bench import Bench as Bench
    from gammafs.api.board import Board as Board
    from gammafs.api.board import open_board as open_board
    from gammafs.api.chip import Chip as Chip
    from gammafs.api.chip import Difference as Difference
    from gammafs.api.probe import ProbeFailed as ProbeFailed
    from gammafs.api.profiles import Applied as Applied
    from gammafs.api.profiles import Compared as Compared
    from gammafs.api.storing import NotStored as NotStored
    from gammafs.api.storing import StoreInterrupted as StoreInterrupted
    from gammafs.client.outputs import NotRestored as NotRestored
    from gammafs.client.outputs import Rollback as Rollback
    from gammafs.client.outputs import rollback_of as rollback_of
    from gammafs.client.signals import Interrupted as Interrupted
    from gammafs.errors import BadInput as BadInput
    from gammafs.errors import Failure as Failure
    from gammafs.lab.station import UnitFault as UnitFault
else:

    def __getattr__(name: str) -> object:
        if name not in _LIBRARY:
            raise AttributeError(f"module 'gammafs' has no attribute {name!r}")
        return getattr(importlib.import_module(f"gammafs.{_LIBRARY[name]}"), name)

    def __dir__() -> list[str]:
        return [*globals(), *_LIBRARY]
