"""Lets a reader that trusts a file's size have the value that had that size.

Node and `tail` ask for just as many bytes as they were told of. If the value has grown since, they
would get its first digits, which look like a code.
"""

import math
from time import monotonic

_MOST_KEPT = 8


class Sizes:
    """The last value of each length that the kernel was given as one file's size."""

    def __init__(self) -> None:
        self._length = 0
        # By length: the last such value, and when another length took its place as the size.
        self._values: dict[int, bytes] = {}
        self._replaced_s: dict[int, float] = {}

    def tell(self, value: bytes) -> None:
        """Note that the kernel is being given this value's length as the size."""
        if len(value) != self._length:
            self._replaced_s.pop(len(value), None)
            self._replaced_s[self._length] = monotonic()
            self._length = len(value)
            if len(self._replaced_s) > _MOST_KEPT:
                oldest = next(iter(self._replaced_s))
                del self._replaced_s[oldest]
                self._values.pop(oldest, None)
        self._values[len(value)] = value

    def value(self, length: int, since_s: float) -> bytes | None:
        """The last value of this length, if that was the size at some time after `since_s`."""
        is_recent = self._replaced_s.get(length, math.inf) > since_s
        return self._values.get(length) if is_recent else None
