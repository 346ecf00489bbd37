"""Untidy benches and production lines, judged by the truth; also for tools/figures."""

import contextlib
import random
from dataclasses import dataclass

import gammafs
from gammafs.client.tree import Tree
from gammafs.lab.maths.targets import Target
from tests.helpers import rules
from tests.helpers.panels import ALL_RIGS as RIGS
from tests.helpers.panels import EVERY_RIG, light_up, true_rms

GAMMA = Target(2.2, 255)
WHITE = 450
MOST_VCOM_CODES = 3
# For each kind of fault, options of the synthetic panel. A reading's number is drawn up to `last`.
FAULTS = {
    "noisy": lambda r, last: {
        "noise": r.uniform(0.005, 0.03),
        "flicker_noise": r.uniform(0.02, 0.05),
    },
    "coarse": lambda r, last: {
        "scale": (scale := r.choice([1, 1 / 500, 2])),
        "resolution": scale * WHITE / r.uniform(500, 1023),
        "dark_noise": r.uniform(0, 0.2),
        "flicker_resolution": 0.1,
    },
    "drifting": lambda r, last: {"sag": r.uniform(-0.1, 0.2)},
    "clipping": lambda r, last: {"clip": WHITE * r.uniform(0.6, 1.0)},
    "dimmed": lambda r, last: {
        "dim": r.uniform(0.4, 0.9),
        "dim_at": r.randint(1, last),
        "dim_for": r.choice([1, 1, 2, 8]),
    },
    "stepping": lambda r, last: {
        "dim": r.uniform(0.5, 1.2),
        "dim_at": r.randint(2, last),
        "dim_for": 0,
    },
    "lagging": lambda r, last: {"lag_from": r.randint(1, last)},
    "stale flicker": lambda r, last: {"stale_from": r.randint(1, last)},
    "slow": lambda r, last: {"settling_s": r.uniform(0.03, 0.15)},
    "stray light": lambda r, last: {"stray": r.uniform(0.2, 5)},
    "overdriven": lambda r, last: {"turn": r.uniform(0.85, 0.93)},
    "threshold": lambda r, last: {"threshold": r.uniform(-0.3, 0.3)},
    "stuck": lambda r, last: {
        "stuck": r.choice([[1], [2], [4], [6], [7], [9], [13], [3, 12], [4, 11], [15]]),
        "stuck_volts": r.choice([0, r.uniform(-0.3, 0.3), r.uniform(-3, 3)]),
    },
    "wrong pattern": lambda r, last: {
        "inversion": r.choice(["row", "column", "2-dot"]),
        "least_flicker": 0.5,
        "flicker_noise": 0.2,
    },
    "flicker range": lambda r, last: {"flicker_range": r.uniform(20, 100)},
    "flicker in dB": lambda r, last: {"flicker_db": 1},
    "shallow flicker": lambda r, last: {"flicker_gain": r.uniform(0.05, 0.3)},
    "noisy in the dark": lambda r, last: {"flicker_dark": r.uniform(0.02, 0.4)},
    "least light": lambda r, last: {"least_light": r.uniform(1, 15)},
    "ripple": lambda r, last: {"ripple": r.uniform(0.01, 0.2)},
}
# No bench with only these should be refused.
HARMLESS = {"noisy", "coarse", "drifting"}
OF_THE_UNIT = {"overdriven", "threshold", "stuck"}
LINE_RIGS = ["ISL76534, 7 taps", "EL5625, 7 taps"]


@dataclass(frozen=True)
class Result:
    record: dict
    # The truth, after the run.
    rms_error: float
    vcom_codes_off: float | None

    @property
    def passed(self):
        return self.record["ok"]

    @property
    def is_wrong_pass(self):
        reported = self.record.get("rms_error")
        if self.passed and reported is not None and self.rms_error > 1 + 1.25 * reported:
            return True
        set_vcom = self.record["command"] == "vcom" or self.record.get("vcom")
        return bool(self.passed and set_vcom and self.vcom_codes_off > MOST_VCOM_CODES)


def run(board, panel, command, *labels, **options):
    """Runs a command of the library on the fixture's panel."""
    bench = gammafs.Bench(gammafs.open_board(board.mount, notify=lambda _: None), "sim")
    with contextlib.suppress(gammafs.Failure):
        getattr(bench, command)(*labels, **options)
    if "checks" in bench.record:
        rules.hold(bench.record)
    off = None
    if panel.wiring.vcom:
        device = Tree(board.mount).device(panel.wiring.vcom[0])
        off = abs(panel.vcom_volts - panel.true_vcom(127)) / device.step_volts
    return Result(bench.record, true_rms(panel, GAMMA), off)


