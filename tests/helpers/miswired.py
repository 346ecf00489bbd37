"""Boards for `probe`, and the faults to give them. tools/probe-figures uses them too."""

import random

import pytest

from gammafs.api.probe import probe
from gammafs.errors import Failure
from tests.helpers.support import SHAPES, i2c, spi

SPI_PARTS = ("el5225", "el5325a", "el5525", "el5625")
NAMES = {
    "el5225": [f"OUT{letter}" for letter in "ABCDEFGHIJ"],
    "el5325a": [f"OUT{letter}" for letter in "ABCDEFGHIJKL"],
    "el5525": [f"OUT{letter}" for letter in "ABCDEFGHIJKLMNOPQR"],
    "el5625": [*(f"OUT{letter}" for letter in "ABCDEFGHIJKLMNOPQR"), "VCOM"],
    "isl76534": [*(f"OUT{number}" for number in range(1, 15)), "VCOM"],
}
VOLTS = "refl = 2.0\nrefh = 13.0\n"


def limited(part, middle, room, step):
    """Limits of ± `room` volts about a falling table."""
    windows = (
        f"{name} = [{middle - step * n - room:.3f}, {middle - step * n + room:.3f}]"
        for n, name in enumerate(NAMES[part])
    )
    return f'{VOLTS}order = "descending"\nlimits = {{ {", ".join(windows)} }}'


def slow(*values):
    """A case that is left to the slow tests, where one like it runs with the others."""
    return pytest.param(*values, marks=pytest.mark.slow)


def pair(part, name, described=True, keys=""):
    """TOML for NAME.1 and NAME.2 on one bus. They reach to the supply and to ground."""
    if part == "isl76534":
        volts = "refin = 15.0\n" * described
        first, second = (f"{name}.1", volts + keys), (f"{name}.2", f"{volts}address = 0x75\n{keys}")
        return i2c(first, second, name=name)
    upper, lower = "refl = 7.5\nrefh = 15.0\n" * described, "refl = 0\nrefh = 7.5\n" * described
    return spi((part, f"{name}.1", upper + keys), (part, f"{name}.2", lower + keys), name=name)


# Each part twice on a bus that is named after it, and once more without references.
PAIRS = "".join(pair(part, part) + pair(part, f"bare-{part}", described=False) for part in SHAPES)


def labels(bus):
    return [f"{bus}.1", f"{bus}.2"]


def give_errors(board, chips, seed):
    """The datasheets' output errors, and a supply no higher than the highest reference."""
    for place, label in enumerate(chips):
        board.chip(label).set("error_seed", 100 * seed + place + 1)
        board.chip(label).set("supply_mv", 15000)


def by_name(board, change=lambda count, volts: volts):
    """A voltmeter that goes by the schematic. `change` gets each reading's number, from 1."""
    taken = []

    def read(label, channel):
        leads = (line.split() for line in board.chip(label).get("leads").splitlines())
        level = next((level for _, name, level in leads if name == channel), "z")
        taken.append(channel)
        return change(len(taken), 0.0 if level == "z" else float(level) / 1000)

    return read


def gaps(chip):
    """By pair of outputs, the millivolts between them when the record began, and at most."""
    rows = (line.split() for line in chip.get("gaps").splitlines() if line != "none")
    return {(one, other): (float(first), float(most)) for one, other, first, most in rows}


def run(board, *chips, voltmeter="sim", **options):
    """The record, whether or not the board passes."""
    try:
        return probe(
            board.mount, *chips, voltmeter=voltmeter, panel_unplugged=True, settle_s=0, **options
        )
    except Failure as failure:
        return failure.record


def named(record, label):
    """Every fault that the record offers for this chip."""
    findings = [finding for finding in record["findings"] if finding["chip"] == label]
    return {kind for finding in findings for kinds in finding["explanations"] for kind in kinds}


