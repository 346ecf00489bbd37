"""Who reads a pin: a person, a program, or the simulator."""

import random
import re
import sys
import time
from collections.abc import Callable
from typing import NamedTuple

from gammafs.client.tree import AttributeFolder, Tree
from gammafs.errors import BadInput, Failure
from gammafs.lab.probing.replies import NoNumber, NoVolts, possible, volts_in
from gammafs.lab.probing.subject import Subject
from gammafs.lab.programs import Command, ask
from gammafs.text import quote

FORMS = "manual, command:CMD or sim"

# A handheld meter may give the same reply for this long, however often it is asked.
_UPDATE_S = 0.5
# The most by which a seeded simulated voltmeter is off, as parts of the reading: in all of its
# readings alike, and anew in each.
_SIM_GAIN_ERROR = 0.004
_SIM_NOISE = 0.001


class Touch(NamedTuple):
    """A pin to read. `again` says that an earlier reading at this code is in doubt."""

    subject: Subject
    channel: int
    expected_volts: float | None
    again: bool


Voltmeter = Callable[[Touch], float]


def choose_voltmeter(name: str, tree: Tree, settle_s: float, timeout_s: float) -> Voltmeter:
    """Make the voltmeter that a `--voltmeter` text names."""
    kind, _, argument = name.partition(":")
    match kind.lower():
        case "manual" if not argument:
            return _Person().read
        case "command":
            command = Command(argument, "--voltmeter", timeout_s)
            return by_name(lambda *pin: volts_in(command.run(*pin)), settle_s)
        case "sim":
            return _SimulatedVoltmeter(tree, argument).read
    raise BadInput(f"--voltmeter: {quote(name)} is unknown; use {FORMS}")


def by_name(read: Callable[[str, str], float], settle_s: float) -> Voltmeter:
    """Make a voltmeter of a function that takes a chip's label and a channel's name.

    It waits `settle_s` before each reading, and longer before one that is repeated.
    """

    def voltmeter(touch: Touch) -> float:
        time.sleep(settle_s + _UPDATE_S if touch.again and settle_s else settle_s)
        label, name = touch.subject.label, touch.subject.names[touch.channel]
        try:
            return possible(float(read(label, name)))
        except NoVolts as problem:
            raise Failure(f"{label} {name}: the voltmeter's {problem}") from None

    return voltmeter


class _Person:
    """`--voltmeter manual`: the user is asked for each reading."""

    def __init__(self) -> None:
        self._subject: Subject | None = None

    def read(self, touch: Touch) -> float:
        subject = touch.subject
        if subject is not self._subject:
            self._subject = subject
            _say(_introduce(subject))
        question = f"{subject.label} {subject.pin(touch.channel)}"
        if touch.again:
            question = f"Check the tip, and read again: {question}"
        if touch.expected_volts is not None:
            question += f", about {touch.expected_volts:.2f} V"
        while True:
            try:
                return volts_in(ask(f"{question}:"))
            except NoNumber:
                _say("Type the volts, as in 7.52, 7,52 or 7520 mV. Ctrl-C stops.")
            except NoVolts as problem:
                _say(str(problem))


def _introduce(subject: Subject) -> str:
    """What to tell the user before a chip's first reading."""
    package = subject.part.package
    text = (
        f"{subject.label} is an {subject.part.name.upper()}, in a {len(package.leads)}-lead "
        f"{package.name}. Put the black lead on the board's ground, away from the chip."
    )
    if "OUT" in package.leads:
        text += " For its outputs' pin numbers, see the datasheet's drawing."
    return text


def _say(text: str) -> None:
    print(text, file=sys.stderr)


class _SimulatedVoltmeter:
    """`--voltmeter sim`, which reads the simulated chips' leads.

    It is exact to a millivolt. With a seed, it is within 0.5%, and shows hundredths of a volt.
    """

    def __init__(self, tree: Tree, options: str) -> None:
        if not tree.simulated:
            raise BadInput(
                "--voltmeter sim needs simulated chips; start the daemon with --simulate"
            )
        if not (match := re.fullmatch(r"(?:seed=([0-9]{1,9}))?", options, re.IGNORECASE)):
            raise BadInput(f"--voltmeter: {quote(options)} is unknown; use sim or sim:seed=N")
        self._folder = tree.mount / "sim"
        self._random = random.Random(f"voltmeter {match[1]}") if match[1] else None
        self._gain_error = self._random.uniform(-1, 1) * _SIM_GAIN_ERROR if self._random else 0.0

    def read(self, touch: Touch) -> float:
        volts = self._touch(touch.subject, touch.subject.names[touch.channel])
        if not self._random:
            return round(volts, 3)
        return round(volts * (1 + self._gain_error + self._random.uniform(-1, 1) * _SIM_NOISE), 2)

    def _touch(self, subject: Subject, name: str) -> float:
        """The true volts on the lead that a person would take for the output `name`.

        A person counts pins, unless the package is plainly another.
        """
        chip = AttributeFolder(subject.label, self._folder / subject.label)
        leads = [line.split() for line in chip.read("leads").splitlines()]
        if chip.read("part") in subject.part.larger_twins:
            number = str(subject.part.package.number(name))
            millivolts = [level for lead, _, level in leads if lead == number]
        else:
            millivolts = [level for _, lead, level in leads if lead == name]
        return 0.0 if millivolts in ([], ["z"]) else float(millivolts[0]) / 1000
