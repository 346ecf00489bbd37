"""What each fault would put on a pin, from the frames that docs/chips.md describes."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from gammafs.lab.probing.findings import Cause, Kind
from gammafs.lab.probing.levels import Fixed, Level, Steady
from gammafs.lab.probing.probe import VoltReading, Write
from gammafs.lab.probing.subject import Subject
from gammafs.parts import PARTS, Part

_WORD_BITS = 16
_OSCILLATOR_BIT = 1 << 14
# How far off a count of chips or of bits is looked for.
_SLIPS = (1, -1, 2, -2)
# What the voltmeter finds on the leads that are no outputs.
_OTHER_LEADS: dict[str, Level] = {
    "GND": Fixed(-0.1, 0.1),
    "CAP": Fixed(1.0, 1.6),
    "REFL": 0.0,
    "REFH": 1.0,
}

STILL = Cause(Kind.NOT_FOLLOWING, "its outputs do not move with their codes")


class Mix(NamedTuple):
    """The pin of `channel` takes this `share` of its voltage from the channel `other`."""

    channel: int
    other: int
    share: float


@dataclass(frozen=True)
class Suspect:
    """One way in which a board can differ from its description. The defaults are a sound one."""

    cause: Cause | None = None
    # For each described chip, the place on the bus whose words it gets, or None if it gets none.
    places: Mapping[Subject, int | None] | None = None
    # By how many bits to the left the words arrive.
    wire_shift: int = 0
    # By how many bits to the left a code moves between its register and its DAC.
    code_shift: int = 0
    # The part that is on the board in place of the described one.
    fitted: Part | None = None
    # The voltmeter was put on the pin with the described part's number.
    by_number: bool = False
    # The channel whose pin does not move.
    stuck: int | None = None
    # The gamma outputs are wired in the opposite order.
    mirrored: bool = False
    # A pin is shorted to another, or swapped with it.
    mixed: Mix | None = None


SOUND = Suspect()


class ChipReadings(NamedTuple):
    """One chip's readings, with every write since the first that was made for them."""

    subject: Subject
    readings: list[VoltReading]
    # Every described chip on its bus; on SPI, nearest to the host first.
    bus: Sequence[Subject]
    # The moment of the first write, and each chip's first code then.
    start: int
    first_codes: Mapping[Subject, int]
    writes: Sequence[Write]

    @property
    def volts(self) -> list[float]:
        return [reading.volts for reading in self.readings]


def bus_suspects(bus: Sequence[Subject]) -> Iterator[Suspect]:
    """Faults that a whole chain, or both chips on an adapter, would share."""
    count, spi = len(bus), bus[0].part.bus == "spi"
    if count > 1:
        backwards = {subject: count - 1 - place for place, subject in enumerate(bus)}
        if spi:
            yield Suspect(Cause(Kind.REVERSED_CHAIN, f"{bus[-1].label} is on MOSI"), backwards)
        else:
            cause = Cause(Kind.SWAPPED_ADDRESSES, f"{bus[0].label} and {bus[1].label}")
            yield Suspect(cause, backwards)
        yield Suspect(STILL, dict.fromkeys(bus))
    if not spi:
        return
    for ahead in _SLIPS:
        places = {chip: place if place >= 0 else None for place, chip in enumerate(bus, ahead)}
        if ahead > 0:
            text = f"{_count(ahead, 'more chip')} before {bus[0].label}"
            yield Suspect(Cause(Kind.MISCOUNTED_CHAIN, text), places)
        elif -ahead < count:
            yield Suspect(_short_of(bus[:-ahead]), places)
    for kept in range(max(0, count - max(_SLIPS)), count):
        places = {chip: place if place < kept else None for place, chip in enumerate(bus)}
        yield Suspect(_short_of(bus[kept:]), places)
    for bits in _SLIPS:
        yield Suspect(_shifted(bits, "words arrive"), wire_shift=bits)


def chip_suspects(evidence: ChipReadings) -> Iterator[Suspect]:
    """Faults of one chip alone."""
    subject, bus = evidence.subject, evidence.bus
    part = subject.part
    yield Suspect(STILL, {subject: None})
    for bits in _SLIPS:
        yield Suspect(_shifted(bits, "codes act"), code_shift=bits)
    for channel in dict.fromkeys(reading.channel for reading in evidence.readings):
        yield Suspect(Cause(Kind.STUCK_PIN, subject.pin(channel)), stuck=channel)
        # The channels on its inner side all have much the same code, so the next stands for any.
        inner = channel - 1 if channel == evidence.readings[0].channel else channel + 1
        text = f"{subject.pin(channel)} and another"
        for kind, share in ((Kind.SHORTED_PINS, 0.5), (Kind.SWAPPED_PINS, 1.0)):
            yield Suspect(Cause(kind, text), mixed=Mix(channel, inner, share))
    cause = Cause(
        Kind.SWAPPED_PINS, "the two pins that were read, and perhaps all, are in reverse order"
    )
    yield Suspect(cause, mirrored=True)
    if part.bus != "spi":
        return
    for other in PARTS.values():
        if other.bus == "spi" and other != part:
            cause = Cause(Kind.WRONG_PART, f"an {other.name.upper()}")
            yield Suspect(cause, fitted=other)
            if other.name in part.larger_twins:
                yield Suspect(cause, fitted=other, by_number=True)
    if len(bus) > 2:
        for other_chip in mistakable_neighbours(subject, bus):
            cause = Cause(Kind.REVERSED_CHAIN, f"it is in {other_chip.label}'s place")
            yield Suspect(cause, {subject: bus.index(other_chip)})


