"""The file `claims`, in which programs tell each other which chips they are working on.

A claim belongs to one open of the file, so the kernel ends it with its process. It keeps out other
claims, and no write.
"""

import errno
from collections.abc import Callable, Container
from functools import partial

from gammafs.errors import Fault
from gammafs.fs.tree import Attribute, Store
from gammafs.iio.values import parse_text
from gammafs.text import one_line, quote

_NONE = "none"
_MOST_NAME_CHARS = 200


class Claims(Attribute):
    def __init__(self, labels: Container[str], on_refusal: Callable[[Fault], None]) -> None:
        super().__init__(self._show, partial(self._claim, None), on_refusal)
        self._labels = labels
        # By label, the open file that holds the chip, and the name that it gave.
        self._holders: dict[str, tuple[object, str]] = {}

    def store_for(self, opening: object) -> Store:
        return partial(self._claim, opening)

    def closed(self, opening: object) -> None:
        others = {label: held for label, held in self._holders.items() if held[0] is not opening}
        if others != self._holders:
            self._holders = others
            self.notify()

    def _show(self) -> str:
        return "\n".join(f"{label}: {name}" for label, (_, name) in self._holders.items()) or _NONE

    def _claim(self, opening: object, data: bytes) -> None:
        """All of the chips or none, in place of those that this open file had."""
        labels, name = _parse(parse_text(data))
        for label in labels:
            if label not in self._labels:
                raise Fault(errno.EINVAL, f"no chip is called {quote(label)}")
            holder, theirs = self._holders.get(label, (opening, name))
            if holder is not opening:
                raise Fault(errno.EBUSY, f"{label} is claimed by {theirs}")
        claimed = dict.fromkeys(labels, (opening, name))
        if claimed != {label: held for label, held in self._holders.items() if held[0] is opening}:
            self.closed(opening)
            self._holders |= claimed
            self.notify()


def _parse(text: str) -> tuple[list[str], str]:
    labels, _, name = (part.strip() for part in text.partition(":"))
    if text.lower() == _NONE:
        return [], ""
    if not (labels and 0 < len(name) <= _MOST_NAME_CHARS):
        raise Fault(
            errno.EINVAL,
            f"write labels, a colon and a name of up to {_MOST_NAME_CHARS} characters, or {_NONE}",
        )
    return labels.split(), one_line(name)
