"""Tells by their titles which columns of a meter's export hold the volts, greys and luminance.

A role scores each title, given the names of all titles in the header. A higher score is surer, and
0 rules the title out.
"""

import re

from gammafs.client.sheets.columns import Role, Title, titled

CANDELAS_PER_UNIT = {"cd/m2": 1.0, "cd/m^2": 1.0, "nit": 1.0, "nits": 1.0, "nt": 1.0, "fl": 3.426}
# Units of what T and t stand for when they are not transmission.
NOT_LIGHT = re.compile(r"k|kelvin|.?[cf]|deg.*|[mu\xb5]?s|secs?|seconds?|min|h|m?v|m?a|mm|nm")
# The words for transmission, without the T that may stand for other things.
TRANSMISSION = ("transmission", "transmittance", "trans")
GREYS_IN_PERCENT = ("% white", "% grey", "% gray", "% stimulus", "ire")

_VOLT_UNIT = re.compile(r"m?v([ ,]?(rms|dc))?|volts?")
_GREYS = frozenset(
    f"{colour}{rest}"
    for colour in ("grey", "gray")
    for rest in ("", " level", "level", "scale", " scale")
)


def _volts_score(title: Title, names: frozenset[str]) -> int:
    in_volts = bool(_VOLT_UNIT.fullmatch(title.unit))
    if title.name in ("volts", "voltage", "volt", "vrms"):
        return 7 if in_volts else 6
    if title.name == "v":
        if in_volts:
            return 5
        # Beside u, a small v is a chromaticity. So is a capital one in a table of grey levels.
        chromaticity = "u" in names and (title.text[0] == "v" or bool(names & _GREYS))
        return 0 if chromaticity or title.unit else 4
    if re.fullmatch(r"vlc|vdata|swing|(applied|drive|lc|data|cell) voltage", title.name):
        return 3
    return 2 if in_volts else 0


def _luminance_score(title: Title, names: frozenset[str]) -> int:
    luminous = title.unit in CANDELAS_PER_UNIT
    if title.name in ("luminance", "lum", "brightness", "lv", *TRANSMISSION):
        return 7 if luminous or title.unit == "%" else 6
    if luminous:
        return 5 if title.name in ("l", "y") else 3
    if NOT_LIGHT.fullmatch(title.unit):
        return 0
    if title.name == "y":
        # Beside x, it is a chromaticity, unless it is the capital Y of XYZ or Yxy.
        if title.text[0] == "Y":
            return 4
        return 0 if "x" in names and title.text[0] == "y" else 1
    if title.name == "t":
        return 2 if title.unit == "%" else 1
    return 4 if title.name == "l" else 0


ROLES = [
    Role("volts", _volts_score, "volts or V"),
    titled(
        "grey",
        ["grey", *sorted(_GREYS - {"grey"})],
        ["gl", "ddl", "level"],
        [*GREYS_IN_PERCENT, "stimulus"],
    ),
    Role("luminance", _luminance_score, "luminance, Lv or transmission"),
]
