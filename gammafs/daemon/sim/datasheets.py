"""Each part's leads and analogue figures, as the simulator reads them from the datasheets.

`parts.py` has many of the same facts. They are kept apart, so that a mistake in one shows.
"""

from typing import NamedTuple


class Datasheet(NamedTuple):
    """What one part's datasheet says of its outputs."""

    outputs: tuple[str, ...]
    # The leads that carry an analogue level, where the pin list numbers them.
    numbers: dict[int, str]
    typical_error_volts: float = 0.020
    bow: float = 1.3 / 1024  # the integral nonlinearity, as a part of the span
    headroom_volts: float = 0.150
    test_references: tuple[float, float] = (2.0, 13.0)
    output_ohms: float = 1.5  # the worst load regulation, in mV/mA

    @property
    def has_vcom(self) -> bool:
        return self.outputs[-1] == "VCOM"


def _lettered(letters: str) -> tuple[str, ...]:
    return tuple(f"OUT{letter}" for letter in letters)


def _row(first: int, letters: str) -> dict[int, str]:
    """Leads in a row from number `first` on: a letter for each output, and a dash for ground."""
    return {
        number: "GND" if letter == "-" else f"OUT{letter}"
        for number, letter in enumerate(letters, first)
    }


DATASHEETS = {
    "el5225": Datasheet(
        _lettered("ABCDEFGHIJ"),
        {8: "REFH", 9: "REFL", 11: "GND", 12: "CAP"} | _row(13, "JIH-GFED-CBA"),
    ),
    "el5325a": Datasheet(
        _lettered("ABCDEFGHIJKL"),
        {9: "REFH", 10: "REFL", 12: "GND", 13: "CAP"} | _row(15, "LKJ-IHGFED-CBA"),
    ),
    "el5525": Datasheet(
        _lettered("ABCDEFGHIJKLMNOPQR"),
        {12: "REFH", 13: "REFL", 14: "GND", 15: "CAP"} | _row(18, "RQPONM-LKJ-IHGFED-CBA"),
    ),
    "el5625": Datasheet(
        (*_lettered("ABCDEFGHIJKLMNOPQR"), "VCOM"),
        {1: "OUTA", 22: "VCOM", 23: "GND", 25: "REFL", 26: "REFH", 28: "CAP", 29: "GND"}
        | _row(12, "RQPONMLKJ")
        | _row(31, "IHGFEDCB"),
        bow=1.3 / 2048,
        headroom_volts=0.200,
        output_ohms=3.0,
    ),
    "isl76534": Datasheet(
        (*(f"OUT{n}" for n in range(1, 15)), "VCOM"),
        {9: "REFIN", 11: "GND", 23: "GND", 26: "GND", 27: "VCOM"},
        typical_error_volts=0.015,
        bow=2 / 1024,
        test_references=(0.0, 14.75),
        output_ohms=5.0,
    ),
}
