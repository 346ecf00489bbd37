"""What a probe can find, and what to do about it. docs/probe.md has the same list."""

from collections.abc import Sequence
from enum import StrEnum
from typing import NamedTuple

from gammafs.records import ProbeFinding


class Kind(StrEnum):
    """A kind of fault. Where the readings leave a choice, the kinds are named in this order."""

    NOT_FOLLOWING = "not_following"
    REVERSED_CHAIN = "reversed_chain"
    MISCOUNTED_CHAIN = "miscounted_chain"
    SWAPPED_ADDRESSES = "swapped_addresses"
    WRONG_REFERENCES = "wrong_references"
    SHIFTED_BITS = "shifted_bits"
    WRONG_PART = "wrong_part"
    STUCK_PIN = "stuck_pin"
    SHORTED_PINS = "shorted_pins"
    SWAPPED_PINS = "swapped_pins"
    VCOM_AMPLIFIER = "vcom_amplifier"
    WRONG_LEVEL = "wrong_level"
    # These blame nothing, but are no pass either.
    UNEXPLAINED = "unexplained"
    UNDECIDED = "undecided"
    NOT_PROBED = "not_probed"

    @property
    def in_words(self) -> str:
        return self.replace("_", " ").replace("vcom", "VCOM")


_ADVICE = {
    Kind.NOT_FOLLOWING: "Check the chip's supplies and ground; on SPI its ENA, SCLK, SDI, SHDN, "
    "RESET and oscillator; on I2C its WP and A0.",
    Kind.REVERSED_CHAIN: "List the chips in wiring order, starting with the one on MOSI.",
    Kind.MISCOUNTED_CHAIN: "Follow MOSI through each SDI and SDO, and describe every chip on it.",
    Kind.SWAPPED_ADDRESSES: "Exchange the two addresses in the config; A0 high is 0x75.",
    Kind.WRONG_REFERENCES: "Read the reference pins, and mend the board or the config.",
    Kind.SHIFTED_BITS: "On SPI, look for ringing or an inverter on SCLK, and lower speed_hz. "
    "If the wires are clean, report it with the --json record.",
    Kind.WRONG_PART: "Read the chip's marking, and mend 'part' in the config.",
    Kind.STUCK_PIN: "Look for an open joint, or a short to a rail or to another chip.",
    Kind.SHORTED_PINS: "Switch off, since the outputs fight each other, and find the bridge. "
    "A resistor of well under 100 ohms between them looks the same.",
    Kind.SWAPPED_PINS: "Compare the tracks and the connector with the schematic.",
    Kind.VCOM_AMPLIFIER: "If it is wired so on purpose, probe with --skip VCOM. VCOM's volts and "
    "limits then describe the DAC, and not the pin.",
    Kind.WRONG_LEVEL: "Look for a load on the pin, or an analogue supply below the reference.",
    Kind.UNEXPLAINED: "A slipped tip or a typo does this, so probe again. If it stays, try --all.",
    Kind.UNDECIDED: "Probe again, with wider limits while the panel is unplugged.",
    Kind.NOT_PROBED: "Mend that, and probe again.",
}
INCONCLUSIVE = (Kind.UNEXPLAINED, Kind.UNDECIDED, Kind.NOT_PROBED)


class Cause(NamedTuple):
    """One fault, with its details in words."""

    kind: Kind
    text: str

    def __str__(self) -> str:
        return f"{self.kind.in_words} ({self.text})"


# Faults that together explain a chip's readings.
Explanation = tuple[Cause, ...]


class Finding(NamedTuple):
    """What is wrong with one chip: the explanations that its readings cannot tell apart."""

    label: str
    explanations: Sequence[Explanation]
    pins: Sequence[str] = ()

    @property
    def kinds(self) -> list[Kind]:
        """Each kind of fault in the explanations, once, in their order."""
        return list(dict.fromkeys(cause.kind for causes in self.explanations for cause in causes))

    def as_record(self) -> ProbeFinding:
        texts = [" with ".join(map(str, causes)) for causes in self.explanations]
        text = ", or ".join(texts)
        if len(texts) > 1:
            text += "; these readings cannot tell which"
        return {
            "chip": self.label,
            "fault": self.kinds[0].value,
            "explanations": [
                [cause.kind.value for cause in causes] for causes in self.explanations
            ],
            "pins": list(self.pins),
            "text": text,
            "advice": [_ADVICE[kind] for kind in self.kinds],
        }


def plain(label: str, kind: Kind, text: str, pins: Sequence[str] = ()) -> Finding:
    """Return a finding that has a single cause."""
    return Finding(label, [(Cause(kind, text),)], pins)