def faults(part, seed):
    """For the second chip of a pair: each fault's name, and the switches of which any one makes it.

    A switch is whether it is the bus's, its file, and its value.
    """
    draw = random.Random(seed)
    one, other = draw.sample(NAMES[part], 2)
    scale = 1 + draw.choice((-1, 1)) * draw.uniform(0.05, 0.2)
    stuck = f"{one}={draw.choice(('0', 'z', '15000', str(draw.randrange(15000))))}"
    of_pins = {
        "stuck_pin": [(False, "stuck", stuck)],
        "shorted_pins": [(False, "shorted", f"{one} {other}")],
        "swapped_pins": [(False, "swapped", f"{one} {other}")],
    }
    if part == "isl76534":
        return {
            "swapped_addresses": [(True, "reversed", 1)],
            "wrong_part": [(False, "part", "other")],
            "shifted_bits": [(False, "shift_bits", bits) for bits in (1, -1, 2, -2)],
            "not_following": [(False, "floating", 1), (False, "wp", 0), (False, "present", 0)],
            "wrong_references": [(False, "references", f"{15 * min(scale, 2 - scale):.3f}")],
            **of_pins,
        }
    return {
        "reversed_chain": [(True, "reversed", 1)],
        "miscounted_chain": [
            *((True, "chips_ahead", chips) for chips in (1, -1, 2)),
            (True, "extra_chips", -1),
        ],
        "wrong_part": [(False, "part", fitted) for fitted in SPI_PARTS if fitted != part],
        "shifted_bits": [(True, "shift_bits", bits) for bits in (1, -1, 2, -2)],
        "not_following": [(False, "deaf", 1), (False, "floating", 1)],
        "wrong_references": [
            (False, "references", f"0 {7.5 * scale:.3f}"),
            (False, "references", f"{draw.uniform(0.3, 2):.3f} 7.5"),
        ],
        **of_pins,
    }


def give_picture(board, chips, seed):
    """Codes as a panel might need them, with some gaps of over 1.5 V. Returns the earlier ones."""
    draw, earlier = random.Random(seed), {}
    for label in chips:
        chip = board.chip(label)
        earlier[label], steps = chip.codes, 2048 if "el5625" in label else 1024
        count = len(chip.read("gamma_table").split())
        chip.write("gamma_table", sorted(draw.sample(range(steps), count), reverse=True))
    return earlier


def put_back(board, codes):
    for label, table in codes.items():
        chip = board.chip(label)
        for channel, (now, code) in enumerate(zip(chip.codes, table, strict=True)):
            if now != code:
                chip.write(f"out_voltage{channel}_raw", code)


def watched(board, *chips, **options):
    """As `run`. The record also has `widened`: the most millivolts that any gap was widened to."""
    for label in chips:
        board.chip(label).set("gaps", 0)
    record = run(board, *chips, **options)
    seen = (gap for label in chips for gap in gaps(board.chip(label)).values())
    return record | {"widened": max((most for first, most in seen if most > first), default=0)}


def garbles(part, switches):
    """Whether a chip acts on other words than were sent, which leaves probe no hold on its gaps.

    An ISL76534's shifted codes are noticed in time, unless a second fault hides them.
    """
    thrown = {name: value for _, name, value in switches}
    if part == "isl76534":
        return thrown.get("shift_bits", 0) > 0 and len(switches) > 1
    fitted = thrown.get("part", part)
    # A smaller part with the same words leaves no output unwritten.
    harmless = fitted == part or (part != "el5625" and len(NAMES[fitted]) < len(NAMES[part]))
    return "shift_bits" in thrown or not harmless


def probe_with(board, bus, fault, switches, seed):
    """Throws the switches on the pair's second chip, probes both, and mends the board."""
    chip = board.chip(f"{bus}.2")
    give_errors(board, labels(bus), seed)
    codes = {label: board.chip(label).codes for label in labels(bus)}
    before = []
    for of_bus, name, value in switches:
        folder = chip.bus if of_bus else chip
        before.append((folder, name, "none" if name == "references" else folder.get(name)))
        folder.set(name, value)
    if chip.bus.get("kind") == "spi":
        # A real board has its fault already when the daemon sends the first codes.
        chip.write("resync", 1)
    try:
        return watched(board, *labels(bus), voltmeter=f"sim:seed={seed}", all_pins="_pin" in fault)
    finally:
        for folder, name, value in reversed(before):
            folder.set(name, value)
        for label in labels(bus):
            board.chip(label).write("resync", 1)
        put_back(board, codes)
