"""Reads a spec's values, in one way whether they come from an option, a file or a script.

Each function raises BadInput with what to give instead, and its caller says where that was.
"""

import re
import string
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from numbers import Real

from gammafs.errors import BadInput
from gammafs.stored_format import MOST_NAME_CHARS
from gammafs.text import nearest_name, quote

_HEX = re.compile(r"(?:0x|\$)([0-9a-f]{1,4})|([0-9a-f]{1,4})h", re.IGNORECASE)
_MOST_ITEMS = 4096
# The units that a time may have, each in seconds.
SECONDS = {"": 1, "s": 1, "ms": 0.001}


def _is_small(value: Real) -> bool:
    """Whether a number is within ±1e12. It is not converted, since it may not fit a float."""
    return value < 1e12 and not value <= -1e12


def _text(value: object) -> str:
    """A value as text, as it would be typed in an option."""
    if isinstance(value, Real) and not isinstance(value, bool) and _is_small(value):
        return f"{float(value):.12f}".rstrip("0").rstrip(".")
    return value.replace("\xa0", " ").strip() if isinstance(value, str) else quote(value)


def items(value: object) -> tuple[str, ...]:
    """The items of a list, or of a text that has commas, semicolons or blanks between them."""
    if isinstance(value, str):
        value = re.findall(r"[^,;\s]+", value)
    if not isinstance(value, Iterable) or isinstance(value, Mapping):
        raise BadInput(f"give a list in [ ], not {quote(value)}")
    if len(listed := list(value)) > _MOST_ITEMS:
        raise BadInput(f"over the limit of {_MOST_ITEMS} items")
    return tuple(map(_text, listed))


def _whole_number(text: str) -> int:
    """The number that a text gives in decimal or in hex, or -1 if it gives none."""
    if match := _HEX.fullmatch(text):
        return int(match[1] or match[2], 16)
    return int(text) if text.isdecimal() and len(text) < 6 else -1


def greys(value: object) -> list[int]:
    """Two or more different grey levels, in decimal or in hex."""
    texts = items(value)
    greys = [_whole_number(text) for text in texts]
    if twice := [grey for grey, count in Counter(greys).items() if count > 1 and grey >= 0]:
        raise BadInput(
            f"{twice[0]} is listed twice; give different grey levels, one for each pair of voltages"
        )
    if len(greys) < 2 or min(greys) < 0:
        raise BadInput(
            "give two or more different grey levels, as in 0,64,255, or in hex with every one "
            "marked, as in 00h,40h,FFh; a datasheet's V1 to V14 are seven taps, at the greys that "
            "its source driver gives them"
        )
    unmarked = [grey for grey, text in zip(greys, texts, strict=True) if not _HEX.fullmatch(text)]
    # A grey up to 9 is the same in hex, and needs no mark.
    if len(unmarked) < len(greys) and any(grey > 9 for grey in unmarked):
        raise BadInput("some of these are in hex; mark every one, as in 00h,40h,FFh")
    return greys


def quantity(
    units: Mapping[str, float], low: float, high: float, wanted: str
) -> Callable[[object], float]:
    """Make the parser of a number from `low` to `high`, which may end in one of `units`.

    `units` has each unit's factor, and `wanted` says in an error what to give.
    """

    def parse(value: object) -> float:
        text = _text(value).lower()
        number = text.rstrip(string.ascii_lowercase + "%")
        is_plain = re.fullmatch(r"[0-9]{1,9}([.,][0-9]{0,12})?|[.,][0-9]{1,9}", number.strip())
        scale = units.get(text[len(number) :])
        if not (is_plain and scale):
            raise BadInput(f"give {wanted}")
        amount = (value if isinstance(value, float) else float(number.replace(",", "."))) * scale
        if not low <= amount <= high:
            raise BadInput(f"give {wanted}")
        return amount

    return parse


def whole(low: int, high: int) -> Callable[[object], int]:
    """Make the parser of a whole number from `low` to `high`."""

    def parse(value: object) -> int:
        number = _whole_number(_text(value))
        if not low <= number <= high:
            raise BadInput(f"give {low} to {high}")
        return number

    return parse


def one_of(*choices: str) -> Callable[[object], str]:
    """Make the parser of a word that must be one of `choices`, in any case."""

    def parse(value: object) -> str:
        if (text := _text(value).lower()) in choices:
            return text
        close = nearest_name(text, choices)
        hint = f"; did you mean {close}?" if close else ""
        raise BadInput(f"give {', '.join(choices)}, not {quote(value)}{hint}")

    return parse


def flag(value: object) -> bool:
    """True or false, which a file may also have in quotes."""
    if isinstance(value, bool):
        return value
    return one_of("true", "false")(value) == "true"


def name(value: object) -> str:
    """A short line of printable text, such as a panel's or a station's name."""
    text = _text(value) if isinstance(value, str | int) and not isinstance(value, bool) else ""
    if not text or not text.isprintable() or len(text) > MOST_NAME_CHARS:
        raise BadInput(f"give 1 to {MOST_NAME_CHARS} printable characters, not {quote(value)}")
    return text


def vcom(value: object) -> object:
    """What moves VCOM: a chip's label, a word such as "taps", a command, or a script's object."""
    if all(callable(getattr(value, method, None)) for method in ("range", "get", "set", "store")):
        return value
    if not isinstance(value, str | int | float | list | dict):
        raise BadInput("give a text, or an object with the methods range, get, set and store")
    is_command = isinstance(value, str) and value.strip().lower().startswith("command:")
    return _text(value) if is_command and _text(value).isprintable() else name(value)


def gamma(value: object) -> float | str:
    """A target: a gamma as a number, or "srgb", "bt1886" or "dicom", which GSDF also means."""
    standard = re.sub(r"[ ._-]", "", _text(value).lower()).replace("gsdf", "") or "dicom"
    if _text(value) and standard in ("srgb", "bt1886", "dicom"):
        return standard
    return quantity({"": 1}, 0.5, 5, "a gamma from 0.5 to 5, srgb, bt1886 or dicom")(value)


volts = quantity({"": 1, "v": 1, "mv": 0.001}, 0, 19, "volts from 0 to 19, as in 7.5")
millivolts = quantity({"": 1, "mv": 1, "v": 1000}, 1, 5000, "millivolts from 1 to 5000, as in 50")
levels = quantity({"": 1}, 0.001, 4096, "grey levels, as in 2.5")
percent = quantity({"": 1, "%": 1}, 0.001, 200, "a percentage, as in 5")
amount = quantity({"": 1}, 0.001, 1e9, "a number from 0.001 to a billion")
room_light = quantity({"": 1, "nit": 1, "nits": 1}, 0, 1000, "cd/m2 from 0 to 1000, as in 0.5")
settle = quantity(SECONDS, 0, 600, "seconds from 0 to 600, as in 0.25")
timeout = quantity(SECONDS, 0.001, 3600, "seconds from 0.001 to 3600")
