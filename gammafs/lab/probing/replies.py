"""Turns what a voltmeter printed, or a person typed, into DC volts."""

import re

from gammafs.text import quote

# A floating pin can read a little below zero.
_LEAST_VOLTS = -0.5
# No part's supply may be above 21 V.
_MOST_VOLTS = 25.0
# SCPI and Fluke say "overload" with 9.9E37 or more.
_OVERLOAD = 1e37
_MOST_CHARS = 80
_REPLY = re.compile(
    r"(?:[a-z][a-z0-9]{0,9}: ?|qm,)?"  # sigrok-cli's name for the channel, or an older Fluke's echo
    r"(?P<number>[+-]?(?:(?:[0-9]+[.,]?[0-9]*|[.,][0-9]+)(?:e[+-]?[0-9]{1,3})?|inf|nan|0?\.?o\.?l))"
    r"(?P<words>.*)"
)
# A Fluke acknowledges a command with a line of 0, before a reply that has commas.
_ACKNOWLEDGED = re.compile(r"^0[\r\n]++(?=qm,|[^,]*,[a-z])")
_UNIT = re.compile(r"([m\N{GREEK SMALL LETTER MU}u]?)v(?:olts?)?(?:_?dc)?")
_PER_VOLT = {"": 1, "m": 1e3, "\N{GREEK SMALL LETTER MU}": 1e6, "u": 1e6}
_HARMLESS = ("dc", "auto", "normal", "none")
_OVERLOADED = "an overload; set the meter to a range of 20 V or more"
# The words by which a meter says that this is not the pin's present DC voltage.
_REFUSED = {
    r"[km]?(ohms?|\N{GREEK SMALL LETTER OMEGA})": "in ohms; set the meter to DC volts",
    r"(m?v)?_?ac(\w*|\+dc)": "in AC volts; set the meter to DC volts",
    r"ol(_minus)?": _OVERLOADED,
    r"hold|min|max|avg|rel(ative)?": "a held or relative value; switch that mode off",
}


class NoVolts(ValueError):
    """A reply that is no pin's voltage. Its text is a sentence that says why."""


class NoNumber(NoVolts):
    """A reply that was not understood at all."""


def volts_in(reply: str) -> float:
    """The DC volts that a reply gives. Raises NoVolts if it gives none that a pin can have."""
    quoted = quote(reply.strip())
    text = reply.strip().replace("\N{MINUS SIGN}", "-").casefold()
    text = _ACKNOWLEDGED.sub("", text)
    not_understood = NoNumber(f"{quoted} is not one number of volts")
    if len(text) > _MOST_CHARS or not (match := _REPLY.fullmatch(text)):
        raise not_understood
    words = re.findall(r"[^\s,]+", match["words"])
    for pattern, what in _REFUSED.items():
        if any(re.fullmatch(pattern, word) for word in words):
            raise NoVolts(f"{quoted} is {what}")
    unit = _UNIT.fullmatch(words[0]) if words else None
    after_unit = words[1:] if unit else words
    if any(word not in _HARMLESS for word in after_unit):
        raise not_understood
    if match["number"].endswith(("l", "nan")):
        raise NoVolts(f"{quoted} is {_OVERLOADED}")
    prefix = unit[1] if unit else ""
    return possible(float(match["number"].replace(",", ".")) / _PER_VOLT[prefix])


def possible(volts: float) -> float:
    """Return `volts`, or raise NoVolts if no output can have that voltage."""
    if abs(volts) >= _OVERLOAD:
        raise NoVolts(f"{volts:g} is {_OVERLOADED}")
    if volts < _LEAST_VOLTS:
        raise NoVolts(f"{volts:g} V is below ground; are the leads the wrong way round?")
    if not volts <= _MOST_VOLTS:
        raise NoVolts(f"{volts:g} V is more than any output can be; for millivolts, add mV")
    return volts
