"""Units as a line meets them, sound and faulty, judged by the truth; also for tools/figures."""

import random
from dataclasses import dataclass

import numpy as np

from gammafs.lab.simulation.panel import KINDS
from tests.helpers import benches
from tests.helpers.panels import GREYS

RIG = benches.LINE_RIGS[0]
# Whether a later unit with the fault must fail, and the synthetic panel's options for it. The pins
# count from the highest, so the fifth is the upper one of tap 64 or 192.
FAULTS = {
    "a tenth of the light": (True, {"backlight": 0.1}),
    "two fifths of the light": (True, {"backlight": 0.4}),
    "black 200 times as bright": (True, {"black": 200}),
    "black 40 times as bright": (True, {"black": 40}),
    "flicker of 20% at its least": (True, {"least_flicker": 20}),
    "flicker of 10% at its least": (True, {"least_flicker": 10}),
    "greys 128 to 152 alike": (True, {"shorted": [128, 152]}),
    "greys 168 to 182 alike": (True, {"shorted": [168, 182]}),
    "greys 40 to 54 alike": (True, {"shorted": [40, 54]}),
    "greys 12 to 26 alike": (True, {"shorted": [12, 26]}),
    "greys 230 to 244 alike": (False, {"shorted": [230, 244]}),
    "greys 100 to 106 alike": (False, {"shorted": [100, 106]}),
    "greys 2 to 14 alike": (False, {"shorted": [2, 14]}),
    "an upper pin loses 2.5%": (True, {"leak": [5]}),
    "an upper pin loses 1.8%": (False, {"leak": [5], "leak_share": 0.018}),
    "a lower pin loses 2.5%": (False, {"leak": [11]}),
    "the highest pin loses 2.5%": (False, {"leak": [1]}),
    "an outer pin loses 10%": (True, {"leak": [2], "leak_share": 0.1}),
    "the highest pin stuck 1 V low": (False, {"stuck": [1], "stuck_volts": -1}),
    "video bit 8 stuck low": (True, {"stuck_bits": 8}),
    "video bit 8 stuck high": (True, {"high_bits": 8}),
    "video bit 4 stuck low": (False, {"stuck_bits": 4}),
    "a sensor 4% over its range": (True, {"backlight": 1, "clip": 433, "fold": 0.35}),
    "0.12 V of trapped charge": (False, {"trapped": 0.12}),
    "-0.06 V of trapped charge": (False, {"trapped": -0.06}),
    "an upper pin loses 2%": (True, {"leak": [5], "leak_share": 0.02}),
    "an open pin": (False, {"open": [3]}),
}


@dataclass(frozen=True)
class Unit(benches.Result):
    worst_error: float
    worst_dc_mv: float
    # The true DC at each tap, on the codes that the run left.
    tap_dc_mv: dict[int, float]

    @property
    def readings(self):
        return len(self.record["readings"])

    @property
    def overstates(self):
        return self.passed and abs(self.record["gamma"]["worst_error"]) > 1.5 * self.worst_error + 3

    @property
    def failed_checks(self):
        failed = [check["name"] for check in self.record["checks"] if check["result"] == "fail"]
        return failed or ["the bench"] * (not self.passed)


def kick_of(design):
    return round(0.12 + 0.23 * (design * 3 % 10) / 9, 3)


def _calibrate(board, kind, design, number, faults, **options):
    """A design has a kick of 0.12 to 0.35 V. Its units differ in their light too."""
    chance = random.Random(f"{design} {number}")
    own = {
        "kick": kick_of(design),
        "backlight": chance.uniform(0.85, 1.15),
        "black": 2 ** chance.uniform(-0.5, 1),
    }
    panel = benches.put_panel(board, RIG, design, kind, unit=number, **own | faults)
    if "clip" in faults:
        over = panel.true_luminance([255])[0] / benches.WHITE
        panel = benches.put_panel(
            board, RIG, design, kind, unit=number, **own | faults | {"clip": faults["clip"] * over}
        )
    result = benches.run(board, panel, "calibrate", *benches.RIGS[RIG][0], **options)
    light = np.array(panel.true_luminance(GREYS))
    errors = benches.GAMMA.grey((light - light[0]) / (light[-1] - light[0])) - GREYS
    dc = {tap: 1000 * (panel.true_vcom(tap) - panel.vcom_volts) for tap in benches.RIGS[RIG][1]}
    return Unit(*vars(result).values(), np.abs(errors).max(), benches.worst_dc_mv(panel), dc)


def first(board, kind, design, number=1, balance=False, **faults):
    benches.new_panel(board, RIG, design, kind)
    taps = benches.RIGS[RIG][1]
    return _calibrate(board, kind, design, number, faults, taps=taps, balance=balance)


def later(board, kind, design, first, number, options=None, **faults):
    benches.set_codes(board, first.record["codes"])
    return _calibrate(board, kind, design, number, faults, like=first.record, **options or {})


def each_pin_faulty(board, kind, design, first, **meter):
    """Later units, with a leak of 8% at each pin in turn, and with each pin bridged to the next."""
    (label,), taps = benches.RIGS[RIG]
    for pin in range(1, 2 * len(taps) + 1):
        yield later(board, kind, design, first, pin + 1, leak=[pin], leak_share=0.08, **meter)
    for pin in range(1, 2 * len(taps)):
        board.chip(label).set("shorted", f"OUT{pin} OUT{pin + 1}")
        yield later(board, kind, design, first, pin + 1, **meter)
    board.chip(label).set("shorted", "none")


def every_fault(board, benches_count):
    """The name and the record of a run for each fault of a unit, and for so many untidy benches."""
    for number, (name, (_, faults)) in enumerate(FAULTS.items(), 2):
        if number % 9 == 2:
            kind, design = KINDS[number // 9 % 3], number // 9
            sound = first(board, kind, design)
            yield "a sound first unit", sound.record
        yield f"a later unit, {name}", later(board, kind, design, sound, number, **faults).record
        yield f"a first unit, {name}", first(board, kind, design, number, **faults).record
    for names, result, _ in benches.faulty_line(board, benches_count):
        yield f"a later unit, {' and '.join(names)}", result.record
