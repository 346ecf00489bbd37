"""Intersil TFT-LCD gamma chips as an IIO-style filesystem.

For scripts, `open_board` is the way in. The daemon imports this package too, so the library is
loaded only when one of its names is first used.
"""

import importlib
import sys
from typing import TYPE_CHECKING, Any

__version__ = "0.5.0"

DEFAULT_MOUNT = "/run/gammafs"
DEFAULT_CONFIG = "/etc/gammafs"
DEFAULT_STATE_DIR = "/var/lib/gammafs"
DEFAULT_RUNTIME_DIR = "/run/gammafs-live"

# Each name of the library, and its module. Type checkers read the same from the imports below.
_LIBRARY = {
    "Board": "api.board",
    "open_board": "api.board",
    "Bench": "api.bench",
    "UnitFault": "errors",
    "VcomCalibrator": "lab.vcom.calibrator",
    "Chip": "api.chip",
    "Difference": "api.chip",
    "ProbeFailed": "errors",
    "Applied": "api.profiles",
    "Compared": "api.profiles",
    "BenchRecord": "records",
    "CalibrationRecord": "records",
    "ChipPresets": "records",
    "ChipSnapshot": "records",
    "HealthRecord": "records",
    "MeasureRecord": "records",
    "ProbeRecord": "records",
    "StoreRecord": "records",
    "TuneRecord": "records",
    "VcomRecord": "records",
    "NotStored": "errors",
    "StoreInterrupted": "errors",
    "NotRestored": "errors",
    "Rollback": "errors",
    "rollback_of": "errors",
    "Interrupted": "errors",
    "BadInput": "errors",
    "BenchFault": "errors",
    "Failure": "errors",
}
__all__ = [
    "DEFAULT_CONFIG",
    "DEFAULT_MOUNT",
    "DEFAULT_RUNTIME_DIR",
    "DEFAULT_STATE_DIR",
    "Applied",
    "BadInput",
    "Bench",
    "BenchFault",
    "BenchRecord",
    "Board",
    "CalibrationRecord",
    "Chip",
    "ChipPresets",
    "ChipSnapshot",
    "Compared",
    "Difference",
    "Failure",
    "HealthRecord",
    "Interrupted",
    "MeasureRecord",
    "NotRestored",
    "NotStored",
    "ProbeFailed",
    "ProbeRecord",
    "Rollback",
    "StoreInterrupted",
    "StoreRecord",
    "TuneRecord",
    "UnitFault",
    "VcomCalibrator",
    "VcomRecord",
    "open_board",
    "rollback_of",
]

if TYPE_CHECKING:
    from gammafs.api.bench import Bench
    from gammafs.api.board import Board, open_board
    from gammafs.api.chip import Chip, Difference
    from gammafs.api.profiles import Applied, Compared
    from gammafs.errors import (
        BadInput,
        BenchFault,
        Failure,
        Interrupted,
        NotRestored,
        NotStored,
        ProbeFailed,
        Rollback,
        StoreInterrupted,
        UnitFault,
        rollback_of,
    )
    from gammafs.lab.vcom.calibrator import VcomCalibrator
    from gammafs.records import (
        BenchRecord,
        CalibrationRecord,
        ChipPresets,
        ChipSnapshot,
        HealthRecord,
        MeasureRecord,
        ProbeRecord,
        StoreRecord,
        TuneRecord,
        VcomRecord,
    )
else:

    def __getattr__(name: str) -> object:
        if name not in _LIBRARY:
            raise AttributeError(f"module 'gammafs' has no attribute {name!r}")
        return getattr(importlib.import_module(f"gammafs.{_LIBRARY[name]}"), name)

    def __dir__() -> list[str]:
        return [*globals(), *_LIBRARY]


class _ReleasedPaths:
    """An import hook that lets `_released` answer for the paths and names of earlier releases."""

    @staticmethod
    def find_spec(name: str, folders: Any, target: object = None) -> Any:
        # Every pytest run imports the plugin, which must cost it nothing more.
        exempt = ("gammafs._released", "gammafs.pytest_plugin")
        if not name.startswith("gammafs.") or name.startswith(exempt):
            return None
        return importlib.import_module("gammafs._released").find_spec(name, folders)


# The hook comes first, or Python would load a moved package's modules again under their old paths.
sys.meta_path.insert(0, _ReleasedPaths())
