"""What a later unit takes from a first unit's record, and whether it suits that unit's board."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass

from gammafs.api.records.entries import chip_entry
from gammafs.client.spec.model import AUTO, CHIP, COMMAND, TAPS, Spec
from gammafs.client.tree import Device
from gammafs.client.wiring import outputs_of
from gammafs.errors import BadInput
from gammafs.lab.calibration import CANDELAS
from gammafs.lab.gamma.later_unit import FirstUnit
from gammafs.records import FirstUnitName, WiredChip
from gammafs.text import quote

# How a refusal describes the first unit's `vcom_by`.
_ITS_VCOM = {
    CHIP: "one of its chips made VCOM",
    TAPS: "its taps were moved in place of VCOM",
    COMMAND: "its VCOM was set by a command",
    None: "its VCOM was not set",
}
# References that differ by less than this give the same voltages.
_SAME_VOLTS = 0.001
# Two stations' programs may round a calibrator's step differently, by this share.
_SAME_STEP = 0.1


def light_unit(in_candelas: bool, meter: str, station: str | None) -> str:
    """Name the unit of a meter's readings. Two runs' luminances compare if it is the same."""
    return CANDELAS if in_candelas else f"{meter} at {station}"


@dataclass(frozen=True)
class Settings:
    """How the panel is wired, and what is aimed at. Each is the option of its name."""

    taps: Sequence[int]
    channels: Sequence[str] = ()
    bits: int = Spec.bits
    gamma: float | str = 2.2
    room_light: float = 0.0
    tolerance: float | None = None
    inversion: str = AUTO
    grey: int | None = None
    reach: float = 1.0
    worst_error: float | None = None
    flicker: float | None = None
    white: float | None = None
    contrast: float | None = None
    dc: float | None = None
    banding: float | None = None
    contrast_response: float | None = None


@dataclass(frozen=True)
class FirstUnitRecord:
    """What a later unit needs of a first unit's record. `read_reference` makes one."""

    # What messages call the record, which is its path if it came from a file.
    name: str
    about: FirstUnitName
    simulated: bool
    settings: Settings
    chips: Sequence[WiredChip]
    # For each chip: its codes, and whether it may make the panel's VCOM.
    codes: Sequence[Sequence[int]]
    makes_vcom: Sequence[bool]
    flicker_noise: float | None
    unit: FirstUnit
    panel_name: str | None = None
    # Whether the record has VCOM's minimum. Only scripts read this.
    has_set_vcom: bool = False
    is_balanced: bool = False
    # What moved its VCOM, and the code that it ended at.
    vcom_by: str | None = None
    vcom_code: int = 0
    # The preset that its codes were kept as.
    preset: str | None = None

    def complete(self, spec: Spec, devices: Sequence[Device]) -> Spec:
        """Return the spec, with the first unit's settings for those that it lacks.

        Raises BadInput if the board, the wiring or a setting that must agree is not the same.
        """
        self.check_board(devices)
        self._check_wiring(spec, devices)
        kind = "white" if self.unit.normally_white else "black"
        theirs = {**asdict(self.settings), "normally": kind, "name": self.panel_name}
        theirs["vcom"] = TAPS if self.vcom_by == TAPS else None
        if spec.is_from_file("inversion") and spec.inversion == AUTO:
            spec = spec.with_value("inversion", theirs["inversion"], self.name)
        for key, value in theirs.items():
            ours = sorted(spec.taps) if key == "taps" else getattr(spec, key)
            if key not in spec.origins or key == "channels":
                if value is not None:
                    spec = spec.with_value(key, value, f"{self.name}: {key}")
            elif value not in (ours, None, AUTO) and _must_agree(spec, key):
                shown = ",".join(map(str, value)) if key == "taps" else value
                if spec.is_from_file(key):
                    raise BadInput(
                        f"{spec.origins[key]}: {self.name} was made with {shown}; "
                        "correct the spec, or calibrate a new first unit"
                    )
                raise BadInput(
                    f"{self.name} was made with {spec.origins[key]} {shown}; leave that out, "
                    "or calibrate a new first unit"
                )
        return spec

    def _check_wiring(self, spec: Spec, devices: Sequence[Device]) -> None:
        """Refuse a spec whose channels or VCOM are not the first unit's."""
        count, theirs = len(self.settings.taps), list(self.settings.channels)
        with spec.blaming("channels" if spec.channels else "taps"):
            if spec.channels or (spec.is_from_file("taps") and len(spec.taps) == count):
                wired = outputs_of(count, devices, spec.channels, by_codes=False)
                if [device.names[channel] for device, channel in wired] != theirs:
                    channels = ",".join(theirs)
                    raise BadInput(
                        f"{self.name} was made with other wiring: its --channels were {channels}"
                    )
        chosen = spec.vcom_chips(devices) if spec.vcom else []
        by = spec.vcom_by(devices) if spec.vcom else None
        with spec.blaming("vcom"):
            if chosen and not self.makes_vcom[devices.index(chosen[0])]:
                raise BadInput(
                    f"{self.name} was made with other wiring: its VCOM was not on {spec.vcom}"
                )
            if by not in (CHIP, self.vcom_by) and (by or spec.is_from_file("vcom")):
                raise BadInput(f"{self.name} was made with other wiring: {_ITS_VCOM[self.vcom_by]}")

    def check_vcom_given(self, spec: Spec) -> None:
        """Refuse a spec that says nothing of VCOM, if a command set the first unit's.

        A record may come from anywhere, so the command that it names is never run.
        """
        if self.vcom_by == COMMAND and spec.vcom is None:
            raise BadInput(
                f"{self.name} had its VCOM set by a command, and none is ever taken from a record; "
                "give --vcom command:CMD, or --vcom none to leave VCOM as it is"
            )

    def check_step(self, volts_a_code: float) -> None:
        """Refuse a calibrator whose step is not the first unit's, where alone it was measured."""
        theirs = self.unit.vcom_step_volts
        if not math.isclose(volts_a_code, theirs, rel_tol=_SAME_STEP):
            raise BadInput(
                f"{self.name} was made with other wiring: its VCOM had a step of {theirs:+g} V, "
                f"and this command gives {volts_a_code:+g} V"
            )

    def check_board(self, devices: Sequence[Device]) -> None:
        """Refuse chips whose number, parts or references are not the first unit's.

        Labels may differ, as between the places of a fixture.
        """
        if len(devices) != len(self.chips):
            labels = " and ".join(quote(chip["label"]) for chip in self.chips)
            raise BadInput(f"{self.name} was made with other wiring: its panel was on {labels}")
        for device, chip, codes in zip(devices, self.chips, self.codes, strict=True):
            ours = chip_entry(device)
            if ours["part"] != chip["part"] or len(codes) != len(device.names):
                raise BadInput(
                    f"{self.name} is for another part: {quote(chip['part'])}, and {device.label} "
                    f"is an {device.part}"
                )
            ends = zip(ours["references"], chip["references"], strict=True)
            if any(abs(here - there) > _SAME_VOLTS for here, there in ends):
                raise BadInput(
                    f"{self.name} is for other references: {_span(chip)}, and {device.label} has "
                    f"{_span(ours)}"
                )


def _must_agree(spec: Spec, key: str) -> bool:
    """Whether a setting that the spec has must be the same as the first unit's.

    A later unit's fit rests on some settings. Others are facts of the panel, if a file gives them.
    """
    if key in ("taps", "bits", "gamma", "room_light"):
        return True
    return key in ("name", "normally", "inversion") and spec.is_from_file(key)


def _span(chip: WiredChip) -> str:
    return "{:g} to {:g} V".format(*chip["references"])
