"""A calibrator or a potentiometer of the board's own, behind a user's program or object."""

import contextlib
import re
import shlex
from collections.abc import Sequence
from numbers import Integral
from typing import Any, Protocol

from gammafs.client.rollback import Restorer, reason_of
from gammafs.errors import BadInput, Failure, Rollback
from gammafs.lab.programs import Command, reading, split
from gammafs.lab.vcom.base import LEAST_CODES, Vcom, codes_within, overlap
from gammafs.text import quote

# A step outside these volts was most likely given in millivolts, or in ohms.
_LEAST_STEP_VOLTS = 0.0001
_MOST_STEP_VOLTS = 0.25


class VcomCalibrator(Protocol):
    """A part that sets the board's VCOM. A method raises Failure if it cannot do its work."""

    def range(self) -> Sequence[float]:
        """The lowest code, the highest, and the volts a code, which may be negative."""

    def get(self) -> int:
        """The code that is set."""

    def set(self, code: int) -> None: ...

    def store(self) -> None:
        """Make the code that is set last through a power cycle."""


class Program:
    """The VcomCalibrator behind `--vcom command:CMD`. Making one runs nothing."""

    def __init__(self, text: str, timeout_s: float) -> None:
        self._command = Command(text, "--vcom", timeout_s)
        # Messages give the whole command, since its first word may be no more than `sh` or `ssh`.
        self.name = self._command.name = shlex.join(split(text, "--vcom"))

    def range(self) -> Sequence[float]:
        return self._numbers(
            "range", 3, "the lowest code, the highest and the volts of a step, as in 0 127 -0.017"
        )

    def get(self) -> int:
        return int(self._numbers("get", 1, "one code")[0])

    def set(self, code: int) -> None:
        self._command.run("set", str(code))

    def store(self) -> None:
        self._command.run("store")

    def _numbers(self, word: str, count: int, wanted: str) -> list[float]:
        """Run the program with `word`, and parse the `count` numbers that it prints.

        The first two are codes, so only a third may have a fraction. `wanted` describes them for an
        error.
        """
        text = self._command.run(word).strip()
        words = re.split(r"[,;]?\s+", text.replace("−", "-"))
        numbers = [*map(_code, words[:2]), *map(reading, words[2:])]
        if len(numbers) != count or None in numbers:
            raise Failure(f"'{self.name} {word}' printed {quote(text)}, and not {wanted}")
        return [number for number in numbers if number is not None]


def _code(word: str) -> int | None:
    """Parse a code in decimal, or in hex as i2cget prints it. Other text is None."""
    if not re.fullmatch(r"[+-]?([0-9]{1,9}|0x[0-9a-f]{1,8})", word, re.IGNORECASE):
        return None
    return int(word, 16 if "x" in word.lower() else 10)


class Calibrator(Vcom, Restorer):
    """A user's part as the thing that moves VCOM. As a `with` block, it guards the part's code."""

    is_users = True

    def __init__(self, part: VcomCalibrator | str, reach_volts: float, timeout_s: float) -> None:
        self._part = Program(part.partition(":")[2], timeout_s) if isinstance(part, str) else part
        self.command = str(getattr(self._part, "name", type(part).__name__))
        self.name = f"'{self.command}'"
        self.codes, self.volts_a_code = self._range()
        self.start = self._code = self._get()
        self._reach = overlap(self.codes, codes_within(reach_volts, self.step_volts, self.start))
        self._is_touched = False
        # What the user must do, if the starting code did not go back.
        self.left: str | None = None

    def _range(self) -> tuple[range, float]:
        """Ask the part for its codes and its volts a code, and raise unless they are plausible."""
        answer: Any = self._part.range()
        try:
            low, high, volts = answer
            codes, step_volts = range(low, high + 1), float(volts)
        except (TypeError, ValueError):
            codes = range(0)
        if not codes[1:]:  # It needs at least two.
            raise Failure(
                f"{self.name} gives its range as {quote(answer)}, and not as the lowest code, a "
                "higher one, and the volts a code"
            )
        if not _LEAST_STEP_VOLTS <= abs(step_volts) <= _MOST_STEP_VOLTS:
            raise Failure(
                f"{self.name} gives a step of {step_volts:g} V, which is not from "
                f"{_LEAST_STEP_VOLTS} to {_MOST_STEP_VOLTS} V either way; 17 mV is 0.017"
            )
        return codes, step_volts

    def _get(self) -> int:
        code: object = self._part.get()
        if not isinstance(code, Integral) or int(code) not in self.codes:
            ends = f"{self.codes[0]} to {self.codes[-1]}"
            raise Failure(f"{self.name} gives its code as {quote(code)}, which is not from {ends}")
        return int(code)

    def check_room(self) -> None:
        """Raise if too few codes are within reach to find a minimum."""
        if len(self._reach) < LEAST_CODES:
            raise BadInput(
                f"--reach and the range of {self.name} must leave it at least {LEAST_CODES} codes"
            )

    @property
    def code(self) -> int:
        return self._code

    @property
    def reach(self) -> range:
        return self._reach

    @property
    def pin_volts(self) -> float:
        return (self._code - self.start) * self.volts_a_code

    def set(self, code: int) -> None:
        """Set a code, unless it is set already: some parts wear with each write.

        The first write is read back.
        """
        if code != self._code:
            is_first = not self._is_touched
            self._is_touched = True
            self._part.set(code)
            self._code = code
            if is_first:
                self.check_held()

    def known_volts(self, code: int) -> None:
        return None

    def describe(self, code: int) -> str:
        return f"VCOM {code}"

    def check_held(self) -> None:
        if (code := self._get()) != self._code:
            raise Failure(f"{self.name} was set to {self._code}, and gives its code as {code}")

    def stop_at(self, end: int) -> str | None:
        is_last = end in (self.codes[0], self.codes[-1])
        return f"{end} is the last code of {self.name}" if is_last else None

    def store(self) -> None:
        self.check_held()
        self._part.store()

    def _put_back(self) -> tuple[Rollback | None, str | None]:
        if not self._is_touched:
            return None, None
        if problem := self._set_start():
            self.left = f"set {self.name} to {self.start} yourself, since {problem}"
            return Rollback.FAILED, self.left
        return Rollback.DONE, None

    def _set_start(self) -> str | None:
        """Set the starting code. Returns why it may not be back, if so.

        A read-back outweighs a failed write.
        """
        problem = None
        self._code = self.start
        try:
            self._part.set(self.start)
        except Exception as error:
            problem = reason_of(error)
        with contextlib.suppress(Exception):
            code = self._get()
            if code == self.start:
                return None
            return problem or f"it gives its code as {code}"
        return problem
