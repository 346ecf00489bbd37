"""The readings that a user has typed, kept so that none has to be typed twice."""

import csv
import math
import tempfile
from collections.abc import Mapping

from gammafs.client.sheets import grid
from gammafs.errors import BadInput
from gammafs.lab.programs import reading
from gammafs.text import quote, read_limited

# The columns that tell one reading from another.
# `run` stands for the command and the codes that it began with.
_KEYS = ("run", "stage", "grey", "code", "inversion")
_COLUMNS = (*_KEYS, "reading")
# The column with the unit's serial number. Files from 0.2.0 lack it.
_UNIT = "unit"
_MOST_BYTES = 1 << 20
# What may be typed in place of a flicker.
WORDS = {"over": math.inf, "dark": -math.inf}

Key = tuple[str, ...]


class Typed:
    """The readings that were typed so far, in their order.

    A run that is begun again asks for the same readings in the same order, and gets these.
    """

    def __init__(self, path: str) -> None:
        """`path` is the file that `load` reads, or is empty."""
        self.run = ""
        self.serial: str | None = None
        self.warnings: list[str] = []
        self._path = path
        self._readings: list[tuple[Key, float]] = []
        # How many of them the run has had since it last began.
        self._given = 0

    def __len__(self) -> int:
        return len(self._readings)

    @property
    def _unit(self) -> str:
        """The serial number, in a form that no spreadsheet takes for a number or a formula."""
        return f"serial {self.serial!a}" if self.serial else "no serial number"

    def _key(self, entry: Mapping[str, object]) -> Key:
        cells = {**entry, "run": self.run}
        return tuple(str(cells.get(key, "")) for key in _KEYS)

    def add(self, entry: Mapping[str, object], value: float) -> None:
        self._readings.append((self._key(entry), value))
        self._given = len(self._readings)

    def take_back(self) -> None:
        """Forget the last reading, and have `recall` begin again from the first."""
        self._readings.pop()
        self._given = 0

    def recall(self, coming: Mapping[str, object]) -> float | None:
        """Return the next typed value, if it is of the coming reading.

        Otherwise the run has gone another way, and the remaining values are dropped.
        """
        if self._given < len(self._readings):
            key, value = self._readings[self._given]
            if key == self._key(coming):
                self._given += 1
                return value
            if self._path and not self._given:
                raise BadInput(
                    f"{self._path}: its readings are of another command, or other starting codes"
                )
            del self._readings[self._given :]
        return None

    def load(self) -> None:
        """Take over the readings that an earlier run of this unit saved, if a file was named."""
        if not self._path:
            return
        data = read_limited(self._path, _MOST_BYTES, "too large for typed readings")
        for start in grid.starts(self._path, data):
            titles = [cell.lower() for cell in start.cells]
            if set(titles) >= set(_COLUMNS):
                break
        else:
            raise BadInput(f"{self._path}: not the typed readings of a run that ended early")
        for line, cells in start.body:
            row = dict(zip(titles, cells, strict=False))
            if (unit := row.get(_UNIT, self._unit)) != self._unit:
                raise BadInput(
                    f"{self._path}: its readings are of another unit ({unit})"
                    "; for this one, give --meter manual"
                )
            *key, text = (row.get(title, "") for title in _COLUMNS)
            if (value := WORDS.get(text.lower(), reading(text))) is None:
                raise BadInput(f"{self._path}, line {line}: {quote(text)} is not a reading")
            self._readings.append((tuple(key), value))
        self.warnings.append(f"readings were taken over from an earlier run, in {self._path}")
        if self.serial and _UNIT not in titles:
            self.warnings.append(f"{self._path} does not say which unit its readings are of")

    def save(self) -> str:
        """Write the readings to a new temporary file, and return its path.

        The working folder may be the tree, where no file can be made.
        """
        with tempfile.NamedTemporaryFile(
            "w", prefix="gammafs-typed-", suffix=".csv", delete=False
        ) as file:
            words = {value: word for word, value in WORDS.items()}
            rows = [
                (*key, words.get(value, f"{value:.12g}"), self._unit)
                for key, value in self._readings
            ]
            csv.writer(file, lineterminator="\n").writerows([(*_COLUMNS, _UNIT), *rows])
        return file.name