def mistakable_neighbours(subject: Subject, bus: Sequence[Subject]) -> list[Subject]:
    """The chips whose words `subject` would get under some suspect."""
    described = bus.index(subject)
    places = {len(bus) - 1 - described, *(described + slip for slip in _SLIPS)} - {described}
    return [bus[place] for place in sorted(places) if 0 <= place < len(bus)]


def _count(number: int, thing: str) -> str:
    return f"{number} {thing}" if number == 1 else f"{number} {thing}s"


def _short_of(missing: Sequence[Subject]) -> Cause:
    """The cause for a chain that lacks these described chips."""
    labels = " and ".join(subject.label for subject in missing)
    return Cause(Kind.MISCOUNTED_CHAIN, f"it lacks {labels}")


def _shifted(bits: int, what: str) -> Cause:
    side = "left" if bits > 0 else "right"
    return Cause(Kind.SHIFTED_BITS, f"{what} {_count(abs(bits), 'bit')} to the {side}")


def _shift(value: int, bits: int) -> int:
    """Shift a value to the left, or to the right if `bits` is negative."""
    return value << bits if bits > 0 else value >> -bits


def predict(suspect: Suspect, evidence: ChipReadings) -> list[Level]:
    """The level that each reading would have found, if the suspect were true."""
    subject = evidence.subject
    part = suspect.fitted or subject.part
    place = suspect.places[subject] if suspect.places else evidence.bus.index(subject)
    registers: dict[int, int] = {}
    # What the registers hold after each write.
    states = []
    if place is None:
        heard: Iterator[Mapping[int, int]] = ({} for _ in evidence.writes)
    elif part.bus == "spi":
        heard = _heard_on_chain(evidence, place, suspect.wire_shift, part)
    else:
        heard = _heard_on_i2c(evidence, place)
    for changes in heard:
        registers = {**registers, **changes}
        states.append(registers)

    def level(reading: VoltReading) -> Level:
        name = subject.names[reading.channel]
        if suspect.mirrored:
            name = subject.names[part.gamma_channels - 1 - reading.channel]
        if suspect.by_number:
            name = part.package.leads[subject.part.package.leads.index(name)]
        if name not in part.channel_labels:
            return _OTHER_LEADS.get(name, Steady(name))
        held = states[reading.moment - evidence.start - 1]
        code = held.get(part.channel_labels.index(name))
        if code is None or reading.channel == suspect.stuck:
            return Steady(name)
        if (mix := suspect.mixed) and reading.channel == mix.channel:
            return (code + mix.share * (held[mix.other] - code)) / part.steps
        return _shift(code, suspect.code_shift) % part.steps / part.steps

    return [level(reading) for reading in evidence.readings]


def _heard_on_i2c(evidence: ChipReadings, place: int) -> Iterator[dict[int, int]]:
    """For each write, the codes that reach the address of the chip at this place on the bus."""
    for subject, first, codes in evidence.writes:
        yield dict(enumerate(codes, first)) if subject is evidence.bus[place] else {}


def _heard_on_chain(
    evidence: ChipReadings, place: int, shift: int, part: Part
) -> Iterator[dict[int, int]]:
    """For each write, the codes that a `part` at this place on the wire latches."""
    bus = evidence.bus
    frame_bits = _WORD_BITS * len(bus)
    # The wire is one long shift register, with the nearest chip's word in its lowest bits.
    # What it held before is unknown. Ones stand for that, since no channel has their address.
    wire = wire_mask = (1 << frame_bits + _WORD_BITS * max(_SLIPS)) - 1
    # A chip that a frame is not meant for gets its first code again.
    idle = 0
    for position, subject in enumerate(bus):
        idle |= _word(subject, 0, evidence.first_codes[subject]) << _WORD_BITS * position
    for subject, first, codes in evidence.writes:
        at = _WORD_BITS * bus.index(subject)
        others, latched = idle & ~(0xFFFF << at), {}
        for channel, code in enumerate(codes, first):
            frame = others | _word(subject, channel, code) << at
            if channel == 0:
                idle = frame
            wire = (wire << frame_bits | _shift(frame, shift) % (1 << frame_bits)) & wire_mask
            word = wire >> _WORD_BITS * place & 0xFFFF
            if part.oscillator == "word":
                word &= ~_OSCILLATOR_BIT
            # The test bit, where there is one, makes an address that no channel has.
            latched[word >> part.bits] = word % part.steps
        yield latched


def _word(subject: Subject, channel: int, code: int) -> int:
    """The SPI word that the daemon sends to set this code."""
    oscillator = _OSCILLATOR_BIT if subject.external_oscillator else 0
    return oscillator | channel << subject.part.bits | code