def put_panel(board, rig, seed, kind, **options):
    """The codes stay, and the panel is replaced."""
    board.write("sim/_panel", "")
    labels, taps = EVERY_RIG[rig]
    return board.panel(*labels, taps=taps, seed=seed, kind=kind, white=WHITE, **options)


def new_panel(board, rig, seed, kind):
    board.write("sim/_panel", "")
    return light_up(board, rig, seed, kind=kind, white=WHITE)


def draw_faults(number):
    """Every other bench has two."""
    chance = random.Random(f"faults {number}")
    # A third are of the harmless kinds, so that their refusals can be counted.
    kinds = sorted(HARMLESS if number % 3 == 0 else FAULTS)
    return chance.sample(kinds, 1 + number % 2)


def fault_options(names, number, last, rig):
    chance, options = random.Random(f"bench {number}"), {}
    for name in names:
        options |= FAULTS[name](chance, last)
    if "stuck" in options:
        # The pins are drawn for seven taps. The lower half and VCOM move along with more.
        more = 2 * (len(RIGS[rig][1]) - 7)
        options["stuck"] = [pin + more * (pin > 7) for pin in options["stuck"]]
        if len(RIGS[rig][0]) == 2:
            options["stuck"] = [min(pin, 13 + more) for pin in options["stuck"]]
    return options


def nudge_vcom(board, panel, volts):
    label, channel = panel.wiring.vcom
    chip, step = board.chip(label), Tree(board.mount).device(label).step_volts
    chip.write(f"out_voltage{channel}_raw", chip.codes[channel] + round(volts / step))


def faulty_bench(board, number):
    """The faults' names, and the Results of tune, measure and vcom on that bench."""
    chance, names = random.Random(number), draw_faults(number)
    rig, kind = chance.choice(list(RIGS)), chance.choice(["tn", "va", "ips"])
    labels, taps = RIGS[rig]
    sound = new_panel(board, rig, number, kind)

    def panel(last):
        return put_panel(board, rig, number, kind, **fault_options(names, number, last, rig))

    def judged(last, command, *labels, **options):
        faulty = panel(last)
        faulty.true_luminance([0])  # A stuck pin sticks where it is now.
        return run(board, faulty, command, *labels, **options)

    results = [judged(12 * len(taps), "tune", *labels, taps=taps), judged(35, "measure")]
    if sound.wiring.vcom:
        nudge_vcom(board, sound, chance.uniform(-0.7, 0.7))
        results.append(judged(24, "vcom", *labels, inversion=chance.choice(["dot", "auto"])))
    return names, results


def first_unit(board, rig, seed, kind):
    """Its record."""
    labels, taps = RIGS[rig]
    if (design := new_panel(board, rig, seed, kind)).wiring.vcom:
        nudge_vcom(board, design, 0.2)
    panel = put_panel(board, rig, seed, kind, unit=1)
    result = run(board, panel, "calibrate", *labels, taps=taps)
    assert result.passed, result.record["error"]
    return result.record


def later_unit(board, rig, seed, kind, first, unit, store=False, **options):
    panel = put_panel(board, rig, seed, kind, unit=unit, **options)
    set_codes(board, first["codes"])
    panel.true_luminance([0])  # A stuck pin sticks where it is now.
    return run(board, panel, "calibrate", *RIGS[rig][0], like=first, store=store)


def faulty_line(board, count):
    """For each unit: its faults' names, its Result, and whether anything was stored."""
    for number in range(count):
        if number % 20 == 0:
            rig, kind = LINE_RIGS[number // 20 % 2], ("tn", "va", "ips")[number // 20 % 3]
            design, chip = number, board.chip(RIGS[rig][0][0])
            first = first_unit(board, rig, design, kind)
        names, stores = draw_faults(number), chip.read("stores")
        options = fault_options(names, number, 24, rig)
        result = later_unit(board, rig, design, kind, first, 2 + number, store=True, **options)
        yield names, result, chip.read("stores") != stores


def set_codes(board, codes):
    for label, own in codes.items():
        for channel, code in enumerate(own):
            board.chip(label).write(f"out_voltage{channel}_raw", code)


def worst_dc_mv(panel):
    """At greys 32 to 224."""
    vcom = panel.vcom_volts
    return 1000 * max(abs(panel.true_vcom(grey) - vcom) for grey in range(32, 225, 8))
